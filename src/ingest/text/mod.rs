//! CSV and JSON: a file is cut into chunks of whole records, which any thread can read.

pub mod build;
pub mod cell;
pub mod csv;
mod csv_rows;
mod decode;
mod dialect;
mod header;
mod json;
mod json_rows;
pub mod moment;
pub mod number;
mod poll;
mod sample;

use std::sync::{Arc, OnceLock};

use super::lane::Lane;
use super::pass::Pass;
use super::remarks::{Remark, Spot};
use super::source;
use crate::error::{Error, Result};
use crate::model::text;
use crate::scratch::Source;
use cell::Votes;
use decode::Text;
use dialect::Dialect;

/// A file's form is found from this much of it.
pub const LOOK: usize = 1 << 20;

enum Form {
    Csv(Dialect),
    Json,
    Empty,
}

pub struct File<'a> {
    pass: &'a Pass<'a>,
    pub index: usize,
    source: Arc<dyn Source>,
    form: Form,
    poll: OnceLock<Result<poll::Poll>>,
}

pub struct Chunk {
    text: String,
    /// Where its records start.
    start: usize,
    first_line: u64,
    json: json::Splitter,
    is_last: bool,
    is_damaged: bool,
    is_1252: bool,
}

pub struct Chunks {
    text: Text<'static>,
    /// Read, and not yet in a chunk.
    next: Chunk,
    size: usize,
}

fn line_breaks(text: &[u8]) -> u64 {
    let lone_returns = memchr::memchr_iter(b'\r', text).filter(|at| text.get(at + 1) != Some(&b'\n'));
    (memchr::memchr_iter(b'\n', text).count() + lone_returns.count()) as u64
}

/// Numbers the lines of a chunk, quickly if it is asked in order.
struct Lines<'a> {
    chunk: &'a Chunk,
    known: std::cell::Cell<(usize, u64)>,
}

impl Lines<'_> {
    fn at(&self, offset: usize) -> u64 {
        let ((from, line), text) = (self.known.get(), self.chunk.text.as_bytes());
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

    fn damage_in(&self, record: &str) -> Option<String> {
        (self.is_damaged && record.contains('\u{fffd}'))
            .then(|| "it has bytes that are not text in the file's encoding (--encoding names another)".into())
    }
}

impl<'a> File<'a> {
    /// Its chunks have about `size` bytes.
    pub fn open(pass: &'a Pass<'a>, index: usize, source: Arc<dyn Source>, size: usize) -> Result<(Self, Chunks)> {
        let mut text = Text::new(source::unpacked(&source)?, pass.conversion.saved.encoding.as_deref())?;
        let mut first = Chunk {
            text: String::new(),
            start: 0,
            first_line: 1,
            json: Default::default(),
            is_last: false,
            is_damaged: false,
            is_1252: false,
        };
        text.read(&mut first.text, LOOK, source.size() as usize)?;
        let start = &first.text.as_bytes()[..first.text.len().min(4096)];
        if start.iter().filter(|byte| matches!(byte, 0 | 2..=8 | 14..=25)).count() * 16 > start.len().max(64) {
            return Err(Error::corrupt(
                "it is not CSV, JSON, Parquet, ORC or Avro, or it is cut off; replace it, or --exclude it",
            ));
        }
        let json = json::Splitter::of(&first.text);
        let form = match json {
            Some(_) => Form::Json,
            None => {
                let lines = first.lines();
                dialect::find(&first.text, text.is_at_end, pass.conversion, &|at| lines.at(at))?
                    .map_or(Form::Empty, Form::Csv)
            }
        };
        first.json = json.unwrap_or_default();
        first.start = if let Form::Csv(dialect) = &form { dialect.start } else { 0 };
        Ok((Self { pass, index, source, form, poll: OnceLock::new() }, Chunks { text, next: first, size }))
    }

    /// Notes what there is to say of the file as a whole.
    pub fn introduce(&self, chunks: &Chunks, lane: &mut Lane<'_>) {
        let (Form::Csv(dialect), chunk) = (&self.form, &chunks.next) else { return };
        for &(start, end) in &dialect.titles {
            lane.seen
                .remarks
                .add(Remark::Title, || Spot::new(self.index, chunk.lines().at(start), &chunk.text[start..end]));
        }
        for heading in dialect.columns.iter().filter(|heading| heading.is_renamed) {
            lane.seen.remarks.add(Remark::Renamed, || Spot::new(self.index, 0, &heading.name));
        }
        lane.seen.note_header(self.index, dialect.columns.iter().map(|heading| heading.name.as_str()));
    }

    pub fn read(&self, chunk: &Chunk, lane: &mut Lane<'_>) -> Result<()> {
        if chunk.is_last && chunk.is_1252 {
            lane.seen.remarks.add(Remark::Windows1252, || Spot::new(self.index, 0, ""));
        }
        lane.begin(self.index, chunk.first_line);
        match &self.form {
            Form::Csv(dialect) => csv_rows::read(self, dialect, chunk, lane),
            Form::Json => json_rows::read(self, chunk, lane),
            Form::Empty => Ok(()),
        }?;
        // The cells that asked for it were read without.
        self.poll.get().and_then(|poll| poll.as_ref().err()).map_or(Ok(()), |error| Err(error.clone()))
    }

    /// The votes of one column, and of the whole file.
    fn votes(&self, column: usize) -> [Votes; 2] {
        self.poll.get_or_init(|| poll::take(self)).as_ref().map_or([Votes::default(); 2], |poll| poll.of(column))
    }
}

impl Chunks {
    /// Of all the bytes that were read, decompressed.
    pub fn content_hash(&self) -> String {
        self.text.hasher.finish()
    }

    pub fn next(&mut self, file: &File<'_>) -> Result<Option<Chunk>> {
        let (next, mut wanted) = (&mut self.next, self.size);
        while !next.is_last {
            file.pass.check_stop()?;
            if !self.text.is_at_end && next.text.len() < wanted {
                let more = (wanted - next.text.len()).max(64 << 10);
                self.text.read(&mut next.text, more, usize::MAX)?;
            }
            // A last \r may be half of a line break.
            let (rest, mut json) = (next.text[next.start..].trim_end_matches('\r'), next.json);
            let length = match &file.form {
                _ if self.text.is_at_end => next.text.len() - next.start,
                Form::Csv(dialect) => csv::Splitter::new(dialect.syntax).last_boundary(rest),
                _ => json.last_boundary(rest),
            };
            if length > 0 || self.text.is_at_end {
                let (rest, is_last) = (next.text.split_off(next.start + length), self.text.is_at_end);
                let first_line = next.first_line + if is_last { 0 } else { line_breaks(next.text.as_bytes()) };
                let chunk = std::mem::replace(next, Chunk { text: rest, start: 0, first_line, json, is_last, ..*next });
                return Ok(Some(Chunk {
                    is_last,
                    is_damaged: self.text.is_damaged,
                    is_1252: self.text.is_1252,
                    ..chunk
                }));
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
