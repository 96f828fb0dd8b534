//! This module reads Delta tables and commits to them. `delta_kernel` reads the snapshot. The commit, the checkpoint
//! and the history that a vacuum reads are our own.

mod checkpoint;
mod commit;
mod features;
pub mod history;
mod log;
mod log_store;
mod properties;
mod replay;
mod schema;
mod stats;
mod trino;
mod vector;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use hashbrown::HashMap;
use jiff::Timestamp;
use lakepress_core::column_name::ColumnName;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::Entry;
use lakepress_core::order::{MAX_CLUSTERED, SortColumn};
use lakepress_core::units;
use percent_encoding::percent_decode_str;
use roaring::RoaringTreemap;
use xxhash_rust::xxh3::Xxh3;

use super::SnapshotId;
use super::owners::DELTA_LOG;
use super::snapshot::columns::Columns;
use super::snapshot::resolver::Resolver;
use super::snapshot::{
    Change, CommitError, Format, LiveFile, Log, LogCommit, Snapshot, TableDefaults, UpkeepTools, mirrors,
};
use super::transaction::FileId;
use crate::model::summary::Code;
use crate::model::upkeep::Upkeep;
use crate::store::object::{ObjectRef, folder_of};
use crate::store::{Access, Location, folders_of, probe};
use checkpoint::Schedule;
use replay::Replayed;
use vector::DeletionVector;

/// The files that we cluster name this as their `clusteringProvider`.
const PROVIDER: &str = "lakepress";

/// Maps the physical name of each partition column to its value.
type PartitionValues = BTreeMap<String, Option<String>>;

/// A commit that removes a file must repeat these parts of the action that added it.
struct AddedFile {
    path: String,
    vector: Option<Box<DeletionVector>>,
}

pub struct DeltaTable {
    snapshot: Snapshot,
    resolver: Resolver,
    version: u64,
    /// The log file that shows whether the log is still the one that was read. See [`Replayed::anchor`].
    anchor: Arc<Entry>,
    metadata: serde_json::Value,
    /// The in-commit timestamp of the version, if the table has that feature.
    commit_time: Option<i64>,
    properties: BTreeMap<String, String>,
    is_written_by_trino: bool,
    checkpoints: Schedule,
    /// These are in the order of the snapshot's files.
    added: Vec<AddedFile>,
    /// These are in the order of the snapshot's partitions.
    partition_values: Vec<PartitionValues>,
    /// The run's last commit leaves this for its next.
    checked: parking_lot::Mutex<Option<commit::Checked>>,
}

fn decoded(path: &str) -> Cow<'_, str> {
    if path.contains('%') { percent_decode_str(path).decode_utf8_lossy() } else { path.into() }
}

fn is_absolute(path: &str) -> bool {
    path.starts_with('/') || path.trim_start_matches(|c: char| c.is_ascii_alphanumeric()).starts_with(":/")
}

async fn locate(root: &Location, resolver: &Resolver, path: &str) -> Result<ObjectRef> {
    match decoded(path) {
        key if !is_absolute(path) => Ok(ObjectRef { store: root.store.clone(), key: root.key(&key) }),
        key if path.starts_with('/') => {
            Ok(ObjectRef { store: root.store.clone(), key: key.trim_start_matches('/').into() })
        }
        url => resolver.locate(&url).await,
    }
}

/// Returns a text that tells this table from one that was recreated. A log that is restored from a backup keeps its id
/// and uses its versions again, so the files count too.
fn identity(metadata: &serde_json::Value, files: &[replay::File]) -> String {
    let mut hash = Xxh3::new();
    for file in files {
        hash.update(
            format!("{} {}\n", file.path, file.vector.as_ref().map_or(0, |vector| vector.cardinality)).as_bytes(),
        );
    }
    format!("{} {:016x}", metadata["id"].as_str().unwrap_or_default(), hash.digest())
}

/// Refuses a table that is written through Spark's log store for DynamoDB.
///
/// That log store writes each version to `.tmp/VERSION.json.UUID`, and leaves it there. It then copies
/// the version to its name with no condition, since it trusts a lock that we do not take.
async fn check_writers(root: &Location) -> Result<()> {
    const SAMPLE: usize = 100;
    let staging = root.at(root.key(&format!("{}.tmp/", DELTA_LOG)));
    let is_version =
        |entry: &Entry| entry.name.split_once(".json.").is_some_and(|(stem, _)| stem.parse::<u64>().is_ok());
    if !root.store.list_tree(&staging.folder, SAMPLE).await?.iter().any(is_version) {
        return Ok(());
    }
    Err(Error::usage(format!(
        "{} has a writer that locks through DynamoDB, and could overwrite a commit of lakepress. Use that writer's OPTIMIZE. If every writer now commits by put-if-absent, remove {}",
        root.url(),
        staging.url()
    )))
}

