//! Brings data files within reach of the rewrite: in memory, on the spill disk, or where they lie.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use lakepress_core::error::Result;
use lakepress_core::file::{DataFile, Entry, Original, Protection};
use lakepress_core::schema::Schema;
use lakepress_core::spill::{Source, SpillBuffer};
use lakepress_core::units::{KIB, MIB};
use lakepress_rewrite::sample::estimate::Pick;
use lakepress_rewrite::{Input, Reading};
use tokio::task::spawn_blocking;

use super::FileReader;
use super::file_cache::CachedFile;
use super::folder::Folder;
use crate::model::batches;

/// Larger files are downloaded in ranges of this size.
pub const RANGE: u64 = 8 * MIB;
/// A local file is opened anew for every column chunk. Below this size, that costs more than a copy.
const SMALL_CHUNK: u64 = 16 * KIB;
const FILES_PER_BATCH: usize = 128;
const AT_ONCE: usize = 8;

/// What files are fetched for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FetchPurpose {
    /// Only parts of the files are read. Nothing is written, not even a spill file.
    Sample,
    Rewrite,
    /// A journal will record the files, and needs the hashes of their content.
    JournaledRewrite,
}

#[derive(Clone)]
pub struct FetchedFile {
    pub input: Input,
    pub original: Original,
    /// The version that the store will keep when the file is deleted.
    pub version: Option<String>,
}

enum Body {
    /// The bytes are in memory that only the limit on transfers accounts for.
    InTransit(Bytes),
    Held(Arc<dyn Source>),
}

struct Download {
    body: Body,
    version: Option<String>,
}

/// Whether a file is read where it lies, a range at a time, and not copied first.
pub fn is_read_in_place(folder: &Folder, file: &DataFile, purpose: FetchPurpose) -> bool {
    let size = file.entry.size;
    let chunks = (file.metadata.row_groups as usize * file.metadata.schema.leaves.len()).max(1) as u64;
    let is_sample = purpose == FetchPurpose::Sample;
    if folder.is_remote() {
        is_sample && size > RANGE
    } else {
        size / chunks >= SMALL_CHUNK || size > if is_sample { 2 * MIB } else { RANGE }
    }
}

/// Fetches files of one folder.
#[derive(Clone)]
pub struct Fetcher {
    reader: Arc<FileReader>,
    folder: Folder,
    spill_buffer: Arc<SpillBuffer>,
    purpose: FetchPurpose,
}

impl Fetcher {
    pub fn new(reader: &Arc<FileReader>, folder: &Folder, purpose: FetchPurpose) -> Self {
        let spill_buffer =
            if purpose == FetchPurpose::Sample { SpillBuffer::unbounded() } else { reader.resources.spill_buffer() };
        Self { reader: reader.clone(), folder: folder.clone(), spill_buffer: Arc::new(spill_buffer), purpose }
    }

    /// Fetches the files that the picks name, and returns each with its index.
    pub async fn picked(&self, files: &[DataFile], picks: &[Pick]) -> Result<Vec<(usize, Result<FetchedFile>)>> {
        let mut indexes: Vec<_> = picks.iter().map(|pick| pick.file).collect();
        indexes.dedup();
        let fetched = self.fetch(&indexes.iter().map(|&index| &files[index]).collect::<Vec<_>>()).await?;
        Ok(indexes.into_iter().zip(fetched).collect())
    }

    /// Returns one result for each file. Every read is conditional on the identity that was listed.
    pub async fn fetch(&self, files: &[&DataFile]) -> Result<Vec<Result<FetchedFile>>> {
        let batches = batches::up_to(files, RANGE, FILES_PER_BATCH, |file| file.entry.size);
        stream::iter(batches).map(|batch| self.batch(batch)).buffered(AT_ONCE).try_concat().await
    }

