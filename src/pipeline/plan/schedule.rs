//! The work of one call, over any number of tables: the most useful first, within its budgets.

use std::cmp::Reverse;
use std::sync::Arc;

use futures::{StreamExt, stream};
use hashbrown::HashMap;
use lakepress_core::error::{Kind, Result};
use lakepress_core::text;
use parking_lot::Mutex;

use super::partition::Preparer;
use super::priority::{self, ByteBudget};
use super::table_set::{Item, Run};
use super::types::{Unit, over_budget, verdict_for};
use crate::config::Settings;
use crate::model::event::Event;
use crate::model::summary::{Code, PartitionSummary, Status, Summary, Verdict};
use crate::pipeline::execute::disk_space::Needs;
use crate::pipeline::execute::partition::{self, Executor, GROUPS_AT_ONCE};
use crate::runtime::context::{Caller, Context};
use crate::table::open;

pub struct Schedule {
    caller: Caller,
    runs: Vec<Run>,
    /// Tables that have no plan, by their URLs.
    unplanned: Vec<(String, Verdict)>,
    max_bytes: Option<u64>,
    is_dry_run: bool,
    has_declined_any_names: bool,
}

/// A partition, by the indexes of its run and its item, and the part of its work that the budgets allow.
struct Turn {
    run: usize,
    item: usize,
    units: Vec<Unit>,
    /// For each unit of the partition's plan.
    bought: Vec<bool>,
}

/// The budget of the whole call, and that of each run.
#[derive(Clone)]
struct Purses {
    whole: ByteBudget,
    runs: Vec<ByteBudget>,
}

impl Purses {
    fn pay(&mut self, run: usize, bytes: u64) {
        self.whole.pay(bytes);
        self.runs[run].pay(bytes);
    }

    fn try_spend(&mut self, run: usize, bytes: u64) -> bool {
        (self.whole.covers(bytes) && self.runs[run].covers(bytes)).then(|| self.pay(run, bytes)).is_some()
    }
}

impl Schedule {
    /// `whole` has the budgets of the call as a whole.
    pub fn new(caller: Caller, whole: &Settings) -> Self {
        if let Some(limit) = whole.max_duration {
            caller.pace.limit.get_or_init(|| limit);
        }
        let max_bytes = whole.max_bytes;
        let is_dry_run = whole.dry_run;
        Self { caller, runs: Vec::new(), unplanned: Vec::new(), max_bytes, is_dry_run, has_declined_any_names: false }
    }

    /// For the tables under one location. It changes nothing, except that a real run first settles what an interrupted one left.
    pub async fn plan(context: Arc<Context>) -> Result<Self> {
        let mut schedule = Self::new(context.session.caller(), &context.settings);
        schedule.add(context).await?;
        Ok(schedule)
    }

    pub fn of(run: Run) -> Self {
        let schedule = Self::new(run.context.session.caller(), &run.context.settings);
        Self { runs: vec![run], ..schedule }
    }

    /// The partitions that the budgets have room for, by their paths, each with the indexes of its groups that they cover.
    pub fn chosen(&self) -> Vec<(&Item, Vec<usize>)> {
        let mut turns = self.turns(self.purses());
        turns.sort_by_key(|turn| (turn.run, turn.item));
        let chosen = |Turn { run, item, bought, .. }| {
            (&self.runs[run].items[item], (0..bought.len()).filter(|&unit| bought[unit]).collect())
        };
        turns.into_iter().map(chosen).collect()
    }

    /// Plans the tables under one location.
    pub async fn add(&mut self, context: Arc<Context>) -> Result<()> {
        let run = Run::plan(context.clone()).await?;
        let is_alone = run.items.is_empty() && run.delta_tables.len() == 1;
        for root in &run.delta_tables {
            let table = open::below(&context, root, is_alone).await;
            let is_refused = table.as_ref().is_err_and(|error| error.is(Kind::Usage));
            match async { Run::plan(Arc::new(table?)).await }.await {
                Ok(run) => self.runs.push(run),
                Err(error) if is_alone => return Err(error),
                Err(error) if is_refused => {
                    self.add_unplanned(root.url(), Verdict::new(Status::Skipped, Code::TableHasLog, error.message))
                }
                Err(error) => self.add_unplanned(root.url(), verdict_for(&error)),
            }
        }
        self.runs.push(run);
        Ok(())
    }

    pub fn contexts(&self) -> impl Iterator<Item = &Arc<Context>> {
        self.runs.iter().map(|run| &run.context)
    }

    pub fn add_unplanned(&mut self, url: String, verdict: Verdict) {
        self.unplanned.push((url, verdict));
    }

