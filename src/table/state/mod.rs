//! lakepress keeps a state folder for a table of any format. This module says where it lies, and has the records in it.

pub mod encoding;
pub mod location;
pub mod plan_cache;
pub mod plans;
pub mod record;

use std::sync::Arc;

use lakepress_core::error::{Error, Kind, Result};

use crate::runtime::actor::Actor;
use crate::store::{Location, probe};

/// This is one table's state folder, as one process writes to it.
#[derive(Clone)]
pub struct State {
    pub folder: Location,
    pub actor: Arc<Actor>,
    /// This is the root of the plain table that the state serves. A table with a log has none, since its readers list
    /// no folder.
    pub plain_root: Option<Location>,
}

impl State {
    pub fn subfolder(&self, path: &str) -> Location {
        self.folder.at(self.folder.key(path))
    }

    /// Makes the folder before anything is written in it. On disk, it must be protected as the table's is.
    pub async fn begin(&self) -> Result<()> {
        match &self.plain_root {
            Some(root) if root.store.keeps_retired() => {
                let own = root.shares_store_with(&self.folder).then_some(&self.folder.folder[..]);
                root.store.check_access(&root.folder, &root.folder, own).await
            }
            _ => Ok(()),
        }
    }

    /// Returns true if the plan cache may go here. Readers can trip over a state inside the table, so only real work
    /// begins one.
    pub async fn may_hold_cache(&self) -> bool {
        !self.plain_root.as_ref().is_some_and(|root| root.contains(&self.folder))
            || self.folder.store.exists(&self.folder.folder).await.unwrap_or(false)
    }

    pub fn probe_key(&self) -> String {
        self.folder.key(&format!("probes/{}", self.actor.token))
    }

    /// Finds out, before anything is published, whether the state can be written and honours conditions.
    pub async fn preflight(&self) -> Result<()> {
        probe::check_conditions(&*self.folder.store, &self.probe_key()).await.map_err(|error| match error.kind {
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
