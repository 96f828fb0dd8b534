//! The `report` command gathers statistics during a dry run, samples each table's rows, and diagnoses the layout.

pub mod diagnose;
mod footer_stats;
mod sample;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::DataFile;
use lakepress_rewrite::format::chunk_stats;
use lakepress_rewrite::schema_merge;

use super::{advise, matches, vacuum};
use crate::config::Settings;
use crate::model::health::{Health, Prices};
use crate::model::summary::{Code, PartitionSummary, Status, Verdict};
use crate::model::upkeep::Vacuumed;
use crate::pipeline::plan::partition::PlanOptions;
use crate::pipeline::plan::schedule::Schedule;
use crate::pipeline::plan::table_set::PlanConsumer;
use crate::pipeline::plan::types::Work;
use crate::runtime::resources::Resources;
use crate::runtime::session::Session;
use crate::table::addresses::Addresses;
use crate::table::discovery::FoundPartition;
use crate::table::matches::Matches;
use crate::table::set::TableSet;
use crate::table::{self, Partition, Table, open};
use footer_stats::{FooterStats, TableStats};

/// A request holds what a report needs to know about the call, besides its settings.
pub struct Request {
    pub is_exact: bool,
    pub prices: Prices,
    /// These are all the flags of `compact` that were given. The commands that the report suggests repeat them.
    pub compact_flags: Vec<String>,
    /// These are the flags among `compact_flags` that connect to the store.
    pub store_flags: Vec<String>,
}

type TablesByUrl = BTreeMap<String, Arc<dyn Table>>;

/// This consumer records the statistics of each plan, and then drops the plan.
struct StatsCollector {
    stats: FooterStats,
    /// This holds the tables that have selected partitions, by the URL of their set and then by their own.
    tables: RefCell<BTreeMap<String, TablesByUrl>>,
}

impl PlanConsumer for StatsCollector {
    fn options(&self, set: &TableSet) -> PlanOptions {
        let mut options = PlanOptions::for_this_process(set);
        options.scan.sample = Some(Arc::new(self.stats.clone()));
        options.estimate.budget = Some(Arc::new(self.stats.clone()));
        options.discovery.lists_sizes = true;
        // A report needs the footers themselves.
        options.uses_cache = false;
        options
    }

    fn selected(&self, set: &TableSet, partitions: &mut [FoundPartition]) {
        let mut tables = BTreeMap::new();
        // A table with no rows left may still have dead files.
        if is_whole_log(set) {
            tables.insert(set.url(), set.table());
        }
        for FoundPartition { partition, sizes, .. } in partitions {
            tables.insert(partition.table.info().url.clone(), partition.table.clone());
            self.stats.record_sizes(partition, std::mem::take(sizes));
        }
        self.tables.borrow_mut().insert(set.url(), tables);
    }

    fn take(
        &self,
        _: &TableSet,
        partition: &Partition,
        summary: &PartitionSummary,
        work: Work,
    ) -> Result<Option<Work>> {
        self.stats.record_plan(partition, &work.groups, summary.spill_bytes);
        Ok(None)
    }
}

/// Whether the set is a table with a log, and no filter narrows the report to some of its partitions.
fn is_whole_log(set: &TableSet) -> bool {
    let filter = &set.settings.filter;
    set.log.as_ref().is_some_and(|log| !log.is_a_partition) && filter.conditions.is_empty() && !filter.is_dated()
}

/// Reports on the health of the tables. The settings must be those of a dry run.
pub async fn report(session: &Session, addresses: &Addresses, settings: Settings, request: &Request) -> Result<Health> {
    let mut health = Health::new(settings.layout.target_size, request.prices);
    if let Some(found) = table::matches::find(session, addresses, &settings.filter).await? {
        add_matches(&mut health, session, found, settings, request).await?;
    } else {
        let set = open::tables(session, addresses, settings).await?;
        health.target_size = set.settings.layout.target_size;
        add_set(&mut health, set, request).await?;
    }
    diagnose::rank(&mut health);
    health.notices.drain(..).for_each(|notice| session.notice(notice));
    health.notices = session.notices();
    Ok(health)
}

/// Adds the tables of a wildcard one by one, so that only one snapshot is held at a time.
async fn add_matches(
    health: &mut Health,
    session: &Session,
    Matches { tables, mut left_out }: Matches,
    settings: Settings,
    request: &Request,
) -> Result<()> {
    let settings = matches::settings_for_each(settings);
    let resources = Resources::of(&settings, true)?;
    for table in tables {
        let added = match matches::open(session, &table, settings.clone(), resources.clone()).await {
            Ok(set) => add_match(health, set, request).await,
            Err(verdict) => Err(verdict),
        };
        left_out.extend(added.err().map(|verdict| (table.table.url_of(""), verdict)));
        if session.stop.is_cancelled() {
            return Err(Error::interrupted());
        }
    }
    for (url, Verdict { status, reason, .. }) in left_out {
        match status {
            Status::Failed => health.errors.push(format!("{url}: {reason}")),
            _ => health.notices.push(reason),
        }
    }
    Ok(())
}

/// Adds one table of a wildcard. If it turns out to have been dropped meanwhile, what went wrong with it is taken back.
async fn add_match(health: &mut Health, set: TableSet, request: &Request) -> Result<(), Verdict> {
    let log = set.log.clone();
    let errors_before = health.errors.len();
    let added = add_set(health, set, request).await;
    if let Some(log) = log.filter(|_| added.is_err() || health.errors.len() > errors_before)
        && table::matches::is_dropped(&log).await
    {
        health.errors.truncate(errors_before);
        health.findings.retain(|finding| finding.table != log.url());
        return Err(table::matches::dropped(&log.url()));
    }
    added.map_err(matches::failure)
}

