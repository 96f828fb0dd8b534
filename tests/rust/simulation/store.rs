//! A store in memory, as one process sees it. Each key of a batch, and each page of a listing, is a request.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::join_all;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::{Entry, Protection};
use lakepress_core::spill::Source;
use parking_lot::Mutex;

use super::disk::{Disk, Flavour, missing};
use super::ledger::TABLE;
use super::process::{Process, Sabotage};
use crate::store::{Fetched, Listing, Read, Retired, Slot, Staged, Store};

const PAGE: usize = 4;

pub struct MemoryStore {
    /// Each key's URL starts with this.
    pub url: &'static str,
    /// The listings at and below this folder come in pages of this size.
    pub paging: (&'static str, usize),
    process: Arc<Process>,
    flavour: Flavour,
    /// For [`Sabotage::StaleListing`]: the last listing of each folder, and whether a publish has followed it.
    remembered: Mutex<(BTreeMap<String, Vec<Entry>>, bool)>,
    deletes_in_doubt: AtomicU64,
}

impl MemoryStore {
    pub fn new(process: &Arc<Process>) -> Self {
        let flavour = process.world.disk.lock().flavour;
        Self {
            url: "memory://",
            paging: (TABLE, PAGE),
            process: process.clone(),
            flavour,
            remembered: Mutex::default(),
            deletes_in_doubt: 0.into(),
        }
    }

    fn is(&self, sabotage: Sabotage) -> bool {
        self.process.world.sabotage == Some(sabotage)
    }

    async fn on_key<T: Send + 'static>(
        &self,
        verb: &str,
        key: &str,
        effect: impl FnOnce(&mut Disk, &str) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let key = key.to_owned();
        self.process.request(format!("{verb} {key}"), move |disk| effect(disk, &key)).await
    }

    /// The table's folders come in pages, between which anything may happen.
    async fn pages(&self, folder: &str) -> Result<Vec<Entry>> {
        let mut entries = Vec::<Entry>::new();
        let id = self.process.id;
        let size = if folder.starts_with(self.paging.0) { self.paging.1 } else { usize::MAX };
        loop {
            let after = entries.last().map(|entry| entry.name.clone());
            let page = move |disk: &mut Disk, folder: &str| {
                disk.listed(id, folder);
                let rest = disk.tree(folder).into_iter().filter(|entry| Some(&entry.name) > after.as_ref());
                Ok(rest.collect::<Vec<_>>())
            };
            let rest = self.on_key("list", folder, page).await?;
            let is_last = rest.len() <= size;
            entries.extend(rest.into_iter().take(size));
            if is_last {
                return Ok(entries);
            }
        }
    }

    async fn publish_one(&self, (Slot { key, holding }, staged): (Slot, Staged)) -> Result<()> {
        let publish = move |disk: &mut Disk, key: &str| {
            if disk.flavour == Flavour::Moving {
                return disk.rename(&holding, key);
            }
            disk.check_free(key)?;
            let object = disk.uploads.remove(&(key.to_owned(), staged.upload_id)).ok_or_else(|| missing(key))?;
            disk.place(key, object);
            Ok(())
        };
        self.on_key("publish", &key, publish).await
    }

    async fn delete_if(&self, (slot, identity): (Slot, String)) -> Result<Retired> {
        let is_checked = self.flavour != Flavour::Unconditional && !self.is(Sabotage::BlindDelete);
        let delete = move |disk: &mut Disk, key: &str| {
            if is_checked && disk.holds(key, &identity) == Some(false) {
                return Ok(Retired::Changed);
            }
            if disk.refused.as_deref() == Some(key) {
                return Err(Error::new(Kind::Denied, format!("{key} may not be deleted")));
            }
            disk.objects.remove(key);
            Ok(Retired::Gone)
        };
        let outcome = self.on_key("delete", &slot.key, delete).await;
        self.deletes_in_doubt.fetch_add(outcome.as_ref().is_err_and(|error| !error.is(Kind::Denied)).into(), Relaxed);
        outcome
    }

