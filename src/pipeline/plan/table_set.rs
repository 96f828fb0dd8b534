//! The tables under one location: a plan for every partition, the checks before the work, and the tidying after it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures::future::OptionFuture;
use futures::{StreamExt, stream};
use hashbrown::HashSet;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::schema::Schema;
use lakepress_core::{spill, text};
use tokio_util::sync::CancellationToken;

use super::estimate::Forecasts;
use super::order;
use super::partition::Preparer;
use super::types::{Prepared, Route, Unit, Work, count_units, over_budget, verdict_for, writer_at};
use crate::model::summary::{Code, PartitionSummary, Status, Verdict};
use crate::pipeline::execute::disk_space::Needs;
use crate::runtime::context::Context;
use crate::store::Location;
use crate::table::discover::{Content, Found};
use crate::table::plain::{PlainTable, copy, recovery, states};
use crate::table::snapshot::writer;
use crate::table::{markers, select};

const PLANS_AT_ONCE: usize = 8;

pub struct Item {
    pub route: Route,
    pub summary: PartitionSummary,
    pub units: Vec<Unit>,
    /// None if there was no memory to hold it.
    pub work: Option<Work>,
}

impl Item {
    pub fn is_planned(&self) -> bool {
        self.summary.verdict.status == Status::Planned
    }

    /// The plan, with only these of its units.
    pub fn cut_down_to(&self, units: &[Unit]) -> PartitionSummary {
        let mut summary = self.summary.clone();
        count_units(&mut summary, units, self.summary.bytes_kept > 0);
        summary.spill_bytes *= u64::from(!units.is_empty());
        if units.len() < self.units.len() {
            summary.verdict.reason += &format!("; a group was put off: {}", over_budget("--max-bytes").reason);
        }
        summary.short_of(&self.summary)
    }

    pub fn put_off(&self, verdict: Verdict) -> PartitionSummary {
        PartitionSummary { verdict, sort: None, cluster: None, ..self.cut_down_to(&[]) }
    }
}

/// What the plans of all partitions have shown.
#[derive(Default)]
struct Findings {
    schemas: Vec<Arc<Schema>>,
    /// The tables that hold Parquet.
    with_data: Vec<String>,
    /// Whether the columns of `--sort` may be in partitions whose footers were not read.
    is_sort_excused: bool,
}

pub struct Run {
    pub context: Arc<Context>,
    pub forecasts: Forecasts,
    /// Those that are written to.
    tables: Vec<PlainTable>,
    pub items: Vec<Item>,
    /// The roots of the Delta tables that were found. Each gets a run of its own.
    pub delta_tables: Vec<Location>,
    spill_needed: u64,
    /// Whether no filter kept a folder from being listed.
    is_listed_whole: bool,
}

/// By a table's root and a partition's id.
type ByPartition<T> = BTreeMap<(String, String), T>;

