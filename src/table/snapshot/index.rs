//! A snapshot as a read-only store, with a `key=value` folder for each partition and only the live files in it.
//!
//! So filters, plans, reports and advice see a table with a log as they see a plain one, wherever its files lie.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use hashbrown::HashMap;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::{Entry, NULL_FOLDER, Protection};
use lakepress_core::spill::Source;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode_byte, utf8_percent_encode};

use super::resolver::folder_of;
use super::{FileId, LiveFile, Log};
use crate::config::dates;
use crate::model::names;
use crate::model::summary::Code;
use crate::store::{Fetched, Listing, Read, Retired, Slot, Staged, Store};

#[derive(Default)]
struct Folder {
    listing: Listing,
    /// In the order of the listing's files.
    ids: Vec<FileId>,
}

pub struct View {
    pub table: Arc<dyn Log>,
    /// The table's folder.
    pub root: String,
    folders: BTreeMap<String, Folder>,
    /// The files that the log lists more than once.
    repeated: Vec<FileId>,
}

/// As Hive does, but only what would change a path's meaning.
fn escaped(text: &str) -> String {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'/').add(b'%').add(b'=');
    let escape = |(at, c): (usize, char)| match c {
        '.' if at == 0 => percent_encode_byte(b'.').to_owned(),
        _ if c.is_ascii() => utf8_percent_encode(&c.to_string(), ESCAPED).to_string(),
        _ => c.to_string(),
    };
    text.char_indices().map(escape).collect()
}

fn folder_for(keys: &[(String, Option<String>)]) -> String {
    let value = |value: &Option<String>| value.as_deref().map_or(NULL_FOLDER.into(), escaped);
    keys.iter().map(|(key, found)| format!("{}={}/", escaped(key), value(found))).collect()
}

impl View {
    pub fn new(table: Arc<dyn Log>) -> Self {
        let snapshot = table.snapshot();
        // A name that reads as a partition's would not be taken for the table's.
        let is_fit =
            dates::table_depth(&[&snapshot.name]) == 1 && !snapshot.name.contains('/') && !snapshot.name.is_empty();
        let root = format!("{}/", if is_fit { &snapshot.name } else { "table" });
        let mut members = vec![Vec::new(); snapshot.partitions.len()];
        snapshot.files.iter().enumerate().for_each(|(id, file)| members[file.partition].push(id));

        let mut folders = BTreeMap::from([(root.clone(), Folder::default())]);
        let mut twins = HashMap::new();
        for (keys, ids) in snapshot.partitions.iter().zip(members) {
            let mut path = format!("{root}{}", folder_for(keys));
            if let count @ 2.. = *twins.entry(path.clone()).and_modify(|count| *count += 1).or_insert(1) {
                path += &format!("_twin={count}/");
            }
            for (end, _) in path.match_indices('/').skip(1) {
                let parent = folder_of(&path[..end]);
                let child = &path[..=end];
                if !folders.contains_key(child) {
                    folders.insert(child.to_owned(), Folder::default());
                    folders.entry(parent.to_owned()).or_default().listing.folders.push(path[parent.len()..end].into());
                }
            }
            let folder = folders.entry(path).or_default();
            (folder.listing.files, folder.ids) = entries(&snapshot.files, ids);
        }
        folders.values_mut().for_each(|folder| folder.listing.folders.sort_unstable());

        let mut by_key = Vec::from_iter(0..snapshot.files.len());
        let key_of = |id: &FileId| &snapshot.files[*id].object.key;
        by_key.sort_unstable_by_key(key_of);
        let same = by_key.chunk_by(|a, b| key_of(a) == key_of(b)).filter(|same| same.len() > 1);
        let mut repeated = Vec::from_iter(same.flatten().copied());
        repeated.sort_unstable();
        Self { table, root, folders, repeated }
    }

    /// `key` is one of this store's.
    pub fn id_of(&self, key: &str) -> Result<FileId> {
        self.find(key).ok_or_else(|| Error::new(Kind::NotFound, format!("{} is not in the snapshot", self.url(key))))
    }

    fn find(&self, key: &str) -> Option<FileId> {
        let find = |(end, _): (usize, &str)| {
            let Folder { listing, ids } = self.folders.get(&key[..=end])?;
            Some(ids[listing.files.binary_search_by(|entry| entry.name.as_str().cmp(&key[end + 1..])).ok()?])
        };
        key.rmatch_indices('/').find_map(find)
    }

    pub fn file(&self, id: FileId) -> &LiveFile {
        &self.table.snapshot().files[id]
    }

    /// Why a file is never read.
    pub fn reason_to_leave(&self, id: FileId) -> Option<(Code, String)> {
        let file = self.file(id);
        let is_akin = file.object.store.local_path("").is_some() == self.local_path("").is_some();
        match &file.left_alone {
            Some(reason) => Some((**reason).clone()),
            None if self.repeated.binary_search(&id).is_ok() => {
                Some((Code::Unsupported, "the table's log lists it more than once, so its rows show twice".into()))
            }
            None => (!is_akin).then(|| (Code::Unsupported, "it is in another kind of store than its table".into())),
        }
    }

