//! This module has `delta_kernel` replay a snapshot from the log's checkpoints and commits.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZero;
use std::sync::Arc;

use delta_kernel::arrow::array::RecordBatch;
use delta_kernel::arrow::json::writer::{LineDelimited, WriterBuilder};
use delta_kernel::engine::arrow_data::ArrowEngineData;
use delta_kernel::scan::StatsOptions;
use delta_kernel::{Engine, Snapshot};
use delta_kernel_default_engine::DefaultEngineBuilder;
use delta_kernel_default_engine::executor::tokio::TokioMultiThreadExecutor;
use hashbrown::HashSet;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::Entry;
use serde::Deserialize;
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

use super::PartitionValues;
use super::features::{self, Protocol};
use super::log::files::LogFiles;
use super::log_store::{Draft, LogStore, ROOT};
use super::vector::DeletionVector;
use crate::store::Location;
use crate::table::SnapshotId;

/// Our files carry this tag in a table that Trino writes, since no file that Trino named may be left after a
/// compaction.
pub const TRINO_TAG: &str = "lakepress.statsForTrino";

/// Each commit that the kernel has open takes about 1 MiB, and by default it opens a thousand.
const FILES_AT_ONCE: NonZero<usize> = NonZero::new(64).unwrap();

pub struct Replayed {
    pub version: u64,
    /// The commit file of that version, or else its checkpoint. While it is unchanged, the log is the one that was
    /// read.
    pub anchor: Arc<Entry>,
    pub listed: LogFiles,
    /// The `protocol` action.
    pub protocol: serde_json::Value,
    /// The `metaData` action.
    pub metadata: serde_json::Value,
    /// The in-commit timestamp of the version, if the table has that feature.
    pub commit_time: Option<i64>,
    pub properties: BTreeMap<String, String>,
    pub schema: String,
    pub partition_columns: Vec<String>,
    /// The configuration of the domain `delta.clustering`.
    pub clustering: Option<String>,
    pub files: Vec<File>,
}

#[derive(Debug)]
pub struct File {
    pub path: String,
    pub size: u64,
    pub modified: i64,
    pub vector: Option<Box<DeletionVector>>,
    pub values: Arc<PartitionValues>,
    pub provider: Option<String>,
    pub has_stats_for_trino: bool,
}

/// A row of the kernel's scan.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    path: String,
    size: u64,
    modification_time: Option<i64>,
    deletion_vector: Option<Box<DeletionVector>>,
    file_constant_values: Constants,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Constants {
    partition_values: Option<PartitionValues>,
    clustering_provider: Option<String>,
    tags: Option<BTreeMap<String, Option<String>>>,
}

type BoxError = Box<dyn std::error::Error + Send + Sync>;

pub async fn run(root: &Location, at: Option<SnapshotId>) -> Result<Replayed> {
    run_on(root, None, at).await
}

/// Replays a checkpoint that is not in the log yet, as if the log had been cleaned up to it.
pub async fn of_draft(root: &Location, draft: Draft) -> Result<Replayed> {
    run_on(root, Some(draft), None).await
}

async fn run_on(root: &Location, draft: Option<Draft>, at: Option<SnapshotId>) -> Result<Replayed> {
    let executor = Arc::new(TokioMultiThreadExecutor::new(Handle::current()));
    let log = Arc::new(LogStore { root: root.clone(), draft, listed: Arc::default() });
    let engine =
        DefaultEngineBuilder::new(log.clone()).with_buffer_size(FILES_AT_ONCE).with_task_executor(executor).build();
    let url = root.url();
    spawn_blocking(move || replay(&engine, &log, &url, at.as_ref()).map_err(|error| explain(error, &url))).await?
}

/// Turns an error of the replay into one for the user. Our own errors pass through unchanged.
fn explain(error: BoxError, url: &str) -> Error {
    let cause = match error.downcast::<Error>() {
        Ok(refusal) => return *refusal,
        Err(error) => error.to_string().replace(ROOT, ""),
    };
    let cause = cause.lines().next().unwrap_or_default();
    // The kernel refuses some features before it shows the protocol, and names them only in its message.
    let named = cause.split_once("Feature '").and_then(|(_, rest)| rest.split('\'').next());
    let feature = named.or(cause.contains("catalog-managed").then_some("catalogManaged"));
    feature.and_then(|feature| features::refusal(url, feature)).unwrap_or_else(|| {
        Error::failed(format!("cannot read the log of {url}: {cause}; check that a Delta reader opens it"))
    })
}

