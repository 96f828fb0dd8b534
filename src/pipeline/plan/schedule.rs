//! The plans of one call, over any number of tables, and which of their work the budgets allow: the most useful first.

use std::cmp::Reverse;

use hashbrown::HashMap;
use lakepress_core::error::{Kind, Result};

use super::disk_space::DiskNeeds;
use super::priority::{self, ByteBudget};
use super::table_set::{PlanConsumer, PlannedPartition, TableSetPlan, Taken};
use super::types::WorkItem;
use crate::config::Settings;
use crate::model::summary::{Code, PartitionSummary, Status, Summary, Verdict};
use crate::runtime::session::Session;
use crate::table::set::TableSet;
use crate::table::{Table, open};

pub struct Schedule {
    pub session: Session,
    pub plans: Vec<TableSetPlan>,
    /// The tables that have no plan, by their URLs.
    unplanned: Vec<(String, Verdict)>,
    taken: Taken,
    max_bytes: Option<u64>,
    pub is_dry_run: bool,
    has_declined_any_names: bool,
}

/// A partition that is to be worked on, and the part of its work that the budgets allow.
pub struct Scheduled {
    /// The index among the schedule's plans.
    pub plan: usize,
    /// The index among that plan's partitions.
    pub partition: usize,
    /// The indexes among that partition's items.
    pub items: Vec<usize>,
}

/// What is left of `--max-bytes`, for the whole call and for each of its plans.
#[derive(Clone)]
pub struct Budgets {
    whole: ByteBudget,
    of_plans: Vec<ByteBudget>,
}

impl Budgets {
    pub fn spend(&mut self, plan: usize, bytes: u64) {
        self.whole.spend(bytes);
        self.of_plans[plan].spend(bytes);
    }

    fn try_spend(&mut self, plan: usize, bytes: u64) -> bool {
        let is_covered = self.whole.covers(bytes) && self.of_plans[plan].covers(bytes);
        if is_covered {
            self.spend(plan, bytes);
        }
        is_covered
    }
}

impl Schedule {
    /// `whole` has the budgets of the call as a whole.
    pub fn new(session: &Session, whole: &Settings) -> Self {
        if let Some(limit) = whole.max_duration {
            session.deadline.limit.get_or_init(|| limit);
        }
        Self {
            session: session.clone(),
            plans: Vec::new(),
            unplanned: Vec::new(),
            taken: Taken::new(),
            max_bytes: whole.max_bytes,
            is_dry_run: whole.dry_run,
            has_declined_any_names: false,
        }
    }

    /// Plans the tables at one address. It changes nothing, except that a real run first recovers what an interrupted one left.
    pub async fn of(set: TableSet, consumer: &dyn PlanConsumer) -> Result<Self> {
        let mut schedule = Self::new(&set.session, &set.settings);
        schedule.add(set, consumer).await?;
        Ok(schedule)
    }

    /// Plans a table set, and each table with a log that lies among its folders.
    pub async fn add(&mut self, set: TableSet, consumer: &dyn PlanConsumer) -> Result<()> {
        let outer = TableSetPlan::new(set, consumer, &mut self.taken).await?;
        let is_alone = outer.partitions.is_empty() && outer.nested.len() == 1;
        for root in &outer.nested {
            let nested = open::nested(&outer.set, root, is_alone).await;
            let is_refused = nested.as_ref().is_err_and(|error| error.is(Kind::Usage));
            match async { TableSetPlan::new(nested?, consumer, &mut self.taken).await }.await {
                Ok(plan) => self.plans.push(plan),
                Err(error) if is_alone => return Err(error),
                Err(error) if is_refused => {
                    self.add_unplanned(root.url(), Verdict::new(Status::Skipped, Code::TableHasLog, error.message));
                }
                Err(error) => self.add_unplanned(root.url(), error.into()),
            }
        }
        self.plans.push(outer);
        Ok(())
    }

    pub fn add_unplanned(&mut self, url: String, verdict: Verdict) {
        self.unplanned.push((url, verdict));
    }

    /// Notes that the user was asked about `--any-names`, and has said no.
    pub fn decline_any_names(&mut self) {
        self.has_declined_any_names = true;
    }

    pub fn budgets(&self) -> Budgets {
        let of_plans = self.plans.iter().map(|plan| ByteBudget::new(plan.set.settings.max_bytes)).collect();
        Budgets { whole: ByteBudget::new(self.max_bytes), of_plans }
    }

    pub fn partition(&self, scheduled: &Scheduled) -> &PlannedPartition {
        &self.plans[scheduled.plan].partitions[scheduled.partition]
    }

