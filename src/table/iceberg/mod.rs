//! This module reads Iceberg tables of format v1 and v2, and commits to them.
//!
//! The `iceberg` crate is not used, since it has no rewrite and needs an older Arrow.

mod avro;
pub mod catalog;
mod commit;
mod conflict;
mod data_file;
mod datum;
mod delete_index;
mod encoded_entries;
pub mod history;
mod live_files;
mod manifest;
mod manifest_list;
mod manifest_writer;
pub mod metadata;
mod metrics_mode;
mod partition;
mod schema;
mod snapshot_summary;
pub mod update;
mod upkeep;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use async_trait::async_trait;
use bytes::Bytes;
use hashbrown::HashMap;
use jiff::Timestamp;
use lakepress_core::error::Result;
use parking_lot::Mutex;

use super::SnapshotId;
use super::snapshot::columns::random_uuid;
use super::snapshot::resolver::Resolver;
use super::snapshot::{
    Change, CommitError, DeleteFile, Format, LiveFile, Log, LogCommit, PartitionFilter, Snapshot, UpkeepTools, mirrors,
};
use super::transaction::FileId;
use crate::catalog::address;
use crate::catalog::retries::Retries;
use crate::model::summary::Code;
use crate::model::upkeep::Upkeep;
use crate::store::object::{ObjectRef, folder_of};
use crate::store::{Access, Location};
use catalog::Catalog;
use delete_index::NewFiles;
use live_files::State;
use manifest::Entry;

pub struct IcebergTable {
    snapshot: Snapshot,
    catalog: Box<dyn Catalog>,
    resolver: Resolver,
    state: Arc<State>,
    /// The newest state that the run has loaded. The next one reads only the manifests that this lacks.
    latest: Mutex<Arc<State>>,
    has_checked_rights: AtomicBool,
    /// This is true if the run's last commit has merged all the manifests that were due.
    has_merged_manifests: AtomicBool,
    /// The sequence number of the snapshot that was read.
    sequence: i64,
    /// The entries of the data files, in the order of the snapshot's files.
    data: Vec<Arc<Entry>>,
}

/// Returns the reason why a data file cannot be compacted, if there is one.
fn reason_to_leave(state: &State, entry: &Entry) -> Result<Option<(Code, String)>> {
    let unknown = state.specs.get(entry.partition.spec)?.unknown_field();
    Ok(match unknown {
        _ if !entry.file.is_parquet => Some((
            Code::NotParquet,
            "it is ORC or Avro, and only Parquet is compacted; use the rewrite_data_files of the engine that writes it"
                .into(),
        )),
        _ if entry.is_encrypted => Some((Code::Unsupported, "it is encrypted".into())),
        Some(name) => Some((
            Code::Unsupported,
            format!("the transform or the type of its partition field \"{name}\" is not known"),
        )),
        None => None,
    })
}

/// Describes the data files, which must be sorted by partition. Their partitions are numbered in that order.
async fn live_files(state: &State, data: &[Arc<Entry>], resolver: &Resolver, root: &Location) -> Result<Vec<LiveFile>> {
    let snapshots = state.metadata.snapshots().iter();
    let times: HashMap<_, _> =
        snapshots.filter_map(|found| found["snapshot-id"].as_i64().zip(found["timestamp-ms"].as_i64())).collect();
    let mut files = Vec::with_capacity(data.len());
    for (partition, entries) in by_partition(data).enumerate() {
        for entry in entries {
            let mut left_alone = reason_to_leave(state, entry)?;
            let object = match resolver.locate(&entry.file.path).await {
                Ok(object) => object,
                Err(error) => {
                    left_alone = Some((Code::Unsupported, error.message));
                    ObjectRef { store: root.store.clone(), key: entry.file.path.clone() }
                }
            };
            // A file whose snapshot has expired is old, and its sequence number still gives its order of arrival.
            let time = times.get(&entry.snapshot).copied().unwrap_or(entry.file.sequence);
            files.push(LiveFile {
                object,
                size: entry.file.size,
                modified: Timestamp::from_millisecond(time).unwrap_or_default(),
                partition,
                deleted: 0,
                sequence: entry.file.sequence,
                left_alone: left_alone.map(Box::new),
            });
        }
    }
    Ok(files)
}

/// Splits sorted entries into one slice for each partition.
fn by_partition(data: &[Arc<Entry>]) -> impl Iterator<Item = &[Arc<Entry>]> {
    data.chunk_by(|a, b| a.partition == b.partition)
}

