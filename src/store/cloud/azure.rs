//! Talks to Azure Blob Storage. A staged file is a set of uncommitted blocks, and committing their list publishes it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use http::{HeaderMap, Method};
use lakepress_core::error::{Result, optional};
use lakepress_core::file::{Protection, STANDARD_CLASS};
use lakepress_core::spill::Source;
use object_store::azure::MicrosoftAzure;
use serde::Deserialize;

use super::client::{BucketClient, Call, header, parse};
use super::page_details::PageDetails;
use super::{Dialect, azure_access};
use crate::store::fault::Fault;
use crate::store::{Read, Retired, STATE_FOLDER, Slot, Staged, parts};

const SCOPE: &str = "x-ms-encryption-scope";
const TIER: &str = "x-ms-access-tier";
/// The token of an empty blob that is committed only to destroy the blocks under its name.
const FENCE: &str = "fence";
/// Every committed blob fails an `If-Unmodified-Since` condition with this date.
const LONG_AGO: &str = "Sat, 01 Jan 2000 00:00:00 GMT";

pub struct Azure {
    objects: MicrosoftAzure,
    client: BucketClient,
    /// Each of these two flags is set once a listing has shown the feature.
    has_access_tiers: AtomicBool,
    has_real_folders: AtomicBool,
}

impl Azure {
    pub fn new(objects: MicrosoftAzure, client: BucketClient) -> Self {
        Self { objects, client, has_access_tiers: false.into(), has_real_folders: false.into() }
    }

    /// Returns the number of uncommitted blocks under the key, or `None` if it has no blocks and no blob.
    async fn open_blocks(&self, key: &str) -> Result<Option<usize>> {
        let call = Call::new(Method::GET, key).query("comp", "blocklist").query("blocklisttype", "uncommitted");
        let answer = optional(self.client.send("list the blocks of", call).await)?;
        Ok(answer.map(|answer| String::from_utf8_lossy(&answer.body).matches("<Block>").count()))
    }

    /// Uploads a block and returns its id. The name is padded, because all the ids under one key must have the same
    /// length.
    async fn put_block(&self, key: &str, name: String, bytes: Bytes, scope: Option<&str>) -> Result<String> {
        let id = BASE64_STANDARD.encode(format!("{name:_<39}"));
        let call = Call::new(Method::PUT, key).query("comp", "block").query("blockid", &id);
        self.client.send("upload", call.header(SCOPE, scope).body(bytes)).await?;
        Ok(id)
    }

    /// Deletes the key's blocks unless they are committed. That may happen at any moment, and the blob must then stay.
    async fn delete_if_uncommitted(&self, key: &str) {
        let call = Call::new(Method::DELETE, key).header("if-unmodified-since", LONG_AGO);
        let _ = self.client.try_send("discard the blocks of", &call).await;
    }

    /// Tries to delete the blocks under a key that has no blob. Returns true if they are surely gone.
    async fn discard_blocks(&self, key: &str) -> Result<bool> {
        self.delete_if_uncommitted(key).await;
        // Azurite's delete only hides them, until another block is put there.
        let is_probed = self.put_block(key, FENCE.into(), Bytes::from_static(b"?"), None).await.is_ok();
        let are_gone = is_probed && self.open_blocks(key).await? == Some(1);
        if are_gone {
            self.delete_if_uncommitted(key).await;
        }
        Ok(are_gone)
    }

