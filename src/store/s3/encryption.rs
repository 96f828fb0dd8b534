//! Chooses the server-side encryption that each write names.
//!
//! An output has its inputs' encryption, and any other file has its table's. Only a KMS key is always named.
//! `AES256` is the least that S3 gives, so naming it could only override a stronger default of the bucket.
//! If a bucket's policy denies a write, the other encryptions that it may demand are tried in turn.

mod samples;
mod settings;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use aws_sdk_s3::config::http::HttpRequest;
use hashbrown::HashMap;
use lakepress_core::file::Protection;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use tokio::sync::OnceCell;

use super::S3Store;
use crate::store::address::{Address, Cloud};
use crate::store::fault::Fault;
use crate::store::request_counter::Verb;
use crate::store::retry::Operation;
use crate::store::{STATE_FOLDER, folders_of, split_key};
use settings::{DUAL_KMS, KMS};

pub use settings::{Encryption, Samples, SharedEncryption};

/// Returns a function that puts an encryption's headers on a request.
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

/// The encryption that a bucket gives to a write that names none.
enum BucketDefault {
    Encrypts(Encryption),
    Absent,
    /// The default could not be read. That needs a permission that the work itself does not.
    Unknown,
}

/// The facts that one store has found out about encryption in its bucket.
#[derive(Default)]
pub struct BucketState {
    default: OnceCell<BucketDefault>,
    /// Each of these two flags is set once an answer has shown it. MinIO names no encryption in its answer to the start
    /// of an upload.
    has_default: AtomicBool,
    lacks_default: AtomicBool,
    /// The folders that were searched for a file to sample.
    searched: tokio::sync::Mutex<Vec<String>>,
    /// The encryptions that the bucket accepted after it had denied the first choice.
    substitutes: Mutex<HashMap<Need, Option<Encryption>>>,
}

/// The least encryption that a write should have.
#[derive(PartialEq, Eq, Hash)]
struct Need {
    encryption: Option<Encryption>,
    /// True for a record of the state. It holds no rows, so it may do without the table's key.
    is_state: bool,
}

/// The kind of file that is being written.
#[derive(Clone, Copy)]
pub enum Content<'a> {
    /// An upload, with its inputs' protection. It shows only once it is completed, so it can be begun again.
    Upload(&'a Protection),
    /// A small file of a state or a log.
    Record,
}

fn folder_of(key: &str) -> &str {
    split_key(key).0
}

fn is_state(key: &str) -> bool {
    folders_of(folder_of(key)).contains(&STATE_FOLDER)
}

/// Returns the table that a key of the state belongs to, such as `lake/events/` for a key in `lake/_lakepress/events/`.
fn table_of_state_key(key: &str) -> Option<String> {
    let (parent, rest) = key.split_once(&format!("{STATE_FOLDER}/"))?;
    let name = rest.split_once('/')?.0;
    let path = percent_decode_str(name).decode_utf8_lossy();
    Some(if name == ".root" { parent.to_owned() } else { format!("{parent}{path}/") })
}

impl S3Store {
    /// Sends a write through `send`, with other encryptions in turn if the first is denied. Besides its result, `send`
    /// returns true if the answer named an encryption.
    pub(super) async fn encrypted<T, F: Future<Output = Result<(T, bool), Fault>>>(
        &self,
        key: &str,
        content: Content<'_>,
        send: impl Fn(Option<Encryption>) -> F,
    ) -> Result<T, Fault> {
        let wanted = self.wanted(key, content).await;
        let need = Need { encryption: wanted.clone(), is_state: matches!(content, Content::Record) && is_state(key) };
        let known = self.encryption_state.substitutes.lock().get(&need).cloned();
        let first = match known {
            Some(substitute) => substitute,
            None => self.first_choice(&wanted).await,
        };
        let mut denial = match send(first.clone()).await {
            Ok((answer, is_encrypted)) if first.is_none() => {
                if is_encrypted {
                    self.encryption_state.has_default.store(true, Relaxed);
                }
                if self.encryption_state.has_default.load(Relaxed) || wanted.is_none() {
                    return Ok(answer);
                }
                // Some servers leave in the clear what names no encryption.
                self.encryption_state.lacks_default.store(true, Relaxed);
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
                    self.encryption_state.substitutes.lock().insert(need, choice);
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
            BucketDefault::Unknown if !self.encryption_state.lacks_default.load(Relaxed) => None,
            _ => wanted.clone(),
        }
    }

    /// Lists the encryptions that a policy may demand. A file with rows must keep its KMS key, and a bucket's KMS
    /// default is not replaced with anything weaker unless `--sse` asks for that.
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

    /// Lists the folders of the command's table and destination, if they are in this bucket.
    fn tables(&self) -> Vec<String> {
        let folder = |address: &Address| match address {
            Address::Remote { cloud: Cloud::S3, bucket, folder, .. } if *bucket == self.bucket => Some(folder.clone()),
            _ => None,
        };
        self.encryption.tables.iter().filter_map(folder).collect()
    }

    /// Finds the encryption of the table that a record is about. Returns `None` if tables or partitions differ in it.
    async fn of_table(&self, key: &str) -> Option<Encryption> {
        if !is_state(key)
            && let Some(encryption) = self.of_folder(folder_of(key))
        {
            return encryption;
        }
        let mut found = table_of_state_key(key).map(|table| self.sampled(&table)).unwrap_or_default();
        let tables = self.tables();
        // A prefix may hold many tables, of which only some were read.
        let inner = table_of_state_key(key).filter(|inner| tables.iter().any(|table| inner.starts_with(table)));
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
            let operation = Operation::new(Verb::Get, "read the default encryption of", "");
            let answer = match self.sender.send(operation, request).await {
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
            if default.is_some() {
                self.encryption_state.has_default.store(true, Relaxed);
            }
            default.map_or(BucketDefault::Unknown, BucketDefault::Encrypts)
        };
        self.encryption_state.default.get_or_init(ask).await
    }
}
