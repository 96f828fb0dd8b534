//! Finds out whether a store honours the conditions on writes and on deletes.

use bytes::Bytes;
use lakepress_core::error::{Error, Kind, Result};

use super::{Retired, Slot, Store};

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

/// Whether a delete spares a file that is not the one it names. `key` is the caller's alone.
pub async fn honours_delete_conditions(store: &dyn Store, key: &str) -> Result<bool> {
    match store.create(key, Bytes::new()).await {
        Err(error) if !error.is(Kind::Exists) => return Err(error),
        _ => {}
    }
    let slot = Slot { key: key.to_owned(), holding: String::new() };
    let outcome = store.retire(vec![(slot, "\"00000000000000000000000000000000\"".into())]).await.pop();
    if outcome.transpose()? != Some(Retired::Changed) && !store.exists(key).await? {
        return Ok(false);
    }
    store.remove(vec![key.to_owned()]).await.map(|()| true)
}
