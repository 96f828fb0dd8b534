//! A swap is settled by rolling it back or forward. Both are safe to repeat, and beside any other run.

use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::Original;
use lakepress_core::text;

use super::Swap;
use crate::store::ranged::{self, find_all};
use crate::store::{Listing, Retired};
use crate::table::plain::journal::{END, End, Purpose, StagedFiles};

impl Swap {
    /// Rolls the swap back. If `staged` is given, some of those outputs may have been published.
    pub(super) async fn roll_back(&self, staged: Option<&StagedFiles>) -> Result<End> {
        let journal = &self.journal;
        let intent = &self.intent;
        // First, so that a holder who wakes up has nothing left to publish.
        self.clear_staged(staged.is_some() || intent.has_shared_names()).await?;
        // Once the swap has ended, a name that was not its alone may be another swap's.
        let is_over = journal.read::<End>(END).await?.is_some() && intent.has_shared_names();
        let end = match staged.filter(|staged| !staged.sizes.is_empty() && !is_over) {
            Some(staged) => self.withdraw(staged).await?,
            None => End::default(),
        };
        if staged.is_some() {
            self.remove_marker().await?;
        }
        journal.table.state.store.remove_tree(&journal.kept_folder(intent.keep_seconds).folder).await?;
        self.end(end).await
    }

    /// Destroys all that the swap may have staged.
    pub async fn unstage(&self) -> Result<()> {
        self.clear_staged(true).await
    }

    /// A swap that was aborted at record 1 is never published, so it needs no fence.
    async fn clear_staged(&self, needs_fence: bool) -> Result<()> {
        let journal = &self.journal;
        let intent = &self.intent;
        let outputs = (0..intent.outputs.len()).map(|index| journal.output_slot(intent, index));
        let mut slots = Vec::from_iter(journal.marker_slot(intent).into_iter().chain(outputs));
        let store = &journal.table.root.store;
        // A crash may have cut short the copy of an output that was being withdrawn, and the output may have gone since.
        if needs_fence && !store.keeps_retired() {
            slots.extend((0..intent.outputs.len()).map(|index| journal.withdrawn_copy_slot(intent, index)));
        }
        if needs_fence {
            store.unstage(&slots).await?;
        } else {
            store.discard(&slots).await?;
        }
        journal.table.state.store.unstage(&[journal.archive_slot(intent)]).await
    }

    /// Rolls the swap forward. It only deletes, and only after seeing every output in place. Inputs that
    /// `may_be_restored` are known by their content.
    pub(super) async fn roll_forward(
        &self,
        outputs: &[Original],
        listing: &Listing,
        may_be_restored: bool,
    ) -> Result<End> {
        let journal = &self.journal;
        let intent = &self.intent;
        let location = self.location();
        let found = find_all(&location, listing, outputs).await?;
        if found.iter().any(Option::is_none) {
            return self.settle_without_outputs(outputs, listing).await;
        }
        let identities = if !may_be_restored
            && outputs.iter().all(|output| listing.holds(&output.file.name, &output.file.identity))
        {
            intent.inputs.iter().map(|input| input.file.identity.clone()).collect()
        } else {
            self.identities_in_a_copy(listing).await?
        };
        let name_of = |index: usize| &intent.inputs[index].file.name;
        let mut notes = Vec::new();
        let mut checksums = Vec::new();
        let listing = listing.index();
        let first_witness = intent.inputs.len() - intent.witnesses;
        for indexes in [0..first_witness, first_witness..intent.inputs.len()] {
            // A store that moves files aside is asked about all of them, to finish a move that a crash cut short.
            let (indexes, others): (Vec<_>, Vec<_>) = indexes.partition(|&index| {
                location.store.keeps_retired() || listing.holds(name_of(index), &identities[index])
            });
            let files =
                indexes.iter().map(|&index| (journal.input_slot(intent, index), identities[index].clone())).collect();
            let mut changed: Vec<_> =
                others.into_iter().filter(|&index| listing.file(name_of(index)).is_some()).collect();
            let mut failed: Vec<_> = Vec::new();
            for (index, outcome) in indexes.into_iter().zip(location.store.retire(files).await) {
                match outcome {
                    Ok(Retired::Gone) => checksums.extend(
                        listing.file(&format!(".{}.crc", name_of(index))).map(|entry| location.key(&entry.name)),
                    ),
                    Ok(Retired::Changed) => changed.push(index),
                    Err(error) => failed.push((name_of(index).as_str(), error)),
                }
            }
            if let Some((_, error)) = failed.first() {
                let kind =
                    if failed.iter().all(|(_, error)| error.is(Kind::Denied)) { Kind::Denied } else { Kind::Failed };
                let names: Vec<_> = failed.iter().map(|(name, _)| *name).take(10).collect();
                return Err(Error::new(
                    kind,
                    format!(
                        "{} could not be deleted ({}): {error}",
                        text::counted(failed.len(), "old file"),
                        names.join(", ")
                    ),
                ));
            }
            notes.extend(changed.into_iter().map(|index| {
                format!(
                    "{} was overwritten during the swap, so its old rows are in the table too",
                    location.store.url(&location.key(name_of(index)))
                )
            }));
        }
        self.remove_marker().await?;
        if let Err(error) = location.store.remove(checksums).await {
            notes.push(error.message);
        }
        self.end(End { is_committed: true, notes, ..End::default() }).await
    }

