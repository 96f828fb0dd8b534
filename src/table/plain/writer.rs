//! A group's way into a plain table: through a swap, under the partition's lease.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::{DataFile, Original, Protection, Tag};
use lakepress_core::spill::Stoppable;
use lakepress_core::text;
use tokio::task::spawn_blocking;
use xxhash_rust::xxh3::xxh3_64;

use super::backup::{Download, Originals};
use super::cipher;
use super::journal::{Intent, Journal, Planned, Purpose, SwapId};
use super::lease::Lease;
use super::swap::{Baseline, Outcome, Produced, Swap};
use crate::model::group::Group;
use crate::model::names::Namer;
use crate::model::summary::Counts;
use crate::pipeline::execute::group::{self, Attempt, Done, Ending, Tried, concluded};
use crate::pipeline::plan::types::Route;
use crate::pipeline::scan::footers;
use crate::reader::fetch::Fetched;
use crate::runtime::context::Context;
use crate::table::staging::{self, StagingSink, Written};

/// Several, so that a writer who overwrites one does not erase the evidence.
const WITNESSES: usize = 4;

/// The work on one partition.
pub struct Swapper<'a> {
    pub context: &'a Arc<Context>,
    pub route: &'a Route,
    pub lease: &'a Lease,
    pub seen: &'a Baseline,
    pub swaps: AtomicU32,
}

