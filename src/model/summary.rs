//! The result of a run. Serialised, it is the `--json` document, so its keys are a contract.

use std::ops::AddAssign;

use lakepress_core::text;
use serde::{Deserialize, Serialize};

pub const FORMAT_VERSION: u32 = 1;
/// The format of a table with no log.
pub const PLAIN: &str = "parquet";

/// In rising order of what a partition with several groups reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Unchanged,
    Skipped,
    Deferred,
    Busy,
    Planned,
    Compacted,
    Failed,
    Unsettled,
}

impl Status {
    pub fn name(self) -> &'static str {
        match self {
            Self::Unchanged => "unchanged",
            Self::Skipped => "skipped",
            Self::Deferred => "deferred",
            Self::Busy => "busy",
            Self::Planned => "planned",
            Self::Compacted => "compacted",
            Self::Failed => "failed",
            Self::Unsettled => "unsettled",
        }
    }
}

/// Why a partition or a file was treated as it was. Codes are for programs, and never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    SmallFiles,
    OversizedFiles,
    Unsorted,
    TinyRowGroups,
    RewriteAll,
    Overlap,
    DeletedRows,
    Copied,
    WellSized,
    TooFewFiles,
    NoGain,
    NoDataFiles,
    AlreadyWritten,
    TooYoung,
    NotIdle,
    Leased,
    WriterActive,
    InputsChanged,
    Interrupted,
    OverBudget,
    DryRun,
    TableHasLog,
    UnsettledSwap,
    ProofFailed,
    Error,
    Unreadable,
    Unsupported,
    NotParquet,
    Archived,
    Excluded,
    Symlink,
    Uncommitted,
    Replayed,
    ClusteredByOther,
    Converted,
    NotData,
    SourceChanged,
    AwaitsCommit,
    TaskMissing,
    NeedsAnyNames,
    InTiers,
    NoSpace,
    Cold,
    Locked,
    Replicated,
}

impl Code {
    /// Whether a file left alone for this reason makes the run exit with 1.
    pub fn is_failure(self) -> bool {
        matches!(self, Self::Unreadable | Self::Unsupported | Self::SourceChanged | Self::Replicated)
    }
}

/// A decision with its reason.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verdict {
    pub status: Status,
    pub code: Code,
    pub reason: String,
}

impl Verdict {
    pub fn new(status: Status, code: Code, reason: impl Into<String>) -> Self {
        Self { status, code, reason: reason.into() }
    }
}

/// Covers only the files that are rewritten.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub files_in: u64,
    pub files_out: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub rows: u64,
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.files_in += other.files_in;
        self.files_out += other.files_out;
        self.bytes_in += other.bytes_in;
        self.bytes_out += other.bytes_out;
        self.rows += other.rows;
    }
}

/// What was sent to remote stores, repeats included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Requests {
    pub total: u64,
    pub list: u64,
    pub get: u64,
    pub head: u64,
    /// Also copies, and each step of an upload in parts.
    pub put: u64,
    /// A batch counts once.
    pub delete: u64,
}

