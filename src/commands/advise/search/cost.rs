//! Estimates the bytes that a scan reads from a table, either as it is stored or as a layout would leave it.
//!
//! The model assumes an engine that works as DuckDB does. It reads every footer, skips row groups by their statistics
//! and bloom filters, and skips pages by the page index. In a row group whose pages are unknown, it reads the filter's
//! column, and reads the other columns only if a row matches.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::layout_model::{PartitionModel, RowRange};
use super::predicate::Predicate;
use super::{QueryScans, Sample, Table};
use crate::commands::advise::query::{Filter, Scan};

/// The bytes that one page takes in the column index and the offset index together.
const INDEX_BYTES_PER_PAGE: f64 = 14.0;
/// The bytes that a reader's buffer takes in past the last page that it needs.
const BYTES_PER_REQUEST: f64 = 3000.0;
/// The engine reads this many row groups in full before it has learnt that few of them hold a match.
const EAGER_ROW_GROUPS: f64 = 9.0;
/// The share of engines that read a file's whole page index, as DataFusion does. It counts only in choosing a layout.
const WHOLE_INDEX: f64 = 0.3;
/// This many stored bytes cost as much as one byte that a query reads. It counts only in choosing a layout.
const STORED_PER_READ: f64 = 2000.0;
/// Layouts are judged on this many of the most frequent shapes of scan. Scans have the same shape if they filter on the
/// same columns and read the same columns.
const MAX_SHAPES: usize = 48;
/// Each shape is tried with this many sets of values.
const VALUES_PER_SHAPE: usize = 32;

/// One scan of one sample, with its weight in the mean cost.
struct Case<'a> {
    sample: usize,
    columns: &'a BTreeSet<usize>,
    predicate: Predicate,
    weight: f64,
}

pub struct CostModel<'a> {
    pub table: &'a Table,
    cases: Vec<Case<'a>>,
}

/// Counts through the runs of all `scans` in order, and returns the scan that run number `run` belongs to.
fn scan_at<'a>(scans: &[(&'a Scan, f64)], run: f64) -> &'a Scan {
    let mut left = run;
    for (scan, runs) in scans {
        left -= runs;
        if left < 0.0 {
            return scan;
        }
    }
    scans[0].0
}

