//! Sorts a batch's rows into a permutation. Equal keys keep their order of arrival.
//!
//! Rows that arrive in a few sorted runs are merged. Otherwise each key column becomes a digit of as
//! few bits as its range needs. As many of those bits as fit are packed with the row's id into one
//! integer, and these are sorted. Only rows that tie go on to the next bits.

pub(crate) mod cluster;
pub mod kd;
mod radix;
mod ranks;

use std::cmp::Ordering;

use lakepress_core::order::SortKey;
use rayon::prelude::*;

use crate::column::{Column, ROW_BITS, RowId, compare, ids_of, row_ids, split_id};
use crate::read::batch::Batch;
use ranks::rank_strings;

/// The way in which a row is turned into a number that sorts as its value does.
enum Ranks {
    /// The digit only tells nulls from values.
    OfPresence,
    OfInteger,
    /// The rank is a float's key, less this least key.
    OfFloat(u64),
    ByCode(Vec<u32>),
    ByRow(Vec<Vec<u32>>),
}

struct Digit<'a> {
    column: &'a Column<'a>,
    ranks: Ranks,
    highest: u64,
    is_reversed: bool,
}

impl<'a> Digit<'a> {
    fn of_values(column: &'a Column<'a>, key: &SortKey, block_rows: &[usize]) -> Self {
        let collation = column.leaf.collation;
        let (ranks, highest) = if column.leaf.physical.is_word() && compare::float_sign(collation).is_none() {
            (Ranks::OfInteger, column.span.width())
        } else if column.leaf.physical.is_word() {
            let key_range = |(block, &rows): (usize, &usize)| {
                let keys =
                    ids_of(block, rows).filter_map(|id| column.cell(id)).map(|cell| compare::word_key(collation, cell));
                keys.fold((u64::MAX, 0), |(min, max), key| (min.min(key), max.max(key)))
            };
            let ranges = block_rows.par_iter().enumerate().map(key_range);
            let (min, max) = ranges.reduce(|| (u64::MAX, 0), |a, b| (a.0.min(b.0), a.1.max(b.1)));
            (Ranks::OfFloat(min), max.saturating_sub(min))
        } else if column.is_canonical {
            let mut ranks = vec![0; column.dictionary.len()];
            let dictionary = &column.dictionary;
            let codes = 0..ranks.len() as u32;
            let bytes_of = |code| dictionary.get(code as usize);
            let highest = rank_strings(collation, codes, bytes_of, |code, rank| ranks[code as usize] = rank);
            (Ranks::ByCode(ranks), highest)
        } else {
            let mut ranks: Vec<_> = block_rows.iter().map(|&rows| vec![0; rows]).collect();
            let mut ids = Vec::with_capacity(block_rows.iter().sum());
            ids.extend(row_ids(block_rows).filter(|&id| column.cell(id).is_some()));
            let bytes_of = |id| column.cell(id).map_or(&[][..], |cell| column.bytes(cell));
            let assign = |id, rank| ranks[split_id(id).0][split_id(id).1] = rank;
            let highest = rank_strings(collation, ids.into_iter(), bytes_of, assign);
            (Ranks::ByRow(ranks), highest)
        };
        Self { column, ranks, highest, is_reversed: key.descending }
    }

    fn bits(&self) -> u32 {
        u64::BITS - self.highest.leading_zeros()
    }

    #[inline(always)]
    fn of(&self, id: RowId) -> u64 {
        let rank = match (&self.ranks, self.column.cell(id)) {
            (Ranks::OfPresence, cell) => cell.is_none().into(),
            (_, None) => 0,
            (Ranks::OfInteger, Some(cell)) => self.column.span.offset_of(cell),
            (Ranks::OfFloat(min), Some(cell)) => compare::word_key(self.column.leaf.collation, cell) - min,
            (Ranks::ByCode(ranks), Some(cell)) => ranks[cell as usize].into(),
            (Ranks::ByRow(ranks), _) => ranks[split_id(id).0][split_id(id).1].into(),
        };
        if self.is_reversed { self.highest - rank } else { rank }
    }
}

