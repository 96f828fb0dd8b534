//! A swap's marker is a file in the partition that no engine can read. While it is there a query fails, where it would
//! otherwise count rows twice.

use std::sync::Arc;

use bytes::Bytes;
use lakepress_core::error::{Result, unless_denied};

use super::Swap;
use crate::model::names::marker;
use crate::store::{Listing, Slot, Staged};
use crate::table::plain::journal::{END, INTENT, Journal, SwapId};
use crate::table::plain::{PlainPartition, backup};

/// The marker needs some content, since engines skip an empty file.
const TEXT: &str = "\
This is not a data file. lakepress is replacing files in this folder, and for that moment a query could count rows twice.
This file makes the query fail instead. Try again.

If it stays, the run was cut short. Do not delete it: run `lakepress recover` on the table, which removes it.
";

impl Swap {
    /// The marker is staged and published as an output is, so that a run which has been rolled back cannot put it there
    /// late.
    pub(super) async fn stage_marker(&self) -> Result<Option<(Slot, Staged)>> {
        let Some(slot) = self.journal.marker_slot(&self.intent) else { return Ok(None) };
        let body = Arc::new(Bytes::from_static(TEXT.as_bytes()));
        let protection = backup::in_standard_class(&self.intent);
        let staged = self.journal.table.root.store.stage(&slot, Some(body), &protection).await?;
        Ok(Some((slot, staged)))
    }

    /// This may be called only when the partition holds each row once.
    pub(super) async fn remove_marker(&self) -> Result<()> {
        let Some(slot) = self.journal.marker_slot(&self.intent) else { return Ok(()) };
        self.journal.table.root.store.remove(vec![slot.key]).await
    }
}

/// This sorts the markers in a listing by what the journal says of their swaps.
#[derive(Default)]
pub struct Markers {
    /// A power cut or a sync has brought these back.
    pub ended: Vec<String>,
    pub open: Vec<String>,
    /// The journal is lost, or lies in another state.
    pub unknown: Vec<String>,
}

pub async fn find(partition: &PlainPartition, listing: &Listing) -> Result<Markers> {
    let table = &partition.table;
    let mut markers = Markers::default();
    for name in listing.entries().map(|entry| &entry.name) {
        let Some((run, number)) = marker::swap_of(name) else { continue };
        let journal = Journal::new(table, &SwapId { run: run.into(), partition: partition.id.clone(), number });
        // A dry run needs only read access to the table.
        let has = async |step| unless_denied(table.state.store.exists(&journal.key(step)).await);
        let kind = match (has(INTENT).await?, has(END).await?) {
            (_, true) => &mut markers.ended,
            (true, false) => &mut markers.open,
            (false, false) => &mut markers.unknown,
        };
        kind.push(name.clone());
    }
    Ok(markers)
}
