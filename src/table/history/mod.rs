//! The history of a table with a log: all of its versions, and the files that each of them needs.
//!
//! A format implements [`History`], which only says who needs which file, and commits an expiry. [`garbage`] decides
//! from that what may be deleted, in the same way for every format. Nothing here deletes a file of the table.
//!
//! Terms:
//! - A version *expires* when it is past the table's retention. The others are *kept*.
//! - A *dead* file is one that only expired versions need.
//! - An *orphan* is a file in the table's folder that no version names, such as the output of a write that failed.

pub mod garbage;
pub mod open_plans;
pub mod sharing;
pub mod tree;

use std::time::Duration;

use async_trait::async_trait;
use jiff::Timestamp;
use lakepress_core::error::Result;

use super::SnapshotId;
use super::snapshot::Format;
use crate::model::upkeep::{Expiry, FileKind};
use crate::store::Location;
use tree::Tree;

/// What is known of a table once it is open, before its history is read.
#[derive(Clone)]
pub struct HistoryInfo {
    pub format: Format,
    /// The URL and the name are those of the table's [`Snapshot`](super::snapshot::Snapshot).
    pub url: String,
    pub name: String,
    /// The table's folder. Nothing outside it is ever deleted.
    pub root: Location,
    /// The time for which the table itself keeps old versions, and the property that sets it.
    pub retention: Duration,
    pub retention_property: &'static str,
    /// Whether the format's own tools leave an orphan for as long as they keep old versions.
    pub retains_orphans: bool,
}

/// Says which versions are kept.
#[derive(Clone)]
pub struct Retention {
    pub now: Timestamp,
    /// This replaces the table's own retention.
    pub age: Option<Duration>,
    /// Open plans were made on these versions, which are kept whatever their age.
    pub pinned: Vec<SnapshotId>,
    /// The user says that these streaming writers will never resume.
    pub retired_writers: Vec<String>,
}

impl Retention {
    /// Returns the time, in milliseconds since 1970, before which something is older than `age`.
    pub fn cutoff(&self, age: Duration) -> i64 {
        self.now.as_millisecond().saturating_sub(age.as_millis().try_into().unwrap_or(i64::MAX))
    }
}

/// A path from a log, with any escaping of the log's own undone.
#[derive(Clone, Copy)]
pub enum FilePath<'a> {
    /// The path starts at the table's folder.
    Relative(&'a str),
    /// This is a URL, or a path that starts with a slash.
    Absolute(&'a str),
}

/// Says who needs a file. A file may be named many times, and it stays if anyone who is kept needs it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// The table as it is now needs the file. If the table's folder lacks it, the paths are misunderstood or the table
    /// is broken, and nothing is deleted.
    Live,
    /// An older version that is kept needs it.
    Kept,
    /// An expired version needed it.
    Expired(FileKind),
    /// No version needs it, but the format knows what it is. Like an orphan, it may belong to a commit in progress.
    Unreferenced(FileKind),
}

pub type Visit<'a> = &'a mut dyn FnMut(FilePath<'_>, Need);

#[async_trait(?Send)]
pub trait History {
    fn info(&self) -> &HistoryInfo;

    /// Reads every version of the table as it is now. It fails if any cannot be read, if the table must not be
    /// vacuumed, or if it is no longer the table that was opened. What an earlier call has read is not read again.
    async fn load(&mut self) -> Result<()>;

    /// Decides which of the loaded versions expire, and names every file of every version. `tree` was listed after
    /// the load. It fails if the listing shows that another table of this format uses the folder.
    async fn trace(&mut self, retention: &Retention, tree: &Tree, visit: Visit<'_>) -> Result<Expiry>;

    /// Removes from the table the versions that [`Self::trace`] found expired, as far as they still are. An error may
    /// leave it unclear whether that has happened. The result needs no notices.
    async fn expire(&mut self, retention: &Retention) -> Result<Expiry>;

    /// Names every file that the table needs, as it was last loaded. This is called after the expiry and a new load,
    /// and whatever it names is not deleted.
    fn trace_kept(&self, retention: &Retention, visit: &mut dyn FnMut(FilePath<'_>)) -> Result<()>;

    /// Whether nothing was ever committed. The table may then have been made over files that it is yet to take in.
    fn has_never_had_files(&self) -> bool;

    /// Whether a file is spared as an orphan, since a name on its path starts with `_` or `.`. The path is relative.
    fn is_hidden(&self, path: &str) -> bool {
        tree::is_hidden(path)
    }
}
