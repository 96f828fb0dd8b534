//! The order of durable writes by which outputs replace inputs, and how any prefix of it is settled.
//!
//! | step | write | after a crash here |
//! |---|---|---|
//! | 1 | the lease (the caller's) | |
//! | 2 | record 0, the intent | roll back |
//! | 3, 4 | staged outputs, kept originals | roll back |
//! | 5 | record 1, staged | roll back |
//! | 6 | published outputs; then a listing | roll back |
//! | 7 | record 2, commit | roll forward |
//! | 8 | deleted inputs, witnesses last; record 3, the end | roll forward |
//!
//! A rescuer tries to write *abort* as records 1 and 2. Each record is created only if absent, so
//! the holder and its rescuers always agree on the direction, however long any of them stalls.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::journal::{COMMIT, Decision, END, End, INTENT, Intent, Journal, Planned, STAGED, StagedFiles};
use super::keep::{self, Download};
use super::lease::Lease;
use crate::error::{Error, Kind, Result, optional};
use crate::model::file::{Entry, FileRef};
use crate::model::{run_id, text};
use crate::store::ranged::{self, RangedFile};
use crate::store::{Listing, Location, Read, Retired, Slot, Staged};

/// What the plan saw of other runs' work, so that what they publish later stands out.
#[derive(Clone, Debug, Default)]
pub struct Seen {
    /// The files whose names carry a run id.
    pub outputs: BTreeSet<String>,
    /// Files that our inputs replaced, and that an `undo` would bring back first.
    pub absent: BTreeSet<String>,
}

impl Seen {
    /// A file that another run has published since the plan was made.
    pub fn rival<'a>(&self, listing: &'a Listing, run: &str) -> Option<&'a Entry> {
        let is_new_output =
            |name: &String| run_id::of_name(name).is_some_and(|found| found != run) && !self.outputs.contains(name);
        listing.files.iter().find(|entry| is_new_output(&entry.name) || self.absent.contains(&entry.name))
    }
}

/// The outputs, staged and proven.
pub struct Produced {
    pub files: Vec<Staged>,
    pub rows: u64,
}

#[derive(Debug)]
pub enum Outcome {
    /// `window` is how long a reader could see rows twice.
    Committed { window: Duration, notes: Vec<String> },
    /// The table is as it was.
    Abandoned { cause: Error, notes: Vec<String> },
    /// Rows may show twice until the swap is settled.
    Unsettled(Error),
}

pub struct Swap {
    pub journal: Journal,
    pub intent: Intent,
}

