//! Defines what is known about a data file: from a listing, and from its footer.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use crate::order::SortKey;
use crate::schema::{KeyValueMetadata, MergeSchema, Schema};
use crate::value::Value;

/// A file as a listing shows it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The name within the folder that was listed.
    pub name: String,
    pub size: u64,
    pub modified: Timestamp,
    /// A token that changes whenever the content does: an ETag, or inode, size and time. It is empty for a file of a
    /// table with a log, which never changes.
    pub identity: String,
    pub tier: Tier,
}

/// The cost of reading or deleting a file, by its storage class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Tier {
    #[default]
    Standard,
    /// The store has moved the file to a cheaper tier if nobody has read it for a month, and any read moves it back.
    Automatic,
    /// The file's class charges for retrieval, or for deleting it early.
    Cold,
    /// The file must be restored before it is read.
    Archived,
}

impl Entry {
    pub fn is_archived(&self) -> bool {
        self.tier == Tier::Archived
    }

    /// Returns true if reading the file changes nothing and costs only the request. S3 never moves a file of under 128
    /// KiB.
    pub fn is_free_to_read(&self, now: Timestamp) -> bool {
        let may_have_moved = self.size >= 128 << 10 && now.duration_since(self.modified) >= TIERING_AGE;
        self.tier == Tier::Standard || (self.tier == Tier::Automatic && !may_have_moved)
    }
}

/// The time that a file lies in its first class before a store, or a usual lifecycle rule, moves it.
pub const TIERING_AGE: SignedDuration = SignedDuration::from_hours(30 * 24);
/// The name that stands for each store's class with no minimum duration.
pub const STANDARD_CLASS: &str = "STANDARD";

/// One exact version of a file.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FileRef {
    pub name: String,
    pub size: u64,
    pub identity: String,
}

/// A file that a swap read, with a hash by which a copy of it can be recognized.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Original {
    #[serde(flatten)]
    pub file: FileRef,
    /// The XXH3-128 hash of the bytes, in hexadecimal. It is empty if the file was not read.
    pub content: String,
}

impl From<&Entry> for FileRef {
    fn from(entry: &Entry) -> Self {
        Self { name: entry.name.clone(), size: entry.size, identity: entry.identity.clone() }
    }
}

/// The settings that say who may read a file, and how it is stored. Outputs inherit those of their inputs.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(default)]
pub struct Protection {
    pub mode: Option<u32>,
    /// The owner's id. It and `group` are set only where this process could give a file the same one.
    pub owner: Option<u32>,
    pub group: Option<u32>,
    /// The POSIX access ACL in base64, or S3's grants. Where the mode is set, none means that the file has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub acl: Option<String>,
    pub encryption: Option<String>,
    pub kms_key: Option<String>,
    pub storage_class: Option<String>,
    pub tags: BTreeMap<String, String>,
    /// The obstacle to replacing the file, if there is one. No output inherits it.
    #[serde(skip)]
    pub obstacle: Option<Obstacle>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Obstacle {
    /// New files could not be protected as this one is, for the given reason.
    Unmatched(String),
    /// The file cannot be deleted, for the given reason.
    Locked(String),
    /// The store copies the file to or from another bucket, and may not copy its deletion.
    Replicated,
}

impl Obstacle {
    /// Returns the reason why the file is left alone.
    pub fn reason(&self) -> String {
        match self {
            Self::Unmatched(cause) => format!("new files could not be protected as it is: {cause}"),
            Self::Locked(cause) => format!("it cannot be deleted: {cause}"),
            Self::Replicated => "it is replicated, and the other bucket would have its rows twice unless deletes replicate too; if they do, add --allow-replicated".into(),
        }
    }
}

/// The footer key under which an output carries its [`Tag`].
pub const TAG_KEY: &str = "lakepress";
pub const TAG_VERSION: u32 = 1;

/// The key under which a swap's originals are encrypted, in base64. Only its outputs' footers hold it.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key(pub String);

impl std::fmt::Debug for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Key")
    }
}

