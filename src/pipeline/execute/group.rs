//! Takes one group from its inputs to proven outputs: fetch, rewrite, prove, and hand to the table's writer.

use std::sync::Arc;

use futures::FutureExt;
use hashbrown::HashSet;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::{DataFile, TAG_VERSION, Tag};
use lakepress_rewrite::{Failure, Job, RewriteOptions, Rewritten};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;

use super::disk_space::DiskClaim;
use super::throttle::Throttle;
use crate::config::Settings;
use crate::model::group::{Group, Limits};
use crate::model::summary::{Counts, SkippedFile};
use crate::pipeline::plan::disk_space::{keeps_originals, room_for, spill_in};
use crate::pipeline::plan::grouping::Grouper;
use crate::pipeline::plan::types::{PlannedGroup, drop_bad_inputs};
use crate::reader::{FetchPurpose, FetchedFile, Fetcher, FileReader};
use crate::runtime::deadline::TableDeadline;
use crate::runtime::progress::ProgressShare;
use crate::runtime::rewriter::Rewriter;
use crate::runtime::session::Session;
use crate::table::Partition;
use crate::table::baseline::Baseline;
use crate::table::set::TableSet;
use crate::table::writer::{Copier, GroupInputs, GroupOutcome, Outputs, PartitionWriter};

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct GroupStats {
    pub counts: Counts,
    pub rows_deleted: u64,
    pub bytes_reused: u64,
    pub bytes_spilled: u64,
}

/// What became of a group.
#[derive(Default)]
pub struct ExecutedGroup {
    /// There is no outcome if too little of the group could be read to begin.
    pub outcome: Option<GroupOutcome>,
    pub stats: GroupStats,
    pub skipped: Vec<SkippedFile>,
    /// The good files that were not rewritten after all.
    pub leftovers: Vec<DataFile>,
    /// How many attempts were handed to the writer.
    pub attempts: u32,
}

impl ExecutedGroup {
    pub fn aborted(cause: Error) -> Self {
        Self { outcome: Some(GroupOutcome::aborted(cause)), ..Self::default() }
    }
}

/// Where a group goes.
#[derive(Clone, Copy)]
pub struct GroupTarget<'a> {
    pub partition: &'a Partition,
    pub writer: &'a dyn PartitionWriter,
    pub baseline: &'a Baseline,
    /// This gives each attempt its number.
    pub next_number: &'a dyn Fn() -> Result<u32>,
}

/// One attempt at a group.
#[derive(Clone, Copy)]
struct Attempt<'a> {
    group: &'a Arc<Group>,
    fetched: &'a [FetchedFile],
    estimated_bytes: u64,
    may_copy_pages: bool,
    progress: &'a Arc<ProgressShare>,
}

/// Executes the groups of one table set.
pub struct GroupExecutor<'a> {
    session: Session,
    settings: Arc<Settings>,
    reader: Arc<FileReader>,
    rewriter: Rewriter,
    limits: Limits,
    deadline: &'a TableDeadline,
    throttle: &'a Throttle,
}

impl<'a> GroupExecutor<'a> {
    pub fn new(set: &TableSet, limits: Limits, deadline: &'a TableDeadline, throttle: &'a Throttle) -> Self {
        Self {
            session: set.session.clone(),
            settings: set.settings.clone(),
            reader: set.reader.clone(),
            rewriter: set.rewriter(),
            limits,
            deadline,
            throttle,
        }
    }

    pub async fn rewrite(
        &self,
        target: GroupTarget<'_>,
        planned: &PlannedGroup,
        progress: &Arc<ProgressShare>,
    ) -> ExecutedGroup {
        let resources = &self.reader.resources;
        let PlannedGroup { group, estimate } = planned;
        let spill = planned.spill_needed(target.partition, &self.rewriter);
        let _bookkeeping = resources.bookkeeping.take(group.bookkeeping()).await;
        let _spill = resources.spill.take(spill).await;
        let mut executed = ExecutedGroup::default();
        let work = async {
            let _disk = self.claim_disk(target.partition, estimate.bytes, group.files.len(), spill).await?;
            self.attempts(target, planned, progress, &mut executed).await
        };
        if let Err(cause) = work.await {
            executed.outcome = Some(GroupOutcome::aborted(cause));
        }
        executed
    }

