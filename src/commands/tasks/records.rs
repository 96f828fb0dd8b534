//! The processes of a plan leave these records for each other in the table's state. They are a stored format.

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
/// This folder holds each [`PartitionRecord`] and each stored group. It is deleted when the run ends.
pub const WORK: &str = "work/";
/// This folder holds each [`TaskRecord`].
pub const TASKS: &str = "tasks/";
/// The seal lists the groups that the run commits. Once it exists, no task begins.
pub const SEAL: &str = "seal";
/// In this folder, each `commit` that did not write the seal records that it is running.
pub const REPEATS: &str = "repeats/";

pub fn partition(partition_id: &str) -> String {
    format!("{WORK}partition-{partition_id}")
}

pub fn group(group: u32) -> String {
    format!("{WORK}group-{group}")
}

pub fn done(group: u32) -> String {
    format!("done/{group}")
}

/// This holds a process's notices and its request counts.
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

/// The overview holds what planning found.
#[derive(Serialize, Deserialize)]
pub struct Overview {
    /// Each partition comes with its table's URL.
    pub partitions: Vec<(String, PartitionSummary)>,
    /// This maps each position delete file to the data files that it names.
    pub targets: BTreeMap<String, Vec<String>>,
    pub seconds: f64,
    pub trace: Activity,
}

/// This record holds what a task must know about a partition.
#[derive(Serialize, Deserialize)]
pub struct PartitionRecord {
    pub planned: PartitionSummary,
    pub seen: Baseline,
}

/// A process writes this record when it has run a task to its end.
#[derive(Serialize, Deserialize)]
pub struct TaskRecord {
    pub setbacks: BTreeMap<u32, GroupFailure>,
    pub trace: Activity,
}

#[derive(Serialize, Deserialize)]
pub struct End {
    /// This is the Delta version or the Iceberg snapshot that was committed.
    pub commit: Option<String>,
    /// These groups failed. Every other group is in the table.
    pub setbacks: BTreeMap<u32, GroupFailure>,
    /// This is the duration of the whole run.
    pub seconds: f64,
    pub trace: Activity,
}

/// Opens a plan's records. Refuses the plan unless the table's state holds an identical copy, so an edited plan does
/// nothing.
pub async fn open_for(table: &dyn Table, plan: &Plan) -> Result<Records> {
    let records = Records::new(table.info().state.clone());
    if plans::is_older(&plan.run_id, LIFE, records.state.actor.machine.now()) {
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
