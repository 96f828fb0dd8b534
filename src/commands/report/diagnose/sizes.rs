//! Computes the distribution of the sizes of a table's files and row groups.

use super::{Partition, Table};
use crate::model::health::{Bar, Percentiles, Sizes};

pub fn percentiles(numbers: impl Iterator<Item = u64>) -> Percentiles {
    let mut sorted: Vec<_> = numbers.collect();
    sorted.sort_unstable();
    let at = |percent: usize| sorted.get(sorted.len().saturating_sub(1) * percent / 100).copied().unwrap_or(0);
    Percentiles { min: at(0), p10: at(10), p50: at(50), p90: at(90), p99: at(99), max: at(100) }
}

pub fn of(table: &Table, target: u64) -> Sizes {
    // Each bar is four times as wide as the last, and the well-sized files have one to themselves.
    let mut edges: Vec<_> =
        std::iter::successors(Some(target / 2), |edge| (*edge >= 1024).then_some(edge / 4)).chain([0]).collect();
    edges.reverse();
    edges.extend((0..8).map(|step| ((2 * target) << (2 * step)) + 1));
    let mut histogram: Vec<_> = edges.iter().map(|&from| Bar { from, before: 0, after: 0 }).collect();
    let bar_of = |size: u64| edges.partition_point(|edge| *edge <= size) - 1;
    table.sizes().for_each(|size| histogram[bar_of(size)].before += 1);
    table.partitions.iter().flat_map(Partition::sizes_after).for_each(|size| histogram[bar_of(size)].after += 1);
    let is_shown = |bar: &Bar| bar.before + bar.after > 0 || bar.from == target / 2;
    histogram.truncate(histogram.iter().rposition(is_shown).map_or(0, |last| last + 1));
    histogram.drain(..histogram.iter().position(is_shown).unwrap_or(0));

    let share = |is_counted: &dyn Fn(&u64) -> bool| {
        table.sizes().filter(is_counted).count() as f64 / table.sizes().count().max(1) as f64
    };
    Sizes {
        percentiles: percentiles(table.sizes()),
        histogram,
        small_share: share(&|size| *size < target / 2),
        oversized_share: share(&|size| *size > 2 * target),
        row_group_rows: percentiles(table.row_groups.iter().map(|(rows, _)| *rows)),
        row_group_bytes: percentiles(table.row_groups.iter().map(|(_, bytes)| *bytes)),
    }
}