    /// Copies files of one protection as they are. Those that cannot be read are skipped.
    pub async fn copy(
        &self,
        partition: &Partition,
        copier: &dyn Copier,
        baseline: &Baseline,
        files: &[DataFile],
    ) -> ExecutedGroup {
        let bytes = files.iter().map(|file| file.entry.size).sum();
        let _spill = self.reader.resources.spill.take(bytes).await;
        let mut executed = ExecutedGroup::default();
        let work = async {
            let _disk = self.claim_disk(partition, bytes, files.len(), 0).await?;
            let mut readable = Vec::new();
            for (file, fetched) in files.iter().zip(self.fetch(partition, files).await?) {
                match async { self.check_readable(file, fetched?).await }.await {
                    Ok(fetched) => readable.push(fetched),
                    Err(error) => executed.skipped.push(SkippedFile::of_error(&file.entry.name, &error).ok_or(error)?),
                }
            }
            if readable.is_empty() {
                return Ok(None);
            }
            let bytes_in = readable.iter().map(|file| file.original.file.size).sum();
            let counts = Counts { files_in: readable.len() as u64, bytes_in, ..Counts::default() };
            let outcome = copier.copy(readable, &files[0].protection, baseline).await;
            if outcome.is_progress() {
                executed.stats.counts = counts;
            }
            Ok(Some(outcome))
        };
        executed.outcome = work.await.unwrap_or_else(|cause| Some(GroupOutcome::aborted(cause)));
        executed
    }

    /// A small file may be alone because it spoilt a merge, so it is decoded before it is called good.
    async fn check_readable(&self, file: &DataFile, fetched: FetchedFile) -> Result<FetchedFile> {
        if !self.settings.is_small(file.entry.size) {
            return Ok(fetched);
        }
        let rewriter = self.rewriter.clone();
        let group = Group { files: vec![file.clone()], order: Vec::new(), bucket: None, limit: None };
        let _memory = self.reader.resources.rewrite.take(4 * file.metadata.uncompressed).await;
        let check =
            move || lakepress_rewrite::check_readable(&rewriter.for_group(&group), &fetched.input).map(|()| fetched);
        spawn_blocking(check).await?
    }

