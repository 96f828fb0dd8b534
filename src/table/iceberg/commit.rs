//! This module commits one `replace` snapshot, on a head that has been checked against the snapshot that was read.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hashbrown::HashSet;
use jiff::Timestamp;
use lakepress_core::error::{Error, Result};
use serde_json::{Value, json};

use super::catalog::LoadedTable;
use super::delete_index::NewFiles;
use super::live_files::State;
use super::manifest::{ADDED, Entry, Manifest};
use super::manifest_list::{self, ManifestFile};
use super::manifest_writer::ManifestWriter;
use super::metadata::Metadata;
use super::snapshot_summary::{ManifestCounts, SnapshotSummary, snapshot_of_run};
use super::update::Update;
use super::upkeep::delete_merge::{DeleteMerge, FilesByPath};
use super::upkeep::{delete_sets, manifests};
use super::{IcebergTable, conflict};
use crate::catalog::answer::Answer;
use crate::catalog::retries::Retries;
use crate::model::upkeep::Upkeep;
use crate::store::object::ObjectRef;
use crate::store::retry::backoff;
use crate::table::snapshot::columns::random_uuid;
use crate::table::snapshot::{ATTEMPTS, Change, CommitError, LogCommit, kept_losing};
use crate::table::transaction::StagedGroup;

/// A commit that replaces files adds a small manifest for the new ones, and one for those that stay beside the old.
const NEW_MANIFESTS: usize = 2;

/// Returns the retries for a commit. They last long, since to give up a commit is to lose the whole rewrite.
fn commit_retries(metadata: &Metadata) -> Retries {
    let timeout = metadata.property("commit.retry.total-timeout-ms").and_then(|timeout| timeout.parse().ok());
    Retries::until(timeout.map_or(Duration::from_secs(600), Duration::from_millis))
}

/// The parts of a change that conflict with no other writer.
struct Committable<'a> {
    groups: Vec<&'a StagedGroup>,
    delete_merges: Vec<&'a DeleteMerge>,
}

impl Committable<'_> {
    fn summary(&self, now: &State, is_removed: impl Fn(&Entry) -> bool) -> SnapshotSummary {
        let mut summary = SnapshotSummary::new(now, is_removed);
        self.groups.iter().flat_map(|group| &group.outputs).for_each(|output| summary.add_data_file(&output.stats));
        self.delete_merges.iter().flat_map(|merge| &merge.outputs).for_each(|output| summary.add_delete_file(output));
        summary
    }

    fn merged_deletes(&self) -> Option<Upkeep> {
        let files_out = self.delete_merges.iter().map(|merge| merge.outputs.len()).sum();
        delete_sets::summarise(self.delete_merges.iter().flat_map(|merge| &merge.sources), files_out)
    }
}

fn without_conflict<'a, T>(parts: impl IntoIterator<Item = &'a T>, conflicts: &[Option<String>]) -> Vec<&'a T> {
    parts.into_iter().zip(conflicts).filter(|(_, conflict)| conflict.is_none()).map(|(part, _)| part).collect()
}

struct Committer<'a> {
    table: &'a IcebergTable,
    change: &'a Change<'a>,
    /// A commit of upkeep has these in place of groups, and its conflicts are theirs.
    delete_merges: &'a [DeleteMerge],
    is_upkeep: bool,
    may_merge_manifests: bool,
    /// The paths of the small manifests that the last attempt merged.
    merged_manifests: HashSet<String>,
    /// The upkeep that the last attempt has in it.
    upkeep: Vec<Upkeep>,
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

impl<'a> Committer<'a> {
    fn new(table: &'a IcebergTable, change: &'a Change<'a>, retries: Retries) -> Self {
        Self {
            table,
            change,
            delete_merges: &[],
            is_upkeep: false,
            may_merge_manifests: true,
            merged_manifests: HashSet::new(),
            upkeep: Vec::new(),
            retries,
            id: fastrand::i64(1..),
            found: None,
            manifests: Vec::new(),
            manifest_sources: Vec::new(),
            written: Vec::new(),
            used: HashSet::new(),
            dropped_delete_files: 0,
            doubt: None,
            is_unchecked: false,
        }
    }

