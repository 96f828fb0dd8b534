//! Refuses a folder that another table uses too, since that table's files would look like orphans.

use lakepress_core::error::{Error, Result};

use super::HistoryInfo;
use super::tree::{Tree, is_hidden};
use crate::table::owners::{self, DELTA_LOG};
use crate::table::snapshot::Format;

/// Returns the error for a table whose folder holds `path`, a file or a folder of `other`.
pub fn shared(info: &HistoryInfo, other: &str, path: &str) -> Error {
    Error::usage(format!(
        "{} shares its folder with {other}, whose files would be taken for orphans, so nothing was deleted. See {}. If that was dropped, remove its files and run again",
        info.url,
        info.root.store.url(&info.root.key(path))
    ))
}

/// Returns the start of a path that shows it to belong to another table.
fn marker_of_another(format: Format, path: &str) -> Option<&str> {
    if owners::is_iceberg_metadata(path) {
        // Iceberg's history tells its own metadata files from another table's.
        return (format != Format::Iceberg && !is_hidden(path)).then_some(path);
    }
    let (holder, marker) = owners::marker_in(path)?;
    // A table that was made from a plain folder keeps the lists that the folder had.
    let is_own = match marker {
        DELTA_LOG => format == Format::Delta,
        _ => marker.starts_with('_'),
    };
    let is_ignored = if holder.is_empty() { is_own } else { is_hidden(holder) };
    (!is_ignored).then(|| &path[..holder.len() + marker.len()])
}

/// Looks for another table at or below the folder.
pub fn check_below(info: &HistoryInfo, tree: &Tree) -> Result<()> {
    match tree.files.iter().find_map(|entry| marker_of_another(info.format, &entry.name)) {
        Some(path) => Err(shared(info, "another table", path)),
        None => Ok(()),
    }
}

pub async fn check_above(info: &HistoryInfo) -> Result<()> {
    let Some(owner) = owners::owner_above(&info.root).await? else { return Ok(()) };
    Err(Error::usage(format!(
        "{} lies inside another table, whose files would be taken for orphans, so nothing was deleted: {owner}. Give each table a folder of its own",
        info.url
    )))
}