/// The record in an output's footer of how it was made. It is a stored format: see docs/formats.md.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag {
    pub format_version: u32,
    pub run: String,
    /// The swap, within the run and the partition, that published the file.
    pub swap: u32,
    /// One more than the highest generation among the inputs; other writers' files count as 0.
    pub generation: u32,
    /// The order of the whole file, and of the swap's files taken by name.
    pub order: Vec<SortKey>,
    /// The settings that shape a file, apart from its order.
    pub layout: String,
    /// True if the file may hold pages that were copied from an input, and so were not made with those settings.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_copied_pages: bool,
    /// The limit on a group's bytes, if it split the partition and so kept the file from being larger.
    pub group_limit: Option<u64>,
    /// The inputs that are deleted last. While one of them is there, the swap is not finished.
    pub witnesses: Vec<Original>,
    /// The folder of the swap's state, if that is in the table's store.
    pub state: Option<String>,
    /// The key of the swap's originals. It is set in a cloud, so that whoever cannot read this file cannot read them
    /// either.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<Key>,
    /// True if the file was written for an Iceberg table. Such a file may lie far from its table's metadata, and must
    /// still never be taken for a plain table's.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_for_iceberg: bool,
    /// The least value of the order's first key, one from the middle, and the greatest. They are not stored in the tag,
    /// but read from the statistics.
    #[serde(skip)]
    pub reach: Option<[Value; 3]>,
}

/// A readable Parquet file of a partition.
#[derive(Clone, Debug)]
pub struct DataFile {
    pub entry: Arc<Entry>,
    pub metadata: FileMetadata,
    pub protection: Arc<Protection>,
}

impl DataFile {
    /// Returns the run and the number of the swap that wrote the file, if it is one of ours.
    pub fn swap(&self) -> Option<(&str, u32)> {
        self.metadata.tag.as_ref().map(|tag| (tag.run.as_str(), tag.swap))
    }
}

/// The little that planning needs from a footer. A partition may have millions, so every byte counts.
#[derive(Clone, Debug)]
pub struct FileMetadata {
    /// The schema. It and `key_value_metadata` are the file's own, unless it `is_united` with files that differ.
    pub schema: Arc<Schema>,
    pub key_value_metadata: Arc<KeyValueMetadata>,
    pub is_united: bool,
    pub labels: Option<Box<RangeIndex>>,
    /// The number of bytes in the footer's keys and their values.
    pub key_bytes: u32,
    /// True if `report` did not read the file's footer, and took this metadata from a file like it.
    pub is_guessed: bool,
    pub rows: u64,
    /// The number of those rows that the table's log is known to have deleted.
    pub deleted: u64,
    pub row_groups: u32,
    /// The bytes of all column chunks before compression.
    pub uncompressed: u64,
    pub is_compressed: bool,
    /// The order that the file records. Another writer's claim is checked on a sample before it is planned on.
    pub order: Box<[SortKey]>,
    pub tag: Option<Box<Tag>>,
}

impl FileMetadata {
    pub fn merge_schema(&self) -> MergeSchema {
        MergeSchema { schema: self.schema.clone(), key_value_metadata: self.key_value_metadata.clone() }
    }
}

/// A named pandas index of evenly spaced numbers. Only the footer holds it, so it lasts only while rows keep their
/// positions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RangeIndex {
    pub start: i128,
    pub step: i128,
}

impl RangeIndex {
    /// Returns the labels of the rows that follow the first `rows`.
    pub fn after(self, rows: u64) -> Self {
        Self { start: self.start + self.step * i128::from(rows), ..self }
    }
}

/// The value that Hive writes in the name of a partition's folder where the key is null.
pub const NULL_FOLDER: &str = "__HIVE_DEFAULT_PARTITION__";
