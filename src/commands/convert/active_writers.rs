//! Detects the sources that may still be being written, which wait for a later run. An object in a cloud store appears
//! only once it is whole.

use std::path::PathBuf;
use std::time::Duration;

use hashbrown::HashSet;
use jiff::Timestamp;
use lakepress_core::error::Result;
use lakepress_ingest::source::ends_within_a_line;

use super::sources::{Listed, SourceList};
use crate::store::local;
use crate::table::plain::folder::NamedFolder;

/// A file that ends within a line must have been left alone for this long. A first run waits that long for it, and a
/// later run skips it.
const QUIET_IN_FIRST_RUN: Duration = Duration::from_secs(1);
const QUIET_IN_LATER_RUN: Duration = Duration::from_secs(60);

pub struct ActiveWriters {
    open: HashSet<PathBuf>,
    /// These are the URLs of the files that have changed during this run.
    changed: HashSet<String>,
    now: Timestamp,
    min_age: Duration,
    is_first_run: bool,
}

impl ActiveWriters {
    /// Looks for writers. `earlier` has the listings that this run has made before `listed`.
    pub fn find(named: &NamedFolder, listed: &SourceList, earlier: &[SourceList], is_first_run: bool) -> Self {
        let top = &named.top;
        let open = top.store.local_path(&top.folder).map(|folder| local::open_for_writing(&folder).collect());
        let mut changed = HashSet::new();
        for listing in earlier {
            let versions = HashSet::<_>::from_iter(listing.files.iter().map(|file| (file.url(), &file.entry.identity)));
            changed.extend(
                listed
                    .files
                    .iter()
                    .filter(|file| !versions.contains(&(file.url(), &file.entry.identity)))
                    .map(Listed::url),
            );
        }
        let now = named.session.now();
        Self { open: open.unwrap_or_default(), changed, now, min_age: named.settings.min_age, is_first_run }
    }

    /// Returns the evidence that a writer is at work on the file, if there is any.
    pub fn at_work_on(&self, file: &Listed) -> Option<&'static str> {
        if !self.open.is_empty() && file.local_path().is_some_and(|path| self.open.contains(&path)) {
            return Some("a program has it open for writing");
        }
        if !self.changed.is_empty() && self.changed.contains(&file.url()) {
            return Some("it is being written");
        }
        None
    }

    /// Returns the reason why a writer may not have finished the file. In a first run, it may wait for the file.
    pub async fn may_be_unfinished(&self, file: &Listed) -> Result<Option<&'static str>> {
        let age = Duration::try_from(self.now.duration_since(file.entry.modified)).unwrap_or_default();
        if age < self.min_age {
            return Ok(Some("it is younger than --min-age"));
        }
        let quiet = if self.is_first_run { QUIET_IN_FIRST_RUN } else { QUIET_IN_LATER_RUN };
        if age >= quiet || file.place.is_remote() || !ends_within_a_line(&*file.in_place())? {
            return Ok(None);
        }
        if !self.is_first_run {
            return Ok(Some("its last line has no end, and was written less than a minute ago"));
        }
        // If it has changed by then, reading it fails, and the run begins again without it.
        let waited = Duration::try_from(Timestamp::now().duration_since(self.now)).unwrap_or_default();
        tokio::time::sleep(quiet.saturating_sub(age + waited)).await;
        Ok(None)
    }
}
