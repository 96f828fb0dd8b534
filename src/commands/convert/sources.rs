//! Lists the files under SRC.

use std::path::PathBuf;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use lakepress_core::error::{Error, Result};
use lakepress_core::file::{Entry, FileRef, NULL_FOLDER};
use lakepress_core::spill::Source;
use lakepress_ingest::source::content::Content;

use crate::config::dates;
use crate::model::names::{self, Role};
use crate::model::summary::{Code, SkippedFile};
use crate::store::ranged::RangedFile;
use crate::store::{Listing, Location, Read, STATE_FOLDER, folders_of};
use crate::table::owners;
use crate::table::plain::duplicates::{self, Duplicates};
use crate::table::plain::folder::NamedFolder;
use crate::table::plain::ledger::{Origin, Recorded};
use crate::table::walk::table_root;

/// Files with these extensions often lie beside data, and are never taken for it. Any other file is recognised by its
/// content.
const IGNORED_EXTENSIONS: [&str; 17] = [
    "md", "rst", "pdf", "html", "png", "jpg", "sql", "py", "sh", "yaml", "yml", "toml", "md5", "sha256", "avsc",
    "ipynb", "ddl",
];
const STAGING: [&str; 2] = ["_temporary", STATE_FOLDER];
/// Firehose puts its reports of the records that it could not deliver in these folders.
const FAILED_DELIVERIES: [&str; 3] = ["processing-failed", "format-conversion-failed", "decompression-failed"];
pub const COMPRESSED_EXTENSIONS: [&str; 6] = [".gz", ".zst", ".zstd", ".bz2", ".deflate", ".snappy"];

#[derive(Clone)]
pub struct Listed {
    pub place: Location,
    pub entry: Arc<Entry>,
    /// The offset in the folder's path at which SRC's table starts.
    pub root: usize,
    /// The converted source that it has grown from.
    pub origin: Option<Origin>,
    /// Reading stops at this offset in the decompressed bytes.
    pub end: u64,
}

impl Listed {
    fn new(place: &Location, entry: &Arc<Entry>, root: usize) -> Self {
        Self { place: place.clone(), entry: entry.clone(), root, origin: None, end: u64::MAX }
    }

    pub fn local_path(&self) -> Option<PathBuf> {
        self.place.store.local_path(&self.place.key(&self.entry.name))
    }

    pub fn url(&self) -> String {
        self.place.store.url(&self.place.key(&self.entry.name))
    }

    pub fn read(&self) -> Read {
        Read::listed(&self.place.folder, &self.entry)
    }

    pub fn in_place(&self) -> Arc<dyn Source> {
        Arc::new(RangedFile::new(self.place.store.clone(), self.read(), 0..self.entry.size))
    }

    pub fn folders(&self) -> Vec<(String, Option<String>)> {
        let is_null = |folder: &str| folder.split_once('=').is_some_and(|(_, value)| value == NULL_FOLDER);
        let pair = |folder: &str| {
            let (key, value) = dates::key_value(folder)?;
            Some((key, if is_null(folder) { None } else { Some(value) }))
        };
        folders_of(&self.place.folder[self.root..]).into_iter().filter_map(pair).collect()
    }

    /// Estimates the size of the file's rows in memory.
    pub fn memory_size(&self) -> u64 {
        let is_plain = names::is_text_data(&self.entry.name)
            && !COMPRESSED_EXTENSIONS.iter().any(|end| self.entry.name.ends_with(end));
        self.entry.size * if is_plain { 1 } else { 3 }
    }

    pub fn as_recorded(&self, Content { hash, length, head, is_empty }: Content) -> Recorded {
        let file = FileRef { name: self.url(), ..(&*self.entry).into() };
        Recorded { file, content: hash, length: Some(length), head: Some(head), is_empty, origin: self.origin.clone() }
    }

    pub fn skipped(&self, code: Code, reason: impl Into<String>) -> SkippedFile {
        SkippedFile::new(&self.url(), code, reason)
    }
}

#[derive(Default)]
pub struct SourceList {
    /// The files, in the order of their paths.
    pub files: Vec<Listed>,
    pub skipped: Vec<SkippedFile>,
}

fn has_non_data_name(name: &str) -> bool {
    let lower = name.to_ascii_lowercase();
    let (stem, extension) = lower.rsplit_once('.').unwrap_or((&lower, ""));
    // Redshift lists the parts of an unload in a file of that name.
    lower.ends_with("manifest")
        || IGNORED_EXTENSIONS.contains(&extension)
        || (["readme", "license", "licence"].contains(&stem) && matches!(extension, "" | "txt"))
}

