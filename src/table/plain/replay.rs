//! A file that comes back under its name after a swap has merged it, as after a sync or a replay.
//!
//! The journal tells what became of its rows. Only if all of them are surely still in the partition is it set aside.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};
use tokio_util::sync::CancellationToken;

use super::history::{self, Past};
use super::journal::{Decision, Intent, Journal, Kept, Purpose, STAGED, StagedFiles, SwapId};
use super::keep::{Download, Originals};
use super::lease::Lease;
use super::swap::{Outcome, Produced, Seen, Swap};
use super::{Partition, PlainTable, cipher};
use crate::error::{Error, Result};
use crate::model::file::{Entry, Key, Original};
use crate::model::{names, run_id};
use crate::store::ranged::{self, RangedFile};
use crate::store::{Listing, Location, Read};

const FILES_AT_ONCE: usize = 16;
/// So much of the end of a file has its footer's keys.
const END_BYTES: u64 = 64 << 10;

/// A file whose rows are all in the partition without it.
pub struct Replay {
    pub file: Original,
    /// The run that merged it.
    pub run: String,
    /// The files that hold its rows now.
    pub holders: Arc<[Original]>,
}

/// A file whose rows may be there twice, or may be the only copy.
pub struct Doubt {
    pub name: String,
    /// The run that merged a file of that name.
    pub run: String,
    pub cause: Cause,
}

pub enum Cause {
    /// The old rows are still in the partition. With the runs whose `undo` takes them out, the last first, if there is such a way.
    OtherBytes { undos: Option<Vec<String>> },
    /// This descendant has other bytes now.
    Changed(String),
    /// This descendant has gone, and others have not.
    Missing(String),
    /// Its descendants have gone, perhaps into this file, of whose run the journal knows nothing.
    MergedElsewhere(String),
    /// It could be set aside, but the user has it left alone.
    Excluded,
}

#[derive(Default)]
pub struct Returned {
    pub replays: Vec<Replay>,
    pub doubts: Vec<Doubt>,
}

/// The outputs of a swap, or those of the later swaps that have merged them in turn.
#[derive(Clone, Default)]
struct Descendants {
    unchanged: Vec<Original>,
    /// The name of one that is there with other bytes.
    changed: Option<String>,
    missing: Option<String>,
    /// The places in the history of the later merges.
    merges: BTreeSet<usize>,
}

impl Descendants {
    fn is_any_left(&self) -> bool {
        !self.unchanged.is_empty() || self.changed.is_some()
    }
}

/// The merges that stand, which are those that are not undone.
struct Merges<'a> {
    place: &'a Location,
    listing: &'a Listing,
    history: &'a [Past],
    /// By a file's name: the places in the history of the merges that consumed it, each with the file as it was.
    consumers: HashMap<&'a str, Vec<(usize, &'a Original)>>,
    descendants: HashMap<usize, Arc<Descendants>>,
}

impl<'a> Merges<'a> {
    fn new(place: &'a Location, listing: &'a Listing, history: &'a [Past]) -> Self {
        let mut consumers = HashMap::<_, Vec<_>>::new();
        let is_standing =
            |past: &Past| past.intent.body.purpose == Purpose::Compact && !history::is_undone(&past.id, history);
        for (index, past) in history.iter().enumerate().filter(|(_, past)| is_standing(past)) {
            // Only our outputs are followed, and only the names in the listing have come back.
            let is_wanted = |name: &str| run_id::of_name(name).is_some() || listing.file(name).is_some();
            for input in past.intent.body.inputs.iter().filter(|input| is_wanted(&input.file.name)) {
                consumers.entry(input.file.name.as_str()).or_default().push((index, input));
            }
        }
        Self { place, listing, history, consumers, descendants: HashMap::new() }
    }

    /// The merges that have consumed an output, under any of its names.
    fn consumers_of(&self, output: &Original) -> Vec<usize> {
        let forms = history::as_restored(&output.file, self.history);
        let consumers = forms.iter().filter_map(|form| self.consumers.get(form.name.as_str())).flatten();
        consumers.filter(|(_, input)| input.content == output.content).map(|(index, _)| *index).collect()
    }