/// The keys of a batch, as numbers.
pub(crate) struct Digits<'a> {
    digits: Vec<Digit<'a>>,
    /// For each key, the digit of its values.
    of_values: Vec<usize>,
    id_bits: u32,
}

impl<'a> Digits<'a> {
    pub fn new(order: &[SortKey], keys: &'a [Column<'a>], block_rows: &[usize]) -> Self {
        let mut digits = Vec::new();
        let mut of_values = Vec::new();
        for (key, column) in order.iter().zip(keys) {
            let presence = Digit { column, ranks: Ranks::OfPresence, highest: 1, is_reversed: key.nulls_first };
            if column.has_nulls {
                digits.push(presence);
            }
            of_values.push(digits.len());
            digits.push(Digit::of_values(column, key, block_rows));
        }
        Self { digits, of_values, id_bits: ROW_BITS + block_rows.len().next_power_of_two().ilog2() }
    }

    /// Returns a number that rises with a row's value of one key, and is highest for a null.
    #[inline(always)]
    pub fn ordinal(&self, key: usize, id: RowId) -> u64 {
        let digit = &self.digits[self.of_values[key]];
        if digit.column.has_nulls && digit.column.cell(id).is_none() { u64::MAX } else { digit.of(id) }
    }

    /// Sorts some of the rows, given in their order of arrival.
    pub fn sort(&self, rows: &mut [RowId]) {
        let mut items: Vec<_> = rows.iter().map(|&id| u64::from(id)).collect();
        sort_items(&mut items, &self.digits, 0, self.id_bits);
        rows.iter_mut().zip(items).for_each(|(id, item)| *id = (item & ((1 << self.id_bits) - 1)) as RowId);
    }
}

/// Sorts `items`, which have row ids in their lowest `id_bits`, by the digits' bits after the first `done`.
fn sort_items(items: &mut [u64], digits: &[Digit<'_>], done: u32, id_bits: u32) {
    const STEP: usize = 1 << 12;
    let all: u32 = digits.iter().map(Digit::bits).sum();
    let end = all.min(done + u64::BITS - id_bits);
    let id_mask = (1 << id_bits) - 1;
    let pack = |items: &mut [u64]| {
        items.iter_mut().for_each(|item| *item &= id_mask);
        let mut start = 0;
        for digit in digits {
            let from = start.max(done);
            let to = (start + digit.bits()).min(end);
            start += digit.bits();
            if from < to {
                let mask = u64::MAX >> (u64::BITS - (to - from));
                let shift = id_bits + end - to;
                for item in &mut *items {
                    *item |= (digit.of((*item & id_mask) as RowId) >> (start - to) & mask) << shift;
                }
            }
        }
    };
    let is_large = items.len() > 8 * STEP;
    if is_large {
        items.par_chunks_mut(STEP).for_each(pack)
    } else {
        pack(items)
    }
    radix::sort(items, id_bits, id_bits + end - done);
    let is_tie = |a: &u64, b: &u64| (a ^ b) <= id_mask;
    let break_ties = |tied: &mut [u64]| {
        if tied.len() > 1 {
            sort_items(tied, digits, end, id_bits);
        }
    };
    match (end < all, is_large) {
        (true, true) => items.par_chunk_by_mut(is_tie).for_each(break_ties),
        (true, false) => items.chunk_by_mut(is_tie).for_each(break_ties),
        (false, _) => {}
    }
}

/// Some keys of an order, each with its column.
#[derive(Clone, Copy)]
struct Keys<'a>(&'a [SortKey], &'a [Column<'a>]);

