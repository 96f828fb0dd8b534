//! Carries out a schedule: rewrites and proves its groups, commits them, and sums up.

pub mod commit;
mod disk_space;
pub mod group;
mod partition;
pub mod preflight;
pub mod summary;
pub mod throttle;

use std::cell::RefCell;
use std::sync::Arc;

use futures::{StreamExt, stream};
use hashbrown::HashMap;
use lakepress_core::error::Result;
use lakepress_core::text;

use super::plan::priority::ByteBudget;
use super::plan::schedule::{Schedule, Scheduled};
use super::plan::table_set::TableSetPlan;
use super::plan::types::Work;
use crate::model::event::Event;
use crate::model::summary::{Code, PartitionSummary, Status, Summary, Verdict};
use crate::table::writer::{GroupOutcome, Role};
use group::ExecutedGroup;
use partition::{ExecutedPartition, PartitionExecutor};
use throttle::{GROUPS_AT_ONCE, Throttle};

/// Fails, having changed nothing, if the work could not be done.
pub async fn all(schedule: Schedule) -> Result<Summary> {
    for plan in &schedule.plans {
        preflight::check(plan).await?;
    }
    Ok(run(schedule).await)
}

/// Does the same as [`all`], but one table's fault stops no other.
pub async fn each(mut schedule: Schedule) -> Summary {
    for plan in schedule.plans.iter_mut().filter(|plan| !plan.set.settings.dry_run) {
        if let Err(error) = preflight::check(plan).await {
            preflight::give_up(plan, error);
        }
    }
    run(schedule).await
}

async fn run(mut schedule: Schedule) -> Summary {
    let start_timer =
        |plan: &TableSetPlan| plan.deadline.start_timer(&plan.set.session.deadline, plan.set.settings.max_duration);
    let _timers = Vec::from_iter(schedule.plans.iter().map(start_timer));
    let mut budgets = schedule.budgets();
    // Only work that was done is paid for, so a partition that is busy or fails starves no other.
    loop {
        let round = schedule.next(budgets.clone());
        if round.is_empty() {
            break;
        }
        run_round(&mut schedule, &round).await;
        for scheduled in &round {
            budgets.spend(scheduled.plan, schedule.partition(scheduled).summary.bytes_read());
        }
    }
    let mut failures = Vec::new();
    for plan in schedule.plans.iter().filter(|plan| !plan.set.settings.dry_run) {
        announce_excess(plan);
        if let Err(error) = commit_without_groups(plan).await {
            failures.push((plan.set.url(), error));
        }
        do_upkeep(plan).await;
        tidy(plan).await;
    }
    failures.into_iter().for_each(|(url, error)| schedule.add_unplanned(url, error.into()));
    schedule.summarise(&[])
}

/// Executes some partitions, and replaces each one's plan with its result.
async fn run_round(schedule: &mut Schedule, scheduled: &[Scheduled]) {
    let take_work = |each: &Scheduled| schedule.plans[each.plan].partitions[each.partition].work.take();
    let mut works = Vec::from_iter(scheduled.iter().map(take_work)).into_iter();
    let round = Round::new(schedule, scheduled);
    schedule.session.emit(Event::Started { bytes: scheduled.iter().map(|each| round.bytes_of(each)).sum() });
    let resources_of = |each: &Scheduled| &schedule.plans[each.plan].set.reader.resources;
    let mut results = Vec::new();
    // Tables with budgets of memory of their own do not work at the same time.
    for sharing in scheduled.chunk_by(|a, b| Arc::ptr_eq(resources_of(a), resources_of(b))) {
        let executions = stream::iter(sharing.iter().zip(&mut works)).map(|(each, work)| round.execute(each, work));
        results.extend(executions.buffer_unordered(GROUPS_AT_ONCE).concat().await);
    }
    drop(round);
    for (each, summary) in results {
        schedule.plans[each.plan].partitions[each.partition].summary = summary;
    }
}

/// The partitions that are executed together, in the order of their rank.
struct Round<'a, 's> {
    schedule: &'a Schedule,
    /// The scheduled partitions of each plan.
    of_plans: Vec<Vec<&'s Scheduled>>,
    first: Option<&'s Scheduled>,
    throttle: Throttle,
    /// The partitions of each plan that wait for its commit.
    waiting: RefCell<HashMap<usize, Vec<(&'s Scheduled, ExecutedPartition)>>>,
}

impl<'a, 's> Round<'a, 's> {
    fn new(schedule: &'a Schedule, scheduled: &'s [Scheduled]) -> Self {
        let mut of_plans = vec![Vec::new(); schedule.plans.len()];
        scheduled.iter().for_each(|each| of_plans[each.plan].push(each));
        Self {
            schedule,
            of_plans,
            first: scheduled.first(),
            throttle: Throttle::default(),
            waiting: RefCell::default(),
        }
    }

    fn bytes_of(&self, scheduled: &Scheduled) -> u64 {
        self.schedule.items(scheduled).iter().map(|item| item.counts.bytes_in).sum()
    }

