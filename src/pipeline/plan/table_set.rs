//! Plans every selected partition of a table set, a few at a time, so that memory stays bounded.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures::{StreamExt, stream};
use hashbrown::HashSet;
use lakepress_core::error::Result;
use lakepress_core::schema::Schema;
use lakepress_core::text;
use tokio_util::sync::CancellationToken;

use super::order;
use super::partition::{PlanOptions, Planner, Turn};
use super::types::{PartitionPlan, Work, WorkItem, count_items};
use crate::model::summary::{Code, PartitionSummary, Status, Verdict};
use crate::pipeline::scan::tables::{self, TableScan};
use crate::runtime::deadline::TableDeadline;
use crate::store::Location;
use crate::table::discovery::{self, FoundPartition};
use crate::table::set::TableSet;
use crate::table::{Partition, Table};

const PLANS_AT_ONCE: usize = 8;

/// Takes plans as they are made. A command says by this what becomes of them.
pub trait PlanConsumer {
    fn options(&self, set: &TableSet) -> PlanOptions {
        PlanOptions::for_this_process(set)
    }

    /// Is shown the selected partitions before any is planned.
    fn selected(&self, _set: &TableSet, _partitions: &mut [FoundPartition]) {}

    /// Takes a partition's work. It hands the work back if the plan is to hold it until its turn.
    fn take(
        &self,
        set: &TableSet,
        partition: &Partition,
        summary: &PartitionSummary,
        work: Work,
    ) -> Result<Option<Work>>;
}

/// Holds as many plans as there is memory for. The others are made again when their turn comes.
pub struct HoldInMemory;

impl PlanConsumer for HoldInMemory {
    fn take(&self, set: &TableSet, _: &Partition, _: &PartitionSummary, work: Work) -> Result<Option<Work>> {
        let entries = work.files().count();
        let has_room = set.reader.resources.entries_left.try_update(Relaxed, Relaxed, |left| left.checked_sub(entries));
        Ok(has_room.is_ok().then_some(work))
    }
}

/// The partitions that the table sets of one call have selected, as their servers and URLs.
pub type Taken = HashSet<(String, String)>;

pub struct PlannedPartition {
    pub partition: Partition,
    /// This is the plan, until the work is done.
    pub summary: PartitionSummary,
    pub items: Vec<WorkItem>,
    /// The work is absent unless the plan holds it.
    pub work: Option<Work>,
}

impl PlannedPartition {
    pub fn is_planned(&self) -> bool {
        self.summary.verdict.status == Status::Planned
    }

    /// Returns the plan with only these of its items.
    pub fn cut_down_to(&self, items: &[WorkItem]) -> PartitionSummary {
        let mut summary = self.summary.clone();
        count_items(&mut summary, items, self.summary.bytes_kept > 0);
        if items.is_empty() {
            summary.spill_bytes = 0;
        }
        if items.len() < self.items.len() {
            summary.verdict.reason += &format!("; a group was put off: {}", Verdict::over_budget("--max-bytes").reason);
        }
        summary.with_backlog(&self.summary)
    }

    pub fn put_off(&self, verdict: Verdict) -> PartitionSummary {
        PartitionSummary { verdict, sort: None, cluster: None, ..self.cut_down_to(&[]) }
    }
}

pub struct TableSetPlan {
    pub set: TableSet,
    pub planner: Planner,
    pub deadline: TableDeadline,
    /// The tables that are written to.
    pub tables: Vec<Arc<dyn Table>>,
    pub partitions: Vec<PlannedPartition>,
    /// The roots of the Delta tables that were found. Each gets a plan of its own.
    pub nested: Vec<Location>,
    /// Whether no filter kept a folder from being listed.
    pub is_complete: bool,
}

/// What the plans of all partitions have shown.
#[derive(Default)]
struct Findings {
    /// The schemas, by their fingerprints.
    schemas: BTreeMap<u128, Arc<Schema>>,
    /// The URLs of the tables that hold Parquet.
    tables_with_data: BTreeSet<String>,
    /// Whether the columns of `--sort` may be in partitions whose footers were not read.
    is_sort_excused: bool,
}

impl Findings {
    fn add(&mut self, partition: &Partition, plan: &PartitionPlan) {
        if !plan.schemas.is_empty() || plan.cached.as_ref().is_some_and(|cached| cached.has_data) {
            self.tables_with_data.insert(partition.table.info().url.clone());
        }
        self.is_sort_excused |= plan.cached.as_ref().is_some_and(|cached| cached.has_sort_columns);
        self.schemas.extend(plan.schemas.iter().map(|schema| (schema.fingerprint, schema.clone())));
    }
}

