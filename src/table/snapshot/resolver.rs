//! This module resolves the URLs in a log to the stores that hold their files.

use std::sync::Arc;

use hashbrown::HashMap;
use lakepress_core::error::{Error, Result};
use tokio::sync::Mutex;

use crate::store::address::{self, Address};
use crate::store::object::{ObjectRef, folder_of};
use crate::store::{Access, Location, Store};

/// Splits a URL into its bucket, as `--endpoint` and the environment reach it, and its key. A disk has no bucket.
/// Nothing is unescaped.
pub fn split(url: &str) -> Result<(Option<String>, &str)> {
    let on_disk = url.strip_prefix("file://localhost").or_else(|| url.strip_prefix("file:")).unwrap_or(url);
    if on_disk.starts_with('/') {
        return Ok((None, on_disk.trim_start_matches('/')));
    }
    let wrong = || Error::unsupported(format!("its log has the path \"{url}\", which is no URL and no absolute path"));
    let (scheme, rest) = url.split_once("://").ok_or_else(wrong)?;
    let (host, key) = rest.split_once('/').unwrap_or((rest, ""));
    Ok((Some(address::bucket_in_log(scheme, host)), key))
}

type Opened = Result<Arc<dyn Store>>;

/// A resolver opens each bucket once.
pub struct Resolver {
    access: Access,
    stores: Mutex<HashMap<Option<String>, Opened>>,
}

impl Resolver {
    pub fn new(access: &Access, open: Option<&Location>) -> Self {
        let known = open.and_then(|open| Some((split(&open.store.url("")).ok()?.0, Ok(open.store.clone()))));
        Self { access: access.clone(), stores: Mutex::new(known.into_iter().collect()) }
    }

    pub async fn locate(&self, url: &str) -> Result<ObjectRef> {
        let (bucket, key) = split(url)?;
        let mut stores = self.stores.lock().await;
        let store = match stores.get(&bucket) {
            Some(store) => store.clone(),
            None => {
                let address = Address::parse(bucket.as_deref().unwrap_or("/"))?;
                let address = if bucket.is_some() { address.at(folder_of(key).to_owned()) } else { address };
                let store = address.open(&self.access).await.map(|location| location.store);
                stores.entry(bucket).or_insert(store).clone()
            }
        };
        Ok(ObjectRef { store: store?, key: key.to_owned() })
    }
}

#[cfg(test)]
mod tests {
    use super::split;

    #[test]
    fn every_scheme_of_a_cloud_names_the_same_bucket() {
        for (scheme, usual) in [("s3a", "s3"), ("s3n", "s3"), ("gcs", "gs")] {
            assert_eq!(split(&format!("{scheme}://lake/t/a")).unwrap(), (Some(format!("{usual}://lake")), "t/a"));
        }
    }
}
