//! Where files live. A store lists, reads and moves bytes, with conditions, and knows no Parquet.
//!
//! A *key* is a path from the store's root with no leading slash. A *folder* is a key that is
//! empty or ends in a slash. Both are used byte for byte, never escaped or normalised.

mod access;
pub mod address;
mod cloud;
pub mod fault;
pub mod local;
pub mod object;
pub mod parts;
pub mod probe;
pub mod ranged;
pub mod request_counter;
pub mod retry;
pub mod s3;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use hashbrown::HashMap;
use jiff::Timestamp;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::{Entry, Protection};
use lakepress_core::spill::{Extent, Source};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

pub use access::{Access, check_endpoint};
pub use cloud::connect::is_own_account;

/// The name of every folder that holds the state of tables. Listings skip it.
pub const STATE_FOLDER: &str = "_lakepress";

/// A key or a value as a URL spells it.
pub fn escape(text: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~').remove(b'/');
    utf8_percent_encode(text, ESCAPED).to_string()
}

/// What a folder directly holds, each list sorted by name.
#[derive(Clone, Debug, Default)]
pub struct Listing {
    /// A plan shares them.
    pub files: Vec<Arc<Entry>>,
    pub folders: Vec<String>,
    /// Symbolic links, which are never followed.
    pub links: Vec<String>,
    /// Names that are not UTF-8, spelt as nearly as may be.
    pub unnameable: Vec<String>,
}

/// Finds a listing's files by name, for a caller that looks up a great many.
pub struct Index<'a>(HashMap<&'a str, &'a Entry>);

impl<'a> Index<'a> {
    pub fn file(&self, name: &str) -> Option<&'a Entry> {
        self.0.get(name).copied()
    }

    /// Whether this very version of a file is there.
    pub fn holds(&self, name: &str, identity: &str) -> bool {
        self.file(name).is_some_and(|entry| entry.identity == identity)
    }
}

impl Listing {
    pub fn file(&self, name: &str) -> Option<&Entry> {
        self.files.binary_search_by(|entry| entry.name.as_str().cmp(name)).ok().map(|index| &*self.files[index])
    }

    pub fn index(&self) -> Index<'_> {
        Index(self.files.iter().map(|entry| (entry.name.as_str(), &**entry)).collect())
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> + Clone {
        self.files.iter().map(|entry| &**entry)
    }

    fn into_entries(self) -> Vec<Entry> {
        self.files.into_iter().map(Arc::unwrap_or_clone).collect()
    }

    /// Whether this very version of a file is there.
    pub fn holds(&self, name: &str, identity: &str) -> bool {
        self.file(name).is_some_and(|entry| entry.identity == identity)
    }

    pub fn sorted(mut self) -> Self {
        self.files.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        self.files.dedup_by(|a, b| a.name == b.name);
        self.folders.sort_unstable();
        self.folders.dedup();
        self.links.sort_unstable();
        self
    }
}

#[derive(Clone, Debug, Default)]
pub struct Read {
    pub key: String,
    /// All of the file, if none.
    pub range: Option<Range<u64>>,
    /// Fail with `Changed` unless the file still has this identity.
    pub identity: Option<String>,
    /// An earlier version, on a store that keeps them.
    pub version: Option<String>,
    /// Whether the protection is needed, which can cost another request.
    pub wants_protection: bool,
    /// Whether new files may take its place. The protection is then looked into fully, with ACLs and holds.
    pub may_replace: bool,
}

impl Read {
    pub fn whole(key: String) -> Self {
        Self { key, ..Self::default() }
    }

    /// All of a listed file, if it has not changed since.
    pub fn listed(folder: &str, entry: &Entry) -> Self {
        let identity = Some(entry.identity.clone()).filter(|identity| !identity.is_empty());
        Self { identity, ..Self::whole(format!("{folder}{}", entry.name)) }
    }

    #[must_use]
    pub fn part(&self, range: Range<u64>) -> Self {
        Self { range: Some(range), ..self.clone() }
    }

