//! Hands a rewrite's outputs from its threads to the task that stores them, each as soon as it is written.

use std::sync::Arc;

use futures::{Stream, stream};
use lakepress_core::error::{Error, Result};
use lakepress_core::spill::{self, Extent, Source};
use lakepress_rewrite::Sink;
use tokio::sync::mpsc;

use crate::model::event::Event;
use crate::runtime::resources::Resources;
use crate::runtime::session::Session;
use crate::store::{Slot, Store};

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
    /// There is one for each output that there may be.
    slots: Vec<Slot>,
    session: Session,
    resources: Arc<Resources>,
    written: mpsc::Sender<Written>,
}

impl StagingSink {
    /// Returns the sink, and the stream of the files that are written to it.
    pub fn new(
        store: Arc<dyn Store>,
        slots: Vec<Slot>,
        session: &Session,
        resources: &Arc<Resources>,
    ) -> (Self, impl Stream<Item = Written> + use<>) {
        let (written, mut receiver) = mpsc::channel(2 * UPLOADS_AT_ONCE);
        let sink = Self { store, slots, session: session.clone(), resources: resources.clone(), written };
        (sink, stream::poll_fn(move |context| receiver.poll_recv(context)))
    }
}

impl Sink for StagingSink {
    fn create(&self, index: usize) -> Result<Extent> {
        self.store.staging_file(&self.slots[index])?.map_or_else(|| spill::nameless_file(&self.resources.spill_dir), Ok)
    }

    fn written(&self, index: usize, file: Arc<dyn Source>) -> Result<()> {
        self.session.emit(Event::Written);
        let is_in_place = self.store.local_path("").is_some();
        self.written.blocking_send(Written { index, bytes: file, is_in_place }).map_err(|_| Error::interrupted())
    }
}
