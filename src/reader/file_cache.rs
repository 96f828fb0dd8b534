//! Small files that planning has read whole, kept so that the rewrite need not read them again.
//!
//! Each was read on the condition of its identity, and the swap checks that identity against a fresh listing.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytes::Bytes;
use hashbrown::HashMap;
use lakepress_core::file::{Entry, Protection};
use lakepress_core::spill::{Share, Source, SpillBuffer};
use parking_lot::Mutex;

use crate::config::Settings;
use crate::runtime::resources::Resources;
use crate::store::Location;

#[derive(Clone)]
pub struct Kept {
    pub entry: Arc<Entry>,
    pub bytes: Arc<dyn Source>,
    pub version: Option<String>,
    pub protection: Arc<Protection>,
}

pub struct Stash {
    resources: Arc<Resources>,
    /// By folder, and then by name.
    files: Mutex<HashMap<String, HashMap<String, Kept>>>,
    /// What may yet be read whole although a plan needs only its footer.
    ahead_left: AtomicU64,
    disk: SpillBuffer,
    disk_left: AtomicU64,
    /// Set once the work has begun. A partition that is planned again from then on is about to be rewritten.
    pub is_at_work: AtomicBool,
}

fn spend(left: &AtomicU64, bytes: u64) -> bool {
    left.try_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).is_ok()
}

impl Stash {
    pub fn new(resources: &Arc<Resources>, settings: &Settings) -> Self {
        let ahead = settings.max_bytes.unwrap_or(u64::MAX);
        let disk = resources.stash_disk;
        let [ahead_left, disk_left] = [ahead, disk].map(|bytes| if settings.dry_run { 0 } else { bytes }.into());
        let disk = SpillBuffer::new(0, &resources.spill_dir);
        Self {
            resources: resources.clone(),
            files: Mutex::default(),
            ahead_left,
            disk,
            disk_left,
            is_at_work: false.into(),
        }
    }

    /// Memory for a file that is likely to be rewritten. Some is always left for the groups that are under way.
    pub fn room_ahead(&self, entry: &Entry) -> Option<Share> {
        const BOOKKEEPING: u64 = 300;
        let Resources { buffer_left, buffer_bytes, .. } = &*self.resources;
        let is_wanted =
            buffer_left.load(Relaxed) >= entry.size + buffer_bytes / 8 && spend(&self.ahead_left, entry.size);
        is_wanted.then(|| Share::take(buffer_left, entry.size + BOOKKEEPING)).flatten()
    }

    /// Whether a file that there is no memory for should be read whole all the same, and wait on the spill disk.
    pub fn wants_on_disk(&self, entry: &Entry) -> bool {
        self.is_at_work.load(Relaxed) && self.disk_left.load(Relaxed) >= entry.size
    }

    /// A place for bytes that a request has been spent on: memory, else the spill disk. A dry run writes nothing there.
    pub fn shelve(&self, bytes: &Bytes) -> Option<Arc<dyn Source>> {
        match Share::take(&self.resources.buffer_left, bytes.size()) {
            Some(share) => Some(Arc::new(share.hold(bytes.clone()))),
            None => spend(&self.disk_left, bytes.size()).then(|| self.disk.put(bytes).ok()).flatten(),
        }
    }

    pub fn keep(&self, place: &Location, file: Kept) {
        self.files.lock().entry_ref(&place.folder).or_default().insert(file.entry.name.clone(), file);
    }

    pub fn get(&self, place: &Location, entry: &Entry) -> Option<Kept> {
        self.files.lock().get(&place.folder)?.get(&entry.name).filter(|kept| *kept.entry == *entry).cloned()
    }

    /// As [`Self::get`], for the last time.
    pub fn take(&self, place: &Location, entry: &Entry) -> Option<Kept> {
        self.files.lock().get_mut(&place.folder)?.remove(&entry.name).filter(|kept| *kept.entry == *entry)
    }

    pub fn forget(&self, place: &Location) {
        self.files.lock().remove(&place.folder);
    }
}
