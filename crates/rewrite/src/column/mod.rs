//! Holds one decoded column of a batch.
//!
//! Every value is a 64-bit *cell*. A number's cell is its bits. A string's cell is either a code in the dictionary
//! merged from the inputs' dictionaries, or the location of its bytes in a block's arena.

pub(crate) mod cells;
pub(crate) mod checksum;
pub mod compare;
pub(crate) mod dictionary;
pub mod min_max;

use std::ops::Range;

use lakepress_core::schema::Leaf;
use rayon::prelude::*;

use crate::format::cpu::prefetch;
use cells::{Cells, Span};
use dictionary::Dictionary;

/// A row is named by its block, and then its position in the block.
pub type RowId = u32;
pub const ROW_BITS: u32 = 20;
pub const MAX_BLOCK_ROWS: usize = 1 << ROW_BITS;

#[inline]
pub fn split_id(id: RowId) -> (usize, usize) {
    ((id >> ROW_BITS) as usize, id as usize & (MAX_BLOCK_ROWS - 1))
}

/// Returns the ids of a block's rows.
pub fn ids_of(block: usize, rows: usize) -> Range<RowId> {
    let first = (block as RowId) << ROW_BITS;
    first..first + rows as RowId
}

/// Returns the ids of all rows, in their order of arrival.
pub fn row_ids(block_rows: &[usize]) -> impl Iterator<Item = RowId> {
    block_rows.iter().enumerate().flat_map(|(block, &rows)| ids_of(block, rows))
}

/// The marker for a length that does not fit its cell. The arena then holds the length, before the value.
const LONG: usize = (1 << 20) - 1;

/// Strings have this many bytes after them, so that a short one can be copied in a step of fixed size.
pub const PADDING: usize = 64;

/// Builds the cell of a string: 12 bits of block plus one, 20 of length, 32 of offset. A code has only the last.
#[inline]
pub fn arena_cell(block: usize, offset: usize, length: usize) -> u64 {
    (block as u64 + 1) << 52 | (length.min(LONG) as u64) << 32 | offset as u64
}

/// The rows that one thread decoded.
pub struct Block {
    /// One cell for each level, null or not.
    pub cells: Cells,
    /// The definition levels. They are empty if the column neither repeats nor holds a null.
    pub def: Vec<u8>,
    /// The repetition levels. They are empty, like `row_starts`, for a column that does not repeat.
    pub rep: Vec<u8>,
    /// The index of each row's first cell, and then the end.
    pub row_starts: Vec<u32>,
    /// The block's strings in plain encoding.
    pub arena: Vec<u8>,
    pub has_nulls: bool,
    /// The length of its longest string.
    pub longest: usize,
}

impl Block {
    pub fn bytes(&self) -> usize {
        self.cells.bytes() + self.def.len() + self.rep.len() + 4 * self.row_starts.len() + self.arena.len()
    }
}

pub struct Column<'a> {
    pub leaf: &'a Leaf,
    /// The span that the cells of all the blocks have, so that they have one width.
    pub span: Span,
    pub blocks: Vec<Block>,
    pub dictionary: Dictionary,
    pub has_nulls: bool,
    /// True if two values are equal exactly when their cells are: all are numbers, or all are codes.
    pub is_canonical: bool,
    pub longest: usize,
}

impl<'a> Column<'a> {
    pub fn new(leaf: &'a Leaf, mut blocks: Vec<Block>, mut dictionary: Dictionary) -> Self {
        let has_nulls = blocks.iter().any(|block| block.has_nulls);
        let is_canonical = blocks.iter().all(|block| block.arena.is_empty());
        let span = blocks.iter().fold(Span::empty(leaf), |span, block| span.with(block.cells.span));
        let longest = blocks.iter().map(|block| block.longest).max().unwrap_or(0);
        blocks.par_iter_mut().for_each(|block| {
            block.cells.admit(span);
            if has_nulls {
                block.def.resize(block.cells.len(), leaf.max_def);
            }
            if !block.arena.is_empty() {
                block.arena.extend_from_slice(&[0; PADDING]);
            }
        });
        dictionary.bytes.extend_from_slice(&[0; PADDING]);
        Self { leaf, span, blocks, dictionary, has_nulls, is_canonical, longest }
    }

