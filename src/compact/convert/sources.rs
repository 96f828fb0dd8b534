//! The files under SRC, and which of them are new.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};

use crate::compact::context::Context;
use crate::compact::doubles;
use crate::config::dates;
use crate::config::filter::NULL_FOLDER;
use crate::error::{Error, Result};
use crate::ingest;
use crate::model::file::{Entry, FileRef, Original};
use crate::model::names::{self, Role};
use crate::model::summary::{Code, SkippedFile};
use crate::model::{run_id, text};
use crate::scratch::Source;
use crate::store::ranged::{self, RangedFile};
use crate::store::{Location, Read, folders_of};
use crate::table::discover::table_root;
use crate::table::markers;

/// What lies beside data, and is never taken for it. Anything else is known by its content.
const PAPERS: [&str; 17] = [
    "md", "rst", "pdf", "html", "png", "jpg", "sql", "py", "sh", "yaml", "yml", "toml", "md5", "sha256", "avsc",
    "ipynb", "ddl",
];
const PACKED: [&str; 3] = [".gz", ".zst", ".zstd"];

#[derive(Clone)]
pub struct Listed {
    pub place: Location,
    pub entry: Arc<Entry>,
    /// Where SRC's table starts in the folder.
    root: usize,
}

impl Listed {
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
        let pair =
            |folder: &str| dates::key_value(folder).map(|(key, value)| (key, Some(value).filter(|_| !is_null(folder))));
        folders_of(&self.place.folder[self.root..]).into_iter().filter_map(pair).collect()
    }

    /// About the bytes that its rows take once they are read.
    pub fn weight(&self) -> u64 {
        let is_plain =
            names::is_text_data(&self.entry.name) && !PACKED.iter().any(|end| self.entry.name.ends_with(end));
        self.entry.size * if is_plain { 1 } else { 3 }
    }

    pub fn as_converted(&self, content: String) -> Original {
        Original { file: FileRef { name: self.url(), ..(&*self.entry).into() }, content }
    }

    pub fn skipped(&self, code: Code, reason: impl Into<String>) -> SkippedFile {
        SkippedFile::new(&self.url(), code, reason)
    }

    /// Whether it has the rows of a file that was converted. Its folders are a part of those.
    pub async fn is_like(&self, converted: &Original) -> Result<bool> {
        let keyed = |url: &'_ str| {
            Vec::from_iter(url.rsplit('/').skip(1).filter(|folder| folder.contains('=')).map(str::to_owned))
        };
        let is_same = converted.file.name == self.url() && converted.file.identity == self.entry.identity;
        let may_be = self.entry.size == converted.file.size
            && !self.entry.archived
            && keyed(&self.url()) == keyed(&converted.file.name);
        Ok(is_same || (may_be && ranged::content_hash(&self.place, &self.entry).await? == converted.content))
    }
}

#[derive(Default)]
pub struct Heap {
    /// In the order of their paths.
    pub files: Vec<Listed>,
    pub skipped: Vec<SkippedFile>,
}

fn is_paper(name: &str) -> bool {
    let lower = name.to_ascii_lowercase();
    let (stem, extension) = lower.rsplit_once('.').unwrap_or((&lower, ""));
    PAPERS.contains(&extension) || (["readme", "license", "licence"].contains(&stem) && matches!(extension, "" | "txt"))
}

/// A folder's files, and the folders in it.
async fn visit(context: &Arc<Context>, place: Location, only: Option<&str>) -> Result<(Heap, Vec<Location>)> {
    let (top, filter, listing) = (&context.session.top, &context.settings.filter, place.list().await?);
    let (root, url) = (table_root(&top.folder).len(), |name: &str| place.store.url(&place.key(name)));
    if let Some(name) = only {
        let found = listing.files.iter().filter(|entry| entry.name == name);
        let files = found.map(|entry| Listed { place: place.clone(), entry: entry.clone(), root }).collect();
        return Ok((Heap { files, skipped: Vec::new() }, Vec::new()));
    }
    if let Some(reason) = markers::refusal_of(&place, &listing).await? {
        return Err(not_plain(&reason));
    }
    let partition = context.session.table_of(&place).partition_at(&place);
    let doubles = match listing.entries().any(|entry| run_id::of_name(&entry.name).is_some()) {
        true => doubles::of_outputs(context, &partition, &listing).await?,
        false => Default::default(),
    };
    if let Some(evidence) =
        doubles.unsettled.or(doubles.replayed.first().map(|name| format!("{name}: {}", doubles::REPLAYED)))
    {
        return Err(Error::failed(format!(
            "{} holds rows twice: {evidence}. Let its compaction end, or run `lakepress recover` on it",
            place.url()
        )));
    }
    let (hidden, mut heap) = (markers::uncommitted(&place, &listing).await?, Heap::default());
    let is_excluded = |name: &str| filter.excludes(&place.key(name)[top.folder.len()..]);
    for entry in &listing.files {
        let (name, file) = (&entry.name, Listed { place: place.clone(), entry: entry.clone(), root });
        let looks_like_data = || {
            name.strip_prefix('_').is_some_and(|rest| names::is_text_data(rest) || names::role(rest) == Role::Parquet)
        };
        match names::role(name) {
            _ if is_excluded(name) => heap.skipped.push(file.skipped(Code::Excluded, "--exclude matches it")),
            Role::Hidden if looks_like_data() => {
                heap.skipped.push(file.skipped(Code::NotData, "readers skip a name that starts with _"))
            }
            Role::Hidden => {}
            _ if hidden.contains(name) => {
                heap.skipped.push(file.skipped(Code::Uncommitted, "a commit marker hides it from readers"))
            }
            _ if is_paper(name) => heap.skipped.push(file.skipped(Code::NotData, "its name says that it is not data")),
            _ => heap.files.push(file),
        }
    }
    let is_visible =
        |name: &&String| !name.starts_with('.') && (!name.starts_with('_') || name.contains('=')) && !is_excluded(name);
    let links = listing.links.iter().filter(is_visible).map(|name| (name, "it is a link, which is not followed"));
    let unread = links.chain(listing.unnameable.iter().filter(is_visible).map(|name| (name, "its name is not UTF-8")));
    heap.skipped.extend(unread.map(|(name, reason)| SkippedFile::new(&url(name), Code::Unsupported, reason)));
    Ok((heap, listing.folders.iter().filter(is_visible).map(|name| place.at(place.key(&format!("{name}/")))).collect()))
}

