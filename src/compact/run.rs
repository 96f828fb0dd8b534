//! One `compact`: first a plan for every partition, which is all that a dry run does, and then the work.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use futures::future::OptionFuture;
use futures::{StreamExt, stream};
use hashbrown::HashSet;
use tokio_util::sync::CancellationToken;

use super::context::Context;
use super::forecast::Forecasts;
use super::partition::{self, Executor, GROUPS_AT_ONCE};
use super::prepare::{Prepared, Preparer, Route, Work, verdict_for};
use super::{destination, select, settle};
use crate::error::{Error, Kind, Result};
use crate::model::event::Event;
use crate::model::schema::Schema;
use crate::model::summary::{Code, PartitionSummary, Status, Summary, Verdict};
use crate::model::text;
use crate::plan::order;
use crate::scratch;
use crate::table::discover::{Content, Found};
use crate::table::plain::{PlainTable, expire};

const PLANS_AT_ONCE: usize = 8;

struct Item {
    route: Route,
    summary: PartitionSummary,
    work: Option<Work>,
}

pub struct Run {
    context: Arc<Context>,
    forecasts: Forecasts,
    started: Instant,
    /// Those that are written to.
    tables: Vec<PlainTable>,
    items: Vec<Item>,
    spill_needed: u64,
}

/// By a table's root and a partition's id.
type ByPartition<T> = BTreeMap<(String, String), T>;

impl Run {
    /// Changes nothing, except that a real run first settles what an interrupted one left.
    pub async fn plan(context: Arc<Context>) -> Result<Self> {
        let (session, settings) = (&context.session, &context.settings);
        let started = Instant::now();
        context.budget.notices.iter().for_each(|notice| session.notice(notice.clone()));
        let mut found =
            select::discover(session, &settings.filter, context.budget.max_entries, context.census.is_some()).await?;
        select::check_filter(&settings.filter, &found)?;
        let keys = select::partition_keys(&found);
        let must_be_one_table = !settings.all_tables && !settings.dry_run;
        if must_be_one_table {
            select::check_one_table(
                session,
                found
                    .iter()
                    .filter(|found| found.is_surely_data)
                    .map(|found| session.table_of(&found.place).root.url())
                    .collect(),
            )?;
        }

        let in_destination = match &context.destination {
            Some(destination) => destination::partitions(&context, destination).await?,
            None => Vec::new(),
        };
        let places = found
            .iter()
            .filter(|found| matches!(found.content, Content::Files(_)))
            .map(|found| &found.place)
            .chain([&session.top]);
        let targets: Vec<_> = places.map(|place| destination::route(&context, place).target.place).collect();
        let tables = settle::tables_of(session, targets.iter().chain(in_destination.iter().map(|found| &found.place)));
        let mut run = Self {
            context: context.clone(),
            forecasts: Forecasts::default(),
            started,
            tables,
            items: Vec::new(),
            spill_needed: 0,
        };
        let mut settled = run.settle().await?;
        if let Some(destination) = &context.destination {
            destination::check(&context, destination, &in_destination).await?;
        }

        found.retain(|found| select::is_selected(&settings.filter, found));
        context.census.iter().for_each(|census| census.take_stock(&mut found));
        let (schemas, with_data) = run.prepare(found, &mut settled).await;
        // Those that the filters leave out are reported all the same, if something is wrong there.
        run.items.extend(settled.into_values().filter_map(|(route, verdict)| {
            let summary =
                PartitionSummary::new(route.label(), verdict.filter(|verdict| verdict.status > Status::Compacted)?);
            Some(Item { route, summary, work: None })
        }));
        if session.stop.is_cancelled() {
            return Ok(run);
        }
        order::check(&settings.sort, &schemas, &keys)?.into_iter().for_each(|notice| session.notice(notice));
        if must_be_one_table {
            select::check_one_table(session, with_data)?;
        }
        if run.items.is_empty() {
            session.notice(format!("no partition under {} has data files and passes the filters", session.top.url()));
        }
        Ok(run)
    }

