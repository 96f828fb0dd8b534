//! Defines a group: the files of one partition that are rewritten and committed together.

use std::sync::Arc;

use lakepress_core::file::DataFile;
use lakepress_core::order::SortKey;
use lakepress_core::schema::Schema;

use super::names::Bucket;

/// The most that one group may hold on this machine.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub bytes: u64,
    /// The memory for footers and names, as [`bookkeeping`] counts it.
    pub bookkeeping: u64,
}

/// Estimates the memory that a file takes while its group is rewritten, apart from its rows.
pub fn bookkeeping(file: &DataFile) -> u64 {
    // Short key-value metadata is mostly the same in all files, and is then held only once.
    let keys = 2 * u64::from(file.metadata.key_bytes).saturating_sub(64 << 10);
    let row_groups = u64::from(file.metadata.row_groups) * (200 + 40 * file.metadata.schema.leaves.len() as u64);
    1600 + keys + 5 * file.entry.name.len() as u64 + row_groups
}

/// A set of files that are sorted together and committed together.
#[derive(Clone, Debug)]
pub struct Group {
    /// The files in order of arrival. The list is never empty.
    pub files: Vec<DataFile>,
    pub order: Vec<SortKey>,
    pub bucket: Option<Bucket>,
    /// The limit on a group's bytes, if that limit separated this group from other files.
    pub limit: Option<u64>,
}

impl Group {
    pub fn schema(&self) -> &Arc<Schema> {
        &self.files[0].metadata.schema
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.entry.size).sum()
    }

    pub fn bookkeeping(&self) -> u64 {
        self.files.iter().map(bookkeeping).sum()
    }

    pub fn rows(&self) -> u64 {
        self.files.iter().map(|file| file.metadata.rows).sum()
    }

    /// Returns how many of the group's [`Self::rows`] are deleted.
    pub fn deleted(&self) -> u64 {
        self.files.iter().map(|file| file.metadata.deleted).sum()
    }
}