fn not_plain(refusal: &str) -> Error {
    let what = refusal.split(';').next().unwrap_or_default();
    Error::usage(format!("{what}; convert reads only plain folders, so export it with its own engine"))
}

/// All that lies under the session's location, or `only` one file of it.
pub async fn list(context: &Arc<Context>, only: Option<&str>) -> Result<Heap> {
    let top = &context.session.top;
    if let Some(reason) = if only.is_none() { markers::refusal_above(top).await? } else { None } {
        return Err(not_plain(&reason));
    }
    let (mut heap, mut level) = (Heap::default(), vec![top.clone()]);
    while !level.is_empty() {
        let visits = Vec::from_iter(level.drain(..).map(|place| visit(context, place, only)));
        for (found, folders) in stream::iter(visits).buffered(16).try_collect::<Vec<_>>().await? {
            heap.files.extend(found.files);
            heap.skipped.extend(found.skipped);
            level.extend(folders);
        }
    }
    heap.files.sort_by(|a, b| (&a.place.folder, &a.entry.name).cmp(&(&b.place.folder, &b.entry.name)));
    Ok(heap)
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

/// What was converted, by its URL; and what of that is not in the heap, by its size and by its folder.
struct Past<'a> {
    by_url: HashMap<&'a str, &'a Original>,
    gone: HashMap<u64, Vec<&'a Original>>,
    emptied: HashMap<&'a str, &'a Original>,
}

fn folder_of(url: &str) -> &str {
    url.rsplit_once('/').map_or("", |(folder, _)| folder)
}

impl Past<'_> {
    async fn standing(&self, file: &Listed) -> Result<Standing> {
        let url = file.url();
        if let Some(converted) = self.by_url.get(&*url) {
            return Ok(match converted.file.identity == file.entry.identity {
                true => Standing::Known,
                false if file.is_like(converted).await? => Standing::Alias((*converted).clone()),
                false => Standing::Changed("it has changed since it was converted, and its old rows stay".into()),
            });
        }
        for converted in self.gone.get(&file.entry.size).into_iter().flatten() {
            if file.is_like(converted).await? {
                return Ok(Standing::Alias((*converted).clone()));
            }
        }
        // Logs are compressed when they are rotated.
        if let Some(converted) = PACKED.iter().find_map(|end| self.by_url.get(url.strip_suffix(end)?)) {
            let source = file.in_place();
            let is_same = tokio::task::spawn_blocking(move || ingest::unpacked_hash(&source))
                .await?
                .is_ok_and(|hash| hash == converted.content);
            let changed = || {
                Standing::Changed(format!(
                    "it is named after {}, which was converted, and its content differs",
                    converted.file.name
                ))
            };
            return Ok(if is_same { Standing::Alias((*converted).clone()) } else { changed() });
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
    let present = HashSet::<String>::from_iter(
        heap.files.iter().map(Listed::url).chain(heap.skipped.iter().map(|file| file.path.clone())),
    );
    let mut past = Past { by_url, gone: HashMap::new(), emptied: HashMap::new() };
    for source in converted.iter().filter(|source| !present.contains(&source.file.name)) {
        past.gone.entry(source.file.size).or_default().push(source);
        past.emptied.insert(folder_of(&source.file.name), source);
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
                let is_packed = old.file.size != file.entry.size;
                sorted.aliases.push(file.as_converted(if is_packed {
                    ranged::content_hash(&file.place, &file.entry).await?
                } else {
                    old.content
                }));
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
            if file.is_like(source).await? {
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
