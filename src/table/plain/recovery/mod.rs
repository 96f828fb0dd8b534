//! Recovery settles the swaps that earlier runs left open, before a run does anything else. [`settle`] does the work,
//! and this file tells the user of it.

pub mod settle;

use std::collections::BTreeMap;

use lakepress_core::error::{Kind, Result};
use lakepress_core::text;

use super::PlainTable;
use super::lease::{self, Holder};
use crate::model::maintenance::{Action, RecoveredSwap};
use crate::model::summary::{Code, Status, Verdict};
use crate::runtime::session::Session;
use settle::Recovery;

/// Settles the table's open swaps. It tells the user if it must wait for a lease.
pub async fn run(
    session: &Session,
    table: &PlainTable,
    dry_run: bool,
    always_waits: bool,
) -> Result<Vec<RecoveredSwap>> {
    let on_wait = |holder: &Holder| {
        let term = text::duration(lease::TERM);
        session.notice(format!(
            "{} left a swap open in {}; waiting up to {term} to see whether it is still at work",
            holder.description,
            table.root.url()
        ));
    };
    match (Recovery { table, dry_run, always_waits, stop: &session.stop, on_wait: &on_wait }).run().await {
        // Looking needs only read access to the table. Footers still show a swap that is not settled.
        Err(error) if error.is(Kind::Denied) && !always_waits => Ok(Vec::new()),
        settled => settled,
    }
}

/// Tells the user what was settled. Returns, by partition id, why the others cannot be worked on.
pub fn announce(
    session: &Session,
    table: &PlainTable,
    settled: &[RecoveredSwap],
    dry_run: bool,
) -> BTreeMap<String, Verdict> {
    let mut blocked = BTreeMap::<String, Verdict>::new();
    for RecoveredSwap { run_id, path, partition_id, action, notes, needs_a_look } in settled {
        let verdict = match action {
            _ if *needs_a_look => Verdict::new(Status::Failed, Code::Error, notes.join("; ")),
            Action::RolledBack | Action::RolledForward => {
                let url = table.root.at(table.root.key(path.as_deref().unwrap_or_default())).url();
                let direction = if *action == Action::RolledBack { "rolled back" } else { "finished" };
                let verb = if dry_run { "will be" } else { "was" };
                session.notice(format!("run {run_id} was cut short in {url}; its swap {verb} {direction}"));
                notes.iter().for_each(|note| session.warn(note.clone()));
                continue;
            }
            Action::Busy => Verdict::new(Status::Busy, Code::Leased, notes.join("; ")),
            Action::Failed => Verdict::new(
                Status::Failed,
                Code::Error,
                format!("cannot clear up after run {run_id}: {}. The old files are untouched", notes.join("; ")),
            ),
            Action::Unsettled => Verdict::unsettled(&notes.join("; ")),
        };
        if blocked.get(partition_id).is_none_or(|worst| worst.status < verdict.status) {
            blocked.insert(partition_id.clone(), verdict);
        }
    }
    blocked
}