impl Run {
    /// Changes nothing, except that a real run first settles what an interrupted one left.
    pub async fn plan(context: Arc<Context>) -> Result<Self> {
        let session = &context.session;
        let settings = &context.settings;
        context.resources.notices.iter().for_each(|notice| session.notice(notice.clone()));
        let mut found =
            select::discover(session, &settings.filter, context.resources.max_entries, context.census.is_some())
                .await?;
        for found in
            found.iter_mut().filter(|found| matches!(found.content, Content::Delta) && context.destination.is_some())
        {
            found.content = Content::Refused(markers::delta_refusal(&found.place));
            found.is_surely_data = false;
        }
        select::check_filter(session, &settings.filter, &found).await?;
        let keys = select::partition_keys(&found);
        let delta_tables = found.extract_if(.., |found| matches!(found.content, Content::Delta));
        let delta_tables = Vec::from_iter(delta_tables.map(|found| found.place));
        let must_be_one_table = context.drafts.is_some() || (!settings.all_tables && !settings.dry_run);
        let with_log = Vec::from_iter(delta_tables.iter().map(Location::url));
        if must_be_one_table {
            let plain = found
                .iter()
                .filter(|found| found.is_surely_data)
                .map(|found| session.table_of(&found.place).root.url());
            select::check_one_table(&context, plain.chain(with_log.clone()).collect())?;
        }

        let in_destination = match &context.destination {
            Some(destination) => copy::partitions(&context, destination).await?,
            None => Vec::new(),
        };
        let places = found
            .iter()
            .filter(|found| matches!(found.content, Content::Files(_) | Content::Unlisted))
            .map(|found| &found.place)
            .chain([&session.top]);
        let targets: Vec<_> = places.clone().map(|place| copy::route(&context, place).target.place).collect();
        states::find(session, places.chain(&targets).chain(in_destination.iter().map(|found| &found.place))).await?;
        let mut chooser = states::Chooser::new(&context);
        for found in found.iter().filter(|found| matches!(found.content, Content::Files(_)) && !settings.dry_run) {
            let target = copy::route(&context, &found.place).target.place;
            session.stop.run_until_cancelled(chooser.choose(&found.place, &target)).await;
        }
        let tables =
            recovery::tables_of(session, targets.iter().chain(in_destination.iter().map(|found| &found.place)));
        let mut run = Self {
            context: context.clone(),
            forecasts: Forecasts::default(),
            tables,
            items: Vec::new(),
            delta_tables,
            spill_needed: 0,
            is_listed_whole: settings.filter.exclude.is_empty()
                && settings.filter.barred.is_empty()
                && found.iter().all(|found| matches!(found.content, Content::Files(_))),
        };
        let mut settled = if context.log.is_none() { run.settle().await? } else { ByPartition::new() };
        if let Some(destination) = &context.destination {
            copy::check(&context, destination, &in_destination).await?;
        }

        session.until_stopped(run.recall(&found)).await?;
        found.retain(|found| {
            !matches!(found.content, Content::Unlisted) && select::is_selected(&settings.filter, found)
        });
        let selected = found.len();
        found.retain(|found| {
            let target = copy::route(&context, &found.place).target.place;
            session.taken.lock().insert((context.server.clone(), target.url()))
        });
        let taken = selected - found.len();
        if taken > 0 {
            let count = text::counted(taken, "partition");
            session.notice(format!(
                "an earlier [[table]] has selected {count} under {}, and its settings are used there",
                session.top.url()
            ));
        }
        context.census.iter().for_each(|census| census.take_stock(&mut found));
        let Findings { schemas, with_data, is_sort_excused } = run.prepare(found, &mut settled).await;
        // Those that the filters leave out are reported all the same, if something is wrong there.
        run.items.extend(settled.into_values().filter_map(|(route, verdict)| {
            let summary =
                PartitionSummary::new(route.label(), verdict.filter(|verdict| verdict.status > Status::Compacted)?);
            Some(Item { route, summary, units: Vec::new(), work: None })
        }));
        if session.stop.is_cancelled() {
            return Ok(run);
        }
        let notices = order::check(settings, &schemas, &keys);
        if is_sort_excused { notices.unwrap_or_default() } else { notices? }
            .into_iter()
            .for_each(|notice| session.notice(notice));
        if must_be_one_table {
            select::check_one_table(&context, [with_data, with_log].concat())?;
        }
        if run.items.is_empty() && run.delta_tables.is_empty() && taken == 0 && settings.filter.barred.is_empty() {
            session.notice(format!("no partition under {} has data files and passes the filters", session.top.url()));
        }
        Ok(run)
    }

    /// Loads what earlier runs know of each table. A report needs the footers themselves.
    async fn recall(&self, found: &[Found]) -> Result<()> {
        let context = &self.context;
        let mut partitions = BTreeMap::<_, HashSet<_>>::new();
        for found in found.iter().filter(|_| context.census.is_none()) {
            let partition = copy::route(context, &found.place).target;
            partitions.entry(partition.table.root.folder).or_default().insert(partition.id);
        }
        for (table, ids) in self.tables.iter().filter_map(|table| Some((table, partitions.remove(&table.root.folder)?)))
        {
            context.memo.load(table, ids, context.settings.dry_run).await;
        }
        Ok(())
    }

