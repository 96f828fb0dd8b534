//! One group's way from its inputs to a committed swap.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use tokio::task::spawn_blocking;
use xxhash_rust::xxh3::xxh3_64;

use super::context::Context;
use super::fetch::{Fetched, Fetcher};
use super::prepare;
use super::progress::Share;
use super::staging::{self, StagingSink, Written};
use super::survey;
use super::work::{Forecast, Route};
use crate::error::{Error, Kind, Result};
use crate::model::file::{DataFile, Original, Protection, TAG_VERSION, Tag};
use crate::model::names::Namer;
use crate::model::summary::{Counts, SkippedFile};
use crate::plan::Group;
use crate::rewrite::{self, Failure, Job, Rewritten, Task};
use crate::scratch::Stoppable;
use crate::table::plain::journal::{Intent, Journal, Planned, Purpose, SwapId};
use crate::table::plain::keep::Download;
use crate::table::plain::lease::Lease;
use crate::table::plain::swap::{Outcome, Produced, Seen, Swap};

/// Several, so that a writer who overwrites one does not erase the evidence.
const WITNESSES: usize = 4;

/// The work on one partition, under its lease.
pub struct Worker<'a> {
    pub context: &'a Arc<Context>,
    pub route: &'a Route,
    pub lease: &'a Lease,
    pub seen: &'a Seen,
    pub swaps: AtomicU32,
}

/// What became of a group.
#[derive(Default)]
pub struct Done {
    /// None if no swap was begun, because too little of the group could be read.
    pub outcome: Option<Outcome>,
    pub counts: Counts,
    pub bytes_reused: u64,
    pub bytes_spilled: u64,
    pub skipped: Vec<SkippedFile>,
    /// Good files that were not rewritten after all.
    pub leftovers: Vec<DataFile>,
}

