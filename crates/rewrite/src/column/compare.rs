//! Compares values. Every order is total: zeros are equal, and NaNs are equal and greatest.

use std::cmp::Ordering;

use lakepress_core::order::SortKey;
use lakepress_core::schema::{Collation, Leaf};
use lakepress_core::value::Value;

use crate::format::cpu;

/// The key of every NaN.
pub const NAN: u64 = u64::MAX;

#[inline(always)]
fn float_key(bits: u64, width: u32, infinity: u64) -> u64 {
    let sign = 1 << (width - 1);
    let magnitude = bits & (sign - 1);
    let key = if bits & sign == 0 { sign + magnitude } else { sign - magnitude };
    if magnitude > infinity { NAN } else { key }
}

/// Maps a number, given as its bits, to one whose unsigned order is the column's.
#[inline(always)]
pub fn word_key(collation: Collation, bits: u64) -> u64 {
    match collation {
        Collation::Signed32 => bits ^ 1 << 31,
        Collation::Signed64 => bits ^ 1 << 63,
        Collation::Float16 => float_key(bits, 16, 0x7c00),
        Collation::Float32 => float_key(bits, 32, f32::INFINITY.to_bits().into()),
        Collation::Float64 => float_key(bits, 64, f64::INFINITY.to_bits()),
        _ => bits,
    }
}

/// Returns the bits that have this key. Zero comes back positive.
pub fn word_of_key(collation: Collation, key: u64) -> u64 {
    match float_sign(collation) {
        Some(sign) if key >= sign => key - sign,
        Some(sign) => sign | (sign - key),
        None => word_key(collation, key),
    }
}

/// Returns the sign bit, if the column holds floats.
pub fn float_sign(collation: Collation) -> Option<u64> {
    match collation {
        Collation::Float16 => Some(1 << 15),
        Collation::Float32 => Some(1 << 31),
        Collation::Float64 => Some(1 << 63),
        _ => None,
    }
}

/// Returns the least and the greatest key. With no words, the least is above the greatest.
pub fn key_range(collation: Collation, words: &[u64]) -> (u64, u64) {
    #[inline(always)]
    fn range(words: &[u64], key: impl Fn(u64) -> u64) -> (u64, u64) {
        // Vectors compare signed numbers only.
        let (min, max) = cpu::range_of(words, (i64::MIN, i64::MAX), |word| (key(word) ^ 1 << 63) as i64);
        (min as u64 ^ 1 << 63, max as u64 ^ 1 << 63)
    }
    // One loop for each, with the choice made outside it.
    match collation {
        Collation::Signed32 => range(words, |word| word_key(Collation::Signed32, word)),
        Collation::Signed64 => range(words, |word| word_key(Collation::Signed64, word)),
        Collation::Float32 => range(words, |word| word_key(Collation::Float32, word)),
        Collation::Float64 => range(words, |word| word_key(Collation::Float64, word)),
        Collation::Float16 => range(words, |word| word_key(Collation::Float16, word)),
        _ => range(words, |word| word),
    }
}