    /// The partitions that had open swaps, each with a verdict if it cannot be worked on.
    async fn settle(&self) -> Result<ByPartition<(Route, Option<Verdict>)>> {
        let session = &self.context.session;
        let dry_run = self.context.settings.dry_run;
        let mut partitions = ByPartition::new();
        for table in &self.tables {
            let settled = recovery::table(session, table, dry_run, false).await?;
            let mut blocked = recovery::announce(session, table, &settled, dry_run);
            for swap in settled {
                let target = table.partition(
                    &swap.path.filter(|path| !path.is_empty()).map(|path| format!("{path}/")).unwrap_or_default(),
                );
                let verdict = blocked.remove(&swap.partition_id);
                partitions
                    .entry((table.root.folder.clone(), swap.partition_id))
                    .or_insert((Route { source: target.place.clone(), target }, verdict));
            }
        }
        Ok(partitions)
    }

    async fn prepare(&mut self, found: Vec<Found>, settled: &mut ByPartition<(Route, Option<Verdict>)>) -> Findings {
        let context = &self.context;
        let forecasts = &self.forecasts;
        let mut last = None;
        let prepare = |found: Found| {
            let own = CancellationToken::new();
            let before = last.replace(own.clone());
            let done = own.drop_guard();
            let route = copy::route(context, &found.place);
            let settled = settled
                .remove(&(route.target.table.root.folder.clone(), route.target.id.clone()))
                .map(|(_, verdict)| verdict);
            let turn = before.clone();
            let prepared = async move {
                let verdict = match (found.content, settled, found.writer) {
                    (_, Some(Some(verdict)), _) => verdict,
                    (Content::Refused(reason), ..) => Verdict::new(Status::Skipped, Code::TableHasLog, reason),
                    (Content::Unlistable(error), ..) => verdict_for(&error),
                    (Content::Unlisted | Content::Delta, ..) => Verdict::new(Status::Skipped, Code::NoDataFiles, ""),
                    (_, _, Some(staging)) => writer_at(&staging),
                    // A listing from before a swap was settled is out of date.
                    (Content::Files(listing), settled, None) => {
                        return (
                            Preparer { context, forecasts, route: &route, turn: turn.as_ref() }
                                .prepare(listing.filter(|_| settled.is_none()))
                                .await,
                            route,
                        );
                    }
                };
                (Prepared::without_work(&route, verdict), route)
            };
            async move {
                let prepared = prepared.await;
                let _done = done;
                OptionFuture::from(before.map(CancellationToken::cancelled_owned)).await;
                prepared
            }
        };
        let mut prepared = stream::iter(found).map(prepare).buffer_unordered(PLANS_AT_ONCE);
        let mut findings = Findings::default();
        let mut fingerprints = HashSet::new();
        while let Some((Prepared { mut summary, work, units, schemas, recalled }, route)) = prepared.next().await {
            if !schemas.is_empty() || recalled.as_ref().is_some_and(|known| known.has_data) {
                findings.with_data.push(route.table_url());
            }
            findings.is_sort_excused |= recalled.is_some_and(|known| known.has_sort_columns);
            findings.schemas.extend(schemas.into_iter().filter(|schema| fingerprints.insert(schema.fingerprint)));
            let entries = work.files().count();
            let is_held = match &context.drafts {
                Some(drafts) => {
                    if let Err(error) = drafts.put(context, &route.source, &work) {
                        summary = PartitionSummary::new(route.label(), verdict_for(&error)).short_of(&summary);
                    }
                    false
                }
                None => {
                    self.spill_needed = self.spill_needed.max(summary.spill_bytes);
                    context
                        .resources
                        .entries_left
                        .fetch_update(Relaxed, Relaxed, |left| left.checked_sub(entries))
                        .is_ok()
                }
            };
            // A folder whose only files turned out not to be Parquet is no partition.
            if summary.verdict.code != Code::NoDataFiles {
                self.items.push(Item { route, summary, units, work: is_held.then_some(work) });
            }
        }
        self.items.sort_by(|a, b| a.route.source.folder.cmp(&b.route.source.folder));
        findings
    }

    /// Finds out what would stop the work, before any of it is begun.
    pub async fn preflight(&self) -> Result<()> {
        self.context.session.until_stopped(self.check_resources()).await
    }

