//! What became of a group of a plan, as it is stored, and the sum of such results for a partition.

use serde::{Deserialize, Serialize};

use crate::model::summary::{Code, Counts, PartitionSummary, SkippedFile, Status, Verdict};
use crate::pipeline::execute::group::{ExecutedGroup, GroupStats};
use crate::pipeline::execute::summary::{self, SummaryBuilder};
use crate::runtime::deadline::TableDeadline;
use crate::runtime::session::Session;
use crate::table::Table;
use crate::table::transaction::StagedRecord;
use crate::table::writer::GroupOutcome;

#[derive(Clone)]
pub enum GroupResult {
    Done(DoneGroup),
    Failed(GroupFailure),
}

/// A group that is in its table, or is staged for its table's transaction. This is a stored format.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DoneGroup {
    #[serde(flatten)]
    stats: GroupStats,
    swap_window_ms: u64,
    skipped_files: Vec<SkippedFile>,
    /// What its swap found that the user should know.
    pub notes: Vec<String>,
    pub ready: Option<StagedRecord>,
}

/// This is a stored format.
#[derive(Clone, Serialize, Deserialize)]
pub struct GroupFailure {
    /// There is no verdict if too little of the group could be read.
    pub verdict: Option<Verdict>,
    pub skipped_files: Vec<SkippedFile>,
}

impl DoneGroup {
    /// Returns what is known of a group whose task has not recorded it yet, or was killed first.
    pub fn of_counts(counts: Counts) -> Self {
        Self { stats: GroupStats { counts, ..GroupStats::default() }, swap_window_ms: 1, ..Self::default() }
    }

    pub fn into_executed(self, outcome: GroupOutcome) -> ExecutedGroup {
        ExecutedGroup {
            outcome: Some(outcome),
            stats: self.stats,
            skipped: self.skipped_files,
            ..ExecutedGroup::default()
        }
    }
}

impl From<Verdict> for GroupResult {
    fn from(verdict: Verdict) -> Self {
        Self::Failed(GroupFailure { verdict: Some(verdict), skipped_files: Vec::new() })
    }
}

impl GroupResult {
    pub fn of(session: &Session, deadline: &TableDeadline, table: &dyn Table, group: ExecutedGroup) -> Self {
        let ExecutedGroup { outcome, stats, skipped: skipped_files, .. } = group;
        let done = DoneGroup { stats, skipped_files, ..DoneGroup::default() };
        let failed =
            |verdict, done: DoneGroup| Self::Failed(GroupFailure { verdict, skipped_files: done.skipped_files });
        match (outcome, table.transaction()) {
            (None, _) => failed(None, done),
            (Some(GroupOutcome::Staged(staged)), Some(transaction)) => {
                Self::Done(DoneGroup { ready: Some(transaction.to_record(staged)), ..done })
            }
            (Some(outcome), _) => {
                let notes =
                    if let GroupOutcome::Committed { notes, .. } = &outcome { notes.clone() } else { Vec::new() };
                match summary::judge(session, deadline, outcome) {
                    Ok(swap_window_ms) => Self::Done(DoneGroup { swap_window_ms, notes, ..done }),
                    Err(verdict) => failed(Some(verdict), done),
                }
            }
        }
    }

    pub fn failure(&self) -> Option<&GroupFailure> {
        if let Self::Failed(failure) = self { Some(failure) } else { None }
    }

    /// Whether the group's task should be run again.
    pub fn is_unfinished(&self) -> bool {
        let verdict = self.failure().and_then(|failure| failure.verdict.as_ref());
        verdict.is_some_and(|verdict| {
            verdict.status >= Status::Failed || matches!(verdict.code, Code::Interrupted | Code::TaskMissing)
        })
    }
}

/// Sums up a partition as a run on one machine does.
pub fn sum_up(planned: PartitionSummary, results: impl IntoIterator<Item = GroupResult>) -> PartitionSummary {
    let mut builder = SummaryBuilder::new(planned.clone());
    for result in results {
        match result {
            GroupResult::Done(done) => {
                builder.add_stats(done.stats);
                builder.add_skipped(done.skipped_files);
                builder.add_commit(done.swap_window_ms);
            }
            GroupResult::Failed(GroupFailure { verdict, skipped_files }) => {
                builder.add_skipped(skipped_files);
                if let Some(verdict) = verdict {
                    builder.add_verdict(verdict);
                }
            }
        }
    }
    let mut summary = builder.finish().with_backlog(&planned);
    // What the plan's budget put off is not among its counts.
    summary.backlog_files += planned.backlog_files;
    summary.backlog_bytes += planned.backlog_bytes;
    summary
}
