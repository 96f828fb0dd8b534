//! The ledger records which sources `convert` has put into a folder. It is a stored format: see docs/formats.md.
//!
//! | step | write | after a crash here, the next run |
//! |---|---|---|
//! | 1 | `N.json`: the batch's sources, and how they are read | reads them again, just so |
//! | 2 | one swap in each partition, numbered after the batch | leaves out the partitions whose swap was committed |
//! | 3 | `N.done.json` | goes on to batch N + 1 |
//!
//! A batch's record is created only if absent, so two runs never both take a source. Two that finish
//! the same batch meet in a partition as any concurrent runs do, and at most one of them commits there.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use lakepress_core::error::{Error, Kind, Result, optional};
use lakepress_core::file::{FileRef, Original};
use serde::{Deserialize, Serialize};

use super::PlainPartition;
use super::journal::{self, COMMIT, Decision, Journal, Purpose, SwapId};
use crate::model::run_id::{self, CONVERT_SWAPS};
use crate::store::{Listing, Location, Read};

const FORMAT_VERSION: u32 = 2;
/// One batch in so many repeats all that is known, and the records before it are dropped.
const SUMMED_EVERY: u32 = 32;
/// A compaction numbers its swaps from zero, and one `run` may do both in a partition.
const FIRST_SWAP: u32 = CONVERT_SWAPS.start;

/// This describes one version of a source whose rows are in the table. Version 1 of the format has only `file` and
/// `content`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recorded {
    /// The file is named by its URL.
    #[serde(flatten)]
    pub file: FileRef,
    /// This is the hash of the decompressed bytes.
    pub content: String,
    /// This is the number of decompressed bytes. `head` is the hash of the first few.
    pub length: Option<u64>,
    pub head: Option<String>,
    /// This is true if the source had no rows.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_empty: bool,
    /// This is the earlier version that the source is a copy of, or has grown from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Origin {
    /// This is the [`Recorded::lineage`] of the earlier version.
    pub lineage: u64,
    /// This many bytes had been converted before the source last grew.
    pub start: u64,
}

impl Recorded {
    /// Returns an id that all the versions of one source share, whatever they are called.
    pub fn lineage(&self) -> u64 {
        let own = || xxhash_rust::xxh3::xxh3_64(format!("{} {}", self.file.name, self.content).as_bytes());
        self.origin.as_ref().map_or_else(own, |origin| origin.lineage)
    }

    /// Returns the offset from which its batch reads the source.
    pub fn start(&self) -> u64 {
        self.origin.as_ref().map_or(0, |origin| origin.start)
    }

    /// Returns the decompressed length. For version 1 the answer is right only if the source was not compressed.
    pub fn likely_length(&self) -> u64 {
        self.length.unwrap_or(self.file.size)
    }
}

/// Returns the longest version of each source, by its lineage.
pub fn longest(converted: &[Recorded]) -> BTreeMap<u64, &Recorded> {
    let mut longest = BTreeMap::new();
    for source in converted {
        let kept: &mut &Recorded = longest.entry(source.lineage()).or_insert(source);
        if source.length >= kept.length {
            *kept = source;
        }
    }
    longest
}

