//! Tells the files of a log apart by their names, and reads `_last_checkpoint`.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use lakepress_core::error::{Error, Result, optional};
use lakepress_core::file::Entry;
use serde::Deserialize;

use crate::store::{Location, Read};

pub const SIDECARS: &str = "_sidecars/";
pub const LAST_CHECKPOINT: &str = "_last_checkpoint";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Commit,
    /// A checkpoint in one file, with a classic name or a UUID in it.
    Checkpoint,
    CheckpointPart {
        part: u64,
        parts: u64,
    },
    /// A version checksum file.
    Checksum,
    /// A log compaction file, which repeats the commits from its version to `last`.
    Compaction {
        last: u64,
    },
}

pub struct LogFile {
    pub entry: Arc<Entry>,
    pub version: u64,
    pub role: Role,
}

/// A checkpoint that has all of its parts.
#[derive(Clone, PartialEq, Eq)]
pub struct Checkpoint {
    pub version: u64,
    pub parts: Vec<Arc<Entry>>,
}

/// One listing of a log.
#[derive(Default)]
pub struct LogFiles {
    /// These are in the order of their versions.
    pub all: Vec<LogFile>,
    pub commits: BTreeMap<u64, Arc<Entry>>,
    /// Of several checkpoints of one version, this has one.
    pub checkpoints: BTreeMap<u64, Checkpoint>,
}

pub fn commit_name(version: u64) -> String {
    format!("{version:020}.json")
}

fn number(text: &str, digits: usize) -> Option<u64> {
    let is_number = text.len() == digits && text.bytes().all(|byte| byte.is_ascii_digit());
    // Versions are signed in the protocol, so adding one never overflows.
    text.parse::<i64>().ok().filter(|_| is_number).map(i64::unsigned_abs)
}

fn parse_name(name: &str) -> Option<(u64, Role)> {
    let words = Vec::from_iter(name.split('.'));
    let role = match words[1..] {
        ["json"] => Role::Commit,
        ["crc"] => Role::Checksum,
        ["checkpoint", "parquet"] => Role::Checkpoint,
        ["checkpoint", id, "json" | "parquet"] if uuid::Uuid::try_parse(id).is_ok() => Role::Checkpoint,
        ["checkpoint", part, parts, "parquet"] => {
            Role::CheckpointPart { part: number(part, 10)?, parts: number(parts, 10)? }
        }
        [last, "compacted", "json"] => Role::Compaction { last: number(last, 20)? },
        _ => return None,
    };
    Some((number(words[0], 20)?, role))
}

/// Returns a complete checkpoint among the files of one version. Readers pass over an empty file.
fn complete_checkpoint(files: &[LogFile]) -> Option<Vec<Arc<Entry>>> {
    let mut by_count = BTreeMap::<u64, Vec<Arc<Entry>>>::new();
    for file in files.iter().filter(|file| file.entry.size > 0) {
        match file.role {
            Role::Checkpoint => return Some(vec![file.entry.clone()]),
            Role::CheckpointPart { part, parts } if (1..=parts).contains(&part) => {
                by_count.entry(parts).or_default().push(file.entry.clone());
            }
            _ => {}
        }
    }
    by_count.into_iter().find(|(count, parts)| *count == parts.len() as u64).map(|(_, parts)| parts)
}

impl LogFiles {
    pub async fn list(log: &Location) -> Result<Self> {
        Ok(Self::new(&log.list().await?.files))
    }

    /// The entries must be sorted by name.
    pub fn new(entries: &[Arc<Entry>]) -> Self {
        let parse = |entry: &Arc<Entry>| {
            let (version, role) = parse_name(&entry.name)?;
            Some(LogFile { entry: entry.clone(), version, role })
        };
        let all = Vec::from_iter(entries.iter().filter_map(parse));
        let commits = all.iter().filter(|file| file.role == Role::Commit);
        let commits = commits.map(|file| (file.version, file.entry.clone())).collect();
        let checkpoint = |files: &[LogFile]| {
            let version = files[0].version;
            Some((version, Checkpoint { version, parts: complete_checkpoint(files)? }))
        };
        let checkpoints = all.chunk_by(|a, b| a.version == b.version).filter_map(checkpoint).collect();
        Self { all, commits, checkpoints }
    }

    /// Returns the highest version that any file tells of, even if its commit is missing.
    pub fn latest(&self) -> Option<u64> {
        let last_of = |file: &LogFile| if let Role::Compaction { last } = file.role { last } else { file.version };
        self.all.iter().map(last_of).max()
    }

    /// Returns the newest checkpoint from which a version can be replayed.
    pub fn checkpoint_for(&self, version: u64) -> Option<&Checkpoint> {
        self.checkpoints.range(..=version).next_back().map(|(_, checkpoint)| checkpoint)
    }

    /// Returns the commits of these versions, or the first version that has none.
    pub fn commits_of(&self, versions: RangeInclusive<u64>) -> Result<Vec<Arc<Entry>>, u64> {
        versions.map(|version| self.commits.get(&version).cloned().ok_or(version)).collect()
    }
}

pub fn missing_commit(log: &Location, version: u64) -> Error {
    Error::failed(format!(
        "the log has a gap: {} is missing, so there is no telling which files the table needs. Restore that file",
        log.store.url(&log.key(&commit_name(version)))
    ))
}

/// The content of `_last_checkpoint`. Its `size` is left out, since writers disagree on what that counts.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LastCheckpoint {
    pub version: u64,
    pub num_of_add_files: Option<i64>,
}

impl LastCheckpoint {
    /// Returns `None` if the file is missing or malformed. It is only a hint, which some writers overwrite in place.
    pub async fn read(log: &Location) -> Result<Option<Self>> {
        let fetched = optional(log.store.read(Read::whole(log.key(LAST_CHECKPOINT))).await)?;
        Ok(fetched.and_then(|fetched| serde_json::from_slice(&fetched.bytes).ok()))
    }
}
