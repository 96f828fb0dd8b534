//! Implements [`Store`] for Google Cloud Storage and Azure Blob Storage.
//!
//! `object_store` finds the credentials, lists, reads and creates. It cannot publish or delete on a
//! condition, or find an upload that a crash left open, so each [`Dialect`] sends those requests itself.

pub mod azure;
mod azure_access;
mod client;
pub mod connect;
pub mod google;
mod google_metadata;
mod page_details;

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
use super::retry::{DOWNLOAD_TIMEOUT, MAX_IN_FLIGHT, Operation, TIMEOUT, timeout_for};
use super::{Fetched, Listing, Read, Retired, Slot, Staged, Store};
use client::{BucketClient, fault_of, header, path_of};
use page_details::PageDetails;

/// The operations that differ between the two clouds. [`Store`] says what each of them promises.
#[async_trait]
pub trait Dialect: Send + Sync {
    /// The header in which an object carries the token of its staging.
    const TOKEN_HEADER: &str;
    /// The advice that the user gets if no credentials can be found.
    const CREDENTIALS_ADVICE: &str;
    type Objects: ObjectStore + PaginatedListStore;

    fn client(&self) -> &BucketClient;
    fn objects(&self) -> &Self::Objects;
    /// Returns the protection of a file that was just read. `headers` are those of the read's answer.
    async fn protection(&self, read: &Read, headers: &HeaderMap) -> Result<Protection>;
    /// Notes what a page of a listing shows about the store's features.
    fn note_features(&self, _details: &PageDetails) {}
    /// Returns the storage class in which to create records, if the bucket's default class might charge for their short
    /// lives.
    fn record_storage_class(&self) -> Option<&'static str>;
    /// Removes the empty state folders that these keys were in, on a store whose folders are real.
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
    /// Frees what is staged for the slot. With `needs_fence`, it also makes sure that the file can never be published.
    async fn unstage(&self, slot: &Slot, needs_fence: bool) -> Result<()>;
    async fn delete(&self, key: &str, identity: Option<&str>) -> Result<Retired>;
    /// Checks that we may find the open uploads in `partition`, on a store where that needs its own permission.
    async fn check_staging(&self, partition: &str) -> Result<()>;
    async fn is_being_written(&self, key: &str) -> Result<bool>;
}

pub struct CloudStore<D> {
    dialect: D,
}

impl<D: Dialect> CloudStore<D> {
    /// Fetches credentials and lists `folder` once, so that wrong credentials fail early.
    pub async fn connect(self, folder: &str) -> Result<Self> {
        let client = self.dialect.client();
        let operation = Operation::new(Verb::Credentials, "get credentials for", "");
        if let Err(fault) = client.sender.send(operation, || client.check_credentials()).await {
            return Err(Error::usage(format!(
                "cannot get credentials for {}: {fault}; {}",
                client.name,
                D::CREDENTIALS_ADVICE
            )));
        }
        match self.page(folder, false, 1, None).await {
            Ok(_) => Ok(self),
            Err(fault) if fault.is_transient() => Err(client.error("list", folder, fault)),
            Err(fault) => Err(Error::usage(client.error("list", folder, fault).message)),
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
            self.dialect.objects().list_paginated(prefix, options.clone()).await.map_err(|error| fault_of(&error))
        };
        let operation = Operation::new(Verb::List, "list", folder).with_timeout(2 * TIMEOUT);
        self.dialect.client().sender.send(operation, list).await
    }

    async fn list_pages(&self, folder: &str, is_shallow: bool, limit: usize) -> Result<Listing> {
        let mut listing = Listing::default();
        let mut token = None;
        let name_of =
            |path: &Path| path.as_ref().strip_prefix(folder).filter(|name| !name.is_empty()).map(str::to_owned);
        let entry = |object: &ObjectMeta, details: &PageDetails| {
            Some(Entry {
                name: name_of(&object.location)?,
                size: object.size,
                modified: Timestamp::from_millisecond(object.last_modified.timestamp_millis()).unwrap_or_default(),
                // Azure quotes it in a header, and not in a listing.
                identity: format!("\"{}\"", object.e_tag.as_deref().unwrap_or_default().trim_matches('"')),
                tier: details.tiers.get(object.location.as_ref()).copied().unwrap_or_default(),
            })
        };
        loop {
            let page = self.page(folder, is_shallow, limit, token).await;
            let page = page.map_err(|fault| self.dialect.client().error("list", folder, fault))?;
            let details = PageDetails::of(page.result.extensions.get());
            self.dialect.note_features(&details);
            listing.files.extend(page.result.objects.iter().filter_map(|object| entry(object, &details)).map(Arc::new));
            listing.folders.extend(page.result.common_prefixes.iter().filter_map(name_of));
            token = page.page_token.filter(|token| !token.is_empty());
            if token.is_none() || listing.files.len() >= limit {
                listing.files.truncate(limit);
                return Ok(listing);
            }
        }
    }

