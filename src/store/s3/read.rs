//! Listing and downloading.

use std::collections::BTreeMap;

use aws_sdk_s3::operation::list_objects_v2::ListObjectsV2Output;
use aws_sdk_s3::types::{EncodingType, Object, ObjectStorageClass};
use jiff::Timestamp;
use tokio::time::timeout;

use super::S3Store;
use crate::error::{Error, Result};
use crate::model::file::{Entry, Protection};
use crate::store::retry::{Fault, PATIENCE, WHOLE_DOWNLOAD};
use crate::store::{Fetched, Listing, Read, Store};

/// Undoes `encoding-type=url`, without which XML cannot carry every key.
pub fn decode_key(key: &str, encoding: Option<&EncodingType>) -> String {
    match encoding {
        Some(_) => percent_encoding::percent_decode_str(&key.replace('+', " ")).decode_utf8_lossy().into_owned(),
        None => key.to_owned(),
    }
}

fn entry(name: String, object: &Object) -> Entry {
    let is_restored = object.restore_status().is_some_and(|status| status.is_restore_in_progress() == Some(false));
    Entry {
        name,
        size: object.size().unwrap_or(0) as u64,
        modified: object
            .last_modified()
            .and_then(|time| Timestamp::new(time.secs(), time.subsec_nanos() as i32).ok())
            .unwrap_or(Timestamp::UNIX_EPOCH),
        identity: object.e_tag().unwrap_or_default().to_owned(),
        archived: !is_restored
            && matches!(object.storage_class(), Some(ObjectStorageClass::Glacier | ObjectStorageClass::DeepArchive)),
    }
}

impl S3Store {
    pub(super) async fn list_page(
        &self,
        folder: &str,
        is_shallow: bool,
        limit: usize,
        token: Option<String>,
    ) -> Result<ListObjectsV2Output, Fault> {
        let request = self
            .client
            .list_objects_v2()
            .bucket(&self.bucket)
            .prefix(folder)
            .encoding_type(EncodingType::Url)
            .max_keys(limit.min(1000) as i32);
        let request = request.set_delimiter(is_shallow.then(|| "/".into())).set_continuation_token(token);
        self.sender.send(2 * PATIENCE, || request.clone().send()).await
    }

    pub(super) async fn list_pages(&self, folder: &str, is_shallow: bool, limit: usize) -> Result<Listing> {
        let (mut listing, mut token) = (Listing::default(), None);
        loop {
            let page = self.list_page(folder, is_shallow, limit, token).await.map_err(self.cannot("list", folder))?;
            let name_of =
                |key: Option<&str>| decode_key(key?, page.encoding_type()).strip_prefix(folder).map(str::to_owned);
            // A key that ends in a slash only marks a folder.
            let files = page.contents().iter().filter_map(|object| Some(entry(name_of(object.key())?, object)));
            listing.files.extend(files.filter(|entry| !entry.name.is_empty() && !entry.name.ends_with('/')));
            let folders = page.common_prefixes().iter().filter_map(|prefix| name_of(prefix.prefix()));
            listing.folders.extend(folders.filter_map(|name| name.strip_suffix('/').map(str::to_owned)));
            if page.is_truncated() != Some(true) || listing.files.len() >= limit {
                listing.files.truncate(limit);
                return Ok(listing);
            }
            token = Some(
                page.next_continuation_token
                    .ok_or_else(|| Error::failed(format!("the listing of {} broke off", self.url(folder))))?,
            );
        }
    }

    pub(super) async fn get(&self, read: Read) -> Result<Fetched> {
        let (mut fetched, has_tags) =
            self.sender.send(WHOLE_DOWNLOAD, || self.get_once(&read)).await.map_err(self.cannot("read", &read.key))?;
        read.check_length(&fetched, self)?;
        if read.wants_protection && has_tags {
            fetched.protection.tags = self.tags(&read.key).await?;
        }
        Ok(fetched)
    }

    async fn get_once(&self, read: &Read) -> Result<(Fetched, bool), Fault> {
        let stalled = |_| Fault::unanswered("the download stalled");
        let request = self
            .client
            .get_object()
            .bucket(&self.bucket)
            .key(&read.key)
            .set_if_match(read.identity.clone())
            .set_version_id(read.version.clone());
        let request =
            request.set_range(read.range.as_ref().map(|range| format!("bytes={}-{}", range.start, range.end - 1)));
        let mut answer = timeout(PATIENCE, request.send()).await.map_err(stalled)??;
        read.check_identity(answer.e_tag())?;
        let length = answer.content_length().map(|length| length as usize);
        let mut bytes = Vec::with_capacity(length.unwrap_or(0).min(64 << 20));
        while let Some(piece) = timeout(PATIENCE, answer.body.next()).await.map_err(stalled)? {
            bytes.extend_from_slice(&piece.map_err(|_| Fault::unanswered("the download was cut off"))?);
        }
        if length.is_some_and(|length| length != bytes.len()) {
            return Err(Fault::unanswered("the download was cut off"));
        }
        let protection = Protection {
            encryption: answer.server_side_encryption().map(|kind| kind.as_str().to_owned()),
            kms_key: answer.ssekms_key_id().map(str::to_owned),
            storage_class: answer
                .storage_class()
                .map(|class| class.as_str().to_owned())
                .filter(|class| class != "STANDARD"),
            ..Protection::default()
        };
        let version = answer.version_id().filter(|version| !matches!(*version, "" | "null")).map(str::to_owned);
        Ok((Fetched { bytes: bytes.into(), version, protection }, answer.tag_count().is_some_and(|count| count > 0)))
    }

    async fn tags(&self, key: &str) -> Result<BTreeMap<String, String>> {
        let request = || self.client.get_object_tagging().bucket(&self.bucket).key(key).send();
        let answer = self.sender.send(PATIENCE, request).await.map_err(self.cannot("read the tags of", key))?;
        Ok(answer.tag_set.into_iter().map(|tag| (tag.key, tag.value)).collect())
    }
}
