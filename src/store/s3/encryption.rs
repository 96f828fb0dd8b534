//! Chooses the server-side encryption that each write names.
//!
//! An output has its inputs' encryption, and any other file has its table's. Only a KMS key is always named.
//! `AES256` is the least that S3 gives, so naming it could only override a stronger default of the bucket.
//! If a bucket's policy denies a write, the other encryptions that it may demand are tried in turn.

mod samples;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use aws_sdk_s3::config::http::HttpRequest;
use hashbrown::HashMap;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::Protection;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use tokio::sync::OnceCell;

use super::S3Store;
use crate::store::address::{Address, Cloud};
use crate::store::fault::Fault;
use crate::store::request_counter::Verb;
use crate::store::retry::PATIENCE;
use crate::store::{STATE_FOLDER, folders_of};

pub use samples::Samples;

const AES256: &str = "AES256";
const KMS: &str = "aws:kms";
const DUAL_KMS: &str = "aws:kms:dsse";

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Encryption {
    algorithm: String,
    kms_key: Option<String>,
    /// Without its header the bucket's own setting holds, so it is never turned off.
    has_bucket_key: bool,
}

impl Encryption {
    /// Reads the value of `--sse`.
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

    fn new(algorithm: &str, kms_key: Option<&str>, has_bucket_key: Option<bool>) -> Self {
        let has_bucket_key = algorithm == KMS && has_bucket_key == Some(true);
        Self { algorithm: algorithm.to_owned(), kms_key: kms_key.map(str::to_owned), has_bucket_key }
    }

    fn is_kms(&self) -> bool {
        self.algorithm.starts_with(KMS)
    }
}

/// Gives a function that puts an encryption's headers on a request.
pub fn headers(encryption: &Option<Encryption>) -> impl Fn(&mut HttpRequest) + Send + Sync + use<> {
    let encryption = encryption.clone();
    move |request| {
        let Some(Encryption { algorithm, kms_key, has_bucket_key }) = encryption.clone() else { return };
        let headers = request.headers_mut();
        headers.insert("x-amz-server-side-encryption", algorithm);
        if let Some(key) = kms_key {
            headers.insert("x-amz-server-side-encryption-aws-kms-key-id", key);
        }
        if has_bucket_key {
            headers.insert("x-amz-server-side-encryption-bucket-key-enabled", "true");
        }
    }
}

/// What one call was told about encryption, and what its reads have shown.
#[derive(Debug, Default)]
pub struct Shared {
    named: Option<Encryption>,
    /// The call's destination, if it has one, and then its table.
    tables: Vec<Address>,
    samples: Arc<Samples>,
}

impl Shared {
    pub fn new(
        named: Option<Encryption>,
        table: &Address,
        destination: Option<&Address>,
        samples: Arc<Samples>,
    ) -> Self {
        Self { named, tables: destination.into_iter().chain([table]).cloned().collect(), samples }
    }

    /// Refuses `--sse` where the outputs go to another cloud, which would write them without it.
    pub fn check(&self, opened: &Address) -> Result<()> {
        let is_elsewhere = matches!(opened.cloud(), Some(Cloud::Google | Cloud::Azure));
        if self.named.is_some() && is_elsewhere && self.tables.first() == Some(opened) {
            return Err(Error::usage(format!(
                "--sse is for S3, and {} is not there; drop it, and give that bucket a default key or scope",
                opened.url_of(&opened.folder()?)
            )));
        }
        Ok(())
    }

    fn has_destination(&self) -> bool {
        self.tables.len() > 1
    }
}

/// How a bucket encrypts a write that names no encryption.
enum BucketDefault {
    Encrypts(Encryption),
    Absent,
    /// Reading it needs a permission that the work itself does not.
    Unknown,
}

/// What one store has found out about writing to its bucket.
#[derive(Default)]
pub struct Learnt {
    default: OnceCell<BucketDefault>,
    /// Each is set once an answer has shown it. MinIO names no encryption in its answer to the start of an upload.
    has_default: AtomicBool,
    lacks_default: AtomicBool,
    /// The folders that were searched for a file to sample.
    searched: tokio::sync::Mutex<Vec<String>>,
    /// What the bucket took after it had denied the first choice.
    substitutes: Mutex<HashMap<Need, Option<Encryption>>>,
}

