//! The sum that the proof compares.
//!
//! Each value, with its column, its levels and its place in the row, adds a term to its row's
//! total. Each total is scrambled and then summed. So the order of rows and of columns does not
//! matter, but a value that moves to another row, column or place in a list changes the sum.

use std::ops::AddAssign;

/// A bijection in which every bit of the result depends on every bit of `x`.
#[inline]
fn mix(mut x: u64) -> u64 {
    x = (x ^ x >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    x = (x ^ x >> 29).wrapping_mul(0xd6e8_feb8_6659_fd93);
    x ^ x >> 32
}

/// What stands for a string of bytes. A number stands for itself.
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
    pub fn of(row_totals: &[u64]) -> Self {
        Self {
            rows: row_totals.len() as u64,
            sum: row_totals.iter().fold(0, |sum, &total| mix(total).wrapping_add(sum)),
        }
    }
}

impl AddAssign for Digest {
    fn add_assign(&mut self, other: Self) {
        self.rows += other.rows;
        self.sum = self.sum.wrapping_add(other.sum);
    }
}

/// Adds one column's pages, in turn, to the totals of their rows.
pub struct Folder<'a> {
    totals: &'a mut [u64],
    seed: u64,
    max_def: u8,
    rows_begun: usize,
    place_in_row: u64,
}

impl<'a> Folder<'a> {
    pub fn new(totals: &'a mut [u64], leaf: usize, max_def: u8) -> Self {
        Self { totals, seed: mix(leaf as u64 + 1), max_def, rows_begun: 0, place_in_row: 0 }
    }

    /// `values` has no entries for nulls. `rep` is empty for a column that does not repeat, and
    /// `def` for one that cannot be null. The levels must not run past the last row.
    pub fn add<Level: Copy + Into<i64>>(&mut self, rep: &[Level], def: &[Level], values: &[u64]) {
        let (seed, max_def) = (self.seed, u64::from(self.max_def));
        let term = |value: u64, levels: u64| mix(value ^ seed.wrapping_add(levels.wrapping_mul(0xa076_1d64_78bd_642f)));
        let mut next = 0;
        let mut value_at = |def: u64| {
            let is_present = def == max_def;
            let value = values.get(next).copied().unwrap_or(0) & u64::from(is_present).wrapping_neg();
            next += usize::from(is_present);
            value
        };
        if !rep.is_empty() {
            for (&rep, &def) in rep.iter().zip(def) {
                let (rep, def) = (rep.into() as u64, def.into() as u64);
                self.rows_begun += usize::from(rep == 0);
                self.place_in_row = if rep == 0 { 0 } else { self.place_in_row + 1 };
                let total = &mut self.totals[self.rows_begun - 1];
                *total = total.wrapping_add(term(value_at(def), self.place_in_row << 16 | rep << 8 | def));
            }
            return;
        }
        let rows = def.len().max(values.len());
        let totals = &mut self.totals[self.rows_begun..][..rows];
        self.rows_begun += rows;
        if values.len() == rows {
            totals.iter_mut().zip(values).for_each(|(total, &value)| *total = total.wrapping_add(term(value, max_def)));
        } else {
            for (total, &def) in totals.iter_mut().zip(def) {
                let def = def.into() as u64;
                *total = total.wrapping_add(term(value_at(def), def));
            }
        }
    }
}