impl Swap {
    /// Runs steps 2 to 8. `produce` is step 3, and is not polled before the intent is durable.
    /// `stop` ends steps 3 and 4, and is set if either fails; a swap that gets past them is finished.
    pub async fn run(
        &self,
        lease: &Lease,
        seen: &Seen,
        downloads: &[Download],
        stop: &CancellationToken,
        produce: impl Future<Output = Result<Produced>>,
    ) -> Outcome {
        let (journal, intent) = (&self.journal, &self.intent);
        match journal.append(INTENT, intent.clone()).await {
            Ok((_, true)) => {}
            Ok((_, false)) => {
                return Outcome::Abandoned {
                    cause: Error::failed("another run has the same id; run again"),
                    notes: Vec::new(),
                };
            }
            Err(cause) => return Outcome::Abandoned { cause, notes: Vec::new() },
        }
        let mut published = None;
        let steps = async {
            let (produced, kept) =
                tokio::join!(or_stop(produce, stop), or_stop(keep::originals(journal, intent, downloads), stop));
            let (produced, kept) = match (produced, kept) {
                (Err(stopped), Err(cause)) if stopped.is(Kind::Interrupted) => return Err(cause),
                (produced, kept) => (produced?, kept?),
            };
            // Not needed for safety: it spares readers the sight of a swap that is bound to fail.
            self.check_inputs(&self.place().list().await?, seen)?;
            if stop.is_cancelled() {
                return Err(Error::interrupted());
            }

            lease.check()?;
            let sizes = produced.files.iter().map(|file| file.size).collect();
            proceed(
                journal.append(STAGED, Decision::Proceed(StagedFiles { sizes, rows: produced.rows, kept })).await?.0,
            )?;

            published = Some(Instant::now());
            self.publish(&produced.files).await?;
            // Of two runs that cannot see each other's lease, each lists after it has published. So at least one sees the other.
            let listing = self.place().list().await?;
            self.check_inputs(&listing, seen)?;
            let in_place = |(planned, staged): (&Planned, &Staged)| {
                listing.file(&planned.name).filter(|entry| entry.size == staged.size).map(FileRef::from)
            };
            let outputs: Option<Vec<_>> = intent.outputs.iter().zip(&produced.files).map(in_place).collect();
            let outputs = outputs
                .ok_or_else(|| Error::new(Kind::Changed, "a new file was removed as soon as it was published"))?;

            lease.check()?;
            let outputs = proceed(journal.append(COMMIT, Decision::Proceed(outputs)).await?.0)?;

            // After a stall the listing is old, and some stores would delete whatever has an input's name by now.
            lease.check()?;
            self.roll_forward(&outputs, &listing).await
        };
        let (settled, cause) = match steps.await {
            Ok(end) => (Ok(end), Error::new(Kind::Changed, "the partition changed during the swap")),
            // The journal, and not the error, says how far we got.
            Err(cause) => (self.settle(&cause.message).await, cause),
        };
        match settled {
            Ok(End { is_committed: true, notes }) => {
                Outcome::Committed { window: published.map(|since| since.elapsed()).unwrap_or_default(), notes }
            }
            Ok(End { notes, .. }) => Outcome::Abandoned { cause, notes },
            Err(error) if published.is_some() => Outcome::Unsettled(error),
            Err(error) => Outcome::Abandoned {
                cause,
                notes: vec![format!("the next run will clear up what was staged: {error}")],
            },
        }
    }

    /// Finishes the swap in the direction that its journal decides. Safe to repeat, and beside any other run.
    pub async fn settle(&self, reason: &str) -> Result<End> {
        let Decision::Proceed(staged) =
            self.journal.append(STAGED, Decision::<StagedFiles>::Abort(reason.into())).await?.0
        else {
            return self.roll_back(&[]).await;
        };
        match self.journal.append(COMMIT, Decision::<Vec<FileRef>>::Abort(reason.into())).await?.0 {
            Decision::Abort(_) => self.roll_back(&staged.sizes).await,
            Decision::Proceed(outputs) => match self.journal.read(END).await? {
                // The partition has moved on since, and is none of this swap's business.
                Some(end) => Ok(end.body),
                None => self.roll_forward(&outputs, &self.place().list().await?).await,
            },
        }
    }

    /// `sizes` are those of the outputs that may have been published.
    async fn roll_back(&self, sizes: &[u64]) -> Result<End> {
        let (journal, intent) = (&self.journal, &self.intent);
        // First, so that a holder who wakes up has nothing left to publish.
        self.unstage().await?;
        let ended = journal.read::<End>(END).await?;
        // Once the swap has ended, a name that was not its alone may be another swap's.
        let is_over = ended.is_some() && intent.outputs.iter().any(|output| output.content.is_some());
        let notes = if sizes.is_empty() || is_over { Vec::new() } else { self.withdraw(sizes).await? };

        journal.table.state.store.remove_tree(&journal.kept_folder(intent.keep_seconds).folder).await?;
        self.end(End { is_committed: false, notes }).await
    }

    /// Destroys all that the swap may have staged.
    pub async fn unstage(&self) -> Result<()> {
        let (journal, intent) = (&self.journal, &self.intent);
        let slots: Vec<_> = (0..intent.outputs.len()).map(|index| journal.output_slot(intent, index)).collect();
        journal.table.root.store.unstage(&slots).await?;
        journal.table.state.store.unstage(&[journal.archive_slot(intent)]).await
    }

