//! The stores in which files live: a file system, S3, GCS and Azure. A store lists, reads, writes and deletes files,
//! with conditions, and knows nothing of Parquet.
//!
//! To add a store:
//! 1. Implement the required methods of [`Store`] in a folder here, and send each remote request through
//!    [`retry::Sender`]. For a cloud that `object_store` supports, implement the smaller `cloud::Dialect` instead.
//! 2. Parse its URLs in [`address::Address::parse`], with a new variant of [`address::Cloud`], and add its scheme to
//!    the error that lists them. `Address::remote` takes the host for a bucket's name, so a host with a port needs more.
//! 3. Open it in `open.rs`.
//! 4. Add a test to `tests/rust/store_contract.rs`, which runs the suite that every store must pass. Start its server
//!    in `scripts/servers.py`, since the test skips itself without one.
//!
//! Terms:
//! - A *key* is a path from the store's root with no leading slash. A *folder* is a key that is empty or ends in a
//!   slash. Both are used byte for byte, never escaped or normalised.
//! - An *identity* tells one version of a file from another: an ETag, or on disk the inode, size and time.
//! - To *stage* a file is to store it where no reader sees it. To *publish* it is to make it appear under its key.
//! - To *retire* a file is to take it out of its folder, on the condition that it still has a given identity.
//! - A *record* is a small file of lakepress's state or of a table's log, written by [`Store::create`].

mod access;
pub mod address;
mod cloud;
pub mod fault;
pub mod local;
pub mod object;
mod open;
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

/// Percent-encodes a key or a value for a URL. Slashes stay as they are.
pub fn escape(text: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~').remove(b'/');
    utf8_percent_encode(text, ESCAPED).to_string()
}

/// The direct contents of a folder. The files, folders and links are each sorted by name.
#[derive(Clone, Debug, Default)]
pub struct Listing {
    /// The entries are shared with the plans that are made from the listing.
    pub files: Vec<Arc<Entry>>,
    pub folders: Vec<String>,
    /// The names of symbolic links, which are never followed.
    pub links: Vec<String>,
    /// The names that are not UTF-8, with their invalid bytes replaced.
    pub unnameable: Vec<String>,
}

/// Finds a listing's files by name, for a caller that looks up a great many.
pub struct Index<'a>(HashMap<&'a str, &'a Entry>);

impl<'a> Index<'a> {
    pub fn file(&self, name: &str) -> Option<&'a Entry> {
        self.0.get(name).copied()
    }

    /// Returns true if the listing has a file with this name and this identity.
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

    /// Returns true if the listing has a file with this name and this identity.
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

/// A request to read a file, or a range of it.
#[derive(Clone, Debug, Default)]
pub struct Read {
    pub key: String,
    /// The bytes to read. `None` reads the whole file.
    pub range: Option<Range<u64>>,
    /// If this is set, the read fails with `Changed` unless the file still has this identity.
    pub identity: Option<String>,
    /// The id of an earlier version to read, on a store that keeps versions.
    pub version: Option<String>,
    /// True if the caller needs the file's [`Protection`], which can cost another request.
    pub wants_protection: bool,
    /// True if new files may replace this one. Its protection is then read in full, with ACLs and holds.
    pub may_replace: bool,
}

impl Read {
    pub fn whole(key: String) -> Self {
        Self { key, ..Self::default() }
    }

    /// Returns a read of a whole listed file, which fails if the file has changed since it was listed.
    pub fn listed(folder: &str, entry: &Entry) -> Self {
        let identity = Some(entry.identity.clone()).filter(|identity| !identity.is_empty());
        Self { identity, ..Self::whole(format!("{folder}{}", entry.name)) }
    }

    #[must_use]
    pub fn part(&self, range: Range<u64>) -> Self {
        Self { range: Some(range), ..self.clone() }
    }

    /// Checks the ETag of an answer against the wanted identity, because some stores ignore the condition.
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
    /// The id of the version that was read, if the store will keep that version when the key is deleted.
    pub version: Option<String>,
    pub protection: Protection,
}

/// A file's key, together with a holding key: where the file waits unseen while it is staged or retired, if the store
/// needs that.
#[derive(Clone, Debug)]
pub struct Slot {
    pub key: String,
    pub holding: String,
}

/// The facts that [`Store::publish`] needs about a staged file. Only the run that staged a file ever publishes it.
#[derive(Clone, Debug, Default)]
pub struct Staged {
    pub size: u64,
    /// A token that tells this staging of a key from any other.
    pub token: String,
    pub upload_id: String,
    /// The ETag or id of each part, with its checksum.
    pub parts: Vec<(String, Option<String>)>,
    pub protection: Protection,
}

