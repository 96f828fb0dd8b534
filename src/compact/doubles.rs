//! Finds files whose rows a partition holds twice, so that they are never merged.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use serde::de::IgnoredAny;

use super::context::Context;
use super::survey;
use crate::error::{Error, Kind, Result};
use crate::model::file::{DataFile, Entry, Original};
use crate::model::{names, run_id};
use crate::store::{Listing, Location, folders_of, ranged};
use crate::table::plain::history::{self, Past};
use crate::table::plain::journal::{COMMIT, Decision, END, INTENT, Journal, SwapId};
use crate::table::plain::{Partition, PlainTable, STATE_FOLDER};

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
    let is_elsewhere = |file: &&DataFile| state_elsewhere(partition, file).is_some();
    if listing.entries().filter(may_be_data).count() < 2 && !files.iter().any(is_elsewhere) {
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
    let unsettled = match unsettled(place, listing, files, &replayed).await?.or_else(|| beaten(files, &consumed)) {
        None => uncommitted_elsewhere(partition, files, &past).await?,
        evidence => evidence,
    };
    Ok(Doubles { replayed, unsettled })
}

/// The state of the swap that published a file, if that is not ours. Only a folder that could be one is looked into.
fn state_elsewhere(partition: &Partition, file: &DataFile) -> Option<Location> {
    let folder = file.facts.tag.as_ref()?.state.as_ref()?;
    let is_state = folders_of(folder).contains(&STATE_FOLDER) && !folders_of(folder).contains(&"..");
    Some(partition.place.at(folder)).filter(|state| is_state && state.url() != partition.table.state.url())
}

/// An output whose swap is open under another state, and not committed. No witness shows that once a writer has removed them all.
async fn uncommitted_elsewhere(partition: &Partition, files: &[&DataFile], past: &[Past]) -> Result<Option<String>> {
    let mut known: HashSet<_> = past.iter().map(|past| past.id.clone()).collect();
    for file in files {
        let Some((state, tag)) = state_elsewhere(partition, file).zip(file.facts.tag.as_ref()) else { continue };
        let id = SwapId { run: tag.run.clone(), partition: partition.id.clone(), number: tag.swap };
        if run_id::of_name(&file.entry.name) != Some(&id.run) || !known.insert(id.clone()) {
            continue;
        }
        let journal = Journal::new(&PlainTable { state: state.clone(), ..partition.table.clone() }, &id);
        let is_open = async {
            let decision = journal.read::<Decision<IgnoredAny>>(COMMIT).await?.map(|record| record.body);
            Ok::<_, Error>(
                !matches!(decision, Some(Decision::Proceed(_)))
                    && state.store.exists(&journal.key(INTENT)).await?
                    && !state.store.exists(&journal.key(END)).await?,
            )
        };
        // A state that we may not read is as good as lost.
        if is_open.await.or_else(|error| if error.is(Kind::Denied) { Ok(false) } else { Err(error) })? {
            return Ok(Some(format!("{} is of a swap that is open in {}", file.entry.name, state.url())));
        }
    }
    Ok(None)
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
    let restored: Vec<_> = listing.entries().filter(|entry| run_id::of_name(&entry.name).is_some()).collect();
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
