//! This module commits one `replace` snapshot, on a head that has been checked against the snapshot that was read.

use std::collections::BTreeMap;
use std::time::Duration;

use hashbrown::HashSet;
use jiff::Timestamp;
use lakepress_core::error::{Error, Result};
use serde_json::{Value, json};

use super::catalog::LoadedTable;
use super::delete_index::NewFiles;
use super::live_files::State;
use super::manifest::{Entry, Manifest};
use super::manifest_list::{self, ManifestFile};
use super::manifest_writer::ManifestWriter;
use super::metadata::Metadata;
use super::update::Update;
use super::{IcebergTable, conflict};
use crate::catalog::answer::Answer;
use crate::catalog::retries::Retries;
use crate::store::object::ObjectRef;
use crate::store::retry::backoff;
use crate::table::snapshot::columns::random_uuid;
use crate::table::snapshot::{ATTEMPTS, Change, CommitError, LogCommit, kept_losing};
use crate::table::transaction::StagedGroup;

const RUN_KEY: &str = "lakepress.run-id";

/// Returns the retries for a commit. They last long, since to give up a commit is to lose the whole rewrite.
fn commit_retries(metadata: &Metadata) -> Retries {
    let timeout = metadata.property("commit.retry.total-timeout-ms").and_then(|timeout| timeout.parse().ok());
    Retries::until(timeout.map_or(Duration::from_secs(600), Duration::from_millis))
}

/// The counters of a snapshot's summary, by their keys.
#[derive(Default)]
struct Counters(BTreeMap<String, i64>);

impl Counters {
    fn add(&mut self, key: String, amount: i64) {
        *self.0.entry(key).or_default() += amount;
    }

    /// Adds an entry's file, or subtracts it if `sign` is -1. The keys that count data files and their rows start
    /// with `data_prefix`, and the others with `prefix`.
    fn add_entry(&mut self, entry: &Entry, data_prefix: &str, prefix: &str, sign: i64) {
        let rows = sign * entry.file.rows as i64;
        self.add(format!("{prefix}-files-size"), sign * entry.file.size as i64);
        if entry.is_delete {
            let kind = if entry.file.key.is_some() { "equality" } else { "position" };
            self.add(format!("{prefix}-delete-files"), sign);
            self.add(format!("{prefix}-{kind}-deletes"), rows);
        } else {
            self.add(format!("{data_prefix}-data-files"), sign);
            self.add(format!("{data_prefix}-records"), rows);
        }
    }
}

/// Returns the summary of a snapshot that removes some entries from the state `now`, and adds the groups'
/// outputs.
fn summary(now: &State, committable: &[&StagedGroup], removed_entries: &[&Entry], run_id: &str) -> Value {
    let mut counters = Counters::default();
    for entry in now.entries() {
        counters.add_entry(entry, "total", "total", 1);
    }
    for entry in removed_entries {
        counters.add_entry(entry, "total", "total", -1);
        counters.add_entry(entry, "deleted", "removed", 1);
    }
    for stats in committable.iter().flat_map(|group| &group.outputs).map(|output| &output.stats) {
        for (name, amount) in [("data-files", 1), ("records", stats.rows), ("files-size", stats.size)] {
            for prefix in ["added", "total"] {
                counters.add(format!("{prefix}-{name}"), amount as i64);
            }
        }
    }
    for name in ["data-files", "records", "files-size", "delete-files", "position-deletes", "equality-deletes"] {
        counters.add(format!("total-{name}"), 0);
    }
    let mut summary = json!({
        "operation": "replace", "engine-name": "lakepress", "engine-version": env!("CARGO_PKG_VERSION"),
        RUN_KEY: run_id,
    });
    for (key, count) in counters.0 {
        summary[key] = count.to_string().into();
    }
    summary
}

/// Returns the id of the snapshot that a run has committed.
fn snapshot_of_run(metadata: &Metadata, run_id: &str) -> Option<i64> {
    let snapshot = metadata.snapshots().iter().find(|snapshot| snapshot["summary"][RUN_KEY] == run_id)?;
    snapshot["snapshot-id"].as_i64()
}

