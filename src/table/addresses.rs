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

    /// Names one of the tables that the wildcard has matched.
    pub fn of_match(&self, name: String) -> Self {
        let table = Address::Iceberg(name);
        let access = Access { encryption: self.access.encryption.for_table(&table).into(), ..self.access.clone() };
        Self { table, access, ..self.clone() }
    }

    pub fn is_wildcard(&self) -> bool {
        matches!(self.table, Address::Wildcard(_))
    }

    /// Returns the catalog of an `iceberg://` URL, which cannot do without one.
    pub fn needed_catalog(&self) -> Result<&Catalog> {
        self.catalog.as_ref().ok_or_else(|| {
            Error::usage(format!(
                "{} needs its catalog: add --catalog URI, as in --catalog sqlite:////data/catalog.db",
                self.table.url_of("")
            ))
        })
    }

    /// Whether both may name one table of one catalog. A setting that only one of them gives matches any value.
    pub fn may_be_same_table(&self, other: &Self) -> bool {
        let (Address::Iceberg(name), Address::Iceberg(other_name)) = (&self.table, &other.table) else { return false };
        let (Some(ours), Some(theirs)) = (&self.catalog, &other.catalog) else { return false };
        let agree = |a: Option<&str>, b: Option<&str>| a.zip(b).is_none_or(|(a, b)| a == b);
        let is_same_name = if ours.is_glue() {
            name.eq_ignore_ascii_case(other_name)
                && agree(self.access.region.as_deref(), other.access.region.as_deref())
                && agree(self.access.profile.as_deref(), other.access.profile.as_deref())
        } else {
            name == other_name
        };
        is_same_name
            && ours.shown_uri() == theirs.shown_uri()
            && ["name", "warehouse", "prefix"].iter().all(|key| agree(ours.options.get(key), theirs.options.get(key)))
    }

    fn remotes(&self) -> impl Iterator<Item = &Address> {
        let all = [Some(&self.table), self.destination.as_ref(), self.state.as_ref()];
        all.into_iter().flatten().filter(|address| address.cloud().is_some())
    }

    /// Refuses a container that is named with and without its account, since an overlap of the two would not be seen.
    /// It also refuses to copy a wildcard's tables.
    pub fn check(&self) -> Result<()> {
        if self.is_wildcard() && self.destination.is_some() {
            return Err(Error::usage("Iceberg tables are compacted only in place, through their logs; drop --to"));
        }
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
        self.remotes().next().is_some() || self.table.is_in_catalog()
    }

    /// Returns a text that tells apart tables with the same URL on different servers.
    pub fn server(&self) -> Option<String> {
        let Some(catalog) = self.catalog.as_ref().filter(|_| self.table.is_in_catalog()) else {
            return self.access.endpoint.clone();
        };
        // Each region of each account has a Glue catalog of its own.
        let account = catalog.is_glue().then_some((&self.access.region, &self.access.profile));
        Some(format!("{} {:?} {account:?}", catalog.uri, Vec::from_iter(catalog.options.iter())))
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
