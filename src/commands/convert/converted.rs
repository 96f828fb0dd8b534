//! Which rows of which sources are new. A file is known by its URL and identity, and failing that by its content.

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};
use lakepress_core::error::{Error, Result};
use lakepress_core::text;
use lakepress_ingest::source::content::{Content, HEAD_BYTES};

use super::active_writers::Writers;
use super::compare::{self, Comparison, Likeness, Past, folder_of, keys_of, name_of, stem_of};
use super::sources::{Listed, SourceList};
use crate::model::run_id;
use crate::model::summary::{Code, SkippedFile};
use crate::table::plain::folder::NamedFolder;
use crate::table::plain::ledger::{Origin, Recorded};

/// So many files may sort between one and its packed form.
const NAMESAKES: usize = 16;

fn is_packed_from(file: &Listed, plain: &Listed) -> bool {
    stem_of(&file.entry.name) == plain.entry.name && file.place.folder == plain.place.folder
}

/// A notice of new sources that have the very bytes of others. Both are converted, as any reader of SRC would read both.
pub fn copies_among(converted: &[Recorded], new: &[Recorded]) -> Option<String> {
    let mut seen = HashMap::<_, _>::from_iter(
        converted.iter().map(|known| ((&known.content, keys_of(&known.file.name)), &known.file.name)),
    );
    let twins = new.iter().filter(|source| !source.is_empty).filter_map(|source| {
        Some((&source.file.name, seen.insert((&source.content, keys_of(&source.file.name)), &source.file.name)?))
    });
    let twins = Vec::from_iter(twins);
    let (copy, original) = twins.first()?;
    Some(format!(
        "{copy} has the same content as {original} ({} in all), and the table gets the rows of both; keep copies out of SRC, or --exclude them",
        text::counted(twins.len(), "such file")
    ))
}

#[derive(Default)]
pub struct Sorted {
    /// Those that have grown among them.
    pub new: Vec<Listed>,
    /// Files that were converted under another name or identity.
    pub aliases: Vec<Recorded>,
    pub known: u64,
    pub skipped: Vec<SkippedFile>,
}

enum Standing<'a> {
    New,
    Known(&'a Recorded),
    Alias(&'a Recorded, Content),
    /// It has so many bytes of that source, and so many in all.
    Grown(&'a Recorded, [u64; 2]),
    /// It has the name of that source, and other content. That is new if the source has moved on, as a rotated log has.
    Replaced(&'a Recorded, Content),
    Changed(String),
    /// It has changed since it was listed.
    Unsteady,
}

async fn standing<'a>(past: &Past<'a>, file: &Listed) -> Result<Standing<'a>> {
    let url = file.url();
    let own = past.by_url.get(&*url).copied();
    if let Some(own) = own.filter(|own| own.file.identity == file.entry.identity) {
        return Ok(Standing::Known(own));
    }
    let Comparison { likeness, content } = match past.compare(file).await {
        Err(error) if error.is_stale() => return Ok(Standing::Unsteady),
        compared => compared?,
    };
    let namesake = own.or_else(|| past.repacked(file).rfind(|known| folder_of(&known.file.name) == folder_of(&url)));
    Ok(match (likeness, namesake) {
        (Some(Likeness { known, length, .. }), _) if length == content.length => Standing::Alias(known, content),
        (Some(Likeness { known, length, is_between_rows }), _) if !known.is_empty => {
            let longest = past.longest.get(&known.lineage()).filter(|longest| longest.length > Some(length));
            match longest {
                Some(longest) => Standing::Changed(format!(
                    "it starts as {} does, which was converted, and has only some of its rows",
                    longest.file.name
                )),
                None if is_between_rows => Standing::Grown(known, [length, content.length]),
                None => Standing::Changed(
                    "its last row was unfinished when it was converted, and stays as it was then".into(),
                ),
            }
        }
        (_, Some(known)) if !known.is_empty => Standing::Replaced(known, content),
        _ => Standing::New,
    })
}

/// What the other files decide about each.
struct Neighbours<'a> {
    /// The lineages whose rows some file has.
    holders: HashSet<u64>,
    /// For each lineage, the shortest of the files that have grown from it, which alone adds rows in this run.
    next: HashMap<u64, (u64, usize)>,
    /// A source that is not there at all, by its folder.
    emptied: HashMap<&'a str, &'a Recorded>,
}

