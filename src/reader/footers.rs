//! Reads the footers of a partition's files, in as few requests as may be.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use jiff::SignedDuration;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::{DataFile, Entry, Protection};
use lakepress_core::spill::Share;
use lakepress_rewrite::FooterParser;

use super::fetch::RANGE;
use super::file_cache::Kept;
use crate::runtime::context::Context;
use crate::store::{Fetched, Location, Read};

/// The first guess at a footer's length, and the most that is read on a guess.
const FIRST_TAIL: u64 = 16 << 10;
const LONGEST_TAIL: u64 = 256 << 10;
/// A file system's clock may tick so slowly that a file written again within this time keeps its identity.
const COARSEST_TICK: SignedDuration = SignedDuration::from_secs(5);

pub struct Footers<'a> {
    context: &'a Arc<Context>,
    place: &'a Location,
    /// Whether the small files are likely to be merged, and so worth reading whole.
    expects_merge: bool,
    /// The guess at a footer's length, which the files of a partition teach each other.
    tail: AtomicU64,
}

/// The end of a file, or all of it.
enum Tail {
    Kept(Kept),
    /// With memory in which to keep it.
    Ahead(Fetched, Share),
    /// From the second round of reads, which is for footers that are longer than the guess.
    Second(Fetched),
    First(Fetched),
    /// Left for the second round of reads.
    Unread,
}

impl<'a> Footers<'a> {
    pub fn new(context: &'a Arc<Context>, place: &'a Location, entries: &[&Arc<Entry>]) -> Self {
        let settings = &context.settings;
        let small = entries.iter().filter(|entry| entry.size < settings.layout.target_size / 2).count();
        Self { context, place, expects_merge: small >= settings.min_files.max(2), tail: FIRST_TAIL.into() }
    }

    fn end_of(&self, entry: &Entry, length: u64) -> Read {
        let range = (entry.size > length).then(|| entry.size - length..entry.size);
        // A copy in another bucket is under that bucket's rules, and must not get grants to the source's readers.
        let stays = self.context.destination.as_ref().is_none_or(|to| to.shares_store_with(self.place));
        let may_replace = stays && self.context.is_real_run();
        Read { range, wants_protection: true, may_replace, ..Read::listed(&self.place.folder, entry) }
    }

    /// Whether one request would fetch the file for a rewrite that is likely to come.
    fn is_worth_keeping(&self, entry: &Entry) -> bool {
        let Context { settings, session, .. } = &**self.context;
        let is_settled = || session.actor.machine.now().duration_since(entry.modified) > COARSEST_TICK;
        self.expects_merge
            && self.context.will_rewrite()
            && entry.size < settings.layout.target_size / 2
            && if self.place.is_remote() { entry.size <= RANGE } else { entry.size <= FIRST_TAIL && is_settled() }
    }

