//! Computes the sum that the proof compares.
//!
//! Each value, with its column, its levels and its position in the row, adds a term to its row's total. Each total is
//! scrambled and then summed. So the order of rows and of columns does not matter, but a value that moves to another
//! row, column or position in a list changes the sum.

use std::ops::AddAssign;

/// Scrambles `x` by a bijection in which every bit of the result depends on every bit of `x`.
#[inline]
fn mix(mut x: u64) -> u64 {
    x = (x ^ x >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    x = (x ^ x >> 29).wrapping_mul(0xd6e8_feb8_6659_fd93);
    x ^ x >> 32
}

/// Returns the hash that stands for a string of bytes. A number stands for itself.
#[inline]
pub fn of_bytes(bytes: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(bytes)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest {
    pub rows: u64,
    pub sum: u64,
}

impl Digest {
    #[inline]
    pub fn of(row_totals: &[u64]) -> Self {
        Self {
            rows: row_totals.len() as u64,
            sum: row_totals.iter().fold(0, |sum, &total| mix(total).wrapping_add(sum)),
        }
    }
}

impl AddAssign for Digest {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.rows += other.rows;
        self.sum = self.sum.wrapping_add(other.sum);
    }
}

/// The constants that turn one column's values into terms of the sum.
#[derive(Clone, Copy)]
pub struct Terms {
    seed: u64,
    factor: u64,
}

impl Terms {
    pub fn of_column(leaf: usize) -> Self {
        Self { seed: mix(2 * leaf as u64 + 1), factor: mix(2 * leaf as u64 + 2) | 1 }
    }

    /// Returns a value's term: the two halves of one product, folded, in which every bit of the value counts.
    #[inline(always)]
    pub fn of(self, value: u64) -> u64 {
        let product = u128::from(value ^ self.seed) * u128::from(self.factor);
        product as u64 ^ (product >> 64) as u64
    }
}

/// An accumulator that adds one column's pages, in turn, to the totals of their rows.
pub struct Accumulator<'a> {
    totals: &'a mut [u64],
    pub terms: Terms,
    max_def: u8,
    rows_begun: usize,
    position_in_row: u64,
    dense: Vec<u64>,
}

impl<'a> Accumulator<'a> {
    pub fn new(totals: &'a mut [u64], leaf: usize, max_def: u8) -> Self {
        Self { totals, terms: Terms::of_column(leaf), max_def, rows_begun: 0, position_in_row: 0, dense: Vec::new() }
    }

    /// Adds one page. `terms` has none for nulls. `rep` is empty for a column that does not repeat, and `def` for one
    /// that cannot be null. The levels must not run past the last row.
    #[inline]
    pub fn add<Level: Copy + Into<i64>>(
        &mut self,
        rep: &[Level],
        def: &[Level],
        terms: impl ExactSizeIterator<Item = u64>,
    ) {
        if rep.is_empty() && def.len() <= terms.len() {
            let totals = &mut self.totals[self.rows_begun..][..terms.len()];
            self.rows_begun += totals.len();
            totals.iter_mut().zip(terms).for_each(|(total, term)| *total = total.wrapping_add(term));
        } else {
            self.dense.clear();
            self.dense.extend(terms);
            self.dense.push(0);
            self.add_with_levels(rep, def);
        }
    }

    fn add_with_levels<Level: Copy + Into<i64>>(&mut self, rep: &[Level], def: &[Level]) {
        const LEVELS: u64 = 0xa076_1d64_78bd_642f;
        let terms = self.terms;
        let dense = &self.dense[..];
        let max_def = u64::from(self.max_def);
        let mut next = 0;
        let mut term_or = |def: u64, of_null: u64| {
            let is_present = def == max_def;
            let term = std::hint::select_unpredictable(is_present, dense[next], of_null);
            // This step is branch-free, because nulls come in no pattern that a processor predicts.
            next += usize::from(is_present);
            term
        };
        if rep.is_empty() {
            let totals = &mut self.totals[self.rows_begun..][..def.len()];
            self.rows_begun += def.len();
            let of_null = mix(terms.seed) | 1;
            for (total, &def) in totals.iter_mut().zip(def) {
                let def = def.into() as u64;
                *total = total.wrapping_add(term_or(def, of_null.wrapping_mul(def + 1)));
            }
            return;
        }
        let mut rows_begun = self.rows_begun;
        let mut position = self.position_in_row;
        for (&rep, &def) in rep.iter().zip(def) {
            let rep = rep.into() as u64;
            let def = def.into() as u64;
            // These steps are branch-free, because lists have no lengths that a processor predicts.
            rows_begun += usize::from(rep == 0);
            position = std::hint::select_unpredictable(rep == 0, 0, position + 1);
            let levels = (position << 16 | rep << 8 | def).wrapping_mul(LEVELS);
            let total = &mut self.totals[rows_begun - 1];
            *total = total.wrapping_add(terms.of(term_or(def, 0).wrapping_add(levels)));
        }
        self.rows_begun = rows_begun;
        self.position_in_row = position;
    }
}
