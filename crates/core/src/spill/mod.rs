//! Holds bytes between two steps: in memory while an allowance lasts, and then in nameless files.
//!
//! A nameless file goes when its last handle does, so no crash leaves anything in the spill folder.

mod chunk_reader;
mod space;

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::error::{Error, Result};

pub use space::Space;

/// A source of bytes that can be read at any offset, from any thread.
pub trait Source: Send + Sync {
    fn size(&self) -> u64;

    /// Fills `buffer`, or fails.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()>;

    /// Returns all the bytes, if they can be had without a copy.
    fn in_memory(&self) -> Option<&[u8]> {
        None
    }

    /// Returns true if each read is a request to a server.
    fn is_remote(&self) -> bool {
        false
    }

    fn read_range(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.read_at(offset, &mut bytes)?;
        Ok(bytes)
    }

    /// Returns the hash that an `Original` holds as its `content`.
    fn content_hash(&self) -> Result<String> {
        let mut hasher = Hasher::default();
        self.stream(&mut |bytes| {
            hasher.add(bytes);
            Ok(())
        })?;
        Ok(hasher.finish())
    }

    /// Passes all the bytes to `take`, a piece at a time.
    fn stream(&self, take: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        const PIECE: u64 = 1 << 20;
        if let Some(bytes) = self.in_memory() {
            return take(bytes);
        }
        let mut buffer = vec![0; self.size().min(PIECE) as usize];
        (0..self.size()).step_by(PIECE as usize).try_for_each(|offset| {
            let piece = &mut buffer[..(self.size() - offset).min(PIECE) as usize];
            self.read_at(offset, piece)?;
            take(piece)
        })
    }
}

/// A hasher that makes a content hash.
#[derive(Default)]
pub struct Hasher(xxhash_rust::xxh3::Xxh3Default);

impl Hasher {
    pub fn add(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(&self) -> String {
        format!("{:032x}", self.0.digest128())
    }
}

#[inline]
pub fn check_range(size: u64, offset: u64, length: usize) -> Result<()> {
    if offset.saturating_add(length as u64) <= size {
        Ok(())
    } else {
        Err(Error::corrupt("it points past its own end"))
    }
}

impl Source for Bytes {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        check_range(self.size(), offset, buffer.len())?;
        buffer.copy_from_slice(&self[offset as usize..][..buffer.len()]);
        Ok(())
    }

    fn in_memory(&self) -> Option<&[u8]> {
        Some(self)
    }
}

/// A range of bytes in an open file.
#[derive(Clone)]
pub struct Extent {
    file: Arc<File>,
    /// The path that messages name: the file's own, or the folder of a nameless file.
    path: Arc<Path>,
    offset: u64,
    size: u64,
}

impl Extent {
    /// Returns an empty extent at the start of `file`, to be grown with [`Self::append`].
    pub fn new(file: File, path: &Path) -> Self {
        Self { file: Arc::new(file), path: path.into(), offset: 0, size: 0 }
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        const CHECKED_EVERY: u64 = 32 << 10;
        let start = self.offset + offset;
        let length = bytes.len() as u64;
        if start.next_multiple_of(CHECKED_EVERY) < start + length {
            Space::check_write(&self.file, &self.path, length)?;
        }
        self.file
            .write_all_at(bytes, self.offset + offset)
            .map_err(|cause| Error::io(format_args!("write to {}", self.path.display()), &cause))
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.write_at(self.size, bytes)?;
        self.size += bytes.len() as u64;
        Ok(())
    }
}

impl Source for Extent {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        check_range(self.size, offset, buffer.len())?;
        self.file
            .read_exact_at(buffer, self.offset + offset)
            .map_err(|cause| Error::io(format_args!("read back from {}", self.path.display()), &cause))
    }
}

/// A source that reads several others as one.
pub struct Joined {
    /// The sources, each with the offset at which it ends.
    parts: Vec<(u64, Arc<dyn Source>)>,
}

impl Joined {
    pub fn new(sources: impl IntoIterator<Item = Arc<dyn Source>>) -> Self {
        let mut end = 0;
        let with_end = |source: Arc<dyn Source>| {
            end += source.size();
            (end, source)
        };
        Self { parts: sources.into_iter().map(with_end).collect() }
    }
}

impl Source for Joined {
    fn size(&self) -> u64 {
        self.parts.last().map_or(0, |part| part.0)
    }

    fn read_at(&self, mut offset: u64, mut buffer: &mut [u8]) -> Result<()> {
        check_range(self.size(), offset, buffer.len())?;
        while !buffer.is_empty() {
            let (end, source) = &self.parts[self.parts.partition_point(|part| part.0 <= offset)];
            let (head, rest) = buffer.split_at_mut(buffer.len().min((end - offset) as usize));
            source.read_at(offset - (end - source.size()), head)?;
            offset += head.len() as u64;
            buffer = rest;
        }
        Ok(())
    }

    fn stream(&self, take: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.parts.iter().try_for_each(|(_, source)| source.stream(take))
    }
}

/// A reader of a source, from some offset on.
pub struct Stream {
    pub source: Arc<dyn Source>,
    pub offset: u64,
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = buffer.len().min(self.source.size().saturating_sub(self.offset) as usize);
        self.source.read_at(self.offset, &mut buffer[..length]).map_err(io::Error::other)?;
        self.offset += length as u64;
        Ok(length)
    }
}

