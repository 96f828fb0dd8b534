//! Iceberg's snapshots and metadata as values, and as the least Avro and JSON that a vacuum can read.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use crate::tests::vacuum_simulation::lake::{BUCKET, STREAM};

const MANIFEST_SCHEMA: &str = r#"{"type":"record","name":"e","fields":[{"name":"status","type":"int","field-id":0},
{"name":"data_file","field-id":2,"type":{"type":"record","name":"f","fields":[
{"name":"content","type":"int","field-id":134},{"name":"file_path","type":"string","field-id":100}]}}]}"#;
const LIST_SCHEMA: &str = r#"{"type":"record","name":"m","fields":[
{"name":"manifest_path","type":"string","field-id":500},{"name":"manifest_length","type":"long","field-id":501}]}"#;

#[derive(Clone)]
pub struct File {
    pub key: String,
    /// This is the path as its writer has spelled it.
    pub url: String,
    pub is_delete: bool,
}

pub struct Manifest {
    pub key: String,
    pub length: usize,
    /// Entries that are marked as deleted are left out.
    pub files: Vec<File>,
}

#[derive(Clone)]
pub struct Snapshot {
    pub id: i64,
    pub parent: Option<i64>,
    pub sequence: i64,
    pub time: i64,
    pub list: String,
    pub manifests: Vec<Arc<Manifest>>,
    pub is_streamed: bool,
}

/// A branch or a tag.
#[derive(Clone, Default)]
pub struct Ref {
    pub snapshot: i64,
    pub is_tag: bool,
    pub max_ref_age: Option<i64>,
    pub max_snapshot_age: Option<i64>,
    pub min_snapshots: Option<i64>,
}

#[derive(Clone)]
pub struct Metadata {
    pub uuid: &'static str,
    pub is_v1: bool,
    pub max_snapshot_age: i64,
    pub min_snapshots: i64,
    pub max_logged: usize,
    pub last_sequence: i64,
    pub last_updated: i64,
    pub snapshots: BTreeMap<i64, Arc<Snapshot>>,
    pub refs: BTreeMap<String, Ref>,
    /// The keys of the files of statistics, by their snapshots.
    pub statistics: BTreeMap<i64, String>,
    /// The keys of the earlier metadata files, and last that of this one.
    pub log: Vec<String>,
}

fn put_number(out: &mut Vec<u8>, number: usize) {
    let mut zigzag = number << 1;
    while zigzag >= 0x80 {
        out.push(zigzag as u8 | 0x80);
        zigzag >>= 7;
    }
    out.push(zigzag as u8);
}

fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_number(out, bytes.len());
    out.extend_from_slice(bytes);
}

fn avro(schema: &str, count: usize, records: &[u8]) -> Bytes {
    const SYNC: &[u8] = &[7; 16];
    let mut out = b"Obj\x01".to_vec();
    put_number(&mut out, 1);
    put_bytes(&mut out, b"avro.schema");
    put_bytes(&mut out, schema.as_bytes());
    put_number(&mut out, 0);
    out.extend_from_slice(SYNC);
    put_number(&mut out, count);
    put_bytes(&mut out, records);
    out.extend_from_slice(SYNC);
    out.into()
}

pub fn encode_manifest(live: &[File], deleted: &[File]) -> Bytes {
    let mut records = Vec::new();
    for (status, files) in [(1, live), (2, deleted)] {
        for file in files {
            put_number(&mut records, status);
            put_number(&mut records, file.is_delete.into());
            put_bytes(&mut records, file.url.as_bytes());
        }
    }
    avro(MANIFEST_SCHEMA, live.len() + deleted.len(), &records)
}

pub fn encode_list(manifests: &[Arc<Manifest>]) -> Bytes {
    let mut records = Vec::new();
    for manifest in manifests {
        put_bytes(&mut records, format!("{BUCKET}{}", manifest.key).as_bytes());
        put_number(&mut records, manifest.length);
    }
    avro(LIST_SCHEMA, manifests.len(), &records)
}

/// Returns a field to follow another, or nothing if it has no value.
fn optional(name: &str, value: Option<i64>) -> String {
    value.map(|value| format!(r#","{name}":{value}"#)).unwrap_or_default()
}

fn joined(items: impl Iterator<Item = String>) -> String {
    Vec::from_iter(items).join(",")
}

impl Snapshot {
    pub fn files(&self) -> impl Iterator<Item = &File> {
        self.manifests.iter().flat_map(|manifest| &manifest.files)
    }

    /// Returns the key of every file that a reader of the snapshot opens.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        let manifests = self.manifests.iter().map(|manifest| &manifest.key[..]);
        self.files().map(|file| &file.key[..]).chain(manifests).chain([&self.list[..]])
    }

    fn encode(&self) -> String {
        let Self { id, sequence, time, list, .. } = self;
        let parent = optional("parent-snapshot-id", self.parent);
        let summary = if self.is_streamed {
            format!(r#","summary":{{"spark.sql.streaming.queryId":"{STREAM}"}}"#)
        } else {
            String::new()
        };
        format!(
            r#"{{"snapshot-id":{id}{parent},"sequence-number":{sequence},"timestamp-ms":{time},"manifest-list":"{BUCKET}{list}"{summary}}}"#
        )
    }
}

impl Ref {
    fn encode(&self, name: &str) -> String {
        format!(
            r#""{name}":{{"snapshot-id":{},"type":"{}"{}{}{}}}"#,
            self.snapshot,
            if self.is_tag { "tag" } else { "branch" },
            optional("max-ref-age-ms", self.max_ref_age),
            optional("max-snapshot-age-ms", self.max_snapshot_age),
            optional("min-snapshots-to-keep", self.min_snapshots),
        )
    }
}

impl Metadata {
    pub fn key(&self) -> &str {
        self.log.last().unwrap()
    }

    pub fn encode(&self) -> Bytes {
        let Self { uuid, max_snapshot_age, min_snapshots, max_logged, last_sequence, last_updated, .. } = self;
        let version = if self.is_v1 { 1 } else { 2 };
        let snapshots = joined(self.snapshots.values().map(|snapshot| snapshot.encode()));
        let refs = joined(self.refs.iter().map(|(name, reference)| reference.encode(name)));
        let statistics = self.statistics.iter();
        let statistics =
            joined(statistics.map(|(id, key)| format!(r#"{{"snapshot-id":{id},"statistics-path":"{BUCKET}{key}"}}"#)));
        let earlier = self.log[..self.log.len() - 1].iter();
        let log = joined(earlier.map(|key| format!(r#"{{"metadata-file":"{BUCKET}{key}"}}"#)));
        let text = format!(
            r#"{{"format-version":{version},"table-uuid":"{uuid}","location":"{BUCKET}t",
"last-sequence-number":{last_sequence},"last-updated-ms":{last_updated},"properties":{{
"history.expire.max-snapshot-age-ms":"{max_snapshot_age}","history.expire.min-snapshots-to-keep":"{min_snapshots}",
"write.metadata.previous-versions-max":"{max_logged}"}},
"snapshots":[{snapshots}],"refs":{{{refs}}},"statistics":[{statistics}],"metadata-log":[{log}]}}"#
        );
        text.into()
    }
}