    pub fn items(&self, scheduled: &Scheduled) -> Vec<WorkItem> {
        scheduled.items.iter().map(|&index| self.partition(scheduled).items[index]).collect()
    }

    /// Returns the partitions that still wait and that the budgets have room for, the most useful first.
    pub fn next(&self, mut budgets: Budgets) -> Vec<Scheduled> {
        let mut waiting = Vec::new();
        for (plan_index, plan) in self.plans.iter().enumerate() {
            if plan.set.settings.dry_run != self.is_dry_run || plan.deadline.halt.is_cancelled() {
                continue;
            }
            for (index, planned) in plan.partitions.iter().enumerate().filter(|(_, planned)| planned.is_planned()) {
                // A table with a transaction gets one commit in a run.
                if !planned.partition.table.transaction().is_some_and(|transaction| transaction.was_tried()) {
                    let waits = plan.planner.cache.waits(&planned.partition);
                    waiting.push((priority::priority(&planned.summary.counts, waits), plan_index, index));
                }
            }
        }
        // The bits of positive numbers sort as they do.
        waiting.sort_by_key(|(priority, ..)| Reverse(priority.to_bits()));
        let mut scheduled = Vec::new();
        for (_, plan, partition) in waiting {
            let all = &self.plans[plan].partitions[partition].items;
            let items =
                Vec::from_iter((0..all.len()).filter(|&index| budgets.try_spend(plan, all[index].counts.bytes_in)));
            if !items.is_empty() {
                scheduled.push(Scheduled { plan, partition, items });
            }
        }
        scheduled
    }

    /// Sums up the plan, as far as the budgets allow it, with the upkeep that is due.
    pub fn summary(&self) -> Summary {
        let mut summary = Summary { is_forecast: true, ..self.summarise(&self.next(self.budgets())) };
        for plan in self.plans.iter().filter(|plan| plan.set.settings.dry_run == self.is_dry_run) {
            if plan.set.is_one_table() {
                let table = plan.set.table();
                summary.table(&table.info().url).upkeep.extend(table.upkeep_due());
            }
        }
        summary
    }

    /// Sums up what was done and what is `scheduled`. Any other work that is planned counts as put off.
    pub fn summarise(&self, scheduled: &[Scheduled]) -> Summary {
        let mut needs = DiskNeeds::default();
        let mut items = HashMap::new();
        for each in scheduled {
            let allowed = self.items(each);
            needs.add(&self.plans[each.plan].set, self.partition(each), &allowed);
            items.insert((each.plan, each.partition), allowed);
        }
        needs.shortfalls().into_iter().for_each(|notice| self.session.warn(notice));

        let mut summary = Summary::new(self.session.run_id().to_owned(), self.is_dry_run);
        for (plan_index, plan) in self.plans.iter().enumerate() {
            for (index, planned) in plan.partitions.iter().enumerate() {
                let partition = self.summary_of(plan, planned, items.get(&(plan_index, index)));
                summary.push(&planned.partition.table.info().url, partition);
            }
            let is_empty = plan.partitions.is_empty() && plan.nested.is_empty();
            if plan.set.is_one_table() || (is_empty && !plan.set.settings.all_tables) {
                self.describe_table(&mut summary, &*plan.set.table());
            }
        }
        for (url, verdict) in &self.unplanned {
            summary.push(url, PartitionSummary::new(String::new(), verdict.clone()));
        }
        summary.tables.sort_by(|a, b| a.url.cmp(&b.url));
        self.session.complete(&mut summary);
        summary
    }

    fn summary_of(
        &self,
        plan: &TableSetPlan,
        planned: &PlannedPartition,
        items: Option<&Vec<WorkItem>>,
    ) -> PartitionSummary {
        let mut summary = match items {
            _ if !planned.is_planned() => planned.summary.clone(),
            Some(items) => planned.cut_down_to(items),
            None if plan.set.settings.dry_run && !self.is_dry_run => {
                let verdict = Verdict::new(Status::Deferred, Code::DryRun, "the table is set to dry-run");
                PartitionSummary { needs_any_names: None, ..planned.put_off(verdict) }
            }
            None => planned.put_off(plan.deadline.why_halted().unwrap_or_else(|| Verdict::over_budget("--max-bytes"))),
        };
        if self.has_declined_any_names {
            summary.needs_any_names = None;
        }
        summary
    }

    fn describe_table(&self, summary: &mut Summary, table: &dyn Table) {
        let described = summary.table(&table.info().url);
        described.format = table.info().format;
        if let Some(transaction) = table.transaction() {
            described.add_commits(transaction.commit_ids());
            described.upkeep.extend(transaction.upkeep_done());
            if self.is_dry_run {
                transaction.announce_plan();
            }
        }
    }
}
