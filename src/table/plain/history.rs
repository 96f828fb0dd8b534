//! What finished swaps did, read from their journals.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};

use super::PlainTable;
use super::journal::{self, COMMIT, Decision, END, Intent, Journal, Purpose, Steps, SwapId};
use super::record::Record;
use crate::error::Result;
use crate::model::file::{FileRef, Original};
use crate::store::{Listing, Location, ranged};

/// A swap that was committed and has ended.
pub struct Past {
    pub id: SwapId,
    pub intent: Record<Intent>,
    pub outputs: Vec<Original>,
}

/// Oldest first.
pub async fn committed(table: &PlainTable, swaps: &BTreeMap<SwapId, Steps>) -> Result<Vec<Past>> {
    let read = async |id: &SwapId| {
        let journal = Journal::new(table, id);
        let Some(Decision::Proceed(outputs)) = journal.read(COMMIT).await?.map(|record| record.body) else {
            return Ok(None);
        };
        Ok::<_, crate::error::Error>(journal.read_intent().await?.map(|intent| Past {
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
    let mut past: Vec<_> =
        stream::iter(reads).buffered(16).try_collect::<Vec<_>>().await?.into_iter().flatten().collect();
    past.sort_by_key(|past| past.intent.at);
    Ok(past)
}

pub async fn of_partition(table: &PlainTable, partition_id: &str) -> Result<Vec<Past>> {
    committed(table, &journal::index(table, Some(partition_id)).await?).await
}

pub fn is_undone(id: &SwapId, history: &[Past]) -> bool {
    history.iter().any(|past| matches!(&past.intent.body.purpose, Purpose::Undo { of } if of == id))
}

/// All that an output has gone by: a later run may have consumed it, and been undone.
pub fn as_restored(file: &FileRef, history: &[Past]) -> Vec<FileRef> {
    let mut forms = vec![file.clone()];
    for undo in history {
        let Purpose::Undo { of } = &undo.intent.body.purpose else { continue };
        let Some(undone) = history.iter().find(|past| past.id == *of) else { continue };
        let restored =
            undone.intent.body.inputs.iter().rev().zip(&undo.outputs).find(|(input, _)| forms.contains(&input.file));
        forms.extend(restored.map(|(_, output)| output.file.clone()));
    }
    forms
}

/// An output of a past swap as the listing has it, unchanged, under any of its names.
pub async fn find_output(
    place: &Location,
    listing: &Listing,
    output: &Original,
    history: &[Past],
) -> Result<Option<Original>> {
    for file in as_restored(&output.file, history).into_iter().rev() {
        let form = Original { file, content: output.content.clone() };
        if let Some(entry) = ranged::find(place, listing, &form).await? {
            return Ok(Some(Original { file: entry.into(), ..form }));
        }
    }
    Ok(None)
}
