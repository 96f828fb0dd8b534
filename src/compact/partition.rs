//! Carries out one partition's plan, under its lease.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures::{StreamExt, stream};
use tokio_util::sync::CancellationToken;

use super::budget::Gate;
use super::context::Context;
use super::group::{Done, Worker};
use super::prepare::Preparer;
use super::progress::Share;
use super::settle;
use super::work::{Forecast, Prepared, Work, batches, over_budget, verdict_for};
use crate::config::units::MIB;
use crate::error::{Kind, Result};
use crate::model::summary::{Code, Counts, PartitionSummary, Status, Verdict};
use crate::plan::ration::Purse;
use crate::store::Listing;
use crate::table::plain::lease::{Lease, Leases};
use crate::table::plain::recover;
use crate::table::plain::swap::Outcome;

/// Three large groups are under way at once, so that one downloads and one uploads while one is
/// rewritten. Small ones spend their time waiting for the store, so more of them are.
pub fn pipeline() -> Gate {
    Gate::new(3 * LARGE_GROUP)
}

const LARGE_GROUP: u64 = 128 * MIB;
const SMALL_GROUP: u64 = 3 * LARGE_GROUP / GROUPS_AT_ONCE as u64;
pub const GROUPS_AT_ONCE: usize = 16;

pub struct Executor<'a> {
    pub preparer: Preparer<'a>,
    pub pipeline: &'a Gate,
    /// The partition's part of `--max-bytes`.
    pub purse: Purse,
    /// If it ranks first in the call, or in its table: what to set when it has made headway.
    pub leads: [Option<&'a CancellationToken>; 2],
}

impl Executor<'_> {
    /// `work` is the plan that `planned` sums up, unless there was no memory to hold it.
    pub async fn run(&self, planned: PartitionSummary, work: Option<Work>) -> PartitionSummary {
        let context = self.preparer.context;
        context.stint.has_begun.cancel();
        context.stash.is_at_work.store(true, Relaxed);
        let bytes = planned.bytes_read().min(self.purse.bytes);
        let share = Share::new(&context.session.observer, bytes);
        let mut summary = self.leased(planned.clone(), work, &share).await.unwrap_or_else(|verdict| {
            let skipped_files = planned.skipped_files.clone();
            PartitionSummary { skipped_files, ..PartitionSummary::new(self.preparer.route.label(), verdict) }
                .short_of(&planned)
        });
        context.stash.forget(&self.preparer.route.source);
        self.leads.iter().flatten().for_each(|token| token.cancel());
        if summary.verdict.code == Code::Interrupted {
            summary.verdict = context.why_halted().unwrap_or(summary.verdict);
        }
        // Planning it again shows that it is settled, so that the next run need not.
        if summary.verdict.status == Status::Compacted && summary.backlog_files == 0 && context.destination.is_none() {
            self.preparer.prepare(None).await;
        }
        summary
    }

    async fn leased(
        &self,
        planned: PartitionSummary,
        work: Option<Work>,
        share: &Share,
    ) -> Result<PartitionSummary, Verdict> {
        let (context, target) = (self.preparer.context, &self.preparer.route.target);
        let acquire = async {
            context.until_halted(target.preflight()).await?;
            Leases::new(&target.table, &target.id).acquire().await
        };
        let lease = acquire.await.map_err(|error| verdict_for(&error))?;
        let lease = lease
            .map_err(|holder| Verdict::new(Status::Busy, Code::Leased, format!("held by {}", holder.description)))?;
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
            settle::announce(&context.session, &route.target.table, &settled, false).into_values().next()
        {
            return Ok(PartitionSummary::new(route.label(), verdict).short_of(&planned));
        }
        // Another run may have been here between the plan and the lease.
        let listing = route.source.list().await?;
        let (planned, work) = match work
            .filter(|work| settled.is_empty() && context.destination.is_none() && self.still_holds(work, &listing))
        {
            Some(work) => (planned, work),
            None => {
                let Prepared { summary, work, .. } = self.preparer.prepare(Some(listing)).await;
                (summary, work)
            }
        };
        if planned.verdict.status != Status::Planned {
            return Ok(planned);
        }

        let worker = Worker { context, route, lease, seen: &work.seen, swaps: 0.into() };
        let mut tally = Tally::new(planned);
        let mut copies = work.copies;
        let mut purse = self.purse;
        let groups = work.groups.iter().filter(|forecast| tally.buys(&mut purse, forecast.group.bytes()));
        let rewrites: Vec<_> = groups.map(|forecast| self.rewrite(&worker, forecast, share)).collect();
        for done in stream::iter(rewrites).buffer_unordered(GROUPS_AT_ONCE).collect::<Vec<_>>().await {
            tally.summary.counts += done.counts;
            tally.summary.bytes_reused += done.bytes_reused;
            tally.summary.bytes_spilled += done.bytes_spilled;
            tally.summary.skipped_files.extend(done.skipped);
            copies.extend(done.leftovers.into_iter().filter(|_| context.destination.is_some()));
            done.outcome.into_iter().for_each(|outcome| tally.add(context, outcome));
        }
        for files in batches(&copies, context.limits.bytes) {
            let bytes = files.iter().map(|file| file.entry.size).sum();
            if !tally.buys(&mut purse, bytes) {
                continue;
            }
            let _room = (share.split_off(bytes), context.budget.spill.take(bytes).await);
            let done = worker.copy(files).await;
            self.note_headway(&done);
            tally.summary.files_copied += done.counts.files_in;
            tally.summary.bytes_copied += done.counts.bytes_in;
            tally.summary.skipped_files.extend(done.skipped);
            done.outcome.into_iter().for_each(|outcome| tally.add(context, outcome));
        }
        Ok(tally.finish())
    }

    fn still_holds(&self, work: &Work, listing: &Listing) -> bool {
        work.files().all(|file| listing.holds(&file.entry.name, &file.entry.identity))
            && work.seen.rival(listing, "").is_none()
    }

    async fn rewrite(&self, worker: &Worker<'_>, forecast: &Forecast, share: &Share) -> Done {
        let (budget, group) = (&worker.context.budget, &forecast.group);
        let _turn = self.pipeline.take(group.bytes().clamp(SMALL_GROUP, LARGE_GROUP)).await;
        let _room = (
            budget.bookkeeping.take(group.bookkeeping()).await,
            budget.spill.take(self.preparer.spill_needed(forecast)).await,
        );
        let done = worker.rewrite(forecast, &Arc::new(share.split_off(group.bytes()))).await;
        self.note_headway(&done);
        done
    }

    fn note_headway(&self, done: &Done) {
        if let Some(Outcome::Committed { .. }) = done.outcome {
            self.preparer.context.session.pace.has_committed.cancel();
            self.leads.iter().flatten().for_each(|token| token.cancel());
        }
    }
}

