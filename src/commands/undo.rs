//! `undo`: picks a run, and reverses each of its swaps that qualifies.

use lakepress_core::error::{Error, Kind, Result};

use crate::model::maintenance::{Report, Reversal, ReversedGroup, Undone};
use crate::model::summary::{Status, Verdict};
use crate::table::plain::duplicates::{self, repair};
use crate::table::plain::folder::NamedFolder;
use crate::table::plain::history::{self, CommittedSwap, History};
use crate::table::plain::journal::{self, END, Journal, Purpose};
use crate::table::plain::lease::Lease;
use crate::table::plain::lock::{self, Locking, Refusal};
use crate::table::plain::swap::Outcome;
use crate::table::plain::undo::{Undo, UndoOptions};
use crate::table::plain::{PlainPartition, PlainTable, inventory, recovery};

fn can_be_undone(committed: &CommittedSwap) -> bool {
    matches!(committed.intent.body.purpose, Purpose::Compact | Purpose::SetAside { .. })
}

/// Returns the run that an `undo` which was cut short was reversing.
async fn resumed_run(table: &PlainTable) -> Result<Option<String>> {
    for (id, _) in journal::index(table, None).await?.iter().filter(|(_, steps)| !steps.contains_key(END)) {
        if let Some(Purpose::Undo { of }) =
            Journal::new(table, id).read_intent().await?.map(|record| record.body.purpose)
        {
            return Ok(Some(of.run));
        }
    }
    Ok(None)
}

/// Returns the last run that compacted files and is not undone yet.
fn last_run(histories: &[(PlainTable, History)]) -> Option<String> {
    let not_undone = |(_, history): &'_ (PlainTable, History)| {
        let swaps = history
            .swaps
            .iter()
            .filter(|committed| committed.intent.body.purpose == Purpose::Compact && !history.is_undone(&committed.id));
        Vec::from_iter(swaps.map(|committed| (committed.intent.at, committed.id.run.clone())))
    };
    histories.iter().flat_map(not_undone).max_by_key(|(at, _)| *at).map(|(_, run)| run)
}

/// Without a `run`, it takes the last that compacted files and is not undone yet.
pub async fn undo(folder: &NamedFolder, mut run: Option<String>) -> Result<Report<Undone>> {
    let session = &folder.session;
    let dry_run = folder.settings.dry_run;
    let mut report = Report::new(dry_run);
    let mut histories = Vec::new();
    for table in inventory::find(folder).await?.tables {
        if run.is_none() {
            run = resumed_run(&table).await?;
        }
        let swaps = recovery::run(session, &table, dry_run, false).await?;
        for Verdict { status, reason, .. } in recovery::announce(session, &table, &swaps, dry_run).into_values() {
            // It may be the very run that was meant.
            report.errors.push(format!("{}: {reason}; nothing is undone while a swap is open", table.root.url()));
            report.is_unsettled |= status == Status::Unsettled;
        }
        let mut history = history::committed(&table, &journal::index(&table, None).await?).await?;
        history.retain(|committed| folder.top.contains(&table.partition(&committed.intent.body.path).location));
        histories.push((table, History::new(history)));
    }
    if !report.errors.is_empty() {
        return Ok(report);
    }

    let Some(run) = run.or_else(|| last_run(&histories)) else {
        report.push(folder.table_of(&folder.top).root.url(), Ok(Undone { run_id: None, groups: Vec::new() }));
        return Ok(report);
    };
    let is_of_run = |committed: &&CommittedSwap| committed.id.run == run && can_be_undone(committed);
    if !histories.iter().flat_map(|(_, history)| &history.swaps).any(|committed| is_of_run(&committed)) {
        return Err(Error::usage(format!(
            "no run \"{run}\" has compacted files in {}; `lakepress history` lists the runs",
            folder.top.url()
        )));
    }
    for (table, history) in &histories {
        let mut groups = Vec::new();
        for (number, committed) in (0..).zip(history.swaps.iter().filter(is_of_run)) {
            let partition = table.partition(&committed.intent.body.path);
            let (status, reason) = if history.is_undone(&committed.id) {
                (Reversal::AlreadyUndone, String::new())
            } else {
                reverse(folder, &partition, committed, number).await
            };
            if matches!(status, Reversal::Refused | Reversal::Busy | Reversal::Failed | Reversal::Unsettled) {
                report.errors.push(format!(
                    "{}: group {} is not undone: {reason}",
                    partition.location.url(),
                    committed.id.number
                ));
            }
            report.is_unsettled |= status == Reversal::Unsettled;
            groups.push(describe(&partition, committed, status, reason));
        }
        if !groups.is_empty() {
            report.push(table.root.url(), Ok(Undone { run_id: Some(run.clone()), groups }));
        }
    }
    Ok(report)
}

