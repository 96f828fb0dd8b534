//! The text of the commands that look after a table's state.

use super::{grid, label, printable};
use crate::model::maintenance::{Action, Expired, Recovered, Report, Settled};
use crate::model::text::{bytes, counted};

/// `body` gets each table's part, and whether this is a dry run.
fn render<T>(report: &Report<T>, body: impl Fn(&T, bool) -> String) -> String {
    let tables: String = report
        .tables
        .iter()
        .map(|table| format!("{}\n{}", printable(&table.url), body(&table.body, report.dry_run)))
        .collect();
    tables + if report.dry_run { "This was a dry run: nothing was changed.\n" } else { "" }
}

pub fn recovered(report: &Report<Recovered>) -> String {
    render(report, |Recovered { swaps }, dry_run| {
        let row = |swap: &Settled| {
            let action = match (swap.action, dry_run) {
                (Action::RolledBack, false) => "rolled back",
                (Action::RolledBack, true) => "to roll back",
                (Action::RolledForward, false) => "rolled forward",
                (Action::RolledForward, true) => "to roll forward",
                (Action::Busy, _) => "busy",
                (Action::Failed, _) => "failed",
                (Action::Unsettled, _) => "unsettled",
            };
            [swap.run_id.clone(), swap.path.as_deref().map_or("?".into(), label), action.into(), swap.notes.join("; ")]
        };
        if swaps.is_empty() {
            " no swap is open\n".into()
        } else {
            grid(["run", "partition", "swap", ""], 0..0, swaps.iter().map(row))
        }
    })
}

pub fn cleaned(report: &Report<Expired>) -> String {
    render(report, |expired, dry_run| {
        let verb = if dry_run { "would drop" } else { "dropped" };
        let mut out = format!(
            " {verb} {} of kept originals, from {}\n",
            bytes(expired.bytes_dropped),
            counted(expired.swaps_dropped, "swap")
        );
        if expired.swaps_kept > 0 {
            out += &format!(
                " those of {} stay: their time is not up (--keep 0 overrides that), or a swap is open\n",
                counted(expired.swaps_kept, "swap")
            );
        }
        out
    })
}
