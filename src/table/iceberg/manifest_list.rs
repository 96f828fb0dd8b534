//! A snapshot's list of manifests. The numbers are the spec's field ids.

use std::collections::BTreeMap;

use apache_avro::types::Value;
use lakepress_core::error::{Error, Result};
use serde_json::Value as Json;

use super::avro::{self, Fields, Reader, Writer, field, list_type, optional, optional_field, record, record_type};
use super::partition::Summary;

#[derive(Clone, Default)]
pub struct Listed {
    pub path: String,
    pub length: i64,
    pub spec: i64,
    pub has_deletes: bool,
    pub sequence: i64,
    pub least_sequence: i64,
    pub snapshot: i64,
    /// The files and the rows of its entries, by their status: existing, added, deleted.
    pub counts: [[i64; 2]; 3],
    pub summaries: Option<Vec<Summary>>,
    /// The live files that the list which was read says it has.
    pub files: Option<i64>,
}

pub fn read(file: &[u8]) -> Result<Vec<Listed>> {
    let summary = |summary: &Value| {
        let fields = Fields::of(summary);
        let bounds = [510, 511].map(|id| fields.bytes(id).map(<[u8]>::to_vec));
        Summary { has_null: fields.flag(509).unwrap_or(true), has_nan: fields.flag(518), bounds }
    };
    let listed = |fields: Fields<'_>| {
        Some(Listed {
            path: fields.text(500)?.to_owned(),
            length: fields.number(501)?,
            spec: fields.number(502)?,
            has_deletes: fields.number(517).is_some_and(|content| content != 0),
            sequence: fields.number(515).unwrap_or(0),
            least_sequence: fields.number(516).unwrap_or(0),
            snapshot: fields.number(503)?,
            // Version 1 may leave them out, so they are taken from the manifest itself.
            counts: Default::default(),
            files: fields.number(504).zip(fields.number(505)).map(|(added, existing)| added + existing),
            summaries: fields.list(507).map(|summaries| summaries.iter().map(summary).collect()),
        })
    };
    let mut all = Vec::new();
    Reader::new(file)?.each(|value| {
        all.push(listed(Fields::of(&value)).ok_or_else(|| Error::corrupt("an entry lacks a required field"))?);
        Ok(())
    })?;
    Ok(all)
}

/// Each field's type, and its value for one manifest.
fn fields(listed: &Listed, is_v1: bool) -> Vec<(Json, Value)> {
    let int = |number: i64| Value::Int(number as i32);
    let long = Value::Long;
    let mut all = vec![
        (field(500, "manifest_path", "string"), Value::String(listed.path.clone())),
        (field(501, "manifest_length", "long"), long(listed.length)),
        (field(502, "partition_spec_id", "int"), int(listed.spec)),
    ];
    if !is_v1 {
        all.push((field(517, "content", "int"), int(listed.has_deletes.into())));
        all.push((field(515, "sequence_number", "long"), long(listed.sequence)));
        all.push((field(516, "min_sequence_number", "long"), long(listed.least_sequence)));
    }
    all.push((field(503, "added_snapshot_id", "long"), long(listed.snapshot)));
    let statuses = || (0..).zip([("added", 1), ("existing", 0), ("deleted", 2)]);
    for (step, (name, status)) in statuses() {
        all.push((field(504 + step, &format!("{name}_files_count"), "int"), int(listed.counts[status][0])));
    }
    for (step, (name, status)) in statuses() {
        all.push((field(512 + step, &format!("{name}_rows_count"), "long"), long(listed.counts[status][1])));
    }
    let summary_type = [
        field(509, "contains_null", "boolean"),
        optional_field(518, "contains_nan", "boolean"),
        optional_field(510, "lower_bound", "bytes"),
        optional_field(511, "upper_bound", "bytes"),
    ];
    let summary = |Summary { has_null, has_nan, bounds }: &Summary| {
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
        optional(listed.summaries.as_ref().map(|summaries| Value::Array(summaries.iter().map(summary).collect()))),
    ));
    all
}

/// `snapshot` is the one that it is for, as the metadata will have it.
pub fn write(manifests: &[Listed], snapshot: &Json, is_v1: bool) -> Result<Vec<u8>> {
    let mut keys = BTreeMap::from([("format-version".to_owned(), if is_v1 { "1" } else { "2" }.into())]);
    for key in ["snapshot-id", "parent-snapshot-id", "sequence-number"] {
        keys.extend(snapshot.get(key).map(|value| (key.to_owned(), value.to_string().into())));
    }
    let schema = record_type("manifest_file", fields(&Listed::default(), is_v1).into_iter().map(|(kind, _)| kind));
    let mut writer = Writer::new(&schema, keys)?;
    manifests.iter().try_for_each(|listed| writer.add(&avro::described(fields(listed, is_v1))))?;
    writer.finish()
}
