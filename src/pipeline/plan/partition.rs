//! Plans one partition: looks at its files, groups them and predicts the result. It writes nothing, but for [`repair`].

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashSet;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::DataFile;
use lakepress_core::order::is_clustered;
use lakepress_core::text;
use lakepress_rewrite::Failure;
use lakepress_rewrite::sample::estimate::Estimate;
use tokio_util::sync::CancellationToken;

use super::estimate::Forecasts;
use super::grouping::Grouping;
use super::types::{Forecast, Prepared, Route, Unit, Work, batches, count_units, leased_to, over_budget, verdict_for};
use super::{cache, order};
use crate::model::group::Group;
use crate::model::names::{self, Role};
use crate::model::run_id;
use crate::model::summary::{Code, Counts, PartitionSummary, SkippedFile, Status, Verdict};
use crate::pipeline::scan::footers::{self, Survey};
use crate::pipeline::scan::sort_order;
use crate::runtime::context::Context;
use crate::store::Listing;
use crate::table::plain::duplicates::replay::Replay;
use crate::table::plain::duplicates::{self, Duplicates, repair};
use crate::table::plain::lease::Leases;
use crate::table::plain::swap::Baseline;
use crate::table::plain::{Partition, copy};
use crate::table::snapshot::deletes::Deletes;
use crate::table::state::plan_cache::Known;

/// Takes the files that cannot be read out of a group, and names them. Fails if a fault is not a file's own.
pub fn drop_bad_inputs(group: &Group, faults: Vec<(usize, Error)>, skipped: &mut Vec<SkippedFile>) -> Result<Group> {
    let faults: BTreeMap<_, _> = faults.into_iter().rev().collect();
    for (&index, error) in &faults {
        let name = &group.files[index].entry.name;
        if error.is_stale() {
            return Err(Error::new(Kind::Changed, format!("{name} was removed or overwritten after it was listed")));
        }
        skipped.push(footers::skip_for(name, error).ok_or_else(|| error.clone())?);
    }
    let files =
        group.files.iter().enumerate().filter(|(index, _)| !faults.contains_key(index)).map(|(_, file)| file.clone());
    Ok(Group { files: files.collect(), order: group.order.clone(), bucket: group.bucket.clone(), limit: group.limit })
}

pub fn not_idle(context: &Context, listing: &Listing) -> Option<Verdict> {
    let settings = &context.settings;
    // Until its last file is old enough, a partition would be compacted in two goes.
    let idle_for = Some(settings.idle_for.max(settings.min_age)).filter(|_| !settings.idle_for.is_zero())?;
    let flag = if idle_for > settings.idle_for { "--min-age" } else { "--idle-for" };
    let limit = context.session.actor.machine.now().checked_sub(idle_for).ok()?;
    // Our own outputs are no sign of a writer. A file that is still being written is.
    let is_written =
        |name: &str| run_id::of_name(name).is_none() && (names::role(name) != Role::Hidden || !name.starts_with('_'));
    let newest = listing
        .files
        .iter()
        .filter(|entry| is_written(&entry.name))
        .max_by_key(|entry| entry.modified)
        .filter(|entry| entry.modified > limit)?;
    Some(Verdict::new(
        Status::Deferred,
        Code::NotIdle,
        format!("{} was written within {flag} {}", newest.name, text::duration(idle_for)),
    ))
}

pub struct Preparer<'a> {
    pub context: &'a Arc<Context>,
    pub forecasts: &'a Forecasts,
    pub route: &'a Route,
    /// Set once the partitions before this one are planned. Groups share trials, so a plan repeats only if they take turns.
    pub turn: Option<&'a CancellationToken>,
}