    /// The partitions that had open swaps, each with a verdict if it cannot be worked on.
    async fn settle(&self) -> Result<ByPartition<(Route, Option<Verdict>)>> {
        let (session, dry_run) = (&self.context.session, self.context.settings.dry_run);
        let mut partitions = ByPartition::new();
        for table in &self.tables {
            let settled = settle::table(session, table, dry_run, false).await?;
            let mut blocked = settle::announce(session, table, &settled, dry_run);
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

    /// Plans each partition. Returns all the schemas, and the tables that hold Parquet.
    async fn prepare(
        &mut self,
        found: Vec<Found>,
        settled: &mut ByPartition<(Route, Option<Verdict>)>,
    ) -> (Vec<Arc<Schema>>, Vec<String>) {
        let (context, forecasts) = (&self.context, &self.forecasts);
        let mut last = None;
        let prepare = |found: Found| {
            let own = CancellationToken::new();
            let (before, done) = (last.replace(own.clone()), own.drop_guard());
            let route = destination::route(context, &found.place);
            let settled = settled
                .remove(&(route.target.table.root.folder.clone(), route.target.id.clone()))
                .map(|(_, verdict)| verdict);
            let turn = before.clone();
            let prepared = async move {
                let verdict = match (found.content, settled, found.writer) {
                    (_, Some(Some(verdict)), _) => verdict,
                    (Content::Refused(reason), ..) => Verdict::new(Status::Skipped, Code::TableHasLog, reason),
                    (Content::Unlistable(error), ..) => verdict_for(&error),
                    (_, _, Some(staging)) => Verdict::new(
                        Status::Busy,
                        Code::WriterActive,
                        format!("a job has written to {staging} within a day; remove it if that job is dead"),
                    ),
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
                let (prepared, _done) = (prepared.await, done);
                OptionFuture::from(before.map(CancellationToken::cancelled_owned)).await;
                prepared
            }
        };
        let mut prepared = stream::iter(found).map(prepare).buffer_unordered(PLANS_AT_ONCE);
        let (mut schemas, mut fingerprints, mut with_data) = (Vec::new(), HashSet::new(), Vec::new());
        let mut entries_left = context.budget.max_entries;
        while let Some((Prepared { summary, work, schemas: found, spill_needed }, route)) = prepared.next().await {
            with_data.extend(found.first().map(|_| route.table_url()));
            schemas.extend(found.into_iter().filter(|schema| fingerprints.insert(schema.fingerprint)));
            self.spill_needed = self.spill_needed.max(spill_needed);
            let left = entries_left.checked_sub(work.files().count());
            entries_left = left.unwrap_or(entries_left);
            // A folder whose only files turned out not to be Parquet is no partition.
            if summary.verdict.code != Code::NoDataFiles {
                self.items.push(Item { route, summary, work: left.map(|_| work) });
            }
        }
        self.items.sort_by(|a, b| a.route.source.folder.cmp(&b.route.source.folder));
        (schemas, with_data)
    }

    /// The plan, or once it has been carried out, the result.
    pub fn summary(&self) -> Summary {
        let session = &self.context.session;
        let mut summary = Summary::new(session.actor.run_id.clone(), self.context.settings.dry_run);
        self.items.iter().for_each(|item| summary.push(&item.route.table_url(), item.summary.clone()));
        summary.notices = session.notices();
        summary.seconds = self.started.elapsed().as_secs_f64();
        summary
    }

    /// Finds out what would stop the work, before any of it is begun.
    async fn preflight(&self) -> Result<()> {
        let (session, budget) = (&self.context.session, &self.context.budget);
        if self.spill_needed > budget.spill.total() {
            let (needed, free) = (text::bytes(self.spill_needed), text::bytes(budget.spill.total()));
            return Err(Error::usage(format!(
                "a group may need {needed} in {}, which has {free}; name a larger --spill-dir, or lower --max-group-size",
                budget.spill_dir.display()
            )));
        }
        let planned = || self.items.iter().filter(|item| item.summary.verdict.status == Status::Planned);
        if self.spill_needed > 0 || (self.context.settings.spill_dir.is_some() && planned().next().is_some()) {
            scratch::nameless_file(&budget.spill_dir).map_err(|error| Error::usage(error.message))?;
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
            let (state, named) = (&target.table.state, self.context.destination.as_ref().unwrap_or(&session.top));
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
            !matches!(item.summary.verdict.status, Status::Compacted | Status::Unchanged) || lacks_files(&item.summary)
        };
        if let count @ 1.. = self.items.iter().filter(has_gap).count() {
            self.context.session.notice(format!(
                "{} is not the whole table: files of {} were not written",
                destination.url(),
                text::counted(count, "partition")
            ));
        }
    }

    pub async fn execute(mut self) -> Result<Summary> {
        let context = self.context.clone();
        let session = &context.session;
        session.until_stopped(self.preflight()).await?;
        let planned: Vec<_> =
            self.items.iter_mut().filter(|item| item.summary.verdict.status == Status::Planned).collect();
        if !planned.is_empty() {
            (session.observer)(Event::Started {
                bytes: planned.iter().map(|item| item.summary.counts.bytes_in + item.summary.bytes_copied).sum(),
            });
        }
        let pipeline = partition::pipeline();
        let execute = async |item: &mut Item| {
            let executor = Executor {
                preparer: Preparer { context: &context, forecasts: &self.forecasts, route: &item.route, turn: None },
                pipeline: &pipeline,
            };
            item.summary = executor.run(item.summary.clone(), item.work.take()).await;
            (session.observer)(Event::Finished(&item.summary));
        };
        stream::iter(planned).for_each_concurrent(GROUPS_AT_ONCE, execute).await;

        self.note_gaps();
        for table in &self.tables {
            match session.until_stopped(expire::run(table, None, false)).await {
                Ok(expired) if expired.bytes_dropped > 0 => session.notice(format!(
                    "dropped {} of kept originals of {} whose time was up",
                    text::bytes(expired.bytes_dropped),
                    table.root.url()
                )),
                Err(error) if !matches!(error.kind, Kind::Interrupted | Kind::Denied) => {
                    session.notice(format!("kept originals were not checked for expiry: {error}"))
                }
                _ => {}
            }
        }
        Ok(self.summary())
    }
}
