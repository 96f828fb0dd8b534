//! Makes a checkpoint's `stats_parsed` and `partitionValues_parsed`, which hold values in their columns' own types.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, RecordBatch, StringArray, StructArray};
use arrow_schema::{ArrowError, DataType, Field, Fields, Schema, TimeUnit};
use delta_kernel::arrow::compute::{CastOptions, cast_with_options};
use delta_kernel::arrow::json::{LineDelimitedWriter, ReaderBuilder};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::table::delta::replay::Replayed;
use crate::table::delta::schema;
use crate::table::snapshot::columns::Type;

type Result<T> = std::result::Result<T, ArrowError>;

pub struct Parsed {
    stats: Fields,
    partition_columns: Vec<Field>,
}

/// Returns the type of a column's values. A list, a map or a variant has only nulls to count, and gets `Null`.
fn arrow_type(name: &str) -> DataType {
    match name {
        "boolean" => DataType::Boolean,
        "byte" => DataType::Int8,
        "short" => DataType::Int16,
        "integer" => DataType::Int32,
        "long" => DataType::Int64,
        "float" => DataType::Float32,
        "double" => DataType::Float64,
        "date" => DataType::Date32,
        "timestamp" => DataType::Timestamp(TimeUnit::Microsecond, Some("+00:00".into())),
        "timestamp_ntz" => DataType::Timestamp(TimeUnit::Microsecond, None),
        "string" => DataType::Utf8,
        "binary" => DataType::Binary,
        _ => match Type::decimal(name) {
            Some(Type::Decimal { precision, scale }) => DataType::Decimal128(precision as _, scale as _),
            _ => DataType::Null,
        },
    }
}

/// Converts a field of the table's schema, under its physical name.
fn arrow_field(field: &Value, is_mapped: bool) -> Option<Field> {
    let kind = match field["type"]["fields"].as_array() {
        Some(fields) => {
            let fields: Option<Fields> = fields.iter().map(|field| arrow_field(field, is_mapped)).collect();
            DataType::Struct(fields?)
        }
        None => arrow_type(field["type"].as_str().unwrap_or_default()),
    };
    Some(Field::new(schema::physical_name(field, is_mapped)?, kind, true))
}

/// Returns a struct of the leaves that `leaf` gives a type, or `None` if there are none. Parquet has no empty struct.
fn of_leaves(fields: &Fields, leaf: fn(&DataType) -> Option<DataType>) -> Option<DataType> {
    let convert = |field: &Arc<Field>| {
        let kind = match field.data_type() {
            DataType::Struct(fields) => of_leaves(fields, leaf),
            other => leaf(other),
        };
        Some(Field::new(field.name(), kind?, true))
    };
    let fields = Fields::from_iter(fields.iter().filter_map(convert));
    (!fields.is_empty()).then_some(DataType::Struct(fields))
}

impl Parsed {
    /// Returns `None` if the table's schema is malformed.
    pub fn new(table: &Replayed) -> Option<Self> {
        let is_mapped = schema::is_mapped(&table.properties);
        let schema: Value = serde_json::from_str(&table.schema).ok()?;
        let is_named =
            |field: &Value, name: &str| field["name"].as_str().is_some_and(|own| own.eq_ignore_ascii_case(name));
        let all = schema["fields"].as_array()?;
        let partition_column = |name: &String| arrow_field(all.iter().find(|field| is_named(field, name))?, is_mapped);
        let partition_columns = table.partition_columns.iter().map(partition_column).collect::<Option<_>>()?;
        let data = all.iter().filter(|field| !table.partition_columns.iter().any(|name| is_named(field, name)));
        let data = data.map(|field| arrow_field(field, is_mapped)).collect::<Option<Fields>>()?;

        let bounds = of_leaves(&data, |kind| {
            (!matches!(kind, DataType::Null | DataType::Boolean | DataType::Binary)).then(|| kind.clone())
        });
        let stats = [
            ("numRecords", Some(DataType::Int64)),
            ("minValues", bounds.clone()),
            ("maxValues", bounds),
            ("nullCount", of_leaves(&data, |_| Some(DataType::Int64))),
            ("tightBounds", Some(DataType::Boolean)),
        ];
        let stats = stats.into_iter().filter_map(|(name, kind)| Some(Field::new(name, kind?, true))).collect();
        Some(Self { stats, partition_columns })
    }

