//! Finds files whose rows a partition holds twice, so that they are never merged.

use std::sync::Arc;

use hashbrown::HashMap;

use super::context::Context;
use super::survey;
use crate::error::{Kind, Result, optional};
use crate::model::file::{DataFile, Entry, Original};
use crate::model::run_id;
use crate::store::ranged::content_hash;
use crate::store::{Listing, Location};
use crate::table::plain::{Partition, history};

/// Whether a listed file is the original, or a copy of it.
async fn is_same(place: &Location, entry: &Entry, original: &Original) -> Result<bool> {
    if entry.size != original.file.size || entry.archived {
        return Ok(false);
    }
    Ok(entry.identity == original.file.identity
        || optional(content_hash(place, entry).await)?.is_some_and(|hash| hash == original.content))
}

/// The files that a past run consumed and that have come back, as after a sync or a replay.
pub async fn replayed(partition: &Partition, listing: &Listing) -> Result<Vec<String>> {
    if listing.files.iter().all(|entry| run_id::of_name(&entry.name).is_none()) {
        return Ok(Vec::new());
    }
    let past = match history::of_partition(&partition.table, &partition.id).await {
        // A dry run needs only read access to the table.
        Err(error) if error.is(Kind::Denied) => Vec::new(),
        past => past?,
    };
    let mut names = Vec::new();
    for original in history::consumed(&past, listing) {
        if let Some(entry) = listing.file(&original.file.name)
            && is_same(&partition.place, entry, original).await?
        {
            names.push(entry.name.clone());
        }
    }
    names.sort_unstable();
    names.dedup();
    Ok(names)
}

/// Evidence, from footers alone, of a swap that was begun and not finished. It holds even if the state is lost.
/// `explained` is sorted, and names files that are known to be replays.
pub async fn unsettled(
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
                if is_same(place, entry, witness).await? {
                    return Ok(Some(format!("{file} holds the rows of {}, which is still there", entry.name)));
                }
            }
        }
    }
    Ok(None)
}

/// As [`unsettled`], for a caller that has read no footers.
pub async fn unexplained(context: &Arc<Context>, partition: &Partition, listing: &Listing) -> Result<Option<String>> {
    let ours = listing.files.iter().filter(|entry| run_id::of_name(&entry.name).is_some()).cloned().collect();
    let files = survey::survey(context, &partition.place, &Listing { files: ours, ..Listing::default() }).await?.files;
    let files: Vec<_> = files.iter().collect();
    match unsettled(&partition.place, listing, &files, &[]).await? {
        Some(_) => unsettled(&partition.place, listing, &files, &replayed(partition, listing).await?).await,
        None => Ok(None),
    }
}
