//! Chooses a layout for a workload by trying layouts on a sample. This module does no I/O.

mod cost;
mod hill_climb;
mod layout_model;
mod literal;
mod partitions;
mod predicate;
mod ranks;

use std::collections::{BTreeMap, BTreeSet};

use lakepress_core::error::Result;
use lakepress_core::order::SortKey;
use lakepress_core::value::{Domain, Value};

use super::query::Scan;
use cost::CostModel;
use layout_model::PartitionModel;

pub use partitions::Partition;
pub use ranks::Ranked;

/// A reader fetches this much of a file's end, in the hope that it holds the footer.
pub const LEAST_FOOTER_READ: u64 = 16 << 10;
/// At most this many columns are sampled: those that the most query runs filter on.
const MAX_COLUMNS: usize = 10;

pub struct Column {
    pub domain: Domain,
    /// True if the column is in no list, and engines prune on it.
    pub is_key: bool,
    pub may_have_bloom: bool,
}

/// A row group as it is stored now.
pub struct StoredRowGroup {
    pub rows: u64,
    /// The size of each column's chunk.
    pub bytes: Vec<u32>,
    /// The chunks of the sampled columns, keyed by column.
    pub chunks: BTreeMap<usize, StoredChunk>,
}

pub struct StoredChunk {
    pub bounds: Option<[Value; 2]>,
    pub is_all_null: bool,
    pub has_bloom: bool,
}

/// The sample of one partition.
pub struct Sample {
    /// The partition's index in [`Table::partitions`].
    pub partition: usize,
    /// The number of rows in the whole partition.
    pub rows: u64,
    /// The bytes of all the partition's footers.
    pub footer_bytes: u64,
    /// The number of groups in which the partition would be rewritten.
    pub groups: u64,
    pub row_groups: Vec<StoredRowGroup>,
    pub columns: BTreeMap<usize, Ranked>,
}

pub struct Table {
    pub columns: Vec<Column>,
    pub partitions: Vec<Partition>,
    pub samples: Vec<Sample>,
    pub target_size: u64,
    pub bloom_fpp: f64,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Candidate {
    pub order: Vec<SortKey>,
    pub row_group_rows: u64,
    pub page_rows: u64,
    pub blooms: BTreeSet<usize>,
}

/// The parts of the layout that the search may not choose freely.
pub struct Constraints {
    pub row_group_rows: Option<u64>,
    pub page_rows: Option<u64>,
    /// The bloom filter columns that the user asked for. If it is set, no other column gets a filter.
    pub blooms: Option<BTreeSet<usize>>,
    /// The columns that have bloom filters now, and keep them.
    pub kept_blooms: BTreeSet<usize>,
    /// The layout that lakepress last gave the table.
    pub current: Option<Candidate>,
    /// True if all the files have the `current` layout.
    pub is_current_everywhere: bool,
}

/// The scans of one query, and the number of times that it runs.
pub type QueryScans<'a> = (&'a [Scan], u64);

/// A trial rewrite. Given a sort order and the rows in a row group, it returns the bytes that a row takes in each
/// column's dictionary and in its data pages.
pub type Trial<'a> = &'a (dyn Fn(&[SortKey], u64) -> Result<Vec<[f64; 2]>> + Sync);

pub struct Choice {
    /// The best layout, or `None` if no layout would help.
    pub layout: Option<Candidate>,
    pub table_bytes: f64,
    /// The bytes that each query reads, before and after the rewrite.
    pub readings: Vec<[f64; 2]>,
}

/// Returns the columns that a layout could serve, the most used first.
pub fn key_columns(columns: &[Column], demands: &[QueryScans<'_>]) -> Vec<usize> {
    let mut runs = BTreeMap::<usize, f64>::new();
    for (scan, count) in demands.iter().flat_map(|(scans, count)| scans.iter().map(move |scan| (scan, count))) {
        let keys = scan.filter.columns().into_iter().filter(|&at| columns.get(at).is_some_and(|column| column.is_key));
        keys.for_each(|key| *runs.entry(key).or_default() += *count as f64);
    }
    let mut keys: Vec<_> = runs.keys().copied().collect();
    keys.sort_by(|a, b| runs[b].total_cmp(&runs[a]));
    keys.truncate(MAX_COLUMNS);
    keys
}

/// Chooses the best layout on `keys`. The samples must hold those columns, and the columns of the current order.
pub fn choose(
    table: &Table,
    demands: &[QueryScans<'_>],
    keys: &[usize],
    given: &Constraints,
    trial: Trial<'_>,
) -> Result<Choice> {
    let model = CostModel::new(table, demands);
    let layout = if keys.is_empty() { None } else { Some(hill_climb::best(&model, keys, given, trial)?) };
    let simulate = |layout: &Candidate| -> Result<_> {
        Ok(layout_model::simulate(
            table,
            layout,
            &trial(&[SortKey::ascending(layout.order[0].leaf)], layout.row_group_rows)?,
        ))
    };
    // Footers do not show what a page index skips, so a layout that all the files have is simulated too.
    let before = match &given.current {
        Some(current) if given.is_current_everywhere => simulate(current)?,
        _ => table.samples.iter().map(|sample| PartitionModel::stored(table, sample)).collect(),
    };
    let after = layout.as_ref().map(simulate).transpose()?;
    let after = after.as_ref().unwrap_or(&before);
    let reading = |(scans, _): &QueryScans<'_>| {
        [&before, after].map(|partitions| scans.iter().map(|scan| model.bytes_read(partitions, scan)).sum())
    };
    Ok(Choice { layout, table_bytes: model.size(after), readings: demands.iter().map(reading).collect() })
}
