//! The `stats` of an `add` action.

use std::collections::BTreeMap;

use hashbrown::HashSet;
use lakepress_core::order::SortKey;
use lakepress_core::stats::FileStats;
use lakepress_core::value::Value;

use super::DeltaTable;
use crate::table::snapshot::columns::{Column, Type, civil_date, civil_time, shortened_text, spell_decimal};

/// These two are Spark's defaults.
const INDEXED_COLUMNS: i64 = 32;
const PREFIX_LETTERS: usize = 32;
/// A number of this many significant digits reads the same after it has been a double.
const DOUBLE_DIGITS: u32 = 15;

/// A JSON object whose values are spelt already, since no number type holds every decimal.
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

    fn spell(&self) -> String {
        let structs = self.structs.iter().map(|(name, tree)| (name, tree.spell()));
        let all = self.values.iter().map(|(name, value)| (name, value.clone())).chain(structs);
        format!("{{{}}}", Vec::from_iter(all.map(|(name, value)| format!("{}:{value}", quoted(name)))).join(","))
    }
}

/// The nearest multiple of `unit` that still holds every value.
fn rounded_outward(bound: i128, unit: i128, is_least: bool) -> Option<i128> {
    let below = bound.checked_sub(bound.rem_euclid(unit))?;
    if is_least || below == bound { Some(below) } else { below.checked_add(unit) }
}

/// Trino reads JSON numbers as doubles. Returns none if no bound that survives this fits the column's type.
fn decimal_bound(unscaled: i128, precision: u32, is_least: bool) -> Option<i128> {
    let digits = |number: i128| number.unsigned_abs().checked_ilog10().map_or(0, |log| log + 1);
    let unit = 10_i128.pow(digits(unscaled).saturating_sub(DOUBLE_DIGITS));
    rounded_outward(unscaled, unit, is_least).filter(|bound| digits(*bound) <= precision)
}

/// Booleans get no bounds: Trino cannot write a checkpoint while a live file has them.
fn spell(kind: Type, value: &Value, letters: usize, is_least: bool) -> Option<String> {
    Some(match (kind, value) {
        (Type::Int | Type::Long, Value::Whole(number)) => number.to_string(),
        (Type::Decimal { precision, scale }, Value::Whole(unscaled)) => {
            spell_decimal(decimal_bound(*unscaled, precision, is_least)?, scale)
        }
        (Type::Date, Value::Whole(days)) => quoted(&civil_date(*days)?.to_string()),
        // Spark's legacy parser takes all the digits after the point for milliseconds.
        (Type::Timestamp { is_utc }, Value::Whole(microseconds)) => {
            let time = civil_time(rounded_outward(*microseconds, 1000, is_least)?)?;
            quoted(&format!("{time:.3}{}", if is_utc { "Z" } else { "" }))
        }
        (Type::Float | Type::Double, _) => {
            let number = value.as_float()?;
            serde_json::Number::from_f64(if is_least && number == 0.0 { -0.0 } else { number })?.to_string()
        }
        (Type::Text, Value::Bytes(bytes)) => quoted(&shortened_text(str::from_utf8(bytes).ok()?, letters, is_least)?),
        _ => return None,
    })
}

/// The columns that the table names or counts, or else its first ones and those that the file is `sorted` on.
/// Those that the table is clustered on are always among them.
fn chosen<'a>(table: &'a DeltaTable, sorted: Vec<&'a Column>) -> impl Fn(&Column) -> bool {
    let snapshot = &table.snapshot;
    let property = |name| table.properties.get(name);
    let names = property("delta.dataSkippingStatsColumns").map(|names| {
        Vec::from_iter(names.split(',').map(|name| format!("{}.", name.trim().replace('`', "").to_lowercase())))
    });
    let count = property("delta.dataSkippingNumIndexedCols").and_then(|count| count.trim().parse::<i64>().ok());
    // A count of -1 stands for all of them.
    let most = usize::try_from(count.unwrap_or(INDEXED_COLUMNS)).unwrap_or(usize::MAX);
    let stored = snapshot.columns.all.iter().filter(|column| !column.is_partition_key);
    let mut indexed = HashSet::<_>::from_iter(stored.take(most).map(std::ptr::from_ref));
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

/// `order` is that of the file's rows.
pub fn of(table: &DeltaTable, file: &FileStats, order: &[SortKey]) -> String {
    let columns = &table.snapshot.columns;
    let is_chosen = chosen(table, order.iter().filter_map(|key| columns.of(&file.schema.leaves[key.leaf])).collect());
    let letters = table.properties.get("delta.dataSkippingStringPrefixLength");
    let letters = letters.and_then(|letters| letters.trim().parse().ok()).unwrap_or(PREFIX_LETTERS);
    let [mut least, mut greatest, mut nulls] = <[Tree; 3]>::default();
    for (index, leaf, column) in columns.in_file(&file.schema) {
        if leaf.max_rep > 0 || column.kind == Type::Other || !is_chosen(column) {
            continue;
        }
        let stats = &file.columns[index];
        let path = &column.paths[0];
        if table.is_written_by_trino && path.len() > 1 {
            continue;
        }
        nulls.set(path, stats.nulls.to_string());
        let spelt = |[min, max]: [Value; 2]| {
            spell(column.kind, &min, letters, true).zip(spell(column.kind, &max, letters, false))
        };
        let as_trino = |(min, max): (String, String)| match column.kind {
            Type::Decimal { .. } if table.is_written_by_trino => Some((quoted(&min), quoted(&max))),
            Type::Timestamp { is_utc: false } if table.is_written_by_trino => None,
            _ => Some((min, max)),
        };
        if let Some((min, max)) = column.kind.bounds(leaf, stats).and_then(spelt).and_then(as_trino) {
            least.set(path, min);
            greatest.set(path, max);
        }
    }
    let [least, greatest, nulls] = [least, greatest, nulls].map(|tree| tree.spell());
    format!(r#"{{"numRecords":{},"minValues":{least},"maxValues":{greatest},"nullCount":{nulls}}}"#, file.rows)
}
