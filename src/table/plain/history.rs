//! What finished swaps did, read from their journals.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::HashSet;

use super::PlainTable;
use super::journal::{self, COMMIT, Decision, END, Intent, Journal, Purpose, Steps, SwapId};
use super::record::Record;
use crate::error::Result;
use crate::model::file::Original;
use crate::store::Listing;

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

/// The files whose rows a partition still holds under other names: the inputs of every swap whose
/// outputs are there, or were themselves consumed by such a swap.
pub fn consumed<'a>(past: &'a [Past], listing: &Listing) -> Vec<(&'a SwapId, &'a Original)> {
    let mut waiting: Vec<_> = past.iter().filter(|past| past.intent.body.purpose == Purpose::Compact).collect();
    let (mut consumed, mut names) = (Vec::new(), HashSet::new());
    loop {
        let is_live = |past: &&Past| {
            past.outputs
                .iter()
                .any(|output| listing.file(&output.file.name).is_some() || names.contains(&output.file.name))
        };
        let live: Vec<_>;
        (live, waiting) = waiting.into_iter().partition(is_live);
        if live.is_empty() {
            return consumed;
        }
        for past in live {
            names.extend(past.intent.body.inputs.iter().map(|input| &input.file.name));
            consumed.extend(past.intent.body.inputs.iter().map(|input| (&past.id, input)));
        }
    }
}
