//! This module finds the files that have come back under their names after a swap took them away, as after a sync or a
//! replay.
//!
//! The journal tells what became of their rows. Only a file whose rows are all surely still in the partition may be
//! [set aside](super::set_aside).

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};
use lakepress_core::error::{Error, Result};
use lakepress_core::file::Original;

use crate::model::{names, run_id};
use crate::store::{Listing, Location, ranged};
use crate::table::plain::history::{CommittedSwap, History};
use crate::table::plain::journal::{Decision, Journal, Kept, Purpose, STAGED, StagedFiles};
use crate::table::plain::{PlainPartition, PlainTable};

const FILES_AT_ONCE: usize = 16;

/// This is a file whose rows are all in the partition without it.
pub struct Replay {
    pub file: Original,
    /// This run took the file away.
    pub run: String,
    /// These files hold its rows now.
    pub holders: Arc<[Original]>,
}

/// This is a file whose rows may be there twice, or may be the only copy.
pub struct Doubt {
    pub name: String,
    /// This run took away a file of that name.
    pub run: String,
    pub cause: Cause,
}

pub enum Cause {
    /// The file has other bytes, and the old rows are still in the partition. `undos` has the runs whose `undo` takes
    /// them out, the last first, if there is such a way.
    OtherBytes { undos: Option<Vec<String>> },
    /// This descendant has other bytes now.
    Changed(String),
    /// This descendant has gone, and others have not.
    Missing(String),
    /// Its descendants have gone, perhaps into this file, of whose run the journal knows nothing.
    MergedElsewhere(String),
    /// Its rows are all there without it, but it is not set aside, for this reason.
    Held(String),
}

#[derive(Default)]
pub struct Returned {
    pub replays: Vec<Replay>,
    pub doubts: Vec<Doubt>,
}

/// A swap's descendants are its outputs, or those of the later merges that have consumed them in turn.
#[derive(Default)]
struct Descendants {
    unchanged: Arc<[Original]>,
    /// This names a descendant that is there with other bytes.
    changed: Option<String>,
    missing: Option<String>,
    /// These merges have consumed the swap's own outputs.
    next: Vec<usize>,
}

impl Descendants {
    fn is_any_left(&self) -> bool {
        !self.unchanged.is_empty() || self.changed.is_some()
    }
}

/// This follows rows from swap to swap. A swap is known by its index in the history.
struct Lineage<'a> {
    location: &'a Location,
    listing: &'a Listing,
    history: &'a History,
    /// This maps a file's name to the swaps that have taken it away, each with the file as it was.
    takers: HashMap<&'a str, Vec<(usize, &'a Original)>>,
    descendants: HashMap<usize, Arc<Descendants>>,
}

impl<'a> Lineage<'a> {
    fn new(location: &'a Location, listing: &'a Listing, history: &'a History) -> Self {
        let mut takers = HashMap::<_, Vec<_>>::new();
        for (swap, committed) in history.swaps.iter().enumerate() {
            // An undo that gives a merge's originals new names leaves their old ones taken away.
            let undoes_a_merge =
                history.undone_by(committed).is_some_and(|of| of.intent.body.purpose == Purpose::Compact);
            let renamed =
                history.restored_by(committed).filter(|(old, new)| undoes_a_merge && old.file.name != new.file.name);
            for input in committed.intent.body.inputs.iter().chain(renamed.map(|(old, _)| old)) {
                takers.entry(input.file.name.as_str()).or_default().push((swap, input));
            }
        }
        Self { location, listing, history, takers, descendants: HashMap::new() }
    }

    fn purpose_of(&self, swap: usize) -> &Purpose {
        &self.history.swaps[swap].intent.body.purpose
    }

    fn stands(&self, swap: usize) -> bool {
        !self.history.is_undone(&self.history.swaps[swap].id)
    }

    /// Returns the swaps after which a file of this name should not be there: merges, and undos that renamed it or
    /// undid its making. Once those have expired, the last swap that set it aside still knows it, so a sync that goes
    /// on is never forgotten.
    fn takers_of(&self, name: &str) -> Vec<(usize, &'a Original)> {
        let all = self.takers.get(name).map_or(&[][..], Vec::as_slice);
        let (set_aside, others): (Vec<_>, Vec<_>) =
            all.iter().partition(|(swap, _)| matches!(self.purpose_of(*swap), Purpose::SetAside { .. }));
        match others.is_empty() {
            true => set_aside.last().copied().into_iter().collect(),
            false => others.into_iter().filter(|(swap, _)| self.stands(*swap)).collect(),
        }
    }