/// The least encryption that a write should have.
#[derive(PartialEq, Eq, Hash)]
struct Need {
    encryption: Option<Encryption>,
    /// A record of the state holds no rows, so it may do without the table's key.
    is_state: bool,
}

/// What is being written.
#[derive(Clone, Copy)]
pub enum Content<'a> {
    /// An upload, with its inputs' protection. It shows only once it is completed, so it can be begun again.
    Upload(&'a Protection),
    /// A small file of a state or a log.
    Record,
}

fn folder_of(key: &str) -> &str {
    &key[..key.rfind('/').map_or(0, |slash| slash + 1)]
}

fn is_state(key: &str) -> bool {
    folders_of(folder_of(key)).contains(&STATE_FOLDER)
}

/// Gives the table `lake/events/` for a key in `lake/_lakepress/events/`.
fn table_beside(key: &str) -> Option<String> {
    let (parent, rest) = key.split_once(&format!("{STATE_FOLDER}/"))?;
    let name = rest.split_once('/')?.0;
    let path = percent_decode_str(name).decode_utf8_lossy();
    Some(if name == ".root" { parent.to_owned() } else { format!("{parent}{path}/") })
}

impl S3Store {
    /// Sends a write by `send`, which also tells whether the answer named an encryption.
    pub(super) async fn encrypted<T, F: Future<Output = Result<(T, bool), Fault>>>(
        &self,
        key: &str,
        content: Content<'_>,
        send: impl Fn(Option<Encryption>) -> F,
    ) -> Result<T, Fault> {
        let wanted = self.wanted(key, content).await;
        let need = Need { encryption: wanted.clone(), is_state: matches!(content, Content::Record) && is_state(key) };
        let known = self.learnt.substitutes.lock().get(&need).cloned();
        let first = match known {
            Some(substitute) => substitute,
            None => self.first_choice(&wanted).await,
        };
        let mut denial = match send(first.clone()).await {
            Ok((answer, is_encrypted)) if first.is_none() => {
                let has_default = self.learnt.has_default.fetch_or(is_encrypted, Relaxed) || is_encrypted;
                if has_default || wanted.is_none() {
                    return Ok(answer);
                }
                // Some servers leave in the clear what names no encryption.
                self.learnt.lacks_default.store(true, Relaxed);
                return match content {
                    Content::Upload(_) => send(wanted).await.map(|(answer, _)| answer),
                    Content::Record => Ok(answer),
                };
            }
            Err(fault) if fault.is_denial() => fault,
            outcome => return outcome.map(|(answer, _)| answer),
        };
        let mut tried = vec![first];
        for choice in self.other_choices(&need).await {
            if tried.contains(&choice) {
                continue;
            }
            match send(choice.clone()).await {
                Ok((answer, _)) => {
                    self.learnt.substitutes.lock().insert(need, choice);
                    return Ok(answer);
                }
                Err(fault) if fault.is_denial() => denial.follows_doubt |= fault.follows_doubt,
                Err(fault) => {
                    return Err(Fault { follows_doubt: fault.follows_doubt || denial.follows_doubt, ..fault });
                }
            }
            tried.push(choice);
        }
        Err(denial)
    }

    /// Finds the least encryption that the file must have. `--sse` replaces a KMS key only with another, in a copy.
    async fn wanted(&self, key: &str, content: Content<'_>) -> Option<Encryption> {
        let named = self.encryption.named.as_ref();
        if self.encryption.has_destination() && named.is_some_and(|named| named.kms_key.is_some()) {
            return named.cloned();
        }
        let own = match content {
            Content::Upload(Protection { encryption: Some(algorithm), kms_key, .. }) => {
                let with_bucket_key = Encryption::new(algorithm, kms_key.as_deref(), Some(true));
                let has_bucket_key = algorithm == KMS && self.sampled("").contains(&Some(with_bucket_key));
                Some(Encryption::new(algorithm, kms_key.as_deref(), Some(has_bucket_key)))
            }
            Content::Upload(_) if !is_state(key) => self.of_folder(folder_of(key)).flatten(),
            _ => self.of_table(key).await,
        };
        match (own, named) {
            (Some(own), _) if own.is_kms() => Some(own),
            // Without a key, S3 would take its own `aws/s3` in place of the bucket's.
            (_, Some(named)) if named.is_kms() && named.kms_key.is_none() => match self.bucket_default().await {
                BucketDefault::Encrypts(default) if default.algorithm == DUAL_KMS => Some(default.clone()),
                BucketDefault::Encrypts(Encryption { kms_key, has_bucket_key, .. }) => {
                    Some(Encryption::new(&named.algorithm, kms_key.as_deref(), Some(*has_bucket_key)))
                }
                _ => Some(named.clone()),
            },
            (own, named) => named.cloned().or(own),
        }
    }

