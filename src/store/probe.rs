//! Finds out whether a store honours create-if-absent.

use bytes::Bytes;

use super::Store;
use crate::error::{Error, Kind, Result};

/// Writes an empty file twice under `key`, which is the caller's alone, and removes it.
pub async fn check_conditions(store: &dyn Store, key: &str) -> Result<()> {
    let is_new = async || match store.create(key, Bytes::new()).await {
        Err(error) if error.is(Kind::Exists) => Ok(false),
        created => created.map(|()| true),
    };
    // The first may find its own earlier attempt.
    is_new().await?;
    let again = is_new().await;
    store.remove(vec![key.to_owned()]).await?;
    if again? { Err(Error::unsupported(format!("{} ignores conditional writes", store.url("")))) } else { Ok(()) }
}
