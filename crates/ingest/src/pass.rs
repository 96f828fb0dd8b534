//! One reading of some sources, shared out among threads.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::spill::Source;
use lakepress_core::units::MIB;
use rayon::ThreadPool;
use rayon::prelude::*;
use tokio_util::sync::CancellationToken;

use crate::infer::{Assumed, InferredSchema};
use crate::partition::partitioner::Partitioner;
use crate::settings::Conversion;
use crate::source::content::Content;
use crate::source::{self, Format, read_error};
use crate::text::{File, LOOK};
use crate::typed;
use crate::worker::{Observations, Worker};

/// The sources, by their indexes.
pub trait Supply: Sync {
    fn size(&self, source: usize) -> u64;

    /// The names and values of its `key=value` folders.
    fn folders(&self, source: usize) -> Vec<(String, Option<String>)>;

    /// Which of its bytes, once decompressed, hold the rows that are to be read.
    fn part(&self, source: usize) -> Range<u64>;

    /// One for each of the sources. With `is_glance`, only their starts will be read.
    fn open(&self, sources: Range<usize>, is_glance: bool) -> Box<dyn Iterator<Item = Result<Arc<dyn Source>>> + '_>;

    /// Told of each source that has been read.
    fn advance(&self, source: usize);
}

pub struct Building<'a> {
    pub plan: &'a InferredSchema,
    pub partitioner: &'a Partitioner<'a>,
    /// Whether a value that does not fit is a bad row. Until then, it only shows the plan to be wrong.
    pub is_final: bool,
}

pub struct Pass<'a> {
    pub conversion: &'a Conversion,
    pub supply: &'a dyn Supply,
    pub urls: &'a [String],
    pub assumed: &'a Assumed,
    /// Without it, the pass only gathers evidence.
    pub building: Option<Building<'a>>,
    pub pool: &'a ThreadPool,
    pub memory: u64,
    pub stop: &'a CancellationToken,
    /// Set once the plan has turned out wrong. The pass goes on for the evidence.
    pub is_spoilt: AtomicBool,
}

