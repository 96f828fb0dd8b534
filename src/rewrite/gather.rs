//! Collects one row group's levels and cells from a column, and cuts them into pages.

use std::ops::Range;

use super::column::{Column, RowId, prefetch, split_id};
use super::page_reader::count;

/// Smaller pages let readers skip more; larger ones compress better.
const PAGE_ROWS: usize = 32_768;
const PAGE_BYTES: usize = 1 << 20;

/// Whole rows, so that a page index can point at them.
#[derive(Clone, Debug)]
pub struct PageSpan {
    pub first_row: usize,
    pub slots: Range<usize>,
    pub cells: Range<usize>,
}

#[derive(Default)]
pub struct Gathered {
    pub slots: usize,
    /// Empty for a column that does not repeat.
    pub rep: Vec<u8>,
    /// Empty if the column neither repeats nor holds a null.
    pub def: Vec<u8>,
    /// With no gaps for nulls.
    pub cells: Vec<u64>,
}

/// Sorted rows lie all over memory, so each is asked for well before it is read.
fn gather<T: Copy>(blocks: &[&[T]], rows: &[RowId], out: &mut Vec<T>) {
    const AHEAD: usize = 64;
    let at = |id: RowId| {
        let (block, row) = split_id(id);
        &blocks[block][row]
    };
    let later = rows.get(AHEAD..).unwrap_or_default();
    out.extend(rows.iter().zip(later).map(|(&id, &later)| {
        prefetch(Some(at(later)));
        *at(id)
    }));
    out.extend(rows[later.len()..].iter().map(|&id| *at(id)));
}

impl Gathered {
    pub fn fill(&mut self, column: &Column<'_>, rows: &[RowId]) {
        self.rep.clear();
        self.def.clear();
        self.cells.clear();
        if column.leaf.max_rep > 0 {
            self.fill_repeated(column, rows);
        } else {
            let cells: Vec<&[u64]> = column.blocks.iter().map(|block| &block.cells[..]).collect();
            gather(&cells, rows, &mut self.cells);
            if column.has_nulls {
                let def: Vec<&[u8]> = column.blocks.iter().map(|block| &block.def[..]).collect();
                gather(&def, rows, &mut self.def);
            }
        }
        self.slots = self.cells.len();
        if column.has_nulls {
            let mut kept = 0;
            for (slot, &level) in self.def.iter().enumerate() {
                self.cells[kept] = self.cells[slot];
                kept += usize::from(level == column.leaf.max_def);
            }
            self.cells.truncate(kept);
        }
    }

    fn fill_repeated(&mut self, column: &Column<'_>, rows: &[RowId]) {
        const STEP: usize = 64;
        let mut spans = Vec::with_capacity(STEP);
        for rows in rows.chunks(STEP) {
            // Finding a few rows first lets their trips to memory overlap.
            spans.extend(rows.iter().map(|&id| {
                let (block, row) = split_id(id);
                let block = &column.blocks[block];
                let start = block.row_starts[row] as usize;
                prefetch(block.cells.get(start));
                prefetch(block.def.get(start));
                prefetch(block.rep.get(start));
                (block, start..block.row_starts[row + 1] as usize)
            }));
            for (block, slots) in spans.drain(..) {
                self.cells.extend_from_slice(&block.cells[slots.clone()]);
                self.def.extend_from_slice(&block.def[slots.clone()]);
                self.rep.extend_from_slice(&block.rep[slots]);
            }
        }
    }

    /// `width` is the most that a value takes in a page. Without one, each has its own length.
    pub fn pages(&self, column: &Column<'_>, width: Option<usize>) -> Vec<PageSpan> {
        let max_def = column.leaf.max_def;
        let mut pages = Vec::new();
        let mut page = PageSpan { first_row: 0, slots: 0..0, cells: 0..0 };
        while page.slots.end < self.slots {
            let mut rows = 0;
            if let Some(width) = width.filter(|_| self.rep.is_empty()) {
                rows = (PAGE_BYTES / width).clamp(1, PAGE_ROWS).min(self.slots - page.slots.start);
                page.slots.end += rows;
                page.cells.end += self.def.get(page.slots.clone()).map_or(rows, |def| count(def, max_def));
            } else {
                let mut bytes = 0;
                while page.slots.end < self.slots {
                    let starts_row = self.rep.get(page.slots.end).is_none_or(|level| *level == 0);
                    if (rows >= PAGE_ROWS || bytes >= PAGE_BYTES) && starts_row {
                        break;
                    }
                    rows += usize::from(starts_row);
                    let is_present = self.def.get(page.slots.end).is_none_or(|level| *level == max_def);
                    bytes += if is_present {
                        width.unwrap_or_else(|| 4 + column.bytes(self.cells[page.cells.end]).len())
                    } else {
                        1
                    };
                    page.cells.end += usize::from(is_present);
                    page.slots.end += 1;
                }
            }
            let next = PageSpan {
                first_row: page.first_row + rows,
                slots: page.slots.end..page.slots.end,
                cells: page.cells.end..page.cells.end,
            };
            pages.push(std::mem::replace(&mut page, next));
        }
        pages
    }
}
