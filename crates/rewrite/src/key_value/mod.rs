//! Decides what the keys in a footer mean for a merge. docs/compatibility.md has the same table for users.

mod arrow;
mod geo;
mod huggingface;
mod merged;
mod pandas;
mod spark;

use std::collections::{BTreeMap, BTreeSet};

use lakepress_core::file::{FileMetadata, TAG_KEY};
use lakepress_core::schema::{KeyName, KeyValueMetadata, MergeSchema, Physical, Schema};
use serde_json::Value;
use xxhash_rust::xxh3::Xxh3;

use crate::format::footer::KeyValue;

pub use merged::MergedKeys;
pub use pandas::NamedRange;

/// One output's share of its group.
pub struct Part<'a> {
    pub schema: &'a Schema,
    pub first_row: u64,
    pub rows: u64,
    pub is_only_file: bool,
    /// A function that gives the number of categories of a leaf, where that is known.
    pub categories: &'a dyn Fn(usize) -> Option<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Rule {
    /// The key tells readers how to take the values: files merge only if they agree on it.
    MustMatch,
    /// Spark picks a calendar by the key. Releases that pick the same one may merge.
    SparkVersion,
    /// The key must match, or under `--merge-schema` is united by name.
    SparkSchema,
    /// The key must match, or under `--merge-schema` is that of the files that have all the columns, if any do.
    OtherSchema,
    /// This key and the next three follow `SparkSchema`, but for the parts that describe one file, which are made anew.
    Pandas,
    Geo,
    Arrow,
    HuggingFace,
    /// The key is true only of the file as it was written.
    Dropped,
    /// The key is kept if all the inputs agree, else dropped and reported.
    Other,
}

const ARROW: &str = "ARROW:schema";
const ICEBERG: &str = "iceberg.schema";
const PANDAS: &str = "pandas";
/// The writer's name is no footer key, but must match all the same: see `footer_writer::CREATED_AS_PARQUET_MR`.
const WRITER: &str = "created_by";

const RULES: &[(&str, Rule)] = &[
    ("org.apache.spark.version", Rule::SparkVersion),
    ("org.apache.spark.legacyDateTime", Rule::MustMatch),
    ("org.apache.spark.legacyINT96", Rule::MustMatch),
    ("org.apache.spark.timeZone", Rule::MustMatch),
    ("org.apache.spark.sql.parquet.row.metadata", Rule::SparkSchema),
    ("writer.time.zone", Rule::MustMatch),
    ("writer.date.proleptic", Rule::MustMatch),
    ("writer.zone.conversion.legacy", Rule::MustMatch),
    ("drill.version", Rule::MustMatch),
    ("drill-writer.version", Rule::MustMatch),
    ("is.date.correct", Rule::MustMatch),
    ("parquet.avro.schema", Rule::OtherSchema),
    ("avro.schema", Rule::OtherSchema),
    ("parquet.proto.class", Rule::MustMatch),
    ("parquet.proto.writeSpecsCompliant", Rule::MustMatch),
    ("parquet.proto.descriptor", Rule::OtherSchema),
    ("thrift.class", Rule::MustMatch),
    ("thrift.descriptor", Rule::OtherSchema),
    ("pig.schema", Rule::OtherSchema),
    (PANDAS, Rule::Pandas),
    ("geo", Rule::Geo),
    (ARROW, Rule::Arrow),
    ("huggingface", Rule::HuggingFace),
    (ICEBERG, Rule::OtherSchema),
    ("content_defined_chunking", Rule::Dropped),
    (TAG_KEY, Rule::Dropped),
];

fn rule_of((key, is_inner): &KeyName) -> Rule {
    match RULES.iter().find(|(name, _)| name.as_bytes() == key).map_or(Rule::Other, |(_, rule)| *rule) {
        Rule::Arrow if *is_inner => Rule::Dropped,
        rule => rule,
    }
}

