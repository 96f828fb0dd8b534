//! One file in one store.

use std::sync::Arc;

use bytes::Bytes;
use lakepress_core::error::{Kind, Result};

use super::{Read, Store};

#[derive(Clone)]
pub struct ObjectRef {
    pub store: Arc<dyn Store>,
    pub key: String,
}

impl ObjectRef {
    pub fn url(&self) -> String {
        self.store.url(&self.key)
    }

    pub fn name(&self) -> &str {
        name_of(&self.key)
    }

    pub async fn read(&self) -> Result<Bytes> {
        Ok(self.store.read(Read::whole(self.key.clone())).await?.bytes)
    }

    /// Creates the file, whose name must be ours alone. If the name is taken, an attempt whose answer was lost has done that.
    pub async fn write(&self, bytes: Bytes) -> Result<()> {
        match self.store.create(&self.key, bytes.clone()).await {
            Err(error) if error.is(Kind::Exists) && self.read().await? == bytes => Ok(()),
            written => written,
        }
    }

    /// Removes the files. What cannot be removed is left to the table's own vacuum.
    pub async fn remove_all(objects: impl IntoIterator<Item = Self>) {
        let objects = Vec::from_iter(objects);
        for same in objects.chunk_by(|a, b| Arc::ptr_eq(&a.store, &b.store)) {
            let _ = same[0].store.remove(same.iter().map(|object| object.key.clone()).collect()).await;
        }
    }
}

pub fn name_of(path: &str) -> &str {
    super::split_key(path).1
}

/// Returns a path up to its last slash, and with it.
pub fn folder_of(path: &str) -> &str {
    super::split_key(path).0
}
