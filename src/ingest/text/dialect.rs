//! Finds, from the start of a CSV file, its separator, its quoting and its header.

use hashbrown::{HashMap, HashSet};

use super::cell::{Cell, Clues, Origin, Reader};
use super::csv::{Splitter, Syntax};
use crate::config::convert::{Conversion, Quotes, Saved};
use crate::config::saved_text::{composed, trim};
use crate::error::{Error, Result};

const SAMPLED_ROWS: usize = 64;
/// A comma comes last and so loses a tie: it also stands in text and in numbers.
const DELIMITERS: [u8; 5] = [b'\t', b';', b'|', 1, b','];

#[derive(Debug)]
pub struct Dialect {
    pub syntax: Syntax,
    /// The header's fields as they stand. Empty if there is none.
    pub header: Vec<String>,
    pub columns: Vec<Heading>,
    /// A row may lack the columns after these, which have no names.
    pub least_fields: usize,
    /// Where the rows start.
    pub start: usize,
    /// Where each line above the header starts and ends.
    pub titles: Vec<(usize, usize)>,
}

#[derive(Debug)]
pub struct Heading {
    pub name: String,
    pub is_unnamed: bool,
    pub is_renamed: bool,
}

struct Row {
    start: usize,
    end: usize,
    next: usize,
    /// None if its quotes are not sound.
    fields: Option<Vec<String>>,
}

impl Row {
    fn width(&self) -> usize {
        self.fields.as_ref().map_or(0, Vec::len)
    }

    fn filled(&self) -> usize {
        self.fields.iter().flatten().filter(|field| !trim(field).is_empty()).count()
    }
}

/// The first rows from `at` on that are not blank.
fn sample(text: &str, mut at: usize, syntax: Syntax, is_whole: bool) -> Vec<Row> {
    let (mut splitter, mut rows) = (Splitter::new(syntax), Vec::new());
    while let Some(record) =
        (at < text.len() && rows.len() < SAMPLED_ROWS).then(|| splitter.record(text, at, is_whole)).flatten()
    {
        let fields = record.is_sound.then(|| splitter.fields(text, 0).map(str::to_owned).collect());
        rows.extend(
            Some(Row { start: at, end: record.end, next: record.next, fields })
                .filter(|row| row.fields.is_none() || row.filled() > 0),
        );
        at = record.next;
        splitter.clear();
    }
    rows
}

/// The commonest number of fields above one, and how many rows have it.
fn usual_width(rows: &[Row]) -> (usize, usize) {
    let mut counts = HashMap::<_, usize>::new();
    rows.iter().filter(|row| row.width() > 1).for_each(|row| *counts.entry(row.width()).or_default() += 1);
    let usual = counts.into_iter().max_by_key(|&(width, count)| (count, width));
    let is_table = |&(width, count): &(usize, usize)| {
        let first = rows.iter().position(|row| row.width() == width).unwrap_or(0);
        first == 0 || (count > 1 && 2 * count > rows.len() - first && first < 3 * count)
    };
    usual.filter(is_table).unwrap_or((1, 0))
}

fn syntax(text: &str, at: usize, saved: &Saved, is_whole: bool) -> (Syntax, Vec<Row>) {
    let attempt = |delimiter, quotes, is_spaced| {
        let syntax = Syntax { delimiter, quotes, is_spaced };
        (syntax, sample(text, at, syntax, is_whole))
    };
    let start = &text.as_bytes()[at..text.len().min(at + (16 << 10))];
    let is_possible = |delimiter: &u8| *delimiter == b',' || memchr::memchr(*delimiter, start).is_some();
    let delimiters =
        saved.delimiter.map_or_else(|| DELIMITERS.into_iter().filter(is_possible).collect(), |given| vec![given]);
    let best_quotes = |delimiter: u8| {
        let is_sound = |(_, rows): &(Syntax, Vec<Row>)| rows.iter().all(|row| row.fields.is_some());
        let mut first = attempt(delimiter, saved.quotes.unwrap_or(Quotes::Double), false);
        let is_spaced = |row: &Row| {
            row.width() > 1 && row.fields.iter().flat_map(|fields| &fields[1..]).all(|field| field.starts_with(' '))
        };
        if first.1.iter().find(|row| row.filled() > 1).is_some_and(is_spaced) {
            first = attempt(delimiter, first.0.quotes, true);
        }
        // Only tab-separated files are commonly written with no quoting at all.
        let others = [Some(Quotes::Backslash), (delimiter < b' ').then_some(Quotes::None)].into_iter().flatten();
        let mut others = others
            .filter(|_| saved.quotes.is_none() && !is_sound(&first))
            .map(|quotes| attempt(delimiter, quotes, first.0.is_spaced));
        others.find(is_sound).unwrap_or(first)
    };
    let scored = delimiters.into_iter().map(best_quotes).map(|found| {
        let (width, count) = usual_width(&found.1);
        // A first line that it splits counts for more than any other.
        (
            (
                count + usize::from(count > 0 && found.1[0].width() == width) * SAMPLED_ROWS / 2,
                count == 0 && found.0.delimiter == b',',
            ),
            found,
        )
    });
    let best = scored.rev().max_by_key(|(score, _)| *score).map(|(_, found)| found);
    best.unwrap_or_else(|| attempt(b',', Quotes::Double, false))
}