    /// Returns the merges that have consumed an output, under any of its names. Each gives its rows to files of new
    /// names, so following them never leads back to a file, as following an undo could.
    fn merges_of(&self, output: &Original) -> Vec<usize> {
        let forms = self.history.forms_of(&output.file);
        let takers = forms.iter().filter_map(|form| self.takers.get(form.name.as_str())).flatten();
        let is_merge = |swap: &usize| *self.purpose_of(*swap) == Purpose::Compact && self.stands(*swap);
        takers.filter(|(_, input)| input.content == output.content).map(|(swap, _)| *swap).filter(is_merge).collect()
    }

    /// Finds a swap's descendants. A chain of merges can be thousands long, so this does not recurse.
    async fn trace(&mut self, swap: usize) -> Result<Arc<Descendants>> {
        let mut path = vec![swap];
        let mut entered = HashSet::<usize>::from([swap]);
        while !self.descendants.contains_key(&swap)
            && let Some(&swap) = path.last()
        {
            let outputs = &self.history.swaps[swap].outputs;
            let mut later = outputs.iter().flat_map(|output| self.merges_of(output));
            match later.find(|next| !self.descendants.contains_key(next) && entered.insert(*next)) {
                Some(next) => path.push(next),
                None => {
                    let found = self.of_outputs(outputs).await?;
                    self.descendants.insert(swap, Arc::new(found));
                    path.pop();
                }
            }
        }
        Ok(self.descendants[&swap].clone())
    }

    /// Finds the descendants of these outputs. The merges that have consumed them must be traced already.
    async fn of_outputs(&self, outputs: &[Original]) -> Result<Descendants> {
        let mut all = Descendants::default();
        let mut unchanged = Vec::new();
        for output in outputs {
            let merges = self.merges_of(output);
            let mut later = merges.iter().filter_map(|merge| Some((*merge, self.descendants.get(merge)?)));
            if let Some((merge, later)) = later.find(|(_, later)| later.is_any_left()) {
                if !all.next.contains(&merge) {
                    all.next.push(merge);
                    unchanged.extend_from_slice(&later.unchanged);
                    all.changed = all.changed.or(later.changed.clone());
                    all.missing = all.missing.or(later.missing.clone());
                }
            } else if let Some(found) = self.history.find_output(self.location, self.listing, output).await? {
                unchanged.push(found);
            } else if self.listing.file(&output.file.name).is_some() {
                all.changed = Some(output.file.name.clone());
            } else {
                all.missing = Some(output.file.name.clone());
            }
        }
        unchanged.sort_by(|a, b| a.file.name.cmp(&b.file.name));
        unchanged.dedup();
        Ok(Descendants { unchanged: unchanged.into(), ..all })
    }

    /// Returns a swap that has been traced, and all the later merges of its rows, oldest first.
    fn chain_from(&self, swap: usize) -> Vec<&'a CommittedSwap> {
        let mut found = BTreeSet::new();
        let mut waiting = vec![swap];
        while let Some(swap) = waiting.pop() {
            if found.insert(swap) {
                waiting.extend(&self.descendants[&swap].next);
            }
        }
        found.into_iter().map(|swap| &self.history.swaps[swap]).collect()
    }
}

/// Returns the runs of these merges, the last first, if the originals of all are still kept.
async fn undos(table: &PlainTable, merges: Vec<&CommittedSwap>) -> Result<Option<Vec<String>>> {
    let mut runs = Vec::new();
    for committed in merges.into_iter().rev().filter(|committed| committed.intent.body.purpose == Purpose::Compact) {
        let journal = Journal::new(table, &committed.id);
        let Some(Decision::Proceed(StagedFiles { kept, .. })) = journal.read(STAGED).await?.map(|record| record.body)
        else {
            return Ok(None);
        };
        let are_versions = !kept.is_empty() && kept.iter().all(|kept| matches!(kept, Kept::Version(_)));
        let folder = journal.kept_folder(committed.intent.body.keep_seconds);
        if !(are_versions || folder.store.exists(&folder.folder).await?) {
            return Ok(None);
        }
        runs.push(committed.id.run.clone());
    }
    runs.dedup();
    Ok(Some(runs))
}

