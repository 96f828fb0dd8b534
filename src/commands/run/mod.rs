//! The `run` command does a config's conversions, finds the tables that its globs match, and plans each table on its
//! own.

pub mod overlap;
pub mod vacuum;

use lakepress_core::error::{Error, Kind, Result};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::convert::{self, Request};
use super::{advise, matches};
use crate::config::Settings;
use crate::model::summary::{Code, Converted, PartitionSummary, Status, Summary, Verdict};
use crate::pipeline::plan::schedule::Schedule;
use crate::pipeline::plan::table_set::HoldInMemory;
use crate::runtime::resources::ResourcePool;
use crate::runtime::session::Session;
use crate::store::Access;
use crate::table::addresses::Addresses;
use crate::table::pattern::Pattern;
use crate::table::{self, open};
use overlap::{Entry, Prefix};

fn failure(error: &Error) -> Verdict {
    let may_look_alike = error.is(Kind::Usage) && error.message.contains(|c: char| c.is_alphabetic() && !c.is_ascii());
    let hint = if may_look_alike {
        ". If that name looks right, its accent is stored apart from its letter: write é as e\\u0301"
    } else {
        ""
    };
    if error.is(Kind::Interrupted) {
        Verdict::of_error(error)
    } else {
        Verdict::new(Status::Failed, Code::Error, format!("{error}{hint}"))
    }
}

/// Returns each folder that a glob matches and does not exclude. Another tool's table comes with the reason to refuse
/// it.
async fn expand(
    session: &Session,
    entry: &Entry,
    pattern: &Pattern,
    converted: &[Prefix],
) -> Result<Vec<(Entry, Option<String>)>> {
    let access = Access { request_counter: session.request_counter.clone(), ..entry.addresses.access.clone() };
    let top = entry.addresses.table.open(&access).await?;
    let matches = pattern.matches(&top).await?;
    if matches.is_empty() && !converted.iter().any(|table| entry.source().holds(table)) {
        return Err(Error::usage("no folder matches; check the pattern"));
    }
    let is_excluded = |folder: &str| {
        folder
            .match_indices('/')
            .any(|(end, _)| end >= top.folder.len() && entry.settings.filter.excludes(&folder[top.folder.len()..end]))
    };
    let mut settings = entry.settings.clone();
    settings.filter.allows_undated = true;
    let table = |folder| {
        let addresses = Addresses { table: entry.addresses.table.at(folder), ..entry.addresses.clone() };
        Entry::new(addresses, settings.clone())
    };
    let kept = matches.into_iter().filter(|(location, _)| !is_excluded(&location.folder));
    Ok(kept.map(|(location, refusal)| (table(location.folder), refusal)).collect())
}

/// Adds to `tables` those that a wildcard matches, unless they are there already.
async fn add_matches(schedule: &mut Schedule, wildcard: &Entry, tables: &mut Vec<Entry>) -> Result<()> {
    let Entry { addresses, settings, .. } = wildcard;
    let Some(mut found) = table::matches::find(&schedule.session, addresses, &settings.filter).await? else {
        return Ok(());
    };
    found.left_out.into_iter().for_each(|(url, verdict)| schedule.add_unplanned(url, verdict));
    for known in tables.iter_mut().filter(|known| known.is_match) {
        if found.tables.iter().any(|table| known.addresses.may_be_same_table(table)) {
            vacuum::reconcile(&schedule.session, known, settings);
        }
    }
    found.tables.retain(|table| !tables.iter().any(|known| known.addresses.may_be_same_table(table)));
    let settings = matches::settings_for_each(settings.clone());
    tables
        .extend(found.tables.into_iter().map(|table| Entry { is_match: true, ..Entry::new(table, settings.clone()) }));
    Ok(())
}

fn as_entry(request: &Request) -> Entry {
    Entry::new(request.addresses.clone(), request.settings.clone())
}

/// Returns the tables that the conversions write.
pub fn destinations(requests: &[Request]) -> Vec<Prefix> {
    requests.iter().filter_map(|request| as_entry(request).destination()).collect()
}

/// Checks the whole config, and does its conversions. They come first, so that the same run compacts what they add.
pub async fn convert(
    session: &Session,
    requests: Vec<Request>,
    entries: &[Entry],
    whole: &Settings,
) -> Result<Summary> {
    overlap::check(entries)?;
    overlap::check_conversions(&Vec::from_iter(requests.iter().map(as_entry)), entries)?;
    let mut summary = Summary::new(session.actor.run_id.clone(), whole.dry_run);
    for mut request in requests {
        let url = as_entry(&request)
            .destination()
            .map(|prefix| prefix.url.trim_end_matches('/').to_owned())
            .unwrap_or_default();
        request.settings = request.settings.within(whole);
        let verdict = if request.settings.dry_run && !whole.dry_run {
            Some(Verdict::new(Status::Deferred, Code::DryRun, "the conversion is set to dry-run"))
        } else {
            convert::convert(session, &request, &mut summary).await.err().map(|error| failure(&error))
        };
        if let Some(verdict) = verdict {
            summary.push(&url, PartitionSummary::new(String::new(), verdict));
            summary.table(&url).conversion =
                Some(Converted { source: as_entry(&request).label(), ..Converted::default() });
        }
    }
    Ok(summary)
}

