//! Finds which rows of which sources are new. A file is recognised by its URL and identity, or else by its content.

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};
use lakepress_core::error::{Error, Result};
use lakepress_core::text;
use lakepress_ingest::source::content::{Content, HEAD_BYTES};

use super::active_writers::ActiveWriters;
use super::compare::{self, Comparison, ConvertedIndex, PrefixMatch, folder_of, keys_of, name_of, stem_of};
use super::sources::{Listed, SourceList};
use crate::model::run_id;
use crate::model::summary::{Code, SkippedFile};
use crate::table::plain::folder::NamedFolder;
use crate::table::plain::ledger::{Origin, Recorded};

/// Up to this many files may sort between a file and its compressed form.
const MAX_FILES_BETWEEN: usize = 16;

fn is_compressed_from(file: &Listed, plain: &Listed) -> bool {
    stem_of(&file.entry.name) == plain.entry.name && file.place.folder == plain.place.folder
}

/// Returns a warning if new sources have the same bytes as others. Both are converted, as any reader of SRC would read
/// both.
pub fn copies_among(converted: &[Recorded], new: &[Recorded]) -> Option<String> {
    let mut seen = HashMap::<_, _>::from_iter(
        converted.iter().map(|known| ((&known.content, keys_of(&known.file.name)), &known.file.name)),
    );
    let mut copies = Vec::new();
    for source in new.iter().filter(|source| !source.is_empty) {
        let url = &source.file.name;
        if let Some(original) = seen.insert((&source.content, keys_of(url)), url) {
            copies.push((url, original));
        }
    }
    let (copy, original) = copies.first()?;
    Some(format!(
        "{copy} has the same content as {original} ({} in all), and the table gets the rows of both; keep copies out of SRC, or --exclude them",
        text::counted(copies.len(), "such file")
    ))
}

#[derive(Default)]
pub struct Classified {
    /// The files with rows to convert, including those that have grown.
    pub new: Vec<Listed>,
    /// The files that were converted under another name or identity.
    pub aliases: Vec<Recorded>,
    pub known: u64,
    pub skipped: Vec<SkippedFile>,
}

enum SourceStatus<'a> {
    New,
    Known(&'a Recorded),
    Alias(&'a Recorded, Content),
    /// The file starts with the `start` bytes of that source, and has `length` bytes in all.
    Grown {
        known: &'a Recorded,
        start: u64,
        length: u64,
    },
    /// The file has the name of that source, and other content. The content is new if the source has moved to another
    /// name, as a rotated log does.
    Replaced(&'a Recorded, Content),
    /// The file has some converted rows, and the rest cannot be added, for this reason.
    Changed(String),
    /// The file has changed since it was listed.
    BeingWritten,
}

async fn status_of<'a>(history: &ConvertedIndex<'a>, file: &Listed) -> Result<SourceStatus<'a>> {
    let url = file.url();
    let own = history.by_url.get(&*url).copied();
    if let Some(own) = own.filter(|own| own.file.identity == file.entry.identity) {
        return Ok(SourceStatus::Known(own));
    }
    let Comparison { prefix_match, content } = match history.compare(file).await {
        Err(error) if error.is_stale() => return Ok(SourceStatus::BeingWritten),
        compared => compared?,
    };
    let namesake =
        own.or_else(|| history.recompressed(file).rfind(|known| folder_of(&known.file.name) == folder_of(&url)));
    Ok(match (prefix_match, namesake) {
        (Some(PrefixMatch { known, length, .. }), _) if length == content.length => SourceStatus::Alias(known, content),
        (Some(PrefixMatch { known, length, is_between_rows }), _) if !known.is_empty => {
            let longest = history.longest.get(&known.lineage()).filter(|longest| longest.length > Some(length));
            match longest {
                Some(longest) => SourceStatus::Changed(format!(
                    "it starts as {} does, which was converted, and has only some of its rows",
                    longest.file.name
                )),
                None if is_between_rows => SourceStatus::Grown { known, start: length, length: content.length },
                None => SourceStatus::Changed(
                    "its last row was unfinished when it was converted, and stays as it was then".into(),
                ),
            }
        }
        (_, Some(known)) if !known.is_empty => SourceStatus::Replaced(known, content),
        _ => SourceStatus::New,
    })
}

