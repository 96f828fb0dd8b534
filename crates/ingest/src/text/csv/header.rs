//! Finds the header among a file's first rows. No line is taken for a header or a title unless something shows that it is one.

use std::mem::{Discriminant, discriminant};

use lakepress_core::text_file::trim;

use super::Record;
use crate::names::Names;
use crate::text::cell::{Cell, Clues, Origin, Reader};

/// More lines of keys and values than this are taken for a table of their own.
const MAX_KEY_LINES: usize = 20;

/// A record that is not blank.
pub struct Row {
    pub record: Record,
    pub fields: Vec<String>,
    /// The number of fields up to the last that is not blank.
    pub extent: usize,
}

impl Row {
    fn has(&self, column: usize) -> bool {
        self.fields.get(column).is_some_and(|field| !trim(field).is_empty())
    }

    pub fn fits(&self, header: &Self) -> bool {
        self.fields.len() >= header.extent && self.extent <= header.fields.len()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    Header(usize),
    /// R's `write.table` gives the column of row names no heading at all.
    OneShort,
    /// This row is the header unless there is none, which the file alone cannot tell.
    Unconfirmed(usize),
    /// This row may be the header, or a row of data, or the first row may be the header.
    Unsure(usize),
}

struct Finder<'a> {
    text: &'a str,
    rows: &'a [Row],
    reader: Reader<'a>,
    known: &'a Names,
}

pub fn is_most<T>(items: impl Iterator<Item = T>, test: impl Fn(T) -> bool) -> bool {
    items.map(|item| if test(item) { 1 } else { -1 }).sum::<isize>() > 0
}

