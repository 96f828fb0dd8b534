//! Finds files whose rows a partition holds twice, so that they are never merged.

use std::sync::Arc;

use hashbrown::HashMap;

use super::context::Context;
use super::survey;
use crate::error::{Kind, Result};
use crate::model::file::{DataFile, Entry, Original};
use crate::model::{names, run_id};
use crate::store::{Listing, Location, ranged};
use crate::table::plain::journal::SwapId;
use crate::table::plain::{Partition, history};

pub const REPLAYED: &str =
    "an earlier run merged this very file, so its rows show twice; delete it, and stop what brought it back";

#[derive(Default)]
pub struct Doubles {
    /// Sorted: the files that a past run consumed and that have come back, as after a sync or a replay.
    pub replayed: Vec<String>,
    /// Evidence of a swap that was begun and not finished.
    pub unsettled: Option<String>,
}

/// `files` has the facts of at least those that are our outputs.
pub async fn find(partition: &Partition, listing: &Listing, files: &[&DataFile]) -> Result<Doubles> {
    let (place, may_be_data) = (&partition.place, |entry: &&Entry| names::role(&entry.name).may_be_data());
    // Only a partition with two data files can hold a row twice.
    if listing.files.iter().filter(may_be_data).count() < 2 {
        return Ok(Doubles::default());
    }
    let has_outputs = listing.files.iter().any(|entry| run_id::of_name(&entry.name).is_some());
    let past =
        match if has_outputs { history::of_partition(&partition.table, &partition.id).await } else { Ok(Vec::new()) } {
            // A dry run needs only read access to the table.
            Err(error) if error.is(Kind::Denied) => Vec::new(),
            past => past?,
        };
    let consumed = history::consumed(&past, listing);
    let mut replayed = Vec::new();
    for (_, original) in &consumed {
        replayed.extend(ranged::find(place, listing, original).await?.map(|entry| entry.name.clone()));
    }
    replayed.sort_unstable();
    replayed.dedup();
    let unsettled = unsettled(place, listing, files, &replayed).await?.or_else(|| beaten(files, &consumed));
    Ok(Doubles { replayed, unsettled })
}

/// An output of a run with another state, which was published after one of ours had merged its inputs.
fn beaten(files: &[&DataFile], consumed: &[(&SwapId, &Original)]) -> Option<String> {
    let tags = files.iter().filter_map(|file| Some((&file.entry.name, file.facts.tag.as_ref()?)));
    let claims: HashMap<_, _> =
        tags.flat_map(|(name, tag)| tag.witnesses.iter().map(move |witness| (witness, (name, tag)))).collect();
    consumed.iter().find_map(|(id, input)| {
        let (name, _) = claims.get(input).filter(|(_, tag)| (&tag.run, tag.swap) != (&id.run, id.number))?;
        Some(format!("{name} holds the rows of {}, which run {} has merged too", input.file.name, id.run))
    })
}

/// Evidence, from footers alone, of a swap that was begun and not finished. It holds even if the state is lost.
/// `explained` is sorted, and names files that are known to be replays.
async fn unsettled(
    place: &Location,
    listing: &Listing,
    files: &[&DataFile],
    explained: &[String],
) -> Result<Option<String>> {
    let restored: Vec<_> = listing.files.iter().filter(|entry| run_id::of_name(&entry.name).is_some()).collect();
    let mut claims = HashMap::new();
    for (file, tag) in files.iter().filter_map(|file| Some((&file.entry.name, file.facts.tag.as_ref()?))) {
        for witness in &tag.witnesses {
            if let Some((other, swap)) = claims.insert(witness, (file, (&tag.run, tag.swap))) {
                if swap == (&tag.run, tag.swap) {
                    continue;
                }
                return Ok(Some(format!("{other} and {file} both hold the rows of {}", witness.file.name)));
            }
            // An `undo` may have brought the file back under a new name.
            let renamed = restored.iter().copied().filter(|entry| entry.size == witness.file.size);
            for entry in listing
                .file(&witness.file.name)
                .into_iter()
                .chain(renamed)
                .filter(|entry| explained.binary_search(&entry.name).is_err())
            {
                if ranged::is_same(place, entry, witness).await? {
                    return Ok(Some(format!("{file} holds the rows of {}, which is still there", entry.name)));
                }
            }
        }
    }
    Ok(None)
}

/// As [`find`], for a caller that has read no footers.
pub async fn of_outputs(context: &Arc<Context>, partition: &Partition, listing: &Listing) -> Result<Doubles> {
    let ours = listing.files.iter().filter(|entry| run_id::of_name(&entry.name).is_some()).cloned().collect();
    let files = survey::survey(context, &partition.place, &Listing { files: ours, ..Listing::default() }).await?.files;
    find(partition, listing, &Vec::from_iter(&files)).await
}
