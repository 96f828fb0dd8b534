//! The plan cache records the partitions with nothing to do, which spares a run their footers, and those that budgets
//! have put off.
//!
//! It is disposable. It can only make a run leave a partition alone, or take it sooner, and one that cannot be read is
//! no record.

use std::collections::BTreeMap;

use lakepress_core::error::Result;
use serde::{Deserialize, Serialize};

use super::State;
use crate::model::summary::{SkippedFile, Verdict};
use crate::store::{Location, Read};

const FORMAT_VERSION: u32 = 1;

/// This is the result of planning a partition in which there was nothing to do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CachedPlan {
    /// This is a hash of the partition's listing and of the settings.
    pub key: String,
    #[serde(flatten)]
    pub verdict: Verdict,
    pub skipped_files: Vec<SkippedFile>,
    pub has_data: bool,
    /// This is true if the files have every column of `--sort`.
    pub has_sort_columns: bool,
}

/// Both maps are keyed by the partition's id.
#[derive(Default, Serialize, Deserialize)]
pub struct CacheFile {
    format_version: u32,
    pub partitions: BTreeMap<String, CachedPlan>,
    /// This counts the runs in a row that have put each partition off.
    pub waits: BTreeMap<String, u32>,
}

pub fn folder(state: &State) -> Location {
    state.subfolder("settled/")
}

/// Returns the cache, and the keys of the files that it came from: runs that ended together leave one each.
pub async fn load(state: &State) -> Result<(CacheFile, Vec<String>)> {
    let folder = folder(state);
    let mut record = CacheFile { format_version: FORMAT_VERSION, ..CacheFile::default() };
    let keys: Vec<_> = folder.list().await?.files.iter().map(|entry| folder.key(&entry.name)).collect();
    let files = folder.store.read_all(keys.iter().cloned().map(Read::whole).collect()).await;
    let parts = files.into_iter().flatten().filter_map(|file| serde_json::from_slice::<CacheFile>(&file.bytes).ok());
    for part in parts.filter(|part| part.format_version == FORMAT_VERSION) {
        record.partitions.extend(part.partitions);
        record.waits.extend(part.waits);
    }
    Ok((record, keys))
}

/// Writes a new file and removes the old ones, since a bucket's policy may forbid an overwrite.
pub async fn update(state: &State, change: impl FnOnce(&mut CacheFile)) -> Result<()> {
    let (mut record, old) = load(state).await?;
    let folder = folder(state);
    change(&mut record);
    let name = format!("{}.{:08x}.json", state.actor.run_id, fastrand::u32(..));
    folder.store.create(&folder.key(&name), serde_json::to_vec(&record).unwrap_or_default().into()).await?;
    folder.store.remove(old).await
}
