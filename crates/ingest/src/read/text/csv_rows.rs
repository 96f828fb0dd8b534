//! Reads a chunk of CSV into a worker. A block of records is split, and then read a column at a time.

use lakepress_core::error::{Error, Result};
use lakepress_core::text::counted;
use lakepress_core::text_file::{composed, trim};

use super::cell_reader::CellReader;
use super::{Chunk, File, Lines};
use crate::read::worker::Worker;
use crate::settings::Quotes;
use crate::text::cell::{Cell, Clues, Origin, Reader};
use crate::text::csv::dialect::FIELDS;
use crate::text::csv::quoting::{ChosenBy, Styles};
use crate::text::csv::{Record, Splitter, Syntax};
use crate::text::number;
use crate::warnings::{Location, Warning};

/// A block has about this many cells, so that it stays in the CPU's cache.
const CELLS_IN_BLOCK: usize = 8192;
const TOTALS: [&str; 8] = ["total", "totals", "grand total", "sum", "summe", "gesamt", "totaal", "totale"];

/// The block of rows that is being read.
struct Block<'a> {
    file: &'a File<'a>,
    chunk: &'a Chunk,
    lines: Lines<'a>,
    splitter: Splitter,
    /// Each row's start and end in the text, and the index of its first field.
    rows: Vec<(usize, usize, usize)>,
}

enum RecordKind {
    Row,
    Skipped(Option<Warning>),
    Bad(String),
    /// The record may be a good row, so it is never set aside. This is the question for the user.
    Ambiguous(&'static str),
}

impl Block<'_> {
    fn location(&self, offset: usize, text: &str) -> Location {
        Location::new(self.file.index, self.lines.at(offset), text)
    }

    /// Classifies the record whose fields are those from `first` on.
    fn classify(&self, record: Record, first: usize) -> RecordKind {
        let dialect = &self.file.dialect;
        let text = &self.chunk.text[..];
        let at = record.start;
        let line = &text[at..record.end];
        let mut fields = self.splitter.fields(text, first);
        let count = self.splitter.spans.len() - first;
        let width = dialect.columns.len();
        let is_blank = |field: &str| trim(field).is_empty();
        if !record.is_sound {
            return RecordKind::Bad(
                "a quote is not closed, or text follows it (if quotes are just text, pass --quotes none)".into(),
            );
        }
        if dialect.has_directives && line.starts_with('#') {
            return match line.strip_prefix(FIELDS).is_some_and(|names| names.split_whitespace().ne(&dialect.header)) {
                true => RecordKind::Ambiguous("it names other fields than the file began with; split the file there"),
                false => RecordKind::Skipped(Some(Warning::Comment)),
            };
        }
        if fields.clone().all(is_blank) && (width > 1 || is_blank(line)) {
            // Blank lines that end a file are no rows to anyone.
            let is_end = self.chunk.is_last && text[at..].trim_start().is_empty();
            return RecordKind::Skipped((!is_end).then_some(Warning::EmptyRow));
        }
        if width > 1 && matches!(line, "```" | "\x1a") {
            return RecordKind::Skipped(None);
        }
        let is_header = |(field, name): (&str, &String)| field.trim_start_matches('\u{feff}') == name;
        if width > 1 && count == dialect.header.len() && fields.clone().zip(&dialect.header).all(is_header) {
            return RecordKind::Skipped(Some(Warning::RepeatedHeader));
        }
        if count < dialect.least_fields || (count > width && !fields.by_ref().skip(width).all(is_blank)) {
            let others = if dialect.header.is_empty() { "others have" } else { "the header has" };
            return RecordKind::Bad(format!(
                "it has {}, and {others} {}",
                counted(count, "field"),
                dialect.least_fields
            ));
        }
        if self.splitter.spans[first..].iter().any(|span| span.is_quoted) && self.swallows_rows(line) {
            return RecordKind::Ambiguous(
                "a quote closes only on a later line, and those between look like rows; pass --quotes double if they are one field, or --quotes none if they are rows",
            );
        }
        RecordKind::Row
    }

    /// Returns true if a quoted field seems to hold rows. Two stray quotes make a valid field of all that lies between
    /// them.
    fn swallows_rows(&self, record: &str) -> bool {
        let delimiter = self.splitter.syntax.delimiter as char;
        let width = self.file.dialect.columns.len();
        let are_rows = || record.lines().all(|line| line.matches(delimiter).count() + 1 == width);
        let is_numbered =
            |line: &str| line.split(delimiter).next().is_some_and(|id| number::plain(id.as_bytes()).is_some());
        let may_be = width > 1 && self.file.pass.conversion.saved.quotes.is_none() && record.contains('\n');
        may_be && are_rows() && (record.lines().count() > 4 || record.lines().all(is_numbered))
    }

    /// Returns the column that labels this record as a total, if it is the file's last row.
    fn total_in(&self, record: Record, first: usize) -> Option<usize> {
        let text = &self.chunk.text[..];
        let is_filler = |c: char| c.is_whitespace() || c == self.splitter.syntax.delimiter as char;
        if !(self.chunk.is_last && text.len() - record.next < 1024 && text[record.next..].chars().all(is_filler)) {
            return None;
        }
        let (column, label) =
            self.splitter.fields(text, first).enumerate().find(|(_, field)| !trim(field).is_empty())?;
        TOTALS.contains(&trim(label).trim_end_matches(':').to_lowercase().as_str()).then_some(column)
    }

