//! A record of the state is created only if absent, is never changed, and is marked with its version and its writer.

use jiff::Timestamp;
use lakepress_core::error::{Error, Result, optional};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::runtime::actor::Actor;
use crate::runtime::machine::Process;
use crate::store::{Read, Store};

const FORMAT_VERSION: u32 = 2;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record<T> {
    pub format_version: u32,
    pub at: Timestamp,
    pub token: String,
    pub process: Process,
    pub body: T,
}

/// Every stored document has this part, which is read first.
#[derive(Deserialize)]
pub struct Versioned {
    pub format_version: u32,
}

pub async fn read<T: DeserializeOwned>(store: &dyn Store, key: &str) -> Result<Option<Record<T>>> {
    let Some(fetched) = optional(store.read(Read::whole(key.into())).await)? else { return Ok(None) };
    let url = || store.url(key);
    let damaged =
        |cause| Error::failed(format!("the journal record {} is damaged ({cause}); restore it from a backup", url()));
    if serde_json::from_slice::<Versioned>(&fetched.bytes).map_err(damaged)?.format_version > FORMAT_VERSION {
        return Err(Error::failed(format!("a newer lakepress wrote the journal record {}; upgrade this one", url())));
    }
    serde_json::from_slice(&fetched.bytes).map(Some).map_err(damaged)
}

/// Writes a record unless there is one, and returns the one that stands, with whether it is ours.
pub async fn append<T: Serialize + DeserializeOwned>(
    store: &dyn Store,
    actor: &Actor,
    key: &str,
    body: T,
) -> Result<(T, bool)> {
    let record = Record {
        format_version: FORMAT_VERSION,
        at: actor.machine.now(),
        token: actor.token.clone(),
        process: actor.machine.process(),
        body,
    };
    let bytes = serde_json::to_vec(&record).map_err(|cause| Error::failed(cause.to_string()))?;
    match store.create(key, bytes.into()).await {
        Ok(()) => Ok((record.body, true)),
        // A write that failed may have happened, and one that found the name taken may have found itself.
        Err(error) => read::<T>(store, key)
            .await?
            .map(|found| (found.body, found.token == actor.token))
            .ok_or(Error::failed(error.message)),
    }
}