    async fn first_choice(&self, wanted: &Option<Encryption>) -> Option<Encryption> {
        if wanted.as_ref()?.is_kms() {
            return wanted.clone();
        }
        match self.bucket_default().await {
            BucketDefault::Encrypts(default) if default.is_kms() => None,
            BucketDefault::Unknown if !self.learnt.lacks_default.load(Relaxed) => None,
            _ => wanted.clone(),
        }
    }

    /// Lists what a policy may demand. The KMS key of rows has no substitute, and a default of KMS none that is weaker.
    async fn other_choices(&self, need: &Need) -> Vec<Option<Encryption>> {
        let default = match self.bucket_default().await {
            BucketDefault::Encrypts(default) => Some(default.clone()),
            _ => None,
        };
        if need.encryption.as_ref().is_some_and(Encryption::is_kms) {
            return if need.is_state && self.encryption.named.is_none() { vec![None, default] } else { Vec::new() };
        }
        let mut choices = vec![need.encryption.clone()];
        for table in self.tables() {
            choices.extend(self.sampled_or_searched(&table).await);
        }
        choices.extend(self.sampled(""));
        if default.as_ref().is_some_and(Encryption::is_kms) {
            choices.insert(0, default);
            // What `--sse AES256` asks for by name is the last resort.
            choices.retain(|choice| choice.as_ref().is_some_and(Encryption::is_kms));
            choices.push(self.encryption.named.clone());
        } else {
            choices.push(default);
        }
        choices.retain(Option::is_some);
        choices
    }

    /// Lists the call's folders that are in this bucket.
    fn tables(&self) -> Vec<String> {
        let folder = |address: &Address| match address {
            Address::Remote { cloud: Cloud::S3, bucket, folder, .. } if *bucket == self.bucket => Some(folder.clone()),
            _ => None,
        };
        self.encryption.tables.iter().filter_map(folder).collect()
    }

    /// Finds the encryption of the table that a record is about. Tables or partitions that differ give none.
    async fn of_table(&self, key: &str) -> Option<Encryption> {
        if !is_state(key)
            && let Some(encryption) = self.of_folder(folder_of(key))
        {
            return encryption;
        }
        let mut found = table_beside(key).map(|table| self.sampled(&table)).unwrap_or_default();
        let tables = self.tables();
        // A prefix may hold many tables, of which only some were read.
        let inner = table_beside(key).filter(|inner| tables.iter().any(|table| inner.starts_with(table)));
        for table in inner.iter().chain(&tables) {
            if found.is_empty() {
                found = self.sampled_or_searched(table).await;
            }
        }
        // Only its catalog knows where an Iceberg table is, but nothing else has been read.
        if found.is_empty() && matches!(self.encryption.tables.last(), Some(Address::Iceberg(_))) {
            found = self.sampled("");
        }
        if found.len() == 1 { found.remove(0) } else { None }
    }

    async fn bucket_default(&self) -> &BucketDefault {
        let ask = async || {
            let request = || self.client.get_bucket_encryption().bucket(&self.bucket).send();
            let answer = match self.sender.send(Verb::Get, PATIENCE, request).await {
                Ok(answer) => answer,
                Err(fault) if fault.code == "ServerSideEncryptionConfigurationNotFoundError" => {
                    return BucketDefault::Absent;
                }
                Err(_) => return BucketDefault::Unknown,
            };
            let mut rules = answer.server_side_encryption_configuration().into_iter().flat_map(|all| all.rules());
            let default = rules.find_map(|rule| {
                let default = rule.apply_server_side_encryption_by_default()?;
                Some(Encryption::new(
                    default.sse_algorithm().as_str(),
                    default.kms_master_key_id(),
                    rule.bucket_key_enabled,
                ))
            });
            self.learnt.has_default.fetch_or(default.is_some(), Relaxed);
            default.map_or(BucketDefault::Unknown, BucketDefault::Encrypts)
        };
        self.learnt.default.get_or_init(ask).await
    }
}
