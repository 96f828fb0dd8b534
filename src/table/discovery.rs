//! The tables and partitions that an address was found to hold, and the checks that the user meant them.

use std::collections::BTreeSet;
use std::sync::Arc;

use lakepress_core::error::{Error, Result};
use lakepress_core::text;

use super::walk::{FileSizes, Found};
use super::{Partition, Table};
use crate::config::dates;
use crate::config::filter::Filter;
use crate::model::summary::Verdict;
use crate::store::{Listing, Location};

#[derive(Clone, Copy)]
pub struct DiscoveryOptions {
    /// Listings are held for planning until they have this many files in all.
    pub max_entries: usize,
    /// Whether each partition's file sizes are wanted. Folders that hold only CSV or JSON are then found too.
    pub lists_sizes: bool,
    /// If set, several tables are an error, whose message ends in this.
    pub one_table: Option<&'static str>,
}

#[derive(Default)]
pub struct Discovery {
    /// The tables that are written to, each once.
    pub tables: Vec<Arc<dyn Table>>,
    /// The partitions are sorted by their paths.
    pub partitions: Vec<FoundPartition>,
    /// The names of the partition keys.
    pub keys: BTreeSet<String>,
    /// The roots of the Delta tables under a prefix. Each is opened on its own, with its own defaults.
    pub nested: Vec<Location>,
    /// Whether no filter kept a folder from being listed.
    pub is_complete: bool,
    /// The folders that `--to` already has.
    pub(super) in_destination: Vec<Found>,
}

pub struct FoundPartition {
    pub partition: Partition,
    /// The folders that filters speak of, such as `dt=2025-12-19`.
    pub keyed_folders: Vec<String>,
    /// Whether it passes `--partitions`, `--since` and `--until`.
    pub is_selected: bool,
    /// Whether some file's name says Parquet.
    pub is_surely_data: bool,
    /// The listing is let go where there is no memory to hold it.
    pub listing: Option<Listing>,
    /// This says why the partition cannot be worked on, if it cannot.
    pub obstacle: Option<Verdict>,
    /// This is empty unless [`DiscoveryOptions::lists_sizes`] is set.
    pub sizes: FileSizes,
}

pub(super) fn keys_of<'a>(keyed_folders: impl IntoIterator<Item = &'a str>) -> BTreeSet<String> {
    keyed_folders.into_iter().filter_map(dates::key_value).map(|(key, _)| key).collect()
}

/// Refuses a filter that could match nothing, since that is a mistake more often than a wish.
pub(super) fn check_filter(filter: &Filter, keys: &BTreeSet<String>, may_have_dates: bool) -> Result<()> {
    if !filter.allows_unkeyed
        && let Some(condition) = filter.conditions.iter().find(|condition| !keys.contains(&condition.key))
    {
        let hint = text::nearest(&condition.key, keys)
            .map_or("there are no key=value folders".into(), |nearest| format!("the nearest is \"{nearest}\""));
        return Err(Error::usage(format!(
            "--partitions names \"{}\", which is no partition key here; {hint}",
            condition.key
        )));
    }
    if filter.is_dated() && !filter.allows_undated && !may_have_dates {
        return Err(Error::usage(
            "--since and --until need folders that spell a date, such as dt=2025-12-19 or 2025/12/19; there are none here, so use --min-age or --partitions",
        ));
    }
    Ok(())
}

/// A bucket also holds exports and model shards, so a run over several tables must be asked for.
pub fn check_one_table(named_url: &str, table_urls: impl IntoIterator<Item = String>, other_way: &str) -> Result<()> {
    const SHOWN: usize = 20;
    let urls = Vec::from_iter(BTreeSet::from_iter(table_urls));
    if urls.len() < 2 {
        return Ok(());
    }
    let more = if urls.len() > SHOWN {
        format!(" and {} more", text::count((urls.len() - SHOWN) as u64))
    } else {
        String::new()
    };
    let count = text::counted(urls.len(), "table");
    let list = urls[..urls.len().min(SHOWN)].join(", ");
    Err(Error::usage(format!("{named_url} holds {count}: {list}{more}. Name one of them{other_way}")))
}
