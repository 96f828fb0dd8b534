//! Decides how many files a group becomes, and how many rows go into a row group.

use std::ops::Range;

use lakepress_core::layout::Layout;
use lakepress_core::schema::Leaf;

use crate::format::footer_writer;

/// The number of rows in a row group, where no flag sets it. docs/layout.md has the measurements behind it.
pub const DEFAULT_ROW_GROUP_ROWS: u64 = 131_072;

/// Files are cut between row groups, so with this many to a file each is within a sixteenth of its share.
const ROW_GROUPS_PER_FILE: u64 = 8;

/// The size of footer above which Trino does not read a file.
pub const UNREADABLE_FOOTER: u64 = 15 << 20;
/// A file ends early before its row groups take more of its footer.
const MAX_FOOTER: u64 = 12 << 20;
/// Row groups are sized for a footer of this many bytes. Copied ones, hot keys and long bounds can make a footer larger
/// than was planned.
const PLANNED_FOOTER: u64 = 6 << 20;

/// Returns how many row groups of these columns a file should have at most.
fn row_groups_per_footer(leaves: &[Leaf]) -> u64 {
    let bounds = |leaf: &Leaf| if leaf.physical.is_word() { 32 } else { 128 };
    let each: u64 = leaves.iter().map(|leaf| footer_writer::entry_size(leaf) + bounds(leaf)).sum();
    (PLANNED_FOOTER / each.max(1)).max(1)
}

/// Returns how many row groups, which take these `sizes` of a footer, fit into the next file. One always does.
pub fn next_footer(sizes: impl Iterator<Item = u64>) -> usize {
    let totals = sizes.scan(0, |total, size| {
        *total += size;
        Some(*total)
    });
    totals.take_while(|total| *total <= MAX_FOOTER).count().max(1)
}

/// Returns the number of equal files that `bytes` are split into, so that none is much smaller than `target`.
pub fn file_count(bytes: u64, target: u64) -> u64 {
    ((bytes + target / 2) / target).max(1)
}

/// Returns the files and the row groups that a group is predicted to become.
pub fn outputs_of(layout: &Layout, bytes: u64, rows: u64) -> (u64, u64) {
    (
        file_count(bytes, layout.target_size).min(rows.max(1)),
        rows.div_ceil(RowGroupRows::choose(layout, &[], rows, bytes, u64::MAX).rows),
    )
}

/// Returns how many row groups one of `bytes` should be split into. A size that the user chose is respected up to the
/// target.
pub fn parts_of(layout: &Layout, bytes: u64) -> u64 {
    let is_chosen = layout.row_group_rows.or(layout.row_group_size).is_some();
    let (most, wanted) = if is_chosen { (1.25, 0.5) } else { (0.25, 1.0 / ROW_GROUPS_PER_FILE as f64) };
    let share = bytes as f64 / layout.target_size as f64;
    if share > most { (share / wanted).ceil() as u64 } else { 1 }
}

#[derive(Clone, Copy, Debug)]
pub struct RowGroupRows {
    /// The number of rows to aim for, so that a file's row groups are equal.
    pub rows: u64,
    pub most: u64,
    /// True if the user asked for this number, so that no cut is moved to even out row groups or to end at a key.
    pub is_exact: bool,
}

impl RowGroupRows {
    pub fn at_most(rows: u64) -> Self {
        Self { rows: rows.max(1), most: rows.max(1), is_exact: false }
    }

    /// Chooses the size for `rows` that are predicted to take `bytes`, of which memory holds `most` in a row group. Row
    /// groups are larger than was asked if a footer could not list so many.
    pub fn choose(layout: &Layout, leaves: &[Leaf], rows: u64, bytes: u64, most: u64) -> Self {
        let rows_in = |size: u64| (size as f64 * rows as f64 / bytes.max(1) as f64) as u64;
        let files = file_count(bytes, layout.target_size);
        let asked = match (layout.row_group_rows, layout.row_group_size.map(rows_in)) {
            (None, None) => DEFAULT_ROW_GROUP_ROWS.min(rows_in(layout.target_size / ROW_GROUPS_PER_FILE)),
            (by_rows, by_size) => by_rows.unwrap_or(u64::MAX).min(by_size.unwrap_or(u64::MAX)),
        };
        let per_file = rows.div_ceil(files).max(1);
        let limit = asked.max(per_file.div_ceil(row_groups_per_footer(leaves))).min(most).max(1);
        if layout.row_group_rows == Some(limit) && (files == 1 || per_file / limit >= ROW_GROUPS_PER_FILE) {
            return Self { rows: limit, most: limit, is_exact: true };
        }
        Self { most: limit.min(per_file), ..Self::at_most(per_file.div_ceil(per_file.div_ceil(limit))) }
    }

    pub fn cut(self, rows: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let most = self.rows as usize;
        let step = if self.is_exact { most } else { rows.len().div_ceil(rows.len().div_ceil(most).max(1)).max(1) };
        rows.clone().step_by(step).map(move |start| start..rows.end.min(start + step))
    }
}

/// Returns how many row groups, of these `sizes` that come to `total`, go into the next of the equal files. Neither it
/// nor what is left is ever under half the target, if that can be helped.
pub fn next_file(sizes: impl Iterator<Item = u64>, total: u64, target: u64) -> usize {
    let goal = total / file_count(total, target);
    let mut taken = 0;
    let mut count = 0;
    for size in sizes {
        let belongs = taken + size / 2 < goal || taken < target / 2 || total - taken < target / 2;
        if !belongs {
            break;
        }
        taken += size;
        count += 1;
    }
    count
}
