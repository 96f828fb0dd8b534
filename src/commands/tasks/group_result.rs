//! What became of a group of a plan, as it is stored, and the sum of such for a partition.

use std::time::Duration;

use lakepress_core::error::Result;
use serde::{Deserialize, Serialize};

use super::records;
use super::stored_group::damaged;
use crate::model::summary::{Code, Counts, PartitionSummary, SkippedFile, Status, Verdict};
use crate::pipeline::execute::group::{Done, Ending};
use crate::pipeline::execute::summary::{self, Tally};
use crate::runtime::context::Context;
use crate::table::plain::journal::{Decision, STAGED, StagedFiles};
use crate::table::plain::swap::Outcome;
use crate::table::plain::swap::attempts::{self, Standing};
use crate::table::plain::{Partition, recovery};
use crate::table::snapshot::stored::Ready;
use crate::table::state::plans::Records;

#[derive(Clone)]
pub enum Fate {
    Achieved(Achieved),
    Setback(Setback),
}

/// A group that is in a plain table, or is ready for a log's commit.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Achieved {
    counts: Counts,
    rows_deleted: u64,
    bytes_reused: u64,
    bytes_spilled: u64,
    swap_window_ms: u64,
    skipped_files: Vec<SkippedFile>,
    /// What its swap found that the user should know.
    pub notes: Vec<String>,
    pub ready: Option<Ready>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Setback {
    /// None if too little of the group could be read.
    pub verdict: Option<Verdict>,
    pub skipped_files: Vec<SkippedFile>,
}

impl Achieved {
    pub fn into_done(self, ending: Ending) -> Done {
        let Self { counts, rows_deleted, bytes_reused, bytes_spilled, skipped_files: skipped, .. } = self;
        Done { ending: Some(ending), counts, rows_deleted, bytes_reused, bytes_spilled, skipped, ..Done::default() }
    }
}

impl From<Verdict> for Fate {
    fn from(verdict: Verdict) -> Self {
        Self::Setback(Setback { verdict: Some(verdict), skipped_files: Vec::new() })
    }
}

impl Fate {
    pub fn of(context: &Context, done: Done) -> Self {
        let Done { ending, counts, rows_deleted, bytes_reused, bytes_spilled, skipped: skipped_files, .. } = done;
        let notes = match &ending {
            Some(Ending::Swapped(Outcome::Committed { notes, .. })) => notes.clone(),
            _ => Vec::new(),
        };
        let judged = match (ending, &context.log) {
            (Some(Ending::Ready(replacement)), Some(log)) => Ok((0, Some(Ready::of(log, replacement)))),
            (Some(Ending::Swapped(outcome)), _) => summary::judged(context, outcome).map(|ms| (ms, None)).map_err(Some),
            _ => Err(None),
        };
        match judged {
            Ok((swap_window_ms, ready)) => Self::Achieved(Achieved {
                counts,
                rows_deleted,
                bytes_reused,
                bytes_spilled,
                swap_window_ms,
                skipped_files,
                notes,
                ready,
            }),
            Err(verdict) => Self::Setback(Setback { verdict, skipped_files }),
        }
    }

    pub fn setback(&self) -> Option<&Setback> {
        if let Self::Setback(setback) = self { Some(setback) } else { None }
    }

    /// Whether its task should be run again.
    pub fn is_unfinished(&self) -> bool {
        let verdict = self.setback().and_then(|setback| setback.verdict.as_ref());
        verdict.is_some_and(|verdict| {
            verdict.status >= Status::Failed || matches!(verdict.code, Code::Interrupted | Code::TaskMissing)
        })
    }

    /// That of a plain table's group by its journal, or else the first number that is free for a try.
    pub async fn by_journal(
        context: &Context,
        records: &Records,
        partition: &Partition,
        group: u32,
    ) -> Result<Result<Self, u32>> {
        let mut notes = Vec::new();
        let standing = attempts::standing(partition, group, &context.halt, &mut notes).await;
        notes.into_iter().for_each(|note| context.session.warn(note));
        let journal = match standing? {
            Standing::Open(free) => return Ok(Err(free)),
            Standing::Unsettled(error) => return Ok(Ok(recovery::unsettled(&error.message).into())),
            Standing::Withdrawn(notes) => return Ok(Ok(Verdict::new(Status::Failed, Code::Error, notes).into())),
            Standing::Won(journal) => journal,
        };
        if let Some(achieved) = records.body(&records::achieved(group)).await? {
            return Ok(Ok(Self::Achieved(achieved)));
        }
        // The winner has not said so yet, or was killed first.
        let intent = journal.read_intent().await?;
        let staged = journal.read(STAGED).await?.map(|record| record.body);
        let (Some(intent), Some(Decision::Proceed(StagedFiles { sizes, rows, .. }))) = (intent, staged) else {
            return Err(damaged("a group's journal has gone"));
        };
        let inputs = intent.body.inputs.iter().map(|input| input.file.size);
        let files_in = inputs.len() as u64;
        let files_out = sizes.len() as u64;
        let counts = Counts { files_in, files_out, bytes_in: inputs.sum(), bytes_out: sizes.iter().sum(), rows };
        Ok(Ok(Self::Achieved(Achieved { counts, ..Achieved::default() })))
    }
}

/// As a run on one machine sums up a partition.
pub fn sum_up(context: &Context, planned: PartitionSummary, fates: impl IntoIterator<Item = Fate>) -> PartitionSummary {
    let backlog = (planned.backlog_files, planned.backlog_bytes);
    let mut tally = Tally::new(planned.clone());
    for fate in fates {
        match fate {
            Fate::Achieved(achieved) => {
                let window = Duration::from_millis(achieved.swap_window_ms);
                let ending = Ending::Swapped(Outcome::Committed { window, notes: Vec::new() });
                tally.add_rewritten(context, achieved.into_done(ending));
            }
            Fate::Setback(Setback { verdict, skipped_files }) => tally.add_verdict(verdict, skipped_files),
        }
    }
    // What the plan's budget put off is not among its counts.
    let summary = tally.finish().short_of(&planned);
    PartitionSummary {
        backlog_files: summary.backlog_files + backlog.0,
        backlog_bytes: summary.backlog_bytes + backlog.1,
        ..summary
    }
}

pub fn awaits_commit(status: Status) -> Verdict {
    Verdict::new(status, Code::AwaitsCommit, "its new files are ready, and wait for `lakepress commit`")
}
