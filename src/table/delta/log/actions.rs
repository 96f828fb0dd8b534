//! The parts of a log's actions that say which files a table needs, and what a newer action supersedes.

use std::collections::BTreeMap;

use lakepress_core::error::{Error, Result};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::table::delta::features::Protocol;

/// One line of a commit, or one row of a checkpoint.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Action<'a> {
    #[serde(borrow)]
    pub add: Option<FileAction<'a>>,
    #[serde(borrow)]
    pub remove: Option<FileAction<'a>>,
    pub cdc: Option<ChangeFile>,
    pub meta_data: Option<Metadata>,
    pub protocol: Option<Protocol>,
    pub txn: Option<Transaction>,
    pub domain_metadata: Option<Domain>,
    pub sidecar: Option<Sidecar>,
    /// The protocol allows any JSON here.
    #[serde(borrow)]
    commit_info: Option<&'a RawValue>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FileAction<'a> {
    path: Box<str>,
    deletion_vector: Option<Box<VectorId>>,
    pub deletion_timestamp: Option<i64>,
    /// This is a JSON string that holds JSON.
    #[serde(borrow)]
    pub stats: Option<&'a RawValue>,
    #[serde(borrow, rename = "stats_parsed")]
    pub stats_parsed: Option<&'a RawValue>,
}

/// The fields that tell one deletion vector from another.
#[derive(Deserialize, PartialEq, Eq, Hash)]
#[serde(rename_all = "camelCase")]
pub struct VectorId {
    pub storage_type: Option<String>,
    pub path_or_inline_dv: Option<String>,
    offset: Option<i64>,
}

/// Identifies a logical file. As in other engines, two spellings of a path are two files.
#[derive(PartialEq, Eq, Hash)]
pub struct FileKey {
    /// The path is escaped, as the log has it.
    pub path: Box<str>,
    pub vector: Option<Box<VectorId>>,
}

impl FileAction<'_> {
    pub fn into_key(self) -> FileKey {
        // Some writers' checkpoints have an empty struct where there is no vector.
        let is_set = |vector: &VectorId| vector.storage_type.as_ref().is_some_and(|kind| !kind.is_empty());
        FileKey { path: self.path, vector: self.deletion_vector.filter(|vector| is_set(vector)) }
    }
}

#[derive(Deserialize)]
pub struct ChangeFile {
    pub path: Box<str>,
}

#[derive(Deserialize)]
pub struct Metadata {
    pub id: String,
    configuration: Option<BTreeMap<String, Option<String>>>,
}

impl Metadata {
    pub fn properties(&self) -> BTreeMap<String, String> {
        let pairs = self.configuration.iter().flatten();
        pairs.filter_map(|(key, value)| Some((key.clone(), value.clone()?))).collect()
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Transaction {
    pub app_id: String,
    pub last_updated: Option<i64>,
}

#[derive(Deserialize)]
pub struct Domain {
    pub domain: String,
    pub removed: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Sidecar {
    pub path: String,
    pub size_in_bytes: u64,
}

impl Action<'_> {
    pub fn in_commit_timestamp(&self) -> Option<i64> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct CommitInfo {
            in_commit_timestamp: Option<i64>,
        }
        serde_json::from_str::<CommitInfo>(self.commit_info?.get()).ok()?.in_commit_timestamp
    }
}

/// Gives each action to `take`, with its text. A file with no action is an error, since a crash may have emptied it.
pub fn parse<'a>(bytes: &'a [u8], mut take: impl FnMut(Action<'a>, &'a str) -> Result<()>) -> Result<()> {
    let text = str::from_utf8(bytes).map_err(|_| Error::corrupt("it is not UTF-8"))?;
    let mut actions = serde_json::Deserializer::from_str(text).into_iter();
    let mut start = 0;
    while let Some(action) = actions.next() {
        let action = action.map_err(|cause| Error::corrupt(format!("it is cut off or malformed ({cause})")))?;
        let end = actions.byte_offset();
        take(action, &text[start..end])?;
        start = end;
    }
    if start == 0 { Err(Error::corrupt("it is empty")) } else { Ok(()) }
}
