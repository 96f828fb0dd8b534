//! The writers' own account of a table, which shares no code with the vacuum, and by which the vacuum is judged.

use std::collections::BTreeSet;
use std::sync::Arc;

use lakepress_core::error::Result;
use parking_lot::Mutex;

use super::lake::{Lake, checksum_of, is_foreign};
use crate::store::Location;
use crate::table::history::History;
use crate::tests::simulation::disk::Disk;
use crate::tests::simulation::process::Process;

/// What a writer does, in one instant. It comes with a number that chooses the file or the version, 0 for the oldest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Write {
    Append,
    DeleteFile,
    /// This adds an Iceberg delete file, or two Delta deletion vectors in one file.
    DeleteRows,
    Compact,
    /// This is Iceberg's rollback, or Delta's RESTORE.
    RollBack,
    /// This merges Iceberg's manifests and adds statistics, or writes a Delta checkpoint.
    Tidy,
    /// A writer dies before its commit, and leaves its files.
    Fail,
    /// A writer stores a file, and commits it later.
    Begin,
    Finish,
    /// A plan is made, and a task writes its output. With a choice of 3 or 7, it lies under another `--state`.
    Plan,
    CommitPlan,
    AbortPlan,
    // Only Iceberg has the rest.
    /// A streaming writer appends, and leaves its offsets in the commit.
    Stream,
    Stage,
    CherryPick,
    Tag,
    Branch,
    AppendToBranch,
    DropRef,
}

pub trait Model: Send + Sized + 'static {
    /// The writes of a random history, and those of a vacuum's rivals. One that is listed twice is twice as likely.
    const WRITES: &[Write];
    const RIVALS: &[Write];
    const UUID: &str = "7f1c2b9e-3d4a-4b5c-8d6e-0a1b2c3d4e5f";

    /// Creates the table with one file. `variant` chooses its format's version, its catalog and its properties.
    fn create(lake: &mut Lake, disk: &mut Disk, variant: usize) -> Self;

    fn head(&self) -> i64;

    /// Commits a file that is stored already, beside the live files or in their place.
    fn add(&mut self, lake: &mut Lake, disk: &mut Disk, key: String, replaces_all: bool);

    /// Does one of the writes that differ between the formats.
    fn write(&mut self, lake: &mut Lake, disk: &mut Disk, write: Write, choice: usize);

    /// Says why the vacuum with this id should not have deleted a file, if it should not.
    fn objection(&self, lake: &Lake, disk: &Disk, vacuum: u32, key: &str) -> Option<String>;

    /// Returns the files that must be there, whatever any vacuum was told.
    fn needed(&self) -> BTreeSet<&str>;

    /// Returns the files that a vacuum may leave when every version but the heads is past the retention.
    fn lasting(&self, disk: &Disk) -> BTreeSet<String>;

    /// Judges what a vacuum has left when it has ended.
    fn vacuum_ended(&mut self, _lake: &mut Lake, _disk: &mut Disk, _vacuum: u32, _has_succeeded: bool) {}

    /// Opens the table with the real code.
    async fn open(scene: &Shared<Self>, process: &Arc<Process>, root: &Location) -> Result<Box<dyn History>>;
}

pub struct Scene<M> {
    pub lake: Lake,
    pub table: M,
}

/// This is locked after the disk, never before it.
pub type Shared<M> = Arc<Mutex<Scene<M>>>;

fn case_of_deletion(key: &str) -> &'static str {
    match key.rsplit('.').next().unwrap() {
        "tmp" => "a probe is deleted",
        _ if key.contains("/_delta_log/") => "a file of the log is deleted",
        "json" => "a metadata file is deleted",
        "avro" => "a manifest or a list is deleted",
        "bin" => "a file of deletion vectors is deleted",
        "parquet" => "a data file is deleted",
        _ => "another file is deleted",
    }
}

impl<M: Model> Scene<M> {
    pub fn write(&mut self, disk: &mut Disk, write: Write, choice: usize) {
        disk.note(format!("writer: {write:?} {choice}"));
        let Self { lake, table } = self;
        match write {
            Write::Append | Write::Compact => {
                let key = lake.data_file(disk);
                table.add(lake, disk, key, write == Write::Compact);
            }
            Write::Begin => lake.begin_write(disk),
            Write::Finish => {
                let Some(key) = lake.finish_write(disk) else { return };
                table.add(lake, disk, key, false);
            }
            Write::Plan => lake.open_plan(disk, table.head(), M::UUID, choice % 4 == 3),
            Write::CommitPlan => {
                let Some(key) = lake.end_plan(disk) else { return };
                if !lake.vacuums.is_empty() {
                    lake.count("a plan commits during a vacuum");
                }
                table.add(lake, disk, key, true);
            }
            Write::AbortPlan => drop(lake.end_plan(disk)),
            _ => table.write(lake, disk, write, choice),
        }
    }

    pub fn check_deletion(&mut self, disk: &mut Disk, vacuum: u32, key: &str) {
        let Self { lake, table } = self;
        lake.count(case_of_deletion(key));
        let objection = if is_foreign(key) {
            Some("it is not the table's".into())
        } else if lake.pending().any(|pending| pending == key) {
            Some("a writer or a plan is about to commit it".into())
        } else if lake.vacuums[&vacuum].got_unclear_answer {
            Some("the answer to its expiry was unclear".into())
        } else {
            table.objection(lake, disk, vacuum, key)
        };
        if let Some(objection) = objection {
            lake.fail(disk, format!("vacuum {vacuum} has deleted {key}, though {objection}"));
        }
    }

    pub fn check_whole(&self, disk: &mut Disk) {
        let mut needed = self.table.needed().into_iter().chain(self.lake.pending());
        if let Some(key) = needed.find(|key| !disk.objects.contains_key(*key)) {
            self.lake.fail(disk, format!("{key} is needed, and it is gone"));
        }
    }

    pub fn check_no_garbage(&self, disk: &mut Disk, lasting: &BTreeSet<String>) {
        let checksums = BTreeSet::from_iter(lasting.iter().map(|key| checksum_of(key)));
        let is_garbage = |key: &&String| !is_foreign(key) && !lasting.contains(*key) && !checksums.contains(*key);
        let garbage = Vec::from_iter(disk.objects.keys().filter(is_garbage).cloned());
        if !garbage.is_empty() {
            self.lake.fail(disk, format!("garbage is left: {garbage:?}"));
        }
    }
}
