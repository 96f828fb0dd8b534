//! A catalog in memory: a pointer that is swapped, or a REST server that checks and applies updates as Java's does.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use lakepress_core::error::{Error, Kind, Result};
use serde_json::Value;

use super::files::{Metadata, Snapshot};
use super::promise::Promise;
use super::table::{Dropped, Iceberg};
use crate::catalog::answer::Answer;
use crate::catalog::retries::Retries;
use crate::table::iceberg::catalog::{Catalog, LoadedTable};
use crate::table::iceberg::metadata::{self, items};
use crate::table::iceberg::update::Update;
use crate::table::snapshot::resolver::Resolver;
use crate::tests::simulation::disk::Disk;
use crate::tests::simulation::process::{Fault, Process};
use crate::tests::vacuum_simulation::lake::{BUCKET, Lake, now};
use crate::tests::vacuum_simulation::model::{Scene, Shared};

pub struct MemoryCatalog {
    pub scene: Shared<Iceberg>,
    pub process: Arc<Process>,
}

enum Request {
    /// The pointer moves from the one key to the other.
    Swap { base: String, next: String },
    /// `known_refs` are the branches and tags that the vacuum has seen.
    Rest { requirements: Vec<Value>, actions: Vec<Value>, known_refs: Vec<String> },
}

fn key_of(url: &str) -> String {
    url.strip_prefix(BUCKET).unwrap().into()
}

fn refusal(message: &str) -> Error {
    Error::new(Kind::Denied, message)
}

fn holds(metadata: &Metadata, requirement: &Value) -> bool {
    match requirement["type"].as_str().unwrap() {
        "assert-table-uuid" => requirement["uuid"] == metadata.uuid,
        "assert-ref-snapshot-id" => {
            let reference = metadata.refs.get(requirement["ref"].as_str().unwrap());
            reference.map(|reference| reference.snapshot) == requirement["snapshot-id"].as_i64()
        }
        other => panic!("the catalog does not know the requirement {other}"),
    }
}

impl Iceberg {
    /// Checks that a vacuum's commit takes nothing that is promised. Only branches and tags that it `could_see` count.
    fn judge(&self, lake: &mut Lake, disk: &mut Disk, id: u32, next: &Metadata, could_see: impl Fn(&String) -> bool) {
        let vacuum = &lake.vacuums[&id];
        let promise = Promise { table: self, vacuum, now: now(disk) };
        let seen = self.metadata.refs.iter().filter(|(name, _)| could_see(name));
        let (kept, gone): (Vec<_>, Vec<_>) = seen.partition(|(name, _)| next.refs.contains_key(*name));
        if let Some((name, _)) = gone.iter().find(|(name, reference)| promise.keeps_ref(name, reference)) {
            lake.fail(disk, format!("vacuum {id} has expired {name}, which the retention keeps"));
        }
        let has_left = |id: &i64| self.metadata.snapshots.contains_key(id) && !next.snapshots.contains_key(id);
        if let Some(snapshot) =
            promise.snapshots(kept.iter().map(|(_, reference)| *reference)).into_iter().find(has_left)
        {
            lake.fail(disk, format!("vacuum {id} has expired snapshot {snapshot}, which the retention keeps"));
        }
        if let Some(snapshot) = lake.pinned(vacuum).into_iter().find(has_left) {
            lake.fail(disk, format!("vacuum {id} has expired snapshot {snapshot}, though a plan is open on it"));
        }
        gone.iter().for_each(|_| lake.count("a branch or a tag expires"));
        self.metadata.snapshots.keys().filter(|id| has_left(id)).for_each(|_| lake.count("a snapshot expires"));
    }

    /// Makes the file that a vacuum has written the table's metadata.
    fn swap(&mut self, lake: &mut Lake, disk: &mut Disk, vacuum: u32, key: String) {
        let Some(object) = disk.objects.get(&key) else {
            return lake.fail(disk, format!("the catalog points to {key}, which is gone"));
        };
        let stored: Value = serde_json::from_slice(&object.bytes).unwrap();
        let has = |list: &str, id: i64| items(&stored[list]).iter().any(|item| item["snapshot-id"] == id);
        let mut next = self.metadata.clone();
        next.snapshots.retain(|id, _| has("snapshots", *id));
        next.statistics.retain(|id, _| has("statistics", *id));
        next.refs.retain(|name, reference| stored["refs"][name]["snapshot-id"] == reference.snapshot);
        let earlier = items(&stored["metadata-log"]).iter().map(|item| key_of(item["metadata-file"].as_str().unwrap()));
        next.log = earlier.chain([key]).collect();
        self.judge(lake, disk, vacuum, &next, |_| true);
        self.metadata = next;
    }

