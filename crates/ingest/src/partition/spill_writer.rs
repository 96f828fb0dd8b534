//! Writes rows as a spill file for the rewrite: a Parquet file that is quick to write and to read once.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_schema::{DataType, Field, SchemaRef};
use bytes::Bytes;
use lakepress_core::error::{Error, Result};
use lakepress_core::schema::Schema;
use lakepress_rewrite::FooterParser;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::arrow::{ArrowSchemaConverter, ArrowWriter};
use parquet::basic::LogicalType;
use parquet::errors::ParquetError;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::schema::types::{ColumnPath, SchemaDescriptor, Type, TypePtr};

use crate::types::UTC;
use crate::types::cast::{self, Shape};

pub struct Writer {
    arrow: SchemaRef,
    parquet: SchemaDescriptor,
    /// True if Parquet's schema alone would lose a zone or a duration.
    needs_arrow_key: bool,
    leaves: Option<Arc<Schema>>,
}

fn annotations(field: &Field, out: &mut Vec<Option<LogicalType>>) {
    match cast::shape_of(field) {
        Shape::Struct(fields) => fields.iter().for_each(|field| annotations(field, out)),
        Shape::List(item, _) => annotations(&item, out),
        Shape::Leaf(leaf) => out.push(
            cast::annotation(&leaf).map(|name| if name == cast::UUID { LogicalType::Uuid } else { LogicalType::Json }),
        ),
    }
}

/// Returns the tree with the logical types that Arrow's converter leaves out. `logical` has an item for each leaf.
fn annotated(node: &TypePtr, logical: &mut impl Iterator<Item = Option<LogicalType>>) -> Result<TypePtr, ParquetError> {
    let built = match &**node {
        Type::GroupType { basic_info, fields } => {
            let fields = fields.iter().map(|field| annotated(field, logical)).collect::<Result<_, _>>()?;
            Type::GroupType { basic_info: basic_info.clone(), fields }
        }
        Type::PrimitiveType { basic_info, physical_type, type_length, .. } => match logical.next().flatten() {
            None => return Ok(node.clone()),
            logical => Type::primitive_type_builder(basic_info.name(), *physical_type)
                .with_repetition(basic_info.repetition())
                .with_length(*type_length)
                .with_logical_type(logical)
                .build()?,
        },
    };
    Ok(Arc::new(built))
}

/// Returns true if a sample of the array's strings repeats enough for a dictionary to pay.
fn repeats(array: &ArrayRef) -> bool {
    const PROBED: usize = 512;
    let Some(texts) = array.as_string_opt::<i32>().filter(|texts| texts.len() >= PROBED) else { return false };
    let distinct =
        hashbrown::HashSet::<&str>::from_iter((0..PROBED).map(|index| texts.value(index * (texts.len() / PROBED))));
    distinct.len() < PROBED * 3 / 4
}

fn failed(cause: ParquetError) -> Error {
    Error::unsupported(format!("the rows cannot be written as Parquet: {cause}"))
}

/// Returns a spill file with no rows. It has the same Parquet schema as every other for these columns.
pub fn empty_spill_file(schema: &SchemaRef) -> Result<Bytes> {
    Writer::new(schema)?.write(&RecordBatch::new_empty(schema.clone()))
}

impl Writer {
    pub fn new(arrow: &SchemaRef) -> Result<Self> {
        let mut logical = Vec::new();
        arrow.fields().iter().for_each(|field| annotations(field, &mut logical));
        let plain = ArrowSchemaConverter::new().schema_root("schema").convert(arrow).map_err(failed)?;
        let parquet =
            SchemaDescriptor::new(annotated(&plain.root_schema_ptr(), &mut logical.into_iter()).map_err(failed)?);
        let is_lost = |kind: &DataType| {
            matches!(kind, DataType::Duration(_))
                || matches!(kind, DataType::Timestamp(_, Some(zone)) if **zone != *UTC)
        };
        let needs_arrow_key = arrow.fields().iter().any(|field| cast::any_leaf(field.data_type(), &is_lost));
        let mut writer = Self { arrow: arrow.clone(), parquet, needs_arrow_key, leaves: None };
        writer.leaves =
            Some(FooterParser::default().footer_of(&writer.write(&RecordBatch::new_empty(arrow.clone()))?)?.schema);
        Ok(writer)
    }

    /// Returns what the proof sums for each row, computed from the arrays themselves.
    pub fn row_totals(&self, batch: &RecordBatch) -> Result<Vec<u64>> {
        lakepress_rewrite::row_totals(batch, self.leaves.as_ref().map_or(&[], |schema| &schema.leaves))
    }

    pub fn write(&self, batch: &RecordBatch) -> Result<Bytes> {
        let mut properties = WriterProperties::builder()
            .set_dictionary_enabled(false)
            .set_statistics_enabled(EnabledStatistics::None)
            .set_offset_index_disabled(true)
            .set_write_batch_size(4096)
            .set_data_page_size_limit(256 << 10);
        for (field, _) in self.arrow.fields().iter().zip(batch.columns()).filter(|(_, array)| repeats(array)) {
            properties = properties.set_column_dictionary_enabled(ColumnPath::new(vec![field.name().clone()]), true);
        }
        let options = ArrowWriterOptions::new()
            .with_properties(properties.build())
            .with_parquet_schema(self.parquet.clone())
            .with_skip_arrow_metadata(!self.needs_arrow_key);
        let size: usize =
            batch.columns().iter().map(|array| array.to_data().get_slice_memory_size().unwrap_or(0)).sum();
        let write = || {
            let mut writer =
                ArrowWriter::try_new_with_options(Vec::with_capacity(size + 4096), self.arrow.clone(), options)?;
            writer.write(batch)?;
            writer.into_inner()
        };
        let mut bytes = write().map_err(failed)?;
        bytes.shrink_to_fit();
        Ok(bytes.into())
    }
}
