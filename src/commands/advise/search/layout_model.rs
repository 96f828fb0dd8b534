//! Models the row groups and pages of a sampled partition, either as they are stored or as a layout would leave them.

use std::ops::Range;

use lakepress_core::order;
use lakepress_rewrite::sort::kd::Tree;

use super::ranks::{Ranked, Zone};
use super::{Candidate, LEAST_FOOTER_READ, Sample, StoredChunk, StoredRowGroup, Table};

const FOOTER_BYTES_PER_CHUNK: f64 = 125.0;
/// The overhead of a page: its header, and what the codec loses by starting afresh.
const BYTES_PER_PAGE: f64 = 150.0;
/// Clustering aims to fill each row group to this share of its limit.
const FILL: f64 = 0.95;

/// The rows of a page or of a row group, with their statistics.
pub struct RowRange {
    pub rows: f64,
    /// The statistics of each sampled column, indexed by slot: the column's index among the sampled ones.
    pub zones: Vec<Zone>,
}

pub struct RowGroup {
    pub whole: RowRange,
    /// The row group's pages. The list is empty if they are not known.
    pub pages: Vec<RowRange>,
    /// The size of each sampled column's bloom filter, indexed by slot.
    pub bloom_bytes: Vec<f64>,
    /// The size of each column chunk of a stored row group. The list is empty for a simulated one.
    bytes: Vec<u32>,
}

pub struct PartitionModel {
    pub row_groups: Vec<RowGroup>,
    /// The number of real row groups that each of `row_groups` represents.
    pub scale: f64,
    pub footer_bytes: f64,
    /// The number of pages in the whole partition.
    pub pages: f64,
    /// The size of the whole partition.
    pub bytes: f64,
    /// The bytes that a row takes in each column's dictionary and in its data pages. The list is empty for a stored
    /// partition.
    per_row: Vec<[f64; 2]>,
}

fn bloom_bytes(table: &Table, sample: &Sample, ranked: &Ranked, zone: Zone, rows: f64) -> f64 {
    let values = ranked.values_in(zone, sample.rows as f64).max(1.0);
    let bits_per_value = -1.6 * table.bloom_fpp.log2();
    ((values * (1.0 - (-rows / values).exp()) * bits_per_value / 8.0) as u64).max(32).next_power_of_two() as f64
}

/// Cuts `points` into equal ranges of about `size` points or fewer.
fn evenly(points: Range<usize>, size: f64) -> impl Iterator<Item = Range<usize>> {
    let step = points.len().div_ceil((points.len() as f64 / size).ceil().max(1.0) as usize).max(1);
    points.clone().step_by(step).map(move |start| start..points.end.min(start + step))
}

impl PartitionModel {
    pub fn stored(table: &Table, sample: &Sample) -> Self {
        let row_group = |stored: &StoredRowGroup| {
            let rows = stored.rows as f64;
            let of_column = |(ranked, chunk): (&Ranked, &StoredChunk)| {
                let unbounded = if chunk.is_all_null { [1, 0] } else { [0, ranked.last_position()] };
                let positions =
                    chunk.bounds.as_ref().map_or(unbounded, |ends| ends.each_ref().map(|end| ranked.position(end)));
                let zone = Zone { positions, has_nulls: ranked.null_share() > 0.0 };
                (zone, if chunk.has_bloom { bloom_bytes(table, sample, ranked, zone, rows) } else { 0.0 })
            };
            let (zones, bloom_bytes) = sample.columns.values().zip(stored.chunks.values()).map(of_column).unzip();
            RowGroup { whole: RowRange { rows, zones }, pages: Vec::new(), bloom_bytes, bytes: stored.bytes.clone() }
        };
        let row_groups: Vec<_> = sample.row_groups.iter().map(row_group).collect();
        Self {
            scale: sample.rows as f64 / row_groups.iter().map(|row_group| row_group.whole.rows).sum::<f64>().max(1.0),
            row_groups,
            footer_bytes: sample.footer_bytes as f64,
            pages: 0.0,
            bytes: table.partitions[sample.partition].bytes as f64,
            per_row: Vec::new(),
        }
    }

