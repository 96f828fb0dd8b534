//! What a run knows of a table with a log.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;
use lakepress_core::error::Result;
use lakepress_core::file::Entry;
use lakepress_core::schema::Schema;
use parking_lot::Mutex;

use super::index::View;
use super::{FileId, Log};
use crate::model::summary::SkippedFile;
use crate::store::{Listing, Location};

pub struct OpenLog {
    pub table: Arc<dyn Log>,
    pub view: Arc<View>,
    /// With the table's names for their leaves, by their fingerprints.
    schemas: Mutex<HashMap<u128, Arc<Schema>>>,
    /// The data files that each file of deletes by place was found to name.
    pub targets: Mutex<HashMap<String, Vec<String>>>,
    groups: AtomicU32,
    /// Set once a commit has been tried, to its id if it was made.
    pub commit: Mutex<Option<Option<String>>>,
}

impl OpenLog {
    pub fn new(table: Arc<dyn Log>) -> Self {
        let (schemas, targets, groups, commit) = Default::default();
        Self { view: Arc::new(View::new(table.clone())), table, schemas, targets, groups, commit }
    }

    pub fn top(&self) -> Location {
        Location { store: self.view.clone(), folder: self.view.root.clone() }
    }

    pub fn id_of(&self, place: &Location, entry: &Entry) -> Result<FileId> {
        self.view.id_of(&place.key(&entry.name))
    }

    pub fn labelled(&self, schema: &Schema) -> Arc<Schema> {
        let label = || Arc::new(self.table.snapshot().columns.label(schema));
        self.schemas.lock().entry(schema.fingerprint).or_insert_with(label).clone()
    }

    pub fn reason_to_leave(&self, place: &Location, entry: &Entry) -> Option<SkippedFile> {
        let (code, reason) = self.view.reason_to_leave(self.id_of(place, entry).ok()?)?;
        Some(SkippedFile::new(&entry.name, code, reason))
    }

    /// The first of so many numbers for groups.
    pub fn reserve_numbers(&self, count: u32) -> u32 {
        self.groups.fetch_add(count, Relaxed)
    }

    /// All that the log adds to a partition's listing, as far as a plan follows from it.
    pub fn digest(&self, place: &Location, listing: &Listing, hash: &mut impl Hasher) {
        self.table.snapshot().columns.all.hash(hash);
        let ids = Vec::from_iter(listing.entries().filter_map(|entry| self.id_of(place, entry).ok()));
        self.table.delete_files_of(&ids).iter().for_each(|delete| delete.path.hash(hash));
        for id in ids {
            (self.table.path_of(id), self.view.file(id).deleted, self.view.reason_to_leave(id).is_some()).hash(hash);
        }
    }
}
