//! Groups whose new files are stored, and wait for one commit of their whole table.

use std::collections::BTreeMap;

use async_trait::async_trait;
use lakepress_core::error::{Error, Result};
use lakepress_core::order::SortKey;
use lakepress_core::stats::FileStats;
use serde::{Deserialize, Serialize};

use super::state::encoding::Base64;
use crate::model::upkeep::Upkeep;
use crate::store::object::ObjectRef;

/// A file of a snapshot, by its index among the snapshot's files.
pub type FileId = usize;

pub struct NewFile {
    /// The path as the log will spell it.
    pub path: String,
    pub object: ObjectRef,
    pub stats: FileStats,
}

/// One group's files, and the proven files that hold what is left of their rows.
pub struct StagedGroup {
    /// The inputs are of one partition, and there is at least one.
    pub inputs: Vec<FileId>,
    pub outputs: Vec<NewFile>,
    pub order: Vec<SortKey>,
}

/// A [`StagedGroup`] as a task stores it, with its files as the log spells them. A stored format.
///
/// It has no statistics: bounds are values of the table, and the state may have other readers than the table does.
#[derive(Clone, Serialize, Deserialize)]
pub struct StagedRecord {
    pub(super) inputs: Vec<String>,
    pub(super) outputs: Vec<OutputRecord>,
    pub(super) schema: Option<Base64>,
    pub(super) order: Vec<SortKey>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct OutputRecord {
    pub path: String,
    pub size: u64,
    pub rows: u64,
}

/// The one commit that a run makes to a table.
#[async_trait(?Send)]
pub trait Transaction {
    /// Commits the groups in one step. With none, it still drops the delete files that apply to nothing.
    ///
    /// If it `may_be_repeated`, another process may have made the run's commit already, and that commit is then the answer.
    async fn commit(&self, groups: Vec<StagedGroup>, may_be_repeated: bool) -> Commit;

    fn was_tried(&self) -> bool;

    /// Returns the versions that the run has made, oldest first.
    fn commit_ids(&self) -> Vec<String>;

    /// Does the upkeep of the table's metadata that is due, after the run's last commit. A failure is only a warning,
    /// since the table is whole without it.
    async fn do_upkeep(&self);

    fn upkeep_done(&self) -> Vec<Upkeep>;

    /// For a dry run: tells the user what a commit would do besides replacing files.
    fn announce_plan(&self);

    fn to_record(&self, group: StagedGroup) -> StagedRecord;

    /// Refuses records of which two replace the same file, or which name a file that the snapshot lacks.
    fn check_records(&self, records: &[&StagedRecord]) -> Result<()>;

    /// Restores a group from its record, with the statistics from its new files' footers.
    async fn restore(&self, record: StagedRecord) -> Result<StagedGroup>;

    /// Returns the data files that each position delete file was found to name, for another process to commit by.
    fn delete_targets(&self) -> BTreeMap<String, Vec<String>>;

    fn add_delete_targets(&self, targets: BTreeMap<String, Vec<String>>);
}

#[derive(Default)]
pub struct Commit {
    /// For each group, this has the reason why it is not in the table, if it is not.
    pub rejections: Vec<Option<Error>>,
    /// The new files that are certain to be in no version of the table.
    pub orphans: Vec<ObjectRef>,
    /// This is set if the commit as a whole has failed.
    pub failure: Option<Error>,
}