/// Refuses a table whose properties show that another list of its files would not follow a change.
fn check_properties(url: &str, properties: &BTreeMap<String, String>) -> Result<()> {
    features::check_properties(url, properties)?;
    mirrors::check_marks(url, |key| properties.contains_key(key), mirrors::UNSET_PROPERTY)
}

/// Refuses a table whose folder shows another table, or a writer that does not commit as we do.
async fn check_folder(root: &Location) -> Result<()> {
    mirrors::check_folder(&root.url(), root).await?;
    check_writers(root).await
}

fn name_of_table(root: &Location) -> &str {
    folders_of(&root.folder).last().copied().unwrap_or_default()
}

/// Returns what the table's properties and clustering columns ask of new files.
fn table_defaults(
    properties: &BTreeMap<String, String>,
    clustering: &[Vec<String>],
    columns: &Columns,
) -> TableDefaults {
    let cluster_on = |path: &Vec<String>| {
        let dotted = &columns.at(path)?.name;
        // Under column mapping, the path is of physical names.
        let name = if *dotted == path.join(".") {
            ColumnName::of_path(path.clone())
        } else {
            ColumnName::Dotted(dotted.clone())
        };
        Some(SortColumn { name, descending: false, nulls_first: false, weight: 1 })
    };
    TableDefaults {
        target_size: properties.get("delta.targetFileSize").and_then(|size| byte_count(size)),
        codec: properties.get("delta.parquet.compression.codec").and_then(|codec| codec.parse().ok()),
        order: clustering.iter().filter_map(cluster_on).take(MAX_CLUSTERED).collect(),
        is_order_required: true,
        bloom: Vec::new(),
    }
}

/// The live files of a snapshot, and their partitions in the order in which they first appear.
struct Files {
    live: Vec<LiveFile>,
    added: Vec<AddedFile>,
    partition_values: Vec<PartitionValues>,
}

impl Files {
    async fn locate(files: Vec<replay::File>, root: &Location, resolver: &Resolver, is_clustered: bool) -> Self {
        let mut live = Vec::with_capacity(files.len());
        let mut added = Vec::with_capacity(files.len());
        let mut partition_values = Vec::new();
        let mut partition_indexes = HashMap::new();
        for file in files {
            let mut left_alone = match file.provider.as_deref() {
                Some(other) if is_clustered && other != PROVIDER => Some((
                    Code::ClusteredByOther,
                    format!("\"{other}\" has clustered it, and Delta lets no other do so again"),
                )),
                _ => None,
            };
            let object = match locate(root, resolver, &file.path).await {
                Ok(object) => object,
                Err(error) => {
                    left_alone = Some((Code::Unsupported, error.message));
                    ObjectRef { store: root.store.clone(), key: file.path.clone() }
                }
            };
            let next_index = partition_values.len();
            let partition = *partition_indexes.entry(file.values.clone()).or_insert(next_index);
            if partition == next_index {
                partition_values.push((*file.values).clone());
            }
            live.push(LiveFile {
                object,
                size: file.size,
                modified: Timestamp::from_millisecond(file.modified).unwrap_or_default(),
                partition,
                deleted: file.vector.as_ref().map_or(0, |vector| vector.cardinality),
                sequence: 0,
                left_alone: left_alone.map(Box::new),
            });
            added.push(AddedFile { path: file.path, vector: file.vector });
        }
        Self { live, added, partition_values }
    }
}

/// Returns, for each partition, the name of each partition column with its value, or `None` for a null.
fn partition_labels(
    partitions: &[PartitionValues],
    partition_columns: &[String],
    columns: &Columns,
) -> Vec<Vec<(String, Option<String>)>> {
    let keys: Vec<_> = partition_columns
        .iter()
        .filter_map(|name| columns.all.iter().find(|column| column.name.eq_ignore_ascii_case(name)))
        .collect();
    // Readers take an empty value for a null.
    let value = |values: &PartitionValues, key: &str| values.get(key)?.clone().filter(|value| !value.is_empty());
    let labels = |values| keys.iter().map(|key| (key.name.clone(), value(values, &key.paths[0][0]))).collect();
    partitions.iter().map(labels).collect()
}

