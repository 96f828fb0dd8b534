//! Finds the least and the greatest value of a page, comparing few of them in full.

use lakepress_core::schema::Collation;

use super::compare::{self, compare, leading_word};
use crate::format::cpu;

pub fn of_codes(codes: &[u32]) -> Option<[usize; 2]> {
    let (min, max) = cpu::range_of(codes, (0, u32::MAX), |code| code);
    (min <= max).then_some([min as usize, max as usize])
}

/// Returns the first 16 bytes as a big-endian number, padded with zeros.
#[inline(always)]
fn leading_words(bytes: &[u8]) -> u128 {
    match bytes.first_chunk() {
        Some(head) => u128::from_be_bytes(*head),
        None => u128::from(leading_word(bytes)) << 64 | u128::from(bytes.get(8..).map_or(0, leading_word)),
    }
}

#[inline]
pub fn of_values<'a>(collation: Collation, mut values: impl Iterator<Item = &'a [u8]>) -> Option<[&'a [u8]; 2]> {
    let first = values.next()?;
    let mut min = first;
    let mut max = first;
    // Most strings fall between the bounds in the 16 bytes after the words that those share.
    let mut shared: &[[u8; 8]] = &[];
    let mut between = None;
    for value in values {
        if let (Some((low, high)), Some((head, rest))) = (between, value.split_at_checked(8 * shared.len())) {
            let words = leading_words(rest);
            // One that ends within them is known by them and its length.
            let is_within = (low < words && words < high)
                || (rest.len() <= 16
                    && (low, min.len()) <= (words, value.len())
                    && (words, value.len()) <= (high, max.len()));
            if is_within && head.as_chunks().0.iter().zip(shared).all(|(a, b): (&[u8; 8], _)| a == b) {
                continue;
            }
        }
        if compare(collation, value, max).is_gt() {
            max = value;
        } else if compare(collation, value, min).is_lt() {
            min = value;
        } else if between.is_some() {
            continue;
        }
        if compare::is_bytewise(collation) {
            let words = min.as_chunks::<8>().0;
            shared = &words[..words.iter().zip(max.as_chunks::<8>().0).take_while(|(a, b)| a == b).count()];
            between = Some((leading_words(&min[8 * shared.len()..]), leading_words(&max[8 * shared.len()..])));
        }
    }
    Some([min, max])
}

/// The [`compare::head`] of each entry of a dictionary.
pub struct Heads {
    collation: Collation,
    heads: Vec<u64>,
}

impl Heads {
    pub fn of<'a>(collation: Collation, entries: impl Iterator<Item = &'a [u8]> + Clone) -> Self {
        let first = if compare::is_bytewise(collation) { entries.clone().next() } else { None };
        let mut prefix = first.unwrap_or_default();
        for other in entries.clone() {
            if !(prefix.is_empty() || other.starts_with(prefix)) {
                prefix = &prefix[..prefix.iter().zip(other).take_while(|(a, b)| a == b).count()];
            }
        }
        Self { collation, heads: entries.map(|entry| compare::head(collation, &entry[prefix.len()..])).collect() }
    }

    /// Returns the least and the greatest of the entries that have these codes.
    pub fn extremes<'a>(&self, codes: &[u32], entry: impl Fn(usize) -> &'a [u8]) -> Option<[&'a [u8]; 2]> {
        let first = *codes.first()? as usize;
        let mut min = first;
        let mut max = first;
        let mut low = self.heads[first];
        let mut high = self.heads[first];
        for code in codes.iter().map(|&code| code as usize) {
            let head = self.heads[code];
            if head <= low && code != min && (head < low || compare(self.collation, entry(code), entry(min)).is_lt()) {
                min = code;
                low = head;
            }
            if head >= high && code != max && (head > high || compare(self.collation, entry(code), entry(max)).is_gt())
            {
                max = code;
                high = head;
            }
        }
        Some([entry(min), entry(max)])
    }
}
