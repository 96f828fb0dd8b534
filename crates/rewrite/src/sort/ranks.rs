//! Gives strings numbers that sort as they do.

use std::cmp::Ordering;

use lakepress_core::schema::Collation;
use rayon::prelude::*;

use crate::column::compare;

/// Gives each string its rank among the distinct ones, and returns the highest.
pub fn rank_strings<'a>(
    collation: Collation,
    ids: impl ExactSizeIterator<Item = u32>,
    bytes_of: impl Fn(u32) -> &'a [u8] + Sync,
    mut assign: impl FnMut(u32, u32),
) -> u64 {
    /// A string to be ranked. Most comparisons are decided by `head`, without a trip to the string itself.
    #[derive(Clone, Copy)]
    struct Item {
        head: u64,
        /// The string's length, up to `GOES_ON`. It orders two equal heads, if both strings end within them.
        rest: u32,
        id: u32,
    }
    const GOES_ON: u32 = 9;
    let mut items: Vec<_> = ids.map(|id| Item { head: 0, rest: GOES_ON, id }).collect();
    let Some(first) = items.first().map(|item| bytes_of(item.id)) else { return 0 };
    let is_bytewise = compare::is_bytewise(collation);
    let shared_with_first = |item: &Item| first.iter().zip(bytes_of(item.id)).take_while(|(a, b)| a == b).count();
    let shared = if is_bytewise { items.par_iter().map(shared_with_first).min().unwrap_or(0) } else { 0 };
    items.par_iter_mut().for_each(|item| {
        let bytes = &bytes_of(item.id)[shared..];
        item.head = compare::head(collation, bytes);
        if is_bytewise {
            item.rest = bytes.len().min(GOES_ON as usize) as u32;
        }
    });
    let compare = |a: &Item, b: &Item| {
        let in_full = || {
            if a.rest == GOES_ON {
                compare::compare(collation, bytes_of(a.id), bytes_of(b.id))
            } else {
                Ordering::Equal
            }
        };
        (a.head, a.rest).cmp(&(b.head, b.rest)).then_with(in_full)
    };
    sort_in_parallel(&mut items, rayon::current_num_threads(), &compare);
    let mut rank = 0;
    for (index, item) in items.iter().enumerate() {
        // This step is branch-free, because equal neighbours come in no pattern.
        rank += u32::from(index > 0 && compare(&items[index - 1], item).is_ne());
        assign(item.id, rank);
    }
    rank.into()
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