    /// Records what conflicts with the state `now`, and returns the rest.
    fn committable(&self, now: &State, conflicts: &mut [Option<String>]) -> Committable<'a> {
        if !self.change.groups.is_empty() {
            conflict::find(self.table, now, self.change, conflicts);
        }
        if !self.delete_merges.is_empty() {
            let live = FilesByPath::of(now);
            for (merge, conflict) in self.delete_merges.iter().zip(&mut *conflicts) {
                *conflict = conflict.take().or_else(|| merge.conflict(&live));
            }
        }
        Committable {
            groups: without_conflict(self.change.groups.iter().copied(), conflicts),
            delete_merges: without_conflict(self.delete_merges, conflicts),
        }
    }

    /// Returns the paths of the files that are replaced, and of the delete files that then apply to nothing.
    fn removed_paths<'s>(&mut self, now: &'s State, committable: &Committable<'s>) -> HashSet<&'s str>
    where
        'a: 's,
    {
        let table = self.table;
        let inputs = committable.groups.iter().flat_map(|&group| &group.inputs).map(|&input| &table.data[input]);
        let sources = committable.delete_merges.iter().flat_map(|&merge| &merge.sources);
        let mut removed: HashSet<_> = inputs.chain(sources).map(|entry| entry.file.path.as_str()).collect();
        let replaced = removed.len();
        let with_outputs = committable.groups.iter().filter(|group| !group.outputs.is_empty());
        let partitions = with_outputs.map(|group| &*table.data[group.inputs[0]].partition).collect();
        let added = NewFiles { partitions, sequence: table.sequence };
        let staying = now.data().filter(|entry| !removed.contains(entry.file.path.as_str()));
        let dangling = now.deletes.dangling(staying, added, self.change.targets);
        removed.extend(dangling.into_iter().map(|delete| delete.file.path.as_str()));
        self.dropped_delete_files = removed.len() - replaced;
        removed
    }

    /// Chooses which of the manifests that lose no file are merged. The last attempt's choice stands unless a rival has
    /// replaced one of them, since a writer that keeps appending would otherwise make every attempt a slow one.
    fn choose_merged_manifests(&mut self, now: &State, unchanged: &[&Arc<Manifest>], coming: usize) {
        let is_chosen = |manifest: &&&Arc<Manifest>| self.merged_manifests.contains(&manifest.manifest_file.path);
        let still_there = unchanged.iter().filter(is_chosen).count();
        if self.may_merge_manifests && (still_there == 0 || still_there != self.merged_manifests.len()) {
            let due = manifests::due(&now.metadata, unchanged.iter().copied(), coming).concat();
            self.merged_manifests = due.iter().map(|manifest| manifest.manifest_file.path.clone()).collect();
        }
    }

    /// Does as [`Self::prepare`] does. If that fails with small manifests in it, groups are committed without those.
    async fn prepare_or_leave_upkeep(&mut self, now: &State, committable: &Committable<'_>) -> Result<Option<Value>> {
        let prepared = self.prepare(now, committable).await;
        if prepared.is_ok() || self.is_upkeep || self.merged_manifests.is_empty() {
            return prepared;
        }
        self.may_merge_manifests = false;
        self.merged_manifests.clear();
        self.prepare(now, committable).await
    }

    /// Stores the manifests and their list, and returns the new snapshot, or `None` if it would change nothing.
    async fn prepare(&mut self, now: &State, committable: &Committable<'_>) -> Result<Option<Value>> {
        let table = self.table;
        let metadata = &now.metadata;
        let removed = self.removed_paths(now, committable);
        if removed.is_empty() && !self.is_upkeep {
            return Ok(None);
        }
        let is_removed = |entry: &Entry| removed.contains(entry.file.path.as_str());
        let with_files = now.manifests.iter().filter(|manifest| !manifest.entries.is_empty());
        let (mut replaced, mut kept): (Vec<_>, Vec<_>) =
            with_files.partition(|manifest| manifest.entries.iter().any(|entry| is_removed(entry)));
        self.choose_merged_manifests(now, &kept, if removed.is_empty() { 0 } else { NEW_MANIFESTS });
        replaced.extend(kept.extract_if(.., |manifest| self.merged_manifests.contains(&manifest.manifest_file.path)));
        if replaced.is_empty() {
            return Ok(None);
        }

        self.write_manifests(now, committable, &replaced, &removed).await?;
        self.upkeep.clear();
        if !self.merged_manifests.is_empty() {
            let of_old_files = self.manifests.iter().filter(|manifest| manifest.counts[ADDED].files == 0);
            self.upkeep.push(manifests::summarise(&replaced, of_old_files.count() as u64));
        }
        self.upkeep.extend(committable.merged_deletes());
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
        let counts = ManifestCounts {
            created: self.manifests.len(),
            kept: kept.len(),
            replaced: replaced.len(),
            entries: replaced.iter().map(|manifest| manifest.entries.len()).sum(),
        };
        let time = Timestamp::now().as_millisecond().max(metadata.0["last-updated-ms"].as_i64().unwrap_or(0));
        let mut snapshot = json!({
            "snapshot-id": self.id, "parent-snapshot-id": metadata.head_id(), "timestamp-ms": time, "manifest-list": list,
            "summary": committable.summary(now, is_removed).to_json(counts, self.change.run_id, self.is_upkeep),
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

    /// Writes manifests for the new files, and for the `replaced` manifests without the `removed` paths. It does
    /// nothing if the last attempt wrote them from the same sources.
    async fn write_manifests(
        &mut self,
        now: &State,
        committable: &Committable<'_>,
        replaced: &[&Arc<Manifest>],
        removed: &HashSet<&str>,
    ) -> Result<()> {
        let mut sources = Vec::from_iter(replaced.iter().map(|manifest| manifest.manifest_file.path.clone()));
        sources.extend(removed.iter().map(|&path| path.to_owned()));
        // A merge that is left out takes its outputs along, also if all its sources leave as dangling.
        let outputs = committable.delete_merges.iter().flat_map(|merge| &merge.outputs);
        sources.extend(outputs.map(|output| output.path.clone()));
        sources.push(now.metadata.0["format-version"].to_string());
        sources.sort_unstable();
        if self.manifest_sources == sources {
            return Ok(());
        }
        let mut writer = ManifestWriter::new(self.table, now, self.change.resources, self.id, &mut self.written);
        for group in &committable.groups {
            writer.add_group(group)?;
        }
        for merge in &committable.delete_merges {
            for output in &merge.outputs {
                writer.add_deletes(output, &merge.sources[merge.sources.len() - 1])?;
            }
        }
        writer.copy(replaced, removed).await?;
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
    async fn reload(&mut self, conflicts: &mut [Option<String>]) -> Result<Option<(LoadedTable, Arc<State>)>> {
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
        let state = Arc::new(State::load(seen, &table.resolver, Some(&table.latest())).await?);
        table.set_latest(&state);
        // The snapshot may have landed, and expired since.
        let mut ours: HashSet<_> = groups.iter().flat_map(|found| &found.outputs).map(|file| &file.path).collect();
        ours.extend(self.delete_merges.iter().flat_map(|merge| &merge.outputs).map(|file| &file.path));
        let landed = of_run.or_else(|| Some(state.entries().find(|entry| ours.contains(&entry.file.path))?.snapshot));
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
        let mut refusal = None;
        let mut lost_races = 0;
        let mut left_out_in_doubt = None;
        let left_out = |conflicts: &[Option<String>]| conflicts.iter().flatten().count();
        loop {
            let Some((base, state)) = self.reload(conflicts).await? else {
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
            let committable = self.committable(&state, conflicts);
            let Some(snapshot) = self.prepare_or_leave_upkeep(&state, &committable).await? else { return Ok(false) };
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
        }
    }

    /// Commits the change. Unless the outcome is in doubt, it then removes the metadata files that it wrote in vain.
    async fn commit(mut self, conflicts: &mut [Option<String>]) -> Result<Option<LogCommit>, CommitError> {
        let outcome = self.run(conflicts).await;
        let has_landed = matches!(outcome, Ok(true));
        self.table.has_merged_manifests.store(has_landed && self.may_merge_manifests, Relaxed);
        let Self { id, found, written, used, dropped_delete_files, upkeep, mut doubt, is_unchecked, .. } = self;
        if doubt.is_none() && is_unchecked {
            doubt = outcome.clone().err();
        }
        if doubt.is_none() {
            let is_needed = |object: &ObjectRef| has_landed && used.contains(&object.key);
            ObjectRef::remove_all(written.into_iter().filter(|object| !is_needed(object))).await;
        }
        match (outcome, doubt) {
            (Ok(true), _) => Ok(Some(
                found.map_or(LogCommit { dropped_delete_files, upkeep, ..LogCommit::new(id) }, LogCommit::found),
            )),
            (Ok(false), None) => Ok(None),
            (Err(error), None) => Err(error.into()),
            (_, Some(error)) => Err(CommitError { error, is_in_doubt: true }),
        }
    }
}

/// Commits groups, and merges on its way the small manifests that are due.
pub async fn of_groups(
    table: &IcebergTable,
    change: &Change<'_>,
    conflicts: &mut [Option<String>],
) -> Result<Option<LogCommit>, CommitError> {
    Committer::new(table, change, commit_retries(&table.state.metadata)).commit(conflicts).await
}

/// Commits merged delete files and the small manifests that are due. `conflicts` has an element for each merge, and
/// `change` has no groups. Little work is at stake, so a catalog that is down is not waited for.
pub async fn of_upkeep(
    table: &IcebergTable,
    change: &Change<'_>,
    delete_merges: &[DeleteMerge],
    conflicts: &mut [Option<String>],
) -> Result<Option<LogCommit>, CommitError> {
    Committer { delete_merges, is_upkeep: true, ..Committer::new(table, change, Retries::brief()) }
        .commit(conflicts)
        .await
}
