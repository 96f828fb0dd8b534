//! This module walks a prefix and finds the folders that hold data files.

use futures::{StreamExt, stream};
use jiff::Timestamp;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::Entry;

use super::owners;
use crate::config::dates;
use crate::config::filter::Filter;
use crate::model::names::{self, Role};
use crate::store::{Listing, Location, Read, STATE_FOLDER, folders_of};

const LISTINGS_AT_ONCE: usize = 16;

pub enum Content {
    /// The folder holds data files. Its listing is dropped if there is no memory to hold it.
    Files(Option<Listing>),
    /// The folder is a Delta table, which is planned through its log, on its own.
    Delta,
    /// The folder is another tool's table. The text says why it is refused.
    Refused(String),
    Unlistable(Error),
    /// The filters rule out all that is below it, so it was not listed.
    Unlisted,
}

pub struct Found {
    pub location: Location,
    pub content: Content,
    /// This is true if some file's name says Parquet.
    pub is_surely_data: bool,
    /// This is the staging folder of a job that is writing here.
    pub writer: Option<String>,
    /// This is true if a subfolder holds the state of tables.
    has_states: bool,
    /// These are filled in only if [`Walk::lists_sizes`] is set.
    pub sizes: FileSizes,
}

/// These are the sizes of a folder's files, from its listing alone.
#[derive(Clone, Default)]
pub struct FileSizes {
    /// These files may be Parquet.
    pub parquet: Vec<u64>,
    /// These files are CSV or JSON.
    pub text: Vec<u64>,
}

/// Firehose's files have no extension that names a format. If the first and the last are JSON or compressed as a whole,
/// all are taken to be.
async fn are_text(location: &Location, files: &[&Entry], now: Timestamp) -> bool {
    let mut readable = files.iter().filter(|entry| entry.size >= 2 && entry.is_free_to_read(now));
    let Some(first) = readable.next() else { return false };
    if files.iter().any(|entry| names::role(&entry.name) == Role::Parquet) {
        return false;
    }
    for entry in [first].into_iter().chain(readable.next_back()) {
        let start = location.store.read(Read::listed(&location.folder, entry).part(0..2)).await;
        if !start.is_ok_and(|start| {
            matches!(start.bytes[..], [0x1f, 0x8b] | [0x28, 0xb5] | [0xff, 0x06] | [0, _] | [b'{', _] | [b'B', b'Z'])
        }) {
            return false;
        }
    }
    true
}

/// Returns the root of the table that a folder belongs to: its path, less the trailing partition folders.
pub fn table_root(folder: &str) -> &str {
    let folders = folders_of(folder);
    &folder[..folders[..dates::table_depth(&folders)].iter().map(|name| name.len() + 1).sum()]
}

/// Returns the folders that filters apply to: those below a table's root, and any `key=value` above it.
pub fn keyed_folders(folder: &str) -> Vec<&str> {
    let root = table_root(folder);
    folders_of(root).into_iter().filter(|name| name.contains('=')).chain(folders_of(&folder[root.len()..])).collect()
}

/// As for Spark and Hive, `_x` is hidden but `_x=1` is a partition.
pub fn is_visible(folder: &str) -> bool {
    !folder.starts_with('.') && (!folder.starts_with('_') || folder.contains('='))
}

/// Returns true if a walk, which follows no link, could find the folder as a partition of the table at `root`.
pub fn is_within(root: &Location, location: &Location) -> bool {
    let is_linked = |path: std::path::PathBuf| path.canonicalize().is_ok_and(|resolved| resolved != path);
    table_root(&location.folder) == root.folder
        && folders_of(&location.folder[root.folder.len()..]).into_iter().all(is_visible)
        && !(location.store.keeps_retired() && location.store.local_path(&location.folder).is_some_and(is_linked))
}

pub struct Walk<'a> {
    pub top: &'a Location,
    pub filter: &'a Filter,
    pub now: Timestamp,
    /// At most this many files' entries are held in all.
    pub max_entries: usize,
    /// If this is set, sizes are collected, and folders that hold only CSV or JSON are found too.
    pub lists_sizes: bool,
}

