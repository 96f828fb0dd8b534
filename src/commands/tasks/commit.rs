//! `commit`: gathers what the tasks did, commits it if the table has a log, and ends the run. It may be run again.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};
use jiff::Timestamp;
use lakepress_core::error::{Error, Result};
use lakepress_core::text;

use super::group_result::{self, Achieved, Fate, Setback};
use super::plan_file::{Placed, Plan};
use super::records::{self, END, End, OVERVIEW, Overview, REPEATS, Ran, SEAL, TASKS, Trace, WORK};
use super::stored_group::damaged;
use crate::model::summary::{Code, Status, Summary, Verdict};
use crate::pipeline::execute::group::Ending;
use crate::pipeline::plan::types::verdict_for;
use crate::runtime::context::Context;
use crate::table::plain::recovery;
use crate::table::snapshot::resolver::ObjectRef;
use crate::table::snapshot::table::OpenLog;
use crate::table::snapshot::writer;
use crate::table::state::plans::Records;
use crate::table::state::record::Record;

const READS_AT_ONCE: usize = 32;
const ENDED: &str = "the run has ended without that work, and a new plan will find it";

type Fates = BTreeMap<u32, Fate>;

struct Committer<'a> {
    context: &'a Arc<Context>,
    plan: &'a Plan,
    records: Records,
    overview: Record<Overview>,
}

/// With `is_partial`, it ends the run although tasks are missing.
pub async fn commit(context: &Arc<Context>, plan: &Plan, is_partial: bool) -> Result<Summary> {
    let open = async {
        let records = records::vouching_for(context, plan).await?;
        let overview = records.read(OVERVIEW).await?.ok_or_else(|| damaged("its overview is missing"))?;
        Ok(Committer { context, plan, records, overview })
    };
    context.session.until_stopped(open).await?.run(is_partial).await
}

fn missing() -> Fate {
    Verdict::new(Status::Deferred, Code::TaskMissing, "its task has not finished").into()
}

/// As in "1, 4-7".
fn spelt(numbers: &[usize]) -> String {
    let spell = |run: &[usize]| match run {
        [first, _, .., last] => format!("{first}-{last}"),
        _ => Vec::from_iter(run.iter().map(usize::to_string)).join(", "),
    };
    Vec::from_iter(numbers.chunk_by(|a, b| a + 1 == *b).map(spell)).join(", ")
}

