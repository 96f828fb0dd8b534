//! A stored file as a [`Source`], for threads outside the runtime.

use std::ops::Range;
use std::sync::Arc;

use lakepress_core::error::{Error, Result, optional};
use lakepress_core::file::{Entry, Original};
use lakepress_core::spill::Source;
use tokio::runtime::Handle;

use super::{Listing, Location, Read, Store, local};

/// Every read is one request, on the file's condition.
pub struct RangedFile {
    store: Arc<dyn Store>,
    read: Read,
    range: Range<u64>,
    runtime: Handle,
}

impl RangedFile {
    pub fn new(store: Arc<dyn Store>, read: Read, range: Range<u64>) -> Self {
        Self { store, read, range, runtime: Handle::current() }
    }
}

/// The content hash of a listed file.
pub async fn content_hash(place: &Location, entry: &Entry) -> Result<String> {
    let read = Read::listed(&place.folder, entry);
    if entry.size <= 1 << 20 {
        return place.store.read(read).await?.bytes.content_hash();
    }
    let file = RangedFile::new(place.store.clone(), read, 0..entry.size);
    tokio::task::spawn_blocking(move || file.content_hash()).await?
}

/// Whether a listed file is the original, or a copy of it.
pub async fn is_same(place: &Location, entry: &Entry, original: &Original) -> Result<bool> {
    if entry.size != original.file.size || entry.is_archived() {
        return Ok(entry.identity == original.file.identity);
    }
    Ok(entry.identity == original.file.identity
        || optional(content_hash(place, entry).await)?.is_some_and(|hash| hash == original.content))
}

/// The original as a listing has it under its name. Copying a table, or touching a file, changes only identities.
pub async fn find<'a>(place: &Location, listing: &'a Listing, original: &Original) -> Result<Option<&'a Entry>> {
    let Some(entry) = listing.file(&original.file.name) else { return Ok(None) };
    Ok(is_same(place, entry, original).await?.then_some(entry))
}

/// Each of the files as the listing has it, if it does.
pub async fn find_all<'a>(
    place: &Location,
    listing: &'a Listing,
    files: &[Original],
) -> Result<Vec<Option<&'a Entry>>> {
    let mut found = Vec::with_capacity(files.len());
    for file in files {
        found.push(find(place, listing, file).await?);
    }
    Ok(found)
}

impl Source for RangedFile {
    fn size(&self) -> u64 {
        self.range.end - self.range.start
    }

    fn is_remote(&self) -> bool {
        self.store.local_path("").is_none()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let start = self.range.start.saturating_add(offset);
        let end = start.saturating_add(buffer.len() as u64);
        if end > self.range.end {
            return Err(Error::corrupt("it points past its own end"));
        }
        match self.store.local_path(&self.read.key) {
            _ if buffer.is_empty() => Ok(()),
            Some(path) => local::read_into(&path, self.read.identity.as_deref(), start, buffer),
            None => self
                .runtime
                .block_on(self.store.read(self.read.part(start..end)))
                .map(|fetched| buffer.copy_from_slice(&fetched.bytes)),
        }
    }
}
