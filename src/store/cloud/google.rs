//! Talks to Google Cloud Storage through its XML API. A staged file is an open upload to its holding key. To publish
//! it, the upload is completed there and then copied to the file's own key.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, Method};
use lakepress_core::error::{Error, Result, optional};
use lakepress_core::file::{Protection, STANDARD_CLASS};
use lakepress_core::spill::Source;
use object_store::gcp::GoogleCloudStorage;
use serde::Deserialize;

use super::Dialect;
use super::client::{BucketClient, Call, header, parse};
use super::google_metadata::{Metadata, retained};
use crate::store::fault::Fault;
use crate::store::{Read, Retired, Slot, Staged, escape, parts};

const KMS_KEY: &str = "x-goog-encryption-kms-key-name";
const CLASS: &str = "x-goog-storage-class";
const IF_GENERATION: &str = "x-goog-if-generation-match";

pub struct Google {
    objects: GoogleCloudStorage,
    client: BucketClient,
    bucket: String,
    metadata: Metadata,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Upload {
    key: String,
    upload_id: String,
}

impl Google {
    pub fn new(objects: GoogleCloudStorage, client: BucketClient, bucket: &str) -> Self {
        Self { objects, client, bucket: bucket.to_owned(), metadata: Metadata::default() }
    }

    /// Returns the ids of the open uploads of exactly this key.
    async fn open_uploads(&self, key: &str) -> Result<Vec<String>> {
        #[derive(Deserialize)]
        struct Uploads {
            #[serde(default, rename = "Upload")]
            all: Vec<Upload>,
        }
        let call = Call::new(Method::GET, "").query("uploads", "").query("prefix", key);
        let uploads: Uploads = parse(&self.client.send("list the open uploads of", call).await?.body)?;
        Ok(uploads.all.into_iter().filter(|upload| upload.key == key).map(|upload| upload.upload_id).collect())
    }

    /// Deletes the object at a holding key, and aborts the uploads that a crash or a lost answer left open for it.
    async fn clear(&self, holding: &str) -> Result<()> {
        for id in self.open_uploads(holding).await? {
            let call = Call::new(Method::DELETE, holding).query("uploadId", &id);
            optional(self.client.send("abort the upload of", call).await)?;
        }
        self.delete(holding, None).await.map(drop)
    }
}

#[async_trait]
impl Dialect for Google {
    const TOKEN_HEADER: &str = "x-goog-meta-lakepress-upload";
    const CREDENTIALS_ADVICE: &str = "name a key file in GOOGLE_APPLICATION_CREDENTIALS, run `gcloud auth application-default login`, or add --anonymous to read a public bucket";
    type Objects = GoogleCloudStorage;

    fn client(&self) -> &BucketClient {
        &self.client
    }

    fn objects(&self) -> &GoogleCloudStorage {
        &self.objects
    }

    async fn protection(&self, read: &Read, headers: &HeaderMap) -> Result<Protection> {
        // An answer names the key's version, and a request must not.
        let key = |name: String| name.split("/cryptoKeyVersions/").next().unwrap_or_default().to_owned();
        let mut obstacle = header(headers, "x-goog-object-lock-retain-until-date").and_then(|until| retained(&until));
        if obstacle.is_none() && read.may_replace {
            obstacle = self.metadata.obstacle(&self.client, &self.bucket, &read.key).await?;
        }
        Ok(Protection {
            kms_key: header(headers, KMS_KEY).map(key),
            storage_class: header(headers, CLASS)
                .map(|class| if class == "ARCHIVE" { STANDARD_CLASS.into() } else { class }),
            obstacle,
            ..Protection::default()
        })
    }

    fn record_storage_class(&self) -> Option<&'static str> {
        Some(STANDARD_CLASS)
    }

    async fn stage(&self, slot: &Slot, body: Arc<dyn Source>, staged: &mut Staged) -> Result<()> {
        let client = &self.client;
        let key = &slot.holding;
        let begin = Call::new(Method::POST, key)
            .query("uploads", "")
            .header(Self::TOKEN_HEADER, &*staged.token)
            .header(CLASS, STANDARD_CLASS)
            .header(KMS_KEY, staged.protection.kms_key.as_deref());
        let Upload { upload_id, .. } = parse(&client.send("upload", begin).await?.body)?;
        let put = async |index: u64, bytes: Bytes| {
            let number = (index + 1).to_string();
            let call = Call::new(Method::PUT, key).query("uploadId", &upload_id).query("partNumber", &number);
            let answer = client.send("upload", call.body(bytes)).await?;
            Ok((header(&answer.headers, "etag").unwrap_or_default(), None))
        };
        staged.parts = parts::upload(&body, &put).await?;
        staged.upload_id = upload_id;
        Ok(())
    }

    /// Completes the upload at the holding key. That request takes no condition, so it cannot go to the file's own key.
    async fn before_publish(&self, slot: &Slot, staged: &Staged) -> Result<()> {
        let client = &self.client;
        let key = &slot.holding;
        let part = |(number, (tag, _)): (u32, &(String, _))| {
            format!("<Part><PartNumber>{number}</PartNumber><ETag>{tag}</ETag></Part>")
        };
        let parts: String = (1..).zip(&staged.parts).map(part).collect();
        let list = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
        let call = Call::new(Method::POST, key).query("uploadId", &staged.upload_id).body(list.into());
        let completed = client.send("upload", call).await;
        // The answer to an earlier attempt may have been lost.
        match client.head(key).await?.and_then(|headers| header(&headers, Self::TOKEN_HEADER)) {
            Some(token) if token == staged.token => Ok(()),
            _ => Err(completed
                .err()
                .unwrap_or_else(|| Error::failed(format!("the upload of {} was not completed", client.url(key))))),
        }
    }

    async fn publish(&self, slot: &Slot, staged: &Staged) -> Result<(), Fault> {
        let call = Call::new(Method::PUT, &slot.key)
            .header("x-goog-copy-source", &*format!("{}/{}", self.bucket, escape(&slot.holding)))
            .header(KMS_KEY, staged.protection.kms_key.as_deref())
            .header(CLASS, staged.protection.storage_class.as_deref())
            .header(IF_GENERATION, "0");
        self.client.try_send("publish", &call).await.map(drop)
    }

    async fn after_publish(&self, slot: &Slot) -> Result<()> {
        self.clear(&slot.holding).await
    }

    async fn unstage(&self, slot: &Slot, _needs_fence: bool) -> Result<()> {
        self.clear(&slot.holding).await
    }

    async fn delete(&self, key: &str, identity: Option<&str>) -> Result<Retired> {
        // A delete takes no ETag for its condition, and a listing gives us no generation.
        let mut generation = None;
        if let Some(identity) = identity {
            let Some(headers) = self.client.head(key).await? else { return Ok(Retired::Gone) };
            if header(&headers, "etag").is_none_or(|tag| tag.trim_matches('"') != identity.trim_matches('"')) {
                return Ok(Retired::Changed);
            }
            generation = header(&headers, "x-goog-generation");
        }
        let call = Call::new(Method::DELETE, key).header(IF_GENERATION, generation.as_deref());
        self.client.delete(call).await
    }

    async fn check_staging(&self, partition: &str) -> Result<()> {
        self.open_uploads(&format!("{partition}_lakepress-probe")).await.map(drop)
    }

    /// Always returns false, because on GCS a rollback aborts no upload to a table's own keys.
    async fn is_being_written(&self, _key: &str) -> Result<bool> {
        Ok(false)
    }
}