/// Returns what each name last held. The sources whose names have since gone to others come first: they are kept
/// because they may yet turn up elsewhere.
fn summed(converted: &[Recorded]) -> Vec<Recorded> {
    let latest = BTreeMap::from_iter(converted.iter().map(|source| (&source.file.name, source)));
    let displaced = longest(converted).into_values().filter(|source| !std::ptr::eq(*source, latest[&source.file.name]));
    displaced.chain(latest.values().copied()).cloned().collect()
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Batch {
    format_version: u32,
    pub number: u32,
    /// This is the number of the batch with which the folder last began empty.
    pub first: u32,
    pub run: String,
    token: String,
    at: Timestamp,
    pub sources: Vec<Recorded>,
    /// The rows of these sources were there before: under another name or identity, or by an earlier batch.
    known: Vec<Recorded>,
    pub rows: u64,
    /// This holds all else that decides which rows the sources give, and where those go.
    pub terms: serde_json::Value,
}

pub struct Ledger {
    /// This is the destination folder, as a partition of its table.
    top: PlainPartition,
    folder: Location,
    pub last: Option<Batch>,
    pub is_finished: bool,
    /// Of two sources with one name, the later one counts.
    pub converted: Vec<Recorded>,
}

fn folder_of(table: &super::PlainTable, id: &str) -> Location {
    table.state.at(table.state.key(&format!("converted/{id}/")))
}

fn numbers(listing: &Listing) -> impl Iterator<Item = u32> {
    listing.entries().filter_map(|entry| entry.name.strip_suffix(".json")?.parse().ok())
}

fn done(number: u32) -> String {
    format!("{number}.done.json")
}

/// Returns true if a swap's journal is the only evidence that its partition has the rows of a batch.
pub async fn needs(table: &super::PlainTable, purpose: &Purpose) -> Result<bool> {
    let Purpose::Convert { ledger, batch } = purpose else { return Ok(false) };
    let folder = folder_of(table, ledger);
    Ok(folder.store.exists(&folder.key(&format!("{batch}.json"))).await?
        && !folder.store.exists(&folder.key(&done(*batch))).await?)
}

impl Batch {
    pub fn swap_number(&self) -> u32 {
        FIRST_SWAP + self.number
    }
}

impl Ledger {
    pub async fn load(top: &PlainPartition) -> Result<Self> {
        let folder = folder_of(&top.table, &top.id);
        let listing = folder.list().await?;
        let mut ledger = Self { top: top.clone(), folder, last: None, is_finished: true, converted: Vec::new() };
        let Some(number) = numbers(&listing).max() else { return Ok(ledger) };
        let last = ledger.read(number).await?;
        let reads =
            Vec::from_iter((number - (number - last.first) % SUMMED_EVERY..number).map(|number| ledger.read(number)));
        let earlier: Vec<_> = stream::iter(reads).buffered(16).try_collect().await?;
        ledger.converted = earlier
            .into_iter()
            .chain([last.clone()])
            .flat_map(|batch| batch.known.into_iter().chain(batch.sources))
            .collect();
        ledger.last = Some(last);
        ledger.is_finished = listing.file(&done(number)).is_some();
        Ok(ledger)
    }

    fn key(&self, number: u32) -> String {
        self.folder.key(&format!("{number}.json"))
    }

    async fn read(&self, number: u32) -> Result<Batch> {
        let url = self.folder.store.url(&self.key(number));
        let damaged = |cause: String| {
            Error::failed(format!(
                "{url}, which says what was converted, {cause}; unless another run is at work, restore it from a backup"
            ))
        };
        let fetched = optional(self.folder.store.read(Read::whole(self.key(number))).await)?
            .ok_or_else(|| damaged("is gone".into()))?;
        let parsed = serde_json::from_slice::<serde_json::Value>(&fetched.bytes);
        if parsed.as_ref().is_ok_and(|record| record["format_version"].as_u64() > Some(FORMAT_VERSION.into())) {
            return Err(Error::failed(format!("a newer lakepress wrote {url}; upgrade this one")));
        }
        let batch: Batch =
            parsed.and_then(serde_json::from_value).map_err(|cause| damaged(format!("is damaged ({cause})")))?;
        if batch.number == number && batch.first <= number {
            Ok(batch)
        } else {
            Err(damaged("has another's number".into()))
        }
    }

    /// Returns the name of the lease that spares two runs the same work.
    pub fn lease_id(top: &PlainPartition) -> String {
        format!("convert-{}", top.id)
    }

    /// Runs step 1. With `is_afresh`, nothing that was converted before counts any more. Fails with `Exists` if another
    /// run came first.
    pub async fn begin(
        &mut self,
        sources: Vec<Recorded>,
        mut known: Vec<Recorded>,
        rows: u64,
        terms: serde_json::Value,
        is_afresh: bool,
    ) -> Result<()> {
        let actor = &self.top.table.actor;
        let number = self.last.as_ref().map_or(1, |last| last.number + 1);
        let first = match &self.last {
            Some(last) if !is_afresh => last.first,
            _ => number,
        };
        if is_afresh {
            self.converted.clear();
        }
        self.converted.extend(known.iter().cloned());
        let is_summary = (number - first).is_multiple_of(SUMMED_EVERY);
        if is_summary {
            known = summed(&self.converted);
        }
        let run = actor.run_id.clone();
        let token = actor.token.clone();
        let at = actor.machine.now();
        let batch =
            Batch { format_version: FORMAT_VERSION, number, first, run, token, at, sources, known, rows, terms };
        let bytes = serde_json::to_vec(&batch).map_err(|cause| Error::failed(cause.to_string()))?;
        let beaten = || Error::new(Kind::Exists, "another run has converted since this one began");
        // A write that failed may have happened.
        if let Err(error) = self.folder.store.create(&self.key(number), bytes.into()).await {
            match self.read(number).await {
                Ok(found) if found.token == batch.token => {}
                Ok(_) => return Err(beaten()),
                Err(_) => return Err(Error::failed(error.message)),
            }
        }
        // The number may have been free only because its record was dropped.
        let listing = self.folder.list().await?;
        if numbers(&listing).any(|other| other > number) {
            return Err(beaten());
        }
        if is_summary {
            let is_older = |name: &&String| {
                name.split('.').next().and_then(|stem| stem.parse().ok()).is_some_and(|other: u32| other < number)
            };
            let older = listing.entries().map(|entry| &entry.name).filter(is_older).map(|name| self.folder.key(name));
            // The next summary drops what this one fails to.
            let _ = self.folder.store.remove(older.collect()).await;
        }
        self.converted.extend(batch.sources.iter().cloned());
        self.last = Some(batch);
        self.is_finished = false;
        Ok(())
    }

    pub fn purpose(&self, batch: &Batch) -> Purpose {
        Purpose::Convert { ledger: self.top.id.clone(), batch: batch.number }
    }

    /// Returns true if a partition has the batch's rows. For a swap to rely on the answer, its `Baseline` must come
    /// from `listing`.
    pub async fn has_rows(&self, batch: &Batch, partition: &PlainPartition, listing: &Listing) -> Result<bool> {
        let runs =
            hashbrown::HashSet::<&str>::from_iter(listing.entries().filter_map(|entry| run_id::of_name(&entry.name)));
        let is_stray =
            |id: &SwapId| (FIRST_SWAP..FIRST_SWAP + batch.first).contains(&id.number) && runs.contains(&*id.run);
        let mut has_rows = false;
        for (id, steps) in journal::index(&partition.table, Some(&partition.id)).await? {
            if !steps.contains_key(COMMIT) || !(id.number == batch.swap_number() || is_stray(&id)) {
                continue;
            }
            let journal = Journal::new(&partition.table, &id);
            let Some(Decision::<Vec<Original>>::Proceed(outputs)) =
                journal.read(COMMIT).await?.map(|record| record.body)
            else {
                continue;
            };
            let purpose = journal.read_intent().await?.map(|record| record.body.purpose);
            has_rows |= purpose == Some(self.purpose(batch));
            if let Some(output) =
                outputs.iter().find(|output| is_stray(&id) && listing.file(&output.file.name).is_some())
            {
                let url = partition.location.store.url(&partition.location.key(&output.file.name));
                let top = self.top.location.url();
                return Err(Error::failed(format!(
                    "{url} is from before {top} was found empty and begun afresh, so its rows would show twice; delete it"
                )));
            }
        }
        // Only the last batch's journals are sure to be kept.
        let store = &self.folder.store;
        let is_last =
            !store.exists(&self.key(batch.number + 1)).await? && store.exists(&self.key(batch.number)).await?;
        if has_rows || (is_last && !store.exists(&self.folder.key(&done(batch.number))).await?) {
            return Ok(has_rows);
        }
        Err(Error::new(Kind::Changed, "another run has taken this conversion over"))
    }

    /// Runs step 3.
    pub async fn finish(&mut self) -> Result<()> {
        let key = self.folder.key(&done(self.last.as_ref().map_or(0, |last| last.number)));
        let record = serde_json::json!({"format_version": FORMAT_VERSION, "run": self.top.table.actor.run_id});
        match self.folder.store.create(&key, record.to_string().into()).await {
            Err(error) if !self.folder.store.exists(&key).await? => return Err(error),
            _ => self.is_finished = true,
        }
        Ok(())
    }
}