impl<'a> CostModel<'a> {
    pub fn new(table: &'a Table, demands: &[QueryScans<'a>]) -> Self {
        let mut shapes = BTreeMap::<_, Vec<_>>::new();
        for (scan, runs) in demands.iter().flat_map(|(scans, runs)| scans.iter().map(move |scan| (scan, *runs as f64)))
        {
            shapes.entry((scan.filter.columns(), &scan.columns)).or_default().push((scan, runs));
        }
        let total = |scans: &[(&Scan, f64)]| scans.iter().map(|scan| scan.1).sum::<f64>();
        let mut shapes: Vec<_> = shapes.into_values().map(|scans| (total(&scans), scans)).collect();
        shapes.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut model = Self { table, cases: Vec::new() };
        let all = shapes.iter().map(|shape| shape.0).sum::<f64>();
        for ((runs, scans), number) in
            shapes.iter().take(MAX_SHAPES).flat_map(|shape| (0..VALUES_PER_SHAPE).map(move |number| (shape, number)))
        {
            let scan = scan_at(scans, runs * (number as f64 + 0.5) / VALUES_PER_SHAPE as f64);
            let mut coverage = model.coverage(scan);
            // The scan's partitions have been dropped since, or are yet to come. It will be run on others.
            if coverage.iter().all(|share| *share == 0.0)
                && let Some(last) = coverage.last_mut()
            {
                *last = 1.0;
            }
            for (sample, share) in coverage.into_iter().enumerate().filter(|(_, share)| *share > 0.0) {
                let mut random = (number % 8 > 0).then(|| Rng::with_seed(model.cases.len() as u64));
                let predicate = Predicate::new(&scan.filter, table, &table.samples[sample], &mut random);
                let weight = share * runs / all / VALUES_PER_SHAPE as f64;
                model.cases.push(Case { sample, columns: &scan.columns, predicate, weight });
            }
        }
        model
    }

    /// Returns, for each sample, how many partitions of that sample's size the scan reads. Each partition is
    /// represented by the nearest sample.
    fn coverage(&self, scan: &Scan) -> Vec<f64> {
        let Table { partitions, samples, columns, .. } = self.table;
        let mut coverage = vec![0.0; samples.len()];
        for (at, partition) in partitions.iter().enumerate() {
            let nearest = (0..samples.len()).min_by_key(|&sample| samples[sample].partition.abs_diff(at));
            if let Some(sample) = nearest
                && partition.passes(&scan.filter, columns.len(), &partitions[partitions.len() - 1])
            {
                coverage[sample] += partition.bytes as f64 / partitions[samples[sample].partition].bytes.max(1) as f64;
            }
        }
        coverage
    }

    /// Returns true if some scan would consult a bloom filter on the column.
    pub fn is_looked_up(&self, column: usize) -> bool {
        let asks = |case: &Case<'_>| {
            let slots = self.table.samples[case.sample].columns.keys();
            case.predicate
                .most_selective()
                .is_some_and(|(slot, _, is_point)| is_point && slots.copied().nth(slot) == Some(column))
        };
        self.table.columns[column].may_have_bloom && self.cases.iter().any(asks)
    }

    /// Returns the bytes that a scan of `columns` reads from one sampled partition.
    fn read(
        &self,
        partition: &PartitionModel,
        sample: &Sample,
        columns: &BTreeSet<usize>,
        predicate: &Predicate,
    ) -> f64 {
        let is_admitted = |range: &&RowRange| predicate.admits(&range.zones);
        let admitted =
            partition.row_groups.iter().filter(|row_group| predicate.admits(&row_group.whole.zones)).map(|row_group| {
                let pages =
                    if row_group.pages.is_empty() { std::slice::from_ref(&row_group.whole) } else { &row_group.pages };
                (row_group, pages.iter().filter(is_admitted).map(|page| page.rows).sum::<f64>())
            });
        let admitted: Vec<_> = admitted.collect();
        // All the matching rows are in the pages that were not skipped.
        let left = partition.scale * admitted.iter().map(|(.., rows)| rows).sum::<f64>();
        let match_chance = |share: f64, rows: f64| 1.0 - (-rows * share * sample.rows as f64 / left.max(1.0)).exp();
        let most_selective = predicate.most_selective();
        let share = predicate.share();
        let mut bytes = 0.0;
        let eager = (EAGER_ROW_GROUPS / (partition.scale * admitted.len() as f64)).min(1.0);
        let tested = most_selective.and_then(|(slot, ..)| sample.columns.keys().nth(slot));
        for (row_group, rows) in admitted {
            let mut opened = 1.0;
            if let Some((slot, share, true)) = most_selective.filter(|(slot, ..)| row_group.bloom_bytes[*slot] > 0.0) {
                bytes += row_group.bloom_bytes[slot] + BYTES_PER_REQUEST;
                opened = (match_chance(share, rows) + self.table.bloom_fpp).min(1.0);
            }
            for column in columns.iter().filter(|column| **column < self.table.columns.len()) {
                let [dictionary, data] = partition.chunk(row_group, *column);
                let is_lazy = row_group.pages.is_empty() && tested.is_some_and(|own| own != column);
                let chance = if is_lazy { eager * opened + (1.0 - eager) * match_chance(share, rows) } else { opened };
                bytes += opened * INDEX_BYTES_PER_PAGE * row_group.pages.len() as f64;
                if rows > 0.0 {
                    bytes += chance * (dictionary + BYTES_PER_REQUEST + data * rows / row_group.whole.rows);
                }
            }
        }
        partition.footer_bytes + partition.scale * bytes
    }

    pub fn bytes_read(&self, partitions: &[PartitionModel], scan: &Scan) -> f64 {
        let of_sample = |((partition, sample), coverage): ((&PartitionModel, &Sample), f64)| {
            coverage
                * self.read(
                    partition,
                    sample,
                    &scan.columns,
                    &Predicate::new(&scan.filter, self.table, sample, &mut None),
                )
        };
        partitions
            .iter()
            .zip(&self.table.samples)
            .zip(self.coverage(scan))
            .filter(|(_, coverage)| *coverage > 0.0)
            .map(of_sample)
            .sum()
    }

    /// Returns the size of the whole table, in bytes.
    pub fn size(&self, partitions: &[PartitionModel]) -> f64 {
        let all = Scan { filter: Filter::Any, columns: BTreeSet::new() };
        partitions.iter().zip(self.coverage(&all)).map(|(partition, coverage)| coverage * partition.bytes).sum()
    }

    /// Returns the mean cost of a scan, in bytes.
    pub fn cost(&self, partitions: &[PartitionModel]) -> f64 {
        let of_case = |case: &Case<'_>| {
            let partition = &partitions[case.sample];
            let overhead = WHOLE_INDEX * INDEX_BYTES_PER_PAGE * partition.pages + partition.bytes / STORED_PER_READ;
            case.weight
                * (self.read(partition, &self.table.samples[case.sample], case.columns, &case.predicate) + overhead)
        };
        self.cases.iter().map(of_case).sum()
    }
}