async fn add_set(health: &mut Health, set: TableSet, request: &Request) -> Result<()> {
    // A report is of all the work, however many runs it will take.
    let set = advise::follow(set).await?.with_settings(|settings| {
        settings.max_bytes = None;
        settings.max_duration = None;
    });
    let collector = StatsCollector { stats: FooterStats::new(request.is_exact), tables: RefCell::default() };
    let schedule = Schedule::of(set, &collector).await?;
    let summary = schedule.summary();
    health.is_unsettled |= summary.has(Status::Unsettled);
    health.errors.extend(summary.errors);
    let mut plans: BTreeMap<_, _> = summary.tables.into_iter().map(|table| (table.url, table.partitions)).collect();
    let mut tables = collector.tables.into_inner();
    let Request { prices, compact_flags, store_flags, .. } = request;
    for set in schedule.plans.iter().map(|plan| &plan.set) {
        for (url, table) in tables.remove(&set.url()).unwrap_or_default() {
            let described =
                describe(set, table, collector.stats.take(&url), plans.remove(&url).unwrap_or_default()).await?;
            let jobs = set.reader.resources.jobs;
            diagnose::add(
                health,
                described,
                &diagnose::ReportOptions { settings: &set.settings, jobs, prices, compact_flags, store_flags },
            );
        }
    }
    let refused = plans.into_values().flatten().filter(|plan| plan.verdict.code == Code::TableHasLog);
    health.notices.extend(refused.map(|plan| plan.verdict.reason));
    Ok(())
}

/// Finds what a vacuum would do, or why it would not. That lists the table's whole folder.
async fn preview_vacuum(set: &TableSet) -> Result<Option<Result<Vacuumed>>> {
    if !is_whole_log(set) {
        return Ok(None);
    }
    match set.session.until_stopped(vacuum::preview(set)).await {
        Err(error) if error.is(Kind::Interrupted) => Err(error),
        preview => Ok(preview.transpose()),
    }
}

/// Combines the statistics and the plans of one table, and samples its rows.
async fn describe(
    set: &TableSet,
    table: Arc<dyn Table>,
    mut stats: TableStats,
    plans: Vec<PartitionSummary>,
) -> Result<diagnose::Table> {
    let mut plans: BTreeMap<_, _> = plans.into_iter().map(|plan| (plan.path.clone(), plan)).collect();
    let mut partitions = Vec::new();
    let mut row_groups_after = BTreeMap::new();
    for (path, facts) in std::mem::take(&mut stats.partitions) {
        let label = path.trim_end_matches('/');
        let no_plan = || {
            PartitionSummary::new(label.into(), Verdict::new(Status::Skipped, Code::NoDataFiles, "it holds no Parquet"))
        };
        let outputs_of = |&(bytes, rows): &(u64, u64)| lakepress_rewrite::outputs_of(&set.settings.layout, bytes, rows);
        let outputs = facts.groups.iter().map(outputs_of).collect();
        let partition = diagnose::Partition { plan: plans.remove(label).unwrap_or_else(no_plan), facts, outputs };
        row_groups_after.insert(path, partition.row_groups_after());
        partitions.push(partition);
    }
    let unscanned = |plan| diagnose::Partition { plan, facts: Default::default(), outputs: Vec::new() };
    partitions.extend(plans.into_values().map(unscanned));

    let stats = Arc::new(stats);
    let root = table.clone().partition("").folder;
    let columns = stats
        .columns
        .iter()
        .map(|(name, column)| (name.clone(), *column, chunk_stats::encoding_names(column.encodings)));
    let row_groups = stats.row_groups.held.iter().map(|row_group| &row_group.detail);
    Ok(diagnose::Table {
        url: table.info().url.clone(),
        target: set.arguments_for(&*table),
        is_remote: root.is_remote(),
        uses_swaps: table.transaction().is_none(),
        partitions,
        footers_read: stats.footers_read,
        is_sampled: stats.is_sampled,
        columns: columns.collect(),
        row_groups: row_groups
            .map(|detail| (detail.rows, detail.chunks.iter().map(|chunk| chunk.bytes).sum()))
            .collect(),
        schema_count: stats.schemas.len(),
        drift: schema_differences(&stats),
        open_swaps: set.session.until_stopped(table.open_swaps()).await?,
        sampled: set.session.until_stopped(sample::take(set, &root, &stats, row_groups_after)).await?,
        upkeep: table.upkeep_due(),
        vacuum: preview_vacuum(set).await?,
    })
}

/// Says how a few of the table's schemas differ from that of its first file.
fn schema_differences(stats: &TableStats) -> Vec<String> {
    const SHOWN: usize = 3;
    let Some(first) = stats.schemas.values().min_by_key(|(path, file)| (path, &file.entry.name)) else {
        return Vec::new();
    };
    let name = |(path, file): &(String, DataFile)| format!("{path}{}", file.entry.name);
    let describe = |other: &(String, DataFile)| {
        let difference = schema_merge::describe(&first.1.metadata.merge_schema(), &other.1.metadata.merge_schema());
        format!("beside {}, {} {difference}", name(first), name(other))
    };
    stats.schemas.values().filter(|other| !std::ptr::eq(first, *other)).take(SHOWN).map(describe).collect()
}
