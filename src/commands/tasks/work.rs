//! `work`: one task's share of a plan. It may be run again, or beside its twin.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use futures::{StreamExt, TryStreamExt, stream};
use lakepress_core::error::{Error, Kind, Result};
use serde::de::DeserializeOwned;

use super::group_result::{self, Fate};
use super::plan_file::{Placed, Plan};
use super::records::{self, Ground, Ran, SEAL, TASKS, Trace};
use super::stored_group::{Draft, damaged};
use crate::model::event::Event;
use crate::model::summary::{Code, Counts, PartitionSummary, Status, Summary, Verdict};
use crate::pipeline::execute::group::{self, Attempt, Done, Ending, Tried};
use crate::pipeline::execute::partition::{self, GROUPS_AT_ONCE};
use crate::pipeline::plan::types::{Route, leased_to, verdict_for, writer_at};
use crate::runtime::context::Context;
use crate::runtime::progress::Share;
use crate::runtime::resources::ByteSemaphore;
use crate::store::{Listing, Location};
use crate::table::plain::lease::{Lease, Leases};
use crate::table::plain::swap::{Baseline, Outcome, attempts};
use crate::table::plain::writer::Swapper;
use crate::table::plain::{recover, recovery};
use crate::table::snapshot::resolver::ObjectRef;
use crate::table::snapshot::table::OpenLog;
use crate::table::snapshot::writer;
use crate::table::state::plans::Records;
use crate::table::{discover, markers};

/// How often a process begins a group anew that a twin has got in the way of.
const ROUNDS: usize = 2;

pub async fn work(mut context: Context, plan: &Plan, task: usize) -> Result<Summary> {
    let beyond = || {
        Error::usage(format!("--task {task} is past the plan's last, which is {}", plan.tasks.len().saturating_sub(1)))
    };
    let share = plan.tasks.get(task).ok_or_else(beyond)?;
    context.limits.bytes = context.settings.group_limit();
    context.stash.is_at_work.store(true, Relaxed);
    let context = &Arc::new(context);
    let session = &context.session;
    let mut summary = Summary::new(plan.run_id.clone(), false);
    let records = &session.until_stopped(records::vouching_for(context, plan)).await?;
    if session.until_stopped(records.has(SEAL)).await? {
        session.notice("the plan has been committed, so its tasks have nothing more to do".into());
    } else if !share.is_empty() {
        let bytes = share.iter().map(|placed| placed.bytes).sum();
        let obstacle = session.until_stopped(obstacle_above(context)).await?;
        (session.observer)(Event::Started { bytes });
        let worker = Worker {
            context,
            records,
            pipeline: partition::pipeline(),
            progress: Share::new(&session.observer, bytes),
            obstacle,
        };
        let partitions = share.chunk_by(|a, b| a.partition == b.partition).map(|groups| worker.partition(groups));
        let mut ended = stream::iter(Vec::from_iter(partitions)).buffer_unordered(GROUPS_AT_ONCE);
        let mut setbacks = BTreeMap::new();
        while let Some((partition, fates)) = ended.next().await {
            (session.observer)(Event::Finished { table: &plan.table, partition: &partition });
            summary.push(&plan.table, partition);
            setbacks.extend(fates.iter().filter_map(|(group, fate)| Some((*group, fate.setback()?.clone()))));
        }
        if !session.stop.is_cancelled() {
            let name = format!("{TASKS}{task}.{}", session.actor.token);
            let ran = Ran { setbacks, trace: Trace::of(context) };
            summary
                .errors
                .extend(records.append(&name, ran).await.err().map(|error| format!("{error}; run the task again")));
        }
    }
    let table = summary.table(&plan.table);
    table.partitions.sort_by(|a, b| a.path.cmp(&b.path));
    table.format = context.log.as_ref().map_or(table.format, |log| log.table.snapshot().format.name());
    summary.notices = session.notices();
    summary.tasks = Some(vec![plan.shares()[task]]);
    session.stamp(&mut summary);
    Ok(summary)
}

/// What other tools have begun in a plain folder since the plan.
async fn obstacle(context: &Context, place: &Location, listing: &Listing) -> Result<Option<Verdict>> {
    if let Some(reason) = markers::refusal_of(place, listing).await? {
        return Ok(Some(Verdict::new(Status::Skipped, Code::TableHasLog, reason)));
    }
    Ok(markers::active_writer(place, listing, context.session.actor.machine.now())
        .await?
        .map(|staging| writer_at(&staging)))
}

