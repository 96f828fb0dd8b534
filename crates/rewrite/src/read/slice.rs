//! Defines slices, which are ranges of stored rows, and the memory that they take when decoded.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use lakepress_core::order::SortKey;
use lakepress_core::schema::Leaf;
use lakepress_core::spill::Source;
use parking_lot::Mutex;

use crate::column::MAX_BLOCK_ROWS;
use crate::format::footer::Chunk;
use crate::format::page;
use crate::schema_merge::projection::Mapping;

/// The most rows in a batch. With it, a batch has fewer blocks than a cell can name.
pub const MAX_ROWS: u64 = 1 << 29;
/// The most bytes in a dictionary of which every block can afford a copy. A row group with a larger one is kept whole.
pub const SHARED_DICTIONARY: u64 = 5 << 18;

/// The bytes that a batch holds for each row throughout: its total for the proof, and its id.
pub const ROW_BYTES: u64 = 12;

/// The offset at which a data page starts, and how much of its chunk came before it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Checkpoint {
    pub offset: u64,
    pub rows_begun: u64,
    pub slots: u64,
}

/// The sizes that a walk through a chunk's pages found. Footers give only its totals, and rows may differ greatly in
/// size.
pub struct Profile {
    pub dictionary: u64,
    pub largest_page: u64,
    /// The start of each data page and then the chunk's end, with the bytes of the values before it.
    pub marks: Vec<(Checkpoint, u64)>,
}

/// A row group of an input, or one that we spilled.
pub struct StoredRowGroup {
    /// The input to name if it turns out corrupt. It is `None` for our own bytes.
    pub input: Option<usize>,
    pub rows: u64,
    pub chunks: Arc<[Chunk]>,
    /// One source for the whole row group, or one for each chunk.
    pub sources: Vec<Arc<dyn Source>>,
    /// For each chunk, the pages seen so far, so that its later slices need not read from its start.
    pub checkpoints: Mutex<Vec<Vec<Checkpoint>>>,
    /// The mapping by which each column is read, if the row group was stored under another schema.
    pub mappings: Option<Arc<[Mapping]>>,
    /// The settings that it was encoded with, if by us.
    pub layout: Option<Arc<str>>,
    /// The profile of each leaf, once the row group has been profiled. Small chunks have none.
    pub profiles: OnceLock<Vec<Option<Profile>>>,
    /// For each leaf, the bytes of a large dictionary of strings, or zero. It is set once the dictionaries have been
    /// looked at.
    pub dictionaries: OnceLock<Vec<u64>>,
}

impl StoredRowGroup {
    pub fn new(rows: u64, chunks: Arc<[Chunk]>, sources: Vec<Arc<dyn Source>>) -> Self {
        Self {
            input: None,
            rows,
            chunks,
            sources,
            checkpoints: Mutex::default(),
            mappings: None,
            layout: None,
            profiles: OnceLock::new(),
            dictionaries: OnceLock::new(),
        }
    }

    fn profile(&self, leaf: usize) -> Option<&Profile> {
        self.profiles.get()?[leaf].as_ref()
    }

    /// Returns a size that no page of the chunk exceeds, unless it is refused for being over `limit`.
    pub fn largest_page(&self, leaf: usize, limit: usize) -> u64 {
        let chunk = &self.chunks[leaf];
        let whole =
            || chunk.uncompressed.max(chunk.length).max(page::slot_bytes(chunk.slots > self.rows) * chunk.slots);
        self.profile(leaf).map_or_else(whole, |profile| profile.largest_page).min(limit as u64)
    }

    /// Returns the column that the chunk was written as, or `None` if the chunk is never read.
    pub fn stored_leaf<'a>(&'a self, index: usize, leaf: &'a Leaf) -> Option<&'a Leaf> {
        self.mappings.as_ref().map_or(Some(leaf), |mappings| Some(&mappings[index].stored.as_ref()?.1))
    }

    pub fn source(&self, leaf: usize) -> &dyn Source {
        &*self.sources[leaf.min(self.sources.len() - 1)]
    }

    /// Returns the last page known to start at or before `row`.
    pub fn checkpoint_before(&self, leaf: usize, row: u64) -> Option<Checkpoint> {
        let all = self.checkpoints.lock();
        let known = all.get(leaf)?;
        known[..known.partition_point(|checkpoint| checkpoint.rows_begun <= row)].last().copied()
    }

    pub fn note(&self, leaf: usize, checkpoint: Checkpoint) {
        let mut all = self.checkpoints.lock();
        all.resize_with(self.chunks.len(), Vec::new);
        if all[leaf].last().is_none_or(|last| last.offset < checkpoint.offset) {
            all[leaf].push(checkpoint);
        }
    }
}

#[derive(Clone)]
pub struct Slice {
    pub stored: Arc<StoredRowGroup>,
    pub rows: Range<u64>,
}

impl From<StoredRowGroup> for Slice {
    fn from(stored: StoredRowGroup) -> Self {
        Self { rows: 0..stored.rows, stored: Arc::new(stored) }
    }
}

impl Slice {
    pub fn len(&self) -> u64 {
        self.rows.end - self.rows.start
    }

    pub fn is_whole(&self) -> bool {
        self.len() == self.stored.rows
    }

    pub fn is_followed_by(&self, next: &Self) -> bool {
        Arc::ptr_eq(&self.stored, &next.stored) && self.rows.end == next.rows.start
    }

