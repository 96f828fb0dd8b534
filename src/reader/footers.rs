//! Reads the footers of a partition's files, in as few requests as it can.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use jiff::SignedDuration;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::{DataFile, Entry, Protection};
use lakepress_core::spill::MemoryShare;
use lakepress_rewrite::FooterParser;

use super::FileReader;
use super::fetch::RANGE;
use super::file_cache::CachedFile;
use super::folder::Folder;
use crate::model::event::Event;
use crate::store::{Fetched, Read};

const FILES_PER_BATCH: usize = 64;
const BATCHES_AT_ONCE: usize = 8;
/// The first guess at a footer's length.
const FIRST_TAIL: u64 = 16 << 10;
/// The most that is read on a guess.
const LONGEST_TAIL: u64 = 256 << 10;
/// A file system's clock may tick so slowly that a file written again within this time keeps its identity.
const COARSEST_TICK: SignedDuration = SignedDuration::from_secs(5);

/// Is called with each file whose footer was parsed, and with the bytes at its end.
pub type FooterHook = Arc<dyn Fn(&DataFile, &[u8]) + Send + Sync>;

#[derive(Default)]
pub struct FooterOptions {
    /// Files below this size are about to be merged, so they are read whole and cached where that spares a request.
    pub cache_below: u64,
    /// Whether new files may take these files' place, so that their ACLs and holds must be looked into.
    pub may_replace: bool,
    pub on_footer: Option<FooterHook>,
}

impl FileReader {
    /// Reads the footers of `entries` in batches, and yields each entry with its result, in order.
    pub fn footers<'a>(
        self: &'a Arc<Self>,
        folder: &'a Folder,
        entries: &'a [&'a Arc<Entry>],
        options: FooterOptions,
    ) -> impl Stream<Item = Result<(&'a Arc<Entry>, Result<DataFile>)>> {
        let footers = Arc::new(FooterReader { reader: self, folder, options, tail: FIRST_TAIL.into() });
        let read = move |batch: &'a [&'a Arc<Entry>]| {
            let footers = footers.clone();
            async move { Ok::<_, Error>((batch, footers.read(batch).await?)) }
        };
        let announce = |(batch, files): (&'a [&'a Arc<Entry>], Vec<_>)| {
            self.session.emit(Event::Scanned(batch.len() as u64));
            stream::iter(batch.iter().copied().zip(files).map(Ok))
        };
        stream::iter(entries.chunks(FILES_PER_BATCH)).map(read).buffered(BATCHES_AT_ONCE).map_ok(announce).try_flatten()
    }
}

struct FooterReader<'a> {
    reader: &'a Arc<FileReader>,
    folder: &'a Folder,
    options: FooterOptions,
    /// The guess at a footer's length, which the files of a partition teach each other.
    tail: AtomicU64,
}

/// How the end of a file is to be had.
enum Approach {
    FromCache(CachedFile),
    /// The whole file is read into this memory.
    Whole(MemoryShare),
    /// As many bytes are read as a footer is guessed to have.
    Guess,
    /// The whole file is read in the second round, for the spill disk.
    Later,
}

/// The end of a file, or all of it.
enum Tail {
    Cached(CachedFile),
    Whole(Fetched, MemoryShare),
    Guessed(Fetched),
    /// This comes from the second round of reads, which is for footers that are longer than the guess.
    Exact(Fetched),
}

