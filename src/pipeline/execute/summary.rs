//! Sums up what became of a partition's groups. The worst of them gives the status.

use std::convert::identity;

use lakepress_core::error::Kind;

use super::group::{Done, Ending};
use crate::model::summary::{Code, Counts, PartitionSummary, SkippedFile, Status, Verdict};
use crate::pipeline::plan::priority::ByteBudget;
use crate::pipeline::plan::types::{over_budget, verdict_for};
use crate::runtime::context::Context;
use crate::table::plain::recovery;
use crate::table::plain::swap::Outcome;

pub struct Tally {
    summary: PartitionSummary,
    planned: Box<PartitionSummary>,
    /// Why a group was put off while others were compacted.
    put_off: Option<String>,
    is_short: bool,
}

/// The window of a swap that was committed, in milliseconds, or why it was not. The user is told its notes.
pub fn judged(context: &Context, outcome: Outcome) -> Result<u64, Verdict> {
    let (judged, notes) = match outcome {
        Outcome::Committed { window, notes } => {
            let has_window = context.destination.is_none() && context.log.is_none();
            (Ok(if has_window { window.as_millis().max(1) as u64 } else { 0 }), notes)
        }
        Outcome::Abandoned { cause, notes } if cause.is(Kind::Interrupted) => {
            (Err(context.why_halted().unwrap_or_else(|| verdict_for(&cause))), notes)
        }
        Outcome::Abandoned { cause, notes } => (Err(verdict_for(&cause)), notes),
        Outcome::Unsettled(error) => (Err(recovery::unsettled(&error.message)), Vec::new()),
    };
    notes.into_iter().for_each(|note| context.session.warn(note));
    judged
}

impl Tally {
    pub fn new(planned: PartitionSummary) -> Self {
        let nothing = Verdict::new(
            Status::Unchanged,
            Code::TooFewFiles,
            "too few of its files could be read to be worth merging",
        );
        Self {
            planned: Box::new(planned.clone()),
            summary: PartitionSummary {
                verdict: nothing,
                counts: Counts::default(),
                rows_deleted: 0,
                files_copied: 0,
                bytes_copied: 0,
                ..planned
            },
            put_off: None,
            is_short: false,
        }
    }

    pub fn try_spend(&mut self, purse: &mut ByteBudget, bytes: u64) -> bool {
        purse.try_spend(bytes) || {
            self.judge(over_budget("--max-bytes"));
            false
        }
    }

    pub fn add_rewritten(&mut self, context: &Context, done: Done) {
        self.summary.counts += done.counts;
        self.summary.rows_deleted += done.rows_deleted;
        self.summary.bytes_reused += done.bytes_reused;
        self.summary.bytes_spilled += done.bytes_spilled;
        self.add(context, done);
    }

    pub fn add_copied(&mut self, context: &Context, done: Done) {
        self.summary.files_copied += done.counts.files_in;
        self.summary.bytes_copied += done.counts.bytes_in;
        self.add(context, done);
    }

    fn add(&mut self, context: &Context, done: Done) {
        let verdict = match done.ending {
            Some(Ending::Swapped(outcome)) => Some(judged(context, outcome).map_or_else(identity, |window| {
                self.summary.swap_window_ms = self.summary.swap_window_ms.max(window);
                Verdict { status: Status::Compacted, ..self.planned.verdict.clone() }
            })),
            _ => None,
        };
        self.add_verdict(verdict, done.skipped);
    }

    /// A group has none if too little of it could be read.
    pub fn add_verdict(&mut self, verdict: Option<Verdict>, skipped: Vec<SkippedFile>) {
        self.summary.skipped_files.extend(skipped);
        verdict.into_iter().for_each(|verdict| self.judge(verdict));
    }

    fn judge(&mut self, verdict: Verdict) {
        self.is_short |= verdict.status != Status::Compacted;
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
        if let Some(reason) = self.put_off.filter(|_| summary.verdict.status == Status::Compacted) {
            summary.verdict.reason += &format!("; a group was put off: {reason}");
        }
        if self.is_short { self.summary.short_of(&self.planned) } else { self.summary }
    }
}
