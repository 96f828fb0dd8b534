//! Decides which small position delete files are merged. It goes by the manifests alone.

use std::sync::Arc;

use lakepress_core::units::MIB;

use super::tiers::worth_merging;
use crate::model::upkeep::{Upkeep, UpkeepKind};
use crate::table::iceberg::live_files::State;
use crate::table::iceberg::manifest::Entry;
use crate::table::snapshot::PartitionFilter;

/// A merge is due once so many small files could share one. Spark's procedure has the same default.
const MIN_FILES: usize = 5;
const TARGET_SIZE: u64 = 64 * MIB;

/// What a position delete file may refer to, by `write.delete.granularity`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Granularity {
    Partition,
    File,
    /// The engines' defaults differ, so each file keeps the scope that its writer gave it.
    AsWritten,
}

/// Position delete files of one partition that are merged with each other.
pub struct DeleteSet {
    /// There is at least one.
    pub sources: Vec<Arc<Entry>>,
    /// If this is true, each data file gets a delete file of its own.
    pub is_split: bool,
}

/// Cuts files into sets of at most `target_size`.
fn cut(files: Vec<Arc<Entry>>, target_size: u64, is_split: bool) -> Vec<DeleteSet> {
    let mut sets = Vec::<DeleteSet>::new();
    let mut size = 0;
    for file in files {
        size += file.file.size;
        match sets.last_mut() {
            Some(set) if size <= target_size => set.sources.push(file),
            _ => {
                size = file.file.size;
                sets.push(DeleteSet { sources: vec![file], is_split });
            }
        }
    }
    sets.retain(|set| is_split || set.sources.len() > 1);
    sets
}

/// `files` are the small ones of a partition, sorted by the data file that each refers to.
fn due_in_partition(files: &[Arc<Entry>], granularity: Granularity, target_size: u64) -> Vec<DeleteSet> {
    let shared = files.partition_point(|entry| entry.file.target.is_none());
    if granularity == Granularity::File && shared >= MIN_FILES {
        return cut(files.to_vec(), target_size, true);
    }
    let scopes = files.chunk_by(|a, b| granularity == Granularity::Partition || a.file.target == b.file.target);
    let due = scopes.filter(|scope| scope.len() >= MIN_FILES);
    due.flat_map(|scope| cut(worth_merging(scope.to_vec(), |entry| entry.file.size), target_size, false)).collect()
}

pub fn due(state: &State, is_selected: &PartitionFilter<'_>) -> Vec<DeleteSet> {
    let metadata = &state.metadata;
    let target_size = metadata.property("write.delete.target-file-size-bytes").and_then(|size| size.parse().ok());
    let target_size = target_size.unwrap_or(TARGET_SIZE);
    let granularity = match metadata.property("write.delete.granularity").map(str::to_lowercase).as_deref() {
        Some("partition") => Granularity::Partition,
        Some("file") => Granularity::File,
        _ => Granularity::AsWritten,
    };
    let may_merge = |entry: &&Arc<Entry>| {
        let Entry { file, is_delete, is_encrypted, .. } = &***entry;
        *is_delete && file.key.is_none() && file.is_parquet && !is_encrypted && file.size < target_size / 2
    };
    let mut small = Vec::from_iter(state.entries().filter(may_merge).cloned());
    small.sort_by(|a, b| (&a.partition, &a.file.target).cmp(&(&b.partition, &b.file.target)));
    let may_write = |files: &&[Arc<Entry>]| {
        let partition = &files[0].partition;
        let spec = state.specs.get(partition.spec);
        spec.is_ok_and(|spec| spec.unknown_field().is_none() && is_selected(&spec.labels(partition)))
    };
    let partitions = small.chunk_by(|a, b| a.partition == b.partition).filter(may_write);
    partitions.flat_map(|files| due_in_partition(files, granularity, target_size)).collect()
}

pub fn forecast(state: &State, is_selected: &PartitionFilter<'_>) -> Option<Upkeep> {
    let sets = due(state, is_selected);
    summarise(sets.iter().flat_map(|set| &set.sources), sets.len())
}

pub fn summarise<'a>(sources: impl Iterator<Item = &'a Arc<Entry>>, files_out: usize) -> Option<Upkeep> {
    let mut upkeep =
        Upkeep { kind: UpkeepKind::PositionDeletes, files_in: 0, bytes_in: 0, files_out: files_out as u64 };
    for source in sources {
        upkeep.files_in += 1;
        upkeep.bytes_in += source.file.size;
    }
    (upkeep.files_in > 0).then_some(upkeep)
}
