//! A partition's plan: the work that it holds, or why it has none.

use std::sync::Arc;

use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::DataFile;
use lakepress_core::schema::Schema;
use lakepress_rewrite::sample::estimate::Estimate;

use crate::model::batches;
use crate::model::group::Group;
use crate::model::summary::{Counts, PartitionSummary, SkippedFile, Status, Verdict};
use crate::reader::{FetchPurpose, is_read_in_place};
use crate::runtime::rewriter::Rewriter;
use crate::table::Partition;
use crate::table::baseline::Baseline;
use crate::table::state::plan_cache::CachedPlan;

pub struct PartitionPlan {
    /// The summary has estimates for counts.
    pub summary: PartitionSummary,
    pub work: Work,
    pub items: Vec<WorkItem>,
    /// The schemas of the files whose footers were read.
    pub schemas: Vec<Arc<Schema>>,
    /// This is set if an earlier run's plan stands in for the footers.
    pub cached: Option<CachedPlan>,
}

impl PartitionPlan {
    pub fn without_work(partition: &Partition, verdict: Verdict) -> Self {
        Self {
            summary: PartitionSummary::new(partition.label(), verdict),
            work: Work::default(),
            items: Vec::new(),
            schemas: Vec::new(),
            cached: None,
        }
    }

    pub fn is_planned(&self) -> bool {
        self.summary.verdict.status == Status::Planned
    }
}

#[derive(Default)]
pub struct Work {
    pub groups: Vec<PlannedGroup>,
    /// The files that are copied as they are, in a table that copies all files.
    pub copies: Vec<DataFile>,
    pub baseline: Baseline,
}

impl Work {
    pub fn files(&self) -> impl Iterator<Item = &DataFile> {
        self.groups.iter().flat_map(|planned| &planned.group.files).chain(&self.copies)
    }
}

#[derive(Clone)]
pub struct PlannedGroup {
    pub group: Arc<Group>,
    pub estimate: Estimate,
}

impl PlannedGroup {
    /// Returns the most that the group may put on the spill disk: its inputs, what deletes leave of them, its rows and its outputs.
    pub fn spill_needed(&self, partition: &Partition, rewriter: &Rewriter) -> u64 {
        let Self { group, estimate } = self;
        let source = &partition.folder;
        let unless_held_in_memory = |bytes: u64| if bytes > rewriter.resources.buffer_bytes / 2 { bytes } else { 0 };
        let copied = group.files.iter().filter(|file| !is_read_in_place(source, file, FetchPurpose::Rewrite));
        let copied_bytes = copied.map(|file| file.entry.size).sum();
        let inputs = if source.is_remote() { copied_bytes } else { unless_held_in_memory(copied_bytes) };
        let outputs = if partition.output_folder.is_none() { estimate.bytes } else { 0 };
        let with_deletes: u64 =
            group.files.iter().filter(|file| file.metadata.deleted > 0).map(|file| file.entry.size).sum();
        let filtered =
            unless_held_in_memory(estimate.scaled(with_deletes as f64 / group.bytes().max(1) as f64).spilled);
        inputs + filtered + estimate.spill_needed(&rewriter.for_group(group)) + outputs
    }
}

/// A group, or files that are copied together: what a budget allows or puts off as a whole.
#[derive(Clone, Copy)]
pub struct WorkItem {
    pub counts: Counts,
    pub rows_deleted: u64,
    pub is_copy: bool,
}

/// Cuts files that are to be copied into batches of one protection, each of at most `limit` bytes unless it is one file.
pub fn copy_batches(files: &[DataFile], limit: u64) -> Vec<&[DataFile]> {
    let alike = files.chunk_by(|a, b| a.protection == b.protection);
    alike.flat_map(|files| batches::up_to(files, limit, usize::MAX, |file| file.entry.size)).collect()
}

/// Sets the counts of a summary to those of these items.
pub fn count_items(summary: &mut PartitionSummary, items: &[WorkItem], keeps_originals: bool) {
    let mut rewritten = Counts::default();
    let mut copied = Counts::default();
    for item in items {
        if item.is_copy {
            copied += item.counts;
        } else {
            rewritten += item.counts;
        }
    }
    summary.counts = rewritten;
    summary.files_copied = copied.files_in;
    summary.bytes_copied = copied.bytes_in;
    summary.rows_deleted = items.iter().map(|item| item.rows_deleted).sum();
    summary.bytes_kept = if keeps_originals { rewritten.bytes_in } else { 0 };
}

/// Takes the files that cannot be read out of a group, and names them. It fails if a fault is not a file's own.
pub fn drop_bad_inputs(group: &Group, faults: Vec<(usize, Error)>, skipped: &mut Vec<SkippedFile>) -> Result<Group> {
    // Of several faults of one file, the first counts.
    let faults: std::collections::BTreeMap<_, _> = faults.into_iter().rev().collect();
    for (&index, error) in &faults {
        let name = &group.files[index].entry.name;
        if error.is_stale() {
            return Err(Error::new(Kind::Changed, format!("{name} was removed or overwritten after it was listed")));
        }
        skipped.push(SkippedFile::of_error(name, error).ok_or_else(|| error.clone())?);
    }
    let files =
        group.files.iter().enumerate().filter(|(index, _)| !faults.contains_key(index)).map(|(_, file)| file.clone());
    Ok(Group { files: files.collect(), order: group.order.clone(), bucket: group.bucket.clone(), limit: group.limit })
}
