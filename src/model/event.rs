//! What a run tells its observer while it works.

use std::sync::Arc;

use super::summary::PartitionSummary;

#[derive(Debug)]
pub enum Event<'a> {
    /// Something that the user should know and that is not an error.
    Notice(&'a str),
    /// A notice of something that is wrong, though the run has not failed.
    Warning(&'a str),
    /// This many more files were looked at while planning.
    Surveyed(u64),
    /// The rewrite begins, on this many bytes of input.
    Started {
        bytes: u64,
    },
    /// This many more of those bytes are done.
    Advanced(u64),
    /// An output is whole, and about to be proven.
    Written,
    Finished {
        table: &'a str,
        partition: &'a PartitionSummary,
    },
}

pub type Observer = Arc<dyn Fn(Event<'_>) + Send + Sync>;
