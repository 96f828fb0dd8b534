//! Carries out one partition's plan.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures::{StreamExt, stream};
use lakepress_core::error::Result;
use lakepress_core::units::MIB;
use tokio_util::sync::CancellationToken;

use super::disk_space;
use super::group::{self, Attempt, Done, Ending, Tried};
use super::summary::Tally;
use crate::model::summary::{Code, PartitionSummary, Status, Verdict};
use crate::pipeline::plan::partition::Preparer;
use crate::pipeline::plan::priority::ByteBudget;
use crate::pipeline::plan::types::{Forecast, Work, batches, leased_to, verdict_for};
use crate::runtime::context::Context;
use crate::runtime::progress::Share;
use crate::runtime::resources::ByteSemaphore;
use crate::store::Listing;
use crate::table::plain::lease::{Lease, Leases};
use crate::table::plain::writer::Swapper;
use crate::table::plain::{recover, recovery};
use crate::table::snapshot::table::OpenLog;
use crate::table::snapshot::writer;

/// Three large groups are under way at once, so that one downloads and one uploads while one is
/// rewritten. Small ones spend their time waiting for the store, so more of them are.
pub fn pipeline() -> ByteSemaphore {
    ByteSemaphore::new(3 * LARGE_GROUP)
}

/// How much of the [`pipeline`] a group of so many bytes takes.
pub fn weight(bytes: u64) -> u64 {
    bytes.clamp(SMALL_GROUP, LARGE_GROUP)
}

const LARGE_GROUP: u64 = 128 * MIB;
const SMALL_GROUP: u64 = 3 * LARGE_GROUP / GROUPS_AT_ONCE as u64;
pub const GROUPS_AT_ONCE: usize = 16;

pub enum Worked {
    Ended(PartitionSummary),
    /// Its groups wait for their table's commit.
    Waiting(Tally, Vec<Done>),
}

/// The summaries of some partitions of one table, after the one commit that any of them wait for.
pub async fn conclude(context: &Context, mut all: Vec<Worked>) -> Vec<PartitionSummary> {
    if let Some(log) = &context.log {
        let waiting = all
            .iter_mut()
            .filter_map(|worked| if let Worked::Waiting(_, groups) = worked { Some(groups) } else { None });
        let ready = Vec::from_iter(waiting.flatten().filter(|done| matches!(done.ending, Some(Ending::Ready(_)))));
        // Each group that it fails bears the error. With none, the run's end commits, and reports its own.
        if !ready.is_empty() {
            let _ = writer::commit(context, log, ready).await;
        }
    }
    let summary = |worked| match worked {
        Worked::Ended(summary) => summary,
        Worked::Waiting(mut tally, groups) => {
            groups.into_iter().for_each(|done| tally.add_rewritten(context, done));
            tally.finish()
        }
    };
    all.into_iter().map(summary).collect()
}

pub struct Executor<'a> {
    pub preparer: Preparer<'a>,
    pub pipeline: &'a ByteSemaphore,
    /// The partition's part of `--max-bytes`.
    pub purse: ByteBudget,
    /// If it ranks first in the call, or in its table: what to set when it has made headway.
    pub leads: [Option<&'a CancellationToken>; 2],
}

