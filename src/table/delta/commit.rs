//! This module commits one OPTIMIZE version by put-if-absent, after it has checked every newer version for conflicts.

use bytes::Bytes;
use hashbrown::{HashMap, HashSet};
use jiff::Timestamp;
use lakepress_core::error::{Error, Kind, Result, optional};
use lakepress_core::order::{SortKey, is_clustered};
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_128;

use super::replay::TRINO_TAG;
use super::{DeltaTable, PROVIDER, PartitionValues, decoded, stats};
use crate::store::Read;
use crate::store::object::{ObjectRef, name_of};
use crate::store::retry::backoff;
use crate::table::owners::DELTA_LOG;
use crate::table::snapshot::columns::random_uuid;
use crate::table::snapshot::{ATTEMPTS, Change, CommitError, LogCommit, kept_losing};
use crate::table::transaction::{FileId, NewFile, StagedGroup};

/// What the versions after the snapshot have changed. A run's next commit goes on from here.
pub struct Checked {
    /// The newest version that has been read.
    version: u64,
    /// A hash of that version's file, unless it is the snapshot's own.
    hash: Option<u128>,
    commit_time: Option<i64>,
    /// This says why no group can be committed any more.
    obstacle: Option<String>,
    /// Maps the name of each file that another writer has added or removed to its decoded path, and the version.
    touched_by_name: HashMap<String, Vec<(String, u64)>>,
}

impl Checked {
    fn of_snapshot(table: &DeltaTable) -> Self {
        let DeltaTable { version, commit_time, .. } = *table;
        Self { version, hash: None, commit_time, obstacle: None, touched_by_name: HashMap::new() }
    }

    fn advance(&mut self, commit: &[u8]) {
        self.version += 1;
        self.hash = Some(xxh3_128(commit));
    }

    fn conflict_with(&self, input: &str) -> Option<String> {
        let own = decoded(input);
        let may_be_same = |(path, _): &&(String, u64)| *path == own || !is_canonical(&own) || !is_canonical(path);
        let (path, version) = self.touched_by_name.get(name_of(&own))?.iter().rfind(may_be_same)?;
        Some(format!("version {version} has removed {path}, or deleted rows of it"))
    }
}

/// The head is the newest version of the log that has been read and checked.
struct Head<'a> {
    table: &'a DeltaTable,
    change: &'a Change<'a>,
    checked: Checked,
    /// True if that version is the run's own, which another process has committed.
    has_landed: bool,
}

/// Returns true if a path is relative and has no empty, `.` or `..` part. Two such paths name one file only if they are
/// equal. Any other path may name each file that has its file name.
fn is_canonical(path: &str) -> bool {
    !path.contains(':') && path.split('/').all(|part| !matches!(part, "" | "." | ".."))
}

/// Returns the parts of a `metaData` action that a rewrite depends on. An identity column's high water mark is left
/// out, since every append moves it.
fn relevant_metadata(metadata: &Value) -> [Value; 4] {
    let mut schema: Value =
        metadata["schemaString"].as_str().and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
    let fields = schema.get_mut("fields").and_then(Value::as_array_mut).into_iter().flatten();
    for keys in fields.filter_map(|field| field.get_mut("metadata")?.as_object_mut()) {
        keys.remove("delta.identity.highWaterMark");
    }
    [schema, metadata["id"].clone(), metadata["partitionColumns"].clone(), metadata["configuration"].clone()]
}

fn remove_action(table: &DeltaTable, input: FileId, values: &PartitionValues, now: i64) -> Value {
    let mut remove = json!({
        "path": table.added[input].path, "deletionTimestamp": now, "dataChange": false,
        "extendedFileMetadata": true, "partitionValues": values, "size": table.snapshot.files[input].size,
    });
    if let Some(vector) = &table.added[input].vector {
        remove["deletionVector"] = json!(vector);
    }
    json!({ "remove": remove })
}

fn add_action(table: &DeltaTable, output: &NewFile, order: &[SortKey], values: &PartitionValues, now: i64) -> Value {
    let mut add = json!({
        "path": output.path, "partitionValues": values, "size": output.stats.size,
        "modificationTime": now, "dataChange": false, "stats": stats::of(table, &output.stats, order),
    });
    let mut keys = order.iter().map(|key| output.stats.schema.leaves[key.leaf].name());
    let clustering = &table.snapshot.defaults.order;
    if (is_clustered(order) || order.len() == 1)
        && keys.all(|key| clustering.iter().any(|column| column.name.dotted() == key))
    {
        add["clusteringProvider"] = PROVIDER.into();
    }
    if table.is_written_by_trino {
        add["tags"] = json!({ TRINO_TAG: "true" });
    }
    json!({ "add": add })
}