    /// None of the work will be done. The first partition bears the error.
    pub fn give_up(&mut self, error: &Error) {
        let mut verdict = verdict_for(error);
        for item in self.items.iter_mut().filter(|item| item.is_planned()) {
            item.summary = item.put_off(verdict.clone());
            if verdict.status == Status::Failed {
                verdict = Verdict::new(Status::Deferred, Code::Error, "the table cannot be worked on; see its error");
            }
        }
    }

    async fn check_resources(&self) -> Result<()> {
        let session = &self.context.session;
        let resources = &self.context.resources;
        resources.check_spill(self.spill_needed)?;
        let planned = || self.items.iter().filter(|item| item.is_planned());
        if self.context.settings.spill_dir.is_some() && planned().next().is_some() {
            spill::nameless_file(&resources.spill_dir).map_err(|error| Error::usage(error.message))?;
        }
        if let Some(log) = &self.context.log {
            return if planned().next().is_some() { log.table.preflight(&session.actor.token).await } else { Ok(()) };
        }
        let mut needs = Needs::default();
        planned().for_each(|item| needs.add(&self.context, &item.route, &item.units, item.summary.spill_bytes));
        if !needs.shortfalls().is_empty() {
            // Originals whose time is up are otherwise dropped after the work.
            for table in &self.tables {
                recovery::expire(session, table).await;
            }
        }
        let mut tables = HashSet::new();
        for target in planned()
            .map(|item| &item.route.target)
            .filter(|target| tables.insert(&target.table.root.folder))
            .collect::<Vec<_>>()
        {
            // Any other fault is the partition's own, and is reported with it.
            target.preflight().await.or_else(|error| if error.is(Kind::Usage) { Err(error) } else { Ok(()) })?;
            target.table.preflight().await?;
            if self.context.destination.is_none() {
                target.table.check_deletes().await?.into_iter().for_each(|notice| self.context.session.notice(notice));
            }
            let state = &target.table.state;
            let named = self.context.destination.as_ref().unwrap_or(&session.top);
            if let Some(outer) = [&target.table.root, named].into_iter().find(|outer| outer.contains(state)) {
                session.notice(format!("journals and kept originals lie in {}, inside {}; a reader that takes every file there must skip _lakepress, or name another place with --state", state.url(), outer.url()));
            }
        }
        Ok(())
    }

    /// Whoever deletes the source after `--to` must know what was not written.
    fn note_gaps(&self) {
        let Some(destination) = &self.context.destination else { return };
        let lacks_files = |summary: &PartitionSummary| {
            summary.skipped_files.iter().any(|file| !matches!(file.code, Code::Excluded | Code::NotParquet))
        };
        let has_gap = |item: &&Item| {
            !matches!(item.summary.verdict.status, Status::Compacted | Status::Unchanged)
                || item.summary.backlog_files > 0
                || lacks_files(&item.summary)
        };
        if let count @ 1.. = self.items.iter().filter(has_gap).count() {
            self.context.session.notice(format!(
                "{} is not the whole table: files of {} were not written",
                destination.url(),
                text::counted(count, "partition")
            ));
        }
    }

    /// Delete files that apply to nothing leave a table even if no file of it was rewritten.
    pub async fn drop_spent_deletes(&self) -> Result<()> {
        match self.context.log.as_ref().filter(|log| log.commit.lock().is_none()) {
            Some(log) => writer::commit(&self.context, log, Vec::new()).await,
            None => Ok(()),
        }
    }

    pub async fn tidy(&self) {
        let session = &self.context.session;
        self.note_gaps();
        for item in &self.items {
            let Verdict { status, code, .. } = item.summary.verdict;
            let is_put_off = item.is_planned()
                || code == Code::OverBudget
                || (status == Status::Compacted && item.summary.backlog_files > 0);
            self.context.memo.note_turn(&item.route.target, is_put_off);
        }
        for table in &self.tables {
            let is_whole = self.is_listed_whole && session.top.contains(&table.root);
            session.stop.run_until_cancelled(self.context.memo.save(table, is_whole)).await;
            if self.context.log.is_none() {
                recovery::expire(session, table).await;
            }
        }
    }
}
