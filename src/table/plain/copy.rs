//! `--to`: where each partition goes, and what an earlier run has already written there.
//!
//! The destination's journals say which source files each of its files came from. A journal counts
//! for as long as its outputs are there, so emptying the destination starts the job afresh.

use std::collections::BTreeSet;

use hashbrown::HashSet;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::DataFile;

use super::Partition;
use super::history::{self, Past};
use super::journal::{self, END, Purpose};
use crate::model::names::{self, Role};
use crate::model::run_id;
use crate::pipeline::plan::types::Route;
use crate::runtime::context::Context;
use crate::store::{Listing, Location};
use crate::table::discover::{Content, Found, Walk};
use crate::table::markers;

pub fn route(context: &Context, source: &Location) -> Route {
    let within = &source.folder[context.session.top.folder.len()..];
    let place = context
        .destination
        .as_ref()
        .map_or_else(|| source.clone(), |destination| destination.at(destination.key(within)));
    Route { source: source.clone(), target: context.session.table_of(&place).partition_at(&place) }
}

/// The partitions that the destination has now.
pub async fn partitions(context: &Context, destination: &Location) -> Result<Vec<Found>> {
    let session = &context.session;
    let root = session.table_of(&session.top).root;
    if destination.contains(&session.top) || root.contains(destination) {
        return Err(Error::usage(format!(
            "--to {} overlaps {}; name a place outside it",
            destination.url(),
            root.url()
        )));
    }
    let filter = Default::default();
    Walk { top: destination, filter: &filter, now: session.actor.machine.now(), max_entries: 0, lists_sizes: false }
        .run()
        .await
}

/// The swaps that wrote from `source` and have outputs left. If a file of the partition is not theirs, its name.
async fn own_swaps(target: &Partition, source: &Location, listing: &Listing) -> Result<Result<Vec<Past>, String>> {
    let mut past = history::of_partition(&target.table, &target.id).await?;
    past.retain(|past| matches!(&past.intent.body.purpose, Purpose::Copy { source: url, .. } if *url == source.url()));
    // Copies keep their names, so after a fresh start only the later journal speaks for a name.
    let mut own = HashSet::new();
    past.reverse();
    past.retain(|past| {
        past.outputs
            .iter()
            .map(|output| &output.file)
            .filter(|file| listing.holds(&file.name, &file.identity) && own.insert(file.name.clone()))
            .count()
            > 0
    });
    let stranger =
        listing.files.iter().find(|entry| names::role(&entry.name) != Role::Hidden && !own.contains(&entry.name));
    Ok(stranger.map_or(Ok(past), |entry| Err(entry.name.clone())))
}

fn not_ours(place: &Location, name: &str) -> Error {
    Error::usage(format!(
        "--to needs a place that is empty or holds only this job's files, but {}/{name} is not one of them",
        place.url()
    ))
}

/// Refuses a destination that holds anything but this job's own files.
pub async fn check(context: &Context, destination: &Location, found: &[Found]) -> Result<()> {
    let session = &context.session;
    if let Some(entry) = destination.list().await?.files.iter().find(|entry| names::role(&entry.name) == Role::Foreign)
    {
        return Err(not_ours(destination, &entry.name));
    }
    for Found { place, content, .. } in found {
        match content {
            Content::Refused(reason) => return Err(Error::usage(reason.clone())),
            Content::Delta => return Err(Error::usage(markers::delta_refusal(place))),
            Content::Unlistable(error) => return Err(error.clone()),
            Content::Files(_) | Content::Unlisted => {}
        }
        let target = session.table_of(place).partition_at(place);
        let source = session.top.at(session.top.key(&place.folder[destination.folder.len()..]));
        let listing = place.list().await?;
        // Another run of this job is in the middle of a swap, and its files are not in a finished journal yet.
        let is_swapping =
            journal::index(&target.table, Some(&target.id)).await?.values().any(|steps| !steps.contains_key(END));
        match own_swaps(&target, &source, &listing).await? {
            Err(name) if !is_swapping => return Err(not_ours(place, &name)),
            // If it was renamed, its rows would now be written a second time.
            Ok(past)
                if !past.is_empty()
                    && source.list().await?.files.iter().all(|entry| !names::role(&entry.name).may_be_data()) =>
            {
                return Err(Error::usage(format!(
                    "{} was written from {}, which has gone since; delete the former, or name another --to",
                    place.url(),
                    source.url()
                )));
            }
            _ => {}
        }
    }
    Ok(())
}

/// Takes the files that are already written out of `files`, and returns the names of our outputs in the target.
pub async fn drop_written(route: &Route, source: &Listing, files: &mut Vec<DataFile>) -> Result<BTreeSet<String>> {
    let target = &route.target;
    let listing = target.place.list().await?;
    let past = own_swaps(target, &route.source, &listing)
        .await?
        .map_err(|name| Error::new(Kind::Changed, format!("another run is writing {name}")))?;
    let afresh = |cause: String| {
        Error::failed(format!(
            "{cause}, so writing more could double or miss rows; delete {} to write it afresh",
            target.place.url()
        ))
    };
    let mut written = HashSet::new();
    for past in &past {
        if let Some(output) = past.outputs.iter().find(|output| listing.file(&output.file.name).is_none()) {
            return Err(afresh(format!("{} was removed from the destination", output.file.name)));
        }
        let Purpose::Copy { files, .. } = &past.intent.body.purpose else { continue };
        if let Some(file) = files.iter().find(|file| !source.holds(&file.name, &file.identity)) {
            return Err(afresh(format!("{} was removed or overwritten in the source after it was written", file.name)));
        }
        written.extend(files.iter().map(|file| &file.name));
    }
    files.retain(|file| !written.contains(&file.entry.name));
    // The source's own outputs keep their names when they are copied, and are no rival's.
    Ok(listing
        .files
        .iter()
        .chain(&source.files)
        .map(|entry| &entry.name)
        .filter(|name| run_id::of_name(name).is_some())
        .cloned()
        .collect())
}