    async fn claim_disk(
        &self,
        partition: &Partition,
        bytes: u64,
        inputs: usize,
        spill: u64,
    ) -> Result<Option<DiskClaim<'a>>> {
        let claim = async {
            let Some(folder) = &partition.output_folder else { return Ok(None) };
            let spill = spill_in(folder, &self.reader.resources, spill);
            let needed = room_for(bytes, inputs as u64) + spill;
            self.throttle.disk.claim(folder, needed, spill, keeps_originals(partition, &self.settings)).await
        };
        self.deadline.until_halted(claim).await
    }

    async fn fetch(&self, partition: &Partition, files: &[DataFile]) -> Result<Vec<Result<FetchedFile>>> {
        let purpose =
            if partition.capabilities().hashes_inputs { FetchPurpose::JournaledRewrite } else { FetchPurpose::Rewrite };
        let fetch = async {
            let turn = self.reader.resources.fetches.take(files.iter().map(|file| file.entry.size).sum()).await;
            let started = std::time::Instant::now();
            let mut fetched =
                Fetcher::new(&self.reader, &partition.folder, purpose).fetch(&Vec::from_iter(files)).await?;
            let ms = started.elapsed().as_millis() as u64;
            tracing::info!(partition = partition.folder.url(), files = files.len(), ms, "fetched");
            drop(turn);
            partition.table.apply_deletes(partition, files, &mut fetched).await?;
            Ok(fetched)
        };
        self.deadline.until_halted(fetch).await
    }

    /// A file whose pages turn out corrupt is dropped, and the rest of the group is tried again.
    async fn attempts(
        &self,
        target: GroupTarget<'_>,
        planned: &PlannedGroup,
        progress: &Arc<ProgressShare>,
        executed: &mut ExecutedGroup,
    ) -> Result<()> {
        let mut group = planned.group.clone();
        let mut fetched = Vec::new();
        let mut faults = Vec::new();
        for (index, file) in self.fetch(target.partition, &group.files).await?.into_iter().enumerate() {
            match file {
                Ok(file) => fetched.push(file),
                Err(error) => faults.push((index, error)),
            }
        }
        let mut may_copy_pages = true;
        loop {
            if !faults.is_empty() {
                group = Arc::new(drop_bad_inputs(&group, std::mem::take(&mut faults), &mut executed.skipped)?);
                let names: HashSet<_> = group.files.iter().map(|file| &file.entry.name).collect();
                fetched.retain(|file| names.contains(&file.original.file.name));
                if !Grouper::new(&self.settings, self.limits).still_gains(&group) {
                    executed.leftovers.clone_from(&group.files);
                    return Ok(());
                }
            }
            let estimated_bytes =
                (planned.estimate.bytes as f64 * group.bytes() as f64 / planned.group.bytes() as f64) as u64;
            let attempt = Attempt { group: &group, fetched: &fetched, estimated_bytes, may_copy_pages, progress };
            executed.attempts += 1;
            match self.write(target, attempt).await? {
                (GroupOutcome::Aborted { .. }, Some(Err(Failure::Inputs(found)))) => faults = found,
                (GroupOutcome::Aborted { .. }, Some(Err(Failure::Copy))) => may_copy_pages = false,
                (outcome, rewritten) => {
                    if outcome.is_progress()
                        && let Some(Ok(rewritten)) = rewritten
                    {
                        executed.stats = self.stats_of(target.partition, attempt, rewritten);
                    }
                    executed.outcome = Some(outcome);
                    return Ok(());
                }
            }
        }
    }

    /// Returns how the attempt ended, and its rewrite, if it came to one.
    async fn write(
        &self,
        target: GroupTarget<'_>,
        attempt: Attempt<'_>,
    ) -> Result<(GroupOutcome, Option<Result<Rewritten, Failure>>)> {
        let Attempt { group, fetched, estimated_bytes, .. } = attempt;
        // This allows for an estimate that is far too low.
        let max_files =
            3 * lakepress_rewrite::file_count(estimated_bytes.max(group.bytes()), self.settings.layout.target_size)
                as usize
                + 3;
        loop {
            let number = (target.next_number)()?;
            let inputs = GroupInputs {
                group,
                fetched,
                baseline: target.baseline,
                number,
                max_files,
                tag: self.tag(group, number),
            };
            let mut rewritten = None;
            let slot = &mut rewritten;
            let produce = move |outputs| {
                async move { rows_of(slot.insert(self.run_job(attempt, max_files, outputs).await)) }.boxed_local()
            };
            let started = std::time::Instant::now();
            let outcome = target.writer.write(inputs, Box::new(produce)).await;
            tracing::info!(
                partition = target.partition.folder.url(),
                number,
                outcome = outcome.name(),
                ms = started.elapsed().as_millis() as u64,
                "wrote a group"
            );
            // Another process that does the same task may have taken the number.
            let is_number_taken = rewritten.is_none()
                && !target.baseline.attempts.is_empty()
                && matches!(&outcome, GroupOutcome::Aborted { cause, .. } if cause.is(Kind::Exists));
            if !is_number_taken {
                return Ok((outcome, rewritten));
            }
        }
    }

    fn tag(&self, group: &Group, number: u32) -> Tag {
        let generations = group.files.iter().filter_map(|file| file.metadata.tag.as_ref()).map(|tag| tag.generation);
        Tag {
            format_version: TAG_VERSION,
            run: self.session.run_id().to_owned(),
            swap: number,
            generation: generations.max().unwrap_or(0).saturating_add(1),
            order: group.order.clone(),
            layout: self.settings.layout.fingerprint(),
            group_limit: group.limit,
            ..Tag::default()
        }
    }

    /// Waits for memory, and then rewrites and proves the group on the pool's threads. A failure cancels the outputs' `stop`.
    async fn run_job(&self, attempt: Attempt<'_>, max_files: usize, outputs: Outputs) -> Result<Rewritten, Failure> {
        let Attempt { group, fetched, estimated_bytes, may_copy_pages, progress } = attempt;
        let Outputs { sink, tag, stop } = outputs;
        let inputs = Vec::from_iter(fetched.iter().map(|file| file.input.clone()));
        let granted = lakepress_rewrite::memory_wanted(&self.rewriter.for_group(group), &inputs, estimated_bytes);
        let memory = self.reader.resources.rewrite.take(granted);
        let _memory = stop.run_until_cancelled(memory).await.ok_or_else(Error::interrupted)?;
        tracing::debug!(files = inputs.len(), bytes = group.bytes(), memory = granted, "rewriting");
        let started = std::time::Instant::now();
        let rewriter = self.rewriter.clone();
        let verify = self.settings.verify;
        let group = group.clone();
        let progress = progress.clone();
        let job_stop = stop.clone();
        let run = move || {
            let rows = (group.rows() - group.deleted()).max(1) as f64;
            let options = rewriter.for_group(&group);
            let options = RewriteOptions {
                stop: &job_stop,
                advance: &|done| progress.advance(done / rows),
                may_copy: may_copy_pages && options.may_copy,
                ..options
            };
            Job {
                options,
                granted,
                inputs: &inputs,
                predicted_bytes: estimated_bytes,
                max_files,
                tag: &tag,
                verify,
                spill_buffer: rewriter.resources.spill_buffer(),
                sink: &sink,
            }
            .run()
        };
        let rewritten = spawn_blocking(run).await.unwrap_or_else(|cause| Err(Error::from(cause).into()));
        match &rewritten {
            Ok(Rewritten { rows, sizes, bytes_spilled, .. }) => {
                let ms = started.elapsed().as_millis() as u64;
                tracing::info!(rows, files = sizes.len(), bytes_spilled, ms, "rewrote and proved");
            }
            Err(_) => stop.cancel(),
        }
        rewritten
    }

    fn stats_of(
        &self,
        partition: &Partition,
        Attempt { group, fetched, .. }: Attempt<'_>,
        rewritten: Rewritten,
    ) -> GroupStats {
        let Rewritten { mut sizes, rows, dropped_keys, bytes_reused, bytes_spilled, .. } = rewritten;
        if rows == 0 && partition.capabilities().has_own_schema {
            sizes.clear();
        }
        for key in dropped_keys {
            self.session
                .notice(format!("the footer key \"{key}\" differs between files, so the merged files do not have it"));
        }
        let counts = Counts {
            files_in: group.files.len() as u64,
            files_out: sizes.len() as u64,
            bytes_in: group.bytes(),
            bytes_out: sizes.iter().sum(),
            rows,
        };
        let rows_deleted = fetched.iter().filter_map(|file| file.input.deleted.as_ref()).map(|rows| rows.len()).sum();
        GroupStats { counts, rows_deleted, bytes_reused, bytes_spilled }
    }
}

/// Returns a rewrite's rows, or its failure as the table's writer should see it.
fn rows_of(rewritten: &Result<Rewritten, Failure>) -> Result<u64> {
    match rewritten {
        Ok(rewritten) => Ok(rewritten.rows),
        Err(Failure::Other(error)) if error.is_stale() => Err(Error::new(Kind::Changed, &error.message)),
        Err(Failure::Other(error)) => Err(error.clone()),
        Err(Failure::Inputs(_) | Failure::Copy) => Err(Error::corrupt("an input cannot be read")),
    }
}
