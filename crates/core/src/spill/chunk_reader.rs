//! Lets the `parquet` crate read any [`Source`](super::Source).

use bytes::Bytes;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};

use super::Stream;

impl Length for Stream {
    fn len(&self) -> u64 {
        self.source.size()
    }
}

impl ChunkReader for Stream {
    type T = Self;

    fn get_read(&self, offset: u64) -> Result<Self, ParquetError> {
        Ok(Self { source: self.source.clone(), offset })
    }

    fn get_bytes(&self, offset: u64, length: usize) -> Result<Bytes, ParquetError> {
        self.source.read_range(offset, length).map(Bytes::from).map_err(|error| ParquetError::General(error.message))
    }
}
