//! Defines the results of the commands that look after a table's state. They are serialised as the `--json` documents,
//! so their keys are a contract.

use std::collections::BTreeSet;

use jiff::Timestamp;
use lakepress_core::error::Result;
use serde::Serialize;

use super::summary::{Counts, FORMAT_VERSION};

/// The `--json` document of these commands.
#[derive(Debug, Serialize)]
pub struct Report<T> {
    pub format_version: u32,
    pub dry_run: bool,
    pub errors: Vec<String>,
    /// True if rows may show twice.
    #[serde(skip)]
    pub is_unsettled: bool,
    pub tables: Vec<TableReport<T>>,
}

#[derive(Debug, Serialize)]
pub struct TableReport<T> {
    pub url: String,
    #[serde(flatten)]
    pub body: T,
}

impl<T> Report<T> {
    pub fn new(dry_run: bool) -> Self {
        Self { format_version: FORMAT_VERSION, dry_run, errors: Vec::new(), is_unsettled: false, tables: Vec::new() }
    }

    pub fn map<U>(self, change: impl Fn(T) -> U) -> Report<U> {
        let Self { format_version, dry_run, errors, is_unsettled, tables } = self;
        let tables = tables.into_iter().map(|TableReport { url, body }| TableReport { url, body: change(body) });
        Report { format_version, dry_run, errors, is_unsettled, tables: tables.collect() }
    }

    /// Adds a table's result, or its error. One table's failure does not stop the others.
    pub fn push(&mut self, url: String, body: Result<T>) {
        match body {
            Ok(body) => self.tables.push(TableReport { url, body }),
            Err(error) => self.errors.push(error.message),
        }
    }
}

#[derive(Debug, Serialize)]
pub struct Recovered {
    pub swaps: Vec<RecoveredSwap>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    RolledBack,
    RolledForward,
    /// The swap's run is still at work.
    Busy,
    /// The swap could not be recovered, but had published nothing.
    Failed,
    Unsettled,
}

#[derive(Clone, Debug, Serialize)]
pub struct RecoveredSwap {
    pub run_id: String,
    /// The partition's path, if the journal could be read.
    pub path: Option<String>,
    #[serde(skip)]
    pub partition_id: String,
    pub action: Action,
    pub notes: Vec<String>,
    /// True if the notes tell of rows that the table may now lack.
    #[serde(skip)]
    pub needs_a_look: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Reversal {
    Planned,
    Restored,
    AlreadyUndone,
    /// The group cannot be undone, and stays as it is.
    Refused,
    Busy,
    Failed,
    Unsettled,
}

#[derive(Debug, Serialize)]
pub struct ReversedGroup {
    pub path: String,
    pub group: u32,
    pub status: Reversal,
    pub reason: String,
    /// The files that undoing the group removes. This count and the next two are set whether or not it was undone.
    pub files_removed: u64,
    pub files_restored: u64,
    pub bytes_restored: u64,
}

#[derive(Debug, Serialize)]
pub struct Undone {
    /// The run that is undone, or `None` if there is no run left to undo.
    pub run_id: Option<String>,
    pub groups: Vec<ReversedGroup>,
}

/// The status of a past run. A run with several swaps reports the status that comes last in this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum RunStatus {
    RolledBack,
    Done,
    Undone,
    PartlyUndone,
    /// The run is still at work, or was cut short.
    Open,
}

#[derive(Debug, Serialize)]
pub struct PastRun {
    pub run_id: String,
    pub command: &'static str,
    pub started: Timestamp,
    pub status: RunStatus,
    pub partitions: BTreeSet<String>,
    /// The totals of the swaps that were committed.
    #[serde(flatten)]
    pub counts: Counts,
    pub undoes: Option<String>,
    /// The time until which the run's originals are kept. It is set only while they exist.
    pub kept_until: Option<Timestamp>,
    pub notes: Vec<String>,
}

/// A table's past runs, the oldest first.
#[derive(Debug, Serialize)]
pub struct History {
    pub runs: Vec<PastRun>,
}
