//! This module handles a plain folder of files, which has no atomic commit, and so gets a journal. See docs/safety.md.
//!
//! [`swap`] holds the order of all durable writes.

pub mod backup;
pub mod cipher;
pub mod copy;
pub mod destination;
pub mod discover;
pub mod duplicates;
pub mod expire;
pub mod folder;
pub mod history;
pub mod inventory;
pub mod journal;
pub mod lease;
pub mod ledger;
pub mod lock;
pub mod recovery;
pub mod state_chooser;
pub mod swap;
pub mod table;
pub mod undo;
pub mod writer;

use std::sync::Arc;

use lakepress_core::error::{Kind, Result};

use super::state::{State, location};
use crate::runtime::actor::Actor;
use crate::store::{Location, STATE_FOLDER, probe};

#[derive(Clone)]
pub struct PlainTable {
    pub root: Location,
    /// This folder holds the table's journals, leases and kept originals.
    pub state: Location,
    pub actor: Arc<Actor>,
}

impl PlainTable {
    /// Returns the partition in a folder at or below the root.
    pub fn partition_at(&self, location: &Location) -> PlainPartition {
        self.partition(&location.folder[self.root.folder.len()..])
    }

    /// Returns the partition at `path`, which is relative to the root, and is empty or ends in a slash.
    pub fn partition(&self, path: &str) -> PlainPartition {
        PlainPartition {
            table: self.clone(),
            location: self.root.at(self.root.key(path)),
            path: path.to_owned(),
            id: location::partition_id(path),
        }
    }

    /// Returns the state's folder as footer tags record it, which they do only if it is in the table's store.
    pub fn state_for_tag(&self) -> Option<String> {
        self.root.shares_store_with(&self.state).then(|| self.state.folder.clone())
    }

    pub fn state_folder(&self) -> State {
        State { folder: self.state.clone(), actor: self.actor.clone(), plain_root: Some(self.root.clone()) }
    }

    /// Returns a notice if the table's store would delete a file that a writer has just overwritten.
    pub async fn check_deletes(&self) -> Result<Option<String>> {
        let store = &*self.root.store;
        if store.keeps_retired() {
            return Ok(None);
        }
        let key = if self.root.shares_store_with(&self.state) {
            self.state_folder().probe_key()
        } else {
            self.root.key(&format!("{STATE_FOLDER}-probe-{}", self.actor.token))
        };
        let verb = match probe::honours_delete_conditions(store, &key).await {
            Ok(true) => return Ok(None),
            Ok(false) => "ignores",
            // The probe's file is written with a condition too.
            Err(error) if error.is(Kind::Unsupported) => "may ignore",
            Err(error) => return Err(error),
        };
        Ok(Some(format!(
            "{} {verb} the condition on a delete, so only a listing just before it spares a file that a writer has overwritten",
            store.url("")
        )))
    }
}

#[derive(Clone)]
pub struct PlainPartition {
    pub table: PlainTable,
    pub location: Location,
    pub path: String,
    /// This names the partition in the table's state, whatever characters its path holds.
    pub id: String,
}

impl PlainPartition {
    /// Returns the path as summaries show it.
    pub fn label(&self) -> String {
        self.path.strip_suffix('/').unwrap_or(&self.path).to_owned()
    }

    /// Finds out, before anything is published, whether we may delete here.
    pub async fn preflight(&self) -> Result<()> {
        let PlainTable { root, state, .. } = &self.table;
        root.store
            .check_access(&root.folder, &self.location.folder, root.shares_store_with(state).then_some(&state.folder))
            .await
    }
}
