//! Iceberg tables of format v1 and v2. The `iceberg` crate has no rewrite, and needs an older Arrow, so it is not used.

mod avro;
pub mod catalog;
mod commit;
mod conflict;
mod data_file;
mod datum;
mod delete_index;
mod manifest;
mod manifest_list;
mod manifest_writer;
pub mod metadata;
mod metrics_mode;
mod partition;
mod schema;
mod state;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use hashbrown::HashMap;
use jiff::Timestamp;
use lakepress_core::error::Result;

use super::snapshot::resolver::Resolver;
use super::snapshot::{
    Change, Committed, DeleteFile, Failed, FileId, Format, LiveFile, Log, Snapshot, SnapshotId, mirrors, random_uuid,
};
use crate::model::summary::Code;
use crate::store::{Access, Location};
use catalog::{Catalog, Retries};
use manifest::Entry;
use state::State;

pub struct IcebergTable {
    snapshot: Snapshot,
    catalog: Box<dyn Catalog>,
    objects: Resolver,
    state: State,
    /// That of the state.
    sequence: i64,
    /// In the order of the snapshot's files.
    data: Vec<Arc<Entry>>,
}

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

impl IcebergTable {
    pub async fn open(
        name: &str,
        catalog: &crate::catalog::address::Catalog,
        access: &Access,
        at: Option<&SnapshotId>,
    ) -> Result<Self> {
        let url = format!("iceberg://{name}");
        let objects = Resolver::new(access, None);
        let catalog = catalog::open(catalog, name, access).await?;
        let mut metadata = catalog.load(&objects, &Retries::brief()).await?.metadata;
        metadata.check(&url)?;
        if let Some(at) = at {
            metadata = metadata.at(at).ok_or_else(|| at.is_gone(&url))?;
        }
        let ObjectRef { store, key } = objects.locate(&format!("{}/", metadata.location())).await?;
        let root = Location { store, folder: key };
        mirrors::check_folder(&url, &root).await?;
        let state = State::load(metadata, &objects, None).await?;

        let mut data = Vec::from_iter(state.data().cloned());
        data.sort_by(|a, b| (&a.partition, &a.file.path).cmp(&(&b.partition, &b.file.path)));
        let snapshots = state.metadata.snapshots().iter();
        let times: HashMap<_, _> =
            snapshots.filter_map(|found| found["snapshot-id"].as_i64().zip(found["timestamp-ms"].as_i64())).collect();
        let mut partitions = Vec::new();
        let mut files = Vec::with_capacity(data.len());
        for same in data.chunk_by(|a, b| a.partition == b.partition) {
            for entry in same {
                let mut left_alone = reason_to_leave(&state, entry)?;
                let object = objects.locate(&entry.file.path).await.unwrap_or_else(|error| {
                    left_alone = Some((Code::Unsupported, error.message));
                    ObjectRef { store: root.store.clone(), key: entry.file.path.clone() }
                });
                // A file whose snapshot has expired is old, and its number still gives its order of arrival.
                let time = times.get(&entry.snapshot).copied().unwrap_or(entry.file.sequence);
                files.push(LiveFile {
                    object,
                    size: entry.file.size,
                    modified: Timestamp::from_millisecond(time).unwrap_or_default(),
                    partition: partitions.len(),
                    deleted: 0,
                    sequence: entry.file.sequence,
                    left_alone: left_alone.map(Box::new),
                });
            }
            partitions.push(state.specs.get(same[0].partition.spec)?.labels(&same[0].partition));
        }
        let columns = schema::columns(&state.metadata);
        let defaults = schema::defaults(&state.metadata, &columns);
        let snapshot = Snapshot {
            format: Format::Iceberg,
            url,
            moment: state.metadata.moment(),
            name: name.to_owned(),
            root,
            columns,
            defaults,
            partitions,
            files,
        };
        Ok(Self { snapshot, catalog, objects, sequence: state.sequence(), state, data })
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
        self.objects.locate(path).await
    }

    /// A file that was imported may lie in another table's folder, where ours must not.
    fn path_beside(&self, file: FileId, name: &str) -> String {
        let own = self.state.metadata.folder_for("data");
        let beside = folder_of(self.path_of(file));
        format!("{}{name}", if beside.starts_with(&own) && !beside.contains("/../") { beside } else { &own })
    }

    fn delete_files_of(&self, files: &[FileId]) -> Vec<&DeleteFile> {
        let data = Vec::from_iter(files.iter().map(|&file| &*self.data[file]));
        self.state.deletes.reaching(&data).map(|delete| &delete.file).collect()
    }

    fn spent_delete_files(&self, targets: &HashMap<String, Vec<String>>) -> usize {
        self.state.deletes.spent(self.state.data(), (&[], 0), targets).len()
    }

    async fn preflight(&self, token: &str) -> Result<()> {
        self.catalog.check_rights().await?;
        // A table bucket takes only names like those of data files and manifests.
        for (what, name) in
            [("data", format!("probe-{token}.parquet")), ("metadata", format!("{}-m0.avro", random_uuid()))]
        {
            let path = format!("{}{name}", self.state.metadata.folder_for(what));
            let probe = self.objects.locate(&path).await?;
            let written = probe.write(Bytes::new()).await;
            written.map_err(|error| error.within(format_args!("{} needs new {what} files", self.snapshot.url)))?;
            // A commit needs no right to delete.
            ObjectRef::remove_all([probe]).await;
        }
        Ok(())
    }

    async fn commit(&self, change: &Change<'_>, conflicts: &mut [Option<String>]) -> Result<Option<Committed>, Failed> {
        commit::run(self, change, conflicts).await
    }
}
