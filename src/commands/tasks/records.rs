//! What the processes of a plan leave for each other in the table's state. A stored format.

use std::collections::BTreeMap;

use hashbrown::HashSet;
use lakepress_core::error::{Error, Result, optional};
use lakepress_core::text;
use serde::{Deserialize, Serialize};

use super::group_result::GroupFailure;
use super::plan_file::Plan;
use crate::model::summary::{PartitionSummary, Requests};
use crate::runtime::session::Session;
use crate::store::Read;
use crate::table::Table;
use crate::table::baseline::Baseline;
use crate::table::state::plans::{self, LIFE, PLAN, Records};

pub const OVERVIEW: &str = "overview";
/// The folder of each [`PartitionRecord`] and each group's draft. It goes when the run ends.
pub const WORK: &str = "work/";
/// The folder of the [`TaskRecord`].
pub const TASKS: &str = "tasks/";
/// The groups that the run's commit has. Once it is there, no task begins.
pub const SEAL: &str = "seal";
/// The folder in which each `commit` that did not write the seal says that it is at work.
pub const REPEATS: &str = "repeats/";
pub const END: &str = "end";

pub fn partition(partition_id: &str) -> String {
    format!("{WORK}partition-{partition_id}")
}

pub fn group(group: u32) -> String {
    format!("{WORK}group-{group}")
}

pub fn done(group: u32) -> String {
    format!("done/{group}")
}

/// What a process has said and sent.
#[derive(Clone, Serialize, Deserialize)]
pub struct Activity {
    pub notices: Vec<String>,
    pub requests: Requests,
}

impl Activity {
    pub fn of(session: &Session) -> Self {
        Self { notices: session.notices(), requests: session.request_counter.read() }
    }

    pub fn add(&mut self, other: Self) {
        let known: HashSet<_> = self.notices.iter().cloned().collect();
        self.notices.extend(other.notices.into_iter().filter(|notice| !known.contains(notice)));
        self.requests += other.requests;
    }
}

/// What planning found.
#[derive(Serialize, Deserialize)]
pub struct Overview {
    /// Each with its table's URL.
    pub partitions: Vec<(String, PartitionSummary)>,
    /// The data files that each file of deletes by place names.
    pub targets: BTreeMap<String, Vec<String>>,
    pub seconds: f64,
    pub trace: Activity,
}

/// What a task must know of a partition.
#[derive(Serialize, Deserialize)]
pub struct PartitionRecord {
    pub planned: PartitionSummary,
    pub seen: Baseline,
}

/// One process that took a task to its end.
#[derive(Serialize, Deserialize)]
pub struct TaskRecord {
    pub setbacks: BTreeMap<u32, GroupFailure>,
    pub trace: Activity,
}

#[derive(Serialize, Deserialize)]
pub struct End {
    /// The Delta version or the Iceberg snapshot.
    pub commit: Option<String>,
    /// Every other group is in the table.
    pub setbacks: BTreeMap<u32, GroupFailure>,
    /// Of the whole run.
    pub seconds: f64,
    pub trace: Activity,
}

/// Refuses a plan unless the state of the table that it names has the very same. So an edited one does nothing.
pub async fn open_for(table: &dyn Table, plan: &Plan) -> Result<Records> {
    let records = Records::new(table.info().state.clone());
    if plans::is_older(&records.state, &plan.run_id, LIFE) {
        return Err(Error::usage(format!("the plan is over {} old; make a new one", text::duration(LIFE))));
    }
    if plan.snapshot.is_some() != table.info().snapshot.is_some() {
        let change = if plan.snapshot.is_some() { "no longer has a log" } else { "has become a Delta table" };
        return Err(Error::usage(format!("{} {change}; make a new plan", plan.table)));
    }
    let store = &records.folder.store;
    let key = records.folder.key(PLAN);
    let Some(stored) = optional(store.read(Read::whole(key.clone())).await)? else {
        return Err(Error::usage(format!(
            "{} is not there, so the table's state does not know this plan. Check that this machine sees the same store or disk as the planner did. If the plan was edited, make a new one",
            store.url(&key)
        )));
    };
    if Plan::parse(&stored.bytes).as_ref() != Ok(plan) {
        return Err(Error::usage(format!(
            "the plan differs from its original, {}; use that, or make a new plan",
            store.url(&key)
        )));
    }
    Ok(records)
}
