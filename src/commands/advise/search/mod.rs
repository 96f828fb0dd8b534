//! Chooses a layout for a workload, by trying layouts on a sample. No I/O.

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
use cost::Model;
use layout_model::Laid;

pub use partitions::Partition;
pub use ranks::Ranked;

/// A reader takes this much of a file's end, in the hope that it holds the footer.
pub const LEAST_FOOTER_READ: u64 = 16 << 10;
/// The columns that the most runs filter on are sampled, and no more.
const MAX_COLUMNS: usize = 10;

pub struct Column {
    pub domain: Domain,
    /// Whether it is in no list, and engines prune on it.
    pub is_key: bool,
    pub may_have_bloom: bool,
}

/// A row group as it is now.
pub struct StoredRowGroup {
    pub rows: u64,
    /// By column.
    pub bytes: Vec<u32>,
    /// Of the sampled columns.
    pub chunks: BTreeMap<usize, StoredChunk>,
}

pub struct StoredChunk {
    pub bounds: Option<[Value; 2]>,
    pub is_all_null: bool,
    pub has_bloom: bool,
}

/// What was read of one partition.
pub struct Sample {
    /// Among the table's partitions.
    pub partition: usize,
    /// These two are of the whole partition.
    pub rows: u64,
    pub footer_bytes: u64,
    /// How many groups it is rewritten in.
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

/// What is not to be chosen freely.
pub struct Given {
    pub row_group_rows: Option<u64>,
    pub page_rows: Option<u64>,
    /// Those that the user asked for. They and no others.
    pub blooms: Option<BTreeSet<usize>>,
    /// Those that the files have, and keep.
    pub kept_blooms: BTreeSet<usize>,
    /// What lakepress last gave the table.
    pub current: Option<Candidate>,
    /// Whether all the files have it.
    pub is_settled: bool,
}

/// One query: its scans, and how often it runs.
pub type Demand<'a> = (&'a [Scan], u64);

/// The bytes that a row takes in each column's dictionary and in its pages, once rewritten in an order and in row groups of so many rows.
pub type Trial<'a> = &'a (dyn Fn(&[SortKey], u64) -> Result<Vec<[f64; 2]>> + Sync);

pub struct Choice {
    /// None if no layout would help.
    pub layout: Option<Candidate>,
    pub table_bytes: f64,
    /// For each query, the bytes that it reads now and then.
    pub readings: Vec<[f64; 2]>,
}

/// The columns that a layout could serve, the most used first.
pub fn key_columns(columns: &[Column], demands: &[Demand<'_>]) -> Vec<usize> {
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

/// The samples hold the `keys`, and those of the current order.
pub fn choose(
    table: &Table,
    demands: &[Demand<'_>],
    keys: &[usize],
    given: &Given,
    trial: Trial<'_>,
) -> Result<Choice> {
    let model = Model::new(table, demands);
    let layout = if keys.is_empty() { None } else { Some(hill_climb::best(&model, keys, given, trial)?) };
    let simulate = |layout: &Candidate| -> Result<_> {
        Ok(layout_model::simulate(
            table,
            layout,
            &trial(&[SortKey::ascending(layout.order[0].leaf)], layout.row_group_rows)?,
        ))
    };
    // Footers do not show what a page index skips.
    let before = given
        .current
        .as_ref()
        .filter(|_| given.is_settled)
        .map_or_else(|| Ok(table.samples.iter().map(|sample| Laid::stored(table, sample)).collect()), simulate)?;
    let after = layout.as_ref().map(simulate).transpose()?;
    let after = after.as_ref().unwrap_or(&before);
    let reading = |(scans, _): &Demand<'_>| {
        [&before, after].map(|lake| scans.iter().map(|scan| model.bytes_read(lake, scan)).sum())
    };
    Ok(Choice { layout, table_bytes: model.size(after), readings: demands.iter().map(reading).collect() })
}
