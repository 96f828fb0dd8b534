//! This module builds the manifest record of a new data file or delete file, with its metrics. The numbers are the spec's field ids.

use apache_avro::types::Value as Avro;
use lakepress_core::order::SortKey;
use lakepress_core::stats::FileStats;
use lakepress_core::value::Value;
use serde_json::{Value as Json, json};

use super::avro::{field, list_type, optional, optional_field, record, record_type};
use super::datum::Datum;
use super::manifest::FILE_PATH;
use super::metadata::Metadata;
use super::metrics_mode::{Mode, Modes};
use crate::table::snapshot::columns::{Columns, Type, float_bound, truncate_text_bound};

/// Cuts a string or binary bound to at most `length` characters or bytes, so that it still holds every value.
fn truncate_bound(bytes: &[u8], kind: Type, length: usize, is_lower: bool) -> Option<Vec<u8>> {
    if kind == Type::Text {
        return truncate_text_bound(str::from_utf8(bytes).ok()?, length, is_lower).map(String::into_bytes);
    }
    let kept = if kind == Type::Binary { length.min(bytes.len()) } else { bytes.len() };
    let mut head = bytes[..kept].to_vec();
    if !is_lower && head.len() < bytes.len() {
        let next = std::iter::from_fn(|| head.pop()).find_map(|last| last.checked_add(1))?;
        head.push(next);
    }
    Some(head)
}

/// Returns true if two UUID bounds are in order for Java too. Otherwise Java would skip the file for every lookup.
fn holds_for_java(uuids: &[Value; 2]) -> bool {
    let [Value::Bytes(min), Value::Bytes(max)] = uuids else { return false };
    Datum::Bytes(min.clone()).as_java_uuid() <= Datum::Bytes(max.clone()).as_java_uuid()
}

fn bound(value: &Value, kind: Type, length: usize, is_lower: bool) -> Option<Vec<u8>> {
    let datum = match value {
        Value::Whole(number) => Datum::Whole(*number),
        Value::Bytes(bytes) => Datum::Bytes(truncate_bound(bytes, kind, length, is_lower)?),
        Value::Float(_) => Datum::float(float_bound(value, is_lower)?),
    };
    datum.to_bound(kind)
}

/// Each map of metrics has three field ids (its own, its keys' and its values'), a name, and a type for its values.
const METRIC_MAPS: [([u32; 3], &str, &str); 6] = [
    ([108, 117, 118], "column_sizes", "long"),
    ([109, 119, 120], "value_counts", "long"),
    ([110, 121, 122], "null_value_counts", "long"),
    ([137, 138, 139], "nan_value_counts", "long"),
    ([125, 126, 127], "lower_bounds", "bytes"),
    ([128, 129, 130], "upper_bounds", "bytes"),
];

/// Returns a file's metrics, in the order of [`METRIC_MAPS`]. A leaf inside a list or a map has only its size, since
/// its counts are not of rows.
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
        for (map, value) in maps.iter_mut().zip(values) {
            if let (Some(id), Some(value)) = (column.id, value) {
                map.push((id, value));
            }
        }
    }
    maps
}

pub struct DataFile<'a> {
    pub path: &'a str,
    pub stats: &'a FileStats,
    /// The Avro type and the value of the partition record.
    pub partition: (Json, Avro),
    /// The order of the file's rows.
    pub order: &'a [SortKey],
    /// The id that the table has for that order.
    pub sort_order: Option<i32>,
}

/// Returns the fields that every file has, apart from its content.
fn basic_fields(path: &str, partition: (Json, Avro), rows: u64, size: u64) -> [(Json, Avro); 5] {
    [
        (field(100, "file_path", "string"), Avro::String(path.into())),
        (field(101, "file_format", "string"), Avro::String("PARQUET".into())),
        (field(102, "partition", partition.0), partition.1),
        (field(103, "record_count", "long"), long(rows)),
        (field(104, "file_size_in_bytes", "long"), long(size)),
    ]
}

fn long(number: u64) -> Avro {
    Avro::Long(number as i64)
}

/// Returns a field for each of [`METRIC_MAPS`].
fn metric_fields(maps: [Vec<(i32, Avro)>; 6]) -> impl Iterator<Item = (Json, Avro)> {
    METRIC_MAPS.into_iter().zip(maps).map(|(([id, key, value], name, kind), map)| {
        let pair = record_type(&format!("k{key}_v{value}"), [field(key, "key", "int"), field(value, "value", kind)]);
        let pairs = map.into_iter().map(|(column, metric)| record([(key, Avro::Int(column)), (value, metric)]));
        let kind = json!({ "type": "array", "items": pair, "logicalType": "map" });
        (optional_field(id, name, kind), optional(Some(Avro::Array(pairs.collect()))))
    })
}

impl DataFile<'_> {
    /// Returns each field's type and value.
    pub fn fields(self, metadata: &Metadata, columns: &Columns) -> Vec<(Json, Avro)> {
        let mut all = Vec::new();
        if !metadata.is_v1() {
            all.push(content_field());
        }
        all.extend(basic_fields(self.path, self.partition, self.stats.rows, self.stats.size));
        if metadata.is_v1() {
            // Version 1 requires this field, and nothing reads it.
            all.push((field(105, "block_size_in_bytes", "long"), long(64 << 20)));
        }
        let sorted = self.order.iter().filter_map(|key| columns.of(&self.stats.schema.leaves[key.leaf])?.id);
        all.extend(metric_fields(metrics(&Modes::new(metadata, sorted), columns, self.stats)));
        let offsets = Avro::Array(self.stats.split_offsets.iter().copied().map(long).collect());
        all.push((optional_field(132, "split_offsets", list_type(133, "long")), optional(Some(offsets))));
        all.push((optional_field(140, "sort_order_id", "int"), optional(self.sort_order.map(Avro::Int))));
        all
    }
}

#[derive(Clone)]
pub struct PositionDeleteFile {
    pub path: String,
    pub size: u64,
    pub rows: u64,
    /// The first and the last path that it names, in full. Readers take equal bounds to name its only data file.
    pub path_bounds: [String; 2],
}

impl PositionDeleteFile {
    /// Returns each field's type and value. `partition` has those of the partition record.
    pub fn fields(&self, partition: (Json, Avro)) -> Vec<(Json, Avro)> {
        let of_paths = |metric| vec![(FILE_PATH as i32, metric)];
        let [lower, upper] = self.path_bounds.clone().map(|bound| of_paths(Avro::Bytes(bound.into())));
        let mut all = vec![(content_field().0, Avro::Int(1))];
        all.extend(basic_fields(&self.path, partition, self.rows, self.size));
        all.extend(metric_fields([Vec::new(), of_paths(long(self.rows)), of_paths(long(0)), Vec::new(), lower, upper]));
        all
    }
}

/// Returns the type and the value of a data file's `content`, which version 2 requires and version 1 did not have.
pub fn content_field() -> (Json, Avro) {
    (field(134, "content", "int"), Avro::Int(0))
}
