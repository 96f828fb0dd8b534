//! A plain folder of files, which has no atomic commit, and so gets a journal. See docs/safety.md.
//!
//! [`swap`] holds the order of all durable writes.

pub mod backup;
pub mod cipher;
pub mod copy;
pub mod duplicates;
pub mod expire;
pub mod history;
pub mod journal;
pub mod lease;
pub mod ledger;
pub mod recover;
pub mod recovery;
pub mod states;
pub mod swap;
pub mod undo;
pub mod writer;

use std::sync::Arc;

use lakepress_core::error::{Error, Kind, Result};
use xxhash_rust::xxh3::xxh3_64;

use crate::runtime::actor::Actor;
use crate::store::{Location, STATE_FOLDER, probe};

#[derive(Clone)]
pub struct PlainTable {
    pub root: Location,
    /// The folder of its journals, leases and kept originals.
    pub state: Location,
    pub actor: Arc<Actor>,
}

impl PlainTable {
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

    /// A notice, if the table's store would delete a file that a writer has just overwritten.
    pub async fn check_deletes(&self) -> Result<Option<String>> {
        let store = &*self.root.store;
        let key = match self.root.shares_store_with(&self.state) {
            true => self.state.key(&format!("probes/{}", self.actor.token)),
            false => self.root.key(&format!("{STATE_FOLDER}-probe-{}", self.actor.token)),
        };
        if store.keeps_retired() {
            return Ok(None);
        }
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