impl<'a> Pass<'a> {
    pub(crate) fn building(&self) -> Option<&Building<'a>> {
        self.building.as_ref().filter(|_| !self.is_spoilt.load(Relaxed))
    }

    pub(crate) fn is_final(&self) -> bool {
        self.building.as_ref().is_some_and(|building| building.is_final)
    }

    pub(crate) fn spoil(&self) {
        self.is_spoilt.store(true, Relaxed);
    }

    pub(crate) fn check_stop(&self) -> Result<()> {
        if self.stop.is_cancelled() { Err(Error::interrupted()) } else { Ok(()) }
    }

    /// The rows that a thread holds before it deals them. It needs several times as much while it does.
    pub fn piece_size(&self) -> usize {
        (self.memory / 8 / self.pool.current_num_threads() as u64).clamp(MIB, 32 * MIB) as usize
    }

    pub(crate) fn longest_row(&self) -> usize {
        (self.memory / 16).clamp(4 * MIB, 256 * MIB) as usize
    }

    /// What the starts of a few of the sources show. A fault is left for the pass proper to report.
    pub fn glance(&self, sources: Range<usize>) -> Observations {
        const SAMPLED: usize = 6;
        let mut worker = Worker::new(self);
        for index in sources.clone().step_by(sources.len().div_ceil(SAMPLED).max(1)) {
            for source in self.supply.open(index..index + 1, true).flatten() {
                let _ = self.read(std::slice::from_mut(&mut worker), index, source, true);
            }
        }
        worker.seen
    }

    /// Neighbouring sources go to one thread, so that their rows stay together and in order.
    pub fn run(&self, sources: Range<usize>) -> Result<Observations> {
        let threads = self.pool.current_num_threads();
        let mut stints = Vec::<Range<usize>>::new();
        let mut bytes = u64::MAX;
        let total: u64 = sources.clone().map(|source| self.supply.size(source) + 4096).sum();
        let stint_bytes = (self.piece_size() as u64 * 7 / 8).min(total / threads as u64).max(MIB / 4);
        for source in sources {
            let size = self.supply.size(source) + 4096;
            match stints.last_mut().filter(|_| bytes.saturating_add(size) <= stint_bytes) {
                Some(stint) => (stint.end, bytes) = (source + 1, bytes + size),
                None => {
                    stints.push(source..source + 1);
                    bytes = size;
                }
            }
        }
        // Where a few sources are most of the work, the threads share each of them.
        let largest = stints.iter().map(|stint| self.supply.size(stint.start)).max().unwrap_or(0);
        let workers =
            if largest > 4 * LOOK as u64 { threads.min((total / largest / 2).max(1) as usize) } else { threads };
        let next = AtomicUsize::new(0);
        let has_failed = AtomicUsize::new(usize::MAX);
        let work = || {
            let mut workers = Vec::from_iter((0..threads / workers).map(|_| Worker::new(self)));
            while let Some(stint) = stints.get(next.fetch_add(1, Relaxed)) {
                // Those before a fault go on, so that the first fault is the one reported.
                for (index, source) in stint.clone().zip(self.supply.open(stint.clone(), false)) {
                    if index > has_failed.load(Relaxed) {
                        return Err((usize::MAX, Error::interrupted()));
                    }
                    let read = source.and_then(|source| self.read(&mut workers, index, source, false));
                    read.and_then(|()| if index + 1 == stint.end { workers[0].flush() } else { Ok(()) }).map_err(
                        |error| {
                            has_failed.fetch_min(index, Relaxed);
                            (index, self.blame(index, error))
                        },
                    )?;
                    self.supply.advance(index);
                }
            }
            Ok(Vec::from_iter(workers.into_iter().map(|worker| worker.seen)))
        };
        let results = std::thread::scope(|scope| {
            let workers = Vec::from_iter((0..workers).map(|_| scope.spawn(work)));
            let crashed = |_| Err((0, Error::failed("internal error while reading the sources, please report it")));
            Vec::from_iter(workers.into_iter().map(|worker| worker.join().unwrap_or_else(crashed)))
        });
        if let Some((_, error)) =
            results.iter().filter_map(|result| result.as_ref().err()).min_by_key(|(index, _)| *index)
        {
            return Err(error.clone());
        }
        let mut seen = Observations::default();
        results.into_iter().flatten().flatten().for_each(|part| seen.merge(part));
        Ok(seen)
    }

    fn blame(&self, source: usize, error: Error) -> Error {
        match error.kind {
            Kind::Corrupt | Kind::Unsupported | Kind::Usage if error.message.starts_with("line ") => {
                Error::new(error.kind, format!("{}, {error}", self.urls[source]))
            }
            Kind::Corrupt | Kind::Unsupported => error.within(&self.urls[source]),
            _ => error,
        }
    }

    fn read(&self, workers: &mut [Worker<'_>], index: usize, source: Arc<dyn Source>, is_glance: bool) -> Result<()> {
        self.check_stop()?;
        let rows_read = |workers: &[Worker<'_>]| workers.iter().map(|worker| worker.rows_read).sum::<u64>();
        let before = rows_read(workers);
        let content = match source::format_of(&*source)? {
            Format::Text => self.read_text(workers, index, source, is_glance)?,
            format => self.read_typed(format, &mut workers[0], index, source)?,
        };
        let is_empty = rows_read(workers) == before && self.supply.part(index).start == 0;
        workers[0].seen.contents.insert(index, Content { is_empty, ..content });
        Ok(())
    }

    /// Its content is measured only if its rows are kept.
    fn read_typed(
        &self,
        format: Format,
        worker: &mut Worker<'_>,
        index: usize,
        source: Arc<dyn Source>,
    ) -> Result<Content> {
        let part = self.supply.part(index);
        let mut content = Content::default();
        if self.building().is_some_and(|building| building.partitioner.spill_buffer().is_some()) {
            let mut bytes = source::measured(&source)?;
            bytes.read_to(part.end).map_err(read_error)?;
            content = bytes.content();
        }
        let source = if format == Format::Avro { source::avro_part(source, part)? } else { source };
        typed::read(format, index, &source, worker)?;
        Ok(content)
    }

    fn read_text(
        &self,
        workers: &mut [Worker<'_>],
        index: usize,
        source: Arc<dyn Source>,
        is_glance: bool,
    ) -> Result<Content> {
        let (file, mut chunks) =
            File::open(self, index, source, if is_glance { LOOK } else { (self.piece_size() / 2).max(LOOK) })?;
        loop {
            let some = (0..workers.len()).map_while(|_| chunks.next(&file).transpose()).collect::<Result<Vec<_>>>()?;
            match &some[..] {
                [] => return Ok(chunks.content()),
                [chunk] if is_glance => return file.read(chunk, &mut workers[0]).map(|()| Content::default()),
                [chunk] => file.read(chunk, &mut workers[0])?,
                _ => {
                    let read =
                        |(chunk, worker): (_, &mut Worker<'_>)| file.read(chunk, worker).and_then(|()| worker.flush());
                    let results: Vec<_> = self.pool.install(|| some.par_iter().zip(&mut *workers).map(read).collect());
                    results.into_iter().collect::<Result<()>>()?;
                }
            }
        }
    }
}
