//! Caches the small files that planning has read whole, so that the rewrite need not read them again.
//!
//! Each was read on the condition of its identity, and a swap checks that identity against a fresh listing.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytes::Bytes;
use hashbrown::HashMap;
use lakepress_core::file::{Entry, Protection};
use lakepress_core::spill::{MemoryShare, Source, SpillBuffer};
use parking_lot::Mutex;

use super::folder::Folder;
use crate::config::Settings;
use crate::runtime::resources::Resources;

#[derive(Clone)]
pub struct CachedFile {
    pub entry: Arc<Entry>,
    pub bytes: Arc<dyn Source>,
    pub version: Option<String>,
    pub protection: Arc<Protection>,
}

pub struct FileCache {
    resources: Arc<Resources>,
    /// The files are found by their folder, and then by their name.
    files: Mutex<HashMap<String, HashMap<String, CachedFile>>>,
    /// The bytes that may yet be read whole although a plan needs only their footers.
    read_ahead_left: AtomicU64,
    disk: SpillBuffer,
    disk_left: AtomicU64,
    has_work_begun: AtomicBool,
}

fn try_spend(left: &AtomicU64, bytes: u64) -> bool {
    left.try_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).is_ok()
}

impl FileCache {
    pub(super) fn new(resources: &Arc<Resources>, settings: &Settings) -> Self {
        let unless_dry_run = |bytes: u64| AtomicU64::new(if settings.dry_run { 0 } else { bytes });
        Self {
            resources: resources.clone(),
            files: Mutex::default(),
            read_ahead_left: unless_dry_run(settings.max_bytes.unwrap_or(u64::MAX)),
            disk: SpillBuffer::new(0, &resources.spill_dir),
            disk_left: unless_dry_run(resources.cache_disk),
            has_work_begun: false.into(),
        }
    }

    /// Says that the work has begun. A partition whose footers are read from then on is about to be rewritten.
    pub fn begin_work(&self) {
        self.has_work_begun.store(true, Relaxed);
    }

    /// Reserves memory for a file that is likely to be rewritten. Some is always left for the groups that are under way.
    pub(super) fn reserve(&self, entry: &Entry) -> Option<MemoryShare> {
        const BOOKKEEPING: u64 = 300;
        let Resources { buffer_left, buffer_bytes, .. } = &*self.resources;
        let has_room = buffer_left.load(Relaxed) >= entry.size + buffer_bytes / 8;
        if !has_room || !try_spend(&self.read_ahead_left, entry.size) {
            return None;
        }
        MemoryShare::take(buffer_left, entry.size + BOOKKEEPING)
    }

    /// Whether a file that there is no memory for should be read whole all the same, and wait on the spill disk.
    pub(super) fn wants_on_disk(&self, entry: &Entry) -> bool {
        self.has_work_begun.load(Relaxed) && self.disk_left.load(Relaxed) >= entry.size
    }

    /// Holds bytes that a request has been spent on: in memory, else on the spill disk. A dry run writes nothing there.
    pub(super) fn hold(&self, bytes: &Bytes) -> Option<Arc<dyn Source>> {
        match MemoryShare::take(&self.resources.buffer_left, bytes.size()) {
            Some(share) => Some(Arc::new(share.hold(bytes.clone()))),
            None if try_spend(&self.disk_left, bytes.size()) => self.disk.put(bytes).ok(),
            None => None,
        }
    }

    pub(super) fn insert(&self, folder: &Folder, file: CachedFile) {
        self.files.lock().entry_ref(&folder.path).or_default().insert(file.entry.name.clone(), file);
    }

    pub(super) fn get(&self, folder: &Folder, entry: &Entry) -> Option<CachedFile> {
        self.files.lock().get(&folder.path)?.get(&entry.name).filter(|cached| *cached.entry == *entry).cloned()
    }

    pub(super) fn remove(&self, folder: &Folder, entry: &Entry) -> Option<CachedFile> {
        self.files.lock().get_mut(&folder.path)?.remove(&entry.name).filter(|cached| *cached.entry == *entry)
    }

    pub fn forget(&self, folder: &Folder) {
        self.files.lock().remove(&folder.path);
    }
}
