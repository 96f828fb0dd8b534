//! This module holds a table's partition specs, and reads and writes the partition values of files under each.

use std::collections::BTreeMap;
use std::sync::Arc;

use apache_avro::types::Value;
use hashbrown::HashSet;
use lakepress_core::error::{Error, Result};
use parking_lot::Mutex;
use serde_json::Value as Json;

use super::avro::{self, Fields};
use super::datum::{Datum, avro_type};
use super::metadata::{Metadata, items};
use super::schema;
use crate::table::snapshot::columns::Type;

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Partition {
    pub spec: i64,
    pub values: Vec<Option<Datum>>,
}

struct Field {
    id: u32,
    name: String,
    /// The name of the transform, without its argument.
    transform: String,
    /// The type of the transform's results.
    kind: Type,
}

pub struct Spec {
    fields: Vec<Field>,
    /// The spec's fields, as the table's metadata has them.
    pub json: Json,
    /// The entries of all manifests share one copy of each partition.
    partitions: Mutex<HashSet<Arc<Partition>>>,
}

/// A manifest list has one such summary for each partition field of each manifest.
#[derive(Clone, Default)]
pub struct FieldSummary {
    pub has_null: bool,
    pub has_nan: Option<bool>,
    pub bounds: [Option<Vec<u8>>; 2],
}

pub struct Specs(BTreeMap<i64, Spec>);

impl Specs {
    pub fn of(metadata: &Metadata) -> Self {
        // An old spec may be on a column that has been dropped since.
        let mut kinds = BTreeMap::new();
        for column in metadata.schemas().flat_map(schema::primitives) {
            kinds.entry(column.id).or_insert(column.kind);
        }
        let field = |(default_id, field): (u32, &Json)| {
            let transform = schema::transform_of(field);
            let source = kinds.get(&schema::id_of(&field["source-id"])).copied();
            Field {
                id: field["field-id"].as_u64().map_or(default_id, |id| id as u32),
                name: field["name"].as_str().unwrap_or_default().to_owned(),
                transform: transform.to_owned(),
                kind: match transform {
                    "identity" | "truncate" => source.unwrap_or(Type::Other),
                    "void" => source.unwrap_or(Type::Int),
                    "bucket" | "year" | "month" | "hour" => Type::Int,
                    "day" => Type::Date,
                    _ => Type::Other,
                },
            }
        };
        let spec = |fields: &Json| Spec {
            fields: (1000..).zip(items(fields)).map(field).collect(),
            json: items(fields).into(),
            partitions: Mutex::default(),
        };
        Self(metadata.specs().into_iter().map(|(id, fields)| (id, spec(fields))).collect())
    }

    pub fn get(&self, id: i64) -> Result<&Spec> {
        self.0.get(&id).ok_or_else(|| Error::corrupt(format!("the table has no partition spec {id}")))
    }
}

/// Escapes a name, since Avro allows only letters, digits and underscores. Readers go by the field ids.
fn avro_name(name: &str) -> String {
    let part = |(at, c): (usize, char)| match c {
        _ if c.is_ascii_digit() && at == 0 => format!("_{c}"),
        _ if c.is_ascii_alphanumeric() || c == '_' => c.to_string(),
        _ => format!("_x{:X}", u32::from(c)),
    };
    name.char_indices().map(part).collect()
}

impl Spec {
    /// Returns true if the spec divides nothing. Equality deletes that were written under it apply to every partition.
    pub fn is_unpartitioned(&self) -> bool {
        self.fields.iter().all(|field| field.transform == "void")
    }

    /// Returns the name of a field whose transform or type we do not know. No file may be written under such a spec.
    pub fn unknown_field(&self) -> Option<&str> {
        self.fields.iter().find(|field| field.kind == Type::Other).map(|field| field.name.as_str())
    }

    /// Reads a file's partition values, or returns `None` if the record does not fit the spec.
    pub fn read(&self, record: Fields<'_>) -> Option<Vec<Option<Datum>>> {
        let value = |(field, (_, positional)): (&Field, &(String, Value))| {
            let has_ids = record.0.iter().any(|(name, _)| *name == format!("f{}", field.id));
            let value = if has_ids { record.get(field.id) } else { avro::present(positional) };
            value.map_or(Some(None), |value| Datum::of_avro(value, field.kind).map(Some))
        };
        if record.0.len() != self.fields.len() {
            return None;
        }
        self.fields.iter().zip(record.0).map(value).collect()
    }

    pub fn share(&self, partition: Partition) -> Arc<Partition> {
        self.partitions.lock().get_or_insert(Arc::new(partition)).clone()
    }

    pub fn avro_type(&self) -> Option<Json> {
        let field = |field: &Field| {
            let kind = avro_type(field.kind, &format!("fixed_of_{}", field.id))?;
            Some(avro::optional_field(field.id, &avro_name(&field.name), kind))
        };
        Some(avro::record_type("r102", self.fields.iter().map(field).collect::<Option<Vec<_>>>()?))
    }

    pub fn to_avro(&self, partition: &Partition) -> Option<Value> {
        let value = |(field, value): (&Field, &Option<Datum>)| {
            let value = value.as_ref().map_or(Some(None), |value| value.to_avro(field.kind).map(Some))?;
            Some((field.id, avro::optional(value)))
        };
        Some(avro::record(self.fields.iter().zip(&partition.values).map(value).collect::<Option<Vec<_>>>()?))
    }

    /// Returns the name of each field that is not void, with its value as text, or `None` for a null.
    pub fn labels(&self, partition: &Partition) -> Vec<(String, Option<String>)> {
        let fields = self.fields.iter().zip(&partition.values).filter(|(field, _)| field.transform != "void");
        let format = |field: &Field, value: &Datum| value.format(field.kind, &field.transform);
        fields.map(|(field, value)| (field.name.clone(), value.as_ref().map(|value| format(field, value)))).collect()
    }

    /// Summarises each field over the partitions of a manifest. Returns `None` if some bound cannot be written, or
    /// would not hold for every reader, since a reader takes a missing bound to mean that all values are null.
    pub fn summarise<'a>(&self, partitions: impl Iterator<Item = &'a Partition> + Clone) -> Option<Vec<FieldSummary>> {
        let summary = |(position, field): (usize, &Field)| {
            let all = || partitions.clone().map(move |partition| partition.values[position].as_ref());
            let ordered = || all().flatten().filter(|value| !value.is_nan());
            let bound = |value: Option<&Datum>| value.map_or(Some(None), |value| value.to_bound(field.kind).map(Some));
            if field.kind == Type::Uuid
                && [ordered().min(), ordered().max()]
                    != [ordered().min_by_key(|id| id.as_java_uuid()), ordered().max_by_key(|id| id.as_java_uuid())]
            {
                return None;
            }
            Some(FieldSummary {
                has_null: all().any(|value| value.is_none()),
                has_nan: Some(all().flatten().any(Datum::is_nan)),
                bounds: [bound(ordered().min())?, bound(ordered().max())?],
            })
        };
        self.fields.iter().enumerate().map(summary).collect()
    }
}