impl Finder<'_> {
    /// Returns the kind of a field's value, or `None` for a null.
    fn kind(&self, field: &str) -> Option<Discriminant<Cell>> {
        let cell = self.reader.read(field, Origin::Bare, &mut Clues::default());
        (!matches!(cell, Cell::Empty | Cell::NullWord(_) | Cell::Special(_))).then(|| discriminant(&cell))
    }

    fn is_word(&self, field: &str) -> bool {
        self.kind(field) == Some(discriminant(&Cell::Text))
    }

    fn is_value(&self, field: &str) -> bool {
        self.kind(field).is_some_and(|kind| kind != discriminant(&Cell::Text))
    }

    fn is_known(&self, field: &str) -> bool {
        self.known.find(trim(field)).is_some()
    }

    /// Returns the cells of a column that are not null, in the rows below the one at `index` that fit it.
    fn below(&self, index: usize, column: usize) -> impl Iterator<Item = &str> + Clone {
        let header = &self.rows[index];
        let rows = self.rows[index + 1..].iter().filter(|row| row.fits(header) && row.fields != header.fields);
        rows.filter_map(move |row| Some(trim(row.fields.get(column)?))).filter(|field| self.kind(field).is_some())
    }

    /// Returns true if the row has a number or a date, as those below it do. Years that follow each other may name
    /// columns.
    fn has_values(&self, index: usize) -> bool {
        let fields = &self.rows[index].fields;
        let year = |field: &str| field.trim().parse().ok().filter(|year: &u32| (1800..2200).contains(year));
        let years = Vec::from_iter(fields.iter().filter_map(|field| year(field)));
        let has_year_columns = years.len() > 1 && years.windows(2).all(|pair| pair[0].abs_diff(pair[1]) == 1);
        let is_like_the_rest = |(column, field): (usize, &String)| {
            let mut below = self.below(index, column);
            let is_name = has_year_columns && year(field).is_some() && below.clone().all(|other| year(other).is_none());
            let is_last = index + 1 == self.rows.len();
            self.is_value(field) && !is_name && (is_last || below.any(|other| self.kind(other) == self.kind(field)))
        };
        fields.iter().enumerate().any(is_like_the_rest) && !fields.iter().all(|field| self.is_known(field))
    }

    /// Returns true if the column has cells below the row, and they all pass the test.
    fn all_below(&self, index: usize, column: usize, test: impl Fn(&str) -> bool) -> bool {
        self.below(index, column).next().is_some() && self.below(index, column).all(test)
    }

    /// Returns true if one of the row's names is known, or stands above nothing but numbers, dates or booleans.
    fn is_surely_header(&self, index: usize) -> bool {
        let heads_values = |(column, name): (usize, &String)| {
            self.is_known(name)
                || (self.kind(name).is_some() && self.all_below(index, column, |field| self.is_value(field)))
        };
        self.rows[index].fields.iter().enumerate().any(heads_values)
    }

    /// Returns true if the row looks like the header of text columns: it has only words, and most of them lack a class
    /// of character that all the cells below them have.
    fn stands_out(&self, index: usize) -> bool {
        let sorts: [fn(char) -> bool; 3] = [char::is_uppercase, char::is_numeric, |c| !c.is_alphanumeric()];
        let names = self.rows[index].fields.iter().enumerate().filter(|(column, _)| self.rows[index].has(*column));
        let lacks_a_sort = |(column, name): (usize, &String)| {
            sorts
                .iter()
                .any(|sort| !trim(name).contains(sort) && self.all_below(index, column, |field| field.contains(sort)))
        };
        names.clone().all(|(_, name)| self.is_word(name)) && is_most(names, lacks_a_sort)
    }

    fn follows_gap(&self, index: usize) -> bool {
        index > 0 && self.rows[index - 1].record.next < self.rows[index].record.start
    }

    fn is_comment(&self, index: usize) -> bool {
        let starts_with = |mark: &str| self.text[self.rows[index].record.start..].starts_with(mark);
        let has_other_width =
            || self.rows.last().is_some_and(|last| last.fields.len() != self.rows[index].fields.len());
        ["# ", "// ", "```"].into_iter().any(starts_with) || (starts_with("#") && has_other_width())
    }

    /// Returns true if the row at `index` may head the rows below it in place of the one at `first`.
    fn is_better_header(&self, index: usize, first: usize) -> bool {
        let row = &self.rows[index];
        let earlier = &self.rows[first];
        let below = &self.rows[index + 1..];
        let gained = Vec::from_iter((1..row.fields.len()).filter(|column| row.has(*column) && !earlier.has(*column)));
        let is_same_shape = gained.is_empty() && row.fits(earlier);
        if (is_same_shape && !self.follows_gap(index)) || row.fields == earlier.fields || self.has_values(index) {
            return false;
        }
        if is_same_shape {
            return row.fields.iter().all(|field| self.is_word(field)) && self.is_surely_header(index);
        }
        let suits_it =
            |other: &Row| other.fits(row) && (!other.fits(earlier) || gained.iter().any(|column| other.has(*column)));
        let outnumbers = !row.fits(earlier) && below.len() > index - first;
        (below.is_empty() || is_most(below.iter(), suits_it))
            && (outnumbers || self.follows_gap(index) || self.is_surely_header(index))
    }

    /// Returns true if the rows above the one at `index` are surely titles, or keys with their values, and not rows of
    /// a table.
    fn has_titles(&self, index: usize) -> bool {
        let header = &self.rows[index];
        let titles = Vec::from_iter((0..index).filter(|above| !self.is_comment(*above)).map(|above| &self.rows[above]));
        let pairs = Vec::from_iter(titles.iter().copied().filter(|row| row.extent > 1));
        let is_key =
            |row: &&Row| !self.is_value(&row.fields[0]) && !row.fields.iter().all(|name| header.fields.contains(name));
        // A line that could be a row of the table is skipped only if a blank line sets it apart.
        let cannot_be_a_row = |row: &&Row| !row.fits(header) || row.fields[0].ends_with(':');
        let is_set_apart =
            self.follows_gap(index) || (pairs.iter().all(cannot_be_a_row) && self.is_surely_header(index));
        titles.is_empty() || (is_set_apart && pairs.iter().all(is_key) && !self.is_table(&pairs, header))
    }

    /// Returns true if some lines above the header look like a table of their own, or like the start of this one.
    fn is_table(&self, lines: &[&Row], header: &Row) -> bool {
        let [first, rest @ ..] = lines else { return false };
        let value = |row: &Row, at: usize| self.kind(row.fields.get(at).filter(|field| self.is_value(field))?);
        let heads_values = |at| rest.iter().all(|row| value(row, at).is_some() && value(row, at) == value(rest[0], at));
        let is_all_text = |at: usize| lines.iter().all(|row| value(row, at).is_none());
        match rest.len() {
            MAX_KEY_LINES.. => true,
            1.. if first.extent >= header.extent => {
                (0..first.extent).all(|column| heads_values(column) || is_all_text(column))
            }
            2.. => (0..first.extent).any(heads_values),
            _ => false,
        }
    }

    fn find(&self) -> Found {
        let rows = self.rows;
        let first = (0..rows.len()).find(|index| !self.is_comment(*index)).unwrap_or(0);
        let is_all_known = |best: usize| rows[best].fields.iter().all(|field| self.is_known(field));
        let better = |best, index| if self.is_better_header(index, best) && !is_all_known(best) { index } else { best };
        let index = (first + 1..rows.len()).fold(first, better);
        let header = &rows[index];
        let below = &rows[index + 1..];
        let fits = |row: &Row| row.fits(header) || !row.record.is_sound;
        let is_quoted = |row: &Row| self.text[row.record.start..].starts_with('"');
        let is_named_row =
            |row: &Row| is_quoted(row) && row.fields.len() == header.fields.len() + 1 && !row.fits(header);
        if self.has_values(index) {
            // Some tools write their header as a comment.
            let is_header = |above: &usize| header.fields.len() > 1 && rows[*above].fields.len() == header.fields.len();
            index.checked_sub(1).filter(is_header).map_or(Found::Unsure(index), Found::Header)
        } else if index == 0 && is_quoted(header) && is_most(below.iter(), is_named_row) {
            Found::OneShort
        } else if !below.is_empty() && !fits(&below[0]) && !is_most(below.iter(), fits) {
            Found::Unsure(index + 1)
        } else if !self.has_titles(index) {
            Found::Unsure(index)
        } else if self.is_surely_header(index) || self.stands_out(index) {
            Found::Header(index)
        } else if below.iter().all(fits) {
            Found::Unconfirmed(index)
        } else {
            Found::Unsure(index)
        }
    }
}

/// Finds the header among `rows`. `known` has the columns that the table has, or that a flag names.
pub fn find(text: &str, rows: &[Row], reader: Reader<'_>, known: &Names) -> Found {
    Finder { text, rows, reader, known }.find()
}
