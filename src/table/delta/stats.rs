//! The `stats` of an `add` action.

use std::collections::BTreeMap;

use super::DeltaTable;
use crate::model::stats::FileStats;
use crate::model::value::Value;
use crate::table::logged::columns::{Column, Type, civil_date, civil_time, spell_decimal};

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

fn spell(kind: Type, value: &Value, is_least: bool) -> Option<String> {
    Some(match (kind, value) {
        (Type::Boolean, Value::Whole(bit)) => (*bit != 0).to_string(),
        (Type::Int | Type::Long, Value::Whole(number)) => number.to_string(),
        (Type::Decimal { scale, .. }, Value::Whole(unscaled)) => spell_decimal(*unscaled, scale),
        (Type::Date, Value::Whole(days)) => quoted(&civil_date(*days)?.to_string()),
        (Type::Timestamp { is_utc }, Value::Whole(time)) => {
            let digits = if time % 1000 == 0 { 3 } else { 6 };
            quoted(&format!("{:.digits$}{}", civil_time(*time)?, if is_utc { "Z" } else { "" }))
        }
        (Type::Float | Type::Double, _) => {
            let number = value.as_float()?;
            serde_json::Number::from_f64(if is_least && number == 0.0 { -0.0 } else { number })?.to_string()
        }
        (Type::Text, Value::Bytes(bytes)) => quoted(str::from_utf8(bytes).ok()?),
        _ => return None,
    })
}

/// Every column has statistics, unless the table says which do. Those that it is clustered on always have.
fn chosen(table: &DeltaTable) -> impl Fn(&Column) -> bool {
    let (snapshot, property) = (&table.snapshot, |name| table.properties.get(name));
    let names = property("delta.dataSkippingStatsColumns").map(|names| {
        Vec::from_iter(names.split(',').map(|name| format!("{}.", name.trim().replace('`', "").to_lowercase())))
    });
    let count = property("delta.dataSkippingNumIndexedCols").and_then(|count| count.trim().parse::<usize>().ok());
    let first = count
        .map(|count| Vec::from_iter(snapshot.columns.all.iter().filter(|column| !column.is_partition_key).take(count)));
    move |column| {
        let is_listed = match (&names, &first) {
            (Some(names), _) => names.iter().any(|name| format!("{}.", column.name.to_lowercase()).starts_with(name)),
            (None, Some(first)) => first.iter().any(|other| std::ptr::eq(*other, column)),
            (None, None) => true,
        };
        !column.is_partition_key
            && (is_listed || snapshot.wishes.order.iter().any(|key| key.name.dotted() == column.name))
    }
}

pub fn of(table: &DeltaTable, file: &FileStats) -> String {
    let ([mut least, mut greatest, mut nulls], is_chosen) = (<[Tree; 3]>::default(), chosen(table));
    for (index, leaf, column) in table.snapshot.columns.in_file(&file.schema) {
        if leaf.max_rep > 0 || column.kind == Type::Other || !is_chosen(column) {
            continue;
        }
        let (stats, path) = (&file.columns[index], &column.paths[0]);
        nulls.set(path, stats.nulls.to_string());
        let spelt = |[min, max]: [Value; 2]| spell(column.kind, &min, true).zip(spell(column.kind, &max, false));
        if let Some((min, max)) = column.kind.bounds(leaf, stats).and_then(spelt) {
            least.set(path, min);
            greatest.set(path, max);
        }
    }
    let [least, greatest, nulls] = [least, greatest, nulls].map(|tree| tree.spell());
    format!(r#"{{"numRecords":{},"minValues":{least},"maxValues":{greatest},"nullCount":{nulls}}}"#, file.rows)
}
