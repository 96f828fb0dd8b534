//! This module loads the live data files and delete files of one snapshot.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::HashMap;
use lakepress_core::error::{Error, Kind, Result};
use tokio::task::spawn_blocking;

use super::delete_index::DeleteIndex;
use super::manifest::{Entry, Manifest};
use super::manifest_list::{self, ManifestFile};
use super::metadata::Metadata;
use super::partition::Specs;
use crate::table::snapshot::resolver::Resolver;

pub const CONCURRENT_READS: usize = 16;

pub struct State {
    pub metadata: Metadata,
    pub specs: Arc<Specs>,
    pub manifests: Vec<Arc<Manifest>>,
    pub deletes: DeleteIndex,
}

/// Returns a function that turns an error about a file's content into a failure that names the file.
pub fn unreadable(path: &str) -> impl Fn(Error) -> Error {
    move |error| match error.kind {
        Kind::Corrupt | Kind::Unsupported => Error::failed(format!("cannot read {path}: {error}")),
        _ => error,
    }
}

impl State {
    /// Reads the manifests of the head. Manifests never change, so those of an `earlier` state are not read again.
    pub async fn load(metadata: Metadata, resolver: &Resolver, earlier: Option<&Self>) -> Result<Self> {
        let specs = Arc::new(Specs::of(&metadata));
        let manifest_files = match metadata.head().and_then(|head| head["manifest-list"].as_str()) {
            Some(path) => manifest_list::read(&resolver.locate(path).await?.read().await?).map_err(unreadable(path))?,
            None => Vec::new(),
        };
        let known = earlier.into_iter().flat_map(|earlier| &earlier.manifests);
        let known: HashMap<_, _> =
            known.map(|manifest| ((&manifest.manifest_file.path, manifest.manifest_file.sequence), manifest)).collect();
        let read = async |manifest_file: ManifestFile| {
            if let Some(&manifest) = known.get(&(&manifest_file.path, manifest_file.sequence)) {
                return Ok(manifest.clone());
            }
            let bytes = resolver.locate(&manifest_file.path).await?.read().await?;
            let path = manifest_file.path.clone();
            let specs = specs.clone();
            let parse = move || Manifest::read(&bytes, manifest_file.clone(), specs.get(manifest_file.spec)?);
            spawn_blocking(parse).await?.map(Arc::new).map_err(unreadable(&path))
        };
        let reads = Vec::from_iter(manifest_files.into_iter().map(&read));
        let manifests: Vec<Arc<Manifest>> = stream::iter(reads).buffered(CONCURRENT_READS).try_collect().await?;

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

    /// Returns the sequence number of the snapshot. No file in it has a higher one.
    pub fn sequence(&self) -> i64 {
        let own = self.metadata.head().and_then(|head| head["sequence-number"].as_i64());
        self.entries().map(|entry| entry.file.sequence).chain(own).max().unwrap_or(0)
    }
}