impl Keys<'_> {
    #[inline]
    fn compare(self, a: RowId, b: RowId) -> Ordering {
        for (key, column) in self.0.iter().zip(self.1) {
            let collation = column.leaf.collation;
            let ordering = match (column.cell(a), column.cell(b)) {
                (Some(a), Some(b)) if column.leaf.physical.is_word() => {
                    let ordering = compare::word_key(collation, a).cmp(&compare::word_key(collation, b));
                    if key.descending { ordering.reverse() } else { ordering }
                }
                (a, b) if column.leaf.physical.is_word() => {
                    compare::compare_by(key, collation, a.and(Some(&[])), b.and(Some(&[])))
                }
                (a, b) => compare::compare_by(key, collation, a.map(|a| column.bytes(a)), b.map(|b| column.bytes(b))),
            };
            if ordering.is_ne() {
                return ordering;
            }
        }
        Ordering::Equal
    }

    /// Returns true if the rows arrive in at most this many sorted runs.
    fn have_runs(self, block_rows: &[usize], most: usize) -> bool {
        let descents = |(block, &rows): (usize, &usize)| {
            let before = block.checked_sub(1).and_then(|before| ids_of(before, block_rows[before]).last());
            let mut last = before.unwrap_or_default();
            let is_descent = |id: &RowId| self.compare(std::mem::replace(&mut last, *id), *id).is_gt();
            Some(ids_of(block, rows).filter(is_descent).take(most).count()).filter(|count| *count < most)
        };
        let counts = block_rows.par_iter().enumerate().map(descents);
        counts.try_reduce(|| 0, |a, b| Some(a + b).filter(|count| *count < most)).is_some()
    }
}

/// Returns the ids of a batch's rows, in the rewrite's order.
pub(crate) fn sorted_rows(batch: &Batch<'_>) -> Vec<RowId> {
    batch.options.pool.install(|| permutation(batch.options.order, &batch.keys, &batch.block_rows))
}

/// Returns the rows in the order of `keys`, which holds one column for each key of `order`.
fn permutation(order: &[SortKey], keys: &[Column<'_>], block_rows: &[usize]) -> Vec<RowId> {
    // Where rows arrive in the order of the last key, as events do in time, keeping ties in place is enough.
    let is_in_order = |last: &usize| Keys(&order[*last..=*last], &keys[*last..=*last]).have_runs(block_rows, 1);
    let count = order.len() - (0..order.len()).rev().take_while(is_in_order).count();
    let keys = Keys(&order[..count], &keys[..count]);
    // Ranking strings is slow, so then even many runs are merged.
    let most_runs = if keys.1.iter().all(|column| column.is_canonical) { 3 } else { 256 };
    if count == 0 || keys.have_runs(block_rows, most_runs) {
        let mut ids = Vec::with_capacity(block_rows.iter().sum());
        block_rows.iter().enumerate().for_each(|(block, &rows)| ids.extend(ids_of(block, rows)));
        if count > 0 {
            ids.par_sort_by(|&a, &b| keys.compare(a, b));
        }
        return ids;
    }
    let Digits { digits, id_bits, .. } = Digits::new(keys.0, keys.1, block_rows);
    let mut items = vec![0; block_rows.iter().sum()];
    let mut rest = &mut items[..];
    let blocks: Vec<_> = block_rows.iter().filter_map(|&rows| rest.split_off_mut(..rows)).collect();
    blocks.into_par_iter().enumerate().for_each(|(block, items)| {
        items.iter_mut().zip(ids_of(block, 0).start..).for_each(|(item, id)| *item = id.into());
    });
    sort_items(&mut items, &digits, 0, id_bits);
    items.par_iter().map(|item| (item & ((1 << id_bits) - 1)) as RowId).collect()
}

/// Returns true if two rows have the same value of the first key.
pub(crate) fn have_same_lead(order: &[SortKey], keys: &[Column<'_>], a: RowId, b: RowId) -> bool {
    Keys(&order[..1], &keys[..1]).compare(a, b).is_eq()
}