/// Lists one folder. It returns the folder's files, and the subfolders to visit.
async fn visit(named: &NamedFolder, place: Location, only: Option<&str>) -> Result<(SourceList, Vec<Location>)> {
    let top = &named.top;
    let filter = &named.settings.filter;
    let listing = place.list().await?;
    let root = table_root(&top.folder).len();
    let url = |name: &str| place.store.url(&place.key(name));
    if let Some(name) = only {
        let found = listing.files.iter().filter(|entry| entry.name == name);
        let files = found.map(|entry| Listed::new(&place, entry, root)).collect();
        return Ok((SourceList { files, skipped: Vec::new() }, Vec::new()));
    }
    if let Some(reason) = owners::refusal_of(&place, &listing).await? {
        return Err(not_plain(&reason));
    }
    check_no_duplicates(named, &place, &listing).await?;
    let hidden = owners::uncommitted(&place, &listing).await?;
    let mut listed = SourceList::default();
    let is_excluded = |name: &str| filter.excludes(&place.key(name)[top.folder.len()..]);
    for entry in &listing.files {
        let name = &entry.name;
        let file = Listed::new(&place, entry, root);
        let looks_like_data = || {
            name.strip_prefix('_').is_some_and(|rest| names::is_text_data(rest) || names::role(rest) == Role::Parquet)
        };
        match names::role(name) {
            _ if is_excluded(name) => listed.skipped.push(file.skipped(Code::Excluded, "--exclude matches it")),
            Role::Hidden if looks_like_data() => {
                listed.skipped.push(file.skipped(Code::NotData, "readers skip a name that starts with _"))
            }
            Role::Hidden => {}
            _ if hidden.contains(name) => {
                listed.skipped.push(file.skipped(Code::Uncommitted, "a commit marker hides it from readers"))
            }
            _ if has_non_data_name(name) => {
                listed.skipped.push(file.skipped(Code::NotData, "its name says that it is not data"))
            }
            _ => listed.files.push(file),
        }
    }
    let is_visible =
        |name: &&String| !name.starts_with('.') && (!name.starts_with('_') || name.contains('=')) && !is_excluded(name);
    let is_hidden = |name: &&String| {
        name.starts_with('_') && !is_visible(name) && !is_excluded(name) && !STAGING.contains(&name.as_str())
    };
    let hidden = listing.folders.iter().filter(is_hidden);
    listed.skipped.extend(
        hidden.map(|name| SkippedFile::new(&url(name), Code::NotData, "readers skip a name that starts with _")),
    );
    let links = listing.links.iter().filter(is_visible).map(|name| (name, "it is a link, which is not followed"));
    let unread = links.chain(listing.unnameable.iter().filter(is_visible).map(|name| (name, "its name is not UTF-8")));
    listed.skipped.extend(unread.map(|(name, reason)| SkippedFile::new(&url(name), Code::Unsupported, reason)));
    let (failed, folders): (Vec<_>, Vec<_>) =
        listing.folders.iter().filter(is_visible).partition(|name| FAILED_DELIVERIES.contains(&name.as_str()));
    let reason =
        "it holds Firehose's reports of records that were not delivered, which convert reads as a SRC of their own";
    listed.skipped.extend(failed.into_iter().map(|name| SkippedFile::new(&url(name), Code::NotData, reason)));
    Ok((listed, folders.into_iter().map(|name| place.at(place.key(&format!("{name}/")))).collect()))
}

/// Fails if a compaction may have left some of the folder's rows in it twice.
async fn check_no_duplicates(named: &NamedFolder, place: &Location, listing: &Listing) -> Result<()> {
    if duplicates::has_our_files(listing) {
        named.find_states([place]).await?;
        let partition = named.partition_of(place);
        let Duplicates { replays, doubt, unsettled, .. } = duplicates::of_outputs(named, &partition, listing).await?;
        let replay = replays
            .first()
            .map(|replay| format!("{}; `lakepress recover` sets it aside", duplicates::came_back(replay)));
        if let Some(evidence) = unsettled.or(doubt).or(replay) {
            return Err(Error::failed(format!(
                "{} may hold rows twice, so it is not converted: {evidence}",
                place.url()
            )));
        }
    }
    Ok(())
}

fn not_plain(refusal: &str) -> Error {
    let what = refusal.split(';').next().unwrap_or_default();
    Error::usage(format!("{what}; convert reads only plain folders, so export it with its own engine"))
}

/// Lists all the files under SRC, or just the file that `only` names.
pub async fn list(named: &NamedFolder, only: Option<&str>) -> Result<SourceList> {
    let top = &named.top;
    if only.is_none()
        && let Some(reason) = owners::refusal_above(top).await?
    {
        return Err(not_plain(&reason));
    }
    let mut listed = SourceList::default();
    let mut level = vec![top.clone()];
    while !level.is_empty() {
        let visits = Vec::from_iter(level.drain(..).map(|place| visit(named, place, only)));
        for (found, folders) in stream::iter(visits).buffered(16).try_collect::<Vec<_>>().await? {
            listed.files.extend(found.files);
            listed.skipped.extend(found.skipped);
            level.extend(folders);
        }
    }
    listed.files.sort_by(|a, b| (&a.place.folder, &a.entry.name).cmp(&(&b.place.folder, &b.entry.name)));
    Ok(listed)
}
