//! `recover`: settles the swaps that were cut short, and mends or names whatever else makes rows show twice.

use lakepress_core::error::Result;

use crate::model::maintenance::{Action, Recovered, Report};
use crate::model::summary::{Code, Status, Verdict};
use crate::table::plain::duplicates::{self, repair};
use crate::table::plain::folder::NamedFolder;
use crate::table::plain::inventory::{self, Inventory};
use crate::table::plain::lease::Leases;
use crate::table::plain::{PlainPartition, recovery};

pub async fn recover(folder: &NamedFolder) -> Result<Report<Recovered>> {
    let dry_run = folder.settings.dry_run;
    let Inventory { partitions, tables, .. } = inventory::find(folder).await?;
    let mut report = Report::new(dry_run);
    // This has the partitions whose swaps stay open, by their table's root and their id.
    let mut still_open = Vec::new();
    for table in &tables {
        let swaps = recovery::run(&folder.session, table, dry_run, true).await;
        for swap in swaps.iter().flatten() {
            let notes = swap.notes.join("; ");
            if matches!(swap.action, Action::Failed | Action::Unsettled) {
                report.errors.push(format!("cannot settle run {} in {}: {notes}", swap.run_id, table.root.url()));
            }
            if swap.needs_a_look {
                report.errors.push(notes);
            }
            report.is_unsettled |= swap.action == Action::Unsettled;
            if dry_run || !matches!(swap.action, Action::RolledBack | Action::RolledForward) {
                still_open.push((table.root.folder.clone(), swap.partition_id.clone()));
            }
        }
        report.push(table.root.url(), swaps.map(|swaps| Recovered { swaps }));
    }
    for place in &partitions {
        let partition = folder.partition_of(place);
        if !still_open.contains(&(partition.table.root.folder.clone(), partition.id.clone()))
            && let Some(Verdict { status, reason, .. }) = check(folder, &partition).await?
        {
            report.errors.push(format!("{}: {reason}", place.url()));
            report.is_unsettled |= status == Status::Unsettled;
        }
    }
    Ok(report)
}

/// Mends or names what no open journal tells of: a swap whose state is lost or lies elsewhere, and files that have come back.
async fn check(folder: &NamedFolder, partition: &PlainPartition) -> Result<Option<Verdict>> {
    let may_repair = !folder.settings.dry_run;
    let listing = folder.session.until_stopped(partition.location.list()).await?;
    let duplicates = duplicates::of_outputs(folder, partition, &listing).await?;
    if let Some(verdict) = duplicates.obstacle() {
        let is_at_work = Leases::new(&partition.table, &partition.id).holder().await?.is_some();
        return Ok((!is_at_work).then_some(verdict));
    }
    repair::remove_markers(&folder.session, partition, &duplicates, may_repair).await?;
    Ok(match duplicates.replays.first() {
        None => None,
        Some(_) if may_repair => repair::set_aside(folder, partition).await.err(),
        Some(first) => {
            let reason = format!("{}, so its rows show twice until it is set aside", duplicates::came_back(first));
            Some(Verdict::new(Status::Failed, Code::Replayed, reason))
        }
    })
}
