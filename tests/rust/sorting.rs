//! Sorts that are large enough for every path: radix passes, ties, merges of runs, and ranges.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int32Array, Int64Array, StringArray, UInt64Array};
use bytes::Bytes;
use fastrand::Rng;
use lakepress_core::order::SortKey;
use parquet::file::properties::WriterProperties;

use super::fixtures::{Rewrite, ascending, seeds};
use super::oracle;
use super::random_table::pick;
use super::rewrite::{checked, file_of};

/// Values of a random type and range, which may straddle zero or the ends of the type.
fn key_column(shape: u64, random: &mut Rng, rows: usize) -> ArrayRef {
    let shape = &mut Rng::with_seed(shape);
    let bits = pick(shape, &[1, 7, 8, 9, 16, 17, 32, 33, 64]);
    let nulls = pick(shape, &[0, 0, 5, 95]);
    let base = pick(shape, &[0, -100, i32::MAX.into(), i32::MIN.into(), i64::MAX - 100]);
    let hot = pick(shape, &[0, 40]);
    let mut numbers = Vec::new();
    for _ in 0..rows {
        let offset = if random.u32(..100) < hot { 1 } else { random.u64(..) >> (64 - bits) };
        numbers.push((random.u32(..100) >= nulls).then_some(base.wrapping_add(offset as i64)));
    }
    let numbers = numbers.into_iter();
    match shape.u32(..5) {
        0 => Arc::new(Int64Array::from_iter(numbers)),
        1 => Arc::new(Int32Array::from_iter(numbers.map(|number| Some(number? as i32)))),
        2 => Arc::new(UInt64Array::from_iter(numbers.map(|number| Some(number? as u64)))),
        3 => Arc::new(Float64Array::from_iter(numbers.map(|number| Some(number? as f64 + 0.5)))),
        _ => {
            Arc::new(StringArray::from_iter(numbers.map(|number| Some(format!("a prefix that all share {}", number?)))))
        }
    }
}

fn sorted_copy(file: Bytes, order: &[SortKey]) -> Bytes {
    oracle::write(&oracle::compact(&[file], order), WriterProperties::default())
}

#[test]
fn large_tables_come_out_as_the_oracle_has_them() {
    for seed in seeds(24) {
        let random = &mut Rng::with_seed(seed);
        let key = |leaf| SortKey { leaf, descending: random.bool(), nulls_first: random.bool(), weight: 0 };
        let order: Vec<_> = (0..1 + seed as usize % 3).map(key).collect();
        let count = pick(random, &[2, 3, 9]);
        let are_sorted = random.bool();
        let file = |number: usize| {
            let rows = 90_000 / count;
            let names = ["a", "b", "c"].into_iter().zip(3 * seed..);
            let mut columns: Vec<_> = names.map(|(name, shape)| (name, key_column(shape, random, rows))).collect();
            columns.push((
                "row",
                Arc::new(Int64Array::from_iter_values((0..rows).map(|row| (number * rows + row) as i64))),
            ));
            // One file is never sorted, so that some are spilled and some are not.
            if are_sorted && (number != 1 || seed % 4 == 0) {
                sorted_copy(file_of(columns), &order)
            } else {
                file_of(columns)
            }
        };
        let files: Vec<_> = (0..count).map(file).collect();
        let memory = pick(random, &[6 << 20, 1 << 30]);
        checked(&Rewrite { order: order.clone(), memory, ..Rewrite::default() }, &files, &format!("seed {seed}"));
        // The last column is in order already.
        let order = [&order[..1], &[ascending(3)]].concat();
        checked(&Rewrite { order, ..Rewrite::default() }, &files, &format!("seed {seed}, by row"));
    }
}

#[test]
fn sorted_inputs_are_merged_and_not_spilled() {
    let random = &mut Rng::with_seed(3);
    let file = |_| {
        let mut noise = || Arc::new(Int64Array::from_iter_values((0..150_000).map(|_| random.i64(..)))) as ArrayRef;
        file_of(vec![("key", noise()), ("value", noise())])
    };
    let files: Vec<_> = (0..3).map(file).collect();
    let order = vec![ascending(0)];
    let sorted: Vec<_> = files.iter().map(|file| sorted_copy(file.clone(), &order)).collect();
    let rewrite = Rewrite { order, memory: 24 << 20, ..Rewrite::default() };
    let [unsorted, merged] = [files, sorted].map(|files| checked(&rewrite, &files, "merge").1);
    // The outputs wait on the spill disk either way.
    let spilled_rows = |done: &lakepress_rewrite::Rewritten| done.bytes_spilled.saturating_sub(done.sizes.iter().sum());
    assert!(spilled_rows(&unsorted) > 6_000_000, "{unsorted:?}");
    assert_eq!(spilled_rows(&merged), 0);
}
