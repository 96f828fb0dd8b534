//! Finds who owns a folder's files, by the logs and marker files of table formats and of other tools.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use futures::future::try_join_all;
use jiff::Timestamp;
use lakepress_core::error::{Kind, Result, optional};

use crate::model::summary::{Code, Status, Verdict};
use crate::store::{Listing, Location, Read, folders_of};

pub const DELTA_LOG: &str = "_delta_log/";
const HUDI_LOG: &str = ".hoodie/";
const ICEBERG: &str = "is an Iceberg table";
const LOGGED: &str = "whose log decides which files are live";
const LISTED: &str = "which readers trust instead of a listing";

/// Each row has a name that marks its folder (folders end in a slash), what that folder is, and why it is refused.
const MARKERS: &[(&str, &str, &str)] = &[
    (DELTA_LOG, "is a Delta table", LOGGED),
    (HUDI_LOG, "is a Hudi table", LOGGED),
    ("_spark_metadata/", "has Spark's list of streamed files, _spark_metadata", LISTED),
    ("_symlink_format_manifest/", "has a symlink manifest", LISTED),
    ("_metadata", "has a _metadata summary of its files", LISTED),
];

/// A pattern is the start and the end of a name.
type Pattern = (&'static str, &'static str);

/// These folder names are common, so one is a marker only if it holds a file that matches a pattern.
const LOG_FOLDERS: &[(&str, &[Pattern], &str)] = &[
    ("metadata", &[("", ".metadata.json"), ("", ".metadata.json.gz"), ("version-hint.text", "")], ICEBERG),
    ("snapshot", &[("snapshot-", "")], "is a Paimon table"),
];

/// A folder that belongs to a table format or to another tool. It shows as a sentence that says so.
pub struct Owner {
    location: Location,
    what: &'static str,
    why: &'static str,
}

impl Owner {
    fn refusal(self) -> String {
        refusal(&self.location, self.what, self.why)
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.location.url(), self.what)
    }
}

fn refusal(location: &Location, what: &str, why: &str) -> String {
    let next_step = match (what, &folders_of(&location.folder)[..]) {
        (ICEBERG, [.., namespace, table]) => {
            let namespace = namespace.trim_end_matches(".db");
            format!(
                "name it as its catalog does, as in `lakepress compact iceberg://{namespace}.{table} --catalog URI`"
            )
        }
        (ICEBERG, _) => {
            "name it as its catalog does: `lakepress compact iceberg://NAMESPACE.TABLE --catalog URI`".into()
        }
        _ if what == MARKERS[0].1 => "it is compacted only in place, through that log".into(),
        _ => "lakepress compacts only plain folders of Parquet files, Delta tables and Iceberg tables".into(),
    };
    format!("{} {what}, {why}; {next_step}", location.url())
}

/// Returns true if a listed folder is a Delta table that can be opened.
pub fn is_delta(listing: &Listing) -> bool {
    cfg!(feature = "delta") && listing.folders.iter().any(|name| DELTA_LOG.strip_suffix('/') == Some(name))
}

/// Says why a Delta table cannot be treated as a plain folder.
pub fn delta_refusal(location: &Location) -> String {
    refusal(location, MARKERS[0].1, LOGGED)
}

/// Returns the Delta table that a folder is, or is a `key=value` partition of.
pub async fn delta_root(location: &Location) -> Result<Option<Location>> {
    let folders = folders_of(&location.folder);
    let depths =
        (folders.len() - folders.iter().rev().take_while(|name| name.contains('=')).count()..=folders.len()).rev();
    for depth in depths {
        let root = location.at(&location.folder[..folders[..depth].iter().map(|name| name.len() + 1).sum()]);
        match root.store.exists(&root.key(DELTA_LOG)).await {
            Ok(true) => return Ok(Some(root)),
            Err(error) if !error.is(Kind::Denied) => return Err(error),
            _ => {}
        }
    }
    Ok(None)
}

/// Matches names such as `base_0000005`, `delta_0000001_0000001_0000` and `delete_delta_…`.
fn is_acid_folder(name: &str) -> bool {
    let rest = ["base_", "delta_", "delete_delta_"].iter().find_map(|prefix| name.strip_prefix(prefix));
    rest.is_some_and(|rest| {
        rest.split('_').next().is_some_and(|id| id.len() == 7 && id.bytes().all(|byte| byte.is_ascii_digit()))
    })
}

