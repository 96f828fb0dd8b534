//! Holds the value of `--sse`, and what all the S3 stores of one command share about encryption.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;
use lakepress_core::error::{Error, Result};
use parking_lot::Mutex;

use crate::store::address::{Address, Cloud};

const AES256: &str = "AES256";
pub(super) const KMS: &str = "aws:kms";
pub(super) const DUAL_KMS: &str = "aws:kms:dsse";

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Encryption {
    pub(super) algorithm: String,
    pub(super) kms_key: Option<String>,
    /// True if a write asks for an S3 Bucket Key. Without that header the bucket's own setting holds, so it is never
    /// turned off.
    pub(super) has_bucket_key: bool,
}

impl Encryption {
    /// Parses the value of `--sse`.
    pub fn parse(text: &str) -> Result<Self> {
        let is_id = text.starts_with("mrk-") || (text.len() == 36 && text.matches('-').count() == 4);
        let is_key = is_id || text.starts_with("alias/") || (text.starts_with("arn:") && text.contains(":kms:"));
        match [AES256, KMS, DUAL_KMS].into_iter().find(|algorithm| algorithm.eq_ignore_ascii_case(text)) {
            Some(algorithm) => Ok(Self::new(algorithm, None, None)),
            None if is_key && text.chars().all(|c| c.is_ascii_graphic()) => Ok(Self::new(KMS, Some(text), None)),
            // The text is not repeated: it may be a customer's own key.
            None => Err(Error::usage("--sse is AES256, aws:kms, aws:kms:dsse, or a KMS key's ARN, id or alias/NAME")),
        }
    }

    pub(super) fn new(algorithm: &str, kms_key: Option<&str>, has_bucket_key: Option<bool>) -> Self {
        let has_bucket_key = algorithm == KMS && has_bucket_key == Some(true);
        Self { algorithm: algorithm.to_owned(), kms_key: kms_key.map(str::to_owned), has_bucket_key }
    }

    pub(super) fn is_kms(&self) -> bool {
        self.algorithm.starts_with(KMS)
    }
}

/// The encryption that one command was given, and the encryptions that its reads have shown.
#[derive(Debug, Default)]
pub struct SharedEncryption {
    /// The value of `--sse`.
    pub(super) named: Option<Encryption>,
    /// The command's destination, if it has one, and then its table.
    pub(super) tables: Vec<Address>,
    pub(super) samples: Arc<Samples>,
}

impl SharedEncryption {
    pub fn new(
        named: Option<Encryption>,
        table: &Address,
        destination: Option<&Address>,
        samples: Arc<Samples>,
    ) -> Self {
        Self { named, tables: destination.into_iter().chain([table]).cloned().collect(), samples }
    }

    /// Returns the same setting for another table, with none of the samples, which may show another table's key.
    pub fn for_table(&self, table: &Address) -> Self {
        Self::new(self.named.clone(), table, None, Arc::default())
    }

    /// Refuses `--sse` where the outputs go to another cloud, which would write them without it.
    pub fn check(&self, opened: &Address) -> Result<()> {
        let is_elsewhere = opened.cloud().is_some_and(|cloud| cloud != Cloud::S3);
        if self.named.is_some() && is_elsewhere && self.tables.first() == Some(opened) {
            return Err(Error::usage(format!(
                "--sse is for S3, and {} is not there; drop it, and give that bucket a default key or scope",
                opened.url_of(&opened.folder()?)
            )));
        }
        Ok(())
    }

    pub(super) fn has_destination(&self) -> bool {
        self.tables.len() > 1
    }
}

/// The time and the encryption of the newest file that was read in a folder.
#[derive(Debug)]
pub(super) struct Sample {
    pub(super) modified: i64,
    pub(super) encryption: Option<Encryption>,
}

/// The samples of each bucket, by folder. Files of the state are left out.
#[derive(Debug, Default)]
pub struct Samples(pub(super) Mutex<HashMap<String, BTreeMap<String, Sample>>>);
