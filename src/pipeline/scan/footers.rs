//! Turns a partition's listing into data files, by reading the end of each.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::HashSet;
use jiff::Timestamp;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::{DataFile, Entry, Obstacle, Protection};
use lakepress_core::text;
use lakepress_rewrite::format::MAGIC;
use lakepress_rewrite::key_value;

use crate::config::Settings;
use crate::model::event::Event;
use crate::model::names::{self, Role};
use crate::model::run_id;
use crate::model::summary::{Code, SkippedFile};
use crate::reader::footers::Footers;
use crate::reader::tiers::Tiers;
use crate::runtime::context::Context;
use crate::store::{Listing, Location, Read};
use crate::table::markers;

const FILES_PER_BATCH: usize = 64;

#[derive(Default)]
pub struct Survey {
    pub files: Vec<DataFile>,
    /// Readable, but not to be rewritten. Only their tags matter.
    pub bystanders: Vec<DataFile>,
    pub skipped: Vec<SkippedFile>,
}

/// Why a file that cannot be read is left alone; none if the fault is not the file's.
pub fn skip_for(name: &str, error: &Error) -> Option<SkippedFile> {
    let code = match error.kind {
        Kind::Corrupt | Kind::Denied => Code::Unreadable,
        Kind::Unsupported => Code::Unsupported,
        Kind::Archived => Code::Archived,
        _ => return None,
    };
    Some(SkippedFile::new(name, code, &error.message))
}

fn in_a_table(name: &str, sign: &str) -> SkippedFile {
    let advice =
        "compact that table by its name, as iceberg://NAMESPACE.TABLE; or add --not-in-a-table if no log lists it";
    SkippedFile::new(name, Code::Unsupported, format!("{sign}; {advice}"))
}

/// Why a file is left alone for what its store has said of it.
fn obstructed(context: &Context, file: &DataFile) -> Option<SkippedFile> {
    let deletes_it = context.log.is_none() && context.destination.is_none();
    let obstacle = file.protection.obstacle.as_ref()?;
    let code = match obstacle {
        Obstacle::Unmatched(_) => Code::Unsupported,
        Obstacle::Locked(_) if deletes_it => Code::Locked,
        Obstacle::Replicated if deletes_it && !context.settings.allows_replicated => Code::Replicated,
        _ => return None,
    };
    Some(SkippedFile::new(&file.entry.name, code, obstacle.reason()))
}

pub fn is_young(settings: &Settings, entry: &Entry, now: Timestamp) -> bool {
    !settings.min_age.is_zero() && now.checked_sub(settings.min_age).is_ok_and(|limit| entry.modified > limit)
}

