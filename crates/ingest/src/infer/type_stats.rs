//! Counts what the input has shown of each column's type. The statistics merge in any order, so each thread gathers its
//! own.

use std::collections::BTreeMap;

use arrow_schema::{DataType, Field};

use super::spellings::Spellings;
use crate::names::Names;
use crate::source::RowPosition;
use crate::text::cell::{Ambiguity, Cell, LocaleHints, TableLocale, Words};
use crate::text::datetime::{Clock, SECOND};
use crate::text::number::Number;
use crate::types::cast;
use crate::warnings::{Location, keep_first};

pub const MAX_COLUMNS: usize = 10_000;
/// An object with more keys than this is a map in disguise, and is kept as JSON text.
pub const MAX_KEYS: usize = 1000;
/// A column with this many texts, and fewer other values, is text, and its cells need no more parsing.
const SURELY_TEXT: u64 = 16;

/// The source, the position in it and the column index at which a column was first met. It gives the order of columns.
pub type Rank = (usize, u64, usize);
/// This stands for the source in the rank of a folder's key, which comes after all the files' own columns.
pub const OF_FOLDER: usize = usize::MAX;

/// What the input has shown of one column, or of one field inside it.
#[derive(Clone, Debug, Default)]
pub struct TypeStats {
    pub bools: u64,
    pub numbers: u64,
    /// The number of dates and times with each [`Clock`].
    pub datetimes: [u64; 3],
    pub texts: u64,
    pub first_text: Option<Location>,
    /// The first number that may be a code.
    pub first_code: Option<Location>,
    /// The first number like `12E3`, which may be a code unless other numbers have fractions.
    pub first_with_letter: Option<Location>,
    pub spellings: Spellings,
    pub null_words: Words,
    /// The words for null that had no quotes.
    pub bare_words: Words,
    pub digits: Digits,
    pub has_nanos: bool,
    /// True if some time is outside the range that 64 bits of nanoseconds can count.
    pub is_far: bool,
    pub hints: TableLocale,
    /// The same hints, and also those that hold only within a file. They are never merged.
    pub file_hints: LocaleHints,
    /// True if some cell needs the table's hints, because its own file gives none.
    pub needs_table_hints: bool,
    /// The first cell with each kind of ambiguity.
    pub ambiguities: BTreeMap<Ambiguity, Location>,
    /// True if some number has an unambiguous fraction, so that similar cells are not lists.
    pub has_sure_fraction: bool,
    /// The statistics of the fields of objects and structs.
    pub fields: Option<Columns>,
    /// The statistics of the elements of lists, or of the entries of maps.
    pub item: Option<Box<TypeStats>>,
    pub is_map: bool,
    /// True if the values can only be held as JSON text.
    pub is_opaque: bool,
    /// The types that files with schemas give the column, each with the first such source.
    pub stored: Vec<(Field, usize)>,
    /// The first source with a schema that has the column, nested or not.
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

impl TypeStats {
    pub fn typed(&self) -> u64 {
        self.bools + self.numbers + self.datetimes.iter().sum::<u64>()
    }

