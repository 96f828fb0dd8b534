//! Google Cloud Storage, by its XML API. An output waits as an open upload to its holding place. It is completed
//! there only to be published, by a copy.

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
use super::client::{Call, Link, header, parse};
use super::google_metadata::{Metadata, retained};
use crate::store::fault::Fault;
use crate::store::{Read, Retired, Slot, Staged, escape, parts};

const KMS_KEY: &str = "x-goog-encryption-kms-key-name";
const CLASS: &str = "x-goog-storage-class";
const IF_GENERATION: &str = "x-goog-if-generation-match";

pub struct Google {
    objects: GoogleCloudStorage,
    link: Link,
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
    pub fn new(objects: GoogleCloudStorage, link: Link, bucket: &str) -> Self {
        Self { objects, link, bucket: bucket.to_owned(), metadata: Metadata::default() }
    }

    /// The ids of the open uploads of exactly this key.
    async fn open_uploads(&self, key: &str) -> Result<Vec<String>> {
        #[derive(Deserialize)]
        struct Uploads {
            #[serde(default, rename = "Upload")]
            all: Vec<Upload>,
        }
        let call = Call::new(Method::GET, "").query("uploads", "").query("prefix", key);
        let uploads: Uploads = parse(&self.link.send("list the open uploads of", call).await?.body)?;
        Ok(uploads.all.into_iter().filter(|upload| upload.key == key).map(|upload| upload.upload_id).collect())
    }

    /// Deletes a held object, and the uploads that a crash or a lost answer left open for it.
    async fn clear(&self, holding: &str) -> Result<()> {
        for id in self.open_uploads(holding).await? {
            optional(
                self.link.send("abort the upload of", Call::new(Method::DELETE, holding).query("uploadId", &id)).await,
            )?;
        }
        self.delete(holding, None).await.map(drop)
    }
}

#[async_trait]
impl Dialect for Google {
    const TOKEN: &str = "x-goog-meta-lakepress-upload";
    const CREDENTIALS: &str = "name a key file in GOOGLE_APPLICATION_CREDENTIALS, run `gcloud auth application-default login`, or add --anonymous to read a public bucket";
    type Objects = GoogleCloudStorage;

    fn link(&self) -> &Link {
        &self.link
    }

    fn objects(&self) -> &GoogleCloudStorage {
        &self.objects
    }

    async fn protection(&self, read: &Read, headers: &HeaderMap) -> Result<Protection> {
        // An answer names the key's version, and a request must not.
        let key = |name: String| name.split("/cryptoKeyVersions/").next().unwrap_or_default().to_owned();
        let mut obstacle = header(headers, "x-goog-object-lock-retain-until-date").and_then(|until| retained(&until));
        if obstacle.is_none() && read.may_replace {
            obstacle = self.metadata.obstacle(&self.link, &self.bucket, &read.key).await?;
        }
        Ok(Protection {
            kms_key: header(headers, KMS_KEY).map(key),
            storage_class: header(headers, CLASS)
                .map(|class| if class == "ARCHIVE" { STANDARD_CLASS.into() } else { class }),
            obstacle,
            ..Protection::default()
        })
    }

    fn class_of_records(&self) -> Option<&'static str> {
        Some(STANDARD_CLASS)
    }

    async fn stage(&self, slot: &Slot, body: Arc<dyn Source>, staged: &mut Staged) -> Result<()> {
        let link = &self.link;
        let key = &slot.holding;
        let begin = Call::new(Method::POST, key)
            .query("uploads", "")
            .header(Self::TOKEN, &*staged.token)
            .header(CLASS, STANDARD_CLASS)
            .header(KMS_KEY, staged.protection.kms_key.as_deref());
        let Upload { upload_id, .. } = parse(&link.send("upload", begin).await?.body)?;
        let put = async |index: u64, bytes: Bytes| {
            let number = (index + 1).to_string();
            let call = Call::new(Method::PUT, key).query("uploadId", &upload_id).query("partNumber", &number);
            let answer = link.send("upload", call.body(bytes)).await?;
            Ok((header(&answer.headers, "etag").unwrap_or_default(), None))
        };
        staged.parts = parts::upload(&body, &put).await?;
        staged.upload_id = upload_id;
        Ok(())
    }

    /// Completing an upload takes no condition, so it cannot be done under the file's own name.
    async fn before_publish(&self, slot: &Slot, staged: &Staged) -> Result<()> {
        let link = &self.link;
        let key = &slot.holding;
        let part = |(number, (tag, _)): (u32, &(String, _))| {
            format!("<Part><PartNumber>{number}</PartNumber><ETag>{tag}</ETag></Part>")
        };
        let parts: String = (1..).zip(&staged.parts).map(part).collect();
        let list = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
        let call = Call::new(Method::POST, key).query("uploadId", &staged.upload_id).body(list.into());
        let completed = link.send("upload", call).await;
        // The answer to an earlier attempt may have been lost.
        match link.head(key).await?.and_then(|headers| header(&headers, Self::TOKEN)) {
            Some(token) if token == staged.token => Ok(()),
            _ => Err(completed
                .err()
                .unwrap_or_else(|| Error::failed(format!("the upload of {} was not completed", link.url(key))))),
        }
    }

    async fn publish(&self, slot: &Slot, staged: &Staged) -> Result<(), Fault> {
        let call = Call::new(Method::PUT, &slot.key)
            .header("x-goog-copy-source", &*format!("{}/{}", self.bucket, escape(&slot.holding)))
            .header(KMS_KEY, staged.protection.kms_key.as_deref())
            .header(CLASS, staged.protection.storage_class.as_deref())
            .header(IF_GENERATION, "0");
        self.link.try_send(&call).await.map(drop)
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
            let Some(headers) = self.link.head(key).await? else { return Ok(Retired::Gone) };
            if header(&headers, "etag").is_none_or(|tag| tag.trim_matches('"') != identity.trim_matches('"')) {
                return Ok(Retired::Changed);
            }
            generation = header(&headers, "x-goog-generation");
        }
        let call = Call::new(Method::DELETE, key).header(IF_GENERATION, generation.as_deref());
        self.link.delete(call).await
    }

    async fn check_staging(&self, partition: &str) -> Result<()> {
        self.open_uploads(&format!("{partition}_lakepress-probe")).await.map(drop)
    }

    /// A roll back aborts no upload to a table's own names.
    async fn is_being_written(&self, _key: &str) -> Result<bool> {
        Ok(false)
    }
}