    /// Some stores ignore the condition.
    fn check_identity(&self, tag: Option<&str>) -> Result<(), fault::Fault> {
        match self.identity.as_deref().zip(tag) {
            Some((wanted, found)) if wanted.trim_matches('"') != found.trim_matches('"') => Err(fault::Fault {
                status: 412,
                detail: "it has changed since it was listed".into(),
                ..Default::default()
            }),
            _ => Ok(()),
        }
    }

    fn check_length(&self, fetched: &Fetched, store: &dyn Store) -> Result<()> {
        if self.range.as_ref().is_some_and(|range| range.end - range.start != fetched.bytes.len() as u64) {
            return Err(Error::new(Kind::Changed, format!("{} is not as long as it was listed", store.url(&self.key))));
        }
        Ok(())
    }
}

#[derive(Debug)]
pub struct Fetched {
    pub bytes: Bytes,
    /// Set if the store will keep this version when the key is deleted.
    pub version: Option<String>,
    pub protection: Protection,
}

/// A key, and a place where its file may wait unseen, if the store needs one.
#[derive(Clone, Debug)]
pub struct Slot {
    pub key: String,
    pub holding: String,
}

/// What `publish` needs to know of a staged file. Only the run that staged it ever publishes it.
#[derive(Clone, Debug, Default)]
pub struct Staged {
    pub size: u64,
    /// Tells this staging of a key from any other.
    pub token: String,
    pub upload_id: String,
    /// Each part's ETag or id, and its checksum.
    pub parts: Vec<(String, Option<String>)>,
    pub protection: Protection,
}

impl Staged {
    fn new(size: u64, protection: &Protection) -> Self {
        let token = format!("{:032x}", fastrand::u128(..));
        Self { size, token, protection: protection.clone(), ..Self::default() }
    }