fn describe(partition: &PlainPartition, committed: &CommittedSwap, status: Reversal, reason: String) -> ReversedGroup {
    let intent = &committed.intent.body;
    ReversedGroup {
        path: partition.label(),
        group: committed.id.number,
        status,
        reason,
        files_removed: if intent.purpose == Purpose::Compact { committed.outputs.len() as u64 } else { 0 },
        files_restored: intent.inputs.len() as u64,
        bytes_restored: intent.inputs.iter().map(|input| input.file.size).sum(),
    }
}

/// Reverses one swap, by a swap of this `number`. Returns what came of it, and why.
async fn reverse(
    folder: &NamedFolder,
    partition: &PlainPartition,
    committed: &CommittedSwap,
    number: u32,
) -> (Reversal, String) {
    let attempt = async {
        if folder.settings.dry_run {
            return under_lease(folder, partition, committed, number, None).await;
        }
        folder.session.until_stopped(partition.preflight()).await?;
        match lock::lock(&folder.session, partition, Locking::Exclusive).await {
            Ok(locked) => {
                let reversed = under_lease(folder, partition, committed, number, Some(&locked.lease)).await;
                locked.lease.release().await;
                reversed
            }
            Err(Refusal::Leased(holder)) => Ok((Reversal::Busy, format!("it is held by {}", holder.description))),
            Err(Refusal::Unrecovered(Verdict { status: Status::Unsettled, reason, .. })) => {
                Ok((Reversal::Unsettled, reason))
            }
            Err(Refusal::Unrecovered(verdict)) => Ok((Reversal::Failed, verdict.reason)),
            Err(Refusal::Failed(error)) => Err(error),
        }
    };
    attempt.await.unwrap_or_else(|error| {
        (if error.is(Kind::Unsupported) { Reversal::Refused } else { Reversal::Failed }, error.message)
    })
}

/// With no lease, it only finds out whether the swap qualifies.
async fn under_lease(
    folder: &NamedFolder,
    partition: &PlainPartition,
    committed: &CommittedSwap,
    number: u32,
    lease: Option<&Lease>,
) -> Result<(Reversal, String)> {
    let NamedFolder { session, settings, .. } = folder;
    let history = History::new(history::of_partition(&partition.table, &partition.id).await?);
    if history.is_undone(&committed.id) {
        return Ok((Reversal::AlreadyUndone, String::new()));
    }
    let listing = partition.location.list().await?;
    let files = duplicates::read_outputs(folder, &partition.location, &listing).await?;
    let duplicates = duplicates::find(folder, partition, &listing, &Vec::from_iter(&files)).await?;
    if let Some(evidence) = duplicates.unsettled {
        return Ok((Reversal::Unsettled, evidence));
    }
    repair::remove_markers(session, partition, &duplicates, !settings.dry_run).await?;
    let mut tags = files.iter().filter_map(|file| file.metadata.tag.as_ref());
    let key =
        tags.find(|tag| tag.run == committed.id.run && tag.swap == committed.id.number).and_then(|tag| tag.key.clone());
    let options =
        UndoOptions { number, key, uses_marker: settings.uses_marker, allows_replicated: settings.allows_replicated };
    let undo = session.until_stopped(Undo::plan(partition, committed, &history, &listing, options)).await?;
    let reason = if undo.has_new_names {
        "under new names, because a run that stalled may still delete the old ones"
    } else {
        ""
    };
    let Some(lease) = lease else { return Ok((Reversal::Planned, reason.into())) };
    let (result, notes) = match undo.run(lease, &session.stop).await {
        Outcome::Committed { notes, .. } => (Ok((Reversal::Restored, reason.into())), notes),
        Outcome::Abandoned { cause, notes } => (Err(cause), notes),
        Outcome::Unsettled(error) => (Ok((Reversal::Unsettled, Verdict::unsettled(&error.message).reason)), Vec::new()),
    };
    notes.into_iter().for_each(|note| session.notice(note));
    result
}
