//! Reads sources into rows and observations, on several threads.
//!
//! This file runs a [`Pass`]: it divides the sources among [`Worker`]s, and calls the reader for each source's format.

mod builder;
pub mod pass;
mod text;
mod typed;
mod worker;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::spill::Source;
use lakepress_core::units::MIB;
use rayon::prelude::*;

use crate::infer::observations::Observations;
use crate::source::content::Content;
use crate::source::{self, Format, read_error};
use pass::Pass;
use text::{File, SNIFF_BYTES};
use worker::Worker;

/// Each source counts as this many bytes more than it has, for the work of opening it.
const SOURCE_OVERHEAD: u64 = 4096;

/// The ranges of sources that the threads of a pass take in turn.
struct Queue {
    ranges: Vec<Range<usize>>,
    next: AtomicUsize,
    /// The lowest index of a source that has failed, or `usize::MAX`.
    first_failed: AtomicUsize,
}

impl Pass<'_> {
    /// Returns what the starts of a few of the sources show. Errors are ignored, since the full pass reports them.
    pub fn sample(&self, sources: Range<usize>) -> Observations {
        const SAMPLED: usize = 6;
        let mut worker = Worker::new(self);
        for index in sources.clone().step_by(sources.len().div_ceil(SAMPLED).max(1)) {
            for source in self.provider.open(index..index + 1, true).flatten() {
                let _ = self.read(std::slice::from_mut(&mut worker), index, source, true);
            }
        }
        worker.seen
    }

    /// Reads the sources. If several fail, it returns the error of the first.
    pub fn run(&self, sources: Range<usize>) -> Result<Observations> {
        let threads = self.pool.current_num_threads();
        let total: u64 = sources.clone().map(|source| self.provider.size(source) + SOURCE_OVERHEAD).sum();
        let range_bytes = (self.flush_bytes() as u64 * 7 / 8).min(total / threads as u64).max(MIB / 4);
        let ranges = self.split(sources, range_bytes);
        // Where a few sources are most of the work, the threads share each of them.
        let largest = ranges.iter().map(|range| self.provider.size(range.start)).max().unwrap_or(0);
        let readers =
            if largest > 4 * SNIFF_BYTES as u64 { threads.min((total / largest / 2).max(1) as usize) } else { threads };
        let queue = Queue { ranges, next: AtomicUsize::new(0), first_failed: AtomicUsize::new(usize::MAX) };
        let work = || self.read_queue(&queue, threads / readers);
        let results = std::thread::scope(|scope| {
            let handles = Vec::from_iter((0..readers).map(|_| scope.spawn(work)));
            let crashed = |_| Err((0, Error::failed("internal error while reading the sources, please report it")));
            Vec::from_iter(handles.into_iter().map(|handle| handle.join().unwrap_or_else(crashed)))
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

    /// Splits the sources into ranges of at most `range_bytes`, or of one source. One thread reads a range, so that the
    /// rows of neighbouring sources stay together and in order.
    fn split(&self, sources: Range<usize>, range_bytes: u64) -> Vec<Range<usize>> {
        let mut ranges = Vec::<Range<usize>>::new();
        let mut bytes = 0u64;
        for source in sources {
            let size = self.provider.size(source) + SOURCE_OVERHEAD;
            match ranges.last_mut() {
                Some(range) if bytes.saturating_add(size) <= range_bytes => {
                    range.end = source + 1;
                    bytes += size;
                }
                _ => {
                    ranges.push(source..source + 1);
                    bytes = size;
                }
            }
        }
        ranges
    }

    /// Reads ranges with `worker_count` workers until the queue is empty. An error comes with its source's index.
    fn read_queue(&self, queue: &Queue, worker_count: usize) -> Result<Vec<Observations>, (usize, Error)> {
        let mut workers = Vec::from_iter((0..worker_count).map(|_| Worker::new(self)));
        while let Some(range) = queue.ranges.get(queue.next.fetch_add(1, Relaxed)) {
            for (index, source) in range.clone().zip(self.provider.open(range.clone(), false)) {
                // The sources before a failed one are still read, so that the first error is the one reported.
                if index > queue.first_failed.load(Relaxed) {
                    return Err((usize::MAX, Error::interrupted()));
                }
                let mut result = source.and_then(|source| self.read(&mut workers, index, source, false));
                if result.is_ok() && index + 1 == range.end {
                    result = workers[0].flush();
                }
                if let Err(error) = result {
                    queue.first_failed.fetch_min(index, Relaxed);
                    return Err((index, self.with_url(index, error)));
                }
                self.provider.advance(index);
            }
        }
        Ok(Vec::from_iter(workers.into_iter().map(|worker| worker.seen)))
    }

    /// Adds the source's URL to an error that its content has caused.
    fn with_url(&self, source: usize, error: Error) -> Error {
        match error.kind {
            Kind::Corrupt | Kind::Unsupported | Kind::Usage if error.message.starts_with("line ") => {
                Error::new(error.kind, format!("{}, {error}", self.urls[source]))
            }
            Kind::Corrupt | Kind::Unsupported => error.within(&self.urls[source]),
            _ => error,
        }
    }

    fn read(&self, workers: &mut [Worker<'_>], index: usize, source: Arc<dyn Source>, is_sample: bool) -> Result<()> {
        self.check_stop()?;
        let rows_read = |workers: &[Worker<'_>]| workers.iter().map(|worker| worker.rows_read).sum::<u64>();
        let before = rows_read(workers);
        let content = match source::format_of(&*source)? {
            Format::Text => self.read_text(workers, index, source, is_sample)?,
            format => self.read_typed(format, &mut workers[0], index, source)?,
        };
        let is_empty = rows_read(workers) == before && self.provider.part(index).start == 0;
        workers[0].seen.contents.insert(index, Content { is_empty, ..content });
        Ok(())
    }

    /// Reads a Parquet, ORC or Avro source. Its content is hashed only if its rows are kept.
    fn read_typed(
        &self,
        format: Format,
        worker: &mut Worker<'_>,
        index: usize,
        source: Arc<dyn Source>,
    ) -> Result<Content> {
        let part = self.provider.part(index);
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
        is_sample: bool,
    ) -> Result<Content> {
        let (file, mut chunks) = File::open(
            self,
            index,
            source,
            if is_sample { SNIFF_BYTES } else { (self.flush_bytes() / 2).max(SNIFF_BYTES) },
        )?;
        loop {
            let some = (0..workers.len()).map_while(|_| chunks.next(&file).transpose()).collect::<Result<Vec<_>>>()?;
            match &some[..] {
                [] => return Ok(chunks.content()),
                [chunk] if is_sample => return file.read(chunk, &mut workers[0]).map(|()| Content::default()),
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
