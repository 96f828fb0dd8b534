//! All that the input has shown of each column. Evidence adds up in any order, so threads gather their own.

use std::collections::BTreeMap;

use arrow_schema::{DataType, Field};

use super::spellings::Spellings;
use crate::cast;
use crate::names::Names;
use crate::text::cell::{Cell, Doubt, LocaleHints, TableLocale, Words};
use crate::text::datetime::{Clock, SECOND};
use crate::text::number::Number;
use crate::warnings::{Spot, keep_first};

pub const MAX_COLUMNS: usize = 10_000;
/// An object with more keys than this is a map in disguise, and is kept as JSON text.
pub const MAX_KEYS: usize = 1000;
/// With this many texts, and fewer of anything else, a column's cells need no more looking at.
const SURELY_TEXT: u64 = 16;

/// Where a column was first met, which gives the order of columns.
pub type Rank = (usize, u64, usize);
/// Stands for the source in the rank of a folder's key, which comes after all the files' own columns.
pub const OF_FOLDER: usize = usize::MAX;

#[derive(Clone, Debug, Default)]
pub struct Evidence {
    pub bools: u64,
    pub numbers: u64,
    /// By [`Clock`].
    pub moments: [u64; 3],
    pub texts: u64,
    pub first_text: Option<Spot>,
    /// The first number that may be a code.
    pub first_code: Option<Spot>,
    /// The first like `12E3`, which may be one unless others have fractions.
    pub first_with_letter: Option<Spot>,
    pub spellings: Spellings,
    pub null_words: Words,
    /// Those of them that had no quotes.
    pub bare_words: Words,
    pub digits: Digits,
    pub has_nanos: bool,
    /// Whether some moment is beyond what nanoseconds can count.
    pub is_far: bool,
    pub votes: TableLocale,
    /// The same, with those that hold only within a file. They are never merged.
    pub own_votes: LocaleHints,
    pub leans: bool,
    /// The first cell that has left each kind of doubt.
    pub doubts: BTreeMap<Doubt, Spot>,
    /// Whether some number has a fraction that leaves no doubt, so that those like it are no lists.
    pub has_sure_fraction: bool,
    /// Of objects and structs.
    pub fields: Option<Columns>,
    /// Of the elements of lists, or the entries of maps.
    pub item: Option<Box<Evidence>>,
    pub is_map: bool,
    /// Whether it can only be held as JSON text.
    pub is_opaque: bool,
    /// The types that files with schemas give it, each with the first such source.
    pub stored: Vec<(Field, usize)>,
    /// The first such source that has it, be it nested or not.
    pub stored_in: Option<usize>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Digits {
    pub whole: i32,
    pub scale: i32,
    pub has_fraction: bool,
    pub has_special: bool,
    pub is_beyond_long: bool,
    pub is_beyond_double: bool,
}

impl Evidence {
    pub fn typed(&self) -> u64 {
        self.bools + self.numbers + self.moments.iter().sum::<u64>()
    }

    /// The first number that keeps the column from being one of numbers.
    pub fn code(&self) -> Option<&Spot> {
        self.first_code.as_ref().or(if self.has_sure_fraction { None } else { self.first_with_letter.as_ref() })
    }

    pub fn is_surely_text(&self) -> bool {
        self.first_code.is_some() || (self.texts >= SURELY_TEXT && self.texts > self.typed())
    }

    pub fn has_values(&self) -> bool {
        self.typed() + self.texts > 0
            || self.null_words != 0
            || self.fields.is_some()
            || self.item.is_some()
            || self.stored_in.is_some()
    }

