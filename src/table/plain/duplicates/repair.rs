//! Takes out of a partition what has come back after its swap ended: a marker, or a merged file.

use std::sync::Arc;

use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::text;

use super::replay::Replay;
use super::{Duplicates, doubled, set_aside};
use crate::config::DEFAULT_KEEP;
use crate::model::run_id;
use crate::model::summary::{Code, SkippedFile, Verdict};
use crate::pipeline::plan::types::{leased_to, verdict_for};
use crate::runtime::actor::Actor;
use crate::runtime::context::Context;
use crate::table::plain::lease::{Lease, Leases};
use crate::table::plain::recover::{self, Recovery};
use crate::table::plain::swap::Outcome;
use crate::table::plain::{Partition, PlainTable, duplicates, recovery};

/// Removes the markers whose swaps have ended, or tells of them if the run changes nothing. While rows may show twice, they stay.
pub async fn remove_markers(context: &Context, partition: &Partition, duplicates: &Duplicates) -> Result<()> {
    let place = &partition.place;
    for key in duplicates.stale_markers.iter().filter(|_| duplicates.is_none()).map(|name| place.key(name)) {
        // The listing may be from just before its swap removed it.
        if !place.store.exists(&key).await? {
            continue;
        }
        let url = place.store.url(&key);
        if context.may_repair() {
            place.store.remove(vec![key]).await?;
            context.session.notice(format!("removed {url}, whose swap had ended"));
        } else {
            context.session.warn(format!(
                "{url} makes queries fail although its swap has ended; a run or `lakepress recover` removes it"
            ));
        }
    }
    Ok(())
}

/// Sets aside the merged files that have come back, and names them. Fails with what the partition then reports.
pub async fn set_aside(context: &Arc<Context>, partition: &Partition) -> Result<Vec<SkippedFile>, Verdict> {
    // As a run of its own, so that an `undo` of the run that found them does not bring them back.
    let own = &partition.table.actor;
    let actor = Arc::new(Actor {
        run_id: run_id::new(own.machine.now(), fastrand::u16(..)),
        token: format!("{:032x}", fastrand::u128(..)),
        machine: own.machine.clone(),
        windows: own.windows.clone(),
    });
    let partition = &PlainTable { actor, ..partition.table.clone() }.partition(&partition.path);
    let acquire = async {
        context.session.until_stopped(partition.preflight()).await?;
        // Rows show twice meanwhile, so the lease of a run that may be dead is waited out.
        let table = &partition.table;
        let stop = &context.session.stop;
        let recovery = Recovery { table, dry_run: false, is_patient: false, stop, on_wait: &|_| {} };
        recovery.acquire(&Leases::new(table, &partition.id), true).await
    };
    let lease = acquire.await.map_err(failure)?.map_err(|holder| leased_to(&holder))?;
    let skipped = under_lease(context, partition, &lease).await;
    lease.release().await;
    skipped
}

fn failure(error: Error) -> Verdict {
    match error.kind {
        Kind::Interrupted | Kind::Changed => verdict_for(&error),
        _ => {
            doubled(&format!("a merged file has come back, and cannot be set aside: {error}. Mend that, and run again"))
        }
    }
}

async fn under_lease(
    context: &Arc<Context>,
    partition: &Partition,
    lease: &Lease,
) -> Result<Vec<SkippedFile>, Verdict> {
    let session = &context.session;
    let table = &partition.table;
    let settled = recover::settle_partition(table, &partition.id).await.map_err(failure)?;
    if let Some(verdict) = recovery::announce(session, table, &settled, false).into_values().next() {
        return Err(verdict);
    }
    let listing = partition.place.list().await.map_err(failure)?;
    let mut duplicates = duplicates::of_outputs(context, partition, &listing).await.map_err(failure)?;
    if let Some(verdict) = duplicates.obstacle() {
        return Err(verdict);
    }
    let replays = std::mem::take(&mut duplicates.replays);
    let keep = Some(context.settings.keep).filter(|keep| !keep.is_zero()).unwrap_or(DEFAULT_KEEP);
    let keep_seconds = keep.as_secs_f64().ceil() as u64;
    let outcomes = set_aside::run(partition, lease, (&replays, &listing), keep_seconds, &session.stop).await;
    for outcome in outcomes.map_err(failure)? {
        match outcome {
            Outcome::Committed { notes, .. } => notes.into_iter().for_each(|note| session.warn(note)),
            Outcome::Abandoned { cause, .. } => return Err(failure(cause)),
            Outcome::Unsettled(error) => return Err(recovery::unsettled(&error.message)),
        }
    }
    remove_markers(context, partition, &duplicates).await.map_err(failure)?;
    if let Some((first, others)) = replays.split_first() {
        let others = if others.is_empty() {
            String::new()
        } else {
            format!(", with {} like it", text::count(others.len() as u64))
        };
        session.warn(format!(
            "{}/{}. Its rows showed twice, so it was set aside among the kept originals for {}{others}. If its rows are new, `lakepress undo --run {} {}` brings it back, to be renamed",
            partition.place.url(),
            duplicates::came_back(first),
            text::duration(keep),
            table.actor.run_id,
            session.locator(&partition.place)
        ));
    }
    let skipped = |replay: &Replay| {
        let reason = format!("it came back after run {} had taken it away, and was set aside", replay.run);
        SkippedFile::new(&replay.file.file.name, Code::Replayed, reason)
    };
    Ok(replays.iter().map(skipped).collect())
}
