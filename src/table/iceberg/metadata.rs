//! A table's metadata file is kept as JSON, so that a commit preserves every field that we do not know.

use std::io::{Read, Write};

use flate2::read::MultiGzDecoder;
use flate2::write::GzEncoder;
use lakepress_core::error::{Error, Result};
use serde_json::{Value, json};

use crate::store::object::name_of;
use crate::table::SnapshotId;
use crate::table::snapshot::columns::random_uuid;
use crate::table::snapshot::mirrors;

pub const BRANCH: &str = "main";

#[derive(Clone)]
pub struct Metadata(pub Value);

/// Returns the items of a JSON array. Any other value has none.
pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

impl Metadata {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let mut text = Vec::new();
        let is_gzip = bytes.starts_with(&[0x1f, 0x8b]) && MultiGzDecoder::new(bytes).read_to_end(&mut text).is_ok();
        let parsed = serde_json::from_slice(if is_gzip { &text } else { bytes });
        parsed.map(Self).map_err(|cause| Error::corrupt(format!("it is no Iceberg metadata: {cause}")))
    }

    /// Refuses a table that cannot be compacted safely.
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

    /// Refuses a mirror of another table. XTable marks the properties, or in later releases each snapshot.
    /// `replace` snapshots are skipped, since a table is still a mirror after a compaction.
    fn check_ownership(&self, url: &str) -> Result<()> {
        mirrors::check_marks(url, |key| self.property(key).is_some(), mirrors::UNSET_PROPERTY)?;
        let parent = |snapshot: &&Value| self.snapshot(snapshot["parent-snapshot-id"].as_i64()?);
        let mut ancestors = std::iter::successors(self.head(), parent).take(self.snapshots().len());
        let last_write = ancestors.find(|snapshot| snapshot["summary"]["operation"] != "replace");
        let has_key = |key: &str| last_write.is_some_and(|snapshot| snapshot["summary"][key].is_string());
        mirrors::check_marks(url, has_key, "run again once an Iceberg writer has committed rows to it")
    }

    /// Returns true if the branch and `current-snapshot-id`, where they are set, both name the head. Some readers go
    /// by the one, and some by the other.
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

    /// Returns the folder for new files, with a slash at its end. `what` is "data" or "metadata".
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

    pub fn snapshot_id(&self) -> SnapshotId {
        let version = self.head_id().map(|id| id.to_string()).unwrap_or_default();
        SnapshotId { version, identity: self.0["table-uuid"].as_str().unwrap_or_default().into() }
    }

    /// Makes another snapshot the head. The result has lost its branches and tags, so it must never be committed.
    pub fn with_head(mut self, id: Option<i64>) -> Self {
        self.0["refs"] = json!({});
        self.0["current-snapshot-id"] = id.into();
        self
    }

    /// Returns the metadata for reading an earlier snapshot, or `None` if that has expired or the table was recreated.
    pub fn at(self, wanted: &SnapshotId) -> Option<Self> {
        let id = wanted.version.parse().ok().filter(|id| self.snapshot(*id).is_some());
        let earlier = self.with_head(id);
        (earlier.snapshot_id() == *wanted).then_some(earlier)
    }

    /// Returns the sequence number of the next snapshot. Version 1 has none, which reads as zero.
    pub fn next_sequence(&self) -> i64 {
        if self.is_v1() { 0 } else { self.0["last-sequence-number"].as_i64().unwrap_or(0) + 1 }
    }

    pub fn schema(&self) -> &Value {
        let is_current = |schema: &&Value| schema["schema-id"] == self.0["current-schema-id"];
        items(&self.0["schemas"]).iter().find(is_current).unwrap_or(&self.0["schema"])
    }

    /// Returns the current schema, and then the others from the newest.
    pub fn schemas(&self) -> impl Iterator<Item = &Value> {
        std::iter::once(self.schema()).chain(items(&self.0["schemas"]).iter().rev())
    }

    /// Returns each partition spec's id and fields.
    pub fn specs(&self) -> Vec<(i64, &Value)> {
        let specs = items(&self.0["partition-specs"]).iter();
        let specs = Vec::from_iter(specs.filter_map(|spec| Some((spec["spec-id"].as_i64()?, &spec["fields"]))));
        if specs.is_empty() { vec![(0, &self.0["partition-spec"])] } else { specs }
    }

    /// Returns the main branch moved to the snapshot `id`, with all its other settings kept.
    pub fn branch_at(&self, id: &Value) -> Value {
        let mut branch = self.0["refs"][BRANCH].clone();
        if !branch.is_object() {
            branch = json!({ "type": "branch" });
        }
        branch["snapshot-id"] = id.clone();
        branch
    }

    /// Returns each branch and tag by its name. Old metadata has none, not even the main branch.
    pub fn refs(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.0["refs"].as_object().into_iter().flatten().map(|(name, reference)| (name.as_str(), reference))
    }

    /// Returns the path and the bytes under which this metadata is stored, as the successor of the file at `path`.
    pub fn encode_after(&self, path: &str) -> Result<(String, Vec<u8>)> {
        let number = name_of(path).split('-').next().and_then(|number| number.parse::<u32>().ok());
        let stem = format!("{}{:05}-{}", self.folder_for("metadata"), number.map_or(0, |last| last + 1), random_uuid());
        if self.property("write.metadata.compression-codec").is_some_and(|codec| codec.eq_ignore_ascii_case("gzip")) {
            let mut encoder = GzEncoder::new(Vec::new(), Default::default());
            let bytes = encoder.write_all(self.0.to_string().as_bytes()).and_then(|()| encoder.finish());
            return Ok((
                format!("{stem}.gz.metadata.json"),
                bytes.map_err(|cause| Error::io("pack the metadata", &cause))?,
            ));
        }
        Ok((format!("{stem}.metadata.json"), self.0.to_string().into()))
    }
}
