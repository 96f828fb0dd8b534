//! This module drops kept originals whose time is up, and journals that nothing can need any more.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;
use lakepress_core::error::{Kind, Result};
use lakepress_core::text;

use super::journal::{self, END, Journal, Purpose, RESCUER, STAGED, Steps, SwapId};
use super::lease::{Acquired, Leases};
use super::swap::Swap;
use super::{PlainTable, ledger};
use crate::model::upkeep::Expired;
use crate::runtime::session::Session;
use crate::table::state::{plan_cache, plans};

/// A journal outlives its originals by this long. It fences a stalled run, and knows a replayed file.
const JOURNAL_LIFE: Duration = Duration::from_secs(30 * 86_400);

/// No live run leaves a probe or a lease unwritten for this long.
const LITTER_AGE: Duration = Duration::from_secs(3600);

/// Drops the kept originals whose time is up, and tells the user. A run does not fail for want of that.
pub async fn run_and_announce(session: &Session, table: &PlainTable) {
    match session.until_stopped(run(table, None, false)).await {
        Ok(expired) if expired.bytes_dropped > 0 => session.notice(format!(
            "dropped {} of kept originals of {} whose time was up",
            text::bytes(expired.bytes_dropped),
            table.root.url()
        )),
        Err(error) if !matches!(error.kind, Kind::Interrupted | Kind::Denied) => {
            session.warn(format!("kept originals were not checked for expiry: {error}"))
        }
        _ => {}
    }
}

/// Drops all that has expired. If `keep` is given, it replaces the time that each run asked for.
pub async fn run(table: &PlainTable, keep: Option<Duration>, dry_run: bool) -> Result<Expired> {
    let state = &table.state;
    let now = table.actor.machine.now();
    let folders = state.store.list(&state.key("kept/")).await?.folders;
    let mut swaps = journal::index(table, None).await?;
    let mut expired = Expired::default();
    if !dry_run {
        plans::expire(&table.state_folder()).await?;
    }
    let ended_long_ago: Vec<_> = swaps
        .iter()
        .filter(|(_, steps)| steps.get(END).is_some_and(|&ended| has_outlived(ended, LITTER_AGE, now)))
        .map(|(id, _)| id.clone())
        .collect();
    let mut unsettled = Vec::new();
    let mut needed = Vec::new();
    for (id, _) in swaps.iter().filter(|(_, steps)| !steps.contains_key(END)) {
        unsettled.push(id.partition.clone());
        // Originals that an open `undo` is putting back are needed until it has ended.
        if let Some(Purpose::Undo { of }) =
            Journal::new(table, id).read_intent().await?.map(|record| record.body.purpose)
        {
            needed.push(of);
        }
    }

    for (id, seconds) in folders.iter().filter_map(|name| Journal::parse_kept_folder(name)) {
        let ended = swaps.get(&id).and_then(|steps| steps.get(END));
        if needed.contains(&id)
            || !ended.is_some_and(|&ended| has_outlived(ended, keep.unwrap_or(Duration::from_secs(seconds)), now))
        {
            expired.swaps_kept += 1;
            swaps.remove(&id);
            continue;
        }
        let folder = Journal::new(table, &id).kept_folder(seconds).folder;
        expired.swaps_dropped += 1;
        expired.bytes_dropped +=
            state.store.list_tree(&folder, usize::MAX).await?.iter().map(|entry| entry.size).sum::<u64>();
        if !dry_run {
            state.store.remove_tree(&folder).await?;
        }
    }

    expired.journals_dropped = drop_journals(table, &swaps, &unsettled, now, dry_run).await?;

    if !dry_run {
        sweep(table, &ended_long_ago, |written| has_outlived(written, LITTER_AGE, now)).await?;
    }
    if !dry_run && keep.is_some_and(|keep| keep.is_zero()) {
        state.store.remove_tree(&plan_cache::folder(&table.state_folder()).folder).await?;
    }
    Ok(expired)
}

fn has_outlived(ended: Timestamp, life: Duration, now: Timestamp) -> bool {
    life.is_zero() || ended.checked_add(life).is_ok_and(|until| until <= now)
}

/// Drops the journals that nothing can need any more, and counts them. The `unsettled` partitions keep all of theirs.
async fn drop_journals(
    table: &PlainTable,
    swaps: &BTreeMap<SwapId, Steps>,
    unsettled: &[String],
    now: Timestamp,
    dry_run: bool,
) -> Result<u64> {
    let state = &table.state;
    let mut dropped = 0;
    for (id, steps) in swaps.iter().filter(|(id, _)| !unsettled.contains(&id.partition)) {
        let Some(&ended) = steps.get(END).filter(|&&ended| has_outlived(ended, JOURNAL_LIFE, now)) else { continue };
        let journal = Journal::new(table, id);
        if let Some(intent) = journal.read_intent().await?.map(|record| record.body) {
            // A destination's journals are all that keeps a rerun from writing the same rows again.
            if matches!(intent.purpose, Purpose::Copy { .. })
                || ledger::needs(table, &intent.purpose).await?
                || !has_outlived(ended, JOURNAL_LIFE.saturating_add(Duration::from_secs(intent.keep_seconds)), now)
            {
                continue;
            }
            // A run that woke after it was rolled back, and then died, has left uploads open.
            if !dry_run && steps.keys().any(|step| step.starts_with(RESCUER)) {
                Swap { journal: journal.clone(), intent }.unstage().await?;
            }
        }
        dropped += 1;
        if !dry_run {
            // In this order, what a crash leaves never looks like a swap with outputs to withdraw.
            state.store.remove(vec![journal.key(STAGED)]).await?;
            state
                .store
                .remove(steps.keys().filter(|step| *step != END).map(|step| journal.key(step)).collect())
                .await?;
            state.store.remove(vec![journal.key(END)]).await?;
        }
    }
    Ok(dropped)
}

/// Removes what a crash can leave outside any open swap: a probe, a lease, or the files that a run
/// staged after it had woken from a stall.
async fn sweep(table: &PlainTable, ended: &[SwapId], is_old: impl Fn(Timestamp) -> bool) -> Result<()> {
    let state = &table.state;
    let probes = state.at(state.key("probes/"));
    let left_behind = probes.list().await?.files.into_iter().filter(|entry| is_old(entry.modified));
    state.store.remove(left_behind.map(|entry| probes.key(&entry.name)).collect()).await?;
    let leases = state.store.list_tree(&state.key("leases/"), usize::MAX).await?;
    let lapsed: BTreeSet<_> =
        leases.iter().filter(|entry| is_old(entry.modified)).filter_map(|entry| entry.name.split('/').next()).collect();
    for partition in lapsed {
        if let Acquired::Held(lease) = Leases::new(table, partition).acquire().await? {
            lease.release().await;
        }
    }
    let staged = state.at(state.key("staged/"));
    let folders: BTreeSet<_> =
        staged.list().await?.folders.iter().map(|name| staged.key(&format!("{name}/"))).collect();
    for id in ended {
        let folder = Journal::new(table, id).staged_folder().folder;
        if folders.contains(&folder) {
            state.store.remove_tree(&folder).await?;
        }
    }
    Ok(())
}
