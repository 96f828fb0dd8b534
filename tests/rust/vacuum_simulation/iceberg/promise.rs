//! What Iceberg's retention promises to keep, after the "Snapshot Retention Policy" of its specification.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::files::{Ref, Snapshot};
use super::table::{Iceberg, MAIN};
use crate::tests::vacuum_simulation::lake::Vacuum;

/// The retention of one vacuum, at one time.
pub struct Promise<'a> {
    pub table: &'a Iceberg,
    pub vacuum: &'a Vacuum,
    pub now: i64,
}

fn ancestry(snapshots: &BTreeMap<i64, Arc<Snapshot>>, head: i64) -> impl Iterator<Item = &Arc<Snapshot>> {
    std::iter::successors(snapshots.get(&head), |snapshot| snapshots.get(&snapshot.parent?))
}

impl Promise<'_> {
    /// Whether a snapshot is within an age of a branch or a tag, or else within the vacuum's. A `--retain` that is
    /// longer than the table's own holds for all of them.
    fn is_young(&self, snapshot: &Snapshot, age: Option<i64>) -> bool {
        let own = self.table.metadata.max_snapshot_age;
        let age = age.or(self.vacuum.retain).unwrap_or(own);
        let longer = self.vacuum.retain.filter(|retain| *retain > own);
        self.now - snapshot.time < age.max(longer.unwrap_or(0))
    }

    pub fn keeps_ref(&self, name: &str, reference: &Ref) -> bool {
        let head = &self.table.metadata.snapshots[&reference.snapshot];
        name == MAIN || reference.max_ref_age.is_none() || self.is_young(head, reference.max_ref_age)
    }

    /// Returns the snapshots that must stay if these branches and tags do.
    pub fn snapshots<'a>(&self, refs: impl Iterator<Item = &'a Ref>) -> BTreeSet<i64> {
        let metadata = &self.table.metadata;
        let mut kept = BTreeSet::new();
        let mut on_a_branch = BTreeSet::new();
        for reference in refs {
            kept.insert(reference.snapshot);
            if reference.is_tag {
                continue;
            }
            on_a_branch.extend(ancestry(&self.table.made, reference.snapshot).map(|snapshot| snapshot.id));
            let line = Vec::from_iter(ancestry(&metadata.snapshots, reference.snapshot));
            let count = reference.min_snapshots.unwrap_or(metadata.min_snapshots) as usize;
            let offsets =
                line.iter().position(|snapshot| snapshot.is_streamed).filter(|_| !self.vacuum.retires_writers);
            for (depth, snapshot) in line.into_iter().enumerate() {
                if depth < count || Some(depth) <= offsets || self.is_young(snapshot, reference.max_snapshot_age) {
                    kept.insert(snapshot.id);
                }
            }
        }
        let staged = metadata.snapshots.values().filter(|snapshot| !on_a_branch.contains(&snapshot.id));
        kept.extend(staged.filter(|snapshot| self.is_young(snapshot, None)).map(|snapshot| snapshot.id));
        kept
    }
}
