//! Reads which manifests each snapshot lists, and which files each manifest holds.
//!
//! An entry that is marked as deleted says nothing here, since a rollback or a cherry-pick can use its file again.

use std::hash::BuildHasher;
use std::pin::pin;
use std::sync::Arc;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use hashbrown::{DefaultHashBuilder, HashMap, HashTable};
use lakepress_core::error::{Error, Result};
use serde_json::Value;
use tokio::task::spawn_blocking;

use crate::model::upkeep::FileKind;
use crate::store::Read;
use crate::table::iceberg::avro::Reader;
use crate::table::iceberg::manifest::DELETED;
use crate::table::iceberg::metadata::{Metadata, items};
use crate::table::snapshot::resolver::Resolver;

const ROUND_FILES: usize = 16;
const ROUND_BYTES: i64 = 2 << 20;
const ROUNDS_AT_ONCE: usize = 4;

/// Many texts, in one allocation.
#[derive(Default)]
struct Texts {
    joined: String,
    ends: Vec<usize>,
}

impl Texts {
    fn push(&mut self, text: &str) {
        self.joined.push_str(text);
        self.ends.push(self.joined.len());
    }

    fn get(&self, index: usize) -> &str {
        &self.joined[index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]]
    }

    fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.ends.len()).map(|index| self.get(index))
    }
}

/// Gives each path a number, from 0 up.
#[derive(Default)]
struct Paths {
    texts: Texts,
    numbers: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl Paths {
    fn number_of(&mut self, path: &str) -> u32 {
        let Self { texts, numbers, hasher } = self;
        let next = texts.ends.len() as u32;
        let is_it = |number: &u32| texts.get(*number as usize) == path;
        let entry = numbers.entry(hasher.hash_one(path), is_it, |number| hasher.hash_one(texts.get(*number as usize)));
        let number = *entry.or_insert(next).get();
        if number == next {
            texts.push(path);
        }
        number
    }
}

/// What a manifest list says of a manifest. Avro has no end mark, so only this shows that the manifest is whole.
#[derive(Clone, Copy, Default)]
struct Listed {
    length: i64,
    live_files: Option<i64>,
}

struct Manifest {
    listed: Listed,
    /// The numbers of its live files. This is `None` until the manifest is read.
    files: Option<Vec<u32>>,
}

/// Everything that some snapshot reaches. These files never change, so each is read once.
#[derive(Default)]
pub struct Reach {
    /// The numbers of each snapshot's manifests, by the snapshot's id and the path of its list.
    snapshots: HashMap<(i64, String), Vec<u32>>,
    manifest_paths: Paths,
    manifests: Vec<Manifest>,
    file_paths: Paths,
    file_kinds: Vec<FileKind>,
}

fn incomplete() -> Error {
    Error::corrupt("an entry lacks a required field")
}

fn parse_list(bytes: &[u8]) -> Result<(Texts, Vec<Listed>)> {
    let mut paths = Texts::default();
    let mut all = Vec::new();
    Reader::new(bytes)?.scan([&[500], &[501], &[504], &[505]], |[path, length, added, existing]| {
        paths.push(path.text().ok_or_else(incomplete)?);
        let live_files = added.number().zip(existing.number()).map(|(added, existing)| added.saturating_add(existing));
        all.push(Listed { length: length.number().ok_or_else(incomplete)?, live_files });
        Ok(())
    })?;
    Ok((paths, all))
}

fn parse_manifest(bytes: &[u8], listed: Listed) -> Result<(Texts, Vec<FileKind>)> {
    let mut paths = Texts::default();
    let mut kinds = Vec::new();
    Reader::new(bytes)?.scan([&[0], &[2, 100], &[2, 134]], |[status, path, content]| {
        if status.number().ok_or_else(incomplete)? != DELETED as i64 {
            paths.push(path.text().ok_or_else(incomplete)?);
            kinds.push(if content.number().unwrap_or(0) == 0 { FileKind::Data } else { FileKind::Delete });
        }
        Ok(())
    })?;
    match listed.live_files {
        Some(files) if files > kinds.len() as i64 => {
            Err(Error::corrupt("it has fewer files than its manifest list says"))
        }
        None if listed.length > bytes.len() as i64 => Err(Error::corrupt("it is shorter than its manifest list says")),
        _ => Ok((paths, kinds)),
    }
}

/// A manifest list or a manifest that is to be read, and its parser.
type Job<'a, T> = (&'a str, Box<dyn FnOnce(&[u8]) -> Result<T> + Send>);