/// Reads up to 8 little-endian bytes as a number.
#[inline]
pub fn word_of(plain: &[u8]) -> u64 {
    match *plain {
        [a, b, c, d, e, f, g, h] => u64::from_le_bytes([a, b, c, d, e, f, g, h]),
        [a, b, c, d] => u32::from_le_bytes([a, b, c, d]).into(),
        _ => plain.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

/// Returns the first 8 bytes as a big-endian number, padded with zeros.
#[inline(always)]
pub fn leading_word(bytes: &[u8]) -> u64 {
    match (bytes.first_chunk(), bytes.first_chunk().zip(bytes.last_chunk())) {
        (Some(head), _) => u64::from_be_bytes(*head),
        // The two halves overlap, and agree where they do.
        (None, Some((first, last))) => {
            u64::from(u32::from_be_bytes(*first)) << 32 | u64::from(u32::from_be_bytes(*last)) << (64 - 8 * bytes.len())
        }
        _ => bytes.iter().enumerate().fold(0, |word, (index, &byte)| word | u64::from(byte) << (56 - 8 * index)),
    }
}

/// Compares two values in plain encoding, without their lengths.
#[inline(always)]
pub fn compare(collation: Collation, a: &[u8], b: &[u8]) -> Ordering {
    match collation {
        Collation::Bytes | Collation::Text | Collation::Undefined => {
            leading_word(a).cmp(&leading_word(b)).then_with(|| a.cmp(b))
        }
        Collation::Decimal => compare_decimals(a, b),
        Collation::Int96 => int96_key(a).cmp(&int96_key(b)),
        _ => word_key(collation, word_of(a)).cmp(&word_key(collation, word_of(b))),
    }
}

/// Returns the day, then the nanoseconds within it.
pub fn int96_key(plain: &[u8]) -> (i32, i64) {
    let (nanos, day) = plain.split_at(plain.len().min(8));
    (word_of(day) as i32, word_of(nanos) as i64)
}

fn compare_decimals(a: &[u8], b: &[u8]) -> Ordering {
    let padding = |bytes: &[u8]| if bytes.first().is_some_and(|byte| *byte >= 0x80) { 0xff } else { 0 };
    let length = a.len().max(b.len());
    let extended = |bytes: &'_ [u8]| std::iter::repeat_n(padding(bytes), length - bytes.len());
    padding(b)
        .cmp(&padding(a))
        .then_with(|| extended(a).chain(a.iter().copied()).cmp(extended(b).chain(b.iter().copied())))
}

/// Compares two values, or nulls, as one key of an order does.
#[inline]
pub fn compare_by(key: &SortKey, collation: Collation, a: Option<&[u8]>, b: Option<&[u8]>) -> Ordering {
    match (a, b) {
        (Some(a), Some(b)) if key.descending => compare(collation, b, a),
        (Some(a), Some(b)) => compare(collation, a, b),
        _ if key.nulls_first => a.is_some().cmp(&b.is_some()),
        _ => b.is_some().cmp(&a.is_some()),
    }
}

/// One row's values for the keys of an order, in plain encoding.
pub type RowKey = Vec<Option<Vec<u8>>>;

pub fn compare_rows(order: &[SortKey], leaves: &[Leaf], a: &RowKey, b: &RowKey) -> Ordering {
    let mut orderings = order
        .iter()
        .zip(a.iter().zip(b))
        .map(|(key, (a, b))| compare_by(key, leaves[key.leaf].collation, a.as_deref(), b.as_deref()));
    orderings.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
}

/// Returns a decimal's value, or the nearest that 64 bits hold.
pub fn saturated_decimal(bytes: &[u8]) -> i64 {
    let start = if bytes.first().is_some_and(|byte| *byte >= 0x80) { -1 } else { 0 };
    let clamp = |value: i128| value.clamp(i64::MIN.into(), i64::MAX.into());
    bytes.iter().fold(start, |value, &byte| clamp(value << 8 | i128::from(byte))) as i64
}

/// Returns a number from a value in plain encoding. Values whose numbers differ are in the order of those numbers.
/// Strings that are compared byte by byte may all be given without a prefix that they share.
#[inline(always)]
pub fn head(collation: Collation, plain: &[u8]) -> u64 {
    match collation {
        Collation::Bytes | Collation::Text | Collation::Undefined => leading_word(plain),
        Collation::Decimal => saturated_decimal(plain) as u64 ^ 1 << 63,
        Collation::Int96 => {
            let (day, nanos) = int96_key(plain);
            u64::from(day as u32 ^ 1 << 31) << 32 | (nanos >> 15).clamp(0, u32::MAX.into()) as u64
        }
        _ => word_key(collation, word_of(plain)),
    }
}

pub fn is_bytewise(collation: Collation) -> bool {
    matches!(collation, Collation::Bytes | Collation::Text)
}

/// Decodes a value in plain encoding. Of a decimal, only the last 16 bytes count.
pub fn value(collation: Collation, plain: &[u8]) -> Value {
    let word = || word_of(&plain[..plain.len().min(8)]);
    match collation {
        Collation::Signed32 => Value::Whole((word() as i32).into()),
        Collation::Signed64 => Value::Whole((word() as i64).into()),
        Collation::Unsigned => Value::Whole(word().into()),
        Collation::Float32 => Value::float(f32::from_bits(word() as u32).into()),
        Collation::Float64 => Value::float(f64::from_bits(word())),
        Collation::Float16 | Collation::Int96 => Value::Whole(head(collation, &plain[..plain.len().min(12)]).into()),
        Collation::Decimal => Value::Whole(Value::of_decimal(plain)),
        Collation::Bytes | Collation::Text | Collation::Undefined => Value::Bytes(plain.to_vec()),
    }
}
