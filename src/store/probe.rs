//! Finds out whether a store honours the conditions on writes and on deletes.

use bytes::Bytes;
use lakepress_core::error::{Error, Kind, Result};

use super::{Retired, Slot, Store};

/// Fails if the store ignores conditional writes. It writes an empty file twice under `key`, which nobody else may use,
/// and then removes it.
pub async fn check_conditions(store: &dyn Store, key: &str) -> Result<()> {
    let is_new = async || match store.create(key, Bytes::new()).await {
        Err(error) if error.is(Kind::Exists) => Ok(false),
        created => created.map(|()| true),
    };
    // The first write may find the file of its own earlier attempt, so only the second one counts.
    is_new().await?;
    let again = is_new().await;
    store.remove(vec![key.to_owned()]).await?;
    if again? { Err(Error::unsupported(format!("{} ignores conditional writes", store.url("")))) } else { Ok(()) }
}

/// Returns true if a conditional delete spares a file with another identity. Nobody else may use `key`.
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
    store.remove(vec![key.to_owned()]).await?;
    Ok(true)
}