/// Sums up a partition's swaps. The worst of them gives the status.
struct Tally {
    summary: PartitionSummary,
    planned: PartitionSummary,
    /// Why a group was put off while others were compacted.
    put_off: Option<String>,
    is_short: bool,
}

impl Tally {
    fn new(planned: PartitionSummary) -> Self {
        let nothing = Verdict::new(
            Status::Unchanged,
            Code::TooFewFiles,
            "too few of its files could be read to be worth merging",
        );
        Self {
            planned: planned.clone(),
            summary: PartitionSummary {
                verdict: nothing,
                counts: Counts::default(),
                files_copied: 0,
                bytes_copied: 0,
                ..planned
            },
            put_off: None,
            is_short: false,
        }
    }

    fn buys(&mut self, purse: &mut Purse, bytes: u64) -> bool {
        purse.buys(bytes) || {
            self.judge(over_budget("--max-bytes"));
            false
        }
    }

    fn add(&mut self, context: &Context, outcome: Outcome) {
        let (verdict, notes) = match outcome {
            Outcome::Committed { window, notes } => {
                let window = if context.destination.is_some() { 0 } else { window.as_millis().max(1) as u64 };
                self.summary.swap_window_ms = self.summary.swap_window_ms.max(window);
                (Verdict { status: Status::Compacted, ..self.planned.verdict.clone() }, notes)
            }
            Outcome::Abandoned { cause, notes } if cause.is(Kind::Interrupted) => {
                (context.why_halted().unwrap_or_else(|| verdict_for(&cause)), notes)
            }
            Outcome::Abandoned { cause, notes } => (verdict_for(&cause), notes),
            Outcome::Unsettled(error) => (settle::unsettled(&error.message), Vec::new()),
        };
        notes.into_iter().for_each(|note| context.session.warn(note));
        self.judge(verdict);
    }

    fn judge(&mut self, verdict: Verdict) {
        self.is_short |= verdict.status != Status::Compacted;
        if verdict.status == Status::Deferred {
            self.put_off = Some(verdict.reason.clone());
        }
        if verdict.status > self.summary.verdict.status {
            self.summary.verdict = verdict;
        }
    }

    fn finish(mut self) -> PartitionSummary {
        let summary = &mut self.summary;
        summary.bytes_kept = if self.planned.bytes_kept > 0 { summary.counts.bytes_in } else { 0 };
        summary.skipped_files.sort_by(|a, b| a.path.cmp(&b.path));
        if let Some(reason) = self.put_off.filter(|_| summary.verdict.status == Status::Compacted) {
            summary.verdict.reason += &format!("; a group was put off: {reason}");
        }
        if self.is_short { self.summary.short_of(&self.planned) } else { self.summary }
    }
}
