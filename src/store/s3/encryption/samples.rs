//! Remembers how the files that were read are encrypted.

use aws_sdk_s3::operation::get_object::GetObjectOutput;
use aws_sdk_s3::types::ServerSideEncryption;

use super::settings::Sample;
use super::{Encryption, folder_of, is_state};
use crate::store::Store;
use crate::store::s3::S3Store;

/// The number of names that are listed to find one of a table's files.
const NAMES_SAMPLED: usize = 1000;

impl S3Store {
    /// Returns the encryption of the folder's sample. The outer option is `None` if no file of the folder was read, and
    /// the inner one if the file is not encrypted.
    pub(super) fn of_folder(&self, folder: &str) -> Option<Option<Encryption>> {
        Some(self.encryption.samples.0.lock().get(&self.bucket)?.get(folder)?.encryption.clone())
    }

    /// Lists the distinct encryptions that were seen in and below a folder.
    pub(super) fn sampled(&self, folder: &str) -> Vec<Option<Encryption>> {
        let buckets = self.encryption.samples.0.lock();
        let samples = buckets.get(&self.bucket).into_iter().flat_map(|samples| samples.range(folder.to_owned()..));
        let mut distinct = Vec::new();
        for (_, sample) in samples.take_while(|(below, _)| below.starts_with(folder)) {
            if !distinct.contains(&sample.encryption) {
                distinct.push(sample.encryption.clone());
            }
        }
        distinct
    }

    /// Works like [`Self::sampled`], but first looks at one of the folder's files if none was read, as when `recover`
    /// begins by taking a lease.
    pub(super) async fn sampled_or_searched(&self, folder: &str) -> Vec<Option<Encryption>> {
        let mut searched = self.encryption_state.searched.lock().await;
        if self.sampled(folder).is_empty() && !searched.iter().any(|earlier| earlier == folder) {
            self.search(folder).await;
            searched.push(folder.to_owned());
        }
        self.sampled(folder)
    }

    /// Samples the newest of the folder's first files. If that fails, the choice of encryption is left to the bucket.
    async fn search(&self, folder: &str) -> Option<()> {
        let files = self.list_tree(folder, NAMES_SAMPLED).await.ok()?;
        let newest =
            files.iter().filter(|file| file.size > 0 && !is_state(&file.name)).max_by_key(|file| file.modified)?;
        let key = format!("{folder}{}", newest.name);
        let head = self.head(&key).await.ok()?;
        let of =
            |kind: &ServerSideEncryption| Encryption::new(kind.as_str(), head.ssekms_key_id(), head.bucket_key_enabled);
        self.note(
            &key,
            Sample { modified: newest.modified.as_second(), encryption: head.server_side_encryption().map(of) },
        );
        Some(())
    }

    pub(in crate::store::s3) fn note_encryption(&self, key: &str, answer: &GetObjectOutput) {
        let of = |kind: &ServerSideEncryption| {
            Encryption::new(kind.as_str(), answer.ssekms_key_id(), answer.bucket_key_enabled)
        };
        let modified = answer.last_modified().map_or(0, |time| time.secs());
        self.note(key, Sample { modified, encryption: answer.server_side_encryption().map(of) });
    }

    fn note(&self, key: &str, sample: Sample) {
        if is_state(key) {
            return;
        }
        let mut buckets = self.encryption.samples.0.lock();
        let samples = buckets.entry_ref(&self.bucket).or_default();
        if samples.get(folder_of(key)).is_none_or(|known| known.modified < sample.modified) {
            samples.insert(folder_of(key).to_owned(), sample);
        }
    }
}
