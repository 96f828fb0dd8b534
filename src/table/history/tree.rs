//! The listing of a table's whole folder, and the way in which a log's paths are found in it.

use std::borrow::Cow;
use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};
use lakepress_core::error::Result;
use lakepress_core::file::Entry;

use super::FilePath;
use crate::store::Location;
use crate::table::snapshot::resolver;

/// Every file at any depth below a table's folder.
pub struct Tree {
    /// The names are relative to the folder, and sorted.
    pub files: Vec<Entry>,
    /// The indexes of the files, by the hashes of their normalised names.
    indexes: HashTable<usize>,
    hasher: DefaultHashBuilder,
    bucket: Option<String>,
    /// The folder's normalised key.
    folder: String,
}

/// Where a path of the log was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// This is the index of a listed file.
    Listed(usize),
    /// The path lies in the table's folder, and the listing has no such file.
    Missing,
    Outside,
}

/// Whether a name on the path starts with `.`, or with `_` and is not a partition's folder such as `_key=value`.
pub fn is_hidden(path: &str) -> bool {
    let (folders, name) = crate::store::split_key(path);
    name.starts_with(['.', '_'])
        || folders
            .split('/')
            .any(|folder| folder.starts_with('.') || (folder.starts_with('_') && !folder.contains('=')))
}

/// Whether a path has no empty, `.` or `..` part. Hadoop and file systems resolve those, and object stores do not.
pub fn is_normal(path: &str) -> bool {
    path.split('/').all(|part| !matches!(part, "" | "." | ".."))
}

fn normalised(path: &str) -> Cow<'_, str> {
    if is_normal(path) {
        return path.into();
    }
    let mut parts = Vec::new();
    for part in path.split('/') {
        match part {
            "" | "." => {}
            ".." => drop(parts.pop()),
            _ => parts.push(part),
        }
    }
    parts.join("/").into()
}

impl Tree {
    pub async fn list(root: &Location) -> Result<Self> {
        Self::new(root, root.store.list_tree(&root.folder, usize::MAX).await?)
    }

    pub fn new(root: &Location, mut files: Vec<Entry>) -> Result<Self> {
        // A listing is made of sorted runs, which this sort only merges.
        files.sort_by(|a, b| a.name.cmp(&b.name));
        files.dedup_by(|a, b| a.name == b.name);
        let hasher = DefaultHashBuilder::default();
        let hash_of = |index: &usize| hasher.hash_one(&*normalised(&files[*index].name));
        let mut indexes = HashTable::with_capacity(files.len());
        for index in 0..files.len() {
            indexes.insert_unique(hash_of(&index), index, hash_of);
        }
        let folder = normalised(&root.folder);
        let folder = if folder.is_empty() { String::new() } else { format!("{folder}/") };
        let bucket = resolver::split(&root.store.url(""))?.0;
        Ok(Self { files, indexes, hasher, bucket, folder })
    }

    /// Finds a file by its path from the table's folder. Of two names that differ only in their slashes, it finds the
    /// normal one, since the other is never deleted.
    pub fn index_of(&self, name: &str) -> Option<usize> {
        let name = normalised(name);
        let is_alike = |index: &usize| normalised(&self.files[*index].name) == name;
        self.index_of_normal(&name).or_else(|| self.indexes.find(self.hasher.hash_one(&*name), is_alike).copied())
    }

    /// Finds a file by its very name, which is quick. Nearly every path of a log is found so.
    fn index_of_normal(&self, name: &str) -> Option<usize> {
        self.indexes.find(self.hasher.hash_one(name), |index| self.files[*index].name == name).copied()
    }

    /// Returns the files at any depth in a folder, which ends in a slash.
    pub fn below(&self, folder: &str) -> &[Entry] {
        let rest = &self.files[self.files.partition_point(|entry| entry.name.as_str() < folder)..];
        &rest[..rest.partition_point(|entry| entry.name.starts_with(folder))]
    }

    pub fn find(&self, path: FilePath<'_>) -> Place {
        let of_name = |name: &str| self.index_of(name).map_or(Place::Missing, Place::Listed);
        let of_odd_key = |key: &str| normalised(key).strip_prefix(&self.folder).map_or(Place::Outside, of_name);
        let of_key = |key: &str| {
            let index = key.strip_prefix(&self.folder).and_then(|name| self.index_of_normal(name));
            index.map_or_else(|| of_odd_key(key), Place::Listed)
        };
        match path {
            FilePath::Relative(name) => {
                self.index_of_normal(name).map_or_else(|| of_odd_key(&format!("{}{name}", self.folder)), Place::Listed)
            }
            FilePath::Absolute(key) if key.starts_with('/') => of_key(key),
            FilePath::Absolute(url) => match resolver::split(url) {
                Ok((bucket, key)) if bucket == self.bucket => of_key(key),
                _ => Place::Outside,
            },
        }
    }
}