impl Committer<'_> {
    async fn run(&self, is_partial: bool) -> Result<Summary> {
        let Self { context, records, .. } = self;
        if let Some(end) = records.body(END).await? {
            return self.recall(end).await;
        }
        let (mut fates, mut trace) = context.session.until_stopped(self.gather()).await?;
        if !is_partial && !self.missing_tasks(&fates).is_empty() && !records.has(SEAL).await? {
            let end = self.end(&fates, trace);
            for fate in fates.values_mut().filter(|fate| context.log.is_some() && fate.setback().is_none()) {
                *fate = group_result::awaits_commit(Status::Deferred).into();
            }
            return Ok(self.summarise(
                fates,
                end,
                "run `lakepress work` for that, or end the run without it by `lakepress commit --partial`",
            ));
        }

        // Every `commit` of the run has the same groups, so that one which finds another's in the log is done.
        let achieved = fates.iter().filter(|(_, fate)| fate.setback().is_none()).map(|(group, _)| *group);
        let (sealed, is_first) = records.append(SEAL, Vec::from_iter(achieved)).await?;
        if !is_first {
            records.append(&format!("{REPEATS}{}", context.session.actor.token), ()).await?;
            if let Some(end) = records.body(END).await? {
                return self.recall(end).await;
            }
            (fates, trace) = context.session.until_stopped(self.gather()).await?;
            let sealed: HashSet<_> = sealed.into_iter().collect();
            let is_late = |(group, fate): &(&u32, &mut Fate)| fate.setback().is_none() && !sealed.contains(*group);
            fates.iter_mut().filter(|_| context.log.is_some()).filter(is_late).for_each(|(_, fate)| *fate = missing());
        }
        let mut orphans = Vec::new();
        match &context.log {
            Some(log) => orphans = self.commit_to(log, &mut fates).await?,
            None => self.tidy().await,
        }
        let (end, is_ours) = records.append(END, self.end(&fates, trace)).await?;
        // Another `commit` may have put in the log what this one left out. One that begins now finds the end.
        if is_first && records.names(REPEATS).await.is_ok_and(|repeats| repeats.is_empty()) {
            ObjectRef::remove_all(orphans).await;
        }
        // If this fails, it goes when the plan expires.
        let _ = records.remove(WORK).await;
        if is_ours { Ok(self.summarise(fates, end, ENDED)) } else { self.recall(end).await }
    }

    /// The summary of a run that has ended.
    async fn recall(&self, end: End) -> Result<Summary> {
        let fate = async |placed: &Placed| match end.setbacks.get(&placed.group) {
            Some(setback) if self.context.log.is_some() => Ok(Some(Fate::Setback(setback.clone()))),
            // A task that was at work then may have swapped its group in since.
            setback => self.found_or(placed, setback).await,
        };
        let fates = self.context.session.until_stopped(self.of_each(fate)).await?;
        Ok(self.summarise(fates, end, ENDED))
    }

    async fn of_each(&self, fate: impl AsyncFn(&Placed) -> Result<Option<Fate>>) -> Result<Fates> {
        let of = async |placed: &Placed| Ok::<_, Error>((placed.group, fate(placed).await?.unwrap_or_else(missing)));
        stream::iter(self.plan.groups()).map(&of).buffer_unordered(READS_AT_ONCE).try_collect().await
    }

    /// By the group's own records, else as a task has `recorded` it. It settles the swap of a task that was killed while rows showed twice.
    async fn found_or(&self, placed: &Placed, recorded: Option<&Setback>) -> Result<Option<Fate>> {
        let Self { context, records, .. } = self;
        let found = match records.body::<Achieved>(&records::achieved(placed.group)).await? {
            Some(achieved) => {
                achieved.notes.iter().for_each(|note| context.session.warn(note.clone()));
                Some(Fate::Achieved(achieved))
            }
            None if context.log.is_some() => None,
            None => {
                let partition = records.table.partition(&placed.partition);
                let found = Fate::by_journal(context, records, &partition, placed.group).await;
                found.map_or_else(|error| Some(verdict_for(&error).into()), Result::ok)
            }
        };
        // The journal has just shown that it is settled by now.
        let is_true =
            |setback: &&Setback| setback.verdict.as_ref().is_none_or(|verdict| verdict.status != Status::Unsettled);
        Ok(found.or_else(|| recorded.filter(is_true).cloned().map(Fate::Setback)))
    }

    /// Each group's fate, and what the planner and the tasks have said and sent.
    async fn gather(&self) -> Result<(Fates, Trace)> {
        let read = async |name: String| self.records.read::<Ran>(&name).await;
        let runs: Vec<_> =
            stream::iter(self.records.names(TASKS).await?).map(&read).buffered(READS_AT_ONCE).try_collect().await?;
        let mut runs = Vec::from_iter(runs.into_iter().flatten());
        runs.sort_by_key(|ran| ran.at);
        let mut trace = self.overview.body.trace.clone();
        let mut setbacks = BTreeMap::new();
        for Record { body: ran, .. } in runs {
            trace.add(ran.trace);
            setbacks.extend(ran.setbacks);
        }
        let fate = async |placed: &Placed| self.found_or(placed, setbacks.get(&placed.group)).await;
        Ok((self.of_each(fate).await?, trace))
    }

    fn missing_tasks(&self, fates: &Fates) -> Vec<usize> {
        let is_missing =
            |task: &usize| self.plan.tasks[*task].iter().any(|placed| fates[&placed.group].is_unfinished());
        (0..self.plan.tasks.len()).filter(is_missing).collect()
    }

    /// Returns the files that it has left out.
    async fn commit_to(&self, log: &OpenLog, fates: &mut Fates) -> Result<Vec<ObjectRef>> {
        let context = self.context;
        log.targets.lock().extend(self.overview.body.targets.clone());
        let mut ids: HashMap<_, _> =
            (0..log.table.snapshot().files.len()).map(|id| (log.table.path_of(id), id)).collect();
        let mut restorations = Vec::new();
        for (&group, fate) in fates.iter_mut() {
            let Fate::Achieved(achieved) = fate else { continue };
            let ready = achieved.ready.take().ok_or_else(|| damaged("a group has no files"))?;
            let inputs = ready.claim_inputs(&mut ids)?;
            let achieved = achieved.clone();
            restorations.push(async move {
                Ok::<_, Error>((group, achieved.into_done(Ending::Ready(ready.restore(context, log, inputs).await?))))
            });
        }
        let again = |error| Error::failed(format!("{error}. The tasks' work is kept: run `lakepress commit` again"));
        let mut groups: BTreeMap<_, _> =
            stream::iter(restorations).buffer_unordered(READS_AT_ONCE).try_collect().await.map_err(again)?;
        let orphans = writer::commit_once(context, log, groups.values_mut().collect()).await.map_err(again)?;
        fates.extend(groups.into_iter().map(|(group, done)| (group, Fate::of(context, done))));
        Ok(orphans)
    }

    /// Clears up after the tasks that were killed. Those that are still at work keep their lease, and do it themselves.
    async fn tidy(&self) {
        let session = &self.context.session;
        let table = &self.records.table;
        match recovery::table(session, table, false, false).await {
            Ok(settled) => {
                let blocked = recovery::announce(session, table, &settled, false).into_values();
                blocked
                    .filter(|verdict| verdict.status >= Status::Failed)
                    .for_each(|verdict| session.warn(verdict.reason));
            }
            Err(error) => session.warn(format!("{error}; run `lakepress recover`")),
        }
        recovery::expire(session, table).await;
    }

    fn end(&self, fates: &Fates, mut trace: Trace) -> End {
        trace.add(Trace::of(self.context));
        let since_the_plan = |now: Timestamp| now.duration_since(self.overview.at).as_secs_f64().max(0.0);
        End {
            commit: self.context.log.as_ref().and_then(|log| log.commit.lock().clone().flatten()),
            setbacks: fates.iter().filter_map(|(group, fate)| Some((*group, fate.setback()?.clone()))).collect(),
            seconds: self.overview.body.seconds + since_the_plan(self.context.session.actor.machine.now()),
            trace,
        }
    }

    /// `next_step` is for the missing tasks.
    fn summarise(&self, mut fates: Fates, end: End, next_step: &str) -> Summary {
        let context = self.context;
        let plan = self.plan;
        let missing_tasks = self.missing_tasks(&fates);
        let mut summary = Summary::new(plan.run_id.clone(), false);
        let mut of_partition = HashMap::<_, Vec<_>>::new();
        if let [_, more @ ..] = &missing_tasks[..] {
            let (noun, verb) = if more.is_empty() { ("task", "has") } else { ("tasks", "have") };
            let count = text::count(plan.tasks.len() as u64);
            summary
                .errors
                .push(format!("{noun} {} of {count} {verb} not finished; {next_step}", spelt(&missing_tasks)));
        }
        for placed in plan.groups() {
            let label = placed.partition.strip_suffix('/').unwrap_or_default();
            of_partition.entry(label).or_default().extend(fates.remove(&placed.group));
        }
        for (url, planned) in self.overview.body.partitions.iter().cloned() {
            let fates = (url == plan.table).then(|| of_partition.remove(planned.path.as_str())).flatten();
            summary.push(
                &url,
                if let Some(fates) = fates { group_result::sum_up(context, planned, fates) } else { planned },
            );
        }
        let table = summary.table(&plan.table);
        table.format = context.log.as_ref().map_or(table.format, |log| log.table.snapshot().format.name());
        table.commit = end.commit;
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
