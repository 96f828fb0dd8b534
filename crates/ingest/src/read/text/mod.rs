//! Reads CSV and JSON sources. A file is cut into chunks of whole records, which any thread can read.

mod cell_reader;
mod csv_rows;
mod json_rows;
mod locale;

use std::sync::{Arc, OnceLock};

use lakepress_core::error::{Error, Result};
use lakepress_core::spill::Source;
use lakepress_core::text;
use lakepress_core::text_file::line_breaks;

use super::pass::Pass;
use super::worker::Worker;
use crate::source::content::Content;
use crate::source::{self, Text, read_error};
use crate::text::cell::{LocaleHints, Reader};
use crate::text::csv::dialect::{self, Dialect};
use crate::text::csv::quoting::{ChosenBy, Styles};
use crate::text::csv::{self, Syntax};
use crate::text::json;
use crate::warnings::Location;

/// A file's format and dialect are detected from this many of its first bytes.
pub const SNIFF_BYTES: usize = 1 << 20;

/// How a stretch of text is split into records.
#[derive(Clone)]
enum Split {
    /// CSV has its syntax, the styles of quoting that the file allows so far, and how one of them was chosen.
    Csv(Syntax, Styles, ChosenBy),
    Json(json::Splitter),
}

pub struct File<'a> {
    pass: &'a Pass<'a>,
    pub index: usize,
    source: Arc<dyn Source>,
    /// The dialect has no columns if the file is JSON, or empty.
    dialect: Dialect,
    scanned_hints: OnceLock<Result<locale::FileHints>>,
}

pub struct Chunk {
    text: String,
    /// The offset at which the chunk's records start.
    start: usize,
    first_line: u64,
    split: Split,
    is_last: bool,
}

pub struct Chunks {
    text: Text,
    /// The text that was read, and is not yet in a chunk.
    next: Chunk,
    size: usize,
}

/// Numbers the lines of a chunk, quickly if it is asked in order.
struct Lines<'a> {
    chunk: &'a Chunk,
    known: std::cell::Cell<(usize, u64)>,
}

impl Lines<'_> {
    fn at(&self, offset: usize) -> u64 {
        let (from, line) = self.known.get();
        let text = self.chunk.text.as_bytes();
        let line = if from <= offset {
            line + line_breaks(&text[from..offset])
        } else {
            line - line_breaks(&text[offset..from])
        };
        self.known.set((offset, line));
        line
    }
}

impl Chunk {
    fn lines(&self) -> Lines<'_> {
        Lines { chunk: self, known: (0, self.first_line).into() }
    }
}

impl<'a> File<'a> {
    /// Opens a source. Its chunks have about `size` bytes, and start after the rows that an earlier run has converted.
    pub fn open(pass: &'a Pass<'a>, index: usize, source: Arc<dyn Source>, size: usize) -> Result<(Self, Chunks)> {
        let saved = &pass.conversion.saved;
        let part = pass.provider.part(index);
        let open = || source::text(&source, saved.encoding.as_deref(), part.end);
        let mut reader = open()?;
        let mut text = String::new();
        reader.read_more(&mut text, SNIFF_BYTES).map_err(read_error)?;
        let json = json::Splitter::of(&text, &pass.assumed.names);
        let csv = if json.is_some() {
            None
        } else {
            dialect::find(&text, reader.is_at_end, pass.conversion, &pass.assumed.names)?
        };
        let (split, dialect) = match csv {
            Some((syntax, dialect)) => {
                let given = saved.quotes.or(dialect.has_directives.then_some(syntax.quotes));
                (Split::Csv(syntax, Styles::of(given, syntax), ChosenBy::OwnText), dialect)
            }
            None => (
                Split::Json(json.unwrap_or_default()),
                Dialect { start: json.map_or(text.len(), |_| 0), ..Dialect::default() },
            ),
        };
        let mut next = Chunk { text, start: dialect.start, first_line: 1, split, is_last: false };
        if part.start > 0 {
            reader = open()?;
            for done in (0..part.start).step_by(SNIFF_BYTES) {
                reader
                    .read_more(&mut String::new(), (part.start - done).min(SNIFF_BYTES as u64) as usize)
                    .map_err(read_error)?;
            }
            next = Chunk { text: String::new(), start: 0, first_line: reader.line, ..next };
        }
        Ok((Self { pass, index, source, dialect, scanned_hints: OnceLock::new() }, Chunks { text: reader, next, size }))
    }

