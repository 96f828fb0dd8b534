//! Google Cloud Storage and Azure Blob Storage.
//!
//! `object_store` finds the credentials, lists, reads and creates. It cannot publish or delete on a
//! condition, or find an upload that a crash left open, so each [`Dialect`] sends those requests itself.

pub mod azure;
mod azure_access;
mod client;
pub mod connect;
pub mod google;
mod google_metadata;
mod listed;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::HeaderMap;
use jiff::Timestamp;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::{Entry, Protection};
use lakepress_core::spill::Source;
use object_store::list::{PaginatedListOptions, PaginatedListResult, PaginatedListStore};
use object_store::path::Path;
use object_store::{Attribute, GetOptions, ObjectMeta, ObjectStore, PutMode, PutOptions};
use tokio::time::timeout;

use super::fault::Fault;
use super::request_counter::Verb;
use super::retry::{MAX_IN_FLIGHT, PATIENCE, WHOLE_DOWNLOAD, patience_for};
use super::{Fetched, Listing, Read, Retired, Slot, Staged, Store};
use client::{Link, fault_of, header, path_of};
use listed::Listed;

/// What the two clouds do differently. [`Store`] says what each call promises.
#[async_trait]
pub trait Dialect: Send + Sync {
    /// The header in which an object carries the token of its staging.
    const TOKEN: &str;
    /// What to do if no credentials can be had.
    const CREDENTIALS: &str;
    type Objects: ObjectStore + PaginatedListStore;

    fn link(&self) -> &Link;
    fn objects(&self) -> &Self::Objects;
    /// `headers` are those of a read.
    async fn protection(&self, read: &Read, headers: &HeaderMap) -> Result<Protection>;
    /// Told what each page of a listing shows of the store.
    fn learn(&self, _listed: &Listed) {}
    /// The class in which records are created, if the bucket's default might charge for their short lives.
    fn class_of_records(&self) -> Option<&'static str>;
    /// Removes the empty folders of the state that these keys were in, where folders are real.
    async fn remove_empty_folders(&self, _keys: &[String]) {}
    async fn stage(&self, slot: &Slot, body: Arc<dyn Source>, staged: &mut Staged) -> Result<()>;
    /// Does what must come before [`Self::publish`].
    async fn before_publish(&self, _slot: &Slot, _staged: &Staged) -> Result<()> {
        Ok(())
    }
    async fn publish(&self, slot: &Slot, staged: &Staged) -> Result<(), Fault>;
    /// Removes what a publish has left behind.
    async fn after_publish(&self, _slot: &Slot) -> Result<()> {
        Ok(())
    }
    async fn unstage(&self, slot: &Slot, needs_fence: bool) -> Result<()>;
    async fn delete(&self, key: &str, identity: Option<&str>) -> Result<Retired>;
    async fn check_staging(&self, partition: &str) -> Result<()>;
    async fn is_being_written(&self, key: &str) -> Result<bool>;
}

pub struct CloudStore<D>(D);

impl<D: Dialect> CloudStore<D> {
    /// Lists under `folder` once, to find any fault in the keys.
    pub async fn connect(self, folder: &str) -> Result<Self> {
        let link = self.0.link();
        if let Err(fault) = link.sender.send(Verb::Credentials, PATIENCE, || link.has_credentials()).await {
            return Err(Error::usage(format!("cannot get credentials for {}: {fault}; {}", link.name, D::CREDENTIALS)));
        }
        match self.page(folder, false, 1, None).await {
            Ok(_) => Ok(self),
            Err(fault) if fault.is_transient() => Err(link.error("list", folder, fault)),
            Err(fault) => Err(Error::usage(link.error("list", folder, fault).message)),
        }
    }

    async fn page(
        &self,
        folder: &str,
        is_shallow: bool,
        limit: usize,
        token: Option<String>,
    ) -> Result<PaginatedListResult, Fault> {
        let options = PaginatedListOptions {
            delimiter: is_shallow.then(|| "/".into()),
            max_keys: Some(limit.min(1000)),
            page_token: token,
            ..Default::default()
        };
        let prefix = Some(folder).filter(|folder| !folder.is_empty());
        let list = || async {
            self.0.objects().list_paginated(prefix, options.clone()).await.map_err(|error| fault_of(&error))
        };
        self.0.link().sender.send(Verb::List, 2 * PATIENCE, list).await
    }

