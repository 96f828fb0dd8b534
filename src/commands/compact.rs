//! `compact`: opens the tables at one address, plans them, and executes the plan.

use lakepress_core::error::Result;

use super::advise;
use crate::config::Settings;
use crate::model::summary::Summary;
use crate::pipeline::plan::schedule::Schedule;
use crate::pipeline::plan::table_set::HoldInMemory;
use crate::runtime::session::Session;
use crate::table::addresses::Addresses;
use crate::table::open;
use crate::table::set::TableSet;

/// Opens the tables, with the layout that their `--queries` call for, if there are any.
pub async fn open(session: &Session, addresses: &Addresses, settings: Settings) -> Result<TableSet> {
    advise::follow(open::tables(session, addresses, settings).await?).await
}

/// Changes nothing, except that a real run first recovers what an interrupted one left.
pub async fn plan(set: TableSet) -> Result<Schedule> {
    Schedule::of(set, &HoldInMemory).await
}

/// Carries out a plan, or only sums it up in a dry run. It fails, having changed nothing, if the work could not be done.
pub async fn execute(schedule: Schedule) -> Result<Summary> {
    if schedule.is_dry_run { Ok(schedule.summary()) } else { crate::pipeline::execute::all(schedule).await }
}