async fn obstacle_above(context: &Context) -> Result<Option<Verdict>> {
    let root = &context.session.top;
    if context.log.is_some() {
        return Ok(None);
    }
    if let Some(reason) = markers::refusal_above(root).await? {
        return Err(Error::usage(reason));
    }
    match root.list().await {
        // A role may be confined to the partition that was planned.
        Err(error) if error.is(Kind::Denied) => Ok(None),
        listing => obstacle(context, root, &listing?).await,
    }
}

struct Worker<'a> {
    context: &'a Arc<Context>,
    records: &'a Records,
    pipeline: ByteSemaphore,
    progress: Share,
    /// At the table's root.
    obstacle: Option<Verdict>,
}

impl Worker<'_> {
    /// `groups` are of one partition.
    async fn partition(&self, groups: &[Placed]) -> (PartitionSummary, BTreeMap<u32, Fate>) {
        let target = self.records.table.partition(&groups[0].partition);
        let route = &Route { source: target.place.clone(), target };
        let mut fates = BTreeMap::new();
        let mut planned =
            PartitionSummary::new(route.target.label(), Verdict::new(Status::Planned, Code::SmallFiles, ""));
        let work = async {
            let ground: Ground = self.part_of_plan(&records::ground(&route.target.id)).await?;
            planned = ground.planned;
            let read = async |placed: &Placed| {
                Ok::<_, Error>(
                    self.records.body(&records::achieved(placed.group)).await?.map(|found| (placed.group, found)),
                )
            };
            let found: Vec<_> =
                stream::iter(Vec::from_iter(groups.iter().map(&read))).buffered(GROUPS_AT_ONCE).try_collect().await?;
            fates.extend(found.into_iter().flatten().map(|(group, achieved)| (group, Fate::Achieved(achieved))));
            let due = Vec::from_iter(groups.iter().filter(|placed| !fates.contains_key(&placed.group)));
            self.groups(route, &ground.seen, &due).await
        };
        match work.await.map_err(|error| verdict_for(&error)).flatten() {
            Ok(found) => fates.extend(found),
            Err(verdict) => groups.iter().for_each(|placed| {
                fates.entry(placed.group).or_insert_with(|| verdict.clone().into());
            }),
        }
        let (files_in, bytes_in) =
            groups.iter().fold((0, 0), |sum, placed| (sum.0 + placed.files, sum.1 + placed.bytes));
        // What planning found wrong is for `commit` to report, once.
        planned.counts = Counts { files_in, bytes_in, ..Counts::default() };
        planned.skipped_files = Vec::new();
        planned.needs_any_names = None;
        let mut summary = group_result::sum_up(self.context, planned, fates.values().cloned());
        if self.context.log.is_some() && summary.verdict.status == Status::Compacted {
            summary.verdict = group_result::awaits_commit(Status::Planned);
        }
        (summary, fates)
    }

    async fn part_of_plan<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        match self.records.body(name).await? {
            Some(body) => Ok(body),
            None if self.records.has(SEAL).await? => Err(Error::new(Kind::Changed, "the plan has been committed")),
            None => Err(damaged(format!("{name} is missing"))),
        }
    }

    /// Their fates, or why none of them could be begun.
    async fn groups(
        &self,
        route: &Route,
        seen: &Baseline,
        groups: &[&Placed],
    ) -> Result<Result<Vec<(u32, Fate)>, Verdict>> {
        let context = self.context;
        let target = &route.target;
        if groups.is_empty() {
            return Ok(Ok(Vec::new()));
        }
        if !discover::is_within(&target.table.root, &route.source) {
            return Err(Error::failed("it is not a folder of the table itself; make a new plan"));
        }
        if let Some(log) = &context.log {
            return Ok(Ok(self
                .each(groups, async |placed, share| self.replace(log, route, placed, share).await)
                .await));
        }
        if let Some(verdict) = &self.obstacle {
            return Ok(Err(verdict.clone()));
        }
        context.until_halted(target.preflight()).await?;
        let lease = match Leases::shared(&target.table, &target.id).acquire().await? {
            Ok(lease) => lease,
            Err(holder) => return Ok(Err(leased_to(&holder))),
        };
        let work = async {
            let settled = recover::settle_other_runs(&target.table, &target.id).await?;
            Ok(match recovery::announce(&context.session, &target.table, &settled, false).into_values().next() {
                Some(verdict) => Err(verdict),
                None => Ok(self
                    .each(groups, async |placed, share| self.swap(route, (&lease, seen), placed, share).await)
                    .await),
            })
        };
        let fates = work.await;
        lease.release().await;
        fates
    }

    async fn each(
        &self,
        groups: &[&Placed],
        work: impl AsyncFn(&Placed, &Arc<Share>) -> Result<Fate>,
    ) -> Vec<(u32, Fate)> {
        let in_turn = async |placed: &&Placed| {
            let _turn = self.pipeline.take(partition::weight(placed.bytes)).await;
            let fate = work(placed, &Arc::new(self.progress.split_off(placed.bytes))).await;
            (placed.group, fate.unwrap_or_else(|error| verdict_for(&error).into()))
        };
        stream::iter(Vec::from_iter(groups.iter().map(&in_turn))).buffer_unordered(GROUPS_AT_ONCE).collect().await
    }

    async fn rewrite(
        &self,
        (route, listing): (&Route, Listing),
        (placed, share): (&Placed, &Arc<Share>),
        attempt: impl AsyncFn(Attempt<'_>) -> Tried,
    ) -> Done {
        let context = self.context;
        let restore = async {
            let draft: Draft = self.part_of_plan(&records::draft(placed.group)).await?;
            let forecast = draft.restore(context, &route.source, &listing).await?;
            context.resources.check_spill(forecast.spill_needed(context, route))?;
            Ok(forecast)
        };
        let restored = context.until_halted(restore).await;
        drop(listing);
        match restored {
            Ok(forecast) => group::rewrite(context, route, (&forecast, share), attempt).await,
            Err(cause) => Done { ending: Some(Ending::abandoned(cause)), ..Done::default() },
        }
    }

    /// The group's journal picks among the tries, whoever makes them.
    async fn swap(
        &self,
        route: &Route,
        (lease, seen): (&Lease, &Baseline),
        placed: &Placed,
        share: &Arc<Share>,
    ) -> Result<Fate> {
        let context = self.context;
        let tries = attempts::numbers(placed.group);
        let swapper = Swapper {
            context,
            route,
            lease,
            seen: &Baseline { tries: tries.clone(), ..seen.clone() },
            swaps: tries.start.into(),
        };
        let mut setback = None;
        let own = AtomicU32::new(0);
        let mut round = 0;
        loop {
            let free = match Fate::by_journal(context, self.records, &route.target, placed.group).await? {
                Ok(fate) => return Ok(fate),
                Err(free) => free,
            };
            let has_twin = free - tries.start > own.load(Relaxed);
            if let Some(fate) = setback.take().filter(|_| !has_twin || round == ROUNDS) {
                return Ok(fate);
            }
            swapper.swaps.fetch_max(free, Relaxed);
            let listing = context.until_halted(route.source.list()).await?;
            if let Some(verdict) = obstacle(context, &route.source, &listing)
                .await?
                .or_else(|| crate::pipeline::plan::partition::not_idle(context, &listing))
            {
                return Ok(verdict.into());
            }
            let attempt = async |attempt: Attempt<'_>| {
                own.fetch_add(1, Relaxed);
                swapper.next_try(attempt).await
            };
            let done = match swapper.seen.rival(&listing, &context.session.actor.run_id, &[]) {
                Some(entry) => {
                    let cause = format!("{} was published by another run after the plan", entry.name);
                    Done { ending: Some(Ending::abandoned(Error::new(Kind::Changed, cause))), ..Done::default() }
                }
                None => self.rewrite((route, listing), (placed, share), attempt).await,
            };
            let is_abandoned = matches!(done.ending, Some(Ending::Swapped(Outcome::Abandoned { .. })));
            let fate = Fate::of(context, done);
            if let Fate::Achieved(achieved) = &fate {
                // Without it, the journal tells all but a few figures.
                let _ = self.records.append(&records::achieved(placed.group), achieved.clone()).await;
            }
            if !is_abandoned || context.halt.is_cancelled() {
                return Ok(fate);
            }
            setback = Some(fate);
            round = round + 1;
        }
    }

    /// The first to record its files is picked. Nobody else knows of a loser's.
    async fn replace(&self, log: &OpenLog, route: &Route, placed: &Placed, share: &Arc<Share>) -> Result<Fate> {
        let context = self.context;
        let next = AtomicU32::new(attempts::numbers(placed.group).start);
        let attempt = async |attempt: Attempt<'_>| {
            writer::attempt(context, log, (&route.source, next.fetch_add(1, Relaxed)), attempt).await
        };
        let done = self.rewrite((route, route.source.list().await?), (placed, share), attempt).await;
        let objects = match &done.ending {
            Some(Ending::Ready(ready)) => Vec::from_iter(ready.outputs.iter().map(|output| output.object.clone())),
            _ => Vec::new(),
        };
        let achieved = match Fate::of(context, done) {
            Fate::Achieved(achieved) => achieved,
            setback => return Ok(setback),
        };
        let (achieved, is_ours) = self.records.append(&records::achieved(placed.group), achieved).await?;
        if !is_ours {
            ObjectRef::remove_all(objects).await;
        }
        Ok(Fate::Achieved(achieved))
    }
}
