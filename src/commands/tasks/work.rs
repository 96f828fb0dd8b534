//! `work`: one task's share of a plan. It may be run again, or beside a duplicate of itself.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::text;
use serde::de::DeserializeOwned;

use super::group_result::{self, DoneGroup, GroupResult};
use super::plan_file::{AssignedGroup, Plan};
use super::records::{self, Activity, PartitionRecord, SEAL, TASKS, TaskRecord};
use super::stored_group::StoredGroup;
use crate::model::event::Event;
use crate::model::group::Limits;
use crate::model::summary::{Code, Counts, PartitionSummary, Status, Summary, Verdict};
use crate::pipeline::execute::group::{ExecutedGroup, GroupExecutor, GroupTarget};
use crate::pipeline::execute::throttle::{GROUPS_AT_ONCE, Throttle};
use crate::pipeline::plan::grouping::Grouper;
use crate::pipeline::plan::partition::PlanOptions;
use crate::pipeline::scan::{ScanOptions, Scanner};
use crate::runtime::deadline::TableDeadline;
use crate::runtime::progress::ProgressShare;
use crate::store::Listing;
use crate::store::object::ObjectRef;
use crate::table::attempts::{self, Attempts};
use crate::table::baseline::Baseline;
use crate::table::set::TableSet;
use crate::table::state::encoding::damaged;
use crate::table::state::plans::Records;
use crate::table::writer::{GroupOutcome, PartitionWriter, Role};
use crate::table::{Partition, Table};

/// How often a process begins a group anew that a duplicate task has got in the way of.
const ROUNDS: usize = 2;

/// The results of some groups, by their numbers.
type Results = BTreeMap<u32, GroupResult>;

pub async fn work(set: &TableSet, plan: &Plan, task: usize) -> Result<Summary> {
    let beyond = || {
        Error::usage(format!("--task {task} is past the plan's last, which is {}", plan.tasks.len().saturating_sub(1)))
    };
    let share = plan.tasks.get(task).ok_or_else(beyond)?;
    let session = &set.session;
    let table = set.table();
    let mut summary = Summary::new(plan.run_id.clone(), false);
    let records = &session.until_stopped(records::open_for(&*table, plan)).await?;
    if session.until_stopped(records.has(SEAL)).await? {
        session.notice("the plan has been committed, so its tasks have nothing more to do".into());
    } else if !share.is_empty() {
        let obstacle = session.until_stopped(table.check_since_plan()).await?;
        let worker = Worker::new(set, &table, records, obstacle, share);
        let partitions = share.chunk_by(|a, b| a.partition == b.partition).map(|groups| worker.partition(groups));
        let mut ended = stream::iter(partitions).buffer_unordered(GROUPS_AT_ONCE);
        let mut failures = BTreeMap::new();
        while let Some((partition, results)) = ended.next().await {
            session.emit(Event::Finished { table: &plan.table, partition: &partition });
            summary.push(&plan.table, partition);
            failures.extend(results.iter().filter_map(|(group, result)| Some((*group, result.failure()?.clone()))));
        }
        let name = format!("{TASKS}{task}.{}", session.actor.token);
        if !session.stop.is_cancelled()
            && let Err(error) =
                records.append(&name, TaskRecord { setbacks: failures, trace: Activity::of(session) }).await
        {
            summary.errors.push(format!("{error}; run the task again"));
        }
    }
    let described = summary.table(&plan.table);
    described.partitions.sort_by(|a, b| a.path.cmp(&b.path));
    described.format = table.info().format;
    summary.tasks = Some(vec![plan.shares()[task]]);
    session.complete(&mut summary);
    Ok(summary)
}

struct Worker<'a> {
    set: &'a TableSet,
    table: &'a Arc<dyn Table>,
    records: &'a Records,
    /// What other tools have begun in the whole table since the plan was made.
    obstacle: Option<Verdict>,
    scanner: Scanner,
    limits: Limits,
    deadline: TableDeadline,
    throttle: Throttle,
    progress: ProgressShare,
}

