//! What becomes of the keys in the inputs' footers.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_schema::{DataType, Field, Fields, Schema as ArrowSchema};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use xxhash_rust::xxh3::Xxh3;

use super::format::footer::{Footer, KeyValue};
use super::format::foreign::guarded;
use crate::error::{Error, Result};
use crate::model::file::{TAG_KEY, Tag};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Rule {
    /// Tells readers how to take the values: files merge only if they agree on it.
    MustMatch,
    /// Spark picks a calendar by it. Releases that pick the same one may merge.
    SparkVersion,
    /// These three must match but for the parts that describe one file, which are made anew.
    Pandas,
    Geo,
    Arrow,
    /// Marks a file that a table's log lists.
    Logged,
    Ours,
    /// Kept if all the inputs agree, else dropped and reported.
    Other,
}

const RULES: &[(&str, Rule)] = &[
    ("org.apache.spark.version", Rule::SparkVersion),
    ("org.apache.spark.legacyDateTime", Rule::MustMatch),
    ("org.apache.spark.legacyINT96", Rule::MustMatch),
    ("org.apache.spark.timeZone", Rule::MustMatch),
    ("org.apache.spark.sql.parquet.row.metadata", Rule::MustMatch),
    ("writer.time.zone", Rule::MustMatch),
    ("writer.date.proleptic", Rule::MustMatch),
    ("writer.zone.conversion.legacy", Rule::MustMatch),
    ("parquet.avro.schema", Rule::MustMatch),
    ("avro.schema", Rule::MustMatch),
    ("parquet.proto.class", Rule::MustMatch),
    ("parquet.proto.descriptor", Rule::MustMatch),
    ("thrift.class", Rule::MustMatch),
    ("thrift.descriptor", Rule::MustMatch),
    ("pandas", Rule::Pandas),
    ("geo", Rule::Geo),
    ("ARROW:schema", Rule::Arrow),
    ("iceberg.schema", Rule::Logged),
    (TAG_KEY, Rule::Ours),
];

fn rule_of(key: &[u8]) -> Rule {
    RULES.iter().find(|(name, _)| name.as_bytes() == key).map_or(Rule::Other, |(_, rule)| *rule)
}

/// Equal for two files that may merge, as far as their keys go.
pub fn meaning(key_values: &[KeyValue]) -> Result<u64> {
    let mut parts = BTreeMap::new();
    for KeyValue { key, value } in key_values {
        let value = value.as_deref().unwrap_or_default();
        let part = match rule_of(key) {
            Rule::Ours | Rule::Other => continue,
            Rule::Logged => {
                return Err(Error::unsupported("it was written for an Iceberg table, whose log may list it"));
            }
            Rule::MustMatch => None,
            // Spark compares the versions as text, too.
            Rule::SparkVersion => {
                Some(vec![u8::from(value < b"3.0.0".as_slice()), u8::from(value < b"3.1.0".as_slice())])
            }
            Rule::Pandas => pandas(value, 0).map(|mut found| {
                found
                    .as_object_mut()
                    .into_iter()
                    .for_each(|found| found.retain(|name, _| name != "creator" && name != "pandas_version"));
                found.to_string().into_bytes()
            }),
            Rule::Geo => geo(value).map(|found| found.to_string().into_bytes()),
            Rule::Arrow => match arrow_schema(value) {
                Some(schema) if schema.flattened_fields().iter().any(|field| field.dict_is_ordered() == Some(true)) => {
                    return Err(Error::unsupported(
                        "it has an ordered categorical column, whose order a rewrite would not keep",
                    ));
                }
                schema => schema.and_then(|schema| encode(&ArrowSchema::new(widen(schema.fields())))),
            },
        };
        parts.insert(key, part.unwrap_or_else(|| value.to_vec()));
    }
    let mut hasher = Xxh3::new();
    for part in parts.iter().flat_map(|(key, part)| [&key[..], part]) {
        hasher.update(&part.len().to_le_bytes());
        hasher.update(part);
    }
    Ok(hasher.digest())
}

/// The `pandas` key for a file of `rows`: a range index counts them.
fn pandas(value: &[u8], rows: u64) -> Option<Value> {
    let mut found: Value = serde_json::from_slice(value).ok()?;
    for index in found.get_mut("index_columns")?.as_array_mut()?.iter_mut().filter(|index| index["kind"] == "range") {
        (index["start"], index["stop"], index["step"]) = (json!(0), json!(rows), json!(1));
    }
    Some(found)
}

