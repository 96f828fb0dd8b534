//! Tables of every format, behind one trait.
//!
//! [`open`] turns an address into a [`set::TableSet`], which finds its [`Table`]s. Three types implement that trait:
//! a plain folder and the copy that `--to` makes of one (in [`plain`]), and a table with a log (in [`snapshot`]).
//! Nothing outside this module asks which of them it has.
//!
//! A new format with a log, such as Hudi, gets a folder beside `delta` and `iceberg` that implements [`snapshot::Log`]
//! and [`history::History`], and a variant of [`snapshot::Format`]. [`owners`] must find it and no longer refuse it, and
//! [`log_address`] opens it. To be
//! found under a prefix too, it needs a variant of [`walk::Content`], as Delta has. A format with no log implements
//! [`Table`]. Either joins `tests/rust/table_contract`.

pub mod addresses;
pub mod attempts;
pub mod baseline;
#[cfg(feature = "delta")]
pub mod delta;
pub mod discovery;
pub mod history;
#[cfg(feature = "iceberg")]
pub mod iceberg;
pub mod idle;
pub mod log_address;
pub mod matches;
pub mod open;
pub mod output_sink;
pub mod owners;
pub mod pattern;
pub mod plain;
pub mod set;
pub mod snapshot;
pub mod state;
pub mod transaction;
pub mod walk;
pub mod writer;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use hashbrown::HashMap;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::{DataFile, Tier};
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::Xxh3;

use crate::config::filter::Filter;
use crate::model::maintenance::RecoveredSwap;
use crate::model::summary::{FormatNames, SkippedFile, Verdict};
use crate::model::upkeep::Upkeep;
use crate::reader::{FetchedFile, Folder};
use crate::store::{Listing, Location};
use attempts::Attempts;
use baseline::Baseline;
use state::State;
use transaction::Transaction;
use writer::{PartitionWriter, Role};

#[async_trait(?Send)]
pub trait Table: Send + Sync {
    fn info(&self) -> &TableInfo;

    /// Returns the partition at a path within the table, which is empty or ends in a slash. It need not have files.
    fn partition(self: Arc<Self>, path: &str) -> Partition;

    /// Lists the partition's live files.
    async fn list(&self, partition: &Partition) -> Result<Listing>;

    /// Finishes a hash of all that the partition's plan follows from. Returns `None` if the plan must not be cached.
    fn fingerprint(&self, partition: &Partition, listing: &Listing, hash: Xxh3) -> Option<u128>;

    /// Says what the table knows of the listed files before any is read.
    async fn annotate(&self, partition: &Partition, listing: &Listing) -> Result<FileNotes>;

    /// Says why a file whose footer was read must stay as it is.
    fn reason_to_leave(&self, file: &DataFile) -> Option<SkippedFile>;

    /// Takes the files that must not merge out of `scan`, and counts deleted rows. It may block the whole partition.
    async fn screen(&self, partition: &Partition, listing: &Listing, scan: &mut FileScan) -> Result<Screening>;

    /// Looks for rows that show twice in a partition that is not merged now, so that no footers were read.
    async fn screen_unread(
        &self,
        _partition: &Partition,
        _listing: &Listing,
        _scan: &mut FileScan,
    ) -> Result<Screening> {
        Ok(Screening::default())
    }

    /// Sets aside the merged files that have come back, and names them. Returns `None` if this run may not.
    async fn set_aside_replays(&self, _partition: &Partition) -> Option<Result<Vec<SkippedFile>, Verdict>> {
        None
    }

    /// Tells each fetched file which of its rows are deleted. A file whose deletes cannot be read gets the error.
    /// This has no default, since the proof cannot see a delete that was never applied.
    async fn apply_deletes(
        &self,
        partition: &Partition,
        files: &[DataFile],
        fetched: &mut [Result<FetchedFile>],
    ) -> Result<()>;

    /// Whether a planned file was skipped because the table has moved on, and not because of a fault.
    async fn has_moved_on(&self, _partition: &Partition, file: &SkippedFile) -> Result<bool> {
        Ok(!file.code.is_failure())
    }

    /// Finishes or rolls back what killed runs left, and tells the user. A dry run only says what it would do.
    async fn recover(&self, dry_run: bool) -> Result<Vec<Recovered>>;

    /// Returns the swaps that are open in the table that is read, and changes nothing.
    async fn open_swaps(&self) -> Result<Vec<RecoveredSwap>> {
        Ok(Vec::new())
    }

    /// Finds out, before any file is written, whether new files could be committed, by the example of one partition.
    async fn preflight(&self, partition: &Partition) -> Result<()>;

    /// For a task: says what other tools have begun in the whole table since the plan was made.
    async fn check_since_plan(&self) -> Result<Option<Verdict>> {
        Ok(None)
    }