pub async fn survey(context: &Arc<Context>, place: &Location, listing: &Listing) -> Result<Survey> {
    let settings = &context.settings;
    let session = &context.session;
    let hidden = markers::uncommitted(place, listing).await?;
    let now = session.actor.machine.now();
    let path = &place.folder[session.top.folder.len()..];
    let tiers = Tiers::of(context, place, listing).await;
    let mut survey = Survey::default();
    let mut wanted = Vec::new();
    let mut bystanders = HashSet::new();
    let is_data = |name: &str| names::role(name).may_be_data();
    for entry in &listing.files {
        let skip = match names::role(&entry.name) {
            Role::Hidden => continue,
            _ if settings.filter.excludes(&format!("{path}{}", entry.name)) => {
                Some((Code::Excluded, "it matches --exclude".into()))
            }
            _ if let Some(file) = context.log.as_ref().and_then(|log| log.reason_to_leave(place, entry)) => {
                survey.skipped.push(file);
                continue;
            }
            Role::Foreign => Some((Code::NotParquet, "it is not Parquet".into())),
            _ if hidden.contains(&entry.name) => {
                Some((Code::Uncommitted, "a _started_ or _committed_ marker hides it from readers".into()))
            }
            _ if let Some(skip) = tiers.reason_to_leave(entry) => Some(skip),
            _ if is_young(settings, entry, now) => {
                Some((Code::TooYoung, format!("it is younger than --min-age {}", text::duration(settings.min_age))))
            }
            _ => None,
        };
        if let Some((code, reason)) = skip {
            survey.skipped.push(SkippedFile { path: entry.name.clone(), code, reason });
            // One of our own outputs may show that a swap is not settled.
            if run_id::of_name(&entry.name).is_none() || !tiers.may_read_output(entry) || !is_data(&entry.name) {
                continue;
            }
            bystanders.insert(&entry.name);
        }
        wanted.push(entry);
    }
    let links = listing.links.iter().filter(|name| is_data(name));
    // A copy that lacks what the link leads to is not the whole table.
    let code = if context.destination.is_some() { Code::Unsupported } else { Code::Symlink };
    let links = links.filter(|name| !settings.filter.excludes(&format!("{path}{name}")));
    survey
        .skipped
        .extend(links.map(|name| SkippedFile::new(name, code, "it is a symbolic link, and links are not followed")));
    survey.skipped.extend(
        listing
            .unnameable
            .iter()
            .filter(|name| is_data(name))
            .map(|name| SkippedFile::new(name, Code::Unsupported, "its name is not UTF-8")),
    );

    let unread = context.census.as_ref().map(|census| census.choose(place, &mut wanted)).unwrap_or_default();
    let footers = &Footers::new(context, place, &wanted);
    let all = &wanted[..];
    let read = |start: usize| footers.read(&all[start..all.len().min(start + FILES_PER_BATCH)]);
    let mut batches = stream::iter((0..all.len()).step_by(FILES_PER_BATCH)).map(read).buffered(8);
    survey.files.reserve_exact(all.len());
    let may_be_in_a_table = context.log.is_none() && !settings.not_in_a_table;
    let mut entries = wanted.iter();
    let mut protections = HashSet::<Arc<Protection>>::new();
    while let Some(batch) = batches.try_next().await? {
        (session.observer)(Event::Surveyed(batch.len() as u64));
        for (found, entry) in batch.into_iter().zip(&mut entries) {
            let is_bystander = bystanders.contains(&entry.name);
            match found {
                Ok(mut file) => {
                    let sign = if may_be_in_a_table { key_value::sign_of_a_table(&file.metadata) } else { None };
                    let skip = sign.map(|sign| in_a_table(&entry.name, sign)).or_else(|| obstructed(context, &file));
                    if file.protection.obstacle.is_some() {
                        Arc::make_mut(&mut file.protection).obstacle = None;
                    }
                    file.protection = protections.get_or_insert(file.protection).clone();
                    if is_bystander || skip.is_some() { &mut survey.bystanders } else { &mut survey.files }.push(file);
                    if !is_bystander {
                        survey.skipped.extend(skip);
                    }
                }
                // Its writer has replaced or removed it since the listing. The next run will see what is there.
                Err(error) if error.is_stale() => {}
                Err(error) if is_bystander && skip_for(&entry.name, &error).is_some() => {}
                Err(error)
                    if error.is(Kind::Corrupt) && context.log.is_none() && !claims_parquet(place, entry).await =>
                {
                    survey.skipped.push(SkippedFile::new(&entry.name, Code::NotParquet, "it is not Parquet"))
                }
                Err(error) => survey.skipped.push(skip_for(&entry.name, &error).ok_or(error)?),
            }
        }
    }
    context.census.iter().for_each(|census| census.complete(place, listing, &mut survey, &unread));
    Ok(survey)
}

async fn claims_parquet(place: &Location, entry: &Entry) -> bool {
    let starts_so = async || {
        place.store.read(Read::listed(&place.folder, entry).part(0..4)).await.is_ok_and(|head| head.bytes == MAGIC[..])
    };
    names::role(&entry.name) == Role::Parquet || (entry.size >= 4 && starts_so().await)
}
