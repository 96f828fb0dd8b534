//! Fetches the sources for the threads that read them.

use std::ops::Range;
use std::sync::Arc;

use lakepress_core::error::Result;
use lakepress_core::file::Protection;
use lakepress_core::spill::Source;
use lakepress_ingest::SourceProvider;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::sources::Listed;
use crate::model::batches;
use crate::model::event::Event;
use crate::reader::{FetchPurpose, Fetcher, Folder, RANGE};
use crate::store::{Fetched, Read, local};
use crate::table::plain::folder::NamedFolder;

const FILES_AT_ONCE: usize = 64;

pub struct SourceFetcher<'a> {
    pub named: &'a NamedFolder,
    pub files: &'a [Listed],
    pub runtime: Handle,
    /// The protection of each of the first files, whose rows are kept. It is set when the file is read.
    pub protections: Mutex<Vec<Protection>>,
}

type Opened = Result<Arc<dyn Source>>;

impl SourceFetcher<'_> {
    fn read(&self, source: usize) -> Read {
        Read { wants_protection: source < self.protections.lock().len(), ..self.files[source].read() }
    }

    fn take(&self, source: usize, fetched: Fetched) -> Arc<dyn Source> {
        if let Some(protection) = self.protections.lock().get_mut(source) {
            *protection = fetched.protection;
        }
        Arc::new(fetched.bytes)
    }

    fn fetch(&self, source: usize, read: Read) -> Opened {
        let place = &self.files[source].place;
        let fetched = if place.is_remote() { self.runtime.block_on(place.store.read(read)) } else { local::read(read) };
        Ok(self.take(source, fetched?))
    }

    fn open_one(&self, source: usize, is_sample: bool) -> Opened {
        let file = &self.files[source];
        let read = self.read(source);
        let named = self.named;
        let size = file.entry.size;
        let in_place = || file.in_place();
        if size <= RANGE / 2 {
            return self.fetch(source, read);
        }
        if read.wants_protection && !is_sample {
            self.fetch(source, read.part(0..1))?;
        }
        let _runtime_guard = self.runtime.enter();
        if !file.place.is_remote() || is_sample || named.settings.dry_run {
            return Ok(in_place());
        }
        let fetcher = Fetcher::new(&named.reader, &Folder::from(&file.place), FetchPurpose::Rewrite);
        Ok(self.runtime.block_on(named.session.until_stopped(fetcher.download(&file.entry)))?.0)
    }
}

impl SourceProvider for SourceFetcher<'_> {
    fn size(&self, source: usize) -> u64 {
        self.files[source].entry.size
    }

    fn folders(&self, source: usize) -> Vec<(String, Option<String>)> {
        self.files[source].folders()
    }

    fn part(&self, source: usize) -> Range<u64> {
        let file = &self.files[source];
        file.origin.as_ref().map_or(0, |origin| origin.start)..file.end
    }

    /// Fetches small remote files many at a time, and requests the next ones while these are read.
    fn open(&self, sources: Range<usize>, is_sample: bool) -> Box<dyn Iterator<Item = Opened> + '_> {
        // A local file is read on its own.
        let size_of = |file: &Listed| if file.place.is_remote() { file.entry.size } else { u64::MAX };
        let request = move |range: Range<usize>| {
            let store = self.files[range.start].place.store.clone();
            let reads = Vec::from_iter(range.map(|source| self.read(source)));
            if reads.len() > 1 { Some(self.runtime.spawn(async move { store.read_all(reads).await })) } else { None }
        };
        let mut start = sources.start;
        let mut batches = Vec::new();
        for files in batches::up_to(&self.files[sources], RANGE, FILES_AT_ONCE, size_of) {
            batches.push(start..start + files.len());
            start += files.len();
        }
        let mut requests = batches.into_iter().map(move |range| (range.clone(), request(range))).peekable();
        let next = move || {
            let (range, request) = requests.next()?;
            // Peeking starts the next request.
            requests.peek();
            Some(match request.map(|request| self.runtime.block_on(request)) {
                None => vec![self.open_one(range.start, is_sample)],
                Some(Ok(all)) => range.zip(all).map(|(source, fetched)| Ok(self.take(source, fetched?))).collect(),
                Some(Err(cause)) => vec![Err(cause.into())],
            })
        };
        Box::new(std::iter::from_fn(next).flatten())
    }

    fn advance(&self, source: usize) {
        self.named.session.emit(Event::Advanced(self.size(source)));
    }
}
