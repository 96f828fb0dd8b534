//! What a plan saw of other runs' work in a partition, so that what they publish later stands out.

use std::collections::BTreeSet;
use std::ops::Range;

use lakepress_core::file::Entry;
use serde::{Deserialize, Serialize};

use super::attempts;
use crate::model::run_id;
use crate::store::Listing;

/// Plans store this, so its fields' names are a stored format.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Baseline {
    /// The files whose names carry a run id.
    pub outputs: BTreeSet<String>,
    /// The files that our inputs replaced, and that an `undo` would bring back first.
    pub absent: BTreeSet<String>,
    /// Originals are kept at least this long, because one of them may hold the key of files that were set aside.
    #[serde(default)]
    pub min_keep_seconds: u64,
    /// For a task, these are the numbers of all [`attempts`] at its group.
    #[serde(skip)]
    pub attempts: Range<u32>,
}

impl Baseline {
    pub fn of(listing: &Listing) -> Self {
        let outputs = listing.entries().map(|entry| &entry.name).filter(|name| run_id::of_name(name).is_some());
        Self { outputs: outputs.cloned().collect(), ..Self::default() }
    }

    /// Finds a file that another run, or another attempt at the same group, has published since the plan was made.
    /// `is_own` knows the names of this attempt's outputs.
    pub fn conflict<'a>(&self, listing: &'a Listing, run: &str, is_own: impl Fn(&str) -> bool) -> Option<&'a Entry> {
        // A plan and a run on one machine can have the same id by chance.
        let is_of_our_kind = |number| attempts::is_of_a_task(number) != self.attempts.is_empty();
        let is_of_our_run = |name: &str, (found, number): (&str, u32)| {
            found == run && is_of_our_kind(number) && (!self.attempts.contains(&number) || is_own(name))
        };
        let is_new_output = |name: &String| {
            run_id::swap_of_name(name).is_some_and(|swap| !is_of_our_run(name, swap)) && !self.outputs.contains(name)
        };
        listing.entries().find(|entry| is_new_output(&entry.name) || self.absent.contains(&entry.name))
    }
}