fn by_folder_name(location: &Location, name: &str) -> Option<Owner> {
    let what = if is_acid_folder(name) {
        "belongs to a Hive ACID table"
    } else {
        name.ends_with(".ducklake.files").then_some("holds DuckLake tables")?
    };
    Some(Owner { location: location.clone(), what, why: LOGGED })
}

fn is_log_file(patterns: &[Pattern], name: &str) -> bool {
    patterns.iter().any(|(start, end)| name.starts_with(start) && name.ends_with(end)) && !name.ends_with(".parquet")
}

fn is_ducklake_file(name: &str) -> bool {
    name.starts_with("ducklake-") && name.ends_with(".parquet")
}

pub fn is_iceberg_metadata(path: &str) -> bool {
    path.ends_with(".metadata.json") || path.ends_with(".metadata.json.gz")
}

/// Finds the first name on a file's path that marks a table, other than an Iceberg one. Returns the folder that it
/// marks, and that name, with its slash if it is a folder's.
pub fn marker_in(path: &str) -> Option<(&str, &str)> {
    let mut start = 0;
    for name in path.split_inclusive('/') {
        let (holder, rest) = (&path[..start], &path[start + name.len()..]);
        let is_log = |&(log, patterns, what): &(&str, &[Pattern], &str)| {
            what != ICEBERG && name.strip_suffix('/') == Some(log) && is_log_file(patterns, rest)
        };
        if MARKERS.iter().any(|marker| marker.0 == name)
            || name.strip_suffix('/').is_some_and(is_acid_folder)
            || is_ducklake_file(name)
            || LOG_FOLDERS.iter().any(is_log)
        {
            return Some((holder, name));
        }
        start += name.len();
    }
    None
}

async fn by_log_folder(location: &Location, may_have: impl Fn(&str) -> bool) -> Result<Option<Owner>> {
    for &(folder, patterns, what) in LOG_FOLDERS.iter().filter(|marker| may_have(marker.0)) {
        let listing = location.store.list(&location.key(&format!("{folder}/"))).await?;
        if listing.files.iter().any(|entry| is_log_file(patterns, &entry.name)) {
            return Ok(Some(Owner { location: location.clone(), what, why: LOGGED }));
        }
    }
    Ok(None)
}

/// Returns the format and the folder of a log that lies beside a Delta or an Iceberg table's own.
pub async fn other_log(root: &Location) -> Result<Option<(&'static str, &'static str)>> {
    if root.store.exists(&root.key(HUDI_LOG)).await? {
        return Ok(Some(("Hudi", HUDI_LOG)));
    }
    Ok(by_log_folder(root, |folder| folder == "snapshot").await?.map(|_| ("Paimon", "snapshot/")))
}

/// Says why a listed folder, and all below it, must be left alone.
pub async fn refusal_of(location: &Location, listing: &Listing) -> Result<Option<String>> {
    let has_folder = |name: &str| listing.folders.iter().chain(&listing.links).any(|found| found == name);
    let has = |marker: &str| marker.strip_suffix('/').map_or_else(|| listing.file(marker).is_some(), has_folder);
    if let Some((_, what, why)) = MARKERS.iter().find(|marker| has(marker.0)) {
        return Ok(Some(refusal(location, what, why)));
    }
    if listing.files.iter().any(|entry| is_ducklake_file(&entry.name)) {
        return Ok(Some(refusal(location, "is a DuckLake table", LOGGED)));
    }
    if listing.folders.iter().any(|name| is_acid_folder(name)) {
        return Ok(Some(refusal(location, "is a Hive ACID table", LOGGED)));
    }
    let owner = match folders_of(&location.folder).last().and_then(|name| by_folder_name(location, name)) {
        None => by_log_folder(location, has_folder).await?,
        found => found,
    };
    Ok(owner.map(Owner::refusal))
}

/// Says why the folders above `location` forbid work in it. They are probed, not listed: they may be huge.
pub async fn refusal_above(location: &Location) -> Result<Option<String>> {
    refusal_between(&location.at(""), location).await
}

