//! Selects the partitions and files that a run looks at, by `--partitions`, `--since`, `--until` and `--exclude`.

use std::cmp::Ordering;

use globset::{GlobBuilder, GlobMatcher};
use lakepress_core::file::NULL_FOLDER;
use lakepress_core::text_file::composed;

use super::dates::{self, Period};

/// One term of `--partitions`, such as `region=eu|us`.
#[derive(Clone, Debug)]
pub struct Condition {
    pub key: String,
    accepts: &'static [Ordering],
    values: Vec<String>,
}

const OPERATORS: [(&str, &[Ordering]); 7] = [
    (">=", &[Ordering::Greater, Ordering::Equal]),
    ("<=", &[Ordering::Less, Ordering::Equal]),
    ("!=", &[Ordering::Less, Ordering::Greater]),
    ("==", &[Ordering::Equal]),
    ("=", &[Ordering::Equal]),
    (">", &[Ordering::Greater]),
    ("<", &[Ordering::Less]),
];

impl Condition {
    pub fn parse_list(text: &str) -> Result<Vec<Self>, String> {
        let parse = |term: &str| {
            let (key, rest) = term.split_at(term.find(['<', '>', '=', '!'])?);
            let (operator, accepts) = OPERATORS.into_iter().find(|(operator, _)| rest.starts_with(operator))?;
            let values: Vec<_> = rest[operator.len()..].split('|').map(|value| value.trim().to_owned()).collect();
            let is_whole = !key.trim().is_empty()
                && values.iter().all(|value| !value.is_empty() && !value.starts_with(['<', '>', '=']));
            is_whole.then(|| Self { key: key.trim().to_owned(), accepts, values })
        };
        let wrong = |term: &str| format!("\"{term}\" is not a condition such as dt>=2025-12-01 or region=eu|us");
        text.split(',').map(|term| parse(term).ok_or_else(|| wrong(term))).collect()
    }

    /// Returns the condition that selects exactly this `key=value` folder.
    pub fn of_folder(folder: &str) -> Option<Self> {
        dates::key_value(folder).map(|(key, value)| Self { key, accepts: &[Ordering::Equal], values: vec![value] })
    }

    pub fn holds_for(&self, folder: &str) -> bool {
        let Some((_, value)) = dates::key_value(folder).filter(|(key, _)| *key == self.key) else { return false };
        let is_negation = self.accepts == [Ordering::Less, Ordering::Greater];
        if value == NULL_FOLDER && !is_negation && self.accepts != [Ordering::Equal] {
            return false;
        }
        let accepts = |wanted: &String| {
            let ordering = match (value.parse::<i128>(), wanted.parse::<i128>()) {
                (Ok(value), Ok(wanted)) => value.cmp(&wanted),
                // A value may be given as it is written in the folder's name, with its escapes.
                _ if folder.split_once('=').is_some_and(|(_, escaped)| escaped == wanted) => Ordering::Equal,
                _ => value.cmp(wanted),
            };
            self.accepts.contains(&ordering)
        };
        if is_negation { self.values.iter().all(accepts) } else { self.values.iter().any(accepts) }
    }
}

pub fn glob(text: &str) -> Result<GlobMatcher, String> {
    let pattern = text.trim_start_matches("./").trim_end_matches('/');
    GlobBuilder::new(&composed(pattern))
        .build()
        .map(|glob| glob.compile_matcher())
        .map_err(|cause| cause.kind().to_string())
}

#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub conditions: Vec<Condition>,
    pub since: Option<Period>,
    pub until: Option<Period>,
    pub exclude: Vec<GlobMatcher>,
    /// The store keys of the folders that belong to another `[[table]]`.
    pub other_tables: Vec<String>,
    /// True if the table need not have dates for `since` and `until`, as when a glob has found it.
    pub allows_undated: bool,
    /// True if the table need not have the keys of the conditions, as when it is one of several.
    pub allows_unkeyed: bool,
    /// The prefix that is put before each path that `exclude` is tried on.
    pub base: String,
}

impl Filter {
    pub fn is_dated(&self) -> bool {
        self.since.is_some() || self.until.is_some()
    }

    /// Returns true if the partition is selected. `folders` lead from the table's root to the partition.
    pub fn selects(&self, folders: &[&str]) -> bool {
        self.conditions.iter().all(|condition| folders.iter().any(|folder| condition.holds_for(folder)))
            && (!self.is_dated() || dates::of_partition(folders).is_some_and(|period| self.overlaps(period)))
    }

    /// Returns true if these first folders of a path show that no partition below them is selected.
    pub fn rules_out(&self, folders: &[&str]) -> bool {
        let fails = |condition: &Condition| {
            let has_key = |folder: &&str| dates::key_value(folder).is_some_and(|(key, _)| key == condition.key);
            folders.iter().any(has_key) && !folders.iter().any(|folder| condition.holds_for(folder))
        };
        self.conditions.iter().any(fails) || dates::of_partition(folders).is_some_and(|period| !self.overlaps(period))
    }

    fn overlaps(&self, period: Period) -> bool {
        self.since.is_none_or(|since| period.end > since.start)
            && self.until.is_none_or(|until| period.start < until.end)
    }

    /// Returns true if a glob matches the whole path, or any tail of it. To leave too much alone is the safe mistake.
    pub fn excludes(&self, path: &str) -> bool {
        if self.exclude.is_empty() {
            return false;
        }
        let path = format!("{}{}", self.base, path.trim_end_matches('/'));
        let path = &*composed(&path);
        let tails = || std::iter::once(path).chain(path.match_indices('/').map(|(at, _)| &path[at + 1..]));
        self.exclude.iter().any(|glob| tails().any(|tail| glob.is_match(tail)))
    }
}