    /// Returns the inputs' identities in a table that has been copied since the commit, be they in place or kept.
    async fn identities_in_a_copy(&self, listing: &Listing) -> Result<Vec<String>> {
        let location = self.location();
        let folder = self.journal.kept_folder(self.intent.keep_seconds);
        let kept = if location.store.keeps_retired() { folder.list().await? } else { Listing::default() };
        let mut identities = Vec::new();
        for (index, input) in self.intent.inputs.iter().enumerate() {
            let found = match kept.file(&self.journal.input_slot(&self.intent, index).holding[folder.folder.len()..]) {
                Some(entry) => ranged::is_same(&folder, entry, input).await?.then_some(entry),
                None => ranged::find(&location, listing, input).await?,
            };
            identities.push(found.map_or(&input.file.identity, |entry| &entry.identity).clone());
        }
        Ok(identities)
    }

    /// Settles a swap that was committed, but whose outputs someone has removed or replaced since.
    async fn settle_without_outputs(&self, outputs: &[Original], listing: &Listing) -> Result<End> {
        let inputs = &self.intent.inputs;
        let location = self.location();
        let inputs_left = find_all(&location, listing, inputs).await?.iter().flatten().count();
        let outputs_left = outputs.iter().filter(|output| listing.file(&output.file.name).is_some()).count();
        let found = format!(
            "{} was changed after its swap was committed: it holds {outputs_left} of {} and {inputs_left} of {}",
            location.url(),
            text::counted(outputs.len(), "new file"),
            text::counted(inputs.len(), "old file"),
        );
        let advice = match inputs_left {
            0 => None,
            // What is still there of files that had come back is judged anew by the next run.
            _ if matches!(self.intent.purpose, Purpose::SetAside { .. }) => None,
            _ if inputs_left == inputs.len() => {
                (outputs_left > 0).then(|| "the old files are whole, so remove the new ones".into())
            }
            _ => Some(format!(
                "neither set is whole. Put the new files back as they were; or, to give up all of the group's rows, remove the old ones. What is kept of the other old files is in {}",
                self.journal.kept_folder(self.intent.keep_seconds).url()
            )),
        };
        if let Some(advice) = advice {
            return Err(Error::failed(format!("{found}. Nothing more is deleted: {advice}")));
        }
        self.remove_marker().await?;
        self.end(End {
            is_committed: true,
            notes: vec![format!("{found}; nothing was brought back")],
            ..End::default()
        })
        .await
    }

    async fn end(&self, end: End) -> Result<End> {
        let state = &self.journal.table.state.store;
        state.remove_tree(&self.journal.staged_folder().folder).await?;
        let (end, _) = self.journal.append(END, end).await?;
        if self.intent.keep_seconds == 0 && self.journal.table.root.store.keeps_retired() {
            // If this fails, the next run finds the folder expired.
            let _ = state.remove_tree(&self.journal.kept_folder(0).folder).await;
        }
        Ok(end)
    }
}