impl FooterReader<'_> {
    fn end_of(&self, entry: &Entry, length: u64) -> Read {
        let range = (entry.size > length).then(|| entry.size - length..entry.size);
        Read { range, wants_protection: true, may_replace: self.options.may_replace, ..self.folder.read_of(entry) }
    }

    /// Whether one request would fetch the file for a rewrite that is likely to come.
    fn is_worth_caching(&self, entry: &Entry) -> bool {
        if entry.size >= self.options.cache_below {
            false
        } else if self.folder.is_remote() {
            entry.size <= RANGE
        } else {
            entry.size <= FIRST_TAIL && self.reader.session.now().duration_since(entry.modified) > COARSEST_TICK
        }
    }

    fn approach(&self, entry: &Entry) -> Approach {
        let cache = &self.reader.cache;
        if let Some(cached) = cache.get(self.folder, entry) {
            return Approach::FromCache(cached);
        }
        if !self.is_worth_caching(entry) {
            return Approach::Guess;
        }
        match cache.reserve(entry) {
            Some(share) => Approach::Whole(share),
            None if self.folder.is_remote() && cache.wants_on_disk(entry) => Approach::Later,
            None => Approach::Guess,
        }
    }

    /// Returns one result for each entry.
    async fn read(&self, entries: &[&Arc<Entry>]) -> Result<Vec<Result<DataFile>>> {
        let guess = self.tail.load(Relaxed);
        let approaches = Vec::from_iter(entries.iter().map(|entry| self.approach(entry)));
        let mut reads = Vec::new();
        let mut guessed_bytes = 0;
        for (entry, approach) in entries.iter().zip(&approaches) {
            match approach {
                Approach::Whole(_) => reads.push(self.end_of(entry, u64::MAX)),
                Approach::Guess => {
                    guessed_bytes += entry.size.min(guess);
                    reads.push(self.end_of(entry, guess));
                }
                Approach::FromCache(_) | Approach::Later => {}
            }
        }
        let room = self.reader.resources.transfers.take(guessed_bytes).await;
        let mut answers = self.folder.files.read_all(reads).await.into_iter();
        let mut answer = || answers.next().unwrap_or_else(|| Err(Error::failed("a read got no answer")));
        // Each file of the second round is listed with its index and the length of its footer.
        let mut second_round = Vec::new();
        let mut tails = Vec::new();
        for (index, approach) in approaches.into_iter().enumerate() {
            let tail = match approach {
                Approach::FromCache(cached) => Ok(Tail::Cached(cached)),
                Approach::Whole(share) => answer().map(|fetched| Tail::Whole(fetched, share)),
                Approach::Guess => answer().map(Tail::Guessed),
                Approach::Later => {
                    second_round.push((index, 0));
                    Err(Error::failed("a footer was not read"))
                }
            };
            if let Ok(Tail::Guessed(fetched)) = &tail
                && let Ok(length) = FooterParser::footer_span(&fetched.bytes, entries[index].size)
                && length > guess
            {
                second_round.push((index, length));
            }
            tails.push((entries[index].clone(), tail));
        }
        let mut files = self.parse(tails).await?;
        drop(room);
        self.read_again(entries, second_round, &mut files).await?;
        Ok(files)
    }

    /// Reads the footers that were longer than the guess, each given by its index and its length.
    async fn read_again(
        &self,
        entries: &[&Arc<Entry>],
        mut lengths: Vec<(usize, u64)>,
        files: &mut [Result<DataFile>],
    ) -> Result<()> {
        let longest_of = |lengths: &[(usize, u64)]| lengths.iter().map(|(_, length)| *length).max().unwrap_or(0);
        let longest = longest_of(&lengths);
        self.tail.fetch_max((longest + longest / 4).min(LONGEST_TAIL), Relaxed);
        // A third request, for the rewrite, is spared by making the second for all of the file.
        for (index, length) in lengths.iter_mut().filter(|(index, _)| self.is_worth_caching(entries[*index])) {
            *length = entries[*index].size;
        }
        let at_once = (RANGE / longest_of(&lengths).max(1)).max(1);
        for batch in lengths.chunks(at_once as usize) {
            let _room = self.reader.resources.transfers.take(batch.iter().map(|(_, length)| length).sum()).await;
            let reads = batch.iter().map(|&(index, length)| self.end_of(entries[index], length)).collect();
            let tails = self.folder.files.read_all(reads).await.into_iter().map(|fetched| fetched.map(Tail::Exact));
            let parsed =
                self.parse(batch.iter().map(|&(index, _)| entries[index].clone()).zip(tails).collect()).await?;
            batch.iter().zip(parsed).for_each(|(&(index, _), file)| files[index] = file);
        }
        Ok(())
    }

    async fn parse(&self, tails: Vec<(Arc<Entry>, Result<Tail>)>) -> Result<Vec<Result<DataFile>>> {
        let reader = self.reader.clone();
        let folder = self.folder.clone();
        let on_footer = self.options.on_footer.clone();
        // Neighbours mostly have the same protection, and then share one copy of it.
        let mut protection = Arc::<Protection>::default();
        let parse = move |(entry, tail): (Arc<Entry>, Result<Tail>)| {
            let (fetched, to_cache) = match tail? {
                Tail::Cached(cached) => {
                    let bytes = Bytes::from(cached.bytes.read_range(0, entry.size as usize)?);
                    (Fetched { bytes, version: None, protection: (*cached.protection).clone() }, None)
                }
                Tail::Whole(fetched, share) => {
                    let bytes = Arc::new(share.hold(fetched.bytes.clone()));
                    (fetched, Some(bytes as _))
                }
                Tail::Exact(fetched) if fetched.bytes.len() as u64 == entry.size && folder.is_remote() => {
                    let bytes = reader.cache.hold(&fetched.bytes);
                    (fetched, bytes)
                }
                Tail::Guessed(fetched) | Tail::Exact(fetched) => (fetched, None),
            };
            if *protection != fetched.protection {
                protection = Arc::new(fetched.protection);
            }
            let mut metadata = reader.parser.metadata_of(&fetched.bytes, entry.size)?;
            metadata.schema = folder.files.with_table_names(metadata.schema);
            let file = DataFile { metadata, protection: protection.clone(), entry: entry.clone() };
            if let Some(on_footer) = &on_footer {
                on_footer(&file, &fetched.bytes);
            }
            if let Some(bytes) = to_cache {
                let cached = CachedFile { entry, bytes, version: fetched.version, protection: protection.clone() };
                reader.cache.insert(&folder, cached);
            }
            Ok(file)
        };
        self.reader.resources.run_blocking(move || tails.into_iter().map(parse).collect()).await
    }
}