fn unreadable(path: &str, error: Error) -> Error {
    Error::failed(format!(
        "cannot read {path}, so there is no telling which files are needed: {error}. Run again if another vacuum was at work. Otherwise restore the file, or expire its snapshot with an engine"
    ))
}

/// Reads a few files together, and parses them on one thread. A thread for each would cost far more memory.
async fn read_round<T: Send + 'static>(resolver: &Resolver, jobs: Vec<Job<'_, T>>) -> Result<Vec<T>> {
    let (paths, parsers): (Vec<_>, Vec<_>) = jobs.into_iter().unzip();
    let mut objects = Vec::new();
    for path in &paths {
        objects.push(resolver.locate(path).await.map_err(|error| unreadable(path, error))?);
    }
    let mut fetched = Vec::new();
    for same in objects.chunk_by(|a, b| Arc::ptr_eq(&a.store, &b.store)) {
        fetched
            .extend(same[0].store.read_all(same.iter().map(|object| Read::whole(object.key.clone())).collect()).await);
    }
    let parse = move || Vec::from_iter(fetched.into_iter().zip(parsers).map(|(fetched, parse)| parse(&fetched?.bytes)));
    let parsed = spawn_blocking(parse).await?;
    paths.iter().zip(parsed).map(|(path, result)| result.map_err(|error| unreadable(path, error))).collect()
}

/// Returns the parsed files in the order of the jobs. Each job comes with its file's size, as far as that is known.
fn read_all<'a, T: Send + 'static>(
    resolver: &'a Resolver,
    jobs: impl Iterator<Item = (Job<'a, T>, i64)>,
) -> impl Stream<Item = Result<T>> {
    let mut rounds = Vec::<Vec<_>>::new();
    let mut bytes = 0_i64;
    for (job, size) in jobs {
        bytes = bytes.saturating_add(size);
        match rounds.last_mut() {
            Some(round) if round.len() < ROUND_FILES && bytes <= ROUND_BYTES => round.push(job),
            _ => {
                bytes = size;
                rounds.push(vec![job]);
            }
        }
    }
    let read = stream::iter(rounds).map(|round| read_round(resolver, round)).buffered(ROUNDS_AT_ONCE);
    read.map_ok(|parsed| stream::iter(parsed).map(Ok)).try_flatten()
}

fn key_of(snapshot: &Value) -> (i64, String) {
    (snapshot["snapshot-id"].as_i64().unwrap_or(0), snapshot["manifest-list"].as_str().unwrap_or_default().to_owned())
}

fn list_job<'a>(snapshot: &Value, path: &'a str) -> Job<'a, (Texts, Vec<Listed>)> {
    let total = snapshot["summary"]["total-data-files"].as_str();
    let has_files = total.is_some_and(|files| files.parse().is_ok_and(|files: u64| files > 0));
    let parse = move |bytes: &[u8]| match parse_list(bytes)? {
        (_, listed) if listed.is_empty() && has_files => Err(Error::corrupt("it is empty, and its snapshot has files")),
        list => Ok(list),
    };
    (path, Box::new(parse))
}

impl Reach {
    /// Reads what the snapshots reach, as far as it has not been read.
    pub async fn extend(&mut self, metadata: &Metadata, resolver: &Resolver) -> Result<()> {
        self.read_lists(metadata, resolver).await?;
        self.read_manifests(resolver).await
    }

