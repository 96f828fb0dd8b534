//! What a scan reads of a table, as it is or as a layout would leave it.
//!
//! The engine is taken to work as DuckDB does. It reads every footer, and skips row groups by their statistics and bloom
//! filters, and pages by their index. In a row group of unknown pages it reads the filter's column, and the others for a match.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::layout_model::{Laid, Stretch};
use super::predicate::Probe;
use super::{Demand, Sample, Table};
use crate::commands::advise::query::{Filter, Scan};

/// What the two indexes hold of a page. A reader's buffer also runs on past the last page that it needs.
const INDEX_BYTES_PER_PAGE: f64 = 14.0;
const BYTES_PER_REQUEST: f64 = 3000.0;
/// The engine reads this many row groups in full, before it has learnt that few hold a match.
const EAGER_ROW_GROUPS: f64 = 9.0;
/// These count only in choosing: the share of engines that read a file's whole page index, as DataFusion does,
/// and how many of the table's bytes are worth one that a query reads.
const WHOLE_INDEX: f64 = 0.3;
const STORED_PER_READ: f64 = 2000.0;
/// Layouts are judged on the most frequent shapes of scan, each with this many sets of values.
const MAX_SHAPES: usize = 48;
const VALUES_PER_SHAPE: usize = 32;

/// A scan of one sample, and how much it counts.
struct Case<'a> {
    sample: usize,
    columns: &'a BTreeSet<usize>,
    probe: Probe,
    weight: f64,
}

pub struct Model<'a> {
    pub table: &'a Table,
    cases: Vec<Case<'a>>,
}

impl<'a> Model<'a> {
    pub fn new(table: &'a Table, demands: &[Demand<'a>]) -> Self {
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
            let mut left = runs * (number as f64 + 0.5) / VALUES_PER_SHAPE as f64;
            let (scan, _) = scans.iter().find(|scan| (left -= scan.1, left < 0.0).1).unwrap_or(&scans[0]);
            let mut reach = model.reach(scan);
            // Its partitions have been dropped since, or are yet to come. It will be run on others.
            if let Some(last) = reach.iter().all(|share| *share == 0.0).then(|| reach.last_mut()).flatten() {
                *last = 1.0;
            }
            for (sample, share) in reach.into_iter().enumerate().filter(|(_, share)| *share > 0.0) {
                let mut random = (number % 8 > 0).then(|| Rng::with_seed(model.cases.len() as u64));
                let probe = Probe::new(&scan.filter, table, &table.samples[sample], &mut random);
                let weight = share * runs / all / VALUES_PER_SHAPE as f64;
                model.cases.push(Case { sample, columns: &scan.columns, probe, weight });
            }
        }
        model
    }

    /// For each sample, how many partitions like it the scan reads. The nearest sample stands for each partition.
    fn reach(&self, scan: &Scan) -> Vec<f64> {
        let Table { partitions, samples, columns, .. } = self.table;
        let mut reach = vec![0.0; samples.len()];
        for (at, partition) in partitions.iter().enumerate() {
            let nearest = (0..samples.len()).min_by_key(|&sample| samples[sample].partition.abs_diff(at));
            if let Some(sample) =
                nearest.filter(|_| partition.passes(&scan.filter, columns.len(), &partitions[partitions.len() - 1]))
            {
                reach[sample] += partition.bytes as f64 / partitions[samples[sample].partition].bytes.max(1) as f64;
            }
        }
        reach
    }

    /// Whether some scan would ask a bloom filter on the column.
    pub fn is_looked_up(&self, column: usize) -> bool {
        let asks = |case: &Case<'_>| {
            let slots = self.table.samples[case.sample].columns.keys();
            case.probe
                .sharpest()
                .is_some_and(|(slot, _, is_point)| is_point && slots.copied().nth(slot) == Some(column))
        };
        self.table.columns[column].may_have_bloom && self.cases.iter().any(asks)
    }

    fn read(&self, laid: &Laid, sample: &Sample, columns: &BTreeSet<usize>, probe: &Probe) -> f64 {
        let is_admitted = |stretch: &&Stretch| probe.admits(&stretch.zones);
        let admitted =
            laid.row_groups.iter().filter(|row_group| probe.admits(&row_group.whole.zones)).map(|row_group| {
                let pages =
                    if row_group.pages.is_empty() { std::slice::from_ref(&row_group.whole) } else { &row_group.pages };
                (row_group, pages.iter().filter(is_admitted).map(|page| page.rows).sum::<f64>())
            });
        let admitted: Vec<_> = admitted.collect();
        // All the matches are in the pages that are left.
        let left = laid.scale * admitted.iter().map(|(.., rows)| rows).sum::<f64>();
        let is_found = |share: f64, rows: f64| 1.0 - (-rows * share * sample.rows as f64 / left.max(1.0)).exp();
        let sharpest = probe.sharpest();
        let share = probe.share();
        let mut bytes = 0.0;
        let eager = (EAGER_ROW_GROUPS / (laid.scale * admitted.len() as f64)).min(1.0);
        let tested = sharpest.and_then(|(slot, ..)| sample.columns.keys().nth(slot));
        for (row_group, rows) in admitted {
            let mut opened = 1.0;
            if let Some((slot, share, true)) = sharpest.filter(|(slot, ..)| row_group.bloom_bytes[*slot] > 0.0) {
                bytes += row_group.bloom_bytes[slot] + BYTES_PER_REQUEST;
                opened = (is_found(share, rows) + self.table.bloom_fpp).min(1.0);
            }
            for column in columns.iter().filter(|column| **column < self.table.columns.len()) {
                let [dictionary, data] = laid.chunk(row_group, *column);
                let is_lazy = row_group.pages.is_empty() && tested.is_some_and(|own| own != column);
                let chance = if is_lazy { eager * opened + (1.0 - eager) * is_found(share, rows) } else { opened };
                bytes += opened * INDEX_BYTES_PER_PAGE * row_group.pages.len() as f64;
                bytes += if rows > 0.0 {
                    chance * (dictionary + BYTES_PER_REQUEST + data * rows / row_group.whole.rows)
                } else {
                    0.0
                };
            }
        }
        laid.footer_bytes + laid.scale * bytes
    }

    pub fn bytes_read(&self, lake: &[Laid], scan: &Scan) -> f64 {
        let of_sample = |((laid, sample), reach): ((&Laid, &Sample), f64)| {
            reach * self.read(laid, sample, &scan.columns, &Probe::new(&scan.filter, self.table, sample, &mut None))
        };
        lake.iter()
            .zip(&self.table.samples)
            .zip(self.reach(scan))
            .filter(|(_, reach)| *reach > 0.0)
            .map(of_sample)
            .sum()
    }

    pub fn size(&self, lake: &[Laid]) -> f64 {
        let all = Scan { filter: Filter::Any, columns: BTreeSet::new() };
        lake.iter().zip(self.reach(&all)).map(|(laid, reach)| reach * laid.bytes).sum()
    }

    /// What a scan costs in the mean, in bytes.
    pub fn cost(&self, lake: &[Laid]) -> f64 {
        let of_case = |case: &Case<'_>| {
            let laid = &lake[case.sample];
            let besides = WHOLE_INDEX * INDEX_BYTES_PER_PAGE * laid.pages + laid.bytes / STORED_PER_READ;
            case.weight * (self.read(laid, &self.table.samples[case.sample], case.columns, &case.probe) + besides)
        };
        self.cases.iter().map(of_case).sum()
    }
}
