//! Decides which folders belong to which `[[table]]` of a config.
//!
//! That is decided by their addresses alone, before any is planned. So an outer entry never works in
//! an inner one's folder, whatever that one's filters leave out, and whether or not it fails.

use lakepress_core::error::{Error, Result};

use crate::config::Settings;
use crate::store::address::Address;
use crate::table::addresses::Addresses;
use crate::table::pattern::Pattern;
use crate::table::walk::table_root;

#[derive(Clone)]
pub struct Entry {
    pub addresses: Addresses,
    /// If set, the entry means the folders below the table's address that match this pattern.
    pub pattern: Option<Pattern>,
    pub settings: Settings,
    /// Whether a wildcard has matched the table, which is then skipped if it is refused or gone.
    pub is_match: bool,
}

/// A prefix names a folder in some store.
#[derive(Clone, PartialEq, Eq)]
pub struct Prefix {
    /// The URL ends in a slash.
    pub url: String,
    pub folder: String,
    server: Option<String>,
}

impl Prefix {
    /// Returns true if `other` is this folder or lies inside it. A server that is left to the environment matches any
    /// server.
    pub fn holds(&self, other: &Self) -> bool {
        other.url.starts_with(&self.url) && self.server.as_ref().zip(other.server.as_ref()).is_none_or(|(a, b)| a == b)
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.url == other.url && self.holds(other)
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.holds(other) || other.holds(self)
    }
}

impl Entry {
    pub fn new(addresses: Addresses, settings: Settings) -> Self {
        Self { addresses, pattern: None, settings, is_match: false }
    }

    fn prefix(&self, address: &Address) -> Prefix {
        let folder = address.folder().unwrap_or_default();
        let url = format!("{}/", address.url_of(&folder).trim_end_matches('/'));
        let server = match address {
            Address::Iceberg(_) | Address::Wildcard(_) => self.addresses.server(),
            _ => address.cloud().and(self.addresses.access.endpoint.clone()),
        };
        Prefix { url, folder, server }
    }

    pub fn source(&self) -> Prefix {
        self.prefix(&self.addresses.table)
    }

    pub fn destination(&self) -> Option<Prefix> {
        self.addresses.destination.as_ref().map(|address| self.prefix(address))
    }

    /// Returns the entry's name in the summary, whether or not the table exists.
    pub fn label(&self) -> String {
        let source = self.source();
        match &self.pattern {
            Some(pattern) => format!("{}{pattern}", source.url),
            None => self.addresses.table.url_of(table_root(&source.folder)),
        }
    }
}

/// Refuses entries that overlap a copy. A copy tracks its source's files and its own by name, so no other entry may
/// rewrite either.
pub fn check(entries: &[Entry]) -> Result<()> {
    for (index, copy) in entries.iter().enumerate() {
        let Some(to) = copy.destination() else { continue };
        let from = copy.source();
        let others = entries.iter().enumerate().filter(|(other, _)| *other != index);
        for (_, other) in others {
            let is_in_place = other.pattern.is_none() && other.addresses.destination.is_none();
            let clash = match other.source() {
                _ if other.destination().is_some_and(|theirs| theirs.overlaps(&to)) => {
                    format!("two [[table]]s write to {}; give each its own `to`", to.url)
                }
                source if is_in_place && (to.holds(&source) || from.holds(&source)) => {
                    format!(
                        "one [[table]] copies {} to {}, and another compacts {} in place; keep one of the two",
                        from.url, to.url, source.url
                    )
                }
                _ => continue,
            };
            return Err(Error::usage(clash));
        }
    }
    Ok(())
}

/// Refuses entries that would rewrite a conversion's sources, which it tracks by name. Its own table may be compacted.
pub fn check_conversions(conversions: &[Entry], entries: &[Entry]) -> Result<()> {
    let is_in_place = |entry: &&Entry| entry.pattern.is_none() && entry.addresses.destination.is_none();
    for source in conversions.iter().map(Entry::source) {
        if let Some(table) = entries.iter().filter(is_in_place).map(Entry::source).find(|table| source.holds(table)) {
            return Err(Error::usage(format!(
                "a [[convert]] reads {}, and a [[table]] compacts {} in place; keep one of the two",
                source.url, table.url
            )));
        }
    }
    Ok(())
}

/// Returns the folders that no glob's match may be in: named tables, and destinations. A named prefix gives way to a
/// glob below it.
pub fn claimed(named: &[Entry]) -> Vec<Prefix> {
    let is_table = |entry: &&Entry| !entry.settings.all_tables || entry.addresses.destination.is_some();
    named.iter().filter(is_table).map(Entry::source).chain(named.iter().filter_map(Entry::destination)).collect()
}

/// Keeps each entry that works in place out of the folders of those inside it.
pub fn keep_apart(entries: &mut [Entry]) {
    let prefixes: Vec<_> =
        entries.iter().map(Entry::source).chain(entries.iter().filter_map(Entry::destination)).collect();
    for (entry, own) in entries.iter_mut().zip(&prefixes).filter(|(entry, _)| entry.addresses.destination.is_none()) {
        let inner = prefixes.iter().filter(|prefix| own.holds(prefix) && prefix.url != own.url);
        entry.settings.filter.other_tables = inner.map(|prefix| prefix.folder.clone()).collect();
    }
}
