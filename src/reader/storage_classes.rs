//! Leaves files in cold storage classes unread: a read costs a fee or moves them to a dearer tier, and a delete can cost months.

use hashbrown::HashMap;
use jiff::Timestamp;
use lakepress_core::file::{Entry, Tier};

use crate::config::Settings;
use crate::model::names;
use crate::model::summary::{Code, SkippedFile};
use crate::store::Listing;

pub struct Tiers<'a> {
    settings: &'a Settings,
    now: Timestamp,
    /// The tiers that the listing does not show, by the files' names. A table's log does not record them.
    looked_up: &'a HashMap<String, Tier>,
    /// Whether there are small files enough to merge.
    has_merge: bool,
}

impl<'a> Tiers<'a> {
    pub fn new(
        settings: &'a Settings,
        now: Timestamp,
        listing: &Listing,
        looked_up: &'a HashMap<String, Tier>,
    ) -> Self {
        let mut tiers = Self { settings, now, looked_up, has_merge: false };
        if listing.entries().any(|entry| tiers.tier(entry) != Tier::Standard) {
            let may_merge = |entry: &&Entry| {
                matches!(tiers.tier(entry), Tier::Standard | Tier::Automatic)
                    && settings.is_small(entry.size)
                    && names::role(&entry.name).may_be_data()
            };
            tiers.has_merge = settings.are_enough_to_merge(listing.entries().filter(may_merge).count());
        }
        tiers
    }

    fn tier(&self, entry: &Entry) -> Tier {
        self.looked_up.get(&entry.name).copied().unwrap_or(entry.tier)
    }

    /// Whether an output of ours is read even if it is left alone: its footer may show that a merge would double rows.
    pub fn may_read_output(&self, entry: &Entry) -> bool {
        let is_about_to_merge = !self.settings.dry_run && (self.has_merge || self.settings.rewrite_all);
        self.reason_to_leave(entry).is_none() || (is_about_to_merge && self.tier(entry) != Tier::Archived)
    }

    /// Says why not even the file's footer is read.
    pub fn reason_to_leave(&self, entry: &Entry) -> Option<SkippedFile> {
        let settings = self.settings;
        let tier = self.tier(entry);
        let reason = match tier {
            Tier::Standard => return None,
            Tier::Archived => {
                let reason = "it is in an archive storage class; restore it first";
                return Some(SkippedFile::new(&entry.name, Code::Archived, reason));
            }
            _ if settings.allows_cold => return None,
            Tier::Cold => "its storage class charges for reading it, or for deleting it early",
            Tier::Automatic if settings.rewrite_all || (self.has_merge && settings.is_small(entry.size)) => {
                return None;
            }
            Tier::Automatic if (Entry { tier, ..entry.clone() }).is_free_to_read(self.now) => return None,
            Tier::Automatic => "no merge needs it, and reading it would move it to the dearest tier",
        };
        Some(SkippedFile::new(&entry.name, Code::Cold, format!("{reason}; --allow-cold takes it in")))
    }
}
