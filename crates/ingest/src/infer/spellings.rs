//! Finds two texts in a column that would become one value, as `2.1` and `2.10` would.
//!
//! Values fall into classes by their size and their places. Two texts of one value have one class and two forms, and a
//! program writes each class in one form. So values are compared only in the few classes that have shown several forms.

use std::collections::BTreeMap;

use hashbrown::{HashMap, HashSet};
use lakepress_core::text_file::trim;
use xxhash_rust::xxh3::xxh3_64;

use crate::names::folded;
use crate::text::cell::Cell;
use crate::text::datetime::ParsedDateTime;
use crate::text::number::Number;
use crate::warnings::Spot;

/// In one column.
pub const MAX_COMPARED: usize = 100_000;
/// The classes before this one are those of booleans and times.
const FIRST_NUMBER: usize = 16;
const UNSEEN: u16 = 0;
const SEVERAL: u16 = u16::MAX;

/// The columns and the classes whose values are compared.
pub type Compared = HashSet<(u64, usize)>;
/// The form of each class of a column's numbers. It is a part of the ledger's format.
pub type Forms = BTreeMap<usize, u16>;

/// How many places a number was given, and whether a plus.
type Places = (i32, bool);
/// A value, and the spot of its text.
type Spelt = ((i128, i32), Spot, Places);

#[derive(Clone, Debug, Default)]
pub struct Spellings {
    /// Stands for the column's name.
    column: u64,
    /// By class.
    forms: Vec<u16>,
    values: HashMap<(usize, (i128, i32)), (Spot, Places)>,
    /// The first text that would become the value of another, and that other.
    pub clash: Option<(Spot, String)>,
}

fn united(a: u16, b: u16) -> u16 {
    if a == UNSEEN || b == UNSEEN || a == b { a.max(b) } else { SEVERAL }
}

/// A hash of all that a text has besides its digits, taken eight bytes at a time.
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

    /// `value` is the shortest spelling of the double that `spelt` becomes.
    #[inline(always)]
    pub fn note_number(
        &mut self,
        value: &Number,
        spelt: &Number,
        text: &str,
        compared: &Compared,
        spot: &dyn Fn(&str) -> Spot,
    ) {
        // Of a number too long for 64 bits, the last 18 digits show the zeros at its end.
        let mut digits = u64::try_from(value.digits).unwrap_or_else(|_| (value.digits % 10u128.pow(18)) as u64);
        let mut places = -value.exponent;
        while places > 0 && digits.is_multiple_of(10) {
            digits = digits / 10;
            places = places - 1;
        }
        let class =
            FIRST_NUMBER + 64 * places.clamp(0, 20) as usize + (value.whole_digits() + 24).clamp(0, 63) as usize;
        let form = if spelt.is_plain {
            (text.len() - usize::from(spelt.is_negative)) as u16
        } else {
            let weight = |byte: u8| if matches!(byte, b'0'..=b'9' | b'.' | b',') { 1 } else { u16::from(byte) };
            trim(text).trim_start_matches('-').bytes().map(weight).fold(0, u16::wrapping_add)
        };
        if self.note_form(class, form, compared) {
            self.compare(class, (exact(value), spot(trim(text)), (-spelt.exponent, trim(text).starts_with('+'))));
        }
    }

    /// Takes any cell but a number.
    #[inline(always)]
    pub fn note(&mut self, cell: &Cell, text: &str, compared: &Compared, spot: &dyn Fn(&str) -> Spot) {
        let (class, value, offset) = match *cell {
            Cell::Bool(value) => (usize::from(value), (0, 0), 0),
            Cell::Special(value) => (2, (value.to_bits().into(), 0), 0),
            Cell::ParsedDateTime(ParsedDateTime { seconds, nanos, offset, .. }) => {
                let units = [1_000_000_000, 1_000_000, 1000].map(|unit| nanos.is_multiple_of(unit));
                (3 + units.iter().position(|is_whole| *is_whole).unwrap_or(3), (seconds.into(), nanos as i32), offset)
            }
            _ => return,
        };
        if self.note_form(class, shape(text).wrapping_add_signed(offset), compared) {
            self.compare(class, (value, spot(trim(text)), (0, false)));
        }
    }

    /// Returns whether the value is to be compared.
    #[inline(always)]
    fn note_form(&mut self, class: usize, form: u16, compared: &Compared) -> bool {
        if self.forms.get(class) != Some(&form) {
            self.forms.resize(self.forms.len().max(class + 1), UNSEEN);
            self.forms[class] = united(self.forms[class], form.clamp(UNSEEN + 1, SEVERAL - 1));
        }
        !compared.is_empty() && self.clash.is_none() && !self.is_full() && compared.contains(&(self.column, class))
    }

    /// Files may differ in how they spell a date or a decimal mark, but not in a number's places.
    fn compare(&mut self, class: usize, (value, spot, places): Spelt) {
        if let Some((other, other_places)) = self.values.insert((class, value), (spot.clone(), places))
            && (places != other_places || (spot.source == other.source && spot.text != other.text))
        {
            let (first, second) = if other < spot { (other, spot) } else { (spot, other) };
            self.clash = Some((second, first.text));
            self.values = HashMap::new();
        }
    }

    /// Whether some values may have gone uncompared.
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
        for ((class, value), (spot, places)) in values {
            if self.clash.is_none() {
                self.compare(class, (value, spot, places));
            }
        }
    }

    /// The forms of its numbers and of the `earlier` ones.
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

    /// The first compared number that may be another spelling of one of the `earlier` ones, which cannot be compared.
    pub fn first_unlike(&self, earlier: &Forms) -> Option<&Spot> {
        let is_unlike = |class: usize| earlier.contains_key(&class) && self.has_several_forms(class, earlier);
        self.values.iter().filter(|((class, _), _)| is_unlike(*class)).map(|(_, (spot, _))| spot).min()
    }
}

/// The same for all the spellings of a number. Zero keeps its sign, as a double does.
fn exact(number: &Number) -> (i128, i32) {
    let mut digits = number.digits as i128;
    let mut exponent = number.exponent;
    while digits != 0 && digits % 10 == 0 {
        digits = digits / 10;
        exponent = exponent + 1;
    }
    (if number.is_negative { !digits } else { digits }, if digits == 0 { 0 } else { exponent })
}
