//! Finds two texts in a column that would become one value, as `2.1` and `2.10` would.
//!
//! Values fall into classes by their magnitude and their decimal places. A form is a hash of how a value is written.
//! Two texts of one value have one class and two forms, and a program writes each class in one form. So values are
//! compared only in the few classes that have shown several forms.

use std::collections::BTreeMap;

use hashbrown::{HashMap, HashSet};
use lakepress_core::text_file::trim;
use xxhash_rust::xxh3::xxh3_64;

use crate::names::folded;
use crate::text::cell::Cell;
use crate::text::datetime::ParsedDateTime;
use crate::text::number::Number;
use crate::warnings::Location;

/// The limit on the values that are compared in one column.
pub const MAX_COMPARED: usize = 100_000;
/// The classes before this one are those of booleans and times.
const FIRST_NUMBER: usize = 16;
const UNSEEN: u16 = 0;
const SEVERAL: u16 = u16::MAX;

/// The columns and the classes whose values are compared.
pub type Compared = HashSet<(u64, usize)>;
/// The form of each class of a column's numbers. It is a part of the ledger's format.
pub type Forms = BTreeMap<usize, u16>;

/// The number of decimal places with which a number was written, and whether it had a plus sign.
type Places = (i32, bool);

#[derive(Clone, Debug, Default)]
pub struct Spellings {
    /// The hash of the column's folded name.
    column: u64,
    /// The form of each class.
    forms: Vec<u16>,
    values: HashMap<(usize, (i128, i32)), (Location, Places)>,
    /// The first text that would become the value of another, and that other.
    pub clash: Option<(Location, String)>,
}

fn united(a: u16, b: u16) -> u16 {
    if a == UNSEEN || b == UNSEEN || a == b { a.max(b) } else { SEVERAL }
}

/// Returns a hash of all that a text has besides its digits. It takes eight bytes at a time.
#[inline]
fn shape(text: &str) -> u16 {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    let mix = |hash: u64, word: u64| {
        // The digits, and with them the colon, are the bytes whose upper half is now zero.
        let word = word ^ (0x30 * ONES);
        let is_other = ((((word >> 4) & (0x0f * ONES)) + 0x0f * ONES) >> 4) & ONES;
        (hash ^ (word & (is_other * 0xff))).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29)
    };
    let (words, rest) = text.as_bytes().as_chunks::<8>();
    let last = rest.iter().fold(0, |word, byte| word << 8 | u64::from(*byte));
    (words.iter().fold(mix(text.len() as u64, last), |hash, word| mix(hash, u64::from_le_bytes(*word))) >> 13) as u16
}

impl Spellings {
    pub fn of(column: &str) -> Self {
        Self { column: xxh3_64(folded(column).as_bytes()), ..Self::default() }
    }

    /// Records a number. `value` is the shortest spelling of the double that `written` becomes.
    #[inline(always)]
    pub fn note_number(
        &mut self,
        value: &Number,
        written: &Number,
        text: &str,
        compared: &Compared,
        location: &dyn Fn(&str) -> Location,
    ) {
        // Of a number too long for 64 bits, the last 18 digits show the zeros at its end.
        let mut digits = u64::try_from(value.digits).unwrap_or_else(|_| (value.digits % 10u128.pow(18)) as u64);
        let mut places = -value.exponent;
        while places > 0 && digits.is_multiple_of(10) {
            digits /= 10;
            places -= 1;
        }
        let class =
            FIRST_NUMBER + 64 * places.clamp(0, 20) as usize + (value.whole_digits() + 24).clamp(0, 63) as usize;
        let form = if written.is_plain {
            // This runs for every number, so the minus sign is left out without a branch.
            let sign_length = if written.is_negative { 1 } else { 0 };
            (text.len() - sign_length) as u16
        } else {
            let score = |byte: u8| if matches!(byte, b'0'..=b'9' | b'.' | b',') { 1 } else { u16::from(byte) };
            trim(text).trim_start_matches('-').bytes().map(score).fold(0, u16::wrapping_add)
        };
        if self.note_form(class, form, compared) {
            self.compare(class, exact(value), location(trim(text)), (-written.exponent, trim(text).starts_with('+')));
        }
    }

