//! Rewrites a batch's partition buffers, proves the outputs, and publishes them. Each partition gets one swap, which
//! has no inputs.

use std::sync::Arc;

use futures::{StreamExt, stream};
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::{Protection, TAG_VERSION, Tag};
use lakepress_core::layout::Verify;
use lakepress_core::spill::{self, Extent, Source, SpillBuffer};
use lakepress_core::units::MIB;
use lakepress_ingest::PartitionBuffer;
use lakepress_rewrite::{Job, RewriteOptions, Sink};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use super::output::OutputFormat;
use crate::model::event::Event;
use crate::model::run_id;
use crate::model::summary::{Code, Counts, PartitionSummary, Status, Verdict};
use crate::pipeline::execute::throttle::GROUPS_AT_ONCE;
use crate::runtime::progress::ProgressShare;
use crate::runtime::resources::ByteSemaphore;
use crate::table::baseline::Baseline;
use crate::table::output_sink::UPLOADS_AT_ONCE;
use crate::table::plain::folder::NamedFolder;
use crate::table::plain::journal::{Intent, Planned};
use crate::table::plain::lease::Lease;
use crate::table::plain::ledger::{Batch, Ledger};
use crate::table::plain::lock::{self, Locking, Refusal};
use crate::table::plain::swap::Outcome;
use crate::table::plain::{PlainPartition, writer};

#[derive(Clone, Copy)]
pub struct Writer<'a> {
    pub named: &'a NamedFolder,
    pub output: &'a Arc<OutputFormat>,
    pub top: &'a PlainPartition,
    pub ledger: &'a Ledger,
    pub batch: &'a Batch,
    /// The semaphore that [`uploads`] returns.
    pub uploads: &'a ByteSemaphore,
    pub protection: &'a Protection,
}

/// Returns a semaphore that limits the files being staged. Each takes two threads, and every thread holds memory of its
/// own.
pub fn uploads(named: &NamedFolder) -> ByteSemaphore {
    ByteSemaphore::new(named.reader.resources.rewrite.total() / (12 * MIB))
}

/// Outputs wait here, since the journal must name them all, and only the rewrite tells how many each bucket has.
struct PendingOutputs {
    named: NamedFolder,
    spill_buffer: Arc<SpillBuffer>,
    files: Mutex<Vec<Arc<dyn Source>>>,
}

impl Sink for PendingOutputs {
    fn create(&self, _index: usize) -> Result<Extent> {
        spill::nameless_file(&self.named.reader.resources.spill_dir)
    }

    /// Moves a small output to the spill buffer, so that thousands of them do not each hold a file descriptor.
    fn written(&self, _index: usize, file: Arc<dyn Source>) -> Result<()> {
        self.named.session.emit(Event::Written);
        let file = if file.size() < 4 * MIB {
            self.spill_buffer.put(&file.read_range(0, file.size() as usize)?)?
        } else {
            file
        };
        self.files.lock().push(file);
        Ok(())
    }
}

pub fn verdict_for(error: &Error) -> Verdict {
    match error.kind {
        Kind::Interrupted => Verdict::new(Status::Deferred, Code::Interrupted, &error.message),
        Kind::Changed => Verdict::new(Status::Deferred, Code::InputsChanged, format!("{error}; the next run goes on")),
        Kind::Proof => {
            Verdict::new(Status::Failed, Code::ProofFailed, format!("{error}. None was published; please report this"))
        }
        _ => Verdict::new(
            Status::Failed,
            Code::Error,
            format!("{error}. Mend that, and the next run writes what is missing"),
        ),
    }
}

pub fn busy(holder: &str) -> Verdict {
    Verdict::new(Status::Busy, Code::Leased, format!("held by {holder}; the next run goes on"))
}

fn already_written() -> Verdict {
    Verdict::new(Status::Unchanged, Code::AlreadyWritten, "an earlier run has written its rows")
}

