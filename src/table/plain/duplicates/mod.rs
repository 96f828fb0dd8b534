//! This module finds out whether a partition holds rows twice, so that they are never merged. Markers, journals and
//! footers each tell of that.

mod footers;
pub mod repair;
pub mod replay;
pub mod set_aside;
mod wording;

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::TryStreamExt;
use hashbrown::{HashMap, HashSet};
use lakepress_core::error::{Result, unless_denied};
use lakepress_core::file::{DataFile, Entry};

use super::folder::NamedFolder;
use super::history::{self, CommittedSwap, History};
use super::journal::Purpose;
use super::swap::marker;
use super::{PlainPartition, PlainTable};
use crate::model::summary::{Code, SkippedFile, Status, Verdict};
use crate::model::{names, run_id};
use crate::reader::storage_classes::Tiers;
use crate::reader::{Folder, FooterOptions};
use crate::store::{Listing, Location};
use footers::Footers;
use replay::{Replay, Returned};

pub use wording::came_back;

#[derive(Default)]
pub struct Duplicates {
    /// These merged files have come back, and can be set aside.
    pub replays: Vec<Replay>,
    /// This gives the cause and the ways out, if a merged file has come back and cannot be set aside.
    pub doubt: Option<String>,
    /// This gives the cause and the ways out, if a swap was begun and not finished.
    pub unsettled: Option<String>,
    /// The swaps of these markers have ended. They may go once no row shows twice.
    pub stale_markers: Vec<String>,
    /// A merge here must keep its originals for at least this long.
    pub min_keep_seconds: u64,
}

impl Duplicates {
    /// Says why nothing in the partition may be touched.
    pub fn obstacle(&self) -> Option<Verdict> {
        let unsettled =
            |cause| Verdict::new(Status::Unsettled, Code::UnsettledSwap, format!("nothing here is merged: {cause}"));
        self.unsettled.as_ref().map(unsettled).or(self.doubt.as_deref().map(doubled))
    }

    pub fn is_none(&self) -> bool {
        self.replays.is_empty() && self.doubt.is_none() && self.unsettled.is_none()
    }
}

/// Returns the verdict on a partition that may hold rows twice, because a merged file has come back.
pub fn doubled(cause: &str) -> Verdict {
    Verdict::new(
        Status::Unsettled,
        Code::Replayed,
        format!("nothing here was changed, since rows may show twice: {cause}"),
    )
}

/// Returns true if the listing has an output or a marker. Without one, there is nothing to find.
pub fn has_our_files(listing: &Listing) -> bool {
    listing
        .entries()
        .any(|entry| run_id::of_name(&entry.name).is_some() || names::marker::swap_of(&entry.name).is_some())
}

async fn swaps_of(table: &PlainTable, partition: &PlainPartition) -> Result<Vec<CommittedSwap>> {
    // A dry run needs only read access to the table.
    unless_denied(history::of_partition(table, &partition.id).await)
}

/// Looks for rows that show twice. `files` must include at least those that are our outputs.
pub async fn find(
    folder: &NamedFolder,
    partition: &PlainPartition,
    listing: &Listing,
    files: &[&DataFile],
) -> Result<Duplicates> {
    let markers = marker::find(partition, listing).await?;
    let mut duplicates = Duplicates {
        unsettled: wording::of_markers(partition, &markers),
        stale_markers: markers.ended,
        ..Duplicates::default()
    };
    if duplicates.unsettled.is_some() {
        return Ok(duplicates);
    }
    let outputs = files.iter().filter_map(|file| Some((file.entry.name.as_str(), &**file.metadata.tag.as_ref()?)));
    let mut footers = Footers { partition, listing, outputs: outputs.collect(), history: History::default() };
    // Only a partition with two data files can hold a row twice, and only a merge that keeps nothing can lose a key.
    let data_files = listing.entries().filter(|entry| names::role(&entry.name).may_be_data()).count();
    if data_files < 2 && footers.other_states().is_empty() && !folder.settings.keep.is_zero() {
        return Ok(duplicates);
    }
    if has_our_files(listing) {
        footers.history = History::new(swaps_of(&partition.table, partition).await?);
    }
    duplicates.min_keep_seconds = set_aside::seconds_to_keep(partition, &footers.history);
    let Returned { mut replays, mut doubts } = returned(&footers).await?;
    let path = folder.path_to(&partition.location);
    let is_excluded =
        |replay: &mut Replay| folder.settings.filter.excludes(&format!("{path}{}", replay.file.file.name));
    doubts.extend(replays.extract_if(.., is_excluded).map(|replay| replay.held("--exclude matches it")));

    let names = replays.iter().map(|replay| &replay.file.file.name).chain(doubts.iter().map(|doubt| &doubt.name));
    let unsettled = footers.unsettled(&names.cloned().collect(), &mut doubts).await?;
    let doubt = wording::of_doubts(&doubts, &folder.locator(&partition.location));
    Ok(Duplicates { replays, doubt, unsettled, ..duplicates })
}

