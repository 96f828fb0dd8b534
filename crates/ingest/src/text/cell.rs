//! Parses the text of one cell. An ambiguous one is resolved by the rest of its file, and then by the table's other
//! files.

use lakepress_core::text_file;
use serde::{Deserialize, Serialize};

use super::datetime::{self, Clue, ParsedDateTime};
use super::number::{self, Number};
use crate::settings::{DateOrder, Mark, ReadOptions};

/// The words that stand for a missing value. Ledgers hold them by their indexes here, so new ones go at the end.
pub const NULL_WORDS: [&str; 16] = [
    "\\N", "NA", "N/A", "n/a", "NULL", "null", "Null", "None", "<NA>", "NaT", "#N/A", "#DIV/0!", "#VALUE!", "#REF!",
    "#NUM!", "-",
];
/// A bit set of [`NULL_WORDS`], with one more bit for any word of `--null`.
pub type Words = u32;
pub const GIVEN_WORD: Words = 1 << 31;
/// The bit of `\N`. No value is written so, and it is therefore null in a text column too.
pub const BACKSLASH_N: Words = 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cell {
    Empty,
    NullWord(Words),
    Bool(bool),
    Number(Number),
    /// The value is NaN or infinite.
    Special(f64),
    DateTime(ParsedDateTime),
    Text,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    #[default]
    Bare,
    /// The cell is in quotes that its neighbours lack, or is a folder's value. In a text column, it is never null.
    Quoted,
    /// The cell is treated as `Quoted`, and is never inferred to be a number.
    JsonString,
}

/// The decimal marks and date orders that unambiguous cells have shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct LocaleHints {
    pub point: bool,
    pub comma: bool,
    pub day_first: bool,
    pub month_first: bool,
}

impl LocaleHints {
    pub fn add(&mut self, other: Self) {
        self.point |= other.point;
        self.comma |= other.comma;
        self.day_first |= other.day_first;
        self.month_first |= other.month_first;
    }

    pub fn has_marks(self) -> bool {
        self.point || self.comma
    }

    pub fn has_orders(self) -> bool {
        self.day_first || self.month_first
    }

    pub fn mark(self) -> Option<Mark> {
        (self.point != self.comma).then_some(if self.point { Mark::Point } else { Mark::Comma })
    }

    pub fn order(self) -> Option<DateOrder> {
        (self.day_first != self.month_first).then_some(if self.day_first { DateOrder::Dmy } else { DateOrder::Mdy })
    }
}

/// The locale hints of a table's files. Files with semicolons come from other countries than the rest, so each kind has
/// its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct TableLocale {
    semicolons: LocaleHints,
    others: LocaleHints,
}

impl TableLocale {
    pub fn of(self, delimiter: u8) -> LocaleHints {
        if delimiter == b';' { self.semicolons } else { self.others }
    }

    /// Adds a file's hints. Between commas a decimal point is the rule, so such a file's mark says nothing of other
    /// files.
    pub fn note(&mut self, hints: LocaleHints, delimiter: u8) {
        let hints = if delimiter == b',' { LocaleHints { point: false, comma: false, ..hints } } else { hints };
        if delimiter == b';' {
            self.semicolons.add(hints);
        } else {
            self.others.add(hints);
        }
    }

    pub fn add(&mut self, other: Self) {
        self.semicolons.add(other.semicolons);
        self.others.add(other.others);
    }

