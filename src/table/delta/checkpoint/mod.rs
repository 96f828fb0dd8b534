//! Writes a checkpoint when one is due. The kernel's writer is not used: it refuses a table with constraints, generated
//! columns or protected checkpoints, and it cannot prove a checkpoint before readers see it.
//!
//! The order is what makes this safe:
//! 1. The checkpoint is built in memory, from the last one and the commits since.
//! 2. The kernel replays the log, and then the new checkpoint alone. Both must give the same table.
//! 3. The checkpoint is created if its name is free, and only then does `_last_checkpoint` name it.

mod parsed;
mod reconcile;
mod writer;

use std::sync::Arc;

use bytes::Bytes;
use jiff::Timestamp;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::Entry;
use serde_json::{Value, json};
use tokio::task::spawn_blocking;
use xxhash_rust::xxh3::xxh3_128;

use super::log::files::{LAST_CHECKPOINT, LastCheckpoint, LogFiles, commit_name, missing_commit};
use super::log_store::Draft;
use super::properties::{self, Properties};
use super::replay::{self, Replayed};
use super::{check_properties, log};
use crate::model::upkeep::{Upkeep, UpkeepKind};
use crate::store::object::ObjectRef;
use crate::store::{Location, Read};
use crate::table::owners::DELTA_LOG;
use reconcile::{Cutoffs, Reconciler};
use writer::{CheckpointWriter, Written};

/// Says when a log's next checkpoint is due.
#[derive(Clone, Copy)]
pub struct Schedule {
    interval: u64,
    /// The first multiple of the interval that no checkpoint covers.
    turn: u64,
    /// The checkpoint that is due, if the log has reached that version.
    pub due: Option<Upkeep>,
}

impl Schedule {
    pub fn of(listed: &LogFiles, properties: &Properties) -> Self {
        Self::with_interval(listed, properties::checkpoint_interval(properties))
    }

    fn with_interval(listed: &LogFiles, interval: u64) -> Self {
        let covered = listed.checkpoint_for(u64::MAX).map(|checkpoint| checkpoint.version);
        let turn = (covered.unwrap_or(0) / interval + 1) * interval;
        let commits = || listed.commits.range(covered.map_or(0, |version| version + 1)..).map(|(_, commit)| commit);
        let due = listed.commits.range(turn..).next().map(|_| Upkeep {
            kind: UpkeepKind::Checkpoint,
            files_in: commits().count() as u64,
            bytes_in: commits().map(|commit| commit.size).sum(),
            files_out: 1,
        });
        Self { interval, turn, due }
    }

    /// Whether a checkpoint is due by now. While the log has not reached its turn, this takes one request.
    async fn is_due_now(&self, log: &Location) -> Result<bool> {
        if self.due.is_none() && !log.store.exists(&log.key(&commit_name(self.turn))).await? {
            return Ok(false);
        }
        Ok(Self::with_interval(&LogFiles::list(log).await?, self.interval).due.is_some())
    }
}

/// What two replays must agree on.
#[derive(PartialEq)]
struct Digest {
    version: u64,
    protocol: Value,
    metadata: Value,
    clustering: Option<String>,
    files: usize,
    /// The sum of the files' hashes, which their order does not change.
    hash: u128,
}

impl Digest {
    fn of(table: &Replayed) -> Self {
        let hash = |file: &replay::File| xxh3_128(format!("{file:?}").as_bytes());
        Self {
            version: table.version,
            protocol: table.protocol.clone(),
            metadata: table.metadata.clone(),
            clustering: table.clustering.clone(),
            files: table.files.len(),
            hash: table.files.iter().map(hash).fold(0, u128::wrapping_add),
        }
    }
}

