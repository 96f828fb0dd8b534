//! The tables of a config: finds those that its globs match, and plans each on its own.

use std::cmp::Reverse;
use std::sync::Arc;

use hashbrown::HashSet;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::budget::Budgets;
use super::context::{Caller, Context};
use super::run::Run;
use super::schedule::Schedule;
use super::work::{over_budget, verdict_for};
use crate::config::Settings;
use crate::error::{Error, Kind, Result};
use crate::model::summary::{Code, Status, Verdict};
use crate::store::address::Places;
use crate::table::discover::table_root;
use crate::table::pattern::Pattern;

/// One `[[table]]`.
#[derive(Clone)]
pub struct Entry {
    pub places: Places,
    /// The folders below the table's address that are meant.
    pub pattern: Option<Pattern>,
    pub settings: Settings,
}

impl Entry {
    fn folder(&self) -> String {
        self.places.table.folder().unwrap_or_default()
    }

    fn url(&self) -> String {
        self.places.table.url_of(&self.folder())
    }

    /// What the summary calls it, be it there or not.
    fn label(&self) -> String {
        match &self.pattern {
            Some(pattern) => format!("{}/{pattern}", self.url().trim_end_matches('/')),
            None => self.places.table.url_of(table_root(&self.folder())),
        }
    }
}

fn failure(error: &Error) -> Verdict {
    // Two names can look the same and differ, as some editors save an accent apart from its letter.
    let has_loose_accent = error.message.contains(|c| matches!(c, '\u{300}'..='\u{36f}'));
    let hint = if has_loose_accent {
        ". A name here has an accent that is stored apart from its letter; type it again"
    } else {
        ""
    };
    if error.is(Kind::Interrupted) {
        verdict_for(error)
    } else {
        Verdict::new(Status::Failed, Code::Error, format!("{error}{hint}"))
    }
}

/// The tables that a glob matches, but for those that are spoken for.
async fn expand(
    entry: &Entry,
    pattern: &Pattern,
    taken: &mut HashSet<String>,
    schedule: &mut Schedule,
) -> Result<Vec<Entry>> {
    let matches = pattern.matches(&entry.places.table.open(&entry.places.access).await?).await?;
    if matches.is_empty() {
        return Err(Error::usage("no folder matches; check the pattern"));
    }
    let mut entries = Vec::new();
    for (place, refusal) in matches.into_iter().filter(|(place, _)| taken.insert(place.url())) {
        if let Some(reason) = refusal {
            schedule.add_unplanned(place.url(), Verdict::new(Status::Skipped, Code::TableHasLog, reason));
            continue;
        }
        let places = Places { table: entry.places.table.at(place.folder), ..entry.places.clone() };
        entries.push(Entry { places, pattern: None, settings: entry.settings.clone() });
    }
    Ok(entries)
}

/// `whole` has the budgets of the run as a whole. No table's fault stops another's plan.
pub async fn plan(caller: Caller, entries: Vec<Entry>, whole: &Settings) -> Schedule {
    let mut schedule = Schedule::new(caller.clone(), whole.max_bytes, whole.dry_run);
    let (mut tables, globs): (Vec<_>, Vec<_>) = entries.into_iter().partition(|entry| entry.pattern.is_none());
    let mut taken: HashSet<_> = tables.iter().map(Entry::url).collect();
    for (entry, pattern) in globs.iter().filter_map(|entry| Some((entry, entry.pattern.as_ref()?))) {
        match caller.until_stopped(expand(entry, pattern, &mut taken, &mut schedule)).await {
            Ok(matches) => tables.extend(matches),
            Err(error) => schedule.add_unplanned(entry.label(), failure(&error)),
        }
    }
    // A partition goes to the first entry that finds it, so inner ones come before those that hold them.
    // Time may run out while planning, and must not always do so before the same tables.
    let (urls, seed) = (Vec::from_iter(taken), if whole.max_duration.is_some() { fastrand::u64(..) } else { 0 });
    tables.sort_by_cached_key(|entry| {
        let url = entry.url();
        let outer =
            urls.iter().filter(|outer| url.strip_prefix(*outer).is_some_and(|rest| rest.starts_with('/'))).count();
        (Reverse(outer), if seed == 0 { 0 } else { xxh3_64_with_seed(url.as_bytes(), seed) }, url)
    });

    let mut budgets = Budgets::new(tables.iter().any(|entry| entry.places.is_remote()));
    for entry in tables {
        let label = entry.label();
        if caller.pace.must_stop_planning(whole.max_duration) {
            schedule.add_unplanned(label, over_budget("--max-duration"));
            continue;
        }
        let plan = async {
            let (top, state, destination) = caller.until_stopped(entry.places.open()).await?;
            let mut context =
                Context::sharing(caller.session(top, state), entry.settings.within(whole), destination, &mut budgets)?;
            context.server = entry.places.access.endpoint.unwrap_or_default();
            Run::plan(Arc::new(context)).await
        };
        match plan.await {
            Ok(run) => schedule.add(run),
            Err(error) => schedule.add_unplanned(label, failure(&error)),
        }
    }
    schedule
}
