//! Decides which snapshots, branches and tags expire, by the rules of Iceberg's specification.

use std::time::Duration;

use hashbrown::{HashMap, HashSet};
use lakepress_core::error::{Error, Result};
use lakepress_core::text;
use serde_json::{Value, json};

use super::writers;
use crate::table::history::Retention;
use crate::table::iceberg::metadata::{BRANCH, Metadata};

pub const MAX_SNAPSHOT_AGE: &str = "history.expire.max-snapshot-age-ms";
const DEFAULT_AGE_MS: u64 = 5 * 86_400_000;

#[derive(Default)]
pub struct Decision {
    pub expired: HashSet<i64>,
    pub expired_refs: Vec<String>,
    /// The snapshots that a branch or a tag that stays points to.
    pub heads: HashSet<i64>,
    pub notices: Vec<String>,
}

fn malformed(url: &str, what: &str) -> Error {
    Error::failed(format!("{what} of {url} is no whole number of 0 or more, so its retention is unknown; correct it"))
}

fn property(metadata: &Metadata, url: &str, name: &str) -> Result<Option<u64>> {
    let value = &metadata.0["properties"][name];
    let number = metadata.property(name).and_then(|text| text.parse().ok()).or(value.as_u64());
    if number.is_none() && !value.is_null() { Err(malformed(url, name)) } else { Ok(number) }
}

/// Returns the time for which the table keeps snapshots, where a branch does not say otherwise.
pub fn own_retention(metadata: &Metadata, url: &str) -> Result<Duration> {
    Ok(Duration::from_millis(property(metadata, url, MAX_SNAPSHOT_AGE)?.unwrap_or(DEFAULT_AGE_MS)))
}

/// A table's snapshots, by their ids, each with the time at which it was made.
struct Snapshots<'a>(HashMap<i64, (&'a Value, i64)>);

impl<'a> Snapshots<'a> {
    fn of(metadata: &'a Metadata, url: &str) -> Result<Self> {
        let entry = |snapshot: &'a Value| {
            let id = snapshot["snapshot-id"].as_i64().ok_or_else(|| malformed(url, "a snapshot-id"))?;
            Ok((id, (snapshot, snapshot["timestamp-ms"].as_i64().ok_or_else(|| malformed(url, "a timestamp-ms"))?)))
        };
        metadata.snapshots().iter().map(entry).collect::<Result<_>>().map(Self)
    }

    /// Returns the ids of a snapshot and of its ancestors that the table still has, the newest first.
    fn ancestry(&self, head: i64) -> Vec<i64> {
        let parent = |id: &i64| self.0[id].0["parent-snapshot-id"].as_i64().filter(|id| self.0.contains_key(id));
        std::iter::successors(Some(head), parent).take(self.0.len()).collect()
    }
}

/// Decides what expires. A branch or a tag does so only if it `may_expire`.
pub fn decide(
    metadata: &Metadata,
    url: &str,
    retention: &Retention,
    may_expire: impl Fn(&str) -> bool,
) -> Result<Decision> {
    let snapshots = Snapshots::of(metadata, url)?;
    let time_of = |id: &i64| snapshots.0[id].1;
    let default_age = retention.age.unwrap_or(own_retention(metadata, url)?);
    let default_count = property(metadata, url, "history.expire.min-snapshots-to-keep")?.unwrap_or(1);
    let default_ref_age = property(metadata, url, "history.expire.max-ref-age-ms")?;
    let main = metadata.branch_at(&json!(metadata.head_id()));
    let refs = metadata.refs().filter(|(name, _)| *name != BRANCH).chain([(BRANCH, &main)]);

    let mut decision = Decision::default();
    let mut kept = HashSet::new();
    let mut referenced = HashSet::new();
    for (name, reference) in refs {
        let Some(head) = reference["snapshot-id"].as_i64().filter(|id| snapshots.0.contains_key(id)) else { continue };
        let setting = |key: &str| match &reference[key] {
            Value::Null => Ok(None),
            value => value.as_u64().map(Some).ok_or_else(|| malformed(url, &format!("{key} of \"{name}\""))),
        };
        // A retention that the user names also holds against the shorter ages of a branch or a tag.
        let age_of = |ms: u64| Duration::from_millis(ms).max(retention.age.unwrap_or_default());
        let ref_age = setting("max-ref-age-ms")?.or(default_ref_age).map(age_of);
        if name != BRANCH && ref_age.is_some_and(|age| time_of(&head) < retention.cutoff(age)) && may_expire(name) {
            decision.expired_refs.push(name.to_owned());
            continue;
        }
        decision.heads.insert(head);
        kept.insert(head);
        if reference["type"] == "tag" {
            continue;
        }
        let ancestry = snapshots.ancestry(head);
        let cutoff = retention.cutoff(setting("max-snapshot-age-ms")?.map_or(default_age, age_of));
        let count = setting("min-snapshots-to-keep")?.unwrap_or(default_count);
        let mut depth = (0..).zip(&ancestry).take_while(|(nth, id)| *nth < count || time_of(id) >= cutoff).count();
        let summaries = Vec::from_iter(ancestry.iter().map(|id| &snapshots.0[id].0["summary"]));
        let mut idle = writers::last_commits(&summaries);
        idle.retain(|(nth, writer)| *nth >= depth.max(1) && !retention.retired_writers.contains(&writer.id));
        for (nth, writer) in &idle {
            decision.notices.push(format!(
                "{url} keeps {} of \"{name}\" past the retention, since {} has left its offsets in the oldest, and would repeat rows without them. If it will never resume, add --retired-writer {}",
                text::counted(nth + 1 - depth.max(1), "snapshot"),
                writer.kind,
                text::shell_word(&writer.id)
            ));
        }
        // A writer finds its offsets by following the parents from the head, so every snapshot between stays too.
        depth = idle.iter().map(|(nth, _)| nth + 1).fold(depth, usize::max);
        kept.extend(&ancestry[..depth]);
        referenced.extend(ancestry);
    }

    // A snapshot that is on no branch is staged, or was rolled back.
    let cutoff = retention.cutoff(default_age);
    kept.extend(snapshots.0.keys().filter(|id| !referenced.contains(*id) && time_of(id) >= cutoff));
    for pinned in retention.pinned.iter().filter_map(|pinned| pinned.version.parse::<i64>().ok()) {
        if snapshots.0.contains_key(&pinned) && kept.insert(pinned) {
            decision
                .notices
                .push(format!("{url} keeps snapshot {pinned}, since a plan that is still open was made on it"));
        }
    }
    decision.expired = snapshots.0.keys().copied().filter(|id| !kept.contains(id)).collect();
    Ok(decision)
}
