//! Tables whose own log says which files are live, and commits a replacement in one step. See docs/tables.md.

pub mod columns;
mod commit;
mod deletes;
mod index;
pub mod mirrors;
pub mod resolver;
pub mod table;
mod writer;

pub use super::staged::{FileId, NewFile, StagedGroup};

use async_trait::async_trait;
use hashbrown::HashMap;
use jiff::Timestamp;
use lakepress_core::bloom::BloomDefault;
use lakepress_core::codec::Codec;
use lakepress_core::error::{Error, Result};
use lakepress_core::order::SortColumn;
use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};

use crate::model::summary::Code;
use crate::store::Location;
use crate::store::object::ObjectRef;
use columns::Columns;

/// How often a commit is tried that rivals keep beating.
pub const ATTEMPTS: u32 = 25;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Delta,
    Iceberg,
}

impl Format {
    /// As the JSON has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Delta => "delta",
            Self::Iceberg => "iceberg",
        }
    }

    /// For the commands that work on a plain table's journal.
    pub fn has_no_journal(self, url: &str) -> Error {
        let (what, undo, clean) = match self {
            Self::Delta => (
                "a Delta table",
                "RESTORE it to the version before the run's (DeltaTable.restore in deltalake)",
                "VACUUM",
            ),
            Self::Iceberg => (
                "an Iceberg table",
                "call rollback_to_snapshot with the parent of the run's snapshot",
                "expire_snapshots",
            ),
        };
        Error::usage(format!(
            "{url} is {what}, which has a history of its own, and never a swap to recover. To undo a run, {undo}. To free the old files, use {clean}"
        ))
    }

    #[cfg(not(all(feature = "delta", feature = "iceberg")))]
    pub fn is_not_built(self, url: &str) -> Error {
        Error::usage(format!(
            "cannot open {url}: this lakepress was built without the Cargo feature \"{}\"",
            self.name()
        ))
    }
}

pub struct LiveFile {
    /// Where it is, unless it is left alone.
    pub object: ObjectRef,
    pub size: u64,
    pub modified: Timestamp,
    /// Its place among the snapshot's partitions.
    pub partition: usize,
    /// The rows that its deletion vector holds.
    pub deleted: u64,
    /// Deletes by key reach it if theirs is higher.
    pub sequence: i64,
    pub left_alone: Option<Box<(Code, String)>>,
}

/// What the table asks of new files, where no flag does.
#[derive(Default)]
pub struct TableDefaults {
    pub target_size: Option<u64>,
    pub codec: Option<Codec>,
    pub order: Vec<SortColumn>,
    /// Whether files that lack the order should be rewritten for that alone.
    pub is_order_required: bool,
    pub bloom: Vec<BloomDefault>,
}

/// By which a snapshot is opened again. Part of a plan's format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotId {
    /// The Delta version or the Iceberg snapshot's id, as text since JSON readers round long numbers. Empty if there is none.
    pub version: String,
    /// Tells the table from one that was made anew under its name.
    pub identity: String,
}

impl SnapshotId {
    pub fn is_gone(&self, url: &str) -> Error {
        Error::usage(format!(
            "{url} no longer has the snapshot that the plan was made on ({}); make a new plan",
            self.version
        ))
    }
}

/// A table as it was when it was opened.
pub struct Snapshot {
    pub format: Format,
    pub url: String,
    pub moment: SnapshotId,
    /// What queries call it.
    pub name: String,
    pub root: Location,
    pub columns: Columns,
    pub defaults: TableDefaults,
    /// Each one's keys, with values that are none for a null. Files merge only within one, even if two read the same.
    pub partitions: Vec<Vec<(String, Option<String>)>>,
    pub files: Vec<LiveFile>,
}

/// A file of rows that are deleted, by their files and places or by their keys.
pub struct DeleteFile {
    /// As the log spells it.
    pub path: String,
    pub size: u64,
    pub rows: u64,
    pub sequence: i64,
    pub is_parquet: bool,
    /// The ids of the key's columns. None if it deletes by place.
    pub key: Option<Vec<i32>>,
    /// Set if the log says that it is of one data file alone.
    pub target: Option<String>,
}

impl DeleteFile {
    /// For a data file of its partition. A delete by place reaches the rows of its own commit, and one by key only earlier ones.
    pub fn reaches(&self, path: &str, sequence: i64) -> bool {
        self.target.as_ref().is_none_or(|target| target == path)
            && if self.key.is_some() { self.sequence > sequence } else { self.sequence >= sequence }
    }
}

pub struct Change<'a> {
    pub run_id: &'a str,
    /// Whether another process may have made the run's commit already. That commit is then the answer.
    pub may_be_repeated: bool,
    pub replacements: &'a [&'a StagedGroup],
    /// The data files that each file of deletes by place was found to name.
    pub targets: &'a HashMap<String, Vec<String>>,
}

pub struct Committed {
    /// The version, or the snapshot's id.
    pub id: String,
    pub dropped_delete_files: usize,
    /// Whether it was found in the log. It may then have files that we take for left out.
    pub was_there: bool,
}

impl Committed {
    pub fn found(id: impl ToString) -> Self {
        Self { id: id.to_string(), dropped_delete_files: 0, was_there: true }
    }

    pub fn has_left_out(id: impl std::fmt::Display) -> String {
        format!("the run's commit, {id}, has left it out")
    }
}

pub struct Failed {
    pub error: Error,
    /// Whether the commit may have happened, or may yet. Its files must then stay.
    pub is_in_doubt: bool,
}

impl From<Error> for Failed {
    fn from(error: Error) -> Self {
        Self { error, is_in_doubt: false }
    }
}

#[async_trait]
pub trait Log: Send + Sync {
    fn snapshot(&self) -> &Snapshot;

    /// As the log spells it.
    fn path_of(&self, file: FileId) -> &str;

    /// Finds a file by a path of the log.
    async fn locate(&self, path: &str) -> Result<ObjectRef>;

    /// The path for a new file that takes over rows of another.
    fn path_beside(&self, file: FileId, name: &str) -> String;

    /// The places of the rows that the file's deletion vector holds.
    async fn vector_of(&self, _file: FileId) -> Result<RoaringTreemap> {
        Ok(RoaringTreemap::new())
    }

    /// Those that reach any of some files of one partition, each once.
    fn delete_files_of(&self, _files: &[FileId]) -> Vec<&DeleteFile> {
        Vec::new()
    }

    /// How many delete files apply to nothing, and would leave with any commit.
    fn spent_delete_files(&self, _targets: &HashMap<String, Vec<String>>) -> usize {
        0
    }

    /// Finds out, before any file is written, whether a commit would be safe and allowed. `token` is this process's own.
    async fn preflight(&self, token: &str) -> Result<()>;

    /// Commits, in one step, each replacement that no rival's commit stands against. The others get the reason
    /// in `conflicts`, which has a place for each. None if nothing was left to commit.
    async fn commit(&self, change: &Change<'_>, conflicts: &mut [Option<String>]) -> Result<Option<Committed>, Failed>;
}

pub fn kept_losing(url: &str) -> Error {
    Error::failed(format!(
        "other writers committed to {url} first, {ATTEMPTS} times in a row; run again when it is quieter"
    ))
}
