//! A partition's plan: where its rows go, the work that it holds, and why it may have none.

use std::sync::Arc;

use lakepress_core::error::{Error, Kind};
use lakepress_core::file::DataFile;
use lakepress_core::schema::Schema;
use lakepress_rewrite::sample::estimate::Estimate;

use crate::model::group::Group;
use crate::model::summary::{Code, Counts, PartitionSummary, Status, Verdict};
use crate::reader::fetch;
use crate::runtime::context::Context;
use crate::store::Location;
use crate::table::discover::table_root;
use crate::table::plain::Partition;
use crate::table::plain::lease::Holder;
use crate::table::plain::swap::Baseline;
use crate::table::state::plan_cache::Known;

/// A folder to read, and the partition that its rows are written to: itself, but for `--to`.
#[derive(Clone)]
pub struct Route {
    pub source: Location,
    pub target: Partition,
}

impl Route {
    /// The URL of the table that is read.
    pub fn table_url(&self) -> String {
        self.source.at(table_root(&self.source.folder)).url()
    }

    /// The source's path within that table.
    pub fn label(&self) -> String {
        let path = &self.source.folder[table_root(&self.source.folder).len()..];
        path.strip_suffix('/').unwrap_or(path).to_owned()
    }
}

#[derive(Clone)]
pub struct Forecast {
    pub group: Arc<Group>,
    pub prediction: Estimate,
}

impl Forecast {
    /// The most that a group may put on the spill disk: its inputs, what deletes leave of them, its rows and its outputs.
    pub fn spill_needed(&self, context: &Context, Route { source, target }: &Route) -> u64 {
        let Self { group, prediction } = self;
        let is_copied = |file: &&DataFile| !fetch::is_read_in_place(source, file, false);
        let inputs: u64 = group.files.iter().filter(is_copied).map(|file| file.entry.size).sum();
        let inputs = if source.is_remote() || inputs > context.resources.buffer_bytes / 2 { inputs } else { 0 };
        let outputs = if target.place.is_remote() { prediction.bytes } else { 0 };
        let masked: u64 = group.files.iter().filter(|file| file.metadata.deleted > 0).map(|file| file.entry.size).sum();
        let sifted = prediction.scaled(masked as f64 / group.bytes().max(1) as f64).spilled;
        let sifted = if sifted > context.resources.buffer_bytes / 2 { sifted } else { 0 };
        inputs + sifted + prediction.spill_needed(&context.task(group)) + outputs
    }
}

#[derive(Default)]
pub struct Work {
    pub groups: Vec<Forecast>,
    /// For `--to`: the files that are good as they are.
    pub copies: Vec<DataFile>,
    pub seen: Baseline,
}

impl Work {
    pub fn files(&self) -> impl Iterator<Item = &DataFile> {
        self.groups.iter().flat_map(|forecast| &forecast.group.files).chain(&self.copies)
    }
}

/// A group, or files that are copied together: what a budget allows or puts off as a whole.
#[derive(Clone, Copy)]
pub struct Unit {
    pub counts: Counts,
    pub rows_deleted: u64,
    pub is_copy: bool,
}

/// Runs of files with the same protection, each of at most `limit` bytes unless it is one file.
pub fn batches(files: &[DataFile], limit: u64) -> Vec<&[DataFile]> {
    let mut bytes = 0;
    let belongs = |before: &DataFile, file: &DataFile| {
        bytes += before.entry.size;
        let belongs = before.protection == file.protection && bytes + file.entry.size <= limit;
        bytes *= u64::from(belongs);
        belongs
    };
    files.chunk_by(belongs).collect()
}

/// Sets the counts of a summary to those of these units.
pub fn count_units(summary: &mut PartitionSummary, units: &[Unit], keeps_originals: bool) {
    let [mut rewritten, mut copied] = [Counts::default(); 2];
    units.iter().for_each(|unit| *if unit.is_copy { &mut copied } else { &mut rewritten } += unit.counts);
    summary.counts = rewritten;
    summary.files_copied = copied.files_in;
    summary.bytes_copied = copied.bytes_in;
    summary.rows_deleted = units.iter().map(|unit| unit.rows_deleted).sum();
    summary.bytes_kept = if keeps_originals { rewritten.bytes_in } else { 0 };
}

pub fn over_budget(flag: &str) -> Verdict {
    Verdict::new(Status::Deferred, Code::OverBudget, format!("{flag} is used up; the next run goes on"))
}

pub fn leased_to(holder: &Holder) -> Verdict {
    Verdict::new(Status::Busy, Code::Leased, format!("held by {}", holder.description))
}

pub fn writer_at(staging: &str) -> Verdict {
    let reason = format!("a job has written to {staging} within a day; remove it if that job is dead");
    Verdict::new(Status::Busy, Code::WriterActive, reason)
}

pub struct Prepared {
    /// With predictions for counts.
    pub summary: PartitionSummary,
    pub work: Work,
    pub units: Vec<Unit>,
    pub schemas: Vec<Arc<Schema>>,
    /// Set if an earlier run's finding stands in for the footers.
    pub recalled: Option<Known>,
}

impl Prepared {
    pub fn into_plan(self) -> (PartitionSummary, Work) {
        (self.summary, self.work)
    }

    pub fn without_work(route: &Route, verdict: Verdict) -> Self {
        Self {
            summary: PartitionSummary::new(route.label(), verdict),
            work: Work::default(),
            units: Vec::new(),
            schemas: Vec::new(),
            recalled: None,
        }
    }
}

/// What a partition reports when an error ends the work on it.
pub fn verdict_for(error: &Error) -> Verdict {
    match error.kind {
        Kind::Interrupted => Verdict::new(Status::Deferred, Code::Interrupted, &error.message),
        Kind::Changed => {
            Verdict::new(Status::Deferred, Code::InputsChanged, format!("{error}; the next run will try again"))
        }
        Kind::NoSpace => Verdict::new(Status::Failed, Code::NoSpace, format!("{error}. The table is intact")),
        Kind::Proof => Verdict::new(
            Status::Failed,
            Code::ProofFailed,
            format!("{error}. The old files are untouched; please report this"),
        ),
        _ => Verdict::new(Status::Failed, Code::Error, format!("{error}. The old files are untouched")),
    }
}