    /// A chain of merges can be thousands long, so this does not recurse.
    async fn trace(&mut self, merge: usize) -> Result<Arc<Descendants>> {
        let (mut path, mut entered) = (vec![merge], HashSet::<usize>::from([merge]));
        while let Some(&merge) = path.last() {
            let outputs = &self.history[merge].outputs;
            let mut later = outputs.iter().flat_map(|output| self.consumers_of(output));
            if let Some(next) = later.find(|next| !self.descendants.contains_key(next) && entered.insert(*next)) {
                path.push(next);
                continue;
            }
            if !self.descendants.contains_key(&merge) {
                let found = self.of_outputs(outputs).await?;
                self.descendants.insert(merge, Arc::new(found));
            }
            path.pop();
        }
        Ok(self.descendants[&merge].clone())
    }

    /// The merges that have consumed them are traced already.
    async fn of_outputs(&self, outputs: &[Original]) -> Result<Descendants> {
        let mut all = Descendants::default();
        for output in outputs {
            let consumers = self.consumers_of(output);
            let mut later = consumers.iter().filter_map(|merge| Some((merge, self.descendants.get(merge)?)));
            if let Some((merge, later)) = later.find(|(_, later)| later.is_any_left()) {
                all.merges.extend(later.merges.iter().chain([merge]));
                all.unchanged.extend(later.unchanged.iter().cloned());
                all.changed = all.changed.or(later.changed.clone());
                all.missing = all.missing.or(later.missing.clone());
            } else if let Some(found) = history::find_output(self.place, self.listing, output, self.history).await? {
                all.unchanged.push(found);
            } else if self.listing.file(&output.file.name).is_some() {
                all.changed = Some(output.file.name.clone());
            } else {
                all.missing = Some(output.file.name.clone());
            }
        }
        all.unchanged.sort_by(|a, b| a.file.name.cmp(&b.file.name));
        all.unchanged.dedup();
        Ok(all)
    }
}

/// The runs of these merges, the last first, if the originals of all are still kept.
async fn undos(table: &PlainTable, merges: Vec<&Past>) -> Result<Option<Vec<String>>> {
    let mut runs = Vec::new();
    for past in merges.into_iter().rev() {
        let journal = Journal::new(table, &past.id);
        let Some(Decision::Proceed(StagedFiles { kept, .. })) = journal.read(STAGED).await?.map(|record| record.body)
        else {
            return Ok(None);
        };
        let are_versions = !kept.is_empty() && kept.iter().all(|kept| matches!(kept, Kept::Version(_)));
        let folder = journal.kept_folder(past.intent.body.keep_seconds);
        if !(are_versions || folder.store.exists(&folder.folder).await?) {
            return Ok(None);
        }
        runs.push(past.id.run.clone());
    }
    runs.dedup();
    Ok(Some(runs))
}

/// `history` is the partition's. `merged_elsewhere` names the latest file that a run of which it knows nothing has made of earlier outputs.
pub async fn find(
    partition: &Partition,
    listing: &Listing,
    history: &[Past],
    merged_elsewhere: Option<&str>,
) -> Result<Returned> {
    let place = &partition.place;
    let (mut merges, mut returned) = (Merges::new(place, listing, history), Returned::default());
    let mut candidates = Vec::new();
    for entry in listing.entries().filter(|entry| !names::is_hives(&entry.name)) {
        let consumers = merges.consumers.get(entry.name.as_str()).cloned().unwrap_or_default();
        let mut left = Vec::new();
        for &(merge, original) in &consumers {
            left.push((merge, original, merges.trace(merge).await?));
        }
        let last_run = left.last().map(|(merge, ..)| history[*merge].id.run.clone());
        left.retain(|(.., descendants)| descendants.is_any_left());
        if !left.is_empty() {
            candidates.push((entry, left));
        } else if let Some((run, other)) = last_run.zip(merged_elsewhere)
            && run_id::of_name(other) > Some(&run)
        {
            let cause = Cause::MergedElsewhere(other.to_owned());
            returned.doubts.push(Doubt { name: entry.name.clone(), run, cause });
        }
    }
    let compare = async |index: usize| {
        let (entry, left) = &candidates[index];
        for (place_among, (_, original, _)) in left.iter().enumerate() {
            if ranged::is_same(place, entry, original).await? {
                return Ok(Some(place_among));
            }
        }
        Ok::<_, Error>(None)
    };
    let comparisons = Vec::from_iter((0..candidates.len()).map(&compare));
    let same: Vec<_> = stream::iter(comparisons).buffered(FILES_AT_ONCE).try_collect().await?;
    let mut holders_of = HashMap::new();
    for ((entry, left), same) in candidates.iter().zip(same) {
        let (merge, original, descendants) = &left[same.unwrap_or(left.len() - 1)];
        let run = &history[*merge].id.run;
        let cause = match (same, &descendants.changed, &descendants.missing) {
            // Only the first doubt is spelt out.
            (None, None, None) if returned.doubts.is_empty() => {
                let merges = [merge].into_iter().chain(&descendants.merges).map(|merge| &history[*merge]);
                Cause::OtherBytes { undos: undos(&partition.table, merges.collect()).await? }
            }
            (None, ..) => Cause::OtherBytes { undos: None },
            (_, Some(name), _) => Cause::Changed(name.clone()),
            (_, _, Some(name)) => Cause::Missing(name.clone()),
            (Some(_), None, None) => {
                let file = Original { file: (*entry).into(), content: original.content.clone() };
                let holders: &mut Arc<[_]> = holders_of
                    .entry(Arc::as_ptr(descendants) as usize)
                    .or_insert_with(|| descendants.unchanged[..].into());
                returned.replays.push(Replay { file, run: run.to_string(), holders: holders.clone() });
                continue;
            }
        };
        returned.doubts.push(Doubt { name: entry.name.clone(), run: run.to_string(), cause });
    }
    Ok(returned)
}

