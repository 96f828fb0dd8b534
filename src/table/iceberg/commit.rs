//! One `replace` snapshot, on a head that has been checked against the one that was read.

use hashbrown::{HashMap, HashSet};
use jiff::Timestamp;
use lakepress_core::error::{Error, Result};
use serde_json::{Value, json};

use super::catalog::{Answer, Loaded, Retries};
use super::manifest::{Entry, Manifest};
use super::manifest_list::{self, Listed};
use super::manifest_writer::Draft;
use super::state::State;
use super::{IcebergTable, conflict};
use crate::store::retry::pause;
use crate::table::snapshot::{ATTEMPTS, Change, Committed, Failed, Replacement, kept_losing, random_uuid};

const RUN_KEY: &str = "lakepress.run-id";

/// `gone` are the entries that leave.
fn summary(now: &State, standing: &[&Replacement], gone: &[&Entry], run_id: &str) -> Value {
    // Each is named for data files, for deletes by place and for deletes by key.
    let mut counts = HashMap::<String, i64>::new();
    let mut count = |entry: &Entry, [data, other]: [&str; 2], sign: i64| {
        let kind = if entry.file.key.is_some() { "equality" } else { "position" };
        let mut add = |name: String, amount: u64| *counts.entry(name).or_default() += sign * amount as i64;
        add(format!("{other}-files-size"), entry.file.size);
        if entry.is_delete {
            add(format!("{other}-delete-files"), 1);
            add(format!("{other}-{kind}-deletes"), entry.file.rows);
        } else {
            add(format!("{data}-data-files"), 1);
            add(format!("{data}-records"), entry.file.rows);
        }
    };
    now.entries().for_each(|entry| count(entry, ["total"; 2], 1));
    for entry in gone {
        count(entry, ["total"; 2], -1);
        count(entry, ["deleted", "removed"], 1);
    }
    for stats in standing.iter().flat_map(|replacement| &replacement.outputs).map(|output| &output.stats) {
        for (name, amount) in [("data-files", 1), ("records", stats.rows), ("files-size", stats.size)] {
            ["added", "total"]
                .iter()
                .for_each(|how| *counts.entry(format!("{how}-{name}")).or_default() += amount as i64);
        }
    }
    for name in ["data-files", "records", "files-size", "delete-files", "position-deletes", "equality-deletes"] {
        counts.entry(format!("total-{name}")).or_default();
    }
    let mut summary = json!({
        "operation": "replace", "engine-name": "lakepress", "engine-version": env!("CARGO_PKG_VERSION"),
        RUN_KEY: run_id,
    });
    std::collections::BTreeMap::from_iter(counts)
        .into_iter()
        .for_each(|(name, count)| summary[name] = count.to_string().into());
    summary
}

struct Committer<'a> {
    table: &'a IcebergTable,
    change: &'a Change<'a>,
    retries: Retries,
    /// The same in every attempt, so that the table shows whether any of them has landed.
    id: i64,
    /// That of the run's snapshot, if another process has made it.
    found: Option<i64>,
    /// The manifests of the last attempt, with the paths of all that they were made from. Past an append they serve again.
    drafted: (Vec<String>, Vec<Listed>),
    /// Every manifest, list and metadata file that was written, and those that the last attempt refers to.
    written: Vec<ObjectRef>,
    used: HashSet<String>,
    dropped_delete_files: usize,
    /// Why an attempt may have landed, or may yet.
    doubt: Option<Error>,
    /// Set from an attempt until the table is seen without it. A gateway that repeats a request can answer that it failed.
    is_unchecked: bool,
}

