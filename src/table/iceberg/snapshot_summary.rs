//! This module builds the summary of a `replace` snapshot, with the keys that Iceberg's Java writers use.

use std::collections::BTreeMap;

use lakepress_core::stats::FileStats;
use serde_json::{Value, json};

use super::data_file::PositionDeleteFile;
use super::live_files::State;
use super::manifest::Entry;
use super::metadata::Metadata;

const RUN_KEY: &str = "lakepress.run-id";
/// This marks a snapshot that does only upkeep.
const UPKEEP_KEY: &str = "lakepress.upkeep";

/// Returns the id of the snapshot in which a run has committed its groups.
pub fn snapshot_of_run(metadata: &Metadata, run_id: &str) -> Option<i64> {
    let is_of_run = |summary: &Value| summary[RUN_KEY] == run_id && summary[UPKEEP_KEY].is_null();
    metadata.snapshots().iter().find(|snapshot| is_of_run(&snapshot["summary"]))?["snapshot-id"].as_i64()
}

/// The number of some files of one content, with their rows and their size.
#[derive(Clone, Copy, Default)]
struct Amount {
    files: u64,
    rows: u64,
    bytes: u64,
}

const DATA: usize = 0;
const POSITIONS: usize = 1;
const EQUALITIES: usize = 2;

/// Holds an amount for each content.
#[derive(Clone, Copy, Default)]
struct Amounts([Amount; 3]);

impl Amounts {
    fn add(&mut self, content: usize, rows: u64, bytes: u64) {
        let amount = &mut self.0[content];
        amount.files += 1;
        amount.rows += rows;
        amount.bytes += bytes;
    }

    fn add_entry(&mut self, Entry { is_delete, file, .. }: &Entry) {
        let content = match (is_delete, &file.key) {
            (false, _) => DATA,
            (true, None) => POSITIONS,
            (true, Some(_)) => EQUALITIES,
        };
        self.add(content, file.rows, file.size);
    }

    /// The keys that count data files and their rows start with `data_prefix`, and the others with `prefix`.
    fn counters(self, data_prefix: &str, prefix: &str) -> [(String, u64); 6] {
        let [data, positions, equalities] = self.0;
        [
            (format!("{data_prefix}-data-files"), data.files),
            (format!("{data_prefix}-records"), data.rows),
            (format!("{prefix}-files-size"), data.bytes + positions.bytes + equalities.bytes),
            (format!("{prefix}-delete-files"), positions.files + equalities.files),
            (format!("{prefix}-position-deletes"), positions.rows),
            (format!("{prefix}-equality-deletes"), equalities.rows),
        ]
    }
}

/// What has become of the parent snapshot's manifests.
pub struct ManifestCounts {
    pub created: usize,
    pub kept: usize,
    pub replaced: usize,
    /// The live entries of the replaced manifests.
    pub entries: usize,
}

#[derive(Default)]
pub struct SnapshotSummary {
    total: Amounts,
    added: Amounts,
    removed: Amounts,
}

impl SnapshotSummary {
    /// Sums up a snapshot that removes some entries from the state `now`.
    pub fn new(now: &State, is_removed: impl Fn(&Entry) -> bool) -> Self {
        let mut summary = Self::default();
        for entry in now.entries() {
            let amounts = if is_removed(entry) { &mut summary.removed } else { &mut summary.total };
            amounts.add_entry(entry);
        }
        summary
    }

    pub fn add_data_file(&mut self, stats: &FileStats) {
        self.add_file(DATA, stats.rows, stats.size);
    }

    pub fn add_delete_file(&mut self, file: &PositionDeleteFile) {
        self.add_file(POSITIONS, file.rows, file.size);
    }

    fn add_file(&mut self, content: usize, rows: u64, bytes: u64) {
        self.added.add(content, rows, bytes);
        self.total.add(content, rows, bytes);
    }

    pub fn to_json(&self, manifests: ManifestCounts, run_id: &str, is_upkeep: bool) -> Value {
        let mut counters = BTreeMap::from_iter(self.added.counters("added", "added"));
        counters.extend(self.removed.counters("deleted", "removed"));
        let by_content = [
            ("added-position-delete-files", self.added.0[POSITIONS].files),
            ("removed-position-delete-files", self.removed.0[POSITIONS].files),
            ("removed-equality-delete-files", self.removed.0[EQUALITIES].files),
        ];
        counters.extend(by_content.map(|(key, count)| (key.to_owned(), count)));
        counters.retain(|_, count| *count > 0);
        if counters.is_empty() {
            counters.insert("changed-partition-count".into(), 0);
        }
        counters.extend(self.total.counters("total", "total"));
        let of_manifests = [
            ("manifests-created", manifests.created),
            ("manifests-kept", manifests.kept),
            ("manifests-replaced", manifests.replaced),
            ("entries-processed", manifests.entries),
        ];
        counters.extend(of_manifests.map(|(key, count)| (key.to_owned(), count as u64)));

        let mut summary = json!({
            "operation": "replace", "engine-name": "lakepress", "engine-version": env!("CARGO_PKG_VERSION"),
            RUN_KEY: run_id,
        });
        if is_upkeep {
            summary[UPKEEP_KEY] = "true".into();
        }
        for (key, count) in counters {
            summary[key] = count.to_string().into();
        }
        summary
    }
}