/// The `geo` key, less what it says of one file's extent and shapes.
fn geo(value: &[u8]) -> Option<Value> {
    let mut found: Value = serde_json::from_slice(value).ok()?;
    for column in found.get_mut("columns")?.as_object_mut()?.values_mut().filter_map(Value::as_object_mut) {
        column.shift_remove("bbox");
        column.insert("geometry_types".into(), json!([]));
    }
    Some(found)
}

fn arrow_schema(value: &[u8]) -> Option<ArrowSchema> {
    let bytes = BASE64_STANDARD.decode(value).ok()?;
    guarded(|| arrow_ipc::convert::try_schema_from_ipc_buffer(&bytes)).ok()
}

fn encode(schema: &ArrowSchema) -> Option<Vec<u8>> {
    guarded(|| Ok::<_, Error>(parquet::arrow::encode_arrow_schema(schema).into_bytes())).ok()
}

/// Merged dictionaries can outgrow 8- and 16-bit indices.
fn widen(fields: &Fields) -> Fields {
    fn field(old: &Field) -> Arc<Field> {
        let new = match old.data_type() {
            DataType::Dictionary(index, values) if index.primitive_width().is_some_and(|width| width < 4) => {
                DataType::Dictionary(Box::new(DataType::Int32), values.clone())
            }
            DataType::Struct(children) => DataType::Struct(widen(children)),
            DataType::List(item) => DataType::List(field(item)),
            DataType::LargeList(item) => DataType::LargeList(field(item)),
            DataType::FixedSizeList(item, length) => DataType::FixedSizeList(field(item), *length),
            DataType::Map(entries, is_sorted) => DataType::Map(field(entries), *is_sorted),
            other => other.clone(),
        };
        Arc::new(old.clone().with_data_type(new))
    }
    fields.iter().map(|old| field(old)).collect()
}

/// The keys of one group's outputs.
pub struct MergedKeys {
    kept: Vec<KeyValue>,
    dropped: Vec<String>,
}

impl MergedKeys {
    /// The footers must have the same [`meaning`].
    pub fn new<'a>(footers: impl Iterator<Item = &'a Footer>, tag: &Tag) -> Self {
        let (mut found, mut files) = (BTreeMap::<&[u8], (&KeyValue, usize)>::new(), 0);
        for footer in footers {
            for pair in footer.key_values.iter() {
                let (first, agreeing) = found.entry(&pair.key).or_insert((pair, 0));
                *agreeing += usize::from(*first == pair && *agreeing == files);
            }
            files += 1;
        }
        found.remove(TAG_KEY.as_bytes());
        let (kept, dropped): (Vec<_>, Vec<_>) =
            found.into_values().partition(|(pair, agreeing)| *agreeing == files || rule_of(&pair.key) != Rule::Other);
        let tag = KeyValue { key: TAG_KEY.into(), value: serde_json::to_vec(tag).ok() };
        Self {
            kept: kept.into_iter().map(|(pair, _)| pair.clone()).chain([tag]).collect(),
            dropped: dropped.into_iter().map(|(pair, _)| String::from_utf8_lossy(&pair.key).into_owned()).collect(),
        }
    }

    pub fn dropped(&self) -> &[String] {
        &self.dropped
    }

    pub fn for_file(&self, rows: u64) -> Vec<KeyValue> {
        let renew = |pair: &KeyValue| KeyValue {
            key: pair.key.clone(),
            value: pair.value.as_ref().map(|value| self.renew(&pair.key, value, rows)),
        };
        self.kept.iter().map(renew).collect()
    }

    fn renew(&self, key: &[u8], value: &[u8], rows: u64) -> Vec<u8> {
        let renewed = match rule_of(key) {
            Rule::Pandas => pandas(value, rows).map(|found| found.to_string().into_bytes()),
            Rule::Geo => geo(value).map(|found| found.to_string().into_bytes()),
            // The Arrow schema holds its own copy of the other keys, and pyarrow reads that one.
            Rule::Arrow => arrow_schema(value).and_then(|old| {
                let mut new = ArrowSchema::new(widen(old.fields()));
                for (key, value) in old.metadata().iter().filter(|(key, _)| !self.dropped.contains(key)) {
                    let is_plain = matches!(rule_of(key.as_bytes()), Rule::Arrow);
                    let value = if is_plain {
                        value.clone()
                    } else {
                        String::from_utf8(self.renew(key.as_bytes(), value.as_bytes(), rows)).ok()?
                    };
                    new.metadata.insert(key, value);
                }
                if new == old { None } else { encode(&new) }
            }),
            _ => None,
        };
        renewed.unwrap_or_else(|| value.to_vec())
    }
}
