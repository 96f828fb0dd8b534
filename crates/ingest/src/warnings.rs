//! What was passed over or assumed while reading, so that none of it is silent.

use std::collections::BTreeMap;

use lakepress_core::text::counted;

/// A place in a source, and what stands there. Spots sort as the input does.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Spot {
    pub source: usize,
    /// Zero for a whole file.
    pub line: u64,
    pub text: String,
}

impl Spot {
    pub fn new(source: usize, line: u64, text: &str) -> Self {
        let shown = &text[..text.floor_char_boundary(60)];
        Self { source, line, text: format!("{shown}{}", if shown.len() < text.len() { "…" } else { "" }) }
    }

    pub fn place(&self, urls: &[String]) -> String {
        match self.line {
            0 => urls[self.source].clone(),
            line => format!("{}, line {line}", urls[self.source]),
        }
    }
}

/// Keeps the earlier of two.
pub fn keep_first(kept: &mut Option<Spot>, other: Option<Spot>) {
    *kept = kept.take().into_iter().chain(other).min();
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Remark {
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

#[derive(Debug, Default)]
pub struct Remarks(BTreeMap<Remark, (u64, Spot)>);

impl Remarks {
    /// Finding a line is dear, so `spot` is asked only the first time.
    pub fn add(&mut self, remark: Remark, spot: impl FnOnce() -> Spot) {
        self.0.entry(remark).or_insert_with(|| (0, spot())).0 += 1;
    }

    pub fn merge(&mut self, other: Self) {
        for (remark, (count, spot)) in other.0 {
            let own = self.0.entry(remark).or_insert_with(|| (0, spot.clone()));
            *own = (own.0 + count, spot.min(own.1.clone()));
        }
    }

    pub fn notices(&self, urls: &[String]) -> Vec<String> {
        let spell = |(remark, (count, spot)): (&Remark, &(u64, Spot))| {
            let place = spot.place(urls);
            let found = &spot.text;
            let of = |noun| counted(*count, noun);
            match remark {
                Remark::Title => format!(
                    "skipped {} above a header, first \"{found}\" in {place}; --skip-rows says where the header is",
                    of("line")
                ),
                Remark::EmptyRow => format!("skipped {}, first in {place}", of("empty row")),
                Remark::RepeatedHeader => format!("skipped {} of a header, first in {place}", of("repeat")),
                Remark::Comment => format!("skipped {}, first \"{found}\" in {place}", of("comment line")),
                Remark::Total => format!(
                    "the last row of {} looks like a total and is kept as a row, first \"{found}\" in {place}",
                    of("file")
                ),
                Remark::Renamed => format!(
                    "{} with no name or a repeated one got a new one, first \"{found}\" in {place}",
                    of("column")
                ),
                Remark::Escape => {
                    format!("doubled backslashes are kept as they are, first in {place}; --quotes escaped undoes them")
                }
                Remark::FolderRepeated => {
                    format!("\"{found}\" is both a folder and a column of {place}; the file's own values are kept")
                }
                Remark::DroppedNanos => {
                    format!("the declared type of \"{found}\" drops the digits past microseconds, first of {place}")
                }
                Remark::DroppedKey => {
                    format!("the footer key \"{found}\" of {} is not carried over, first of {place}", of("file"))
                }
            }
        };
        self.0.iter().map(spell).collect()
    }
}
