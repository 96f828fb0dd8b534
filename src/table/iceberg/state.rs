//! The live files of one snapshot, and which deletes reach which data.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};
use tokio::task::spawn_blocking;

use super::manifest::{Entry, Manifest};
use super::manifest_list::{self, Listed};
use super::metadata::Metadata;
use super::partition::{Partition, Specs};
use crate::error::{Error, Kind, Result};
use crate::table::logged::sites::Sites;

pub const READS_AT_ONCE: usize = 16;

pub struct State {
    pub metadata: Metadata,
    pub specs: Arc<Specs>,
    pub manifests: Vec<Arc<Manifest>>,
    by_target: HashMap<String, Vec<Arc<Entry>>>,
    by_partition: HashMap<Arc<Partition>, Vec<Arc<Entry>>>,
    /// Deletes by key that reach every partition.
    global: Vec<Arc<Entry>>,
}

pub fn unreadable(path: &str) -> impl Fn(Error) -> Error {
    move |error| match error.kind {
        Kind::Corrupt | Kind::Unsupported => Error::failed(format!("cannot read {path}: {error}")),
        _ => error,
    }
}

impl State {
    /// Manifests never change, so those of an `earlier` state are not read again.
    pub async fn load(metadata: Metadata, sites: &Sites, earlier: Option<&Self>) -> Result<Self> {
        let specs = Arc::new(Specs::of(&metadata));
        let listed = match metadata.head().and_then(|head| head["manifest-list"].as_str()) {
            Some(path) => manifest_list::read(&sites.locate(path).await?.read().await?).map_err(unreadable(path))?,
            None => Vec::new(),
        };
        let known = earlier.into_iter().flat_map(|earlier| &earlier.manifests);
        let known: HashMap<_, _> =
            known.map(|manifest| ((&manifest.listed.path, manifest.listed.sequence), manifest)).collect();
        let read = async |listed: Listed| {
            if let Some(&manifest) = known.get(&(&listed.path, listed.sequence)) {
                return Ok(manifest.clone());
            }
            let (bytes, path, specs) =
                (sites.locate(&listed.path).await?.read().await?, listed.path.clone(), specs.clone());
            let parse = move || Manifest::read(&bytes, listed.clone(), specs.get(listed.spec)?);
            spawn_blocking(parse).await?.map(Arc::new).map_err(unreadable(&path))
        };
        let reads = Vec::from_iter(listed.into_iter().map(&read));
        let manifests: Vec<Arc<Manifest>> = stream::iter(reads).buffered(READS_AT_ONCE).try_collect().await?;

        let (mut by_target, mut by_partition, mut global) =
            (HashMap::<_, Vec<_>>::new(), HashMap::<_, Vec<_>>::new(), Vec::new());
        for entry in manifests.iter().flat_map(|manifest| &manifest.entries).filter(|entry| entry.is_delete) {
            match &entry.target {
                Some(target) => by_target.entry(target.clone()).or_default(),
                None if entry.file.key.is_some() && specs.get(entry.partition.spec)?.is_unpartitioned() => &mut global,
                None => by_partition.entry(entry.partition.clone()).or_default(),
            }
            .push(entry.clone());
        }
        Ok(Self { metadata, specs, manifests, by_target, by_partition, global })
    }

    pub fn entries(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.manifests.iter().flat_map(|manifest| &manifest.entries)
    }

    pub fn data(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.entries().filter(|entry| !entry.is_delete)
    }

    /// That of the snapshot. No file in it has a higher one.
    pub fn sequence(&self) -> i64 {
        let own = self.metadata.head().and_then(|head| head["sequence-number"].as_i64());
        self.entries().map(|entry| entry.file.sequence).chain(own).max().unwrap_or(0)
    }

    /// A delete by place reaches the rows of its own commit, and a delete by key only earlier ones.
    pub fn deletes_of<'a>(&'a self, data: &'a Entry) -> impl Iterator<Item = &'a Entry> {
        let near = self.by_target.get(&data.file.path).into_iter().chain(self.by_partition.get(&data.partition));
        let reaches =
            |delete: &&Entry| delete.file.sequence - i64::from(delete.file.key.is_some()) >= data.file.sequence;
        near.flatten().chain(&self.global).map(|delete| &**delete).filter(reaches)
    }

    /// The delete files that apply to nothing once the data files at the paths `removed` have gone, and new
    /// ones of the given sequence number have been `added` to some partitions.
    pub fn spent_deletes<'a>(
        &'a self,
        removed: &HashSet<&str>,
        added: (&[&'a Partition], i64),
        targets: &HashMap<String, Vec<String>>,
    ) -> Vec<&'a Entry> {
        if self.by_target.is_empty() && self.by_partition.is_empty() && self.global.is_empty() {
            return Vec::new();
        }
        let staying = || self.data().filter(|entry| !removed.contains(entry.file.path.as_str()));
        let paths: HashSet<_> = staying().map(|entry| &entry.file.path).collect();
        let oldest_of = |files: &mut dyn Iterator<Item = (&'a Partition, i64)>| {
            let mut oldest = HashMap::new();
            for (partition, sequence) in files {
                oldest.entry(partition).and_modify(|least| *least = sequence.min(*least)).or_insert(sequence);
            }
            oldest
        };
        let old = || staying().map(|entry| (&*entry.partition, entry.file.sequence));
        let (before, after) =
            (oldest_of(&mut old()), oldest_of(&mut old().chain(added.0.iter().map(|&new| (new, added.1)))));
        let oldest = after.values().min();
        let applies = |delete: &Entry, is_global: bool| match (
            &delete.file.key,
            &delete.target,
            targets.get(&delete.file.path),
        ) {
            (Some(_), ..) => if is_global { oldest } else { after.get(&*delete.partition) }
                .is_some_and(|least| *least < delete.file.sequence),
            (None, Some(target), _) => paths.contains(target),
            (None, None, Some(targets)) => targets.iter().any(|target| paths.contains(target)),
            (None, None, None) => before.get(&*delete.partition).is_some_and(|least| *least <= delete.file.sequence),
        };
        let near = self.by_target.values().chain(self.by_partition.values()).flatten().map(|delete| (&**delete, false));
        let all = Vec::from_iter(near.chain(self.global.iter().map(|delete| (&**delete, true))));
        // Files leave by their paths, and one path may be listed twice.
        let needed: HashSet<_> = all
            .iter()
            .filter(|(delete, is_global)| applies(delete, *is_global))
            .map(|(delete, _)| &delete.file.path)
            .collect();
        all.iter().map(|(delete, _)| *delete).filter(|delete| !needed.contains(&delete.file.path)).collect()
    }
}
