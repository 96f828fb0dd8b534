//! One column of a batch, decoded.
//!
//! Every value is a 64-bit *cell*. A number's cell is its bits. A string's cell is either a code in
//! the dictionary merged from the inputs' dictionaries, or the place of its bytes in a block's arena.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use hashbrown::HashTable;
use parking_lot::Mutex;

use super::collate;
use crate::model::schema::Leaf;

/// A row is named by its block, and then its place in the block.
pub type RowId = u32;
pub const ROW_BITS: u32 = 20;
pub const MAX_BLOCK_ROWS: usize = 1 << ROW_BITS;

#[inline]
pub fn split_id(id: RowId) -> (usize, usize) {
    ((id >> ROW_BITS) as usize, id as usize & (MAX_BLOCK_ROWS - 1))
}

/// The ids of all rows, in their order of arrival.
pub fn row_ids(block_rows: &[usize]) -> impl Iterator<Item = RowId> {
    block_rows
        .iter()
        .enumerate()
        .flat_map(|(block, &rows)| (0..rows as u32).map(move |row| (block as u32) << ROW_BITS | row))
}

/// A length that does not fit its cell. The arena holds it, before the value.
const LONG: usize = (1 << 20) - 1;

/// The cell of a string: 12 bits of block plus one, 20 of length, 32 of offset. A code has only the last.
#[inline]
pub fn arena_cell(block: usize, offset: usize, length: usize) -> u64 {
    (block as u64 + 1) << 52 | (length.min(LONG) as u64) << 32 | offset as u64
}

/// The rows that one task decoded.
#[derive(Default)]
pub struct Block {
    /// One for each level, null or not.
    pub cells: Vec<u64>,
    /// Empty for a column that cannot be null.
    pub def: Vec<u8>,
    /// Empty, like `row_starts`, for a column that does not repeat.
    pub rep: Vec<u8>,
    /// Each row's first cell, and then the end.
    pub row_starts: Vec<u32>,
    /// Strings in plain encoding.
    pub arena: Vec<u8>,
    pub has_nulls: bool,
}

/// Distinct strings, numbered in the order in which they came.
#[derive(Default)]
pub struct Dictionary {
    bytes: Vec<u8>,
    spans: Vec<(u32, u32)>,
    codes: HashTable<(u64, u32)>,
}

impl Dictionary {
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn get(&self, code: usize) -> &[u8] {
        let (start, end) = self.spans[code];
        &self.bytes[start as usize..end as usize]
    }

    fn intern(&mut self, value: &[u8], hash: u64) -> u32 {
        if let Some(&(_, code)) =
            self.codes.find(hash, |&(known, code)| known == hash && self.get(code as usize) == value)
        {
            return code;
        }
        let (code, start) = (self.spans.len() as u32, self.bytes.len() as u32);
        self.bytes.extend_from_slice(value);
        self.spans.push((start, self.bytes.len() as u32));
        self.codes.insert_unique(hash, (hash, code), |entry| entry.0);
        code
    }
}

/// The merged dictionary, while the tasks of one column fill it.
#[derive(Default)]
pub struct SharedDictionary {
    dictionary: Mutex<Dictionary>,
    is_full: AtomicBool,
}

impl SharedDictionary {
    /// Past these, merging costs more than it saves.
    const MAX_ENTRIES: usize = 1 << 16;
    const MAX_BYTES: usize = 4 << 20;

    /// Appends the codes of a dictionary page's entries to `cells`, unless there is no room for them.
    pub fn merge<'a>(
        &self,
        entries: impl Iterator<Item = (&'a [u8], u64)>,
        page_bytes: usize,
        cells: &mut Vec<u64>,
    ) -> bool {
        if self.is_full.load(Relaxed) || page_bytes > Self::MAX_BYTES {
            return false;
        }
        let mut dictionary = self.dictionary.lock();
        cells.extend(entries.map(|(value, hash)| u64::from(dictionary.intern(value, hash))));
        self.is_full.store(dictionary.len() > Self::MAX_ENTRIES || dictionary.bytes.len() > Self::MAX_BYTES, Relaxed);
        true
    }

    pub fn into_inner(self) -> Dictionary {
        self.dictionary.into_inner()
    }
}

pub struct Column<'a> {
    pub leaf: &'a Leaf,
    pub blocks: Vec<Block>,
    pub dictionary: Dictionary,
    pub has_nulls: bool,
    /// Whether two values are equal exactly when their cells are: all are numbers, or all are codes.
    pub is_canonical: bool,
}

impl<'a> Column<'a> {
    pub fn new(leaf: &'a Leaf, blocks: Vec<Block>, dictionary: Dictionary) -> Self {
        let has_nulls = blocks.iter().any(|block| block.has_nulls);
        let is_canonical = blocks.iter().all(|block| block.arena.is_empty());
        Self { leaf, blocks, dictionary, has_nulls, is_canonical }
    }

    /// The string that a cell stands for.
    #[inline(always)]
    pub fn bytes(&self, cell: u64) -> &[u8] {
        let (offset, length) = (cell as u32 as usize, (cell >> 32) as usize & LONG);
        let Some(block) = (cell >> 52).checked_sub(1) else { return self.dictionary.get(offset) };
        let arena = &self.blocks[block as usize].arena;
        let length = if length < LONG {
            length
        } else {
            self.leaf.physical.width().unwrap_or_else(|| collate::word_of(&arena[offset - 4..offset]) as usize)
        };
        &arena[offset..offset + length]
    }

    /// The cell of a row in a column that does not repeat, unless it is null.
    #[inline]
    pub fn cell(&self, id: RowId) -> Option<u64> {
        let (block, row) = split_id(id);
        let block = &self.blocks[block];
        (!block.has_nulls || block.def[row] == self.leaf.max_def).then(|| block.cells[row])
    }

    /// A value in plain encoding, without its length.
    pub fn plain(&self, cell: u64) -> Vec<u8> {
        match self.leaf.physical.width().filter(|_| self.leaf.physical.is_word()) {
            Some(width) => cell.to_le_bytes()[..width].to_vec(),
            None => self.bytes(cell).to_vec(),
        }
    }

    /// Calls `each` with the string of every cell. Sorted rows lie all over memory, so it asks ahead for them.
    #[inline]
    pub fn for_each_string<'s>(&'s self, cells: &[u64], mut each: impl FnMut(u64, &'s [u8])) {
        const AHEAD: usize = 24;
        for (index, &cell) in cells.iter().enumerate() {
            if let Some(&later) = cells.get(index + AHEAD) {
                let bytes = self.bytes(later);
                prefetch(bytes.first());
                prefetch(bytes.last());
            }
            each(cell, self.bytes(cell));
        }
    }
}

/// Starts loading a value into the cache.
#[inline]
#[allow(unsafe_code, unused_variables)]
pub fn prefetch<T>(value: Option<&T>) {
    #[cfg(target_arch = "x86_64")]
    if let Some(value) = value {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: a prefetch is a hint that reads and writes nothing, and every x86-64 has SSE.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(value).cast()) }
    }
}