/// Returns true if a listing of the log shows that a version cannot be replayed, or that a later commit is missing and
/// so cannot be checked for conflicts.
fn is_cleaned_away(listed: &[Arc<Entry>], version: u64) -> bool {
    let of_kind = |is_it: fn(&str) -> bool| {
        let names = listed.iter().filter_map(|entry| entry.name.split_once('.')).filter(|(_, rest)| is_it(rest));
        BTreeSet::<u64>::from_iter(names.filter_map(|(number, _)| number.parse().ok()))
    };
    let commits = of_kind(|rest| rest == "json");
    let checkpoints = of_kind(|rest| rest.starts_with("checkpoint."));
    let Some(&last) = commits.last().max(checkpoints.last()) else { return false };
    let first = checkpoints.range(..=version).next_back().map_or(0, |checkpoint| checkpoint + 1);
    last < version || !(first..=last).all(|commit| commits.contains(&commit))
}

fn replay(engine: &dyn Engine, log: &LogStore, url: &str, at: Option<&SnapshotId>) -> Result<Replayed, BoxError> {
    let mut builder = Snapshot::builder_for(ROOT);
    let version = at.map(|at| at.version.parse().unwrap_or(0));
    if let Some(version) = version {
        builder = builder.at_version(version);
    }
    // The build lists the log. If the version has been cleaned away, that says more than the kernel's error.
    let snapshot = builder.build(engine);
    if let Some((at, version)) = at.zip(version)
        && is_cleaned_away(&log.listed.lock(), version)
    {
        return Err(at.is_gone(url).into());
    }
    let snapshot = snapshot?;
    let protocol = snapshot.table_configuration().protocol();
    let metadata = snapshot.table_configuration().metadata();
    serde_json::from_value::<Protocol>(serde_json::to_value(protocol)?)?.check(url)?;

    let stem = format!("{:020}.", snapshot.version());
    let is_anchor = |entry: &&Arc<Entry>| {
        entry.name.strip_prefix(&stem).is_some_and(|rest| rest == "json" || rest.starts_with("checkpoint."))
    };
    let anchor = log.listed.lock().iter().rfind(is_anchor).cloned().ok_or("its latest version was not listed")?;

    let listed = LogFiles::new(&log.listed.lock());
    let files = live_files(engine, snapshot.clone())?;
    let is_clustered =
        protocol.writer_features().into_iter().flatten().any(|feature| feature.to_string() == "clustering");
    Ok(Replayed {
        version: snapshot.version(),
        anchor,
        listed,
        protocol: serde_json::to_value(protocol)?,
        metadata: serde_json::to_value(metadata)?,
        commit_time: snapshot.get_in_commit_timestamp(engine)?,
        properties: metadata.configuration().clone().into_iter().collect(),
        schema: metadata.schema_string().clone(),
        partition_columns: metadata.partition_columns().to_vec(),
        clustering: if is_clustered {
            snapshot.get_domain_metadata_internal("delta.clustering", engine)?
        } else {
            None
        },
        files,
    })
}

/// Returns the snapshot's live files, sorted by path.
fn live_files(engine: &dyn Engine, snapshot: Arc<Snapshot>) -> Result<Vec<File>, BoxError> {
    let mut files = Vec::new();
    let mut partitions = HashSet::new();
    let scan = snapshot.scan_builder().with_stats(StatsOptions::none()).without_row_transforms().build()?;
    for found in scan.scan_metadata(engine)? {
        let (data, is_live) = found?.scan_files.into_parts();
        let batch = RecordBatch::from(ArrowEngineData::try_from_engine_data(data)?);
        let mut writer = WriterBuilder::new().with_explicit_nulls(true).build::<_, LineDelimited>(Vec::new());
        writer.write(&batch)?;
        let lines = writer.into_inner();
        // Rows past the end of the selection are selected.
        let rows = lines.split(|byte| *byte == b'\n').take(batch.num_rows()).enumerate();
        for (_, line) in rows.filter(|(row, _)| is_live.get(*row).is_none_or(|is_live| *is_live)) {
            let Row { path, size, modification_time, deletion_vector, file_constant_values } =
                serde_json::from_slice(line)?;
            let Constants { partition_values, clustering_provider: provider, tags } = file_constant_values;
            let values = partitions.get_or_insert(Arc::new(partition_values.unwrap_or_default())).clone();
            files.push(File {
                path,
                size,
                modified: modification_time.unwrap_or(0),
                vector: deletion_vector,
                values,
                provider,
                has_stats_for_trino: tags.is_some_and(|tags| tags.contains_key(TRINO_TAG)),
            });
        }
    }
    files.sort_unstable_by(|a, b| a.path.cmp(&b.path));
    Ok(files)
}
