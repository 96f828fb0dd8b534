//! `clean`: drops the kept originals and the journals whose time is up.

use std::time::Duration;

use lakepress_core::error::Result;

use crate::model::maintenance::Report;
use crate::model::upkeep::Expired;
use crate::table::plain::expire;
use crate::table::plain::folder::NamedFolder;
use crate::table::plain::inventory::{self, Inventory};

/// `keep` replaces the time for which each run asked to keep its originals.
pub async fn clean(folder: &NamedFolder, keep: Option<Duration>) -> Result<Report<Expired>> {
    let NamedFolder { session, settings, .. } = folder;
    let Inventory { tables, with_states, .. } = inventory::find(folder).await?;
    let dropped = session.until_stopped(inventory::of_dropped_tables(folder, with_states, &tables)).await?;
    let mut report = Report::new(settings.dry_run);
    for table in tables.iter().chain(&dropped) {
        report.push(table.root.url(), session.until_stopped(expire::run(table, keep, settings.dry_run)).await);
    }
    Ok(report)
}
