//! Implements [`Store`] for S3, and for stores that speak its protocol.

pub mod connect;
mod credentials;
mod delete;
pub mod encryption;
mod fault;
mod list;
mod protection;
mod read;
mod upload;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use aws_sdk_s3::Client;
use aws_sdk_s3::operation::head_object::HeadObjectOutput;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use lakepress_core::error::{Error, Kind, Result, optional};
use lakepress_core::file::{Entry, Protection};
use lakepress_core::spill::Source;
use tokio::sync::OnceCell;

use super::fault::Fault;
use super::request_counter::Verb;
use super::retry::{MAX_IN_FLIGHT, Operation, Sender, timeout_for};
use super::{Access, Fetched, Listing, Read, Retired, Slot, Staged, Store};

pub struct S3Store {
    client: Client,
    bucket: String,
    sender: Sender,
    encryption: Arc<encryption::SharedEncryption>,
    encryption_state: encryption::BucketState,
    /// Each of these three flags is set once the store has rejected the feature.
    lacks_checksums: AtomicBool,
    lacks_conditional_deletes: AtomicBool,
    lacks_batch_deletes: AtomicBool,
    features: OnceCell<protection::Features>,
}

impl S3Store {
    fn new(client: Client, bucket: &str, access: &Access) -> Self {
        Self {
            client,
            bucket: bucket.to_owned(),
            sender: Sender::new(&format!("s3://{bucket}"), &access.request_counter),
            encryption: access.encryption.clone(),
            encryption_state: encryption::BucketState::default(),
            lacks_checksums: false.into(),
            lacks_conditional_deletes: false.into(),
            lacks_batch_deletes: false.into(),
            features: OnceCell::new(),
        }
    }

    fn cannot(&self, action: &'static str, key: &str) -> impl Fn(Fault) -> Error + use<> {
        let url = self.url(key);
        move |fault| fault.into_error(action, &url)
    }

    async fn head(&self, key: &str) -> Result<HeadObjectOutput, Fault> {
        let request = || self.client.head_object().bucket(&self.bucket).key(key).send();
        self.sender.send(Operation::new(Verb::Head, "look at", key), request).await
    }

    /// Writes an object unless its key is taken. It tries with a checksum first and then without, because a bucket with
    /// Object Lock demands one, and some stores reject one.
    async fn put_record(&self, key: &str, bytes: Bytes, if_none_match: Option<&str>) -> Result<(), Fault> {
        let operation = Operation::new(Verb::Put, "write", key).with_timeout(timeout_for(bytes.len() as u64));
        let put = async |checksum: Option<String>| {
            let request = || self.client.put_object().bucket(&self.bucket).key(key);
            let request = || request().set_if_none_match(if_none_match.map(str::to_owned));
            let request = || request().set_checksum_crc32(checksum.clone()).body(bytes.clone().into());
            let send = |named| async move {
                let send = || request().customize().mutate_request(encryption::headers(&named)).send();
                let answer = self.sender.send(operation, send).await?;
                Ok(((), answer.server_side_encryption.is_some()))
            };
            self.encrypted(key, encryption::Content::Record, send).await
        };
        let has_checksum = !self.lacks_checksums.load(Relaxed);
        match put(has_checksum.then(|| upload::checksum(&bytes))).await {
            Err(fault) if has_checksum && fault.is_rejection() => {
                put(None).await?;
                self.lacks_checksums.store(true, Relaxed);
                Ok(())
            }
            answer => answer,
        }
    }
}

#[async_trait]
impl Store for S3Store {
    fn url(&self, key: &str) -> String {
        if key.is_empty() { format!("s3://{}", self.bucket) } else { format!("s3://{}/{key}", self.bucket) }
    }

    async fn list(&self, folder: &str) -> Result<Listing> {
        self.list_pages(folder, true, usize::MAX).await.map(Listing::sorted)
    }

