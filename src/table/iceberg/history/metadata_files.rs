//! Looks at the metadata files that the table's own log does not name. Most are its old versions, or commits that
//! failed. Others show that a second table uses the folder: one with another UUID, or a fork with the same.

use std::collections::BTreeMap;
use std::time::Duration;

use hashbrown::HashSet;
use lakepress_core::error::{Error, Result, optional};
use lakepress_core::file::Entry;
use tokio::task::spawn_blocking;

use crate::store::Read;
use crate::store::object::{folder_of, name_of};
use crate::table::history::tree::{Place, Tree, is_hidden};
use crate::table::history::{FilePath, HistoryInfo, Retention, sharing};
use crate::table::iceberg::catalog::LoadedTable;
use crate::table::iceberg::metadata::{Metadata, items};
use crate::table::owners;

/// Writers put the table's UUID within so many bytes from the start of a file, which may have many megabytes.
const HEAD_BYTES: u64 = 2048;
const HEADS_AT_ONCE: usize = 256;
/// No commit takes this long from its metadata file to the catalog's answer.
const COMMIT_TIME: Duration = Duration::from_secs(3600);

/// Returns the paths of the table's current metadata file and of those in its log.
pub fn logged(table: &LoadedTable) -> impl Iterator<Item = &str> {
    let earlier = items(&table.metadata.0["metadata-log"]).iter().filter_map(|item| item["metadata-file"].as_str());
    earlier.chain(table.location.as_deref())
}

/// The listed metadata files of one table's folder.
pub struct MetadataFiles<'a> {
    info: &'a HistoryInfo,
    /// The table names these.
    logged: Vec<&'a Entry>,
    /// The table does not name these. After [`Self::check_uuids`], they are all its own.
    pub unlogged: Vec<&'a Entry>,
    /// These are of tables that have never had a commit. pyiceberg leaves one whenever it creates a table that exists.
    pub unused: Vec<&'a Entry>,
}

/// The place of a file in its table's history. A Hadoop table's files, such as `v12.metadata.json`, count apart from
/// those that a catalog's writers name, such as `00012-….metadata.json`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Version {
    is_hadoop: bool,
    number: u64,
}

fn version_of(path: &str) -> Option<Version> {
    let name = name_of(path);
    let number = name.trim_start_matches('v').split(['-', '.']).next()?.parse().ok()?;
    Some(Version { is_hadoop: name.starts_with('v'), number })
}

/// Whether a file has a higher number than any of its kind in the table's log.
fn is_ahead_of(table: &LoadedTable) -> impl Fn(Version) -> bool + use<> {
    let last = [false, true]
        .map(|is_hadoop| logged(table).filter_map(version_of).filter(|version| version.is_hadoop == is_hadoop).max());
    move |version| last[usize::from(version.is_hadoop)].is_some_and(|last| version > last)
}

fn parent_of(metadata: &Metadata) -> Option<&str> {
    items(&metadata.0["metadata-log"]).last()?["metadata-file"].as_str().map(name_of)
}

fn has_uuid(head: &[u8], uuid: &str) -> bool {
    let head = String::from_utf8_lossy(head);
    head.split_once("\"table-uuid\"").and_then(|(_, rest)| rest.split('"').nth(1)) == Some(uuid)
}

impl<'a> MetadataFiles<'a> {
    pub fn new(info: &'a HistoryInfo, table: &LoadedTable, tree: &'a Tree) -> Self {
        let mut indexes = HashSet::new();
        // The log may reach a file by a link, or by another name of the bucket.
        let mut names_elsewhere = HashSet::new();
        for path in logged(table) {
            match tree.find(FilePath::Absolute(path)) {
                Place::Listed(index) => drop(indexes.insert(index)),
                Place::Outside => drop(names_elsewhere.insert(name_of(path))),
                Place::Missing => {}
            }
        }
        let mut files = Self { info, logged: Vec::new(), unlogged: Vec::new(), unused: Vec::new() };
        for (index, entry) in tree.files.iter().enumerate() {
            if !owners::is_iceberg_metadata(&entry.name) || is_hidden(&entry.name) {
                continue;
            }
            let is_logged = indexes.contains(&index)
                || (folder_of(&entry.name) == "metadata/" && names_elsewhere.contains(name_of(&entry.name)));
            if is_logged { files.logged.push(entry) } else { files.unlogged.push(entry) }
        }
        files
    }

    /// Returns `None` for a file that has gone, or that is no table's metadata.
    async fn read(&self, entry: &Entry) -> Result<Option<Metadata>> {
        let root = &self.info.root;
        let Some(fetched) = optional(root.store.read(Read::whole(root.key(&entry.name))).await)? else {
            return Ok(None);
        };
        let metadata = spawn_blocking(move || Metadata::parse(&fetched.bytes)).await?;
        Ok(metadata.ok().filter(|metadata| metadata.0["location"].is_string()))
    }

