//! Estimates requests, time and money, before and after compaction. docs/report.md states this model for users.

use lakepress_core::units::{GIB, MIB};

use super::{Partition, ReportOptions, Table};
use crate::model::health::{Footprint, RunCost};

const KEYS_PER_REQUEST: u64 = 1000;
const RANGE: u64 = 8 * MIB;
const PART: u64 = 6 * MIB;
const DAYS_PER_MONTH: f64 = 30.0;
/// The requests that one swap makes for its lease, records, listings and probes.
const SWAP_REQUESTS: u64 = 40;

fn money(terms: &ReportOptions<'_>, gets: u64, puts: u64) -> f64 {
    (gets as f64 * terms.prices.per_1000_gets + puts as f64 * terms.prices.per_1000_puts) / 1000.0
}

/// Returns the cost of reading each of so many files in every scan.
pub fn reads_per_month(terms: &ReportOptions<'_>, files: u64) -> f64 {
    DAYS_PER_MONTH * terms.prices.scans_per_day * money(terms, files, 0)
}

pub fn storage_per_month(terms: &ReportOptions<'_>, bytes: u64) -> f64 {
    bytes as f64 / GIB as f64 * terms.prices.storage_per_gib_month
}

/// Returns the table's footprint before and after compaction. A scan is taken to list each partition, and to read each
/// file's footer and then each row group.
pub fn footprints(table: &Table, terms: &ReportOptions<'_>) -> [Footprint; 2] {
    let before =
        |partition: &Partition| [partition.facts.sizes.len() as u64, partition.bytes(), partition.facts.row_groups];
    let after = |partition: &Partition| {
        [partition.sizes_after().len() as u64, partition.bytes_after(), partition.row_groups_after()]
    };
    [before, after].map(|shape: fn(&Partition) -> [u64; 3]| {
        let mut total = Footprint::default();
        for [files, bytes, row_groups] in table.partitions.iter().map(shape) {
            let lists = files.div_ceil(KEYS_PER_REQUEST);
            let gets = files + row_groups.max(files);
            total.files += files;
            total.bytes += bytes;
            total.requests_per_scan += lists + gets;
            total.money_per_month += storage_per_month(terms, bytes)
                + DAYS_PER_MONTH * terms.prices.scans_per_day * money(terms, gets, lists);
        }
        total
    })
}

pub fn run(table: &Table, terms: &ReportOptions<'_>) -> RunCost {
    /// A real run takes this many times as long for a row as the sample did. Its rows lie far apart in memory, while a
    /// sample fits the cache; and the proof hashes them.
    const AT_SCALE: f64 = 1.5;
    let mut cost = RunCost::default();
    let mut gets = 0;
    let mut puts = 0;
    let mut rows = 0;
    let mut files = 0;
    let mut moved = 0;
    for Partition { plan, facts, outputs } in
        table.partitions.iter().filter(|partition| partition.plan.counts.files_in > 0)
    {
        let counts = plan.counts;
        let listing = (facts.sizes.len() as u64).div_ceil(KEYS_PER_REQUEST);
        // A small input is read only once if it can be kept in memory. This counts the case in which it cannot.
        gets += facts.sizes.len() as u64 + facts.input_sizes.iter().map(|size| size.div_ceil(RANGE)).sum::<u64>();
        puts += outputs.len() as u64 * (SWAP_REQUESTS + 4 * listing)
            + 3 * counts.files_out
            + (counts.bytes_out + plan.bytes_kept) / PART;
        rows += counts.rows;
        files += counts.files_in;
        moved += counts.bytes_in + counts.bytes_out + plan.bytes_kept;
        cost.spill_bytes = cost.spill_bytes.max(facts.spill_bytes);
        cost.bytes_kept += plan.bytes_kept;
    }
    cost.requests = gets + puts;
    let on_cores = (AT_SCALE * table.sampled.seconds_per_row * rows as f64 + 100e-6 * files as f64) / terms.jobs as f64;
    let waiting =
        if table.is_remote { cost.requests as f64 * 0.03 / 128.0 + moved as f64 / (100 * MIB) as f64 } else { 0.0 };
    cost.seconds = on_cores.max(waiting);
    let months_kept = terms.settings.keep.as_secs_f64() / 86_400.0 / DAYS_PER_MONTH;
    cost.money = money(terms, gets, puts) + storage_per_month(terms, cost.bytes_kept) * months_kept;
    cost
}