    async fn list_tree(&self, folder: &str, limit: usize) -> Result<Vec<Entry>> {
        Ok(self.list_pages(folder, false, limit).await?.into_entries())
    }

    async fn exists(&self, key: &str) -> Result<bool> {
        if key.is_empty() || key.ends_with('/') {
            return Ok(!self.list_tree(key, 1).await?.is_empty());
        }
        Ok(optional(self.head(key).await.map_err(self.cannot("look at", key)))?.is_some())
    }

    async fn read_all(&self, reads: Vec<Read>) -> Vec<Result<Fetched>> {
        stream::iter(reads).map(|read| self.get(read)).buffered(MAX_IN_FLIGHT).collect().await
    }

    async fn create(&self, key: &str, bytes: Bytes) -> Result<()> {
        self.put_record(key, bytes, Some("*")).await.map_err(|fault| match fault.status {
            _ if fault.is_failed_condition() => Error::new(Kind::Exists, format!("{} exists", self.url(key))),
            501 => Error::unsupported(format!("{} does not take conditional writes", self.url(""))),
            _ => self.cannot("write", key)(fault),
        })
    }

    async fn overwrite(&self, key: &str, bytes: Bytes) -> Result<()> {
        self.put_record(key, bytes, None).await.map_err(self.cannot("write", key))
    }

    async fn stage(&self, slot: &Slot, body: Option<Arc<dyn Source>>, protection: &Protection) -> Result<Staged> {
        self.upload(&slot.key, body.ok_or_else(|| Error::failed("an upload has no body"))?, protection).await
    }

    async fn publish(&self, files: Vec<(Slot, Staged)>) -> Result<()> {
        let requests: Vec<_> = files.iter().map(|(slot, staged)| self.complete(&slot.key, staged)).collect();
        stream::iter(requests).buffer_unordered(MAX_IN_FLIGHT / 2).collect::<Vec<_>>().await.into_iter().collect()
    }

    async fn unstage(&self, slots: &[Slot]) -> Result<()> {
        let aborts: Vec<_> = slots.iter().map(|slot| self.abort_uploads(&slot.key, None)).collect();
        stream::iter(aborts).buffer_unordered(MAX_IN_FLIGHT / 4).try_collect().await
    }

    async fn has_token(&self, key: &str, token: &str) -> Result<bool> {
        Ok(self.token_of(key).await?.is_some_and(|found| found == token))
    }

    async fn being_written(&self, keys: Vec<String>) -> Result<Option<String>> {
        let check = async |key: String| Ok::<_, Error>((!self.open_uploads(&key).await?.is_empty()).then_some(key));
        let checks: Vec<_> = keys.into_iter().map(&check).collect();
        let found: Vec<_> = stream::iter(checks).buffered(MAX_IN_FLIGHT / 4).try_collect().await?;
        Ok(found.into_iter().flatten().next())
    }

    async fn retire(&self, files: Vec<(Slot, String)>) -> Vec<Result<Retired>> {
        self.delete_all(files.into_iter().map(|(slot, identity)| (slot.key, Some(identity))).collect()).await
    }

    fn deletes_in_doubt(&self) -> u64 {
        self.sender.deletes_in_doubt.load(Relaxed)
    }

    async fn remove(&self, keys: Vec<String>) -> Result<()> {
        self.delete_all(keys.into_iter().map(|key| (key, None)).collect())
            .await
            .into_iter()
            .try_for_each(|outcome| outcome.map(drop))
    }

    async fn check_access(&self, _root: &str, partition: &str, _state: Option<&str>) -> Result<()> {
        // Permissions are checked before a key's existence is, so a key that is not there will do.
        let key = format!("{partition}_lakepress-probe");
        self.abort_uploads(&key, None).await?;
        self.delete_all(vec![(key, Some("\"00000000000000000000000000000000\"".into()))])
            .await
            .into_iter()
            .try_for_each(|outcome| outcome.map(drop))
    }
}
