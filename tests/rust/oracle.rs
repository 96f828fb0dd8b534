//! The simple way to compact: read it all into Arrow, and sort it.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch, UInt32Array};
use arrow::compute::{SortColumn, SortOptions, cast, concat_batches, lexsort_to_indices, take_record_batch};
use arrow::datatypes::{DataType, Float64Type};
use bytes::Bytes;
use lakepress_core::order::SortKey;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::file::properties::WriterProperties;

pub fn write(rows: &RecordBatch, properties: WriterProperties) -> Bytes {
    let mut writer = ArrowWriter::try_new(Vec::new(), rows.schema(), Some(properties)).unwrap();
    writer.write(rows).unwrap();
    writer.into_inner().unwrap().into()
}

pub fn read(files: &[Bytes]) -> RecordBatch {
    let readers: Vec<_> =
        files.iter().map(|file| ParquetRecordBatchReaderBuilder::try_new(file.clone()).unwrap()).collect();
    let schema = readers[0].schema().clone();
    let batches: Vec<_> = readers.into_iter().flat_map(|reader| reader.build().unwrap()).map(Result::unwrap).collect();
    concat_batches(&schema, &batches).unwrap()
}

/// A column, or a field of structs, with the nulls of its parents.
fn field(rows: &RecordBatch, path: &[String]) -> ArrayRef {
    path[1..].iter().fold(rows.column_by_name(&path[0]).unwrap().clone(), |parent, name| {
        let child = parent.as_struct().column_by_name(name).unwrap();
        arrow::compute::nullif(child, &arrow::compute::is_null(&parent).unwrap()).unwrap()
    })
}

/// Arrow tells zeros and NaNs apart by their bits. Engines do not, and nor do we.
fn comparable(values: ArrayRef) -> ArrayRef {
    if !values.data_type().is_floating() {
        return values;
    }
    let wide = cast(&values, &DataType::Float64).unwrap();
    let canonical: Float64Array =
        wide.as_primitive::<Float64Type>().unary(|value| if value.is_nan() { f64::NAN } else { value + 0.0 });
    Arc::new(canonical)
}

/// Equal keys keep their order of arrival.
pub fn compact(files: &[Bytes], order: &[SortKey]) -> RecordBatch {
    sorted(read(files), files, order)
}

/// `rows` have the schema of the `files`.
pub fn sorted(rows: RecordBatch, files: &[Bytes], order: &[SortKey]) -> RecordBatch {
    let schema = ParquetRecordBatchReaderBuilder::try_new(files[0].clone())
        .unwrap()
        .metadata()
        .file_metadata()
        .schema_descr_ptr();
    let column = |key: &SortKey| SortColumn {
        values: comparable(field(&rows, schema.column(key.leaf).path().parts())),
        options: Some(SortOptions { descending: key.descending, nulls_first: key.nulls_first }),
    };
    let arrival =
        SortColumn { values: Arc::new(UInt32Array::from_iter_values(0..rows.num_rows() as u32)), options: None };
    let keys: Vec<_> = order.iter().map(column).chain([arrival]).collect();
    take_record_batch(&rows, &lexsort_to_indices(&keys, None).unwrap()).unwrap()
}