    /// Returns the first number that may be a code, and so keeps the column from being numeric.
    pub fn code(&self) -> Option<&Location> {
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

    /// Counts a cell. For a long number, it returns the shortest spelling of its double, which is the value that it
    /// would become.
    #[inline(always)]
    pub fn note(&mut self, cell: &Cell, text: &str, location: &dyn Fn(&str) -> Location) -> Option<Number> {
        match *cell {
            Cell::Empty => {}
            Cell::NullWord(word) => self.null_words |= word,
            Cell::Bool(_) => self.bools += 1,
            Cell::Number(number) => {
                let digits = &mut self.digits;
                self.numbers += 1;
                if number.is_code {
                    self.first_code.get_or_insert_with(|| location(text));
                }
                if number.has_letter {
                    self.first_with_letter.get_or_insert_with(|| location(text));
                }
                digits.has_fraction |= number.has_fraction;
                digits.whole = digits.whole.max(number.whole_digits());
                digits.scale = digits.scale.max(-number.exponent);
                // The negative range is larger by one. This runs for every number, so it has no branch.
                digits.is_beyond_long |= number.digits > i64::MAX as u128 + u128::from(number.is_negative);
                if !(number.is_short() || digits.is_beyond_double) {
                    let double = number.as_double();
                    digits.is_beyond_double = double.is_none();
                    return double;
                }
            }
            Cell::Special(_) => {
                self.numbers += 1;
                self.digits.has_special = true;
            }
            Cell::DateTime(datetime) => {
                self.datetimes[datetime.clock as usize] += 1;
                self.has_nanos |= !datetime.nanos.is_multiple_of(1000);
                self.is_far |= datetime.seconds.abs() >= i64::MAX / SECOND;
            }
            Cell::Text => {
                self.texts += 1;
                self.first_text.get_or_insert_with(|| location(text));
            }
        }
        None
    }

    pub fn has_clock(&self, clock: Clock) -> bool {
        self.datetimes[clock as usize] > 0
    }

    /// Records the type that a file's schema gives.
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
        self.datetimes.iter_mut().zip(other.datetimes).for_each(|(own, more)| *own += more);
        keep_first(&mut self.first_text, other.first_text);
        keep_first(&mut self.first_code, other.first_code);
        keep_first(&mut self.first_with_letter, other.first_with_letter);
        self.spellings.merge(other.spellings);
        self.has_sure_fraction |= other.has_sure_fraction;
        self.null_words |= other.null_words;
        self.bare_words |= other.bare_words;
        self.has_nanos |= other.has_nanos;
        self.is_far |= other.is_far;
        self.hints.add(other.hints);
        self.needs_table_hints |= other.needs_table_hints;
        for (ambiguity, location) in other.ambiguities {
            self.ambiguities
                .entry(ambiguity)
                .and_modify(|own| *own = location.clone().min(own.clone()))
                .or_insert(location);
        }
        self.is_map |= other.is_map;
        self.is_opaque |= other.is_opaque;
        self.stored_in = self.stored_in.into_iter().chain(other.stored_in).min();
        other.stored.into_iter().for_each(|(leaf, source)| self.add_stored(leaf, source));
        if let Some(fields) = other.fields {
            self.fields.get_or_insert_default().merge(fields);
        }
        if let Some(item) = other.item {
            self.item.get_or_insert_default().merge(*item);
        }
    }
}

/// The columns of a table, or the fields of a struct, by their exact names.
#[derive(Clone, Debug, Default)]
pub struct Columns {
    pub names: Names,
    pub all: Vec<Column>,
    /// The number of headers and objects that were met.
    pub records: u64,
}

#[derive(Clone, Debug)]
pub struct Column {
    pub stats: TypeStats,
    pub rank: Rank,
    /// True if one record had both this name and another that differs only in case, so that the two are not one column.
    pub has_case_variant: bool,
    /// True if the column's heading was empty. Such a column is dropped unless it has values.
    pub is_unnamed: bool,
    /// The index of the first of the names that differ only in case.
    like: usize,
    /// The last record that had this name.
    last: u64,
    /// The last record that had this name in any case, and the index of the name that it had.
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
            let stats = TypeStats { spellings: Spellings::of(name), ..TypeStats::default() };
            let like = self.names.first_like(name).unwrap_or(index);
            self.all.push(Column {
                stats,
                rank,
                has_case_variant: false,
                is_unnamed: false,
                like,
                last: 0,
                last_like: (0, 0),
            });
            index
        })
    }

    /// Returns the index of the column with this name, or `None` if the record has had it already. It looks at `position`
    /// first.
    pub fn enter(&mut self, name: &str, position: usize, (source, at): RowPosition) -> Option<usize> {
        let is_there = self.names.all().get(position).is_some_and(|known| known == name);
        let index = if is_there { position } else { self.index_of(name, (source, at, position)) };
        let record = self.records;
        let column = &mut self.all[index];
        column.rank = column.rank.min((source, at, position));
        let like = column.like;
        let last = std::mem::replace(&mut column.last, record);
        let (last_like, variant) = std::mem::replace(&mut self.all[like].last_like, (record, index));
        if last_like == record && variant != index {
            self.all[index].has_case_variant = true;
            self.all[variant].has_case_variant = true;
        }
        (last != record).then_some(index)
    }

    pub fn note_stored(&mut self, fields: &arrow_schema::Fields, source: usize) {
        self.begin();
        for (position, field) in fields.iter().enumerate() {
            if let Some(index) = self.enter(field.name(), position, (source, 0)) {
                self.all[index].stats.note_stored(field, source);
            }
        }
    }

    pub fn merge(&mut self, other: Self) {
        for (name, column) in other.names.all().iter().zip(other.all) {
            let index = self.index_of(name, column.rank);
            let own = &mut self.all[index];
            own.rank = own.rank.min(column.rank);
            own.has_case_variant |= column.has_case_variant;
            own.is_unnamed |= column.is_unnamed;
            own.stats.merge(column.stats);
        }
    }

    /// Returns the names that the sources' own records have had since [`Self::records`] was `records`.
    pub fn names_since(&self, records: u64) -> impl Iterator<Item = &str> {
        let columns = self.names.all().iter().zip(&self.all);
        columns
            .filter(move |(_, column)| column.last > records && column.rank.0 != OF_FOLDER)
            .map(|(name, _)| name.as_str())
    }

    /// Returns the columns in the order in which they were first met.
    pub fn in_order(&self) -> Vec<(&str, &Column)> {
        let mut columns = Vec::from_iter(self.names.all().iter().map(String::as_str).zip(&self.all));
        columns.sort_by_key(|(name, column)| (column.rank, *name));
        columns
    }
}
