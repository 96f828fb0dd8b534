//! Opens and plans the tables that a wildcard matches, so that one table's fault stops no other.

use std::sync::Arc;

use lakepress_core::error::{Error, Kind};

use super::advise;
use crate::config::Settings;
use crate::model::summary::{Code, PartitionSummary, Status, Summary, Verdict};
use crate::pipeline::plan::schedule::Schedule;
use crate::runtime::resources::Resources;
use crate::runtime::session::Session;
use crate::table::addresses::Addresses;
use crate::table::log_address::LogAddress;
use crate::table::set::TableSet;
use crate::table::{matches, open};

/// Returns the settings of one match. Like a table under a prefix, it need not have the keys that the filters name.
pub fn settings_for_each(mut settings: Settings) -> Settings {
    settings.filter.allows_undated = true;
    settings.filter.allows_unkeyed = true;
    settings.guesses_table_name = false;
    settings
}

pub fn failure(error: Error) -> Verdict {
    if error.is(Kind::Interrupted) { error.into() } else { Verdict::new(Status::Failed, Code::Error, error.message) }
}

/// Opens one match, or says why it is skipped or has failed.
pub async fn open(
    session: &Session,
    table: &Addresses,
    settings: Settings,
    resources: Arc<Resources>,
) -> Result<TableSet, Verdict> {
    let error = match open::tables_within(session, table, settings, resources, None).await {
        Ok(set) => return Ok(set),
        Err(error) => error,
    };
    let reason = async { Ok(matches::reason_to_skip(&open::log_of_match(session, table).await?, &error).await) };
    let reason = session.until_stopped(reason).await.ok().flatten();
    Err(reason.unwrap_or_else(|| failure(error)))
}

/// Adds one match to the schedule, with its plan or with the reason why it has none.
pub async fn plan(schedule: &mut Schedule, table: &Addresses, settings: Settings, resources: Arc<Resources>) {
    let planned = match open(&schedule.session, table, settings, resources).await {
        Ok(set) => async { schedule.add_match(advise::follow(set).await?).await }.await.map_err(failure),
        Err(verdict) => Err(verdict),
    };
    if let Err(verdict) = planned {
        schedule.add_unplanned(table.table.url_of(""), verdict);
    }
}

/// Takes back the errors of the matches that were dropped while the run went on.
pub async fn excuse_dropped(session: &Session, logs: &[LogAddress], summary: &mut Summary) {
    for log in logs {
        let url = log.url();
        let has_failed = summary.table(&url).partitions.iter().any(|partition| partition.failures() > 0);
        if !has_failed || session.stop.run_until_cancelled(matches::is_dropped(log)).await != Some(true) {
            continue;
        }
        let is_of_table = |error: &str| error.strip_prefix(&url).is_some_and(|rest| rest.starts_with(['/', ':', ' ']));
        summary.errors.retain(|error| !is_of_table(error));
        let partitions = &mut summary.table(&url).partitions;
        partitions.retain(|partition| partition.failures() == 0);
        partitions.push(PartitionSummary::new(String::new(), matches::dropped(&url)));
    }
}
