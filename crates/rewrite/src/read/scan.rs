//! Reads a few flat columns of a file, row by row: the keys and positions that deletes go by.

use lakepress_core::error::Result;
use lakepress_core::order::SortKey;
use lakepress_core::schema::{Leaf, Physical};
use lakepress_core::value::{Domain, Value};

use super::batch::Batch;
use super::input::Input;
use super::memory_size;
use super::options::{Failure, RewriteOptions};
use crate::column::compare;

/// The most bytes that a scan holds decoded.
pub const MEMORY: u64 = 32 << 20;

/// Decodes a value in plain encoding, in the one form that it has whichever way a file stores its type.
pub fn value_of(leaf: &Leaf, plain: &[u8]) -> Value {
    const JULIAN_EPOCH: i128 = 2_440_588;
    const DAY: i128 = 86_400_000_000_000;
    if let (Physical::Int96, Some((time, &[a, b, c, d]))) = (leaf.physical, plain.split_first_chunk()) {
        let day = i128::from(i32::from_le_bytes([a, b, c, d])) - JULIAN_EPOCH;
        return Value::Whole(day * DAY + i128::from(i64::from_le_bytes(*time)));
    }
    match (compare::value(leaf.collation, plain), leaf.domain) {
        (Value::Whole(ticks), Domain::Timestamp { unit } | Domain::Time { unit }) => {
            Value::Whole(ticks * i128::from(unit))
        }
        (value, _) => value,
    }
}

/// Decodes as [`value_of`] does, for a value that is matched and not ordered: the two zeros differ.
fn key_of(leaf: &Leaf, plain: &[u8]) -> Value {
    match value_of(leaf, plain) {
        Value::Float(0) if plain.last() == Some(&0x80) => Value::Float(i64::MIN),
        value => value,
    }
}

/// Gives `each` every row's values, in the order of the file. A leaf that is `None` is null in every row. The schema in
/// `options` must be the one that `input` was opened with.
pub fn rows(
    options: &RewriteOptions<'_>,
    input: &Input,
    leaves: &[Option<usize>],
    each: &mut dyn FnMut(&[Option<Value>]) -> Result<()>,
) -> Result<()> {
    let order: Vec<_> = leaves.iter().flatten().map(|&leaf| SortKey::ascending(leaf)).collect();
    let options = &RewriteOptions { order: &order, ..*options };
    let mut row = vec![None; leaves.len()];
    for slices in memory_size::batches(options, input.slices(0).collect(), MEMORY).map_err(Failure::into_error)? {
        let batch = Batch::open(options, slices, false).map_err(Failure::into_error)?;
        for id in batch.ids_from(0) {
            let cells = row.iter_mut().zip(leaves).filter(|(_, leaf)| leaf.is_some());
            for ((cell, _), column) in cells.zip(&batch.keys) {
                *cell = column.with_plain(id, |plain| plain.map(|plain| key_of(column.leaf, plain)));
            }
            each(&row)?;
        }
    }
    Ok(())
}
