//! Which of the folders under a prefix a run works on.

use std::collections::BTreeSet;

use lakepress_core::error::{Error, Result};
use lakepress_core::text;

use super::discover::{self, Content, Found, Walk};
use crate::config::dates;
use crate::config::filter::Filter;
use crate::runtime::context::{Context, Session};
use crate::store::Location;

/// Every partition at or below the session's location.
pub async fn discover(session: &Session, filter: &Filter, max_entries: usize, lists_sizes: bool) -> Result<Vec<Found>> {
    Ok(discover_with_states(session, filter, max_entries, lists_sizes).await?.0)
}

/// Also the folders down there that hold the state of tables.
pub async fn discover_with_states(
    session: &Session,
    filter: &Filter,
    max_entries: usize,
    lists_sizes: bool,
) -> Result<(Vec<Found>, Vec<Location>)> {
    let top = &session.top;
    let walk = Walk { top, filter, now: session.actor.machine.now(), max_entries, lists_sizes };
    let (found, with_states) = session.until_stopped(walk.run_with_states()).await?;
    let refusal =
        |found: &Found| if let Content::Refused(reason) = &found.content { Some(reason.clone()) } else { None };
    match found.iter().map(refusal).collect::<Option<Vec<_>>>() {
        Some(reasons) if !reasons.is_empty() => Err(Error::usage(&reasons[0])),
        Some(_) if !top.store.exists(&top.folder).await? && !top.folder.is_empty() => {
            let is_file = top.store.exists(top.folder.trim_end_matches('/')).await.unwrap_or(false);
            Err(Error::usage(format!(
                "{} {}",
                top.url(),
                if is_file { "is a file; name the folder that holds it" } else { "does not exist; check the path" }
            )))
        }
        _ => Ok((found, with_states)),
    }
}

fn keyed_folders(found: &Found) -> Vec<&str> {
    discover::keyed_folders(&found.place.folder)
}

pub fn partition_keys(found: &[Found]) -> BTreeSet<String> {
    found.iter().flat_map(keyed_folders).filter_map(dates::key_value).map(|(key, _)| key).collect()
}

pub fn is_selected(filter: &Filter, found: &Found) -> bool {
    filter.selects(&keyed_folders(found))
}

/// Refuses a filter that could match nothing, since that is a mistake more often than a wish.
pub async fn check_filter(session: &Session, filter: &Filter, found: &[Found]) -> Result<()> {
    let mut keys = partition_keys(found);
    // Keys may stand below the folders that were not listed.
    if let Some(last) = found.last().filter(|last| matches!(last.content, Content::Unlisted))
        && filter.conditions.iter().any(|condition| !keys.contains(&condition.key))
    {
        let walk = Walk {
            top: &last.place,
            filter: &Filter::default(),
            now: session.actor.machine.now(),
            max_entries: 0,
            lists_sizes: false,
        };
        keys.extend(partition_keys(&session.until_stopped(walk.run()).await?));
    }
    // A Delta table's keys are in its log, and are checked there.
    if found.is_empty() || found.iter().any(|found| matches!(found.content, Content::Delta)) {
        return Ok(());
    }
    if let Some(condition) =
        filter.conditions.iter().find(|condition| !keys.contains(&condition.key) && !filter.allows_unkeyed)
    {
        let hint = text::nearest(&condition.key, &keys)
            .map_or("there are no key=value folders".into(), |nearest| format!("the nearest is \"{nearest}\""));
        return Err(Error::usage(format!(
            "--partitions names \"{}\", which is no partition key here; {hint}",
            condition.key
        )));
    }
    let is_undated = |found: &Found| {
        !matches!(found.content, Content::Unlisted) && dates::of_partition(&keyed_folders(found)).is_none()
    };
    if filter.is_dated() && !filter.allows_undated && found.iter().all(is_undated) {
        return Err(Error::usage(
            "--since and --until need folders that spell a date, such as dt=2025-12-19 or 2025/12/19; there are none here, so use --min-age or --partitions",
        ));
    }
    Ok(())
}

/// A bucket also holds exports and model shards, so a run over several tables must be asked for.
pub fn check_one_table(context: &Context, mut urls: Vec<String>) -> Result<()> {
    const SHOWN: usize = 20;
    urls.sort_unstable();
    urls.dedup();
    if urls.len() < 2 {
        return Ok(());
    }
    let more = if urls.len() > SHOWN {
        format!(" and {} more", text::count((urls.len() - SHOWN) as u64))
    } else {
        String::new()
    };
    let count = text::counted(urls.len(), "table");
    let list = urls[..urls.len().min(SHOWN)].join(", ");
    let other_way = if context.drafts.is_some() { "" } else { ", or add --all-tables" };
    Err(Error::usage(format!("{} holds {count}: {list}{more}. Name one of them{other_way}", context.session.top.url())))
}
