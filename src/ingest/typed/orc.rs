//! ORC. `orc-rust` has an older Arrow, so its batches reach ours as IPC.

use std::io::Cursor;
use std::sync::Arc;

use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, Decimal128Array, RecordBatch};
use arrow_ipc::reader::StreamReader;
use arrow_schema::{DataType, Field, FieldRef, Fields, Schema, TimeUnit};
use bytes::Bytes;
use hashbrown::HashMap;
use orc_arrow_ipc::writer::StreamWriter;
use orc_rust::ArrowReaderBuilder;
use orc_rust::projection::ProjectionMask;
use orc_rust::reader::ChunkReader;

use super::orc_times::{self, WIDE, with_times};
use super::{Batches, Opened, conform};
use crate::ingest::text::build::per_second;
use crate::ingest::text::moment::SECOND;
use crate::scratch::{Source, Stream};

#[derive(Clone)]
struct File {
    source: Arc<dyn Source>,
    /// Streams that are served in place of those at these offsets, with these lengths.
    replaced: Arc<HashMap<(u64, u64), Bytes>>,
}

impl ChunkReader for File {
    type T = Stream;

    fn len(&self) -> u64 {
        self.source.size()
    }

    fn get_read(&self, offset: u64) -> std::io::Result<Stream> {
        Ok(Stream { source: self.source.clone(), offset })
    }

    fn get_bytes(&self, offset: u64, length: u64) -> std::io::Result<Bytes> {
        match self.replaced.get(&(offset, length)) {
            Some(stream) => Ok(stream.clone()),
            None if offset.saturating_add(length) > self.len() => {
                Err(std::io::Error::other("it points past its own end"))
            }
            None => self.source.read_range(offset, length as usize).map(Into::into).map_err(std::io::Error::other),
        }
    }
}

fn text(cause: impl ToString) -> String {
    cause.to_string()
}

/// The stream that the older Arrow has written, as ours reads it.
fn carried(written: Result<Vec<u8>, impl ToString>) -> Result<StreamReader<Cursor<Vec<u8>>>, String> {
    StreamReader::try_new(Cursor::new(written.map_err(text)?), None).map_err(text)
}

fn with_time_type(fields: &[FieldRef], kind: impl Fn(&Option<Arc<str>>) -> DataType) -> Result<Fields, String> {
    let mut leaf = |leaf: &Field| match leaf.data_type() {
        DataType::Timestamp(_, zone) => Ok(leaf.clone().with_data_type(kind(zone))),
        _ => Ok(leaf.clone()),
    };
    fields.iter().map(|field| conform::with_leaves(field, &mut leaf)).collect()
}

/// These of the file's columns, with their times as wide numbers.
fn batches(file: &File, fields: &[FieldRef]) -> Result<Batches, String> {
    let builder = ArrowReaderBuilder::try_new(file.clone()).map_err(text)?;
    let mask = ProjectionMask::named_roots(
        builder.file_metadata().root_data_type(),
        &Vec::from_iter(fields.iter().map(|field| field.name())),
    );
    let schema = arrow_ipc::writer::StreamWriter::try_new(Vec::new(), &Schema::new(with_time_type(fields, |_| WIDE)?));
    let schema = orc_arrow_ipc::convert::try_schema_from_ipc_buffer(
        &schema.and_then(|writer| writer.into_inner()).map_err(text)?,
    );
    let (expected, mut rows) = (builder.file_metadata().number_of_rows(), 0);
    let mut reader =
        builder.with_batch_size(4096).with_projection(mask).with_schema(schema.map_err(text)?.into()).build();
    let mut next = move || {
        let Some(batch) = reader.next().transpose().map_err(text)? else {
            return if rows == expected {
                Ok(None)
            } else {
                Err(format!("its footer counts {expected} rows, and it has {rows}"))
            };
        };
        rows += batch.num_rows() as u64;
        let written = StreamWriter::try_new(Vec::new(), batch.schema_ref())
            .and_then(|mut writer| writer.write(&batch).and_then(|()| writer.into_inner()));
        carried(written)?.next().transpose().map_err(text)
    };
    Ok(Box::new(std::iter::from_fn(move || next().transpose())))
}

fn has_time(field: &&FieldRef) -> bool {
    conform::any_leaf(field.data_type(), &|leaf| matches!(leaf, DataType::Timestamp(..)))
}

/// The batches of these columns, with each time as `finish` makes it.
fn mended<'a>(
    [file, zeroed]: &[File; 2],
    fields: Fields,
    mut finish: impl FnMut(Decimal128Array, &DataType) -> Result<ArrayRef, String> + 'a,
) -> Result<Box<dyn Iterator<Item = Result<RecordBatch, String>> + 'a>, String> {
    let (read, times) = (batches(file, &fields)?, Vec::from_iter(fields.iter().filter(has_time).cloned()));
    if times.is_empty() {
        return Ok(read);
    }
    let schema = Arc::new(Schema::new(fields));
    let mend = move |(read, seconds): (Result<RecordBatch, String>, Result<RecordBatch, String>)| {
        let (read, seconds) = (read?, seconds?);
        let column = |(field, array): (&FieldRef, &ArrayRef)| {
            with_times(field.data_type(), [array, seconds.column_by_name(field.name()).unwrap_or(array)], &mut finish)
        };
        let columns = schema.fields().iter().zip(read.columns()).map(column).collect::<Result<_, _>>()?;
        RecordBatch::try_new(schema.clone(), columns).map_err(text)
    };
    Ok(Box::new(read.zip(batches(zeroed, &times)?).map(mend)))
}

fn counted(nanos: Decimal128Array, kind: &DataType) -> Result<ArrayRef, String> {
    let unit = if let DataType::Timestamp(unit, _) = kind { SECOND / per_second(*unit) } else { 1 };
    let far = |_| "it has both nanoseconds and years that they cannot count".to_owned();
    let counts = nanos.try_unary::<_, Int64Type, _>(|nanos| (nanos / i128::from(unit)).try_into().map_err(far))?;
    conform::relabelled(&counts, kind).map_err(text)
}

pub fn open(source: &Arc<dyn Source>) -> Result<Opened, String> {
    let file = File { source: source.clone(), replaced: Arc::default() };
    let builder = ArrowReaderBuilder::try_new(file.clone()).map_err(text)?;
    let schema =
        carried(StreamWriter::try_new(Vec::new(), &builder.schema()).and_then(StreamWriter::into_inner))?.schema();
    let (times, mut has_nanos) = (Fields::from_iter(schema.fields().iter().filter(has_time).cloned()), false);
    let replaced =
        if times.is_empty() { HashMap::new() } else { orc_times::zeroed_streams(&**source, builder.file_metadata())? };
    let files = [file.clone(), File { replaced: replaced.into(), ..file }];
    // Spark reads no nanoseconds, so they are kept only where a value has them.
    if !times.is_empty() {
        let look = |nanos: Decimal128Array, kind: &DataType| {
            has_nanos |= nanos.iter().flatten().any(|nanos| nanos % 1000 != 0);
            conform::relabelled(&nanos.unary::<_, Int64Type>(|_| 0), kind).map_err(text)
        };
        mended(&files, times, look)?.try_for_each(|batch| batch.map(drop))?;
    }
    let unit = if has_nanos { TimeUnit::Nanosecond } else { TimeUnit::Microsecond };
    let fields = with_time_type(schema.fields(), |zone| DataType::Timestamp(unit, zone.clone()))?;
    let all = fields.clone();
    Ok(Opened {
        fields,
        dropped_keys: Vec::new(),
        is_julian: false,
        batches: Box::new(move || mended(&files, all, counted)),
    })
}