/// A source that fails once it is told to stop. That ends a transfer between two requests, and not in the middle of one.
pub struct Stoppable(pub Arc<dyn Source>, pub CancellationToken);

impl Source for Stoppable {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        if self.1.is_cancelled() { Err(Error::interrupted()) } else { self.0.read_at(offset, buffer) }
    }
}

/// A part of an allowance of memory, which goes back when it is dropped.
pub struct MemoryShare {
    bytes: u64,
    allowance: Arc<AtomicU64>,
}

impl MemoryShare {
    pub fn take(allowance: &Arc<AtomicU64>, bytes: u64) -> Option<Self> {
        allowance.try_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).ok()?;
        Some(Self { bytes, allowance: allowance.clone() })
    }

    /// Ties the share to `bytes`, so that it goes back only when they are dropped.
    pub fn hold(self, bytes: Bytes) -> Bytes {
        struct Held(Bytes, #[allow(dead_code)] MemoryShare);
        impl AsRef<[u8]> for Held {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }
        Bytes::from_owner(Held(bytes, self))
    }
}

impl Drop for MemoryShare {
    fn drop(&mut self) {
        self.allowance.fetch_add(self.bytes, Relaxed);
    }
}

/// A store for intermediate bytes. It keeps them in memory while its allowances last, and then spills them to disk.
pub struct SpillBuffer {
    /// The bytes of memory that are left. The first allowance with enough room is used.
    allowances: Vec<Arc<AtomicU64>>,
    folder: PathBuf,
    /// The file being filled, up to the end of its last reservation.
    current: Mutex<Option<Extent>>,
    on_disk: Arc<AtomicU64>,
}

impl SpillBuffer {
    /// A new file is begun after this many bytes, so that space comes back as work finishes.
    const FILE_BYTES: u64 = 1 << 30;

    pub fn new(memory: u64, folder: &Path) -> Self {
        Self::sharing(Arc::new(AtomicU64::new(memory)), folder)
    }

    /// Returns a buffer with files of its own, whose memory comes from an allowance that others draw on too.
    pub fn sharing(allowance: Arc<AtomicU64>, folder: &Path) -> Self {
        Self {
            allowances: vec![allowance],
            folder: folder.to_owned(),
            current: Mutex::default(),
            on_disk: Arc::default(),
        }
    }

    /// Adds an allowance of `memory` bytes for this buffer alone, which is used first.
    #[must_use]
    pub fn with_own(mut self, memory: u64) -> Self {
        self.allowances.insert(0, Arc::new(AtomicU64::new(memory)));
        self
    }

    /// Returns a buffer with the same allowances but files of its own, which go as soon as the bytes in them do.
    #[must_use]
    pub fn with_own_files(&self) -> Self {
        let allowances = self.allowances.clone();
        let folder = self.folder.clone();
        let on_disk = self.on_disk.clone();
        Self { allowances, folder, current: Mutex::default(), on_disk }
    }

    /// Returns a buffer that never spills to disk.
    pub fn unbounded() -> Self {
        Self::new(u64::MAX / 2, Path::new(""))
    }

    pub fn put(&self, bytes: &[u8]) -> Result<Arc<dyn Source>> {
        self.store(bytes, || bytes.to_vec().into())
    }

    /// Stores bytes as [`Self::put`] does, but does not copy them if they stay in memory.
    pub fn adopt(&self, bytes: Bytes) -> Result<Arc<dyn Source>> {
        self.store(&bytes, || bytes.clone())
    }

    fn store(&self, bytes: &[u8], own: impl FnOnce() -> Bytes) -> Result<Arc<dyn Source>> {
        if let Some(share) =
            self.allowances.iter().find_map(|allowance| MemoryShare::take(allowance, bytes.len() as u64))
        {
            return Ok(Arc::new(share.hold(own())));
        }
        let extent = self.reserve(bytes.len() as u64)?;
        extent.write_at(0, bytes)?;
        Ok(Arc::new(extent))
    }

    /// Returns the number of bytes that have been spilled to disk so far.
    pub fn spilled(&self) -> u64 {
        self.on_disk.load(Relaxed)
    }

    /// Reserves room on disk, to be filled in any order.
    pub fn reserve(&self, size: u64) -> Result<Extent> {
        let mut current = self.current.lock();
        let mut filled = match current.take().filter(|extent| extent.size < Self::FILE_BYTES) {
            Some(extent) => extent,
            None => nameless_file(&self.folder)?,
        };
        let reserved = Extent { offset: filled.size, size, ..filled.clone() };
        filled.size += size;
        self.on_disk.fetch_add(size, Relaxed);
        *current = Some(filled);
        Ok(reserved)
    }
}

pub fn nameless_file(folder: &Path) -> Result<Extent> {
    let file = std::fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder));
    let failed = |cause| {
        Error::failed(format!(
            "cannot make a spill file in {}: {cause}; name a writable folder with --spill-dir",
            folder.display()
        ))
    };
    Ok(Extent::new(file.map_err(failed)?, folder))
}
