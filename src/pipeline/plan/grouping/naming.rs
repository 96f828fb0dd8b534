//! Enforces the two rules about names, which `--any-names` lifts. A file is merged away only if no job will write its
//! name again, and only with files whose names have the same words.

use std::collections::BTreeMap;

use lakepress_core::file::DataFile;

use crate::model::group::Group;
use crate::model::summary::Named;
use crate::model::{names, run_id};

/// The rules as they apply to the files of one partition.
#[derive(Clone, Copy)]
pub struct Rules {
    has_hashes: bool,
}

fn words(file: &DataFile) -> Vec<&str> {
    let name = &file.entry.name;
    match &file.metadata.tag {
        Some(tag) if run_id::of_name(name) == Some(&tag.run) => {
            names::words_of_output(name, tag.witnesses.iter().map(|witness| witness.file.name.as_str()))
        }
        _ => names::words(name),
    }
}

/// Divides a class by the words in its files' names.
pub fn by_words(files: Vec<DataFile>) -> Vec<Vec<DataFile>> {
    let mut parts = BTreeMap::<_, Vec<_>>::new();
    for file in files {
        parts.entry(words(&file).join("/")).or_default().push(file);
    }
    parts.into_values().collect()
}

impl Rules {
    pub fn among(files: &[DataFile]) -> Self {
        Self { has_hashes: files.iter().any(|file| names::has_hash(&file.entry.name)) }
    }

    pub fn may_remove(self, file: &DataFile) -> bool {
        names::is_written_once(&file.entry.name, self.has_hashes)
    }

    /// Says how a merge of these files would break a rule, if it would.
    pub fn breach(self, files: &[DataFile]) -> Option<Named> {
        let mut kept = files.iter().filter(|file| !self.may_remove(file));
        if let Some(file) = kept.next() {
            let reason = format!("{} may say what its rows are, or be written again", file.entry.name);
            return Some(Named { files: 1 + kept.count() as u64, reason });
        }
        let (first, own) = files.first().map(|first| (first, words(first)))?;
        let other = files.iter().find(|file| words(file) != own)?;
        let reason = format!("{} and {} differ in their words", first.entry.name, other.entry.name);
        Some(Named { files: files.len() as u64, reason })
    }

    /// Returns the reason of the first group that breaks a rule, with the number of files in all such groups.
    pub fn breaches(self, groups: &[Group]) -> Option<Named> {
        let add = |first: Named, more: Named| Named { files: first.files + more.files, ..first };
        groups.iter().filter_map(|group| self.breach(&group.files)).reduce(add)
    }
}
