//! Brings a group's inputs within reach of the rewrite.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::task::spawn_blocking;

use super::context::Context;
use crate::config::units::{KIB, MIB};
use crate::error::Result;
use crate::model::file::{DataFile, Original};
use crate::model::schema::Schema;
use crate::rewrite::predict::Pick;
use crate::rewrite::{Input, Reading};
use crate::scratch::{Shelf, Source};
use crate::store::ranged::RangedFile;
use crate::store::{Location, Read};

/// Larger files are downloaded in ranges of this size.
const RANGE: u64 = 8 * MIB;
/// A local file is opened anew for every column chunk. Below this size, that costs more than a copy.
const SMALL_CHUNK: u64 = 16 * KIB;

#[derive(Clone)]
pub struct Fetched {
    pub input: Input,
    pub original: Original,
    pub version: Option<String>,
}

/// A file's bytes, and its version.
type Download = (Arc<dyn Source>, Option<String>);

/// Whether a file is read where it lies, a range at a time, and not copied first.
pub fn is_read_in_place(place: &Location, file: &DataFile, is_sample: bool) -> bool {
    let chunks = (file.facts.row_groups * file.facts.schema.leaves.len()).max(1) as u64;
    let is_local = !place.is_remote();
    let is_large = file.entry.size > if is_local && is_sample { 2 * MIB } else { RANGE };
    (is_local && file.entry.size / chunks >= SMALL_CHUNK) || (is_large && (is_local || is_sample))
}

pub struct Fetcher<'a> {
    pub context: &'a Arc<Context>,
    pub place: &'a Location,
    pub shelf: Arc<Shelf>,
    /// A sample needs only parts of its files, and no hashes.
    pub is_sample: bool,
}

impl<'a> Fetcher<'a> {
    /// It writes nothing, not even a spill file, so a dry run may use it.
    pub fn for_sample(context: &'a Arc<Context>, place: &'a Location) -> Self {
        Self { context, place, shelf: Arc::new(Shelf::unbounded()), is_sample: true }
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
        let read_of = |file: &DataFile| Read::listed(&self.place.folder, &file.entry);
        let is_small = |file: &&&DataFile| !self.is_read_in_place(file) && file.entry.size <= RANGE;
        let small_bytes = files.iter().filter(is_small).map(|file| file.entry.size).sum();
        let _room = if small_bytes > 0 { self.context.budget.transfers.take(small_bytes).await } else { None };
        let mut small = self
            .place
            .store
            .read_all(files.iter().filter(is_small).map(|file| read_of(file)).collect())
            .await
            .into_iter();
        let mut downloads = Vec::new();
        for file in files {
            let download: Result<Download> = match is_small(&file).then(|| small.next()).flatten() {
                Some(fetched) => fetched.map(|fetched| (Arc::new(fetched.bytes) as _, fetched.version)),
                None if self.is_read_in_place(file) => {
                    Ok((Arc::new(RangedFile::new(self.place.store.clone(), read_of(file), 0..file.entry.size)), None))
                }
                None => self.in_ranges(read_of(file), file.entry.size).await,
            };
            downloads.push(((&file.entry).into(), file.facts.schema.clone(), download));
        }
        let (context, shelf, is_sample) = (self.context.clone(), self.shelf.clone(), self.is_sample);
        let open = move |(file, schema, download): (_, Arc<Schema>, Result<Download>)| {
            let (source, version) = download?;
            let footer = context.inspector.footer_of(&*source)?;
            let content = if is_sample { String::new() } else { source.content_hash()? };
            let source = source.in_memory().map(|bytes| shelf.put(bytes)).transpose()?.unwrap_or(source);
            let how = Reading { schema: &schema, page_limit: context.page_limit(), is_sample };
            Ok(Fetched { input: Input::open(source, footer, how)?, original: Original { file, content }, version })
        };
        Ok(spawn_blocking(move || downloads.into_iter().map(open).collect()).await?)
    }

    async fn in_ranges(&self, read: Read, size: u64) -> Result<Download> {
        let extent = self.shelf.reserve(size)?;
        let copy = async |offset: u64| {
            let _room = self.context.budget.transfers.take(RANGE).await;
            let fetched = self.place.store.read(read.part(offset..size.min(offset + RANGE))).await?;
            let extent = extent.clone();
            spawn_blocking(move || extent.write_at(offset, &fetched.bytes).map(|()| fetched.version)).await?
        };
        let copies: Vec<_> = (0..size).step_by(RANGE as usize).map(&copy).collect();
        let version = stream::iter(copies).buffered(8).try_fold(None, async |_, version| Ok(version)).await?;
        Ok((Arc::new(extent), version))
    }
}