impl Preparer<'_> {
    /// `listing` is the source's, if one is at hand. A real run first sets aside the merged files that have come back.
    pub async fn prepare(&self, listing: Option<Listing>) -> Prepared {
        let prepared = self.prepare_as_it_is(listing).await;
        if !(prepared.summary.has_replays() && self.context.may_repair()) {
            return prepared;
        }
        drop(prepared);
        match repair::set_aside(self.context, &self.route.target).await {
            Ok(set_aside) => {
                let mut prepared = self.prepare_as_it_is(None).await;
                prepared.summary.skipped_files.extend(set_aside);
                prepared
            }
            Err(verdict) => Prepared::without_work(self.route, verdict),
        }
    }

    /// For a caller that holds the lease.
    pub async fn prepare_as_it_is(&self, listing: Option<Listing>) -> Prepared {
        let attempt = async {
            let first = self.attempt(listing).await;
            // Both can be the passing sight of another run's swap, or of a writer at work.
            match &first {
                Ok(prepared) if prepared.summary.verdict.status != Status::Unsettled => first,
                Err(error) if !error.is_stale() => first,
                _ => self.attempt(None).await,
            }
        };
        let prepared = self.context.session.until_stopped(attempt).await;
        let prepared = prepared.unwrap_or_else(|error| Prepared::without_work(self.route, verdict_for(&error)));
        if prepared.summary.verdict.status != Status::Planned || !self.context.will_rewrite() {
            self.context.stash.forget(&self.route.source);
        }
        prepared
    }

    async fn attempt(&self, listing: Option<Listing>) -> Result<Prepared> {
        let context = self.context;
        let route = self.route;
        let listing = match listing {
            Some(listing) => listing,
            None => route.source.list().await?,
        };
        if let Some(verdict) = not_idle(context, &listing) {
            return self.only_look_for_doubles(&listing, verdict).await;
        }
        let has_marker = listing.entries().any(|entry| names::marker::swap_of(&entry.name).is_some());
        let key = (context.destination.is_none() && !has_marker).then(|| cache::key(context, &route.target, &listing));
        let pace = &context.session.pace;
        if let Some(known) = key.as_ref().and_then(|key| context.memo.recall(&route.target, key)) {
            let mut prepared = Prepared::without_work(route, known.verdict.clone());
            prepared.summary.skipped_files.clone_from(&known.skipped_files);
            return Ok(Prepared { recalled: Some(known), ..prepared });
        }
        if self.turn.is_some() && pace.must_stop_planning() {
            return Ok(Prepared::without_work(route, over_budget("--max-duration")));
        }
        let archived = listing.files.iter().filter(|entry| entry.is_archived()).count();
        let prepared = self.plan(listing).await?;
        let Prepared { summary, schemas, .. } = &prepared;
        pace.has_found_work.fetch_or(summary.verdict.status == Status::Planned, Relaxed);
        if let Some(key) = key.filter(|_| cache::is_settled(summary, archived)) {
            let has_data = !schemas.is_empty();
            let has_sort_columns = has_data && order::check(&context.settings, schemas, &Default::default()).is_ok();
            let verdict = summary.verdict.clone();
            let skipped_files = summary.skipped_files.clone();
            let known = Known { key, verdict, skipped_files, has_data, has_sort_columns };
            pace.has_learned.fetch_or(context.memo.note(&route.target, known), Relaxed);
        }
        Ok(prepared)
    }

    fn source(&self) -> Partition {
        self.context.session.table_of(&self.route.source).partition_at(&self.route.source)
    }

    /// For a partition that is not merged now. A file that has come back doubles its rows all the same.
    async fn only_look_for_doubles(&self, listing: &Listing, verdict: Verdict) -> Result<Prepared> {
        let mut prepared = Prepared::without_work(self.route, verdict);
        if self.context.log.is_none() && duplicates::has_our_files(listing) {
            let duplicates = duplicates::of_outputs(self.context, &self.source(), listing).await?;
            match self.judge(&duplicates).await? {
                Ok(replayed) => prepared.summary.skipped_files = replayed,
                Err(verdict) => prepared.summary.verdict = verdict,
            }
        }
        Ok(prepared)
    }

    /// The files that are to be set aside, or why nothing here may be touched.
    async fn judge(&self, duplicates: &Duplicates) -> Result<Result<Vec<SkippedFile>, Verdict>> {
        let source = self.source();
        let replays = &duplicates.replays;
        if let Some(verdict) = duplicates.obstacle() {
            // What looks wrong may be the work of a run that is still at it.
            let holder = Leases::new(&source.table, &source.id).holder().await?;
            return Ok(Err(holder.map_or(verdict, |holder| leased_to(&holder))));
        }
        repair::remove_markers(self.context, &source, duplicates).await?;
        if let Some(first) = replays.first().filter(|_| !self.context.may_repair()) {
            let url = self.route.source.url();
            let first = duplicates::came_back(first);
            self.context.session.warn(format!("{url}/{first}, so its rows show twice until a run there sets it aside"));
        }
        let skipped = |replay: &Replay| {
            let reason = format!("it came back after run {} had taken it away, and is to be set aside", replay.run);
            SkippedFile::new(&replay.file.file.name, Code::Replayed, reason)
        };
        Ok(Ok(replays.iter().map(skipped).collect()))
    }

    async fn plan(&self, listing: Listing) -> Result<Prepared> {
        let context = self.context;
        let route = self.route;
        let Survey { mut files, bystanders, mut skipped } = footers::survey(context, &route.source, &listing).await?;
        let mut schemas: Vec<_> = files.iter().map(|file| file.metadata.schema.clone()).collect();
        schemas.sort_by_key(|schema| schema.fingerprint);
        schemas.dedup_by_key(|schema| schema.fingerprint);

        let (seen, written) = match &context.log {
            Some(log) => Deletes { context, log, place: &route.source }
                .count(&mut files, &mut skipped)
                .await
                .map(|()| Default::default())?,
            None => match self.sift_plain(&listing, (&mut files, &bystanders), &mut skipped).await? {
                Ok(sifted) => sifted,
                Err(verdict) => return Ok(Prepared { schemas, ..Prepared::without_work(route, verdict) }),
            },
        };
        if sort_order::check(context, &route.source, &mut files).await? > 0 {
            let table = route.table_url();
            context.session.notice(format!(
                "some files of {table} record an order that they do not have as a whole; it is ignored"
            ));
        }
        let data_files = listing.entries().filter(|entry| names::role(&entry.name).may_be_data());
        let newest = data_files.map(|entry| entry.modified).max().unwrap_or_default();
        let idle = context.session.actor.machine.now().duration_since(newest).try_into().unwrap_or_default();
        let (plan, predictions) = self.forecast(context.planner().plan(files, idle), &mut skipped).await?;
        skipped.sort_by(|a, b| a.path.cmp(&b.path));
        let verdict = self.verdict(&plan, &skipped, written);
        let groups = plan
            .groups
            .into_iter()
            .zip(predictions)
            .map(|(group, prediction)| Forecast { group: Arc::new(group), prediction })
            .collect();
        let work = Work { groups, copies: if context.destination.is_some() { plan.others } else { Vec::new() }, seen };
        let spill_bytes = work.groups.iter().map(|forecast| forecast.spill_needed(context, route)).max().unwrap_or(0);
        context.census.iter().for_each(|census| census.note_plan(&route.source, &work.groups, spill_bytes));
        let units = self.units(&work);
        let summary = PartitionSummary {
            skipped_files: skipped,
            spill_bytes,
            needs_any_names: plan.needs_any_names,
            ..self.summarise(&work, &units, verdict)
        };
        Ok(Prepared { summary, work, units, schemas, recalled: None })
    }

    /// Takes out of a plain folder's files those whose rows are there twice, or in the destination already. Returns what
    /// a swap must know of the folder and how many had been written, or why nothing here may be merged.
    async fn sift_plain(
        &self,
        listing: &Listing,
        (files, bystanders): (&mut Vec<DataFile>, &[DataFile]),
        skipped: &mut Vec<SkippedFile>,
    ) -> Result<Result<(Baseline, usize), Verdict>> {
        let context = self.context;
        let route = self.route;
        let all: Vec<_> = files.iter().chain(bystanders).collect();
        let duplicates = duplicates::find(context, &self.source(), listing, &all).await?;
        let replayed = match self.judge(&duplicates).await? {
            Ok(replayed) => replayed,
            Err(verdict) => return Ok(Err(verdict)),
        };
        let names: HashSet<_> = replayed.iter().map(|file| &file.path).collect();
        files.retain(|file| !names.contains(&file.entry.name));
        skipped.retain(|file| !names.contains(&file.path));
        skipped.extend_from_slice(&replayed);

        let mut seen = Baseline::default();
        let mut written = 0;
        if context.destination.is_some() {
            let before = files.len();
            seen.outputs = copy::drop_written(route, listing, files).await?;
            written = before - files.len();
        } else {
            seen = Baseline { min_keep_seconds: duplicates.min_keep_seconds, ..Baseline::of(listing) };
            let witnesses = files
                .iter()
                .filter_map(|file| file.metadata.tag.as_ref())
                .flat_map(|tag| &tag.witnesses)
                .map(|witness| &witness.file.name);
            seen.absent = witnesses.filter(|name| listing.file(name).is_none()).cloned().collect();
        }

        Ok(Ok((seen, written)))
    }

    /// The plan less the files that the trials found unreadable, and each group's prediction.
    async fn forecast(&self, mut plan: Grouping, skipped: &mut Vec<SkippedFile>) -> Result<(Grouping, Vec<Estimate>)> {
        let mut waiting = VecDeque::from(std::mem::take(&mut plan.groups));
        let mut kept = plan;
        let mut predictions = Vec::new();
        if let Some(turn) = self.turn {
            turn.cancelled().await;
        }
        let planner = self.context.planner();
        while let Some(group) = waiting.pop_front() {
            let group = Arc::new(group);
            let prediction = match self.forecasts.of(self.context, &self.route.source, &group).await {
                Ok(prediction) if group.deleted() == 0 => prediction,
                Ok(whole) => {
                    Estimate { bytes: whole.scaled(1.0 - group.deleted() as f64 / group.rows() as f64).bytes, ..whole }
                }
                Err(Failure::Inputs(faults)) => {
                    match drop_bad_inputs(&group, faults, skipped)? {
                        rest if planner.still_gains(&rest) => waiting.push_front(rest),
                        rest => kept.others.extend(rest.files),
                    }
                    continue;
                }
                Err(failure) => return Err(failure.into_error()),
            };
            let forecast = Forecast { group, prediction };
            let is_too_large = self.context.drafts.is_none()
                && forecast.spill_needed(self.context, self.route) > self.context.resources.spill.total();
            let group = Arc::unwrap_or_clone(forecast.group);
            // Rows that compress very well can need far more of the spill disk than their files' sizes suggested.
            match is_too_large.then(|| planner.halves(&group)).flatten() {
                Some(halves) => halves.into_iter().rev().for_each(|half| waiting.push_front(half)),
                None => {
                    kept.groups.push(group);
                    predictions.push(prediction);
                }
            }
        }
        Ok((kept, predictions))
    }

    /// `written` counts the files that an earlier `--to` has dealt with.
    fn verdict(&self, plan: &Grouping, skipped: &[SkippedFile], written: usize) -> Verdict {
        let count = |code: Code| skipped.iter().filter(|file| file.code == code).count();
        let verdict = self.context.planner().explain(plan);
        // Whatever a log lists is data, in any format.
        let is_stray = |file: &SkippedFile| file.code == Code::NotParquet && self.context.log.is_none();
        match skipped.iter().find(|file| !is_stray(file) && file.code != Code::TooYoung) {
            _ if !plan.groups.is_empty() || plan.needs_any_names.is_some() => verdict,
            _ if self.context.destination.is_some() && !plan.others.is_empty() => Verdict::new(
                Status::Planned,
                Code::Copied,
                format!("{} to copy: {}", text::counted(plan.others.len(), "file"), verdict.reason),
            ),
            _ if written > 0 => Verdict::new(
                Status::Unchanged,
                Code::AlreadyWritten,
                "an earlier run wrote all of it, with that run's settings",
            ),
            _ if count(Code::TooYoung) > 0 => Verdict::new(
                Status::Deferred,
                Code::TooYoung,
                format!("{} younger than --min-age", text::counted(count(Code::TooYoung), "file")),
            ),
            Some(file) if plan.others.is_empty() => Verdict::new(
                Status::Skipped,
                file.code,
                format!("no file to work on; {} left alone", text::counted(skipped.len(), "file")),
            ),
            _ => verdict,
        }
    }

    fn units(&self, work: &Work) -> Vec<Unit> {
        let rewrite = |Forecast { group, prediction }: &Forecast| {
            let bytes_out = prediction.bytes;
            let rows_deleted = group.deleted();
            let rows = group.rows() - group.deleted();
            let (files_out, _) = lakepress_rewrite::outputs_of(&self.context.settings.layout, bytes_out, rows);
            let files_out = if rows == 0 && self.context.log.is_some() { 0 } else { files_out };
            let files_in = group.files.len() as u64;
            let bytes_in = group.bytes();
            Unit { counts: Counts { files_in, files_out, bytes_in, bytes_out, rows }, rows_deleted, is_copy: false }
        };
        let copy = |files: &[DataFile]| {
            let bytes_in = files.iter().map(|file| file.entry.size).sum();
            Unit {
                counts: Counts { files_in: files.len() as u64, bytes_in, ..Counts::default() },
                rows_deleted: 0,
                is_copy: true,
            }
        };
        work.groups
            .iter()
            .map(rewrite)
            .chain(batches(&work.copies, self.context.limits.bytes).into_iter().map(copy))
            .collect()
    }

    fn summarise(&self, work: &Work, units: &[Unit], verdict: Verdict) -> PartitionSummary {
        let mut summary = PartitionSummary::new(self.route.label(), verdict);
        count_units(&mut summary, units, !self.context.settings.keep.is_zero() && self.context.destination.is_none());
        if let Some(Forecast { group, .. }) = work.groups.iter().find(|forecast| !forecast.group.order.is_empty()) {
            let spelt = Some(group.schema().spell(&group.order));
            *if is_clustered(&group.order) { &mut summary.cluster } else { &mut summary.sort } = spelt;
        }
        summary
    }
}