    /// Splits the slice into equal parts of at most `rows` rows.
    pub fn split(&self, rows: u64) -> impl Iterator<Item = Self> {
        let step = self.len().div_ceil(self.len().div_ceil(rows.max(1)).max(1)).max(1);
        let part = move |start: u64| Self { stored: self.stored.clone(), rows: start..self.rows.end.min(start + step) };
        self.rows.clone().step_by(step as usize).map(part)
    }

    /// Returns this slice's part of an amount that is spread over its row group.
    pub fn share(&self, amount: u64) -> u64 {
        if self.is_whole() {
            amount
        } else {
            (u128::from(amount) * u128::from(self.len())).div_ceil(self.stored.rows.into()) as u64
        }
    }

    /// Returns the slots of one column, and the bytes of its strings: at most these, or about these without a profile.
    pub fn extent(&self, index: usize) -> (u64, u64) {
        let chunk = &self.stored.chunks[index];
        let Some(Profile { dictionary, marks, .. }) = self.stored.profile(index) else {
            let dictionary = self.stored.dictionaries.get().map_or(0, |sizes| sizes[index].min(chunk.uncompressed));
            return (self.share(chunk.slots), dictionary + self.share(chunk.uncompressed - dictionary));
        };
        let is_flat = chunk.slots == self.stored.rows;
        // A row of a repeated column may go on in the next page.
        let pages_before = |row: u64| marks.partition_point(|(start, _)| start.rows_begun < row);
        let first = marks[pages_before(self.rows.start + 1).saturating_sub(1)];
        let end_row = if is_flat { self.rows.end } else { self.rows.end + 1 };
        let end = marks[pages_before(end_row).min(marks.len() - 1)];
        // Every block holds the whole dictionary.
        let bytes = dictionary * self.len().div_ceil(MAX_BLOCK_ROWS as u64) + end.1.saturating_sub(first.1);
        (if is_flat { self.len() } else { end.0.slots.saturating_sub(first.0.slots) }, bytes)
    }

    /// Returns the bytes that one column takes decoded.
    pub fn column_memory_size(&self, index: usize, leaf: &Leaf) -> u64 {
        let (slots, strings) = self.extent(index);
        let is_word = leaf.physical.is_word();
        let cell = leaf.physical.word_width().unwrap_or(8) as u64;
        let def = if leaf.max_def > 0 { slots } else { 0 };
        let rep_and_row_starts = if leaf.max_rep > 0 { slots + 4 * self.len() } else { 0 };
        let arena = if is_word { 0 } else { strings };
        slots * cell + def + rep_and_row_starts + arena
    }

    /// Returns about the bytes that a reader holds for these rows. A string that a dictionary repeats counts once.
    pub fn decoded_size(&self, leaves: &[Leaf]) -> u64 {
        let size = |(leaf, chunk): (&Leaf, &Chunk)| match leaf.physical.width() {
            Some(width) => chunk.slots * width.min(16) as u64,
            None => 4 * chunk.slots + chunk.uncompressed,
        };
        self.share(leaves.iter().zip(&*self.stored.chunks).map(size).sum())
    }

    pub fn widest_column(&self, leaves: &[Leaf]) -> u64 {
        leaves.iter().enumerate().map(|(index, leaf)| self.column_memory_size(index, leaf)).max().unwrap_or(0)
    }

    /// Returns the most memory that these rows take at any step of a batch.
    pub fn memory_size(&self, leaves: &[Leaf], order: &[SortKey]) -> u64 {
        const PACKED_KEY: u64 = 12;
        const RANK: u64 = 8;
        const SAMPLED: u64 = 4;
        let key = |key: &SortKey| {
            let leaf = &leaves[key.leaf];
            let per_row = if leaf.physical.is_word() { 0 } else { RANK } + if key.weight > 0 { SAMPLED } else { 0 };
            self.column_memory_size(key.leaf, leaf) + per_row * self.len()
        };
        let sorting = if order.is_empty() { 0 } else { order.iter().map(key).sum::<u64>() + PACKED_KEY * self.len() };
        ROW_BYTES * self.len() + sorting.max(self.widest_column(leaves))
    }

    /// Returns the slice's first `rows` rows, and the rest.
    pub fn split_at(&self, rows: u64) -> [Self; 2] {
        let middle = self.rows.start + rows;
        [self.rows.start..middle, middle..self.rows.end].map(|rows| Self { stored: self.stored.clone(), rows })
    }
}

pub fn total_rows(slices: &[Slice]) -> u64 {
    slices.iter().map(Slice::len).sum()
}

/// Packs neighbours together for as long as their total stays within `limits`.
pub fn pack<const N: usize>(
    slices: Vec<Slice>,
    limits: [u64; N],
    measure: impl Fn(&Slice) -> [u64; N],
) -> Vec<Vec<Slice>> {
    let mut packs: Vec<Vec<Slice>> = Vec::new();
    let mut used = [0; N];
    for slice in slices {
        let size = measure(&slice);
        used = std::array::from_fn(|index| used[index] + size[index]);
        let fits = used.iter().zip(limits).all(|(used, limit)| *used <= limit);
        match packs.last_mut() {
            Some(pack) if fits => pack.push(slice),
            _ => {
                packs.push(vec![slice]);
                used = size;
            }
        }
    }
    packs
}
