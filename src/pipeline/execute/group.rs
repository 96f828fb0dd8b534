//! One group's way from its inputs to proven outputs. How those enter the table is the caller's.

use std::sync::Arc;

use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::{DataFile, TAG_VERSION, Tag};
use lakepress_rewrite::{Failure, Job, RewriteOptions, Rewritten};
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;

use super::disk_space;
use crate::model::group::Group;
use crate::model::summary::{Counts, SkippedFile};
use crate::pipeline::plan::partition;
use crate::pipeline::plan::types::{Forecast, Route};
use crate::reader::fetch::{Fetched, Fetcher};
use crate::runtime::context::Context;
use crate::runtime::progress::Share;
use crate::table::plain::swap::Outcome;
use crate::table::snapshot::Replacement;
use crate::table::snapshot::deletes::Deletes;
use crate::table::staging::StagingSink;

pub enum Ending {
    Swapped(Outcome),
    /// Its files are in the store, and wait for the table's commit.
    Ready(Replacement),
}

impl Ending {
    pub fn abandoned(cause: Error) -> Self {
        Self::Swapped(Outcome::Abandoned { cause, notes: Vec::new() })
    }

    pub fn is_headway(&self) -> bool {
        matches!(self, Self::Swapped(Outcome::Committed { .. }) | Self::Ready(_))
    }
}

/// What became of a group.
#[derive(Default)]
pub struct Done {
    /// None if nothing was begun, because too little of the group could be read.
    pub ending: Option<Ending>,
    pub counts: Counts,
    pub rows_deleted: u64,
    pub bytes_reused: u64,
    pub bytes_spilled: u64,
    pub skipped: Vec<SkippedFile>,
    /// Good files that were not rewritten after all.
    pub leftovers: Vec<DataFile>,
}

/// One try at a group.
#[derive(Clone, Copy)]
pub struct Attempt<'a> {
    pub group: &'a Arc<Group>,
    pub fetched: &'a [Fetched],
    /// A prediction.
    bytes_out: u64,
    may_copy: bool,
    share: &'a Arc<Share>,
}

/// How an attempt ended, and its rewrite, if it came to one.
pub type Tried = (Ending, Option<Result<Rewritten, Failure>>);

impl Attempt<'_> {
    /// Every output is named before there is one, so this allows for a prediction that is far too low.
    pub fn max_files(self, context: &Context) -> usize {
        3 * lakepress_rewrite::file_count(self.bytes_out.max(self.group.bytes()), context.settings.layout.target_size)
            as usize
            + 3
    }

    /// With no witnesses and no state.
    pub fn tag(self, context: &Context, number: u32) -> Tag {
        let generations =
            self.group.files.iter().filter_map(|file| file.metadata.tag.as_ref()).map(|tag| tag.generation);
        Tag {
            format_version: TAG_VERSION,
            run: context.session.actor.run_id.clone(),
            swap: number,
            generation: generations.max().unwrap_or(0).saturating_add(1),
            order: self.group.order.clone(),
            layout: context.settings.layout.fingerprint(),
            group_limit: self.group.limit,
            ..Tag::default()
        }
    }

    /// Waits for memory, and rewrites. A failure sets `stop`.
    pub async fn run(
        self,
        context: &Arc<Context>,
        tag: Tag,
        sink: StagingSink,
        stop: &CancellationToken,
    ) -> Result<Rewritten, Failure> {
        let Self { group, fetched, bytes_out, may_copy, share } = self;
        let max_files = self.max_files(context);
        let inputs: Vec<_> = fetched.iter().map(|file| file.input.clone()).collect();
        let granted = lakepress_rewrite::memory_wanted(&context.task(group), &inputs, bytes_out);
        let _permit =
            stop.run_until_cancelled(context.resources.rewrite.take(granted)).await.ok_or_else(Error::interrupted)?;
        let context = context.clone();
        let group = group.clone();
        let share = share.clone();
        let stopped = stop.clone();
        let run = move || {
            let rows = (group.rows() - group.deleted()).max(1) as f64;
            let task =
                RewriteOptions { stop: &stopped, advance: &|done| share.advance(done / rows), ..context.task(&group) };
            let task = RewriteOptions { may_copy: may_copy && task.may_copy, ..task };
            let verify = context.settings.verify;
            let spill_buffer = context.resources.spill_buffer();
            Job {
                options: task,
                granted,
                inputs: &inputs,
                predicted_bytes: bytes_out,
                max_files,
                tag: &tag,
                verify,
                spill_buffer,
                sink: &sink,
            }
            .run()
        };
        spawn_blocking(run).await.unwrap_or_else(|cause| Err(Error::from(cause).into())).inspect_err(|_| stop.cancel())
    }
}

