//! The tasks of a plan find their work, and leave their results, in this part of a table's state.

use std::time::Duration;

use jiff::Timestamp;
use lakepress_core::error::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::State;
use super::record::{self, Record};
use crate::model::run_id;
use crate::store::Location;

/// A plan lives no longer than a journal, which is what keeps a group from being done twice.
pub const LIFE: Duration = Duration::from_secs(30 * 86_400);
/// A plan is kept this much longer, so that none is removed under a process that began in time.
const MARGIN: Duration = Duration::from_secs(2 * 86_400);
/// This file is the plan itself. It is written last and removed first: without it, no task begins.
pub const PLAN: &str = "plan.json";
/// This record says that the plan's run has ended.
pub const END: &str = "end";

/// These are the records of the plan whose run the table's actor takes part in.
pub struct Records {
    pub state: State,
    pub folder: Location,
}

pub fn folder_of(state: &State, run: &str) -> Location {
    state.subfolder(&format!("plans/{run}/"))
}

pub fn is_older(run: &str, age: Duration, now: Timestamp) -> bool {
    run_id::time_of(run).is_some_and(|made| made.checked_add(age).is_ok_and(|until| until <= now))
}

pub fn has_expired(run: &str, now: Timestamp) -> bool {
    is_older(run, LIFE + MARGIN, now)
}

impl Records {
    pub fn new(state: State) -> Self {
        Self { folder: folder_of(&state, &state.actor.run_id), state }
    }

    fn key(&self, name: &str) -> String {
        self.folder.key(&format!("{name}.json"))
    }

    pub async fn read<T: DeserializeOwned>(&self, name: &str) -> Result<Option<Record<T>>> {
        record::read(&*self.folder.store, &self.key(name)).await
    }

    pub async fn body<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        Ok(self.read(name).await?.map(|record| record.body))
    }

    pub async fn has(&self, name: &str) -> Result<bool> {
        self.folder.store.exists(&self.key(name)).await
    }

    pub async fn append<T: Serialize + DeserializeOwned>(&self, name: &str, body: T) -> Result<(T, bool)> {
        record::append(&*self.folder.store, &self.state.actor, &self.key(name), body).await
    }

    /// Lists the names of the records in a folder, which ends in a slash.
    pub async fn names(&self, folder: &str) -> Result<Vec<String>> {
        let listing = self.folder.store.list(&self.folder.key(folder)).await?;
        Ok(listing
            .entries()
            .filter_map(|entry| Some(format!("{folder}{}", entry.name.strip_suffix(".json")?)))
            .collect())
    }

    pub async fn remove(&self, folder: &str) -> Result<()> {
        self.folder.store.remove_tree(&self.folder.key(folder)).await
    }
}

/// Removes the plans whose time is up.
pub async fn expire(state: &State) -> Result<()> {
    let store = &state.folder.store;
    for run in store.list(&state.folder.key("plans/")).await?.folders {
        if has_expired(&run, state.actor.machine.now()) {
            let folder = folder_of(state, &run);
            store.remove(vec![folder.key(PLAN)]).await?;
            store.remove_tree(&folder.folder).await?;
        }
    }
    Ok(())
}