    async fn get(&self, read: Read) -> Result<Fetched> {
        let client = self.dialect.client();
        let operation = Operation::new(Verb::Get, "read", &read.key).with_timeout(DOWNLOAD_TIMEOUT);
        let answer = client.sender.send(operation, || self.get_once(&read)).await;
        let (bytes, headers) = answer.map_err(|fault| client.error("read", &read.key, fault))?;
        let mut fetched = Fetched { bytes, version: None, protection: Protection::default() };
        read.check_length(&fetched, self)?;
        if read.wants_protection {
            fetched.protection = self.dialect.protection(&read, &headers).await?;
        }
        Ok(fetched)
    }

    async fn get_once(&self, read: &Read) -> Result<(Bytes, HeaderMap), Fault> {
        let stalled = |_| Fault::timeout("the download stalled");
        let options = GetOptions::new().with_if_match(read.identity.clone()).with_range(read.range.clone());
        let path = path_of(&read.key)?;
        let answer = timeout(TIMEOUT, self.dialect.objects().get_opts(&path, options)).await.map_err(stalled)?;
        let mut answer = answer.map_err(|error| fault_of(&error))?;
        read.check_identity(answer.meta.e_tag.as_deref())?;
        let headers = answer.extensions.remove().unwrap_or_default();
        let length = (answer.range.end - answer.range.start) as usize;
        let mut bytes = Vec::with_capacity(length.min(64 << 20));
        let mut chunks = answer.into_stream();
        while let Some(Ok(chunk)) = timeout(TIMEOUT, chunks.next()).await.map_err(stalled)? {
            bytes.extend_from_slice(&chunk);
        }
        if bytes.len() == length {
            Ok((bytes.into(), headers))
        } else {
            Err(Fault::unanswered("the download was cut off"))
        }
    }

    /// Returns the object's staging token. It is empty for an object that is not ours, and `None` if there is no
    /// object.
    async fn token_of(&self, key: &str) -> Result<Option<String>> {
        Ok(self.dialect.client().head(key).await?.map(|headers| header(&headers, D::TOKEN_HEADER).unwrap_or_default()))
    }

    async fn unstage_all(&self, slots: &[Slot], needs_fence: bool) -> Result<()> {
        let requests: Vec<_> = slots.iter().map(|slot| self.dialect.unstage(slot, needs_fence)).collect();
        stream::iter(requests).buffer_unordered(MAX_IN_FLIGHT / 4).collect::<Vec<_>>().await.into_iter().collect()
    }

    async fn publish_one(&self, slot: &Slot, staged: &Staged) -> Result<()> {
        let publish = async {
            self.dialect.before_publish(slot, staged).await?;
            self.dialect
                .publish(slot, staged)
                .await
                .map_err(|fault| self.dialect.client().error("publish", &slot.key, fault))
        };
        if let Err(failure) = publish.await {
            staged.after_failure(failure, self.token_of(&slot.key).await?, &self.url(&slot.key))?;
        }
        self.dialect.after_publish(slot).await
    }

    async fn put_record(&self, key: &str, bytes: Bytes, mode: PutMode) -> Result<()> {
        let client = self.dialect.client();
        let objects = self.dialect.objects();
        let class = self.dialect.record_storage_class().map(|class| (Attribute::StorageClass, class));
        let options = PutOptions { mode, attributes: class.into_iter().collect(), ..PutOptions::default() };
        let put = || async {
            objects
                .put_opts(&path_of(key)?, bytes.clone().into(), options.clone())
                .await
                .map_err(|error| fault_of(&error))
        };
        let operation = Operation::new(Verb::Put, "write", key).with_timeout(timeout_for(bytes.len() as u64));
        match client.sender.send(operation, put).await {
            Ok(_) => Ok(()),
            Err(fault) if fault.is_failed_condition() => {
                Err(Error::new(Kind::Exists, format!("{} exists", self.url(key))))
            }
            Err(fault) => Err(client.error("write", key, fault)),
        }
    }
}

#[async_trait]
impl<D: Dialect> Store for CloudStore<D> {
    fn url(&self, key: &str) -> String {
        self.dialect.client().url(key)
    }

