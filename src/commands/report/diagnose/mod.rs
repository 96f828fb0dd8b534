//! Turns what was read of a table into its health report: sizes, findings and costs. This module does no I/O, and reads
//! no clock.

mod costs;
mod findings;
mod partitioning;
mod sizes;
mod upkeep;

use std::collections::BTreeMap;

use lakepress_core::codec::CodecTrial;
use lakepress_core::error::Result;
use lakepress_core::text::{self, bytes, counted};

use crate::config::Settings;
use crate::model::health::{ColumnHealth, Footprint, Health, KeyRanges, PartitionHealth, Prices, TableHealth, Totals};
use crate::model::maintenance::RecoveredSwap;
use crate::model::summary::{Code, PartitionSummary, Verdict};
use crate::model::upkeep::{Upkeep, Vacuumed};

#[derive(Default)]
pub struct PartitionStats {
    /// The sizes of the partition's data files.
    pub sizes: Vec<u64>,
    /// The sizes of its CSV and JSON files.
    pub text_sizes: Vec<u64>,
    pub row_groups: u64,
    pub uncompressed_files: u64,
    pub has_drift: bool,
    /// The sizes of the files that the plan rewrites.
    pub input_sizes: Vec<u64>,
    pub input_row_groups: u64,
    /// The predicted bytes and the rows of each group.
    pub groups: Vec<(u64, u64)>,
    pub spill_bytes: u64,
}

pub struct Partition {
    pub plan: PartitionSummary,
    pub facts: PartitionStats,
    /// The number of files and of row groups that each group becomes.
    pub outputs: Vec<(u64, u64)>,
}

impl Partition {
    fn bytes(&self) -> u64 {
        self.facts.sizes.iter().sum()
    }

    fn bytes_after(&self) -> u64 {
        (self.bytes() + self.plan.counts.bytes_out).saturating_sub(self.plan.counts.bytes_in)
    }

    fn sizes_after(&self) -> Vec<u64> {
        let mut rewritten = BTreeMap::<_, u64>::new();
        self.facts.input_sizes.iter().for_each(|size| *rewritten.entry(*size).or_default() += 1);
        let mut sizes = Vec::new();
        for size in &self.facts.sizes {
            match rewritten.get_mut(size) {
                Some(left) if *left > 0 => *left -= 1,
                _ => sizes.push(*size),
            }
        }
        for ((bytes, _), (files, _)) in self.facts.groups.iter().zip(&self.outputs) {
            sizes.extend((0..*files).map(|_| bytes / files));
        }
        sizes
    }

    pub fn row_groups_after(&self) -> u64 {
        self.facts.row_groups.saturating_sub(self.facts.input_row_groups)
            + self.outputs.iter().map(|(_, count)| count).sum::<u64>()
    }
}

/// One column's totals, over the chunks whose footers were read.
#[derive(Clone, Copy, Default)]
pub struct ColumnStats {
    pub bytes: u64,
    pub encodings: u32,
    pub chunks: u64,
    /// The number of chunks that lack minimum and maximum statistics, and would get them from a rewrite.
    pub unbounded: u64,
}

pub struct HotKeys {
    pub column: String,
    /// The hot values, each with its share of the rows, the largest share first.
    pub keys: Vec<(String, f64)>,
}

/// The measurements that were made on a sample of rows.
#[derive(Default)]
pub struct Sampled {
    pub rows: u64,
    pub codecs: Vec<CodecTrial>,
    pub seconds_per_row: f64,
    /// The share of row groups that a lookup of one value reads, keyed by column name.
    pub lookup_shares: BTreeMap<String, f64>,
    pub hot_keys: Vec<HotKeys>,
    pub key_ranges: Option<KeyRanges>,
}

pub struct Table {
    pub url: String,
    /// The arguments that make `compact` work on exactly what the report covers.
    pub target: Vec<String>,
    pub is_remote: bool,
    /// True if the table has no Delta or Iceberg log.
    pub uses_swaps: bool,
    pub partitions: Vec<Partition>,
    pub footers_read: u64,
    pub is_sampled: bool,
    /// The name, the totals and the names of the encodings of each column.
    pub columns: Vec<(String, ColumnStats, Vec<&'static str>)>,
    /// The rows and the bytes of each row group in a sample.
    pub row_groups: Vec<(u64, u64)>,
    pub schema_count: usize,
    /// The descriptions of how a few of the schemas differ.
    pub drift: Vec<String>,
    pub open_swaps: Vec<RecoveredSwap>,
    pub sampled: Sampled,
    /// What `compact` would do to the metadata of a table with a log.
    pub upkeep: Vec<Upkeep>,
    /// What a vacuum would do, or why it would not. It is absent unless the report covers a whole table with a log.
    pub vacuum: Option<Result<Vacuumed>>,
}

impl Table {
    fn sizes(&self) -> impl Iterator<Item = u64> {
        self.partitions.iter().flat_map(|partition| &partition.facts.sizes).copied()
    }
}

pub struct ReportOptions<'a> {
    pub settings: &'a Settings,
    pub jobs: usize,
    pub prices: &'a Prices,
    pub compact_flags: &'a [String],
    pub store_flags: &'a [String],
}

