//! Remembers which partitions had nothing to do, for as long as their listings and the settings stay the same,
//! and which ones the budgets have put off.

use std::collections::BTreeMap;
use std::hash::Hash;

use hashbrown::HashSet;
use jiff::Timestamp;
use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3;

use crate::config::Settings;
use crate::model::group::Limits;
use crate::model::summary::{Code, PartitionSummary, Status};
use crate::store::Listing;
use crate::table::state::State;
use crate::table::state::plan_cache::{self, CacheFile, CachedPlan};
use crate::table::{Partition, idle};

/// A partition that leaves more files alone is being written to, and would only make the cache large.
const MAX_SKIPPED: usize = 1000;

#[derive(Default)]
struct TableCache {
    stored: CacheFile,
    /// What this run has changed. A wait of zero is over.
    changes: CacheFile,
    will_be_saved: bool,
    /// The ids of the partitions that exist.
    existing: HashSet<String>,
}

/// The cache of each table that was loaded, by the URL of its state.
#[derive(Default)]
pub struct PlanCache(Mutex<BTreeMap<String, TableCache>>);

/// Hashes all that a partition's plan follows from, but for its files' protection. Returns `None` if the plan must not be cached.
pub fn key(
    partition: &Partition,
    listing: &Listing,
    settings: &Settings,
    limits: Limits,
    now: Timestamp,
) -> Option<String> {
    let mut hash = Xxh3::new();
    (env!("CARGO_PKG_VERSION"), settings.layout.fingerprint(), &settings.sort, settings.min_age, settings.min_files)
        .hash(&mut hash);
    (settings.rewrite_all, settings.not_bucketed, settings.merge_schema).hash(&mut hash);
    (settings.any_names, settings.not_in_a_table, settings.merges_in_tiers).hash(&mut hash);
    (settings.allows_cold, settings.allows_replicated).hash(&mut hash);
    // These move a little with the free space on the spill disk.
    [limits.bytes, limits.bookkeeping].map(|limit| limit.max(1).ilog2()).hash(&mut hash);
    let is_excluded = |name: &str| partition.is_excluded(&settings.filter, name);
    for entry in &listing.files {
        let is_young = idle::is_young(settings, entry, now);
        (&entry.name, entry.size, &entry.identity, entry.tier, is_young, is_excluded(&entry.name)).hash(&mut hash);
    }
    listing.links.iter().chain(&listing.unnameable).for_each(|name| (name, is_excluded(name)).hash(&mut hash));
    partition.table.fingerprint(partition, listing, hash).map(|key| format!("{key:032x}"))
}

/// Whether a later run may take this plan on trust. Anything that is wrong, or waits for time to pass, is looked at by
/// every run. So is an archived file that the listing does not show as one.
pub fn is_up_to_date(summary: &PartitionSummary, listing: &Listing) -> bool {
    let files = &summary.skipped_files;
    let listed_as_archived = listing.entries().filter(|entry| entry.is_archived()).count();
    (matches!(summary.verdict.status, Status::Unchanged | Status::Skipped) || summary.verdict.code == Code::TooYoung)
        && summary.verdict.code != Code::InTiers
        && summary.needs_any_names.is_none()
        && files.len() <= MAX_SKIPPED
        && files.iter().filter(|file| file.code == Code::Archived).count() <= listed_as_archived
        && !files.iter().any(|file| file.code.is_failure() || matches!(file.code, Code::Replayed | Code::Locked))
}

impl PlanCache {
    /// Loads a table's cache. `existing` has the ids of the table's partitions that were found.
    pub async fn load(&self, state: &State, existing: HashSet<String>, is_dry_run: bool) {
        let stored = plan_cache::load(state).await;
        let will_be_saved = stored.is_ok() && !is_dry_run && state.may_hold_cache().await;
        let cache =
            TableCache { stored: stored.unwrap_or_default().0, changes: CacheFile::default(), will_be_saved, existing };
        self.0.lock().insert(state.folder.url(), cache);
    }

    fn with<T>(&self, partition: &Partition, visit: impl FnOnce(&mut TableCache) -> T) -> Option<T> {
        self.0.lock().get_mut(&partition.table.info().state.folder.url()).map(visit)
    }

    pub fn get(&self, partition: &Partition, key: &str) -> Option<CachedPlan> {
        self.with(partition, |cache| {
            cache.stored.partitions.get(&partition.id).filter(|plan| plan.key == key).cloned()
        })?
    }

    /// Returns whether the next run will know the plan too.
    pub fn insert(&self, partition: &Partition, plan: CachedPlan) -> bool {
        let insert = |cache: &mut TableCache| {
            cache.changes.partitions.insert(partition.id.clone(), plan);
            cache.will_be_saved
        };
        self.with(partition, insert).unwrap_or(false)
    }

    /// Returns for how many runs in a row the partition has been put off.
    pub fn waits(&self, partition: &Partition) -> u32 {
        self.with(partition, |cache| cache.stored.waits.get(&partition.id).copied()).flatten().unwrap_or(0)
    }

    pub fn note_wait(&self, partition: &Partition, is_put_off: bool) {
        let before = self.waits(partition);
        let waits = if is_put_off { before.saturating_add(1) } else { 0 };
        if waits != before {
            self.with(partition, |cache| cache.changes.waits.insert(partition.id.clone(), waits));
        }
    }

    /// Saves a table's cache. If that fails, the next run reads some footers again. `is_complete` says that every partition was found.
    pub async fn save(&self, state: &State, is_complete: bool) {
        let Some(TableCache { changes, existing, .. }) = self.0.lock().remove(&state.folder.url()) else { return };
        if changes.partitions.is_empty() && changes.waits.is_empty() {
            return;
        }
        let apply = |file: &mut CacheFile| {
            file.partitions.extend(changes.partitions);
            file.waits.extend(changes.waits);
            file.partitions.retain(|id, _| !is_complete || existing.contains(id));
            file.waits.retain(|id, waits| *waits > 0 && (!is_complete || existing.contains(id)));
        };
        if state.may_hold_cache().await && state.begin().await.is_ok() {
            let _ = plan_cache::update(state, apply).await;
        }
    }
}
