//! Reads the files of a table's `_delta_log`, action by action. The kernel shows only a snapshot's live files, and a
//! vacuum and a checkpoint need the rest too.
//!
//! Every request is made by the calling task, and no clock is read, so a simulation can replay it exactly.

pub mod actions;
pub mod files;
mod parquet_rows;

use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::Entry;
use tokio::task::spawn_blocking;

use super::decoded;
use crate::store::object::name_of;
use crate::store::{Location, Read};
use actions::Action;
use files::{Checkpoint, SIDECARS};
use parquet_rows::ParquetRows;

/// No more commits than this, and no more bytes unless one commit has them, are in memory at once.
const ROUND_COMMITS: usize = 512;
const ROUND_BYTES: u64 = 16 << 20;
const PARSING_THREADS: usize = 4;

/// Takes the actions of a log file, each with its JSON text.
pub trait Sink: Send + 'static {
    fn take(&mut self, action: Action<'_>, text: &str) -> Result<()>;
}

/// This drops the actions, for a caller that only wants to know that they can be read.
impl Sink for () {
    fn take(&mut self, _: Action<'_>, _: &str) -> Result<()> {
        Ok(())
    }
}

/// Names the log file in an error about its content.
pub fn damaged(log: &Location, name: &str, cause: impl std::fmt::Display) -> Error {
    let url = log.store.url(&log.key(name));
    Error::corrupt(format!("cannot read {url}: {cause}; check that a Delta reader opens the table"))
}

/// Splits commits into the runs that are fetched together.
pub fn rounds(mut commits: &[Arc<Entry>]) -> Vec<&[Arc<Entry>]> {
    let mut rounds = Vec::new();
    while !commits.is_empty() {
        let mut bytes = 0;
        let fits = |commit: &&Arc<Entry>| {
            bytes += commit.size;
            bytes <= ROUND_BYTES
        };
        let (round, rest) = commits.split_at(commits.iter().take(ROUND_COMMITS).take_while(fits).count().max(1));
        rounds.push(round);
        commits = rest;
    }
    rounds
}

pub async fn fetch(log: &Location, commits: &[Arc<Entry>]) -> Vec<Result<Bytes>> {
    let reads = commits.iter().map(|commit| Read::listed(&log.folder, commit)).collect();
    log.store.read_all(reads).await.into_iter().map(|fetched| Ok(fetched?.bytes)).collect()
}

/// Reads each of one round's commits into a sink of its own.
pub async fn read_commits<S: Sink + Default>(log: &Location, commits: &[Arc<Entry>]) -> Result<Vec<Result<S>>> {
    let fetched = Vec::from_iter(commits.iter().cloned().zip(fetch(log, commits).await));
    let parse_share = |share: &[(Arc<Entry>, Result<Bytes>)]| {
        let (log, share) = (log.clone(), share.to_vec());
        let parse = move |(commit, bytes): (Arc<Entry>, Result<Bytes>)| {
            let mut sink = S::default();
            actions::parse(&bytes?, |action, text| sink.take(action, text))
                .map_err(|cause| damaged(&log, &commit.name, cause))?;
            Ok(sink)
        };
        spawn_blocking(move || Vec::<Result<S>>::from_iter(share.into_iter().map(parse)))
    };
    let mut sinks = Vec::with_capacity(commits.len());
    for share in join_all(fetched.chunks(commits.len().div_ceil(PARSING_THREADS).max(1)).map(parse_share)).await {
        sinks.extend(share?);
    }
    Ok(sinks)
}

/// Passes a checkpoint's actions on, and notes those that describe the checkpoint itself.
#[derive(Default)]
struct Contents<S> {
    sink: S,
    sidecars: Vec<Entry>,
    has_protocol: bool,
    has_metadata: bool,
}

impl<S: Sink> Sink for Contents<S> {
    fn take(&mut self, action: Action<'_>, text: &str) -> Result<()> {
        self.has_protocol |= action.protocol.is_some();
        self.has_metadata |= action.meta_data.is_some();
        if let Some(sidecar) = &action.sidecar {
            self.sidecars.push(Entry {
                // The path may be a whole URL, but the protocol allows no other folder.
                name: format!("{SIDECARS}{}", name_of(&decoded(&sidecar.path))),
                size: sidecar.size_in_bytes,
                modified: Default::default(),
                identity: String::new(),
                tier: Default::default(),
            });
        }
        self.sink.take(action, text)
    }
}

/// The columns of a checkpoint that are read, as dotted paths. A path stands for everything below it.
pub type Projection = &'static [&'static str];

async fn read_checkpoint_file<S: Sink>(log: &Location, file: &Entry, columns: Projection, mut sink: S) -> Result<S> {
    if file.name.ends_with(".json") {
        let bytes = log.store.read(Read::listed(&log.folder, file)).await?.bytes;
        let parse = move || actions::parse(&bytes, |action, text| sink.take(action, text)).map(|()| sink);
        return spawn_blocking(parse).await?.map_err(|cause| damaged(log, &file.name, cause));
    }
    let mut rows = ParquetRows::open(log, file, columns).await?;
    while let Some(group) = rows.next_group().await? {
        let parse =
            move || group.decode(|lines| actions::parse(lines, |action, text| sink.take(action, text))).map(|()| sink);
        sink = spawn_blocking(parse).await?.map_err(|cause| damaged(log, &file.name, cause))?;
    }
    Ok(sink)
}

/// Reads all of a checkpoint's parts and sidecars. `columns` must have `protocol`, `metaData` and `sidecar`.
pub async fn read_checkpoint<S: Sink>(
    log: &Location,
    checkpoint: &Checkpoint,
    columns: Projection,
    sink: S,
) -> Result<S> {
    let mut contents = Contents { sink, sidecars: Vec::new(), has_protocol: false, has_metadata: false };
    for part in &checkpoint.parts {
        contents = read_checkpoint_file(log, part, columns, contents).await?;
    }
    let name = &checkpoint.parts[0].name;
    if !(contents.has_protocol && contents.has_metadata) {
        return Err(damaged(log, name, "it lacks the table's protocol or metadata"));
    }
    let mut sink = contents.sink;
    for sidecar in &contents.sidecars {
        let read = read_checkpoint_file(log, sidecar, columns, sink).await;
        sink = read.map_err(|error| error.within(format!("a sidecar of the checkpoint {name}")))?;
    }
    Ok(sink)
}

/// Returns the paths, from the log's folder, of the sidecars that a checkpoint's file names.
pub async fn sidecars_of(log: &Location, file: &Entry) -> Result<Vec<String>> {
    let contents = read_checkpoint_file(log, file, &["sidecar"], Contents::<()>::default()).await?;
    Ok(contents.sidecars.into_iter().map(|sidecar| sidecar.name).collect())
}