impl IcebergTable {
    /// Opens the table at its current snapshot, or at the snapshot `at`.
    pub async fn open(
        name: &str,
        catalog: &address::Catalog,
        access: &Access,
        at: Option<&SnapshotId>,
    ) -> Result<Self> {
        let started = Instant::now();
        let url = format!("iceberg://{name}");
        let resolver = Resolver::new(access, None);
        let catalog = catalog::open(catalog, name, access).await?;
        let mut metadata = catalog.load(&resolver, &Retries::brief()).await?.metadata;
        metadata.check(&url)?;
        if let Some(at) = at {
            metadata = metadata.at(at).ok_or_else(|| at.is_gone(&url))?;
        }
        let ObjectRef { store, key } = resolver.locate(&format!("{}/", metadata.location())).await?;
        let root = Location { store, folder: key };
        mirrors::check_folder(&url, &root).await?;
        let state = Arc::new(State::load(metadata, &resolver, None).await?);

        let mut data = Vec::from_iter(state.data().cloned());
        data.sort_by(|a, b| (&a.partition, &a.file.path).cmp(&(&b.partition, &b.file.path)));
        let files = live_files(&state, &data, &resolver, &root).await?;
        let mut partitions = Vec::new();
        for entries in by_partition(&data) {
            let partition = &entries[0].partition;
            partitions.push(state.specs.get(partition.spec)?.labels(partition));
        }
        let columns = schema::columns(&state.metadata);
        let defaults = schema::defaults(&state.metadata, &columns);
        let id = state.metadata.snapshot_id();
        tracing::info!(
            table = name,
            version = id.version.as_str(),
            files = files.len(),
            ms = started.elapsed().as_millis(),
            "loaded an Iceberg snapshot"
        );
        let snapshot = Snapshot {
            format: Format::Iceberg,
            url,
            id,
            name: name.to_owned(),
            root,
            columns,
            defaults,
            partitions,
            files,
        };
        Ok(Self {
            snapshot,
            catalog,
            resolver,
            sequence: state.sequence(),
            latest: Mutex::new(state.clone()),
            state,
            has_checked_rights: false.into(),
            has_merged_manifests: false.into(),
            data,
        })
    }

    fn latest(&self) -> Arc<State> {
        self.latest.lock().clone()
    }

    fn set_latest(&self, state: &Arc<State>) {
        *self.latest.lock() = state.clone();
    }

    /// Finds out, once, whether the catalog would take a commit, and only on its condition.
    async fn check_rights(&self) -> Result<()> {
        if !self.has_checked_rights.load(Relaxed) {
            self.catalog.check_rights().await?;
            self.has_checked_rights.store(true, Relaxed);
        }
        Ok(())
    }

    /// Returns the path for a new file beside another. It keeps the new file inside the table's data folder, since an
    /// imported file may lie in another table's folder.
    fn path_in_data_folder(&self, other: &str, name: &str) -> String {
        let own = self.state.metadata.folder_for("data");
        let beside = folder_of(other);
        format!("{}{name}", if beside.starts_with(&own) && !beside.contains("/../") { beside } else { &own })
    }
}

#[async_trait]
impl Log for IcebergTable {
    fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    fn path_of(&self, file: FileId) -> &str {
        &self.data[file].file.path
    }

    async fn locate(&self, path: &str) -> Result<ObjectRef> {
        self.resolver.locate(path).await
    }

    fn path_beside(&self, file: FileId, name: &str) -> String {
        self.path_in_data_folder(self.path_of(file), name)
    }

    fn delete_files_of(&self, files: &[FileId]) -> Vec<&DeleteFile> {
        let data = Vec::from_iter(files.iter().map(|&file| &*self.data[file]));
        self.state.deletes.applying_to(&data).map(|delete| &delete.file).collect()
    }

    fn spent_delete_files(&self, targets: &HashMap<String, Vec<String>>) -> usize {
        self.state.deletes.dangling(self.state.data(), NewFiles::default(), targets).len()
    }

    async fn preflight(&self, token: &str) -> Result<()> {
        self.check_rights().await?;
        // A table bucket takes only names like those of data files and manifests.
        for (what, name) in
            [("data", format!("probe-{token}.parquet")), ("metadata", format!("{}-m0.avro", random_uuid()))]
        {
            let path = format!("{}{name}", self.state.metadata.folder_for(what));
            let probe = self.resolver.locate(&path).await?;
            let written = probe.write(Bytes::new()).await;
            written.map_err(|error| error.within(format_args!("{} needs new {what} files", self.snapshot.url)))?;
            // A commit needs no right to delete.
            ObjectRef::remove_all([probe]).await;
        }
        Ok(())
    }

    async fn commit(
        &self,
        change: &Change<'_>,
        conflicts: &mut [Option<String>],
    ) -> Result<Option<LogCommit>, CommitError> {
        commit::of_groups(self, change, conflicts).await
    }

    fn upkeep_due(&self) -> Vec<Upkeep> {
        Vec::from_iter(upkeep::manifests::forecast(&self.state))
    }

    fn delete_merges_due(&self, is_selected: &PartitionFilter<'_>) -> Option<Upkeep> {
        upkeep::delete_sets::forecast(&self.state, is_selected)
    }

    async fn do_upkeep(&self, tools: &UpkeepTools<'_>) -> Result<Vec<Upkeep>> {
        upkeep::run(self, tools).await
    }
}