    /// A look, a rename and a rename back are three steps, as they are on a file system.
    async fn move_if(&self, (Slot { key, holding }, identity): (Slot, String)) -> Result<Retired> {
        let meant = identity.clone();
        let place = holding.clone();
        let in_place = self.on_key("look at", &key, move |disk, key| Ok(disk.holds(key, &meant))).await?;
        if in_place == Some(true) {
            match self.on_key("move away", &key, move |disk, key| disk.rename(key, &place)).await {
                Err(error) if !matches!(error.kind, Kind::NotFound | Kind::Exists) => return Err(error),
                _ => {}
            }
        }
        let put_back = move |disk: &mut Disk, key: &str| {
            let is_other = disk.holds(&holding, &identity) == Some(false);
            if is_other {
                let _ = disk.rename(&holding, key);
            }
            Ok(if is_other || disk.objects.contains_key(key) { Retired::Changed } else { Retired::Gone })
        };
        self.on_key("check what was moved from", &key, put_back).await
    }
}

fn fetch(disk: &Disk, read: &Read) -> Result<Fetched> {
    let object = match &read.version {
        Some(version) => disk.versions.get(&(read.key.clone(), version.clone())),
        None => disk.objects.get(&read.key),
    };
    let object = object.ok_or_else(|| missing(&read.key))?;
    let range = read.range.clone().map_or(0..object.bytes.len(), |range| range.start as usize..range.end as usize);
    if read.identity.as_ref().is_some_and(|identity| *identity != object.identity) || range.end > object.bytes.len() {
        return Err(Error::new(Kind::Changed, format!("{} has changed", read.key)));
    }
    let version = (disk.flavour == Flavour::Versioned).then(|| object.serial.to_string());
    Ok(Fetched { bytes: object.bytes.slice(range), version, protection: Protection::default() })
}

#[async_trait]
impl Store for MemoryStore {
    fn url(&self, key: &str) -> String {
        format!("{}{key}", self.url)
    }

    async fn list(&self, folder: &str) -> Result<Listing> {
        let mut entries = self.pages(folder).await?;
        if self.is(Sabotage::StaleListing) && folder.starts_with(TABLE) {
            let mut remembered = self.remembered.lock();
            let before = remembered.0.insert(folder.to_owned(), entries.clone()).filter(|_| remembered.1);
            entries.retain(|entry| before.iter().flatten().all(|old| old.name != entry.name));
            entries.extend(before.into_iter().flatten());
            remembered.1 = false;
        }
        let folders = entries.iter().filter_map(|entry| Some(entry.name.split_once('/')?.0.to_owned())).collect();
        entries.retain(|entry| !entry.name.contains('/'));
        Ok(Listing { files: entries.into_iter().map(Arc::new).collect(), folders, ..Listing::default() }.sorted())
    }

    async fn list_tree(&self, folder: &str, limit: usize) -> Result<Vec<Entry>> {
        Ok(self.pages(folder).await?.into_iter().take(limit).collect())
    }

    async fn exists(&self, key: &str) -> Result<bool> {
        // The search for a log above the table is all reads, and would only dilute the faults.
        if key.starts_with('_')
            || key.starts_with('.')
            || key.contains("/.h")
            || (key.contains("/_") && !key.contains("_lakepress"))
        {
            return Ok(self.process.world.disk.lock().objects.keys().any(|found| found.starts_with(key)));
        }
        let exists = |disk: &mut Disk, key: &str| {
            Ok(if key.ends_with('/') { !disk.tree(key).is_empty() } else { disk.objects.contains_key(key) })
        };
        self.on_key("look for", key, exists).await
    }

    async fn read_all(&self, reads: Vec<Read>) -> Vec<Result<Fetched>> {
        let read = |read: Read| self.process.request(format!("read {}", read.key), move |disk| fetch(disk, &read));
        join_all(reads.into_iter().map(read)).await
    }