    async fn batch(&self, files: &[&DataFile]) -> Result<Vec<Result<FetchedFile>>> {
        let Self { reader, folder, purpose, .. } = self;
        let from_cache = |file: &&DataFile| match purpose {
            FetchPurpose::Sample => reader.cache.get(folder, &file.entry),
            _ => reader.cache.remove(folder, &file.entry),
        };
        let cached = Vec::from_iter(files.iter().map(from_cache));
        let takes_one_read = |file: &DataFile| !is_read_in_place(folder, file, *purpose) && file.entry.size <= RANGE;
        let uncached = files.iter().zip(&cached).filter(|(_, cached)| cached.is_none()).map(|(file, _)| file);
        let small = Vec::from_iter(uncached.filter(|file| takes_one_read(file)).map(|file| &file.entry));
        let small_bytes = small.iter().map(|entry| entry.size).sum();
        let _room = if small_bytes > 0 { reader.resources.transfers.take(small_bytes).await } else { None };
        let reads = Vec::from_iter(small.iter().map(|entry| folder.read_of(entry)));
        let mut answers = if reads.is_empty() { Vec::new() } else { folder.files.read_all(reads).await }.into_iter();
        let mut downloads = Vec::new();
        for (&file, cached) in files.iter().zip(cached) {
            let download = if let Some(cached) = cached {
                Ok(Download { body: Body::Held(cached.bytes), version: cached.version })
            } else if takes_one_read(file)
                && let Some(answer) = answers.next()
            {
                answer.map(|fetched| Download { body: Body::InTransit(fetched.bytes), version: fetched.version })
            } else if is_read_in_place(folder, file, *purpose) {
                folder.open_in_place(&file.entry).map(|source| Download { body: Body::Held(source), version: None })
            } else {
                self.download(&file.entry).await.map(|(source, version)| Download { body: Body::Held(source), version })
            };
            downloads.push((file.entry.clone(), file.protection.clone(), file.metadata.schema.clone(), download));
        }
        let fetcher = self.clone();
        let open = move |(entry, protection, schema, download): (_, _, Arc<Schema>, Result<_>)| {
            fetcher.open(entry, protection, &schema, download?)
        };
        reader.resources.run_blocking(move || downloads.into_iter().map(open).collect()).await
    }

    /// Parses a file's footer, hashes the file if that is wanted, and puts its bytes where they can wait.
    fn open(
        &self,
        entry: Arc<Entry>,
        protection: Arc<Protection>,
        schema: &Schema,
        download: Download,
    ) -> Result<FetchedFile> {
        let Self { reader, folder, spill_buffer, purpose } = self;
        let Download { body, version } = download;
        let source = match &body {
            Body::InTransit(bytes) => Arc::new(bytes.clone()),
            Body::Held(source) => source.clone(),
        };
        let footer = reader.parser.footer_of(&*source)?;
        let content = if *purpose == FetchPurpose::JournaledRewrite { source.content_hash()? } else { String::new() };
        let original = Original { file: (&*entry).into(), content };
        let is_sample = *purpose == FetchPurpose::Sample;
        let source = match body {
            Body::InTransit(bytes) if is_sample => {
                if folder.is_remote()
                    && let Some(bytes) = reader.cache.hold(&bytes)
                {
                    reader.cache.insert(folder, CachedFile { entry, bytes, version: version.clone(), protection });
                }
                source
            }
            Body::InTransit(bytes) if folder.is_remote() => spill_buffer.adopt(bytes)?,
            // A local file can still be read where it lies.
            Body::InTransit(bytes) => spill_buffer.adopt(bytes).or_else(|_| folder.open_in_place(&entry))?,
            Body::Held(source) => source,
        };
        let reading = Reading { schema, page_limit: reader.resources.page_limit(), is_sample };
        Ok(FetchedFile { input: Input::open(source, footer, reading)?, original, version })
    }

    /// Copies a file to the spill disk, in ranges. Returns the copy, and the file's version.
    pub async fn download(&self, entry: &Entry) -> Result<(Arc<dyn Source>, Option<String>)> {
        let read = self.folder.read_of(entry);
        let extent = self.spill_buffer.reserve(entry.size)?;
        let copy = async |offset: u64| {
            let _room = self.reader.resources.transfers.take(RANGE).await;
            let fetched = self.folder.read(read.part(offset..entry.size.min(offset + RANGE))).await?;
            let extent = extent.clone();
            spawn_blocking(move || extent.write_at(offset, &fetched.bytes).map(|()| fetched.version)).await?
        };
        let copies = stream::iter((0..entry.size).step_by(RANGE as usize)).map(&copy);
        let version = copies.buffered(AT_ONCE).try_fold(None, async |_, version| Ok(version)).await?;
        Ok((Arc::new(extent), version))
    }
}
