//! The `undo` command: picks a run, and reverses each of its swaps that qualifies.

use std::sync::Arc;

use lakepress_core::error::{Error, Kind, Result};

use crate::model::maintenance::{Report, Reversal, ReversedGroup, Undone};
use crate::model::summary::{Status, Verdict};
use crate::runtime::context::Context;
use crate::table::plain::duplicates::{self, repair};
use crate::table::plain::history::{self, History, Past};
use crate::table::plain::journal::{self, END, Journal, Purpose};
use crate::table::plain::lease::{Lease, Leases};
use crate::table::plain::swap::Outcome;
use crate::table::plain::undo::{Terms, Undo};
use crate::table::plain::{Partition, PlainTable, recover, recovery};

fn can_be_undone(past: &Past) -> bool {
    matches!(past.intent.body.purpose, Purpose::Compact | Purpose::SetAside { .. })
}

/// The run that an `undo` which was cut short was reversing.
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

/// Without a `run`, it takes the last that compacted files and is not undone yet.
pub async fn undo(context: &Arc<Context>, mut run: Option<String>) -> Result<Report<Undone>> {
    let session = &context.session;
    let dry_run = context.settings.dry_run;
    let mut report = Report::new(dry_run);
    let mut histories = Vec::new();
    for table in super::recover::discover(session).await?.tables {
        if run.is_none() {
            run = resumed_run(&table).await?;
        }
        let settled = recovery::table(session, &table, dry_run, false).await?;
        for verdict in recovery::announce(session, &table, &settled, dry_run).into_values() {
            // It may be the very run that was meant.
            report.errors.push(format!(
                "{}: {}; nothing is undone while a swap is open",
                table.root.url(),
                verdict.reason
            ));
            report.is_unsettled |= verdict.status == Status::Unsettled;
        }
        let mut history = history::committed(&table, &journal::index(&table, None).await?).await?;
        history.retain(|past| session.top.contains(&table.partition(&past.intent.body.path).place));
        histories.push((table, History::new(history)));
    }
    if !report.errors.is_empty() {
        return Ok(report);
    }

    let compactions = || {
        histories
            .iter()
            .flat_map(|(table, history)| {
                history.swaps.iter().map(move |past| (table, past, history.is_undone(&past.id)))
            })
            .filter(|(_, past, _)| can_be_undone(past))
    };
    let last = || {
        compactions()
            .filter(|(_, past, is_undone)| !is_undone && past.intent.body.purpose == Purpose::Compact)
            .max_by_key(|(_, past, _)| past.intent.at)
            .map(|(_, past, _)| past.id.run.clone())
    };
    let Some(run) = run.or_else(last) else {
        report.push(session.table_of(&session.top).root.url(), Ok(Undone { run_id: None, groups: Vec::new() }));
        return Ok(report);
    };
    if !compactions().any(|(_, past, _)| past.id.run == run) {
        return Err(Error::usage(format!(
            "no run \"{run}\" has compacted files in {}; `lakepress history` lists the runs",
            session.top.url()
        )));
    }
    for (table, history) in &histories {
        let mut groups = Vec::new();
        for (number, past) in (0..).zip(history.swaps.iter().filter(|past| past.id.run == run && can_be_undone(past))) {
            let partition = table.partition(&past.intent.body.path);
            let (status, reason) = if history.is_undone(&past.id) {
                (Reversal::AlreadyUndone, String::new())
            } else {
                reverse(context, &partition, past, number).await
            };
            if matches!(status, Reversal::Refused | Reversal::Busy | Reversal::Failed | Reversal::Unsettled) {
                report.errors.push(format!(
                    "{}: group {} is not undone: {reason}",
                    partition.place.url(),
                    past.id.number
                ));
            }
            report.is_unsettled |= status == Reversal::Unsettled;
            let inputs = &past.intent.body.inputs;
            let bytes_restored = inputs.iter().map(|input| input.file.size).sum();
            groups.push(ReversedGroup {
                path: partition.label(),
                group: past.id.number,
                status,
                reason,
                files_removed: if past.intent.body.purpose == Purpose::Compact { past.outputs.len() as u64 } else { 0 },
                files_restored: inputs.len() as u64,
                bytes_restored,
            });
        }
        if !groups.is_empty() {
            report.push(table.root.url(), Ok(Undone { run_id: Some(run.clone()), groups }));
        }
    }
    Ok(report)
}

async fn reverse(context: &Arc<Context>, partition: &Partition, past: &Past, number: u32) -> (Reversal, String) {
    let attempt = async {
        if context.settings.dry_run {
            return under_lease(context, partition, past, number, None).await;
        }
        context.session.until_stopped(partition.preflight()).await?;
        match Leases::new(&partition.table, &partition.id).acquire().await? {
            Ok(lease) => {
                let reversed = under_lease(context, partition, past, number, Some(&lease)).await;
                lease.release().await;
                reversed
            }
            Err(holder) => Ok((Reversal::Busy, format!("it is held by {}", holder.description))),
        }
    };
    attempt.await.unwrap_or_else(|error| {
        (if error.is(Kind::Unsupported) { Reversal::Refused } else { Reversal::Failed }, error.message)
    })
}

/// With no lease, it only finds out whether the group qualifies.
async fn under_lease(
    context: &Arc<Context>,
    partition: &Partition,
    past: &Past,
    number: u32,
    lease: Option<&Lease>,
) -> Result<(Reversal, String)> {
    let session = &context.session;
    if lease.is_some() {
        let settled = recover::settle_partition(&partition.table, &partition.id).await?;
        if let Some(Verdict { status, reason, .. }) =
            recovery::announce(session, &partition.table, &settled, false).into_values().next()
        {
            return Ok((if status == Status::Unsettled { Reversal::Unsettled } else { Reversal::Failed }, reason));
        }
    }
    let history = History::new(history::of_partition(&partition.table, &partition.id).await?);
    if history.is_undone(&past.id) {
        return Ok((Reversal::AlreadyUndone, String::new()));
    }
    let listing = partition.place.list().await?;
    let files = duplicates::read_outputs(context, &partition.place, &listing).await?;
    let duplicates = duplicates::find(context, partition, &listing, &Vec::from_iter(&files)).await?;
    if let Some(evidence) = duplicates.unsettled {
        return Ok((Reversal::Unsettled, evidence));
    }
    repair::remove_markers(context, partition, &duplicates).await?;
    let mut tags = files.iter().filter_map(|file| file.metadata.tag.as_ref());
    let key = tags.find(|tag| tag.run == past.id.run && tag.swap == past.id.number).and_then(|tag| tag.key.clone());
    let terms = Terms {
        number,
        key,
        uses_marker: context.settings.uses_marker,
        allows_replicated: context.settings.allows_replicated,
    };
    let undo = session.until_stopped(Undo::plan(partition, past, &history, &listing, terms)).await?;
    let reason = if undo.has_new_names {
        "under new names, because a run that stalled may still delete the old ones"
    } else {
        ""
    };
    let Some(lease) = lease else { return Ok((Reversal::Planned, reason.into())) };
    let (result, notes) = match undo.run(lease, &session.stop).await {
        Outcome::Committed { notes, .. } => (Ok((Reversal::Restored, reason.into())), notes),
        Outcome::Abandoned { cause, notes } => (Err(cause), notes),
        Outcome::Unsettled(error) => {
            (Ok((Reversal::Unsettled, recovery::unsettled(&error.message).reason)), Vec::new())
        }
    };
    notes.into_iter().for_each(|note| session.notice(note));
    result
}
