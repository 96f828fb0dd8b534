//! The model of an Iceberg table.
//!
//! A REST catalog cannot be asked to check that no branch or tag is new, and it drops one whose snapshot is removed. So
//! such a one is promised less: the vacuum deletes none of its files, and either puts it back or fails. Even that is
//! beyond a vacuum in two cases, which are excluded:
//! - The last metadata file that had the ref has left the metadata log.
//! - A second vacuum has made its proof while the ref was gone.

mod catalog;
mod files;
mod promise;
pub mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lakepress_core::error::Result;

use super::lake::{DAY, Lake, Vacuum, now};
use super::model::{Model, Shared, Write};
use crate::store::{Access, Location};
use crate::table::history::History;
use crate::table::iceberg::history::IcebergHistory;
use crate::table::snapshot::resolver::Resolver;
use crate::tests::simulation::disk::Disk;
use crate::tests::simulation::process::Process;
use catalog::MemoryCatalog;
use files::Metadata;
use promise::Promise;
use table::{Dropped, Iceberg, MAIN};

/// The bits of a variant.
pub const REST: usize = 1;
pub const V1: usize = 2;
pub const GATEWAY: usize = 4;
pub const SHORT_LOG: usize = 8;
const SHORT_RETENTION: usize = 16;
const KEEPS_TWO: usize = 32 | 64;

impl Iceberg {
    /// Returns the refs that a vacuum's commit has dropped, as far as the metadata log still shows them.
    fn dropped_by(&self, vacuum: u32) -> impl Iterator<Item = &Dropped> {
        let is_shown = |dropped: &&Dropped| self.metadata.log.contains(&dropped.last_seen);
        self.dropped.iter().filter(move |dropped| dropped.vacuum == vacuum).filter(is_shown)
    }
}

impl Model for Iceberg {
    const WRITES: &[Write] = {
        use Write::*;
        &[
            Append,
            Stream,
            DeleteFile,
            DeleteFile,
            DeleteRows,
            Compact,
            Compact,
            Compact,
            RollBack,
            Tidy,
            Fail,
            Begin,
            Begin,
            Finish,
            Plan,
            Plan,
            CommitPlan,
            AbortPlan,
            Stage,
            CherryPick,
            Tag,
            Branch,
            Branch,
            AppendToBranch,
            DropRef,
        ]
    };
    const RIVALS: &[Write] = {
        use Write::*;
        &[
            Append,
            Stream,
            Compact,
            RollBack,
            RollBack,
            Begin,
            Finish,
            Plan,
            CommitPlan,
            CommitPlan,
            CherryPick,
            Tag,
            Tag,
            Branch,
            AppendToBranch,
            DropRef,
        ]
    };

    fn create(lake: &mut Lake, disk: &mut Disk, variant: usize) -> Self {
        let is = |bits: usize| variant & bits == bits;
        let metadata = Metadata {
            uuid: Self::UUID,
            is_v1: is(V1),
            max_snapshot_age: if is(SHORT_RETENTION) { DAY } else { 5 * DAY },
            min_snapshots: if is(KEEPS_TWO) { 2 } else { 1 },
            max_logged: if is(SHORT_LOG) { 2 } else { 100 },
            last_sequence: 0,
            last_updated: 0,
            snapshots: BTreeMap::new(),
            refs: BTreeMap::new(),
            statistics: BTreeMap::new(),
            log: Vec::new(),
        };
        let mut table =
            Self { metadata, made: BTreeMap::new(), is_rest: is(REST), has_gateway: is(GATEWAY), dropped: Vec::new() };
        let key = lake.data_file(disk);
        table.add(lake, disk, key, false);
        table
    }

    fn head(&self) -> i64 {
        self.metadata.refs[MAIN].snapshot
    }

    fn add(&mut self, lake: &mut Lake, disk: &mut Disk, key: String, replaces_all: bool) {
        let file = table::file(lake, key, false);
        let next = if replaces_all {
            let deleted = Vec::from_iter(self.metadata.snapshots[&self.head()].files().cloned());
            let manifest = table::manifest(lake, disk, vec![file], &deleted);
            self.with_snapshot(lake, disk, MAIN, vec![manifest])
        } else {
            self.with_file(lake, disk, MAIN, file)
        };
        self.commit(lake, disk, next);
    }

    fn write(&mut self, lake: &mut Lake, disk: &mut Disk, write: Write, choice: usize) {
        if let Some(next) = self.after(lake, disk, write, choice) {
            self.commit(lake, disk, next);
        }
    }

    fn objection(&self, _: &Lake, _: &Disk, vacuum: u32, key: &str) -> Option<String> {
        let Metadata { snapshots, statistics, log, .. } = &self.metadata;
        if let Some(snapshot) = snapshots.values().find(|snapshot| snapshot.keys().any(|needed| needed == key)) {
            return Some(format!("the kept version {} needs it", snapshot.id));
        }
        if log.iter().chain(statistics.values()).any(|named| named == key) {
            return Some("the metadata names it".into());
        }
        let needs = |dropped: &&Dropped| self.made[&dropped.reference.snapshot].keys().any(|needed| needed == key);
        self.dropped_by(vacuum).find(needs).map(|dropped| format!("the dropped {} needs it", dropped.name))
    }

    fn needed(&self) -> BTreeSet<&str> {
        let Metadata { snapshots, statistics, log, .. } = &self.metadata;
        let named = log.iter().chain(statistics.values()).map(String::as_str);
        snapshots.values().flat_map(|snapshot| snapshot.keys()).chain(named).collect()
    }

    fn lasting(&self, disk: &Disk) -> BTreeSet<String> {
        let Metadata { snapshots, refs, statistics, log, .. } = &self.metadata;
        let vacuum = &Vacuum { retires_writers: true, ..Vacuum::default() };
        let promise = Promise { table: self, vacuum, now: now(disk) };
        let refs = refs.iter().filter(|(name, reference)| promise.keeps_ref(name, reference));
        let mut lasting = BTreeSet::from_iter(log.iter().cloned());
        for id in promise.snapshots(refs.map(|(_, reference)| reference)) {
            lasting.extend(snapshots[&id].keys().map(str::to_owned).chain(statistics.get(&id).cloned()));
        }
        lasting
    }

    fn vacuum_ended(&mut self, lake: &mut Lake, disk: &mut Disk, vacuum: u32, has_succeeded: bool) {
        if let Some(Dropped { name, .. }) = self.dropped_by(vacuum).next().filter(|_| has_succeeded) {
            lake.fail(disk, format!("vacuum {vacuum} has had {name} dropped, and says nothing"));
        }
        for _ in self.dropped.extract_if(.., |dropped| dropped.vacuum == vacuum) {
            lake.count(if has_succeeded {
                "excluded: a dropped ref has left the metadata log"
            } else {
                "a dropped ref is lost, and the vacuum fails"
            });
        }
    }

    async fn open(scene: &Shared<Self>, process: &Arc<Process>, root: &Location) -> Result<Box<dyn History>> {
        let catalog = Box::new(MemoryCatalog { scene: scene.clone(), process: process.clone() });
        let resolver = Resolver::new(&Access::default(), Some(root));
        Ok(Box::new(IcebergHistory::in_catalog("db.t", catalog, resolver).await?))
    }
}