    fn read_only<T>(&self) -> Result<T> {
        Err(Error::unsupported(format!("{} changes only through its log", self.table.snapshot().url)))
    }

    /// No file that a log lists ever changes, so one that has is damaged.
    fn checked(&self, id: FileId, is_whole: bool, fetched: Result<Fetched>) -> Result<Fetched> {
        let file = self.file(id);
        match fetched {
            Ok(fetched) if !is_whole || fetched.bytes.len() as u64 == file.size => Ok(fetched),
            Err(error) if !error.is_stale() => Err(error),
            _ => Err(Error::corrupt(format!(
                "{} is missing, or has not the size that the table's log says",
                file.object.url()
            ))),
        }
    }
}

/// Sorted by name. Files from different folders that have the same name are told apart by a number.
/// A name that would not be taken for data in a plain folder stands in brackets.
fn entries(files: &[LiveFile], mut ids: Vec<FileId>) -> (Vec<Arc<Entry>>, Vec<FileId>) {
    ids.sort_by_key(|&id| files[id].object.name());
    let mut entries = Vec::with_capacity(ids.len());
    for same in ids.chunk_by(|&a, &b| files[a].object.name() == files[b].object.name()) {
        for (number, &id) in (1..).zip(same) {
            let file = &files[id];
            let name = files[id].object.name();
            let is_data = names::role(name).may_be_data() && !name.starts_with("ducklake-");
            let name = if is_data { name.to_owned() } else { format!("({name})") };
            let name = if same.len() == 1 { name } else { format!("({number})/{name}") };
            let entry = Entry {
                name,
                size: file.size,
                modified: file.modified,
                identity: String::new(),
                tier: Default::default(),
            };
            entries.push((Arc::new(entry), id));
        }
    }
    entries.sort_by(|a, b| a.0.name.cmp(&b.0.name));
    entries.into_iter().unzip()
}

#[async_trait]
impl Store for View {
    fn url(&self, key: &str) -> String {
        let url = &self.table.snapshot().url;
        match key.strip_prefix(&self.root[..self.root.len() - 1]) {
            Some(rest) => format!("{url}{rest}"),
            None => format!("the log of {url}"),
        }
    }

    async fn list(&self, folder: &str) -> Result<Listing> {
        Ok(self.folders.get(folder).map(|folder| folder.listing.clone()).unwrap_or_default())
    }

    async fn list_tree(&self, folder: &str, limit: usize) -> Result<Vec<Entry>> {
        let below = self.folders.iter().filter_map(|(path, found)| Some((path.strip_prefix(folder)?, found)));
        let named = |path: &str, entry: &Entry| Entry { name: format!("{path}{}", entry.name), ..entry.clone() };
        Ok(below
            .flat_map(|(path, found)| found.listing.entries().map(move |entry| named(path, entry)))
            .take(limit)
            .collect())
    }

    async fn exists(&self, key: &str) -> Result<bool> {
        Ok(self.folders.contains_key(key) || self.find(key).is_some())
    }

    async fn read_all(&self, reads: Vec<Read>) -> Vec<Result<Fetched>> {
        let count = reads.len();
        let mut results = Vec::new();
        let found: Vec<_> = match reads.into_iter().map(|read| Ok((self.id_of(&read.key)?, read))).collect() {
            Ok::<_, Error>(found) => found,
            Err(error) => return (0..count).map(|_| Err(error.clone())).collect(),
        };
        for same in found.chunk_by(|a, b| Arc::ptr_eq(&self.file(a.0).object.store, &self.file(b.0).object.store)) {
            let real = |(id, read): &(FileId, Read)| Read { key: self.file(*id).object.key.clone(), ..read.clone() };
            let answers = self.file(same[0].0).object.store.read_all(same.iter().map(real).collect()).await;
            results.extend(
                same.iter().zip(answers).map(|((id, read), answer)| self.checked(*id, read.range.is_none(), answer)),
            );
        }
        results
    }

    fn local_path(&self, key: &str) -> Option<PathBuf> {
        match self.find(key) {
            Some(id) => self.file(id).object.store.local_path(&self.file(id).object.key),
            None => self.table.snapshot().root.store.local_path(""),
        }
    }

    async fn check_access(&self, _: &str, _: &str, _: Option<&str>) -> Result<()> {
        Ok(())
    }

    async fn create(&self, _: &str, _: Bytes) -> Result<()> {
        self.read_only()
    }

    async fn stage(&self, _: &Slot, _: Option<Arc<dyn Source>>, _: &Protection) -> Result<Staged> {
        self.read_only()
    }

    async fn publish(&self, _: Vec<(Slot, Staged)>) -> Result<()> {
        self.read_only()
    }

    async fn unstage(&self, _: &[Slot]) -> Result<()> {
        self.read_only()
    }

    async fn retire(&self, files: Vec<(Slot, String)>) -> Vec<Result<Retired>> {
        files.iter().map(|_| self.read_only()).collect()
    }

    async fn remove(&self, _: Vec<String>) -> Result<()> {
        self.read_only()
    }

    async fn has_token(&self, _: &str, _: &str) -> Result<bool> {
        self.read_only()
    }
}