impl Worker<'_> {
    pub async fn rewrite(&self, forecast: &Forecast, share: &Arc<Share>) -> Done {
        let mut done = Done::default();
        if let Err(cause) = self.attempts(forecast, share, &mut done).await {
            done.outcome = Some(Outcome::Abandoned { cause, notes: Vec::new() });
        }
        done
    }

    async fn fetch(&self, files: &[DataFile]) -> Result<Vec<Result<Fetched>>> {
        let shelf = Arc::new(self.context.budget.shelf());
        let fetcher = Fetcher { context: self.context, place: &self.route.source, shelf, is_sample: false };
        let fetch = async {
            let _turn = self.context.budget.fetches.take(files.iter().map(|file| file.entry.size).sum()).await;
            fetcher.fetch(&files.iter().collect::<Vec<_>>()).await
        };
        self.context.until_halted(fetch).await
    }

    /// A file whose pages turn out corrupt is dropped, and the rest of the group is tried again.
    async fn attempts(&self, forecast: &Forecast, share: &Arc<Share>, done: &mut Done) -> Result<()> {
        let mut group = forecast.group.clone();
        let (mut fetched, mut faults) = (Vec::new(), Vec::new());
        for (index, file) in self.fetch(&group.files).await?.into_iter().enumerate() {
            match file {
                Ok(file) => fetched.push(file),
                Err(error) => faults.push((index, error)),
            }
        }
        let mut may_copy = true;
        loop {
            if !faults.is_empty() {
                group = Arc::new(prepare::drop_bad_inputs(&group, std::mem::take(&mut faults), &mut done.skipped)?);
                let names: hashbrown::HashSet<_> = group.files.iter().map(|file| &file.entry.name).collect();
                fetched.retain(|file| names.contains(&file.original.file.name));
                if !self.context.planner().still_gains(&group) {
                    done.leftovers.clone_from(&group.files);
                    return Ok(());
                }
            }
            let bytes_out =
                (forecast.prediction.bytes as f64 * group.bytes() as f64 / forecast.group.bytes() as f64) as u64;
            match self.attempt(&group, &fetched, (bytes_out, may_copy), share).await {
                (Outcome::Abandoned { .. }, Some(Err(Failure::Inputs(found)))) => faults = found,
                (Outcome::Abandoned { .. }, Some(Err(Failure::Copy))) => may_copy = false,
                (outcome, rewritten) => {
                    if let (
                        Outcome::Committed { .. },
                        Some(Ok(Rewritten { sizes, rows, dropped_keys, bytes_reused, bytes_spilled })),
                    ) = (&outcome, rewritten)
                    {
                        let (files_in, files_out) = (group.files.len() as u64, sizes.len() as u64);
                        done.counts = Counts {
                            files_in,
                            files_out,
                            bytes_in: group.bytes(),
                            bytes_out: sizes.iter().sum(),
                            rows,
                        };
                        (done.bytes_reused, done.bytes_spilled) = (bytes_reused, bytes_spilled);
                        for key in dropped_keys {
                            self.context.session.notice(format!(
                                "the footer key \"{key}\" differs between files, so the merged files do not have it"
                            ));
                        }
                    }
                    done.outcome = Some(outcome);
                    return Ok(());
                }
            }
        }
    }

    fn next_id(&self) -> SwapId {
        let target = &self.route.target;
        SwapId {
            run: target.table.actor.run_id.clone(),
            partition: target.id.clone(),
            number: self.swaps.fetch_add(1, Relaxed),
        }
    }

    /// `inputs` end in their witnesses. With `--to` they are only recorded, and never deleted.
    fn swap(
        &self,
        id: &SwapId,
        inputs: Vec<Original>,
        witnesses: usize,
        outputs: Vec<Planned>,
        protection: &Protection,
    ) -> Arc<Swap> {
        let Route { source, target } = self.route;
        let (purpose, inputs, protection, keep) = if self.context.destination.is_some() {
            let files = inputs.into_iter().map(|input| input.file).collect();
            // Owners and keys mean nothing in another kind of store.
            let is_alike = source.is_akin_to(&target.place);
            (
                Purpose::Copy { source: source.url(), files },
                Vec::new(),
                if is_alike { protection.clone() } else { Protection::default() },
                0,
            )
        } else {
            (Purpose::Compact, inputs, protection.clone(), self.context.settings.keep.as_secs_f64().ceil() as u64)
        };
        let intent = Intent {
            path: target.path.clone(),
            purpose,
            witnesses: witnesses.min(inputs.len()),
            inputs,
            outputs,
            leaders: 0,
            protection,
            keep_seconds: keep,
        };
        Arc::new(Swap { journal: Journal::new(&target.table, id), intent })
    }

    async fn attempt(
        &self,
        group: &Arc<Group>,
        fetched: &[Fetched],
        (bytes_out, may_copy): (u64, bool),
        share: &Arc<Share>,
    ) -> (Outcome, Option<Result<Rewritten, Failure>>) {
        let (context, id) = (self.context, self.next_id());
        let stop = context.halt.child_token();
        // By a hash of their names, so that two runs over much the same files choose the same witnesses.
        let mut listed: Vec<_> = fetched.iter().collect();
        let has_rows = |file: &&Fetched| file.input.footer.rows() > 0;
        listed.sort_by_cached_key(|file| (has_rows(file), xxh3_64(file.original.file.name.as_bytes())));
        let witnesses = fetched.iter().filter(has_rows).count().min(WITNESSES);
        let is_in_place = context.destination.is_none();
        let download = |file: &&Fetched| Download {
            bytes: Arc::new(Stoppable(file.input.source.clone(), stop.clone())),
            version: file.version.clone(),
        };
        let downloads: Vec<_> = listed.iter().filter(|_| is_in_place).map(download).collect();

        if downloads.iter().any(|download| download.version.is_some()) {
            context.session.notice("this bucket keeps versions, so originals stay until its lifecycle rules expire them, whatever --keep and `clean` say".into());
        }

        let namer = Namer::new(group.files.iter().map(|file| file.entry.name.as_str()), group.bucket.as_ref());
        // The intent must name every output before there is one, so it allows for a prediction that is far too low.
        let max_files =
            3 * rewrite::file_count(bytes_out.max(group.bytes()), context.settings.layout.target_size) as usize + 3;
        let outputs = (0..max_files)
            .map(|index| Planned { name: namer.name(&id.run, id.number, index), content: None })
            .collect();
        let swap = self.swap(
            &id,
            listed.iter().map(|file| file.original.clone()).collect(),
            witnesses,
            outputs,
            &group.files[0].protection,
        );
        let table = &self.route.target.table;
        let tag = Tag {
            format_version: TAG_VERSION,
            run: id.run,
            swap: id.number,
            generation: group
                .files
                .iter()
                .filter_map(|file| file.facts.tag.as_ref())
                .map(|tag| tag.generation)
                .max()
                .unwrap_or(0)
                .saturating_add(1),
            order: group.order.clone(),
            layout: context.settings.layout.fingerprint(),
            has_copied_pages: false,
            group_limit: group.limit,
            witnesses: swap.intent.inputs[swap.intent.inputs.len() - swap.intent.witnesses..].to_vec(),
            state: table.root.shares_store_with(&table.state).then(|| table.state.folder.clone()),
            reach: None,
        };

        let inputs: Vec<_> = fetched.iter().map(|file| file.input.clone()).collect();
        let mut rewritten = None;
        let produce = async {
            let memory = rewrite::memory_wanted(&context.task(group), &inputs, bytes_out);
            let permit =
                stop.run_until_cancelled(context.budget.rewrite.take(memory)).await.ok_or_else(Error::interrupted)?;
            let (sink, written) = StagingSink::new(&swap, context);
            let (context, group, share, stopped) = (context.clone(), group.clone(), share.clone(), stop.clone());
            let run = move || {
                let rows = group.rows().max(1) as f64;
                let task = Task { stop: &stopped, advance: &|done| share.advance(done / rows), ..context.task(&group) };
                let task = Task { may_copy: may_copy && task.may_copy, ..task };
                let (verify, shelf) = (context.settings.verify, context.budget.shelf());
                Job {
                    task,
                    granted: memory,
                    inputs: &inputs,
                    predicted_bytes: bytes_out,
                    max_files,
                    tag: &tag,
                    verify,
                    shelf,
                    sink: &sink,
                }
                .run()
            };
            let run = async {
                let result = spawn_blocking(run).await.unwrap_or_else(|cause| Err(Error::from(cause).into()));
                drop(permit);
                result.inspect_err(|_| stop.cancel())
            };
            let (result, staged) = tokio::join!(run, staging::stage_received(&swap, written, &stop));
            match (&*rewritten.insert(result), staged) {
                (Ok(rewritten), staged) => Ok(Produced { files: staged?, rows: rewritten.rows }),
                (Err(Failure::Other(stopped)), Err(cause)) if stopped.is(Kind::Interrupted) => Err(cause),
                (Err(Failure::Other(error)), _) if error.is_stale() => Err(Error::new(Kind::Changed, &error.message)),
                (Err(Failure::Other(error)), _) => Err(error.clone()),
                (Err(Failure::Inputs(_) | Failure::Copy), _) => Err(Error::corrupt("an input cannot be read")),
            }
        };
        let outcome = swap.run(self.lease, self.seen, &downloads, &stop, produce).await;
        (outcome, rewritten)
    }

    /// For `--to`: writes files of one protection as they are, under their own names.
    pub async fn copy(&self, files: &[DataFile]) -> Done {
        let mut done = Done::default();
        if let Err(cause) = self.copy_readable(files, &mut done).await {
            done.outcome = Some(Outcome::Abandoned { cause, notes: Vec::new() });
        }
        done
    }

    /// A small file may be alone because it spoilt a merge, so it is decoded before it is called good.
    async fn check_readable(&self, file: &DataFile, fetched: Fetched) -> Result<Fetched> {
        if file.entry.size >= self.context.settings.layout.target_size / 2 {
            return Ok(fetched);
        }
        let (context, group) =
            (self.context.clone(), Group { files: vec![file.clone()], order: Vec::new(), bucket: None, limit: None });
        let _memory = self.context.budget.rewrite.take(4 * file.facts.uncompressed).await;
        spawn_blocking(move || rewrite::check_readable(&context.task(&group), &fetched.input).map(|()| fetched)).await?
    }

    async fn copy_readable(&self, files: &[DataFile], done: &mut Done) -> Result<()> {
        let mut good = Vec::new();
        for (file, fetched) in files.iter().zip(self.fetch(files).await?) {
            match async { self.check_readable(file, fetched?).await }.await {
                Ok(fetched) => good.push(fetched),
                Err(error) => done.skipped.push(survey::skip_for(&file.entry.name, &error).ok_or(error)?),
            }
        }
        if good.is_empty() {
            return Ok(());
        }
        let outputs = good
            .iter()
            .map(|file| Planned { name: file.original.file.name.clone(), content: Some(file.original.content.clone()) })
            .collect();
        let swap = self.swap(
            &self.next_id(),
            good.iter().map(|file| file.original.clone()).collect(),
            0,
            outputs,
            &files[0].protection,
        );
        let counts = Counts {
            files_in: good.len() as u64,
            bytes_in: good.iter().map(|file| file.original.file.size).sum(),
            ..Counts::default()
        };
        let (rows, stop) = (good.iter().map(|file| file.input.footer.rows()).sum(), self.context.halt.child_token());
        let bodies: Vec<_> = (0..)
            .zip(good)
            .map(|(index, file)| Written { index, bytes: file.input.source, is_in_place: false })
            .collect();
        let produce =
            async { Ok(Produced { files: staging::stage(&swap, futures::stream::iter(bodies), &stop).await?, rows }) };
        if let Outcome::Committed { .. } =
            done.outcome.insert(swap.run(self.lease, self.seen, &[], &stop, produce).await)
        {
            done.counts = counts;
        }
        Ok(())
    }
}
