//! Puts a swap's originals back. It is the same swap reversed, with a journal of its own.

use std::ops::Range;
use std::sync::Arc;

use futures::{StreamExt, stream};
use lakepress_core::error::{Error, Kind, Result, optional, unless_denied};
use lakepress_core::file::{Key, Obstacle, Original, Protection};
use lakepress_core::spill::{Source, Stoppable};
use serde::de::IgnoredAny;
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;

use super::PlainPartition;
use super::backup::Originals;
use super::cipher::{self, Cipher};
use super::duplicates::set_aside;
use super::history::{History, Past};
use super::journal::{
    self, Decision, END, INTENT, Intent, Journal, Kept, Planned, Purpose, RESCUER, STAGED, StagedFiles, Steps, SwapId,
};
use super::lease::Lease;
use super::swap::{Outcome, Produced, Swap};
use crate::model::names::{self, Namer};
use crate::store::ranged::RangedFile;
use crate::store::{Listing, Location, Read, Staged};
use crate::table::baseline::Baseline;
use crate::table::markers;

/// Originals up to this size are downloaded once; larger ones once for their hash and once to be staged.
const HELD_BYTES: u64 = 4 << 20;
const FILES_AT_ONCE: usize = 16;

/// A swap that qualifies to be undone.
pub struct Undo {
    of: Journal,
    kept_folder: Location,
    swap: Swap,
    seen: Baseline,
    /// In the order of the swap's outputs.
    originals: Vec<(Original, Origin)>,
    rows: u64,
    pub has_new_names: bool,
}

/// Where an original's bytes are.
struct Origin {
    place: Location,
    read: Read,
    range: Range<u64>,
    is_whole_file: bool,
    /// With the file's index, if it is encrypted.
    cipher: Option<(Cipher, usize)>,
}

