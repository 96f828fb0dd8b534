//! The commands that look after a table's state: `recover` and `clean`.

use std::sync::Arc;
use std::time::Duration;

use super::context::{Context, Session};
use super::doubles::{self, Doubles};
use super::{select, settle};
use crate::config::filter::Filter;
use crate::error::Result;
use crate::model::maintenance::{Action, Expired, Recovered, Report};
use crate::store::Location;
use crate::table::discover::{Content, Found};
use crate::table::plain::PlainTable;
use crate::table::plain::expire;
use crate::table::plain::lease::Leases;

/// The partitions at or below the session's location, and their tables. A table may be gone and its state not.
pub(super) async fn discover(session: &Session) -> Result<(Vec<Location>, Vec<PlainTable>)> {
    let own = session.table_of(&session.top);
    let is_dropped = !session.top.store.exists(&session.top.folder).await?
        && own.state.store.exists(&own.state.folder).await.unwrap_or(false);
    let found = if is_dropped { Vec::new() } else { select::discover(session, &Filter::default(), 0, false).await? };
    let places: Vec<_> = found
        .into_iter()
        .filter(|found| matches!(found.content, Content::Files(_)))
        .map(|found: Found| found.place)
        .collect();
    let has_own = places.is_empty() || own.state.store.exists(&own.state.key("journal/")).await.unwrap_or(false);
    let tables = settle::tables_of(session, places.iter().chain(has_own.then_some(&session.top)));
    Ok((places, tables))
}

pub async fn recover(context: &Arc<Context>) -> Result<Report<Recovered>> {
    let (session, dry_run) = (&context.session, context.settings.dry_run);
    let (places, tables) = discover(session).await?;
    let mut report = Report::new(dry_run);
    let mut open = Vec::new();
    for table in &tables {
        let swaps = settle::table(session, table, dry_run, true).await;
        for swap in swaps.iter().flatten() {
            if matches!(swap.action, Action::Failed | Action::Unsettled) {
                report.errors.push(format!(
                    "cannot settle run {} in {}: {}",
                    swap.run_id,
                    table.root.url(),
                    swap.notes.join("; ")
                ));
            }
            report.errors.extend(swap.needs_a_look.then(|| swap.notes.join("; ")));
            report.is_unsettled |= swap.action == Action::Unsettled;
            if dry_run || !matches!(swap.action, Action::RolledBack | Action::RolledForward) {
                open.push((table.root.folder.clone(), swap.partition_id.clone()));
            }
        }
        report.push(table.root.url(), swaps.map(|swaps| Recovered { swaps }));
    }
    // No journal here tells of a swap whose state is lost, or lies elsewhere.
    for place in &places {
        let partition = session.table_of(place).partition_at(place);
        if open.contains(&(partition.table.root.folder.clone(), partition.id.clone())) {
            continue;
        }
        let listing = session.until_stopped(place.list()).await?;
        let Doubles { replayed, unsettled } = doubles::of_outputs(context, &partition, &listing).await?;
        report.errors.extend(
            replayed.iter().map(|name| format!("{}: {}", place.store.url(&place.key(name)), doubles::REPLAYED)),
        );
        if let Some(evidence) = unsettled
            && Leases::new(&partition.table, &partition.id).holder().await?.is_none()
        {
            let state = partition.table.state.url();
            report.errors.push(format!("{}: {evidence}, but {state} has no open journal of that. Give the --state of the run that was cut short; if that is lost, or the table has moved, see docs/safety.md", place.url()));
            report.is_unsettled = true;
        }
    }
    Ok(report)
}

/// `keep` replaces the time for which each run asked to keep its originals.
pub async fn clean(session: &Session, keep: Option<Duration>, dry_run: bool) -> Result<Report<Expired>> {
    let mut report = Report::new(dry_run);
    for table in discover(session).await?.1 {
        report.push(table.root.url(), session.until_stopped(expire::run(&table, keep, dry_run)).await);
    }
    Ok(report)
}
