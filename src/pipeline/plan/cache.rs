//! Remembers which partitions had nothing to do, for as long as their listings and the settings stay the same,
//! and which ones the budgets have put off.

use std::collections::BTreeMap;
use std::hash::Hash;

use hashbrown::HashSet;
use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3;

use crate::model::summary::{Code, PartitionSummary, Status};
use crate::pipeline::scan::footers;
use crate::runtime::context::Context;
use crate::store::Listing;
use crate::table::plain::{Partition, PlainTable};
use crate::table::state::plan_cache::{self, Known, Record};

/// A partition that leaves more files alone is being written to, and would only make the record large.
const MAX_SKIPPED: usize = 1000;

#[derive(Default)]
struct Notes {
    stored: Record,
    /// What has changed. A wait of zero is over.
    learned: Record,
    will_be_saved: bool,
    /// The ids of the partitions that exist.
    seen: HashSet<String>,
}

/// By a table's root. Tables that were not loaded are not remembered.
#[derive(Default)]
pub struct Memo(Mutex<BTreeMap<String, Notes>>);

/// All that a partition's plan follows from, but for its files' protection.
pub fn key(context: &Context, partition: &Partition, listing: &Listing) -> String {
    let settings = &context.settings;
    let now = context.session.actor.machine.now();
    let mut hash = Xxh3::new();
    (env!("CARGO_PKG_VERSION"), settings.layout.fingerprint(), &settings.sort, settings.min_age, settings.min_files)
        .hash(&mut hash);
    (settings.rewrite_all, settings.not_bucketed, settings.merge_schema).hash(&mut hash);
    (settings.any_names, settings.not_in_a_table, settings.merges_in_tiers).hash(&mut hash);
    (settings.allows_cold, settings.allows_replicated).hash(&mut hash);
    // These move a little with the free space on the spill disk.
    [context.limits.bytes, context.limits.bookkeeping].map(|limit| limit.max(1).ilog2()).hash(&mut hash);
    let path = &partition.place.folder[context.session.top.folder.len()..];
    let is_excluded = |name: &str| settings.filter.excludes(&format!("{path}{name}"));
    for entry in &listing.files {
        let is_young = footers::is_young(settings, entry, now);
        (&entry.name, entry.size, &entry.identity, entry.tier, is_young, is_excluded(&entry.name)).hash(&mut hash);
    }
    listing.links.iter().chain(&listing.unnameable).for_each(|name| (name, is_excluded(name)).hash(&mut hash));
    if let Some(log) = &context.log {
        (&settings.table_order, settings.max_deleted.to_bits()).hash(&mut hash);
        log.digest(&partition.place, listing, &mut hash);
    }
    format!("{:032x}", hash.digest128())
}

/// Anything that is wrong, or waits for time to pass, is looked at by every run. So is an archived file that the listing does not show as one.
pub fn is_settled(summary: &PartitionSummary, listed_as_archived: usize) -> bool {
    let files = &summary.skipped_files;
    (matches!(summary.verdict.status, Status::Unchanged | Status::Skipped) || summary.verdict.code == Code::TooYoung)
        && summary.verdict.code != Code::InTiers
        && summary.needs_any_names.is_none()
        && files.len() <= MAX_SKIPPED
        && files.iter().filter(|file| file.code == Code::Archived).count() <= listed_as_archived
        && !files.iter().any(|file| file.code.is_failure() || matches!(file.code, Code::Replayed | Code::Locked))
}

/// Readers can trip over a state inside the table, so only real work begins one.
async fn may_write(table: &PlainTable) -> bool {
    !table.root.contains(&table.state) || table.state.store.exists(&table.state.folder).await.unwrap_or(false)
}

impl Memo {
    /// `partitions` are those of the table that were found.
    pub async fn load(&self, table: &PlainTable, partitions: HashSet<String>, is_dry_run: bool) {
        let stored = plan_cache::load(table).await;
        let will_be_saved = stored.is_ok() && !is_dry_run && may_write(table).await;
        let notes =
            Notes { stored: stored.unwrap_or_default().0, learned: Record::default(), will_be_saved, seen: partitions };
        self.0.lock().insert(table.root.folder.clone(), notes);
    }

    fn with<T>(&self, partition: &Partition, look: impl FnOnce(&mut Notes) -> Option<T>) -> Option<T> {
        self.0.lock().get_mut(&partition.table.root.folder).and_then(look)
    }

    pub fn recall(&self, partition: &Partition, key: &str) -> Option<Known> {
        self.with(partition, |notes| {
            notes.stored.partitions.get(&partition.id).filter(|known| known.key == key).cloned()
        })
    }

    /// Whether the next run will know it too.
    pub fn note(&self, partition: &Partition, known: Known) -> bool {
        let note = |notes: &mut Notes| {
            notes.learned.partitions.insert(partition.id.clone(), known);
            notes.will_be_saved.then_some(())
        };
        self.with(partition, note).is_some()
    }

    pub fn waits(&self, partition: &Partition) -> u32 {
        self.with(partition, |notes| notes.stored.waits.get(&partition.id).copied()).unwrap_or(0)
    }

    pub fn note_turn(&self, partition: &Partition, is_put_off: bool) {
        let before = self.waits(partition);
        let waits = if is_put_off { before.saturating_add(1) } else { 0 };
        if waits != before {
            self.with(partition, |notes| notes.learned.waits.insert(partition.id.clone(), waits));
        }
    }

    /// If this fails, the next run reads some footers again. `is_whole` says that every partition was found.
    pub async fn save(&self, table: &PlainTable, is_whole: bool) {
        let notes = self.0.lock().remove(&table.root.folder);
        let has_news = |notes: &Notes| !notes.learned.partitions.is_empty() || !notes.learned.waits.is_empty();
        let Some(Notes { learned, seen, .. }) = notes.filter(has_news) else { return };
        let change = |record: &mut Record| {
            record.partitions.extend(learned.partitions);
            record.waits.extend(learned.waits);
            record.partitions.retain(|id, _| !is_whole || seen.contains(id));
            record.waits.retain(|id, waits| *waits > 0 && (!is_whole || seen.contains(id)));
        };
        if may_write(table).await && table.begin_state().await.is_ok() {
            let _ = plan_cache::update(table, change).await;
        }
    }
}
