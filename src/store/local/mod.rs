//! Implements [`Store`] for a file system.
//!
//! `object_store` would not do: it follows links, stages beside the target where readers would see it, sets no
//! permissions, and has no delete that checks what it deletes.

mod access;
mod acl;
mod files;
mod writers;

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use jiff::Timestamp;
use lakepress_core::error::{Error, Kind, Result, optional};
use lakepress_core::file::{Entry, Protection};
use lakepress_core::spill::{Extent, Source};
use rustix::fs::Access;
use tokio::task::spawn_blocking;

use super::{Fetched, Listing, Read, Retired, Slot, Staged, Store, split_key};
use access::{StateAccess, make_folder, make_folder_for};
use files::{cannot, metadata_at};

pub use access::{make_folder_for_readers, protection_for_copy};
pub use writers::open_for_writing;

pub struct LocalStore;

fn path_of(key: &str) -> PathBuf {
    ["/", key].concat().into()
}

fn parent_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// Reads part of a file, if it still has this identity. No descriptor stays open.
pub fn read_into(path: &Path, identity: Option<&str>, offset: u64, buffer: &mut [u8]) -> Result<()> {
    files::read_exactly(&files::open(path, identity)?.0, path, offset, buffer)
}

fn list(folder: &Path) -> Result<Listing> {
    let mut listing = Listing::default();
    let entries = match fs::read_dir(folder) {
        Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(listing),
        entries => entries.map_err(cannot("list", folder))?,
    };
    let mut entries = entries.peekable();
    while entries.peek().is_some() {
        let batch: Vec<_> = entries.by_ref().take(1 << 14).collect::<Result<_, _>>().map_err(cannot("list", folder))?;
        for (entry, metadata) in batch.iter().zip(files::on_threads(&batch, fs::DirEntry::metadata)) {
            let Some(metadata) = optional(metadata.map_err(cannot("list", folder)))? else { continue };
            match entry.file_name().into_string() {
                Err(name) => listing.unnameable.push(name.to_string_lossy().into_owned()),
                Ok(name) if metadata.is_dir() => listing.folders.push(name),
                Ok(name) if metadata.is_file() => listing.files.push(files::entry(name, &metadata).into()),
                Ok(name) if metadata.is_symlink() => listing.links.push(name),
                Ok(_) => {}
            }
        }
    }
    Ok(listing.sorted())
}

/// Returns up to `limit` files below `root`, and the folders that were found on the way.
fn walk(root: &Path, limit: usize) -> Result<(Vec<Entry>, Vec<String>)> {
    let mut found = Vec::new();
    let mut folders = vec![String::new()];
    let mut next = 0;
    // With a limit, a few folders may be enough.
    let at_once = if limit == usize::MAX { 256 } else { 1 };
    while next < folders.len() && found.len() < limit {
        let batch = folders[next..folders.len().min(next + at_once)].to_vec();
        let list_one = |folder: &String| {
            let mut listing = list(&root.join(folder))?;
            let below = Vec::from_iter(listing.folders.drain(..).map(|name| format!("{folder}{name}/")));
            let files = listing.into_entries().into_iter();
            Ok::<_, Error>((
                below,
                Vec::from_iter(files.map(|entry| Entry { name: [folder.as_str(), &entry.name].concat(), ..entry })),
            ))
        };
        for listed in files::in_shares(&batch, 2, list_one) {
            let (below, files) = listed?;
            folders.extend(below);
            found.extend(files);
        }
        next += batch.len();
    }
    found.truncate(limit);
    Ok((found, folders))
}

pub fn read(read: Read) -> Result<Fetched> {
    let path = path_of(&read.key);
    let (file, metadata) = files::open(&path, read.identity.as_deref())?;
    let range = read.range.unwrap_or(0..metadata.len());
    let mut bytes = vec![0; (range.end - range.start) as usize];
    files::read_exactly(&file, &path, range.start, &mut bytes)?;
    let protection = match read.wants_protection {
        true => access::protection(&file, &metadata).map_err(cannot("read the permissions of", &path))?,
        false => Protection::default(),
    };
    Ok(Fetched { bytes: bytes.into(), version: None, protection })
}