impl Staged {
    fn new(size: u64, protection: &Protection) -> Self {
        let token = format!("{:032x}", fastrand::u128(..));
        Self { size, token, protection: protection.clone(), ..Self::default() }
    }

    /// Decides the result of a publish that failed, from the token that was then `found` at `url`. An earlier attempt
    /// may have worked, and this one may have failed for that very reason.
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
    /// The file is not there any more, whether we removed it or someone else did.
    Gone,
    /// The key holds other content now, which was left alone.
    Changed,
}

/// The operations that lakepress needs from a file system or a bucket.
#[async_trait]
pub trait Store: Send + Sync {
    /// Returns the key's URL or path, as a user would name it.
    fn url(&self, key: &str) -> String;

    /// Lists the direct contents of a folder. A folder that does not exist is empty.
    async fn list(&self, folder: &str) -> Result<Listing>;

    /// Lists up to `limit` files at any depth below a folder, in no order. Their names are relative to the folder.
    async fn list_tree(&self, folder: &str, limit: usize) -> Result<Vec<Entry>>;

    /// Returns true if there is a file with this key, or a folder if the key ends in a slash.
    async fn exists(&self, key: &str) -> Result<bool>;

    /// Returns one result for each read, in order. A range comes back whole or fails.
    async fn read_all(&self, reads: Vec<Read>) -> Vec<Result<Fetched>>;

    /// Writes a small file atomically and durably, or fails with `Exists`.
    async fn create(&self, key: &str, bytes: Bytes) -> Result<()>;

    /// Writes a small file durably, in place of any that has its key. A reader sees the old file or the new one, whole.
    async fn overwrite(&self, key: &str, bytes: Bytes) -> Result<()>;

    /// Stores a file durably where no reader sees it. Without `body`, the content is what the caller has written to the
    /// [`Self::staging_file`].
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
    /// [`Self::keeps_retired`] moves them to their holding keys.
    async fn retire(&self, files: Vec<(Slot, String)>) -> Vec<Result<Retired>>;

    /// Deletes files whatever they hold. A missing file is not an error.
    async fn remove(&self, keys: Vec<String>) -> Result<()>;

    /// Checks that files can be retired from `partition`, and changes nothing that a reader could see. `root` is the
    /// table's folder, and `state` is the state's folder if that is in this store.
    async fn check_access(&self, root: &str, partition: &str, state: Option<&str>) -> Result<()>;

    /// Returns the number of deletes that have got no clear answer so far, and so may yet happen.
    fn deletes_in_doubt(&self) -> u64 {
        0
    }

    /// Returns true if [`Self::retire`] moves files to their holding keys, and does not delete them.
    fn keeps_retired(&self) -> bool {
        false
    }

    /// Returns the path at which the key can be opened as a file, if the store is a file system.
    fn local_path(&self, _key: &str) -> Option<PathBuf> {
        None
    }

    /// Creates a file that can be written in place and then staged without a copy, if the store supports that.
    fn staging_file(&self, _slot: &Slot) -> Result<Option<Extent>> {
        Ok(None)
    }

    /// Stages another of the store's files without a copy, if the store can. The file keeps its identity.
    async fn stage_link(&self, _slot: &Slot, _from: &str) -> Option<Staged> {
        None
    }

    /// Returns true if the key holds the very file that was staged with this token, and not a copy of it.
    async fn has_token(&self, key: &str, token: &str) -> Result<bool>;

    /// Returns one of the keys to which someone has an upload open, if there is any.
    async fn being_written(&self, _keys: Vec<String>) -> Result<Option<String>> {
        Ok(None)
    }

    /// Returns true if the folder is the top of a bucket or a mount, so that nothing can be put beside it.
    fn is_root(&self, folder: &str) -> bool {
        folder.is_empty()
    }

    /// Returns the time at which something in or below the folder was last written. It looks at up to 10,000 files.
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
    /// Returns another folder of the same store.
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

    /// Returns true if both locations are on disk, or both are in the same kind of cloud.
    pub fn is_same_kind_as(&self, other: &Self) -> bool {
        self.store.url("").split(':').next() == other.store.url("").split(':').next()
    }

    pub fn contains(&self, other: &Self) -> bool {
        self.shares_store_with(other) && other.folder.starts_with(&self.folder)
    }
}

/// Splits a key into its folder, with the trailing slash, and its name. The folder is empty if there is no slash.
pub fn split_key(key: &str) -> (&str, &str) {
    key.split_at(key.rfind('/').map_or(0, |slash| slash + 1))
}

/// Returns the names of the folders on a folder's path.
pub fn folders_of(folder: &str) -> Vec<&str> {
    folder.split_terminator('/').collect()
}
