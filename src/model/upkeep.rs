//! Defines the results of a table's upkeep: what `compact` does to its metadata, and what `vacuum` deletes. They are
//! serialised in the `--json` documents, so their keys are a contract.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use serde::Serialize;

/// A kind of upkeep that destroys nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum UpkeepKind {
    /// Delta commits are summed up in a checkpoint.
    Checkpoint,
    /// Small Iceberg manifests are merged.
    Manifests,
    /// Small Iceberg position delete files are merged.
    PositionDeletes,
}

/// One piece of upkeep that is due, or was done.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Upkeep {
    pub kind: UpkeepKind,
    /// The files that readers need no longer open, and their size.
    pub files_in: u64,
    pub bytes_in: u64,
    /// The files that they open instead. In a plan this is a prediction.
    pub files_out: u64,
}

/// A kind of file that `vacuum` deletes. They are deleted in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum FileKind {
    Data,
    /// Iceberg's delete files, and the files of Delta's deletion vectors.
    Delete,
    /// The files of Delta's change data feed.
    ChangeData,
    /// Files that no version of the table names.
    Orphan,
    Manifest,
    ManifestList,
    Statistics,
    /// Iceberg's metadata files that have left the metadata log.
    Metadata,
    /// Delta's commits, checkpoints and sidecars.
    Log,
    /// The `.crc` files that Hadoop writes beside any of the others.
    Checksum,
}

impl FileKind {
    /// Returns the name in JSON and in metrics.
    pub fn name(self) -> String {
        serde_json::json!(self).as_str().unwrap_or_default().to_owned()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Amount {
    pub files: u64,
    pub bytes: u64,
}

impl Amount {
    pub fn of_file(bytes: u64) -> Self {
        Self { files: 1, bytes }
    }
}

impl AddAssign for Amount {
    fn add_assign(&mut self, other: Self) {
        self.files += other.files;
        self.bytes += other.bytes;
    }
}

/// What a retention takes from a table's history.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Expiry {
    /// These count Iceberg's snapshots, or the versions in Delta's log.
    pub versions_expired: u64,
    pub versions_kept: u64,
    /// The Iceberg branches and tags that have outlived their own maximum age.
    pub refs_expired: Vec<String>,
    /// Each of these tells the user why something stays that is past the retention.
    pub notices: Vec<String>,
}

/// What `vacuum` has done to a table with a log, or would do.
#[derive(Clone, Debug, Serialize)]
pub struct Vacuumed {
    pub format: &'static str,
    /// What the format calls a version.
    #[serde(skip)]
    pub version_noun: &'static str,
    /// This is true if nothing was changed, and the counts are of what is due.
    pub dry_run: bool,
    pub retain_seconds: u64,
    pub orphan_age_seconds: u64,
    #[serde(flatten)]
    pub expiry: Expiry,
    /// The sum of `kinds`.
    #[serde(flatten)]
    pub deleted: Amount,
    pub kinds: BTreeMap<FileKind, Amount>,
    /// The files that were due and are still there, because a budget ran out or the store refused.
    pub backlog_files: u64,
    pub backlog_bytes: u64,
    /// The files that are kept for older versions alone. A log in a hidden folder is not counted.
    #[serde(skip)]
    pub held: Amount,
}

impl Vacuumed {
    pub fn add(&mut self, kind: FileKind, amount: Amount) {
        self.deleted += amount;
        *self.kinds.entry(kind).or_default() += amount;
    }

    pub fn is_empty(&self) -> bool {
        self.deleted.files == 0 && self.expiry.versions_expired == 0 && self.expiry.refs_expired.is_empty()
    }
}

/// What `clean` has dropped from a plain table's state.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Expired {
    pub swaps_dropped: u64,
    pub bytes_dropped: u64,
    /// The number of swaps whose originals stay, because their time is not up or they are still open.
    pub swaps_kept: u64,
    pub journals_dropped: u64,
}

/// What `vacuum` has done to one table of any kind.
#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub enum Vacuum {
    OfLog(Vacuumed),
    /// A plain table is cleaned.
    OfFolder(Expired),
    /// Among several tables, one that must not be vacuumed is skipped for this reason.
    Skipped {
        skipped: String,
    },
}
