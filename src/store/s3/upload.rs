//! Stages a file as a multipart upload that is left open, and publishes it by completing the upload.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use aws_sdk_s3::types::{ChecksumAlgorithm, CompletedMultipartUpload, CompletedPart, EncodingType};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use lakepress_core::error::{Error, Result, optional};
use lakepress_core::file::{Protection, STANDARD_CLASS};
use lakepress_core::spill::Source;

use super::S3Store;
use super::encryption::{self, Content};
use super::list::decode_key;
use super::protection::grants_of;
use crate::store::request_counter::Verb;
use crate::store::retry::{LONG_TIMEOUT, Operation, timeout_for};
use crate::store::{Staged, Store, parts};

const TOKEN_KEY: &str = "lakepress-upload";

pub fn checksum(bytes: &[u8]) -> String {
    BASE64_STANDARD.encode(crc32fast::hash(bytes).to_be_bytes())
}

impl S3Store {
    pub(super) async fn upload(&self, key: &str, body: Arc<dyn Source>, protection: &Protection) -> Result<Staged> {
        let mut staged = Staged::new(body.size(), protection);
        let (id, has_checksums) = self.begin(key, &staged.token, protection).await?;
        staged.upload_id = id;
        let upload_id = &staged.upload_id;
        let put_part = |index: u64, bytes: Bytes| async move {
            let operation =
                Operation::new(Verb::Put, "upload a part of", key).with_timeout(timeout_for(bytes.len() as u64));
            let checksum = has_checksums.then(|| checksum(&bytes));
            let request = || {
                let request = self
                    .client
                    .upload_part()
                    .bucket(&self.bucket)
                    .key(key)
                    .upload_id(upload_id)
                    .part_number(index as i32 + 1);
                request.set_checksum_crc32(checksum.clone()).body(bytes.clone().into()).send()
            };
            let answer = self.sender.send(operation, request).await.map_err(self.cannot("upload", key))?;
            Ok::<_, Error>((answer.e_tag.unwrap_or_default(), checksum))
        };
        let parts = parts::upload(&body, put_part).await?;
        Ok(Staged { parts, ..staged })
    }

    /// Begins an upload. Returns its id, and true if its parts must carry checksums. Either way their signatures cover
    /// them.
    async fn begin(&self, key: &str, token: &str, protection: &Protection) -> Result<(String, bool)> {
        let mut grants = grants_of(protection);
        let class = protection.storage_class.as_deref().filter(|class| *class != STANDARD_CLASS);
        let request = (self.client.create_multipart_upload().bucket(&self.bucket).key(key).metadata(TOKEN_KEY, token))
            .set_storage_class(class.map(Into::into))
            .set_grant_full_control(grants.remove("FULL_CONTROL"))
            .set_grant_read(grants.remove("READ"))
            .set_grant_read_acp(grants.remove("READ_ACP"))
            .set_grant_write_acp(grants.remove("WRITE_ACP"))
            .set_tagging(parts::tagging(protection));
        let operation = Operation::new(Verb::Put, "begin the upload of", key);
        let attempts = AtomicU32::new(0);
        let begin = |has_checksums: bool| {
            let request = request.clone().set_checksum_algorithm(has_checksums.then_some(ChecksumAlgorithm::Crc32));
            let attempts = &attempts;
            self.encrypted(key, Content::Upload(protection), move |named| {
                let request = request.clone();
                let answer = self.sender.send(operation, move || {
                    attempts.fetch_add(1, Relaxed);
                    request.clone().customize().mutate_request(encryption::headers(&named)).send()
                });
                async { answer.await.map(|answer| (answer.upload_id, answer.server_side_encryption.is_some())) }
            })
        };
        let mut has_checksums = !self.lacks_checksums.load(Relaxed);
        let mut answer = begin(has_checksums).await;
        if has_checksums && answer.as_ref().is_err_and(|fault| fault.is_rejection()) {
            has_checksums = false;
            answer = begin(false).await;
            if answer.is_ok() {
                self.lacks_checksums.store(true, Relaxed);
            }
        }
        let upload_id = answer.map_err(self.cannot("upload", key))?.unwrap_or_default();
        // An attempt whose answer was lost has left an upload open.
        if attempts.into_inner() > 1 {
            self.abort_uploads(key, Some(&upload_id)).await?;
        }
        Ok((upload_id, has_checksums))
    }

    pub(super) async fn complete(&self, key: &str, staged: &Staged) -> Result<()> {
        let part = |(number, (tag, checksum)): (i32, &(String, Option<String>))| {
            CompletedPart::builder().part_number(number).e_tag(tag).set_checksum_crc32(checksum.clone()).build()
        };
        let parts =
            CompletedMultipartUpload::builder().set_parts(Some((1..).zip(&staged.parts).map(part).collect())).build();
        let request = self
            .client
            .complete_multipart_upload()
            .bucket(&self.bucket)
            .key(key)
            .upload_id(&staged.upload_id)
            .multipart_upload(parts);
        let operation = Operation::new(Verb::Put, "publish", key).with_timeout(LONG_TIMEOUT);
        let mut answer = self.sender.send(operation, || request.clone().if_none_match("*").send()).await;
        if answer.as_ref().is_err_and(|fault| fault.status == 501) && !self.exists(key).await? {
            answer = self.sender.send(operation, || request.clone().send()).await;
        }
        let Err(fault) = answer else { return Ok(()) };
        staged.after_failure(self.cannot("publish", key)(fault), self.token_of(key).await?, &self.url(key))
    }

    /// Returns the object's staging token. It is empty for an object that is not ours, and `None` if there is no
    /// object.
    pub(super) async fn token_of(&self, key: &str) -> Result<Option<String>> {
        let head = optional(self.head(key).await.map_err(self.cannot("look at", key)))?;
        Ok(head.map(|head| head.metadata.and_then(|mut metadata| metadata.remove(TOKEN_KEY)).unwrap_or_default()))
    }

    /// Returns the ids of the open uploads of exactly this key. MinIO does not list them by any shorter prefix.
    pub(super) async fn open_uploads(&self, key: &str) -> Result<Vec<String>> {
        let list = || {
            self.client
                .list_multipart_uploads()
                .bucket(&self.bucket)
                .prefix(key)
                .encoding_type(EncodingType::Url)
                .send()
        };
        let operation = Operation::new(Verb::List, "list the open uploads of", key);
        let answer = self.sender.send(operation, list).await.map_err(self.cannot("list the open uploads of", key))?;
        let is_ours = |found: &str| found == key || decode_key(found, Some(&EncodingType::Url)) == key;
        let uploads = answer.uploads().iter().filter(|upload| upload.key().is_some_and(is_ours));
        Ok(uploads.filter_map(|upload| upload.upload_id.clone()).collect())
    }

    pub(super) async fn abort_uploads(&self, key: &str, spared: Option<&str>) -> Result<()> {
        for id in self.open_uploads(key).await?.iter().filter(|id| Some(id.as_str()) != spared) {
            let abort = || self.client.abort_multipart_upload().bucket(&self.bucket).key(key).upload_id(id).send();
            let operation = Operation::new(Verb::Delete, "abort the upload of", key);
            optional(self.sender.send(operation, abort).await.map_err(self.cannot("abort the upload of", key)))?;
        }
        Ok(())
    }
}
