//! Detects a CSV file's delimiter and header from its start.

use std::cmp::Reverse;

use hashbrown::HashSet;
use lakepress_core::error::{Error, Result};
use lakepress_core::text_file::{composed, line_breaks, trim};

use super::header::{self, Found, Row, is_most};
use super::quoting::Styles;
use super::{Splitter, Syntax};
use crate::names::Names;
use crate::settings::{Conversion, Quotes, ReadOptions};
use crate::text::cell::Reader;
use crate::warnings::Location;

/// The numbers of rows to sample. The first is enough for a file whose first line is the header of several columns.
const SAMPLED_ROWS: [usize; 2] = [12, 400];
/// The delimiters to try. No column has one of the first two in its name, so they win a tie in a header.
const DELIMITERS: [u8; 5] = [b'\t', 1, b';', b',', b'|'];
/// VPC flow logs separate their fields with spaces. Their header has some of these names.
const FLOW_LOG_FIELDS: [&str; 7] =
    ["account-id", "interface-id", "srcaddr", "dstaddr", "srcport", "dstport", "log-status"];
/// This comes before the names of the columns in W3C's log format, which CloudFront and IIS write.
pub const FIELDS: &str = "#Fields:";

const FOR_ALL: &str = "A flag holds for all sources, so convert unlike ones apart, with --exclude and --schema";

#[derive(Default)]
pub struct Dialect {
    /// The header's fields as they are written. The list is empty if there is no header.
    pub header: Vec<String>,
    pub columns: Vec<String>,
    /// The number of fields that a row must have. It may lack the later columns, which have no names.
    pub least_fields: usize,
    /// The offset at which the header starts.
    pub header_start: usize,
    /// The offset at which the rows start.
    pub start: usize,
    /// The start and the end of each line above the header.
    pub titles: Vec<(usize, usize)>,
    /// True if a line that starts with `#` is not a row.
    pub has_directives: bool,
    /// The question for the user, unless another file confirms the header.
    pub question: Option<String>,
}

/// The first rows of a file, as one delimiter splits them.
struct Sample {
    syntax: Syntax,
    rows: Vec<Row>,
    found: Found,
    /// The index of a row that has as many fields as the table.
    model: usize,
}

impl Sample {
    fn width(&self) -> usize {
        self.rows.get(self.model).map_or(0, |row| row.fields.len())
    }

    /// Returns true if the first row is the header of several columns, and all the other rows fit it.
    fn is_plain(&self) -> bool {
        let is_first = matches!(self.found, Found::Header(0) | Found::Unconfirmed(0));
        is_first && self.width() > 2 && self.rows.iter().all(|row| row.fits(&self.rows[0]))
    }

    /// Ranks the sample by whether its table goes on to its end, then by how many more rows fit than do not, and then
    /// by how few quotes are stray.
    fn score(&self) -> (bool, isize, Reverse<usize>) {
        let fits = |row: &Row| self.found == Found::OneShort || row.fits(&self.rows[self.model]);
        let balance = self.rows[self.model..].iter().map(|row| if fits(row) { 1 } else { -1 }).sum();
        let stray = self.rows.iter().flat_map(|row| &row.fields).filter(|field| field.matches('"').count() % 2 == 1);
        (balance > 1 && self.rows.last().is_some_and(fits), balance, Reverse(stray.count()))
    }
}

struct Search<'a> {
    text: &'a str,
    /// The offset of the first line that no flag skips.
    at: usize,
    is_whole: bool,
    saved: &'a ReadOptions,
    known: &'a Names,
}

