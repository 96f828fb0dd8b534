//! A catalog answers a commit in one of four ways, unless it refuses the commit with an error.

use std::time::Duration;

use lakepress_core::error::Error;

pub enum Answer {
    Committed,
    /// The table is no longer as it was loaded.
    Conflict,
    /// The catalog has done nothing, and may be asked again after this long.
    Busy(Error, Duration),
    /// The commit may have happened, or may yet. The catalog may be asked again after this long.
    InDoubt(Error, Duration),
}
