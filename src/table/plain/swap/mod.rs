//! A swap replaces inputs by outputs. This file has the order of its durable writes, and settles any prefix of them.
//!
//! | step | write | after a crash here |
//! |---|---|---|
//! | 1 | the lease (the caller's) | |
//! | 2 | record 0, the intent | roll back |
//! | 3, 4 | staged outputs and marker, kept originals | roll back |
//! | 5 | for a task, *abort* in its group's earlier [`attempts`]; record 1, staged | roll back |
//! | 6 | the [`marker`](marker); published outputs; then a listing | roll back |
//! | 7 | record 2, commit | roll forward |
//! | 8 | deleted inputs, witnesses last; the removed marker; record 3, the end | roll forward |
//!
//! A rescuer tries to write *abort* as records 1 and 2. Each record is created only if absent, so
//! the holder and its rescuers always agree on the direction, however long any of them stalls.
//! [`roll`] has what each direction does, and [`reverse`] the way back from a delete that is refused for good.

pub mod attempts;
pub mod marker;
pub mod rescue;
pub mod reverse;
mod roll;
mod withdraw;

use std::ops::Range;
use std::time::Duration;

use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::Original;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::backup::{self, Originals};
use super::journal::{
    COMMIT, Decision, END, End, INTENT, Intent, Journal, Planned, Purpose, STAGED, StagedFiles, SwapId,
};
use super::lease::Lease;
use crate::store::{Listing, Location, Staged};
use crate::table::baseline::Baseline;
use crate::table::owners;
use reverse::Reversal;

/// These are the outputs, staged and verified.
#[derive(Default)]
pub struct Produced {
    /// Each file comes with the hash of its content.
    pub files: Vec<(Staged, String)>,
    pub rows: u64,
}