impl Search<'_> {
    fn rows(&self, syntax: Syntax, most: usize) -> Vec<Row> {
        let mut splitter = Splitter::new(syntax);
        let mut at = self.at;
        let next = || {
            let record = splitter.next(self.text, &mut at, self.is_whole)?;
            let fields = Vec::from_iter(splitter.fields(self.text, 0).map(str::to_owned));
            Some(Row {
                record,
                extent: fields.iter().rposition(|field| !trim(field).is_empty()).map_or(0, |last| last + 1),
                fields,
            })
        };
        std::iter::from_fn(next).filter(|row| !row.record.is_sound || row.extent > 0).take(most).collect()
    }

    fn sample(&self, delimiter: u8, most: usize) -> Sample {
        let mut syntax = Syntax { delimiter, quotes: Quotes::Double, is_spaced: false };
        let head = &self.text[self.at..self.text.floor_char_boundary(self.at + (16 << 10))];
        let lines = head.lines().filter(|line| line.contains(delimiter as char));
        let is_spaced = |line: &str| line.split(delimiter as char).skip(1).all(|field| field.starts_with(' '));
        let has_spaced_header = !self.saved.has_no_header && lines.clone().next().is_some_and(is_spaced);
        syntax.is_spaced = has_spaced_header && is_most(lines, is_spaced);
        let is_whole = self.at + head.len() == self.text.len();
        syntax = Styles::of(self.saved.quotes, syntax).choose(head, is_whole, syntax, None).0;
        let rows = self.rows(syntax, most);
        let is_told = self.saved.skip_rows.is_some() || self.saved.has_no_header;
        let reader = Reader::alone(self.saved, delimiter);
        let found = match rows.first() {
            Some(row) if row.record.is_sound && !is_told => header::find(self.text, &rows, reader, self.known),
            _ => Found::Header(0),
        };
        let as_wide = |index: &usize| rows.iter().filter(|row| row.fields.len() == rows[*index].fields.len()).count();
        let model = match found {
            _ if self.saved.has_no_header => (0..rows.len()).rev().max_by_key(as_wide).unwrap_or(0),
            Found::Header(index) | Found::Unconfirmed(index) | Found::Unsure(index) => index,
            Found::OneShort => 0,
        };
        Sample { syntax, rows, found, model }
    }

    /// Returns a sample for each delimiter in `seen` that gives several columns, the best first.
    fn ranked(&self, seen: &str, most: usize) -> Vec<Sample> {
        let mut delimiters = self.saved.delimiter.map_or(DELIMITERS.into(), |given| vec![given]);
        delimiters.retain(|delimiter| seen.contains(*delimiter as char));
        let mut samples = Vec::from_iter(delimiters.into_iter().map(|delimiter| self.sample(delimiter, most)));
        samples.retain(|sample| sample.width() > 1);
        samples.sort_by_cached_key(|sample| Reverse(sample.score()));
        samples
    }

    fn best(&self) -> Result<Sample> {
        let [few, many] = SAMPLED_ROWS;
        let rest = &self.text[self.at..];
        let first_line = rest.trim_start().split(['\n', '\r']).next().unwrap_or_default();
        let mut samples = self.ranked(first_line, few);
        if !samples.first().is_some_and(Sample::is_plain) {
            samples = self.ranked(rest, many);
        }
        if let [best, other, ..] = &samples[..]
            && best.score() == other.score()
            && (best.syntax.delimiter > b'\t' || self.saved.has_no_header)
        {
            let [a, b] = [best, other].map(|sample| sample.syntax.delimiter.escape_ascii());
            let line = self.line(&best.rows[best.model]);
            return Err(Error::usage(format!(
                "line {line}: its fields may end at {a} or at {b}; say which with --delimiter '{a}' or --delimiter '{b}'"
            )));
        }
        if let Some(best) =
            samples.into_iter().next().filter(|best| best.score().1 > 0 || best.rows[0].fields.len() > 1)
        {
            return Ok(best);
        }
        let delimiter = match self.saved.delimiter {
            Some(given) => given,
            None if first_line.split(' ').filter(|name| FLOW_LOG_FIELDS.contains(name)).count() > 1 => b' ',
            // The header is known to be one name, so no character below it separates fields.
            None if self.saved.skip_rows.is_some() && !self.text.contains('"') => 0x1f,
            None => b',',
        };
        Ok(self.sample(delimiter, many))
    }

    fn line(&self, row: &Row) -> u64 {
        1 + line_breaks(&self.text.as_bytes()[..row.record.start])
    }

    fn question(&self, rows: &[Row], index: usize) -> String {
        let [above, skipped] = [0, index].map(|index| self.line(&rows[index]) - 1);
        let shown = Location::new(0, 0, &self.text[rows[index].record.start..rows[index].record.end]).text;
        let choice = match index {
            0 => format!("a row; pass --skip-rows {skipped} if it is the header, or --no-header if there is none"),
            _ => format!(
                "line {} may; say which with --skip-rows {skipped} or --skip-rows {above}, and if there is none, add --no-header",
                above + 1
            ),
        };
        format!("line {}: \"{shown}\" may be the header, or {choice}. {FOR_ALL}", skipped + 1)
    }
}