    async fn pages(&self, folder: &str, is_shallow: bool, limit: usize) -> Result<Listing> {
        let mut listing = Listing::default();
        let mut token = None;
        let name_of =
            |path: &Path| path.as_ref().strip_prefix(folder).filter(|name| !name.is_empty()).map(str::to_owned);
        let entry = |object: &ObjectMeta, listed: &Listed| {
            Some(Entry {
                name: name_of(&object.location)?,
                size: object.size,
                modified: Timestamp::from_millisecond(object.last_modified.timestamp_millis()).unwrap_or_default(),
                // Azure quotes it in a header, and not in a listing.
                identity: format!("\"{}\"", object.e_tag.as_deref().unwrap_or_default().trim_matches('"')),
                tier: listed.tiers.get(object.location.as_ref()).copied().unwrap_or_default(),
            })
        };
        loop {
            let page = self.page(folder, is_shallow, limit, token).await;
            let page = page.map_err(|fault| self.0.link().error("list", folder, fault))?;
            let listed = Listed::of(page.result.extensions.get());
            self.0.learn(&listed);
            listing.files.extend(page.result.objects.iter().filter_map(|object| entry(object, &listed)).map(Arc::new));
            listing.folders.extend(page.result.common_prefixes.iter().filter_map(name_of));
            token = page.page_token.filter(|token| !token.is_empty());
            if token.is_none() || listing.files.len() >= limit {
                listing.files.truncate(limit);
                return Ok(listing);
            }
        }
    }

    async fn get(&self, read: Read) -> Result<Fetched> {
        let link = self.0.link();
        let answer = link.sender.send(Verb::Get, WHOLE_DOWNLOAD, || self.get_once(&read)).await;
        let (bytes, headers) = answer.map_err(|fault| link.error("read", &read.key, fault))?;
        let mut fetched = Fetched { bytes, version: None, protection: Protection::default() };
        read.check_length(&fetched, self)?;
        if read.wants_protection {
            fetched.protection = self.0.protection(&read, &headers).await?;
        }
        Ok(fetched)
    }

    async fn get_once(&self, read: &Read) -> Result<(Bytes, HeaderMap), Fault> {
        let stalled = |_| Fault::unanswered("the download stalled");
        let options = GetOptions::new().with_if_match(read.identity.clone()).with_range(read.range.clone());
        let path = path_of(&read.key)?;
        let answer = timeout(PATIENCE, self.0.objects().get_opts(&path, options)).await.map_err(stalled)?;
        let mut answer = answer.map_err(|error| fault_of(&error))?;
        read.check_identity(answer.meta.e_tag.as_deref())?;
        let headers = answer.extensions.remove().unwrap_or_default();
        let length = (answer.range.end - answer.range.start) as usize;
        let mut bytes = Vec::with_capacity(length.min(64 << 20));
        let mut spill_files = answer.into_stream();
        while let Some(Ok(piece)) = timeout(PATIENCE, spill_files.next()).await.map_err(stalled)? {
            bytes.extend_from_slice(&piece);
        }
        if bytes.len() == length {
            Ok((bytes.into(), headers))
        } else {
            Err(Fault::unanswered("the download was cut off"))
        }
    }

    /// Empty for an object that is not ours, and none for one that is not there.
    async fn token_of(&self, key: &str) -> Result<Option<String>> {
        Ok(self.0.link().head(key).await?.map(|headers| header(&headers, D::TOKEN).unwrap_or_default()))
    }

    async fn clear(&self, slots: &[Slot], needs_fence: bool) -> Result<()> {
        let requests: Vec<_> = slots.iter().map(|slot| self.0.unstage(slot, needs_fence)).collect();
        stream::iter(requests).buffer_unordered(MAX_IN_FLIGHT / 4).collect::<Vec<_>>().await.into_iter().collect()
    }

    async fn publish_one(&self, slot: &Slot, staged: &Staged) -> Result<()> {
        let publish = async {
            self.0.before_publish(slot, staged).await?;
            self.0.publish(slot, staged).await.map_err(|fault| self.0.link().error("publish", &slot.key, fault))
        };
        if let Err(failure) = publish.await {
            staged.after_failure(failure, self.token_of(&slot.key).await?, &self.url(&slot.key))?;
        }
        self.0.after_publish(slot).await
    }
}

#[async_trait]
impl<D: Dialect> Store for CloudStore<D> {
    fn url(&self, key: &str) -> String {
        self.0.link().url(key)
    }

    async fn list(&self, folder: &str) -> Result<Listing> {
        let mut listing = self.pages(folder, true, usize::MAX).await?.sorted();
        // Hadoop marks a folder with an empty object of the same name.
        listing.files.retain(|entry| entry.size > 0 || listing.folders.binary_search(&entry.name).is_err());
        Ok(listing)
    }