/// Whether a run that worked on the swap, and did not end it, may still wake up and delete by name.
async fn may_wake(journal: &Journal, steps: &Steps) -> Result<bool> {
    let finisher = journal.read::<IgnoredAny>(END).await?.map(|record| record.token);
    for step in steps.keys().filter(|step| *step == INTENT || step.starts_with(RESCUER)) {
        let Some(record) = journal.read::<IgnoredAny>(step).await? else { continue };
        if Some(&record.token) != finisher.as_ref()
            && journal.table.actor.machine.is_alive(&record.process) != Some(false)
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The swap itself deletes the originals' names. So do the roll back of an earlier attempt to undo it, and a swap that sets files aside.
async fn needs_new_names(partition: &PlainPartition, of: &SwapId) -> Result<bool> {
    for (id, steps) in journal::index(&partition.table, Some(&partition.id)).await? {
        let journal = Journal::new(&partition.table, &id);
        let deletes_names = async || {
            Ok::<_, Error>(match journal.read_intent().await?.map(|intent| intent.body.purpose) {
                Some(Purpose::Undo { of: other }) => other == *of,
                purpose => matches!(purpose, Some(Purpose::SetAside { .. })),
            })
        };
        let was_rescued = steps.keys().any(|step| step.starts_with(RESCUER));
        if was_rescued && (id == *of || deletes_names().await?) && may_wake(&journal, &steps).await? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Why other tools' work forbids the swap for now.
async fn obstacle(partition: &PlainPartition, swap: &Swap, listing: &Listing) -> Result<Option<String>> {
    let place = &partition.place;
    let table = &partition.table;
    if let Some(reason) = swap.foreign_claim(listing).await?.or(markers::refusal_above(place).await?) {
        return Ok(Some(reason));
    }
    let now = table.actor.machine.now();
    let at_root = if partition.path.is_empty() {
        None
    } else {
        markers::active_writer(&table.root, &table.root.list().await?, now).await?
    };
    if let Some(staging) = at_root.or(markers::active_writer(place, listing, now).await?) {
        return Ok(Some(format!("a job has written to {staging} within a day; remove it if that job is dead")));
    }
    // A roll back aborts every upload to the names that the swap journals.
    let keys =
        swap.intent.outputs.iter().filter(|output| output.content.is_some()).map(|output| place.key(&output.name));
    // A dry run needs only read access.
    let open = unless_denied(place.store.being_written(keys.collect()).await)?;
    Ok(open.map(|key| format!("an upload to {} is open; wait for it, or abort it", place.store.url(&key))))
}

/// What an undo needs to know besides the journal.
pub struct Terms {
    /// That of the new swap.
    pub number: u32,
    /// From the footers of the files that are taken away.
    pub key: Option<Key>,
    pub uses_marker: bool,
    pub allows_replicated: bool,
}

/// The files that an undo takes away, and the key of the originals.
async fn successors(
    partition: &PlainPartition,
    past: &Past,
    history: &History,
    listing: &Listing,
    key: Option<Key>,
) -> Result<(Vec<Original>, Option<Key>)> {
    let find = async |output: &Original| {
        history.find_output(&partition.place, listing, output).await?.ok_or_else(|| {
            Error::unsupported(format!(
                "{} has been removed, changed or compacted again since; if by a later run, undo that one first",
                output.file.name
            ))
        })
    };
    // Files that were set aside come back beside the files that hold their rows.
    if let Purpose::SetAside { holders } = &past.intent.body.purpose {
        let Some(holder) = holders.first().filter(|_| !partition.place.store.keeps_retired()) else {
            return Ok((Vec::new(), None));
        };
        return Ok((Vec::new(), Some(set_aside::key_of(&past.id, &partition.place, &find(holder).await?).await?)));
    }
    let mut found = Vec::new();
    for output in &past.outputs {
        found.push(find(output).await?);
    }
    Ok((found, key))
}

/// That of the files which are taken away, as it is now: someone may have closed the rows since the run.
async fn present_protection(
    place: &Location,
    files: &[Original],
    recorded: &Protection,
    allows_replicated: bool,
) -> Result<Protection> {
    let mut present: Option<Protection> = None;
    for Original { file, .. } in files {
        let read = Read { wants_protection: true, may_replace: true, ..Read::whole(place.key(&file.name)).part(0..1) };
        let mut found = place.store.read(read).await?.protection;
        let obstacle = found.obstacle.take();
        if let Some(obstacle) = obstacle.filter(|obstacle| !(allows_replicated && *obstacle == Obstacle::Replicated)) {
            return Err(Error::unsupported(format!("{}: {}", file.name, obstacle.reason())));
        }
        found.storage_class.clone_from(&recorded.storage_class);
        // Only root is told the owner of another user's file.
        found.owner = found.owner.or(recorded.owner);
        found.group = found.group.or(recorded.group);
        if present.as_ref().is_some_and(|present| *present != found) {
            return Err(Error::unsupported(format!(
                "{} and {} have come to differ in their permissions, keys or tags; make them alike",
                files[0].file.name, file.name
            )));
        }
        present = Some(found);
    }
    Ok(present.unwrap_or_else(|| recorded.clone()))
}

impl Undo {
    /// Fails with `Unsupported`, and the reason, if the swap does not qualify.
    pub async fn plan(
        partition: &PlainPartition,
        past: &Past,
        history: &History,
        listing: &Listing,
        terms: Terms,
    ) -> Result<Self> {
        let table = &partition.table;
        let old = &past.intent.body;
        let number = terms.number;
        let of = Journal::new(table, &past.id);
        let (inputs, key) = successors(partition, past, history, listing, terms.key).await?;
        if let Some(taken) = old.inputs.iter().find(|input| listing.file(&input.file.name).is_some()) {
            return Err(Error::unsupported(format!("the name {} is taken by another file", taken.file.name)));
        }
        let Some(Decision::Proceed(StagedFiles { kept, rows, .. })) = of.read(STAGED).await?.map(|record| record.body)
        else {
            return Err(Error::unsupported("its journal has expired"));
        };
        let mut origins = origins(partition, &of, old, &kept, key.as_ref()).await?;
        let protection =
            present_protection(&partition.place, &inputs, &old.protection, terms.allows_replicated).await?;
        // A link would bring a file back with its old permissions.
        origins.iter_mut().for_each(|origin| origin.is_whole_file &= protection == old.protection);

        let run = &table.actor.run_id;
        let has_new_names = needs_new_names(partition, &past.id).await?;
        let name = |(index, original): (usize, &Original)| {
            let name = &original.file.name;
            if has_new_names {
                Planned {
                    name: Namer::new([name.as_str()].into_iter(), names::bucket(name).as_ref(), run, number)
                        .output(index),
                    content: None,
                }
            } else {
                Planned { name: name.clone(), content: Some(original.content.clone()) }
            }
        };
        // Reversed, so that the witnesses lead: from the first file on, any run can see that a swap is open.
        let outputs: Vec<_> = old.inputs.iter().rev().enumerate().map(name).collect();
        let mut seen = Baseline::of(listing);
        seen.outputs.extend(outputs.iter().map(|output| output.name.clone()));
        let mut intent = Intent {
            inputs,
            outputs,
            leaders: old.witnesses,
            protection,
            ..Intent::new(partition, Purpose::Undo { of: past.id.clone() })
        };
        if let Some(first) = intent.inputs.first().filter(|_| terms.uses_marker) {
            let bucket = names::bucket(&first.file.name);
            intent.marker = Some(Namer::new(intent.names().map(String::as_str), bucket.as_ref(), run, number).marker());
        }
        let swap = Swap {
            journal: Journal::new(table, &SwapId { run: run.clone(), partition: partition.id.clone(), number }),
            intent,
        };
        if let Some(reason) = obstacle(partition, &swap, listing).await? {
            return Err(Error::unsupported(reason));
        }
        let originals = old.inputs.iter().cloned().zip(origins).rev().collect();
        Ok(Self { kept_folder: of.kept_folder(old.keep_seconds), of, swap, seen, originals, rows, has_new_names })
    }

    pub async fn run(&self, lease: &Lease, stop: &CancellationToken) -> Outcome {
        let stop = &stop.child_token();
        let produce = async {
            let stage = async |index: usize| {
                if stop.is_cancelled() {
                    Err(Error::interrupted())
                } else {
                    self.stage(index, stop).await.inspect_err(|_| stop.cancel())
                }
            };
            let staged: Vec<_> =
                stream::iter(0..self.originals.len()).map(stage).buffered(FILES_AT_ONCE).collect().await;
            Ok(Produced { files: Error::first_cause(staged)?, rows: self.rows })
        };
        let outcome = self.swap.run(lease, &self.seen, &Originals::default(), stop, produce).await;
        if matches!(&outcome, Outcome::Committed { notes, .. } if notes.is_empty()) {
            // If this fails they expire as they would have.
            let _ = self.of.table.state.store.remove_tree(&self.kept_folder.folder).await;
        }
        outcome
    }

    async fn stage(&self, index: usize, stop: &CancellationToken) -> Result<(Staged, String)> {
        let (Original { file, content }, Origin { place, read, range, is_whole_file, cipher }) = &self.originals[index];
        let mut bytes: Arc<dyn Source> = if file.size <= HELD_BYTES {
            Arc::new(place.store.read(read.part(range.clone())).await?.bytes)
        } else {
            Arc::new(RangedFile::new(place.store.clone(), read.clone(), range.clone()))
        };
        if let Some((cipher, index)) = cipher {
            bytes = cipher.decrypt(*index, bytes);
        }
        let bytes = Arc::new(Stoppable(bytes, stop.clone()));
        let hashed = bytes.clone();
        if spawn_blocking(move || hashed.content_hash()).await?? != *content {
            return Err(Error::unsupported(format!("the kept copy of {} is not as it was", file.name)));
        }
        let store = &self.of.table.root.store;
        let slot = self.swap.journal.output_slot(&self.swap.intent, index);
        let staged = match if *is_whole_file { store.stage_link(&slot, &read.key).await } else { None } {
            Some(linked) => linked,
            None => store.stage(&slot, Some(bytes), &self.swap.intent.protection).await?,
        };
        Ok((staged, content.clone()))
    }
}

/// Where each of a swap's inputs is kept, once all have been seen to be there.
async fn origins(
    partition: &PlainPartition,
    journal: &Journal,
    intent: &Intent,
    kept: &[Kept],
    key: Option<&Key>,
) -> Result<Vec<Origin>> {
    if kept.len() != intent.inputs.len() {
        return Err(Error::unsupported("its run kept no originals (--keep 0)"));
    }
    let folder = journal.kept_folder(intent.keep_seconds);
    let listing = folder.list().await?;
    let cipher = key.map(Cipher::new).transpose()?;
    let origin = |(index, kept): (usize, &Kept)| {
        let slot = journal.input_slot(intent, index);
        let size = intent.inputs[index].file.size;
        let read = Read::whole(journal.archive_slot(intent).key);
        let in_archive = Origin { place: folder.clone(), read, range: 0..size, is_whole_file: false, cipher: None };
        Ok(match kept {
            Kept::File => Origin { read: Read::whole(slot.holding), is_whole_file: true, ..in_archive },
            Kept::Archived(offset) => Origin { range: *offset..offset + size, ..in_archive },
            Kept::Encrypted(offset) => {
                let no_key =
                    || Error::unsupported("the key of its originals cannot be read from its new files' footers");
                let cipher = Some((cipher.clone().ok_or_else(no_key)?, index));
                Origin { range: *offset..offset + cipher::encrypted_size(size), cipher, ..in_archive }
            }
            Kept::Version(version) => Origin {
                place: partition.place.clone(),
                read: Read { version: Some(version.clone()), ..Read::whole(slot.key) },
                ..in_archive
            },
        })
    };
    let origins: Vec<_> = kept.iter().enumerate().map(origin).collect::<Result<_>>()?;
    let versions =
        origins.iter().filter(|origin| origin.read.version.is_some()).map(|origin| origin.read.part(0..1)).collect();
    let mut versions = partition.place.store.read_all(versions).await.into_iter();
    for (origin, input) in origins.iter().zip(&intent.inputs) {
        let is_there = match origin.read.version.as_ref().and_then(|_| versions.next()) {
            Some(Err(error)) if error.is(Kind::Archived) => false,
            Some(read) => optional(read)?.is_some(),
            None => listing
                .file(&origin.read.key[folder.folder.len()..])
                .is_some_and(|entry| entry.size >= origin.range.end),
        };
        if !is_there {
            return Err(Error::unsupported(format!("the original {} is not kept any more", input.file.name)));
        }
    }
    Ok(origins)
}