impl Writer<'_> {
    pub async fn run(&self, buffers: Vec<PartitionBuffer>) -> Vec<PartitionSummary> {
        let session = &self.named.session;
        let spill_buffer = Arc::new(self.named.reader.resources.spill_buffer());
        session.emit(Event::Started { bytes: buffers.iter().map(|buffer| buffer.memory_size).sum() });
        let mut partitions = Vec::<Vec<PartitionBuffer>>::new();
        for buffer in buffers {
            match partitions.last_mut().filter(|last| last[0].key.path == buffer.key.path) {
                Some(last) => last.push(buffer),
                None => partitions.push(vec![buffer]),
            }
        }
        let write = async |buffers: Vec<PartitionBuffer>| {
            let partition = self.top.table.partition(&format!("{}{}", self.top.path, buffers[0].key.path));
            let mut summary =
                PartitionSummary::new(buffers[0].key.path.trim_end_matches('/').to_owned(), already_written());
            let written = self.partition(&partition, buffers, &spill_buffer, &mut summary.counts).await;
            summary.verdict = written.unwrap_or_else(|error| verdict_for(&error));
            if summary.verdict.status != Status::Compacted {
                summary.counts = Counts::default();
            }
            session.emit(Event::Finished { table: &self.top.location.url(), partition: &summary });
            summary
        };
        stream::iter(partitions).map(write).buffer_unordered(GROUPS_AT_ONCE).collect().await
    }

    async fn partition(
        &self,
        partition: &PlainPartition,
        buffers: Vec<PartitionBuffer>,
        spill_buffer: &Arc<SpillBuffer>,
        counts: &mut Counts,
    ) -> Result<Verdict> {
        let Self { named, ledger, batch, .. } = *self;
        let share = ProgressShare::new(&named.session.observer, buffers.iter().map(|buffer| buffer.memory_size).sum());
        named.session.until_stopped(partition.preflight()).await?;
        if batch.run != named.session.actor.run_id && ledger.has_rows(batch, partition, &Default::default()).await? {
            return Ok(already_written());
        }
        let mut outputs = Vec::new();
        for buffer in buffers {
            let bucket = buffer.key.bucket;
            let share = share.split_off(buffer.memory_size);
            counts.rows += buffer.digest.rows;
            outputs.extend(self.rewrite(buffer, spill_buffer, share).await?.into_iter().map(|file| (bucket, file)));
        }
        counts.files_out = outputs.len() as u64;
        counts.bytes_out = outputs.iter().map(|(_, file)| file.size()).sum();
        let _upload_permit = self.uploads.take(outputs.len().min(UPLOADS_AT_ONCE) as u64).await;
        let lease = match lock::lock(&named.session, partition, Locking::Exclusive).await {
            Ok(locked) => locked.lease,
            Err(Refusal::Leased(holder)) => return Ok(busy(&holder.description)),
            Err(Refusal::Unrecovered(verdict)) => return Ok(verdict),
            Err(Refusal::Failed(error)) => return Err(error),
        };
        let verdict = self.commit(partition, &lease, outputs, counts.rows).await;
        lease.release().await;
        verdict
    }

    async fn rewrite(
        &self,
        buffer: PartitionBuffer,
        spill_buffer: &Arc<SpillBuffer>,
        share: ProgressShare,
    ) -> Result<Vec<Arc<dyn Source>>> {
        let named = self.named.clone();
        let output = self.output.clone();
        let table = &self.top.table;
        let predicted_bytes = output.predicted(&buffer);
        let expected = buffer.digest;
        let resources = &self.named.reader.resources;
        let bookkeeping_bytes = buffer.spill_files.len() * output.shape.schema.leaves.len() * 100;
        let _bookkeeping = resources.bookkeeping.take(bookkeeping_bytes as u64).await;
        let open = {
            let named = named.clone();
            let output = output.clone();
            move || {
                buffer
                    .spill_files
                    .into_iter()
                    .map(|(_, spill_file)| output.input(&named, spill_file))
                    .collect::<Result<Vec<_>>>()
            }
        };
        let inputs = named.reader.resources.run_blocking(open).await??;
        let rewriter = named.rewriter();
        let granted = lakepress_rewrite::memory_wanted(&output.options(&rewriter), &inputs, predicted_bytes);
        let _memory = named.session.until_stopped(async { Ok(resources.rewrite.take(granted).await) }).await?;
        let tag = Tag {
            format_version: TAG_VERSION,
            run: table.actor.run_id.clone(),
            swap: self.batch.swap_number(),
            generation: 1,
            order: output.order.clone(),
            layout: output.layout.fingerprint(),
            state: table.state_for_tag(),
            ..Tag::default()
        };
        let sink = PendingOutputs { named: named.clone(), spill_buffer: spill_buffer.clone(), files: Mutex::default() };
        let named = named.clone();
        let run = move || {
            let options = RewriteOptions {
                advance: &|done| share.advance(done / expected.rows as f64),
                ..output.options(&rewriter)
            };
            let spill_buffer = named.reader.resources.spill_buffer();
            let job = Job {
                options,
                granted,
                inputs: &inputs,
                predicted_bytes,
                max_files: usize::MAX,
                tag: &tag,
                verify: Verify::Full,
                spill_buffer,
                sink: &sink,
            };
            if job.run().map_err(|failure| failure.into_error())?.digest != expected {
                return Err(Error::new(
                    Kind::Proof,
                    "the new files failed the proof: their rows are not those that were read",
                ));
            }
            Ok(sink.files.into_inner())
        };
        spawn_blocking(run).await?
    }

    async fn commit(
        &self,
        partition: &PlainPartition,
        lease: &Lease,
        outputs: Vec<(Option<u32>, Arc<dyn Source>)>,
        rows: u64,
    ) -> Result<Verdict> {
        let Self { named, ledger, batch, .. } = *self;
        // The listing comes first: a concurrent writer whose journal does not show yet publishes after it, and so is
        // detected.
        let listing = partition.location.list().await?;
        let baseline = Baseline::of(&listing);
        if ledger.has_rows(batch, partition, &listing).await? {
            return Ok(already_written());
        }
        let number = batch.swap_number();
        let name = |(index, (bucket, _)): (usize, &(Option<u32>, _))| {
            let bucket = bucket.map(|bucket| format!("_{bucket:05}.c000")).unwrap_or_default();
            Planned {
                name: format!("part-{}{bucket}.parquet", run_id::stamp(named.session.run_id(), number, index)),
                content: None,
            }
        };
        let intent = Intent {
            outputs: outputs.iter().enumerate().map(name).collect(),
            protection: self.protection.clone(),
            ..Intent::new(partition, ledger.purpose(batch))
        };
        let swap = writer::new_swap(partition, number, intent);
        let bodies = outputs.into_iter().map(|(_, bytes)| bytes).collect();
        let (verdict, notes) = match writer::append(&swap, lease, &baseline, bodies, rows, &named.session.stop).await {
            Outcome::Committed { notes, .. } => (Verdict::new(Status::Compacted, Code::Converted, "new rows"), notes),
            Outcome::Abandoned { cause, notes } => (verdict_for(&cause), notes),
            Outcome::Unsettled(error) => (Verdict::unsettled(&error.message), Vec::new()),
        };
        notes.into_iter().for_each(|note| named.session.warn(note));
        Ok(verdict)
    }
}
