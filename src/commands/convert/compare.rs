//! Compares a file's content with the sources that were converted: it may be one of them, or start with one.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::spill::{Hasher, Source};
use lakepress_ingest::source::content::{Content, HEAD_BYTES};
use lakepress_ingest::source::{self, Format, read_error};

use super::sources::{COMPRESSED_EXTENSIONS, Listed};
use crate::table::plain::ledger::{self, Recorded};

/// Returns the `key=value` folders of a URL, whose values are a part of the file's rows.
pub fn keys_of(url: &str) -> Vec<&str> {
    url.rsplit('/').skip(1).filter(|folder| folder.contains('=')).collect()
}

pub fn name_of(url: &str) -> &str {
    url.rsplit('/').next().unwrap_or(url)
}

pub fn folder_of(url: &str) -> &str {
    url.rsplit_once('/').map_or("", |(folder, _)| folder)
}

/// Returns the file's name without the extension of its compression.
pub fn stem_of(url: &str) -> &str {
    COMPRESSED_EXTENSIONS.iter().find_map(|end| name_of(url).strip_suffix(end)).unwrap_or(name_of(url))
}

/// A converted source whose bytes are all found at the start of a file.
pub struct PrefixMatch<'a> {
    pub known: &'a Recorded,
    /// The length of that source, once decompressed.
    pub length: u64,
    /// True if any further bytes of the file start a new row.
    pub is_between_rows: bool,
}

#[derive(Default)]
pub struct Comparison<'a> {
    /// The longest converted source that the file starts with.
    pub prefix_match: Option<PrefixMatch<'a>>,
    /// The hashes and length of the whole file, if it had to be read.
    pub content: Content,
}

/// The converted sources, indexed by everything that may connect a file to one of them.
#[derive(Default)]
pub struct ConvertedIndex<'a> {
    /// The source that each URL last held.
    pub by_url: HashMap<&'a str, &'a Recorded>,
    /// The longest version of each lineage. A lineage is a source with its copies and its grown versions.
    pub longest: BTreeMap<u64, &'a Recorded>,
    /// The lineages that have grown, or are no longer as they were.
    may_move: HashSet<u64>,
    by_stem: HashMap<&'a str, Vec<&'a Recorded>>,
    /// The sources that may turn up under any name, by the hashes of their heads. `head_lengths` has the lengths of
    /// those heads.
    by_head: HashMap<&'a str, Vec<&'a Recorded>>,
    head_lengths: BTreeSet<u64>,
    /// A version 1 ledger has no heads, so such sources are indexed by size, and by name up to the first dot.
    by_size: HashMap<u64, Vec<&'a Recorded>>,
    by_first_word: HashMap<&'a str, Vec<&'a Recorded>>,
}

async fn blocking<T: Default + Send + 'static>(
    file: &Listed,
    read: impl FnOnce(Arc<dyn Source>) -> Result<T> + Send + 'static,
) -> Result<T> {
    let source = file.in_place();
    match tokio::task::spawn_blocking(move || read(source)).await? {
        // The damage is reported when the file is read as a new source.
        Err(error) if error.is(Kind::Corrupt) => Ok(T::default()),
        result => result,
    }
}

/// Returns the file's content at each of these lengths and at its end, and whether a row ends there.
fn prefixes(source: &Arc<dyn Source>, lengths: BTreeSet<u64>) -> Result<Vec<(Content, bool)>> {
    let format = source::format_of(&**source)?;
    let mut bytes = source::measured(source)?;
    let prefix = |length: u64| {
        bytes.read_to(length)?;
        Ok((bytes.content(), format == Format::Avro || (format == Format::Text && bytes.is_between_records()?)))
    };
    lengths.into_iter().chain([u64::MAX]).map(prefix).collect::<std::io::Result<_>>().map_err(read_error)
}

/// Returns true if two files have the same bytes, once decompressed.
pub async fn have_same_content(a: &Listed, b: &Listed) -> Result<bool> {
    let hash = async |file| {
        Ok::<_, Error>(
            blocking(file, |source| prefixes(&source, BTreeSet::new())).await?.pop().map(|(content, _)| content.hash),
        )
    };
    Ok(hash(a).await?.zip(hash(b).await?).is_some_and(|(a, b)| a == b))
}