impl TableSetPlan {
    /// Changes nothing, except that a real run first recovers what an interrupted one left.
    /// It leaves out the partitions that are `taken`, and adds its own to those.
    pub async fn new(set: TableSet, consumer: &dyn PlanConsumer, taken: &mut Taken) -> Result<Self> {
        let TableSet { session, settings, .. } = &set.clone();
        set.reader.resources.notices.iter().for_each(|notice| session.notice(notice.clone()));
        let options = consumer.options(&set);
        let TableScan { tables, partitions: mut found, mut unrecovered, keys, nested, is_complete } =
            tables::scan(&set, options.discovery).await?;
        let planner = Planner::new(&set, options);
        let deadline = TableDeadline::new(&session.stop);
        let mut plan = Self { set, planner, deadline, tables, partitions: Vec::new(), nested, is_complete };
        if plan.planner.options.uses_cache {
            session.until_stopped(plan.load_caches(&found)).await?;
        }

        found.retain(|found| found.is_selected);
        let left_to_others = plan.take_partitions(&mut found, taken);
        for found in &found {
            unrecovered.remove(&tables::key_of(&found.partition));
        }
        consumer.selected(&plan.set, &mut found);
        let findings = plan.plan_partitions(found, consumer).await;
        plan.partitions.extend(unrecovered.into_values().map(|(partition, verdict)| PlannedPartition {
            summary: PartitionSummary::new(partition.label(), verdict),
            partition,
            items: Vec::new(),
            work: None,
        }));
        if session.stop.is_cancelled() {
            return Ok(plan);
        }
        plan.check(findings, &keys)?;
        if plan.partitions.is_empty()
            && plan.nested.is_empty()
            && left_to_others == 0
            && settings.filter.other_tables.is_empty()
        {
            session.notice(format!("no partition under {} has data files and passes the filters", plan.set.url()));
        }
        Ok(plan)
    }

    pub fn planned(&self) -> impl Iterator<Item = &PlannedPartition> {
        self.partitions.iter().filter(|partition| partition.is_planned())
    }

    async fn load_caches(&self, found: &[FoundPartition]) -> Result<()> {
        let mut ids = BTreeMap::<_, HashSet<_>>::new();
        for (state, id) in found.iter().map(|found| tables::key_of(&found.partition)) {
            ids.entry(state).or_default().insert(id);
        }
        for state in self.tables.iter().map(|table| &table.info().state) {
            if let Some(existing) = ids.remove(&state.folder.url()) {
                self.planner.cache.load(state, existing, self.set.settings.dry_run).await;
            }
        }
        Ok(())
    }

    /// Drops the partitions that an earlier `[[table]]` has selected, and counts them.
    fn take_partitions(&self, found: &mut Vec<FoundPartition>, taken: &mut Taken) -> usize {
        let selected = found.len();
        found.retain(|found| taken.insert((self.set.server.clone(), found.partition.output_url.clone())));
        let dropped = selected - found.len();
        if dropped > 0 {
            self.set.session.notice(format!(
                "an earlier [[table]] has selected {} under {}, and its settings are used there",
                text::counted(dropped, "partition"),
                self.set.url()
            ));
        }
        dropped
    }

    async fn plan_partitions(&mut self, found: Vec<FoundPartition>, consumer: &dyn PlanConsumer) -> Findings {
        let planner = &self.planner;
        let mut last_is_planned = CancellationToken::new();
        last_is_planned.cancel();
        let plan_in_turn = |(index, found): (usize, FoundPartition)| {
            let is_planned = CancellationToken::new();
            let earlier_are_planned = std::mem::replace(&mut last_is_planned, is_planned.clone());
            let on_return = is_planned.drop_guard();
            async move {
                let _on_return = on_return;
                let FoundPartition { partition, listing, obstacle, .. } = found;
                let plan = match obstacle {
                    Some(verdict) => PartitionPlan::without_work(&partition, verdict),
                    None => {
                        planner
                            .plan(&partition, listing, Some(Turn { earlier_are_planned: &earlier_are_planned }))
                            .await
                    }
                };
                earlier_are_planned.cancelled().await;
                (index, partition, plan)
            }
        };
        let mut plans = stream::iter(found.into_iter().enumerate()).map(plan_in_turn).buffer_unordered(PLANS_AT_ONCE);
        let mut findings = Findings::default();
        let mut planned = BTreeMap::new();
        while let Some((index, partition, plan)) = plans.next().await {
            findings.add(&partition, &plan);
            let PartitionPlan { mut summary, work, items, .. } = plan;
            let work = consumer.take(&self.set, &partition, &summary, work).unwrap_or_else(|error| {
                summary = PartitionSummary::new(partition.label(), error.into()).with_backlog(&summary);
                None
            });
            // A folder whose only files turned out not to be Parquet is no partition.
            if summary.verdict.code != Code::NoDataFiles {
                planned.insert(index, PlannedPartition { partition, summary, items, work });
            }
        }
        self.partitions.extend(planned.into_values());
        findings
    }

    /// Checks the settings against what the footers have shown.
    fn check(&self, findings: Findings, keys: &BTreeSet<String>) -> Result<()> {
        let schemas = Vec::from_iter(findings.schemas.into_values());
        match order::check(&self.set.settings, &schemas, keys) {
            Ok(notices) => notices.into_iter().for_each(|notice| self.set.session.notice(notice)),
            Err(_) if findings.is_sort_excused => {}
            Err(error) => return Err(error),
        }
        let Some(other_way) = self.planner.options.discovery.one_table else { return Ok(()) };
        let urls = findings.tables_with_data.into_iter().chain(self.nested.iter().map(Location::url));
        discovery::check_one_table(&self.set.url(), urls, other_way)
    }
}
