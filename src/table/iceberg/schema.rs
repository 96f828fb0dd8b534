//! This module reads an Iceberg schema's columns, and what the table's properties and sort orders ask of new files.

use hashbrown::{HashMap, HashSet};
use lakepress_core::bloom::BloomDefault;
use lakepress_core::codec::Codec;
use lakepress_core::column_name::ColumnName;
use lakepress_core::order::{SortColumn, SortKey, is_clustered};
use lakepress_core::schema::Schema;
use serde_json::Value;

use super::metadata::{Metadata, items};
use crate::table::snapshot::TableDefaults;
use crate::table::snapshot::columns::{Column, Columns, Type};

fn type_of(name: &str) -> Type {
    let fixed = || name.strip_prefix("fixed[")?.strip_suffix(']')?.trim().parse().ok().map(Type::Fixed);
    match name {
        "boolean" => Type::Boolean,
        "int" => Type::Int,
        "long" => Type::Long,
        "float" => Type::Float,
        "double" => Type::Double,
        "date" => Type::Date,
        "time" => Type::Time,
        "timestamp" => Type::Timestamp { is_utc: false },
        "timestamptz" => Type::Timestamp { is_utc: true },
        "string" => Type::Text,
        "uuid" => Type::Uuid,
        "binary" => Type::Binary,
        _ => Type::decimal(name).or_else(fixed).unwrap_or(Type::Other),
    }
}

pub fn id_of(number: &Value) -> Option<i32> {
    number.as_i64()?.try_into().ok()
}

/// Returns a schema's primitive fields at any depth. Their `paths` are left empty.
pub fn primitives(schema: &Value) -> Vec<Column> {
    fn add(kind: &Value, id: &Value, name: String, all: &mut Vec<Column>) {
        let below = |part: &str| if name.is_empty() { part.to_owned() } else { format!("{name}.{part}") };
        for field in items(&kind["fields"]) {
            add(&field["type"], &field["id"], below(field["name"].as_str().unwrap_or_default()), all);
        }
        for part in ["element", "key", "value"].into_iter().filter(|part| !kind[part].is_null()) {
            add(&kind[part], &kind[format!("{part}-id")], below(part), all);
        }
        if let Some(kind) = kind.as_str().map(type_of) {
            all.push(Column { name, id: id_of(id), paths: Vec::new(), kind, is_partition_key: false });
        }
    }
    let mut all = Vec::new();
    add(schema, &Value::Null, String::new(), &mut all);
    all
}

/// Collects from a name mapping the paths that each field may have in a file with no field ids.
fn mapped_paths(mapping: &Value, above: &[Vec<String>], all: &mut HashMap<i32, Vec<Vec<String>>>) {
    const MAX_PATHS: usize = 256;
    for field in items(mapping) {
        let names = || items(&field["names"]).iter().filter_map(Value::as_str);
        let paths = above.iter().flat_map(|path| names().map(move |name| [&path[..], &[name.to_owned()]].concat()));
        let paths = Vec::from_iter(paths.take(MAX_PATHS));
        mapped_paths(&field["fields"], &paths, all);
        if let Some(id) = id_of(&field["field-id"]) {
            all.insert(id, paths);
        }
    }
}

fn has_default(part: &Value) -> bool {
    let mut inner = part.as_object().into_iter().flat_map(|object| object.values()).chain(items(part));
    !part["initial-default"].is_null() || inner.any(has_default)
}

pub fn columns(metadata: &Metadata) -> Columns {
    let mapping =
        metadata.property("schema.name-mapping.default").and_then(|mapping| serde_json::from_str(mapping).ok());
    let mut all = primitives(metadata.schema());
    let mut paths = HashMap::new();
    mapped_paths(&mapping.unwrap_or_default(), &[Vec::new()], &mut paths);
    let fields = metadata.specs().into_iter().flat_map(|(_, fields)| items(fields));
    let keys: HashSet<_> =
        fields.filter(|field| field["transform"] == "identity").map(|field| id_of(&field["source-id"])).collect();
    for column in &mut all {
        column.paths = column.id.and_then(|id| paths.remove(&id)).unwrap_or_default();
        column.is_partition_key = keys.contains(&column.id);
    }
    // Default values belong to format v3, and yet tables of v2 have them, and readers heed them.
    Columns::new(all, true, metadata.schemas().any(has_default))
}

