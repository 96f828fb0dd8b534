//! The record of a new data file, with its metrics. The numbers are the spec's field ids.

use apache_avro::types::Value as Avro;
use lakepress_core::order::SortKey;
use lakepress_core::stats::FileStats;
use lakepress_core::value::Value;
use serde_json::{Value as Json, json};

use super::avro::{field, list_type, optional, optional_field, record, record_type};
use super::datum::Datum;
use super::metadata::Metadata;
use super::metrics_mode::{Mode, Modes};
use crate::table::snapshot::columns::{Columns, Type, shortened_text};

/// A bound of at most `length` letters or bytes, that still holds every value.
fn shortened(bytes: &[u8], kind: Type, length: usize, is_least: bool) -> Option<Vec<u8>> {
    if kind == Type::Text {
        return shortened_text(str::from_utf8(bytes).ok()?, length, is_least).map(String::into_bytes);
    }
    let mut head = bytes[..if kind == Type::Binary { length.min(bytes.len()) } else { bytes.len() }].to_vec();
    if !is_least && head.len() < bytes.len() {
        let next = std::iter::from_fn(|| head.pop()).find_map(|last| last.checked_add(1))?;
        head.push(next);
    }
    Some(head)
}

/// With the lower one above the upper, Java would skip the file for every lookup.
fn holds_for_java(uuids: &[Value; 2]) -> bool {
    let [Value::Bytes(min), Value::Bytes(max)] = uuids else { return false };
    Datum::Bytes(min.clone()).as_java_uuid() <= Datum::Bytes(max.clone()).as_java_uuid()
}

fn bound(value: &Value, kind: Type, length: usize, is_least: bool) -> Option<Vec<u8>> {
    let datum = match value {
        Value::Whole(number) => Datum::Whole(*number),
        Value::Bytes(bytes) => Datum::Bytes(shortened(bytes, kind, length, is_least)?),
        Value::Float(_) => {
            Datum::float(value.as_float().map(|number| if is_least && number == 0.0 { -0.0 } else { number })?)
        }
    };
    datum.to_bound(kind)
}

/// The ids of each map of metrics, of its keys and of its values, its name and its values' type.
const MAPS: [([u32; 3], &str, &str); 6] = [
    ([108, 117, 118], "column_sizes", "long"),
    ([109, 119, 120], "value_counts", "long"),
    ([110, 121, 122], "null_value_counts", "long"),
    ([137, 138, 139], "nan_value_counts", "long"),
    ([125, 126, 127], "lower_bounds", "bytes"),
    ([128, 129, 130], "upper_bounds", "bytes"),
];

/// In the order of [`MAPS`]. A leaf inside a list or a map has only its size, since its counts are not of rows.
fn metrics(modes: &Modes<'_>, columns: &Columns, file: &FileStats) -> [Vec<(i32, Avro)>; 6] {
    let mut maps: [Vec<_>; 6] = Default::default();
    for (index, leaf, column) in columns.in_file(&file.schema) {
        let mode = modes.of(column);
        if mode == Mode::None {
            continue;
        }
        let stats = &file.columns[index];
        let count = |count: u64| (leaf.max_rep == 0).then_some(Avro::Long(count as i64));
        let bounds =
            column.kind.bounds(leaf, stats).filter(|bounds| column.kind != Type::Uuid || holds_for_java(bounds));
        let [lower, upper] = [0, 1].map(|end| match mode {
            Mode::Bounds(length) => bound(&bounds.as_ref()?[end], column.kind, length, end == 0).map(Avro::Bytes),
            _ => None,
        });
        let values = [
            Some(Avro::Long(stats.bytes as i64)),
            count(stats.slots),
            count(stats.nulls),
            stats.nans.and_then(count),
            lower,
            upper,
        ];
        maps.iter_mut().zip(values).for_each(|(map, value)| map.extend(column.id.zip(value)));
    }
    maps
}

pub struct DataFile<'a> {
    pub path: &'a str,
    pub stats: &'a FileStats,
    /// Its type and its value.
    pub partition: (Json, Avro),
    /// The order of its rows, and the id that the table has for it.
    pub order: &'a [SortKey],
    pub sort_order: Option<i32>,
}

impl DataFile<'_> {
    /// Each field's type and value.
    pub fn fields(self, metadata: &Metadata, columns: &Columns) -> Vec<(Json, Avro)> {
        let long = |number: u64| Avro::Long(number as i64);
        let mut all = Vec::from_iter((!metadata.is_v1()).then(content_field));
        all.extend([
            (field(100, "file_path", "string"), Avro::String(self.path.into())),
            (field(101, "file_format", "string"), Avro::String("PARQUET".into())),
            (field(102, "partition", self.partition.0), self.partition.1),
            (field(103, "record_count", "long"), long(self.stats.rows)),
            (field(104, "file_size_in_bytes", "long"), long(self.stats.size)),
        ]);
        // Version 1 requires it, and nothing reads it.
        all.extend(metadata.is_v1().then(|| (field(105, "block_size_in_bytes", "long"), long(64 << 20))));
        let sorted = self.order.iter().filter_map(|key| columns.of(&self.stats.schema.leaves[key.leaf])?.id);
        let modes = Modes::new(metadata, sorted);
        for (([id, key, value], name, kind), map) in MAPS.into_iter().zip(metrics(&modes, columns, self.stats)) {
            let pair =
                record_type(&format!("k{key}_v{value}"), [field(key, "key", "int"), field(value, "value", kind)]);
            let pairs = map.into_iter().map(|(column, metric)| record([(key, Avro::Int(column)), (value, metric)]));
            let kind = json!({ "type": "array", "items": pair, "logicalType": "map" });
            all.push((optional_field(id, name, kind), optional(Some(Avro::Array(pairs.collect())))));
        }
        let offsets = Avro::Array(self.stats.split_offsets.iter().copied().map(long).collect());
        all.push((optional_field(132, "split_offsets", list_type(133, "long")), optional(Some(offsets))));
        all.push((optional_field(140, "sort_order_id", "int"), optional(self.sort_order.map(Avro::Int))));
        all
    }
}

/// What version 2 requires of a data file, and version 1 did not have.
pub fn content_field() -> (Json, Avro) {
    (field(134, "content", "int"), Avro::Int(0))
}