    /// Takes published outputs out of the table. If an input has gone, they may be the last copy of its rows, and are kept.
    async fn withdraw(&self, sizes: &[u64]) -> Result<Vec<String>> {
        let (journal, intent, place) = (&self.journal, &self.intent, self.place());
        let (listing, held) = (place.list().await?, journal.withdrawn_folder());
        let lost =
            intent.inputs.iter().map(|input| &input.file).find(|file| !listing.holds(&file.name, &file.identity));
        for indexes in self.waves(sizes.len()).into_iter().rev() {
            let mut files = Vec::new();
            for (index, planned) in indexes.map(|index| (index, &intent.outputs[index])) {
                let Some(entry) = listing.file(&planned.name) else { continue };
                if planned.content.is_some()
                    && (entry.size != sizes[index]
                        || optional(ranged::content_hash(&place, entry).await)? != planned.content)
                {
                    continue;
                }
                let slot = journal.slot(intent, &planned.name, &held, index);
                if lost.is_some() && !place.store.keeps_retired() && !held.store.exists(&slot.holding).await? {
                    let copy = Slot {
                        key: slot.holding.clone(),
                        holding: journal.staged_folder().key(&format!("{index}.withdrawn")),
                    };
                    // An earlier attempt may have been cut short.
                    held.store.unstage(std::slice::from_ref(&copy)).await?;
                    let body = RangedFile::new(place.store.clone(), Read::listed(&place.folder, entry), 0..entry.size);
                    let written = keep::write(&held, &copy, Arc::new(body), &keep::protection_of_kept(intent)).await;
                    held.store.unstage(&[copy]).await.and(written)?;
                }
                files.push((slot, entry.identity.clone()));
            }
            place.store.retire(files).await.into_iter().try_for_each(|outcome| outcome.map(drop))?;
        }
        let Some(lost) = lost else { return held.store.remove_tree(&held.folder).await.map(|()| Vec::new()) };
        let is_any_held = !held.store.list_tree(&held.folder, 1).await?.is_empty();
        let fate = if is_any_held {
            format!("the new files were withdrawn, and are kept in {} until you delete them", held.url())
        } else {
            "its old rows were not brought back".into()
        };
        Ok(vec![format!(
            "{} was removed or overwritten during the swap; {fate}",
            place.store.url(&place.key(&lost.name))
        )])
    }

    /// Only deletes, and only after seeing every output in place.
    async fn roll_forward(&self, outputs: &[FileRef], listing: &Listing) -> Result<End> {
        let (journal, intent, place) = (&self.journal, &self.intent, self.place());
        let is_there = |file: &FileRef| listing.holds(&file.name, &file.identity);
        if !outputs.iter().all(is_there) {
            return self.settle_without_outputs(outputs, listing).await;
        }
        let mut notes = Vec::new();
        let first_witness = intent.inputs.len() - intent.witnesses;
        for indexes in [0..first_witness, first_witness..intent.inputs.len()] {
            // A store that moves files aside is asked about all of them, to finish a move that a crash cut short.
            let (indexes, others): (Vec<_>, Vec<_>) =
                indexes.partition(|&index| place.store.keeps_retired() || is_there(&intent.inputs[index].file));
            let name_of = |index: usize| &intent.inputs[index].file.name;
            let files = indexes
                .iter()
                .map(|&index| (journal.input_slot(intent, index), intent.inputs[index].file.identity.clone()))
                .collect();
            let (mut changed, mut failed): (Vec<_>, Vec<_>) =
                (others.into_iter().filter(|&index| listing.file(name_of(index)).is_some()).collect(), Vec::new());
            let mut checksums = Vec::new();
            for (index, outcome) in indexes.into_iter().zip(place.store.retire(files).await) {
                match outcome {
                    Ok(Retired::Gone) => checksums
                        .extend(listing.file(&format!(".{}.crc", name_of(index))).map(|entry| place.key(&entry.name))),
                    Ok(Retired::Changed) => changed.push(index),
                    Err(error) => failed.push((name_of(index).as_str(), error)),
                }
            }
            if let Some((_, error)) = failed.first() {
                let names: Vec<_> = failed.iter().map(|(name, _)| *name).take(10).collect();
                return Err(Error::failed(format!(
                    "{} could not be deleted ({}): {error}",
                    text::counted(failed.len(), "old file"),
                    names.join(", ")
                )));
            }
            notes.extend(changed.into_iter().map(|index| {
                format!(
                    "{} was overwritten during the swap, so its old rows are in the table too",
                    place.store.url(&place.key(name_of(index)))
                )
            }));
            notes.extend(place.store.remove(checksums).await.err().map(|error| error.message));
        }
        self.end(End { is_committed: true, notes }).await
    }