    fn purses(&self) -> Purses {
        let runs = self.runs.iter().map(|run| ByteBudget::new(run.context.settings.max_bytes)).collect();
        Purses { whole: ByteBudget::new(self.max_bytes), runs }
    }

    /// The partitions that still wait and that the budgets have room for, the most useful first.
    fn turns(&self, mut purses: Purses) -> Vec<Turn> {
        let mut waiting: Vec<_> = (self.runs.iter().enumerate())
            .filter(|(_, run)| run.context.settings.dry_run == self.is_dry_run && !run.context.halt.is_cancelled())
            // A table with a log gets one commit in a run.
            .filter(|(_, run)| run.context.log.as_ref().is_none_or(|log| log.commit.lock().is_none()))
            .flat_map(|(number, run)| run.items.iter().enumerate().map(move |(index, item)| (number, index, item)))
            .filter(|(.., item)| item.is_planned())
            .collect();
        waiting.sort_by_cached_key(|(run, _, item)| {
            let waits = self.runs[*run].context.memo.waits(&item.route.target);
            // The bits of positive numbers sort as they do.
            Reverse(priority::worth(&item.summary.counts, waits).to_bits())
        });
        let turn = |(run, item, planned): (usize, usize, &Item)| {
            let bought: Vec<_> = planned.units.iter().map(|unit| purses.try_spend(run, unit.counts.bytes_in)).collect();
            let units: Vec<_> =
                planned.units.iter().zip(&bought).filter_map(|(unit, is_bought)| is_bought.then_some(*unit)).collect();
            (!units.is_empty()).then_some(Turn { run, item, units, bought })
        };
        waiting.into_iter().filter_map(turn).collect()
    }

    /// For a user who has been asked about `--any-names`, and has said no.
    pub fn decline_any_names(&mut self) {
        self.has_declined_any_names = true;
    }

    /// The plan, as far as the budgets allow it.
    pub fn summary(&self) -> Summary {
        self.summarise(self.turns(self.purses()))
    }

    /// Work that is planned and has no turn is put off.
    fn summarise(&self, turns: Vec<Turn>) -> Summary {
        let mut summary = Summary::new(self.caller.actor.run_id.clone(), self.is_dry_run);
        let mut needs = Needs::default();
        for Turn { run, item, units, .. } in &turns {
            let context = &self.runs[*run].context;
            let item = &self.runs[*run].items[*item];
            needs.add(context, &item.route, units, item.summary.spill_bytes);
        }
        needs.shortfalls().into_iter().for_each(|(context, notice)| context.session.warn(notice));
        let turns: HashMap<_, _> = turns.into_iter().map(|turn| ((turn.run, turn.item), turn.units)).collect();
        for (number, Run { context, items, delta_tables, .. }) in self.runs.iter().enumerate() {
            for (index, item) in items.iter().enumerate() {
                let mut partition = match turns.get(&(number, index)) {
                    _ if !item.is_planned() => item.summary.clone(),
                    Some(units) => item.cut_down_to(units),
                    None if context.settings.dry_run && !self.is_dry_run => {
                        let verdict = Verdict::new(Status::Deferred, Code::DryRun, "the table is set to dry-run");
                        PartitionSummary { needs_any_names: None, ..item.put_off(verdict) }
                    }
                    None => item.put_off(context.why_halted().unwrap_or_else(|| over_budget("--max-bytes"))),
                };
                partition.needs_any_names.take_if(|_| self.has_declined_any_names);
                summary.push(&item.route.table_url(), partition);
            }
            if let Some(log) = &context.log {
                let snapshot = log.table.snapshot();
                let commit = log.commit.lock().clone();
                let table = summary.table(&snapshot.url);
                table.format = snapshot.format.name();
                table.commit = commit.flatten().or(table.commit.take());
                if let spent @ 1.. = if self.is_dry_run { log.table.spent_delete_files(&log.targets.lock()) } else { 0 }
                {
                    let spent = text::counted(spent, "delete file");
                    context.session.notice(format!("{spent} that no data file needs will leave {}", snapshot.url));
                }
            } else if items.is_empty() && delta_tables.is_empty() && !context.settings.all_tables {
                summary.table(&context.session.table_of(&context.session.top).root.url());
            }
            let notices = context.session.notices().into_iter().filter(|notice| !summary.notices.contains(notice));
            summary.notices.extend(notices.collect::<Vec<_>>());
        }
        for (url, verdict) in &self.unplanned {
            summary.push(url, PartitionSummary::new(String::new(), verdict.clone()));
        }
        summary.tables.sort_by(|a, b| a.url.cmp(&b.url));
        self.caller.stamp(&mut summary);
        summary
    }

    /// Fails, having changed nothing, if the work could not be done.
    pub async fn execute(self) -> Result<Summary> {
        for run in &self.runs {
            run.preflight().await?;
        }
        Ok(self.work().await)
    }