impl Head<'_> {
    fn object(&self, version: u64) -> ObjectRef {
        let root = &self.table.snapshot.root;
        ObjectRef { store: root.store.clone(), key: root.key(&format!("{DELTA_LOG}{version:020}.json")) }
    }

    /// Goes on from the run's last commit, if the log still has that. It may have been restored from a backup.
    async fn resume(&mut self, earlier: Checked) -> Result<()> {
        let found = optional(self.object(earlier.version).read().await)?;
        if found.is_some_and(|commit| Some(xxh3_128(&commit)) == earlier.hash) {
            self.checked = earlier;
        }
        Ok(())
    }

    /// Reads the versions after the head, and records their conflicts. It stops at the run's own version.
    async fn catch_up(&mut self, conflicts: &mut [Option<String>]) -> Result<()> {
        while let Some(commit) = optional(self.object(self.checked.version + 1).read().await)? {
            self.checked.advance(&commit);
            self.check_version(&commit, conflicts)?;
            if self.has_landed {
                return Ok(());
            }
        }
        // Cleaning a log takes its oldest files first, so with the anchor in place, no version that we have not read
        // has gone.
        let table = self.table;
        let folder = self.table.snapshot.root.key(DELTA_LOG);
        match table.snapshot.root.store.read(Read::listed(&folder, &table.anchor).part(0..1)).await {
            Err(error) if error.is_stale() => {
                let reason = format!("the log has been cleaned or made anew since version {}", table.version);
                self.checked.obstacle = Some(reason);
            }
            read => drop(read?),
        }
        self.record_conflicts(conflicts);
        Ok(())
    }

    fn record_conflicts(&self, conflicts: &mut [Option<String>]) {
        let of_input = |&input: &FileId| self.checked.conflict_with(&self.table.added[input].path);
        for (group, conflict) in self.change.groups.iter().zip(conflicts) {
            let found = self.checked.obstacle.clone().or_else(|| group.inputs.iter().find_map(of_input));
            *conflict = found.or(conflict.take());
        }
    }

    fn is_ours(&self, actions: &[Value]) -> bool {
        let is_of_run = |action: &Value| action["commitInfo"]["operationParameters"]["runId"] == self.change.run_id;
        self.change.may_be_repeated && actions.iter().any(is_of_run)
    }

    /// Notes what the head's commit has changed. If that commit is the run's own, it records the groups that the
    /// commit has left out.
    fn check_version(&mut self, commit: &[u8], conflicts: &mut [Option<String>]) -> Result<()> {
        let version = self.checked.version;
        let actions: Result<Vec<Value>, _> = serde_json::Deserializer::from_slice(commit).into_iter().collect();
        let actions = actions.ok().filter(|actions| !actions.is_empty());
        let actions =
            actions.ok_or_else(|| Error::failed(format!("{} is no Delta commit", self.object(version).url())))?;
        if self.is_ours(&actions) {
            self.record_conflicts(conflicts);
            let removed: HashSet<_> = actions.iter().filter_map(|action| action["remove"]["path"].as_str()).collect();
            for (group, conflict) in self.change.groups.iter().zip(conflicts) {
                let reason = conflict.take().unwrap_or_else(|| LogCommit::has_left_out(version));
                let is_committed = removed.contains(&*self.table.added[group.inputs[0]].path);
                *conflict = if is_committed { None } else { Some(reason) };
            }
            self.has_landed = true;
            return Ok(());
        }
        for action in actions {
            if action["protocol"].is_object() {
                self.checked.obstacle = Some(format!("version {version} has changed the table's protocol"));
            } else if action["metaData"].is_object()
                && relevant_metadata(&action["metaData"]) != relevant_metadata(&self.table.metadata)
            {
                self.checked.obstacle = Some(format!("version {version} has changed the table's schema or properties"));
            }
            for path in ["add", "remove"].into_iter().filter_map(|kind| action[kind]["path"].as_str()) {
                let path = decoded(path);
                self.checked.touched_by_name.entry_ref(name_of(&path)).or_default().push((path.to_string(), version));
            }
            if self.checked.commit_time.is_some()
                && let Some(time) = action["commitInfo"]["inCommitTimestamp"].as_i64()
            {
                self.checked.commit_time = Some(time);
            }
        }
        Ok(())
    }

    /// Returns the next version's file, and its in-commit timestamp if the table has that feature.
    fn next_commit(&self, run_id: &str, groups: &[&StagedGroup]) -> (Bytes, Option<i64>) {
        let table = self.table;
        let now = Timestamp::now().as_millisecond();
        let mut actions = Vec::new();
        let mut added = Vec::new();
        let mut removed = Vec::new();
        for StagedGroup { inputs, outputs, order } in groups {
            let values = &table.partition_values[table.snapshot.files[inputs[0]].partition];
            for &input in inputs {
                removed.push(table.snapshot.files[input].size);
                actions.push(remove_action(table, input, values, now).to_string());
            }
            for output in outputs {
                added.push(output.stats.size);
                actions.push(add_action(table, output, order, values, now).to_string());
            }
        }
        let total = |sizes: &[u64]| sizes.iter().sum::<u64>().to_string();
        let mut info = json!({
            "timestamp": now, "operation": "OPTIMIZE", "operationParameters": { "runId": run_id },
            "readVersion": table.version, "isolationLevel": "SnapshotIsolation", "isBlindAppend": false,
            "operationMetrics": {
                "numAddedFiles": added.len().to_string(), "numRemovedFiles": removed.len().to_string(),
                "numAddedBytes": total(&added), "numRemovedBytes": total(&removed),
            },
            "engineInfo": concat!("lakepress/", env!("CARGO_PKG_VERSION")), "txnId": random_uuid().to_string(),
        });
        let commit_time = self.checked.commit_time.map(|before| now.max(before.saturating_add(1)));
        if let Some(time) = commit_time {
            info["inCommitTimestamp"] = time.into();
        }
        (format!("{}\n{}\n", json!({ "commitInfo": info }), actions.join("\n")).into(), commit_time)
    }

    /// Keeps what was checked for the run's next commit, to which this one is no rival.
    fn end_with(mut self, commit: &[u8], commit_time: Option<i64>) -> LogCommit {
        self.checked.advance(commit);
        let committed = LogCommit::new(self.checked.version);
        *self.table.checked.lock() = Some(Checked { commit_time, ..self.checked });
        committed
    }
}