impl Walk<'_> {
    /// Returns the folders, sorted by path. It fails if the top is at or under another tool's table.
    pub async fn run(&self) -> Result<Vec<Found>> {
        Ok(self.run_with_states().await?.0)
    }

    /// Does as [`Self::run`], and also returns the folders that hold the state of tables.
    pub async fn run_with_states(&self) -> Result<(Vec<Found>, Vec<Location>)> {
        if let Some(reason) = owners::refusal_above(self.top).await? {
            return Err(Error::usage(reason));
        }
        let mut found = Vec::new();
        let mut with_states = Vec::new();
        let mut entries_left = self.max_entries;
        let mut level = vec![(self.top.clone(), self.writer_above().await?)];
        while !level.is_empty() {
            let visits: Vec<_> = level.drain(..).map(|(location, writer)| self.visit(location, writer)).collect();
            let mut visits = stream::iter(visits).buffer_unordered(LISTINGS_AT_ONCE);
            while let Some((mut visited, children)) = visits.next().await {
                level.extend(children.into_iter().map(|child| (child, visited.writer.clone())));
                if visited.has_states {
                    with_states.push(visited.location.clone());
                }
                let is_top = visited.location.folder == self.top.folder;
                match &mut visited.content {
                    Content::Refused(reason) if is_top => return Err(Error::usage(reason.clone())),
                    Content::Delta if is_top => return Err(Error::usage(owners::delta_refusal(self.top))),
                    Content::Unlistable(error) if is_top => return Err(error.clone()),
                    Content::Files(None) => continue,
                    Content::Files(listing) => {
                        match entries_left.checked_sub(listing.as_ref().map_or(0, |listing| listing.files.len())) {
                            Some(left) => entries_left = left,
                            None => *listing = None,
                        }
                    }
                    _ => {}
                }
                found.push(visited);
            }
        }
        found.sort_by(|a, b| a.location.folder.cmp(&b.location.folder));
        Ok((found, with_states))
    }

    /// Jobs stage at their table's root, which is above a partition that was named on its own.
    async fn writer_above(&self) -> Result<Option<String>> {
        let root = self.top.at(table_root(&self.top.folder));
        if root.folder == self.top.folder {
            return Ok(None);
        }
        match root.list().await {
            Ok(listing) => owners::active_writer(&root, &listing, self.now).await,
            Err(_) => Ok(None),
        }
    }

    /// Says what the folder is, with no listing if it is no partition, and returns the folders to visit next.
    async fn visit(&self, location: Location, writer: Option<String>) -> (Found, Vec<Location>) {
        let mut found = Found {
            location,
            content: Content::Files(None),
            is_surely_data: false,
            writer,
            has_states: false,
            sizes: FileSizes::default(),
        };
        if found.location.folder != self.top.folder && self.filter.rules_out(&keyed_folders(&found.location.folder)) {
            return (Found { content: Content::Unlisted, ..found }, Vec::new());
        }
        let children = self.look(&mut found).await.unwrap_or_else(|error| {
            found.content = Content::Unlistable(error);
            Vec::new()
        });
        (found, children)
    }

    async fn sizes_of(&self, location: &Location, listing: &Listing) -> FileSizes {
        let path = &location.folder[self.top.folder.len()..];
        let files = || listing.entries().filter(|entry| !self.filter.excludes(&format!("{path}{}", entry.name)));
        let data = Vec::from_iter(files().filter(|entry| names::role(&entry.name).may_be_data()));
        let are_text = are_text(location, &data, self.now).await;
        let (nameless_text, data) = data.split_at(if are_text { data.len() } else { 0 });
        let parquet = Vec::from_iter(data.iter().map(|entry| entry.size));
        // A short JSON file beside Parquet is a schema or a manifest.
        let is_sidecar = |entry: &&Entry| !parquet.is_empty() && entry.name.ends_with(".json") && entry.size < 64 << 10;
        let text = files().filter(|entry| names::is_text_data(&entry.name) && !is_sidecar(entry));
        FileSizes { text: text.chain(nameless_text.iter().copied()).map(|entry| entry.size).collect(), parquet }
    }

    async fn look(&self, found: &mut Found) -> Result<Vec<Location>> {
        let location = &found.location;
        let listing = location.list().await?;
        found.has_states = listing.folders.iter().any(|name| name == STATE_FOLDER);
        if owners::is_delta(&listing) {
            found.content = Content::Delta;
            found.is_surely_data = true;
            return Ok(Vec::new());
        }
        if let Some(reason) = owners::refusal_of(location, &listing).await? {
            found.content = Content::Refused(reason);
            return Ok(Vec::new());
        }
        if found.writer.is_none() {
            found.writer = owners::active_writer(location, &listing, self.now).await?;
        }
        let is_wanted = |child: &Location| {
            !self.filter.excludes(&child.folder[self.top.folder.len()..])
                && !self.filter.other_tables.contains(&child.folder)
        };
        let children = listing
            .folders
            .iter()
            .filter(|name| is_visible(name))
            .map(|name| location.at(location.key(&format!("{name}/"))))
            .filter(is_wanted)
            .collect();
        let has = |role| listing.files.iter().any(|entry| names::role(&entry.name) == role);
        found.is_surely_data = has(Role::Parquet);
        if self.lists_sizes {
            found.sizes = self.sizes_of(location, &listing).await;
        }
        // A link is never followed, but readers do follow it, so it is reported.
        if found.is_surely_data
            || !found.sizes.text.is_empty()
            || has(Role::Unknown)
            || listing.entries().any(|entry| names::marker::swap_of(&entry.name).is_some())
            || listing.links.iter().any(|name| names::role(name).may_be_data())
        {
            found.content = Content::Files(Some(listing));
        }
        Ok(children)
    }
}