    /// Parses each row's statistics. A value that does not fit its column becomes null, which readers take for unknown.
    pub fn stats(&self, rows: &[Option<String>]) -> Result<StructArray> {
        let schema = Schema::new(vec![Field::new_struct("stats", self.stats.clone(), true)]);
        let builder = ReaderBuilder::new(Arc::new(schema)).with_batch_size(rows.len() + 1);
        let mut decoder = builder.with_ignore_type_conflicts(true).build_decoder()?;
        for text in rows {
            let json = text.as_deref().filter(|text| serde_json::from_str::<&RawValue>(text).is_ok());
            decoder.decode(format!("{{\"stats\":{}}}", json.unwrap_or("null")).as_bytes())?;
        }
        let batch = decoder.flush()?.ok_or_else(|| ArrowError::JsonError("a batch has no rows".into()))?;
        Ok(batch.column(0).as_struct().clone())
    }

    /// Parses the partition values of the `add` column, if the table has any. Readers skip files by them, so a value
    /// that does not fit its column is an error.
    pub fn partition_values(&self, add: &StructArray) -> Result<Option<ArrayRef>> {
        let maps = add.column_by_name("partitionValues").filter(|_| !self.partition_columns.is_empty());
        let Some(maps) = maps.map(|maps| maps.as_map()) else { return Ok(None) };
        let (keys, values) = (maps.keys().as_string::<i32>(), maps.values().as_string::<i32>());
        let mut columns = Vec::new();
        for field in &self.partition_columns {
            let value_in = |ends: &[i32]| {
                let index = (ends[0] as usize..ends[1] as usize).find(|index| keys.value(*index) == field.name())?;
                // Readers take an empty value for a null.
                values.is_valid(index).then(|| values.value(index)).filter(|value| !value.is_empty())
            };
            let texts = StringArray::from_iter(maps.value_offsets().windows(2).map(value_in));
            let strictly = CastOptions { safe: false, ..CastOptions::default() };
            columns.push((field.name().as_str(), cast_with_options(&texts, field.data_type(), &strictly)?));
        }
        struct_of(columns, add).map(Some)
    }
}

/// Joins columns into a struct, which is null in the rows where `parent` is.
pub fn struct_of(columns: Vec<(&str, ArrayRef)>, parent: &StructArray) -> Result<ArrayRef> {
    let fields = columns.iter().map(|(name, column)| Field::new(*name, column.data_type().clone(), true)).collect();
    let columns = columns.into_iter().map(|(_, column)| column).collect();
    Ok(Arc::new(StructArray::try_new(fields, columns, parent.nulls().cloned())?))
}

/// Returns the statistics as JSON: a row's own string, or else the text of its `typed` ones.
pub fn fill_json(strings: &StringArray, typed: &StructArray) -> Result<ArrayRef> {
    let is_wanted = |row: usize| strings.is_null(row) && typed.is_valid(row);
    if !(0..strings.len()).any(is_wanted) {
        return Ok(Arc::new(strings.clone()));
    }
    let mut writer = LineDelimitedWriter::new(Vec::new());
    writer.write(&RecordBatch::try_new(Arc::new(Schema::new(typed.fields().clone())), typed.columns().to_vec())?)?;
    let lines = writer.into_inner();
    let lines = String::from_utf8_lossy(&lines);
    let rows = strings.iter().zip(lines.lines()).enumerate();
    Ok(Arc::new(StringArray::from_iter(rows.map(|(row, (own, made))| if is_wanted(row) { Some(made) } else { own }))))
}