    fn apply(&self, next: &mut Metadata, action: &Value) -> Result<()> {
        let name = action["ref-name"].as_str().unwrap_or_default();
        match action["action"].as_str().unwrap() {
            "remove-snapshot-ref" => drop(next.refs.remove(name)),
            "remove-statistics" => drop(next.statistics.remove(&action["snapshot-id"].as_i64().unwrap())),
            "remove-snapshots" => {
                for id in items(&action["snapshot-ids"]).iter().map(|id| id.as_i64().unwrap()) {
                    next.snapshots.remove(&id);
                    next.statistics.remove(&id);
                    next.refs.retain(|_, reference| reference.snapshot != id);
                }
            }
            "add-snapshot" => {
                let number = |name: &str| action["snapshot"][name].as_i64();
                let added = Snapshot {
                    parent: number("parent-snapshot-id"),
                    sequence: number("sequence-number").unwrap(),
                    time: number("timestamp-ms").unwrap(),
                    ..Snapshot::clone(&self.made[&number("snapshot-id").unwrap()])
                };
                assert_eq!(action["snapshot"]["manifest-list"], format!("{BUCKET}{}", added.list));
                // Java takes an added snapshot's sequence number and time for the table's latest, and checks the rest by them.
                let is_behind = (!next.is_v1 && added.sequence <= next.last_sequence && added.parent.is_some())
                    || next.snapshots.values().any(|snapshot| snapshot.sequence > added.sequence)
                    || added.time < next.last_updated - 60_000;
                if is_behind || next.snapshots.contains_key(&added.id) {
                    return Err(refusal("cannot add the snapshot"));
                }
                next.last_sequence = added.sequence;
                next.snapshots.insert(added.id, Arc::new(added));
            }
            "set-snapshot-ref" => {
                let dropped = self.dropped.iter().find(|dropped| dropped.name == name).unwrap();
                assert_eq!(action["snapshot-id"], dropped.reference.snapshot);
                if !next.snapshots.contains_key(&dropped.reference.snapshot) {
                    return Err(refusal("cannot set a ref to an unknown snapshot"));
                }
                next.refs.insert(name.into(), dropped.reference.clone());
            }
            other => panic!("the catalog does not know the action {other}"),
        }
        Ok(())
    }

    fn update(
        &mut self,
        lake: &mut Lake,
        disk: &mut Disk,
        vacuum: u32,
        actions: &[Value],
        known: &[String],
    ) -> Result<()> {
        let mut next = self.metadata.clone();
        actions.iter().try_for_each(|action| self.apply(&mut next, action))?;
        self.judge(lake, disk, vacuum, &next, |name| known.contains(name));
        for (name, reference) in &self.metadata.refs {
            if !known.contains(name) && !next.refs.contains_key(name) {
                lake.count("REST drops a rival's new ref");
                let last_seen = self.metadata.key().into();
                self.dropped.push(Dropped { name: name.clone(), reference: reference.clone(), vacuum, last_seen });
            }
        }
        if self.dropped.extract_if(.., |dropped| next.refs.contains_key(&dropped.name)).count() > 0 {
            lake.count("a dropped ref is put back");
            // While the ref was gone, the table told any other vacuum that its files were dead.
            let may_delete = lake.vacuums.iter().any(|(id, other)| *id != vacuum && other.is_proving);
            let has_deleted =
                next.snapshots.values().flat_map(|snapshot| snapshot.keys()).any(|key| !disk.objects.contains_key(key));
            if may_delete || (has_deleted && lake.vacuums[&vacuum].has_met_another) {
                lake.count("excluded: a dropped ref is put back beside a second vacuum");
                lake.is_excluded = true;
            }
        }
        self.commit(lake, disk, next);
        Ok(())
    }
}

impl Request {
    fn serve(self, scene: &mut Scene<Iceberg>, disk: &mut Disk, vacuum: u32) -> Result<Answer> {
        let Scene { lake, table } = scene;
        match self {
            Self::Swap { base, next } if base == table.metadata.key() => table.swap(lake, disk, vacuum, next),
            Self::Rest { requirements, actions, known_refs }
                if requirements.iter().all(|requirement| holds(&table.metadata, requirement)) =>
            {
                table.update(lake, disk, vacuum, &actions, &known_refs)?;
            }
            _ => {
                lake.count("an expiry meets a conflict");
                return Ok(Answer::Conflict);
            }
        }
        if lake.vacuums[&vacuum].got_unclear_answer {
            lake.count("an expiry lands late");
        }
        scene.check_whole(disk);
        Ok(Answer::Committed)
    }
}

#[async_trait]
impl Catalog for MemoryCatalog {
    async fn load(&self, resolver: &Resolver, _: &Retries) -> Result<LoadedTable> {
        let scene = self.scene.clone();
        let load = move |disk: &mut Disk| {
            let table = &scene.lock().table;
            let key = table.metadata.key();
            Ok((
                format!("{BUCKET}{key}"),
                disk.objects.get(key).filter(|_| table.is_rest).map(|file| file.bytes.clone()),
            ))
        };
        match self.process.request("look in the catalog".into(), load).await? {
            (url, Some(bytes)) => {
                Ok(LoadedTable { metadata: metadata::Metadata::parse(&bytes)?, path: None, location: Some(url) })
            }
            (url, None) => LoadedTable::read(url, resolver).await,
        }
    }

    async fn check_rights(&self) -> Result<()> {
        Ok(())
    }

    async fn commit(&self, base: &LoadedTable, update: Update<'_>, next: Option<&str>, _: &Retries) -> Result<Answer> {
        let request = match base.path.as_deref().zip(next) {
            Some((base, next)) => Request::Swap { base: key_of(base), next: key_of(next) },
            None => Request::Rest {
                requirements: update.requirements(&base.metadata),
                actions: update.actions(&base.metadata),
                known_refs: base.metadata.refs().map(|(name, _)| name.to_owned()).collect(),
            },
        };
        let (scene, id) = (self.scene.clone(), self.process.id);
        let serve = move |disk: &mut Disk| request.serve(&mut scene.lock(), disk, id);
        let error = match self.process.request("commit to the catalog".into(), serve).await {
            Err(error) if !error.is(Kind::Denied) => error,
            answer => return answer,
        };
        let Scene { lake, table } = &mut *self.scene.lock();
        Ok(match self.process.faults.get(&(self.process.requests() - 1)) {
            Some(Fault::FailBefore) => Answer::Busy(error, Duration::ZERO),
            Some(Fault::FailAfter) if table.has_gateway => Answer::Conflict,
            _ => {
                lake.count("a commit gets no clear answer");
                lake.vacuum(id).got_unclear_answer |= matches!(update, Update::Expire { .. });
                Answer::InDoubt(error, Duration::ZERO)
            }
        })
    }
}
