//! This module reads a Delta schema's columns, with the names and ids that files know them by.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::table::snapshot::columns::{Column, Columns, Type};

fn type_of(name: &str) -> Type {
    match name {
        "boolean" => Type::Boolean,
        "byte" | "short" | "integer" => Type::Int,
        "long" => Type::Long,
        "float" => Type::Float,
        "double" => Type::Double,
        "date" => Type::Date,
        "timestamp" => Type::Timestamp { is_utc: true },
        "timestamp_ntz" => Type::Timestamp { is_utc: false },
        "string" => Type::Text,
        "binary" => Type::Binary,
        _ => Type::decimal(name).unwrap_or(Type::Other),
    }
}

fn mapping_mode(properties: &BTreeMap<String, String>) -> String {
    properties.get("delta.columnMapping.mode").map(|mode| mode.to_lowercase()).unwrap_or_default()
}

pub fn is_mapped(properties: &BTreeMap<String, String>) -> bool {
    matches!(&*mapping_mode(properties), "name" | "id")
}

/// Returns the name that a field has in data files and in statistics.
pub fn physical_name(field: &Value, is_mapped: bool) -> Option<&str> {
    field["metadata"]["delta.columnMapping.physicalName"].as_str().filter(|_| is_mapped).or(field["name"].as_str())
}

/// Adds the columns of a struct, whose own dotted name and physical path are `parent_name` and `parent_path`.
fn add_fields(
    parent: &Value,
    parent_name: &str,
    parent_path: &[String],
    is_mapped: bool,
    all: &mut Vec<Column>,
) -> Option<()> {
    for field in parent["fields"].as_array()? {
        let own = field["name"].as_str()?;
        let metadata = &field["metadata"];
        let physical = physical_name(field, is_mapped)?;
        let name = if parent_path.is_empty() { own.to_owned() } else { format!("{parent_name}.{own}") };
        let path = [parent_path, &[physical.to_owned()]].concat();
        if field["type"]["type"] == "struct" {
            add_fields(&field["type"], &name, &path, is_mapped, all)?;
        } else {
            let id = metadata["delta.columnMapping.id"].as_i64().and_then(|id| id.try_into().ok());
            let kind = field["type"].as_str().map_or(Type::Other, type_of);
            all.push(Column { name, id, paths: vec![path], kind, is_partition_key: false });
        }
    }
    Some(())
}

/// Parses a schema, or returns `None` if it is malformed. Each column has exactly one path.
pub fn columns(schema: &str, properties: &BTreeMap<String, String>, partition_columns: &[String]) -> Option<Columns> {
    let mut all = Vec::new();
    add_fields(&serde_json::from_str(schema).ok()?, "", &[], is_mapped(properties), &mut all)?;
    for column in &mut all {
        column.is_partition_key = partition_columns.iter().any(|name| name.eq_ignore_ascii_case(&column.name));
    }
    // Spark gives a column's `EXISTS_DEFAULT` to the rows of a file that lacks the column.
    Some(Columns::new(all, mapping_mode(properties) == "id", schema.contains("\"EXISTS_DEFAULT\"")))
}

/// Returns the physical path of each clustering column. The protocol's example lists names, but writers list paths.
pub fn clustering_paths(configuration: &str) -> Vec<Vec<String>> {
    let configuration: Value = serde_json::from_str(configuration).unwrap_or_default();
    let path = |column: &Value| match column {
        Value::String(name) => Some(vec![name.clone()]),
        _ => serde_json::from_value(column.clone()).ok(),
    };
    configuration["clusteringColumns"].as_array().into_iter().flatten().filter_map(path).collect()
}
