//! Plans one partition: scans it, groups its files and estimates the result.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use lakepress_core::error::{Error, Result};
use lakepress_core::file::DataFile;
use lakepress_core::order::is_clustered;
use lakepress_core::text;
use lakepress_rewrite::Failure;
use lakepress_rewrite::sample::estimate::Estimate;
use tokio_util::sync::CancellationToken;

use super::cache::{self, PlanCache};
use super::estimate::{EstimateOptions, Estimator};
use super::grouping::{Grouper, Grouping};
use super::order;
use super::types::{PartitionPlan, PlannedGroup, Work, WorkItem, copy_batches, count_items, drop_bad_inputs};
use crate::config::Settings;
use crate::model::group::Limits;
use crate::model::summary::{Code, Counts, PartitionSummary, SkippedFile, Status, Verdict};
use crate::pipeline::scan::{PartitionScan, ScanOptions, Scanner};
use crate::reader::FileReader;
use crate::runtime::rewriter::Rewriter;
use crate::runtime::session::Session;
use crate::store::Listing;
use crate::table::discovery::DiscoveryOptions;
use crate::table::set::TableSet;
use crate::table::state::plan_cache::CachedPlan;
use crate::table::{FileScan, Partition, Screening, idle};

/// Tasks wait for their plan, so past this many trials its large groups share them too.
const OWN_TRIALS_FOR_TASKS: usize = 64;

#[derive(Clone)]
pub struct PlanOptions {
    pub scan: ScanOptions,
    pub estimate: EstimateOptions,
    pub limits: Limits,
    /// A group that needs more spill space than this is halved, if it can be.
    pub max_spill: u64,
    /// Whether a partition that an earlier run found up to date is taken on trust.
    pub uses_cache: bool,
    pub discovery: DiscoveryOptions,
}

impl PlanOptions {
    /// Returns the options for groups that this process rewrites, or would if this were no dry run.
    pub fn for_this_process(set: &TableSet) -> Self {
        let TableSet { settings, reader, .. } = set;
        let resources = &reader.resources;
        let may_have_many = settings.all_tables || settings.dry_run;
        Self {
            scan: ScanOptions { caches_files: !settings.dry_run, sample: None },
            estimate: EstimateOptions::default(),
            limits: resources.limits(settings),
            max_spill: resources.spill.total(),
            uses_cache: true,
            discovery: DiscoveryOptions {
                max_entries: resources.max_entries,
                lists_sizes: false,
                one_table: (!may_have_many).then_some(", or add --all-tables"),
            },
        }
    }

    /// Returns the options for groups that tasks rewrite. The spill disk that counts is each task's, and not this machine's.
    pub fn for_tasks(set: &TableSet) -> Self {
        let here = Self::for_this_process(set);
        Self {
            scan: ScanOptions::default(),
            estimate: EstimateOptions { max_own_trials: Some(OWN_TRIALS_FOR_TASKS), budget: None },
            limits: Limits { bytes: set.settings.group_limit(), ..here.limits },
            max_spill: u64::MAX,
            uses_cache: true,
            discovery: DiscoveryOptions { one_table: Some(""), ..here.discovery },
        }
    }
}

/// Plans the partitions of one table set.
pub struct Planner {
    session: Session,
    settings: Arc<Settings>,
    reader: Arc<FileReader>,
    rewriter: Rewriter,
    scanner: Scanner,
    estimator: Estimator,
    pub options: PlanOptions,
    pub cache: PlanCache,
}

/// A partition's place in the first planning of its table set.
#[derive(Clone, Copy)]
pub struct Turn<'a> {
    /// This is cancelled once the partitions before it are planned. Groups share trials, so a plan repeats only if they take turns.
    pub earlier_are_planned: &'a CancellationToken,
}

impl Planner {
    pub fn new(set: &TableSet, options: PlanOptions) -> Self {
        Self {
            session: set.session.clone(),
            settings: set.settings.clone(),
            reader: set.reader.clone(),
            rewriter: set.rewriter(),
            scanner: Scanner::new(set, options.scan.clone()),
            estimator: Estimator::new(&set.reader, set.rewriter(), options.estimate.clone()),
            options,
            cache: PlanCache::default(),
        }
    }

