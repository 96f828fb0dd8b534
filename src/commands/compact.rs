//! `compact`: opens the tables at one address, plans them, and executes the plan.

use lakepress_core::error::Result;

use super::{advise, run};
use crate::config::Settings;
use crate::model::summary::Summary;
use crate::pipeline::plan::schedule::Schedule;
use crate::pipeline::plan::table_set::HoldInMemory;
use crate::runtime::session::Session;
use crate::table::addresses::Addresses;
use crate::table::open;
use crate::table::set::TableSet;
use run::overlap::Entry;

/// What one call compacts.
#[derive(Clone)]
pub enum Target {
    Set(Box<TableSet>),
    /// Each table that matches is opened when its turn comes.
    Wildcard(Session, Box<Entry>),
}

impl From<TableSet> for Target {
    fn from(set: TableSet) -> Self {
        Self::Set(set.into())
    }
}

impl Target {
    pub fn settings(&self) -> &Settings {
        match self {
            Self::Set(set) => &set.settings,
            Self::Wildcard(_, entry) => &entry.settings,
        }
    }

    /// Returns the same tables under other settings.
    pub fn with_settings(&self, change: impl FnOnce(&mut Settings)) -> Self {
        match self {
            Self::Set(set) => set.with_settings(change).into(),
            Self::Wildcard(session, entry) => {
                let mut entry = entry.clone();
                change(&mut entry.settings);
                Self::Wildcard(session.clone(), entry)
            }
        }
    }
}

/// Opens the tables, with the layout that their `--queries` call for, if there are any.
pub async fn open(session: &Session, addresses: &Addresses, settings: Settings) -> Result<Target> {
    if addresses.is_wildcard() {
        return Ok(Target::Wildcard(session.clone(), Entry::new(addresses.clone(), settings).into()));
    }
    advise::follow(open::tables(session, addresses, settings).await?).await.map(Target::from)
}

/// Changes nothing, except that a real run first recovers what an interrupted one left.
pub async fn plan(target: impl Into<Target>) -> Result<Schedule> {
    match target.into() {
        Target::Set(set) => Schedule::of(*set, &HoldInMemory).await,
        Target::Wildcard(session, entry) => run::plan_wildcard(&session, &entry).await,
    }
}

/// Carries out a plan, or only sums it up in a dry run. It fails, having changed nothing, if the work could not be done.
/// Among the tables of a wildcard, only the one whose work could not be done fails.
pub async fn execute(schedule: Schedule) -> Result<Summary> {
    if schedule.is_dry_run || !schedule.matches.is_empty() {
        return Ok(run::execute(schedule).await);
    }
    crate::pipeline::execute::all(schedule).await
}
