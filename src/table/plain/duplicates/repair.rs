//! This module takes out of a partition what has come back after its swap ended: a marker, or a merged file.

use std::sync::Arc;

use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::text;

use super::replay::Replay;
use super::{Duplicates, came_back, doubled, of_outputs, set_aside};
use crate::config::DEFAULT_KEEP;
use crate::model::summary::{Code, SkippedFile, Verdict};
use crate::runtime::session::Session;
use crate::table::plain::folder::NamedFolder;
use crate::table::plain::lease::Lease;
use crate::table::plain::lock::{self, Locking, Refusal};
use crate::table::plain::swap::Outcome;
use crate::table::plain::{PlainPartition, PlainTable};

/// Removes the markers whose swaps have ended, or only tells of them unless it `may_repair`. While rows may show twice,
/// they stay.
pub async fn remove_markers(
    session: &Session,
    partition: &PlainPartition,
    duplicates: &Duplicates,
    may_repair: bool,
) -> Result<()> {
    if !duplicates.is_none() {
        return Ok(());
    }
    let location = &partition.location;
    for key in duplicates.stale_markers.iter().map(|name| location.key(name)) {
        // The listing may be from just before its swap removed it.
        if !location.store.exists(&key).await? {
            continue;
        }
        let url = location.store.url(&key);
        if may_repair {
            location.store.remove(vec![key]).await?;
            session.notice(format!("removed {url}, whose swap had ended"));
        } else {
            session.warn(format!(
                "{url} makes queries fail although its swap has ended; a run or `lakepress recover` removes it"
            ));
        }
    }
    Ok(())
}

/// Sets aside the merged files that have come back, and names them. It fails with what the partition then reports.
pub async fn set_aside(folder: &NamedFolder, partition: &PlainPartition) -> Result<Vec<SkippedFile>, Verdict> {
    // This is a run of its own, so that an `undo` of the run that found the files does not bring them back.
    let actor = Arc::new(partition.table.actor.side_run());
    let partition = &PlainTable { actor, ..partition.table.clone() }.partition(&partition.path);
    folder.session.until_stopped(partition.preflight()).await.map_err(failure)?;
    // Rows show twice meanwhile, so it waits for the lease.
    let lease = match lock::lock(&folder.session, partition, Locking::Waiting).await {
        Ok(locked) => locked.lease,
        Err(Refusal::Failed(error)) => return Err(failure(error)),
        Err(refusal) => return Err(refusal.into()),
    };
    let skipped = under_lease(folder, partition, &lease).await;
    lease.release().await;
    skipped
}

fn failure(error: Error) -> Verdict {
    match error.kind {
        Kind::Interrupted | Kind::Changed => error.into(),
        _ => {
            doubled(&format!("a merged file has come back, and cannot be set aside: {error}. Mend that, and run again"))
        }
    }
}

async fn under_lease(
    folder: &NamedFolder,
    partition: &PlainPartition,
    lease: &Lease,
) -> Result<Vec<SkippedFile>, Verdict> {
    let session = &folder.session;
    let listing = partition.location.list().await.map_err(failure)?;
    let mut duplicates = of_outputs(folder, partition, &listing).await.map_err(failure)?;
    if let Some(verdict) = duplicates.obstacle() {
        return Err(verdict);
    }
    let replays = std::mem::take(&mut duplicates.replays);
    let keep = if folder.settings.keep.is_zero() { DEFAULT_KEEP } else { folder.settings.keep };
    let keep_seconds = keep.as_secs_f64().ceil() as u64;
    let outcomes = set_aside::run(partition, lease, &replays, &listing, keep_seconds, &session.stop).await;
    for outcome in outcomes.map_err(failure)? {
        match outcome {
            Outcome::Committed { notes, .. } => notes.into_iter().for_each(|note| session.warn(note)),
            Outcome::Abandoned { cause, .. } => return Err(failure(cause)),
            Outcome::Unsettled(error) => return Err(Verdict::unsettled(&error.message)),
        }
    }
    remove_markers(session, partition, &duplicates, true).await.map_err(failure)?;
    if let Some((first, others)) = replays.split_first() {
        let others = if others.is_empty() {
            String::new()
        } else {
            format!(", with {} like it", text::count(others.len() as u64))
        };
        session.warn(format!(
            "{}/{}. Its rows showed twice, so it was set aside among the kept originals for {}{others}. If its rows are new, `lakepress undo --run {} {}` brings it back, to be renamed",
            partition.location.url(),
            came_back(first),
            text::duration(keep),
            partition.table.actor.run_id,
            folder.locator(&partition.location)
        ));
    }
    let skipped = |replay: &Replay| {
        let reason = format!("it came back after run {} had taken it away, and was set aside", replay.run);
        SkippedFile::new(&replay.file.file.name, Code::Replayed, reason)
    };
    Ok(replays.iter().map(skipped).collect())
}