struct Committer<'a> {
    table: &'a IcebergTable,
    change: &'a Change<'a>,
    retries: Retries,
    /// The new snapshot's id. It is the same in every attempt, so the table shows whether any of them has landed.
    id: i64,
    /// The id of the run's snapshot, if another process has committed it.
    found: Option<i64>,
    /// The manifests that the last attempt wrote. If the other writer only appended, the next attempt reuses them.
    manifests: Vec<ManifestFile>,
    /// What those manifests were made from: the paths of the old manifests and removed files, and the format version.
    manifest_sources: Vec<String>,
    /// Every manifest, manifest list and metadata file that any attempt wrote.
    written: Vec<ObjectRef>,
    /// The keys of the written files that the last attempt refers to.
    used: HashSet<String>,
    dropped_delete_files: usize,
    /// The error of an attempt that may have landed, or may yet.
    doubt: Option<Error>,
    /// True from an attempt until the table is seen without its snapshot. A gateway that repeats a request can answer
    /// that it failed, though it has landed.
    is_unchecked: bool,
}

impl Committer<'_> {
    /// Stores the manifests and their list, and returns the new snapshot, or `None` if it would change nothing.
    async fn prepare(&mut self, now: &State, committable: &[&StagedGroup]) -> Result<Option<Value>> {
        let table = self.table;
        let metadata = &now.metadata;
        let inputs = committable.iter().flat_map(|group| &group.inputs);
        let mut removed: HashSet<_> = inputs.map(|&input| table.data[input].file.path.as_str()).collect();
        let with_outputs = committable.iter().filter(|group| !group.outputs.is_empty());
        let partitions = with_outputs.map(|group| &*table.data[group.inputs[0]].partition).collect();
        let added = NewFiles { partitions, sequence: table.sequence };
        let staying = now.data().filter(|entry| !removed.contains(entry.file.path.as_str()));
        let dangling = now.deletes.dangling(staying, added, self.change.targets);
        self.dropped_delete_files = dangling.len();
        removed.extend(dangling.into_iter().map(|delete| delete.file.path.as_str()));
        if removed.is_empty() {
            return Ok(None);
        }
        let is_removed = |entry: &Entry| removed.contains(entry.file.path.as_str());
        let with_files =
            now.manifests.iter().map(|manifest| &**manifest).filter(|manifest| !manifest.entries.is_empty());
        let (changed, kept): (Vec<&Manifest>, Vec<_>) =
            with_files.partition(|manifest| manifest.entries.iter().any(|entry| is_removed(entry)));

        self.write_manifests(now, committable, &changed, &removed).await?;
        let sequence = metadata.next_sequence();
        let numbered = |manifest_file: &ManifestFile| ManifestFile {
            sequence,
            min_sequence: manifest_file.min_sequence.min(sequence),
            ..manifest_file.clone()
        };
        let manifests = Vec::from_iter(
            self.manifests.iter().map(numbered).chain(kept.iter().map(|manifest| manifest.manifest_file.clone())),
        );

        let list = format!("{}snap-{}-1-{}.avro", metadata.folder_for("metadata"), self.id, random_uuid());
        let removed_entries = Vec::from_iter(now.entries().map(|entry| &**entry).filter(|entry| is_removed(entry)));
        let time = Timestamp::now().as_millisecond().max(metadata.0["last-updated-ms"].as_i64().unwrap_or(0));
        let mut snapshot = json!({
            "snapshot-id": self.id, "parent-snapshot-id": metadata.head_id(), "timestamp-ms": time, "manifest-list": list,
            "summary": summary(now, committable, &removed_entries, self.change.run_id),
            "schema-id": metadata.schema()["schema-id"].as_i64().unwrap_or(0),
        });
        if !metadata.is_v1() {
            snapshot["sequence-number"] = sequence.into();
        }
        self.used.clear();
        for path in self.manifests.iter().map(|manifest_file| &manifest_file.path) {
            self.used.insert(table.resolver.locate(path).await?.key);
        }
        self.store(&list, manifest_list::write(&manifests, &snapshot, metadata.is_v1())?).await?;
        Ok(Some(snapshot))
    }

    /// Writes manifests for the new files, and for the `changed` manifests without the `removed` paths. It does
    /// nothing if the last attempt wrote them from the same sources.
    async fn write_manifests(
        &mut self,
        now: &State,
        committable: &[&StagedGroup],
        changed: &[&Manifest],
        removed: &HashSet<&str>,
    ) -> Result<()> {
        let paths = changed.iter().map(|manifest| manifest.manifest_file.path.as_str()).chain(removed.iter().copied());
        let mut sources = Vec::from_iter(paths.map(str::to_owned));
        sources.push(now.metadata.0["format-version"].to_string());
        sources.sort_unstable();
        if self.manifest_sources == sources {
            return Ok(());
        }
        let mut writer = ManifestWriter::new(self.table, now, self.id, &mut self.written);
        for group in committable {
            writer.add(group).await?;
        }
        writer.rewrite(changed, removed).await?;
        self.manifests = writer.finish().await?;
        self.manifest_sources = sources;
        Ok(())
    }

    async fn store(&mut self, path: &str, bytes: Vec<u8>) -> Result<()> {
        let object = self.table.resolver.locate(path).await?;
        self.used.insert(object.key.clone());
        self.written.push(object.clone());
        object.write(bytes.into()).await
    }

    async fn send(&mut self, base: &LoadedTable, snapshot: &Value) -> Result<Answer> {
        let update = Update::Commit(snapshot);
        let mut next = None;
        if let Some(path) = &base.path {
            let (path, bytes) = update.applied_to(&base.metadata, path).encode_after(path)?;
            self.store(&path, bytes).await?;
            next = Some(path);
        }
        self.is_unchecked = true;
        self.table.catalog.commit(base, update, next.as_deref(), &self.retries).await
    }

    /// Loads the table as it is now, or returns `None` if the run's snapshot has landed. Only this can show that an
    /// attempt has not landed.
    async fn reload(
        &mut self,
        earlier: &State,
        conflicts: &mut [Option<String>],
    ) -> Result<Option<(LoadedTable, State)>> {
        let table = self.table;
        let Change { run_id, may_be_repeated, groups, .. } = self.change;
        let base = table.catalog.load(&table.resolver, &self.retries).await?;
        if base.metadata.snapshot(self.id).is_some() {
            return Ok(None);
        }
        base.metadata.check(&table.snapshot.url)?;
        // Another process's commit counts even if it was rolled back since, or its files were rewritten.
        let of_run = if *may_be_repeated { snapshot_of_run(&base.metadata, run_id) } else { None };
        let seen = if of_run.is_some() { base.metadata.clone().with_head(of_run) } else { base.metadata.clone() };
        let state = State::load(seen, &table.resolver, Some(earlier)).await?;
        // The snapshot may have landed, and expired since.
        let ours: HashSet<_> = groups.iter().flat_map(|found| &found.outputs).map(|file| &file.path).collect();
        let landed = of_run.or_else(|| Some(state.data().find(|entry| ours.contains(&entry.file.path))?.snapshot));
        self.is_unchecked = false;
        let Some(id) = landed else { return Ok(Some((base, state))) };
        if *may_be_repeated {
            let live: HashSet<_> = state.data().map(|entry| &entry.file.path).collect();
            for (StagedGroup { inputs, outputs, .. }, conflict) in groups.iter().zip(conflicts) {
                let is_committed = !live.contains(&table.data[inputs[0]].file.path)
                    && (outputs.is_empty() || outputs.iter().any(|output| live.contains(&output.path)));
                *conflict = if is_committed { None } else { Some(LogCommit::has_left_out(id)) };
            }
            self.found = Some(id);
        }
        Ok(None)
    }

    /// Tries to commit until the outcome is known. Returns true if the snapshot is in the table, and false if nothing
    /// was left to commit.
    async fn run(&mut self, conflicts: &mut [Option<String>]) -> Result<bool> {
        let table = self.table;
        let mut earlier = None;
        let mut refusal = None;
        let mut lost_races = 0;
        let mut left_out_in_doubt = None;
        let left_out = |conflicts: &[Option<String>]| conflicts.iter().flatten().count();
        loop {
            let Some((base, state)) = self.reload(earlier.as_ref().unwrap_or(&table.state), conflicts).await? else {
                // An earlier attempt may be the one that has landed, with groups that a later one left out.
                let is_unsure = left_out_in_doubt.is_some_and(|count| count != left_out(conflicts));
                return match &self.doubt {
                    Some(doubt) if is_unsure && self.found.is_none() => Err(doubt.clone()),
                    _ => Ok(true),
                };
            };
            if let Some(refusal) = refusal {
                return Err(refusal);
            }
            if lost_races == ATTEMPTS {
                return Err(kept_losing(&table.snapshot.url));
            }
            if base.metadata.0["table-uuid"] != table.state.metadata.0["table-uuid"] {
                conflicts.fill(Some("the table has been dropped and made again".into()));
                return Ok(false);
            }
            conflict::find(table, &state, self.change.groups, conflicts);
            let committable = self.change.groups.iter().zip(&*conflicts).filter(|(_, conflict)| conflict.is_none());
            let committable = Vec::from_iter(committable.map(|(group, _)| *group));
            let Some(snapshot) = self.prepare(&state, &committable).await? else { return Ok(false) };
            match self.send(&base, &snapshot).await {
                Ok(Answer::Committed) => return Ok(true),
                Ok(Answer::Conflict) => {
                    let name = table.snapshot.name.as_str();
                    tracing::info!(table = name, attempt = lost_races + 1, "another writer committed first");
                    tokio::time::sleep(backoff(lost_races.min(3))).await;
                    lost_races += 1;
                }
                Ok(Answer::Busy(cause, retry_after)) => {
                    if !self.retries.wait("commit", retry_after).await {
                        refusal = Some(cause);
                    }
                }
                Ok(Answer::InDoubt(cause, retry_after)) => {
                    self.doubt = Some(cause.clone());
                    left_out_in_doubt.get_or_insert(left_out(conflicts));
                    if !self.retries.wait("commit", retry_after).await {
                        refusal = Some(cause);
                    }
                }
                Err(error) => refusal = Some(error),
            }
            earlier = Some(state);
        }
    }
}

