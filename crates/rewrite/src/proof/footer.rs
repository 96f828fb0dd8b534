//! Reads an output's footer with the `parquet` crate, which rejects some things that other writers put there and we
//! keep.

use std::sync::Arc;

use lakepress_core::error::Result;
use lakepress_core::schema::Schema;
use lakepress_core::spill::{Source, Stream};
use parquet::errors::ParquetError;
use parquet::file::metadata::{PageIndexPolicy, ParquetMetaData, ParquetMetaDataOptions, ParquetMetaDataReader};

use crate::format::chunk_stats;
use crate::format::footer::{self, TRAILER};
use crate::format::parquet_rs::{self, guarded};
use crate::format::thrift::{self, Reader};

pub fn read(source: &Arc<dyn Source>, schema: &Schema) -> Result<ParquetMetaData, String> {
    let parse = |source: Arc<dyn Source>, options| {
        let reader = ParquetMetaDataReader::new().with_page_index_policy(PageIndexPolicy::Optional);
        reader.with_metadata_options(options).parse_and_finish(&Stream { source, offset: 0 })
    };
    // Values depend neither on annotations that do not fit their types, nor on keys that are not UTF-8.
    let leniently = || {
        let masked = Masked::new(source).map_err(|error| ParquetError::General(error.message))?;
        parse(Arc::new(masked), Some(ParquetMetaDataOptions::new().with_schema(parquet_rs::bare_schema(schema)?)))
    };
    guarded(|| parse(source.clone(), None)).or_else(|_| guarded(leniently))
}

/// Returns true if a chunk's deprecated bounds differ from its new ones. The crate shows only the new bounds of a
/// chunk, so the deprecated ones are proven by being the same.
pub fn has_other_old_bounds(source: &dyn Source) -> Result<bool> {
    let row_groups = chunk_stats::read_with(&tail_of(source)?, source.size(), 0)?;
    Ok(row_groups.iter().flat_map(|row_group| &row_group.chunks).any(|chunk| chunk.has_other_old_bounds))
}

fn tail_of(source: &dyn Source) -> Result<Vec<u8>> {
    let last = |length: usize| source.read_range(source.size().saturating_sub(length as u64), length);
    last(footer::span(&last(TRAILER)?, source.size())?)
}

/// A file whose footer keys and their values all read as spaces.
struct Masked {
    source: Arc<dyn Source>,
    blanks: Vec<std::ops::Range<u64>>,
}

impl Masked {
    fn new(source: &Arc<dyn Source>) -> Result<Self> {
        let tail = tail_of(&**source)?;
        let mut blanks = Vec::new();
        Reader::new(&tail).fields(|reader, id, kind| match (id, kind) {
            (5, thrift::LIST) => reader.structs(|reader| {
                reader.fields(|reader, _, _| {
                    let length = reader.binary()?.len() as u64;
                    let end = source.size() - reader.rest.len() as u64;
                    blanks.push(end - length..end);
                    Ok(())
                })
            }),
            _ => reader.skip(kind),
        })?;
        Ok(Self { source: source.clone(), blanks })
    }
}

impl Source for Masked {
    fn size(&self) -> u64 {
        self.source.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.source.read_at(offset, buffer)?;
        for blank in &self.blanks {
            let [start, end] =
                [blank.start, blank.end].map(|at| (at.saturating_sub(offset) as usize).min(buffer.len()));
            buffer[start..end].fill(b' ');
        }
        Ok(())
    }
}
