//! This module moves [files that have come back](super::replay) among the kept originals, by a swap that has no
//! outputs.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashSet;
use jiff::Timestamp;
use lakepress_core::error::Result;
use lakepress_core::file::{Entry, Key, Original};
use tokio_util::sync::CancellationToken;

use super::replay::Replay;
use crate::store::ranged::RangedFile;
use crate::store::{Listing, Location, Read};
use crate::table::baseline::Baseline;
use crate::table::plain::backup::{Download, Originals};
use crate::table::plain::history::{self, CommittedSwap, History};
use crate::table::plain::journal::{Intent, Journal, Purpose, SwapId};
use crate::table::plain::lease::Lease;
use crate::table::plain::swap::{Outcome, Produced, Swap};
use crate::table::plain::{PlainPartition, cipher};

/// This many bytes at the end of a file hold its footer's keys.
const END_BYTES: u64 = 64 << 10;

/// Derives the key of what a swap sets aside. It takes the end of a file that holds the same rows, where the footer is.
pub async fn key_of(id: &SwapId, location: &Location, holder: &Original) -> Result<Key> {
    let read = Read { identity: Some(holder.file.identity.clone()), ..Read::whole(location.key(&holder.file.name)) };
    let end = location.store.read(read.part(holder.file.size.saturating_sub(END_BYTES)..holder.file.size)).await?;
    Ok(cipher::derived_key(&format!("{}.{}.{}", id.run, id.partition, id.number), &end.bytes))
}

fn is_set_aside(swap: &&CommittedSwap) -> bool {
    matches!(swap.intent.body.purpose, Purpose::SetAside { .. })
}

/// Returns for how many more seconds the partition's merges must keep their originals, since [`key_of`] may need one of
/// those.
pub fn seconds_to_keep(partition: &PlainPartition, history: &History) -> u64 {
    let now = partition.table.actor.machine.now();
    let left = |swap: &CommittedSwap| {
        let until = swap.intent.at.checked_add(Duration::from_secs(swap.intent.body.keep_seconds));
        until.unwrap_or(Timestamp::MAX).duration_since(now).as_secs().try_into().unwrap_or(0)
    };
    // A store that moves files aside encrypts nothing, and so needs no key.
    if partition.location.store.keeps_retired() {
        return 0;
    }
    history.swaps.iter().filter(is_set_aside).map(left).max().unwrap_or(0)
}

/// Sets the files aside by swaps of the table's actor: one for each protection that the files have.
pub async fn run(
    partition: &PlainPartition,
    lease: &Lease,
    replays: &[Replay],
    listing: &Listing,
    keep_seconds: u64,
    stop: &CancellationToken,
) -> Result<Vec<Outcome>> {
    let location = &partition.location;
    let table = &partition.table;
    let read_of = |entry: &Entry| Read::listed(&location.folder, entry);
    let entries =
        Vec::from_iter(replays.iter().filter_map(|replay| Some((replay, listing.file(&replay.file.file.name)?))));
    let looks = entries.iter().map(|(_, entry)| Read { wants_protection: true, ..read_of(entry).part(0..1) });
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for ((replay, entry), look) in entries.iter().zip(location.store.read_all(looks.collect()).await) {
        let look = look?;
        let bytes = Arc::new(RangedFile::new(location.store.clone(), read_of(entry), 0..entry.size));
        groups.entry(look.protection).or_default().push((*replay, Download { bytes, version: look.version }));
    }
    let baseline = Baseline::of(listing);
    let mut outcomes = Vec::new();
    for (number, (protection, files)) in (0..).zip(groups) {
        let (replays, downloads): (Vec<_>, _) = files.into_iter().unzip();
        let holders: BTreeMap<_, _> =
            replays.iter().flat_map(|replay| replay.holders.iter()).map(|holder| (&holder.file.name, holder)).collect();
        let holders = Vec::from_iter(holders.into_values().cloned());
        let id = SwapId { run: table.actor.run_id.clone(), partition: partition.id.clone(), number };
        let key = match holders.first() {
            Some(holder) if !location.store.keeps_retired() => Some(key_of(&id, location, holder).await?),
            _ => None,
        };
        let intent = Intent {
            inputs: replays.iter().map(|replay| replay.file.clone()).collect(),
            protection,
            keep_seconds,
            ..Intent::new(partition, Purpose::SetAside { holders })
        };
        let swap = Swap { journal: Journal::new(table, &id), intent };
        let nothing = async { Ok(Produced::default()) };
        outcomes.push(swap.run(lease, &baseline, &Originals { downloads, key }, &stop.child_token(), nothing).await);
    }
    // If this fails, they expire as they would have.
    let _ = drop_earlier_copies(partition).await;
    Ok(outcomes)
}

/// A sync that goes on brings the same files back before every run. One copy of each is enough.
async fn drop_earlier_copies(partition: &PlainPartition) -> Result<()> {
    let table = &partition.table;
    let history = history::of_partition(table, &partition.id).await?;
    let (own, earlier): (Vec<_>, Vec<_>) =
        history.iter().filter(is_set_aside).partition(|swap| swap.id.run == table.actor.run_id);
    let inputs = own.iter().flat_map(|swap| &swap.intent.body.inputs);
    let kept: HashSet<_> = inputs.map(|input| (&input.file.name, &input.content)).collect();
    let folders = table.state.store.list(&table.state.key("kept/")).await?.folders;
    let still_kept: HashSet<_> = folders.iter().filter_map(|name| Some(Journal::parse_kept_folder(name)?.0)).collect();
    for CommittedSwap { id, intent, .. } in earlier.into_iter().filter(|swap| still_kept.contains(&swap.id)) {
        if intent.body.inputs.iter().all(|input| kept.contains(&(&input.file.name, &input.content))) {
            table
                .state
                .store
                .remove_tree(&Journal::new(table, id).kept_folder(intent.body.keep_seconds).folder)
                .await?;
        }
    }
    Ok(())
}
