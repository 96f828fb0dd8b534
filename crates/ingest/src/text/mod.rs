//! CSV and JSON: a file is cut into chunks of whole records, which any thread can read.

pub mod build;
pub mod cell;
pub mod csv;
mod csv_rows;
pub mod datetime;
mod dialect;
pub mod exports;
mod header;
mod json;
mod json_rows;
mod locale;
pub mod number;
pub mod quoting;

use std::sync::{Arc, OnceLock};

use lakepress_core::error::{Error, Result};
use lakepress_core::spill::Source;
use lakepress_core::text;
use lakepress_core::text_file::line_breaks;

use crate::pass::Pass;
use crate::source::content::Content;
use crate::source::{self, Text, read_error};
use crate::warnings::Spot;
use crate::worker::Worker;
use cell::{LocaleHints, Reader};
use csv::Syntax;
use dialect::Dialect;
use quoting::{Ground, Styles};

/// A file's form is found from this much of it.
pub const LOOK: usize = 1 << 20;

/// How a stretch of text is split into records.
#[derive(Clone)]
enum Split {
    /// With the styles of quoting that the file allows so far, and what the choice among them rests on.
    Csv(Syntax, Styles, Ground),
    Json(json::Splitter),
}

pub struct File<'a> {
    pass: &'a Pass<'a>,
    pub index: usize,
    source: Arc<dyn Source>,
    /// It has no columns if the file is JSON, or empty.
    dialect: Dialect,
    poll: OnceLock<Result<locale::Poll>>,
}

pub struct Chunk {
    text: String,
    /// Where its records start.
    start: usize,
    first_line: u64,
    split: Split,
    is_last: bool,
}

pub struct Chunks {
    text: Text,
    /// Read, and not yet in a chunk.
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
    /// Its chunks have about `size` bytes, and start after the rows that an earlier run has converted.
    pub fn open(pass: &'a Pass<'a>, index: usize, source: Arc<dyn Source>, size: usize) -> Result<(Self, Chunks)> {
        let saved = &pass.conversion.saved;
        let part = pass.supply.part(index);
        let open = || source::text(&source, saved.encoding.as_deref(), part.end);
        let mut reader = open()?;
        let mut text = String::new();
        reader.read_more(&mut text, LOOK).map_err(read_error)?;
        let json = json::Splitter::of(&text, &pass.assumed.names);
        let csv = if json.is_some() {
            None
        } else {
            dialect::find(&text, reader.is_at_end, pass.conversion, &pass.assumed.names)?
        };
        let (split, dialect) = match csv {
            Some((syntax, dialect)) => {
                let given = saved.quotes.or(dialect.has_directives.then_some(syntax.quotes));
                (Split::Csv(syntax, Styles::of(given, syntax), Ground::OwnText), dialect)
            }
            None => (
                Split::Json(json.unwrap_or_default()),
                Dialect { start: json.map_or(text.len(), |_| 0), ..Dialect::default() },
            ),
        };
        let mut next = Chunk { text, start: dialect.start, first_line: 1, split, is_last: false };
        if part.start > 0 {
            reader = open()?;
            for done in (0..part.start).step_by(LOOK) {
                reader
                    .read_more(&mut String::new(), (part.start - done).min(LOOK as u64) as usize)
                    .map_err(read_error)?;
            }
            next = Chunk { text: String::new(), start: 0, first_line: reader.line, ..next };
        }
        Ok((Self { pass, index, source, dialect, poll: OnceLock::new() }, Chunks { text: reader, next, size }))
    }

    pub fn read(&self, chunk: &Chunk, worker: &mut Worker<'_>) -> Result<()> {
        worker.begin(self.index, chunk.first_line);
        match &chunk.split {
            Split::Csv(syntax, styles, ground) => {
                worker.seen.exports.note(syntax.delimiter, styles, ground, |at| {
                    Spot::new(self.index, chunk.lines().at(self.dialect.header_start.min(chunk.start) + at), "")
                });
                csv_rows::read(self, *syntax, chunk, worker)
            }
            Split::Json(splitter) => json_rows::read(self, *splitter, chunk, worker),
        }?;
        // The cells that asked for it were read without.
        self.poll.get().and_then(|poll| poll.as_ref().err()).map_or(Ok(()), |error| Err(error.clone()))
    }

    fn reader<'r>(&'r self, delimiter: u8, of_file: &'r dyn Fn() -> [LocaleHints; 2]) -> Reader<'r> {
        Reader {
            of_table: self.pass.assumed.votes.of(delimiter),
            of_file,
            ..Reader::alone(&self.pass.conversion.saved, delimiter)
        }
    }

    /// The votes of one column, and of the whole file.
    fn votes(&self, column: usize) -> [LocaleHints; 2] {
        let Ok(poll) = self.poll.get_or_init(|| locale::take(self)) else { return Default::default() };
        [poll.columns.get(column).copied().unwrap_or_default(), poll.whole]
    }
}

impl Chunks {
    /// Of all the bytes that were read.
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
            if let Split::Csv(syntax, styles, ground) = &mut next.split {
                let table = next.text[file.dialect.header_start.min(next.start)..].trim_end_matches('\r');
                (*syntax, *ground) =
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
