//! This module commits one OPTIMIZE version by put-if-absent, after it has checked every newer version for conflicts.

use bytes::Bytes;
use hashbrown::{HashMap, HashSet};
use jiff::Timestamp;
use lakepress_core::error::{Error, Kind, Result, optional};
use lakepress_core::order::{SortKey, is_clustered};
use serde_json::{Value, json};

use super::replay::TRINO_TAG;
use super::{DeltaTable, PROVIDER, PartitionValues, decoded, stats};
use crate::store::Read;
use crate::store::object::{ObjectRef, name_of};
use crate::store::retry::backoff;
use crate::table::owners::DELTA_LOG;
use crate::table::snapshot::columns::random_uuid;
use crate::table::snapshot::{ATTEMPTS, Change, CommitError, LogCommit, kept_losing};
use crate::table::transaction::{FileId, NewFile, StagedGroup};

/// The head is the newest version of the log that has been read and checked.
struct Head<'a> {
    table: &'a DeltaTable,
    change: &'a Change<'a>,
    version: u64,
    /// True if that version is the run's own, which another process has committed.
    has_landed: bool,
    commit_time: Option<i64>,
    /// Maps the file name of each input to the index of its replacement, and its decoded path.
    inputs_by_name: HashMap<String, Vec<(usize, String)>>,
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

    /// Reads the versions after the head, and records their conflicts. It stops at the run's own version.
    async fn catch_up(&mut self, conflicts: &mut [Option<String>]) -> Result<()> {
        while let Some(commit) = optional(self.object(self.version + 1).read().await)? {
            self.version += 1;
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
                conflicts.fill(Some(format!("the log has been cleaned or made anew since version {}", table.version)));
                Ok(())
            }
            read => read.map(drop),
        }
    }

    fn is_ours(&self, actions: &[Value]) -> bool {
        let is_of_run = |action: &Value| action["commitInfo"]["operationParameters"]["runId"] == self.change.run_id;
        self.change.may_be_repeated && actions.iter().any(is_of_run)
    }

    /// Records the groups that conflict with the head's commit. If that commit is the run's own, it records those
    /// that the commit has left out.
    fn check_version(&mut self, commit: &[u8], conflicts: &mut [Option<String>]) -> Result<()> {
        let version = self.version;
        let actions: Result<Vec<Value>, _> = serde_json::Deserializer::from_slice(commit).into_iter().collect();
        let actions = actions.ok().filter(|actions| !actions.is_empty());
        let actions =
            actions.ok_or_else(|| Error::failed(format!("{} is no Delta commit", self.object(version).url())))?;
        if self.is_ours(&actions) {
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
                conflicts.fill(Some(format!("version {version} has changed the table's protocol")));
            } else if action["metaData"].is_object()
                && relevant_metadata(&action["metaData"]) != relevant_metadata(&self.table.metadata)
            {
                conflicts.fill(Some(format!("version {version} has changed the table's schema or properties")));
            }
            for path in ["add", "remove"].into_iter().filter_map(|kind| action[kind]["path"].as_str()) {
                let path = decoded(path);
                let may_be_same =
                    |(_, own): &&(usize, String)| *own == path || !is_canonical(own) || !is_canonical(&path);
                for &(index, _) in self.inputs_by_name.get(name_of(&path)).into_iter().flatten().filter(may_be_same) {
                    conflicts[index] = Some(format!("version {version} has removed {path}, or deleted rows of it"));
                }
            }
            if self.commit_time.is_some()
                && let Some(time) = action["commitInfo"]["inCommitTimestamp"].as_i64()
            {
                self.commit_time = Some(time);
            }
        }
        Ok(())
    }

    fn next_commit(&self, run_id: &str, groups: &[&StagedGroup]) -> Bytes {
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
        if let Some(before) = self.commit_time {
            info["inCommitTimestamp"] = now.max(before.saturating_add(1)).into();
        }
        format!("{}\n{}\n", json!({ "commitInfo": info }), actions.join("\n")).into()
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
    let mut head = Head {
        table,
        change,
        version: table.version,
        has_landed: false,
        commit_time: table.commit_time,
        inputs_by_name: HashMap::new(),
    };
    for (index, group) in change.groups.iter().enumerate() {
        for &input in &group.inputs {
            let path = decoded(&table.added[input].path);
            head.inputs_by_name.entry_ref(name_of(&path)).or_default().push((index, path.to_string()));
        }
    }
    for attempt in 0..ATTEMPTS {
        head.catch_up(conflicts).await?;
        if head.has_landed {
            return Ok(Some(LogCommit::found(head.version)));
        }
        let committable = change.groups.iter().zip(&*conflicts).filter(|(_, conflict)| conflict.is_none());
        let committable: Vec<_> = committable.map(|(group, _)| *group).collect();
        if committable.is_empty() {
            return Ok(None);
        }
        let object = head.object(head.version + 1);
        let commit = head.next_commit(change.run_id, &committable);
        let committed =
            Ok(Some(LogCommit { id: (head.version + 1).to_string(), dropped_delete_files: 0, was_there: false }));
        let Err(error) = object.store.create(&object.key, commit.clone()).await else {
            // Readers may have seen the version meanwhile, so its files stay, and it is not made again.
            read_back(&object, &commit).await.map_err(|error| CommitError { error, is_in_doubt: true })?;
            return committed;
        };
        // A put that failed may have happened, and one that found the name taken may have found its own first try.
        match optional(object.read().await) {
            Ok(Some(found)) if found == commit => return committed,
            Ok(Some(_)) => {
                let name = table.snapshot.name.as_str();
                let version = head.version + 1;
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
