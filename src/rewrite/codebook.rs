//! The dictionary of one output chunk: only the values that the chunk uses.

use super::column::Column;
use super::hash;

#[derive(Default)]
pub struct Codebook {
    /// A cell for each distinct value.
    pub entries: Vec<u64>,
    /// One for each cell that was given.
    pub codes: Vec<u32>,
    /// The strings' hashes, by entry.
    hashes: Vec<u64>,
    /// Open addressing: an entry's code plus one, or zero.
    table: Vec<u32>,
}

impl Codebook {
    /// Numbers the distinct values of `cells`. Gives up, with `false`, past `max_entries` of them.
    pub fn build(&mut self, column: &Column<'_>, cells: &[u64], max_entries: usize) -> bool {
        // The limit is checked between steps, so the table must have room for one more.
        const STEP: usize = 4096;
        let Self { entries, codes, hashes, table } = self;
        entries.clear();
        codes.clear();
        hashes.clear();
        table.clear();
        table.resize((2 * cells.len().min(max_entries + STEP)).next_power_of_two().max(2), 0);
        let shift = 64 - table.len().ilog2();
        for cells in cells.chunks(STEP) {
            if column.is_canonical {
                codes.extend(cells.iter().map(|&cell| {
                    let start = (cell ^ cell >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> shift;
                    let code = find_or_claim(table, start as usize, entries.len(), |code| entries[code] == cell);
                    if code == entries.len() {
                        entries.push(cell);
                    }
                    code as u32
                }));
            } else {
                column.for_each_string(cells, |cell, value| {
                    let hash = hash::of_bytes(value);
                    let is_same = |code: usize| {
                        hashes[code] == hash && (entries[code] == cell || column.bytes(entries[code]) == value)
                    };
                    let code = find_or_claim(table, (hash >> shift) as usize, entries.len(), is_same);
                    if code == entries.len() {
                        entries.push(cell);
                        hashes.push(hash);
                    }
                    codes.push(code as u32);
                });
            }
            if entries.len() > max_entries {
                return false;
            }
        }
        true
    }
}

/// The code of the entry that `is_same` accepts; else `next`, which then has a place in the table.
#[inline]
fn find_or_claim(table: &mut [u32], mut at: usize, next: usize, is_same: impl Fn(usize) -> bool) -> usize {
    loop {
        match (table[at] as usize).checked_sub(1) {
            Some(code) if is_same(code) => return code,
            Some(_) => at = (at + 1) & (table.len() - 1),
            None => {
                table[at] = next as u32 + 1;
                return next;
            }
        }
    }
}
