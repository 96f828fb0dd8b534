//! The footers of our outputs can show that a swap was begun and not finished, even if the state is lost.

use std::collections::BTreeMap;

use hashbrown::{HashMap, HashSet};
use lakepress_core::error::{Error, Result, unless_denied};
use lakepress_core::file::{Entry, Original, Tag};
use serde::de::IgnoredAny;

use super::replay::{Cause, Doubt};
use super::wording::RECOVER;
use crate::model::{names, run_id};
use crate::store::{Listing, Location, STATE_FOLDER, folders_of, ranged};
use crate::table::plain::history::{CommittedSwap, History};
use crate::table::plain::journal::{COMMIT, Decision, END, End, INTENT, Journal, Purpose, SwapId};
use crate::table::plain::{PlainPartition, PlainTable};

pub struct Footers<'a> {
    pub partition: &'a PlainPartition,
    pub listing: &'a Listing,
    /// These are the names and the tags of our outputs.
    pub outputs: Vec<(&'a str, &'a Tag)>,
    /// This is the partition's history in this run's state.
    pub history: History,
}

/// This names an output, and says how it shows that rows are there twice.
struct Evidence<'a> {
    output: &'a str,
    tag: &'a Tag,
    text: String,
}

impl<'a> Footers<'a> {
    fn id_of(&self, tag: &Tag) -> SwapId {
        SwapId { run: tag.run.clone(), partition: self.partition.id.clone(), number: tag.swap }
    }

    fn is_known(&self, tag: &Tag) -> bool {
        self.history.has(&self.id_of(tag))
    }

    /// Returns the state of the swap that published a file, if that is not ours. Only a folder that could be a state is
    /// returned.
    fn state_elsewhere(&self, tag: &Tag) -> Option<Location> {
        let folder = tag.state.as_ref()?;
        let is_state = folders_of(folder).contains(&STATE_FOLDER) && !folders_of(folder).contains(&"..");
        Some(self.partition.location.at(folder))
            .filter(|state| is_state && state.url() != self.partition.table.state.url())
    }

    pub fn other_states(&self) -> Vec<Location> {
        let states = self.outputs.iter().filter_map(|(_, tag)| self.state_elsewhere(tag));
        BTreeMap::from_iter(states.map(|state| (state.url(), state))).into_values().collect()
    }