fn write_record(path: &Path, bytes: &[u8], may_overwrite: bool) -> Result<()> {
    let folder = parent_of(path);
    make_folder(folder)?;
    let write = || {
        let permissions = fs::Permissions::from_mode(0o666);
        let mut file =
            tempfile::Builder::new().prefix(".").suffix(".tmp").permissions(permissions).tempfile_in(folder)?;
        access::protect_record(file.as_file(), folder)?;
        file.as_file_mut().write_all(bytes)?;
        file.as_file().sync_all()?;
        let persisted = if may_overwrite { file.persist(path) } else { file.persist_noclobber(path) };
        persisted.map(drop).map_err(|failure| failure.error)
    };
    write().map_err(cannot("write", path))?;
    files::sync_folder(folder)
}

/// Makes the folder in which a slot's file waits, and returns that file's path.
fn prepare_holding(slot: &Slot) -> Result<PathBuf> {
    let holding = path_of(&slot.holding);
    make_folder_for(parent_of(&holding), parent_of(&path_of(&slot.key)), StateAccess::Writers)?;
    Ok(holding)
}

fn new_file(slot: &Slot) -> Result<Extent> {
    let path = &prepare_holding(slot)?;
    let file = File::options()
        .read(true)
        .write(true)
        .create_new(true)
        .mode(0o666)
        .open(path)
        .map_err(cannot("create", path))?;
    Ok(Extent::new(file, path))
}

fn staged(metadata: &fs::Metadata) -> Staged {
    Staged { size: metadata.len(), token: files::identity(metadata), ..Staged::default() }
}

/// Moves the file to `holding`, checks what was moved, and moves it back if it has another identity. If it is run again
/// after a crash at any point, it finishes the job.
fn retire(path: &Path, holding: &Path, identity: &str) -> Result<Retired> {
    let has_identity = |path| Ok::<_, Error>(metadata_at(path)?.map(|metadata| files::identity(&metadata) == identity));
    let mut in_place = has_identity(path)?;
    if in_place == Some(true) {
        match files::rename_to_free_name(path, holding) {
            Err(cause) if cause.kind() == ErrorKind::NotFound && metadata_at(path)?.is_none() => {}
            // The file was moved to its holding path earlier, and has been linked back since.
            Err(cause) if cause.kind() == ErrorKind::AlreadyExists && has_identity(holding)? == Some(true) => {
                return Ok(Retired::Changed);
            }
            moved => moved.map_err(cannot("move away", path))?,
        }
        in_place = None;
    }
    if has_identity(holding)? == Some(false) {
        match files::rename_to_free_name(holding, path) {
            // Its writer has replaced it again, or another run has put it back.
            Err(cause) if matches!(cause.kind(), ErrorKind::AlreadyExists | ErrorKind::NotFound) => {}
            moved => moved.map_err(cannot("put back", path))?,
        }
        return Ok(Retired::Changed);
    }
    Ok(if in_place.is_some() { Retired::Changed } else { Retired::Gone })
}

fn retire_all(files: &[(Slot, String)]) -> Result<Vec<Result<Retired>>> {
    fn folder_of(key: &str) -> &str {
        split_key(key).0.strip_suffix('/').unwrap_or_default()
    }
    let folders: BTreeSet<_> = files.iter().map(|(slot, _)| (folder_of(&slot.key), folder_of(&slot.holding))).collect();
    for (from, to) in &folders {
        make_folder_for(&path_of(to), &path_of(from), StateAccess::Writers)?;
    }
    let outcomes =
        files::on_threads(files, |(slot, identity)| retire(&path_of(&slot.key), &path_of(&slot.holding), identity));
    for (from, to) in &folders {
        optional(files::sync_folder(&path_of(to)))?;
        optional(files::sync_folder(&path_of(from)))?;
    }
    Ok(outcomes)
}

fn remove(keys: &[String]) -> Result<()> {
    for key in keys {
        let path = path_of(key);
        optional(fs::remove_file(&path).map_err(cannot("delete", &path)))?;
    }
    Ok(())
}

