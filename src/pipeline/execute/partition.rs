//! Carries out one partition's plan: opens it for writing, checks that the plan still holds, and executes its groups.

use std::cell::Cell;
use std::sync::Arc;

use futures::{StreamExt, stream};
use lakepress_core::error::Result;
use tokio_util::sync::CancellationToken;

use super::commit_queue::CommitQueue;
use super::group::{ExecutedGroup, GroupExecutor, GroupTarget};
use super::summary::SummaryBuilder;
use super::throttle::{GROUPS_AT_ONCE, Throttle};
use crate::model::summary::{Code, PartitionSummary, Status, Verdict};
use crate::pipeline::plan::priority::ByteBudget;
use crate::pipeline::plan::table_set::TableSetPlan;
use crate::pipeline::plan::types::{PartitionPlan, PlannedGroup, Work, copy_batches};
use crate::runtime::progress::ProgressShare;
use crate::table::Partition;
use crate::table::writer::{GroupOutcome, PartitionWriter, Role};

const AFTER_FAILED_COMMIT: &str = "an earlier commit to the table has failed; see its error";

pub enum ExecutedPartition {
    Ended(Box<PartitionSummary>),
    /// The groups are in their table's queue, and are added to the summary after its last commit.
    Staged(Box<SummaryBuilder>),
}

pub struct PartitionExecutor<'a> {
    pub plan: &'a TableSetPlan,
    pub partition: &'a Partition,
    pub throttle: &'a Throttle,
    /// This is set if the table has a transaction.
    pub queue: Option<&'a CommitQueue<'a>>,
    /// The partition's part of `--max-bytes`.
    pub budget: ByteBudget,
    /// These are cancelled once the partition has made progress, or ended. It has them if it ranks first in the call or in its table.
    pub on_progress: Vec<&'a CancellationToken>,
}