/// Returns the reason why a file looks like one that a table's log lists. Such a log can lie anywhere, and only Spark
/// names it in the footer.
pub fn sign_of_a_table(metadata: &FileMetadata) -> Option<&'static str> {
    let parts = &metadata.key_value_metadata.parts;
    // These writers store the numbers of their own fields as ids.
    let explains_ids = |(key, _): &KeyName| key.starts_with(b"parquet.proto.") || key.starts_with(b"thrift.");
    if parts.contains_key(&outer(ICEBERG)) || metadata.tag.as_ref().is_some_and(|tag| tag.is_for_iceberg) {
        Some("it was written for an Iceberg table, whose log may list it")
    } else if metadata.schema.has_field_ids && !parts.keys().any(explains_ids) {
        Some("its columns all have field ids, as those of an Iceberg table do, so a table's log may list it")
    } else {
        None
    }
}

/// Returns true if a key only restates the schema in some writer's terms. Readers of a table with a log go by the
/// log's.
pub fn restates_schema(pair: &KeyValue) -> bool {
    let rule = rule_of(&(pair.key.clone(), false));
    matches!(rule, Rule::SparkSchema | Rule::OtherSchema | Rule::Pandas | Rule::Arrow)
}

/// Returns true if Spark takes the file's early dates and times for Julian ones, and moves them as it reads.
pub fn has_julian_dates(key_value_metadata: &KeyValueMetadata) -> bool {
    let is_legacy = |(name, part): (&KeyName, &Vec<u8>)| match rule_of(name) {
        Rule::SparkVersion => part.contains(&1),
        _ => name.0.starts_with(b"org.apache.spark.legacy"),
    };
    key_value_metadata.parts.iter().any(is_legacy)
}

fn outer(key: &str) -> KeyName {
    (key.into(), false)
}

fn key_name((key, _): &KeyName) -> String {
    String::from_utf8_lossy(key).into_owned()
}

/// Returns a footer's keys. The Arrow schema holds keys of its own, and Arrow's readers go by those.
fn flatten(key_values: &[KeyValue]) -> BTreeMap<KeyName, Option<Vec<u8>>> {
    let mut keys: BTreeMap<_, _> =
        key_values.iter().map(|pair| ((pair.key.clone(), false), pair.value.clone())).collect();
    if let Some(schema) = keys.get(&outer(ARROW)).and_then(|value| arrow::decode(value.as_ref()?)) {
        keys.extend(
            schema.metadata().iter().map(|(key, value)| ((key.clone().into(), true), Some(value.clone().into()))),
        );
    }
    keys
}

fn json(value: &[u8]) -> Option<Value> {
    serde_json::from_slice(value).ok()
}

fn encoded(value: Value) -> Vec<u8> {
    value.to_string().into_bytes()
}

pub fn metadata_from_parts(parts: BTreeMap<KeyName, Vec<u8>>) -> KeyValueMetadata {
    let mut hasher = Xxh3::new();
    for ((key, is_inner), part) in &parts {
        hasher.update(bytemuck::cast_slice(&[key.len(), usize::from(*is_inner), part.len()]));
        hasher.update(key);
        hasher.update(part);
    }
    KeyValueMetadata { parts, fingerprint: hasher.digest128() }
}

/// Reads the keys that matter for a merge, in their normalized form. A key that cannot be parsed must match as it is.
/// `is_zoned` says that Hive would move the file's INT96 timestamps.
pub fn read(key_values: &[KeyValue], is_zoned: bool) -> (KeyValueMetadata, Option<NamedRange>) {
    let mut parts = BTreeMap::new();
    let mut range = None;
    for (name, value) in flatten(key_values) {
        let value = value.unwrap_or_default();
        let part = match rule_of(&name) {
            Rule::Dropped | Rule::Other => continue,
            Rule::MustMatch | Rule::SparkSchema | Rule::OtherSchema => None,
            Rule::SparkVersion => Some(spark::calendar(&value)),
            Rule::Pandas => json(&value).and_then(|found| {
                range = range.or(pandas::named_range(&found));
                pandas::normalize(found).map(encoded)
            }),
            Rule::Geo => json(&value).and_then(geo::normalize).map(encoded),
            Rule::HuggingFace => json(&value).and_then(huggingface::normalize).map(encoded),
            Rule::Arrow => arrow::normalize(&value),
        };
        parts.insert(name, part.unwrap_or(value));
    }
    if is_zoned {
        parts.insert(outer(WRITER), "parquet-mr".into());
    }
    (metadata_from_parts(parts), range)
}