/// Finds the longest candidate that the file starts with, or the earlier of two that are equally long. It does not read
/// the file if there is no candidate.
async fn compare<'a>(file: &Listed, mut candidates: Vec<&'a Recorded>) -> Result<Comparison<'a>> {
    let url = file.url();
    candidates.retain(|known| keys_of(&known.file.name) == keys_of(&url));
    if candidates.is_empty() || file.entry.is_archived() {
        return Ok(Comparison::default());
    }
    let lengths = candidates.iter().map(|known| known.likely_length()).collect();
    let prefixes = blocking(file, move |source| prefixes(&source, lengths)).await?;
    let by_hash = HashMap::<_, _>::from_iter(
        prefixes.iter().map(|(content, is_between)| (&content.hash, (content.length, *is_between))),
    );
    let prefix_match = |known: &'a Recorded| {
        by_hash.get(&known.content).map(|&(length, is_between_rows)| PrefixMatch { known, length, is_between_rows })
    };
    let prefix_match =
        candidates.into_iter().rev().filter_map(prefix_match).max_by_key(|prefix_match| prefix_match.length);
    Ok(Comparison { prefix_match, content: prefixes.last().map(|(content, _)| content.clone()).unwrap_or_default() })
}

impl<'a> ConvertedIndex<'a> {
    /// Builds the index. `is_there` tells whether a source is still as it was. A copy of such a source is a new source,
    /// as it is to any reader of SRC.
    pub fn new(converted: &'a [Recorded], is_there: impl Fn(&Recorded) -> bool) -> Self {
        let mut history = Self { longest: ledger::longest(converted), ..Self::default() };
        let may_move = converted.iter().filter(|source| source.start() > 0 || !is_there(source));
        let may_move = HashSet::<u64>::from_iter(may_move.map(Recorded::lineage));
        for source in converted {
            history.by_url.insert(&source.file.name, source);
            history.by_stem.entry(stem_of(&source.file.name)).or_default().push(source);
        }
        for (_, &source) in
            history.longest.iter().filter(|(lineage, source)| may_move.contains(*lineage) && !source.is_empty)
        {
            if let Some(head) = &source.head {
                history.by_head.entry(head).or_default().push(source);
                history.head_lengths.insert(source.likely_length().min(HEAD_BYTES));
            } else {
                history.by_size.entry(source.file.size).or_default().push(source);
                history
                    .by_first_word
                    .entry(name_of(&source.file.name).split('.').next().unwrap_or_default())
                    .or_default()
                    .push(source);
            }
        }
        Self { may_move, ..history }
    }

    /// Returns the sources whose names differ from the file's only in the extension of their compression.
    pub fn recompressed(&self, file: &Listed) -> impl DoubleEndedIterator<Item = &'a Recorded> {
        let namesakes = self.by_stem.get(stem_of(&file.entry.name)).into_iter().flatten().copied();
        namesakes.filter(|known| name_of(&known.file.name) != file.entry.name)
    }

    /// Finds the converted source that the file starts with. The file may have been touched, moved, compressed,
    /// decompressed or appended to, as happens to a rotated log.
    pub async fn compare(&self, file: &Listed) -> Result<Comparison<'a>> {
        let name = &file.entry.name;
        let mut candidates =
            Vec::from_iter(self.by_url.get(&*file.url()).copied().into_iter().chain(self.recompressed(file)));
        let words = name.match_indices(['.', '-', '_']).map(|(end, _)| &name[..end]);
        let named = words.filter_map(|word| self.by_first_word.get(word));
        candidates.extend(self.by_size.get(&file.entry.size).into_iter().chain(named).flatten());
        if !self.by_head.is_empty() && !file.entry.is_archived() {
            let read_head = |source| {
                let mut head = Vec::new();
                source::measured(&source)?.take(HEAD_BYTES).read_to_end(&mut head).map_err(read_error)?;
                Ok(head)
            };
            let head = blocking(file, read_head).await?;
            let mut hasher = Box::<Hasher>::default();
            let mut hashed = 0;
            for &length in self.head_lengths.range(..=head.len() as u64) {
                hasher.add(&head[hashed..length as usize]);
                hashed = length as usize;
                candidates.extend(self.by_head.get(&*hasher.finish()).into_iter().flatten());
            }
        }
        let longest = Vec::from_iter(candidates.iter().filter_map(|known| self.longest.get(&known.lineage()).copied()));
        let mut found = compare(file, [candidates, longest].concat()).await?;
        // A file in another folder that merely starts as an untouched source does is a source of its own.
        if let Some(PrefixMatch { known, length, .. }) = found.prefix_match {
            let is_elsewhere = folder_of(&known.file.name) != folder_of(&file.url());
            if length < found.content.length && is_elsewhere && !self.may_move.contains(&known.lineage()) {
                found.prefix_match = None;
            }
        }
        Ok(found)
    }
}
