//! This module finds the swaps that were cut short, and settles them.

use std::collections::BTreeMap;
use std::time::Duration;

use lakepress_core::error::{Error, Kind, Result};
use tokio_util::sync::CancellationToken;

use crate::model::maintenance::{Action, RecoveredSwap};
use crate::table::attempts;
use crate::table::plain::PlainTable;
use crate::table::plain::journal::{self, COMMIT, Decision, END, Journal, STAGED, Steps, SwapId};
use crate::table::plain::lease::{self, Acquired, Holder, Leases};
use crate::table::plain::swap::{rescue, reverse};

const POLL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Recovery<'a> {
    pub table: &'a PlainTable,
    /// A dry run only says what would be done.
    pub dry_run: bool,
    /// If this is set, a silent lease is waited out even if nothing was published under it.
    pub always_waits: bool,
    pub stop: &'a CancellationToken,
    pub on_wait: &'a (dyn Fn(&Holder) + Sync),
}

fn open(swaps: BTreeMap<SwapId, Steps>) -> Vec<(SwapId, Steps)> {
    swaps.into_iter().filter(|(_, steps)| !steps.contains_key(END)).collect()
}

/// Says what settling an open swap would do.
async fn direction(journal: &Journal) -> Result<Action> {
    match journal.read::<Decision<serde::de::IgnoredAny>>(COMMIT).await?.map(|record| record.body) {
        Some(Decision::Proceed(_)) if !reverse::is_reversed(journal).await? => Ok(Action::RolledForward),
        _ => Ok(Action::RolledBack),
    }
}

impl Recovery<'_> {
    /// Settles every open swap of the table whose run is no longer at work.
    pub async fn run(&self) -> Result<Vec<RecoveredSwap>> {
        let mut partitions = BTreeMap::<String, Vec<_>>::new();
        for (id, steps) in open(journal::index(self.table, None).await?) {
            partitions.entry(id.partition.clone()).or_default().push((id, steps));
        }
        let mut settled = Vec::new();
        for (partition, swaps) in partitions {
            let leases = Leases::new(self.table, &partition);
            let holder = if self.dry_run {
                leases.holder().await
            } else {
                match self.acquire_making_room(&leases, &swaps).await {
                    Ok(Acquired::Held(lease)) => {
                        let found = all_swaps(self.table, &partition).await;
                        lease.release().await;
                        settled.extend(found?);
                        continue;
                    }
                    Ok(Acquired::Busy(holder)) => Ok(Some(holder)),
                    Err(error) => Err(error),
                }
            };
            for (id, steps) in swaps {
                let journal = Journal::new(self.table, &id);
                let outcome = match &holder {
                    Ok(Some(holder)) => Ok((Action::Busy, vec![format!("held by {}", holder.description)])),
                    Ok(None) => direction(&journal).await.map(|action| (action, Vec::new())),
                    Err(error) => Err(error.clone()),
                };
                let path = journal.read_intent().await.ok().flatten().map(|record| record.body.path);
                settled.push(describe(id, &steps, path, outcome));
            }
        }
        Ok(settled)
    }

    /// Takes the lease of a partition with open swaps. On disk, what they staged may have left no room for a lease.
    async fn acquire_making_room(&self, leases: &Leases, swaps: &[(SwapId, Steps)]) -> Result<Acquired> {
        let has_begun = swaps.iter().any(|(_, steps)| steps.contains_key(STAGED));
        match self.acquire(leases, has_begun).await {
            Err(error) if error.is(Kind::Failed) && self.table.root.store.keeps_retired() => {
                for (id, _) in swaps {
                    let staged = Journal::new(self.table, id).staged_folder();
                    let _ = staged.store.remove_tree(&staged.folder).await;
                }
                self.acquire(leases, has_begun).await
            }
            acquired => acquired,
        }
    }

    /// Waits for a lease whose holder may be dead, until it runs out or shows a heartbeat.
    pub async fn acquire(&self, leases: &Leases, has_begun: bool) -> Result<Acquired> {
        let mut first: Option<Holder> = None;
        for _ in 0..=2 * lease::TERM.as_secs() / POLL.as_secs() {
            let holder = match leases.acquire().await? {
                Acquired::Busy(holder) => holder,
                held => return Ok(held),
            };
            // A process that is running may still be frozen.
            let is_overdue = self.table.actor.machine.now() > holder.renewed + 2 * lease::HEARTBEAT;
            let must_wait = if holder.is_alive {
                has_begun && (self.always_waits || is_overdue)
            } else {
                has_begun || self.always_waits
            };
            // Another holder may be as dead as the first.
            let watched = first.as_ref().filter(|first| first.description == holder.description);
            if !must_wait || watched.is_some_and(|first| first.renewed < holder.renewed) {
                return Ok(Acquired::Busy(holder));
            }
            if watched.is_none() {
                (self.on_wait)(first.insert(holder));
            }
            self.stop.run_until_cancelled(tokio::time::sleep(POLL)).await.ok_or_else(Error::interrupted)?;
        }
        Err(Error::failed("a silent lease does not run out; check the clocks of this machine and the store"))
    }
}

/// Settles a partition's open swaps. The caller holds its lease.
pub async fn all_swaps(table: &PlainTable, partition_id: &str) -> Result<Vec<RecoveredSwap>> {
    settle_those(table, partition_id, |_| true).await
}

/// Does as [`all_swaps`] for a task. It leaves the swaps of its run's tasks, with which it shares the lease.
pub async fn swaps_of_other_runs(table: &PlainTable, partition_id: &str) -> Result<Vec<RecoveredSwap>> {
    settle_those(table, partition_id, |id| id.run != table.actor.run_id || !attempts::is_of_a_task(id.number)).await
}

async fn settle_those(
    table: &PlainTable,
    partition_id: &str,
    is_due: impl Fn(&SwapId) -> bool,
) -> Result<Vec<RecoveredSwap>> {
    let mut settled = Vec::new();
    for (id, steps) in open(journal::index(table, Some(partition_id)).await?) {
        if !is_due(&id) {
            continue;
        }
        let journal = Journal::new(table, &id);
        let intent = journal.read_intent().await.map(|record| record.map(|record| record.body));
        let path = intent.iter().flatten().next().map(|intent| intent.path.clone());
        let outcome = match intent {
            Ok(intent) => rescue::rescue_with(journal, intent).await,
            Err(error) => Err(error),
        };
        let needs_a_look = outcome.as_ref().is_ok_and(|end| end.needs_a_look);
        let outcome =
            outcome.map(|end| (if end.is_committed { Action::RolledForward } else { Action::RolledBack }, end.notes));
        settled.push(RecoveredSwap { needs_a_look, ..describe(id, &steps, path, outcome) });
    }
    Ok(settled)
}

fn describe(id: SwapId, steps: &Steps, path: Option<String>, outcome: Result<(Action, Vec<String>)>) -> RecoveredSwap {
    let failure = if steps.contains_key(STAGED) { Action::Unsettled } else { Action::Failed };
    let (action, notes) = outcome.unwrap_or_else(|error| (failure, vec![error.message]));
    RecoveredSwap {
        run_id: id.run,
        path: path.map(|path| path.strip_suffix('/').unwrap_or(&path).to_owned()),
        partition_id: id.partition,
        action,
        notes,
        needs_a_look: false,
    }
}