impl<'a> Worker<'a> {
    fn new(
        set: &'a TableSet,
        table: &'a Arc<dyn Table>,
        records: &'a Records,
        obstacle: Option<Verdict>,
        share: &[AssignedGroup],
    ) -> Self {
        let bytes = share.iter().map(|assigned| assigned.bytes).sum();
        set.session.emit(Event::Started { bytes });
        set.reader.cache.begin_work();
        Self {
            set,
            table,
            records,
            obstacle,
            scanner: Scanner::new(set, ScanOptions { caches_files: true, sample: None }),
            limits: PlanOptions::for_tasks(set).limits,
            deadline: TableDeadline::new(&set.session.stop),
            throttle: Throttle::default(),
            progress: ProgressShare::new(&set.session.observer, bytes),
        }
    }

    /// Does those of one partition's `groups` that are not done yet.
    async fn partition(&self, groups: &[AssignedGroup]) -> (PartitionSummary, Results) {
        let partition = self.table.clone().partition(&groups[0].partition);
        let mut planned = PartitionSummary::new(partition.label(), Verdict::new(Status::Planned, Code::SmallFiles, ""));
        let mut results = Results::new();
        let work = async {
            let record: PartitionRecord = self.part_of_plan(&records::partition(&partition.id)).await?;
            planned = record.planned;
            results = self.done_already(groups).await?;
            let due = Vec::from_iter(groups.iter().filter(|assigned| !results.contains_key(&assigned.group)));
            self.groups(&partition, &record.seen, &due).await
        };
        match work.await {
            Ok(new) => results.extend(new),
            Err(verdict) => {
                for assigned in groups {
                    results.entry(assigned.group).or_insert_with(|| verdict.clone().into());
                }
            }
        }
        let files_in = groups.iter().map(|assigned| assigned.files).sum();
        let bytes_in = groups.iter().map(|assigned| assigned.bytes).sum();
        planned.counts = Counts { files_in, bytes_in, ..Counts::default() };
        // What planning found wrong is for `commit` to report, once.
        planned.skipped_files.clear();
        planned.needs_any_names = None;
        let mut summary = group_result::sum_up(planned, results.values().cloned());
        if self.table.transaction().is_some() && summary.verdict.status == Status::Compacted {
            summary.verdict = Verdict::awaits_commit(Status::Planned);
        }
        (summary, results)
    }