/// Returns the transform of a partition field or a sort field, without its argument: `bucket[16]` gives `bucket`.
pub fn transform_of(field: &Value) -> &str {
    field["transform"].as_str().and_then(|name| name.split('[').next()).unwrap_or_default()
}

/// Returns true if the transform of a sort field preserves the order of its column's values.
fn keeps_order(field: &Value) -> bool {
    ["identity", "truncate", "year", "month", "day", "hour"].contains(&transform_of(field))
}

/// Returns the columns that give as much of a sort order as sorting on columns can, and whether that is all of it.
fn sort_columns(order: &Value, columns: &Columns) -> (Vec<SortColumn>, bool) {
    let fields = items(&order["fields"]);
    let mut found = Vec::<SortColumn>::new();
    for (position, field) in fields.iter().enumerate() {
        let column = id_of(&field["source-id"]).and_then(|id| columns.with_id(id));
        let Some(column) =
            column.filter(|column| keeps_order(field) && found.iter().all(|key| key.name.dotted() != column.name))
        else {
            return (found, false);
        };
        let descending = field["direction"] == "desc";
        let nulls_first = field["null-order"] == "nulls-first";
        found.push(SortColumn { name: ColumnName::Dotted(column.name.clone()), descending, nulls_first, weight: 0 });
        // Rows of one day would be in the order of their times, and not of the next field.
        if field["transform"] != "identity" {
            return (found, position + 1 == fields.len());
        }
    }
    (found, true)
}

/// Returns the table's sort orders, with the default one first.
fn sort_orders(metadata: &Metadata) -> Vec<&Value> {
    let mut orders = Vec::from_iter(items(&metadata.0["sort-orders"]));
    orders.sort_by_key(|order| order["order-id"] != metadata.0["default-sort-order-id"]);
    orders
}

fn default_order(metadata: &Metadata) -> Option<&Value> {
    items(&metadata.0["sort-orders"]).iter().find(|order| order["order-id"] == metadata.0["default-sort-order-id"])
}

/// Returns the ids of the columns in the table's default sort order, except those whose transform loses their order.
pub fn sort_column_ids(metadata: &Metadata) -> impl Iterator<Item = i32> {
    let fields = default_order(metadata).into_iter().flat_map(|order| items(&order["fields"]));
    fields.filter(|field| keeps_order(field)).filter_map(|field| id_of(&field["source-id"]))
}

/// Returns the id of a sort order of the table that rows sorted in `order` satisfy. Clustered rows satisfy none.
pub fn sort_order_id(metadata: &Metadata, columns: &Columns, order: &[SortKey], schema: &Schema) -> Option<i32> {
    if is_clustered(order) {
        return None;
    }
    let column = |key: &SortKey| {
        let name = ColumnName::Dotted(columns.of(&schema.leaves[key.leaf])?.name.clone());
        Some(SortColumn { name, descending: key.descending, nulls_first: key.nulls_first, weight: 0 })
    };
    let ours = Vec::from_iter(order.iter().map_while(column));
    let is_met = |theirs: &&Value| {
        let (keys, is_complete) = sort_columns(theirs, columns);
        is_complete && !keys.is_empty() && ours.starts_with(&keys)
    };
    id_of(&sort_orders(metadata).into_iter().find(is_met)?["order-id"])
}

pub fn defaults(metadata: &Metadata, columns: &Columns) -> TableDefaults {
    let codec = |name: &str| {
        let level = metadata.property("write.parquet.compression-level");
        level.and_then(|level| format!("{name}:{level}").parse::<Codec>().ok()).or_else(|| name.parse().ok())
    };
    let bloom = |column: &Column| {
        let property = |name| metadata.property(&format!("write.parquet.bloom-filter-{name}.column.{}", column.name));
        Some(BloomDefault {
            is_enabled: property("enabled")?.eq_ignore_ascii_case("true"),
            fpp: property("fpp").and_then(|fpp| fpp.parse().ok()).filter(|fpp| *fpp > 0.0 && *fpp < 1.0),
            column: ColumnName::Dotted(column.name.clone()),
        })
    };
    TableDefaults {
        target_size: metadata.property("write.target-file-size-bytes").and_then(|size| size.parse().ok()),
        codec: metadata.property("write.parquet.compression-codec").and_then(codec),
        order: default_order(metadata).map(|order| sort_columns(order, columns).0).unwrap_or_default(),
        is_order_required: false,
        bloom: columns.all.iter().filter_map(bloom).collect(),
    }
}