    async fn create(&self, key: &str, bytes: Bytes) -> Result<()> {
        let is_fenced = !(self.is(Sabotage::Unfenced) && key.contains("/journal/"));
        let create = move |disk: &mut Disk, key: &str| {
            if is_fenced {
                disk.check_free(key)?;
            }
            disk.put(key, bytes);
            Ok(())
        };
        self.on_key("create", key, create).await
    }

    async fn overwrite(&self, key: &str, bytes: Bytes) -> Result<()> {
        let overwrite = move |disk: &mut Disk, key: &str| {
            disk.put(key, bytes);
            Ok(())
        };
        self.on_key("overwrite", key, overwrite).await
    }

    async fn stage(&self, slot: &Slot, body: Option<Arc<dyn Source>>, _: &Protection) -> Result<Staged> {
        let body = body.unwrap();
        let holding = slot.holding.clone();
        let id = self.process.id;
        let bytes = tokio::task::spawn_blocking(move || body.read_range(0, body.size() as usize)).await??;
        let stage = move |disk: &mut Disk, key: &str| {
            let object = disk.new_object(bytes.into(), Some(id));
            let staged = Staged {
                size: object.bytes.len() as u64,
                upload_id: object.serial.to_string(),
                token: object.serial.to_string(),
                ..Staged::default()
            };
            if disk.flavour == Flavour::Moving {
                disk.check_free(&holding)?;
                disk.place(&holding, object);
            } else {
                disk.uploads.insert((key.to_owned(), staged.upload_id.clone()), object);
            }
            Ok(staged)
        };
        self.on_key("stage", &slot.key, stage).await
    }

    async fn publish(&self, files: Vec<(Slot, Staged)>) -> Result<()> {
        self.remembered.lock().1 |= files.iter().any(|(slot, _)| slot.key.starts_with(TABLE));
        join_all(files.into_iter().map(|file| self.publish_one(file))).await.into_iter().collect()
    }

    async fn has_token(&self, key: &str, token: &str) -> Result<bool> {
        let serial =
            self.on_key("look at", key, |disk, key| Ok(disk.objects.get(key).map(|object| object.serial))).await?;
        Ok(serial.is_some_and(|serial| serial.to_string() == token))
    }

    async fn unstage(&self, slots: &[Slot]) -> Result<()> {
        let Some(first) = slots.first().filter(|_| !self.is(Sabotage::StagedStays)) else { return Ok(()) };
        // Most slots are never used, so the first goes alone and the rest together.
        for some in [vec![first.clone()], slots[1..].to_vec()].into_iter().filter(|some| !some.is_empty()) {
            let label = format!("unstage {}", some[0].key);
            let unstage = move |disk: &mut Disk| {
                disk.uploads.retain(|(key, _), _| some.iter().all(|slot| slot.key != *key));
                disk.objects.retain(|key, _| some.iter().all(|slot| slot.holding != *key));
                Ok(())
            };
            self.process.request(label, unstage).await?;
        }
        Ok(())
    }

    async fn retire(&self, files: Vec<(Slot, String)>) -> Vec<Result<Retired>> {
        match self.flavour {
            Flavour::Moving => join_all(files.into_iter().map(|file| self.move_if(file))).await,
            _ => join_all(files.into_iter().map(|file| self.delete_if(file))).await,
        }
    }

    async fn remove(&self, keys: Vec<String>) -> Result<()> {
        let removals = keys.iter().map(|key| self.on_key("remove", key, |disk, key| Ok(disk.objects.remove(key))));
        join_all(removals).await.into_iter().try_for_each(|removed| removed.map(drop))
    }

    async fn check_access(&self, _: &str, partition: &str, _: Option<&str>) -> Result<()> {
        self.on_key("look into", partition, |_, _| Ok(())).await
    }

    fn deletes_in_doubt(&self) -> u64 {
        self.deletes_in_doubt.load(Relaxed)
    }

    fn keeps_retired(&self) -> bool {
        self.flavour == Flavour::Moving
    }
}
