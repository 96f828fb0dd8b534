//! An undo puts a swap's originals back. It is the same swap reversed, with a journal of its own.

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
use super::history::{CommittedSwap, History};
use super::journal::{
    self, Decision, END, INTENT, Intent, Journal, Kept, Planned, Purpose, RESCUER, STAGED, StagedFiles, Steps, SwapId,
};
use super::lease::Lease;
use super::swap::{Outcome, Produced, Swap};
use crate::model::names::{self, Namer};
use crate::model::summary::Verdict;
use crate::store::ranged::RangedFile;
use crate::store::{Listing, Location, Read, Staged};
use crate::table::baseline::Baseline;
use crate::table::owners;

/// Originals up to this size are downloaded once; larger ones once for their hash and once to be staged.
const HELD_BYTES: u64 = 4 << 20;
const FILES_AT_ONCE: usize = 16;

/// This is the plan for undoing one swap that qualifies.
pub struct Undo {
    of: Journal,
    kept_folder: Location,
    swap: Swap,
    baseline: Baseline,
    /// These are in the order of the new swap's outputs.
    originals: Vec<(Original, Origin)>,
    rows: u64,
    pub has_new_names: bool,
}

/// This says where an original's bytes are.
struct Origin {
    location: Location,
    read: Read,
    range: Range<u64>,
    is_whole_file: bool,
    /// An encrypted original has its cipher here, with its index among the inputs.
    cipher: Option<(Cipher, usize)>,
}

/// Returns true if a run that worked on the swap, and did not end it, may still wake up and delete by name.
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

/// Returns true if a stalled run may still delete the originals' names. The swap itself deletes them. So do the roll
/// back of an earlier attempt to undo it, and a swap that sets files aside.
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

/// Says why other tools' work forbids the swap for now.
async fn obstacle(partition: &PlainPartition, swap: &Swap, listing: &Listing) -> Result<Option<String>> {
    let location = &partition.location;
    let table = &partition.table;
    if let Some(reason) = swap.foreign_claim(listing).await?.or(owners::refusal_above(location).await?) {
        return Ok(Some(reason));
    }
    let now = table.actor.machine.now();
    let at_root = if partition.path.is_empty() {
        None
    } else {
        owners::active_writer(&table.root, &table.root.list().await?, now).await?
    };
    if let Some(staging) = at_root.or(owners::active_writer(location, listing, now).await?) {
        return Ok(Some(Verdict::writer_at(&staging).reason));
    }
    // A roll back aborts every upload to the names that the swap journals.
    let keys =
        swap.intent.outputs.iter().filter(|output| output.content.is_some()).map(|output| location.key(&output.name));
    // A dry run needs only read access.
    let open = unless_denied(location.store.being_written(keys.collect()).await)?;
    Ok(open.map(|key| format!("an upload to {} is open; wait for it, or abort it", location.store.url(&key))))
}

/// An undo needs to know these besides the journal.
pub struct UndoOptions {
    /// This is the number of the new swap.
    pub number: u32,
    /// The key of the originals comes from the footers of the files that are taken away.
    pub key: Option<Key>,
    pub uses_marker: bool,
    pub allows_replicated: bool,
}

/// Returns the files that an undo takes away, and the key of the originals.
async fn successors(
    partition: &PlainPartition,
    committed: &CommittedSwap,
    history: &History,
    listing: &Listing,
    key: Option<Key>,
) -> Result<(Vec<Original>, Option<Key>)> {
    let find = async |output: &Original| {
        history.find_output(&partition.location, listing, output).await?.ok_or_else(|| {
            Error::unsupported(format!(
                "{} has been removed, changed or compacted again since; if by a later run, undo that one first",
                output.file.name
            ))
        })
    };
    // Files that were set aside come back beside the files that hold their rows.
    if let Purpose::SetAside { holders } = &committed.intent.body.purpose {
        let key = match holders.first() {
            Some(holder) if !partition.location.store.keeps_retired() => {
                Some(set_aside::key_of(&committed.id, &partition.location, &find(holder).await?).await?)
            }
            _ => None,
        };
        return Ok((Vec::new(), key));
    }
    let mut found = Vec::new();
    for output in &committed.outputs {
        found.push(find(output).await?);
    }
    Ok((found, key))
}