impl<'a> Neighbours<'a> {
    fn of(standings: &[Standing<'a>], gone: impl Iterator<Item = &'a Recorded>) -> Self {
        let emptied = gone.map(|source| (folder_of(&source.file.name), source)).collect();
        let mut neighbours = Self { holders: HashSet::new(), next: HashMap::new(), emptied };
        for (index, standing) in standings.iter().enumerate() {
            if let Standing::Known(known) | Standing::Alias(known, _) | Standing::Grown(known, _) = standing {
                neighbours.holders.insert(known.lineage());
            }
            if let Standing::Grown(known, [_, length]) = standing {
                let next = neighbours.next.entry(known.lineage()).or_insert((*length, index));
                *next = (*length, index).min(*next);
            }
        }
        neighbours
    }

    /// Why the rows of a file that is not known by its content may be in the table all the same.
    fn doubt(&self, url: &str, standing: &Standing<'_>) -> Option<String> {
        match standing {
            Standing::Changed(reason) => Some(reason.clone()),
            Standing::Replaced(known, content) => {
                let starts_alike = content.length >= HEAD_BYTES && known.head.as_ref() == Some(&content.head);
                match known.file.name == url {
                    _ if self.holders.contains(&known.lineage()) && !starts_alike => None,
                    true => Some("it has changed since it was converted, and its old rows stay".into()),
                    false => Some(format!(
                        "it is named after {}, which was converted, and its content differs",
                        known.file.name
                    )),
                }
            }
            Standing::New => {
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

pub async fn sort_out(
    named: &NamedFolder,
    heap: &SourceList,
    converted: &[Recorded],
    writers: &Writers,
) -> Result<Sorted> {
    let listed = heap.files.iter().map(|file| (file.url(), Some(&file.entry.identity)));
    let present = HashMap::<_, _>::from_iter(listed.chain(heap.skipped.iter().map(|file| (file.path.clone(), None))));
    let past = Past::new(converted, |source| present.get(&source.file.name) == Some(&Some(&source.file.identity)));
    let standings = Vec::from_iter(heap.files.iter().map(|file| standing(&past, file)));
    let standings: Vec<_> = stream::iter(standings).buffered(16).try_collect().await?;
    let neighbours =
        Neighbours::of(&standings, converted.iter().filter(|source| !present.contains_key(&source.file.name)));
    let mut sorted = Sorted::default();
    let mut renamed = Vec::new();
    for (index, (file, standing)) in heap.files.iter().zip(standings).enumerate() {
        let url = file.url();
        let doubt = neighbours.doubt(&url, &standing);
        let (code, reason) = match standing {
            Standing::Known(_) => {
                sorted.known += 1;
                continue;
            }
            Standing::Alias(old, content) => {
                let origin = Some(Origin { lineage: old.lineage(), start: old.start() });
                sorted.known += 1;
                sorted
                    .aliases
                    .push(Listed { origin, ..file.clone() }.as_recorded(Content { is_empty: old.is_empty, ..content }));
                if old.file.name == url {
                    continue;
                }
                (Code::AlreadyWritten, format!("it has the content of {}, which was converted", old.file.name))
            }
            Standing::Unsteady => (Code::TooYoung, "it is being written".into()),
            _ if let Some(reason) = writers.at_work_on(file) => (Code::TooYoung, reason.into()),
            _ if let Some(reason) = doubt => (Code::SourceChanged, reason),
            _ if file.entry.is_archived() => (Code::Archived, "it must be restored first".into()),
            _ if let Some(reason) = writers.may_go_on_with(file).await? => (Code::TooYoung, reason.into()),
            _ if file.entry.size == 0 => (Code::NotData, "it is empty".into()),
            Standing::Grown(known, _) if neighbours.next[&known.lineage()].1 != index => {
                (Code::TooYoung, format!("another file has grown from {} too, and goes first", known.file.name))
            }
            Standing::Grown(known, [start, _]) => {
                renamed.extend((known.file.name != url).then_some((url, &known.file.name)));
                sorted.new.push(Listed { origin: Some(Origin { lineage: known.lineage(), start }), ..file.clone() });
                continue;
            }
            // The plain file sorts first, and stays beside the packed one while that is made.
            _ if let Some(plain) =
                sorted.new.iter().rev().take(NAMESAKES).find(|other| is_packed_from(file, other))
                && compare::are_alike(plain, file).await? =>
            {
                (Code::AlreadyWritten, format!("it has the content of {}", plain.url()))
            }
            _ => {
                sorted.new.push(file.clone());
                continue;
            }
        };
        sorted.skipped.push(file.skipped(code, reason));
    }
    if let Some((url, known)) = renamed.first() {
        let count = text::counted(renamed.len(), "such file");
        named.session.notice(format!(
            "{url} starts with all of {known}, which was converted, so only its further rows are added ({count})"
        ));
    }
    let folders = HashSet::<String>::from_iter(sorted.new.iter().map(|file| folder_of(&file.url()).to_owned()));
    let gone = folders.iter().filter_map(|folder| neighbours.emptied.get(&**folder));
    if let Some(gone) =
        gone.filter(|gone| !neighbours.holders.contains(&gone.lineage())).map(|gone| &gone.file.name).min()
    {
        let count = text::counted(sorted.new.len(), "new file");
        named.session.notice(format!(
            "{gone} has gone since it was converted, and its rows stay; the {count} must not hold them again"
        ));
    }
    Ok(sorted)
}

/// The sources of a batch that was cut short, as they were then, but for those that `--exclude` gives up.
pub async fn find_again(
    named: &NamedFolder,
    heap: &SourceList,
    sources: &[Recorded],
    table: &str,
) -> Result<Vec<Listed>> {
    let by_url = HashMap::<String, &Listed>::from_iter(heap.files.iter().map(|file| (file.url(), file)));
    let unchanged = |source: &Recorded| {
        by_url.get(&source.file.name).copied().filter(|file| file.entry.identity == source.file.identity)
    };
    let missing = Vec::from_iter(sources.iter().filter(|source| unchanged(source).is_none()).cloned());
    // They may have grown or been rotated, and SRC may have been moved as a whole.
    let past = Past::new(&missing, |_| false);
    let mut found = HashMap::new();
    for file in if missing.is_empty() { &[] } else { &heap.files[..] } {
        if let Some(Likeness { known, length, .. }) = past.compare(file).await?.likeness {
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
