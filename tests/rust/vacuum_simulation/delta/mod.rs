//! The model of a Delta table.
//!
//! One race is excluded: a RESTORE to a version past a vacuum's retention, once that vacuum has begun its proof. Delta
//! commits no expiry, so nothing tells the writer that the version's files are about to go.

mod files;
pub mod table;

use std::collections::BTreeSet;
use std::sync::Arc;

use lakepress_core::error::Result;

use super::lake::{DAY, Lake, Vacuum, choose, now};
use super::model::{Model, Shared, Write};
use crate::store::Location;
use crate::table::delta::history::DeltaHistory;
use crate::table::history::History;
use crate::tests::simulation::disk::Disk;
use crate::tests::simulation::process::Process;
use files::File;
use table::{Delta, LAST_CHECKPOINT, LOG};

/// The bits of a variant.
pub const SHORT_LOG: usize = 1;
const CLASSIC: usize = 2 | 4 | 8 | 16;
const SHORT_RETENTION: usize = 32;

impl Delta {
    fn cutoff(&self, vacuum: &Vacuum, disk: &Disk) -> i64 {
        now(disk) - vacuum.retain.unwrap_or(self.file_retention)
    }

    /// Restores a version, if it can be read and its files are there, as Spark checks.
    fn restore(&mut self, lake: &mut Lake, disk: &mut Disk, choice: usize) {
        let exists = |key: &str| disk.objects.contains_key(key);
        let readable = self.oldest_readable(exists).map_or(0..0, |oldest| oldest..self.versions.len() - 1);
        let Some(version) = choose(readable, choice) else { return };
        let files = &self.versions[version].files;
        if !files.iter().flat_map(File::keys).all(exists) {
            return;
        }
        let has_expired = |vacuum: &&Vacuum| !self.was_latest_since(version, self.cutoff(vacuum, disk));
        match lake.vacuums.values().filter(has_expired).map(|vacuum| vacuum.is_proving).max() {
            Some(true) => return lake.count("excluded: an expired version is restored after the proof"),
            Some(false) => lake.count("an expired version is restored before the proof"),
            None => {}
        }
        let next = files.iter().map(|file| File::new(lake, file.key.clone(), file.vector.clone())).collect();
        self.commit(lake, disk, next, None);
    }
}

impl Model for Delta {
    const WRITES: &[Write] = {
        use Write::*;
        &[
            Append, Append, DeleteFile, DeleteFile, DeleteRows, DeleteRows, Compact, Compact, RollBack, Tidy, Tidy,
            Tidy, Fail, Begin, Begin, Finish, Plan, Plan, CommitPlan, AbortPlan,
        ]
    };
    const RIVALS: &[Write] = {
        use Write::*;
        &[
            Append, DeleteRows, Compact, RollBack, RollBack, RollBack, Tidy, Tidy, Begin, Finish, Plan, CommitPlan,
            CommitPlan,
        ]
    };

    fn create(lake: &mut Lake, disk: &mut Disk, variant: usize) -> Self {
        let is = |bits: usize| variant & bits == bits;
        let mut table = Self {
            uuid: Self::UUID,
            file_retention: if is(SHORT_RETENTION) { DAY } else { 7 * DAY },
            log_retention: if is(SHORT_LOG) { 3 * DAY } else { 10 * DAY },
            is_classic: is(CLASSIC),
            versions: Vec::new(),
            checkpoints: Vec::new(),
            tombstones: Vec::new(),
        };
        let key = lake.data_file(disk);
        table.add(lake, disk, key, false);
        table
    }

    fn head(&self) -> i64 {
        self.versions.len() as i64 - 1
    }

    fn add(&mut self, lake: &mut Lake, disk: &mut Disk, key: String, replaces_all: bool) {
        let mut next = if replaces_all { Vec::new() } else { self.live().to_vec() };
        next.push(File::new(lake, key, None));
        self.commit(lake, disk, next, None);
    }

    fn write(&mut self, lake: &mut Lake, disk: &mut Disk, write: Write, choice: usize) {
        match write {
            Write::DeleteFile => self.delete_file(lake, disk, choice),
            Write::DeleteRows => self.delete_rows(lake, disk, choice),
            Write::RollBack => self.restore(lake, disk, choice),
            Write::Tidy => self.checkpoint(lake, disk, choice == 7),
            Write::Fail => drop(lake.data_file(disk)),
            _ => unreachable!("Delta has no {write:?} of its own"),
        }
    }

    fn objection(&self, lake: &Lake, disk: &Disk, vacuum: u32, key: &str) -> Option<String> {
        let vacuum = &lake.vacuums[&vacuum];
        let pinned = lake.pinned(vacuum);
        let is_kept =
            |version: usize, cutoff| self.was_latest_since(version, cutoff) || pinned.contains(&(version as i64));
        let cutoff = self.cutoff(vacuum, disk);
        // An earlier vacuum with a shorter retention may have cleaned the log of versions that this one would keep.
        let readable = self.oldest_readable(|other| other == key || disk.objects.contains_key(other)).unwrap_or(0);
        if key.starts_with(LOG) {
            let cutoff = cutoff.min(now(disk) - self.log_retention);
            let still_readable =
                self.oldest_readable(|key| disk.objects.contains_key(key)).unwrap_or(self.versions.len());
            let lost = (readable..still_readable).find(|version| is_kept(*version, cutoff));
            return lost.map(|version| format!("the kept version {version} cannot be replayed without it"));
        }
        // Where the log is gone, a checkpoint's tombstones still cover the table's own retention.
        let covered = cutoff.max(now(disk) - self.file_retention);
        let needs = |number: &usize| {
            let version = &self.versions[*number];
            let is_kept =
                if *number >= readable { is_kept(*number, cutoff) } else { self.was_latest_since(*number, covered) };
            let has_changes =
                version.change_data.as_deref() == Some(key) && version.time > cutoff && *number >= readable;
            has_changes || (is_kept && version.files.iter().flat_map(File::keys).any(|needed| needed == key))
        };
        (0..self.versions.len()).find(needs).map(|version| format!("the kept version {version} needs it"))
    }

    fn needed(&self) -> BTreeSet<&str> {
        let checkpoint = self.checkpoints.last();
        let commits = self.versions[checkpoint.map_or(0, |checkpoint| checkpoint.version)..].iter();
        let log = commits.map(|version| &version.commit).chain(checkpoint.into_iter().flat_map(|found| &found.keys));
        let hint = checkpoint.map(|_| LAST_CHECKPOINT);
        self.live().iter().flat_map(File::keys).chain(log.map(String::as_str)).chain(hint).collect()
    }

    fn lasting(&self, _: &Disk) -> BTreeSet<String> {
        let floor = self.checkpoints.last().map_or(0, |checkpoint| checkpoint.version);
        // The part of an unfinished checkpoint goes with its version.
        let part = |version| format!("{LOG}{version:020}.checkpoint.0000000001.0000000002.parquet");
        self.needed().into_iter().map(str::to_owned).chain((floor..self.versions.len()).map(part)).collect()
    }

    async fn open(_: &Shared<Self>, _: &Arc<Process>, root: &Location) -> Result<Box<dyn History>> {
        Ok(Box::new(DeltaHistory::open(root).await?))
    }
}
