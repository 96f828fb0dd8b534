//! A rescuer takes over a swap whose own run has died or stalled.

use lakepress_core::error::Result;

use super::Swap;
use crate::table::plain::journal::{END, End, Intent, Journal, RESCUER};

/// Settles the swap in the direction that its journal decides.
pub async fn rescue(journal: Journal) -> Result<End> {
    let intent = journal.read_intent().await?;
    rescue_with(journal, intent.map(|record| record.body)).await
}

/// Does the same for a caller that has read the swap's intent, or found none.
pub async fn rescue_with(journal: Journal, intent: Option<Intent>) -> Result<End> {
    let Some(intent) = intent else {
        // The holder woke up after its journal had expired. Without an intent it does nothing more.
        return Ok(journal.append(END, End::default()).await?.0);
    };
    // `undo` reuses a name only if nobody who might delete it can still wake up.
    let step = format!("{RESCUER}{}", journal.table.actor.token);
    let swap = Swap { journal, intent };
    swap.making_room(|| swap.journal.append(&step, ())).await?;
    match swap.journal.read(END).await? {
        Some(end) => Ok(end.body),
        None => swap.settle("its run was cut short").await,
    }
}
