//! Finds the header among a file's first rows: the first that names the columns which the others fill.
//!
//! Lines above it are dropped, so something must confirm that they are titles.

use super::cell::{Cell, Clues, Origin, Reader};
use super::sample::{Row, Sample};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    Header(usize),
    /// R's `write.table` gives the column of row names no heading at all.
    OneShort(usize),
    /// This row would be the header, but the field in that column is a value.
    Values(usize, usize),
    /// This row may be the header, or the first may.
    Unsure(usize),
}

struct Judge<'a> {
    text: &'a str,
    rows: &'a [Row],
    width: usize,
    reader: Reader<'a>,
}

impl Judge<'_> {
    /// Zero for text.
    fn kind(&self, field: &str) -> u8 {
        match self.reader.read(field, Origin::Bare, &mut Clues::default()) {
            Cell::Number(_) => 1,
            Cell::Moment(_) => 2,
            Cell::Bool(_) => 3,
            _ => 0,
        }
    }

    fn below(&self, index: usize, column: usize) -> impl Iterator<Item = &String> {
        self.rows[index + 1..].iter().filter_map(move |row| row.fields.get(column))
    }

    /// A column in which the row has a number or a date, as those below it do. Years may name columns.
    fn value_in(&self, index: usize) -> Option<usize> {
        let fields = &self.rows[index].fields;
        let is_year = |field: &&String| field.trim().parse().is_ok_and(|year: u32| (1800..2200).contains(&year));
        let years = Vec::from_iter(fields.iter().filter(is_year));
        let has_year_columns =
            years.len() > 1 && (years.is_sorted_by(|a, b| a < b) || years.is_sorted_by(|a, b| a > b));
        (0..fields.len()).find(|&column| {
            let (field, below) = (&fields[column], || self.below(index, column));
            let (kind, is_name) =
                (self.kind(field), || has_year_columns && is_year(&field) && !below().all(|field| is_year(&field)));
            kind > 0 && !is_name() && (index + 1 == self.rows.len() || below().any(|field| self.kind(field) == kind))
        })
    }

    fn is_comment(&self, row: &Row) -> bool {
        let starts_with = |mark: &str| self.text[row.start..].starts_with(mark);
        ["# ", "//", "```"].into_iter().any(starts_with) || (starts_with("#") && row.width() != self.width)
    }

    /// Whether the rows above this one are surely none of the table's.
    fn has_titles(&self, index: usize) -> bool {
        let (titles, header) = (&self.rows[..index], &self.rows[index]);
        let follows_a_gap = titles.last().is_none_or(|last| last.next < header.start);
        let heads_values = self.heads_values(index);
        let is_title = |row: &Row| {
            let is_one_cell = row.filled() == 1 && row.has(0);
            (self.is_comment(row) && (row.width() != self.width || heads_values || self.width == 1))
                || (is_one_cell
                    && (row.width() > 1
                        || row.fields[0].trim().contains(' ')
                        || (self.width > 2 && self.reader.delimiter != b'|')))
        };
        let are_few = titles.len() <= 3 || self.rows.len() - index > 1;
        follows_a_gap || heads_values || (are_few && titles.iter().all(is_title) && header.filled() == self.width)
    }

    /// A title can be as wide as a narrow table. Then a gap soon follows it, and after that, words above values.
    fn after_gap(&self, title: usize) -> Option<usize> {
        let header = (title + 1..self.rows.len().min(title + 4))
            .find(|next| self.rows[next - 1].next < self.rows[*next].start)?;
        let is_word = |field: &String| self.reader.read(field, Origin::Bare, &mut Clues::default()) == Cell::Text;
        let is_header = self.rows[header].width() == self.width
            && self.rows[header].fields.iter().all(is_word)
            && self.heads_values(header);
        (is_header && (title + 1..header).all(|row| self.value_in(row).is_none())).then_some(header)
    }

    fn heads_values(&self, index: usize) -> bool {
        let is_value = |column: usize| self.below(index, column).next().is_some_and(|field| self.kind(field) > 0);
        (0..self.rows[index].width()).any(|column| self.rows[index].has(column) && is_value(column))
    }

    fn find(&self) -> Found {
        let (rows, width) = (self.rows, self.width);
        let of_table = Vec::from_iter(rows.iter().filter(|row| row.width() == width));
        let last = &of_table[of_table.len() / 2..];
        // An index in the first column often has no name.
        let is_filled = |column: &usize| 2 * last.iter().filter(|row| row.has(*column)).count() > last.len();
        let filled = Vec::from_iter((1..width).filter(is_filled));
        let names_all = |row: &Row| {
            let is_wide = row.width() >= width || (row.width() > 1 && !filled.is_empty()) || width == 1;
            !row.is_sound || (is_wide && !self.is_comment(row) && filled.iter().all(|column| row.has(*column)))
        };
        let index = rows.iter().position(names_all).unwrap_or(0);
        if let Some(header) = self.after_gap(index) {
            return Found::Header(header);
        }
        let Some(column) = self.value_in(index) else {
            return if self.has_titles(index) { Found::Header(index) } else { Found::Unsure(index) };
        };
        let is_quoted = |row: &Row| self.text[row.start..].starts_with('"');
        match index.checked_sub(1).filter(|above| self.value_in(*above).is_none()).map(|above| (above, &rows[above])) {
            Some((0, above))
                if above.filled() + 1 == width
                    && above.width() + 1 == width
                    && is_quoted(above)
                    && is_quoted(&rows[index]) =>
            {
                Found::OneShort(0)
            }
            // It leaves some column without a name, or is marked as a comment.
            Some((above, row)) if row.width() == width && (row.filled() > 1 || width == 1) => Found::Header(above),
            _ => Found::Values(index, column),
        }
    }
}

pub fn find(text: &str, sample: &Sample, reader: Reader<'_>) -> Found {
    Judge { text, rows: &sample.rows, width: sample.width, reader }.find()
}