    /// Refuses a folder that holds the metadata of another table, or of a view.
    pub async fn check_uuids(&mut self, own: &Metadata) -> Result<()> {
        let root = &self.info.root;
        let uuid = own.0["table-uuid"].as_str();
        let own_folders: HashSet<_> =
            self.logged.iter().map(|entry| folder_of(&entry.name)).chain(["metadata/"]).collect();
        let mut unknown = Vec::new();
        let with_bytes = Vec::from_iter(self.unlogged.iter().copied().filter(|entry| entry.size > 0));
        for files in with_bytes.chunks(HEADS_AT_ONCE) {
            let head = |entry: &&Entry| Read::whole(root.key(&entry.name)).part(0..entry.size.min(HEAD_BYTES));
            for (entry, head) in files.iter().zip(root.store.read_all(files.iter().map(head).collect()).await) {
                match head {
                    Ok(head) if uuid.is_some_and(|uuid| has_uuid(&head.bytes, uuid)) => {}
                    Err(error) if !error.is_stale() => return Err(error),
                    _ => unknown.push(*entry),
                }
            }
        }
        for entry in unknown {
            let is_at_home = own_folders.contains(folder_of(&entry.name));
            match self.read(entry).await? {
                Some(other) if uuid.is_some() && other.0["table-uuid"].as_str() == uuid => {}
                Some(other) if other.0["view-uuid"].is_string() => {
                    return Err(sharing::shared(self.info, "an Iceberg view", &entry.name));
                }
                // A write may have been cut off, and a table of the first format may have got its UUID later.
                None if is_at_home => {}
                Some(other) if is_at_home && other.0["table-uuid"].is_null() => {}
                Some(other) if is_at_home && other.snapshots().is_empty() && parent_of(&other).is_none() => {
                    self.unused.push(entry);
                }
                _ => return Err(sharing::shared(self.info, "another Iceberg table", &entry.name)),
            }
        }
        let unused: HashSet<_> = self.unused.iter().map(|entry| &entry.name).collect();
        self.unlogged.retain(|entry| !unused.contains(&entry.name));
        Ok(())
    }

    pub fn has_files_ahead_of(&self, table: &LoadedTable) -> bool {
        self.unlogged.iter().filter_map(|entry| version_of(&entry.name)).any(is_ahead_of(table))
    }

    /// Refuses a table that has gone on under another name or in another catalog, as after `register_table`. A commit
    /// that fails leaves a file too, but none follows that one. `table` must be no older than any file ahead of it.
    pub async fn check_forks(&self, table: &LoadedTable, retention: &Retention) -> Result<()> {
        let mut by_version = BTreeMap::<_, Vec<_>>::new();
        for &entry in self.logged.iter().chain(&self.unlogged) {
            if let Some(version) = version_of(&entry.name) {
                by_version.entry(version).or_default().push(entry);
            }
        }
        let is_contested = |version: Version| by_version.get(&version).is_some_and(|files| files.len() > 1);
        let is_ahead = is_ahead_of(table);
        let logged_names: HashSet<_> = logged(table).map(name_of).collect();
        for (&version, files) in &by_version {
            let before = version.number.checked_sub(1).map(|number| Version { number, ..version });
            let may_be_on_two_lines = is_contested(version) && before.is_some_and(is_contested);
            if !is_ahead(version) && !may_be_on_two_lines {
                continue;
            }
            let mut parents = HashSet::new();
            for entry in files {
                let Some(metadata) = self.read(entry).await? else { continue };
                let parent = parent_of(&metadata);
                parents.extend(parent.map(str::to_owned));
                let is_settled = entry.modified.as_millisecond() < retention.cutoff(COMMIT_TIME);
                let has_new_snapshot = metadata.head_id().is_some_and(|id| table.metadata.snapshot(id).is_none());
                let has_gone_on = is_ahead(version)
                    && (parent.is_some_and(|parent| !logged_names.contains(parent))
                        || (is_settled && has_new_snapshot));
                if has_gone_on || parents.len() > 1 {
                    return Err(self.forked(files.iter().filter(|entry| !logged_names.contains(name_of(&entry.name)))));
                }
            }
        }
        Ok(())
    }

    fn forked<'e>(&self, files: impl Iterator<Item = &'e &'e Entry>) -> Error {
        let root = &self.info.root;
        let urls = Vec::from_iter(files.map(|entry| root.store.url(&root.key(&entry.name))));
        Error::usage(format!(
            "{} has commits that its catalog does not know of, so it may be written under another name or through another catalog. Nothing was deleted. Vacuum it there, or remove what no catalog points to: {}",
            self.info.url,
            urls.join(", ")
        ))
    }
}
