//! Opens the store that an address names.

use std::sync::Arc;

use lakepress_core::error::{Error, Result};

use super::address::{Address, Cloud};
use super::local::LocalStore;
use super::s3::S3Store;
use super::{Access, Location, Store, cloud};

impl Address {
    /// Connects to the address's store. The folder need not exist, but its bucket must.
    pub async fn open(&self, access: &Access) -> Result<Location> {
        let folder = self.folder()?;
        let store: Arc<dyn Store> = match self {
            Self::Local(_) => Arc::new(LocalStore),
            Self::Iceberg(name) => {
                return Err(Error::usage(format!("iceberg://{name} is a table, and a folder is needed here")));
            }
            Self::Wildcard(wildcard) => {
                return Err(Error::usage(format!("{wildcard} names tables, and a folder is needed here")));
            }
            Self::Remote { cloud: Cloud::S3, host, bucket, .. } => {
                // The SDK's futures are so large that each caller's own would grow by them, and overflow the stack.
                Arc::new(Box::pin(S3Store::connect(host.as_ref(), bucket, &folder, access)).await?)
            }
            Self::Remote { cloud: Cloud::Google, host, bucket, .. } => {
                Arc::new(cloud::connect::google(host.as_ref(), bucket, access)?.connect(&folder).await?)
            }
            Self::Remote { cloud: Cloud::Azure, bucket, .. } => {
                Arc::new(cloud::connect::azure(self.account(), bucket, access).await?.connect(&folder).await?)
            }
        };
        Ok(Location { store, folder })
    }
}
