//! This module writes the `stats` of an `add` action.

use std::collections::BTreeMap;

use hashbrown::HashSet;
use lakepress_core::order::SortKey;
use lakepress_core::stats::FileStats;
use lakepress_core::value::Value;

use super::DeltaTable;
use crate::table::snapshot::columns::{
    Column, Type, civil_date, civil_time, float_bound, format_decimal, truncate_text_bound,
};

/// By default, Spark keeps statistics for this many columns.
const INDEXED_COLUMNS: i64 = 32;
/// By default, Spark cuts the bounds of strings to this many characters.
const PREFIX_LENGTH: usize = 32;
/// A number of this many significant digits reads the same after it has been a double.
const DOUBLE_DIGITS: u32 = 15;

/// A tree is a JSON object whose values are formatted already, since no number type holds every decimal.
#[derive(Default)]
struct Tree {
    values: Vec<(String, String)>,
    structs: BTreeMap<String, Tree>,
}

fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

impl Tree {
    fn set(&mut self, path: &[String], value: String) {
        match path {
            [] => {}
            [name] => self.values.push((name.clone(), value)),
            [name, below @ ..] => self.structs.entry(name.clone()).or_default().set(below, value),
        }
    }

    fn to_json(&self) -> String {
        let structs = self.structs.iter().map(|(name, tree)| (name, tree.to_json()));
        let all = self.values.iter().map(|(name, value)| (name, value.clone())).chain(structs);
        format!("{{{}}}", Vec::from_iter(all.map(|(name, value)| format!("{}:{value}", quoted(name)))).join(","))
    }
}

/// Rounds a bound to the nearest multiple of `unit` that still holds every value.
fn rounded_outward(bound: i128, unit: i128, is_lower: bool) -> Option<i128> {
    let below = bound.checked_sub(bound.rem_euclid(unit))?;
    if is_lower || below == bound { Some(below) } else { below.checked_add(unit) }
}

/// Rounds a decimal bound outward to the digits that survive in a double, since Trino reads JSON numbers as doubles.
/// Returns `None` if the result does not fit the column's type.
fn decimal_bound(unscaled: i128, precision: u32, is_lower: bool) -> Option<i128> {
    let digits = |number: i128| number.unsigned_abs().checked_ilog10().map_or(0, |log| log + 1);
    let unit = 10_i128.pow(digits(unscaled).saturating_sub(DOUBLE_DIGITS));
    rounded_outward(unscaled, unit, is_lower).filter(|bound| digits(*bound) <= precision)
}

/// Formats a bound as JSON. Booleans get none, since Trino cannot write a checkpoint while a live file has them.
fn format_bound(kind: Type, value: &Value, prefix_length: usize, is_lower: bool) -> Option<String> {
    Some(match (kind, value) {
        (Type::Int | Type::Long, Value::Whole(number)) => number.to_string(),
        (Type::Decimal { precision, scale }, Value::Whole(unscaled)) => {
            format_decimal(decimal_bound(*unscaled, precision, is_lower)?, scale)
        }
        (Type::Date, Value::Whole(days)) => quoted(&civil_date(*days)?.to_string()),
        // Spark's legacy parser takes all the digits after the point for milliseconds.
        (Type::Timestamp { is_utc }, Value::Whole(microseconds)) => {
            let time = civil_time(rounded_outward(*microseconds, 1000, is_lower)?)?;
            quoted(&format!("{time:.3}{}", if is_utc { "Z" } else { "" }))
        }
        (Type::Float | Type::Double, _) => serde_json::Number::from_f64(float_bound(value, is_lower)?)?.to_string(),
        (Type::Text, Value::Bytes(bytes)) => {
            quoted(&truncate_text_bound(str::from_utf8(bytes).ok()?, prefix_length, is_lower)?)
        }
        _ => return None,
    })
}

/// Returns a test for the columns that get statistics. They are those that the table's properties name or count, or
/// else its first ones and those that the file is `sorted` on. The clustering columns are always among them.
fn indexed_columns<'a>(table: &'a DeltaTable, sorted: Vec<&'a Column>) -> impl Fn(&Column) -> bool {
    let snapshot = &table.snapshot;
    let property = |name| table.properties.get(name);
    let names = property("delta.dataSkippingStatsColumns").map(|names| {
        Vec::from_iter(names.split(',').map(|name| format!("{}.", name.trim().replace('`', "").to_lowercase())))
    });
    let count = property("delta.dataSkippingNumIndexedCols").and_then(|count| count.trim().parse::<i64>().ok());
    // A count of -1 stands for all of them.
    let limit = usize::try_from(count.unwrap_or(INDEXED_COLUMNS)).unwrap_or(usize::MAX);
    let stored = snapshot.columns.all.iter().filter(|column| !column.is_partition_key);
    let mut indexed = HashSet::<_>::from_iter(stored.take(limit).map(std::ptr::from_ref));
    if count.is_none() {
        indexed.extend(sorted.into_iter().map(std::ptr::from_ref));
    }
    move |column| {
        let is_listed = match &names {
            Some(names) => names.iter().any(|name| format!("{}.", column.name.to_lowercase()).starts_with(name)),
            None => indexed.contains(&std::ptr::from_ref(column)),
        };
        !column.is_partition_key
            && (is_listed || snapshot.defaults.order.iter().any(|key| key.name.dotted() == column.name))
    }
}

/// Returns the statistics of a file whose rows are in `order`, as JSON text.
pub fn of(table: &DeltaTable, file: &FileStats, order: &[SortKey]) -> String {
    let columns = &table.snapshot.columns;
    let is_indexed =
        indexed_columns(table, order.iter().filter_map(|key| columns.of(&file.schema.leaves[key.leaf])).collect());
    let prefix_length = table.properties.get("delta.dataSkippingStringPrefixLength");
    let prefix_length = prefix_length.and_then(|text| text.trim().parse().ok()).unwrap_or(PREFIX_LENGTH);
    let mut min_values = Tree::default();
    let mut max_values = Tree::default();
    let mut null_counts = Tree::default();
    for (index, leaf, column) in columns.in_file(&file.schema) {
        if leaf.max_rep > 0 || column.kind == Type::Other || !is_indexed(column) {
            continue;
        }
        let stats = &file.columns[index];
        let path = &column.paths[0];
        if table.is_written_by_trino && path.len() > 1 {
            continue;
        }
        null_counts.set(path, stats.nulls.to_string());
        let bound = |value: &Value, is_lower| format_bound(column.kind, value, prefix_length, is_lower);
        let formatted = |[min, max]: [Value; 2]| bound(&min, true).zip(bound(&max, false));
        let as_trino = |(min, max): (String, String)| match column.kind {
            Type::Decimal { .. } if table.is_written_by_trino => Some((quoted(&min), quoted(&max))),
            Type::Timestamp { is_utc: false } if table.is_written_by_trino => None,
            _ => Some((min, max)),
        };
        if let Some((min, max)) = column.kind.bounds(leaf, stats).and_then(formatted).and_then(as_trino) {
            min_values.set(path, min);
            max_values.set(path, max);
        }
    }
    let [min_values, max_values, null_counts] = [min_values, max_values, null_counts].map(|tree| tree.to_json());
    format!(
        r#"{{"numRecords":{},"minValues":{min_values},"maxValues":{max_values},"nullCount":{null_counts}}}"#,
        file.rows
    )
}