    /// Returns the latest output that was merged from earlier outputs by a swap which the history lacks.
    pub fn merged_elsewhere(&self, history: &History) -> Option<&'a str> {
        let is_such = |(name, tag): &&(&str, &Tag)| {
            tag.generation > 1 && !history.has(&self.id_of(tag)) && run_id::of_name(name) == Some(&tag.run)
        };
        self.outputs.iter().filter(is_such).max_by_key(|(_, tag)| &tag.run).map(|(name, _)| *name)
    }

    /// Describes an unfinished swap and the ways out. It adds to `doubts` the witnesses' names that hold other bytes. A
    /// journal has accounted for the files in `explained`.
    pub async fn unsettled(&self, explained: &HashSet<String>, doubts: &mut Vec<Doubt>) -> Result<Option<String>> {
        let outputs = Vec::from_iter(self.outputs.iter().copied().filter(|(name, _)| !explained.contains(*name)));
        let evidence = self.by_witnesses(&outputs, explained, doubts).await?.or_else(|| self.beaten(&outputs));
        let Some(Evidence { output, tag, text }) = evidence else { return self.open_elsewhere().await };
        let end = Journal::new(&self.partition.table, &self.id_of(tag)).read::<End>(END).await;
        // With a note, the swap has lost an input, and its outputs may be the only copy of that.
        if end.is_ok_and(|end| end.is_some_and(|end| !end.body.is_committed && end.body.notes.is_empty())) {
            return Ok(Some(format!(
                "{text}. Its swap was rolled back, and it has come back since: delete it, and the other new files of run {}",
                tag.run
            )));
        }
        Ok(Some(format!(
            "{text}. Either a swap was cut short or files have come back, and {} has no journal that tells which. {RECOVER}. A footer names only a few of its inputs, so compare every other file here with {output} and the files of its run. If an old file's rows are all in them, delete it",
            self.partition.table.state.url()
        )))
    }

    /// Hive gives a free name to new rows, and those may even be the same bytes.
    fn may_be_reused(&self, tag: &Tag, witness: &Original) -> bool {
        names::is_hives(&witness.file.name) && self.is_known(tag) && !self.history.is_undone(&self.id_of(tag))
    }

    /// Finds an output beside one of its own inputs, or beside another swap's output of the same input.
    async fn by_witnesses(
        &self,
        outputs: &[(&'a str, &'a Tag)],
        explained: &HashSet<String>,
        doubts: &mut Vec<Doubt>,
    ) -> Result<Option<Evidence<'a>>> {
        let location = &self.partition.location;
        let listing = self.listing;
        let is_unexplained = |entry: &&Entry| !explained.contains(&entry.name);
        let ours = listing.entries().filter(|entry| run_id::of_name(&entry.name).is_some());
        let ours = Vec::from_iter(ours.filter(is_unexplained));
        let mut claims = HashMap::new();
        for &(output, tag) in outputs {
            for witness in tag.witnesses.iter().filter(|witness| !self.may_be_reused(tag, witness)) {
                if let Some((other, first)) = claims.insert(witness, (output, tag)) {
                    if self.id_of(first) == self.id_of(tag) {
                        continue;
                    }
                    let text = format!("{other} and {output} both hold the rows of {}", witness.file.name);
                    // The one whose swap is not known to be committed is the one to look at.
                    let (output, tag) = if self.is_known(tag) { (other, first) } else { (output, tag) };
                    return Ok(Some(Evidence { output, tag, text }));
                }
                let namesake = listing.file(&witness.file.name).filter(is_unexplained);
                // An `undo` may have brought the file back under a new name.
                let renamed = ours.iter().copied().filter(|entry| entry.size == witness.file.size);
                for entry in namesake.into_iter().chain(renamed) {
                    if ranged::is_same(location, entry, witness).await? {
                        let text = format!(
                            "{output} holds the rows of {}, which is there too, so rows show twice",
                            entry.name
                        );
                        return Ok(Some(Evidence { output, tag, text }));
                    }
                }
                if let Some(entry) = namesake.filter(|entry| !names::is_hives(&entry.name) && !self.is_known(tag)) {
                    let cause = Cause::OtherBytes { undos: None };
                    doubts.push(Doubt { name: entry.name.clone(), run: tag.run.clone(), cause });
                }
            }
        }
        Ok(None)
    }

    /// Returns the merges whose outputs are there, or were themselves consumed by such a merge.
    fn live_merges(&self) -> Vec<&CommittedSwap> {
        let merges = self.history.swaps.iter().filter(|swap| swap.intent.body.purpose == Purpose::Compact);
        // The newest first, so that one pass finds all, unless clocks disagree.
        let mut waiting = Vec::from_iter(merges.rev());
        let mut live = Vec::new();
        let mut consumed = HashSet::new();
        loop {
            let before = live.len();
            waiting.retain(|&swap| {
                let is_there = |output: &Original| {
                    self.listing.file(&output.file.name).is_some() || consumed.contains(&output.file.name)
                };
                let is_live = swap.outputs.iter().any(is_there);
                if is_live {
                    consumed.extend(swap.intent.body.inputs.iter().map(|input| &input.file.name));
                    live.push(swap);
                }
                !is_live
            });
            if live.len() == before {
                return live;
            }
        }
    }

    /// Finds an output of a run with another state, which was published after one of ours had merged its inputs.
    fn beaten(&self, outputs: &[(&'a str, &'a Tag)]) -> Option<Evidence<'a>> {
        let strangers = outputs.iter().filter(|(_, tag)| !self.is_known(tag));
        let claims: HashMap<_, _> = strangers
            .flat_map(|&(output, tag)| tag.witnesses.iter().map(move |witness| (witness, (output, tag))))
            .collect();
        if claims.is_empty() {
            return None;
        }
        self.live_merges().into_iter().find_map(|swap| {
            let claimed = |input| Some((input, *claims.get(input)?));
            let (input, (output, tag)): (&Original, _) = swap.intent.body.inputs.iter().find_map(claimed)?;
            let text =
                format!("{output} holds the rows of {}, which run {} has merged too", input.file.name, swap.id.run);
            Some(Evidence { output, tag, text })
        })
    }

    /// Describes an output whose swap is open under another state, and not committed. No witness shows that once a
    /// writer has removed them all.
    async fn open_elsewhere(&self) -> Result<Option<String>> {
        let mut seen = HashSet::new();
        for &(name, tag) in &self.outputs {
            let Some(state) = self.state_elsewhere(tag) else { continue };
            let id = self.id_of(tag);
            if run_id::of_name(name) != Some(&id.run) || self.history.has(&id) || !seen.insert(id.clone()) {
                continue;
            }
            let journal = Journal::new(&PlainTable { state: state.clone(), ..self.partition.table.clone() }, &id);
            let is_open = async {
                let decision = journal.read::<Decision<IgnoredAny>>(COMMIT).await?.map(|record| record.body);
                Ok::<_, Error>(
                    !matches!(decision, Some(Decision::Proceed(_)))
                        && state.store.exists(&journal.key(INTENT)).await?
                        && !state.store.exists(&journal.key(END)).await?,
                )
            };
            // A state that we may not read is as good as lost.
            if unless_denied(is_open.await)? {
                return Ok(Some(format!("{name} is of a swap that is open in {}. {RECOVER}", state.url())));
            }
        }
        Ok(None)
    }
}
