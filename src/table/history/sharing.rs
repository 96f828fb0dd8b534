//! Refuses a folder that another table uses too, since that table's files would look like orphans.

use lakepress_core::error::{Error, Result};

use super::HistoryInfo;
use super::tree::{Tree, is_hidden};
use crate::store::split_key;
use crate::table::owners;
use crate::table::snapshot::Format;

/// Each of these folders makes the one that holds it a table of this kind.
const LOG_FOLDERS: [(&str, &str); 3] =
    [(owners::DELTA_LOG, "a Delta table"), (".hoodie/", "a Hudi table"), ("_spark_metadata/", "a stream's table")];

pub fn is_iceberg_metadata(name: &str) -> bool {
    name.ends_with(".metadata.json") || name.ends_with(".metadata.json.gz")
}

/// Returns the error for a table whose folder holds `path`, a file or a folder of `other`.
pub fn shared(info: &HistoryInfo, other: &str, path: &str) -> Error {
    Error::usage(format!(
        "{} shares its folder with {other}, whose files would be taken for orphans, so nothing was deleted. See {}. If that table was dropped, remove its files and run again",
        info.url,
        info.root.store.url(&info.root.key(path))
    ))
}

/// Returns the kind of the other table that a file belongs to, and the path that shows it.
fn other_table(format: Format, path: &str) -> Option<(&'static str, &str)> {
    for (log, kind) in LOG_FOLDERS {
        let Some((holder, _)) = path.split_once(log) else { continue };
        // A table that was made from a stream's folder keeps that stream's list.
        let is_own =
            holder.is_empty() && (log == "_spark_metadata/" || (log, format) == (owners::DELTA_LOG, Format::Delta));
        if split_key(holder).1.is_empty() && !is_own && !is_hidden(holder) {
            return Some((kind, &path[..holder.len() + log.len()]));
        }
    }
    let (folder, name) = split_key(path);
    let kind = if is_iceberg_metadata(name) && format != Format::Iceberg {
        "an Iceberg table"
    } else if name.starts_with("snapshot-") && folder.ends_with("snapshot/") && !name.contains('.') {
        "a Paimon table"
    } else if name.starts_with("ducklake-") && name.ends_with(".parquet") {
        "a DuckLake table"
    } else {
        return None;
    };
    (!is_hidden(path)).then_some((kind, path))
}

/// Looks for another format's table at or below the folder. A format knows best how to find a second one of its own.
pub fn check_below(info: &HistoryInfo, tree: &Tree) -> Result<()> {
    match tree.files.iter().find_map(|entry| other_table(info.format, &entry.name)) {
        Some((kind, path)) => Err(shared(info, kind, path)),
        None => Ok(()),
    }
}

pub async fn check_above(info: &HistoryInfo) -> Result<()> {
    let Some(refusal) = owners::refusal_above(&info.root).await? else { return Ok(()) };
    let outer = refusal.split_once(", wh").map_or(&refusal[..], |(what, _)| what);
    Err(Error::usage(format!(
        "{} lies inside another table, whose files would be taken for orphans, so nothing was deleted: {outer}. Give each table a folder of its own",
        info.url
    )))
}