    fn grouper(&self) -> Grouper<'_> {
        Grouper::new(&self.settings, self.options.limits)
    }

    /// Plans a partition from its `listing`, if one is at hand. A real run first sets aside the merged files that have come back.
    pub async fn plan(&self, partition: &Partition, listing: Option<Listing>, turn: Option<Turn<'_>>) -> PartitionPlan {
        let plan = self.plan_as_it_is(partition, listing, turn).await;
        if !plan.summary.has_replays() {
            return plan;
        }
        match partition.table.set_aside_replays(partition).await {
            None => plan,
            Some(Ok(set_aside)) => {
                drop(plan);
                let mut plan = self.plan_as_it_is(partition, None, turn).await;
                plan.summary.skipped_files.extend(set_aside);
                plan
            }
            Some(Err(verdict)) => PartitionPlan::without_work(partition, verdict),
        }
    }

    /// Plans a partition and sets nothing aside, as a caller must that has it open for writing.
    pub async fn plan_as_it_is(
        &self,
        partition: &Partition,
        listing: Option<Listing>,
        turn: Option<Turn<'_>>,
    ) -> PartitionPlan {
        let attempts = async {
            let first = self.attempt(partition, listing, turn).await;
            // Both can be the passing sight of another run's swap, or of a writer at work.
            let may_pass =
                first.as_ref().map_or_else(Error::is_stale, |plan| plan.summary.verdict.status == Status::Unsettled);
            if may_pass { self.attempt(partition, None, turn).await } else { first }
        };
        let plan = self.session.until_stopped(attempts).await;
        let plan = plan.unwrap_or_else(|error| PartitionPlan::without_work(partition, error.into()));
        if !plan.is_planned() || !self.options.scan.caches_files {
            self.reader.cache.forget(&partition.folder);
        }
        plan
    }

    async fn attempt(
        &self,
        partition: &Partition,
        listing: Option<Listing>,
        turn: Option<Turn<'_>>,
    ) -> Result<PartitionPlan> {
        let listing = match listing {
            Some(listing) => listing,
            None => partition.list().await?,
        };
        if let Some(verdict) = idle::not_idle(&self.settings, &listing, self.session.now()) {
            return plan_without_merging(partition, &listing, verdict).await;
        }
        let key = cache::key(partition, &listing, &self.settings, self.options.limits, self.session.now());
        if let Some(cached) = key.as_ref().and_then(|key| self.cache.get(partition, key)) {
            let mut plan = PartitionPlan::without_work(partition, cached.verdict.clone());
            plan.summary.skipped_files.clone_from(&cached.skipped_files);
            return Ok(PartitionPlan { cached: Some(cached), ..plan });
        }
        let deadline = &self.session.deadline;
        if turn.is_some() && deadline.must_stop_planning() {
            return Ok(PartitionPlan::without_work(partition, Verdict::over_budget("--max-duration")));
        }
        let scan = self.scanner.partition(partition, &listing).await?;
        let plan = self.plan_scan(partition, scan, turn).await?;
        if plan.is_planned() {
            deadline.has_found_work.store(true, Relaxed);
        }
        if let Some(key) = key
            && cache::is_up_to_date(&plan.summary, &listing)
            && self.cache.insert(partition, self.to_cached(key, &plan))
        {
            deadline.has_cached_a_plan.store(true, Relaxed);
        }
        Ok(plan)
    }

    fn to_cached(&self, key: String, PartitionPlan { summary, schemas, .. }: &PartitionPlan) -> CachedPlan {
        let has_data = !schemas.is_empty();
        CachedPlan {
            key,
            verdict: summary.verdict.clone(),
            skipped_files: summary.skipped_files.clone(),
            has_data,
            has_sort_columns: has_data && order::check(&self.settings, schemas, &Default::default()).is_ok(),
        }
    }

    async fn plan_scan(
        &self,
        partition: &Partition,
        scan: PartitionScan,
        turn: Option<Turn<'_>>,
    ) -> Result<PartitionPlan> {
        let PartitionScan { files: FileScan { files, mut skipped, .. }, schemas, screening, idle } = scan;
        let (baseline, already_written) = match screening {
            Screening::Clear { baseline, already_written } => (baseline, already_written),
            Screening::Blocked(verdict) => {
                return Ok(PartitionPlan { schemas, ..PartitionPlan::without_work(partition, verdict) });
            }
        };
        let mut grouping = self.grouper().plan(files, idle);
        if let Some(turn) = turn {
            turn.earlier_are_planned.cancelled().await;
        }
        let started = std::time::Instant::now();
        let estimates = self.estimate(partition, &mut grouping, &mut skipped).await?;
        skipped.sort_by(|a, b| a.path.cmp(&b.path));
        let verdict = self.verdict(partition, &grouping, &skipped, already_written);
        tracing::info!(
            partition = partition.folder.url(),
            groups = grouping.groups.len(),
            reason = verdict.reason,
            ms = started.elapsed().as_millis() as u64,
            "planned"
        );

        let Grouping { groups, others, needs_any_names, .. } = grouping;
        let planned = |(group, estimate)| PlannedGroup { group: Arc::new(group), estimate };
        let groups = groups.into_iter().zip(estimates).map(planned).collect();
        let copies = if partition.capabilities().copies_all_files { others } else { Vec::new() };
        let work = Work { groups, copies, baseline };
        let items = self.items(partition, &work);
        let summary = PartitionSummary {
            skipped_files: skipped,
            needs_any_names,
            ..self.summarise(partition, &work, &items, verdict)
        };
        Ok(PartitionPlan { summary, work, items, schemas, cached: None })
    }

    /// Returns an estimate for each group. It takes out the files that the trials find unreadable, and halves groups that would not fit.
    async fn estimate(
        &self,
        partition: &Partition,
        grouping: &mut Grouping,
        skipped: &mut Vec<SkippedFile>,
    ) -> Result<Vec<Estimate>> {
        let grouper = self.grouper();
        let mut waiting = VecDeque::from(std::mem::take(&mut grouping.groups));
        let mut estimates = Vec::new();
        while let Some(group) = waiting.pop_front() {
            let group = Arc::new(group);
            let estimate = match self.estimator.estimate(partition, &group).await {
                Ok(estimate) => estimate,
                Err(Failure::Inputs(faults)) => {
                    match drop_bad_inputs(&group, faults, skipped)? {
                        rest if grouper.still_gains(&rest) => waiting.push_front(rest),
                        rest => grouping.others.extend(rest.files),
                    }
                    continue;
                }
                Err(failure) => return Err(failure.into_error()),
            };
            let planned = PlannedGroup { group, estimate };
            // Rows that compress very well can need far more of the spill disk than their files' sizes suggested.
            if planned.spill_needed(partition, &self.rewriter) > self.options.max_spill
                && let Some([first, second]) = grouper.halves(&planned.group)
            {
                waiting.push_front(second);
                waiting.push_front(first);
            } else {
                grouping.groups.push(Arc::unwrap_or_clone(planned.group));
                estimates.push(estimate);
            }
        }
        Ok(estimates)
    }

    fn verdict(
        &self,
        partition: &Partition,
        grouping: &Grouping,
        skipped: &[SkippedFile],
        already_written: usize,
    ) -> Verdict {
        let capabilities = partition.capabilities();
        let verdict = self.grouper().explain(grouping);
        let young = skipped.iter().filter(|file| file.code == Code::TooYoung).count();
        let is_data = |file: &&SkippedFile| file.code != Code::NotParquet || capabilities.lists_only_data;
        if !grouping.groups.is_empty() || grouping.needs_any_names.is_some() {
            verdict
        } else if capabilities.copies_all_files && !grouping.others.is_empty() {
            let reason = format!("{} to copy: {}", text::counted(grouping.others.len(), "file"), verdict.reason);
            Verdict::new(Status::Planned, Code::Copied, reason)
        } else if already_written > 0 {
            Verdict::new(
                Status::Unchanged,
                Code::AlreadyWritten,
                "an earlier run wrote all of it, with that run's settings",
            )
        } else if young > 0 {
            Verdict::new(
                Status::Deferred,
                Code::TooYoung,
                format!("{} younger than --min-age", text::counted(young, "file")),
            )
        } else if grouping.others.is_empty()
            && let Some(file) = skipped.iter().find(is_data)
        {
            let reason = format!("no file to work on; {} left alone", text::counted(skipped.len(), "file"));
            Verdict::new(Status::Skipped, file.code, reason)
        } else {
            verdict
        }
    }

    fn items(&self, partition: &Partition, work: &Work) -> Vec<WorkItem> {
        let rewrite = |PlannedGroup { group, estimate }: &PlannedGroup| {
            let rows = group.rows() - group.deleted();
            let files_out = if rows == 0 && partition.capabilities().has_own_schema {
                0
            } else {
                lakepress_rewrite::outputs_of(&self.settings.layout, estimate.bytes, rows).0
            };
            let files_in = group.files.len() as u64;
            let counts = Counts { files_in, files_out, bytes_in: group.bytes(), bytes_out: estimate.bytes, rows };
            WorkItem { counts, rows_deleted: group.deleted(), is_copy: false }
        };
        let copy = |files: &[DataFile]| {
            let bytes_in = files.iter().map(|file| file.entry.size).sum();
            let counts = Counts { files_in: files.len() as u64, bytes_in, ..Counts::default() };
            WorkItem { counts, rows_deleted: 0, is_copy: true }
        };
        let copies = copy_batches(&work.copies, self.options.limits.bytes);
        work.groups.iter().map(rewrite).chain(copies.into_iter().map(copy)).collect()
    }

    fn summarise(&self, partition: &Partition, work: &Work, items: &[WorkItem], verdict: Verdict) -> PartitionSummary {
        let mut summary = PartitionSummary::new(partition.label(), verdict);
        count_items(&mut summary, items, partition.capabilities().deletes_inputs && !self.settings.keep.is_zero());
        summary.spill_bytes =
            work.groups.iter().map(|planned| planned.spill_needed(partition, &self.rewriter)).max().unwrap_or(0);
        if let Some(PlannedGroup { group, .. }) = work.groups.iter().find(|planned| !planned.group.order.is_empty()) {
            let order = Some(group.schema().format_order(&group.order));
            if is_clustered(&group.order) {
                summary.cluster = order;
            } else {
                summary.sort = order;
            }
        }
        summary
    }
}

/// Plans a partition that is not merged now. A file that has come back doubles its rows all the same.
async fn plan_without_merging(partition: &Partition, listing: &Listing, verdict: Verdict) -> Result<PartitionPlan> {
    let mut scan = FileScan::default();
    let verdict = match partition.table.screen_unread(partition, listing, &mut scan).await? {
        Screening::Clear { .. } => verdict,
        Screening::Blocked(blocked) => blocked,
    };
    let mut plan = PartitionPlan::without_work(partition, verdict);
    plan.summary.skipped_files = scan.skipped;
    Ok(plan)
}