    /// For a task: says what the earlier attempts at one group of the plan came to.
    async fn attempts(&self, _partition: &Partition, group: u32, _halt: &CancellationToken) -> Result<Attempts> {
        Ok(Attempts::Open { next: attempts::numbers(group).start })
    }

    /// Opens a partition for writing, or says why it cannot be written now. `halt` ends the writes that have not published.
    async fn begin(
        self: Arc<Self>,
        partition: &Partition,
        role: Role,
        halt: &CancellationToken,
    ) -> Result<Box<dyn PartitionWriter>, Verdict>;

    /// Returns the transaction that a run's groups wait for. A table that commits each group alone has none.
    fn transaction(&self) -> Option<&dyn Transaction> {
        None
    }

    /// Says which upkeep of the table's metadata is due. `compact` does it.
    fn upkeep_due(&self) -> Vec<Upkeep> {
        Vec::new()
    }

    /// Drops the kept originals and records whose time is up. A run does not fail for want of that.
    async fn expire(&self) {}
}

#[derive(Clone)]
pub struct TableInfo {
    pub format: FormatNames,
    pub url: String,
    /// The name by which queries most likely know the table.
    pub name: String,
    /// The folder in which readers take files for the table's data.
    pub root: Location,
    /// The state of the table that is written.
    pub state: State,
    /// The version that was opened, if the table has versions.
    pub snapshot: Option<SnapshotId>,
    pub capabilities: Capabilities,
}

/// A snapshot is opened again by this id, which is part of a plan's format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotId {
    /// This is the Delta version or the Iceberg snapshot's id, as text since JSON readers round long numbers. It is
    /// empty if there is none.
    pub version: String,
    /// This tells the table from one that was made anew under its name.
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

/// The ways in which tables differ that the pipeline must allow for.
#[derive(Clone, Copy, Default)]
pub struct Capabilities {
    /// A commit deletes its inputs, and keeps originals for `undo`. Otherwise the inputs stay where they are.
    pub deletes_inputs: bool,
    /// Files that need no rewrite are written too, as they are.
    pub copies_all_files: bool,
    /// The table records a hash of each input.
    pub hashes_inputs: bool,
    /// New files get the ACLs of their inputs, so those must be read.
    pub inherits_grants: bool,
    /// Every listed file is data, so one that is not Parquet is no stray.
    pub lists_only_data: bool,
    /// The table holds its own schema, so a group with no rows needs no file.
    pub has_own_schema: bool,
}

/// A set of a table's files that may merge with each other, and with no others.
#[derive(Clone)]
pub struct Partition {
    pub table: Arc<dyn Table>,
    /// The path within the table is empty, or ends in a slash. Plans store it.
    pub path: String,
    /// This names the partition in the table's state.
    pub id: String,
    /// The files are read through this.
    pub folder: Folder,
    /// The path from the folder that the user named, which `--exclude` is tried on.
    pub path_as_named: String,
    /// The URL of the partition that the rows go to.
    pub output_url: String,
    /// The folder that the new files go to, if it is on a disk.
    pub output_folder: Option<PathBuf>,
}

impl Partition {
    /// Returns the path as summaries show it.
    pub fn label(&self) -> String {
        self.path.strip_suffix('/').unwrap_or(&self.path).to_owned()
    }

    pub fn capabilities(&self) -> Capabilities {
        self.table.info().capabilities
    }

    pub fn is_excluded(&self, filter: &Filter, name: &str) -> bool {
        !filter.exclude.is_empty() && filter.excludes(&format!("{}{name}", self.path_as_named))
    }

    pub async fn list(&self) -> Result<Listing> {
        self.table.list(self).await
    }
}

/// What a table knows of its listed files, by their names.
#[derive(Default)]
pub struct FileNotes {
    /// Another tool's commit markers hide these from readers.
    pub uncommitted: BTreeSet<String>,
    /// These are never read.
    pub left_alone: HashMap<String, SkippedFile>,
    /// The storage tiers that the listing does not show.
    pub tiers: HashMap<String, Tier>,
}

/// A partition's files, once their footers were read.
#[derive(Default)]
pub struct FileScan {
    /// These may be rewritten.
    pub files: Vec<DataFile>,
    /// These were read but must stay as they are. Only their tags matter.
    pub bystanders: Vec<DataFile>,
    pub skipped: Vec<SkippedFile>,
}

pub enum Screening {
    Clear {
        baseline: Baseline,
        /// The number of files that an earlier `--to` has written.
        already_written: usize,
    },
    /// Nothing in the partition may be touched.
    Blocked(Verdict),
}

impl Default for Screening {
    fn default() -> Self {
        Self::Clear { baseline: Baseline::default(), already_written: 0 }
    }
}

/// A partition in which a killed run had left something.
pub struct Recovered {
    pub path: String,
    pub id: String,
    /// This says why the partition cannot be worked on, if it cannot.
    pub obstacle: Option<Verdict>,
}
