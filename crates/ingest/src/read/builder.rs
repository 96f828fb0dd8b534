//! Gathers cells into Arrow arrays of a given type. A cell that the type would alter does not fit.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{
    ArrayRef, BinaryArray, BooleanArray, Decimal128Array, Float64Array, Int64Array, ListArray, MapArray, StructArray,
    new_null_array,
};
use arrow_buffer::{BooleanBufferBuilder, NullBufferBuilder, OffsetBuffer};
use arrow_schema::{ArrowError, DataType};
use lakepress_core::text_file;

use crate::infer::schema::{Basis, Rules};
use crate::names::Names;
use crate::text::cell::{BACKSLASH_N, Cell, GIVEN_WORD, Origin, Words};
use crate::text::datetime::{self, Clock, ParsedDateTime};
use crate::text::number;
use crate::types::cast::relabelled;
use crate::types::per_second;

pub struct Builder {
    pub kind: DataType,
    pub rules: Rules,
    valid: NullBufferBuilder,
    pub values: Values,
}

pub enum Values {
    Bools(BooleanBufferBuilder),
    /// Integers, with the least and the greatest that fit. Dates and times are integers too.
    Integers(Vec<i64>, [i128; 2]),
    Decimals(Vec<i128>),
    Doubles(Vec<f64>),
    Text(Vec<i32>, Vec<u8>),
    /// A list's offsets and items. A map is a list whose items are structs of a key and a value.
    List(Vec<i32>, Box<Builder>),
    Struct(Vec<Builder>, Names),
    /// The type cannot be read from text, so only nulls fit.
    Nulls,
}

impl Builder {
    pub fn new(kind: &DataType, rules: Rules) -> Self {
        let inner = |kind: &DataType| Self::new(kind, Rules { null_words: 0, ..rules });
        let bits = 8 * kind.primitive_width().unwrap_or(1).min(8);
        let values = match kind {
            DataType::Boolean => Values::Bools(BooleanBufferBuilder::new(0)),
            _ if kind.is_unsigned_integer() => Values::Integers(Vec::new(), [0, (1 << bits) - 1]),
            _ if kind.is_integer() || matches!(kind, DataType::Date32 | DataType::Timestamp(..)) => {
                Values::Integers(Vec::new(), [-(1 << (bits - 1)), (1 << (bits - 1)) - 1])
            }
            DataType::Decimal128(..) => Values::Decimals(Vec::new()),
            DataType::Float32 | DataType::Float64 => Values::Doubles(Vec::new()),
            DataType::Utf8 | DataType::Binary => Values::Text(vec![0], Vec::new()),
            DataType::List(item) | DataType::Map(item, _) => Values::List(vec![0], Box::new(inner(item.data_type()))),
            DataType::Struct(fields) => {
                Values::Struct(fields.iter().map(|field| inner(field.data_type())).collect(), Names::of(fields))
            }
            _ => Values::Nulls,
        };
        Self { kind: kind.clone(), rules, valid: NullBufferBuilder::new(0), values }
    }

    pub fn rows(&self) -> usize {
        self.valid.len()
    }

    pub fn is_text(&self) -> bool {
        matches!(self.values, Values::Text(..))
    }

    /// Returns about how many bytes the builder holds.
    pub fn memory_size(&self) -> usize {
        match &self.values {
            Values::Text(ends, bytes) => 4 * ends.len() + bytes.len(),
            Values::List(ends, item) => 4 * ends.len() + item.memory_size(),
            Values::Struct(fields, _) => fields.iter().map(Self::memory_size).sum(),
            Values::Decimals(_) => 16 * self.rows(),
            _ => 8 * self.rows(),
        }
    }

