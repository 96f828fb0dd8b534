//! The record of a table's settled partitions, which spares a run their footers.
//!
//! It is disposable. It can only make a run leave a partition alone, and one that cannot be read is no record.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::PlainTable;
use crate::error::Result;
use crate::model::summary::{SkippedFile, Verdict};
use crate::store::{Location, Read};

const FORMAT_VERSION: u32 = 1;

/// What planning a partition came to, when there was nothing to do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Known {
    /// A hash of its listing and of the settings.
    pub key: String,
    #[serde(flatten)]
    pub verdict: Verdict,
    pub skipped_files: Vec<SkippedFile>,
    pub has_data: bool,
    /// Whether its files have every column of `--sort`.
    pub has_sort_columns: bool,
}

/// By the partition's id.
pub type Partitions = BTreeMap<String, Known>;

#[derive(Serialize, Deserialize)]
struct Record {
    format_version: u32,
    partitions: Partitions,
}

pub fn folder(table: &PlainTable) -> Location {
    table.state.at(table.state.key("settled/"))
}

/// The partitions, and the keys of the files that they came from: runs that ended together leave one each.
pub async fn load(table: &PlainTable) -> Result<(Partitions, Vec<String>)> {
    let folder = folder(table);
    let keys: Vec<_> = folder.list().await?.files.iter().map(|entry| folder.key(&entry.name)).collect();
    let files = folder.store.read_all(keys.iter().cloned().map(Read::whole).collect()).await;
    let records = files.into_iter().flatten().filter_map(|file| serde_json::from_slice::<Record>(&file.bytes).ok());
    let readable = records.filter(|record| record.format_version == FORMAT_VERSION);
    Ok((readable.flat_map(|record| record.partitions).collect(), keys))
}

/// Writes a new file and removes the old ones, since a bucket's policy may forbid an overwrite.
pub async fn update(table: &PlainTable, change: impl FnOnce(&mut Partitions)) -> Result<()> {
    let ((mut partitions, old), folder) = (load(table).await?, folder(table));
    change(&mut partitions);
    if !partitions.is_empty() {
        let bytes = serde_json::to_vec(&Record { format_version: FORMAT_VERSION, partitions }).unwrap_or_default();
        let name = format!("{}.{:08x}.json", table.actor.run_id, fastrand::u32(..));
        folder.store.create(&folder.key(&name), bytes.into()).await?;
    }
    folder.store.remove(old).await
}
