//! Sorts a batch's rows into a permutation.
//!
//! Each key column becomes a digit of as few bits as its range needs. The digits and the row's id
//! are packed into one integer, and those are sorted. Equal keys therefore keep their order of arrival.

use std::cmp::Ordering;

use rayon::prelude::*;

use super::collate;
use super::column::{Column, RowId, row_ids, split_id};
use crate::model::order::SortKey;
use crate::model::schema::Collation;

const ID_BITS: u32 = RowId::BITS;

/// What turns a cell into a number that sorts as its value does.
enum Ranks {
    OfWord(Collation),
    ByCode(Vec<u32>),
    ByRow(Vec<Vec<u32>>),
}

struct Digit<'a> {
    column: &'a Column<'a>,
    key: SortKey,
    ranks: Ranks,
    min: u64,
    span: u64,
}

impl<'a> Digit<'a> {
    fn new(column: &'a Column<'a>, key: SortKey, block_rows: &[usize]) -> Self {
        let collation = column.leaf.collation;
        let (ranks, (min, max)) = if column.leaf.physical.is_word() {
            // The cells of nulls count too. They can widen the range, but do no harm.
            let ranges = column.blocks.par_iter().map(|block| collate::key_range(collation, &block.cells));
            (Ranks::OfWord(collation), ranges.reduce(|| (u64::MAX, 0), |a, b| (a.0.min(b.0), a.1.max(b.1))))
        } else if column.is_canonical {
            let mut ranks = vec![0; column.dictionary.len()];
            let codes = 0..ranks.len() as u32;
            let highest = rank_strings(
                collation,
                codes,
                |code| column.dictionary.get(code as usize),
                |code, rank| ranks[code as usize] = rank,
            );
            (Ranks::ByCode(ranks), (0, highest))
        } else {
            let mut ranks: Vec<_> = block_rows.iter().map(|&rows| vec![0; rows]).collect();
            let ids = row_ids(block_rows).filter(|&id| column.cell(id).is_some());
            let bytes_of = |id| column.cell(id).map_or(&[][..], |cell| column.bytes(cell));
            let highest =
                rank_strings(collation, ids, bytes_of, |id, rank| ranks[split_id(id).0][split_id(id).1] = rank);
            (Ranks::ByRow(ranks), (0, highest))
        };
        Self { column, key, ranks, min, span: max.saturating_sub(min) }
    }

    fn bits(&self) -> u32 {
        u128::BITS - (u128::from(self.span) + u128::from(self.column.has_nulls)).leading_zeros()
    }

    #[inline]
    fn of(&self, id: RowId) -> u128 {
        let Some(cell) = self.column.cell(id) else {
            return if self.key.nulls_first { 0 } else { u128::from(self.span) + 1 };
        };
        let rank = match &self.ranks {
            Ranks::OfWord(collation) => collate::word_key(*collation, cell) - self.min,
            Ranks::ByCode(ranks) => ranks[cell as usize].into(),
            Ranks::ByRow(ranks) => ranks[split_id(id).0][split_id(id).1].into(),
        };
        u128::from(if self.key.descending { self.span - rank } else { rank })
            + u128::from(self.key.nulls_first && self.column.has_nulls)
    }
}

/// Gives each string its rank among the distinct ones, and returns the highest.
fn rank_strings<'a>(
    collation: Collation,
    ids: impl Iterator<Item = u32>,
    bytes_of: impl Fn(u32) -> &'a [u8] + Sync,
    mut assign: impl FnMut(u32, u32),
) -> u64 {
    /// Most comparisons are settled by `head`, without a trip to the string itself.
    #[derive(Clone, Copy)]
    struct Item {
        head: u64,
        /// Orders two equal heads, if both strings end within them.
        rest: u32,
        id: u32,
    }
    const GOES_ON: u32 = 9;
    let mut items: Vec<_> = ids.map(|id| Item { head: 0, rest: GOES_ON, id }).collect();
    let Some(first) = items.first().map(|item| bytes_of(item.id)) else { return 0 };
    let is_bytewise = matches!(collation, Collation::Bytes | Collation::Text);
    let shared_with_first = |item: &Item| first.iter().zip(bytes_of(item.id)).take_while(|(a, b)| a == b).count();
    let shared = if is_bytewise { items.par_iter().map(shared_with_first).min().unwrap_or(0) } else { 0 };
    items.par_iter_mut().for_each(|item| {
        let bytes = &bytes_of(item.id)[shared..];
        match collation {
            Collation::Decimal => item.head = saturated_decimal(bytes) as u64 ^ 1 << 63,
            Collation::Float16 => item.head = collate::word_key(collation, collate::word_of(bytes)),
            Collation::Int96 => {
                let (day, nanos) = collate::int96_key(bytes);
                item.head = u64::from(day as u32 ^ 1 << 31) << 32 | (nanos >> 15).clamp(0, u32::MAX.into()) as u64;
            }
            _ => (item.head, item.rest) = (collate::leading_word(bytes), bytes.len().min(GOES_ON as usize) as u32),
        }
    });
    let compare = |a: &Item, b: &Item| {
        let in_full = || {
            if a.rest == GOES_ON {
                collate::compare(collation, bytes_of(a.id), bytes_of(b.id))
            } else {
                Ordering::Equal
            }
        };
        (a.head, a.rest).cmp(&(b.head, b.rest)).then_with(in_full)
    };
    sort_in_parallel(&mut items, rayon::current_num_threads(), &compare);
    let mut rank = 0;
    for (index, item) in items.iter().enumerate() {
        rank += u32::from(index > 0 && compare(&items[index - 1], item).is_ne());
        assign(item.id, rank);
    }
    rank.into()
}