    fn simulated(table: &Table, sample: &Sample, layout: &Candidate, per_row: &[[f64; 2]]) -> Self {
        let axes: Vec<_> = layout.order.iter().map(|key| &sample.columns[&key.leaf].axis).collect();
        let count = axes[0].ranks.len();
        let scale = sample.groups as f64;
        let rows_per_point = sample.rows as f64 / scale / count as f64;
        let [block, cell] =
            [layout.row_group_rows, layout.page_rows].map(|rows| (rows as f64 / rows_per_point).max(4.0));
        let (points, blocks): (_, Vec<Vec<_>>) = if order::is_clustered(&layout.order) {
            let weights: Vec<_> = layout.order.iter().map(|key| f64::from(key.weight)).collect();
            let tree = Tree::grow(&axes, &weights, [if count as f64 > block { FILL * block } else { block }, cell]);
            let blocks = tree.cells.chunk_by(|_, next| !next.starts_block).flat_map(|cells| match cells {
                [same] => Vec::from_iter(evenly(same.points.clone(), block).map(|all| evenly(all, cell).collect())),
                _ => vec![cells.iter().map(|cell| cell.points.clone()).collect()],
            });
            let blocks = blocks.collect();
            (tree.points, blocks)
        } else {
            let mut points: Vec<_> = (0..count as u32).collect();
            let ranks = |point: u32| axes.iter().map(move |axis| axis.ranks[point as usize]);
            points.sort_unstable_by(|&a, &b| ranks(a).cmp(ranks(b)));
            (points, evenly(0..count, block).map(|all| evenly(all, cell).collect()).collect())
        };
        let page = |part: Range<usize>| RowRange {
            rows: part.len() as f64 * rows_per_point,
            zones: sample.columns.values().map(|ranked| ranked.zone(&points[part.clone()], rows_per_point)).collect(),
        };
        let row_group = |parts: Vec<Range<usize>>| {
            let pages: Vec<_> = parts.into_iter().map(page).collect();
            let zone = |slot: usize| pages.iter().map(|page| page.zones[slot]).fold(pages[0].zones[slot], Zone::with);
            let whole = RowRange {
                rows: pages.iter().map(|page| page.rows).sum(),
                zones: (0..sample.columns.len()).map(zone).collect(),
            };
            RowGroup { bloom_bytes: vec![0.0; whole.zones.len()], whole, pages, bytes: Vec::new() }
        };
        let row_groups: Vec<_> = blocks.into_iter().map(row_group).collect();
        let for_page = BYTES_PER_PAGE / layout.page_rows as f64;
        let per_row: Vec<_> = per_row.iter().map(|[dictionary, pages]| [*dictionary, pages + for_page]).collect();
        let bytes = sample.rows as f64 * per_row.iter().flatten().sum::<f64>();
        let chunks = scale * (row_groups.len() * per_row.len()) as f64;
        let files = (bytes / table.target_size as f64).round();
        let footer_bytes = FOOTER_BYTES_PER_CHUNK * chunks + LEAST_FOOTER_READ as f64 * files.max(1.0);
        let pages = (per_row.len() as u64 * sample.rows.div_ceil(layout.page_rows)) as f64;
        Self { row_groups, scale, footer_bytes, pages, bytes, per_row }
    }

    /// Returns two sizes for a column chunk: the bytes that are read for any of its rows, and the rest.
    pub fn chunk(&self, row_group: &RowGroup, column: usize) -> [f64; 2] {
        let simulated = || self.per_row[column].map(|bytes| bytes * row_group.whole.rows);
        row_group.bytes.get(column).map_or_else(simulated, |bytes| [0.0, f64::from(*bytes)])
    }
}

pub fn simulate(table: &Table, layout: &Candidate, per_row: &[[f64; 2]]) -> Vec<PartitionModel> {
    let mut partitions: Vec<_> =
        table.samples.iter().map(|sample| PartitionModel::simulated(table, sample, layout, per_row)).collect();
    layout.blooms.iter().for_each(|&column| set_bloom(table, &mut partitions, column, true));
    partitions
}

pub fn set_bloom(table: &Table, partitions: &mut [PartitionModel], column: usize, is_on: bool) {
    for (partition, sample) in partitions.iter_mut().zip(&table.samples) {
        let Some(slot) = sample.columns.keys().position(|own| *own == column) else { continue };
        for RowGroup { whole, bloom_bytes: sizes, .. } in &mut partition.row_groups {
            let size = if is_on {
                bloom_bytes(table, sample, &sample.columns[&column], whole.zones[slot], whole.rows)
            } else {
                0.0
            };
            partition.bytes += partition.scale * (size - sizes[slot]);
            sizes[slot] = size;
        }
    }
}