    /// Returns the number of bytes that the column holds.
    pub fn memory_size(&self) -> u64 {
        (self.blocks.iter().map(Block::bytes).sum::<usize>() + self.dictionary.bytes.len()) as u64
    }

    /// Returns the bytes that hold a cell's string, and its offset and length in them.
    #[inline(always)]
    pub fn locate(&self, cell: u64) -> (&[u8], usize, usize) {
        let offset = cell as u32 as usize;
        let length = (cell >> 32) as usize & LONG;
        let Some(block) = (cell >> 52).checked_sub(1) else {
            let (offset, length) = self.dictionary.span(offset);
            return (&self.dictionary.bytes, offset, length);
        };
        let arena = &self.blocks[block as usize].arena;
        (arena, offset, if length < LONG { length } else { self.long_length(&arena[..offset]) })
    }

    #[cold]
    fn long_length(&self, before: &[u8]) -> usize {
        self.leaf.physical.width().unwrap_or_else(|| compare::word_of(&before[before.len() - 4..]) as usize)
    }

    /// Returns the length of the string that a cell stands for.
    #[inline(always)]
    pub fn length(&self, cell: u64) -> usize {
        match (cell >> 32) as usize & LONG {
            0 | LONG => self.locate(cell).2,
            length => length,
        }
    }

    /// Returns the string that a cell stands for.
    #[inline(always)]
    pub fn bytes(&self, cell: u64) -> &[u8] {
        let (bytes, offset, length) = self.locate(cell);
        &bytes[offset..offset + length]
    }

    /// Returns the cell of a row in a column that does not repeat, unless it is null.
    #[inline(always)]
    pub fn cell(&self, id: RowId) -> Option<u64> {
        let (block, row) = split_id(id);
        let block = &self.blocks[block];
        (!block.has_nulls || block.def[row] == self.leaf.max_def).then(|| block.cells.get(row))
    }

    /// Returns a value in plain encoding, without its length.
    pub fn plain(&self, cell: u64) -> Vec<u8> {
        match self.leaf.physical.word_width() {
            Some(width) => cell.to_le_bytes()[..width].to_vec(),
            None => self.bytes(cell).to_vec(),
        }
    }

    /// Hands `take` a row's value as [`Self::plain`] has it, unless it is null.
    #[inline(always)]
    pub fn with_plain<R>(&self, id: RowId, take: impl FnOnce(Option<&[u8]>) -> R) -> R {
        match (self.cell(id), self.leaf.physical.word_width()) {
            (Some(cell), Some(width)) => take(Some(&cell.to_le_bytes()[..width])),
            (cell, _) => take(cell.map(|cell| self.bytes(cell))),
        }
    }

    /// Starts loading a cell's string.
    #[inline(always)]
    pub fn prefetch(&self, cell: u64) {
        if let Some(block) = self.blocks.get(((cell >> 52) as usize).wrapping_sub(1)) {
            let offset = cell as u32 as usize;
            prefetch(&block.arena, offset);
            prefetch(&block.arena, offset + self.longest.min(64));
        }
    }

    /// Calls `each` with every cell. Sorted rows lie all over memory, so it asks ahead for their strings.
    #[inline(always)]
    pub fn for_each_string(&self, cells: &[u64], mut each: impl FnMut(u64)) {
        const AHEAD: usize = 24;
        for (index, &cell) in cells.iter().enumerate() {
            self.prefetch(cells.get(index + AHEAD).copied().unwrap_or(0));
            each(cell);
        }
    }
}
