//! Reads Parquet through Arrow, which would lose some of its types unless it is told of them.

use std::io::BufReader;
use std::sync::Arc;

use arrow_schema::{DataType, Field, Fields, Schema};
use bytes::Bytes;
use lakepress_core::spill::{Source, Stream};
use lakepress_rewrite::{FooterParser, key_value};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::basic::{ConvertedType, LogicalType, Type as Physical};
use parquet::column::reader::get_typed_column_reader;
use parquet::data_type::Int96Type;
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, FileReader, Length, SerializedFileReader};
use parquet::schema::types::Type;

use super::choice::{Ambiguities, Ambiguity, TimeNeeds};
use super::{Batches, Opened};
use crate::types::{UTC, cast};

#[derive(Clone)]
struct File(Arc<dyn Source>);

impl Length for File {
    fn len(&self) -> u64 {
        self.0.size()
    }
}

impl ChunkReader for File {
    type T = BufReader<Stream>;

    fn get_read(&self, offset: u64) -> Result<Self::T, ParquetError> {
        Ok(BufReader::with_capacity(1024, Stream { source: self.0.clone(), offset }))
    }

    fn get_bytes(&self, offset: u64, length: usize) -> Result<Bytes, ParquetError> {
        if offset.saturating_add(length as u64) > self.len() {
            return Err(ParquetError::General("it points past its own end".into()));
        }
        self.0.read_range(offset, length).map(Bytes::from).map_err(|error| ParquetError::General(error.message))
    }
}

/// Refuses a type that Arrow would read as another, or without a part of it.
fn check(node: &Type) -> Result<(), String> {
    use LogicalType::{Bson, Date, Decimal, Enum, Float16, Integer, Json, List, Map, Time, Timestamp, Unknown, Uuid};
    let info = node.get_basic_info();
    let is_known = |logical: &LogicalType| {
        matches!(
            logical,
            LogicalType::String
                | Map
                | List
                | Enum
                | Decimal(_)
                | Date
                | Time(_)
                | Timestamp(_)
                | Integer(_)
                | Unknown
                | Json
                | Bson
                | Uuid
                | Float16
        )
    };
    if info.converted_type() == ConvertedType::INTERVAL || !info.logical_type_ref().is_none_or(is_known) {
        return Err(format!(
            "\"{}\" is an interval, a variant or a geometry, which only `compact` carries over",
            node.name()
        ));
    }
    if node.is_group() { node.get_fields().iter().try_for_each(|field| check(field)) } else { Ok(()) }
}

/// Reads all the values of an INT96 column, to learn what they need.
fn time_needs_of(file: &File, leaf: usize) -> Result<TimeNeeds, ParquetError> {
    const JULIAN_1970: i128 = 2_440_588;
    let reader = SerializedFileReader::new(file.clone())?;
    let mut needs = TimeNeeds::default();
    for row_group in 0..reader.num_row_groups() {
        let mut column =
            get_typed_column_reader::<Int96Type>(reader.get_row_group(row_group)?.get_column_reader(leaf)?);
        let mut def = Vec::new();
        let mut rep = Vec::new();
        let mut values = Vec::new();
        while column.read_records(8192, Some(&mut def), Some(&mut rep), &mut values)?.0 > 0 {
            for value in values.drain(..) {
                let [low, high, day] = [0, 1, 2].map(|index| value.data()[index]);
                let of_day = (u64::from(high) << 32 | u64::from(low)) as i64;
                let nanos = (i128::from(day as i32) - JULIAN_1970) * 86_400_000_000_000 + i128::from(of_day);
                needs.note(nanos);
            }
            def.clear();
            rep.clear();
        }
    }
    Ok(needs)
}

/// Returns the metadata by which Arrow reads the columns as these fields.
fn hinted(found: ArrowReaderMetadata, fields: Fields) -> Result<ArrowReaderMetadata, ParquetError> {
    let mut pairs = fields.iter().zip(found.schema().fields());
    if pairs.all(|(ours, theirs)| ours.data_type().equals_datatype(theirs.data_type())) {
        return Ok(found);
    }
    let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields)));
    ArrowReaderMetadata::try_new(found.metadata().clone(), options)
}