fn differing<'a>(a: &'a KeyValueMetadata, b: &'a KeyValueMetadata) -> BTreeSet<&'a KeyName> {
    a.parts.keys().chain(b.parts.keys()).filter(|name| a.parts.get(*name) != b.parts.get(*name)).collect()
}

/// Describes the keys in which `b` differs from `a`.
pub fn difference(a: &KeyValueMetadata, b: &KeyValueMetadata) -> String {
    let names: BTreeSet<_> = differing(a, b).into_iter().map(|name| format!("\"{}\"", key_name(name))).collect();
    format!("has another {}", Vec::from_iter(names).join(" and "))
}

/// Returns the key-value metadata that holds for both under their `united` schema.
pub fn unite(a: &MergeSchema, b: &MergeSchema, united: &Schema) -> Result<KeyValueMetadata, String> {
    let is_whole = |shape: &&MergeSchema| shape.schema.fingerprint == united.fingerprint;
    let mut parts = a.key_value_metadata.parts.clone();
    for name in differing(&a.key_value_metadata, &b.key_value_metadata) {
        let conflict = |how: String| format!("their \"{}\" differs{how}", key_name(name));
        let pair = a.key_value_metadata.parts.get(name).zip(b.key_value_metadata.parts.get(name));
        let as_json = |unite: fn(&Value, &Value) -> Result<Value, String>| {
            let (a, b) = pair.and_then(|(a, b)| json(a).zip(json(b)))?;
            Some(unite(&a, &b).map(encoded))
        };
        let part = match rule_of(name) {
            Rule::OtherSchema => {
                let whole =
                    [b, a].into_iter().find(is_whole).and_then(|shape| shape.key_value_metadata.parts.get(name));
                parts.remove(name);
                parts.extend(whole.map(|part| (name.clone(), part.clone())));
                continue;
            }
            Rule::SparkSchema => as_json(spark::unite),
            Rule::Pandas => as_json(pandas::unite),
            Rule::HuggingFace => as_json(huggingface::unite),
            Rule::Arrow => pair.and_then(|(a, b)| arrow::unite(a, b)),
            _ => None,
        };
        let part = part.ok_or_else(|| conflict(String::new()))?.map_err(|how| conflict(format!(": {how}")))?;
        parts.insert(name.clone(), part);
    }
    // One that is the same in both can describe no more than one of two schemas.
    if a.schema.fingerprint != b.schema.fingerprint {
        parts.retain(|name, _| rule_of(name) != Rule::OtherSchema || [a, b].iter().any(is_whole));
    }
    Ok(metadata_from_parts(parts))
}

/// The way in which a reader takes a categorical column's dictionary pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Categorical {
    /// The pages list the column's categories, used or not.
    Unordered,
    /// The column's values also compare by their positions in those pages.
    Ordered,
}

/// Returns the categorical columns, by leaf.
pub fn categoricals(key_value_metadata: &KeyValueMetadata, schema: &Schema) -> BTreeMap<usize, Categorical> {
    let mut found = BTreeMap::new();
    for (name, value) in &key_value_metadata.parts {
        match rule_of(name) {
            Rule::Arrow => found.extend(arrow::categoricals(value, schema)),
            Rule::Pandas => found.extend(json(value).iter().flat_map(|key| pandas::categoricals(key, schema))),
            _ => {}
        }
    }
    // Arrow's writers keep a dictionary's order only for strings. fastparquet keeps it for numbers too.
    let is_arrow = key_value_metadata.parts.contains_key(&outer(ARROW));
    found.retain(|&leaf, _| match schema.leaves[leaf].physical {
        Physical::ByteArray => true,
        physical => !is_arrow && physical != Physical::Boolean,
    });
    found
}
