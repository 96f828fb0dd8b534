//! `commit`: gathers what the tasks did, commits it if the table has a transaction, and ends the run. It may be run again.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};
use lakepress_core::error::{Error, Result};
use lakepress_core::text;

use super::group_result::{self, DoneGroup, GroupFailure, GroupResult};
use super::plan_file::{AssignedGroup, Plan};
use super::records::{self, Activity, End, OVERVIEW, Overview, REPEATS, SEAL, TASKS, TaskRecord, WORK};
use crate::model::summary::{Code, Status, Summary, Verdict};
use crate::pipeline::execute;
use crate::runtime::deadline::TableDeadline;
use crate::runtime::session::Session;
use crate::store::object::ObjectRef;
use crate::table::Table;
use crate::table::attempts::Attempts;
use crate::table::set::TableSet;
use crate::table::state::encoding::damaged;
use crate::table::state::plans::{END, Records};
use crate::table::state::record::Record;
use crate::table::transaction::Transaction;
use crate::table::writer::{GroupOutcome, Role};

const READS_AT_ONCE: usize = 32;
const ENDED: &str = "the run has ended without that work, and a new plan will find it";

/// The results of the plan's groups, by their numbers.
type Results = BTreeMap<u32, GroupResult>;

struct Committer<'a> {
    session: &'a Session,
    table: Arc<dyn Table>,
    plan: &'a Plan,
    records: Records,
    overview: Record<Overview>,
}

/// With `is_partial`, it ends the run although tasks are missing.
pub async fn commit(set: &TableSet, plan: &Plan, is_partial: bool) -> Result<Summary> {
    let session = &set.session;
    let open = async {
        let table = set.table();
        let records = records::open_for(&*table, plan).await?;
        let overview = records.read(OVERVIEW).await?.ok_or_else(|| damaged("its overview is missing"))?;
        Ok(Committer { session, table, plan, records, overview })
    };
    session.until_stopped(open).await?.run(is_partial).await
}

fn missing() -> GroupResult {
    Verdict::new(Status::Deferred, Code::TaskMissing, "its task has not finished").into()
}

/// Writes numbers as in "1, 4-7".
fn as_ranges(numbers: &[usize]) -> String {
    let format = |run: &[usize]| match run {
        [first, _, .., last] => format!("{first}-{last}"),
        _ => Vec::from_iter(run.iter().map(usize::to_string)).join(", "),
    };
    Vec::from_iter(numbers.chunk_by(|a, b| a + 1 == *b).map(format)).join(", ")
}