    async fn list_tree(&self, folder: &str, limit: usize) -> Result<Vec<Entry>> {
        Ok(self.pages(folder, false, limit).await?.into_entries())
    }

    async fn exists(&self, key: &str) -> Result<bool> {
        if key.is_empty() || key.ends_with('/') {
            return Ok(!self.list_tree(key, 1).await?.is_empty());
        }
        Ok(self.0.link().head(key).await?.is_some())
    }

    async fn read_all(&self, reads: Vec<Read>) -> Vec<Result<Fetched>> {
        stream::iter(reads).map(|read| self.get(read)).buffered(MAX_IN_FLIGHT).collect().await
    }

    async fn create(&self, key: &str, bytes: Bytes) -> Result<()> {
        let link = self.0.link();
        let objects = self.0.objects();
        let class = self.0.class_of_records().map(|class| (Attribute::StorageClass, class));
        let options =
            PutOptions { mode: PutMode::Create, attributes: class.into_iter().collect(), ..PutOptions::default() };
        let put = || async {
            objects
                .put_opts(&path_of(key)?, bytes.clone().into(), options.clone())
                .await
                .map_err(|error| fault_of(&error))
        };
        match link.sender.send(Verb::Put, patience_for(bytes.len() as u64), put).await {
            Ok(_) => Ok(()),
            Err(fault) if fault.is_failed_condition() => {
                Err(Error::new(Kind::Exists, format!("{} exists", self.url(key))))
            }
            Err(fault) => Err(link.error("write", key, fault)),
        }
    }

    async fn stage(&self, slot: &Slot, body: Option<Arc<dyn Source>>, protection: &Protection) -> Result<Staged> {
        let body = body.ok_or_else(|| Error::failed("an upload has no body"))?;
        let mut staged = Staged::new(body.size(), protection);
        self.0.stage(slot, body, &mut staged).await?;
        Ok(staged)
    }

    async fn publish(&self, files: Vec<(Slot, Staged)>) -> Result<()> {
        let requests: Vec<_> = files.iter().map(|(slot, staged)| self.publish_one(slot, staged)).collect();
        stream::iter(requests).buffer_unordered(MAX_IN_FLIGHT / 2).collect::<Vec<_>>().await.into_iter().collect()
    }

    async fn unstage(&self, slots: &[Slot]) -> Result<()> {
        self.clear(slots, true).await
    }

    async fn discard(&self, slots: &[Slot]) -> Result<()> {
        self.clear(slots, false).await
    }

    async fn retire(&self, files: Vec<(Slot, String)>) -> Vec<Result<Retired>> {
        let deletes: Vec<_> = files.iter().map(|(slot, identity)| self.0.delete(&slot.key, Some(identity))).collect();
        stream::iter(deletes).buffered(MAX_IN_FLIGHT).collect().await
    }

    async fn remove(&self, keys: Vec<String>) -> Result<()> {
        let deletes: Vec<_> = keys.iter().map(|key| self.0.delete(key, None)).collect();
        let outcomes: Vec<_> = stream::iter(deletes).buffered(MAX_IN_FLIGHT).collect().await;
        self.0.remove_empty_folders(&keys).await;
        outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))
    }

    async fn remove_tree(&self, folder: &str) -> Result<()> {
        let files = self.list_tree(folder, usize::MAX).await?;
        if files.is_empty() {
            self.0.remove_empty_folders(&[folder.to_owned()]).await;
        }
        self.remove(files.into_iter().map(|entry| format!("{folder}{}", entry.name)).collect()).await
    }

    fn deletes_in_doubt(&self) -> u64 {
        self.0.link().sender.deletes_in_doubt.load(Relaxed)
    }

    async fn check_access(&self, _root: &str, partition: &str, _state: Option<&str>) -> Result<()> {
        self.0.check_staging(partition).await?;
        // Permissions are checked before a key's existence is, so a key that is not there will do.
        self.0.delete(&format!("{partition}_lakepress-probe"), None).await.map(drop)
    }

    async fn has_token(&self, key: &str, token: &str) -> Result<bool> {
        Ok(self.token_of(key).await?.is_some_and(|found| found == token))
    }

    async fn being_written(&self, keys: Vec<String>) -> Result<Option<String>> {
        let looks: Vec<_> = keys.iter().map(|key| self.0.is_being_written(key)).collect();
        let found: Vec<_> = stream::iter(looks).buffered(MAX_IN_FLIGHT / 4).try_collect().await?;
        Ok(keys.into_iter().zip(found).find_map(|(key, is_open)| is_open.then_some(key)))
    }
}
