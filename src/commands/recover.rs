//! The commands that look after a table's state: `recover` and `clean`.

use std::sync::Arc;
use std::time::Duration;

use lakepress_core::error::Result;

use crate::config::filter::Filter;
use crate::model::maintenance::{Action, Expired, Recovered, Report};
use crate::model::summary::{Code, Status, Verdict};
use crate::runtime::context::{Context, Session};
use crate::store::Location;
use crate::table::discover::Content;
use crate::table::plain::duplicates::{self, repair};
use crate::table::plain::lease::Leases;
use crate::table::plain::{Partition, PlainTable, expire, recovery, states};
use crate::table::select;

/// What lies at or below the session's location.
#[derive(Default)]
pub struct Discovered {
    partitions: Vec<Location>,
    /// One for each state. The table that was named may be gone, and its state not.
    pub tables: Vec<PlainTable>,
    /// The folders that hold the state of tables.
    with_states: Vec<Location>,
}

pub async fn discover(session: &Session) -> Result<Discovered> {
    states::find(session, [&session.top]).await?;
    let own = session.table_of(&session.top);
    let mut discovered = Discovered::default();
    let is_dropped = !session.top.store.exists(&session.top.folder).await?
        && own.state.store.exists(&own.state.folder).await.unwrap_or(false);
    if !is_dropped {
        let (found, with_states) = select::discover_with_states(session, &Filter::default(), 0, false).await?;
        let found = found.into_iter().filter(|found| matches!(found.content, Content::Files(_)));
        discovered = Discovered { partitions: found.map(|found| found.place).collect(), with_states, ..discovered };
    }
    let partitions = &discovered.partitions;
    states::find(session, partitions).await?;
    let has_own = partitions.is_empty() || own.state.store.exists(&own.state.key("journal/")).await.unwrap_or(false);
    for table in recovery::tables_of(session, partitions.iter().chain(has_own.then_some(&session.top))) {
        let states = match session.state {
            Some(_) => Vec::new(),
            None => session.until_stopped(states::existing(&table.root, usize::MAX)).await?,
        };
        let others = Vec::from_iter(states.into_iter().skip(1).map(|state| PlainTable { state, ..table.clone() }));
        discovered.tables.extend([table].into_iter().chain(others));
    }
    Ok(discovered)
}

pub async fn recover(context: &Arc<Context>) -> Result<Report<Recovered>> {
    let session = &context.session;
    let dry_run = context.settings.dry_run;
    let Discovered { partitions, tables, .. } = discover(session).await?;
    let mut report = Report::new(dry_run);
    let mut open = Vec::new();
    for table in &tables {
        let swaps = recovery::table(session, table, dry_run, true).await;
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
    for place in &partitions {
        let partition = session.table_of(place).partition_at(place);
        if !open.contains(&(partition.table.root.folder.clone(), partition.id.clone()))
            && let Some(Verdict { status, reason, .. }) = check(context, &partition).await?
        {
            report.errors.push(format!("{}: {reason}", place.url()));
            report.is_unsettled |= status == Status::Unsettled;
        }
    }
    Ok(report)
}

/// Mends or names what no open journal tells of: a swap whose state is lost or lies elsewhere, and files that have come back.
async fn check(context: &Arc<Context>, partition: &Partition) -> Result<Option<Verdict>> {
    let listing = context.session.until_stopped(partition.place.list()).await?;
    let duplicates = duplicates::of_outputs(context, partition, &listing).await?;
    if let Some(verdict) = duplicates.obstacle() {
        let is_at_work = Leases::new(&partition.table, &partition.id).holder().await?.is_some();
        return Ok((!is_at_work).then_some(verdict));
    }
    repair::remove_markers(context, partition, &duplicates).await?;
    Ok(match duplicates.replays.first() {
        None => None,
        Some(_) if context.may_repair() => repair::set_aside(context, partition).await.err(),
        Some(first) => {
            let reason = format!("{}, so its rows show twice until it is set aside", duplicates::came_back(first));
            Some(Verdict::new(Status::Failed, Code::Replayed, reason))
        }
    })
}

/// `keep` replaces the time for which each run asked to keep its originals.
pub async fn clean(session: &Session, keep: Option<Duration>, dry_run: bool) -> Result<Report<Expired>> {
    let mut report = Report::new(dry_run);
    let Discovered { tables, with_states, .. } = discover(session).await?;
    let others = session.until_stopped(states::of_other_tables(session, with_states, &tables)).await?;
    for table in tables.iter().chain(&others) {
        report.push(table.root.url(), session.until_stopped(expire::run(table, keep, dry_run)).await);
    }
    Ok(report)
}
