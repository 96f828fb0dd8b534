//! ORC. `orc-rust` has an older Arrow, so its batches reach ours as IPC.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_ipc::reader::StreamReader;
use arrow_schema::DataType;
use orc_arrow_ipc::writer::StreamWriter;
use orc_rust::ArrowReaderBuilder;
use orc_rust::projection::ProjectionMask;
use orc_rust::reader::ChunkReader;
use orc_rust::schema::TimestampPrecision;

use super::{Batches, Opened, conform};
use crate::ingest::source::Stream;
use crate::scratch::Source;

struct File(Arc<dyn Source>);

impl ChunkReader for File {
    type T = Stream;

    fn len(&self) -> u64 {
        self.0.size()
    }

    fn get_read(&self, offset: u64) -> std::io::Result<Stream> {
        Ok(Stream { source: self.0.clone(), offset })
    }

    fn get_bytes(&self, offset: u64, length: u64) -> std::io::Result<bytes::Bytes> {
        if offset.saturating_add(length) > self.len() {
            return Err(std::io::Error::other("it points past its own end"));
        }
        self.0.read_range(offset, length as usize).map(Into::into).map_err(std::io::Error::other)
    }
}

fn text(cause: impl ToString) -> String {
    cause.to_string()
}

/// The stream that `write` makes, as our Arrow reads it.
fn carried<E: ToString>(
    write: impl FnOnce(Vec<u8>) -> Result<Vec<u8>, E>,
) -> Result<StreamReader<std::io::Cursor<Vec<u8>>>, String> {
    StreamReader::try_new(std::io::Cursor::new(write(Vec::new()).map_err(text)?), None).map_err(text)
}

pub fn open(source: &Arc<dyn Source>) -> Result<Opened, String> {
    let source = source.clone();
    let builder = move |precision| {
        let builder = ArrowReaderBuilder::try_new(File(source.clone())).map_err(text)?;
        Ok::<_, String>(builder.with_batch_size(4096).with_timestamp_precision(precision))
    };
    let fields_of = |builder: &ArrowReaderBuilder<File>| {
        let reader = carried(|bytes| StreamWriter::try_new(bytes, &builder.schema())?.into_inner())?;
        Ok::<_, String>(reader.schema().fields().clone())
    };
    // Spark reads no nanoseconds, so they are kept only where a value has them. The reader fails on one that does.
    let trial = builder(TimestampPrecision::Microsecond)?;
    let (root, fields) = (trial.file_metadata().root_data_type(), fields_of(&trial)?);
    let has_time = |kind: &DataType| conform::any_leaf(kind, &|leaf| matches!(leaf, DataType::Timestamp(..)));
    let times = Vec::from_iter(fields.iter().filter(|field| has_time(field.data_type())).map(|field| field.name()));
    let mask = ProjectionMask::named_roots(root, &times);
    let has_nanos = !times.is_empty() && trial.with_projection(mask).build().any(|batch| batch.is_err());
    let builder = builder(if has_nanos { TimestampPrecision::Nanosecond } else { TimestampPrecision::Microsecond })?;
    let (fields, expected) = (fields_of(&builder)?, builder.file_metadata().number_of_rows());
    let (mut reader, mut rows) = (builder.build(), 0);
    let mut next = move || -> Result<Option<RecordBatch>, String> {
        let Some(batch) = reader.next().transpose().map_err(text)? else {
            return if rows == expected {
                Ok(None)
            } else {
                Err(format!("its footer counts {expected} rows, and it has {rows}"))
            };
        };
        rows += batch.num_rows() as u64;
        let write = |bytes| {
            let mut writer = StreamWriter::try_new(bytes, batch.schema_ref())?;
            writer.write(&batch)?;
            writer.into_inner()
        };
        carried(write)?.next().transpose().map_err(text)
    };
    let batches = move || Ok(Box::new(std::iter::from_fn(move || next().transpose())) as Batches);
    Ok(Opened { fields, dropped_keys: Vec::new(), is_julian: false, batches: Box::new(batches) })
}