/// A field of the row that is a number or a date, as the one below it is. A year may name a column.
fn value_in<'a>(rows: &'a [Row], index: usize, reader: Reader<'_>) -> Option<&'a String> {
    let kind = |field: &str| match reader.read(field, Origin::Bare, &mut Clues::default()) {
        Cell::Number(_) => 1,
        Cell::Moment(_) => 2,
        Cell::Bool(_) => 3,
        _ => 0,
    };
    let fields = rows[index].fields.as_deref().unwrap_or_default();
    let is_year = |field: &&String| field.trim().parse().is_ok_and(|year: u32| (1800..2200).contains(&year));
    let years = Vec::from_iter(fields.iter().filter(is_year));
    let has_year_columns = years.len() > 1 && years.is_sorted_by(|a, b| a < b);
    let below = |column: usize| rows[index + 1..].iter().filter_map(move |row| row.fields.as_ref()?.get(column));
    let is_value = |(column, field): &(usize, &String)| {
        let is_like_those_below = |own| index + 1 == rows.len() || below(*column).any(|field| kind(field) == own);
        let is_title = is_year(field) && (has_year_columns && !below(*column).all(|field| is_year(&field)));
        !is_title && kind(field) > 0 && is_like_those_below(kind(field))
    };
    fields.iter().enumerate().find(is_value).map(|(_, field)| field)
}

/// Titles fill few of the columns. Returns the header's index, or a row that stands where it should and has values.
fn header_of(text: &str, rows: &[Row], reader: Reader<'_>) -> Result<usize, usize> {
    let width = usual_width(rows).0;
    let is_comment =
        |row: &Row| row.width() != width && ["#", "//", "```"].iter().any(|mark| text[row.start..].starts_with(mark));
    let is_title = |row: &Row| row.fields.is_some() && (2 * row.filled() <= width || is_comment(row));
    let first_full = rows.iter().position(|row| !is_title(row)).unwrap_or(0);
    let first_value = (0..=first_full).find(|index| {
        rows[*index].width() == width && rows[*index].filled() > 1 && value_in(rows, *index, reader).is_some()
    });
    match first_value.or(Some(first_full).filter(|index| value_in(rows, *index, reader).is_some())) {
        None => Ok(first_full),
        // A header may name few of its columns, as that of pandas with its index does.
        Some(value) => value
            .checked_sub(1)
            .filter(|above| {
                rows[*above].width() == width
                    && !trim(rows[*above].fields.iter().flatten().last().map_or("", |field| field)).is_empty()
            })
            .ok_or(value),
    }
}

fn headings(names: impl Iterator<Item = String>) -> Vec<Heading> {
    let names = Vec::from_iter(names.map(|name| composed(trim(&name)).into_owned()));
    let (given, mut taken) = (HashSet::<&String>::from_iter(&names), HashSet::new());
    let heading = |(index, name): (usize, &String)| {
        let stem = if name.is_empty() { format!("column_{}", index + 1) } else { name.clone() };
        let others = std::iter::once(stem.clone()).chain((2..).map(|number| format!("{stem}_{number}")));
        let free =
            others.filter(|other| other == name || !given.contains(other)).find(|other| taken.insert(other.clone()));
        let free = free.unwrap_or_default();
        Heading { is_unnamed: name.is_empty(), is_renamed: !name.is_empty() && free != *name, name: free }
    };
    names.iter().enumerate().map(heading).collect()
}

/// None if the text has no row. `line_of` numbers the line at an offset.
pub fn find(
    text: &str,
    is_whole: bool,
    conversion: &Conversion,
    line_of: &dyn Fn(usize) -> u64,
) -> Result<Option<Dialect>> {
    let (mut saved, mut at) = (conversion.saved.clone(), 0);
    let line_end = |at: usize| {
        let end = text[at..].find(['\n', '\r']).map_or(text.len(), |end| at + end);
        (end, text.len().min(end + 1 + usize::from(text[end..].starts_with("\r\n"))))
    };
    if let [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter] = text[..line_end(0).0].trim_matches('"').as_bytes()
        && saved.skip_rows.is_none()
    {
        (saved.delimiter, at) = (saved.delimiter.or(Some(*delimiter)), line_end(0).1);
    }
    for _ in 0..saved.skip_rows.unwrap_or(0).min(text.len()) {
        at = line_end(at).1;
    }
    let (syntax, rows) = syntax(text, at, &saved, is_whole);
    let Some(first) = rows.first() else {
        return if is_whole {
            Ok(None)
        } else {
            Err(Error::corrupt("its first row is megabytes long; is it CSV? If not, --exclude it"))
        };
    };
    if saved.has_no_header {
        let width = usual_width(&rows).0.max(conversion.schema.len());
        let name = |index: usize| {
            conversion.schema.get(index).map_or_else(|| format!("column_{}", index + 1), |(name, _)| name.clone())
        };
        let columns = headings((0..width).map(name));
        return Ok(Some(Dialect {
            syntax,
            header: Vec::new(),
            columns,
            least_fields: width,
            start: first.start,
            titles: Vec::new(),
        }));
    }
    let reader = Reader::alone(&saved, syntax.delimiter);
    let index = if saved.skip_rows.is_some() { Ok(0) } else { header_of(text, &rows, reader) }.map_err(|index| {
        let (line, value) = (line_of(rows[index].start), value_in(&rows, index, reader).cloned().unwrap_or_default());
        Error::usage(format!(
            "line {line} should be its header, but \"{value}\" is a value like those below it; pass --no-header if it has none, or --skip-rows {} if that line is one",
            line - 1
        ))
    })?;
    let header = rows[index].fields.clone().ok_or_else(|| {
        Error::corrupt(format!(
            "line {}: a quote in its header is not closed; mend it, or pass --quotes none",
            line_of(rows[index].start)
        ))
    })?;
    let columns = headings(header.iter().cloned());
    Ok(Some(Dialect {
        syntax,
        least_fields: columns.iter().rposition(|heading| !heading.is_unnamed).map_or(0, |last| last + 1),
        columns,
        header,
        start: rows[index].next,
        titles: rows[..index].iter().map(|row| (row.start, row.end)).collect(),
    }))
}
