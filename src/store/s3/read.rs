//! Downloads objects from S3.

use lakepress_core::error::Result;
use tokio::time::timeout;

use super::{S3Store, protection};
use crate::store::fault::Fault;
use crate::store::request_counter::Verb;
use crate::store::retry::{DOWNLOAD_TIMEOUT, Operation, TIMEOUT};
use crate::store::{Fetched, Read};

impl S3Store {
    pub(super) async fn get(&self, read: Read) -> Result<Fetched> {
        let operation = Operation::new(Verb::Get, "read", &read.key).with_timeout(DOWNLOAD_TIMEOUT);
        let answer = self.sender.send(operation, || self.get_once(&read)).await;
        let (mut fetched, has_tags) = answer.map_err(self.cannot("read", &read.key))?;
        read.check_length(&fetched, self)?;
        if read.wants_protection {
            self.complete_protection(&read, has_tags, &mut fetched.protection).await?;
        }
        Ok(fetched)
    }

    /// Makes one attempt at a download. The flag is true if the object has tags.
    async fn get_once(&self, read: &Read) -> Result<(Fetched, bool), Fault> {
        let stalled = |_| Fault::timeout("the download stalled");
        let request = self
            .client
            .get_object()
            .bucket(&self.bucket)
            .key(&read.key)
            .set_if_match(read.identity.clone())
            .set_version_id(read.version.clone());
        let request =
            request.set_range(read.range.as_ref().map(|range| format!("bytes={}-{}", range.start, range.end - 1)));
        let mut answer = timeout(TIMEOUT, request.send()).await.map_err(stalled)??;
        read.check_identity(answer.e_tag())?;
        self.note_encryption(&read.key, &answer);
        let length = answer.content_length().map(|length| length as usize);
        let mut bytes = Vec::with_capacity(length.unwrap_or(0).min(64 << 20));
        while let Some(chunk) = timeout(TIMEOUT, answer.body.next()).await.map_err(stalled)? {
            bytes.extend_from_slice(&chunk.map_err(|_| Fault::unanswered("the download was cut off"))?);
        }
        if length.is_some_and(|length| length != bytes.len()) {
            return Err(Fault::unanswered("the download was cut off"));
        }
        let protection = protection::of_headers(&answer);
        let version = answer.version_id().filter(|version| !matches!(*version, "" | "null")).map(str::to_owned);
        Ok((Fetched { bytes: bytes.into(), version, protection }, answer.tag_count().is_some_and(|count| count > 0)))
    }
}
