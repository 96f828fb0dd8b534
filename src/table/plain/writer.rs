//! This module writes groups into a plain partition, each by a swap, under the partition's lease.

use std::cell::Cell;
use std::sync::Arc;

use async_trait::async_trait;
use futures::{Stream, StreamExt, stream};
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::{Protection, Tag};
use lakepress_core::spill::{Source, Stoppable};
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::xxh3_64;

use super::backup::{Download, Originals};
use super::folder::NamedFolder;
use super::journal::{Intent, Journal, Planned, Purpose, SwapId};
use super::lease::Lease;
use super::lock::Locked;
use super::swap::{Outcome, Produced, Swap};
use super::{PlainPartition, cipher};
use crate::config::Settings;
use crate::model::names::Namer;
use crate::model::summary::Verdict;
use crate::reader::FetchedFile;
use crate::runtime::resources::Resources;
use crate::runtime::session::Session;
use crate::store::{Listing, Location, Staged};
use crate::table::baseline::Baseline;
use crate::table::output_sink::{StagingSink, UPLOADS_AT_ONCE, Written};
use crate::table::writer::{Copier, GroupInputs, GroupOutcome, Outputs, PartitionWriter, Produce, first_cause};
use crate::table::{idle, owners};

/// There are several, so that a writer who overwrites one does not erase the evidence.
const WITNESSES: usize = 4;

pub struct SwapWriter {
    session: Session,
    settings: Arc<Settings>,
    resources: Arc<Resources>,
    partition: PlainPartition,
    /// For `--to`, this is the folder that the rows come from. Its files are only recorded, and never deleted.
    copy_of: Option<Location>,
    locked: Locked,
    halt: CancellationToken,
    next_number: Cell<u32>,
}

impl SwapWriter {
    pub fn new(
        folder: &NamedFolder,
        partition: PlainPartition,
        copy_of: Option<Location>,
        locked: Locked,
        halt: &CancellationToken,
    ) -> Self {
        Self {
            session: folder.session.clone(),
            settings: folder.settings.clone(),
            resources: folder.reader.resources.clone(),
            partition,
            copy_of,
            locked,
            halt: halt.clone(),
            next_number: Cell::new(0),
        }
    }

    fn intent_to_copy(&self, source: &Location, inputs: &[&FetchedFile], protection: &Protection) -> Intent {
        let files = inputs.iter().map(|input| input.original.file.clone()).collect();
        // Owners and keys mean nothing in another kind of store.
        let protection =
            if source.is_same_kind_as(&self.partition.location) { protection.clone() } else { Protection::default() };
        Intent { protection, ..Intent::new(&self.partition, Purpose::Copy { source: source.url(), files }) }
    }

    /// The `inputs` end in their witnesses.
    fn intent_to_replace(&self, inputs: &[&FetchedFile], protection: &Protection, baseline: &Baseline) -> Intent {
        Intent {
            inputs: inputs.iter().map(|input| input.original.clone()).collect(),
            witnesses: inputs.iter().filter(|input| has_rows(input)).count().min(WITNESSES),
            protection: protection.clone(),
            keep_seconds: baseline.min_keep_seconds.max(self.settings.keep.as_secs_f64().ceil() as u64),
            ..Intent::new(&self.partition, Purpose::Compact)
        }
    }

    /// Returns what a store that cannot move files needs in order to keep the inputs.
    fn originals(&self, inputs: &[&FetchedFile], stop: &CancellationToken) -> Result<Originals> {
        if self.copy_of.is_some() {
            return Ok(Originals::default());
        }
        if inputs.iter().any(|input| input.version.is_some()) {
            self.session.notice("this bucket keeps versions, so originals stay until its lifecycle rules expire them, whatever --keep and `clean` say".into());
        }
        let download = |file: &&FetchedFile| Download {
            bytes: Arc::new(Stoppable(file.input.source.clone(), stop.clone())),
            version: file.version.clone(),
        };
        let key = if self.partition.location.store.keeps_retired() { None } else { Some(cipher::random_key()?) };
        Ok(Originals { downloads: inputs.iter().map(download).collect(), key })
    }

