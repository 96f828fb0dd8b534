//! Remembers which partitions had nothing to do, for as long as their listings and the settings stay the same.

use std::collections::BTreeMap;
use std::hash::Hash;

use hashbrown::HashSet;
use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3;

use super::context::Context;
use super::survey;
use crate::model::summary::{Code, PartitionSummary, Status};
use crate::store::Listing;
use crate::table::plain::settled::{self, Known, Partitions};
use crate::table::plain::{Partition, PlainTable};

/// A partition that leaves more files alone is being written to, and would only make the record large.
const MAX_SKIPPED: usize = 1000;

#[derive(Default)]
struct Notes {
    stored: Partitions,
    learned: Partitions,
    /// The ids of the partitions that exist.
    seen: HashSet<String>,
}

/// By a table's root. Tables that were not loaded are not remembered.
#[derive(Default)]
pub struct Memo(Mutex<BTreeMap<String, Notes>>);

/// All that a partition's plan follows from, but for its files' protection.
pub fn key(context: &Context, partition: &Partition, listing: &Listing) -> String {
    let (settings, now, mut hash) = (&context.settings, context.session.actor.machine.now(), Xxh3::new());
    (env!("CARGO_PKG_VERSION"), settings.layout.fingerprint(), &settings.sort, settings.min_age, settings.min_files)
        .hash(&mut hash);
    (settings.rewrite_all, settings.not_bucketed, settings.merge_schema).hash(&mut hash);
    // These move a little with the free space on the spill disk.
    [context.limits.bytes, context.limits.bookkeeping].map(|limit| limit.max(1).ilog2()).hash(&mut hash);
    let path = &partition.place.folder[context.session.top.folder.len()..];
    let is_excluded = |name: &str| settings.filter.excludes(&format!("{path}{name}"));
    for entry in &listing.files {
        let is_young = survey::is_young(settings, entry, now);
        (&entry.name, entry.size, &entry.identity, entry.archived, is_young, is_excluded(&entry.name)).hash(&mut hash);
    }
    listing.links.iter().chain(&listing.unnameable).for_each(|name| (name, is_excluded(name)).hash(&mut hash));
    format!("{:032x}", hash.digest128())
}

/// Anything that is wrong is looked at, and reported, by every run.
pub fn is_settled(summary: &PartitionSummary) -> bool {
    let files = &summary.skipped_files;
    (matches!(summary.verdict.status, Status::Unchanged | Status::Skipped) || summary.verdict.code == Code::TooYoung)
        && files.len() <= MAX_SKIPPED
        && !files.iter().any(|file| file.code.is_failure() || matches!(file.code, Code::Replayed | Code::Archived))
}

impl Memo {
    /// `partitions` are those of the table that were found.
    pub async fn load(&self, table: &PlainTable, partitions: HashSet<String>) {
        let stored = settled::load(table).await.map(|(stored, _)| stored).unwrap_or_default();
        self.0.lock().insert(table.root.folder.clone(), Notes { stored, seen: partitions, ..Notes::default() });
    }

    pub fn recall(&self, partition: &Partition, key: &str) -> Option<Known> {
        let tables = self.0.lock();
        tables.get(&partition.table.root.folder)?.stored.get(&partition.id).filter(|known| known.key == key).cloned()
    }

    pub fn note(&self, partition: &Partition, known: Known) {
        if let Some(notes) = self.0.lock().get_mut(&partition.table.root.folder) {
            notes.learned.insert(partition.id.clone(), known);
        }
    }

    /// If this fails, the next run reads some footers again. `is_whole` says that every partition was found.
    pub async fn save(&self, table: &PlainTable, is_whole: bool) {
        let notes = self.0.lock().remove(&table.root.folder);
        let Some(Notes { learned, seen, .. }) = notes.filter(|notes| !notes.learned.is_empty()) else { return };
        // Readers can trip over a state inside the table, so only real work begins one.
        if table.root.contains(&table.state) && !table.state.store.exists(&table.state.folder).await.unwrap_or(false) {
            return;
        }
        let change = |partitions: &mut Partitions| {
            partitions.retain(|id, _| !is_whole || seen.contains(id));
            partitions.extend(learned);
        };
        if table.begin_state().await.is_ok() {
            let _ = settled::update(table, change).await;
        }
    }
}