#[derive(Debug)]
pub enum Outcome {
    /// `window` is how long the old and the new files were both in the table.
    Committed { window: Duration, notes: Vec<String> },
    /// The table is as it was.
    Abandoned { cause: Error, notes: Vec<String> },
    /// Queries fail, or count rows twice, until the swap is settled.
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
        baseline: &Baseline,
        originals: &Originals,
        stop: &CancellationToken,
        produce: impl Future<Output = Result<Produced>>,
    ) -> Outcome {
        let journal = &self.journal;
        let intent = &self.intent;
        match journal.append(INTENT, intent.clone()).await {
            Ok((_, true)) => {}
            Ok((_, false)) => {
                return Outcome::Abandoned {
                    cause: Error::new(Kind::Exists, "another run has the same id; run again"),
                    notes: Vec::new(),
                };
            }
            Err(cause) => return Outcome::Abandoned { cause, notes: Vec::new() },
        }
        let mut window = None;
        let mut published = None;
        let steps = async {
            let keep = async { Ok((self.stage_marker().await?, backup::originals(journal, intent, originals).await?)) };
            let (produced, kept) = tokio::join!(or_stop(produce, stop), or_stop(keep, stop));
            let (produced, (marker, kept)) = match (produced, kept) {
                (Err(stopped), Err(cause)) if stopped.is(Kind::Interrupted) => return Err(cause),
                (produced, kept) => (produced?, kept?),
            };
            // Not needed for safety: it spares readers the sight of a swap that is bound to fail.
            self.check_inputs(&self.location().list().await?, baseline).await?;
            if let Some(reason) = owners::refusal_between(&journal.table.root, &self.location()).await? {
                return Err(Error::new(Kind::Changed, reason));
            }
            if stop.is_cancelled() {
                return Err(Error::interrupted());
            }

            for number in baseline.attempts.clone().take_while(|number| *number < journal.id.number) {
                attempts::overtake(Journal::new(&journal.table, &SwapId { number, ..journal.id.clone() }), stop)
                    .await?;
            }
            lease.check()?;
            window = Some(journal.table.actor.open_window());
            let sizes = produced.files.iter().map(|(file, _)| file.size).collect();
            let tokens = if intent.has_shared_names() {
                produced.files.iter().map(|(file, _)| file.token.clone()).collect()
            } else {
                Vec::new()
            };
            let staged = StagedFiles { sizes, tokens, rows: produced.rows, kept };
            proceed(journal.append(STAGED, Decision::Proceed(staged)).await?.0)?;

            published = Some(Instant::now());
            if let Some(marker) = marker {
                journal.table.root.store.publish(vec![marker]).await?;
            }
            self.publish(&produced.files).await?;
            // Of two runs that cannot see each other's lease, each lists after it has published. So at least one sees the other.
            let listing = self.location().list().await?;
            self.check_inputs(&listing, baseline).await?;
            let outputs = self.successors(&produced.files, &listing)?;

            lease.check()?;
            let outputs = proceed(journal.append(COMMIT, Decision::Proceed(outputs)).await?.0)?;

            // After a stall the listing is old, and some stores would delete whatever has an input's name by now.
            lease.check()?;
            let store = &self.journal.table.root.store;
            let in_doubt = store.deletes_in_doubt();
            match self.roll_forward(&outputs, &listing, false).await {
                // A delete that is still on its way could take an input that has been restored.
                Err(error) if error.is(Kind::Denied) && store.deletes_in_doubt() == in_doubt => {
                    Err(match self.restore_inputs(&outputs, originals, lease).await? {
                        0 => error,
                        count => Error::failed(format!("{error}; {count} that had been deleted were uploaded again")),
                    })
                }
                end => end,
            }
        };
        let (settled, cause) = match steps.await {
            Ok(end) => (Ok(end), Error::new(Kind::Changed, "the partition changed during the swap")),
            // The journal, and not the error, says how far we got.
            Err(cause) => (self.settle(&cause.message).await, cause),
        };
        match settled {
            Ok(End { is_committed: true, notes, .. }) => {
                Outcome::Committed { window: published.map(|since| since.elapsed()).unwrap_or_default(), notes }
            }
            Ok(End { needs_a_look: true, notes, .. }) => {
                Outcome::Abandoned { cause: Error::failed(notes.join("; ")), notes: Vec::new() }
            }
            Ok(End { notes, .. }) => Outcome::Abandoned { cause, notes },
            Err(error) if published.is_some() => Outcome::Unsettled(error),
            Err(error) => Outcome::Abandoned {
                cause,
                notes: vec![format!("the next run will clear up what was staged: {error}")],
            },
        }
    }

    /// Finishes the swap in the direction that its journal decides. It is safe to repeat, and beside any other run.
    pub async fn settle(&self, reason: &str) -> Result<End> {
        let abort = || self.journal.append(STAGED, Decision::<StagedFiles>::Abort(reason.into()));
        let Decision::Proceed(staged) = self.making_room(abort).await?.0 else { return self.roll_back(None).await };
        let _window = self.journal.table.actor.open_window();
        let abort = || self.journal.append(COMMIT, Decision::<Vec<Original>>::Abort(reason.into()));
        match self.making_room(abort).await?.0 {
            Decision::Abort(_) => self.roll_back(Some(&staged)).await,
            Decision::Proceed(outputs) => match self.journal.read(END).await? {
                // The partition has moved on since, and is none of this swap's business.
                Some(end) => Ok(end.body),
                None => match self.settle_reversal(reason).await? {
                    Reversal::Decided => self.roll_back(Some(&staged)).await.map_err(|error| {
                        Error::new(error.kind, format!("{error}; the swap is being rolled back, so keep the old files"))
                    }),
                    Reversal::CutShort(restored) => self.settle_cut_short(&outputs, &restored).await,
                    Reversal::NotBegun => self.roll_forward(&outputs, &self.location().list().await?, false).await,
                },
            },
        }
    }

    /// Staged outputs can fill the disk that a record must be written to. It is safe to destroy them at any step.
    pub async fn making_room<T, F: Future<Output = Result<T>>>(&self, write: impl Fn() -> F) -> Result<T> {
        match write().await {
            Err(_) if self.journal.table.root.store.keeps_retired() && self.unstage().await.is_ok() => write().await,
            written => written,
        }
    }

    /// Splits the first `count` outputs into the leaders and the rest.
    pub(super) fn waves(&self, count: usize) -> [Range<usize>; 2] {
        let count = count.min(self.intent.outputs.len());
        [0..self.intent.leaders.min(count), self.intent.leaders.min(count)..count]
    }

    async fn publish(&self, files: &[(Staged, String)]) -> Result<()> {
        let store = &self.journal.table.root.store;
        for indexes in self.waves(files.len()) {
            store
                .publish(
                    indexes
                        .map(|index| (self.journal.output_slot(&self.intent, index), files[index].0.clone()))
                        .collect(),
                )
                .await?;
        }
        Ok(())
    }

    /// Returns the files that hold the inputs' rows from now on, as the listing has them.
    fn successors(&self, published: &[(Staged, String)], listing: &Listing) -> Result<Vec<Original>> {
        if let Purpose::SetAside { holders } = &self.intent.purpose {
            return match holders.iter().find(|holder| !listing.holds(&holder.file.name, &holder.file.identity)) {
                Some(gone) => Err(Error::new(Kind::Changed, format!("{} was removed or overwritten", gone.file.name))),
                None => Ok(holders.clone()),
            };
        }
        let in_place = |(planned, (staged, content)): (&Planned, &(Staged, String))| {
            let entry = listing.file(&planned.name).filter(|entry| entry.size == staged.size)?;
            Some(Original { file: entry.into(), content: content.clone() })
        };
        let outputs: Option<Vec<_>> = self.intent.outputs.iter().zip(published).map(in_place).collect();
        outputs.ok_or_else(|| Error::new(Kind::Changed, "a new file was removed as soon as it was published"))
    }

    async fn check_inputs(&self, listing: &Listing, baseline: &Baseline) -> Result<()> {
        let changed = |name: &str, what: &str| {
            Err(Error::new(Kind::Changed, format!("{name} {what} while the group was being rewritten")))
        };
        let index = listing.index();
        if let Some(input) =
            self.intent.inputs.iter().find(|input| !index.holds(&input.file.name, &input.file.identity))
        {
            return changed(&input.file.name, "was removed or overwritten");
        }
        if let Some(reason) = self.foreign_claim(listing).await? {
            return Err(Error::new(Kind::Changed, reason));
        }
        let is_own = |name: &str| self.intent.outputs.iter().any(|output| output.name == name);
        baseline
            .conflict(listing, &self.journal.id.run, is_own)
            .map_or(Ok(()), |entry| changed(&entry.name, "was published by another run"))
    }

    /// Says why the swap's files are another tool's by now: its log has appeared, or its markers hide some of them.
    pub async fn foreign_claim(&self, listing: &Listing) -> Result<Option<String>> {
        let location = self.location();
        let intent = &self.intent;
        let hidden = owners::uncommitted(&location, listing).await?;
        match intent.names().find(|name| hidden.contains(*name)) {
            Some(name) => Ok(Some(format!("a _started_ or _committed_ marker hides {name} from readers"))),
            None => owners::refusal_of(&location, listing).await,
        }
    }

    pub(super) fn location(&self) -> Location {
        self.journal.table.partition(&self.intent.path).location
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