/// `merged_elsewhere` names the latest file that a run of which the history knows nothing has made of earlier outputs.
pub async fn find(
    partition: &PlainPartition,
    listing: &Listing,
    history: &History,
    merged_elsewhere: Option<&str>,
) -> Result<Returned> {
    let location = &partition.location;
    let mut lineage = Lineage::new(location, listing, history);
    let mut returned = Returned::default();
    let run_of = |swap: usize| history.swaps[swap].id.run.clone();
    let mut candidates = Vec::new();
    for entry in listing.entries().filter(|entry| !names::is_hives(&entry.name)) {
        let mut takers = Vec::new();
        for (swap, original) in lineage.takers_of(&entry.name) {
            takers.push((swap, original, lineage.trace(swap).await?));
        }
        let last_run = takers.last().map(|(swap, ..)| run_of(*swap));
        takers.retain(|(.., descendants)| descendants.is_any_left());
        if !takers.is_empty() {
            candidates.push((entry, takers));
        } else if let Some((run, other)) = last_run.zip(merged_elsewhere)
            && run_id::of_name(other) > Some(&run)
        {
            returned.doubts.push(Doubt {
                name: entry.name.clone(),
                run,
                cause: Cause::MergedElsewhere(other.to_owned()),
            });
        }
    }
    let with_its_bytes = async |index: usize| {
        let (entry, takers) = &candidates[index];
        for (taker, (_, original, _)) in takers.iter().enumerate() {
            if ranged::is_same(location, entry, original).await? {
                return Ok(Some(taker));
            }
        }
        Ok::<_, Error>(None)
    };
    let comparisons = Vec::from_iter((0..candidates.len()).map(&with_its_bytes));
    let same: Vec<_> = stream::iter(comparisons).buffered(FILES_AT_ONCE).try_collect().await?;
    for ((entry, takers), same) in candidates.iter().zip(same) {
        let (swap, original, descendants) = &takers[same.unwrap_or(takers.len() - 1)];
        let cause = match (same, &descendants.changed, &descendants.missing) {
            (Some(_), None, None) => {
                let file = Original { file: (*entry).into(), content: original.content.clone() };
                returned.replays.push(Replay { file, run: run_of(*swap), holders: descendants.unchanged.clone() });
                continue;
            }
            // Only the first doubt is described in full.
            (None, None, None) if returned.doubts.is_empty() && *lineage.purpose_of(*swap) == Purpose::Compact => {
                Cause::OtherBytes { undos: undos(&partition.table, lineage.chain_from(*swap)).await? }
            }
            (None, ..) => Cause::OtherBytes { undos: None },
            (_, Some(name), _) => Cause::Changed(name.clone()),
            (_, _, Some(name)) => Cause::Missing(name.clone()),
        };
        returned.doubts.push(Doubt { name: entry.name.clone(), run: run_of(*swap), cause });
    }
    hold_dependent_replays(&mut returned);
    Ok(returned)
}

/// Turns into doubts the replays whose holders are replays too. Each file that is set aside must leave its rows in
/// files that are not.
fn hold_dependent_replays(returned: &mut Returned) {
    let names: HashSet<_> = returned.replays.iter().map(|replay| replay.file.file.name.clone()).collect();
    let mut is_needed = HashMap::new();
    let is_dependent = |replay: &mut Replay| {
        let holders = || replay.holders.iter().any(|holder| names.contains(&holder.file.name));
        *is_needed.entry(replay.holders.as_ptr() as usize).or_insert_with(holders)
    };
    let dependent = Vec::from_iter(returned.replays.extract_if(.., is_dependent));
    returned
        .doubts
        .extend(dependent.into_iter().map(|replay| replay.held("a file that holds its rows has come back too")));
}

impl Replay {
    pub fn held(self, reason: impl Into<String>) -> Doubt {
        Doubt { name: self.file.file.name, run: self.run, cause: Cause::Held(reason.into()) }
    }
}
