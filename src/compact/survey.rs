//! Turns a partition's listing into data files, by reading the end of each.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::HashSet;
use jiff::Timestamp;
use tokio::task::spawn_blocking;

use super::context::Context;
use crate::config::Settings;
use crate::error::{Error, Kind, Result};
use crate::model::event::Event;
use crate::model::file::{DataFile, Entry, Protection};
use crate::model::names::{self, Role};
use crate::model::summary::{Code, SkippedFile};
use crate::model::{run_id, text};
use crate::rewrite::Inspector;
use crate::rewrite::format::MAGIC;
use crate::store::{Fetched, Listing, Location, Read};
use crate::table::markers;

/// The first guess at a footer's length, and the most that is read on a guess.
const FIRST_TAIL: u64 = 16 << 10;
const LONGEST_TAIL: u64 = 256 << 10;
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

pub fn is_young(settings: &Settings, entry: &Entry, now: Timestamp) -> bool {
    !settings.min_age.is_zero() && now.checked_sub(settings.min_age).is_ok_and(|limit| entry.modified > limit)
}

pub async fn survey(context: &Arc<Context>, place: &Location, listing: &Listing) -> Result<Survey> {
    let (settings, session) = (&context.settings, &context.session);
    let hidden = markers::uncommitted(place, listing).await?;
    let now = session.actor.machine.now();
    let path = &place.folder[session.top.folder.len()..];
    let mut survey = Survey::default();
    let (mut wanted, mut bystanders) = (Vec::new(), HashSet::new());
    let is_data = |name: &str| names::role(name).may_be_data();
    for entry in &listing.files {
        let skip = match names::role(&entry.name) {
            Role::Hidden => continue,
            _ if settings.filter.excludes(&format!("{path}{}", entry.name)) => {
                Some((Code::Excluded, "it matches --exclude".into()))
            }
            Role::Foreign => Some((Code::NotParquet, "it is not Parquet".into())),
            _ if hidden.contains(&entry.name) => {
                Some((Code::Uncommitted, "a _started_ or _committed_ marker hides it from readers".into()))
            }
            _ if entry.archived => Some((Code::Archived, "it is in an archive storage class; restore it first".into())),
            _ if is_young(settings, entry, now) => {
                Some((Code::TooYoung, format!("it is younger than --min-age {}", text::duration(settings.min_age))))
            }
            _ => None,
        };
        if let Some((code, reason)) = skip {
            survey.skipped.push(SkippedFile { path: entry.name.clone(), code, reason });
            // Our own outputs are always read: one of them may show that a swap is not settled.
            if run_id::of_name(&entry.name).is_none() || entry.archived || !is_data(&entry.name) {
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
    let tail = AtomicU64::new(FIRST_TAIL);
    let batches: Vec<_> =
        wanted.chunks(FILES_PER_BATCH).map(|entries| inspect(context, place, entries, &tail)).collect();
    let mut batches = stream::iter(batches).buffered(4);
    let (mut entries, mut protections) = (wanted.iter(), HashSet::<Arc<Protection>>::new());
    while let Some(batch) = batches.try_next().await? {
        (session.observer)(Event::Surveyed(batch.len() as u64));
        for (found, entry) in batch.into_iter().zip(&mut entries) {
            let is_bystander = bystanders.contains(&entry.name);
            match found {
                Ok(mut file) => {
                    file.protection = protections.get_or_insert(file.protection).clone();
                    if is_bystander { &mut survey.bystanders } else { &mut survey.files }.push(file);
                }
                // Its writer has replaced or removed it since the listing. The next run will see what is there.
                Err(error) if error.is_stale() => {}
                Err(error) if is_bystander && skip_for(&entry.name, &error).is_some() => {}
                Err(error) if error.is(Kind::Corrupt) && !claims_parquet(place, entry).await => {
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

/// `tail` is the guess at a footer's length, which the files of a partition teach each other.
async fn inspect(
    context: &Arc<Context>,
    place: &Location,
    entries: &[&Entry],
    tail: &AtomicU64,
) -> Result<Vec<Result<DataFile>>> {
    let end_of = |entry: &Entry, length: u64| {
        let range = (entry.size > length).then(|| entry.size - length..entry.size);
        Read { range, wants_protection: true, ..Read::listed(&place.folder, entry) }
    };
    let guess = tail.load(Relaxed);
    let _room = context.budget.transfers.take(entries.iter().map(|entry| entry.size.min(guess)).sum()).await;
    let tails = place.store.read_all(entries.iter().map(|entry| end_of(entry, guess)).collect()).await;
    let parse = |tails: Vec<(Entry, Result<Fetched>)>| {
        let (context, place) = (context.clone(), place.clone());
        let parse_one = move |(entry, fetched): (Entry, Result<Fetched>)| {
            let Fetched { bytes, protection, .. } = fetched?;
            let file = DataFile {
                facts: context.inspector.facts_of(&bytes, entry.size)?,
                protection: Arc::new(protection),
                entry,
            };
            context.census.iter().for_each(|census| census.note_footer(&place, &file, &bytes));
            Ok(file)
        };
        spawn_blocking(move || tails.into_iter().map(parse_one).collect::<Vec<_>>())
    };

    let longer = |(entry, fetched): (&&Entry, &Result<Fetched>)| {
        Inspector::footer_span(&fetched.as_ref().ok()?.bytes, entry.size).ok().filter(|span| *span > guess)
    };
    let spans: Vec<_> = entries.iter().zip(&tails).map(longer).collect();
    let mut found = parse(entries.iter().map(|&entry| entry.clone()).zip(tails).collect()).await?;
    let longest = spans.iter().flatten().copied().max().unwrap_or(0);
    tail.fetch_max((longest + longest / 4).min(LONGEST_TAIL), Relaxed);
    let again: Vec<_> = spans.into_iter().enumerate().filter_map(|(index, span)| Some((index, span?))).collect();
    for some in again.chunks(((4 << 20) / longest.max(1)).max(1) as usize) {
        let tails =
            place.store.read_all(some.iter().map(|&(index, span)| end_of(entries[index], span)).collect()).await;
        let parsed = parse(some.iter().map(|&(index, _)| entries[index].clone()).zip(tails).collect()).await?;
        some.iter().zip(parsed).for_each(|(&(index, _), file)| found[index] = file);
    }
    Ok(found)
}
