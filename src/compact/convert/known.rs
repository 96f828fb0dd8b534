//! Which sources were converted before. A file is known by its URL and identity, and failing that by its content.

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};

use super::sources::{Heap, Listed, PACKED};
use crate::compact::context::Context;
use crate::error::{Error, Kind, Result};
use crate::ingest;
use crate::model::file::Original;
use crate::model::summary::{Code, SkippedFile};
use crate::model::{run_id, text};

/// The `key=value` folders of a URL, which are a part of its rows.
fn keys_of(url: &str) -> Vec<&str> {
    url.rsplit('/').skip(1).filter(|folder| folder.contains('=')).collect()
}

/// The file's name, whether it is compressed or not.
fn stem_of(url: &str) -> &str {
    let name = url.rsplit('/').next().unwrap_or(url);
    PACKED.iter().find_map(|end| name.strip_suffix(end)).unwrap_or(name)
}

/// The first of the candidates whose rows the file has. It is read only if one of them may be.
async fn first_like<'a>(
    file: &Listed,
    candidates: impl IntoIterator<Item = &'a Original>,
) -> Result<Option<&'a Original>> {
    let url = file.url();
    let mut candidates =
        Vec::from_iter(candidates.into_iter().filter(|known| keys_of(&known.file.name) == keys_of(&url))).into_iter();
    let is_itself = |known: &&Original| known.file.name == url && known.file.identity == file.entry.identity;
    if candidates.len() == 0 || file.entry.archived || candidates.clone().any(|known| is_itself(&known)) {
        return Ok(candidates.find(is_itself));
    }
    let source = file.in_place();
    match tokio::task::spawn_blocking(move || ingest::unpacked_hash(&source)).await? {
        Err(error) if error.is(Kind::Corrupt) => Ok(None),
        hash => hash.map(|hash| candidates.find(|known| known.content == hash)),
    }
}

/// A notice of new sources that have the very bytes of others. Both are converted, as any reader of SRC would read both.
pub fn copies_among(converted: &[Original], new: &[Original]) -> Option<String> {
    let mut seen = HashMap::<_, _>::from_iter(
        converted.iter().map(|known| ((&known.content, keys_of(&known.file.name)), &known.file.name)),
    );
    let twins = new.iter().filter_map(|source| {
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
    pub new: Vec<Listed>,
    /// Files that were converted under another name or identity.
    pub aliases: Vec<Original>,
    pub known: u64,
    pub skipped: Vec<SkippedFile>,
}

enum Standing {
    New,
    Known,
    Alias(Original),
    Changed(String),
}

/// What was converted, by its URL; and by its stem; what is no longer as it was, by its size; and what is not there at all, by its folder.
struct Past<'a> {
    by_url: HashMap<&'a str, &'a Original>,
    by_stem: HashMap<&'a str, Vec<&'a Original>>,
    gone: HashMap<u64, Vec<&'a Original>>,
    emptied: HashMap<&'a str, &'a Original>,
}

fn folder_of(url: &str) -> &str {
    url.rsplit_once('/').map_or("", |(folder, _)| folder)
}

impl Past<'_> {
    async fn standing(&self, file: &Listed) -> Result<Standing> {
        let url = file.url();
        let own = self.by_url.get(&*url).copied();
        if own.is_some_and(|own| own.file.identity == file.entry.identity) {
            return Ok(Standing::Known);
        }
        // It may have been touched, moved, rotated as a log is, compressed or unpacked.
        let is_repacked = |known: &&Original| known.file.name.rsplit('/').next() != Some(&file.entry.name);
        let repacked = self.by_stem.get(stem_of(&url)).into_iter().flatten().copied().filter(is_repacked);
        let moved = self.gone.get(&file.entry.size).into_iter().flatten().copied();
        if let Some(known) = first_like(file, own.into_iter().chain(moved).chain(repacked.clone())).await? {
            return Ok(Standing::Alias(known.clone()));
        }
        if own.is_some() {
            return Ok(Standing::Changed("it has changed since it was converted, and its old rows stay".into()));
        }
        if let Some(known) = repacked.into_iter().find(|known| folder_of(&known.file.name) == folder_of(&url)) {
            return Ok(Standing::Changed(format!(
                "it is named after {}, which was converted, and its content differs",
                known.file.name
            )));
        }
        let is_ours = |url: &str| url.rsplit('/').next().and_then(run_id::of_name).is_some();
        let merged = self.emptied.get(folder_of(&url)).filter(|gone| is_ours(&url) || is_ours(&gone.file.name));
        Ok(merged.map_or(Standing::New, |gone| {
            Standing::Changed(format!(
                "a compaction or an undo may have made it of {}, which was converted and has gone",
                gone.file.name
            ))
        }))
    }
}

