//! Reads a stored file as a [`Source`] from threads outside the runtime, and compares files by their content.

use std::ops::Range;
use std::sync::Arc;

use lakepress_core::error::{Error, Result, optional};
use lakepress_core::file::{Entry, Original};
use lakepress_core::spill::Source;
use tokio::runtime::Handle;

use super::{Listing, Location, Read, Store, local};

/// A range of a stored file. Every read is one request, which fails if the file no longer has the wanted identity.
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

/// Reads a listed file, and returns the hash of its content.
pub async fn content_hash(location: &Location, entry: &Entry) -> Result<String> {
    let read = Read::listed(&location.folder, entry);
    if entry.size <= 1 << 20 {
        return location.store.read(read).await?.bytes.content_hash();
    }
    let file = RangedFile::new(location.store.clone(), read, 0..entry.size);
    tokio::task::spawn_blocking(move || file.content_hash()).await?
}

/// Returns true if a listed file is the original, or a copy of it.
pub async fn is_same(location: &Location, entry: &Entry, original: &Original) -> Result<bool> {
    if entry.size != original.file.size || entry.is_archived() {
        return Ok(entry.identity == original.file.identity);
    }
    Ok(entry.identity == original.file.identity
        || optional(content_hash(location, entry).await)?.is_some_and(|hash| hash == original.content))
}

/// Returns the listed file that has the original's name, if it is the original or a copy. Copies count because copying
/// a table, or touching a file, changes only identities.
pub async fn find<'a>(location: &Location, listing: &'a Listing, original: &Original) -> Result<Option<&'a Entry>> {
    let Some(entry) = listing.file(&original.file.name) else { return Ok(None) };
    Ok(is_same(location, entry, original).await?.then_some(entry))
}

/// Returns the result of [`find`] for each of the files, in order.
pub async fn find_all<'a>(
    location: &Location,
    listing: &'a Listing,
    files: &[Original],
) -> Result<Vec<Option<&'a Entry>>> {
    let mut found = Vec::with_capacity(files.len());
    for file in files {
        found.push(find(location, listing, file).await?);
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
        if buffer.is_empty() {
            return Ok(());
        }
        if let Some(path) = self.store.local_path(&self.read.key) {
            return local::read_into(&path, self.read.identity.as_deref(), start, buffer);
        }
        let fetched = self.runtime.block_on(self.store.read(self.read.part(start..end)))?;
        buffer.copy_from_slice(&fetched.bytes);
        Ok(())
    }
}