    fn outcome_of(&self, outcome: Outcome) -> GroupOutcome {
        match outcome {
            Outcome::Committed { window, notes } => {
                let window_ms = if self.copy_of.is_some() { 0 } else { window.as_millis().max(1) as u64 };
                GroupOutcome::Committed { window_ms, notes }
            }
            Outcome::Abandoned { cause, notes } => GroupOutcome::Aborted { cause, notes },
            Outcome::Unsettled(error) => GroupOutcome::InDoubt(error),
        }
    }
}

fn has_rows(file: &FetchedFile) -> bool {
    file.input.footer.rows() > 0
}

#[async_trait(?Send)]
impl PartitionWriter for SwapWriter {
    /// A copy is always planned again, since another run may have written to its destination.
    fn is_current(&self, listing: &Listing, baseline: &Baseline) -> bool {
        !self.locked.has_recovered && self.copy_of.is_none() && baseline.conflict(listing, "", |_| false).is_none()
    }

    async fn check_since_plan(&self, listing: &Listing, baseline: &Baseline) -> Result<Option<Verdict>> {
        let obstacle = owners::obstacle(&self.partition.location, listing, self.session.now()).await?;
        if let Some(verdict) = obstacle.or_else(|| idle::not_idle(&self.settings, listing, self.session.now())) {
            return Ok(Some(verdict));
        }
        match baseline.conflict(listing, self.session.run_id(), |_| false) {
            Some(entry) => {
                Err(Error::new(Kind::Changed, format!("{} was published by another run after the plan", entry.name)))
            }
            None => Ok(None),
        }
    }

    fn reserve_numbers(&self, count: u32) -> u32 {
        self.next_number.replace(self.next_number.get() + count)
    }

    async fn write(&self, inputs: GroupInputs<'_>, produce: Produce<'_>) -> GroupOutcome {
        let GroupInputs { group, fetched, baseline, number, max_files, tag } = inputs;
        let table = &self.partition.table;
        let stop = self.halt.child_token();
        // The order is by a hash of the names, so that two runs over much the same files choose the same witnesses.
        let mut inputs = Vec::from_iter(fetched);
        inputs.sort_by_cached_key(|file| (has_rows(file), xxh3_64(file.original.file.name.as_bytes())));

        let names = group.files.iter().map(|file| file.entry.name.as_str());
        let mut namer = Namer::new(names, group.bucket.as_ref(), &table.actor.run_id, number);
        if !baseline.attempts.is_empty() {
            namer = namer.with_token(&table.actor.token);
        }
        let protection = &group.files[0].protection;
        let mut intent = match &self.copy_of {
            Some(source) => self.intent_to_copy(source, &inputs, protection),
            None => Intent {
                marker: self.settings.uses_marker.then(|| namer.marker()),
                ..self.intent_to_replace(&inputs, protection, baseline)
            },
        };
        intent.outputs = (0..max_files).map(|index| Planned { name: namer.output(index), content: None }).collect();
        let swap = new_swap(&self.partition, number, intent);
        let originals = match self.originals(&inputs, &stop) {
            Ok(originals) => originals,
            Err(cause) => return GroupOutcome::aborted(cause),
        };
        let tag = Tag {
            witnesses: swap.intent.inputs[swap.intent.inputs.len() - swap.intent.witnesses..].to_vec(),
            state: table.state_for_tag(),
            key: originals.key.clone(),
            ..tag
        };

        let produce_and_stage = async {
            let slots = (0..max_files).map(|index| swap.journal.output_slot(&swap.intent, index)).collect();
            let (sink, written) = StagingSink::new(table.root.store.clone(), slots, &self.session, &self.resources);
            let (rows, staged) =
                tokio::join!(produce(Outputs { sink, tag, stop: stop.clone() }), stage(&swap, written, &stop));
            let (files, rows) = first_cause(rows, staged)?;
            Ok(Produced { files, rows })
        };
        self.outcome_of(swap.run(&self.locked.lease, baseline, &originals, &stop, produce_and_stage).await)
    }

