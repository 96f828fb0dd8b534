//! The live files of one snapshot.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::HashMap;
use lakepress_core::error::{Error, Kind, Result};
use tokio::task::spawn_blocking;

use super::delete_index::DeleteIndex;
use super::manifest::{Entry, Manifest};
use super::manifest_list::{self, Listed};
use super::metadata::Metadata;
use super::partition::Specs;
use crate::table::snapshot::resolver::Resolver;

pub const READS_AT_ONCE: usize = 16;

pub struct State {
    pub metadata: Metadata,
    pub specs: Arc<Specs>,
    pub manifests: Vec<Arc<Manifest>>,
    pub deletes: DeleteIndex,
}

pub fn unreadable(path: &str) -> impl Fn(Error) -> Error {
    move |error| match error.kind {
        Kind::Corrupt | Kind::Unsupported => Error::failed(format!("cannot read {path}: {error}")),
        _ => error,
    }
}

impl State {
    /// Manifests never change, so those of an `earlier` state are not read again.
    pub async fn load(metadata: Metadata, objects: &Resolver, earlier: Option<&Self>) -> Result<Self> {
        let specs = Arc::new(Specs::of(&metadata));
        let listed = match metadata.head().and_then(|head| head["manifest-list"].as_str()) {
            Some(path) => manifest_list::read(&objects.locate(path).await?.read().await?).map_err(unreadable(path))?,
            None => Vec::new(),
        };
        let known = earlier.into_iter().flat_map(|earlier| &earlier.manifests);
        let known: HashMap<_, _> =
            known.map(|manifest| ((&manifest.listed.path, manifest.listed.sequence), manifest)).collect();
        let read = async |listed: Listed| {
            if let Some(&manifest) = known.get(&(&listed.path, listed.sequence)) {
                return Ok(manifest.clone());
            }
            let bytes = objects.locate(&listed.path).await?.read().await?;
            let path = listed.path.clone();
            let specs = specs.clone();
            let parse = move || Manifest::read(&bytes, listed.clone(), specs.get(listed.spec)?);
            spawn_blocking(parse).await?.map(Arc::new).map_err(unreadable(&path))
        };
        let reads = Vec::from_iter(listed.into_iter().map(&read));
        let manifests: Vec<Arc<Manifest>> = stream::iter(reads).buffered(READS_AT_ONCE).try_collect().await?;

        let entries = manifests.iter().flat_map(|manifest| &manifest.entries);
        let deletes = DeleteIndex::new(entries.filter(|entry| entry.is_delete), &specs);
        Ok(Self { metadata, specs, manifests, deletes })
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
}