    /// The swap was committed, but someone has removed or replaced outputs since.
    async fn settle_without_outputs(&self, outputs: &[FileRef], listing: &Listing) -> Result<End> {
        let inputs = &self.intent.inputs;
        let inputs_left = inputs
            .iter()
            .filter(|input| listing.file(&input.file.name).is_some_and(|entry| entry.size == input.file.size))
            .count();
        let outputs_left = outputs.iter().filter(|output| listing.file(&output.name).is_some()).count();
        let found = format!(
            "{} was changed after its swap was committed: it holds {outputs_left} of {} and {inputs_left} of {}",
            self.place().url(),
            text::counted(outputs.len(), "new file"),
            text::counted(inputs.len(), "old file"),
        );
        if inputs_left > 0 && outputs_left > 0 {
            let kept = self.journal.kept_folder(self.intent.keep_seconds).url();
            return Err(Error::failed(format!(
                "{found}. Nothing more is deleted: remove either the old files or the new ones by hand; kept originals are in {kept}"
            )));
        }
        self.end(End { is_committed: true, notes: vec![format!("{found}; nothing was deleted or brought back")] }).await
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

    /// The leaders among the first `count` outputs, and then the rest.
    fn waves(&self, count: usize) -> [Range<usize>; 2] {
        let count = count.min(self.intent.outputs.len());
        [0..self.intent.leaders.min(count), self.intent.leaders.min(count)..count]
    }

    async fn publish(&self, files: &[Staged]) -> Result<()> {
        let store = &self.journal.table.root.store;
        for indexes in self.waves(files.len()) {
            store
                .publish(
                    indexes
                        .map(|index| (self.journal.output_slot(&self.intent, index), files[index].clone()))
                        .collect(),
                )
                .await?;
        }
        Ok(())
    }

    fn check_inputs(&self, listing: &Listing, seen: &Seen) -> Result<()> {
        let changed = |name: &str, what: &str| {
            Err(Error::new(Kind::Changed, format!("{name} {what} while the group was being rewritten")))
        };
        if let Some(input) =
            self.intent.inputs.iter().find(|input| !listing.holds(&input.file.name, &input.file.identity))
        {
            return changed(&input.file.name, "was removed or overwritten");
        }
        seen.rival(listing, &self.journal.id.run)
            .map_or(Ok(()), |entry| changed(&entry.name, "was published by another run"))
    }

    fn place(&self) -> Location {
        self.journal.table.partition(&self.intent.path).place
    }
}

fn proceed<T>(decision: Decision<T>) -> Result<T> {
    match decision {
        Decision::Proceed(value) => Ok(value),
        Decision::Abort(_) => Err(Error::failed("this run stalled for so long that another rolled its swap back")),
    }
}

async fn or_stop<T>(step: impl Future<Output = Result<T>>, stop: &CancellationToken) -> Result<T> {
    step.await.inspect_err(|_| stop.cancel())
}
