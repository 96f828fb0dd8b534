//! The index holds a snapshot's live files by partition, under the paths and names that results and plans use for them.
//!
//! A partition's path has its keys as Hive would write them, wherever its files really lie. These names are a stored
//! format.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use hashbrown::HashMap;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::{Entry, NULL_FOLDER};
use lakepress_core::schema::Schema;
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode_byte, utf8_percent_encode};

use super::{LiveFile, Log};
use crate::config::filter::Filter;
use crate::model::names;
use crate::model::summary::Code;
use crate::reader::DataFiles;
use crate::store::object::ObjectRef;
use crate::store::{Fetched, Listing, Read, folders_of};
use crate::table::transaction::FileId;

#[derive(Default)]
struct PartitionFiles {
    listing: Listing,
    /// The ids are in the order of the listing's files.
    ids: Vec<FileId>,
}

pub struct FileIndex {
    pub log: Arc<dyn Log>,
    partitions: BTreeMap<String, PartitionFiles>,
    /// The log lists these files more than once.
    repeated: Vec<FileId>,
    /// This caches file schemas with the table's names for their columns, by their fingerprints.
    schemas: Mutex<HashMap<u128, Arc<Schema>>>,
}

/// Escapes as Hive does, but only what would change a path's meaning.
fn escaped(text: &str) -> String {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'/').add(b'%').add(b'=');
    let escape = |(at, c): (usize, char)| match c {
        '.' if at == 0 => percent_encode_byte(b'.').to_owned(),
        _ if c.is_ascii() => utf8_percent_encode(&c.to_string(), ESCAPED).to_string(),
        _ => c.to_string(),
    };
    text.char_indices().map(escape).collect()
}

/// Returns true if `--exclude` matches a partition's path, or a folder on the way to it.
pub fn is_excluded(filter: &Filter, path: &str) -> bool {
    path.match_indices('/').any(|(end, _)| filter.excludes(&path[..end]))
}

/// Returns true if the filter selects the partition with these keys and values.
pub fn is_selected(filter: &Filter, keys: &[(String, Option<String>)]) -> bool {
    let path = folder_for(keys);
    filter.selects(&folders_of(&path)) && !is_excluded(filter, &path)
}

fn folder_for(keys: &[(String, Option<String>)]) -> String {
    let value = |value: &Option<String>| value.as_deref().map_or(NULL_FOLDER.into(), escaped);
    keys.iter().map(|(key, found)| format!("{}={}/", escaped(key), value(found))).collect()
}

impl FileIndex {
    pub fn new(log: Arc<dyn Log>) -> Self {
        let snapshot = log.snapshot();
        let mut members = vec![Vec::new(); snapshot.partitions.len()];
        snapshot.files.iter().enumerate().for_each(|(id, file)| members[file.partition].push(id));
        let mut partitions = BTreeMap::new();
        let mut uses_of_path = HashMap::<String, u32>::new();
        for (keys, ids) in snapshot.partitions.iter().zip(members) {
            let mut path = folder_for(keys);
            let uses = uses_of_path.entry(path.clone()).or_default();
            *uses += 1;
            // Partitions of two specs can read the same, and must still not merge.
            if *uses > 1 {
                path += &format!("_twin={uses}/");
            }
            let (files, ids) = entries(&snapshot.files, ids);
            partitions.insert(path, PartitionFiles { listing: Listing { files, ..Listing::default() }, ids });
        }

        let mut by_key = Vec::from_iter(0..snapshot.files.len());
        let key_of = |id: &FileId| &snapshot.files[*id].object.key;
        by_key.sort_unstable_by_key(key_of);
        let same = by_key.chunk_by(|a, b| key_of(a) == key_of(b)).filter(|same| same.len() > 1);
        let mut repeated = Vec::from_iter(same.flatten().copied());
        repeated.sort_unstable();
        Self { log, partitions, repeated, schemas: Mutex::default() }
    }

    /// Returns the path and the files of each partition that has any.
    pub fn partitions(&self) -> impl Iterator<Item = (&str, &Listing)> {
        let all = self.partitions.iter().map(|(path, partition)| (path.as_str(), &partition.listing));
        all.filter(|(_, listing)| !listing.files.is_empty())
    }

    pub fn listing(&self, path: &str) -> Listing {
        self.partitions.get(path).map(|partition| partition.listing.clone()).unwrap_or_default()
    }

    /// Finds a file by its partition's path and its name, which may hold a slash itself.
    pub fn id_of(&self, path: &str) -> Result<FileId> {
        let find = |start: usize| {
            let (folder, name) = path.split_at(start);
            let PartitionFiles { listing, ids } = self.partitions.get(folder)?;
            Some(ids[listing.files.binary_search_by(|entry| entry.name.as_str().cmp(name)).ok()?])
        };
        let mut starts = path.rmatch_indices('/').map(|(slash, _)| slash + 1).chain([0]);
        starts
            .find_map(find)
            .ok_or_else(|| Error::new(Kind::NotFound, format!("{} is not in the snapshot", self.url(path))))
    }

    pub fn file(&self, id: FileId) -> &LiveFile {
        &self.log.snapshot().files[id]
    }

    /// Says why a file is never read.
    pub fn reason_to_leave(&self, id: FileId) -> Option<(Code, String)> {
        let file = self.file(id);
        let reason = if let Some(reason) = &file.left_alone {
            return Some((**reason).clone());
        } else if self.repeated.binary_search(&id).is_ok() {
            "the table's log lists it more than once, so its rows show twice"
        } else if file.object.store.local_path("").is_none() != self.is_remote() {
            "it is in another kind of store than its table"
        } else {
            return None;
        };
        Some((Code::Unsupported, reason.into()))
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

/// Returns the files as a listing has them, sorted by name, and their ids. Files from different folders that have the
/// same name are told apart by a number. A name that would not be taken for data in a plain folder stands in brackets.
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
impl DataFiles for FileIndex {
    fn url(&self, path: &str) -> String {
        let url = &self.log.snapshot().url;
        if path.is_empty() { url.clone() } else { format!("{url}/{path}") }
    }

    fn is_remote(&self) -> bool {
        self.log.snapshot().root.is_remote()
    }

    fn locate(&self, path: &str) -> Result<ObjectRef> {
        Ok(self.file(self.id_of(path)?).object.clone())
    }

    async fn read_all(&self, reads: Vec<Read>) -> Vec<Result<Fetched>> {
        let ids: Vec<_> = match reads.iter().map(|read| self.id_of(&read.key)).collect() {
            Ok(ids) => ids,
            Err(error) => return reads.iter().map(|_| Err(Error::clone(&error))).collect(),
        };
        let store_of = |id: FileId| &self.file(id).object.store;
        let mut results = Vec::new();
        for same in
            Vec::from_iter(ids.into_iter().zip(reads)).chunk_by(|a, b| Arc::ptr_eq(store_of(a.0), store_of(b.0)))
        {
            let by_key = |(id, read): &(FileId, Read)| Read { key: self.file(*id).object.key.clone(), ..read.clone() };
            let answers = store_of(same[0].0).read_all(same.iter().map(by_key).collect()).await;
            results.extend(
                same.iter().zip(answers).map(|((id, read), answer)| self.checked(*id, read.range.is_none(), answer)),
            );
        }
        results
    }

    fn with_table_names(&self, schema: Arc<Schema>) -> Arc<Schema> {
        let label = || Arc::new(self.log.snapshot().columns.label(&schema));
        self.schemas.lock().entry(schema.fingerprint).or_insert_with(label).clone()
    }
}
