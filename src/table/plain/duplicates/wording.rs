//! These messages say why rows may show twice, and what the ways out are.

use lakepress_core::text;

use super::replay::{Cause, Doubt, Replay};
use crate::table::plain::PlainPartition;
use crate::table::plain::swap::marker::Markers;

pub const RECOVER: &str = "If a run with another --state was cut short, run `lakepress recover` with that --state; if the state is lost or the table has moved, see docs/safety.md";
const BY_ROWS: &str = "Compare its rows with the table's: delete it if they are all there, rename it if none is, and otherwise write the missing ones to a file of a new name before you delete it";

pub fn came_back(replay: &Replay) -> String {
    format!("{} has come back with the same bytes after run {} took it away", replay.file.file.name, replay.run)
}

/// Describes the first doubt, and counts the rest. `locator` names the partition on a command line.
pub fn of_doubts(doubts: &[Doubt], locator: &str) -> Option<String> {
    let (Doubt { name, run, cause }, others) = doubts.split_first()?;
    let others = match others {
        [] => String::new(),
        _ => format!(" (and {} like it)", text::count(others.len() as u64)),
    };
    let cause = match cause {
        Cause::OtherBytes { undos } => {
            let to_replace = match undos.as_deref() {
                Some([only]) => {
                    format!("move it out of the table, run `lakepress undo --run {only} {locator}`, and move it back")
                }
                Some([last, ..]) => format!(
                    "move it out of the table, run `lakepress undo --run {last} {locator}`, undo the runs before that down to {run}, and move it back"
                ),
                _ => "rename it, and take the old file's rows out of the merged files with your engine".to_owned(),
            };
            format!(
                "it has other bytes now, and the old file's rows are still in the merged files. If it repeats those rows, delete it. If its rows are new, rename it. If it replaces the old file, {to_replace}"
            )
        }
        Cause::Changed(holder) => format!("{holder}, which took its rows, has been changed since. {BY_ROWS}"),
        Cause::Missing(holder) => format!("{holder}, one of the files that took its rows, has gone since. {BY_ROWS}"),
        Cause::MergedElsewhere(other) => {
            format!("its rows may be in {other}, whose run has no journal here. {BY_ROWS}")
        }
        Cause::Held(reason) => {
            format!(
                "it has the same bytes, and all its rows are there without it. It is not set aside, since {reason}; delete it"
            )
        }
    };
    Some(format!("{name}{others} has come back after run {run} took away a file of that name: {cause}"))
}

/// Describes what the markers show of a swap that is not settled.
pub fn of_markers(partition: &PlainPartition, markers: &Markers) -> Option<String> {
    let state = partition.table.state.url();
    let unknown = markers.unknown.first().map(|name| {
        format!("{name} marks a swap that was cut short, and {state} has no journal of it. Queries fail while it is there, since rows may show twice. {RECOVER}")
    });
    unknown.or(markers.open.first().map(|name| format!("{name} marks a swap that is open; run `lakepress recover`")))
}
