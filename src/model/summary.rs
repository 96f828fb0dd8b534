//! Defines the result of a run. It is serialised as the `--json` document, so its keys are a contract.

use std::ops::AddAssign;

use lakepress_core::text;
use serde::{Deserialize, Serialize};

use super::upkeep::{Upkeep, Vacuum};

pub const FORMAT_VERSION: u32 = 1;

/// The status of a partition. A partition with several groups reports the status that comes last in this list.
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

/// The reason why a partition or a file was treated as it was. Codes are for programs, and never change.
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
    /// Returns true if a file that is left alone for this reason makes the run exit with 1.
    pub fn is_failure(self) -> bool {
        matches!(self, Self::Unreadable | Self::Unsupported | Self::SourceChanged | Self::Replicated)
    }
}

/// A partition's status, with its reason.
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

/// The files, bytes and rows of a rewrite. Files that stay as they are do not count.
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

/// The number of requests that were sent to remote stores, including retries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Requests {
    pub total: u64,
    pub list: u64,
    pub get: u64,
    pub head: u64,
    /// The PUT requests, which include copies and each step of a multipart upload.
    pub put: u64,
    /// The DELETE requests. A batch counts once.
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
    /// The partition's path, relative to its table. It is empty for a table with no partition folders.
    pub path: String,
    #[serde(flatten)]
    pub verdict: Verdict,
    #[serde(flatten)]
    pub counts: Counts,
    /// The rows that the table's log had deleted, and that the new files no longer hold. `rows` does not count them.
    pub rows_deleted: u64,
    /// The order of the new files, written as `--sort` takes it.
    pub sort: Option<String>,
    /// The clustering of the new files, written as `--cluster` takes it. If it is set, `sort` is not.
    pub cluster: Option<String>,
    /// The number of files that `--to` copies as they are.
    pub files_copied: u64,
    pub bytes_copied: u64,
    /// The bytes of the new files that were copied from the inputs' row groups, and not encoded again. It is zero in a
    /// plan.
    pub bytes_reused: u64,
    /// The bytes of rows that did not fit in memory, and went through the spill folder. It is zero in a plan.
    pub bytes_spilled: u64,
    /// The most space that one of the partition's groups is expected to need in the spill folder.
    pub spill_bytes: u64,
    /// The bytes of originals that stay for `undo`.
    pub bytes_kept: u64,
    /// The longest time for which a group's old and new files were both in the table.
    pub swap_window_ms: u64,
    /// The inputs that are due and were not done, because a budget ran out, the partition was busy, or the work failed.
    pub backlog_files: u64,
    pub backlog_bytes: u64,
    pub skipped_files: Vec<SkippedFile>,
    /// The files for which `--any-names` would change the plan. A dry run counts them as merged, but a real run keeps
    /// them apart.
    pub needs_any_names: Option<Named>,
}

/// The files that only `--any-names` allows to merge.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Named {
    pub files: u64,
    /// The reason names one or two of the files, and says what may be lost.
    pub reason: String,
}

impl Named {
    pub const CONDITION: &str = "nothing reads these names or writes them again";

