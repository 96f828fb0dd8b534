//! Defines the events that a run sends to its observer while it works.

use std::sync::Arc;

use super::summary::PartitionSummary;

#[derive(Debug)]
pub enum Event<'a> {
    /// The user should know this, but it is not an error.
    Notice(&'a str),
    /// Something is wrong, though the run has not failed.
    Warning(&'a str),
    /// Planning has looked at this many more files.
    Scanned(u64),
    /// The rewrite begins, on this many bytes of input.
    Started {
        bytes: u64,
    },
    /// This many more bytes of input are done.
    Advanced(u64),
    /// An output is completely written, and is about to be verified.
    Written,
    Finished {
        table: &'a str,
        partition: &'a PartitionSummary,
    },
}

pub type Observer = Arc<dyn Fn(Event<'_>) + Send + Sync>;
