//! A plain folder of files, which has no atomic commit, and so gets a journal. See docs/safety.md.
//!
//! [`swap`] holds the order of all durable writes.

pub mod expire;
pub mod history;
pub mod journal;
pub mod keep;
pub mod lease;
pub mod ledger;
pub mod machine;
pub mod plans;
pub mod record;
pub mod recover;
mod roll;
pub mod settled;
pub mod swap;
pub mod tries;
pub mod undo;

use std::sync::Arc;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use xxhash_rust::xxh3::xxh3_64;

use super::discover::table_root;
use crate::error::{Error, Kind, Result};
use crate::store::{Location, folders_of, probe};
use machine::Machine;

pub const STATE_FOLDER: &str = "_lakepress";

/// One process's part in one run.
pub struct Actor {
    pub run_id: String,
    /// Marks the records that this actor wrote. Unlike a run id, it is too long to repeat by chance.
    pub token: String,
    pub machine: Arc<dyn Machine>,
    /// Has one more owner for each swap that readers may be seeing twice.
    pub windows: Arc<()>,
}

impl Actor {
    /// The window is open until the value is dropped.
    fn open_window(&self) -> Arc<()> {
        self.windows.clone()
    }

    pub fn has_open_window(&self) -> bool {
        Arc::strong_count(&self.windows) > 1
    }
}

#[derive(Clone)]
pub struct PlainTable {
    pub root: Location,
    /// The folder of its journals, leases and kept originals.
    pub state: Location,
    pub actor: Arc<Actor>,
}

impl PlainTable {
    /// The table that `place` belongs to. `state` is what `--state` names; several tables may share it.
    pub fn containing(place: &Location, state: Option<&Location>, actor: &Arc<Actor>) -> Self {
        // With no dot in it, the name cannot end as a data file's does.
        const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b'.');
        let root = place.at(table_root(&place.folder));
        let name = folders_of(&root.folder).last().copied().unwrap_or_default();
        let parent = &root.folder[..root.folder.len().saturating_sub(name.len() + 1)];
        let escaped = utf8_percent_encode(&name[..name.floor_char_boundary(72)], ESCAPED).to_string();
        let unique = || format!("{escaped}-{:016x}", xxh3_64(root.url().as_bytes()));
        let state = match state {
            // Listings skip this name, so that state is never taken for data wherever it is put.
            Some(state) if folders_of(&state.folder).contains(&STATE_FOLDER) => {
                state.at(state.key(&format!("{}/", unique())))
            }
            Some(state) => state.at(state.key(&format!("{STATE_FOLDER}/{}/", unique()))),
            None if root.store.is_root(&root.folder) => root.at(root.key(&format!("{STATE_FOLDER}/.root/"))),
            None if name.is_empty() || name.len() > 72 => root.at(format!("{parent}{STATE_FOLDER}/{}/", unique())),
            None => root.at(format!("{parent}{STATE_FOLDER}/{escaped}/")),
        };
        Self { root, state, actor: actor.clone() }
    }

    /// The partition in a folder at or below the root.
    pub fn partition_at(&self, place: &Location) -> Partition {
        self.partition(&place.folder[self.root.folder.len()..])
    }

    /// `path` is relative to the root, and is empty or ends in a slash.
    pub fn partition(&self, path: &str) -> Partition {
        Partition {
            table: self.clone(),
            place: self.root.at(self.root.key(path)),
            path: path.to_owned(),
            id: format!("{:016x}", xxh3_64(path.as_bytes())),
        }
    }

    /// On disk, the state's folder must be made as the table's is protected, before anything is written in it.
    pub async fn begin_state(&self) -> Result<()> {
        if self.root.store.keeps_retired() { self.partition("").preflight().await } else { Ok(()) }
    }

    /// Finds out, before anything is published, whether the state can be written and honours conditions.
    pub async fn preflight(&self) -> Result<()> {
        let key = self.state.key(&format!("probes/{}", self.actor.token));
        probe::check_conditions(&*self.state.store, &key).await.map_err(|error| match error.kind {
            Kind::Denied => Error::usage(format!(
                "{error}; name a writable place for the journal with --state, inside the table if need be"
            )),
            Kind::Unsupported => Error::usage(format!(
                "{error}, which the journal needs; name a local folder or another store for it with --state"
            )),
            _ => error,
        })
    }
}

#[derive(Clone)]
pub struct Partition {
    pub table: PlainTable,
    pub place: Location,
    pub path: String,
    /// Names the partition among the state, whatever its path holds.
    pub id: String,
}

impl Partition {
    /// The path as summaries show it.
    pub fn label(&self) -> String {
        self.path.strip_suffix('/').unwrap_or(&self.path).to_owned()
    }

    /// Finds out, before anything is published, whether we may delete here.
    pub async fn preflight(&self) -> Result<()> {
        let PlainTable { root, state, .. } = &self.table;
        root.store
            .check_access(&root.folder, &self.place.folder, root.shares_store_with(state).then_some(&state.folder))
            .await
    }
}
