//! Brings a group's inputs within reach of the rewrite.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use lakepress_core::error::Result;
use lakepress_core::file::{DataFile, Entry, Original};
use lakepress_core::schema::Schema;
use lakepress_core::spill::{Source, SpillBuffer};
use lakepress_core::units::{KIB, MIB};
use lakepress_rewrite::sample::estimate::Pick;
use lakepress_rewrite::{Input, Reading};
use tokio::task::spawn_blocking;

use super::file_cache::Kept;
use crate::runtime::context::Context;
use crate::store::ranged::RangedFile;
use crate::store::{Location, Read};

/// Larger files are downloaded in ranges of this size.
pub const RANGE: u64 = 8 * MIB;
/// A local file is opened anew for every column chunk. Below this size, that costs more than a copy.
const SMALL_CHUNK: u64 = 16 * KIB;

#[derive(Clone)]
pub struct Fetched {
    pub input: Input,
    pub original: Original,
    pub version: Option<String>,
}

/// How a file's bytes were come by.
enum Download {
    /// They are in memory that only the gate for transfers accounts for.
    Fresh(Bytes, Option<String>),
    Placed(Arc<dyn Source>, Option<String>),
}

/// Whether a file is read where it lies, a range at a time, and not copied first.
pub fn is_read_in_place(place: &Location, file: &DataFile, is_sample: bool) -> bool {
    let chunks = (file.metadata.row_groups as usize * file.metadata.schema.leaves.len()).max(1) as u64;
    let is_local = !place.is_remote();
    let is_large = file.entry.size > if is_local && is_sample { 2 * MIB } else { RANGE };
    (is_local && file.entry.size / chunks >= SMALL_CHUNK) || (is_large && (is_local || is_sample))
}

fn in_place(place: &Location, entry: &Entry) -> Arc<dyn Source> {
    Arc::new(RangedFile::new(place.store.clone(), Read::listed(&place.folder, entry), 0..entry.size))
}

pub struct Fetcher<'a> {
    pub context: &'a Arc<Context>,
    pub place: &'a Location,
    pub spill_buffer: Arc<SpillBuffer>,
    /// A sample needs only parts of its files. Only a journal needs their hashes.
    pub is_sample: bool,
}

impl<'a> Fetcher<'a> {
    /// In a dry run it writes nothing, not even a spill file.
    pub fn for_sample(context: &'a Arc<Context>, place: &'a Location) -> Self {
        Self { context, place, spill_buffer: Arc::new(SpillBuffer::unbounded()), is_sample: true }
    }

    /// Each of the files that the picks name, with its index.
    pub async fn picked(&self, files: &[DataFile], picks: &[Pick]) -> Result<Vec<(usize, Result<Fetched>)>> {
        let mut indexes: Vec<_> = picks.iter().map(|pick| pick.file).collect();
        indexes.dedup();
        let fetched = self.fetch(&indexes.iter().map(|&index| &files[index]).collect::<Vec<_>>()).await?;
        Ok(indexes.into_iter().zip(fetched).collect())
    }

    /// One result for each file. Every read is conditional on the identity that was listed.
    pub async fn fetch(&self, files: &[&DataFile]) -> Result<Vec<Result<Fetched>>> {
        let mut batches = Vec::new();
        let mut rest = files;
        while !rest.is_empty() {
            let mut bytes = 0;
            let fits = |file: &&&DataFile| {
                bytes += file.entry.size;
                bytes <= RANGE
            };
            let (batch, later) = rest.split_at(rest.iter().take(128).take_while(fits).count().max(1));
            batches.push(self.batch(batch));
            rest = later;
        }
        stream::iter(batches).buffered(8).try_concat().await
    }

    fn is_read_in_place(&self, file: &DataFile) -> bool {
        is_read_in_place(self.place, file, self.is_sample)
    }

