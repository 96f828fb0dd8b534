//! Vacuums the tables whose config says so, after they were compacted, in the time that is left.

use std::sync::Arc;

use hashbrown::HashSet;
use lakepress_core::error::Kind;
use tokio::time::{Instant, sleep_until};

use crate::commands::vacuum::Request;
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

/// Returns the planned tables that are to be vacuumed, each once. One that could not be planned is left alone.
pub fn targets(schedule: &Schedule) -> Vec<Target> {
    let mut seen = HashSet::new();
    let sets = schedule.plans.iter().map(|plan| &plan.set).filter(|set| set.settings.vacuum.is_some());
    let sets = sets
        .filter(|set| set.log.as_ref().is_some_and(|log| seen.insert((log.url(), log.is_a_partition, &set.server))));
    let mut targets =
        Vec::from_iter(sets.filter_map(|set| Some(Target { log: set.log.clone()?, settings: set.settings.clone() })));
    let idle = schedule.idle.iter().filter(|table| table.settings.vacuum.is_some());
    targets.extend(idle.map(|table| Target { log: table.log.clone(), settings: table.settings.clone() }));
    // Time may run out, and must not always do so before the same tables.
    fastrand::shuffle(&mut targets);
    targets
}

/// Adds each table's vacuum to the summary. An error in one table stops no other.
pub async fn run(session: &Session, targets: Vec<Target>, summary: &mut Summary) {
    for target in targets {
        if session.stop.is_cancelled() {
            break;
        }
        let mut report = vacuum(session, &target).await;
        let table = summary.table(&target.log.url());
        table.vacuum = report.tables.pop().map(|table| table.body);
        table.has_failed_vacuum = !report.errors.is_empty();
        summary.errors.append(&mut report.errors);
    }
    session.complete(summary);
}

async fn vacuum(session: &Session, Target { log, settings }: &Target) -> Report<Vacuum> {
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
    let request = Request { session, settings: vacuum_settings, dry_run: settings.dry_run, confirm: None, halt: &halt };
    match request.vacuum(log, true, &mut report).await {
        Err(error) if error.is(Kind::Interrupted) && !session.stop.is_cancelled() => {
            report.push(log.url(), Ok(Vacuum::Skipped { skipped: OUT_OF_TIME.into() }));
        }
        Err(error) => report.errors.push(error.message),
        Ok(()) => {}
    }
    report
}
