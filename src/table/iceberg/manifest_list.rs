//! This module reads and writes a snapshot's manifest list. The numbers are the spec's field ids.

use std::collections::BTreeMap;

use apache_avro::types::Value;
use lakepress_core::error::{Error, Result};
use serde_json::Value as Json;

use super::avro::{self, Fields, Reader, Writer, field, list_type, optional, optional_field, record, record_type};
use super::partition::FieldSummary;

#[derive(Clone, Copy, Default)]
pub struct EntryCounts {
    pub files: i64,
    rows: i64,
}

impl EntryCounts {
    pub fn add_file(&mut self, rows: u64) {
        self.files += 1;
        self.rows += rows as i64;
    }
}

/// A manifest list has one such record for each manifest.
#[derive(Clone, Default)]
pub struct ManifestFile {
    pub path: String,
    pub length: i64,
    pub spec: i64,
    pub has_deletes: bool,
    pub sequence: i64,
    pub min_sequence: i64,
    pub snapshot: i64,
    /// The counts of the manifest's entries, indexed by their status: existing, added, deleted.
    pub counts: [EntryCounts; 3],
    pub summaries: Option<Vec<FieldSummary>>,
    /// The number of live files in the manifest, according to the list that was read.
    pub files: Option<i64>,
}

pub fn read(file: &[u8]) -> Result<Vec<ManifestFile>> {
    let summary = |summary: &Value| {
        let fields = Fields::of(summary);
        let bounds = [510, 511].map(|id| fields.bytes(id).map(<[u8]>::to_vec));
        FieldSummary { has_null: fields.flag(509).unwrap_or(true), has_nan: fields.flag(518), bounds }
    };
    let manifest_file = |fields: Fields<'_>| {
        Some(ManifestFile {
            path: fields.text(500)?.to_owned(),
            length: fields.number(501)?,
            spec: fields.number(502)?,
            has_deletes: fields.number(517).is_some_and(|content| content != 0),
            sequence: fields.number(515).unwrap_or(0),
            min_sequence: fields.number(516).unwrap_or(0),
            snapshot: fields.number(503)?,
            // Version 1 may leave the counts out, so they are taken from the manifest itself.
            counts: Default::default(),
            files: fields.number(504).zip(fields.number(505)).map(|(added, existing)| added + existing),
            summaries: fields.list(507).map(|summaries| summaries.iter().map(summary).collect()),
        })
    };
    let mut all = Vec::new();
    Reader::new(file)?.for_each(|value| {
        all.push(manifest_file(Fields::of(&value)).ok_or_else(|| Error::corrupt("an entry lacks a required field"))?);
        Ok(())
    })?;
    Ok(all)
}

/// Returns each field's type, and its value for one manifest.
fn fields(manifest_file: &ManifestFile, is_v1: bool) -> Vec<(Json, Value)> {
    let int = |number: i64| Value::Int(number as i32);
    let long = Value::Long;
    let mut all = vec![
        (field(500, "manifest_path", "string"), Value::String(manifest_file.path.clone())),
        (field(501, "manifest_length", "long"), long(manifest_file.length)),
        (field(502, "partition_spec_id", "int"), int(manifest_file.spec)),
    ];
    if !is_v1 {
        all.push((field(517, "content", "int"), int(manifest_file.has_deletes.into())));
        all.push((field(515, "sequence_number", "long"), long(manifest_file.sequence)));
        all.push((field(516, "min_sequence_number", "long"), long(manifest_file.min_sequence)));
    }
    all.push((field(503, "added_snapshot_id", "long"), long(manifest_file.snapshot)));
    let statuses = || (0..).zip([("added", 1), ("existing", 0), ("deleted", 2)]);
    for (step, (name, status)) in statuses() {
        all.push((field(504 + step, &format!("{name}_files_count"), "int"), int(manifest_file.counts[status].files)));
    }
    for (step, (name, status)) in statuses() {
        all.push((field(512 + step, &format!("{name}_rows_count"), "long"), long(manifest_file.counts[status].rows)));
    }
    let summary_type = [
        field(509, "contains_null", "boolean"),
        optional_field(518, "contains_nan", "boolean"),
        optional_field(510, "lower_bound", "bytes"),
        optional_field(511, "upper_bound", "bytes"),
    ];
    let summary = |FieldSummary { has_null, has_nan, bounds }: &FieldSummary| {
        let [lower, upper] = bounds.clone().map(|bound| optional(bound.map(Value::Bytes)));
        record([
            (509, Value::Boolean(*has_null)),
            (518, optional(has_nan.map(Value::Boolean))),
            (510, lower),
            (511, upper),
        ])
    };
    all.push((
        optional_field(507, "partitions", list_type(508, record_type("r508", summary_type))),
        optional(
            manifest_file.summaries.as_ref().map(|summaries| Value::Array(summaries.iter().map(summary).collect())),
        ),
    ));
    all
}

/// Encodes the manifest list of `snapshot`, which is given as the table's metadata will have it.
pub fn write(manifests: &[ManifestFile], snapshot: &Json, is_v1: bool) -> Result<Vec<u8>> {
    let mut keys = BTreeMap::from([("format-version".to_owned(), if is_v1 { "1" } else { "2" }.into())]);
    for key in ["snapshot-id", "parent-snapshot-id", "sequence-number"] {
        if let Some(value) = snapshot.get(key) {
            keys.insert(key.to_owned(), value.to_string().into());
        }
    }
    let schema =
        record_type("manifest_file", fields(&ManifestFile::default(), is_v1).into_iter().map(|(kind, _)| kind));
    let mut writer = Writer::new(&schema, keys)?;
    manifests
        .iter()
        .try_for_each(|manifest_file| writer.add(&avro::record_from_fields(fields(manifest_file, is_v1))))?;
    writer.finish()
}
