//! Defines the result of `report`. It is serialised as the `--json` document, so its keys are a contract.

use lakepress_core::codec::CodecTrial;
use lakepress_core::text;
use serde::{Serialize, Serializer};

use super::summary::{Counts, FORMAT_VERSION, PartitionSummary};
use super::upkeep::Amount;

/// The default prices, which are those of S3 Standard in us-east-1, in dollars.
pub const PRICES: Prices =
    Prices { storage_per_gib_month: 0.023, per_1000_gets: 0.0004, per_1000_puts: 0.005, scans_per_day: 24.0 };

/// The prices of a store. They may be in any currency, as long as all are in the same one.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Prices {
    pub storage_per_gib_month: f64,
    pub per_1000_gets: f64,
    /// The price of 1,000 PUT requests. Listings and copies cost the same.
    pub per_1000_puts: f64,
    pub scans_per_day: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum FindingKind {
    UnsettledRuns,
    UnreadableFiles,
    VacuumBlocked,
    SmallFiles,
    DeletedRows,
    DeadFiles,
    Orphans,
    TooManySnapshots,
    TooManyManifests,
    SmallDeleteFiles,
    MissingCheckpoint,
    OversizedFiles,
    TinyRowGroups,
    OverPartitioning,
    Skew,
    HotKeys,
    SchemaDrift,
    MissingStatistics,
    UncompressedFiles,
    TextFiles,
}

/// The words of a command. In JSON it is one string, quoted for a shell.
#[derive(Clone, Debug)]
pub struct CommandLine(pub Vec<String>);

impl Serialize for CommandLine {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0.iter().map(|word| text::shell_word(word)).collect::<Vec<_>>().join(" "))
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub kind: FindingKind,
    pub table: String,
    pub message: String,
    /// The command that fixes the problem, if lakepress has one.
    pub command: Option<CommandLine>,
    /// Only a finding about a table's upkeep has this.
    #[serde(flatten)]
    pub burden: Option<Burden>,
}

/// The files that a finding is about, and what they cost.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Burden {
    #[serde(flatten)]
    pub amount: Amount,
    pub money_per_month: f64,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Totals {
    pub files: u64,
    pub bytes: u64,
    pub partitions: u64,
    /// The counts of what `compact` would rewrite.
    #[serde(flatten)]
    pub plan: Counts,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Percentiles {
    pub min: u64,
    pub p10: u64,
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub max: u64,
}

/// A bar of the histogram. It counts the files of at least `from` bytes that are too small for the next bar.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Bar {
    pub from: u64,
    pub before: u64,
    pub after: u64,
}

#[derive(Debug, Serialize)]
pub struct Sizes {
    pub percentiles: Percentiles,
    pub histogram: Vec<Bar>,
    pub small_share: f64,
    pub oversized_share: f64,
    pub row_group_rows: Percentiles,
    pub row_group_bytes: Percentiles,
}

#[derive(Debug, Serialize)]
pub struct PartitionHealth {
    pub files: u64,
    pub bytes: u64,
    pub files_after: u64,
    pub bytes_after: u64,
    #[serde(flatten)]
    pub plan: PartitionSummary,
}

#[derive(Clone, Debug, Serialize)]
pub struct ColumnHealth {
    pub name: String,
    pub byte_share: f64,
    pub encodings: Vec<&'static str>,
    /// The share of the column's chunks that lack minimum and maximum statistics, and would get them from a rewrite.
    pub without_statistics: f64,
    /// The share of row groups that a lookup of one value must read. It is `None` for a column with no order or no
    /// sampled value.
    pub lookup_share: Option<f64>,
}

/// Each row group's least and greatest key, as positions from 0 to 1 among the column's sampled values.
#[derive(Clone, Debug, Serialize)]
pub struct KeyRanges {
    pub column: String,
    /// True if the plan orders rows on this column. If not, `after` is what sorting on it would give.
    pub is_planned: bool,
    pub partition: String,
    pub before: Vec<[f32; 2]>,
    pub after: Vec<[f32; 2]>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Footprint {
    pub files: u64,
    pub bytes: u64,
    pub requests_per_scan: u64,
    pub money_per_month: f64,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct RunCost {
    pub seconds: f64,
    pub requests: u64,
    pub spill_bytes: u64,
    pub bytes_kept: u64,
    /// The cost of the run's requests, and of keeping the originals.
    pub money: f64,
}

#[derive(Debug, Serialize)]
pub struct TableHealth {
    pub url: String,
    pub verdict: String,
    pub totals: Totals,
    pub footers_read: u64,
    pub rows_sampled: u64,
    /// The money saved in a month, divided by the cost of the run. Tables are ranked by it.
    pub gain_for_cost: f64,
    pub before: Footprint,
    pub after: Footprint,
    pub run: RunCost,
    pub sizes: Sizes,
    pub columns: Vec<ColumnHealth>,
    pub codecs: Vec<CodecTrial>,
    pub key_ranges: Option<KeyRanges>,
    /// The table's partitions, the worst first.
    pub partitions: Vec<PartitionHealth>,
}

#[derive(Debug, Serialize)]
pub struct Health {
    pub format_version: u32,
    /// True if some footers were not read, so that the plan is only an estimate of `compact`'s.
    pub estimated: bool,
    pub errors: Vec<String>,
    pub notices: Vec<String>,
    pub target_size: u64,
    pub prices: Prices,
    pub totals: Totals,
    pub findings: Vec<Finding>,
    pub tables: Vec<TableHealth>,
    #[serde(skip)]
    pub is_unsettled: bool,
}

impl Health {
    pub fn new(target_size: u64, prices: Prices) -> Self {
        Self {
            format_version: FORMAT_VERSION,
            estimated: false,
            errors: Vec::new(),
            notices: Vec::new(),
            target_size,
            prices,
            totals: Totals::default(),
            findings: Vec::new(),
            tables: Vec::new(),
            is_unsettled: false,
        }
    }
}