impl Swapper<'_> {
    /// With the next number, unless one has been set aside for it.
    fn id(&self, number: Option<u32>) -> SwapId {
        let target = &self.route.target;
        let number = number.unwrap_or_else(|| self.swaps.fetch_add(1, Relaxed));
        SwapId { run: target.table.actor.run_id.clone(), partition: target.id.clone(), number }
    }

    /// `inputs` end in their witnesses. With `--to` they are only recorded, and never deleted.
    fn intent(
        &self,
        inputs: Vec<Original>,
        witnesses: usize,
        outputs: Vec<Planned>,
        protection: &Protection,
    ) -> Intent {
        let Route { source, target } = self.route;
        if self.context.destination.is_some() {
            let files = inputs.into_iter().map(|input| input.file).collect();
            // Owners and keys mean nothing in another kind of store.
            let protection = if source.is_akin_to(&target.place) { protection.clone() } else { Protection::default() };
            return Intent {
                outputs,
                protection,
                ..Intent::new(target, Purpose::Copy { source: source.url(), files })
            };
        }
        Intent {
            inputs,
            witnesses,
            outputs,
            protection: protection.clone(),
            keep_seconds: self.seen.min_keep_seconds.max(self.context.settings.keep.as_secs_f64().ceil() as u64),
            ..Intent::new(target, Purpose::Compact)
        }
    }

    /// For a task, whose twin may have taken the next number.
    pub async fn next_try(&self, attempt: Attempt<'_>) -> Tried {
        while self.seen.tries.contains(&self.swaps.load(Relaxed)) {
            match self.attempt(attempt, None).await {
                (Ending::Swapped(Outcome::Abandoned { cause, .. }), None) if cause.is(Kind::Exists) => {}
                tried => return tried,
            }
        }
        let tries = text::counted(self.seen.tries.len(), "time");
        (Ending::abandoned(Error::failed(format!("the group has been tried {tries}; make a new plan"))), None)
    }

    pub async fn attempt(&self, attempt: Attempt<'_>, number: Option<u32>) -> Tried {
        let Attempt { group, fetched, .. } = attempt;
        let max_files = attempt.max_files(self.context);
        let context = self.context;
        let id = self.id(number);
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

        let names = group.files.iter().map(|file| file.entry.name.as_str());
        let namer = Namer::new(names, group.bucket.as_ref(), &id.run, id.number);
        let namer = if self.seen.tries.is_empty() { namer } else { namer.with_token(&context.session.actor.token) };
        let outputs = (0..max_files).map(|index| Planned { name: namer.output(index), content: None }).collect();
        let inputs = listed.iter().map(|file| file.original.clone()).collect();
        let mut intent = self.intent(inputs, witnesses, outputs, &group.files[0].protection);
        intent.marker = (is_in_place && context.settings.uses_marker).then(|| namer.marker());
        let table = &self.route.target.table;
        let swap = Swap { journal: Journal::new(table, &id), intent };
        let key = match (is_in_place && !table.root.store.keeps_retired()).then(cipher::random_key).transpose() {
            Ok(key) => key,
            Err(cause) => return (Ending::abandoned(cause), None),
        };
        let tag = Tag {
            witnesses: swap.intent.inputs[swap.intent.inputs.len() - swap.intent.witnesses..].to_vec(),
            state: table.root.shares_store_with(&table.state).then(|| table.state.folder.clone()),
            key: key.clone(),
            ..attempt.tag(context, id.number)
        };

        let mut rewritten = None;
        let produce = async {
            let slots = (0..max_files).map(|index| swap.journal.output_slot(&swap.intent, index)).collect();
            let (sink, written) = StagingSink::new(table.root.store.clone(), slots, context);
            let run = attempt.run(context, tag, sink, &stop);
            let (result, staged) = tokio::join!(run, staging::stage_received(&swap, written, &stop));
            let (files, rows) = concluded(rewritten.insert(result), staged)?;
            Ok(Produced { files, rows })
        };
        let outcome = swap.run(self.lease, self.seen, &Originals { downloads, key }, &stop, produce).await;
        (Ending::Swapped(outcome), rewritten)
    }

    /// For `--to`: writes files of one protection as they are, under their own names.
    pub async fn copy(&self, files: &[DataFile]) -> Done {
        let mut done = Done::default();
        if let Err(cause) = self.copy_readable(files, &mut done).await {
            done.ending = Some(Ending::abandoned(cause));
        }
        done
    }

    /// A small file may be alone because it spoilt a merge, so it is decoded before it is called good.
    async fn check_readable(&self, file: &DataFile, fetched: Fetched) -> Result<Fetched> {
        if file.entry.size >= self.context.settings.layout.target_size / 2 {
            return Ok(fetched);
        }
        let context = self.context.clone();
        let group = Group { files: vec![file.clone()], order: Vec::new(), bucket: None, limit: None };
        let _memory = self.context.resources.rewrite.take(4 * file.metadata.uncompressed).await;
        spawn_blocking(move || {
            lakepress_rewrite::check_readable(&context.task(&group), &fetched.input).map(|()| fetched)
        })
        .await?
    }

    async fn copy_readable(&self, files: &[DataFile], done: &mut Done) -> Result<()> {
        let mut good = Vec::new();
        for (file, fetched) in files.iter().zip(group::fetch(self.context, self.route, files).await?) {
            match async { self.check_readable(file, fetched?).await }.await {
                Ok(fetched) => good.push(fetched),
                Err(error) => done.skipped.push(footers::skip_for(&file.entry.name, &error).ok_or(error)?),
            }
        }
        if good.is_empty() {
            return Ok(());
        }
        let outputs = good
            .iter()
            .map(|file| Planned { name: file.original.file.name.clone(), content: Some(file.original.content.clone()) })
            .collect();
        let intent =
            self.intent(good.iter().map(|file| file.original.clone()).collect(), 0, outputs, &files[0].protection);
        let swap = Swap { journal: Journal::new(&self.route.target.table, &self.id(None)), intent };
        let counts = Counts {
            files_in: good.len() as u64,
            bytes_in: good.iter().map(|file| file.original.file.size).sum(),
            ..Counts::default()
        };
        let rows = good.iter().map(|file| file.input.footer.rows()).sum();
        let stop = self.context.halt.child_token();
        let bodies: Vec<_> = (0..)
            .zip(good)
            .map(|(index, file)| Written { index, bytes: file.input.source, is_in_place: false })
            .collect();
        let produce =
            async { Ok(Produced { files: staging::stage(&swap, futures::stream::iter(bodies), &stop).await?, rows }) };
        let outcome = swap.run(self.lease, self.seen, &Originals::default(), &stop, produce).await;
        if let Outcome::Committed { .. } = outcome {
            done.counts = counts;
        }
        done.ending = Some(Ending::Swapped(outcome));
        Ok(())
    }
}
