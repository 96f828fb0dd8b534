//! Arranges a batch's rows into row groups, and those into pages, that each cover a narrow range of every key.
//! Inside a page, rows are sorted.

use std::ops::Range;

use lakepress_core::order::{MAX_CLUSTERED, SortKey};
use rayon::prelude::*;

use super::kd::{Axis, Tree};
use super::{Digits, radix};
use crate::column::{RowId, ids_of, row_ids};
use crate::read::batch::Batch;
use crate::sizing::RowGroupRows;

/// The number of the sampled rows for each row group, whose size is then known to about a twentieth, and for each page.
const POINTS: [usize; 2] = [512, 48];
const MAX_POINTS: usize = 1 << 19;
/// Up to this many rows are all looked at.
const FEW: usize = 1 << 16;

pub struct RowGroup {
    pub rows: Range<usize>,
    /// The row, within the row group, at which each page ends.
    pub page_ends: Vec<usize>,
}

/// Returns the rows in their new order, and the row groups. A row group has at most `sizes[0]` rows, and a page about
/// `sizes[1]`. Equal keys keep their order.
pub fn arrange(
    order: &[SortKey],
    batch: &Batch<'_>,
    weights: &[f64],
    sizes: [usize; 2],
) -> (Vec<RowId>, Vec<RowGroup>) {
    let digits = Digits::new(order, &batch.keys, &batch.block_rows);
    let tree = grow(&digits, &batch.block_rows, weights, sizes);
    let (mut rows, counts) = group_by_cell(&digits, &batch.block_rows, weights.len(), &tree);
    let mut rest = &mut rows[..];
    let cells: Vec<_> = counts.iter().filter_map(|&count| rest.split_off_mut(..count)).collect();
    cells.into_par_iter().with_max_len(8).for_each(|rows| digits.sort(rows));

    let mut row_groups = Vec::<RowGroup>::new();
    let mut start = 0;
    let cells: Vec<_> = tree.cells.iter().map(|cell| cell.starts_block).zip(counts).collect();
    for block in cells.chunk_by(|_, (starts_block, _)| !starts_block) {
        // A block is too large if its keys are all the same, or if the sample misled.
        let count = block.iter().map(|cell| cell.1).sum::<usize>();
        let first = start;
        let even = count.div_ceil(count.div_ceil(sizes[0]).max(1));
        for &(_, count) in block {
            for page in RowGroupRows::at_most((sizes[1] * 3 / 2).min(sizes[0]) as u64).cut(start..start + count) {
                let has_room = |last: &&mut RowGroup| last.rows.len() < even && page.end - last.rows.start <= sizes[0];
                match row_groups.last_mut().filter(has_room) {
                    Some(last) if page.start > first => {
                        last.rows.end = page.end;
                        last.page_ends.push(last.rows.len());
                    }
                    _ => row_groups.push(RowGroup { page_ends: vec![page.len()], rows: page }),
                }
            }
            start += count;
        }
    }
    (rows, row_groups)
}

fn grow(digits: &Digits<'_>, block_rows: &[usize], weights: &[f64], sizes: [usize; 2]) -> Tree<u64> {
    let rows: usize = block_rows.iter().sum();
    let wanted = (rows / sizes[0] * POINTS[0]).max(rows / sizes[1] * POINTS[1]).min(rows / 16).clamp(FEW, MAX_POINTS);
    let step = rows.div_ceil(wanted).max(1);
    let mut random = fastrand::Rng::with_seed(rows as u64);
    let mut sample = Vec::with_capacity(wanted);
    let mut ids = row_ids(block_rows);
    // Gaps of random length, since rows can repeat in a pattern.
    while let Some(id) = ids.nth(if sample.is_empty() { 0 } else { random.usize(..2 * step - 1) }) {
        sample.push(id);
    }
    let axis_of = |key: usize| {
        let values: Vec<_> = sample.iter().map(|&id| digits.ordinal(key, id)).collect();
        Axis::new(values.len(), |a, b| values[a].cmp(&values[b]))
    };
    let axes: Vec<_> = (0..weights.len()).into_par_iter().map(axis_of).collect();
    let [block, cell] = sizes.map(|size| size as f64 * sample.len() as f64 / rows.max(1) as f64);
    // A margin of twice the sample's error leaves few row groups too large.
    let block = if step == 1 || rows <= sizes[0] { block } else { (block - 2.0 * block.sqrt()).max(block / 2.0) };
    let tree = Tree::grow(&Vec::from_iter(&axes), weights, [block, cell]);
    tree.with_values(|key, point| digits.ordinal(key, sample[point]))
}

/// Returns the rows cell by cell, and how many each has.
fn group_by_cell(digits: &Digits<'_>, block_rows: &[usize], keys: usize, tree: &Tree<u64>) -> (Vec<RowId>, Vec<usize>) {
    let of_block = |(block, &rows): (usize, &usize)| {
        let cell_of = |id: RowId| {
            let mut values = [0; MAX_CLUSTERED];
            (0..keys).for_each(|key| values[key] = digits.ordinal(key, id));
            tree.cell_of(|key, pivot| values[key % MAX_CLUSTERED].cmp(pivot)) as u32
        };
        Vec::from_iter(ids_of(block, rows).map(cell_of))
    };
    let cells: Vec<_> = block_rows.par_iter().enumerate().with_max_len(1).map(of_block).collect();
    let mut counts = vec![0; tree.cells.len()];
    cells.iter().flatten().for_each(|&cell| counts[cell as usize] += 1);
    let mut next = radix::bucket_starts(&counts);
    let mut rows = vec![0; counts.iter().sum()];
    for (block, cells) in cells.into_iter().enumerate() {
        for (id, cell) in ids_of(block, cells.len()).zip(cells) {
            rows[next[cell as usize]] = id;
            next[cell as usize] += 1;
        }
    }
    (rows, counts)
}