    /// Returns the shortest spelling of a long number's double, which is the value that it would become.
    #[inline(always)]
    pub fn note(&mut self, cell: &Cell, text: &str, spot: &dyn Fn(&str) -> Spot) -> Option<Number> {
        match *cell {
            Cell::Empty => {}
            Cell::NullWord(word) => self.null_words |= word,
            Cell::Bool(_) => self.bools += 1,
            Cell::Number(number) => {
                let digits = &mut self.digits;
                self.numbers += 1;
                if number.is_code {
                    self.first_code.get_or_insert_with(|| spot(text));
                }
                if number.has_letter {
                    self.first_with_letter.get_or_insert_with(|| spot(text));
                }
                digits.has_fraction |= number.has_fraction;
                digits.whole = digits.whole.max(number.whole_digits());
                digits.scale = digits.scale.max(-number.exponent);
                digits.is_beyond_long |= number.digits > i64::MAX as u128 + u128::from(number.is_negative);
                if !(number.is_short() || digits.is_beyond_double) {
                    let double = number.as_double();
                    digits.is_beyond_double = double.is_none();
                    return double;
                }
            }
            Cell::Special(_) => (self.numbers, self.digits.has_special) = (self.numbers + 1, true),
            Cell::ParsedDateTime(moment) => {
                self.moments[moment.clock as usize] += 1;
                self.has_nanos |= !moment.nanos.is_multiple_of(1000);
                self.is_far |= moment.seconds.abs() >= i64::MAX / SECOND;
            }
            Cell::Text => {
                self.texts += 1;
                self.first_text.get_or_insert_with(|| spot(text));
            }
        }
        None
    }

    pub fn has_clock(&self, clock: Clock) -> bool {
        self.moments[clock as usize] > 0
    }

    /// Takes the type that a file's schema gives.
    pub fn note_stored(&mut self, field: &Field, source: usize) {
        self.stored_in = Some(self.stored_in.map_or(source, |first| first.min(source)));
        match cast::shape_of(field) {
            cast::Shape::Struct(fields) => self.fields.get_or_insert_default().note_stored(&fields, source),
            cast::Shape::List(item, is_map) => {
                self.is_map |= is_map;
                self.item.get_or_insert_default().note_stored(&item, source);
            }
            cast::Shape::Leaf(leaf) if *leaf.data_type() == DataType::Null => {}
            cast::Shape::Leaf(leaf) => self.add_stored(leaf, source),
        }
    }

    fn add_stored(&mut self, leaf: Field, source: usize) {
        match self.stored.iter_mut().find(|(known, _)| *known == leaf) {
            Some((_, first)) => *first = source.min(*first),
            None => self.stored.push((leaf, source)),
        }
        self.stored.sort_by_key(|(_, first)| *first);
    }

    pub fn merge(&mut self, other: Self) {
        let own = &mut self.digits;
        let more = other.digits;
        *own = Digits {
            whole: own.whole.max(more.whole),
            scale: own.scale.max(more.scale),
            has_fraction: own.has_fraction || more.has_fraction,
            has_special: own.has_special || more.has_special,
            is_beyond_long: own.is_beyond_long || more.is_beyond_long,
            is_beyond_double: own.is_beyond_double || more.is_beyond_double,
        };
        self.bools += other.bools;
        self.numbers += other.numbers;
        self.texts += other.texts;
        self.moments.iter_mut().zip(other.moments).for_each(|(own, more)| *own += more);
        keep_first(&mut self.first_text, other.first_text);
        keep_first(&mut self.first_code, other.first_code);
        keep_first(&mut self.first_with_letter, other.first_with_letter);
        self.spellings.merge(other.spellings);
        self.has_sure_fraction |= other.has_sure_fraction;
        self.null_words |= other.null_words;
        self.bare_words |= other.bare_words;
        self.has_nanos |= other.has_nanos;
        self.is_far |= other.is_far;
        self.votes.add(other.votes);
        self.leans |= other.leans;
        for (doubt, spot) in other.doubts {
            self.doubts.entry(doubt).and_modify(|own| *own = spot.clone().min(own.clone())).or_insert(spot);
        }
        self.is_map |= other.is_map;
        self.is_opaque |= other.is_opaque;
        self.stored_in = self.stored_in.into_iter().chain(other.stored_in).min();
        other.stored.into_iter().for_each(|(leaf, source)| self.add_stored(leaf, source));
        other.fields.into_iter().for_each(|fields| self.fields.get_or_insert_default().merge(fields));
        other.item.into_iter().for_each(|item| self.item.get_or_insert_default().merge(*item));
    }
}

/// The columns of a table, or the fields of a struct, by their exact names.
#[derive(Clone, Debug, Default)]
pub struct Columns {
    pub names: Names,
    pub all: Vec<Column>,
    /// Counts the headers and objects that were met.
    pub records: u64,
}

#[derive(Clone, Debug)]
pub struct Column {
    pub evidence: Evidence,
    pub rank: Rank,
    /// Whether a record had it beside a name that differs only in case, so that the two are not one column.
    pub has_twin: bool,
    /// Its header was empty. It is dropped unless it has values.
    pub is_unnamed: bool,
    /// The first of the names that differ only in case.
    like: usize,
    /// The last record that had it; and the last that had any name like it, with which.
    last: u64,
    last_like: (u64, usize),
}

impl Columns {
    /// Begins a header or an object.
    pub fn begin(&mut self) {
        self.records += 1;
    }