/// Plans every table. `whole` holds the budgets of the whole run. An error in one table does not stop the planning of
/// another.
/// The `converted` tables need not exist: a dry run makes none, and nor does a conversion that has no rows yet.
pub async fn plan(session: &Session, entries: Vec<Entry>, converted: &[Prefix], whole: &Settings) -> Result<Schedule> {
    let mut schedule = Schedule::new(session, whole);
    let (wildcards, entries): (Vec<_>, Vec<_>) = entries.into_iter().partition(|entry| entry.addresses.is_wildcard());
    let (mut tables, globs): (Vec<_>, Vec<_>) = entries.into_iter().partition(|entry| entry.pattern.is_none());
    let claimed = overlap::claimed(&tables);
    let named = Vec::from_iter(tables.iter().map(|entry| (entry.source(), entry.settings.clone())));
    for (entry, (own, _)) in tables.iter_mut().zip(&named) {
        for (_, settings) in named.iter().filter(|(source, _)| source.is_same(own)) {
            vacuum::reconcile(session, entry, settings);
        }
    }
    let mut known = Vec::from_iter(tables.iter().map(Entry::source));
    for (entry, pattern) in globs.iter().filter_map(|entry| Some((entry, entry.pattern.as_ref()?))) {
        let matches = match session.until_stopped(expand(session, entry, pattern, converted)).await {
            Ok(matches) => matches,
            Err(error) => {
                schedule.add_unplanned(entry.label(), failure(&error));
                continue;
            }
        };
        for (table, refusal) in matches {
            let source = table.source();
            if claimed.iter().any(|prefix| prefix.holds(&source)) {
                continue;
            }
            if known.iter().any(|other| other.is_same(&source)) {
                for matched in tables[named.len()..].iter_mut().filter(|matched| matched.source().is_same(&source)) {
                    vacuum::reconcile(session, matched, &table.settings);
                }
                continue;
            }
            known.push(source);
            match refusal {
                Some(reason) => {
                    schedule.add_unplanned(table.label(), Verdict::new(Status::Skipped, Code::TableHasLog, reason))
                }
                None => tables.push(table),
            }
        }
    }
    overlap::keep_apart(&mut tables);
    for wildcard in &wildcards {
        if let Err(error) = add_matches(&mut schedule, wildcard, &mut tables).await {
            schedule.add_unplanned(wildcard.label(), failure(&error));
        }
    }
    plan_each(&mut schedule, &mut tables, converted, whole).await;
    Ok(schedule)
}

/// Plans the tables that one wildcard matches. It fails if they cannot be listed, or if there are none.
pub async fn plan_wildcard(session: &Session, wildcard: &Entry) -> Result<Schedule> {
    let mut schedule = Schedule::new(session, &wildcard.settings);
    let mut tables = Vec::new();
    add_matches(&mut schedule, wildcard, &mut tables).await?;
    plan_each(&mut schedule, &mut tables, &[], &wildcard.settings).await;
    Ok(schedule)
}

async fn plan_each(schedule: &mut Schedule, tables: &mut [Entry], converted: &[Prefix], whole: &Settings) {
    let session = &schedule.session.clone();
    // Time may run out while planning, and must not always do so before the same tables.
    if whole.max_duration.is_some() {
        let seed = fastrand::u64(..);
        tables.sort_by_cached_key(|entry| xxh3_64_with_seed(entry.source().url.as_bytes(), seed));
    }

    let mut pool = ResourcePool::new(tables.iter().any(|entry| entry.addresses.is_remote()), whole.dry_run);
    for entry in &*tables {
        let label = entry.label();
        if session.deadline.must_stop_planning() {
            schedule.add_unplanned(label, Verdict::over_budget("--max-duration"));
            continue;
        }
        let plan = async {
            if converted.iter().any(|table| table.holds(&entry.source()) || entry.source().holds(table)) {
                let top = entry.addresses.open(&entry.addresses.table, &session.request_counter).await?;
                if !top.folder.is_empty() && !top.store.exists(&top.folder).await? {
                    return Ok(());
                }
            }
            let settings = entry.settings.clone().within(whole);
            let resources = pool.of(&settings)?;
            if entry.is_match {
                matches::plan(schedule, &entry.addresses, settings, resources).await;
                return Ok(());
            }
            let set = open::tables_within(session, &entry.addresses, settings, resources, None).await?;
            schedule.add(advise::follow(set).await?, &HoldInMemory).await
        };
        if let Err(error) = plan.await {
            schedule.add_unplanned(label, failure(&error));
        }
    }
}

/// Executes the plan, or only summarizes it in a dry run. An error in one table stops no other.
pub async fn execute(schedule: Schedule) -> Summary {
    let session = schedule.session.clone();
    let logs = schedule.matches.clone();
    let mut summary =
        if schedule.is_dry_run { schedule.summary() } else { crate::pipeline::execute::each(schedule).await };
    matches::excuse_dropped(&session, &logs, &mut summary).await;
    summary
}