/// What was `stored` of a rewrite's outputs and their rows, or the first cause of a failure of either.
pub fn concluded<T>(rewritten: &Result<Rewritten, Failure>, stored: Result<T>) -> Result<(T, u64)> {
    match (rewritten, stored) {
        (Ok(rewritten), stored) => Ok((stored?, rewritten.rows)),
        (Err(Failure::Other(stopped)), Err(cause)) if stopped.is(Kind::Interrupted) => Err(cause),
        (Err(Failure::Other(error)), _) if error.is_stale() => Err(Error::new(Kind::Changed, &error.message)),
        (Err(Failure::Other(error)), _) => Err(error.clone()),
        (Err(Failure::Inputs(_) | Failure::Copy), _) => Err(Error::corrupt("an input cannot be read")),
    }
}

pub async fn fetch(context: &Arc<Context>, route: &Route, files: &[DataFile]) -> Result<Vec<Result<Fetched>>> {
    let fetcher = Fetcher {
        context,
        place: &route.source,
        spill_buffer: Arc::new(context.resources.spill_buffer()),
        is_sample: false,
    };
    let fetch = async {
        let _turn = context.resources.fetches.take(files.iter().map(|file| file.entry.size).sum()).await;
        fetcher.fetch(&files.iter().collect::<Vec<_>>()).await
    };
    context.until_halted(fetch).await
}

pub async fn rewrite(
    context: &Arc<Context>,
    route: &Route,
    (forecast, share): (&Forecast, &Arc<Share>),
    attempt: impl AsyncFn(Attempt<'_>) -> Tried,
) -> Done {
    let resources = &context.resources;
    let mut done = Done::default();
    let group = &forecast.group;
    let spill = forecast.spill_needed(context, route);
    let _room = (resources.bookkeeping.take(group.bookkeeping()).await, resources.spill.take(spill).await);
    let work = async {
        let claim = disk_space::claim(context, route, forecast.prediction.bytes, group.files.len(), spill);
        let _claim = context.until_halted(claim).await?;
        attempts(context, route, (forecast, share), attempt, &mut done).await
    };
    if let Err(cause) = work.await {
        done.ending = Some(Ending::abandoned(cause));
    }
    done
}

/// A file whose pages turn out corrupt is dropped, and the rest of the group is tried again.
async fn attempts(
    context: &Arc<Context>,
    route: &Route,
    (forecast, share): (&Forecast, &Arc<Share>),
    attempt: impl AsyncFn(Attempt<'_>) -> Tried,
    done: &mut Done,
) -> Result<()> {
    let mut group = forecast.group.clone();
    let mut found = fetch(context, route, &group.files).await?;
    if let Some(log) = &context.log {
        context.until_halted(Deletes { context, log, place: &route.source }.mask(&group.files, &mut found)).await?;
    }
    let mut fetched = Vec::new();
    let mut faults = Vec::new();
    for (index, file) in found.into_iter().enumerate() {
        match file {
            Ok(file) => fetched.push(file),
            Err(error) => faults.push((index, error)),
        }
    }
    let mut may_copy = true;
    loop {
        if !faults.is_empty() {
            group = Arc::new(partition::drop_bad_inputs(&group, std::mem::take(&mut faults), &mut done.skipped)?);
            let names: hashbrown::HashSet<_> = group.files.iter().map(|file| &file.entry.name).collect();
            fetched.retain(|file| names.contains(&file.original.file.name));
            if !context.planner().still_gains(&group) {
                done.leftovers.clone_from(&group.files);
                return Ok(());
            }
        }
        let bytes_out =
            (forecast.prediction.bytes as f64 * group.bytes() as f64 / forecast.group.bytes() as f64) as u64;
        match attempt(Attempt { group: &group, fetched: &fetched, bytes_out, may_copy, share }).await {
            (Ending::Swapped(Outcome::Abandoned { .. }), Some(Err(Failure::Inputs(found)))) => faults = found,
            (Ending::Swapped(Outcome::Abandoned { .. }), Some(Err(Failure::Copy))) => may_copy = false,
            (ending, rewritten) => {
                if let Some(Ok(Rewritten { mut sizes, rows, dropped_keys, bytes_reused, bytes_spilled, .. })) =
                    rewritten.filter(|_| ending.is_headway())
                {
                    // A log has the schema, and so needs no file for it.
                    sizes.retain(|_| rows > 0 || context.log.is_none());
                    let files_in = group.files.len() as u64;
                    let files_out = sizes.len() as u64;
                    done.counts =
                        Counts { files_in, files_out, bytes_in: group.bytes(), bytes_out: sizes.iter().sum(), rows };
                    done.rows_deleted =
                        fetched.iter().filter_map(|file| file.input.deleted.as_ref()).map(|rows| rows.len()).sum();
                    done.bytes_reused = bytes_reused;
                    done.bytes_spilled = bytes_spilled;
                    for key in dropped_keys {
                        context.session.notice(format!(
                            "the footer key \"{key}\" differs between files, so the merged files do not have it"
                        ));
                    }
                }
                done.ending = Some(ending);
                return Ok(());
            }
        }
    }
}
