//! These tables have a log that says which files are live, and commits a replacement in one step. See docs/tables.md.

pub mod columns;
mod commit;
mod deletes;
mod index;
pub mod mirrors;
pub mod resolver;
pub mod table;
mod writer;

use async_trait::async_trait;
use hashbrown::HashMap;
use jiff::Timestamp;
use lakepress_core::bloom::BloomDefault;
use lakepress_core::codec::Codec;
use lakepress_core::error::{Error, Result};
use lakepress_core::order::SortColumn;
use roaring::RoaringTreemap;

use super::SnapshotId;
use super::transaction::{FileId, StagedGroup};
use crate::model::summary::{Code, FormatNames};
use crate::model::upkeep::Upkeep;
use crate::runtime::session::Session;
use crate::store::Location;
use crate::store::object::ObjectRef;
use columns::Columns;

/// A commit is attempted this many times while concurrent writers keep committing first.
pub const ATTEMPTS: u32 = 25;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Delta,
    Iceberg,
}

impl Format {
    /// Returns the words that results and messages use for the format.
    pub fn names(self) -> FormatNames {
        match self {
            Self::Delta => FormatNames { format: "delta", commit: "version", cleanup: "vacuum" },
            Self::Iceberg => FormatNames { format: "iceberg", commit: "snapshot", cleanup: "vacuum" },
        }
    }

    /// Returns the error for a command that works on a plain table's journal.
    pub fn has_no_journal(self, url: &str) -> Error {
        let (what, undo) = match self {
            Self::Delta => {
                ("a Delta table", "RESTORE it to the version before the run's first (DeltaTable.restore in deltalake)")
            }
            Self::Iceberg => {
                ("an Iceberg table", "call rollback_to_snapshot with the parent of the run's first snapshot")
            }
        };
        Error::usage(format!(
            "{url} is {what}, which has a history of its own, and never a swap to recover. To undo a run, {undo}. To free the old files, use `lakepress vacuum`"
        ))
    }

    #[cfg(not(all(feature = "delta", feature = "iceberg")))]
    pub fn is_not_built(self, url: &str) -> Error {
        Error::usage(format!(
            "cannot open {url}: this lakepress was built without the Cargo feature \"{}\"",
            self.names().format
        ))
    }
}

pub struct LiveFile {
    /// This says where the file is, unless it is left alone.
    pub object: ObjectRef,
    pub size: u64,
    pub modified: Timestamp,
    /// This is an index into the snapshot's partitions.
    pub partition: usize,
    /// The file's deletion vector holds this many rows.
    pub deleted: u64,
    /// An equality delete applies to the file only if its own sequence number is higher.
    pub sequence: i64,
    pub left_alone: Option<Box<(Code, String)>>,
}

/// The table asks this of new files, unless a flag says otherwise.
#[derive(Default)]
pub struct TableDefaults {
    pub target_size: Option<u64>,
    pub codec: Option<Codec>,
    pub order: Vec<SortColumn>,
    /// This is true if files that lack the order should be rewritten for that alone.
    pub is_order_required: bool,
    pub bloom: Vec<BloomDefault>,
}

/// A snapshot is a table as it was when it was opened.
pub struct Snapshot {
    pub format: Format,
    pub url: String,
    pub id: SnapshotId,
    /// Queries know the table by this name.
    pub name: String,
    pub root: Location,
    pub columns: Columns,
    pub defaults: TableDefaults,
    /// Each partition has its keys and their values, with `None` for a null. Files merge only within one, even if two
    /// read the same.
    pub partitions: Vec<Vec<(String, Option<String>)>>,
    pub files: Vec<LiveFile>,
}

/// A delete file holds position deletes or equality deletes.
pub struct DeleteFile {
    /// This is the path as the log has it.
    pub path: String,
    pub size: u64,
    pub rows: u64,
    pub sequence: i64,
    pub is_parquet: bool,
    /// These are the ids of the equality columns. A file of position deletes has `None`.
    pub key: Option<Vec<i32>>,
    /// This is set if the log says that the deletes apply to one data file alone.
    pub target: Option<String>,
}