    /// Splits up to `most` rows from `at` on, and returns where the next start.
    fn split(&mut self, mut at: usize, most: usize, worker: &mut Worker<'_>) -> Result<usize> {
        let text = &self.chunk.text[..];
        self.rows.clear();
        self.splitter.clear();
        // A total is judged by the row above it, so a file's last lines stay in one block.
        while at < text.len() && (self.rows.len() < most || (self.chunk.is_last && text.len() - at < 1024)) {
            let first = self.splitter.spans.len();
            let Some(record) = self.splitter.record(text, at, true) else { break };
            let line = &text[at..record.end];
            let mut kind = self.classify(record, first);
            if matches!(kind, RecordKind::Row)
                && let Some(column) = self.total_in(record, first)
                && let Some((.., above)) = self.rows.last()
            {
                let reader = Reader::alone(&self.file.pass.conversion.saved, self.splitter.syntax.delimiter);
                let above = self.splitter.fields(text, *above).nth(column).unwrap_or_default();
                match reader.read(above, Origin::Bare, &mut Clues::default()) {
                    Cell::Number(number) if !number.is_code => {
                        kind = RecordKind::Bad("it is a total, and not a row".into())
                    }
                    Cell::DateTime(_) => kind = RecordKind::Bad("it is a total, and not a row".into()),
                    _ => worker.seen.warnings.add(Warning::Total, || self.location(at, line)),
                }
            }
            match kind {
                RecordKind::Row => self.rows.push((at, record.end, first)),
                RecordKind::Skipped(None) => {}
                RecordKind::Skipped(Some(warning)) => worker.seen.warnings.add(warning, || self.location(at, line)),
                RecordKind::Bad(ref reason) => worker.reject(self.lines.at(at), reason, line)?,
                RecordKind::Ambiguous(question) => {
                    return Err(Error::usage(format!("line {}: {question}", self.lines.at(at))));
                }
            }
            match kind {
                RecordKind::Row => self.splitter.pad(first + self.file.dialect.columns.len()),
                _ => self.splitter.spans.truncate(first),
            }
            at = record.next;
        }
        Ok(at)
    }
}

pub fn read(file: &File<'_>, syntax: Syntax, chunk: &Chunk, worker: &mut Worker<'_>) -> Result<()> {
    let text = &chunk.text[..];
    let dialect = &file.dialect;
    let names = || dialect.columns.iter().map(String::as_str);
    worker.seen.headers.note_csv(file.index, names(), dialect.header.is_empty(), dialect.question.as_deref());
    let targets = worker.enter_header(names())?;
    for ((name, (column, _)), written) in names().zip(&targets).rev().zip(dialect.header.iter().rev()) {
        worker.seen.columns.all[*column].is_unnamed |= trim(written).is_empty();
        if chunk.start > 0 && !trim(written).is_empty() && composed(trim(written)) != name {
            worker.seen.warnings.add(Warning::Renamed, || Location::new(file.index, 0, name));
        }
    }
    for &(start, end) in dialect.titles.iter().filter(|(_, end)| *end < chunk.start) {
        worker
            .seen
            .warnings
            .add(Warning::Title, || Location::new(file.index, chunk.lines().at(start), &text[start..end]));
    }
    let keeps_backslashes = syntax.quotes == Quotes::Double && file.pass.conversion.saved.quotes.is_none();
    if keeps_backslashes && let Some(at) = memchr::memmem::find(text.as_bytes(), br"\\") {
        worker.seen.warnings.add(Warning::Escape, || Location::new(file.index, chunk.lines().at(at), ""));
    }
    let folders = worker.folders_besides(names());
    let mut block = Block { file, chunk, lines: chunk.lines(), splitter: Splitter::new(syntax), rows: Vec::new() };
    let mut at = chunk.start;
    let most = CELLS_IN_BLOCK.div_ceil(targets.len().max(worker.builders.len()).max(1)).max(16);
    while at < text.len() {
        at = block.split(at, most, worker)?;
        let mut mismatches = Vec::new();
        for (position, &(column, builder)) in targets.iter().enumerate() {
            let of_file = || file.hints(position);
            let mut cells = CellReader::new(file.reader(syntax.delimiter, &of_file), file.pass);
            let stats = &mut worker.seen.columns.all[column].stats;
            let is_building = !worker.builders.is_empty();
            let mut builder = builder.and_then(|index| worker.builders.get_mut(index));
            for (row, &(start, _, first)) in block.rows.iter().enumerate() {
                let span = block.splitter.spans[first + position];
                let field = block.splitter.field(text, span);
                let location = |text: &str| block.location(start, text);
                let fits = cells.take(field, span.origin, stats, builder.as_deref_mut(), &location);
                if !fits || (is_building && builder.is_none() && !trim(field).is_empty()) {
                    mismatches.push((row, position));
                }
            }
            cells.finish(stats);
        }
        mismatches.sort_unstable();
        mismatches.dedup_by_key(|(row, _)| *row);
        for (row, position) in mismatches {
            let (start, end, first) = block.rows[row];
            let value = block.splitter.field(text, block.splitter.spans[first + position]);
            worker.drop_row(row, block.lines.at(start), targets[position].1, value, &text[start..end])?;
        }
        worker.end_rows(block.rows.len(), &folders)?;
    }
    if block.splitter.doubled_quotes > 0 && syntax.quotes == Quotes::Double {
        worker
            .seen
            .exports
            .note(syntax.delimiter, &Styles(vec![Quotes::Double]), &ChosenBy::OwnText, |at| block.location(at, ""));
    }
    Ok(())
}
