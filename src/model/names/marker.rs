//! Makes and parses the name of a swap's marker: the unreadable file that makes a query fail while it could count rows
//! twice.
//!
//! The name has no output's stamp in it, so nothing takes the marker for an output.

use super::digits_at_start;
use crate::model::run_id;

const ADVICE: &str = "-try-again-or-run-lakepress-recover-";

/// Returns the text that a marker's name has where an output's has its stamp. It sorts after every stamp of the same
/// run.
pub(super) fn middle(run: &str, swap: u32) -> String {
    format!("{run}{ADVICE}{swap:03}")
}

/// Returns the run id and the number of the swap, if the name is a marker's.
pub fn swap_of(name: &str) -> Option<(&str, u32)> {
    let (before, after) = name.split_once(ADVICE)?;
    let run = before.get(before.len().checked_sub(run_id::LENGTH)?..)?;
    let number = digits_at_start(after).parse().ok()?;
    run_id::time_of(run).map(|_| (run, number))
}
