//! Calls into the `parquet` crate for the decoding that is left to it: ALP pages, and all that the proof reads.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Once, OnceLock};

use arrow_array::cast::AsArray;
use arrow_array::{Array, BinaryViewArray};
use arrow_schema::Field;
use bytes::Bytes;
use lakepress_core::schema::Schema;
use parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowGroups};
use parquet::arrow::{FieldLevels, ProjectionMask, parquet_to_arrow_field_levels};
use parquet::basic::{Encoding, Repetition, Type as PhysicalType};
use parquet::column::page::{Page, PageIterator, PageMetadata, PageReader};
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{ByteArrayType, DataType};
use parquet::errors::ParquetError;
use parquet::file::metadata::{FileMetaData, ParquetMetaData, RowGroupMetaData};
use parquet::schema::types::{
    ColumnDescPtr, ColumnDescriptor, ColumnPath, PrimitiveTypeBuilder, SchemaDescPtr, SchemaDescriptor, Type, TypePtr,
};

use super::tree::Node;

/// Evaluates `$body` with `$T` as the crate's type for a physical type.
#[macro_export]
macro_rules! with_data_type {
    ($physical:expr, $T:ident => $body:expr) => {
        $crate::with_data_type!(@ $physical, $T, $body,
            Boolean BoolType, Int32 Int32Type, Int64 Int64Type, Int96 Int96Type, Float FloatType,
            Double DoubleType, ByteArray ByteArrayType, Fixed FixedLenByteArrayType)
    };
    (@ $physical:expr, $T:ident, $body:expr, $($variant:ident $type:ident),*) => {
        match $physical {
            $(lakepress_core::schema::Physical::$variant { .. } => {
                type $T = parquet::data_type::$type;
                $body
            })*
        }
    };
}
pub use crate::with_data_type;

thread_local! {
    static IS_GUARDED: Cell<bool> = const { Cell::new(false) };
}

/// Runs a dependency on bytes that we do not trust. A panic in it becomes an error, and prints nothing.
pub fn guarded<T, E: std::fmt::Display>(work: impl FnOnce() -> Result<T, E>) -> Result<T, String> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let earlier = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IS_GUARDED.get() {
                earlier(info);
            }
        }));
    });
    let was_guarded = IS_GUARDED.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_GUARDED.set(was_guarded);
    outcome.map_err(|_| "it is malformed".to_owned())?.map_err(|cause| cause.to_string())
}

/// An adapter that hands the crate's column reader whatever pages an iterator yields. Each must start a row.
pub struct Pages<I>(pub I);

impl<I: Iterator<Item = Result<Page, ParquetError>>> Iterator for Pages<I> {
    type Item = I::Item;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next()
    }
}

impl<I: Iterator<Item = Result<Page, ParquetError>> + Send> PageReader for Pages<I> {
    fn get_next_page(&mut self) -> Result<Option<Page>, ParquetError> {
        self.0.next().transpose()
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>, ParquetError> {
        Err(ParquetError::General("pages are only read in turn".into()))
    }

    fn skip_next_page(&mut self) -> Result<(), ParquetError> {
        self.get_next_page().map(drop)
    }

    fn at_record_boundary(&mut self) -> Result<bool, ParquetError> {
        Ok(true)
    }
}

/// Returns the schema with no logical types.
pub fn bare_schema(schema: &Schema) -> Result<SchemaDescPtr, ParquetError> {
    fn bare(node: &Node<'_>, repetition: Option<Repetition>) -> Result<TypePtr, ParquetError> {
        let child = |child: &Node<'_>| {
            let repetitions = [Repetition::REQUIRED, Repetition::OPTIONAL, Repetition::REPEATED];
            bare(child, Some(repetitions[child.element.repetition as usize]))
        };
        let built = match (node.element.physical().ok().flatten(), repetition) {
            (Some(physical), Some(repetition)) => {
                with_data_type!(physical, T => primitive::<T>(node.name(), physical.width()))
                    .with_repetition(repetition)
                    .build()
            }
            _ => {
                let group = Type::group_type_builder(node.name())
                    .with_fields(node.children.iter().map(child).collect::<Result<_, _>>()?);
                repetition.into_iter().fold(group, |group, repetition| group.with_repetition(repetition)).build()
            }
        };
        built.map(Arc::new)
    }
    Ok(Arc::new(SchemaDescriptor::new(bare(&Node::of(schema), None)?)))
}

