//! Tells from a listing whether a writer may still be at work: `--min-age` and `--idle-for`.

use jiff::Timestamp;
use lakepress_core::file::Entry;
use lakepress_core::text;

use crate::config::Settings;
use crate::model::names::{self, Role};
use crate::model::run_id;
use crate::model::summary::{Code, Status, Verdict};
use crate::store::Listing;

pub fn is_young(settings: &Settings, entry: &Entry, now: Timestamp) -> bool {
    !settings.min_age.is_zero() && now.checked_sub(settings.min_age).is_ok_and(|limit| entry.modified > limit)
}

/// Says why the partition must wait, if something was written to it within `--idle-for`.
pub fn not_idle(settings: &Settings, listing: &Listing, now: Timestamp) -> Option<Verdict> {
    if settings.idle_for.is_zero() {
        return None;
    }
    // Until its last file is old enough, a partition would be compacted in two goes.
    let idle_for = settings.idle_for.max(settings.min_age);
    let flag = if idle_for > settings.idle_for { "--min-age" } else { "--idle-for" };
    let limit = now.checked_sub(idle_for).ok()?;
    // Our own outputs are no sign of a writer. A file that is still being written is.
    let is_written =
        |name: &str| run_id::of_name(name).is_none() && (names::role(name) != Role::Hidden || !name.starts_with('_'));
    let newest = listing.entries().filter(|entry| is_written(&entry.name)).max_by_key(|entry| entry.modified)?;
    (newest.modified > limit).then(|| {
        let reason = format!("{} was written within {flag} {}", newest.name, text::duration(idle_for));
        Verdict::new(Status::Deferred, Code::NotIdle, reason)
    })
}