    /// One result for each entry.
    pub async fn read(&self, entries: &[&Arc<Entry>]) -> Result<Vec<Result<DataFile>>> {
        let Context { stash, resources, .. } = &**self.context;
        let guess = self.tail.load(Relaxed);
        let mut reads = Vec::new();
        let mut passing = 0;
        let plan = |entry: &&Arc<Entry>| match stash.get(self.place, entry) {
            Some(kept) => Ok(Tail::Kept(kept)),
            None => {
                let share = self.is_worth_keeping(entry).then(|| stash.room_ahead(entry)).flatten();
                if share.is_none()
                    && self.place.is_remote()
                    && self.is_worth_keeping(entry)
                    && stash.wants_on_disk(entry)
                {
                    return Ok(Tail::Unread);
                }
                passing += if share.is_some() { 0 } else { entry.size.min(guess) };
                reads.push(self.end_of(entry, if share.is_some() { u64::MAX } else { guess }));
                Err(share)
            }
        };
        let planned: Vec<_> = entries.iter().map(plan).collect();
        let room = resources.transfers.take(passing).await;
        let mut answers = self.place.store.read_all(reads).await.into_iter();
        let mut answer = || answers.next().unwrap_or_else(|| Err(Error::failed("a read got no answer")));
        let complete = |planned: Result<Tail, Option<Share>>| match planned {
            Ok(tail) => Ok(tail),
            Err(Some(share)) => Ok(Tail::Ahead(answer()?, share)),
            Err(None) => Ok(Tail::First(answer()?)),
        };
        let tails: Vec<_> = planned.into_iter().map(complete).collect();

        let longer = |(index, tail): (usize, &Result<Tail>)| {
            let Ok(Tail::First(fetched)) = tail else { return matches!(tail, Ok(Tail::Unread)).then_some((index, 0)) };
            Some((
                index,
                FooterParser::footer_span(&fetched.bytes, entries[index].size).ok().filter(|span| *span > guess)?,
            ))
        };
        let mut again: Vec<_> = tails.iter().enumerate().filter_map(longer).collect();
        let mut found = self.parse(entries.iter().map(|&entry| entry.clone()).zip(tails).collect()).await?;
        drop(room);
        let longest = again.iter().map(|(_, span)| *span).max().unwrap_or(0);
        self.tail.fetch_max((longest + longest / 4).min(LONGEST_TAIL), Relaxed);
        // A third request, for the rewrite, is spared by making the second for all of the file.
        for (index, span) in again.iter_mut().filter(|(index, _)| self.is_worth_keeping(entries[*index])) {
            *span = entries[*index].size;
        }
        let longest = again.iter().map(|(_, span)| *span).max().unwrap_or(0).max(1);
        for some in again.chunks((RANGE / longest).max(1) as usize) {
            let _room = resources.transfers.take(some.iter().map(|(_, span)| span).sum()).await;
            let reads = some.iter().map(|&(index, span)| self.end_of(entries[index], span)).collect();
            let tails = self.place.store.read_all(reads).await.into_iter().map(|fetched| fetched.map(Tail::Second));
            let parsed = self.parse(some.iter().map(|&(index, _)| entries[index].clone()).zip(tails).collect()).await?;
            some.iter().zip(parsed).for_each(|(&(index, _), file)| found[index] = file);
        }
        Ok(found)
    }

    async fn parse(&self, tails: Vec<(Arc<Entry>, Result<Tail>)>) -> Result<Vec<Result<DataFile>>> {
        let context = self.context.clone();
        let place = self.place.clone();
        let mut last = Arc::<Protection>::default();
        let parse = move |(entry, tail): (Arc<Entry>, Result<Tail>)| {
            let (fetched, kept) = match tail? {
                Tail::Kept(kept) => {
                    let bytes = Bytes::from(kept.bytes.read_range(0, entry.size as usize)?);
                    (Fetched { bytes, version: None, protection: (*kept.protection).clone() }, None)
                }
                Tail::Ahead(fetched, share) => {
                    let bytes = Arc::new(share.hold(fetched.bytes.clone()));
                    (fetched, Some(bytes as _))
                }
                Tail::Second(fetched) if fetched.bytes.len() as u64 == entry.size && place.is_remote() => {
                    let bytes = context.stash.shelve(&fetched.bytes);
                    (fetched, bytes)
                }
                Tail::First(fetched) | Tail::Second(fetched) => (fetched, None),
                Tail::Unread => return Err(Error::failed("a footer was not read")),
            };
            if *last != fetched.protection {
                last = Arc::new(fetched.protection);
            }
            let mut metadata = context.parser.metadata_of(&fetched.bytes, entry.size)?;
            if let Some(log) = &context.log {
                metadata.schema = log.labelled(&metadata.schema);
            }
            let file = DataFile { metadata, protection: last.clone(), entry: entry.clone() };
            context.census.iter().for_each(|census| census.note_footer(&place, &file, &fetched.bytes));
            if let Some(bytes) = kept {
                context.stash.keep(&place, Kept { entry, bytes, version: fetched.version, protection: last.clone() });
            }
            Ok(file)
        };
        self.context.resources.aside(move || tails.into_iter().map(parse).collect()).await
    }
}
