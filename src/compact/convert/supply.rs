//! Brings sources to the threads that read them.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tokio::runtime::Handle;

use super::sources::Listed;
use crate::compact::context::Context;
use crate::compact::fetch::{Fetcher, RANGE};
use crate::error::Result;
use crate::ingest::Supply;
use crate::model::event::Event;
use crate::scratch::Source;

const FILES_AT_ONCE: usize = 64;

pub struct Files<'a> {
    pub context: &'a Arc<Context>,
    pub files: &'a [Listed],
    pub runtime: Handle,
}

type Opened = Result<Arc<dyn Source>>;

impl Files<'_> {
    fn alone(&self, file: &Listed, is_glance: bool) -> Opened {
        let (context, size, in_place) = (self.context, file.entry.size, || file.in_place());
        let _inside = self.runtime.enter();
        if size <= RANGE / 2 {
            return Ok(Arc::new(Bytes::from(in_place().read_range(0, size as usize)?)));
        }
        if !file.place.is_remote() || is_glance || context.settings.dry_run {
            return Ok(in_place());
        }
        let fetcher =
            Fetcher { context, place: &file.place, shelf: Arc::new(context.budget.shelf()), is_sample: false };
        self.runtime.block_on(context.until_halted(fetcher.download(file.read(), size)))
    }
}

impl Supply for Files<'_> {
    fn size(&self, source: usize) -> u64 {
        self.files[source].entry.size
    }

    fn folders(&self, source: usize) -> Vec<(String, Option<String>)> {
        self.files[source].folders()
    }

    /// Small remote files come many at a time, and the next are on their way while these are read.
    fn open(&self, sources: Range<usize>, is_glance: bool) -> Box<dyn Iterator<Item = Opened> + '_> {
        let (mut bytes, mut count) = (0, 0);
        let goes_with = |before: &Listed, file: &Listed| {
            (bytes, count) = (bytes + before.entry.size, count + 1);
            let fits = file.place.is_remote() && bytes + file.entry.size <= RANGE && count < FILES_AT_ONCE;
            (bytes, count) = if fits { (bytes, count) } else { (0, 0) };
            fits
        };
        let request = |some: &'_ [Listed]| {
            let (store, reads) = (some[0].place.store.clone(), Vec::from_iter(some.iter().map(Listed::read)));
            (some.len() > 1).then(|| self.runtime.spawn(async move { store.read_all(reads).await }))
        };
        let batches = Vec::from_iter(self.files[sources].chunk_by(goes_with));
        let mut requests = batches.into_iter().map(move |some| (some, request(some))).peekable();
        let next = move || {
            let (some, request) = requests.next()?;
            requests.peek();
            Some(match request.map(|request| self.runtime.block_on(request)) {
                None => vec![self.alone(&some[0], is_glance)],
                Some(Ok(all)) => all.into_iter().map(|fetched| Ok(Arc::new(fetched?.bytes) as _)).collect(),
                Some(Err(cause)) => vec![Err(cause.into())],
            })
        };
        Box::new(std::iter::from_fn(next).flatten())
    }

    fn advance(&self, source: usize) {
        (self.context.session.observer)(Event::Advanced(self.size(source)));
    }
}