    /// Records any cell but a number.
    #[inline(always)]
    pub fn note(&mut self, cell: &Cell, text: &str, compared: &Compared, location: &dyn Fn(&str) -> Location) {
        let (class, value, offset) = match *cell {
            Cell::Bool(value) => (usize::from(value), (0, 0), 0),
            Cell::Special(value) => (2, (value.to_bits().into(), 0), 0),
            Cell::DateTime(ParsedDateTime { seconds, nanos, offset, .. }) => {
                let units = [1_000_000_000, 1_000_000, 1000].map(|unit| nanos.is_multiple_of(unit));
                (3 + units.iter().position(|is_whole| *is_whole).unwrap_or(3), (seconds.into(), nanos as i32), offset)
            }
            _ => return,
        };
        if self.note_form(class, shape(text).wrapping_add_signed(offset), compared) {
            self.compare(class, value, location(trim(text)), (0, false));
        }
    }

    /// Records the form of a value. Returns true if the value is to be compared.
    #[inline(always)]
    fn note_form(&mut self, class: usize, form: u16, compared: &Compared) -> bool {
        if self.forms.get(class) != Some(&form) {
            self.forms.resize(self.forms.len().max(class + 1), UNSEEN);
            self.forms[class] = united(self.forms[class], form.clamp(UNSEEN + 1, SEVERAL - 1));
        }
        !compared.is_empty() && self.clash.is_none() && !self.is_full() && compared.contains(&(self.column, class))
    }

    /// Records a clash if the value was seen with another spelling. Files may differ in how they write a date or a
    /// decimal mark, but not in a number's decimal places.
    fn compare(&mut self, class: usize, value: (i128, i32), location: Location, places: Places) {
        if let Some((other, other_places)) = self.values.insert((class, value), (location.clone(), places))
            && (places != other_places || (location.source == other.source && location.text != other.text))
        {
            let (first, second) = if other < location { (other, location) } else { (location, other) };
            self.clash = Some((second, first.text));
            self.values = HashMap::new();
        }
    }

    /// Returns true if the limit is reached, so that some values may not have been compared.
    pub fn is_full(&self) -> bool {
        self.values.len() >= MAX_COMPARED
    }

    pub fn merge(&mut self, other: Self) {
        self.column = self.column.max(other.column);
        self.forms.resize(self.forms.len().max(other.forms.len()), UNSEEN);
        self.forms.iter_mut().zip(other.forms).for_each(|(own, form)| *own = united(*own, form));
        self.clash = self.clash.take().into_iter().chain(other.clash).min();
        let mut values = Vec::from_iter(other.values);
        values.sort_by(|a, b| a.1.cmp(&b.1));
        for ((class, value), (location, places)) in values {
            if self.clash.is_none() {
                self.compare(class, value, location, places);
            }
        }
    }

    /// Returns the forms of this column's numbers, merged with the `earlier` ones.
    pub fn forms_after(&self, earlier: &Forms) -> Forms {
        let mut all = earlier.clone();
        for (class, &form) in self.forms.iter().enumerate().skip(FIRST_NUMBER).filter(|(_, form)| **form != UNSEEN) {
            all.insert(class, united(earlier.get(&class).copied().unwrap_or(UNSEEN), form));
        }
        all
    }

    fn has_several_forms(&self, class: usize, earlier: &Forms) -> bool {
        self.forms[class] != UNSEEN
            && united(earlier.get(&class).copied().unwrap_or(UNSEEN), self.forms[class]) == SEVERAL
    }

    pub fn to_compare(&self, earlier: &Forms) -> impl Iterator<Item = (u64, usize)> {
        (0..self.forms.len()).filter(|class| self.has_several_forms(*class, earlier)).map(|class| (self.column, class))
    }

    /// Returns the first compared number that may be another spelling of one of the `earlier` ones, which cannot be
    /// compared.
    pub fn first_unlike(&self, earlier: &Forms) -> Option<&Location> {
        let is_unlike = |class: usize| earlier.contains_key(&class) && self.has_several_forms(class, earlier);
        self.values.iter().filter(|((class, _), _)| is_unlike(*class)).map(|(_, (location, _))| location).min()
    }
}

/// Returns a key that is the same for all the spellings of a number. Zero keeps its sign, as a double does.
fn exact(number: &Number) -> (i128, i32) {
    let mut digits = number.digits as i128;
    let mut exponent = number.exponent;
    while digits != 0 && digits % 10 == 0 {
        digits /= 10;
        exponent += 1;
    }
    (if number.is_negative { !digits } else { digits }, if digits == 0 { 0 } else { exponent })
}