impl Executor<'_> {
    /// `work` is the plan that `planned` sums up, unless there was no memory to hold it.
    pub async fn run(&self, planned: PartitionSummary, work: Option<Work>) -> Worked {
        let context = self.preparer.context;
        context.stint.has_begun.cancel();
        context.stash.is_at_work.store(true, Relaxed);
        let bytes = planned.bytes_read().min(self.purse.bytes);
        let share = Share::new(&context.session.observer, bytes);
        let worked = match &context.log {
            Some(log) => self.for_log(log, planned, work, &share).await,
            None => Worked::Ended(self.leased(planned.clone(), work, &share).await.unwrap_or_else(|verdict| {
                let skipped_files = planned.skipped_files.clone();
                PartitionSummary { skipped_files, ..PartitionSummary::new(self.preparer.route.label(), verdict) }
                    .short_of(&planned)
            })),
        };
        context.stash.forget(&self.preparer.route.source);
        self.leads.iter().flatten().for_each(|token| token.cancel());
        let Worked::Ended(mut summary) = worked else { return worked };
        if summary.verdict.code == Code::Interrupted {
            summary.verdict = context.why_halted().unwrap_or(summary.verdict);
        }
        // Planning it again shows that it is settled, so that the next run need not.
        if summary.verdict.status == Status::Compacted && summary.backlog_files == 0 && context.destination.is_none() {
            self.preparer.prepare(None).await;
        }
        Worked::Ended(summary)
    }

    async fn leased(
        &self,
        planned: PartitionSummary,
        work: Option<Work>,
        share: &Share,
    ) -> Result<PartitionSummary, Verdict> {
        let context = self.preparer.context;
        let target = &self.preparer.route.target;
        let acquire = async {
            context.until_halted(target.preflight()).await?;
            Leases::new(&target.table, &target.id).acquire().await
        };
        let lease = acquire.await.map_err(|error| verdict_for(&error))?;
        let lease = lease.map_err(|holder| leased_to(&holder))?;
        let summary = self.under_lease(&lease, planned, work, share).await;
        lease.release().await;
        summary.map_err(|error| verdict_for(&error))
    }

    async fn under_lease(
        &self,
        lease: &Lease,
        planned: PartitionSummary,
        work: Option<Work>,
        share: &Share,
    ) -> Result<PartitionSummary> {
        let Preparer { context, route, .. } = self.preparer;
        let settled = recover::settle_partition(&route.target.table, &route.target.id).await?;
        if let Some(verdict) =
            recovery::announce(&context.session, &route.target.table, &settled, false).into_values().next()
        {
            return Ok(PartitionSummary::new(route.label(), verdict).short_of(&planned));
        }
        // Another run may have been here between the plan and the lease.
        let listing = route.source.list().await?;
        let (planned, work) = match work
            .filter(|work| settled.is_empty() && context.destination.is_none() && self.still_holds(work, &listing))
        {
            Some(work) => (planned, work),
            None => self.preparer.prepare_as_it_is(Some(listing)).await.into_plan(),
        };
        if planned.verdict.status != Status::Planned {
            return Ok(planned);
        }

        let swapper = Swapper { context, route, lease, seen: &work.seen, swaps: (work.groups.len() as u32).into() };
        let mut tally = Tally::new(planned);
        let mut purse = self.purse;
        let mut copies = work.copies;
        let attempt = async |attempt: Attempt<'_>, index| swapper.attempt(attempt, index).await;
        for mut done in self.rewrite(&work.groups, (&mut tally, &mut purse), share, attempt).await {
            copies.extend(done.leftovers.drain(..).filter(|_| context.destination.is_some()));
            tally.add_rewritten(context, done);
        }
        for files in batches(&copies, context.limits.bytes) {
            let bytes = files.iter().map(|file| file.entry.size).sum();
            if !tally.try_spend(&mut purse, bytes) {
                continue;
            }
            let _room = (share.split_off(bytes), context.resources.spill.take(bytes).await);
            let done = match context.until_halted(disk_space::claim(context, route, bytes, files.len(), 0)).await {
                Ok(_claim) => swapper.copy(files).await,
                Err(cause) => Done { ending: Some(Ending::abandoned(cause)), ..Done::default() },
            };
            self.note_headway(&done);
            tally.add_copied(context, done);
        }
        Ok(tally.finish())
    }

    /// A log needs no lease: its commit finds out what rivals have done.
    async fn for_log(&self, log: &OpenLog, planned: PartitionSummary, work: Option<Work>, share: &Share) -> Worked {
        let Preparer { context, route, .. } = self.preparer;
        let (planned, work) = match work {
            Some(work) => (planned, work),
            None => self.preparer.prepare(None).await.into_plan(),
        };
        if planned.verdict.status != Status::Planned {
            return Worked::Ended(planned);
        }
        let mut tally = Tally::new(planned);
        let mut purse = self.purse;
        let first = log.reserve_numbers(work.groups.len() as u32);
        let attempt = async |attempt: Attempt<'_>, index: Option<u32>| {
            let number = index.map_or_else(|| log.reserve_numbers(1), |index| first + index);
            writer::attempt(context, log, (&route.source, number), attempt).await
        };
        let groups = self.rewrite(&work.groups, (&mut tally, &mut purse), share, attempt).await;
        Worked::Waiting(tally, groups)
    }

    fn still_holds(&self, work: &Work, listing: &Listing) -> bool {
        work.files().all(|file| listing.holds(&file.entry.name, &file.entry.identity))
            && work.seen.rival(listing, "", &[]).is_none()
    }

    /// Those of the groups that the purse covers. A first attempt is given its group's index, so that the names
    /// of the outputs sort as the groups do, whichever is fetched first.
    async fn rewrite(
        &self,
        groups: &[Forecast],
        (tally, purse): (&mut Tally, &mut ByteBudget),
        share: &Share,
        attempt: impl AsyncFn(Attempt<'_>, Option<u32>) -> Tried,
    ) -> Vec<Done> {
        let Preparer { context, route, .. } = self.preparer;
        let rewrite = async |(index, forecast): (u32, &Forecast)| {
            let bytes = forecast.group.bytes();
            let index = Cell::new(Some(index));
            let attempt = async |each: Attempt<'_>| attempt(each, index.take()).await;
            let _turn = self.pipeline.take(weight(bytes)).await;
            let done = group::rewrite(context, route, (forecast, &Arc::new(share.split_off(bytes))), attempt).await;
            self.note_headway(&done);
            done
        };
        let rewrites = Vec::from_iter(
            (0..).zip(groups).filter(|(_, forecast)| tally.try_spend(purse, forecast.group.bytes())).map(&rewrite),
        );
        stream::iter(rewrites).buffer_unordered(GROUPS_AT_ONCE).collect().await
    }

    fn note_headway(&self, done: &Done) {
        if done.ending.as_ref().is_some_and(Ending::is_headway) {
            self.preparer.context.session.pace.has_committed.cancel();
            self.leads.iter().flatten().for_each(|token| token.cancel());
        }
    }
}
