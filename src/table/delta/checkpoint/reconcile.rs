//! Picks the actions that a checkpoint holds. It meets them newest first, so the first for each key counts.

use hashbrown::{HashMap, HashSet};
use lakepress_core::error::{Error, Result};
use lakepress_core::file::Entry;
use serde_json::Value;

use super::writer::{CheckpointWriter, Written};
use crate::table::delta::log::actions::{self, Action, FileKey};
use crate::table::delta::log::{Projection, Sink};

pub const COLUMNS: Projection = &[
    "add.path",
    "add.partitionValues",
    "add.size",
    "add.modificationTime",
    "add.dataChange",
    "add.stats",
    "add.stats_parsed",
    "add.tags",
    "add.deletionVector",
    "add.baseRowId",
    "add.defaultRowCommitVersion",
    "add.clusteringProvider",
    "remove",
    "metaData",
    "protocol",
    "txn",
    "domainMetadata",
    "sidecar",
];

/// Tombstones and transactions from before these times are left out.
#[derive(Clone, Copy)]
pub struct Cutoffs {
    pub tombstones: i64,
    pub transactions: i64,
}

/// The key of an action that is not about a file.
#[derive(PartialEq, Eq, Hash)]
enum Key {
    Protocol,
    Metadata,
    Transaction(String),
    Domain(String),
}

pub struct Reconciler {
    writer: CheckpointWriter,
    cutoffs: Cutoffs,
    seen: HashSet<Key>,
    /// Each file that a commit names comes with the number of the newest such commit, and whether that one adds it.
    files: HashMap<FileKey, (usize, bool)>,
    /// The number of the commit that is being read, counted from the newest. The old checkpoint has none.
    commit: Option<usize>,
    /// The time of that commit or checkpoint.
    time: i64,
}

impl Reconciler {
    pub fn new(writer: CheckpointWriter, cutoffs: Cutoffs) -> Self {
        Self { writer, cutoffs, seen: HashSet::new(), files: HashMap::new(), commit: None, time: 0 }
    }

    /// Takes the commit before the one that it took last.
    pub fn take_commit(&mut self, commit: &Entry, bytes: &[u8]) -> Result<()> {
        let mut all = Vec::new();
        actions::parse(bytes, |action, text| {
            all.push((action, text));
            Ok(())
        })?;
        let in_commit = all.first().and_then(|(action, _)| action.in_commit_timestamp());
        self.time = in_commit.unwrap_or(commit.modified.as_millisecond());
        self.commit = Some(self.commit.map_or(0, |number| number + 1));
        all.into_iter().rev().try_for_each(|(action, text)| self.take(action, text))
    }

    pub fn begin_checkpoint(&mut self, file: &Entry) {
        self.time = file.modified.as_millisecond();
        self.commit = None;
    }

    pub fn finish(self) -> Result<Written> {
        self.writer.finish()
    }

    fn is_newest(&mut self, file: FileKey, is_add: bool) -> Result<bool> {
        match (self.files.get(&file), self.commit) {
            (Some(&(commit, was_add)), Some(this)) if commit == this && was_add != is_add => Err(Error::corrupt(
                format!("it both adds and removes {}, and readers differ on what that means", file.path),
            )),
            (Some(_), _) => Ok(false),
            (None, Some(this)) => Ok(self.files.insert(file, (this, is_add)).is_none()),
            // A checkpoint names each file once, so its files need not be remembered.
            (None, None) => Ok(true),
        }
    }

    /// Writes a tombstone that has not expired. One with no time gets its commit's, since other vacuums would take it
    /// for expired.
    fn take_tombstone(&mut self, removed_at: Option<i64>, text: &str) -> Result<()> {
        if removed_at.unwrap_or(self.time) < self.cutoffs.tombstones {
            return Ok(());
        }
        if removed_at.is_some() {
            return self.writer.write(text);
        }
        let mut action: Value = serde_json::from_str(text).map_err(|cause| Error::corrupt(cause.to_string()))?;
        let remove = action.get_mut("remove").and_then(Value::as_object_mut);
        remove
            .ok_or_else(|| Error::corrupt("an action is no object"))?
            .insert("deletionTimestamp".into(), self.time.into());
        self.writer.write(&action.to_string())
    }
}

impl Sink for Reconciler {
    fn take(&mut self, action: Action<'_>, text: &str) -> Result<()> {
        let Action { add, remove, meta_data, protocol, txn, domain_metadata, .. } = action;
        let (key, is_kept) = match (add, remove, meta_data, protocol, txn, domain_metadata) {
            (Some(add), None, None, None, None, None) => {
                let (stats, parsed) = (add.stats, add.stats_parsed);
                let is_newest = self.is_newest(add.into_key(), true)?;
                return if is_newest { self.writer.write_add(text, stats, parsed) } else { Ok(()) };
            }
            (None, Some(remove), None, None, None, None) => {
                let removed_at = remove.deletion_timestamp;
                let is_newest = self.is_newest(remove.into_key(), false)?;
                return if is_newest { self.take_tombstone(removed_at, text) } else { Ok(()) };
            }
            (None, None, Some(_), None, None, None) => (Key::Metadata, true),
            (None, None, None, Some(_), None, None) => (Key::Protocol, true),
            (None, None, None, None, Some(txn), None) => {
                (Key::Transaction(txn.app_id), txn.last_updated.is_none_or(|time| time >= self.cutoffs.transactions))
            }
            (None, None, None, None, None, Some(domain)) => (Key::Domain(domain.domain), !domain.removed),
            (None, None, None, None, None, None) => return Ok(()),
            _ => return Err(Error::corrupt("one of its lines holds several actions")),
        };
        if self.seen.insert(key) && is_kept { self.writer.write(text) } else { Ok(()) }
    }
}