fn check_access(root: &Path, partition: &Path, state: Option<&Path>) -> Result<()> {
    let elsewhere = || {
        Error::usage(format!(
            "the state of {} must be on the same file system; name a folder there with --state",
            partition.display()
        ))
    };
    let state = state.ok_or_else(elsewhere)?;
    let nearest =
        |path: &'_ Path| path.ancestors().find_map(|folder| Some((folder.to_owned(), fs::metadata(folder).ok()?)));
    let (folder, metadata) = nearest(partition).ok_or_else(elsewhere)?;
    let (_, of_state) = nearest(state).ok_or_else(elsewhere)?;
    if metadata.dev() != of_state.dev() {
        return Err(elsewhere());
    }
    rustix::fs::access(&folder, Access::WRITE_OK | Access::EXEC_OK)
        .map_err(|cause| cannot("write in", &folder)(cause.into()))?;
    let user = rustix::process::geteuid();
    let is_ours = |metadata: &fs::Metadata| user.is_root() || metadata.uid() == user.as_raw();
    if metadata.mode() & 0o1000 != 0 && !is_ours(&metadata) && folder == partition {
        let entries = fs::read_dir(partition).map_err(cannot("list", partition))?;
        if entries.flatten().filter_map(|entry| entry.metadata().ok()).any(|file| file.is_file() && !is_ours(&file)) {
            return Err(Error::new(
                Kind::Denied,
                format!("cannot delete other users' files in {}: the folder is sticky", partition.display()),
            ));
        }
    }
    make_folder_for(state, root, StateAccess::Readers)
        .map_err(|error| Error::usage(format!("{error}; name a writable folder for the journal with --state")))
}

#[async_trait]
impl Store for LocalStore {
    fn url(&self, key: &str) -> String {
        format!("/{key}")
    }

    async fn list(&self, folder: &str) -> Result<Listing> {
        let folder = path_of(folder);
        spawn_blocking(move || list(&folder)).await?
    }

    async fn list_tree(&self, folder: &str, limit: usize) -> Result<Vec<Entry>> {
        let folder = path_of(folder);
        Ok(spawn_blocking(move || walk(&folder, limit)).await??.0)
    }

    async fn exists(&self, key: &str) -> Result<bool> {
        let path = path_of(key);
        let is_folder = key.is_empty() || key.ends_with('/');
        Ok(spawn_blocking(move || metadata_at(&path)).await??.is_some_and(|metadata| metadata.is_dir() == is_folder))
    }

    async fn read_all(&self, reads: Vec<Read>) -> Vec<Result<Fetched>> {
        let count = reads.len();
        spawn_blocking(|| reads.into_iter().map(read).collect())
            .await
            .unwrap_or_else(|cause| all_failed(count, cause.into()))
    }

    async fn create(&self, key: &str, bytes: Bytes) -> Result<()> {
        let path = path_of(key);
        spawn_blocking(move || write_record(&path, &bytes, false)).await?
    }

    async fn overwrite(&self, key: &str, bytes: Bytes) -> Result<()> {
        let path = path_of(key);
        spawn_blocking(move || write_record(&path, &bytes, true)).await?
    }

    async fn stage(&self, slot: &Slot, body: Option<Arc<dyn Source>>, protection: &Protection) -> Result<Staged> {
        let path = path_of(&slot.holding);
        let slot = slot.clone();
        let protection = protection.clone();
        let stage = move || {
            if let Some(body) = body {
                let mut file = new_file(&slot)?;
                body.stream(&mut |bytes| file.append(bytes))?;
            }
            let (file, metadata) = files::open(&path, None)?;
            access::protect(&file, &protection).map_err(cannot("set the permissions of", &path))?;
            file.sync_all().map_err(cannot("write", &path))?;
            Ok(staged(&metadata))
        };
        spawn_blocking(stage).await?
    }