/// Gives each column a name of its own.
fn headings(names: impl Iterator<Item = String>) -> Vec<String> {
    let names = Vec::from_iter(names.map(|name| composed(trim(&name)).into_owned()));
    let given = HashSet::<&String>::from_iter(&names);
    let mut taken = HashSet::new();
    let heading = |(index, name): (usize, &String)| {
        let stem = if name.is_empty() { format!("column_{}", index + 1) } else { name.clone() };
        let others = std::iter::once(stem.clone()).chain((2..).map(|number| format!("{stem}_{number}")));
        others.filter(|other| other == name || !given.contains(other)).find(|other| taken.insert(other.clone()))
    };
    names.iter().enumerate().filter_map(heading).collect()
}

/// Returns the dialect of a log in W3C's format, if the directives that start at `at` name its fields.
fn w3c_log(text: &str, at: usize, delimiter: Option<u8>) -> Option<(Syntax, Dialect)> {
    let mut directives = text[at..].lines().take_while(|line| line.starts_with('#'));
    let names = directives.find_map(|line| line.strip_prefix(FIELDS))?;
    let is_tabbed = text.lines().find(|line| !line.starts_with('#')).is_some_and(|row| row.contains('\t'));
    let delimiter = delimiter.unwrap_or(if is_tabbed { b'\t' } else { b' ' });
    let header = Vec::from_iter(names.split_whitespace().map(str::to_owned));
    let columns = headings(header.iter().cloned());
    let least_fields = header.len();
    let dialect = Dialect { header, columns, least_fields, start: at, has_directives: true, ..Dialect::default() };
    Some((Syntax { delimiter, quotes: Quotes::None, is_spaced: false }, dialect))
}

/// Detects the syntax and the header of a file that starts with `text`. Returns `None` if it has no row.
pub fn find(text: &str, is_whole: bool, conversion: &Conversion, known: &Names) -> Result<Option<(Syntax, Dialect)>> {
    let mut saved = conversion.saved.clone();
    let after_line = |at: usize| {
        let end = text[at..].find(['\n', '\r']).map_or(text.len(), |end| at + end);
        let line_break = if text[end..].starts_with("\r\n") { 2 } else { 1 };
        text.len().min(end + line_break)
    };
    let mut at = (0..saved.skip_rows.unwrap_or(0).min(text.len())).fold(0, |at, _| after_line(at));
    if let Some(found) = w3c_log(text, at, saved.delimiter) {
        return Ok(Some(found));
    }
    if let [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter] =
        text[..after_line(0)].trim_matches(['"', '\r', '\n']).as_bytes()
    {
        saved.delimiter = saved.delimiter.or(Some(*delimiter));
        at = at.max(after_line(0));
    }
    let from_here = Dialect { header_start: at, start: at, ..Dialect::default() };
    let search = Search { text, at, is_whole, saved: &saved, known };
    let sample = search.best()?;
    let Sample { syntax, rows, found, .. } = &sample;
    let Some(model) = rows.get(sample.model) else {
        let too_long = Error::corrupt("its first row is megabytes long; is it CSV? If not, --exclude it");
        return if is_whole { Ok(None) } else { Err(too_long) };
    };
    let in_line = |cause: String| format!("line {}: {cause}", search.line(model));
    if saved.has_no_header {
        let width = sample.width();
        let mut names = conversion.schema.iter().map(|(name, _)| name.clone());
        let columns = headings((1..=width).map(|number| names.next().unwrap_or(format!("column_{number}"))));
        let advice = format!("convert it on its own, with a --schema of its {width} columns");
        return match names.next() {
            Some(name) => {
                Err(Error::usage(in_line(format!("it has no field for \"{name}\", or lacks another; {advice}"))))
            }
            None => Ok(Some((*syntax, Dialect { columns, least_fields: width, ..from_here }))),
        };
    }
    let question = match *found {
        Found::Unsure(index) => return Err(Error::usage(search.question(rows, index))),
        Found::Unconfirmed(index) => Some(search.question(rows, index)),
        _ if model.record.is_sound => None,
        _ => {
            return Err(Error::corrupt(in_line(
                "a quote in its header is not closed; mend it, or pass --quotes none".into(),
            )));
        }
    };
    let row_names = (*found == Found::OneShort).then(String::new);
    let dialect = Dialect {
        least_fields: row_names.iter().len() + model.extent,
        columns: headings(row_names.into_iter().chain(model.fields.iter().cloned())),
        header: model.fields.clone(),
        header_start: model.record.start,
        start: model.record.next,
        titles: rows[..sample.model].iter().map(|row| (row.record.start, row.record.end)).collect(),
        has_directives: false,
        question,
    };
    Ok(Some((*syntax, dialect)))
}