pub async fn sort_out(context: &Context, heap: &Heap, converted: &[Original]) -> Result<Sorted> {
    let (session, by_url) =
        (&context.session, HashMap::from_iter(converted.iter().map(|source| (&*source.file.name, source))));
    let listed = heap.files.iter().map(|file| (file.url(), Some(&file.entry.identity)));
    let present = HashMap::<_, _>::from_iter(listed.chain(heap.skipped.iter().map(|file| (file.path.clone(), None))));
    let mut past = Past { by_url, by_stem: HashMap::new(), gone: HashMap::new(), emptied: HashMap::new() };
    for source in converted {
        let found = present.get(&source.file.name);
        past.by_stem.entry(stem_of(&source.file.name)).or_default().push(source);
        if found != Some(&Some(&source.file.identity)) {
            past.gone.entry(source.file.size).or_default().push(source);
        }
        past.emptied.extend(found.is_none().then_some((folder_of(&source.file.name), source)));
    }
    let standings = Vec::from_iter(heap.files.iter().map(|file| past.standing(file)));
    let (mut sorted, now) = (Sorted::default(), session.actor.machine.now());
    for (file, standing) in heap.files.iter().zip(stream::iter(standings).buffered(8).try_collect::<Vec<_>>().await?) {
        let is_young = !context.settings.min_age.is_zero()
            && file.entry.modified.checked_add(context.settings.min_age).is_ok_and(|ripe| ripe > now);
        match standing {
            Standing::Known => sorted.known += 1,
            Standing::Alias(old) => {
                let reason = format!("it has the content of {}, which was converted", old.file.name);
                sorted
                    .skipped
                    .extend((old.file.name != file.url()).then(|| file.skipped(Code::AlreadyWritten, reason)));
                sorted.known += 1;
                sorted.aliases.push(file.as_converted(old.content));
            }
            Standing::Changed(reason) => sorted.skipped.push(file.skipped(Code::SourceChanged, reason)),
            Standing::New if file.entry.archived => {
                sorted.skipped.push(file.skipped(Code::Archived, "it must be restored first"))
            }
            Standing::New if is_young => {
                sorted.skipped.push(file.skipped(Code::TooYoung, "it is younger than --min-age"))
            }
            Standing::New if file.entry.size == 0 => sorted.skipped.push(file.skipped(Code::NotData, "it is empty")),
            Standing::New => sorted.new.push(file.clone()),
        }
    }
    let folders = HashSet::<String>::from_iter(sorted.new.iter().map(|file| folder_of(&file.url()).to_owned()));
    if let Some(gone) =
        folders.iter().filter_map(|folder| past.emptied.get(&**folder)).map(|gone| &gone.file.name).min()
    {
        let count = text::counted(sorted.new.len(), "new file");
        session.notice(format!(
            "{gone} has gone since it was converted, and its rows stay; the {count} must not hold them again"
        ));
    }
    Ok(sorted)
}

/// The sources of a batch that was cut short, but for those that `--exclude` gives up.
pub async fn find_again(context: &Context, heap: &Heap, sources: &[Original], table: &str) -> Result<Vec<Listed>> {
    let mut by_name = HashMap::<&str, Vec<&Listed>>::new();
    heap.files.iter().for_each(|file| by_name.entry(&file.entry.name).or_default().push(file));
    let by_url = HashMap::<String, &Listed>::from_iter(heap.files.iter().map(|file| (file.url(), file)));
    let mut files = Vec::new();
    'sources: for source in sources {
        let url = &source.file.name;
        // SRC may have been moved as a whole.
        let namesakes = by_name.get(url.rsplit('/').next().unwrap_or_default()).filter(|_| !by_url.contains_key(url));
        for file in by_url.get(url).into_iter().chain(namesakes.into_iter().flatten()) {
            if first_like(file, [source]).await?.is_some() {
                files.push((*file).clone());
                continue 'sources;
            }
        }
        if !context.settings.filter.excludes(url) {
            return Err(Error::failed(format!(
                "a run was cut short while it wrote the rows of {url}, which has changed or is not under SRC; put it back, --exclude it to give up the rest of its rows, or delete {table} to convert afresh"
            )));
        }
        context.session.warn(format!("{table} has only some of the rows of {url}, since it is excluded"));
    }
    Ok(files)
}