    /// Adds nulls until it has this many rows.
    pub fn fill_to(&mut self, rows: usize) {
        if rows <= self.rows() {
            return;
        }
        self.valid.append_n_nulls(rows - self.rows());
        match &mut self.values {
            Values::Bools(values) => values.resize(rows),
            Values::Integers(values, _) => values.resize(rows, 0),
            Values::Decimals(values) => values.resize(rows, 0),
            Values::Doubles(values) => values.resize(rows, 0.0),
            Values::Text(ends, _) | Values::List(ends, _) => ends.resize(rows + 1, ends[ends.len() - 1]),
            Values::Struct(fields, _) => fields.iter_mut().for_each(|field| field.fill_to(rows)),
            Values::Nulls => {}
        }
    }

    pub fn push_null(&mut self) {
        self.fill_to(self.rows() + 1);
    }

    /// Ends a list or a struct whose parts have been pushed.
    pub fn close(&mut self) {
        self.valid.append_non_null();
        match &mut self.values {
            Values::List(ends, item) => ends.push(item.rows() as i32),
            Values::Struct(fields, _) => fields.iter_mut().for_each(|field| field.fill_to(self.valid.len())),
            _ => {}
        }
    }

    /// Pushes a cell to a builder of text. `word` is the word for null that the text is, if any.
    #[inline]
    pub fn push_text(&mut self, text: &str, origin: Origin, word: Words) {
        let is_null = match origin {
            Origin::Bare => {
                (text.is_empty() && !self.rules.keeps_empty)
                    || word & (self.rules.null_words | GIVEN_WORD | BACKSLASH_N) != 0
            }
            Origin::Quoted => false,
            Origin::JsonString => word == GIVEN_WORD,
        };
        match &mut self.values {
            Values::Text(ends, bytes) if !is_null => {
                bytes.extend_from_slice(text.as_bytes());
                ends.push(bytes.len() as i32);
                self.valid.append_non_null();
            }
            _ => self.push_null(),
        }
    }

    /// Pushes a cell, and returns true if it fits. If not, a null is pushed instead. A builder of text takes `text` as
    /// it is.
    #[inline]
    pub fn push(&mut self, cell: &Cell, text: &str) -> bool {
        match cell {
            _ if self.is_text() => self.push_text(text, Origin::Quoted, 0),
            Cell::Empty | Cell::NullWord(_) => self.push_null(),
            _ if self.push_value(cell, text).is_some() => self.valid.append_non_null(),
            _ => {
                self.push_null();
                return false;
            }
        }
        true
    }

    #[inline]
    fn push_value(&mut self, cell: &Cell, text: &str) -> Option<()> {
        let is_strict = self.rules.basis == Basis::Inherited;
        let trimmed = || text_file::trim(text);
        // JSON may hold a number in a string.
        let number = || match *cell {
            Cell::Number(number) => Some(number),
            _ if text.contains([',', ' ']) => None,
            _ => number::parse(trimmed(), '.'),
        };
        let number = || {
            number().filter(|number| !(is_strict && (number.is_code || (number.has_letter && self.kind.is_integer()))))
        };
        let datetime =
            || if let Cell::DateTime(datetime) = *cell { Some(datetime) } else { datetime::compact(trimmed()) };
        match (&mut self.values, &self.kind) {
            (Values::Bools(values), _) => {
                values.append(if let Cell::Bool(value) = *cell { value } else { parse_bool(trimmed())? })
            }
            (Values::Integers(values, _), DataType::Date32) => {
                let is_day =
                    |at: &ParsedDateTime| at.clock != Clock::Zoned && at.seconds % 86_400 == 0 && at.nanos == 0;
                values.push(datetime().filter(is_day)?.seconds / 86_400);
            }
            (Values::Integers(values, _), DataType::Timestamp(unit, zone)) => {
                let is_alike = |at: &ParsedDateTime| {
                    (at.clock == Clock::Zoned) == zone.is_some() || (zone.is_some() && !is_strict)
                };
                let counted = || number().and_then(|count| datetime::since_1970(count, self.rules.epoch_unit));
                let written = if self.rules.epoch_unit.is_some() && number().is_some() { None } else { datetime() };
                let at = if written.is_none() && !is_strict { counted() } else { written.filter(is_alike) };
                values.push(at?.in_units(per_second(*unit))?);
            }
            (Values::Integers(values, [least, most]), _) => {
                values.push(number()?.scaled(0).filter(|value| (*least..=*most).contains(value))? as i64);
            }
            (Values::Decimals(values), DataType::Decimal128(precision, scale)) => {
                let fits = |value: &i128| value.unsigned_abs() < 10u128.pow((*precision).into());
                values.push(number()?.scaled((*scale).into()).filter(fits)?);
            }
            (Values::Doubles(values), kind) => values.push(match (*cell, number()) {
                (Cell::Special(value), _) => value,
                (_, Some(number)) => Some(number.to_double()).filter(|value| match kind {
                    DataType::Float32 if is_strict => (*value as f32).to_string().parse() == Ok(*value),
                    DataType::Float32 => (*value as f32).is_finite(),
                    _ => value.is_finite() && (!is_strict || number.is_short() || number.as_double().is_some()),
                })?,
                _ => number::special(trimmed())
                    .or_else(|| trimmed().parse().ok().filter(|value: &f64| !is_strict && value.is_finite()))?,
            }),
            _ => return None,
        }
        Some(())
    }