    /// What a publish that failed comes to, by the token that was then `found` at `url`. An earlier
    /// attempt may have worked, and this one failed for that very reason.
    fn after_failure(&self, failure: Error, found: Option<String>, url: &str) -> Result<()> {
        match found {
            Some(token) if token == self.token => Ok(()),
            Some(_) => Err(Error::new(Kind::Exists, format!("cannot publish {url}: the name is taken"))),
            None => Err(failure),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retired {
    /// The file is not there any more, by our doing or not.
    Gone,
    /// The name holds other content now, which was left alone.
    Changed,
}

#[async_trait]
pub trait Store: Send + Sync {
    /// How a user would name the key.
    fn url(&self, key: &str) -> String;

    /// A folder that does not exist is empty.
    async fn list(&self, folder: &str) -> Result<Listing>;

    /// Up to `limit` files at any depth below a folder, named relative to it, in no order.
    async fn list_tree(&self, folder: &str, limit: usize) -> Result<Vec<Entry>>;

    /// Whether there is a file with this key, or a folder, if it ends in a slash.
    async fn exists(&self, key: &str) -> Result<bool>;

    /// One result for each read, in order. A range comes back whole or fails.
    async fn read_all(&self, reads: Vec<Read>) -> Vec<Result<Fetched>>;

    /// Writes a small file atomically and durably, or fails with `Exists`.
    async fn create(&self, key: &str, bytes: Bytes) -> Result<()>;

    /// Makes a file durable where no reader sees it. Without `body`, it is the [`Self::staging_file`].
    async fn stage(&self, slot: &Slot, body: Option<Arc<dyn Source>>, protection: &Protection) -> Result<Staged>;

    /// Makes each staged file appear whole, in one step. Fails if a key is taken or its file was
    /// unstaged, and even then returns only when no request is in flight.
    async fn publish(&self, files: Vec<(Slot, Staged)>) -> Result<()>;

    /// Destroys whatever is staged for the slots, so that it can never be published.
    async fn unstage(&self, slots: &[Slot]) -> Result<()>;

    /// Frees what is staged for slots that nobody will publish. It may be cheaper than [`Self::unstage`].
    async fn discard(&self, slots: &[Slot]) -> Result<()> {
        self.unstage(slots).await
    }

    /// Takes files out of their folder, each only if it still has the identity given. A store that
    /// [`Self::keeps_retired`] moves them to their holding places.
    async fn retire(&self, files: Vec<(Slot, String)>) -> Vec<Result<Retired>>;

    /// Deletes files whatever they hold. One that is not there is no error.
    async fn remove(&self, keys: Vec<String>) -> Result<()>;

    /// Finds out, changing nothing that a reader could see, whether files can be retired from
    /// `partition`. `state` is the state's folder, if it is in this store, and `root` the table's.
    async fn check_access(&self, root: &str, partition: &str, state: Option<&str>) -> Result<()>;

    /// How many deletes have got no clear answer so far, and so may yet happen.
    fn deletes_in_doubt(&self) -> u64 {
        0
    }

    fn keeps_retired(&self) -> bool {
        false
    }

    /// Where the key can be opened as a file.
    fn local_path(&self, _key: &str) -> Option<PathBuf> {
        None
    }

    /// A file that can be written in place and then staged without a copy.
    fn staging_file(&self, _slot: &Slot) -> Result<Option<Extent>> {
        Ok(None)
    }

    /// Stages another of the store's files without a copy, if the store can. It keeps its identity.
    async fn stage_link(&self, _slot: &Slot, _from: &str) -> Option<Staged> {
        None
    }

    /// Whether the key holds the very file that was staged with this token, and not a copy of it.
    async fn has_token(&self, key: &str, token: &str) -> Result<bool>;

    /// One of the keys to which someone has an upload open.
    async fn being_written(&self, _keys: Vec<String>) -> Result<Option<String>> {
        Ok(None)
    }

    /// Whether nothing can be put beside the folder: it is the top of a bucket or a mount.
    fn is_root(&self, folder: &str) -> bool {
        folder.is_empty()
    }

    /// When something in or below the folder was last written.
    async fn last_written(&self, folder: &str) -> Result<Option<Timestamp>> {
        Ok(self.list_tree(folder, 10_000).await?.iter().map(|entry| entry.modified).max())
    }

    async fn remove_tree(&self, folder: &str) -> Result<()> {
        let entries = self.list_tree(folder, usize::MAX).await?;
        self.remove(entries.into_iter().map(|entry| format!("{folder}{}", entry.name)).collect()).await
    }

    async fn read(&self, read: Read) -> Result<Fetched> {
        self.read_all(vec![read]).await.pop().unwrap_or_else(|| Err(Error::failed("a read got no answer")))
    }
}

/// A folder in a store.
#[derive(Clone)]
pub struct Location {
    pub store: Arc<dyn Store>,
    pub folder: String,
}

impl Location {
    /// Another folder of the same store.
    #[must_use]
    pub fn at(&self, folder: impl Into<String>) -> Self {
        Self { store: self.store.clone(), folder: folder.into() }
    }

    pub fn key(&self, name: &str) -> String {
        format!("{}{name}", self.folder)
    }

    pub fn url(&self) -> String {
        self.store.url(self.folder.strip_suffix('/').unwrap_or(&self.folder))
    }

    pub async fn list(&self) -> Result<Listing> {
        self.store.list(&self.folder).await
    }

    pub fn shares_store_with(&self, other: &Self) -> bool {
        self.store.url("") == other.store.url("")
    }

    pub fn is_remote(&self) -> bool {
        self.store.local_path("").is_none()
    }

    /// Whether both are on disk, or in the same kind of cloud.
    pub fn is_akin_to(&self, other: &Self) -> bool {
        self.store.url("").split(':').next() == other.store.url("").split(':').next()
    }

    pub fn contains(&self, other: &Self) -> bool {
        self.shares_store_with(other) && other.folder.starts_with(&self.folder)
    }
}

/// The names of the folders on a folder's path.
pub fn folders_of(folder: &str) -> Vec<&str> {
    folder.split_terminator('/').collect()
}