/// The footers may lead to other states, as those of a table that was renamed do. Their journals can show that a file
/// has come back. It is not set aside on their word, since a run that works under one of them holds no lease here.
async fn returned(footers: &Footers<'_>) -> Result<Returned> {
    let Footers { partition, listing, history, .. } = footers;
    let own = replay::find(partition, listing, history, footers.merged_elsewhere(history)).await?;
    let mut merges = BTreeMap::new();
    let mut states = Vec::new();
    for state in footers.other_states() {
        let swaps = swaps_of(&PlainTable { state: state.clone(), ..partition.table.clone() }, partition).await?;
        if !swaps.is_empty() {
            states.push(state.url());
        }
        let is_news = |swap: &CommittedSwap| swap.intent.body.purpose == Purpose::Compact && !history.has(&swap.id);
        merges.extend(swaps.into_iter().filter(is_news).map(|swap| (swap.id.clone(), swap)));
    }
    if merges.is_empty() {
        return Ok(own);
    }
    let whole = History::new(merges.into_values().chain(history.swaps.iter().cloned()).collect());
    let Returned { replays, mut doubts } =
        replay::find(partition, listing, &whole, footers.merged_elsewhere(&whole)).await?;
    let sure: HashSet<_> = own.replays.iter().map(|replay| replay.file.file.name.clone()).collect();
    let reason = format!(
        "its journal lies in {}, and not in this run's state, {}",
        states.join(" or "),
        partition.table.state.url()
    );
    doubts.extend(replays.into_iter().map(|replay| replay.held(&reason)));
    doubts.retain(|doubt| !sure.contains(&doubt.name));
    Ok(Returned { replays: own.replays, doubts })
}

/// Reads the footers of the files whose names say that they are our outputs. One that cannot be read is left out.
pub async fn read_outputs(folder: &NamedFolder, location: &Location, listing: &Listing) -> Result<Vec<DataFile>> {
    let is_ours =
        |entry: &&Arc<Entry>| run_id::of_name(&entry.name).is_some() && names::role(&entry.name).may_be_data();
    let ours = Listing { files: listing.files.iter().filter(is_ours).cloned().collect(), ..Listing::default() };
    let no_other_tiers = HashMap::new();
    let tiers = Tiers::new(&folder.settings, folder.session.now(), &ours, &no_other_tiers);
    let entries = Vec::from_iter(ours.files.iter().filter(|entry| tiers.may_read_output(entry)));
    let files = Folder::from(location);
    let mut footers = std::pin::pin!(folder.reader.footers(&files, &entries, FooterOptions::default()));
    let mut outputs = Vec::new();
    while let Some((entry, file)) = footers.try_next().await? {
        match file {
            Ok(file) => outputs.push(file),
            Err(error) if error.is_stale() || SkippedFile::of_error(&entry.name, &error).is_some() => {}
            Err(error) => return Err(error),
        }
    }
    Ok(outputs)
}

/// Does as [`find`] for a caller that has read no footers.
pub async fn of_outputs(folder: &NamedFolder, partition: &PlainPartition, listing: &Listing) -> Result<Duplicates> {
    let files = read_outputs(folder, &partition.location, listing).await?;
    find(folder, partition, listing, &Vec::from_iter(&files)).await
}