    /// Returns the array, and leaves the builder empty, with room for as much again.
    pub fn finish(&mut self) -> Result<ArrayRef, ArrowError> {
        fn taken<T>(values: &mut Vec<T>) -> Vec<T> {
            std::mem::replace(values, Vec::with_capacity(values.len() + values.len() / 16))
        }
        let offsets = |ends: &mut Vec<i32>| {
            let offsets = OffsetBuffer::new(taken(ends).into());
            ends.push(0);
            offsets
        };
        let rows = self.rows();
        let nulls = self.valid.finish();
        let array: ArrayRef = match (&mut self.values, &self.kind) {
            (Values::Bools(values), _) => Arc::new(BooleanArray::new(values.finish(), nulls)),
            (Values::Integers(values, _), _) => Arc::new(Int64Array::new(taken(values).into(), nulls)),
            (Values::Decimals(values), kind) => {
                Arc::new(Decimal128Array::new(taken(values).into(), nulls).with_data_type(kind.clone()))
            }
            (Values::Doubles(values), _) => Arc::new(Float64Array::new(taken(values).into(), nulls)),
            (Values::Text(ends, bytes), _) => {
                Arc::new(BinaryArray::try_new(offsets(ends), taken(bytes).into(), nulls)?)
            }
            (Values::List(ends, item), DataType::Map(entry, _)) => {
                let entries = item.finish()?.as_struct().clone();
                Arc::new(MapArray::try_new(entry.clone(), offsets(ends), entries, nulls, false)?)
            }
            (Values::List(ends, item), DataType::List(element)) => {
                Arc::new(ListArray::try_new(element.clone(), offsets(ends), item.finish()?, nulls)?)
            }
            (Values::Struct(builders, _), DataType::Struct(fields)) => {
                let arrays = builders.iter_mut().map(Self::finish).collect::<Result<_, _>>()?;
                Arc::new(StructArray::try_new_with_length(fields.clone(), arrays, nulls, rows)?)
            }
            (_, kind) => new_null_array(kind, rows),
        };
        match &self.kind {
            kind if kind == array.data_type() => Ok(array),
            // A cast would take the count for a local time, and the upper half of the unsigned numbers for negative.
            kind @ (DataType::Timestamp(..) | DataType::UInt64) => relabelled(&array, kind),
            kind => arrow_cast::cast(&array, kind),
        }
    }
}

fn parse_bool(text: &str) -> Option<bool> {
    const WORDS: [&str; 10] = ["false", "true", "0", "1", "no", "yes", "f", "t", "n", "y"];
    WORDS.iter().position(|word| word.eq_ignore_ascii_case(text)).map(|index| index % 2 == 1)
}