    /// Returns the summaries of the partitions that end with this one. The last partition of a table with a transaction commits for all.
    async fn execute(&self, scheduled: &'s Scheduled, work: Option<Work>) -> Vec<(&'s Scheduled, PartitionSummary)> {
        let plan = &self.schedule.plans[scheduled.plan];
        let of_plan = &self.of_plans[scheduled.plan];
        let planned = self.schedule.partition(scheduled);
        let budget = ByteBudget {
            // The first group is done even if it has grown since the plan.
            is_untouched: scheduled.items[0] == 0,
            ..ByteBudget::new(plan.set.settings.max_bytes.map(|_| self.bytes_of(scheduled)))
        };
        let mut on_progress = Vec::new();
        if self.first.is_some_and(|first| std::ptr::eq(first, scheduled)) {
            on_progress.push(&plan.set.session.deadline.first_has_progressed);
        }
        if std::ptr::eq(of_plan[0], scheduled) {
            on_progress.push(&plan.deadline.first_has_progressed);
        }
        let partition = &planned.partition;
        let executor = PartitionExecutor { plan, partition, throttle: &self.throttle, budget, on_progress };
        let executed = executor.run(&planned.summary, work).await;

        let mut ended = vec![(scheduled, executed)];
        if let Some(transaction) = partition.table.transaction() {
            ended = {
                let mut all_waiting = self.waiting.borrow_mut();
                let waiting = all_waiting.entry(scheduled.plan).or_default();
                waiting.append(&mut ended);
                if waiting.len() < of_plan.len() {
                    return Vec::new();
                }
                std::mem::take(waiting)
            };
            let groups = Vec::from_iter(ended.iter_mut().flat_map(|(_, executed)| staged_groups(executed)));
            // Each group that the commit fails bears the error. With none, the end of the run commits, and reports its own.
            if !groups.is_empty() {
                let _ = commit::commit(transaction, groups, Role::Single).await;
            }
        }
        let finish = |(scheduled, executed)| {
            let summary = summarise(plan, executed);
            plan.set.session.emit(Event::Finished { table: &partition.table.info().url, partition: &summary });
            (scheduled, summary)
        };
        ended.into_iter().map(finish).collect()
    }
}

fn staged_groups(executed: &mut ExecutedPartition) -> impl Iterator<Item = &mut ExecutedGroup> {
    let groups = match executed {
        ExecutedPartition::Staged(_, groups) => &mut groups[..],
        ExecutedPartition::Ended(_) => &mut [],
    };
    groups.iter_mut().filter(|group| matches!(group.outcome, Some(GroupOutcome::Staged(_))))
}

fn summarise(plan: &TableSetPlan, executed: ExecutedPartition) -> PartitionSummary {
    match executed {
        ExecutedPartition::Ended(summary) => *summary,
        ExecutedPartition::Staged(mut summary, groups) => {
            groups.into_iter().for_each(|group| summary.add_rewritten(&plan.set.session, &plan.deadline, group));
            summary.finish()
        }
    }
}

/// Delete files that apply to nothing leave a table even if no file of it was rewritten.
async fn commit_without_groups(plan: &TableSetPlan) -> Result<()> {
    for transaction in plan.tables.iter().filter_map(|table| table.transaction()) {
        if !transaction.was_tried() && !plan.deadline.halt.is_cancelled() {
            commit::commit(transaction, [], Role::Single).await?;
        }
    }
    Ok(())
}

/// Once the time is up, only the tables that the run has committed to get their upkeep. They might otherwise never.
async fn do_upkeep(plan: &TableSetPlan) {
    for transaction in plan.tables.iter().filter_map(|table| table.transaction()) {
        if !plan.deadline.halt.is_cancelled() || !transaction.commit_ids().is_empty() {
            transaction.do_upkeep().await;
        }
    }
}

fn announce_excess(TableSetPlan { set, partitions, .. }: &TableSetPlan) {
    let done = partitions.iter().filter(|planned| !planned.is_planned());
    let spent: u64 = done.map(|planned| planned.summary.bytes_read()).sum();
    if set.settings.max_bytes.is_some_and(|limit| spent > limit) {
        set.session.notice(format!(
            "a group of {} in {} was done although it is larger than --max-bytes, or no run would ever do it",
            text::bytes(spent),
            set.url()
        ));
    }
}

/// Saves what the next run should know, and drops what has expired.
async fn tidy(plan: &TableSetPlan) {
    let TableSetPlan { set, planner, partitions, .. } = plan;
    set.announce_gaps(partitions.iter().map(|planned| &planned.summary));
    for planned in partitions {
        let Verdict { status, code, .. } = planned.summary.verdict;
        let is_put_off = planned.is_planned()
            || code == Code::OverBudget
            || (status == Status::Compacted && planned.summary.backlog_files > 0);
        planner.cache.note_wait(&planned.partition, is_put_off);
    }
    for table in &plan.tables {
        let is_complete = plan.is_complete && set.covers(&**table);
        set.session.stop.run_until_cancelled(planner.cache.save(&table.info().state, is_complete)).await;
        table.expire().await;
    }
}