/// Does as [`refusal_above`], but only from `top` down.
pub async fn refusal_between(top: &Location, location: &Location) -> Result<Option<String>> {
    Ok(owner_between(top, location).await?.map(Owner::refusal))
}

/// Returns the table that `location` lies in.
pub async fn owner_above(location: &Location) -> Result<Option<Owner>> {
    owner_between(&location.at(""), location).await
}

async fn owner_between(top: &Location, location: &Location) -> Result<Option<Owner>> {
    let ends = std::iter::once(0)
        .chain(location.folder.match_indices('/').map(|(at, _)| at + 1))
        .filter(|end| (top.folder.len()..location.folder.len()).contains(end));
    let probe = async |above: Location| {
        let keys: Vec<_> = MARKERS.iter().map(|marker| above.key(marker.0)).collect();
        let found = try_join_all(keys.iter().map(|key| above.store.exists(key))).await?;
        if let Some(((_, what, why), _)) = MARKERS.iter().zip(found).find(|(_, is_there)| *is_there) {
            return Ok(Some(Owner { location: above, what, why }));
        }
        match folders_of(&above.folder).last().and_then(|name| by_folder_name(&above, name)) {
            None => by_log_folder(&above, |_| true).await,
            found => Ok(found),
        }
    };
    // A role that is confined to the table cannot look above it.
    let unless_denied = async |above| match probe(above).await {
        Err::<_, lakepress_core::error::Error>(error) if error.is(Kind::Denied) => Ok(None),
        found => found,
    };
    Ok(try_join_all(ends.map(|end| unless_denied(location.at(&location.folder[..end]))))
        .await?
        .into_iter()
        .flatten()
        .next())
}

/// Returns the staging folder of a job that has written there within a day, and may yet move or replace files.
pub async fn active_writer(location: &Location, listing: &Listing, now: Timestamp) -> Result<Option<String>> {
    const DAY: Duration = Duration::from_secs(86_400);
    let is_staging = |name: &&String| {
        *name == "_temporary" || name.starts_with(".spark-staging") || name.starts_with(".hive-staging")
    };
    for name in listing.folders.iter().filter(is_staging) {
        let folder = location.at(location.key(&format!("{name}/")));
        if location.store.last_written(&folder.folder).await?.is_some_and(|written| written > now - DAY) {
            return Ok(Some(folder.url()));
        }
    }
    Ok(None)
}

/// Returns the files that Databricks' commit markers hide from readers.
pub async fn uncommitted(location: &Location, listing: &Listing) -> Result<BTreeSet<String>> {
    let ids = |prefix| listing.files.iter().filter_map(move |entry| entry.name.strip_prefix(prefix));
    let mut hidden = BTreeSet::new();
    for id in ids("_started_").filter(|id| listing.file(&format!("_committed_{id}")).is_none()) {
        hidden.extend(
            listing.files.iter().map(|entry| &entry.name).filter(|name| name.contains(&format!("tid-{id}-"))).cloned(),
        );
    }
    for id in ids("_committed_") {
        let marker = optional(location.store.read(Read::whole(location.key(&format!("_committed_{id}")))).await)?;
        let Some(marker) = marker else { continue };
        let Ok(serde_json::Value::Object(marker)) = serde_json::from_slice(&marker.bytes) else {
            // There is no telling what it hides.
            return Ok(listing.files.iter().map(|entry| entry.name.clone()).collect());
        };
        let removed = marker.get("removed").and_then(|removed| removed.as_array());
        hidden.extend(removed.into_iter().flatten().filter_map(|name| name.as_str().map(str::to_owned)));
    }
    Ok(hidden)
}

/// Says what another tool has begun in a listed folder: a log of its own, or a job that is still writing.
pub async fn obstacle(location: &Location, listing: &Listing, now: Timestamp) -> Result<Option<Verdict>> {
    if let Some(reason) = refusal_of(location, listing).await? {
        return Ok(Some(Verdict::new(Status::Skipped, Code::TableHasLog, reason)));
    }
    Ok(active_writer(location, listing, now).await?.as_deref().map(Verdict::writer_at))
}