/// Adds a table's findings, and its summary if it has data files, to the report.
pub fn add(health: &mut Health, mut table: Table, terms: &ReportOptions<'_>) {
    let findings = [findings::of(&table, terms), upkeep::of(&table, terms)].concat();
    match &table.vacuum {
        Some(Ok(vacuumed)) => health.notices.extend_from_slice(&vacuumed.expiry.notices),
        Some(Err(error)) if upkeep::is_refusal(error) => health.notices.push(format!(
            "the dead files and orphans of {} are not counted, since a vacuum would be refused: {error}",
            table.url
        )),
        _ => {}
    }
    let foreign = table
        .partitions
        .iter()
        .map(|partition| &partition.plan.verdict)
        .filter(|verdict| verdict.code == Code::TableHasLog);
    health.notices.extend(foreign.map(|verdict| verdict.reason.clone()));
    table.partitions.retain(|partition| !matches!(partition.plan.verdict.code, Code::NoDataFiles | Code::TableHasLog));
    let finding_count = findings.len();
    health.findings.extend(findings);
    if table.partitions.is_empty() {
        return;
    }
    let [before, after] = costs::footprints(&table, terms);
    let run = costs::run(&table, terms);
    let mut totals = Totals {
        files: before.files,
        bytes: before.bytes,
        partitions: table.partitions.len() as u64,
        ..Totals::default()
    };
    table.partitions.iter().for_each(|partition| totals.plan += partition.plan.counts);
    let verdict = verdict(&table, &totals, &before, &after, finding_count);
    let sizes = sizes::of(&table, terms.settings.layout.target_size);
    let column_bytes: u64 = table.columns.iter().map(|(_, tally, _)| tally.bytes).sum();
    let column = |(name, tally, encodings): (String, ColumnStats, _)| ColumnHealth {
        byte_share: tally.bytes as f64 / column_bytes.max(1) as f64,
        encodings,
        without_statistics: tally.unbounded as f64 / tally.chunks.max(1) as f64,
        lookup_share: table.sampled.lookup_shares.get(&name).copied(),
        name,
    };
    let columns = table.columns.into_iter().map(column).collect();
    let partitions = worst_first(table.partitions);

    health.estimated |= table.is_sampled;
    health.totals.files += totals.files;
    health.totals.bytes += totals.bytes;
    health.totals.partitions += totals.partitions;
    health.totals.plan += totals.plan;
    health.tables.push(TableHealth {
        url: table.url,
        verdict,
        totals,
        footers_read: table.footers_read,
        rows_sampled: table.sampled.rows,
        gain_for_cost: if run.money > 0.0 { (before.money_per_month - after.money_per_month) / run.money } else { 0.0 },
        before,
        after,
        run,
        sizes,
        columns,
        codecs: table.sampled.codecs,
        key_ranges: table.sampled.key_ranges,
        partitions,
    });
}

/// Sums up the table, and what compaction would do to it, in a sentence or two.
fn verdict(table: &Table, totals: &Totals, before: &Footprint, after: &Footprint, finding_count: usize) -> String {
    let held = format!(
        "{} ({}) in {}",
        counted(before.files, "file"),
        bytes(before.bytes),
        counted(totals.partitions, "partition")
    );
    let is_held_back = |verdict: &&Verdict| !matches!(verdict.code, Code::WellSized | Code::TooFewFiles | Code::Copied);
    let held_back: Vec<_> =
        table.partitions.iter().map(|partition| &partition.plan.verdict).filter(is_held_back).collect();
    match (totals.plan.files_in, finding_count) {
        (0, _) if !held_back.is_empty() => {
            format!(
                "{held}. Compaction would leave {} alone, as here: {}.",
                counted(held_back.len(), "partition"),
                held_back[0].reason
            )
        }
        (0, 0) => format!("Healthy: {held}."),
        (0, _) if !table.upkeep.is_empty() => {
            format!("{held}. No data file needs compacting, but see {}.", counted(finding_count, "finding"))
        }
        (0, _) => format!("{held}. Compaction has nothing to do, but see {}.", counted(finding_count, "finding")),
        _ => format!(
            "{held}. Compaction would leave about {} ({}), and take a full scan from {} requests to {}.",
            counted(after.files, "file"),
            bytes(after.bytes),
            text::count(before.requests_per_scan),
            text::count(after.requests_per_scan)
        ),
    }
}

/// Summarises the partitions, and puts first those whose number of files would change the most.
fn worst_first(partitions: Vec<Partition>) -> Vec<PartitionHealth> {
    let summarise = |partition: Partition| PartitionHealth {
        files: partition.facts.sizes.len() as u64,
        bytes: partition.bytes(),
        files_after: partition.sizes_after().len() as u64,
        bytes_after: partition.bytes_after(),
        plan: partition.plan,
    };
    let mut partitions: Vec<_> = partitions.into_iter().map(summarise).collect();
    partitions.sort_by_key(|partition| {
        std::cmp::Reverse((partition.files.abs_diff(partition.files_after), partition.plan.counts.bytes_in))
    });
    partitions
}

/// Sorts the tables, and their findings, so that those that gain the most for their cost come first.
pub fn rank(health: &mut Health) {
    health.tables.sort_by(|a, b| b.gain_for_cost.total_cmp(&a.gain_for_cost));
    let ranks: BTreeMap<_, _> = health.tables.iter().map(|table| &table.url).zip(0..).collect();
    health.findings.sort_by_key(|finding| {
        (ranks.get(&finding.table).copied().unwrap_or(usize::MAX), finding.table.clone(), finding.kind)
    });
}
