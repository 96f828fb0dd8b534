//! An Iceberg table as its writers change it. Each builds only on snapshots that the table has when it commits.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::files::{File, Manifest, Metadata, Ref, Snapshot, encode_list, encode_manifest};
use crate::tests::random_table::pick;
use crate::tests::simulation::disk::Disk;
use crate::tests::vacuum_simulation::lake::{BUCKET, DAY, HOUR, Lake, choose, now};
use crate::tests::vacuum_simulation::model::Write;

pub const MAIN: &str = "main";

/// A branch or a tag that was made after a vacuum had loaded the table, and that its REST catalog has dropped.
pub struct Dropped {
    pub name: String,
    pub reference: Ref,
    pub vacuum: u32,
    /// The key of the last metadata file that had it.
    pub last_seen: String,
}

pub struct Iceberg {
    pub metadata: Metadata,
    /// Every snapshot that the table has ever had.
    pub made: BTreeMap<i64, Arc<Snapshot>>,
    pub is_rest: bool,
    /// A gateway repeats a commit whose answer was lost, so the answer is a conflict.
    pub has_gateway: bool,
    pub dropped: Vec<Dropped>,
}

pub fn file(lake: &mut Lake, key: String, is_delete: bool) -> File {
    let url = match lake.random.u32(..8) {
        0 => format!("s3a://lake/{key}"),
        1 => format!("{BUCKET}{}", key.replace('/', "//")),
        _ => format!("{BUCKET}{key}"),
    };
    File { key, url, is_delete }
}

pub fn manifest(lake: &mut Lake, disk: &mut Disk, files: Vec<File>, deleted: &[File]) -> Arc<Manifest> {
    let key = format!("t/metadata/m{}.avro", lake.serial());
    let bytes = encode_manifest(&files, deleted);
    let length = bytes.len();
    disk.put(&key, bytes);
    Arc::new(Manifest { key, length, files })
}

/// Writes the file of the metadata that follows the last one in its log.
fn write_metadata(lake: &mut Lake, disk: &mut Disk, mut metadata: Metadata) -> Metadata {
    let number = metadata.log.last().map_or(0, |key| key["t/metadata/".len()..][..5].parse::<u32>().unwrap() + 1);
    metadata.log.push(format!("t/metadata/{number:05}-{}.metadata.json", lake.serial()));
    metadata.log.drain(..metadata.log.len().saturating_sub(metadata.max_logged + 1));
    metadata.last_updated = now(disk);
    disk.put(metadata.key(), metadata.encode());
    metadata
}

impl Iceberg {
    pub fn commit(&mut self, lake: &mut Lake, disk: &mut Disk, next: Metadata) {
        self.metadata = write_metadata(lake, disk, next);
        for (id, snapshot) in &self.metadata.snapshots {
            self.made.entry(*id).or_insert_with(|| snapshot.clone());
        }
    }

    pub fn head_of(&self, branch: &str) -> Option<Arc<Snapshot>> {
        self.metadata.refs.get(branch).map(|reference| self.metadata.snapshots[&reference.snapshot].clone())
    }

    fn manifests_of(&self, branch: &str) -> Vec<Arc<Manifest>> {
        self.head_of(branch).map(|head| head.manifests.clone()).unwrap_or_default()
    }

    /// Returns the metadata with a new head of the branch.
    pub fn with_snapshot(
        &self,
        lake: &mut Lake,
        disk: &mut Disk,
        branch: &str,
        manifests: Vec<Arc<Manifest>>,
    ) -> Metadata {
        let mut next = self.metadata.clone();
        let id = lake.serial();
        let list = format!("t/metadata/snap-{id}.avro");
        disk.put(&list, encode_list(&manifests));
        next.last_sequence += i64::from(!next.is_v1);
        let parent = self.head_of(branch).map(|head| head.id);
        let sequence = next.last_sequence;
        let snapshot = Snapshot { id, parent, sequence, time: now(disk), list, manifests, is_streamed: false };
        next.snapshots.insert(id, Arc::new(snapshot));
        next.refs.entry(branch.into()).or_default().snapshot = id;
        next
    }

