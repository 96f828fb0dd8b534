//! Finds what the plans of a table still need: the version that each was made on, and the files that its tasks wrote.

use std::collections::BTreeSet;

use jiff::Timestamp;
use lakepress_core::error::{Error, Result, optional, unless_denied};
use serde::Deserialize;

use crate::model::run_id;
use crate::store::Read;
use crate::table::state::State;
use crate::table::state::plans::{self, END, PLAN};
use crate::table::{SnapshotId, attempts};

/// The part of a stored plan that matters here.
#[derive(Deserialize)]
struct StoredPlan {
    snapshot: Option<SnapshotId>,
}

pub struct OpenPlans {
    now: Timestamp,
    pub snapshots: Vec<SnapshotId>,
    open: BTreeSet<String>,
    ended: BTreeSet<String>,
}

impl OpenPlans {
    /// Reads the plans that have not expired by `now`. A clock that is ahead would end them early, so that is the time
    /// by which the vacuum judges all ages.
    pub async fn read(state: &State, now: Timestamp) -> Result<Self> {
        let mut found = Self { now, snapshots: Vec::new(), open: BTreeSet::new(), ended: BTreeSet::new() };
        let store = &state.folder.store;
        for run in unless_denied(state.subfolder("plans/").list().await)?.folders {
            if plans::has_expired(&run, now) {
                continue;
            }
            let folder = plans::folder_of(state, &run);
            if store.exists(&folder.key(&format!("{END}.json"))).await? {
                found.ended.insert(run);
                continue;
            }
            let key = folder.key(PLAN);
            if let Some(fetched) = optional(store.read(Read::whole(key.clone())).await)? {
                let plan: StoredPlan = serde_json::from_slice(&fetched.bytes).map_err(|cause| {
                    Error::failed(format!(
                        "the plan {} is damaged ({cause}), so there is no telling what it needs; remove its folder if no task is running",
                        store.url(&key)
                    ))
                })?;
                found.snapshots.extend(plan.snapshot);
            }
            found.open.insert(run);
        }
        Ok(found)
    }

    /// Whether a task of an open plan has written the file with this name.
    pub fn has_written(&self, name: &str) -> bool {
        run_id::of_name(name).is_some_and(|run| self.open.contains(run))
    }

    /// Whether some plan may yet commit a file that no version names. A plan that lies in another `--state` shows only
    /// in the names of its files, so those wait until it would have expired.
    pub fn may_commit(&self, name: &str) -> bool {
        run_id::swap_of_name(name).is_some_and(|(run, number)| {
            attempts::is_of_a_task(number) && !self.ended.contains(run) && !plans::has_expired(run, self.now)
        })
    }
}