impl DeleteFile {
    /// Returns true if the deletes apply to a data file of their partition. Position deletes apply to the rows of their
    /// own commit too, and equality deletes only to earlier ones.
    pub fn applies_to(&self, path: &str, sequence: i64) -> bool {
        self.target.as_ref().is_none_or(|target| target == path)
            && if self.key.is_some() { self.sequence > sequence } else { self.sequence >= sequence }
    }
}

pub struct Change<'a> {
    pub run_id: &'a str,
    /// This is true if another process may have made the run's commit already. That commit is then the answer.
    pub may_be_repeated: bool,
    pub groups: &'a [&'a StagedGroup],
    /// This maps each file of position deletes to the data files that it was found to name.
    pub targets: &'a HashMap<String, Vec<String>>,
}

pub struct LogCommit {
    /// This is the Delta version, or the Iceberg snapshot's id.
    pub id: String,
    pub dropped_delete_files: usize,
    /// This is true if the commit was found in the log. It may then have files that we take for left out.
    pub was_there: bool,
}

impl LogCommit {
    pub fn found(id: impl ToString) -> Self {
        Self { id: id.to_string(), dropped_delete_files: 0, was_there: true }
    }

    pub fn has_left_out(id: impl std::fmt::Display) -> String {
        format!("the run's commit, {id}, has left it out")
    }
}

pub struct CommitError {
    pub error: Error,
    /// This is true if the commit may have happened, or may yet. Its files must then stay.
    pub is_in_doubt: bool,
}

impl From<Error> for CommitError {
    fn from(error: Error) -> Self {
        Self { error, is_in_doubt: false }
    }
}

/// What a format may use for its upkeep.
pub struct UpkeepTools<'a> {
    pub session: &'a Session,
}

#[async_trait]
pub trait Log: Send + Sync {
    fn snapshot(&self) -> &Snapshot;

    /// Returns the file's path as the log has it.
    fn path_of(&self, file: FileId) -> &str;

    /// Finds a file by a path of the log.
    async fn locate(&self, path: &str) -> Result<ObjectRef>;

    /// Returns the path for a new file that takes over rows of another.
    fn path_beside(&self, file: FileId, name: &str) -> String;

    /// Returns the positions of the rows that the file's deletion vector holds.
    async fn vector_of(&self, _file: FileId) -> Result<RoaringTreemap> {
        Ok(RoaringTreemap::new())
    }

    /// Returns the delete files that apply to any of some files of one partition, each once.
    fn delete_files_of(&self, _files: &[FileId]) -> Vec<&DeleteFile> {
        Vec::new()
    }

    /// Counts the delete files that apply to nothing, and would leave with any commit.
    fn spent_delete_files(&self, _targets: &HashMap<String, Vec<String>>) -> usize {
        0
    }

    /// Finds out, before any file is written, whether a commit would be safe and allowed. `token` is this process's
    /// own.
    async fn preflight(&self, token: &str) -> Result<()>;

    /// Commits, in one step, each group that conflicts with no concurrent commit. The others get the reason
    /// in `conflicts`, which has an element for each group. Returns `None` if nothing was left to commit.
    async fn commit(
        &self,
        change: &Change<'_>,
        conflicts: &mut [Option<String>],
    ) -> Result<Option<LogCommit>, CommitError>;

    /// Says which upkeep was due when the table was opened.
    fn upkeep_due(&self) -> Vec<Upkeep> {
        Vec::new()
    }

    /// Does the upkeep that is due now, after the run's last commit, and says what it has done. It changes no row.
    async fn do_upkeep(&self, _tools: &UpkeepTools<'_>) -> Result<Vec<Upkeep>> {
        Ok(Vec::new())
    }
}

pub fn kept_losing(url: &str) -> Error {
    Error::failed(format!(
        "other writers committed to {url} first, {ATTEMPTS} times in a row; run again when it is quieter"
    ))
}