/// Returns the file's fields with the types that it means, and the ambiguities of its INT96 columns.
fn meant_fields(file: &File, found: &ArrowReaderMetadata) -> Result<(Fields, Ambiguities), ParquetError> {
    let mut leaves = found.parquet_schema().columns().iter().enumerate();
    let mut ambiguities = Ambiguities::new();
    let mut hint = |field: &Field| {
        let Some((index, column)) = leaves.next() else { return Ok(field.clone()) };
        Ok(match column.converted_type() {
            _ if column.physical_type() == Physical::INT96 => {
                let needs = time_needs_of(file, index)?;
                ambiguities.insert(index, Ambiguity::Unit(needs));
                field.clone().with_data_type(DataType::Timestamp(needs.unit(), Some(UTC.into())))
            }
            ConvertedType::ENUM => field.clone().with_data_type(DataType::Utf8),
            ConvertedType::JSON => cast::annotated(field.clone(), cast::JSON),
            _ if column.logical_type_ref() == Some(&LogicalType::Uuid) => cast::annotated(field.clone(), cast::UUID),
            _ => field.clone(),
        })
    };
    let fields = found.schema().fields().iter().map(|field| cast::with_leaves(field, &mut hint));
    let fields = fields.collect::<Result<Fields, ParquetError>>()?;
    Ok((fields, ambiguities))
}

/// Opens a file whose batches each take about a quarter of `size` bytes.
pub fn open(source: &Arc<dyn Source>, size: usize) -> Result<Opened, String> {
    let parser = FooterParser::default();
    let tail = FooterParser::tail_of(&**source).map_err(|error| error.message)?;
    let metadata = parser.metadata_of(&tail, source.size()).map_err(|error| error.message)?;
    if metadata.labels.is_some() {
        return Err("its pandas index is only in its footer; save it with index=True".into());
    }
    let file = File(source.clone());
    let text = |cause: ParquetError| cause.to_string();
    let found = ArrowReaderMetadata::load(&file, ArrowReaderOptions::new()).map_err(text)?;
    check(found.parquet_schema().root_schema())?;
    let (fields, ambiguities) = meant_fields(&file, &found).map_err(text)?;
    let per_row = (metadata.uncompressed / metadata.rows.max(1)) as usize + 32 * found.parquet_schema().columns().len();
    let batch_rows = (size / 4 / per_row.max(1)).clamp(1, 8192);
    let row_groups = found.metadata().num_row_groups();
    let unhinted = found.clone();
    // Each row group is read on its own, because the crate believes a footer that counts no rows.
    let batches = move |fields: Fields| {
        let reader_metadata = hinted(unhinted, fields).map_err(text)?;
        let of_row_group = move |index: usize| -> Batches {
            let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(file.clone(), reader_metadata.clone());
            match builder.with_row_groups(vec![index]).with_batch_size(batch_rows).build() {
                Ok(reader) => Box::new(reader.map(|batch| batch.map_err(|cause| cause.to_string()))),
                Err(cause) => Box::new(std::iter::once(Err(cause.to_string()))),
            }
        };
        let mut batches = (0..row_groups).flat_map(of_row_group);
        let mut rows = 0;
        let counted = std::iter::from_fn(move || match batches.next() {
            None if rows != metadata.rows => {
                Some(Err(format!("its row groups count {} rows, and {rows} could be read", metadata.rows)))
            }
            Some(Ok(batch)) => {
                rows += batch.num_rows() as u64;
                Some(Ok(batch))
            }
            other => other,
        });
        Ok(Box::new(counted) as Batches)
    };
    let key_values = found.metadata().file_metadata().key_value_metadata().into_iter().flatten();
    let dropped_keys =
        key_values.map(|pair| pair.key.clone()).filter(|key| key == "geo" || key == "writer.time.zone").collect();
    Ok(Opened {
        fields,
        ambiguities,
        dropped_keys,
        is_julian: key_value::has_julian_dates(&metadata.key_value_metadata),
        batches: Box::new(batches),
    })
}