    async fn publish(&self, files: Vec<(Slot, Staged)>) -> Result<()> {
        let publish = move || {
            let mut folders = BTreeSet::new();
            for (slot, _) in &files {
                let holding = path_of(&slot.holding);
                let path = path_of(&slot.key);
                // A publish that was fenced off must not bring back the folder of a dropped partition.
                metadata_at(&holding)?
                    .ok_or_else(|| Error::new(Kind::NotFound, format!("{} was unstaged", path.display())))?;
                let is_first_in_folder = folders.insert(parent_of(&path).to_owned());
                if is_first_in_folder {
                    make_folder(parent_of(&path))?;
                }
                files::rename_to_free_name(&holding, &path).map_err(cannot("publish", &path))?;
            }
            folders.iter().try_for_each(|folder| files::sync_folder(folder))
        };
        spawn_blocking(publish).await?
    }

    async fn stage_link(&self, slot: &Slot, from: &str) -> Option<Staged> {
        let from = path_of(from);
        let slot = slot.clone();
        let link = move || {
            let to = prepare_holding(&slot).ok()?;
            let metadata = fs::symlink_metadata(&from).ok()?;
            fs::hard_link(from, to).ok().map(|()| staged(&metadata))
        };
        spawn_blocking(link).await.ok()?
    }

    async fn has_token(&self, key: &str, token: &str) -> Result<bool> {
        let path = path_of(key);
        Ok(spawn_blocking(move || metadata_at(&path))
            .await??
            .is_some_and(|metadata| files::identity(&metadata) == token))
    }

    async fn unstage(&self, slots: &[Slot]) -> Result<()> {
        self.remove(slots.iter().map(|slot| slot.holding.clone()).collect()).await
    }

    async fn retire(&self, files: Vec<(Slot, String)>) -> Vec<Result<Retired>> {
        let count = files.len();
        spawn_blocking(move || retire_all(&files))
            .await
            .map_err(Error::from)
            .flatten()
            .unwrap_or_else(|error| all_failed(count, error))
    }

    async fn remove(&self, keys: Vec<String>) -> Result<()> {
        spawn_blocking(move || remove(&keys)).await?
    }

    async fn check_access(&self, root: &str, partition: &str, state: Option<&str>) -> Result<()> {
        let root = path_of(root);
        let partition = path_of(partition);
        let state = state.map(path_of);
        spawn_blocking(move || check_access(&root, &partition, state.as_deref())).await?
    }

    fn keeps_retired(&self) -> bool {
        true
    }

    fn local_path(&self, key: &str) -> Option<PathBuf> {
        Some(path_of(key))
    }

    fn staging_file(&self, slot: &Slot) -> Result<Option<Extent>> {
        new_file(slot).map(Some)
    }

    fn is_root(&self, folder: &str) -> bool {
        use rustix::fs::{AtFlags, CWD};
        let path = path_of(folder);
        let device = |path: &Path| fs::metadata(path).ok().map(|metadata| metadata.dev());
        // A bind mount has its parent's device, and a rename still cannot cross it.
        #[cfg(target_os = "linux")]
        if let Ok(status) = rustix::fs::statx(CWD, &path, AtFlags::empty(), rustix::fs::StatxFlags::empty())
            && status.stx_attributes.contains(rustix::fs::StatxAttributes::MOUNT_ROOT)
        {
            return true;
        }
        path.parent().is_none_or(|parent| device(&path).is_some_and(|own| Some(own) != device(parent)))
    }

    async fn last_written(&self, folder: &str) -> Result<Option<Timestamp>> {
        let root = path_of(folder);
        let newest = move || {
            let (found, folders) = walk(&root, 10_000)?;
            let folders = folders
                .iter()
                .filter_map(|folder| fs::metadata(root.join(folder)).ok())
                .map(|metadata| files::modified(&metadata));
            Ok(found.iter().map(|entry| entry.modified).chain(folders).max())
        };
        spawn_blocking(newest).await?
    }

    async fn remove_tree(&self, folder: &str) -> Result<()> {
        let path = path_of(folder);
        spawn_blocking(move || optional(fs::remove_dir_all(&path).map_err(cannot("delete", &path))).map(drop)).await?
    }
}

fn all_failed<T>(count: usize, error: Error) -> Vec<Result<T>> {
    (0..count).map(|_| Err(error.clone())).collect()
}
