//! Looks at the metadata files that the table's own log does not name. Most are its old versions, or commits that
//! failed. Others show that a second table uses the folder: one with another UUID, or a fork with the same.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::HashSet;
use lakepress_core::error::{Error, Result, optional};
use lakepress_core::file::Entry;
use tokio::task::spawn_blocking;

use crate::store::Read;
use crate::store::object::name_of;
use crate::table::history::tree::{Tree, is_hidden};
use crate::table::history::{HistoryInfo, Retention, sharing};
use crate::table::iceberg::catalog::LoadedTable;
use crate::table::iceberg::live_files::CONCURRENT_READS;
use crate::table::iceberg::metadata::{Metadata, items};

/// Writers put the table's UUID within so many bytes from the start of a file, which may have many megabytes.
const HEAD_BYTES: u64 = 2048;
/// No commit takes this long from its metadata file to the catalog's answer.
const COMMIT_TIME: Duration = Duration::from_secs(3600);

/// Returns the paths of the table's current metadata file and of those in its log.
pub fn logged(table: &LoadedTable) -> impl Iterator<Item = &str> {
    let earlier = items(&table.metadata.0["metadata-log"]).iter().filter_map(|item| item["metadata-file"].as_str());
    earlier.chain(table.location.as_deref())
}

/// Returns the listed metadata files that the table does not name.
pub fn unlogged<'a>(table: &LoadedTable, tree: &'a Tree) -> Vec<&'a Entry> {
    let names: HashSet<_> = logged(table).map(name_of).collect();
    let all = tree.files.iter().filter(|entry| sharing::is_iceberg_metadata(&entry.name) && !is_hidden(&entry.name));
    all.filter(|entry| !names.contains(name_of(&entry.name))).collect()
}

/// Returns the number in a name such as `00012-….metadata.json` or `v12.metadata.json`.
fn version_of(path: &str) -> Option<u64> {
    name_of(path).trim_start_matches('v').split(['-', '.']).next()?.parse().ok()
}

/// Returns `None` for a file that has gone, or that is no table's metadata.
async fn read(info: &HistoryInfo, entry: &Entry) -> Result<Option<Metadata>> {
    let Some(fetched) = optional(info.root.store.read(Read::whole(info.root.key(&entry.name))).await)? else {
        return Ok(None);
    };
    let metadata = spawn_blocking(move || Metadata::parse(&fetched.bytes)).await?;
    Ok(metadata.ok().filter(|metadata| metadata.0["location"].is_string()))
}

async fn starts_with_uuid(info: &HistoryInfo, entry: &Entry, uuid: &str) -> Result<bool> {
    let read = Read::whole(info.root.key(&entry.name)).part(0..entry.size.min(HEAD_BYTES));
    let head = match info.root.store.read(read).await {
        Err(error) if error.is_stale() => return Ok(false),
        fetched => fetched?.bytes,
    };
    let head = String::from_utf8_lossy(&head);
    let value = head.split_once("\"table-uuid\"").and_then(|(_, rest)| rest.split('"').nth(1));
    Ok(value == Some(uuid))
}

/// Refuses a folder that holds the metadata of a table with another UUID.
pub async fn check_uuids(info: &HistoryInfo, own: &Metadata, unlogged: &[&Entry]) -> Result<()> {
    let uuid = own.0["table-uuid"].as_str();
    let check = async |entry: &&Entry| {
        if entry.size == 0 || starts_with_uuid(info, entry, uuid.unwrap_or_default()).await? {
            return Ok(());
        }
        // A table of the first format may have got its UUID later.
        match read(info, entry).await?.and_then(|other| Some(other.0["table-uuid"].as_str()?.to_owned())) {
            Some(other) if Some(other.as_str()) != uuid => {
                Err(sharing::shared(info, "another Iceberg table", &entry.name))
            }
            _ => Ok(()),
        }
    };
    stream::iter(unlogged).map(&check).buffered(CONCURRENT_READS).try_collect().await
}

/// Returns the unlogged files that cannot be the table's own ancestors: those whose number the log gives to another
/// file, and those beyond its last.
pub fn off_the_line<'a>(table: &LoadedTable, unlogged: &[&'a Entry]) -> Vec<&'a Entry> {
    let numbers: HashSet<_> = logged(table).filter_map(version_of).collect();
    let Some(last) = table.location.as_deref().and_then(version_of) else { return Vec::new() };
    // Some catalogs give every file the same number.
    if numbers.len() < logged(table).count() {
        return Vec::new();
    }
    let is_off = |number: u64| number > last || numbers.contains(&number);
    unlogged.iter().copied().filter(|entry| version_of(&entry.name).is_some_and(is_off)).collect()
}

/// Refuses a table that has gone on under another name or in another catalog, as after `register_table`. A commit that
/// fails leaves one file off the line, and nothing follows that. `table` was loaded after the listing.
pub async fn check_forks(info: &HistoryInfo, table: &LoadedTable, tree: &Tree, retention: &Retention) -> Result<()> {
    let others = off_the_line(table, &unlogged(table, tree));
    let names: HashSet<_> = others.iter().map(|entry| name_of(&entry.name)).collect();
    let numbers: HashSet<_> = others.iter().filter_map(|entry| version_of(&entry.name)).collect();
    let last = table.location.as_deref().and_then(version_of);
    for entry in others {
        let number = version_of(&entry.name);
        let may_follow_another =
            number.and_then(|number| number.checked_sub(1)).is_some_and(|before| numbers.contains(&before));
        let is_left_ahead = number > last && entry.modified.as_millisecond() < retention.cutoff(COMMIT_TIME);
        if !may_follow_another && !is_left_ahead {
            continue;
        }
        let Some(other) = read(info, entry).await? else { continue };
        let parent = items(&other.0["metadata-log"]).last().and_then(|item| item["metadata-file"].as_str());
        let is_new = |id: i64| table.metadata.snapshot(id).is_none();
        let has_new_rows = other.head_id().is_some_and(is_new)
            && other.head().is_some_and(|head| head["summary"]["operation"] != "replace");
        if parent.is_some_and(|parent| names.contains(name_of(parent))) || (is_left_ahead && has_new_rows) {
            return Err(Error::usage(format!(
                "{} holds a commit that the catalog does not know of {}, so the table may be written under another name or through another catalog. Nothing was deleted. Vacuum it there, or remove that file if no catalog points to it",
                info.root.store.url(&info.root.key(&entry.name)),
                info.url
            )));
        }
    }
    Ok(())
}