impl DeltaTable {
    /// Opens the table at its latest version, or at the version `at`.
    pub async fn open(root: &Location, access: &Access, at: Option<&SnapshotId>) -> Result<Self> {
        let started = Instant::now();
        let Replayed {
            version,
            anchor,
            listed,
            protocol: _,
            metadata,
            commit_time,
            properties,
            schema,
            partition_columns,
            clustering,
            files,
        } = replay::run(root, at.cloned()).await?;
        let id = SnapshotId { version: version.to_string(), identity: identity(&metadata, &files) };
        if let Some(at) = at.filter(|at| **at != id) {
            return Err(at.is_gone(&root.url()));
        }
        check_properties(&root.url(), &properties)?;
        check_folder(root).await?;
        let is_written_by_trino = trino::is_a_writer(&files);
        let unreadable = |cause: &str| Error::failed(format!("cannot read the log of {}: {cause}", root.url()));
        let columns = schema::columns(&schema, &properties, &partition_columns)
            .ok_or_else(|| unreadable("its schema is malformed"))?;
        let clustering = clustering.as_deref().map(schema::clustering_paths).unwrap_or_default();
        let defaults = table_defaults(&properties, &clustering, &columns);
        let resolver = Resolver::new(access, Some(root));
        let Files { live, added, partition_values } =
            Files::locate(files, root, &resolver, !clustering.is_empty()).await;
        let name = name_of_table(root);
        let ms = started.elapsed().as_millis();
        tracing::info!(table = name, version, files = live.len(), ms, "loaded a Delta snapshot");
        let snapshot = Snapshot {
            format: Format::Delta,
            url: root.url(),
            id,
            name: name.to_owned(),
            root: root.clone(),
            partitions: partition_labels(&partition_values, &partition_columns, &columns),
            columns,
            defaults,
            files: live,
        };
        Ok(Self {
            is_written_by_trino,
            checkpoints: Schedule::of(&listed, &properties),
            snapshot,
            resolver,
            version,
            anchor,
            metadata,
            commit_time,
            properties,
            added,
            partition_values,
            checked: Default::default(),
        })
    }
}

/// Parses a size as Spark does: `100mb` is 100 MiB.
fn byte_count(text: &str) -> Option<u64> {
    units::size(text.trim().trim_end_matches(['b', 'B'])).ok()
}

#[async_trait]
impl Log for DeltaTable {
    fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    fn path_of(&self, file: FileId) -> &str {
        &self.added[file].path
    }

    async fn locate(&self, path: &str) -> Result<ObjectRef> {
        locate(&self.snapshot.root, &self.resolver, path).await
    }

    /// Keeps the new file inside this table. A clone's files lie in another table, whose vacuum would delete ours.
    fn path_beside(&self, file: FileId, name: &str) -> String {
        let path = self.path_of(file);
        let is_outside = is_absolute(path) || decoded(path).split('/').any(|folder| folder == "..");
        format!("{}{name}", if is_outside { "" } else { folder_of(path) })
    }

    async fn vector_of(&self, file: FileId) -> Result<RoaringTreemap> {
        match &self.added[file].vector {
            Some(vector) => vector.read(self).await.map_err(|error| error.within("its deletion vector")),
            None => Ok(RoaringTreemap::new()),
        }
    }

    async fn preflight(&self, token: &str) -> Result<()> {
        let root = &self.snapshot.root;
        // Unlike a name that starts with an underscore, this one is vacuumed if a crash leaves it.
        probe::check_conditions(&*root.store, &root.key(&format!("lakepress-{token}.tmp"))).await.map_err(|error| {
            match error.kind {
                Kind::Unsupported => {
                    Error::usage(format!("{error}, so a Delta commit could overwrite another writer's"))
                }
                _ => error,
            }
        })
    }

    async fn commit(
        &self,
        change: &Change<'_>,
        conflicts: &mut [Option<String>],
    ) -> Result<Option<LogCommit>, CommitError> {
        commit::run(self, change, conflicts).await
    }

    fn upkeep_due(&self) -> Vec<Upkeep> {
        Vec::from_iter(self.checkpoints.due)
    }

    async fn do_upkeep(&self, tools: &UpkeepTools<'_>) -> Result<Vec<Upkeep>> {
        let (root, id) = (&self.snapshot.root, &self.metadata["id"]);
        let written = checkpoint::write_if_due(root, id, self.checkpoints, tools.session.now()).await;
        Ok(Vec::from_iter(written.map_err(|error| error.within("the checkpoint"))?))
    }
}
