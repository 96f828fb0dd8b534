//! A reversal rolls a committed swap back after all, when a cloud refuses for good to delete one of its inputs.
//!
//! | step | write | after a crash here |
//! |---|---|---|
//! | 1 | record 4; the inputs that were deleted, staged again | roll forward |
//! | 2 | record 5; those inputs, published under their own names | roll forward, knowing them by their content; or withdraw them, if the partition was dropped |
//! | 3 | record 6 | roll back |
//!
//! Only the holder does this, since it has the inputs' bytes, and knows that none of its own deletes is still on its
//! way. A rescuer tries to write *abort* as each record before it deletes anything, so the two never work against each
//! other.

use futures::{StreamExt, stream};
use lakepress_core::error::{Error, Result};
use lakepress_core::file::Original;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Swap;
use crate::store::ranged::find_all;
use crate::store::{Listing, Slot, Staged};
use crate::table::plain::backup::Originals;
use crate::table::plain::journal::{Decision, End, Journal, RESTAGED, RESTORED, RESTORING};
use crate::table::plain::lease::Lease;

const FILES_AT_ONCE: usize = 16;

/// This is an input that was deleted, and staged again.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RestoredInput {
    /// This is its index among the swap's inputs.
    pub index: usize,
    /// The store knows our upload by this token, and so tells it from a writer's file of the same name.
    pub token: String,
}

/// This says how far a committed swap's reversal has got, once a rescuer has tried to abort it.
pub enum Reversal {
    NotBegun,
    /// These inputs may have come back, with new identities.
    CutShort(Vec<RestoredInput>),
    /// All the inputs are back, so the outputs are to be withdrawn.
    Decided,
}

/// Returns true if a swap that was committed has been rolled back all the same.
pub async fn is_reversed(journal: &Journal) -> Result<bool> {
    Ok(matches!(journal.read(RESTORED).await?.map(|record| record.body), Some(Decision::Proceed(()))))
}

impl Swap {
    /// Brings back the inputs that were deleted, and counts them. If it gets no further, the swap goes on being rolled
    /// forward.
    pub(super) async fn restore_inputs(
        &self,
        outputs: &[Original],
        originals: &Originals,
        lease: &Lease,
    ) -> Result<usize> {
        let intent = &self.intent;
        let location = self.location();
        if location.store.keeps_retired() {
            return Ok(0);
        }
        let listing = location.list().await?;
        let gone = Vec::from_iter(
            (0..intent.inputs.len()).filter(|index| listing.file(&intent.inputs[*index].file.name).is_none()),
        );
        let has_their_bytes = gone.is_empty() || originals.downloads.len() == intent.inputs.len();
        if !has_their_bytes
            || gone.len() == intent.inputs.len()
            || !outputs.iter().all(|output| listing.holds(&output.file.name, &output.file.identity))
        {
            return Ok(0);
        }
        lease.check()?;
        if self.decide(RESTORING, Decision::Proceed(())).await?.is_none() {
            return Ok(0);
        }
        let staged = self.stage_again(&gone, originals).await?;
        let restored = Vec::from_iter(
            gone.iter().zip(&staged).map(|(&index, (_, file))| RestoredInput { index, token: file.token.clone() }),
        );
        if self.decide(RESTAGED, Decision::Proceed(restored.clone())).await?.is_none()
            || self.are_marker_and_outputs_gone(outputs, &location.list().await?)
        {
            return location.store.discard(&Vec::from_iter(staged.into_iter().map(|(slot, _)| slot))).await.map(|()| 0);
        }
        lease.check()?;
        location.store.publish(staged).await?;
        let listing = location.list().await?;
        // While the lease holds, nobody settles the swap by hand. So this is a drop, even if it left a locked file behind.
        if self.are_marker_and_outputs_gone(outputs, &listing) && lease.check().is_ok() {
            return self.withdraw_restored(&restored, &listing).await.map(|()| 0);
        }
        if find_all(&location, &listing, &intent.inputs).await?.iter().all(Option::is_some) {
            self.decide(RESTORED, Decision::Proceed(())).await?;
        }
        Ok(restored.len())
    }