/// The key of what a swap sets aside. It takes the end of a file that holds the same rows, where the footer is.
pub async fn key_of(id: &SwapId, place: &Location, holder: &Original) -> Result<Key> {
    let read = Read { identity: Some(holder.file.identity.clone()), ..Read::whole(place.key(&holder.file.name)) };
    let end = place.store.read(read.part(holder.file.size.saturating_sub(END_BYTES)..holder.file.size)).await?;
    Ok(cipher::derived_key(&format!("{}.{}.{}", id.run, id.partition, id.number), &end.bytes))
}

/// Moves the files among the kept originals, by swaps of the table's actor: one for each protection that they have.
pub async fn set_aside(
    partition: &Partition,
    lease: &Lease,
    (replays, listing): (&[Replay], &Listing),
    keep_seconds: u64,
    stop: &CancellationToken,
) -> Result<Vec<Outcome>> {
    let (place, table) = (&partition.place, &partition.table);
    let read_of = |entry: &Entry| Read::listed(&place.folder, entry);
    let entries =
        Vec::from_iter(replays.iter().filter_map(|replay| Some((replay, listing.file(&replay.file.file.name)?))));
    let looks = entries.iter().map(|(_, entry)| Read { wants_protection: true, ..read_of(entry).part(0..1) });
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for ((replay, entry), look) in entries.iter().zip(place.store.read_all(looks.collect()).await) {
        let look = look?;
        let bytes = Arc::new(RangedFile::new(place.store.clone(), read_of(entry), 0..entry.size));
        groups.entry(look.protection).or_default().push((*replay, Download { bytes, version: look.version }));
    }
    let (seen, mut outcomes) = (Seen::of(listing), Vec::new());
    for (number, (protection, files)) in (0..).zip(groups) {
        let (replays, downloads): (Vec<_>, _) = files.into_iter().unzip();
        let holders: BTreeMap<_, _> =
            replays.iter().flat_map(|replay| replay.holders.iter()).map(|holder| (&holder.file.name, holder)).collect();
        let holders = Vec::from_iter(holders.into_values().cloned());
        let id = SwapId { run: table.actor.run_id.clone(), partition: partition.id.clone(), number };
        let key = match holders.first() {
            Some(holder) if !place.store.keeps_retired() => Some(key_of(&id, place, holder).await?),
            _ => None,
        };
        let intent = Intent {
            inputs: replays.iter().map(|replay| replay.file.clone()).collect(),
            protection,
            keep_seconds,
            ..Intent::new(partition, Purpose::SetAside { holders })
        };
        let (swap, nothing) = (Swap { journal: Journal::new(table, &id), intent }, async { Ok(Produced::default()) });
        outcomes.push(swap.run(lease, &seen, &Originals { downloads, key }, &stop.child_token(), nothing).await);
    }
    Ok(outcomes)
}
