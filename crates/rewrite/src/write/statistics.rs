//! Builds the statistics and the column index of one output chunk.

use lakepress_core::schema::{Collation, Leaf, Physical};

use crate::column::compare::{self, NAN};
use crate::column::{Column, min_max};
use crate::format::footer_writer::{self, Bounds, ChunkMeta};

/// The most bytes in a chunk's bound. Longer strings are shortened, to bounds that still hold them.
const CHUNK_BOUND_BYTES: usize = 256;
const PAGE_BOUND_BYTES: usize = 64;

pub struct Statistics<'a> {
    leaf: &'a Leaf,
    /// Each page's bounds, unless it holds only nulls, and its nulls.
    pages: Vec<(Option<Bounds>, u64)>,
    nans: u64,
    /// True if some value has no bound that every reader would compare as we do.
    is_unbounded: bool,
}

impl<'a> Statistics<'a> {
    pub fn new(leaf: &'a Leaf) -> Self {
        Self {
            leaf,
            pages: Vec::new(),
            nans: 0,
            is_unbounded: matches!(leaf.collation, Collation::Int96 | Collation::Undefined),
        }
    }

    /// Returns true if the column's values are compared as numbers.
    pub fn takes_words(&self) -> bool {
        self.leaf.physical.is_word() || self.leaf.collation == Collation::Float16
    }

    /// Adds a page, given as its cells, or as some that hold its least and its greatest.
    pub fn add_cells(&mut self, column: &Column<'_>, cells: &[u64], nulls: u64) {
        let strings = cells.iter().map(|&cell| column.bytes(cell));
        if self.leaf.physical.is_word() {
            self.add_words(cells, nulls);
        } else if self.takes_words() {
            self.add_words(&strings.map(compare::word_of).collect::<Vec<_>>(), nulls);
        } else {
            self.add_strings(strings, nulls);
        }
    }

    fn add_words(&mut self, words: &[u64], nulls: u64) {
        let collation = self.leaf.collation;
        let width = self.leaf.physical.width().unwrap_or(8);
        let (min, max) = compare::key_range(collation, words);
        let sign = compare::float_sign(collation);
        if sign.is_some() && max == NAN {
            self.nans += words.iter().filter(|&&word| compare::word_key(collation, word) == NAN).count() as u64;
            self.is_unbounded = true;
        }
        let bounds = (!words.is_empty() && !self.is_unbounded).then(|| {
            let min = compare::word_of_key(collation, min);
            let max = compare::word_of_key(collation, max);
            // A lower bound of zero is written as -0.0, so that it holds both zeros.
            let min = if min == 0 { sign.unwrap_or(0) } else { min };
            let plain = |word: u64| word.to_le_bytes()[..width].to_vec();
            Bounds { min: plain(min), max: plain(max), is_min_exact: true, is_max_exact: true }
        });
        self.pages.push((bounds, nulls));
    }

    pub fn add_strings<'v>(&mut self, values: impl Iterator<Item = &'v [u8]>, nulls: u64) {
        let extremes = if self.is_unbounded { None } else { min_max::of_values(self.leaf.collation, values) };
        let bounds = extremes.and_then(|[min, max]| {
            let bounds = shorten(self.leaf, min, max, CHUNK_BOUND_BYTES);
            self.is_unbounded |= bounds.is_none();
            bounds
        });
        self.pages.push((bounds, nulls));
    }

    /// Fills in a chunk's statistics. Unless it `is_indexed`, a chunk gets a column index only if no value lies within
    /// the bounds of all its pages.
    pub fn finish(self, meta: &mut ChunkMeta, is_indexed: bool) {
        let Self { leaf, mut pages, nans, is_unbounded } = self;
        meta.nans = compare::float_sign(leaf.collation).map(|_| nans);
        if is_unbounded {
            return;
        }
        let compare = |a: &[u8], b: &[u8]| compare::compare(leaf.collation, a, b);
        let bounded = || pages.iter().filter_map(|page| page.0.as_ref());
        let lowest = bounded().min_by(|a, b| compare(&a.min, &b.min));
        let highest = bounded().max_by(|a, b| compare(&a.max, &b.max));
        meta.bounds = lowest.zip(highest).map(|(low, high)| Bounds {
            max: high.max.clone(),
            is_max_exact: high.is_max_exact,
            ..low.clone()
        });

        if !is_indexed && pages.len() > 1 && bounded().count() == pages.len() {
            let last_start = bounded().map(|page| &page.min).max_by(|a, b| compare(a, b));
            if last_start.is_some_and(|start| bounded().all(|page| compare(start, &page.max).is_le())) {
                return;
            }
        }
        for bounds in pages.iter_mut().filter_map(|page| page.0.as_mut()) {
            if let Some(shorter) = shorten(leaf, &bounds.min, &bounds.max, PAGE_BOUND_BYTES) {
                *bounds = shorter;
            }
        }
        let bounded = || pages.iter().filter_map(|page| page.0.as_ref());
        let follows = |a: &&Bounds, b: &&Bounds| compare(&a.min, &b.min).is_le() && compare(&a.max, &b.max).is_le();
        let boundary_order = match (bounded().is_sorted_by(follows), bounded().rev().is_sorted_by(follows)) {
            (true, _) => 1,
            (_, true) => 2,
            _ => 0,
        };
        meta.column_index = footer_writer::column_index(&pages, boundary_order);
    }
}

/// Returns bounds of about `limit` bytes at most, if there are any.
fn shorten(leaf: &Leaf, min: &[u8], max: &[u8], limit: usize) -> Option<Bounds> {
    let is_text = leaf.collation == Collation::Text;
    // Readers decode a text column's bounds, and fail on those that are not UTF-8.
    let is_readable = |bound: &[u8]| !is_text || str::from_utf8(bound).is_ok();
    let can_cut = leaf.physical == Physical::ByteArray && leaf.collation != Collation::Decimal;
    let is_exact = |bound: &[u8]| bound.len() <= limit && is_readable(bound);
    let is_min_exact = is_exact(min);
    let is_max_exact = is_exact(max);
    if !(can_cut || (is_min_exact && is_max_exact)) {
        return None;
    }
    let head = |bound: &[u8]| {
        let head = &bound[..bound.len().min(limit)];
        if is_text { head.utf8_chunks().next().map_or(Vec::new(), |chunk| chunk.valid().into()) } else { head.to_vec() }
    };
    let max = if is_max_exact { max.to_vec() } else { successor(head(max), is_text)? };
    Some(Bounds { min: head(min), max, is_min_exact, is_max_exact })
}

/// Returns a string that is above every string that starts with `prefix`.
fn successor(mut prefix: Vec<u8>, is_text: bool) -> Option<Vec<u8>> {
    if is_text {
        let mut text = String::from_utf8(prefix).ok()?;
        let next = std::iter::from_fn(|| text.pop()).find_map(|last| (last..=char::MAX).nth(1))?;
        text.push(next);
        return Some(text.into_bytes());
    }
    let next = std::iter::from_fn(|| prefix.pop()).find_map(|last| last.checked_add(1))?;
    prefix.push(next);
    Some(prefix)
}
