//! The results of the commands that look after a table's state. Serialised, their keys are a contract.

use serde::Serialize;

use super::summary::FORMAT_VERSION;
use crate::error::Result;

/// The `--json` document of these commands.
#[derive(Debug, Serialize)]
pub struct Report<T> {
    pub format_version: u32,
    pub dry_run: bool,
    pub errors: Vec<String>,
    /// Whether rows may show twice.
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

    /// One table's failure does not stop the others.
    pub fn push(&mut self, url: String, body: Result<T>) {
        match body {
            Ok(body) => self.tables.push(TableReport { url, body }),
            Err(error) => self.errors.push(error.message),
        }
    }
}

#[derive(Debug, Serialize)]
pub struct Recovered {
    pub swaps: Vec<Settled>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    RolledBack,
    RolledForward,
    /// Its run is still at work.
    Busy,
    /// It could not be settled, but had published nothing.
    Failed,
    Unsettled,
}

#[derive(Clone, Debug, Serialize)]
pub struct Settled {
    pub run_id: String,
    /// Of the partition, if the journal could be read.
    pub path: Option<String>,
    #[serde(skip)]
    pub partition_id: String,
    pub action: Action,
    pub notes: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Expired {
    pub swaps_dropped: u64,
    pub bytes_dropped: u64,
    /// Those whose originals stay, because their time is not up or they are not settled.
    pub swaps_kept: u64,
    pub journals_dropped: u64,
}
