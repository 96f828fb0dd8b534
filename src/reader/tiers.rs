//! Leaves files in cold storage classes unread: a read costs a fee or moves them to a dearer tier, and a delete can cost months.

use std::sync::Arc;

use hashbrown::HashMap;
use jiff::Timestamp;
use lakepress_core::file::{Entry, TIERING_AGE, Tier};

use crate::model::names;
use crate::model::summary::Code;
use crate::runtime::context::Context;
use crate::store::{Listing, Location};
use crate::table::snapshot::table::OpenLog;

pub struct Tiers<'a> {
    context: &'a Context,
    now: Timestamp,
    /// By name, for the files of a table with a log, which does not record them.
    listed: HashMap<&'a str, Tier>,
    /// Whether there are small files enough to merge.
    has_merge: bool,
}

/// The tiers of the older files of a partition, from listings of their real folders. A role that may not list learns none.
async fn behind_log<'a>(
    log: &OpenLog,
    place: &Location,
    files: &'a [Arc<Entry>],
    now: Timestamp,
) -> HashMap<&'a str, Tier> {
    let mut listings = HashMap::<String, Listing>::new();
    let mut tiers = HashMap::new();
    for entry in files.iter().filter(|entry| now.duration_since(entry.modified) >= TIERING_AGE) {
        let Ok(id) = log.id_of(place, entry) else { continue };
        let object = &log.view.file(id).object;
        let (folder, name) = object.key.split_at(object.key.rfind('/').map_or(0, |slash| slash + 1));
        let url = object.store.url(folder);
        if !listings.contains_key(&url) {
            listings.insert(url.clone(), object.store.list(folder).await.unwrap_or_default());
        }
        tiers.extend(listings[&url].file(name).map(|found| (entry.name.as_str(), found.tier)));
    }
    tiers
}

impl<'a> Tiers<'a> {
    pub async fn of(context: &'a Context, place: &Location, listing: &'a Listing) -> Self {
        let now = context.session.actor.machine.now();
        let listed = match &context.log {
            Some(log) if place.is_remote() => behind_log(log, place, &listing.files, now).await,
            _ => HashMap::new(),
        };
        let mut tiers = Self { context, now, listed, has_merge: false };
        let may_merge = |entry: &&Entry| matches!(tiers.tier(entry), Tier::Standard | Tier::Automatic);
        let small = listing.entries().filter(may_merge).filter(|entry| tiers.is_small(entry));
        tiers.has_merge =
            small.filter(|entry| names::role(&entry.name).may_be_data()).count() >= context.settings.min_files.max(2);
        tiers
    }

    fn tier(&self, entry: &Entry) -> Tier {
        self.listed.get(entry.name.as_str()).copied().unwrap_or(entry.tier)
    }

    fn is_small(&self, entry: &Entry) -> bool {
        entry.size < self.context.settings.layout.target_size / 2
    }

    /// Whether an output of ours is read even if it is left: its footer may show that a merge would double rows.
    pub fn may_read_output(&self, entry: &Entry) -> bool {
        let is_about_to_merge = self.context.is_real_run() && (self.has_merge || self.context.settings.rewrite_all);
        self.reason_to_leave(entry).is_none() || (is_about_to_merge && self.tier(entry) != Tier::Archived)
    }

    /// Why not even the file's footer is read. A copy of the table needs every file that it can have.
    pub fn reason_to_leave(&self, entry: &Entry) -> Option<(Code, String)> {
        let settings = &self.context.settings;
        let tier = self.tier(entry);
        let reason = match tier {
            Tier::Standard => return None,
            Tier::Archived => {
                return Some((Code::Archived, "it is in an archive storage class; restore it first".into()));
            }
            _ if settings.allows_cold || self.context.destination.is_some() => return None,
            Tier::Cold => "its storage class charges for reading it, or for deleting it early",
            Tier::Automatic if settings.rewrite_all || (self.has_merge && self.is_small(entry)) => return None,
            Tier::Automatic if (Entry { tier, ..entry.clone() }).is_free_to_read(self.now) => return None,
            Tier::Automatic => "no merge needs it, and reading it would move it to the dearest tier",
        };
        Some((Code::Cold, format!("{reason}; --allow-cold takes it in")))
    }
}