/// Checks that the version still holds our commit. A writer that does not use put-if-absent may have overwritten it.
async fn read_back(object: &ObjectRef, commit: &Bytes) -> Result<()> {
    if object.read().await.map_err(|error| error.within("the commit was written, but not read back"))? == commit {
        return Ok(());
    }
    Err(Error::failed(format!(
        "another writer has overwritten {}; make every writer commit by put-if-absent before you run again",
        object.url()
    )))
}

pub async fn run(
    table: &DeltaTable,
    change: &Change<'_>,
    conflicts: &mut [Option<String>],
) -> Result<Option<LogCommit>, CommitError> {
    let mut head = Head { table, change, checked: Checked::of_snapshot(table), has_landed: false };
    let earlier = table.checked.lock().take().filter(|earlier| earlier.hash.is_some());
    if let Some(earlier) = earlier {
        head.resume(earlier).await?;
    }
    for attempt in 0..ATTEMPTS {
        head.catch_up(conflicts).await?;
        if head.has_landed {
            return Ok(Some(LogCommit::found(head.checked.version)));
        }
        let committable = change.groups.iter().zip(&*conflicts).filter(|(_, conflict)| conflict.is_none());
        let committable: Vec<_> = committable.map(|(group, _)| *group).collect();
        if committable.is_empty() {
            *table.checked.lock() = Some(head.checked);
            return Ok(None);
        }
        let version = head.checked.version + 1;
        let object = head.object(version);
        let (commit, commit_time) = head.next_commit(change.run_id, &committable);
        let Err(error) = object.store.create(&object.key, commit.clone()).await else {
            // Readers may have seen the version meanwhile, so its files stay, and it is not made again.
            read_back(&object, &commit).await.map_err(|error| CommitError { error, is_in_doubt: true })?;
            return Ok(Some(head.end_with(&commit, commit_time)));
        };
        // A put that failed may have happened, and one that found the name taken may have found its own first try.
        match optional(object.read().await) {
            Ok(Some(found)) if found == commit => return Ok(Some(head.end_with(&commit, commit_time))),
            Ok(Some(_)) => {
                let name = table.snapshot.name.as_str();
                tracing::info!(table = name, attempt = attempt + 1, version, "another writer committed first");
                tokio::time::sleep(backoff(attempt.min(3))).await;
            }
            Ok(None) => {
                return Err(CommitError {
                    is_in_doubt: table.snapshot.root.is_remote() && !error.is(Kind::Denied),
                    error,
                });
            }
            Err(error) => return Err(CommitError { error, is_in_doubt: true }),
        }
    }
    Err(kept_losing(&table.snapshot.url).into())
}