impl AddAssign for Requests {
    fn add_assign(&mut self, other: Self) {
        self.total += other.total;
        self.list += other.list;
        self.get += other.get;
        self.head += other.head;
        self.put += other.put;
        self.delete += other.delete;
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SkippedFile {
    pub path: String,
    pub code: Code,
    pub reason: String,
}

impl SkippedFile {
    pub fn new(path: &str, code: Code, reason: impl Into<String>) -> Self {
        Self { path: path.to_owned(), code, reason: reason.into() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PartitionSummary {
    /// Relative to its table; empty for a table with no partition folders.
    pub path: String,
    #[serde(flatten)]
    pub verdict: Verdict,
    #[serde(flatten)]
    pub counts: Counts,
    /// Rows that the table's log had deleted, and that the new files no longer hold. `rows` does not count them.
    pub rows_deleted: u64,
    /// The order of the new files, as `--sort` spells it.
    pub sort: Option<String>,
    /// Set in its place if they are clustered, as `--cluster` spells it.
    pub cluster: Option<String>,
    /// Files that `--to` copies as they are.
    pub files_copied: u64,
    pub bytes_copied: u64,
    /// The bytes of the new files that were copied from the inputs' row groups, and not encoded again. Zero in a plan.
    pub bytes_reused: u64,
    /// The bytes of rows that did not fit in memory, and went through the spill folder. Zero in a plan.
    pub bytes_spilled: u64,
    /// The most that one of its groups is expected to need in the spill folder.
    pub spill_bytes: u64,
    /// The bytes of originals that stay for `undo`.
    pub bytes_kept: u64,
    /// The longest time for which a group's old and new files were both in the table.
    pub swap_window_ms: u64,
    /// Inputs that are due and were not done: a budget ran out, the partition was busy, or the work failed.
    pub backlog_files: u64,
    pub backlog_bytes: u64,
    pub skipped_files: Vec<SkippedFile>,
    /// Set if `--any-names` would change its plan. A dry run counts these files as merged, and a real run does not merge them so.
    pub needs_any_names: Option<Named>,
}

/// Files that only `--any-names` lets merge.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Named {
    pub files: u64,
    /// Names one or two of them, and says what may be lost.
    pub reason: String,
}

impl Named {
    pub const CONDITION: &str = "nothing reads these names or writes them again";

    /// For a whole call, whose first such partition lies at `place`.
    fn message(&self, place: &str, is_dry_run: bool) -> String {
        let files = text::counted(self.files, "file");
        let reason = &self.reason;
        let outcome = if is_dry_run { "a run would keep" } else { "kept" };
        format!(
            "{outcome} {files} apart for their names: in {place}, {reason}. If {}, add --any-names",
            Self::CONDITION
        )
    }
}

impl PartitionSummary {
    pub fn new(path: String, verdict: Verdict) -> Self {
        Self {
            path,
            verdict,
            counts: Counts::default(),
            rows_deleted: 0,
            sort: None,
            cluster: None,
            files_copied: 0,
            bytes_copied: 0,
            bytes_reused: 0,
            bytes_spilled: 0,
            spill_bytes: 0,
            bytes_kept: 0,
            swap_window_ms: 0,
            backlog_files: 0,
            backlog_bytes: 0,
            skipped_files: Vec::new(),
            needs_any_names: None,
        }
    }

    /// The input that is rewritten or copied, which is what budgets and progress count.
    pub fn bytes_read(&self) -> u64 {
        self.counts.bytes_in + self.bytes_copied
    }

    /// Takes what `planned` has beyond this as the backlog.
    #[must_use]
    pub fn short_of(self, planned: &Self) -> Self {
        let [files, done_files] = [planned, &self].map(|each| each.counts.files_in + each.files_copied);
        let [bytes, done_bytes] = [planned, &self].map(Self::bytes_read);
        Self {
            backlog_files: files.saturating_sub(done_files),
            backlog_bytes: bytes.saturating_sub(done_bytes),
            ..self
        }
    }

    /// Whether a merged file has come back, to be set aside.
    pub fn has_replays(&self) -> bool {
        self.skipped_files.iter().any(|file| file.code == Code::Replayed)
    }

    /// How many errors it stands for.
    pub fn failures(&self) -> u64 {
        let files = self.skipped_files.iter().filter(|file| file.code.is_failure()).count();
        let has_failed = matches!(self.verdict.status, Status::Failed | Status::Unsettled);
        files as u64 + u64::from(has_failed || self.needs_any_names.is_some())
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Column {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: String,
}

/// What `convert` did with its sources. One may feed many partitions, so they are counted here, and not there.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Converted {
    pub source: String,
    pub files: u64,
    pub bytes: u64,
    /// Those that an earlier run has converted.
    pub files_known: u64,
    pub rows_rejected: u64,
    pub rejects: Option<String>,
    /// As the rows were read: partition columns too, and no derived ones.
    pub schema: Vec<Column>,
    pub partition_by: Vec<String>,
    #[serde(skip)]
    pub is_bucketed: bool,
    pub create_table: Option<String>,
    pub repair_table: Option<String>,
    /// Each by its URL.
    pub skipped_files: Vec<SkippedFile>,
}

#[derive(Clone, Debug, Serialize)]
pub struct TableSummary {
    pub url: String,
    /// `parquet`, `delta` or `iceberg`.
    pub format: &'static str,
    /// The Delta version or the Iceberg snapshot that the run made.
    pub commit: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub conversion: Option<Converted>,
    pub partitions: Vec<PartitionSummary>,
}

/// One task's share of a plan.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct TaskSummary {
    pub task: usize,
    pub groups: usize,
    pub files_in: u64,
    pub bytes_in: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Summary {
    pub format_version: u32,
    pub run_id: String,
    pub dry_run: bool,
    pub errors: Vec<String>,
    pub notices: Vec<String>,
    pub totals: Counts,
    pub seconds: f64,
    pub requests: Requests,
    /// The highest of the partitions.
    pub spill_bytes: u64,
    pub tables: Vec<TableSummary>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tasks: Option<Vec<TaskSummary>>,
    /// For `plan`: the URL of its original, in the table's state.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub plan: Option<String>,
    /// For `commit`: those that have not run to their end, or have failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missing_tasks: Option<Vec<usize>>,
    /// Of all the partitions that need `--any-names`: where the first is, and its reason with the sum of their files.
    #[serde(skip)]
    pub named: Option<(String, Named)>,
}

/// One for each file that is a failure, or for each run of many that have the same reason.
fn errors_of_files(place: &str, files: &[SkippedFile]) -> Vec<String> {
    const NAMED_SINGLY: usize = 3;
    let failures = Vec::from_iter(files.iter().filter(|file| file.code.is_failure()));
    let error = |file: &SkippedFile, others: usize| {
        let advice = match file.code {
            Code::Unreadable => "Repair it, remove it or --exclude it",
            _ => "--exclude it to silence this",
        };
        let others =
            if others > 0 { format!(", as were {} like it", text::count(others as u64)) } else { String::new() };
        format!("{place}/{} was left in place{others}: {}. {advice}", file.path, file.reason)
    };
    let errors = |alike: &[&SkippedFile]| match alike {
        [first, ..] if first.code == Code::Unsupported && alike.len() > NAMED_SINGLY => {
            vec![error(first, alike.len() - 1)]
        }
        _ => alike.iter().map(|file| error(file, 0)).collect(),
    };
    failures.chunk_by(|a, b| a.reason == b.reason).flat_map(errors).collect()
}

impl Summary {
    pub fn new(run_id: String, dry_run: bool) -> Self {
        Self {
            format_version: FORMAT_VERSION,
            run_id,
            dry_run,
            errors: Vec::new(),
            notices: Vec::new(),
            totals: Counts::default(),
            seconds: 0.0,
            requests: Requests::default(),
            spill_bytes: 0,
            tables: Vec::new(),
            tasks: None,
            plan: None,
            missing_tasks: None,
            named: None,
        }
    }

    pub fn partitions(&self) -> impl Iterator<Item = &PartitionSummary> {
        self.tables.iter().flat_map(|table| &table.partitions)
    }

    pub fn has(&self, status: Status) -> bool {
        self.partitions().any(|partition| partition.verdict.status == status)
    }

    pub fn has_replays(&self) -> bool {
        self.partitions().any(PartitionSummary::has_replays)
    }

    /// Adds a partition to its table, the totals and the errors.
    pub fn push(&mut self, url: &str, partition: PartitionSummary) {
        let place = if partition.path.is_empty() { url.to_owned() } else { format!("{url}/{}", partition.path) };
        let is_told = partition.verdict.code == Code::NoSpace
            && self.table(url).partitions.iter().any(|earlier| earlier.verdict.code == Code::NoSpace);
        if matches!(partition.verdict.status, Status::Failed | Status::Unsettled) && !is_told {
            let reason = &partition.verdict.reason;
            self.errors.push(if reason.starts_with(&format!("{place} ")) {
                reason.clone()
            } else {
                format!("{place}: {reason}")
            });
        }
        self.errors.extend(errors_of_files(&place, &partition.skipped_files));
        if let Some(named) = &partition.needs_any_names {
            self.add_named(place, named);
        }
        self.totals += partition.counts;
        self.spill_bytes = self.spill_bytes.max(partition.spill_bytes);
        self.table(url).partitions.push(partition);
    }

    /// The one message of a call that needs `--any-names`. It is an error, or a notice in a dry run.
    pub fn names_message(&self) -> Option<String> {
        self.named.as_ref().map(|(place, named)| named.message(place, self.dry_run))
    }

    fn add_named(&mut self, place: String, named: &Named) {
        let earlier = self.names_message();
        self.named.get_or_insert_with(|| (place, Named { files: 0, ..named.clone() })).1.files += named.files;
        let message = self.names_message();
        let messages = if self.dry_run { &mut self.notices } else { &mut self.errors };
        messages.retain(|told| Some(told) != earlier.as_ref());
        messages.extend(message);
    }

    /// Takes in what the same call did before. A table that both have worked on stands once.
    pub fn follow(&mut self, earlier: Self) {
        self.errors.splice(0..0, earlier.errors);
        self.notices.splice(0..0, earlier.notices);
        self.totals += earlier.totals;
        self.spill_bytes = self.spill_bytes.max(earlier.spill_bytes);
        for TableSummary { url, conversion, partitions, .. } in earlier.tables {
            let table = self.table(&url);
            table.conversion = conversion;
            table.partitions.splice(0..0, partitions);
        }
        self.tables.sort_by(|a, b| a.url.cmp(&b.url));
    }

    /// It is added if it is not there.
    pub fn table(&mut self, url: &str) -> &mut TableSummary {
        let index = self.tables.iter().rposition(|table| table.url == url).unwrap_or_else(|| {
            self.tables.push(TableSummary {
                url: url.to_owned(),
                format: PLAIN,
                commit: None,
                conversion: None,
                partitions: Vec::new(),
            });
            self.tables.len() - 1
        });
        &mut self.tables[index]
    }
}