/// Returns the protection that the files to be taken away have now: someone may have restricted access since the run.
async fn present_protection(
    location: &Location,
    files: &[Original],
    recorded: &Protection,
    allows_replicated: bool,
) -> Result<Protection> {
    let mut present: Option<Protection> = None;
    for Original { file, .. } in files {
        let read =
            Read { wants_protection: true, may_replace: true, ..Read::whole(location.key(&file.name)).part(0..1) };
        let mut found = location.store.read(read).await?.protection;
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
        committed: &CommittedSwap,
        history: &History,
        listing: &Listing,
        options: UndoOptions,
    ) -> Result<Self> {
        let table = &partition.table;
        let old = &committed.intent.body;
        let number = options.number;
        let of = Journal::new(table, &committed.id);
        let (inputs, key) = successors(partition, committed, history, listing, options.key).await?;
        if let Some(taken) = old.inputs.iter().find(|input| listing.file(&input.file.name).is_some()) {
            return Err(Error::unsupported(format!("the name {} is taken by another file", taken.file.name)));
        }
        let Some(Decision::Proceed(StagedFiles { kept, rows, .. })) = of.read(STAGED).await?.map(|record| record.body)
        else {
            return Err(Error::unsupported("its journal has expired"));
        };
        let mut origins = origins(partition, &of, old, &kept, key.as_ref()).await?;
        let protection =
            present_protection(&partition.location, &inputs, &old.protection, options.allows_replicated).await?;
        // A link would bring a file back with its old permissions.
        origins.iter_mut().for_each(|origin| origin.is_whole_file &= protection == old.protection);

        let run = &table.actor.run_id;
        let has_new_names = needs_new_names(partition, &committed.id).await?;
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
        let mut baseline = Baseline::of(listing);
        baseline.outputs.extend(outputs.iter().map(|output| output.name.clone()));
        let mut intent = Intent {
            inputs,
            outputs,
            leaders: old.witnesses,
            protection,
            ..Intent::new(partition, Purpose::Undo { of: committed.id.clone() })
        };
        if options.uses_marker
            && let Some(first) = intent.inputs.first()
        {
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
        Ok(Self { kept_folder: of.kept_folder(old.keep_seconds), of, swap, baseline, originals, rows, has_new_names })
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
        let outcome = self.swap.run(lease, &self.baseline, &Originals::default(), stop, produce).await;
        if matches!(&outcome, Outcome::Committed { notes, .. } if notes.is_empty()) {
            // If this fails they expire as they would have.
            let _ = self.of.table.state.store.remove_tree(&self.kept_folder.folder).await;
        }
        outcome
    }

    async fn stage(&self, index: usize, stop: &CancellationToken) -> Result<(Staged, String)> {
        let (Original { file, content }, Origin { location, read, range, is_whole_file, cipher }) =
            &self.originals[index];
        let mut bytes: Arc<dyn Source> = if file.size <= HELD_BYTES {
            Arc::new(location.store.read(read.part(range.clone())).await?.bytes)
        } else {
            Arc::new(RangedFile::new(location.store.clone(), read.clone(), range.clone()))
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
        let linked = if *is_whole_file { store.stage_link(&slot, &read.key).await } else { None };
        let staged = match linked {
            Some(linked) => linked,
            None => store.stage(&slot, Some(bytes), &self.swap.intent.protection).await?,
        };
        Ok((staged, content.clone()))
    }
}

/// Returns where each of a swap's inputs is kept. Fails unless all of them are still there.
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
        let in_archive = Origin { location: folder.clone(), read, range: 0..size, is_whole_file: false, cipher: None };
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
                location: partition.location.clone(),
                read: Read { version: Some(version.clone()), ..Read::whole(slot.key) },
                ..in_archive
            },
        })
    };
    let origins: Vec<_> = kept.iter().enumerate().map(origin).collect::<Result<_>>()?;
    let versions =
        origins.iter().filter(|origin| origin.read.version.is_some()).map(|origin| origin.read.part(0..1)).collect();
    let mut versions = partition.location.store.read_all(versions).await.into_iter();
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