impl Committer<'_> {
    async fn run(&self, is_partial: bool) -> Result<Summary> {
        let Self { session, records, .. } = self;
        if let Some(end) = records.body(END).await? {
            return self.recall(end).await;
        }
        let (mut results, mut activity) = session.until_stopped(self.gather()).await?;
        if !is_partial && !self.missing_tasks(&results).is_empty() && !records.has(SEAL).await? {
            let end = self.end(&results, activity);
            self.give_up_staged(&mut results, |_| true, || Verdict::awaits_commit(Status::Deferred).into());
            let next_step = "run `lakepress work` for that, or end the run without it by `lakepress commit --partial`";
            return Ok(self.summarise(results, end, next_step));
        }

        // Every `commit` of the run has the same groups, so that one which finds another's in the log is done.
        let done = results.iter().filter(|(_, result)| result.failure().is_none()).map(|(group, _)| *group);
        let (sealed, is_first) = records.append(SEAL, Vec::from_iter(done)).await?;
        if !is_first {
            records.append(&format!("{REPEATS}{}", session.actor.token), ()).await?;
            if let Some(end) = records.body(END).await? {
                return self.recall(end).await;
            }
            (results, activity) = session.until_stopped(self.gather()).await?;
            let sealed: HashSet<_> = sealed.into_iter().collect();
            self.give_up_staged(&mut results, |group| !sealed.contains(&group), missing);
        }
        let orphans = match self.table.transaction() {
            Some(transaction) => self.commit_to(transaction, &mut results).await?,
            None => Vec::new(),
        };
        self.tidy().await;
        let (end, is_ours) = records.append(END, self.end(&results, activity)).await?;
        // Another `commit` may have put in the log what this one left out. One that begins now finds the end.
        if is_first && records.names(REPEATS).await.is_ok_and(|repeats| repeats.is_empty()) {
            ObjectRef::remove_all(orphans).await;
        }
        // If this fails, it goes when the plan expires.
        let _ = records.remove(WORK).await;
        if is_ours { Ok(self.finish(results, end).await) } else { self.recall(end).await }
    }

    /// Sums up as a later `commit` will, and adds the table's upkeep. That comes after the run's end is recorded, since
    /// an open plan holds some of it back.
    async fn finish(&self, results: Results, end: End) -> Summary {
        let mut summary = self.summarise(results, end, ENDED);
        if let Some(transaction) = self.table.transaction() {
            let earlier_commits = transaction.commit_ids().len();
            transaction.do_upkeep().await;
            let table = summary.table(&self.plan.table);
            table.add_commits(transaction.commit_ids().split_off(earlier_commits));
            table.upkeep = transaction.upkeep_done();
            let mut notices = self.session.notices();
            notices.retain(|notice| !summary.notices.contains(notice));
            summary.notices.extend(notices);
        }
        summary
    }

    /// Gives another result to some of the groups that are only staged, since this call will not commit them.
    fn give_up_staged(
        &self,
        results: &mut Results,
        is_left_out: impl Fn(u32) -> bool,
        instead: impl Fn() -> GroupResult,
    ) {
        if self.table.transaction().is_none() {
            return;
        }
        for (&group, result) in results {
            if result.failure().is_none() && is_left_out(group) {
                *result = instead();
            }
        }
    }

    /// Returns the summary of a run that has ended.
    async fn recall(&self, end: End) -> Result<Summary> {
        let result = async |assigned: &AssignedGroup| match end.setbacks.get(&assigned.group) {
            Some(failure) if self.table.transaction().is_some() => Ok(Some(GroupResult::Failed(failure.clone()))),
            // A task that was at work then may have committed its group since.
            failure => self.result_of(assigned, failure).await,
        };
        let results = self.session.until_stopped(self.of_each(result)).await?;
        Ok(self.summarise(results, end, ENDED))
    }

    async fn of_each(&self, result: impl AsyncFn(&AssignedGroup) -> Result<Option<GroupResult>>) -> Result<Results> {
        let of = async |assigned: &AssignedGroup| {
            Ok::<_, Error>((assigned.group, result(assigned).await?.unwrap_or_else(missing)))
        };
        stream::iter(self.plan.groups()).map(&of).buffer_unordered(READS_AT_ONCE).try_collect().await
    }

    /// Returns a group's result by its own record, else by the table, else as a task has `recorded` it.
    /// Asking the table recovers the work of a task that was killed while rows showed twice.
    async fn result_of(
        &self,
        assigned: &AssignedGroup,
        recorded: Option<&GroupFailure>,
    ) -> Result<Option<GroupResult>> {
        if let Some(done) = self.records.body::<DoneGroup>(&records::done(assigned.group)).await? {
            done.notes.iter().for_each(|note| self.session.warn(note.clone()));
            return Ok(Some(GroupResult::Done(done)));
        }
        let partition = self.table.clone().partition(&assigned.partition);
        Ok(match self.table.attempts(&partition, assigned.group, &self.session.stop).await {
            Ok(Attempts::Committed(counts)) => Some(GroupResult::Done(DoneGroup::of_counts(counts))),
            Ok(Attempts::Blocked(verdict)) => Some(verdict.into()),
            Err(error) => Some(Verdict::from(error).into()),
            Ok(Attempts::Open { .. }) => {
                // The table has just shown that nothing is unsettled by now.
                let still_holds = |failure: &&GroupFailure| {
                    failure.verdict.as_ref().is_none_or(|verdict| verdict.status != Status::Unsettled)
                };
                recorded.filter(still_holds).cloned().map(GroupResult::Failed)
            }
        })
    }

    /// Returns each group's result, and what the planner and the tasks have said and sent.
    async fn gather(&self) -> Result<(Results, Activity)> {
        let read = async |name: String| self.records.read::<TaskRecord>(&name).await;
        let tasks: Vec<_> =
            stream::iter(self.records.names(TASKS).await?).map(&read).buffered(READS_AT_ONCE).try_collect().await?;
        let mut tasks = Vec::from_iter(tasks.into_iter().flatten());
        tasks.sort_by_key(|task| task.at);
        let mut activity = self.overview.body.trace.clone();
        let mut failures = BTreeMap::new();
        for Record { body: task, .. } in tasks {
            activity.add(task.trace);
            failures.extend(task.setbacks);
        }
        let result = async |assigned: &AssignedGroup| self.result_of(assigned, failures.get(&assigned.group)).await;
        Ok((self.of_each(result).await?, activity))
    }

    fn missing_tasks(&self, results: &Results) -> Vec<usize> {
        let is_missing =
            |task: &usize| self.plan.tasks[*task].iter().any(|assigned| results[&assigned.group].is_unfinished());
        (0..self.plan.tasks.len()).filter(is_missing).collect()
    }

    /// Commits the staged groups, and returns the files that it has left out.
    async fn commit_to(&self, transaction: &dyn Transaction, results: &mut Results) -> Result<Vec<ObjectRef>> {
        transaction.add_delete_targets(self.overview.body.targets.clone());
        let mut staged = Vec::new();
        for (&group, result) in results.iter_mut() {
            if let GroupResult::Done(done) = result {
                let record = done.ready.take().ok_or_else(|| damaged("a group has no files"))?;
                staged.push((group, record, done.clone()));
            }
        }
        transaction.check_records(&Vec::from_iter(staged.iter().map(|(_, record, _)| record)))?;
        let restore = async |(group, record, done): (u32, _, DoneGroup)| {
            Ok::<_, Error>((group, done.into_executed(GroupOutcome::Staged(transaction.restore(record).await?))))
        };
        let again = |error| Error::failed(format!("{error}. The tasks' work is kept: run `lakepress commit` again"));
        let mut groups: BTreeMap<_, _> =
            stream::iter(staged).map(&restore).buffer_unordered(READS_AT_ONCE).try_collect().await.map_err(again)?;
        if groups.is_empty() && self.session.stop.is_cancelled() {
            return Ok(Vec::new());
        }
        let orphans = execute::commit::commit(transaction, groups.values_mut(), Role::Task).await.map_err(again)?;
        let deadline = TableDeadline::new(&self.session.stop);
        for (group, executed) in groups {
            results.insert(group, GroupResult::of(self.session, &deadline, &*self.table, executed));
        }
        Ok(orphans)
    }

    /// Clears up after the tasks that were killed. Those that are still at work keep their lease, and do it themselves.
    async fn tidy(&self) {
        match self.table.recover(false).await {
            Ok(recovered) => {
                let obstacles = recovered.into_iter().filter_map(|partition| partition.obstacle);
                obstacles
                    .filter(|verdict| verdict.status >= Status::Failed)
                    .for_each(|verdict| self.session.warn(verdict.reason));
            }
            Err(error) => self.session.warn(format!("{error}; run `lakepress recover`")),
        }
        self.table.expire().await;
    }

    fn end(&self, results: &Results, mut activity: Activity) -> End {
        activity.add(Activity::of(self.session));
        let since_the_plan = self.session.now().duration_since(self.overview.at).as_secs_f64().max(0.0);
        End {
            commit: self.table.transaction().and_then(|transaction| transaction.commit_ids().pop()),
            setbacks: results.iter().filter_map(|(group, result)| Some((*group, result.failure()?.clone()))).collect(),
            seconds: self.overview.body.seconds + since_the_plan,
            trace: activity,
        }
    }

    /// `next_step` says what to do about the missing tasks.
    fn summarise(&self, mut results: Results, end: End, next_step: &str) -> Summary {
        let plan = self.plan;
        let missing_tasks = self.missing_tasks(&results);
        let mut summary = Summary::new(plan.run_id.clone(), false);
        if !missing_tasks.is_empty() {
            let (noun, verb) = if missing_tasks.len() == 1 { ("task", "has") } else { ("tasks", "have") };
            let count = text::count(plan.tasks.len() as u64);
            summary
                .errors
                .push(format!("{noun} {} of {count} {verb} not finished; {next_step}", as_ranges(&missing_tasks)));
        }
        let mut of_partition = HashMap::<_, Vec<_>>::new();
        for assigned in plan.groups() {
            let label = assigned.partition.strip_suffix('/').unwrap_or_default();
            of_partition.entry(label).or_default().extend(results.remove(&assigned.group));
        }
        for (url, mut partition) in self.overview.body.partitions.iter().cloned() {
            if url == plan.table
                && let Some(results) = of_partition.remove(partition.path.as_str())
            {
                partition = group_result::sum_up(partition, results);
            }
            summary.push(&url, partition);
        }
        let table = summary.table(&plan.table);
        table.format = self.table.info().format;
        table.add_commits(end.commit);
        Summary {
            notices: end.trace.notices,
            requests: end.trace.requests,
            seconds: end.seconds,
            tasks: Some(plan.shares()),
            missing_tasks: Some(missing_tasks),
            ..summary
        }
    }
}
