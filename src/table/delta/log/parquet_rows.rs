//! Reads some columns of a Parquet checkpoint, a row group at a time, and shows its rows as the JSON of a commit.

use std::ops::Range;
use std::sync::Arc;

use arrow_schema::{DataType, FieldRef, Fields, Schema, TimeUnit};
use bytes::{Buf, Bytes};
use delta_kernel::arrow::json::writer::{LineDelimited, WriterBuilder};
use lakepress_core::error::{Error, Result};
use lakepress_core::file::Entry;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::basic::Type as PhysicalType;
use parquet::errors::ParquetError;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaDataReader};
use parquet::file::reader::{ChunkReader, Length};

use super::{Projection, damaged};
use crate::store::{Location, Read};

/// The first request takes this much of the file's end, which is all of a small file.
const TAIL: u64 = 256 << 10;
/// Column chunks that are no further apart than this are fetched together.
const GAP: u64 = 64 << 10;
const BATCH_ROWS: usize = 2048;

/// The pieces of a file that have been fetched, each with its offset.
struct Pieces {
    size: u64,
    pieces: Vec<(u64, Bytes)>,
}

impl Pieces {
    /// Returns the longest run of fetched bytes that begins at `start`.
    fn rest(&self, start: u64) -> Bytes {
        let rest_of = |(offset, bytes): &(u64, Bytes)| {
            let skipped = usize::try_from(start.checked_sub(*offset)?).ok()?;
            (skipped <= bytes.len()).then(|| bytes.slice(skipped..))
        };
        self.pieces.iter().filter_map(rest_of).max_by_key(Bytes::len).unwrap_or_default()
    }
}

impl Length for Pieces {
    fn len(&self) -> u64 {
        self.size
    }
}

impl ChunkReader for Pieces {
    type T = bytes::buf::Reader<Bytes>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        Ok(self.rest(start).reader())
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        let rest = self.rest(start);
        if rest.len() < length {
            return Err(ParquetError::EOF("a page runs past its column".into()));
        }
        Ok(rest.slice(..length))
    }
}

pub struct ParquetRows<'a> {
    log: &'a Location,
    file: &'a Entry,
    tail: (u64, Bytes),
    metadata: ArrowReaderMetadata,
    leaves: Vec<usize>,
    groups: Range<usize>,
}

/// A row group whose wanted columns have been fetched.
pub struct RowGroup {
    pieces: Pieces,
    metadata: ArrowReaderMetadata,
    leaves: Vec<usize>,
    index: usize,
}

fn in_microseconds(fields: &Fields) -> Fields {
    let convert = |field: &FieldRef| {
        let kind = match field.data_type() {
            DataType::Timestamp(TimeUnit::Nanosecond, None) => DataType::Timestamp(TimeUnit::Microsecond, None),
            DataType::Struct(fields) => DataType::Struct(in_microseconds(fields)),
            other => other.clone(),
        };
        field.as_ref().clone().with_data_type(kind)
    };
    fields.iter().map(convert).collect()
}

fn decode_footer(footer: &[u8]) -> Result<ArrowReaderMetadata, ParquetError> {
    let footer = Arc::new(ParquetMetaDataReader::decode_metadata(footer)?);
    let options = || ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let metadata = ArrowReaderMetadata::try_new(footer.clone(), options())?;
    if metadata.parquet_schema().columns().iter().all(|leaf| leaf.physical_type() != PhysicalType::INT96) {
        return Ok(metadata);
    }
    // As nanoseconds, a bound in the year 9999 would wrap around.
    let schema = Schema::new(in_microseconds(metadata.schema().fields()));
    ArrowReaderMetadata::try_new(footer, options().with_schema(Arc::new(schema)))
}

fn range_of(chunk: &ColumnChunkMetaData) -> Option<Range<u64>> {
    let start = u64::try_from(chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset())).ok()?;
    Some(start..start.checked_add(chunk.compressed_size().try_into().ok()?)?)
}

