//! Finds the tables that a wildcard matches, and tells a refused or dropped one from one that has failed.

use lakepress_core::error::{Error, Kind, Result};

use super::addresses::Addresses;
#[cfg(feature = "iceberg")]
use super::iceberg::catalog;
use super::log_address::LogAddress;
#[cfg(feature = "iceberg")]
use super::log_address::LogName;
use crate::config::filter::Filter;
use crate::model::summary::{Code, Status, Verdict};
use crate::runtime::session::Session;
use crate::store::address::Address;

pub struct Matches {
    /// Each of these names one table. They are in the order of their names, and share one client of the catalog.
    pub tables: Vec<Addresses>,
    /// These are the URLs of the tables that cannot be named, and of the namespaces that could not be listed.
    pub left_out: Vec<(String, Verdict)>,
}

/// Lists the tables that match and are not excluded. Returns `None` if the address is no wildcard. It is an error if
/// no table matches.
#[cfg_attr(not(feature = "iceberg"), expect(unused_variables))]
pub async fn find(session: &Session, addresses: &Addresses, filter: &Filter) -> Result<Option<Matches>> {
    let Address::Wildcard(wildcard) = &addresses.table else { return Ok(None) };
    let address = addresses.needed_catalog()?;
    #[cfg(feature = "iceberg")]
    {
        let (names, left_out) =
            session.until_stopped(catalog::list(address, wildcard, filter, &addresses.access)).await?;
        tracing::info!(url = wildcard.to_string(), tables = names.len(), "listed the catalog");
        Ok(Some(Matches { tables: names.into_iter().map(|name| addresses.of_match(name)).collect(), left_out }))
    }
    #[cfg(not(feature = "iceberg"))]
    Err(super::snapshot::Format::Iceberg.is_not_built(&wildcard.to_string()))
}

/// Returns the verdict on a table that its catalog no longer has.
pub fn dropped(url: &str) -> Verdict {
    Verdict::new(Status::Skipped, Code::InputsChanged, format!("{url} was dropped while the run went on"))
}

/// Whether the table's catalog says that it has no such table.
#[cfg_attr(not(feature = "iceberg"), expect(unused_variables))]
pub async fn is_dropped(log: &LogAddress) -> bool {
    #[cfg(feature = "iceberg")]
    if let LogName::Iceberg(name, address) = &log.name
        && let Ok(entry) = catalog::open(address, name, &log.access).await
    {
        return entry.is_dropped().await;
    }
    false
}

/// Whether the table's metadata and its store can be reached.
#[cfg_attr(not(feature = "iceberg"), expect(unused_variables))]
async fn is_reachable(log: &LogAddress) -> bool {
    #[cfg(feature = "iceberg")]
    if let LogName::Iceberg(name, address) = &log.name {
        return catalog::reach(address, name, &log.access).await.is_ok();
    }
    true
}

/// Says why one table among many is skipped, after `error` has kept it from being opened. Returns `None` if the table
/// has failed. A login or a bucket that is turned down is a failure, or a job with no rights would end well every night.
pub async fn reason_to_skip(log: &LogAddress, error: &Error) -> Option<Verdict> {
    if error.is(Kind::Usage) && is_reachable(log).await {
        return Some(Verdict::new(Status::Skipped, Code::TableHasLog, &error.message));
    }
    let may_be_dropped = error.is(Kind::Usage) || error.is(Kind::NotFound);
    (may_be_dropped && is_dropped(log).await).then(|| dropped(&log.url()))
}
