//! One OPTIMIZE version, written by put-if-absent after every rival's version has been read and judged.

use bytes::Bytes;
use hashbrown::HashMap;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::log_store::FOLDER;
use super::{DeltaTable, PROVIDER, decoded, stats};
use crate::error::{Error, Kind, Result, optional};
use crate::model::order::is_clustered;
use crate::store::retry::pause;
use crate::table::logged::sites::{Site, name_of};
use crate::table::logged::{ATTEMPTS, Change, Committed, Failed, Replacement, kept_losing, random_uuid};

/// The log, as far as it has been read.
struct Head<'a> {
    table: &'a DeltaTable,
    version: u64,
    commit_time: Option<i64>,
    /// The replacements that read a file of this name. Names are compared, since a path has many spellings.
    readers: HashMap<String, Vec<usize>>,
}

impl Head<'_> {
    fn site(&self, version: u64) -> Site {
        let root = &self.table.snapshot.root;
        Site { store: root.store.clone(), key: root.key(&format!("{FOLDER}{version:020}.json")) }
    }

    async fn catch_up(&mut self, conflicts: &mut [Option<String>]) -> Result<()> {
        while let Some(commit) = optional(self.site(self.version + 1).read().await)? {
            self.version += 1;
            self.judge(&commit, conflicts)?;
        }
        // A version is also absent once the log has been cleaned past it. That takes the one before it first.
        let (last, root) = (self.site(self.version), &self.table.snapshot.root);
        if !last.store.exists(&last.key).await? {
            let listing = root.at(root.key(FOLDER)).list().await?;
            let newest = listing.entries().filter_map(|entry| entry.name.get(..20)?.parse::<u64>().ok()).max();
            if newest != Some(self.version) {
                conflicts.fill(Some(format!("the log was cleaned or replaced after version {}", self.version)));
            }
        }
        Ok(())
    }

    fn judge(&mut self, commit: &[u8], conflicts: &mut [Option<String>]) -> Result<()> {
        let version = self.version;
        let actions: Result<Vec<Value>, _> = serde_json::Deserializer::from_slice(commit).into_iter().collect();
        let actions = actions.ok().filter(|actions| !actions.is_empty());
        for action in
            actions.ok_or_else(|| Error::failed(format!("{} is no Delta commit", self.site(version).url())))?
        {
            for (kind, what) in [("metaData", "schema or properties"), ("protocol", "protocol")] {
                if action[kind].is_object() {
                    conflicts.fill(Some(format!("version {version} has changed the table's {what}")));
                }
            }
            for path in ["add", "remove"].into_iter().filter_map(|kind| action[kind]["path"].as_str()) {
                let path = decoded(path);
                for &reader in self.readers.get(name_of(&path)).into_iter().flatten() {
                    conflicts[reader] = Some(format!("version {version} has removed {path}, or deleted rows of it"));
                }
            }
            self.commit_time =
                self.commit_time.map(|time| action["commitInfo"]["inCommitTimestamp"].as_i64().unwrap_or(time));
        }
        Ok(())
    }

    fn next_commit(&self, run_id: &str, replacements: &[&Replacement]) -> Bytes {
        let (table, now) = (self.table, Timestamp::now().as_millisecond());
        let (mut actions, mut added, mut removed) = (Vec::new(), Vec::new(), Vec::new());
        for Replacement { inputs, outputs, order } in replacements {
            let values = &table.partition_values[table.snapshot.files[inputs[0]].partition];
            for &input in inputs {
                let size = table.snapshot.files[input].size;
                let mut remove = json!({
                    "path": table.added[input].path, "deletionTimestamp": now, "dataChange": false,
                    "extendedFileMetadata": true, "partitionValues": values, "size": size,
                });
                if let Some(vector) = &table.added[input].vector {
                    remove["deletionVector"] = json!(vector);
                }
                removed.push(size);
                actions.push(json!({ "remove": remove }).to_string());
            }
            for output in outputs {
                let mut add = json!({
                    "path": output.path, "partitionValues": values, "size": output.stats.size,
                    "modificationTime": now, "dataChange": false, "stats": stats::of(table, &output.stats),
                });
                let mut keys = order.iter().map(|key| output.stats.schema.leaves[key.leaf].name());
                let wished = &table.snapshot.wishes.order;
                if (is_clustered(order) || order.len() == 1)
                    && keys.all(|key| wished.iter().any(|wish| wish.name == key))
                {
                    add["clusteringProvider"] = PROVIDER.into();
                }
                added.push(output.stats.size);
                actions.push(json!({ "add": add }).to_string());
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
            "engineInfo": concat!("lakepress/", env!("CARGO_PKG_VERSION")), "txnId": random_uuid(),
        });
        if let Some(before) = self.commit_time {
            info["inCommitTimestamp"] = now.max(before.saturating_add(1)).into();
        }
        format!("{}\n{}\n", json!({ "commitInfo": info }), actions.join("\n")).into()
    }
}

pub async fn run(
    table: &DeltaTable,
    change: &Change<'_>,
    conflicts: &mut [Option<String>],
) -> Result<Option<Committed>, Failed> {
    let mut head = Head { table, version: table.version, commit_time: table.commit_time, readers: HashMap::new() };
    for (index, replacement) in change.replacements.iter().enumerate() {
        for &input in &replacement.inputs {
            head.readers.entry_ref(table.snapshot.files[input].site.name()).or_default().push(index);
        }
    }
    for attempt in 0..ATTEMPTS {
        head.catch_up(conflicts).await?;
        let standing = change.replacements.iter().zip(&*conflicts).filter(|(_, conflict)| conflict.is_none());
        let standing: Vec<_> = standing.map(|(replacement, _)| *replacement).collect();
        if standing.is_empty() {
            return Ok(None);
        }
        let (site, commit) = (head.site(head.version + 1), head.next_commit(change.run_id, &standing));
        let committed = Ok(Some(Committed { id: (head.version + 1).to_string(), dropped_delete_files: 0 }));
        let Err(error) = site.store.create(&site.key, commit.clone()).await else { return committed };
        // A put that failed may have happened, and one that found the name taken may have found its own first try.
        match optional(site.read().await) {
            Ok(Some(found)) if found == commit => return committed,
            Ok(Some(_)) => tokio::time::sleep(pause(attempt.min(3))).await,
            Ok(None) => {
                return Err(Failed { is_in_doubt: table.snapshot.root.is_remote() && !error.is(Kind::Denied), error });
            }
            Err(error) => return Err(Failed { error, is_in_doubt: true }),
        }
    }
    Err(kept_losing(&table.snapshot.url).into())
}