    /// Returns the metadata with one more file on the branch.
    pub fn with_file(&self, lake: &mut Lake, disk: &mut Disk, branch: &str, file: File) -> Metadata {
        let mut manifests = self.manifests_of(branch);
        manifests.push(manifest(lake, disk, vec![file], &[]));
        self.with_snapshot(lake, disk, branch, manifests)
    }

    fn with_new_file(&self, lake: &mut Lake, disk: &mut Disk, branch: &str, is_delete: bool) -> Metadata {
        let key = lake.data_file(disk);
        let file = file(lake, key, is_delete);
        self.with_file(lake, disk, branch, file)
    }

    fn without_file(&self, lake: &mut Lake, disk: &mut Disk, choice: usize) -> Option<Metadata> {
        let head = self.head_of(MAIN)?;
        let gone = choose(head.files(), choice)?;
        let mut manifests = Vec::new();
        for old in head.manifests.iter().filter(|manifest| !manifest.files.is_empty()) {
            let (deleted, rest): (Vec<_>, Vec<_>) = old.files.iter().cloned().partition(|file| file.key == gone.key);
            manifests.push(if deleted.is_empty() { old.clone() } else { manifest(lake, disk, rest, &deleted) });
        }
        Some(self.with_snapshot(lake, disk, MAIN, manifests))
    }

    fn with_ref(&self, lake: &mut Lake, snapshot: i64, is_tag: bool) -> Metadata {
        let random = &mut lake.random;
        let reference = Ref {
            snapshot,
            is_tag,
            max_ref_age: pick(random, &[None, None, Some(DAY), Some(10 * DAY)]),
            max_snapshot_age: pick(random, &[None, Some(HOUR), Some(15 * DAY)]).filter(|_| !is_tag),
            min_snapshots: pick(random, &[None, None, Some(2)]).filter(|_| !is_tag),
        };
        let mut next = self.metadata.clone();
        next.refs.insert(format!("ref-{}", lake.serial()), reference);
        next
    }

    /// Returns the metadata after a write, unless there is nothing to commit.
    pub fn after(&self, lake: &mut Lake, disk: &mut Disk, write: Write, choice: usize) -> Option<Metadata> {
        let head = self.head_of(MAIN)?;
        let chosen = choose(self.metadata.snapshots.values(), choice)?;
        let others = self.metadata.refs.iter().filter(|(name, _)| *name != MAIN);
        let mut next = self.metadata.clone();
        match write {
            Write::Stream => {
                next = self.with_new_file(lake, disk, MAIN, false);
                Arc::make_mut(next.snapshots.last_entry()?.get_mut()).is_streamed = true;
            }
            Write::DeleteRows if !next.is_v1 => next = self.with_new_file(lake, disk, MAIN, true),
            Write::DeleteFile | Write::DeleteRows => next = self.without_file(lake, disk, choice)?,
            Write::RollBack => next.refs.get_mut(MAIN)?.snapshot = chosen.id,
            Write::Tidy => {
                let merged = manifest(lake, disk, head.files().cloned().collect(), &[]);
                next = self.with_snapshot(lake, disk, MAIN, vec![merged]);
                let id = next.refs[MAIN].snapshot;
                next.statistics.insert(id, lake.put(disk, format!("t/metadata/{id}.stats")));
            }
            Write::Fail => {
                let failed = self.with_new_file(lake, disk, MAIN, false);
                if choice % 2 == 1 {
                    write_metadata(lake, disk, failed);
                }
                return None;
            }
            Write::Stage => next = Metadata { refs: next.refs, ..self.with_new_file(lake, disk, MAIN, false) },
            Write::CherryPick => {
                let picked = chosen.files().filter(|file| head.files().all(|live| live.key != file.key)).last()?;
                let file = file(lake, picked.key.clone(), picked.is_delete);
                next = self.with_file(lake, disk, MAIN, file);
            }
            Write::Tag | Write::Branch => next = self.with_ref(lake, chosen.id, write == Write::Tag),
            Write::AppendToBranch => {
                let (name, _) = choose(others.filter(|(_, reference)| !reference.is_tag), choice)?;
                next = self.with_new_file(lake, disk, name, false);
            }
            Write::DropRef => drop(next.refs.remove(choose(others, choice)?.0)),
            _ => unreachable!("{write:?} is the same for every format"),
        }
        Some(next)
    }
}