    pub fn read(&self, chunk: &Chunk, worker: &mut Worker<'_>) -> Result<()> {
        worker.begin(self.index, chunk.first_line);
        match &chunk.split {
            Split::Csv(syntax, styles, chosen_by) => {
                worker.seen.exports.note(syntax.delimiter, styles, chosen_by, |at| {
                    Location::new(self.index, chunk.lines().at(self.dialect.header_start.min(chunk.start) + at), "")
                });
                csv_rows::read(self, *syntax, chunk, worker)
            }
            Split::Json(splitter) => json_rows::read(self, *splitter, chunk, worker),
        }?;
        // If the scan for hints has failed, the cells that needed them were read without.
        match self.scanned_hints.get() {
            Some(Err(error)) => Err(error.clone()),
            _ => Ok(()),
        }
    }

    fn reader<'r>(&'r self, delimiter: u8, of_file: &'r dyn Fn() -> [LocaleHints; 2]) -> Reader<'r> {
        Reader {
            of_table: self.pass.assumed.hints.of(delimiter),
            of_file,
            ..Reader::alone(&self.pass.conversion.saved, delimiter)
        }
    }

    /// Returns the hints of one column, and of the whole file.
    fn hints(&self, column: usize) -> [LocaleHints; 2] {
        let Ok(hints) = self.scanned_hints.get_or_init(|| locale::scan(self)) else {
            return Default::default();
        };
        [hints.columns.get(column).copied().unwrap_or_default(), hints.whole]
    }
}

impl Chunks {
    /// Returns the hashes and the length of all the bytes that were read.
    pub fn content(&self) -> Content {
        self.text.bytes.content()
    }

    pub fn next(&mut self, file: &File<'_>) -> Result<Option<Chunk>> {
        let next = &mut self.next;
        let mut wanted = self.size;
        while !next.is_last {
            file.pass.check_stop()?;
            if !self.text.is_at_end && next.text.len() < wanted {
                let more = (wanted - next.text.len()).max(64 << 10);
                self.text.read_more(&mut next.text, more).map_err(read_error)?;
            }
            // A last \r may be half of a line break.
            let rest = next.text[next.start..].trim_end_matches('\r');
            let is_last = self.text.is_at_end;
            if let Split::Csv(syntax, styles, chosen_by) = &mut next.split {
                let table = next.text[file.dialect.header_start.min(next.start)..].trim_end_matches('\r');
                (*syntax, *chosen_by) =
                    styles.choose(table, is_last, *syntax, file.pass.assumed.quoting.get(&syntax.delimiter));
            }
            let mut split = next.split.clone();
            let length = match &mut split {
                _ if is_last => next.text.len() - next.start,
                Split::Csv(syntax, ..) => csv::Splitter::new(*syntax).last_boundary(rest),
                Split::Json(splitter) => splitter.last_boundary(rest),
            };
            if length > 0 || is_last {
                let rest = next.text.split_off(next.start + length);
                let first_line = next.first_line + if is_last { 0 } else { line_breaks(next.text.as_bytes()) };
                let chunk = std::mem::replace(next, Chunk { text: rest, start: 0, first_line, split, is_last });
                return Ok(Some(Chunk { is_last, ..chunk }));
            }
            if next.text.len() >= file.pass.longest_row() {
                return Err(Error::corrupt(format!(
                    "line {}: the row is over {} long; if a quote or a bracket is not closed there, mend it, and if not, raise --memory",
                    next.lines().at(next.start),
                    text::bytes(file.pass.longest_row() as u64)
                )));
            }
            wanted = (2 * next.text.len()).min(file.pass.longest_row());
        }
        Ok(None)
    }
}
