//! Collects one row group's levels and cells from a column, and cuts them into pages.

use std::ops::Range;

use crate::column::cells::{CellWord, with_lows};
use crate::column::{Column, RowId, split_id};
use crate::format::cpu::prefetch;
use crate::format::page_reader::count;

/// The most slots in a page, unless it needs more to end a row.
pub const PAGE_SLOTS: usize = 32_768;
const PAGE_BYTES: usize = 1 << 20;

/// The slots and cells of one page. It holds whole rows, so that a page index can point at them.
#[derive(Clone, Debug)]
pub struct PageSpan {
    pub first_row: usize,
    pub slots: Range<usize>,
    pub cells: Range<usize>,
}

#[derive(Default)]
pub struct Gathered {
    pub slots: usize,
    /// The repetition levels. They are empty for a column that does not repeat.
    pub rep: Vec<u8>,
    /// The definition levels. They are empty if the column neither repeats nor holds a null.
    pub def: Vec<u8>,
    /// The cells, with no gaps for nulls.
    pub cells: Vec<u64>,
    present: Vec<RowId>,
}

/// Appends the values of `rows` to `out`. Sorted rows lie all over memory, so each is asked for well before it is read.
fn gather<T: Copy, U>(blocks: &[&[T]], rows: &[RowId], out: &mut Vec<U>, convert: impl Fn(T) -> U) {
    const AHEAD: usize = 64;
    const CACHED_BYTES: usize = 2 << 20;
    let at = |id: RowId| convert(blocks[split_id(id).0][split_id(id).1]);
    let is_cached = blocks.iter().map(|block| size_of_val(*block)).sum::<usize>() < CACHED_BYTES;
    let later = if is_cached { &[] } else { rows.get(AHEAD..).unwrap_or_default() };
    out.extend(rows.iter().zip(later).map(|(&id, &later)| {
        prefetch(blocks[split_id(later).0], split_id(later).1);
        at(id)
    }));
    out.extend(rows[later.len()..].iter().map(|&id| at(id)));
}

/// Keeps the items whose level is `max_def`. The loop is branch-free, because nulls come in no pattern that a processor
/// predicts.
fn keep_present<T: Copy>(items: &mut Vec<T>, def: &[u8], max_def: u8) {
    let mut kept = 0;
    let all = &mut items[..def.len()];
    for (slot, &level) in def.iter().enumerate() {
        all[kept] = all[slot];
        kept += usize::from(level == max_def);
    }
    items.truncate(kept);
}

/// Returns the slots of a row, in its block.
#[inline(always)]
fn slots_of(column: &Column<'_>, id: RowId) -> Range<usize> {
    let (block, row) = split_id(id);
    let starts = &column.blocks[block].row_starts;
    starts[row] as usize..starts[row + 1] as usize
}

/// Cuts `rows` into runs of at most `most` slots, as far as whole rows allow. Each comes with its slots.
pub fn parts<'r>(column: &Column<'_>, rows: &'r [RowId], most: usize) -> Vec<(&'r [RowId], usize)> {
    if column.leaf.max_rep == 0 {
        return rows.chunks(most).map(|part| (part, part.len())).collect();
    }
    let mut parts = Vec::new();
    let mut start = 0;
    let mut slots = 0;
    for (index, &id) in rows.iter().enumerate() {
        if let Some((block, row)) = rows.get(index + 32).copied().map(split_id) {
            prefetch(&column.blocks[block].row_starts, row);
        }
        let more = slots_of(column, id).len();
        if slots + more > most && slots > 0 {
            parts.push((&rows[start..index], slots));
            start = index;
            slots = 0;
        }
        slots += more;
    }
    parts.push((&rows[start..], slots));
    parts
}

impl Gathered {
    pub fn capacity(&self) -> usize {
        8 * self.cells.capacity() + 4 * self.present.capacity() + self.def.capacity() + self.rep.capacity()
    }

    /// Gathers `rows`, which have this many `slots`.
    pub fn fill(&mut self, column: &Column<'_>, rows: &[RowId], slots: usize) {
        self.rep.clear();
        self.def.clear();
        self.cells.clear();
        self.slots = slots;
        if let Some(block) = column.blocks.first() {
            with_lows!(&block.cells.lows, like => self.fill_as(like, column, rows));
        }
    }

    /// Gathers rows of a column whose cells are stored in the width of `_like`.
    fn fill_as<L: CellWord>(&mut self, _like: &[L], column: &Column<'_>, rows: &[RowId]) {
        let lows: Vec<&[L]> = column.blocks.iter().map(|block| L::slice(&block.cells.lows)).collect();
        let span = column.span;
        let max_def = column.leaf.max_def;
        if column.leaf.max_rep > 0 {
            self.fill_repeated(column, &lows, rows);
            if column.has_nulls {
                keep_present(&mut self.cells, &self.def, max_def);
            }
            return;
        }
        if column.has_nulls {
            let def: Vec<&[u8]> = column.blocks.iter().map(|block| &block.def[..]).collect();
            gather(&def, rows, &mut self.def, |level| level);
            rows.clone_into(&mut self.present);
            keep_present(&mut self.present, &self.def, max_def);
        }
        let rows = if column.has_nulls { &self.present } else { rows };
        gather(&lows, rows, &mut self.cells, move |low| span.restore(low));
    }