impl Committer<'_> {
    /// The snapshot, with its manifests and their list stored. None if it would change nothing.
    async fn prepare(&mut self, now: &State, standing: &[&Replacement]) -> Result<Option<Value>> {
        let table = self.table;
        let metadata = &now.metadata;
        let inputs = standing.iter().flat_map(|replacement| &replacement.inputs);
        let mut removed: HashSet<_> = inputs.map(|&input| table.data[input].file.path.as_str()).collect();
        let with_outputs = standing.iter().filter(|replacement| !replacement.outputs.is_empty());
        let added = Vec::from_iter(with_outputs.map(|replacement| &*table.data[replacement.inputs[0]].partition));
        let staying = now.data().filter(|entry| !removed.contains(entry.file.path.as_str()));
        let spent = now.deletes.spent(staying, (&added, table.sequence), self.change.targets);
        self.dropped_delete_files = spent.len();
        removed.extend(spent.into_iter().map(|delete| delete.file.path.as_str()));
        if removed.is_empty() {
            return Ok(None);
        }
        let is_gone = |entry: &Entry| removed.contains(entry.file.path.as_str());
        let with_files =
            now.manifests.iter().map(|manifest| &**manifest).filter(|manifest| !manifest.entries.is_empty());
        let (changed, kept): (Vec<&Manifest>, Vec<_>) =
            with_files.partition(|manifest| manifest.entries.iter().any(|entry| is_gone(entry)));

        let sources = changed.iter().map(|manifest| manifest.listed.path.as_str()).chain(removed.iter().copied());
        let mut sources = Vec::from_iter(sources.map(str::to_owned).chain([metadata.0["format-version"].to_string()]));
        sources.sort_unstable();
        if self.drafted.0 != sources {
            let mut draft = Draft::new(table, now, self.id, &mut self.written);
            for replacement in standing {
                draft.add(replacement).await?;
            }
            draft.rewrite(&changed, &removed).await?;
            self.drafted = (sources, draft.finish().await?);
        }
        let sequence = metadata.next_sequence();
        let numbered = |listed: &Listed| Listed {
            sequence,
            least_sequence: listed.least_sequence.min(sequence),
            ..listed.clone()
        };
        let manifests = Vec::from_iter(
            self.drafted.1.iter().map(numbered).chain(kept.iter().map(|manifest| manifest.listed.clone())),
        );

        let list = format!("{}snap-{}-1-{}.avro", metadata.folder_for("metadata"), self.id, random_uuid());
        let gone = Vec::from_iter(now.entries().map(|entry| &**entry).filter(|entry| is_gone(entry)));
        let time = Timestamp::now().as_millisecond().max(metadata.0["last-updated-ms"].as_i64().unwrap_or(0));
        let mut snapshot = json!({
            "snapshot-id": self.id, "parent-snapshot-id": metadata.head_id(), "timestamp-ms": time, "manifest-list": list,
            "summary": summary(now, standing, &gone, self.change.run_id),
            "schema-id": metadata.schema()["schema-id"].as_i64().unwrap_or(0),
        });
        if !metadata.is_v1() {
            snapshot["sequence-number"] = sequence.into();
        }
        self.used.clear();
        for path in self.drafted.1.iter().map(|listed| &listed.path) {
            self.used.insert(table.objects.locate(path).await?.key);
        }
        self.store(&list, manifest_list::write(&manifests, &snapshot, metadata.is_v1())?).await?;
        Ok(Some(snapshot))
    }

    async fn store(&mut self, path: &str, bytes: Vec<u8>) -> Result<()> {
        let object = self.table.objects.locate(path).await?;
        self.used.insert(object.key.clone());
        self.written.push(object.clone());
        object.write(bytes.into()).await
    }

    async fn send(&mut self, base: &Loaded, snapshot: &Value) -> Result<Answer> {
        let mut next = None;
        if let Some(path) = &base.path {
            let (path, bytes) = base.metadata.successor(path, snapshot)?;
            self.store(&path, bytes).await?;
            next = Some(path);
        }
        self.is_unchecked = true;
        self.table.catalog.commit(base, snapshot, next.as_deref(), &self.retries).await
    }

    /// The table as it is now, unless it has our snapshot. Only this can show that an attempt has not landed.
    async fn look(&mut self, earlier: &State, conflicts: &mut [Option<String>]) -> Result<Option<(Loaded, State)>> {
        let table = self.table;
        let Change { run_id, may_be_repeated, replacements, .. } = self.change;
        let base = table.catalog.load(&table.objects, &self.retries).await?;
        if base.metadata.snapshot(self.id).is_some() {
            return Ok(None);
        }
        base.metadata.check(&table.snapshot.url)?;
        // Another process's commit counts even if it was rolled back since, or its files were rewritten.
        let of_run =
            base.metadata.snapshots().iter().find(|found| *may_be_repeated && found["summary"][RUN_KEY] == *run_id);
        let of_run = of_run.and_then(|found| found["snapshot-id"].as_i64());
        let seen = if of_run.is_some() { base.metadata.clone().with_head(of_run) } else { base.metadata.clone() };
        let state = State::load(seen, &table.objects, Some(earlier)).await?;
        // The snapshot may have landed, and expired since.
        let ours: HashSet<_> = replacements.iter().flat_map(|found| &found.outputs).map(|file| &file.path).collect();
        let landed = of_run.or_else(|| Some(state.data().find(|entry| ours.contains(&entry.file.path))?.snapshot));
        self.is_unchecked = false;
        let Some(id) = landed else { return Ok(Some((base, state))) };
        if *may_be_repeated {
            let live: HashSet<_> = state.data().map(|entry| &entry.file.path).collect();
            for (Replacement { inputs, outputs, .. }, conflict) in replacements.iter().zip(conflicts) {
                let is_in = !live.contains(&table.data[inputs[0]].file.path)
                    && (outputs.is_empty() || outputs.iter().any(|output| live.contains(&output.path)));
                *conflict = (!is_in).then(|| Committed::has_left_out(id));
            }
            self.found = Some(id);
        }
        Ok(None)
    }

    /// Whether the snapshot is in the table.
    async fn run(&mut self, conflicts: &mut [Option<String>]) -> Result<bool> {
        let table = self.table;
        let mut earlier = None;
        let mut refusal = None;
        let mut defeats = 0;
        let mut left_out_in_doubt = None;
        let left_out = |conflicts: &[Option<String>]| conflicts.iter().flatten().count();
        loop {
            let Some((base, state)) = self.look(earlier.as_ref().unwrap_or(&table.state), conflicts).await? else {
                // An earlier attempt may be the one that has landed, with groups that a later one left out.
                let is_unsure = left_out_in_doubt.is_some_and(|count| count != left_out(conflicts));
                return self.doubt.clone().filter(|_| is_unsure && self.found.is_none()).map_or(Ok(true), Err);
            };
            if refusal.is_some() || defeats == ATTEMPTS {
                return Err(refusal.unwrap_or_else(|| kept_losing(&table.snapshot.url)));
            }
            if base.metadata.0["table-uuid"] != table.state.metadata.0["table-uuid"] {
                conflicts.fill(Some("the table has been dropped and made again".into()));
                return Ok(false);
            }
            conflict::find(table, &state, self.change.replacements, conflicts);
            let standing = self.change.replacements.iter().zip(&*conflicts).filter(|(_, conflict)| conflict.is_none());
            let standing = Vec::from_iter(standing.map(|(replacement, _)| *replacement));
            let Some(snapshot) = self.prepare(&state, &standing).await? else { return Ok(false) };
            match self.send(&base, &snapshot).await {
                Ok(Answer::Committed) => return Ok(true),
                Ok(Answer::Beaten) => {
                    tokio::time::sleep(pause(defeats.min(3))).await;
                    defeats += 1;
                }
                Ok(Answer::Busy(cause, asked)) => refusal = (!self.retries.wait(asked).await).then_some(cause),
                Ok(Answer::Unclear(cause, asked)) => {
                    self.doubt = Some(cause.clone());
                    left_out_in_doubt.get_or_insert(left_out(conflicts));
                    refusal = (!self.retries.wait(asked).await).then_some(cause);
                }
                Err(error) => refusal = Some(error),
            }
            earlier = Some(state);
        }
    }
}

