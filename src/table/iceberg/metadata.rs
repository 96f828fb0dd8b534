//! A table's metadata file. It stays JSON, so that a commit keeps all that we do not know of.

use std::io::{Read, Write};

use flate2::read::MultiGzDecoder;
use flate2::write::GzEncoder;
use lakepress_core::error::{Error, Result};
use serde_json::{Value, json};

use crate::table::snapshot::{SnapshotId, mirrors, random_uuid};

pub const BRANCH: &str = "main";

#[derive(Clone)]
pub struct Metadata(pub Value);

pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

impl Metadata {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let mut text = Vec::new();
        let is_packed = bytes.starts_with(&[0x1f, 0x8b]) && MultiGzDecoder::new(bytes).read_to_end(&mut text).is_ok();
        let parsed = serde_json::from_slice(if is_packed { &text } else { bytes });
        parsed.map(Self).map_err(|cause| Error::failed(format!("it is no Iceberg metadata: {cause}")))
    }

    pub fn check(&self, url: &str) -> Result<()> {
        self.check_ownership(url)?;
        let refuse = |what: String| {
            Err(Error::usage(format!("{url} {what}. Use the rewrite_data_files of the engine that writes it")))
        };
        match self.0["format-version"].as_u64() {
            Some(1 | 2) if self.property("encryption.key-id").is_some() => {
                refuse("is encrypted, which is not supported".into())
            }
            Some(1 | 2) if self.head().is_some_and(|head| !head["manifest-list"].is_string()) => {
                refuse("has a snapshot with no manifest list, which is not supported".into())
            }
            Some(1 | 2) if self.is_head_clear() && self.0["location"].is_string() => Ok(()),
            Some(version @ 3..) => refuse(format!("has Iceberg format v{version}, and only v1 and v2 are supported")),
            _ => Err(Error::failed(format!(
                "the metadata of {url} lacks its format-version, its location or one clear current snapshot"
            ))),
        }
    }

    /// XTable marks the properties, or in later releases each snapshot. A compaction does not end a mirror.
    fn check_ownership(&self, url: &str) -> Result<()> {
        mirrors::check_marks(url, |key| self.property(key).is_some(), mirrors::UNSET_PROPERTY)?;
        let parent = |snapshot: &&Value| self.snapshot(snapshot["parent-snapshot-id"].as_i64()?);
        let mut ancestors = std::iter::successors(self.head(), parent).take(self.snapshots().len());
        let last_write = ancestors.find(|snapshot| snapshot["summary"]["operation"] != "replace");
        let has_key = |key: &str| last_write.is_some_and(|snapshot| snapshot["summary"][key].is_string());
        mirrors::check_marks(url, has_key, "run again once an Iceberg writer has committed rows to it")
    }

    /// Some readers go by the branch, and some by the older key.
    fn is_head_clear(&self) -> bool {
        let names = [&self.0["refs"][BRANCH]["snapshot-id"], &self.0["current-snapshot-id"]];
        names
            .into_iter()
            .filter(|id| !id.is_null() && **id != -1)
            .all(|id| self.head().is_some_and(|head| head["snapshot-id"] == *id))
    }

    pub fn is_v1(&self) -> bool {
        self.0["format-version"] == 1
    }

    pub fn property(&self, name: &str) -> Option<&str> {
        self.0["properties"][name].as_str().map(str::trim)
    }

    pub fn location(&self) -> &str {
        self.0["location"].as_str().unwrap_or_default().trim_end_matches('/')
    }

    /// Where the table wants new `data`, or new `metadata`.
    pub fn folder_for(&self, what: &str) -> String {
        match self.property(&format!("write.{what}.path")) {
            Some(path) => format!("{}/", path.trim_end_matches('/')),
            None => format!("{}/{what}/", self.location()),
        }
    }

    pub fn head_id(&self) -> Option<i64> {
        let current = || self.0["current-snapshot-id"].as_i64().filter(|id| *id != -1);
        self.0["refs"][BRANCH]["snapshot-id"].as_i64().or_else(current)
    }

    pub fn snapshots(&self) -> &[Value] {
        items(&self.0["snapshots"])
    }

    pub fn snapshot(&self, id: i64) -> Option<&Value> {
        self.snapshots().iter().find(|snapshot| snapshot["snapshot-id"] == id)
    }

    pub fn head(&self) -> Option<&Value> {
        self.snapshot(self.head_id()?)
    }

    pub fn moment(&self) -> SnapshotId {
        let version = self.head_id().map(|id| id.to_string()).unwrap_or_default();
        SnapshotId { version, identity: self.0["table-uuid"].as_str().unwrap_or_default().into() }
    }

    /// The result is only for reading.
    pub fn with_head(mut self, id: Option<i64>) -> Self {
        self.0["refs"] = json!({});
        self.0["current-snapshot-id"] = id.into();
        self
    }

    pub fn at(self, moment: &SnapshotId) -> Option<Self> {
        let id = moment.version.parse().ok().filter(|id| self.snapshot(*id).is_some());
        Some(self.with_head(id)).filter(|then| then.moment() == *moment)
    }

    /// That of the next snapshot. Version 1 has none, which reads as zero.
    pub fn next_sequence(&self) -> i64 {
        if self.is_v1() { 0 } else { self.0["last-sequence-number"].as_i64().unwrap_or(0) + 1 }
    }

    pub fn schema(&self) -> &Value {
        let is_current = |schema: &&Value| schema["schema-id"] == self.0["current-schema-id"];
        items(&self.0["schemas"]).iter().find(is_current).unwrap_or(&self.0["schema"])
    }

    /// The current one, and then the others from the newest.
    pub fn schemas(&self) -> impl Iterator<Item = &Value> {
        std::iter::once(self.schema()).chain(items(&self.0["schemas"]).iter().rev())
    }

    /// Each partition spec's id and fields.
    pub fn specs(&self) -> Vec<(i64, &Value)> {
        let specs = items(&self.0["partition-specs"]).iter();
        let specs = Vec::from_iter(specs.filter_map(|spec| Some((spec["spec-id"].as_i64()?, &spec["fields"]))));
        if specs.is_empty() { vec![(0, &self.0["partition-spec"])] } else { specs }
    }

    /// The branch at another snapshot, with all its other settings.
    pub fn branch_at(&self, id: &Value) -> Value {
        let mut branch = self.0["refs"][BRANCH].clone();
        if !branch.is_object() {
            branch = json!({ "type": "branch" });
        }
        branch["snapshot-id"] = id.clone();
        branch
    }

    /// The path and the bytes of the file that follows this one, which lies at `path`, once it has the snapshot.
    pub fn successor(&self, path: &str, snapshot: &Value) -> Result<(String, Vec<u8>)> {
        let mut next = self.0.clone();
        let id = &snapshot["snapshot-id"];
        let now = &snapshot["timestamp-ms"];
        let kept = self.property("write.metadata.previous-versions-max").and_then(|most| most.parse().ok());
        let additions = [
            ("snapshots", snapshot.clone(), usize::MAX),
            ("snapshot-log", json!({ "snapshot-id": id, "timestamp-ms": now }), usize::MAX),
            (
                "metadata-log",
                json!({ "metadata-file": path, "timestamp-ms": self.0["last-updated-ms"] }),
                kept.unwrap_or(100).max(1),
            ),
        ];
        for (list, item, most) in additions {
            let earlier = items(&self.0[list]);
            next[list] = earlier[earlier.len().saturating_sub(most - 1)..].iter().cloned().chain([item]).collect();
        }
        if !next["refs"].is_object() {
            next["refs"] = json!({});
        }
        next["refs"][BRANCH] = self.branch_at(id);
        next["current-snapshot-id"] = id.clone();
        next["last-updated-ms"] = now.clone();
        if !self.is_v1() {
            next["last-sequence-number"] = snapshot["sequence-number"].clone();
        }

        let number = name_of(path).split('-').next().and_then(|number| number.parse::<u32>().ok());
        let stem = format!("{}{:05}-{}", self.folder_for("metadata"), number.map_or(0, |last| last + 1), random_uuid());
        if self.property("write.metadata.compression-codec").is_some_and(|codec| codec.eq_ignore_ascii_case("gzip")) {
            let mut packed = GzEncoder::new(Vec::new(), Default::default());
            let bytes = packed.write_all(next.to_string().as_bytes()).and_then(|()| packed.finish());
            return Ok((
                format!("{stem}.gz.metadata.json"),
                bytes.map_err(|cause| Error::io("pack the metadata", &cause))?,
            ));
        }
        Ok((format!("{stem}.metadata.json"), next.to_string().into()))
    }
}
