//! Orders a batch's rows, and decides where its row groups end.

use std::ops::Range;

use lakepress_core::order;
use lakepress_core::spill::SpillBuffer;

use crate::column::RowId;
use crate::read::batch::Batch;
use crate::read::options::RewriteOptions;
use crate::sizing::RowGroupRows;
use crate::sort;
use crate::sort::cluster::{self, RowGroup};
use crate::write::batch::Cut;
use crate::write::copy;

/// Returns the rows in their new order, and the row groups. `weights` are those of a clustering, for these rows.
pub fn arrange<'s>(
    options: &RewriteOptions<'_>,
    batch: &Batch<'_>,
    size: RowGroupRows,
    weights: &[f64],
    spill_buffer: &'s SpillBuffer,
) -> (Vec<RowId>, Vec<Cut<'s>>) {
    let new = |rows| Cut::new(rows, spill_buffer);
    if order::is_clustered(options.order) {
        let sizes = [size.most, options.layout.page_rows_for(options.order)].map(|rows| rows as usize);
        let (rows, row_groups) = options.pool.install(|| cluster::arrange(options.order, batch, weights, sizes));
        let cut = |RowGroup { rows, page_ends }| Cut { page_ends, ..new(rows) };
        return (rows, row_groups.into_iter().map(cut).collect());
    }
    let rows = sort::sorted_rows(batch);
    let is_same = |a, b| sort::have_same_lead(options.order, &batch.keys, a, b);
    let cut = |part: Range<usize>| match options.order {
        [] => size.cut(part).collect(),
        _ => Sorted { rows: &rows, is_same: &is_same, size }.cut(part),
    };
    let mut cuts = Vec::new();
    let mut start = 0;
    for (range, stored) in copy::kept(options, batch, &rows, size) {
        cuts.extend(cut(start..range.start).into_iter().map(new));
        start = range.end;
        cuts.push(Cut { original: Some(stored), ..new(range) });
    }
    cuts.extend(cut(start..rows.len()).into_iter().map(new));
    (rows, cuts)
}

struct Sorted<'a> {
    rows: &'a [RowId],
    /// A test of whether two rows have the same first key.
    is_same: &'a dyn Fn(RowId, RowId) -> bool,
    size: RowGroupRows,
}

impl Sorted<'_> {
    /// Returns the rows of `part` that have the key of the one `at`.
    fn run(&self, part: &Range<usize>, at: usize) -> Range<usize> {
        let is_same = |id: &RowId| (self.is_same)(*id, self.rows[at]);
        let before = self.rows[part.start..at].partition_point(|id| !is_same(id));
        part.start + before..at + self.rows[at..part.end].partition_point(is_same)
    }

    /// Cuts `part` into row groups. A key that fills half a row group gets its own, so that a lookup of a neighbour
    /// does not read its rows.
    fn cut(&self, part: Range<usize>) -> Vec<Range<usize>> {
        let hot = (self.size.rows as usize / 2).max(1024);
        let mut cuts = Vec::new();
        let mut start = part.start;
        if part.len() as u64 > self.size.rows {
            for at in part.clone().step_by(hot) {
                let run = if at < start { 0..0 } else { self.run(&part, at) };
                if run.len() >= hot {
                    self.cut_between_keys(start..run.start, &mut cuts);
                    start = run.end;
                    cuts.extend(self.size.cut(run));
                }
            }
        }
        self.cut_between_keys(start..part.end, &mut cuts);
        cuts
    }

    /// Cuts `part` into about equal row groups. A key that two row groups share costs its lookups both, so a cut moves
    /// to an end of its key where that is near.
    fn cut_between_keys(&self, part: Range<usize>, cuts: &mut Vec<Range<usize>>) {
        let mut start = part.start;
        let leeway = if self.size.is_exact { 0 } else { self.size.rows as usize / 8 };
        let most = self.size.most as usize;
        while start < part.end {
            // What is left is shared out evenly each time, so the moves do not add up to a tiny last row group.
            let left = part.end - start;
            let aim = self.size.rows as usize;
            let count = ((left + aim / 2) / aim).max(left.div_ceil(most));
            let goal = start + if self.size.is_exact { left.min(most) } else { left.div_ceil(count) };
            let run = if goal < part.end { self.run(&part, goal) } else { goal..goal };
            let near = [run.start, run.end].into_iter().filter(|end| (start + 1..=start + most).contains(end));
            let end =
                near.filter(|end| end.abs_diff(goal) <= leeway).min_by_key(|end| end.abs_diff(goal)).unwrap_or(goal);
            cuts.push(start..end);
            start = end;
        }
    }
}