    async fn list(&self, folder: &str) -> Result<Listing> {
        let mut listing = self.list_pages(folder, true, usize::MAX).await?.sorted();
        // Hadoop marks a folder with an empty object of the same name.
        listing.files.retain(|entry| entry.size > 0 || listing.folders.binary_search(&entry.name).is_err());
        Ok(listing)
    }

    async fn list_tree(&self, folder: &str, limit: usize) -> Result<Vec<Entry>> {
        Ok(self.list_pages(folder, false, limit).await?.into_entries())
    }

    async fn exists(&self, key: &str) -> Result<bool> {
        if key.is_empty() || key.ends_with('/') {
            return Ok(!self.list_tree(key, 1).await?.is_empty());
        }
        Ok(self.dialect.client().head(key).await?.is_some())
    }

    async fn read_all(&self, reads: Vec<Read>) -> Vec<Result<Fetched>> {
        stream::iter(reads).map(|read| self.get(read)).buffered(MAX_IN_FLIGHT).collect().await
    }

    async fn create(&self, key: &str, bytes: Bytes) -> Result<()> {
        self.put_record(key, bytes, PutMode::Create).await
    }

    async fn overwrite(&self, key: &str, bytes: Bytes) -> Result<()> {
        self.put_record(key, bytes, PutMode::Overwrite).await
    }

    async fn stage(&self, slot: &Slot, body: Option<Arc<dyn Source>>, protection: &Protection) -> Result<Staged> {
        let body = body.ok_or_else(|| Error::failed("an upload has no body"))?;
        let mut staged = Staged::new(body.size(), protection);
        self.dialect.stage(slot, body, &mut staged).await?;
        Ok(staged)
    }

    async fn publish(&self, files: Vec<(Slot, Staged)>) -> Result<()> {
        let requests: Vec<_> = files.iter().map(|(slot, staged)| self.publish_one(slot, staged)).collect();
        stream::iter(requests).buffer_unordered(MAX_IN_FLIGHT / 2).collect::<Vec<_>>().await.into_iter().collect()
    }

    async fn unstage(&self, slots: &[Slot]) -> Result<()> {
        self.unstage_all(slots, true).await
    }

    async fn discard(&self, slots: &[Slot]) -> Result<()> {
        self.unstage_all(slots, false).await
    }

    async fn retire(&self, files: Vec<(Slot, String)>) -> Vec<Result<Retired>> {
        let deletes: Vec<_> =
            files.iter().map(|(slot, identity)| self.dialect.delete(&slot.key, Some(identity))).collect();
        stream::iter(deletes).buffered(MAX_IN_FLIGHT).collect().await
    }

    async fn remove(&self, keys: Vec<String>) -> Result<()> {
        let deletes: Vec<_> = keys.iter().map(|key| self.dialect.delete(key, None)).collect();
        let outcomes: Vec<_> = stream::iter(deletes).buffered(MAX_IN_FLIGHT).collect().await;
        self.dialect.remove_empty_folders(&keys).await;
        outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))
    }

    async fn remove_tree(&self, folder: &str) -> Result<()> {
        let files = self.list_tree(folder, usize::MAX).await?;
        if files.is_empty() {
            self.dialect.remove_empty_folders(&[folder.to_owned()]).await;
        }
        self.remove(files.into_iter().map(|entry| format!("{folder}{}", entry.name)).collect()).await
    }

    fn deletes_in_doubt(&self) -> u64 {
        self.dialect.client().sender.deletes_in_doubt.load(Relaxed)
    }

    async fn check_access(&self, _root: &str, partition: &str, _state: Option<&str>) -> Result<()> {
        self.dialect.check_staging(partition).await?;
        // Permissions are checked before a key's existence is, so a key that is not there will do.
        self.dialect.delete(&format!("{partition}_lakepress-probe"), None).await.map(drop)
    }

    async fn has_token(&self, key: &str, token: &str) -> Result<bool> {
        Ok(self.token_of(key).await?.is_some_and(|found| found == token))
    }

    async fn being_written(&self, keys: Vec<String>) -> Result<Option<String>> {
        let checks: Vec<_> = keys.iter().map(|key| self.dialect.is_being_written(key)).collect();
        let found: Vec<_> = stream::iter(checks).buffered(MAX_IN_FLIGHT / 4).try_collect().await?;
        Ok(keys.into_iter().zip(found).find_map(|(key, is_open)| is_open.then_some(key)))
    }
}
