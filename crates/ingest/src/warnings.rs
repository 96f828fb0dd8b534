//! Counts what was skipped or assumed while reading, so that the user is told of all of it.

use std::collections::BTreeMap;

use lakepress_core::text::counted;

/// A line of a source, and the start of some text on it. Locations sort in the order of the input.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Location {
    pub source: usize,
    /// The line's number, or zero for a whole file.
    pub line: u64,
    pub text: String,
}

impl Location {
    pub fn new(source: usize, line: u64, text: &str) -> Self {
        let shown = &text[..text.floor_char_boundary(60)];
        Self { source, line, text: format!("{shown}{}", if shown.len() < text.len() { "…" } else { "" }) }
    }

    pub fn describe(&self, urls: &[String]) -> String {
        match self.line {
            0 => urls[self.source].clone(),
            line => format!("{}, line {line}", urls[self.source]),
        }
    }
}

/// Keeps the earlier of two locations.
pub fn keep_first(kept: &mut Option<Location>, other: Option<Location>) {
    *kept = kept.take().into_iter().chain(other).min();
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Warning {
    Title,
    EmptyRow,
    RepeatedHeader,
    Comment,
    Total,
    Renamed,
    Escape,
    FolderRepeated,
    DroppedKey,
    DroppedNanos,
}

/// The count and the first location of each kind of warning.
#[derive(Debug, Default)]
pub struct Warnings(BTreeMap<Warning, (u64, Location)>);

impl Warnings {
    /// Counts a warning. Finding a line's number is slow, so `location` is called only the first time.
    pub fn add(&mut self, warning: Warning, location: impl FnOnce() -> Location) {
        let (count, _) = self.0.entry(warning).or_insert_with(|| (0, location()));
        *count += 1;
    }

    pub fn merge(&mut self, other: Self) {
        for (warning, (count, location)) in other.0 {
            let (own_count, first) = self.0.entry(warning).or_insert_with(|| (0, location.clone()));
            *own_count += count;
            if location < *first {
                *first = location;
            }
        }
    }

    pub fn notices(&self, urls: &[String]) -> Vec<String> {
        let message = |(warning, (count, location)): (&Warning, &(u64, Location))| {
            let position = location.describe(urls);
            let found = &location.text;
            let of = |noun| counted(*count, noun);
            match warning {
                Warning::Title => format!(
                    "skipped {} above a header, first \"{found}\" in {position}; --skip-rows says where the header is",
                    of("line")
                ),
                Warning::EmptyRow => format!("skipped {}, first in {position}", of("empty row")),
                Warning::RepeatedHeader => format!("skipped {} of a header, first in {position}", of("repeat")),
                Warning::Comment => format!("skipped {}, first \"{found}\" in {position}", of("comment line")),
                Warning::Total => format!(
                    "the last row of {} looks like a total and is kept as a row, first \"{found}\" in {position}",
                    of("file")
                ),
                Warning::Renamed => format!(
                    "{} with no name or a repeated one got a new one, first \"{found}\" in {position}",
                    of("column")
                ),
                Warning::Escape => {
                    format!(
                        "doubled backslashes are kept as they are, first in {position}; --quotes escaped undoes them"
                    )
                }
                Warning::FolderRepeated => {
                    format!("\"{found}\" is both a folder and a column of {position}; the file's own values are kept")
                }
                Warning::DroppedNanos => {
                    format!("the declared type of \"{found}\" drops the digits past microseconds, first of {position}")
                }
                Warning::DroppedKey => {
                    format!("the footer key \"{found}\" of {} is not carried over, first of {position}", of("file"))
                }
            }
        };
        self.0.iter().map(message).collect()
    }
}
