//! Runs a rewrite on its threads, and stages each output as soon as it is written.

use std::sync::Arc;

use futures::{StreamExt, stream};
use lakepress_core::error::{Error, Result};
use lakepress_core::spill::{self, Extent, Source, Stoppable};
use lakepress_rewrite::Sink;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;

use super::plain::swap::Swap;
use crate::model::event::Event;
use crate::runtime::context::Context;
use crate::store::{Slot, Staged, Store};

pub const UPLOADS_AT_ONCE: usize = 4;

pub struct Written {
    pub index: usize,
    pub bytes: Arc<dyn Source>,
    /// Whether it was written as the store's staging file.
    pub is_in_place: bool,
}

/// Has outputs written in their holding places where the store allows that, and else in the spill folder.
pub struct StagingSink {
    store: Arc<dyn Store>,
    /// One for each output that there may be.
    slots: Vec<Slot>,
    context: Arc<Context>,
    written: mpsc::Sender<Written>,
}

impl StagingSink {
    pub fn new(store: Arc<dyn Store>, slots: Vec<Slot>, context: &Arc<Context>) -> (Self, mpsc::Receiver<Written>) {
        let (written, receiver) = mpsc::channel(2 * UPLOADS_AT_ONCE);
        (Self { store, slots, context: context.clone(), written }, receiver)
    }
}

impl Sink for StagingSink {
    fn create(&self, index: usize) -> Result<Extent> {
        self.store
            .staging_file(&self.slots[index])?
            .map_or_else(|| spill::nameless_file(&self.context.resources.spill_dir), Ok)
    }

    fn written(&self, index: usize, file: Arc<dyn Source>) -> Result<()> {
        (self.context.session.observer)(Event::Written);
        let is_in_place = self.store.local_path("").is_some();
        self.written.blocking_send(Written { index, bytes: file, is_in_place }).map_err(|_| Error::interrupted())
    }
}

pub async fn stage_received(
    swap: &Swap,
    mut written: mpsc::Receiver<Written>,
    stop: &CancellationToken,
) -> Result<Vec<(Staged, String)>> {
    stage(swap, stream::poll_fn(move |context| written.poll_recv(context)), stop).await
}

/// A failure sets `stop`, and the rest then end by themselves: a request that was dropped could
/// open an upload behind the roll back.
pub async fn stage(
    swap: &Swap,
    outputs: impl futures::Stream<Item = Written>,
    stop: &CancellationToken,
) -> Result<Vec<(Staged, String)>> {
    let stage_one = |Written { index, bytes, is_in_place }| {
        let slot = swap.journal.output_slot(&swap.intent, index);
        let store = &swap.journal.table.root.store;
        let body = Arc::new(Stoppable(bytes, stop.clone()));
        let known = swap.intent.outputs[index].content.clone();
        async move {
            let staged = if stop.is_cancelled() {
                Err(Error::interrupted())
            } else {
                let stage = store.stage(&slot, (!is_in_place).then(|| body.clone() as _), &swap.intent.protection);
                let hash = spawn_blocking(move || known.map_or_else(|| body.content_hash(), Ok));
                async { Ok((stage.await?, hash.await??)) }.await
            };
            (index, staged.inspect_err(|_| stop.cancel()))
        }
    };
    let mut staged: Vec<_> = outputs.map(stage_one).buffer_unordered(UPLOADS_AT_ONCE).collect().await;
    staged.sort_by_key(|(index, _)| *index);
    Error::first_cause(staged.into_iter().map(|(_, staged)| staged).collect())
}