impl<'a> ParquetRows<'a> {
    pub async fn open(log: &'a Location, file: &'a Entry, columns: Projection) -> Result<Self> {
        let not_parquet = || damaged(log, &file.name, "it is cut off, or is not Parquet");
        let footer_end = file.size.checked_sub(8).ok_or_else(not_parquet)?;
        let read = Read::listed(&log.folder, file);
        let mut start = file.size.saturating_sub(TAIL);
        let mut tail = log.store.read(read.part(start..file.size)).await?.bytes;
        let length = tail.strip_suffix(b"PAR1").and_then(|rest| rest.last_chunk::<4>()).ok_or_else(not_parquet)?;
        let footer_start = footer_end.checked_sub(u32::from_le_bytes(*length).into()).ok_or_else(not_parquet)?;
        if footer_start < start {
            start = footer_start;
            tail = log.store.read(read.part(start..file.size)).await?.bytes;
        }
        let footer = &tail[(footer_start - start) as usize..(footer_end - start) as usize];
        let metadata = decode_footer(footer).map_err(|cause| damaged(log, &file.name, cause))?;

        let schema = metadata.parquet_schema();
        let is_wanted = |leaf: &usize| {
            let path = schema.columns()[*leaf].path().parts();
            columns.iter().any(|column| column.split('.').zip(path).all(|(wanted, name)| wanted == name))
        };
        let leaves = Vec::from_iter((0..schema.num_columns()).filter(is_wanted));
        let groups = 0..if leaves.is_empty() { 0 } else { metadata.metadata().num_row_groups() };
        Ok(Self { log, file, tail: (start, tail), metadata, leaves, groups })
    }

    pub async fn next_group(&mut self) -> Result<Option<RowGroup>> {
        let Some(index) = self.groups.next() else { return Ok(None) };
        let chunks = self.metadata.metadata().row_group(index).columns();
        let in_file = |leaf: &usize| range_of(chunks.get(*leaf)?).filter(|range| range.end <= self.file.size);
        let wanted: Option<Vec<_>> = self.leaves.iter().map(in_file).collect();
        let mut wanted = wanted.ok_or_else(|| damaged(self.log, &self.file.name, "it points past its own end"))?;
        wanted.retain(|range| range.start < self.tail.0 && !range.is_empty());
        wanted.sort_unstable_by_key(|range| range.start);
        let mut ranges: Vec<Range<u64>> = Vec::new();
        for range in wanted {
            match ranges.last_mut() {
                Some(last) if range.start <= last.end + GAP => last.end = last.end.max(range.end),
                _ => ranges.push(range),
            }
        }

        let read = Read::listed(&self.log.folder, self.file);
        let mut pieces = vec![self.tail.clone()];
        let fetched = self.log.store.read_all(ranges.iter().map(|range| read.part(range.clone())).collect()).await;
        for (range, fetched) in ranges.iter().zip(fetched) {
            pieces.push((range.start, fetched?.bytes));
        }
        let pieces = Pieces { size: self.file.size, pieces };
        Ok(Some(RowGroup { pieces, metadata: self.metadata.clone(), leaves: self.leaves.clone(), index }))
    }
}

fn corrupt(cause: impl ToString) -> Error {
    Error::corrupt(cause.to_string())
}

impl RowGroup {
    /// Gives `take` the rows, many at a time, each as a line of JSON.
    pub fn decode(self, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let schema = self.metadata.parquet_schema();
        // A null in a map, such as a partition's value, is lost unless every null is written, which takes longer.
        let has_partition_values =
            self.leaves.iter().any(|leaf| schema.columns()[*leaf].path().string().starts_with("add.partitionValues."));
        let mask = ProjectionMask::leaves(schema, self.leaves);
        let mut rows_left = self.metadata.metadata().row_group(self.index).num_rows();
        let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(self.pieces, self.metadata);
        let builder = builder.with_projection(mask).with_row_groups(vec![self.index]).with_batch_size(BATCH_ROWS);
        let mut lines = Vec::new();
        for batch in builder.build().map_err(corrupt)? {
            let batch = batch.map_err(corrupt)?;
            rows_left -= batch.num_rows() as i64;
            lines.clear();
            let writer = WriterBuilder::new().with_explicit_nulls(has_partition_values);
            writer.build::<_, LineDelimited>(&mut lines).write(&batch).map_err(corrupt)?;
            take(&lines)?;
        }
        if rows_left == 0 { Ok(()) } else { Err(corrupt("it has other rows than its footer counts")) }
    }
}
