//! Where a table with a log is found, so that it can be opened for its snapshot or for its history.

use std::sync::Arc;

use lakepress_core::error::{Error, Result};

use super::SnapshotId;
use super::history::History;
use super::snapshot::Log;
use super::snapshot::table::state_of;
use super::state::State;
use crate::catalog::address::Catalog;
use crate::runtime::session::Session;
use crate::store::{Access, Location};

#[derive(Clone)]
pub enum LogName {
    /// This is the table's root.
    Delta(Location),
    /// This is the table's name, with its namespace.
    Iceberg(String, Catalog),
}

#[derive(Clone)]
pub struct LogAddress {
    pub name: LogName,
    /// This reaches the buckets that the log names.
    pub access: Access,
    /// What `--state` names.
    pub named_state: Option<Location>,
    /// This is true if the user has named only a partition of the table.
    pub is_a_partition: bool,
}

impl LogAddress {
    pub fn url(&self) -> String {
        match &self.name {
            LogName::Delta(root) => root.url(),
            LogName::Iceberg(name, _) => format!("iceberg://{name}"),
        }
    }

    /// Opens the table at its latest snapshot, or at an earlier one.
    #[cfg_attr(not(any(feature = "delta", feature = "iceberg")), expect(unused_variables))]
    pub async fn open_snapshot(&self, at: Option<&SnapshotId>) -> Result<Arc<dyn Log>> {
        match &self.name {
            #[cfg(feature = "delta")]
            LogName::Delta(root) => Ok(Arc::new(super::delta::DeltaTable::open(root, &self.access, at).await?)),
            #[cfg(feature = "iceberg")]
            LogName::Iceberg(name, catalog) => {
                Ok(Arc::new(super::iceberg::IcebergTable::open(name, catalog, &self.access, at).await?))
            }
            #[cfg(not(all(feature = "delta", feature = "iceberg")))]
            _ => Err(self.is_not_built()),
        }
    }

    /// Opens the table for a vacuum, with the state that holds its plans.
    pub async fn open_history(&self, session: &Session) -> Result<(Box<dyn History>, State)> {
        if self.is_a_partition {
            return Err(Error::usage(format!(
                "a partition was named, and a vacuum takes the whole table; name {}",
                self.url()
            )));
        }
        let history = self.history().await?;
        let info = history.info();
        let named_state = self.named_state.clone();
        let named_state = named_state.unwrap_or_else(|| super::state::location::default_for_snapshot(&info.root));
        let state = state_of(session, &named_state, &info.name, &info.url);
        Ok((history, state))
    }

    /// Returns the URLs of the folders that the table writes to, each with a slash at its end. Its own comes first.
    pub async fn folders(&self) -> Result<Vec<String>> {
        match &self.name {
            LogName::Delta(root) => Ok(vec![root.store.url(&root.folder)]),
            #[cfg(feature = "iceberg")]
            LogName::Iceberg(name, catalog) => super::iceberg::catalog::folders(catalog, name, &self.access).await,
            #[cfg(not(feature = "iceberg"))]
            LogName::Iceberg(..) => Err(self.is_not_built()),
        }
    }

    async fn history(&self) -> Result<Box<dyn History>> {
        match &self.name {
            #[cfg(feature = "delta")]
            LogName::Delta(root) => Ok(Box::new(super::delta::history::DeltaHistory::open(root).await?)),
            #[cfg(feature = "iceberg")]
            LogName::Iceberg(name, catalog) => {
                Ok(Box::new(super::iceberg::history::IcebergHistory::open(name, catalog, &self.access).await?))
            }
            #[cfg(not(all(feature = "delta", feature = "iceberg")))]
            _ => Err(self.is_not_built()),
        }
    }

    #[cfg(not(all(feature = "delta", feature = "iceberg")))]
    fn is_not_built(&self) -> Error {
        use super::snapshot::Format;
        let format = if matches!(self.name, LogName::Delta(_)) { Format::Delta } else { Format::Iceberg };
        format.is_not_built(&self.url())
    }
}