    async fn part_of_plan<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        match self.records.body(name).await? {
            Some(body) => Ok(body),
            None if self.records.has(SEAL).await? => Err(Error::new(Kind::Changed, "the plan has been committed")),
            None => Err(damaged(format!("{name} is missing"))),
        }
    }

    async fn done_already(&self, groups: &[AssignedGroup]) -> Result<Results> {
        let read = async |assigned: &AssignedGroup| {
            let done = self.records.body(&records::done(assigned.group)).await?;
            Ok::<_, Error>(done.map(|done| (assigned.group, GroupResult::Done(done))))
        };
        let found: Vec<_> = stream::iter(groups).map(&read).buffered(GROUPS_AT_ONCE).try_collect().await?;
        Ok(found.into_iter().flatten().collect())
    }

    /// Returns the groups' results, or says why none of them could be begun.
    async fn groups(
        &self,
        partition: &Partition,
        baseline: &Baseline,
        groups: &[&AssignedGroup],
    ) -> Result<Results, Verdict> {
        if groups.is_empty() {
            return Ok(Results::new());
        }
        if let Some(verdict) = &self.obstacle {
            return Err(verdict.clone());
        }
        let writer = self.table.clone().begin(partition, Role::Task, &self.deadline.halt).await?;
        let in_turn = async |assigned: &&AssignedGroup| {
            let _admitted = self.throttle.admit(assigned.bytes).await;
            let baseline = Baseline { attempts: attempts::numbers(assigned.group), ..baseline.clone() };
            let result = self.group(partition, &*writer, &baseline, assigned).await;
            (assigned.group, result.unwrap_or_else(|error| Verdict::from(error).into()))
        };
        let results = stream::iter(groups).map(&in_turn).buffer_unordered(GROUPS_AT_ONCE).collect().await;
        writer.close().await;
        Ok(results)
    }

    /// Attempts a group unless an earlier attempt has decided it, and again if a duplicate task was in the way.
    async fn group(
        &self,
        partition: &Partition,
        writer: &dyn PartitionWriter,
        baseline: &Baseline,
        assigned: &AssignedGroup,
    ) -> Result<GroupResult> {
        let progress = Arc::new(self.progress.split_off(assigned.bytes));
        let numbers = &baseline.attempts;
        let next = Cell::new(numbers.start);
        let next_number = &|| match next.replace(next.get() + 1) {
            number if numbers.contains(&number) => Ok(number),
            _ => Err(Error::failed(format!(
                "the group has been tried {}; make a new plan",
                text::counted(numbers.len(), "time")
            ))),
        };
        let target = GroupTarget { partition, writer, baseline, next_number };
        let mut failure = None;
        let mut own_attempts = 0;
        let mut round = 0;
        loop {
            let first_free = match self.table.attempts(partition, assigned.group, &self.deadline.halt).await? {
                Attempts::Open { next } => next,
                Attempts::Blocked(verdict) => return Ok(verdict.into()),
                Attempts::Committed(counts) => {
                    let recorded = self.records.body(&records::done(assigned.group)).await?;
                    return Ok(GroupResult::Done(recorded.unwrap_or_else(|| DoneGroup::of_counts(counts))));
                }
            };
            let has_duplicate = first_free - numbers.start > own_attempts;
            if let Some(failure) = failure.take()
                && (!has_duplicate || round == ROUNDS)
            {
                return Ok(failure);
            }
            next.set(next.get().max(first_free));
            let listing = self.deadline.until_halted(partition.list()).await?;
            let executed = match writer.check_since_plan(&listing, baseline).await {
                Ok(Some(verdict)) => return Ok(verdict.into()),
                Ok(None) => self.rewrite(target, listing, assigned, &progress).await,
                Err(cause) => ExecutedGroup::aborted(cause),
            };
            own_attempts += executed.attempts;
            let is_aborted = matches!(executed.outcome, Some(GroupOutcome::Aborted { .. }));
            let result = self.record(assigned, executed).await?;
            if !is_aborted || self.deadline.halt.is_cancelled() {
                return Ok(result);
            }
            failure = Some(result);
            round += 1;
        }
    }

    async fn rewrite(
        &self,
        target: GroupTarget<'_>,
        listing: Listing,
        assigned: &AssignedGroup,
        progress: &Arc<ProgressShare>,
    ) -> ExecutedGroup {
        let restore = async {
            let stored: StoredGroup = self.part_of_plan(&records::group(assigned.group)).await?;
            let grouper = Grouper::new(&self.set.settings, self.limits);
            let planned = stored.restore(&self.scanner, &grouper, target.partition, &listing).await?;
            self.set.reader.resources.check_spill(planned.spill_needed(target.partition, &self.set.rewriter()))?;
            Ok(planned)
        };
        let restored = self.deadline.until_halted(restore).await;
        drop(listing);
        match restored {
            Ok(planned) => {
                GroupExecutor::new(self.set, self.limits, &self.deadline, &self.throttle)
                    .rewrite(target, &planned, progress)
                    .await
            }
            Err(cause) => ExecutedGroup::aborted(cause),
        }
    }

    /// Records a group that is done. Of duplicate tasks that have each staged it, the first to record its files is picked.
    async fn record(&self, assigned: &AssignedGroup, executed: ExecutedGroup) -> Result<GroupResult> {
        let staged_files = match &executed.outcome {
            Some(GroupOutcome::Staged(staged)) => {
                Some(Vec::from_iter(staged.outputs.iter().map(|output| output.object.clone())))
            }
            _ => None,
        };
        let done = match GroupResult::of(&self.set.session, &self.deadline, &**self.table, executed) {
            GroupResult::Done(done) => done,
            failed => return Ok(failed),
        };
        let recorded = self.records.append(&records::done(assigned.group), done.clone()).await;
        // A group that is committed already needs no record: the table tells all but a few figures.
        let Some(staged_files) = staged_files else { return Ok(GroupResult::Done(done)) };
        let (picked, is_ours) = recorded?;
        if !is_ours {
            // Nobody else knows of these.
            ObjectRef::remove_all(staged_files).await;
        }
        Ok(GroupResult::Done(picked))
    }
}