    fn copier(&self) -> Option<&dyn Copier> {
        self.copy_of.is_some().then_some(self)
    }

    async fn close(self: Box<Self>) {
        self.locked.lease.release().await;
    }
}

#[async_trait(?Send)]
impl Copier for SwapWriter {
    async fn copy(&self, files: Vec<FetchedFile>, protection: &Protection, baseline: &Baseline) -> GroupOutcome {
        let Some(source) = &self.copy_of else {
            return GroupOutcome::aborted(Error::failed("only --to copies files as they are"));
        };
        let planned = |file: &FetchedFile| Planned {
            name: file.original.file.name.clone(),
            content: Some(file.original.content.clone()),
        };
        let outputs = files.iter().map(planned).collect();
        let intent = Intent { outputs, ..self.intent_to_copy(source, &Vec::from_iter(&files), protection) };
        let swap = new_swap(&self.partition, self.reserve_numbers(1), intent);
        let rows = files.iter().map(|file| file.input.footer.rows()).sum();
        let bodies = files.into_iter().map(|file| file.input.source).collect();
        self.outcome_of(append(&swap, &self.locked.lease, baseline, bodies, rows, &self.halt).await)
    }
}

pub fn new_swap(partition: &PlainPartition, number: u32, intent: Intent) -> Swap {
    let id = SwapId { run: partition.table.actor.run_id.clone(), partition: partition.id.clone(), number };
    Swap { journal: Journal::new(&partition.table, &id), intent }
}

/// Runs a swap that deletes nothing, and whose outputs are ready. There is one body for each output of its intent.
pub async fn append(
    swap: &Swap,
    lease: &Lease,
    baseline: &Baseline,
    bodies: Vec<Arc<dyn Source>>,
    rows: u64,
    halt: &CancellationToken,
) -> Outcome {
    let stop = halt.child_token();
    let written = bodies.into_iter().enumerate().map(|(index, bytes)| Written { index, bytes, is_in_place: false });
    let produce = async { Ok(Produced { files: stage(swap, stream::iter(written), &stop).await?, rows }) };
    swap.run(lease, baseline, &Originals::default(), &stop, produce).await
}

/// Stages each output, and hashes it. A failure sets `stop`, and the rest then end by themselves: a request that
/// was dropped could open an upload behind the roll back.
async fn stage(
    swap: &Swap,
    outputs: impl Stream<Item = Written>,
    stop: &CancellationToken,
) -> Result<Vec<(Staged, String)>> {
    let store = &swap.journal.table.root.store;
    let stage_one = async |Written { index, bytes, is_in_place }| {
        if stop.is_cancelled() {
            return Err(Error::interrupted());
        }
        let slot = swap.journal.output_slot(&swap.intent, index);
        let body: Arc<dyn Source> = Arc::new(Stoppable(bytes, stop.clone()));
        let upload = (!is_in_place).then(|| body.clone());
        let known_hash = swap.intent.outputs[index].content.clone();
        let hash = spawn_blocking(move || known_hash.map_or_else(|| body.content_hash(), Ok));
        Ok((store.stage(&slot, upload, &swap.intent.protection).await?, hash.await??))
    };
    let with_index = async |file: Written| (file.index, stage_one(file).await.inspect_err(|_| stop.cancel()));
    let mut staged: Vec<_> = outputs.map(&with_index).buffer_unordered(UPLOADS_AT_ONCE).collect().await;
    staged.sort_by_key(|(index, _)| *index);
    Error::first_cause(staged.into_iter().map(|(_, staged)| staged).collect())
}