    async fn batch(&self, files: &[&DataFile]) -> Result<Vec<Result<Fetched>>> {
        let context = self.context.clone();
        let place = self.place.clone();
        let is_sample = self.is_sample;
        let stash = &self.context.stash;
        let read_of = |file: &DataFile| Read::listed(&self.place.folder, &file.entry);
        let kept =
            |file: &&DataFile| if is_sample { stash.get(&place, &file.entry) } else { stash.take(&place, &file.entry) };
        let kept: Vec<_> = files.iter().map(kept).collect();
        let is_small = |file: &DataFile| !self.is_read_in_place(file) && file.entry.size <= RANGE;
        let small =
            || files.iter().zip(&kept).filter(|(file, kept)| kept.is_none() && is_small(file)).map(|(file, _)| file);
        let small_bytes: u64 = small().map(|file| file.entry.size).sum();
        let reads: Vec<_> = small().map(|file| read_of(file)).collect();
        let _room = if small_bytes > 0 { self.context.resources.transfers.take(small_bytes).await } else { None };
        let mut small = if reads.is_empty() { Vec::new() } else { place.store.read_all(reads).await }.into_iter();
        let mut downloads = Vec::new();
        for (file, kept) in files.iter().zip(kept) {
            let download = match (kept.is_none() && is_small(file)).then(|| small.next()).flatten() {
                Some(fetched) => fetched.map(|fetched| Download::Fresh(fetched.bytes, fetched.version)),
                None if let Some(kept) = kept => Ok(Download::Placed(kept.bytes, kept.version)),
                None if self.is_read_in_place(file) => Ok(Download::Placed(in_place(&place, &file.entry), None)),
                None => self
                    .in_ranges(read_of(file), file.entry.size)
                    .await
                    .map(|(source, version)| Download::Placed(source, version)),
            };
            downloads.push((file.entry.clone(), file.protection.clone(), file.metadata.schema.clone(), download));
        }
        let spill_buffer = self.spill_buffer.clone();
        let open = move |(entry, protection, schema, download): (Arc<Entry>, _, Arc<Schema>, Result<Download>)| {
            let (source, version, fresh): (Arc<dyn Source>, _, _) = match download? {
                Download::Fresh(bytes, version) => (Arc::new(bytes.clone()), version, Some(bytes)),
                Download::Placed(source, version) => (source, version, None),
            };
            let footer = context.parser.footer_of(&*source)?;
            let content = if is_sample || context.log.is_some() { String::new() } else { source.content_hash()? };
            let source = match fresh {
                Some(bytes) if is_sample => {
                    if let Some(bytes) = place.is_remote().then(|| context.stash.shelve(&bytes)).flatten() {
                        context
                            .stash
                            .keep(&place, Kept { entry: entry.clone(), bytes, version: version.clone(), protection });
                    }
                    source
                }
                // A local file can still be read where it lies.
                Some(bytes) if !place.is_remote() => {
                    spill_buffer.adopt(bytes).unwrap_or_else(|_| in_place(&place, &entry))
                }
                Some(bytes) => spill_buffer.adopt(bytes)?,
                None => source,
            };
            let how = Reading { schema: &schema, page_limit: context.page_limit(), is_sample };
            let original = Original { file: (&*entry).into(), content };
            Ok(Fetched { input: Input::open(source, footer, how)?, original, version })
        };
        self.context.resources.aside(move || downloads.into_iter().map(open).collect()).await
    }

    /// A copy of a file on the spill disk.
    pub async fn download(&self, read: Read, size: u64) -> Result<Arc<dyn Source>> {
        self.in_ranges(read, size).await.map(|(source, _)| source)
    }

    /// The copy, and the file's version.
    async fn in_ranges(&self, read: Read, size: u64) -> Result<(Arc<dyn Source>, Option<String>)> {
        let extent = self.spill_buffer.reserve(size)?;
        let copy = async |offset: u64| {
            let _room = self.context.resources.transfers.take(RANGE).await;
            let fetched = self.place.store.read(read.part(offset..size.min(offset + RANGE))).await?;
            let extent = extent.clone();
            spawn_blocking(move || extent.write_at(offset, &fetched.bytes).map(|()| fetched.version)).await?
        };
        let copies: Vec<_> = (0..size).step_by(RANGE as usize).map(&copy).collect();
        let version = stream::iter(copies).buffered(8).try_fold(None, async |_, version| Ok(version)).await?;
        Ok((Arc::new(extent), version))
    }
}
