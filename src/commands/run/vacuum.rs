//! Vacuums the tables whose config says so, after they were compacted, in the time that is left.

use std::sync::Arc;

use hashbrown::HashSet;
use lakepress_core::error::Kind;
use tokio::time::{Instant, sleep_until};

use super::overlap::Entry;
use crate::commands::vacuum::Request;
use crate::commands::vacuum::neighbours::Neighbours;
use crate::config::Settings;
use crate::model::maintenance::Report;
use crate::model::summary::Summary;
use crate::model::upkeep::Vacuum;
use crate::pipeline::plan::schedule::Schedule;
use crate::runtime::session::Session;
use crate::table::log_address::LogAddress;

const OUT_OF_TIME: &str = "--max-duration has run out, and a later run will do it";

pub struct Target {
    log: LogAddress,
    settings: Arc<Settings>,
}

/// Returns the planned tables that have a log, each once. One that could not be planned is left alone.
pub fn targets(schedule: &Schedule) -> Vec<Target> {
    let mut seen = HashSet::new();
    let mut targets = Vec::new();
    for set in schedule.plans.iter().map(|plan| &plan.set) {
        if let Some(log) = &set.log
            && seen.insert((log.url(), log.is_a_partition, &set.server))
        {
            targets.push(Target { log: log.clone(), settings: set.settings.clone() });
        }
    }
    targets
        .extend(schedule.idle.iter().map(|table| Target { log: table.log.clone(), settings: table.settings.clone() }));
    // Time may run out, and must not always do so before the same tables.
    fastrand::shuffle(&mut targets);
    targets
}

/// Keeps a table from being vacuumed if another entry of the same standing names it too, and asks for something else.
pub fn reconcile(session: &Session, entry: &mut Entry, other: &Settings) {
    if entry.settings.vacuum != other.vacuum {
        entry.settings.vacuum = None;
        session.warn(format!(
            "{} is not vacuumed, since two [[table]]s take it and differ about that; name it in one, or exclude it from the other",
            entry.label()
        ));
    }
}

/// Adds each table's vacuum to the summary. An error in one table stops no other.
pub async fn run(session: &Session, targets: Vec<Target>, summary: &mut Summary) {
    if targets.iter().all(|target| target.settings.vacuum.is_none()) {
        return;
    }
    let logs = Vec::from_iter(targets.iter().map(|target| target.log.clone()).filter(|log| !log.is_a_partition));
    let neighbours = session.stop.run_until_cancelled(Neighbours::of(&logs)).await.unwrap_or_default();
    for target in targets.iter().filter(|target| target.settings.vacuum.is_some()) {
        if session.stop.is_cancelled() {
            break;
        }
        let mut report = vacuum(session, target, &neighbours).await;
        let table = summary.table(&target.log.url());
        table.vacuum = report.tables.pop().map(|table| table.body);
        table.has_failed_vacuum = !report.errors.is_empty();
        summary.errors.append(&mut report.errors);
    }
    session.complete(summary);
}

async fn vacuum(session: &Session, Target { log, settings }: &Target, neighbours: &Neighbours) -> Report<Vacuum> {
    let mut report = Report::new(settings.dry_run);
    let Some(vacuum_settings) = &settings.vacuum else { return report };
    let run_end = session.deadline.limit.get().map(|limit| session.deadline.started + *limit);
    let end = run_end.into_iter().chain(settings.max_duration.map(|limit| Instant::now() + limit)).min();
    let halt = session.stop.child_token();
    let _ends_the_timer = halt.clone().drop_guard();
    match end {
        Some(end) if end <= Instant::now() => halt.cancel(),
        Some(end) => {
            let timer = halt.clone();
            tokio::spawn(async move {
                timer.run_until_cancelled(sleep_until(end)).await;
                timer.cancel();
            });
        }
        None => {}
    }
    let request = Request {
        session,
        settings: vacuum_settings,
        filter: &settings.filter,
        dry_run: settings.dry_run,
        confirm: None,
        halt: &halt,
    };
    match request.vacuum(log, Some(neighbours), &mut report).await {
        Err(error) if error.is(Kind::Interrupted) && !session.stop.is_cancelled() => {
            report.push(log.url(), Ok(Vacuum::Skipped { skipped: OUT_OF_TIME.into() }));
        }
        Err(error) => report.errors.push(error.message),
        Ok(()) => {}
    }
    report
}