pub async fn run(
    table: &IcebergTable,
    change: &Change<'_>,
    conflicts: &mut [Option<String>],
) -> Result<Option<Committed>, Failed> {
    let (drafted, written, used) = Default::default();
    let mut committer = Committer {
        table,
        change,
        retries: Retries::for_commit(&table.state.metadata),
        id: fastrand::i64(1..),
        found: None,
        drafted,
        written,
        used,
        dropped_delete_files: 0,
        doubt: None,
        is_unchecked: false,
    };
    let outcome = committer.run(conflicts).await;
    let Committer { id, found, written, used, dropped_delete_files, doubt, is_unchecked, .. } = committer;
    let doubt = doubt.or_else(|| outcome.clone().err().filter(|_| is_unchecked));
    if doubt.is_none() {
        let is_needed = |object: &ObjectRef| matches!(outcome, Ok(true)) && used.contains(&object.key);
        ObjectRef::remove_all(written.into_iter().filter(|object| !is_needed(object))).await;
    }
    match (outcome, doubt) {
        (Ok(true), _) => Ok(Some(
            found.map_or(Committed { id: id.to_string(), dropped_delete_files, was_there: false }, Committed::found),
        )),
        (Ok(false), None) => Ok(None),
        (Err(error), None) => Err(error.into()),
        (_, Some(error)) => Err(Failed { error, is_in_doubt: true }),
    }
}