    /// Returns the message for a whole command. `location` is that of the first partition that needs `--any-names`.
    fn message(&self, location: &str, is_dry_run: bool) -> String {
        let files = text::counted(self.files, "file");
        let reason = &self.reason;
        let outcome = if is_dry_run { "a run would keep" } else { "kept" };
        format!(
            "{outcome} {files} apart for their names: in {location}, {reason}. If {}, add --any-names",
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

    /// Returns the bytes of input that are rewritten or copied, which is what budgets and progress count.
    pub fn bytes_read(&self) -> u64 {
        self.counts.bytes_in + self.bytes_copied
    }

    /// Sets the backlog to the work in `planned` that this summary does not cover.
    #[must_use]
    pub fn with_backlog(self, planned: &Self) -> Self {
        let files = |each: &Self| each.counts.files_in + each.files_copied;
        Self {
            backlog_files: files(planned).saturating_sub(files(&self)),
            backlog_bytes: planned.bytes_read().saturating_sub(self.bytes_read()),
            ..self
        }
    }

    /// Returns true if a file that was merged earlier has come back, and is to be set aside.
    pub fn has_replays(&self) -> bool {
        self.skipped_files.iter().any(|file| file.code == Code::Replayed)
    }

    /// Returns the number of errors that this partition counts as.
    pub fn failures(&self) -> u64 {
        let files = self.skipped_files.iter().filter(|file| file.code.is_failure()).count();
        let has_failed = matches!(self.verdict.status, Status::Failed | Status::Unsettled);
        if has_failed || self.needs_any_names.is_some() { files as u64 + 1 } else { files as u64 }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Column {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: String,
}

/// The summary of what `convert` did with its sources. A source may feed many partitions, so sources are counted here
/// and not by partition.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Converted {
    pub source: String,
    pub files: u64,
    pub bytes: u64,
    /// The number of sources that an earlier run has converted.
    pub files_known: u64,
    pub rows_rejected: u64,
    pub rejects: Option<String>,
    /// The schema in which the rows were read. It includes partition columns, but no derived ones.
    pub schema: Vec<Column>,
    pub partition_by: Vec<String>,
    #[serde(skip)]
    pub is_bucketed: bool,
    pub create_table: Option<String>,
    pub repair_table: Option<String>,
    /// The sources that were left alone, each named by its URL.
    pub skipped_files: Vec<SkippedFile>,
}

/// The words that results and messages use for a table's format.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct FormatNames {
    /// The name in JSON results: `parquet`, `delta` or `iceberg`.
    pub format: &'static str,
    /// What the format calls the result of a commit.
    #[serde(skip)]
    pub commit: &'static str,
    /// The command that deletes the files that a commit has replaced.
    #[serde(skip)]
    pub cleanup: &'static str,
}

impl FormatNames {
    pub const PLAIN: Self = Self { format: "parquet", commit: "swap", cleanup: "clean" };
}

#[derive(Clone, Debug, Serialize)]
pub struct TableSummary {
    pub url: String,
    #[serde(flatten)]
    pub format: FormatNames,
    /// The last Delta version or Iceberg snapshot that the run made.
    pub commit: Option<String>,
    /// All of those that it made, oldest first.
    pub commits: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub conversion: Option<Converted>,
    /// What the run has done to the table's metadata, or would do.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub upkeep: Vec<Upkeep>,
    /// This is set where `run` has vacuumed the table.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vacuum: Option<Vacuum>,
    #[serde(skip)]
    pub has_failed_vacuum: bool,
    pub partitions: Vec<PartitionSummary>,
}

impl TableSummary {
    pub fn add_commits(&mut self, ids: impl IntoIterator<Item = String>) {
        self.commits.extend(ids);
        self.commit = self.commits.last().cloned();
    }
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
    /// This is true if the summary says what is going to be done, also outside a dry run.
    #[serde(skip)]
    pub is_forecast: bool,
    pub errors: Vec<String>,
    pub notices: Vec<String>,
    pub totals: Counts,
    pub seconds: f64,
    pub requests: Requests,
    /// The highest `spill_bytes` of any partition.
    pub spill_bytes: u64,
    pub tables: Vec<TableSummary>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tasks: Option<Vec<TaskSummary>>,
    /// The URL of the plan's original in the table's state. Only `plan` sets it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub plan: Option<String>,
    /// The tasks that have not run to their end, or have failed. Only `commit` sets it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missing_tasks: Option<Vec<usize>>,
    /// The location and the reason of the first partition that needs `--any-names`, with the number of such files in
    /// all partitions.
    #[serde(skip)]
    pub named: Option<(String, Named)>,
}

/// Returns an error for each skipped file that is a failure. Many unsupported files in a row that have the same reason
/// share one error.
fn errors_of_files(location: &str, files: &[SkippedFile]) -> Vec<String> {
    const NAMED_SINGLY: usize = 3;
    let failures = Vec::from_iter(files.iter().filter(|file| file.code.is_failure()));
    let error = |file: &SkippedFile, others: usize| {
        let advice = match file.code {
            Code::Unreadable => "Repair it, remove it or --exclude it",
            _ => "--exclude it to silence this",
        };
        let others =
            if others > 0 { format!(", as were {} like it", text::count(others as u64)) } else { String::new() };
        format!("{location}/{} was left in place{others}: {}. {advice}", file.path, file.reason)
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
            is_forecast: false,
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

    pub fn has_upkeep(&self) -> bool {
        self.tables.iter().any(|table| !table.upkeep.is_empty())
    }

    pub fn has_replays(&self) -> bool {
        self.partitions().any(PartitionSummary::has_replays)
    }

    /// Adds a partition to its table, the totals and the errors.
    pub fn push(&mut self, url: &str, partition: PartitionSummary) {
        let location = if partition.path.is_empty() { url.to_owned() } else { format!("{url}/{}", partition.path) };
        let is_reported = partition.verdict.code == Code::NoSpace
            && self.table(url).partitions.iter().any(|earlier| earlier.verdict.code == Code::NoSpace);
        if matches!(partition.verdict.status, Status::Failed | Status::Unsettled) && !is_reported {
            let reason = &partition.verdict.reason;
            self.errors.push(if reason.starts_with(&format!("{location} ")) {
                reason.clone()
            } else {
                format!("{location}: {reason}")
            });
        }
        self.errors.extend(errors_of_files(&location, &partition.skipped_files));
        if let Some(named) = &partition.needs_any_names {
            self.add_named(location, named);
        }
        self.totals += partition.counts;
        self.spill_bytes = self.spill_bytes.max(partition.spill_bytes);
        self.table(url).partitions.push(partition);
    }

    /// Returns the one message of a command that needs `--any-names`. It is an error, or a notice in a dry run.
    pub fn names_message(&self) -> Option<String> {
        self.named.as_ref().map(|(location, named)| named.message(location, self.dry_run))
    }

    fn add_named(&mut self, location: String, named: &Named) {
        let earlier = self.names_message();
        match &mut self.named {
            Some((_, total)) => total.files += named.files,
            None => self.named = Some((location, named.clone())),
        }
        let message = self.names_message();
        let messages = if self.dry_run { &mut self.notices } else { &mut self.errors };
        messages.retain(|reported| Some(reported) != earlier.as_ref());
        messages.extend(message);
    }

    /// Adds the summary of what the same command did earlier. A table that both have worked on is listed once.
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

    /// Returns the summary of the table at `url`, which is added if it is not there yet.
    pub fn table(&mut self, url: &str) -> &mut TableSummary {
        let index = self.tables.iter().rposition(|table| table.url == url).unwrap_or_else(|| {
            self.tables.push(TableSummary {
                url: url.to_owned(),
                format: FormatNames::PLAIN,
                commit: None,
                commits: Vec::new(),
                conversion: None,
                upkeep: Vec::new(),
                vacuum: None,
                has_failed_vacuum: false,
                partitions: Vec::new(),
            });
            self.tables.len() - 1
        });
        &mut self.tables[index]
    }
}