    async fn stage_again(&self, indexes: &[usize], originals: &Originals) -> Result<Vec<(Slot, Staged)>> {
        let stage = async |index: usize| {
            let slot = self.journal.restored_slot(&self.intent, index);
            let body = originals.downloads[index].bytes.clone();
            let staged = self.journal.table.root.store.stage(&slot, Some(body), &self.intent.protection).await?;
            Ok::<_, Error>((slot, staged))
        };
        Error::first_cause(stream::iter(indexes.to_vec()).map(stage).buffered(FILES_AT_ONCE).collect().await)
    }

    /// Finishes a swap whose reversal got no further than publishing the `restored` inputs, if that far.
    pub(super) async fn settle_cut_short(&self, outputs: &[Original], restored: &[RestoredInput]) -> Result<End> {
        let listing = self.location().list().await?;
        if !self.was_dropped(outputs, restored, &listing) {
            return self.roll_forward(outputs, &listing, true).await;
        }
        self.withdraw_restored(restored, &listing).await?;
        let mut end = self.roll_forward(outputs, &self.location().list().await?, true).await?;
        end.notes.extend(self.note_on_withdrawn_inputs().await?);
        Ok(end)
    }

    /// Returns true if a writer has emptied the partition: the marker, the outputs and every input but the `restored`
    /// have gone. Someone who settles the swap by hand removes only the first two.
    fn was_dropped(&self, outputs: &[Original], restored: &[RestoredInput], listing: &Listing) -> bool {
        let is_restored = |index: usize| restored.binary_search_by_key(&index, |input| input.index).is_ok();
        let mut inputs = self.intent.inputs.iter().enumerate();
        self.are_marker_and_outputs_gone(outputs, listing)
            && inputs.all(|(index, input)| is_restored(index) || listing.file(&input.file.name).is_none())
    }

    fn are_marker_and_outputs_gone(&self, outputs: &[Original], listing: &Listing) -> bool {
        let mut names = outputs.iter().map(|output| &output.file.name).chain(&self.intent.marker);
        names.all(|name| listing.file(name).is_none())
    }

    /// Returns the body of a record that says to proceed, be it ours or one that came first.
    async fn decide<T: Serialize + DeserializeOwned>(&self, step: &str, decision: Decision<T>) -> Result<Option<T>> {
        Ok(match self.journal.append(step, decision).await?.0 {
            Decision::Proceed(body) => Some(body),
            Decision::Abort(_) => None,
        })
    }

    /// Stops a reversal that has not been decided, so that no input can come back later.
    pub(super) async fn settle_reversal(&self, reason: &str) -> Result<Reversal> {
        let journal = &self.journal;
        let intent = &self.intent;
        let store = &journal.table.root.store;
        if store.keeps_retired() || self.decide::<()>(RESTORING, Decision::Abort(reason.into())).await?.is_none() {
            return Ok(Reversal::NotBegun);
        }
        let restored: Option<Vec<RestoredInput>> = self.decide(RESTAGED, Decision::Abort(reason.into())).await?;
        if restored.is_some() && self.decide::<()>(RESTORED, Decision::Abort(reason.into())).await?.is_some() {
            return Ok(Reversal::Decided);
        }
        let mut restored = restored.unwrap_or_default();
        restored.retain(|input| input.index < intent.inputs.len());
        let uploads = (0..intent.inputs.len()).map(|index| journal.restored_slot(intent, index));
        let copies = restored.iter().map(|input| journal.withdrawn_copy_slot(intent, input.index));
        store.unstage(&Vec::from_iter(uploads.chain(copies))).await?;
        Ok(Reversal::CutShort(restored))
    }
}