    async fn tags(&self, key: &str) -> Result<Vec<Tag>> {
        #[derive(Deserialize)]
        struct Tags {
            #[serde(rename = "TagSet")]
            set: TagSet,
        }
        #[derive(Deserialize)]
        struct TagSet {
            #[serde(default, rename = "Tag")]
            all: Vec<Tag>,
        }
        let answer = self.client.send("read the tags of", Call::new(Method::GET, key).query("comp", "tags")).await?;
        Ok(parse::<Tags>(&answer.body)?.set.all)
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Tag {
    key: String,
    value: String,
}

#[async_trait]
impl Dialect for Azure {
    const TOKEN_HEADER: &str = "x-ms-meta-lakepress_upload";
    const CREDENTIALS_ADVICE: &str = "run `az login`, set AZURE_STORAGE_ACCOUNT_KEY or others of docs/connecting.md, or add --anonymous to read a public container";
    type Objects = MicrosoftAzure;

    fn client(&self) -> &BucketClient {
        &self.client
    }

    fn objects(&self) -> &MicrosoftAzure {
        &self.objects
    }

    fn note_features(&self, details: &PageDetails) {
        self.has_access_tiers.fetch_or(details.has_access_tiers, Relaxed);
        self.has_real_folders.fetch_or(details.has_real_folders, Relaxed);
    }

    fn record_storage_class(&self) -> Option<&'static str> {
        self.has_access_tiers.load(Relaxed).then_some("Hot")
    }

    /// Deletes the deepest folders first. That is safe: the delete of a folder that is not empty fails, and a later
    /// write creates its folder again.
    async fn remove_empty_folders(&self, keys: &[String]) {
        if !self.has_real_folders.load(Relaxed) {
            return;
        }
        let folders = keys.iter().flat_map(|key| key.match_indices('/').map(|(end, _)| &key[..end]));
        let is_ours = |folder: &&str| folder.split('/').any(|name| name.starts_with(STATE_FOLDER));
        let mut occupied = Vec::<&str>::new();
        for folder in BTreeSet::from_iter(folders.filter(is_ours)).into_iter().rev() {
            let holds_more =
                occupied.iter().any(|below| below.strip_prefix(folder).is_some_and(|rest| rest.starts_with('/')));
            if holds_more {
                continue;
            }
            if self.delete(folder, None).await.is_err() {
                occupied.push(folder);
            }
        }
    }

    async fn protection(&self, read: &Read, _headers: &HeaderMap) -> Result<Protection> {
        let key = &read.key;
        // A read does not give the tier.
        let headers = self.client.send("look at", Call::new(Method::HEAD, key)).await?.headers;
        let mut obstacle = azure_access::lock_in(&headers);
        if read.may_replace {
            obstacle = azure_access::unmatched_acl(&self.client, key, &headers).await?.or(obstacle);
        }
        if read.may_replace && obstacle.is_none() && !self.has_real_folders.load(Relaxed) {
            obstacle = azure_access::snapshot_of(&self.client, key).await?;
        }
        let is_inferred = header(&headers, "x-ms-access-tier-inferred").is_some_and(|value| value == "true");
        let has_tags = header(&headers, "x-ms-tag-count").is_some_and(|count| count != "0");
        let tags = if has_tags { self.tags(key).await? } else { Vec::new() };
        Ok(Protection {
            kms_key: header(&headers, SCOPE),
            storage_class: if is_inferred { None } else { header(&headers, TIER) },
            tags: tags.into_iter().map(|tag| (tag.key, tag.value)).collect(),
            obstacle,
            ..Protection::default()
        })
    }

    async fn stage(&self, slot: &Slot, body: Arc<dyn Source>, staged: &mut Staged) -> Result<()> {
        let token = &staged.token;
        let scope = staged.protection.kms_key.as_deref();
        let put = |index: u64, bytes: Bytes| async move {
            let name = format!("{token}{index}");
            Ok((self.put_block(&slot.key, name, bytes, scope).await?, None))
        };
        // A block cannot be empty.
        if body.size() > 0 {
            staged.parts = parts::upload(&body, put).await?;
        }
        Ok(())
    }

    async fn publish(&self, slot: &Slot, staged: &Staged) -> Result<(), Fault> {
        let blocks: String = staged.parts.iter().map(|(id, _)| format!("<Uncommitted>{id}</Uncommitted>")).collect();
        let tier = match staged.protection.storage_class.as_deref() {
            Some(STANDARD_CLASS) => self.record_storage_class(),
            tier => tier,
        };
        let call = Call::new(Method::PUT, &slot.key)
            .query("comp", "blocklist")
            .header("if-none-match", "*")
            .header(Self::TOKEN_HEADER, &*staged.token)
            .header(SCOPE, staged.protection.kms_key.as_deref())
            .header(TIER, tier)
            .header("x-ms-tags", parts::tagging(&staged.protection).as_deref())
            .body(format!(r#"<?xml version="1.0" encoding="utf-8"?><BlockList>{blocks}</BlockList>"#).into());
        self.client.try_send("publish", &call).await.map(drop)
    }

    async fn unstage(&self, slot: &Slot, needs_fence: bool) -> Result<()> {
        let client = &self.client;
        let key = &slot.key;
        if self.open_blocks(key).await?.is_none() {
            return Ok(());
        }
        if !needs_fence {
            // Blocks that stay are seen by nobody, and expire in a week.
            self.delete_if_uncommitted(key).await;
        } else if client.head(key).await?.is_none() && !self.discard_blocks(key).await? {
            // A commit is the one sure way to destroy blocks, but readers can see its blob.
            match self.publish(slot, &Staged { token: FENCE.into(), ..Staged::default() }).await {
                Err(fault) if !fault.is_failed_condition() => {
                    return Err(client.error("discard the blocks of", key, fault));
                }
                _ => {}
            }
        }
        match client
            .head(key)
            .await?
            .filter(|headers| header(headers, Self::TOKEN_HEADER).is_some_and(|token| token == FENCE))
        {
            Some(fence) => self.delete(key, Some(&header(&fence, "etag").unwrap_or_default())).await.map(drop),
            None => Ok(()),
        }
    }

    async fn delete(&self, key: &str, identity: Option<&str>) -> Result<Retired> {
        self.client.delete(Call::new(Method::DELETE, key).header("if-match", identity)).await
    }

    async fn check_staging(&self, _partition: &str) -> Result<()> {
        Ok(())
    }

    async fn is_being_written(&self, key: &str) -> Result<bool> {
        Ok(self.open_blocks(key).await?.is_some() && self.client.head(key).await?.is_none())
    }
}
