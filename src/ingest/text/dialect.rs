//! Finds, from the start of a CSV file, its separator, its quoting and its header.

use hashbrown::HashSet;
use memchr::{memchr, memmem};

use super::cell::Reader;
use super::csv::Syntax;
use super::header::{self, Found};
use super::sample::{Row, Sample, Start};
use crate::config::convert::{Conversion, Quotes, Saved};
use crate::config::saved_text::{composed, trim};
use crate::error::{Error, Result};

/// The first is enough for a file whose first line is the header of several columns.
const SAMPLED_ROWS: [usize; 2] = [24, 400];
/// The earlier wins a tie. Commas also stand in the numbers and the text of files that have the first two.
const DELIMITERS: [u8; 5] = [b'\t', b';', b',', b'|', 1];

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

fn with_delimiter(start: Start<'_>, delimiter: u8, saved: &Saved, most: usize) -> Sample {
    let syntax = Syntax { delimiter, quotes: saved.quotes.unwrap_or(Quotes::Double), is_spaced: false };
    let mut sample = start.sample(syntax, most);
    let is_spaced = |row: &Row| row.fields[1..].iter().all(|field| field.starts_with(' '));
    let mut full = sample.rows.iter().filter(|row| row.filled() > 1).peekable();
    if full.peek().is_some() && full.take(2).all(is_spaced) {
        sample = start.sample(Syntax { is_spaced: true, ..syntax }, most);
    }
    // Only tab-separated files are commonly written with no quoting at all.
    let bytes = start.text.as_bytes();
    let may_be = |quotes: &Quotes| match quotes {
        Quotes::Backslash => memmem::find(bytes, b"\\\"").is_some(),
        _ => delimiter < b' ' && memchr(b'"', bytes).is_some(),
    };
    let others =
        [Quotes::Backslash, Quotes::None].into_iter().filter(|quotes| saved.quotes.is_none() && may_be(quotes));
    let mut others = others.map(|quotes| Syntax { quotes, ..sample.syntax }).peekable();
    let is_doubted = others.peek().is_some() && !start.is_sound(sample.syntax);
    others.find(|other| is_doubted && start.is_sound(*other)).map_or(sample, |other| start.sample(other, most))
}

/// With the delimiter that splits the most rows alike.
fn best_sample(start: Start<'_>, saved: &Saved, most: usize) -> Sample {
    let bytes = &start.text.as_bytes()[start.at..];
    let first_line = &bytes[..memchr(b'\n', bytes).unwrap_or(bytes.len())];
    let looked_at = if most == SAMPLED_ROWS[0] { first_line } else { bytes };
    let others =
        DELIMITERS.into_iter().filter(|delimiter| saved.delimiter.is_none() && memchr(*delimiter, looked_at).is_some());
    let score = |sample: &Sample| {
        let is_first_split = sample.rows.iter().take(2).all(|row| row.width() == sample.width);
        let has_stray_quote = |row: &&Row| row.fields.iter().any(|field| field.matches('"').count() % 2 == 1);
        (
            sample.count + usize::from(is_first_split) * most / 2,
            std::cmp::Reverse(sample.rows.iter().filter(has_stray_quote).count()),
        )
    };
    let samples =
        others.map(|delimiter| with_delimiter(start, delimiter, saved, most)).filter(|sample| sample.count > 0);
    samples
        .rev()
        .max_by_key(score)
        .unwrap_or_else(|| with_delimiter(start, saved.delimiter.unwrap_or(b','), saved, most))
}

fn search(start: Start<'_>, saved: &Saved) -> (Sample, Found) {
    let header_of = |sample: Sample| {
        let is_told = saved.skip_rows.is_some() || saved.has_no_header || sample.rows.is_empty();
        let found = if is_told {
            Found::Header(0)
        } else {
            header::find(start.text, &sample, Reader::alone(saved, sample.syntax.delimiter))
        };
        (sample, found)
    };
    let (sample, found) = header_of(best_sample(start, saved, SAMPLED_ROWS[0]));
    // Lines of keys and values above a table look like one themselves.
    if found == Found::Header(0) && sample.width > 2 && sample.count == sample.rows.len() {
        return (sample, found);
    }
    match header_of(best_sample(start, saved, SAMPLED_ROWS[1])) {
        // One column, whose values hold what could be a delimiter.
        (sample, Found::Unsure(_))
            if sample.rows[0].width() == 1 && sample.syntax.delimiter != b',' && saved.delimiter.is_none() =>
        {
            (with_delimiter(start, b',', saved, SAMPLED_ROWS[0]), Found::Header(0))
        }
        found => found,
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
    let (Sample { syntax, rows, width, .. }, found) = search(Start { text, at, is_whole }, &saved);
    let Some(first) = rows.first() else {
        return if is_whole {
            Ok(None)
        } else {
            Err(Error::corrupt("its first row is megabytes long; is it CSV? If not, --exclude it"))
        };
    };
    if saved.has_no_header {
        let width = width.max(conversion.schema.len());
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
    let line = |index: usize| line_of(rows[index].start);
    let index = match found {
        Found::Header(index) | Found::OneShort(index) if rows[index].is_sound => index,
        Found::Header(index) | Found::OneShort(index) => {
            return Err(Error::corrupt(format!(
                "line {}: a quote in its header is not closed; mend it, or pass --quotes none",
                line(index)
            )));
        }
        Found::Values(index, column) => {
            return Err(Error::usage(format!(
                "line {} should be its header, but \"{}\" is a value like those below it; pass --no-header if it has none, or say how many lines are above it, as in --skip-rows {}",
                line(index),
                rows[index].fields[column],
                line(index) - 1
            )));
        }
        Found::Unsure(index) => {
            return Err(Error::usage(format!(
                "line {} or line {} may be its header; say which with --skip-rows {} or --skip-rows {}, and if it has one column, name a --delimiter that it lacks",
                line(0),
                line(index),
                line(0) - 1,
                line(index) - 1
            )));
        }
    };
    let header = rows[index].fields.clone();
    let columns =
        headings(matches!(found, Found::OneShort(_)).then(String::new).into_iter().chain(header.iter().cloned()));
    Ok(Some(Dialect {
        syntax,
        least_fields: columns.iter().rposition(|heading| !heading.is_unnamed).map_or(0, |last| last + 1),
        columns,
        header,
        start: rows[index].next,
        titles: rows[..index].iter().map(|row| (row.start, row.end)).collect(),
    }))
}
