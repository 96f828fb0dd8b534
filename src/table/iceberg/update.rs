//! The changes that we make to a table's metadata, as a REST catalog is asked for them and as we write them ourselves.

use hashbrown::HashSet;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::metadata::{BRANCH, Metadata, items};

#[derive(Clone, Copy)]
pub enum Update<'a> {
    /// This snapshot becomes the head of the main branch.
    Commit(&'a Value),
    /// These snapshots, branches and tags leave the table.
    Expire { snapshots: &'a [i64], refs: &'a [String] },
    /// A branch or a tag comes back, with its snapshot.
    Restore { name: &'a str, reference: &'a Value, snapshot: &'a Value },
}

/// These lists have an item for a snapshot's statistics, and this REST action removes one.
const STATISTICS: [(&str, &str); 2] =
    [("statistics", "remove-statistics"), ("partition-statistics", "remove-partition-statistics")];

fn assert_ref(name: &str, snapshot: Option<i64>) -> Value {
    json!({ "type": "assert-ref-snapshot-id", "ref": name, "snapshot-id": snapshot })
}

fn set_ref(name: &str, mut reference: Value) -> Value {
    reference["action"] = "set-snapshot-ref".into();
    reference["ref-name"] = name.into();
    reference
}

fn is_of(item: &Value, snapshots: &HashSet<i64>) -> bool {
    item["snapshot-id"].as_i64().is_some_and(|id| snapshots.contains(&id))
}

fn push(list: &mut Value, item: Value) {
    match list {
        Value::Array(items) => items.push(item),
        _ => *list = json!([item]),
    }
}

impl Update<'_> {
    /// Returns what a REST catalog must find unchanged. It cannot be asked to check that no branch or tag is new.
    pub fn requirements(self, base: &Metadata) -> Vec<Value> {
        let others = base.refs().filter(|(name, _)| *name != BRANCH);
        let others = others.map(|(name, reference)| assert_ref(name, reference["snapshot-id"].as_i64()));
        let mut all = match self {
            Self::Commit(_) => Vec::new(),
            Self::Expire { .. } => others.collect(),
            Self::Restore { name, .. } => others.chain([assert_ref(name, None)]).collect(),
        };
        all.push(assert_ref(BRANCH, base.head_id()));
        all.extend(base.0["table-uuid"].as_str().map(|uuid| json!({ "type": "assert-table-uuid", "uuid": uuid })));
        all
    }

    /// Returns the updates for a REST catalog.
    pub fn actions(self, base: &Metadata) -> Vec<Value> {
        match self {
            Self::Commit(snapshot) => vec![
                json!({ "action": "add-snapshot", "snapshot": snapshot }),
                set_ref(BRANCH, base.branch_at(&snapshot["snapshot-id"])),
            ],
            Self::Expire { snapshots, refs } => {
                let mut all = Vec::from_iter(
                    refs.iter().map(|name| json!({ "action": "remove-snapshot-ref", "ref-name": name })),
                );
                let ids = HashSet::from_iter(snapshots.iter().copied());
                for (list, action) in STATISTICS {
                    let removed = items(&base.0[list]).iter().filter(|item| is_of(item, &ids));
                    all.extend(removed.map(|item| json!({ "action": action, "snapshot-id": item["snapshot-id"] })));
                }
                // Java's catalogs before 1.9 take only one id in each action.
                all.extend(snapshots.iter().map(|id| json!({ "action": "remove-snapshots", "snapshot-ids": [id] })));
                all
            }
            Self::Restore { name, reference, snapshot } => {
                let mut all = Vec::new();
                if snapshot["snapshot-id"].as_i64().is_some_and(|id| base.snapshot(id).is_none()) {
                    // A catalog takes an added snapshot's sequence number and time for the table's latest, so Java's
                    // refuses old ones. The files keep their own numbers, which are in the manifest list.
                    let mut snapshot = snapshot.clone();
                    if !base.is_v1() {
                        snapshot["sequence-number"] = base.next_sequence().into();
                    }
                    snapshot["timestamp-ms"] = base.0["last-updated-ms"].clone();
                    all.push(json!({ "action": "add-snapshot", "snapshot": snapshot }));
                }
                all.push(set_ref(name, reference.clone()));
                all
            }
        }
    }

    /// Returns the metadata that follows `base`, which is stored at `path`.
    pub fn applied_to(self, base: &Metadata, path: &str) -> Metadata {
        let mut next = base.0.clone();
        let mut now = Timestamp::now().as_millisecond().max(base.0["last-updated-ms"].as_i64().unwrap_or(0)).into();
        if !next["refs"].is_object() {
            next["refs"] = json!({});
        }
        match self {
            Self::Commit(snapshot) => {
                let id = &snapshot["snapshot-id"];
                now = snapshot["timestamp-ms"].clone();
                push(&mut next["snapshots"], snapshot.clone());
                push(&mut next["snapshot-log"], json!({ "snapshot-id": id, "timestamp-ms": now }));
                next["refs"][BRANCH] = base.branch_at(id);
                next["current-snapshot-id"] = id.clone();
                if !base.is_v1() {
                    next["last-sequence-number"] = snapshot["sequence-number"].clone();
                }
            }
            Self::Expire { snapshots, refs } => remove(&mut next, &snapshots.iter().copied().collect(), refs),
            Self::Restore { name, reference, snapshot } => {
                if snapshot["snapshot-id"].as_i64().is_some_and(|id| base.snapshot(id).is_none()) {
                    push(&mut next["snapshots"], snapshot.clone());
                }
                next["refs"][name] = reference.clone();
            }
        }
        let limit = base.property("write.metadata.previous-versions-max").and_then(|limit| limit.parse().ok());
        let earlier = items(&base.0["metadata-log"]);
        let kept = &earlier[earlier.len().saturating_sub(limit.unwrap_or(100_usize).max(1) - 1)..];
        let own = json!({ "metadata-file": path, "timestamp-ms": base.0["last-updated-ms"] });
        next["metadata-log"] = kept.iter().cloned().chain([own]).collect();
        next["last-updated-ms"] = now;
        Metadata(next)
    }
}

fn remove(metadata: &mut Value, snapshots: &HashSet<i64>, refs: &[String]) {
    if let Some(all) = metadata["refs"].as_object_mut() {
        all.retain(|name, _| !refs.contains(name));
    }
    for list in ["snapshots", STATISTICS[0].0, STATISTICS[1].0] {
        if let Some(Value::Array(items)) = metadata.get_mut(list) {
            items.retain(|item| !is_of(item, snapshots));
        }
    }
    // With a gap in this log, a query as of a time in the gap would read the wrong snapshot.
    if let Some(Value::Array(log)) = metadata.get_mut("snapshot-log")
        && let Some(last) = log.iter().rposition(|item| is_of(item, snapshots))
    {
        log.drain(..=last);
    }
}
