//! Sorts integers by their highest bits first.

use rayon::prelude::*;

/// The most bits that one pass sorts by. That many buckets still have their ends in the cache.
const MAX_BITS: u32 = 11;
/// Up to this many items, comparing is quicker.
const FEW: usize = 96;
/// From this many items on, threads share the work.
const MANY: usize = 1 << 16;

/// Sorts items that differ in no bit from `high` on, and that are in order where their bits from `low` on are equal.
pub fn sort(items: &mut [u64], low: u32, high: u32) {
    if items.len() <= FEW {
        return items.sort_unstable();
    }
    sort_between(items, &mut vec![0; items.len()], false, low, high);
}

/// Sorts by the bits from `low` to `high`. The result is in `spare` if it is to be `moved`, and else in `items`.
fn sort_between(items: &mut [u64], spare: &mut [u64], moved: bool, low: u32, high: u32) {
    if items.len() <= FEW || high <= low || items.is_sorted() {
        if items.len() <= FEW {
            items.sort_unstable();
        }
        if moved {
            spare.copy_from_slice(items);
        }
        return;
    }
    let bits = (items.len().ilog2() - 3).min(MAX_BITS).min(high - low);
    let shift = high - bits;
    let sizes = scatter(items, spare, shift, 1 << bits);
    let is_large = items.len() >= MANY;
    let mut items = items;
    let mut spare = spare;
    let buckets = sizes.into_iter().filter_map(|size| spare.split_off_mut(..size).zip(items.split_off_mut(..size)));
    let sort_bucket = |(bucket, spare): (&mut [u64], &mut [u64])| sort_between(bucket, spare, !moved, low, shift);
    if is_large {
        buckets.collect::<Vec<_>>().into_par_iter().with_max_len(16).for_each(sort_bucket);
    } else {
        buckets.for_each(sort_bucket);
    }
}

/// Returns the offset at which each bucket starts, if buckets of these `sizes` lie end to end.
pub fn bucket_starts(sizes: &[usize]) -> Vec<usize> {
    let mut starts = Vec::with_capacity(sizes.len());
    let mut start = 0;
    for size in sizes {
        starts.push(start);
        start += size;
    }
    starts
}

/// Distributes the items into `count` buckets by their bits from `shift` on, keeping their order. Returns the buckets'
/// sizes.
fn scatter(items: &[u64], mut out: &mut [u64], shift: u32, count: usize) -> Vec<usize> {
    let bucket_of = move |item: u64| (item >> shift) as usize & (count - 1);
    let count_buckets = |part: &[u64]| {
        let mut sizes = vec![0; count];
        part.iter().for_each(|&item| sizes[bucket_of(item)] += 1);
        sizes
    };
    if items.len() < MANY {
        let sizes = count_buckets(items);
        let mut next = bucket_starts(&sizes);
        for &item in items {
            let next = &mut next[bucket_of(item)];
            out[*next] = item;
            *next += 1;
        }
        return sizes;
    }
    let parts = items.par_chunks(items.len().div_ceil(2 * rayon::current_num_threads()).max(MANY));
    let sizes: Vec<_> = parts.clone().map(count_buckets).collect();
    let mut slots: Vec<_> = sizes.iter().map(|_| Vec::with_capacity(count)).collect();
    for bucket in 0..count {
        for (slots, sizes) in slots.iter_mut().zip(&sizes) {
            slots.push(out.split_off_mut(..sizes[bucket]).unwrap_or_default().iter_mut());
        }
    }
    parts.zip(slots).for_each(|(part, mut slots)| {
        part.iter().for_each(|&item| slots[bucket_of(item)].next().into_iter().for_each(|slot| *slot = item));
    });
    (0..count).map(|bucket| sizes.iter().map(|sizes| sizes[bucket]).sum()).collect()
}