impl PartitionExecutor<'_> {
    /// `work` is the plan that `planned` sums up, unless there was no memory to hold it.
    pub async fn run(&self, planned: &PartitionSummary, work: Option<Work>) -> ExecutedPartition {
        let TableSetPlan { set, planner, deadline, .. } = self.plan;
        let partition = self.partition;
        deadline.has_begun.cancel();
        set.reader.cache.begin_work();
        let progress = ProgressShare::new(&set.session.observer, planned.bytes_read().min(self.budget.bytes));
        let executed = self.begin_and_write(planned, work, &progress).await.unwrap_or_else(|verdict| {
            let skipped_files = planned.skipped_files.clone();
            let summary = PartitionSummary { skipped_files, ..PartitionSummary::new(partition.label(), verdict) };
            ExecutedPartition::Ended(Box::new(summary.with_backlog(planned)))
        });
        set.reader.cache.forget(&partition.folder);
        self.on_progress.iter().for_each(|token| token.cancel());
        let ExecutedPartition::Ended(mut summary) = executed else { return executed };
        if summary.verdict.code == Code::Interrupted {
            summary.verdict = deadline.why_halted().unwrap_or(summary.verdict);
        }
        // Planning it again shows that it is up to date, so that the next run need not.
        if summary.verdict.status == Status::Compacted
            && summary.backlog_files == 0
            && partition.capabilities().deletes_inputs
        {
            planner.plan(partition, None, None).await;
        }
        ExecutedPartition::Ended(summary)
    }

    async fn begin_and_write(
        &self,
        planned: &PartitionSummary,
        work: Option<Work>,
        progress: &ProgressShare,
    ) -> Result<ExecutedPartition, Verdict> {
        let writer = self.partition.table.clone().begin(self.partition, Role::Single, &self.plan.deadline.halt).await?;
        let executed = match self.current_plan(&*writer, planned, work).await {
            Ok((planned, work)) if planned.verdict.status == Status::Planned => {
                Ok(self.write(&*writer, planned, work, progress).await)
            }
            Ok((summary, _)) => Ok(ExecutedPartition::Ended(Box::new(summary))),
            Err(error) => Err(error.into()),
        };
        writer.close().await;
        executed
    }

    /// Returns the plan that was made, or a new one: another run may have been here since.
    async fn current_plan(
        &self,
        writer: &dyn PartitionWriter,
        planned: &PartitionSummary,
        work: Option<Work>,
    ) -> Result<(PartitionSummary, Work)> {
        let listing = self.partition.list().await?;
        if let Some(work) = work
            && work.files().all(|file| listing.holds(&file.entry.name, &file.entry.identity))
            && writer.is_current(&listing, &work.baseline)
        {
            return Ok((planned.clone(), work));
        }
        let PartitionPlan { summary, work, .. } =
            self.plan.planner.plan_as_it_is(self.partition, Some(listing), None).await;
        Ok((summary, work))
    }

    async fn write(
        &self,
        writer: &dyn PartitionWriter,
        planned: PartitionSummary,
        work: Work,
        progress: &ProgressShare,
    ) -> ExecutedPartition {
        let TableSetPlan { set, planner, deadline, .. } = self.plan;
        let Work { groups, mut copies, baseline } = work;
        let executor = GroupExecutor::new(set, planner.options.limits, deadline, self.throttle);
        let mut summary = SummaryBuilder::new(planned);
        let mut budget = self.budget;
        let mut is_allowed = |summary: &mut SummaryBuilder, bytes: u64| {
            let is_allowed = budget.try_spend(bytes);
            if !is_allowed {
                summary.add_verdict(Verdict::over_budget("--max-bytes"));
            }
            is_allowed
        };

        // A first attempt has its number from the start, so that the outputs' names sort as the groups do, whichever is fetched first.
        let numbered = (writer.reserve_numbers(groups.len() as u32)..).zip(&groups);
        let allowed = Vec::from_iter(numbered.filter(|(_, planned)| is_allowed(&mut summary, planned.group.bytes())));
        let rewrite = async |(number, planned): (u32, &PlannedGroup)| {
            let reserved = Cell::new(Some(number));
            let next_number = &|| Ok(reserved.take().unwrap_or_else(|| writer.reserve_numbers(1)));
            let target = GroupTarget { partition: self.partition, writer, baseline: &baseline, next_number };
            let _admitted = self.throttle.admit(planned.group.bytes()).await;
            let progress = Arc::new(progress.split_off(planned.group.bytes()));
            if self.queue.is_some_and(CommitQueue::has_failed) {
                return None;
            }
            let group = executor.rewrite(target, planned, &progress).await;
            self.note_progress(&group);
            Some(group)
        };
        let mut executions = stream::iter(allowed).map(&rewrite).buffer_unordered(GROUPS_AT_ONCE);
        let mut rewritten = Vec::new();
        while let Some(group) = executions.next().await {
            match (group, self.queue) {
                (Some(group), Some(queue)) => queue.add(self.partition, group),
                (Some(group), None) => rewritten.push(group),
                (None, _) => summary.add_verdict(Verdict::new(Status::Deferred, Code::Error, AFTER_FAILED_COMMIT)),
            }
        }
        if self.queue.is_some() {
            return ExecutedPartition::Staged(Box::new(summary));
        }
        for mut group in rewritten {
            copies.append(&mut group.leftovers);
            summary.add_rewritten(&set.session, deadline, group);
        }

        if let Some(copier) = writer.copier() {
            for files in copy_batches(&copies, planner.options.limits.bytes) {
                let bytes = files.iter().map(|file| file.entry.size).sum();
                if is_allowed(&mut summary, bytes) {
                    let _progress = progress.split_off(bytes);
                    let group = executor.copy(self.partition, copier, &baseline, files).await;
                    self.note_progress(&group);
                    summary.add_copied(&set.session, deadline, group);
                }
            }
        }
        ExecutedPartition::Ended(Box::new(summary.finish()))
    }

    fn note_progress(&self, group: &ExecutedGroup) {
        if group.outcome.as_ref().is_some_and(GroupOutcome::is_progress) {
            self.plan.set.session.deadline.has_committed.cancel();
            self.on_progress.iter().for_each(|token| token.cancel());
        }
    }
}