    fn fill_repeated<L: CellWord>(&mut self, column: &Column<'_>, lows: &[&[L]], rows: &[RowId]) {
        const STEP: usize = 64;
        /// A short row is copied with what follows it, in a step of this size. The next row overwrites the excess.
        const SHORT: usize = 8;
        #[inline(always)]
        fn copy<T: Copy, U>(from: &[T], length: usize, to: &mut [U], convert: impl Fn(T) -> U) {
            match (from.first_chunk::<SHORT>(), to.first_chunk_mut()) {
                (Some(from), Some(to)) if length <= SHORT => *to = from.map(convert),
                _ => to[..length].iter_mut().zip(from).for_each(|(to, &from)| *to = convert(from)),
            }
        }
        self.cells.resize(self.slots, 0);
        self.def.resize(self.slots, 0);
        self.rep.resize(self.slots, 0);
        let mut found = Vec::with_capacity(STEP);
        let mut at = 0;
        let span = column.span;
        for rows in rows.chunks(STEP) {
            // Finding a few rows first lets their trips to memory overlap.
            found.extend(rows.iter().map(|&id| {
                let block = split_id(id).0;
                let slots = slots_of(column, id);
                prefetch(lows[block], slots.start);
                prefetch(&column.blocks[block].def, slots.start);
                prefetch(&column.blocks[block].rep, slots.start);
                (block, slots)
            }));
            for (index, slots) in found.drain(..) {
                let block = &column.blocks[index];
                let length = slots.len();
                copy(&lows[index][slots.start..], length, &mut self.cells[at..], |low| span.restore(low));
                copy(&block.def[slots.start..], length, &mut self.def[at..], |level| level);
                copy(&block.rep[slots.start..], length, &mut self.rep[at..], |level| level);
                at += length;
            }
        }
    }

    /// Returns the page of the next `slots` after `before`, or at the start. Returns `None` unless it starts a row and
    /// has the slots.
    pub fn page_after(&self, before: Option<&PageSpan>, slots: usize, max_def: u8) -> Option<PageSpan> {
        let (first_row, start, cell) =
            before.map_or((0, 0, 0), |page| (page.first_row + self.rows_of(page), page.slots.end, page.cells.end));
        let slots = Some(start..start + slots).filter(|slots| !slots.is_empty() && slots.end <= self.slots)?;
        let present = self.def.get(slots.clone()).map_or(slots.len(), |def| count(def, max_def));
        let starts_row = self.rep.get(start).is_none_or(|level| *level == 0);
        starts_row.then_some(PageSpan { first_row, slots, cells: cell..cell + present })
    }

    fn rows_of(&self, page: &PageSpan) -> usize {
        self.rep.get(page.slots.clone()).map_or(page.slots.len(), |rep| count(rep, 0))
    }

    /// Cuts the gathered rows into pages. `width` is the most that a value takes in a page. Without one, each has its
    /// own length. A page that starts at some row ends before `end_row` of it.
    pub fn pages(&self, column: &Column<'_>, width: Option<usize>, end_row: impl Fn(usize) -> usize) -> Vec<PageSpan> {
        let width = width.or(Some(4 + column.longest).filter(|width| *width <= 64)).map(|width| width.max(1));
        let mut pages = Vec::<PageSpan>::new();
        let max_def = column.leaf.max_def;
        loop {
            let (start, cell) = pages.last().map_or((0, 0), |page| (page.slots.end, page.cells.end));
            let row = pages.last().map_or(0, |page| page.first_row + self.rows_of(page));
            let rows = end_row(row) - row;
            let most = (start + PAGE_SLOTS).min(self.slots);
            let most = match self.rep.get(start..most).filter(|rep| !rep.is_empty()) {
                Some(rep) if rows < rep.len() => {
                    (start..).zip(rep).filter(|(_, level)| **level == 0).nth(rows).map_or(most, |(slot, _)| slot)
                }
                _ => most.min(start.saturating_add(rows)),
            };
            let mut end = match width {
                Some(width) => start + (PAGE_BYTES / width).max(1),
                None => {
                    let mut bytes = 0;
                    let mut cells = self.cells[cell..].iter();
                    let is_full = |slot: &usize| {
                        let is_present = self.def.get(*slot).is_none_or(|level| *level == max_def);
                        let cell = if is_present { cells.next() } else { None };
                        bytes += cell.map_or(1, |&cell| 4 + column.length(cell));
                        bytes >= PAGE_BYTES
                    };
                    (start..most).find(is_full).map_or(most, |last| last + 1)
                }
            }
            .min(most);
            end += self.rep.get(end..).map_or(0, |rest| rest.iter().take_while(|level| **level != 0).count());
            match self.page_after(pages.last(), end - start, max_def) {
                Some(page) => pages.push(page),
                None => return pages,
            }
        }
    }
}