/// The facts about all the listed files that bear on the status of each.
struct Neighbours<'a> {
    /// The lineages whose rows some file has.
    holders: HashSet<u64>,
    /// For each lineage, the shortest of the files that have grown from it, which alone adds rows in this run.
    next: HashMap<u64, (u64, usize)>,
    /// For each folder, a converted source that is no longer in it.
    emptied: HashMap<&'a str, &'a Recorded>,
}

impl<'a> Neighbours<'a> {
    fn of(statuses: &[SourceStatus<'a>], gone: impl Iterator<Item = &'a Recorded>) -> Self {
        let emptied = gone.map(|source| (folder_of(&source.file.name), source)).collect();
        let mut neighbours = Self { holders: HashSet::new(), next: HashMap::new(), emptied };
        for (index, status) in statuses.iter().enumerate() {
            if let SourceStatus::Known(known) | SourceStatus::Alias(known, _) | SourceStatus::Grown { known, .. } =
                status
            {
                neighbours.holders.insert(known.lineage());
            }
            if let SourceStatus::Grown { known, length, .. } = status {
                let next = neighbours.next.entry(known.lineage()).or_insert((*length, index));
                *next = (*length, index).min(*next);
            }
        }
        neighbours
    }

    /// Returns the reason why the table may have the rows of a file although its content was not recognised.
    fn duplicate_risk(&self, url: &str, status: &SourceStatus<'_>) -> Option<String> {
        match status {
            SourceStatus::Changed(reason) => Some(reason.clone()),
            SourceStatus::Replaced(known, content) => {
                let starts_alike = content.length >= HEAD_BYTES && known.head.as_ref() == Some(&content.head);
                if self.holders.contains(&known.lineage()) && !starts_alike {
                    None
                } else if known.file.name == url {
                    Some("it has changed since it was converted, and its old rows stay".into())
                } else {
                    Some(format!("it is named after {}, which was converted, and its content differs", known.file.name))
                }
            }
            SourceStatus::New => {
                let is_ours = |url: &str| run_id::of_name(name_of(url)).is_some();
                let gone = self.emptied.get(folder_of(url)).filter(|gone| is_ours(url) || is_ours(&gone.file.name))?;
                Some(format!(
                    "a compaction or an undo may have made it of {}, which was converted and has gone",
                    gone.file.name
                ))
            }
            _ => None,
        }
    }
}

/// Divides the listed files into those that are new, those that were converted, and those that are skipped.
pub async fn classify(
    named: &NamedFolder,
    listed: &SourceList,
    converted: &[Recorded],
    writers: &ActiveWriters,
) -> Result<Classified> {
    let identities = listed.files.iter().map(|file| (file.url(), Some(&file.entry.identity)));
    let present =
        HashMap::<_, _>::from_iter(identities.chain(listed.skipped.iter().map(|file| (file.path.clone(), None))));
    let history =
        ConvertedIndex::new(converted, |source| present.get(&source.file.name) == Some(&Some(&source.file.identity)));
    let statuses = Vec::from_iter(listed.files.iter().map(|file| status_of(&history, file)));
    let statuses: Vec<_> = stream::iter(statuses).buffered(16).try_collect().await?;
    let neighbours =
        Neighbours::of(&statuses, converted.iter().filter(|source| !present.contains_key(&source.file.name)));
    let mut classified = Classified::default();
    let mut renamed = Vec::new();
    for (index, (file, status)) in listed.files.iter().zip(statuses).enumerate() {
        let url = file.url();
        let duplicate_risk = neighbours.duplicate_risk(&url, &status);
        let (code, reason) = match status {
            SourceStatus::Known(_) => {
                classified.known += 1;
                continue;
            }
            SourceStatus::Alias(old, content) => {
                let origin = Some(Origin { lineage: old.lineage(), start: old.start() });
                classified.known += 1;
                classified
                    .aliases
                    .push(Listed { origin, ..file.clone() }.as_recorded(Content { is_empty: old.is_empty, ..content }));
                if old.file.name == url {
                    continue;
                }
                (Code::AlreadyWritten, format!("it has the content of {}, which was converted", old.file.name))
            }
            SourceStatus::BeingWritten => (Code::TooYoung, "it is being written".into()),
            _ if let Some(reason) = writers.at_work_on(file) => (Code::TooYoung, reason.into()),
            _ if let Some(reason) = duplicate_risk => (Code::SourceChanged, reason),
            _ if file.entry.is_archived() => (Code::Archived, "it must be restored first".into()),
            _ if let Some(reason) = writers.may_be_unfinished(file).await? => (Code::TooYoung, reason.into()),
            _ if file.entry.size == 0 => (Code::NotData, "it is empty".into()),
            SourceStatus::Grown { known, .. } if neighbours.next[&known.lineage()].1 != index => {
                (Code::TooYoung, format!("another file has grown from {} too, and goes first", known.file.name))
            }
            SourceStatus::Grown { known, start, .. } => {
                if known.file.name != url {
                    renamed.push((url, &known.file.name));
                }
                classified
                    .new
                    .push(Listed { origin: Some(Origin { lineage: known.lineage(), start }), ..file.clone() });
                continue;
            }
            // The uncompressed file sorts first, and stays beside the compressed one while that is written.
            _ if let Some(plain) =
                classified.new.iter().rev().take(MAX_FILES_BETWEEN).find(|other| is_compressed_from(file, other))
                && compare::have_same_content(plain, file).await? =>
            {
                (Code::AlreadyWritten, format!("it has the content of {}", plain.url()))
            }
            _ => {
                classified.new.push(file.clone());
                continue;
            }
        };
        classified.skipped.push(file.skipped(code, reason));
    }
    if let Some((url, known)) = renamed.first() {
        let count = text::counted(renamed.len(), "such file");
        named.session.notice(format!(
            "{url} starts with all of {known}, which was converted, so only its further rows are added ({count})"
        ));
    }
    report_gone_source(named, &classified.new, &neighbours);
    Ok(classified)
}

/// Tells the user if a converted source has gone from a folder with new files, which may hold its rows again.
fn report_gone_source(named: &NamedFolder, new: &[Listed], neighbours: &Neighbours<'_>) {
    let folders = HashSet::<String>::from_iter(new.iter().map(|file| folder_of(&file.url()).to_owned()));
    let gone = folders.iter().filter_map(|folder| neighbours.emptied.get(&**folder));
    if let Some(gone) =
        gone.filter(|gone| !neighbours.holders.contains(&gone.lineage())).map(|gone| &gone.file.name).min()
    {
        let count = text::counted(new.len(), "new file");
        named.session.notice(format!(
            "{gone} has gone since it was converted, and its rows stay; the {count} must not hold them again"
        ));
    }
}

/// Finds the sources of an unfinished batch as they were then, except those that `--exclude` gives up.
pub async fn find_again(
    named: &NamedFolder,
    listed: &SourceList,
    sources: &[Recorded],
    table: &str,
) -> Result<Vec<Listed>> {
    let by_url = HashMap::<String, &Listed>::from_iter(listed.files.iter().map(|file| (file.url(), file)));
    let unchanged = |source: &Recorded| {
        by_url.get(&source.file.name).copied().filter(|file| file.entry.identity == source.file.identity)
    };
    let missing = Vec::from_iter(sources.iter().filter(|source| unchanged(source).is_none()).cloned());
    // They may have grown or been rotated, and SRC may have been moved as a whole.
    let history = ConvertedIndex::new(&missing, |_| false);
    let mut found = HashMap::new();
    for file in if missing.is_empty() { &[] } else { &listed.files[..] } {
        if let Some(PrefixMatch { known, length, .. }) = history.compare(file).await?.prefix_match {
            found.insert((&known.content, keys_of(&known.file.name)), (file, length));
        }
    }
    let mut files = Vec::new();
    for source in sources.iter().filter(|source| !source.is_empty) {
        let url = &source.file.name;
        match unchanged(source)
            .map(|file| (file, u64::MAX))
            .or_else(|| found.get(&(&source.content, keys_of(url))).copied())
        {
            Some((file, end)) => files.push(Listed { origin: source.origin.clone(), end, ..file.clone() }),
            None if named.settings.filter.excludes(url) => {
                named.session.warn(format!("{table} has only some of the rows of {url}, since it is excluded"))
            }
            None => {
                return Err(Error::failed(format!(
                    "a run was cut short while it wrote the rows of {url}, which has changed or is not under SRC; put it back, --exclude it to give up the rest of its rows, or delete {table} to convert afresh"
                )));
            }
        }
    }
    Ok(files)
}