    async fn read_lists(&mut self, metadata: &Metadata, resolver: &Resolver) -> Result<()> {
        let mut unread = Vec::new();
        for snapshot in metadata.snapshots() {
            match snapshot["manifest-list"].as_str() {
                _ if self.snapshots.contains_key(&key_of(snapshot)) => {}
                Some(path) => unread.push((snapshot, path)),
                // The oldest writers name the manifests in the snapshot itself.
                None if snapshot["manifests"].is_array() => {
                    let paths = items(&snapshot["manifests"]).iter().map(|path| path.as_str().unwrap_or_default());
                    let numbers = paths.map(|path| self.add_manifest(path, Listed::default())).collect();
                    self.snapshots.insert(key_of(snapshot), numbers);
                }
                None => {
                    return Err(Error::failed(format!("snapshot {} names no manifest list", snapshot["snapshot-id"])));
                }
            }
        }
        let mut lists = pin!(read_all(resolver, unread.iter().map(|(snapshot, path)| (list_job(snapshot, path), 0))));
        for (snapshot, _) in &unread {
            let Some((paths, listed)) = lists.try_next().await? else { break };
            let numbers = paths.iter().zip(listed).map(|(path, listed)| self.add_manifest(path, listed)).collect();
            self.snapshots.insert(key_of(snapshot), numbers);
        }
        Ok(())
    }

    async fn read_manifests(&mut self, resolver: &Resolver) -> Result<()> {
        let unread = self.manifests.iter().enumerate().filter(|(_, manifest)| manifest.files.is_none());
        let unread = Vec::from_iter(unread.map(|(number, manifest)| (number, manifest.listed)));
        let texts = &self.manifest_paths.texts;
        let job = |&(number, listed): &(usize, Listed)| {
            let job: Job<'_, _> = (texts.get(number), Box::new(move |bytes| parse_manifest(bytes, listed)));
            (job, listed.length)
        };
        let mut manifests = pin!(read_all(resolver, unread.iter().map(job)));
        for &(number, _) in &unread {
            let Some((paths, kinds)) = manifests.try_next().await? else { break };
            let mut files = Vec::with_capacity(kinds.len());
            for (path, kind) in paths.iter().zip(kinds) {
                let file = self.file_paths.number_of(path);
                if file as usize == self.file_kinds.len() {
                    self.file_kinds.push(kind);
                }
                files.push(file);
            }
            self.manifests[number].files = Some(files);
        }
        Ok(())
    }

    fn add_manifest(&mut self, path: &str, listed: Listed) -> u32 {
        let number = self.manifest_paths.number_of(path);
        if number as usize == self.manifests.len() {
            self.manifests.push(Manifest { listed, files: None });
        }
        number
    }

    /// Calls `visit` with each file that any of the snapshots reaches, its kind, and the highest rank among those
    /// snapshots. They must have been read.
    pub fn visit<'a, Rank: Copy + Ord>(
        &self,
        snapshots: impl Iterator<Item = (&'a Value, Rank)>,
        mut visit: impl FnMut(&str, FileKind, Rank),
    ) -> Result<()> {
        let unread = || Error::failed("internal error, please report it: a snapshot was traced before it was read");
        let mut manifest_ranks = vec![None; self.manifests.len()];
        for (snapshot, rank) in snapshots {
            if let Some(list) = snapshot["manifest-list"].as_str() {
                visit(list, FileKind::ManifestList, rank);
            }
            for &manifest in self.snapshots.get(&key_of(snapshot)).ok_or_else(unread)? {
                manifest_ranks[manifest as usize] = manifest_ranks[manifest as usize].max(Some(rank));
            }
        }
        let mut file_ranks = vec![None; self.file_kinds.len()];
        for ((path, manifest), rank) in self.manifest_paths.texts.iter().zip(&self.manifests).zip(manifest_ranks) {
            let Some(rank) = rank else { continue };
            visit(path, FileKind::Manifest, rank);
            for &file in manifest.files.as_ref().ok_or_else(unread)? {
                file_ranks[file as usize] = file_ranks[file as usize].max(Some(rank));
            }
        }
        for ((path, kind), rank) in self.file_paths.texts.iter().zip(&self.file_kinds).zip(file_ranks) {
            if let Some(rank) = rank {
                visit(path, *kind, rank);
            }
        }
        Ok(())
    }
}