/// Writes a checkpoint of the latest version, if one is due by `schedule` and the log is still that of `table_id`.
pub async fn write_if_due(
    root: &Location,
    table_id: &Value,
    schedule: Schedule,
    now: Timestamp,
) -> Result<Option<Upkeep>> {
    let log = root.at(root.key(DELTA_LOG));
    if !schedule.is_due_now(&log).await? {
        return Ok(None);
    }
    let mut table = replay::run(root, None).await?;
    check_properties(&root.url(), &table.properties)?;
    let due = Schedule::of(&table.listed, &table.properties).due;
    if due.is_none() || table.metadata["id"] != *table_id {
        return Ok(None);
    }
    let expected = Digest::of(&table);
    table.files = Vec::new();

    let written = build(&log, &table, cutoffs(&root.url(), &table, now)?).await?;
    let name = format!("{:020}.checkpoint.parquet", table.version);
    let draft = Draft { name: name.clone(), bytes: written.bytes.clone() };
    let found =
        replay::of_draft(root, draft).await.map_err(|error| error.within("the new checkpoint is unreadable"))?;
    if Digest::of(&found) != expected || written.adds != expected.files as u64 {
        return Err(Error::new(
            Kind::Proof,
            format!(
                "a checkpoint of version {} of {} would not hold what its log holds, so none was written; please report it",
                table.version,
                root.url()
            ),
        ));
    }
    drop(found);
    Ok(if publish(&log, &table, &name, &written).await? { due } else { None })
}

fn cutoffs(url: &str, table: &Replayed, now: Timestamp) -> Result<Cutoffs> {
    // A clock that is ahead would drop tombstones early, so the time is never later than that of the last commit.
    let now = now.min(table.anchor.modified).as_millisecond();
    let before = |age: std::time::Duration| now.saturating_sub(age.as_millis().try_into().unwrap_or(i64::MAX));
    let transactions = properties::duration(url, &table.properties, "delta.setTransactionRetentionDuration")?;
    Ok(Cutoffs {
        tombstones: before(properties::file_retention(url, &table.properties)?),
        transactions: transactions.map_or(i64::MIN, before),
    })
}

async fn build(log: &Location, table: &Replayed, cutoffs: Cutoffs) -> Result<Written> {
    let base = table.listed.checkpoint_for(table.version);
    let commits = table.listed.commits_of(base.map_or(0, |base| base.version + 1)..=table.version);
    let mut commits: Vec<Arc<Entry>> = commits.map_err(|version| missing_commit(log, version))?;
    commits.reverse();
    let mut reconciler = Reconciler::new(CheckpointWriter::new(table)?, cutoffs);
    for round in log::rounds(&commits) {
        let fetched = Vec::from_iter(round.iter().cloned().zip(log::fetch(log, round).await));
        let log = log.clone();
        let take_all = move || {
            for (commit, bytes) in fetched {
                let taken = reconciler.take_commit(&commit, &bytes?);
                taken.map_err(|cause| log::damaged(&log, &commit.name, cause))?;
            }
            Ok::<_, Error>(reconciler)
        };
        reconciler = spawn_blocking(take_all).await??;
    }
    if let Some(base) = base {
        reconciler.begin_checkpoint(&base.parts[0]);
        reconciler = log::read_checkpoint(log, base, reconcile::COLUMNS, reconciler).await?;
    }
    spawn_blocking(move || reconciler.finish()).await?
}

/// Returns false if another writer has made this checkpoint first.
async fn publish(log: &Location, table: &Replayed, name: &str, written: &Written) -> Result<bool> {
    // A checkpoint in a log that was made anew would put the old table's files in the new one.
    let anchor = log.store.read(Read::listed(&log.folder, &table.anchor).part(0..1)).await;
    anchor.map_err(|error| error.within("the log has changed while its checkpoint was made"))?;
    match (ObjectRef { store: log.store.clone(), key: log.key(name) }).write(written.bytes.clone()).await {
        Err(error) if error.is(Kind::Exists) => return Ok(false),
        created => created?,
    }
    if LastCheckpoint::read(log).await?.is_some_and(|last| last.version >= table.version) {
        return Ok(true);
    }
    if !log.is_remote() {
        // Hadoop refuses to read a local file that no longer matches the checksum beside it.
        log.store.remove(vec![log.key(&format!(".{LAST_CHECKPOINT}.crc"))]).await?;
    }
    let last = json!({
        "version": table.version, "size": written.actions,
        "sizeInBytes": written.bytes.len(), "numOfAddFiles": written.adds,
    });
    let replaced = log.store.overwrite(&log.key(LAST_CHECKPOINT), Bytes::from(last.to_string())).await;
    replaced.map_err(|error| error.within(format!("{name} was written, but {LAST_CHECKPOINT} does not name it")))?;
    Ok(true)
}
