//! How a group's new files enter a table.

use std::sync::Arc;

use async_trait::async_trait;
use futures::future::LocalBoxFuture;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::{Protection, Tag};
use tokio_util::sync::CancellationToken;

use super::baseline::Baseline;
use super::output_sink::StagingSink;
use super::transaction::StagedGroup;
use crate::model::group::Group;
use crate::model::summary::Verdict;
use crate::reader::FetchedFile;
use crate::store::Listing;

/// Who is writing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The only process of its run.
    Single,
    /// One of the processes that carry out a plan. Another may be doing the very same work.
    Task,
}

/// Writes the groups of one partition. Several may be under way at once.
#[async_trait(?Send)]
pub trait PartitionWriter {
    /// Whether a plan that was made on `baseline` still holds, given that `listing` has all its files.
    fn is_current(&self, listing: &Listing, baseline: &Baseline) -> bool;

    /// For a task: says why its group must not be begun now. It fails if another run has been here since the plan.
    async fn check_since_plan(&self, _listing: &Listing, _baseline: &Baseline) -> Result<Option<Verdict>> {
        Ok(None)
    }

    /// Reserves numbers for so many attempts, and returns the first. Outputs are named after them.
    fn reserve_numbers(&self, count: u32) -> u32;

    /// Names the outputs, calls `produce` to write and verify them, and stores them.
    async fn write(&self, inputs: GroupInputs<'_>, produce: Produce<'_>) -> GroupOutcome;

    /// Returns the means to write files as they are, if the table [copies all files](super::Capabilities).
    fn copier(&self) -> Option<&dyn Copier> {
        None
    }

    async fn close(self: Box<Self>) {}
}

#[async_trait(?Send)]
pub trait Copier {
    /// Writes files of one protection as they are, under their own names.
    async fn copy(&self, files: Vec<FetchedFile>, protection: &Protection, baseline: &Baseline) -> GroupOutcome;
}

/// One attempt at a group.
pub struct GroupInputs<'a> {
    pub group: &'a Arc<Group>,
    /// There is one for each of the group's files.
    pub fetched: &'a [FetchedFile],
    pub baseline: &'a Baseline,
    pub number: u32,
    /// Every output is named before there is one, so this many are.
    pub max_files: usize,
    /// The outputs' footer tag, to which the table adds its own part.
    pub tag: Tag,
}

/// Writes and verifies the outputs, and returns the number of their rows.
pub type Produce<'a> = Box<dyn FnOnce(Outputs) -> LocalBoxFuture<'a, Result<u64>> + 'a>;

pub struct Outputs {
    pub sink: StagingSink,
    pub tag: Tag,
    /// Whichever of producing and storing fails first cancels this, and so ends the other.
    pub stop: CancellationToken,
}

pub enum GroupOutcome {
    /// The new files have replaced the old. Both were in the table for `window_ms`.
    Committed { window_ms: u64, notes: Vec<String> },
    /// The new files are in the store, and wait for the table's transaction.
    Staged(StagedGroup),
    /// The table is as it was.
    Aborted { cause: Error, notes: Vec<String> },
    /// Queries fail, or count rows twice, until the table is recovered.
    InDoubt(Error),
}

impl GroupOutcome {
    pub fn aborted(cause: Error) -> Self {
        Self::Aborted { cause, notes: Vec::new() }
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Committed { .. } => "committed",
            Self::Staged(_) => "staged",
            Self::Aborted { .. } => "aborted",
            Self::InDoubt(_) => "in doubt",
        }
    }

    pub fn is_progress(&self) -> bool {
        matches!(self, Self::Committed { .. } | Self::Staged(_))
    }
}

/// Joins the results of producing and of storing the outputs. Of two errors it returns the one that made the other stop.
pub fn first_cause<T>(rows: Result<u64>, stored: Result<T>) -> Result<(T, u64)> {
    match (rows, stored) {
        (Err(stopped), Err(cause)) if stopped.is(Kind::Interrupted) => Err(cause),
        (Err(cause), _) | (_, Err(cause)) => Err(cause),
        (Ok(rows), Ok(stored)) => Ok((stored, rows)),
    }
}