    fn index_of(&mut self, name: &str, rank: Rank) -> usize {
        self.names.exactly(name).unwrap_or_else(|| {
            let index = self.names.push(name);
            let evidence = Evidence { spellings: Spellings::of(name), ..Evidence::default() };
            let like = self.names.first_like(name).unwrap_or(index);
            self.all.push(Column {
                evidence,
                rank,
                has_twin: false,
                is_unnamed: false,
                like,
                last: 0,
                last_like: (0, 0),
            });
            index
        })
    }

    /// The column with this name, unless the record has had it already. It is likely the one at `place`.
    pub fn enter(&mut self, name: &str, place: usize, (source, at): (usize, u64)) -> Option<usize> {
        let is_there = self.names.all().get(place).is_some_and(|known| known == name);
        let index = if is_there { place } else { self.index_of(name, (source, at, place)) };
        let record = self.records;
        let column = &mut self.all[index];
        column.rank = column.rank.min((source, at, place));
        let like = column.like;
        let last = std::mem::replace(&mut column.last, record);
        let (last_like, twin) = std::mem::replace(&mut self.all[like].last_like, (record, index));
        if last_like == record && twin != index {
            self.all[index].has_twin = true;
            self.all[twin].has_twin = true;
        }
        (last != record).then_some(index)
    }

    pub fn note_stored(&mut self, fields: &arrow_schema::Fields, source: usize) {
        self.begin();
        for (place, field) in fields.iter().enumerate() {
            if let Some(index) = self.enter(field.name(), place, (source, 0)) {
                self.all[index].evidence.note_stored(field, source);
            }
        }
    }

    pub fn merge(&mut self, other: Self) {
        for (name, column) in other.names.all().iter().zip(other.all) {
            let index = self.index_of(name, column.rank);
            let own = &mut self.all[index];
            own.rank = own.rank.min(column.rank);
            own.has_twin |= column.has_twin;
            own.is_unnamed |= column.is_unnamed;
            own.evidence.merge(column.evidence);
        }
    }

    /// The names that the sources' own records have had, since there were so many [`Self::records`].
    pub fn names_since(&self, records: u64) -> impl Iterator<Item = &str> {
        let columns = self.names.all().iter().zip(&self.all);
        columns
            .filter(move |(_, column)| column.last > records && column.rank.0 != OF_FOLDER)
            .map(|(name, _)| name.as_str())
    }

    /// In the order in which they were first met.
    pub fn in_order(&self) -> Vec<(&str, &Column)> {
        let mut columns = Vec::from_iter(self.names.all().iter().map(String::as_str).zip(&self.all));
        columns.sort_by_key(|(name, column)| (column.rank, *name));
        columns
    }
}