fn primitive<T: DataType>(name: &str, width: Option<usize>) -> PrimitiveTypeBuilder<'_> {
    let physical = T::get_physical_type();
    let length = match width {
        Some(width) if physical == PhysicalType::FIXED_LEN_BYTE_ARRAY => width as i32,
        _ => -1,
    };
    Type::primitive_type_builder(name, physical).with_length(length)
}

/// Describes a column with no logical type.
pub fn descriptor<T: DataType>(width: Option<usize>, max_def: u8, max_rep: u8) -> Result<ColumnDescPtr, ParquetError> {
    let leaf = primitive::<T>("value", width).build()?;
    Ok(Arc::new(ColumnDescriptor::new(Arc::new(leaf), max_def.into(), max_rep.into(), ColumnPath::from("value"))))
}

fn bare_page(encoding: Encoding, bytes: Bytes, count: usize) -> Page {
    Page::DataPage {
        buf: bytes,
        num_values: count as u32,
        encoding,
        def_level_encoding: Encoding::RLE,
        rep_level_encoding: Encoding::RLE,
        statistics: None,
    }
}

fn too_few_values() -> ParquetError {
    ParquetError::General("the page has too few values".into())
}

/// Decodes `count` values that have no levels before them.
pub fn read_values<T: DataType>(
    width: Option<usize>,
    encoding: Encoding,
    bytes: Bytes,
    count: usize,
) -> Result<Vec<T::T>, ParquetError> {
    let pages = Pages(std::iter::once(Ok(bare_page(encoding, bytes, count))));
    let mut values = Vec::new();
    let mut reader = ColumnReaderImpl::<T>::new(descriptor::<T>(width, 0, 0)?, Box::new(pages));
    reader.read_records(count, None, None, &mut values)?;
    if values.len() == count { Ok(values) } else { Err(too_few_values()) }
}

/// Decodes `count` strings in plain encoding that have no levels before them. Unlike [`read_values`],
/// it does not count a reference to the page for every string.
pub fn read_strings(bytes: Bytes, count: usize) -> Result<BinaryViewArray, ParquetError> {
    static SHAPE: OnceLock<(ParquetMetaData, FieldLevels)> = OnceLock::new();
    let (metadata, levels) = match SHAPE.get() {
        Some(shape) => shape,
        None => {
            let leaf = primitive::<ByteArrayType>("value", None).with_repetition(Repetition::REQUIRED).build()?;
            let root = Type::group_type_builder("page").with_fields(vec![Arc::new(leaf)]).build()?;
            let schema = Arc::new(SchemaDescriptor::new(Arc::new(root)));
            let hint = [Field::new("value", arrow_schema::DataType::BinaryView, false)].into_iter().collect();
            let levels = parquet_to_arrow_field_levels(&schema, ProjectionMask::all(), Some(&hint))?;
            let metadata = ParquetMetaData::new(FileMetaData::new(1, 0, None, None, schema, None), Vec::new());
            SHAPE.get_or_init(|| (metadata, levels))
        }
    };
    let page = OnePage { page: Some(bare_page(Encoding::PLAIN, bytes, count)), count, metadata };
    let batch = ParquetRecordBatchReader::try_new_with_row_groups(levels, &page, count.max(1), None)?.next();
    let strings = batch.transpose()?.and_then(|batch| batch.column(0).as_binary_view_opt().cloned());
    let strings = strings.unwrap_or_else(|| BinaryViewArray::new_null(0));
    if strings.len() == count { Ok(strings) } else { Err(too_few_values()) }
}

/// A page that is presented to the crate as the only one of a file.
#[derive(Clone)]
struct OnePage {
    page: Option<Page>,
    count: usize,
    metadata: &'static ParquetMetaData,
}

impl Iterator for OnePage {
    type Item = Result<Box<dyn PageReader>, ParquetError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.page.take().map(|page| Ok(Box::new(Pages(std::iter::once(Ok(page)))) as _))
    }
}

impl PageIterator for OnePage {}

impl RowGroups for OnePage {
    fn num_rows(&self) -> usize {
        self.count
    }

    fn column_chunks(&self, _: usize) -> Result<Box<dyn PageIterator>, ParquetError> {
        Ok(Box::new(self.clone()))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(std::iter::empty())
    }

    fn metadata(&self) -> &ParquetMetaData {
        self.metadata
    }
}
