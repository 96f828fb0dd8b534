//! A folder of data files that can only be read, whatever keeps the list of them.

use std::sync::Arc;

use async_trait::async_trait;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::Entry;
use lakepress_core::schema::Schema;
use lakepress_core::spill::Source;

use crate::store::object::ObjectRef;
use crate::store::ranged::RangedFile;
use crate::store::{Fetched, Location, Read, Store};

/// Finds and reads data files by their paths. A store does that for a plain table, and a snapshot for a table with a log.
#[async_trait]
pub trait DataFiles: Send + Sync {
    /// Returns how a user would name the path.
    fn url(&self, path: &str) -> String;

    fn is_remote(&self) -> bool;

    fn locate(&self, path: &str) -> Result<ObjectRef>;

    /// Returns one result for each read, in order. The reads' keys are paths.
    async fn read_all(&self, reads: Vec<Read>) -> Vec<Result<Fetched>>;

    /// Gives a file's columns the names that the table has for them.
    fn with_table_names(&self, schema: Arc<Schema>) -> Arc<Schema> {
        schema
    }
}

/// In a plain table, a file's path is its key.
struct InStore(Arc<dyn Store>);

#[async_trait]
impl DataFiles for InStore {
    fn url(&self, path: &str) -> String {
        self.0.url(path)
    }

    fn is_remote(&self) -> bool {
        self.0.local_path("").is_none()
    }

    fn locate(&self, path: &str) -> Result<ObjectRef> {
        Ok(ObjectRef { store: self.0.clone(), key: path.to_owned() })
    }

    async fn read_all(&self, reads: Vec<Read>) -> Vec<Result<Fetched>> {
        self.0.read_all(reads).await
    }
}

#[derive(Clone)]
pub struct Folder {
    pub files: Arc<dyn DataFiles>,
    /// The path is empty, or ends in a slash.
    pub path: String,
}

impl From<&Location> for Folder {
    fn from(location: &Location) -> Self {
        Self { files: Arc::new(InStore(location.store.clone())), path: location.folder.clone() }
    }
}

impl Folder {
    pub fn url(&self) -> String {
        self.files.url(self.path.strip_suffix('/').unwrap_or(&self.path))
    }

    pub fn path_of(&self, name: &str) -> String {
        format!("{}{name}", self.path)
    }

    pub fn is_remote(&self) -> bool {
        self.files.is_remote()
    }

    /// Returns the read of a whole listed file, which fails if the file has changed since.
    pub fn read_of(&self, entry: &Entry) -> Read {
        Read::listed(&self.path, entry)
    }

    pub async fn read(&self, read: Read) -> Result<Fetched> {
        self.files.read_all(vec![read]).await.pop().unwrap_or_else(|| Err(Error::failed("a read got no answer")))
    }

    /// Opens a listed file where it lies, so that each range is read when it is needed.
    pub fn open_in_place(&self, entry: &Entry) -> Result<Arc<dyn Source>> {
        let read = self.read_of(entry);
        let ObjectRef { store, key } = self.files.locate(&read.key)?;
        Ok(Arc::new(RangedFile::new(store, Read { key, ..read }, 0..entry.size)))
    }
}
