//! This module holds what a call names: its table, state, destination and catalog, and how they are reached.

use std::sync::Arc;

use lakepress_core::error::{Error, Result};

use crate::catalog::address::Catalog;
use crate::store::address::{Address, Host};
use crate::store::request_counter::RequestCounter;
use crate::store::{Access, Location, is_own_account};

#[derive(Clone)]
pub struct Addresses {
    pub table: Address,
    pub state: Option<Address>,
    pub destination: Option<Address>,
    pub access: Access,
    pub catalog: Option<Catalog>,
}

impl Addresses {
    /// Names a table, and nothing else.
    pub fn of(table: Address) -> Self {
        Self { table, state: None, destination: None, access: Access::default(), catalog: None }
    }

    fn remotes(&self) -> impl Iterator<Item = &Address> {
        let all = [Some(&self.table), self.destination.as_ref(), self.state.as_ref()];
        all.into_iter().flatten().filter(|address| address.cloud().is_some())
    }

    /// Refuses a container that is named with and without its account, since an overlap of the two would not be seen.
    pub fn check(&self) -> Result<()> {
        for address in self.remotes() {
            let Address::Remote { host: Some(Host::Azure(account)), bucket, .. } = address else { continue };
            let short = format!("az://{bucket}");
            if is_own_account(&account.name) && self.remotes().any(|other| other.url_of("") == short) {
                return Err(Error::usage(format!(
                    "{short} and {} are one container; name it in one way throughout",
                    address.url_of("")
                )));
            }
        }
        Ok(())
    }

    pub fn is_remote(&self) -> bool {
        self.remotes().next().is_some() || matches!(self.table, Address::Iceberg(_))
    }

    /// Returns a text that tells apart tables with the same URL on different servers.
    pub fn server(&self) -> Option<String> {
        match (&self.table, &self.catalog) {
            (Address::Iceberg(_), Some(catalog)) => Some(format!("{} {:?}", catalog.uri, catalog.options)),
            _ => self.access.endpoint.clone(),
        }
    }

    pub async fn open_state(&self, request_counter: &Arc<RequestCounter>) -> Result<Option<Location>> {
        let Some(state) = &self.state else { return Ok(None) };
        self.open(state, request_counter).await.map(Some)
    }

    pub async fn open_destination(&self, request_counter: &Arc<RequestCounter>) -> Result<Option<Location>> {
        let Some(destination) = &self.destination else { return Ok(None) };
        self.open(destination, request_counter).await.map(Some)
    }

    /// An endpoint is that of the first cloud that is named, and of no other cloud or account.
    /// Only the table is read anonymously, since the state and the destination are written.
    pub async fn open(&self, address: &Address, request_counter: &Arc<RequestCounter>) -> Result<Location> {
        self.access.encryption.check(address)?;
        let mut access = Access { request_counter: request_counter.clone(), ..self.access.clone() };
        let shares_server = |first: &Address| {
            let is_own = |named: &Address| named.account().is_none_or(|account| is_own_account(&account.name));
            first.cloud() == address.cloud()
                && (first.account() == address.account() || (is_own(first) && is_own(address)))
        };
        if !self.remotes().next().is_some_and(shares_server) {
            access.endpoint = None;
        }
        access.is_anonymous &= *address == self.table;
        address.open(&access).await
    }
}