    /// Returns the decimal mark and the date order that the hints decide, for each kind of file.
    pub fn decided(self) -> [(Option<Mark>, Option<DateOrder>); 2] {
        [self.semicolons, self.others].map(|hints| (hints.mark(), hints.order()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ambiguity {
    /// `03/04/2025` may have its day or its month first.
    Order,
    /// `1.234` may have a decimal mark, or a separator of thousands.
    Mark,
    /// `101,205` may as well be a list, and `123 456 789` a code.
    List,
    /// `14-Mar-65` would lie in the future.
    Century,
}

/// What reading some cells of one column has shown, besides their values.
#[derive(Clone, Copy, Debug, Default)]
pub struct Clues {
    pub hints: LocaleHints,
    /// True if a cell was read by the table's hints, or would have been if there were any.
    pub needs_table_hints: bool,
    /// The ambiguity of the last cell, if nothing resolved it. The cell was read in one of the ways all the same.
    pub ambiguity: Option<Ambiguity>,
}

/// Parses the cells of one column of one file.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub saved: &'a ReadOptions,
    /// The file's delimiter. It is a comma for JSON and for folders.
    pub delimiter: u8,
    pub of_table: LocaleHints,
    /// Returns the hints of the column and of the whole file. A call may cost a pass over the file.
    pub of_file: &'a dyn Fn() -> [LocaleHints; 2],
}

impl Reader<'_> {
    #[inline]
    pub fn read(&self, text: &str, origin: Origin, clues: &mut Clues) -> Cell {
        if let Some(number) = number::plain(text.as_bytes())
            && origin != Origin::JsonString
            && self.saved.nulls.is_none()
            && (!number.has_fraction || (self.delimiter == b',' && self.saved.decimal != Some(Mark::Comma)))
        {
            return Cell::Number(number);
        }
        self.read_any(text, origin, clues)
    }

    /// Returns the bit of the word for null that the text is, or zero.
    #[inline]
    pub fn word(&self, text: &str) -> Words {
        match &self.saved.nulls {
            Some(given) if given.iter().any(|word| word == text) => GIVEN_WORD,
            Some(_) => 0,
            None if text.len() > 7 || !matches!(text.as_bytes(), [b'N' | b'n' | b'\\' | b'<' | b'#' | b'-', ..]) => 0,
            None => NULL_WORDS.iter().position(|word| *word == text).map_or(0, |index| 1 << index),
        }
    }

    fn read_any(&self, text: &str, origin: Origin, clues: &mut Clues) -> Cell {
        let text = text_file::trim(text);
        match self.word(text) {
            _ if text.is_empty() => return Cell::Empty,
            0 => {}
            word => return Cell::NullWord(word),
        }
        if let Some(datetime) = self.datetime(text, clues) {
            return Cell::DateTime(datetime);
        }
        match ["false", "true"].iter().position(|word| word.eq_ignore_ascii_case(text)) {
            _ if origin == Origin::JsonString => Cell::Text,
            Some(value) => Cell::Bool(value == 1),
            None => (self.number(text, clues).map(Cell::Number))
                .or_else(|| number::special(text).map(Cell::Special))
                .unwrap_or(Cell::Text),
        }
    }

    fn datetime(&self, text: &str, clues: &mut Clues) -> Option<ParsedDateTime> {
        let parse = |order| datetime::parse(text, order, self.saved.years_from);
        let (mut datetime, clue) = parse(self.saved.date_order)?;
        match clue {
            Clue::None => {}
            Clue::Shows(order) => {
                clues.hints.day_first |= order == DateOrder::Dmy;
                clues.hints.month_first |= order == DateOrder::Mdy;
            }
            Clue::Needs => {
                let own = (self.of_file)().into_iter().find(|hints| hints.has_orders());
                clues.needs_table_hints |= own.is_none();
                match own.unwrap_or(self.of_table).order() {
                    Some(order) => datetime = parse(Some(order))?.0,
                    None => clues.ambiguity = Some(Ambiguity::Order),
                }
            }
        }
        if self.saved.years_from.is_none() && datetime::has_short_future_year(text, datetime) {
            clues.ambiguity.get_or_insert(Ambiguity::Century);
        }
        Some(datetime)
    }

    fn number(&self, text: &str, clues: &mut Clues) -> Option<Number> {
        let with = |mark| number::parse(text, if mark == Mark::Point { '.' } else { ',' });
        if let Some(mark) = self.saved.decimal {
            return with(mark);
        }
        let own = || (self.of_file)().into_iter().find(|hints| hints.has_marks());
        let has_comma = text.contains(',');
        let (number, mark) = match (with(Mark::Point), with(Mark::Comma)) {
            (None, None) => return None,
            (Some(point), Some(comma)) if point == comma && !text.contains(' ') => return Some(point),
            // Where commas are not known to be decimal, 123 456 789 is a phone number, and 192.168.100.200 an address.
            (_, Some(comma))
                if !comma.has_fraction && !has_comma && (text.contains(' ') || text.matches('.').count() > 1) =>
            {
                clues.ambiguity = Some(Ambiguity::List);
                return own().is_some_and(|hints| hints.mark() == Some(Mark::Comma)).then_some(comma);
            }
            (Some(point), None) if !point.has_fraction && (self.of_file)()[0].comma => return None,
            (Some(point), None) => {
                clues.hints.point |= point.has_fraction;
                (point, Mark::Point)
            }
            (None, Some(comma)) => {
                clues.hints.comma = true;
                let [column, file] = (self.of_file)();
                if column.point || (self.delimiter == b',' && file.point) {
                    return None;
                }
                (comma, Mark::Comma)
            }
            (Some(point), Some(_)) if self.delimiter == b',' => (point, Mark::Point),
            (Some(point), Some(comma)) => {
                let own = own();
                clues.needs_table_hints |= own.is_none();
                let mark = own.unwrap_or(self.of_table).mark();
                // Between semicolons, another column's 1.2 may be the number of a section.
                let is_weak =
                    mark == Some(Mark::Point) && has_comma && self.delimiter == b';' && !(self.of_file)()[0].point;
                if is_weak || (mark.is_none() && (has_comma || self.delimiter == b';')) {
                    clues.ambiguity = Some(Ambiguity::Mark);
                    return Some(point);
                }
                if mark == Some(Mark::Comma) { (comma, Mark::Comma) } else { (point, Mark::Point) }
            }
        };
        if has_comma && !text.contains('.') && !(self.delimiter == b';' && mark == Mark::Comma) {
            clues.ambiguity = Some(Ambiguity::List);
        }
        Some(number)
    }

    /// Returns a reader that has no hints from a file or a table.
    pub fn alone(saved: &ReadOptions, delimiter: u8) -> Reader<'_> {
        Reader { saved, delimiter, of_table: LocaleHints::default(), of_file: &|| [LocaleHints::default(); 2] }
    }
}
