//! This module says where each partition goes in the destination of `--to`, and what an earlier run has already written
//! there.
//!
//! The destination's journals say which source files each of its files came from. A journal counts
//! for as long as its outputs are there, so emptying the destination starts the job afresh.

use std::collections::BTreeSet;

use hashbrown::HashSet;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::DataFile;
use lakepress_core::text;

use super::PlainPartition;
use super::folder::NamedFolder;
use super::history::{self, CommittedSwap};
use super::journal::{self, END, Purpose};
use crate::config::filter::Filter;
use crate::model::names::{self, Role};
use crate::model::run_id;
use crate::model::summary::{Code, PartitionSummary, Status};
use crate::runtime::session::Session;
use crate::store::{Listing, Location};
use crate::table::owners;
use crate::table::walk::{Content, Found, Walk};

/// Returns the folder of the destination that stands for a source folder.
pub fn counterpart(folder: &NamedFolder, destination: &Location, source: &Location) -> Location {
    destination.at(destination.key(folder.path_to(source)))
}

/// Returns the partitions that the destination has now.
pub async fn partitions(folder: &NamedFolder, destination: &Location) -> Result<Vec<Found>> {
    let root = folder.table_of(&folder.top).root;
    if destination.contains(&folder.top) || root.contains(destination) {
        return Err(Error::usage(format!(
            "--to {} overlaps {}; name a place outside it",
            destination.url(),
            root.url()
        )));
    }
    let filter = &Filter::default();
    Walk { top: destination, filter, now: folder.session.now(), max_entries: 0, lists_sizes: false }.run().await
}

struct OwnSwaps {
    /// These swaps wrote from the source, and have outputs left.
    swaps: Vec<CommittedSwap>,
    /// This names a file of the partition that none of them wrote.
    stranger: Option<String>,
}

async fn own_swaps(target: &PlainPartition, source: &Location, listing: &Listing) -> Result<OwnSwaps> {
    let mut copies = history::of_partition(&target.table, &target.id).await?;
    copies
        .retain(|swap| matches!(&swap.intent.body.purpose, Purpose::Copy { source: url, .. } if *url == source.url()));
    // Copies keep their names, so after a fresh start only the later journal speaks for a name.
    let mut own = HashSet::new();
    let mut swaps = Vec::new();
    for swap in copies.into_iter().rev() {
        let known_before = own.len();
        let files = swap.outputs.iter().map(|output| &output.file);
        own.extend(files.filter(|file| listing.holds(&file.name, &file.identity)).map(|file| file.name.clone()));
        if own.len() > known_before {
            swaps.push(swap);
        }
    }
    let stranger =
        listing.files.iter().find(|entry| names::role(&entry.name) != Role::Hidden && !own.contains(&entry.name));
    Ok(OwnSwaps { swaps, stranger: stranger.map(|entry| entry.name.clone()) })
}

fn not_ours(location: &Location, name: &str) -> Error {
    Error::usage(format!(
        "--to needs a place that is empty or holds only this job's files, but {}/{name} is not one of them",
        location.url()
    ))
}

/// Refuses a destination that holds anything but this job's own files.
pub async fn check(folder: &NamedFolder, destination: &Location, found: &[Found]) -> Result<()> {
    if let Some(entry) = destination.list().await?.files.iter().find(|entry| names::role(&entry.name) == Role::Foreign)
    {
        return Err(not_ours(destination, &entry.name));
    }
    for Found { location, content, .. } in found {
        match content {
            Content::Refused(reason) => return Err(Error::usage(reason.clone())),
            Content::Delta => return Err(Error::usage(owners::delta_refusal(location))),
            Content::Unlistable(error) => return Err(error.clone()),
            Content::Files(_) | Content::Unlisted => {}
        }
        let target = folder.partition_of(location);
        let source = folder.top.at(folder.top.key(&location.folder[destination.folder.len()..]));
        let listing = location.list().await?;
        // Another run of this job is in the middle of a swap, and its files are not in a finished journal yet.
        let is_swapping =
            journal::index(&target.table, Some(&target.id)).await?.values().any(|steps| !steps.contains_key(END));
        match own_swaps(&target, &source, &listing).await? {
            OwnSwaps { stranger: Some(name), .. } if !is_swapping => return Err(not_ours(location, &name)),
            // If it was renamed, its rows would now be written a second time.
            OwnSwaps { swaps, stranger: None }
                if !swaps.is_empty()
                    && source.list().await?.files.iter().all(|entry| !names::role(&entry.name).may_be_data()) =>
            {
                return Err(Error::usage(format!(
                    "{} was written from {}, which has gone since; delete the former, or name another --to",
                    location.url(),
                    source.url()
                )));
            }
            _ => {}
        }
    }
    Ok(())
}

/// Takes the files that are already written out of `files`, and returns the names of our outputs in the target.
pub async fn drop_written(
    from: &Location,
    source: &Listing,
    target: &PlainPartition,
    files: &mut Vec<DataFile>,
) -> Result<BTreeSet<String>> {
    let listing = target.location.list().await?;
    let OwnSwaps { swaps, stranger } = own_swaps(target, from, &listing).await?;
    if let Some(name) = stranger {
        return Err(Error::new(Kind::Changed, format!("another run is writing {name}")));
    }
    let afresh = |cause: String| {
        Error::failed(format!(
            "{cause}, so writing more could double or miss rows; delete {} to write it afresh",
            target.location.url()
        ))
    };
    let mut written = HashSet::new();
    for swap in &swaps {
        if let Some(output) = swap.outputs.iter().find(|output| listing.file(&output.file.name).is_none()) {
            return Err(afresh(format!("{} was removed from the destination", output.file.name)));
        }
        let Purpose::Copy { files, .. } = &swap.intent.body.purpose else { continue };
        if let Some(file) = files.iter().find(|file| !source.holds(&file.name, &file.identity)) {
            return Err(afresh(format!("{} was removed or overwritten in the source after it was written", file.name)));
        }
        written.extend(files.iter().map(|file| &file.name));
    }
    files.retain(|file| !written.contains(&file.entry.name));
    // The source's own outputs keep their names when they are copied, and do not come from a concurrent run.
    Ok(listing
        .files
        .iter()
        .chain(&source.files)
        .map(|entry| &entry.name)
        .filter(|name| run_id::of_name(name).is_some())
        .cloned()
        .collect())
}

pub fn announce_gaps<'a>(
    session: &Session,
    destination: &Location,
    summaries: impl Iterator<Item = &'a PartitionSummary>,
) {
    let has_gap = |summary: &&PartitionSummary| {
        !matches!(summary.verdict.status, Status::Compacted | Status::Unchanged)
            || summary.backlog_files > 0
            || summary.skipped_files.iter().any(|file| !matches!(file.code, Code::Excluded | Code::NotParquet))
    };
    if let count @ 1.. = summaries.filter(has_gap).count() {
        session.notice(format!(
            "{} is not the whole table: files of {} were not written",
            destination.url(),
            text::counted(count, "partition")
        ));
    }
}
