//! What one piece of text stands for. Where its spelling leaves a doubt, the rest of its file is asked, and then the table.

use lakepress_core::text_file;
use serde::{Deserialize, Serialize};

use super::datetime::{self, Clue, ParsedDateTime};
use super::number::{self, Number};
use crate::settings::{DateOrder, Mark, Saved};

/// Words that stand for a missing value. Ledgers hold them by their places here, so new ones go at the end.
pub const NULL_WORDS: [&str; 16] = [
    "\\N", "NA", "N/A", "n/a", "NULL", "null", "Null", "None", "<NA>", "NaT", "#N/A", "#DIV/0!", "#VALUE!", "#REF!",
    "#NUM!", "-",
];
/// A set of [`NULL_WORDS`], with one more for any word of `--null`.
pub type Words = u32;
pub const GIVEN_WORD: Words = 1 << 31;
/// No value is spelt `\N`, so it is null among text too.
pub const BACKSLASH_N: Words = 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cell {
    Empty,
    NullWord(Words),
    Bool(bool),
    Number(Number),
    /// Not a number, or infinite.
    Special(f64),
    ParsedDateTime(ParsedDateTime),
    Text,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    #[default]
    Bare,
    /// In quotes that its neighbours lack, or a folder's value: among text, it is never null.
    Quoted,
    /// As `Quoted`, and never a number by its looks alone.
    JsonString,
}

/// What the cells that can be read in only one way have shown.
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

/// The votes of a table's files. Those with semicolons come from other countries than the rest, so each kind has its own.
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

    /// Between commas a point is the rule, so that says nothing of other files.
    pub fn note(&mut self, votes: LocaleHints, delimiter: u8) {
        let votes = if delimiter == b',' { LocaleHints { point: false, comma: false, ..votes } } else { votes };
        if delimiter == b';' { &mut self.semicolons } else { &mut self.others }.add(votes);
    }

    pub fn add(&mut self, other: Self) {
        self.semicolons.add(other.semicolons);
        self.others.add(other.others);
    }

    /// What they settle.
    pub fn verdicts(self) -> [(Option<Mark>, Option<DateOrder>); 2] {
        [self.semicolons, self.others].map(|votes| (votes.mark(), votes.order()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    /// `03/04/2025`
    Order,
    /// `1.234`
    Mark,
    /// `101,205` may as well be a list, and `123 456 789` a code.
    List,
    /// `14-Mar-65` would lie in the future.
    Century,
}

/// What reading some cells of one column has shown, besides their values.
#[derive(Clone, Copy, Debug, Default)]
pub struct Clues {
    pub votes: LocaleHints,
    /// Whether a cell was read by the table's votes, or would have been if there were any.
    pub leans: bool,
    /// Of the last cell, if nothing settled it. It was read in some way all the same.
    pub doubt: Option<Doubt>,
}

/// How the cells of one column of one file are read.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub saved: &'a Saved,
    /// A comma, for JSON and for folders.
    pub delimiter: u8,
    pub of_table: LocaleHints,
    /// The votes of the column and of the file. Asking may cost a pass over the file.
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

    /// The word for null that a text is, if any.
    #[inline]
    pub fn word(&self, text: &str) -> Words {
        match &self.saved.nulls {
            Some(given) => GIVEN_WORD * Words::from(given.iter().any(|word| word == text)),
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
        if let Some(moment) = self.moment(text, clues) {
            return Cell::ParsedDateTime(moment);
        }
        match ["false", "true"].iter().position(|word| word.eq_ignore_ascii_case(text)) {
            _ if origin == Origin::JsonString => Cell::Text,
            Some(value) => Cell::Bool(value == 1),
            None => (self.number(text, clues).map(Cell::Number))
                .or_else(|| number::special(text).map(Cell::Special))
                .unwrap_or(Cell::Text),
        }
    }

    fn moment(&self, text: &str, clues: &mut Clues) -> Option<ParsedDateTime> {
        let parse = |order| datetime::parse(text, order, self.saved.years_from);
        let (mut moment, clue) = parse(self.saved.date_order)?;
        match clue {
            Clue::None => {}
            Clue::Shows(order) => {
                clues.votes.day_first |= order == DateOrder::Dmy;
                clues.votes.month_first |= order == DateOrder::Mdy;
            }
            Clue::Needs => {
                let own = (self.of_file)().into_iter().find(|votes| votes.has_orders());
                clues.leans |= own.is_none();
                match own.unwrap_or(self.of_table).order() {
                    Some(order) => moment = parse(Some(order))?.0,
                    None => clues.doubt = Some(Doubt::Order),
                }
            }
        }
        if self.saved.years_from.is_none() && datetime::has_short_future_year(text, moment) {
            clues.doubt.get_or_insert(Doubt::Century);
        }
        Some(moment)
    }

    fn number(&self, text: &str, clues: &mut Clues) -> Option<Number> {
        let with = |mark| number::parse(text, if mark == Mark::Point { '.' } else { ',' });
        if let Some(mark) = self.saved.decimal {
            return with(mark);
        }
        let own = || (self.of_file)().into_iter().find(|votes| votes.has_marks());
        let has_comma = text.contains(',');
        let (number, mark) = match (with(Mark::Point), with(Mark::Comma)) {
            (None, None) => return None,
            (Some(point), Some(comma)) if point == comma && !text.contains(' ') => return Some(point),
            // Where commas are not known to be decimal, 123 456 789 is a telephone's, and 192.168.100.200 an address.
            (_, Some(comma))
                if !comma.has_fraction && !has_comma && (text.contains(' ') || text.matches('.').count() > 1) =>
            {
                clues.doubt = Some(Doubt::List);
                return own().is_some_and(|votes| votes.mark() == Some(Mark::Comma)).then_some(comma);
            }
            (Some(point), None) if !point.has_fraction && (self.of_file)()[0].comma => return None,
            (Some(point), None) => {
                clues.votes.point |= point.has_fraction;
                (point, Mark::Point)
            }
            (None, Some(comma)) => {
                clues.votes.comma = true;
                let [column, file] = (self.of_file)();
                if column.point || (self.delimiter == b',' && file.point) {
                    return None;
                }
                (comma, Mark::Comma)
            }
            (Some(point), Some(_)) if self.delimiter == b',' => (point, Mark::Point),
            (Some(point), Some(comma)) => {
                let own = own();
                clues.leans |= own.is_none();
                let mark = own.unwrap_or(self.of_table).mark();
                // Between semicolons, another column's 1.2 may be the number of a section.
                let is_weak =
                    mark == Some(Mark::Point) && has_comma && self.delimiter == b';' && !(self.of_file)()[0].point;
                if is_weak || (mark.is_none() && (has_comma || self.delimiter == b';')) {
                    clues.doubt = Some(Doubt::Mark);
                    return Some(point);
                }
                if mark == Some(Mark::Comma) { (comma, Mark::Comma) } else { (point, Mark::Point) }
            }
        };
        if has_comma && !text.contains('.') && !(self.delimiter == b';' && mark == Mark::Comma) {
            clues.doubt = Some(Doubt::List);
        }
        Some(number)
    }

    /// With no file and no table to ask.
    pub fn alone(saved: &Saved, delimiter: u8) -> Reader<'_> {
        Reader { saved, delimiter, of_table: LocaleHints::default(), of_file: &|| [LocaleHints::default(); 2] }
    }
}