fn saturated_decimal(bytes: &[u8]) -> i64 {
    let start = if bytes.first().is_some_and(|byte| *byte >= 0x80) { -1 } else { 0 };
    let clamp = |value: i128| value.clamp(i64::MIN.into(), i64::MAX.into());
    bytes.iter().fold(start, |value, &byte| clamp(value << 8 | i128::from(byte))) as i64
}

/// Splits at medians until every thread has a part, in place.
fn sort_in_parallel<T: Send>(items: &mut [T], threads: usize, compare: &(impl Fn(&T, &T) -> Ordering + Sync)) {
    if threads < 2 || items.len() < 1 << 14 {
        return items.sort_unstable_by(compare);
    }
    let low_threads = threads / 2;
    let (low, _, high) = items.select_nth_unstable_by(items.len() / threads * low_threads, compare);
    rayon::join(
        || sort_in_parallel(low, low_threads, compare),
        || sort_in_parallel(high, threads - low_threads, compare),
    );
}

trait Packed: Copy + Ord + Send + Sync + From<RowId> + Into<u128> {
    fn truncate(value: u128) -> Self;
}

impl Packed for u64 {
    fn truncate(value: u128) -> Self {
        value as u64
    }
}

impl Packed for u128 {
    fn truncate(value: u128) -> Self {
        value
    }
}

fn sort_packed<P: Packed>(digits: &[Digit<'_>], block_rows: &[usize]) -> Vec<RowId> {
    let id_of = |item: P| item.into() as RowId;
    let with_key = |item: P, key: u128| P::truncate(key << ID_BITS | u128::from(id_of(item)));
    let sort = |items: &mut [P]| sort_in_parallel(items, rayon::current_num_threads(), &P::cmp);
    let mut items = Vec::with_capacity(block_rows.iter().sum());
    row_ids(block_rows).for_each(|id| items.push(P::from(id)));
    let mut used = 0;
    for digit in digits {
        let bits = digit.bits();
        if used + bits + ID_BITS > u128::BITS {
            // No room: the digits so far shrink to their rank, which has at most 31 bits.
            sort(&mut items);
            let (mut rank, mut last) = (0u128, items.first().map_or(0, |&item| item.into() >> ID_BITS));
            for item in &mut items {
                let key = (*item).into() >> ID_BITS;
                rank += u128::from(std::mem::replace(&mut last, key) != key);
                *item = with_key(*item, rank);
            }
            used = u128::BITS - rank.leading_zeros();
        }
        items.par_chunks_mut(1 << 16).for_each(|chunk| {
            for item in chunk {
                *item = with_key(*item, ((*item).into() >> ID_BITS) << bits | digit.of(id_of(*item)));
            }
        });
        used += bits;
    }
    sort(&mut items);
    items.par_iter().map(|&item| id_of(item)).collect()
}

/// The rows in the order of `keys`, which holds one column for each key of `order`.
pub fn permutation(order: &[SortKey], keys: &[Column<'_>], block_rows: &[usize]) -> Vec<RowId> {
    let digits: Vec<_> = keys.iter().zip(order).map(|(column, &key)| Digit::new(column, key, block_rows)).collect();
    match digits.iter().map(Digit::bits).sum::<u32>() {
        0 => row_ids(block_rows).collect(),
        1..=32 => sort_packed::<u64>(&digits, block_rows),
        _ => sort_packed::<u128>(&digits, block_rows),
    }
}
