//! Renders the results of the commands that look after a table's state.

use lakepress_core::text::{bytes, count, counted};
use serde::Serialize;

use super::summary::change;
use super::{grid, label, printable};
use crate::model::maintenance::{Action, History, PastRun, Recovered, RecoveredSwap, Report, ReversedGroup, Undone};
use crate::model::upkeep::Expired;

/// Renders a report table by table. `body` is given each table's result, and whether this is a dry run.
pub fn render<T>(report: &Report<T>, body: impl Fn(&T, bool) -> String) -> String {
    let tables: String = report
        .tables
        .iter()
        .map(|table| format!("{}\n{}", printable(&table.url), body(&table.body, report.dry_run)))
        .collect();
    tables + if report.dry_run { "This was a dry run: nothing was changed.\n" } else { "" }
}

pub fn recovered(report: &Report<Recovered>) -> String {
    render(report, |Recovered { swaps }, dry_run| {
        let row = |swap: &RecoveredSwap| {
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
    render(report, dropped)
}

pub fn dropped(expired: &Expired, dry_run: bool) -> String {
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
}

/// Returns a status's name in `--json`, with spaces for its underscores.
fn word(status: impl Serialize) -> String {
    serde_json::to_value(status).ok().and_then(|name| Some(name.as_str()?.replace('_', " "))).unwrap_or_default()
}

pub fn undone(report: &Report<Undone>) -> String {
    render(report, |Undone { run_id, groups }, _| {
        let Some(run_id) = run_id else { return " there is no run to undo\n".into() };
        let row = |group: &ReversedGroup| {
            let files = format!("{} → {}", count(group.files_removed), count(group.files_restored));
            [label(&group.path), word(group.status), files, bytes(group.bytes_restored), group.reason.clone()]
        };
        format!(
            " undoing run {}\n{}",
            printable(run_id),
            grid(["partition", "status", "files", "size", ""], 2..4, groups.iter().map(row))
        )
    })
}

pub fn history(report: &Report<History>) -> String {
    render(report, |History { runs }, _| {
        let row = |run: &PastRun| {
            let [files, size] = change(&run.counts);
            let kept = run.kept_until.map(|until| until.strftime("%Y-%m-%d %H:%M UTC").to_string()).unwrap_or_default();
            [run.run_id.clone(), run.command.into(), word(run.status), files, size, kept]
        };
        let notes = runs.iter().flat_map(|run| {
            run.notes.iter().map(|note| format!(" {}\n", printable(&format!("{}: {note}", run.run_id))))
        });
        let table =
            grid(["run", "command", "status", "files", "size", "originals kept until"], 3..5, runs.iter().map(row));
        if runs.is_empty() { " no runs\n".into() } else { table + &notes.collect::<String>() }
    })
}
