//! Sums up what became of a partition's groups. The worst of them gives the status.

use lakepress_core::error::Kind;

use super::group::{ExecutedGroup, GroupStats};
use crate::model::summary::{Code, Counts, PartitionSummary, SkippedFile, Status, Verdict};
use crate::runtime::deadline::TableDeadline;
use crate::runtime::session::Session;
use crate::table::writer::GroupOutcome;

/// Returns the window of a group that is in the table, in milliseconds, or says why it is not. The user is told its notes.
pub fn judge(session: &Session, deadline: &TableDeadline, outcome: GroupOutcome) -> Result<u64, Verdict> {
    let (judged, notes) = match outcome {
        GroupOutcome::Committed { window_ms, notes } => (Ok(window_ms), notes),
        GroupOutcome::Staged(_) => (Err(Verdict::awaits_commit(Status::Deferred)), Vec::new()),
        GroupOutcome::Aborted { cause, notes } if cause.is(Kind::Interrupted) => {
            (Err(deadline.why_halted().unwrap_or_else(|| cause.into())), notes)
        }
        GroupOutcome::Aborted { cause, notes } => (Err(cause.into()), notes),
        GroupOutcome::InDoubt(error) => (Err(Verdict::unsettled(&error.message)), Vec::new()),
    };
    notes.into_iter().for_each(|note| session.warn(note));
    judged
}

/// Builds a partition's summary from its plan and its groups.
pub struct SummaryBuilder {
    summary: PartitionSummary,
    planned: PartitionSummary,
    /// Why a group was put off while others were compacted.
    put_off: Option<String>,
    /// Whether some of the planned work was not done.
    has_backlog: bool,
}

impl SummaryBuilder {
    pub fn new(planned: PartitionSummary) -> Self {
        let summary = PartitionSummary {
            verdict: Verdict::new(
                Status::Unchanged,
                Code::TooFewFiles,
                "too few of its files could be read to be worth merging",
            ),
            counts: Counts::default(),
            rows_deleted: 0,
            files_copied: 0,
            bytes_copied: 0,
            ..planned.clone()
        };
        Self { summary, planned, put_off: None, has_backlog: false }
    }

    pub fn add_rewritten(&mut self, session: &Session, deadline: &TableDeadline, group: ExecutedGroup) {
        self.add_stats(group.stats);
        self.add_outcome(session, deadline, group);
    }

    pub fn add_copied(&mut self, session: &Session, deadline: &TableDeadline, group: ExecutedGroup) {
        self.summary.files_copied += group.stats.counts.files_in;
        self.summary.bytes_copied += group.stats.counts.bytes_in;
        self.add_outcome(session, deadline, group);
    }

    fn add_outcome(&mut self, session: &Session, deadline: &TableDeadline, group: ExecutedGroup) {
        self.add_skipped(group.skipped);
        match group.outcome.map(|outcome| judge(session, deadline, outcome)) {
            Some(Ok(window_ms)) => self.add_commit(window_ms),
            Some(Err(verdict)) => self.add_verdict(verdict),
            None => {}
        }
    }

    pub fn add_stats(&mut self, stats: GroupStats) {
        self.summary.counts += stats.counts;
        self.summary.rows_deleted += stats.rows_deleted;
        self.summary.bytes_reused += stats.bytes_reused;
        self.summary.bytes_spilled += stats.bytes_spilled;
    }

    pub fn add_skipped(&mut self, files: Vec<SkippedFile>) {
        self.summary.skipped_files.extend(files);
    }

    pub fn add_commit(&mut self, window_ms: u64) {
        self.summary.swap_window_ms = self.summary.swap_window_ms.max(window_ms);
        self.add_verdict(Verdict { status: Status::Compacted, ..self.planned.verdict.clone() });
    }

    pub fn add_verdict(&mut self, verdict: Verdict) {
        self.has_backlog |= verdict.status != Status::Compacted;
        if verdict.status == Status::Deferred {
            self.put_off = Some(verdict.reason.clone());
        }
        if verdict.status > self.summary.verdict.status {
            self.summary.verdict = verdict;
        }
    }

    pub fn finish(mut self) -> PartitionSummary {
        let summary = &mut self.summary;
        summary.bytes_kept = if self.planned.bytes_kept > 0 { summary.counts.bytes_in } else { 0 };
        summary.skipped_files.sort_by(|a, b| a.path.cmp(&b.path));
        if summary.verdict.status == Status::Compacted
            && let Some(reason) = self.put_off
        {
            summary.verdict.reason += &format!("; a group was put off: {reason}");
        }
        if self.has_backlog { self.summary.with_backlog(&self.planned) } else { self.summary }
    }
}