/// Commits the change. Unless the outcome is in doubt, it then removes the metadata files that it wrote in vain.
pub async fn run(
    table: &IcebergTable,
    change: &Change<'_>,
    conflicts: &mut [Option<String>],
) -> Result<Option<LogCommit>, CommitError> {
    let mut committer = Committer {
        table,
        change,
        retries: commit_retries(&table.state.metadata),
        id: fastrand::i64(1..),
        found: None,
        manifests: Vec::new(),
        manifest_sources: Vec::new(),
        written: Vec::new(),
        used: HashSet::new(),
        dropped_delete_files: 0,
        doubt: None,
        is_unchecked: false,
    };
    let outcome = committer.run(conflicts).await;
    let Committer { id, found, written, used, dropped_delete_files, mut doubt, is_unchecked, .. } = committer;
    if doubt.is_none() && is_unchecked {
        doubt = outcome.clone().err();
    }
    if doubt.is_none() {
        let is_needed = |object: &ObjectRef| matches!(outcome, Ok(true)) && used.contains(&object.key);
        ObjectRef::remove_all(written.into_iter().filter(|object| !is_needed(object))).await;
    }
    match (outcome, doubt) {
        (Ok(true), _) => Ok(Some(
            found.map_or(LogCommit { id: id.to_string(), dropped_delete_files, was_there: false }, LogCommit::found),
        )),
        (Ok(false), None) => Ok(None),
        (Err(error), None) => Err(error.into()),
        (_, Some(error)) => Err(CommitError { error, is_in_doubt: true }),
    }
}