    /// As [`Self::execute`], but one run's fault stops no other.
    pub async fn execute_each(mut self) -> Summary {
        for run in self.runs.iter_mut().filter(|run| !run.context.settings.dry_run) {
            if let Err(error) = run.preflight().await {
                run.give_up(&error);
            }
        }
        self.work().await
    }

    async fn work(mut self) -> Summary {
        let _timers: Vec<_> = self.runs.iter().map(|run| run.context.halt_on_time()).collect();
        let mut purses = self.purses();
        // Only work that was done is paid for, so a partition that is busy or fails starves no other.
        loop {
            let turns = self.turns(purses.clone());
            if turns.is_empty() {
                break;
            }
            self.take(&turns).await;
            for turn in turns {
                purses.pay(turn.run, self.runs[turn.run].items[turn.item].summary.bytes_read());
            }
        }
        for run in self.runs.iter().filter(|run| !run.context.settings.dry_run) {
            note_excess(run);
            if let Err(error) = run.drop_spent_deletes().await {
                self.unplanned.push((run.context.session.top.url(), verdict_for(&error)));
            }
            run.tidy().await;
        }
        self.summarise(Vec::new())
    }

    async fn take(&mut self, turns: &[Turn]) {
        let bytes_of = |turn: &Turn| turn.units.iter().map(|unit| unit.counts.bytes_in).sum::<u64>();
        (self.caller.observer)(Event::Started { bytes: turns.iter().map(bytes_of).sum() });
        let works: Vec<_> = turns.iter().map(|turn| self.runs[turn.run].items[turn.item].work.take()).collect();
        let mut works = works.into_iter();
        let mut results = Vec::new();
        let runs = &self.runs;
        let pipeline = &partition::pipeline();
        let observer = &self.caller.observer;
        let all = turns;
        let waiting = &Mutex::new(HashMap::<_, Vec<_>>::new());
        let mut turns_of = vec![0; runs.len()];
        turns.iter().for_each(|turn| turns_of[turn.run] += 1);
        // Tables with budgets of memory of their own do not work at the same time.
        for turns in all.chunk_by(|a, b| Arc::ptr_eq(&runs[a.run].context.resources, &runs[b.run].context.resources)) {
            let execute = async |(turn, work): (&Turn, _)| {
                let Run { context, forecasts, .. } = &runs[turn.run];
                let item = &runs[turn.run].items[turn.item];
                let preparer = Preparer { context, forecasts, route: &item.route, turn: None };
                // The first group is done even if it has grown since the plan.
                let purse = ByteBudget {
                    is_untouched: turn.bought[0],
                    ..ByteBudget::new(context.settings.max_bytes.map(|_| bytes_of(turn)))
                };
                let leads =
                    |of: Option<&Turn>, token| of.is_some_and(|first| std::ptr::eq(first, turn)).then_some(token);
                let of_run = all.iter().find(|other| other.run == turn.run);
                let leads = [leads(all.first(), &context.session.pace.has_led), leads(of_run, &context.stint.has_led)];
                let worked = Executor { preparer, pipeline, purse, leads }.run(item.summary.clone(), work).await;
                // The last partition of a table with a log commits for all of them.
                let (items, worked): (Vec<_>, _) = {
                    let mut waiting = waiting.lock();
                    let waiting = waiting.entry(turn.run).or_default();
                    waiting.push((turn.item, worked));
                    let is_due = context.log.is_none() || waiting.len() == turns_of[turn.run];
                    if is_due { std::mem::take(waiting) } else { Vec::new() }.into_iter().unzip()
                };
                let summaries = if items.is_empty() { Vec::new() } else { partition::conclude(context, worked).await };
                for summary in &summaries {
                    observer(Event::Finished { table: &item.route.table_url(), partition: summary });
                }
                Vec::from_iter(items.into_iter().zip(summaries).map(|(item, summary)| (turn.run, item, summary)))
            };
            let executions = stream::iter(turns.iter().zip(&mut works)).map(execute).buffer_unordered(GROUPS_AT_ONCE);
            results.extend(executions.concat().await);
        }
        results.into_iter().for_each(|(run, item, summary)| self.runs[run].items[item].summary = summary);
    }
}

fn note_excess(Run { context, items, .. }: &Run) {
    let done = items.iter().filter(|item| !item.is_planned());
    let spent: u64 = done.map(|item| item.summary.bytes_read()).sum();
    if context.settings.max_bytes.is_some_and(|limit| spent > limit) {
        let size = text::bytes(spent);
        let url = context.session.top.url();
        context.session.notice(format!(
            "a group of {size} in {url} was done although it is larger than --max-bytes, or no run would ever do it"
        ));
    }
}
