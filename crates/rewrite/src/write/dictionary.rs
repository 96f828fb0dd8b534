//! Builds the dictionary of one output chunk: only the values that the chunk uses.

use crate::column::cells::Span;
use crate::column::{Column, checksum, compare};
use crate::format::cpu::prefetch;

/// Values are hashed this many at a time, so that their slots in the table can be asked for ahead.
const STEP: usize = 256;

#[derive(Default)]
pub struct ChunkDictionary {
    /// A cell for each distinct value.
    pub entries: Vec<u64>,
    /// One code for each cell that was given.
    pub codes: Vec<u32>,
    /// True if the entries are in the column's order.
    pub is_sorted: bool,
    /// A code for each offset in a span.
    by_offset: Vec<u32>,
    /// A hash table with open addressing. A slot holds the low half of an entry's hash and then its code plus one, or
    /// zero.
    table: Vec<u64>,
}

impl ChunkDictionary {
    pub fn capacity(&self) -> usize {
        8 * (self.entries.capacity() + self.table.capacity()) + 4 * (self.codes.capacity() + self.by_offset.capacity())
    }

    /// Returns the span of the cells, if it is so short that they can be numbered without hashing.
    pub fn short_span(column: &Column<'_>, cells: &[u64]) -> Option<Span> {
        let is_short = |span: &Span| span.width() < (8 * cells.len() as u64).min(1 << 20);
        match column.leaf.physical.is_word() {
            _ if cells.is_empty() || !column.is_canonical => None,
            true if column.span.width() >= cells.len() as u64 / 8 => Some(column.span.of(cells)).filter(is_short),
            true => Some(column.span),
            false => (column.dictionary.len() < 8 * cells.len()).then_some(column.span),
        }
    }

    /// Numbers the distinct values of `cells`. Gives up, with `false`, past `max_entries` of them.
    pub fn build(&mut self, column: &Column<'_>, cells: &[u64], max_entries: usize) -> bool {
        self.entries.clear();
        self.codes.clear();
        match Self::short_span(column, cells) {
            Some(span) => self.number_in_order(column, cells, span),
            None if column.is_canonical => {
                let hash = |cell: u64| (cell ^ cell >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
                self.number_by_hash(column, cells, max_entries, hash, |_, _| false);
            }
            None => {
                let hash = |cell| checksum::of_bytes(column.bytes(cell));
                self.number_by_hash(column, cells, max_entries, hash, |a, b| column.bytes(a) == column.bytes(b));
            }
        }
        self.entries.len() <= max_entries
    }

    fn number_in_order(&mut self, column: &Column<'_>, cells: &[u64], span: Span) {
        let Self { entries, codes, by_offset, .. } = self;
        by_offset.clear();
        by_offset.resize(span.width() as usize + 1, 0);
        let by_offset = &mut by_offset[..];
        cells.iter().for_each(|&cell| by_offset[span.offset_of(cell) as usize] = 1);
        entries.resize(cells.len().min(by_offset.len()) + 1, 0);
        let mut count = 0;
        // This step is branch-free: a slot holds 1 if its value is used, and only then does the count go up.
        let mut number = |slot: &mut u32, cell: u64| {
            entries[count] = cell;
            count += std::mem::replace(slot, count as u32) as usize;
        };
        if column.leaf.physical.is_word() {
            (0..).zip(&mut *by_offset).for_each(|(offset, slot)| number(slot, span.at(offset)));
        } else {
            for code in column.dictionary.in_order(column.leaf.collation).iter().copied().map(u64::from) {
                by_offset.get_mut(span.offset_of(code) as usize).into_iter().for_each(|slot| number(slot, code));
            }
        }
        entries.truncate(count);
        codes.extend(cells.iter().map(|&cell| by_offset[span.offset_of(cell) as usize]));
        self.is_sorted = compare::float_sign(column.leaf.collation).is_none();
    }

    /// Numbers the cells through the hash table. `is_same` compares the values of two cells that differ.
    #[inline]
    fn number_by_hash(
        &mut self,
        column: &Column<'_>,
        cells: &[u64],
        max_entries: usize,
        hash_of: impl Fn(u64) -> u64,
        is_same: impl Fn(u64, u64) -> bool,
    ) {
        let Self { entries, codes, table, is_sorted, .. } = self;
        *is_sorted = false;
        table.clear();
        // The limit is checked between steps, so the table must have room for one more.
        table.resize((cells.len().min(max_entries + STEP) * 3 / 2 + 2).next_power_of_two(), 0);
        let table = &mut table[..];
        let mut hashes = [0; STEP];
        let shift = 64 - table.len().ilog2();
        let last = table.len() - 1;
        for (start, step) in (0..).step_by(STEP).zip(cells.chunks(STEP)) {
            for (index, (hash, &cell)) in hashes.iter_mut().zip(step).enumerate() {
                if !column.is_canonical {
                    column.prefetch(cells.get(start + index + 24).copied().unwrap_or(0));
                }
                *hash = hash_of(cell);
                prefetch(table, (*hash >> shift) as usize);
            }
            if !column.is_canonical {
                for hash in hashes.iter().take(step.len()) {
                    let code = (table[(hash >> shift) as usize] as u32).wrapping_sub(1);
                    column.prefetch(entries.get(code as usize).copied().unwrap_or(0));
                }
            }
            codes.extend(step.iter().zip(hashes).map(|(&cell, hash)| {
                let mut at = (hash >> shift) as usize;
                loop {
                    let Some(code) = (table[at] as u32).checked_sub(1) else {
                        entries.push(cell);
                        table[at] = hash << 32 | entries.len() as u64;
                        return entries.len() as u32 - 1;
                    };
                    let is_found = |entry: u64| entry == cell || is_same(entry, cell);
                    if table[at] >> 32 == hash & 0xffff_ffff && is_found(entries[code as usize]) {
                        return code;
                    }
                    at = (at + 1) & last;
                }
            }));
            if entries.len() > max_entries {
                return;
            }
        }
    }
}
