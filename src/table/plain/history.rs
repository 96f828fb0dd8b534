//! This module reads from their journals what finished swaps did.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};
use lakepress_core::error::Result;
use lakepress_core::file::{FileRef, Original};

use super::PlainTable;
use super::journal::{self, COMMIT, Decision, END, Intent, Journal, Purpose, RESTORED, Steps, SwapId};
use super::swap::reverse;
use crate::model::run_id;
use crate::store::{Listing, Location, ranged};
use crate::table::state::record::Record;

/// This is a swap that was committed and has ended.
#[derive(Clone)]
pub struct CommittedSwap {
    pub id: SwapId,
    pub intent: Record<Intent>,
    pub outputs: Vec<Original>,
}

/// Reads those of `swaps` that were committed and have ended, and returns them oldest first.
pub async fn committed(table: &PlainTable, swaps: &BTreeMap<SwapId, Steps>) -> Result<Vec<CommittedSwap>> {
    let read = async |id: &SwapId| {
        let journal = Journal::new(table, id);
        if swaps[id].contains_key(RESTORED) && reverse::is_reversed(&journal).await? {
            return Ok(None);
        }
        let Some(Decision::Proceed(outputs)) = journal.read(COMMIT).await?.map(|record| record.body) else {
            return Ok(None);
        };
        Ok::<_, lakepress_core::error::Error>(journal.read_intent().await?.map(|intent| CommittedSwap {
            id: id.clone(),
            intent,
            outputs,
        }))
    };
    let reads: Vec<_> = swaps
        .iter()
        .filter(|(_, steps)| steps.contains_key(COMMIT) && steps.contains_key(END))
        .map(|(id, _)| read(id))
        .collect();
    let mut found: Vec<_> =
        stream::iter(reads).buffered(16).try_collect::<Vec<_>>().await?.into_iter().flatten().collect();
    found.sort_by_key(|swap| swap.intent.at);
    Ok(found)
}

pub async fn of_partition(table: &PlainTable, partition_id: &str) -> Result<Vec<CommittedSwap>> {
    committed(table, &journal::index(table, Some(partition_id)).await?).await
}

/// A history holds committed swaps, oldest first, with what their undos have done.
#[derive(Default)]
pub struct History {
    pub swaps: Vec<CommittedSwap>,
    indexes: HashMap<SwapId, usize>,
    undone: HashSet<SwapId>,
    /// This maps the name of an input of an undone swap to the files that it has come back as.
    restored: HashMap<String, Vec<FileRef>>,
}

impl History {
    pub fn new(swaps: Vec<CommittedSwap>) -> Self {
        let indexes: HashMap<_, _> = swaps.iter().enumerate().map(|(index, swap)| (swap.id.clone(), index)).collect();
        let history = Self { swaps, indexes, ..Self::default() };
        let mut undone = HashSet::new();
        let mut restored = HashMap::<_, Vec<_>>::new();
        for undo in &history.swaps {
            let Purpose::Undo { of } = &undo.intent.body.purpose else { continue };
            undone.insert(of.clone());
            // Only our own outputs are followed from swap to swap.
            let pairs = history.restored_by(undo).filter(|(input, _)| run_id::of_name(&input.file.name).is_some());
            for (input, output) in pairs {
                restored.entry(input.file.name.clone()).or_default().push(output.file.clone());
            }
        }
        Self { undone, restored, ..history }
    }

    /// Returns the swap that this one undid, if it is an undo.
    pub fn undone_by(&self, swap: &CommittedSwap) -> Option<&CommittedSwap> {
        let Purpose::Undo { of } = &swap.intent.body.purpose else { return None };
        self.indexes.get(of).map(|&index| &self.swaps[index])
    }

    /// Pairs each original that an undo has brought back with the file that it came back as.
    pub fn restored_by<'a>(&'a self, undo: &'a CommittedSwap) -> impl Iterator<Item = (&'a Original, &'a Original)> {
        self.undone_by(undo).into_iter().flat_map(|swap| swap.intent.body.inputs.iter().rev()).zip(&undo.outputs)
    }

    pub fn has(&self, id: &SwapId) -> bool {
        self.indexes.contains_key(id)
    }

    pub fn is_undone(&self, id: &SwapId) -> bool {
        self.undone.contains(id)
    }

    /// Returns every name and identity that an output has had, in order: a later run may have consumed it, and been
    /// undone.
    pub fn forms_of<'a>(&'a self, file: &'a FileRef) -> Vec<&'a FileRef> {
        let mut forms = vec![file];
        let mut followed = 0;
        while let Some(&form) = forms.get(followed) {
            let later = Vec::from_iter(
                self.restored.get(&form.name).into_iter().flatten().filter(|next| !forms.contains(next)),
            );
            forms.extend(later);
            followed += 1;
        }
        forms
    }

    /// Finds an unchanged output in the listing, under any of its names.
    pub async fn find_output(
        &self,
        location: &Location,
        listing: &Listing,
        output: &Original,
    ) -> Result<Option<Original>> {
        for file in self.forms_of(&output.file).into_iter().rev() {
            let form = Original { file: file.clone(), content: output.content.clone() };
            if let Some(entry) = ranged::find(location, listing, &form).await? {
                return Ok(Some(Original { file: entry.into(), ..form }));
            }
        }
        Ok(None)
    }
}
