//! Stretches of stored rows, and what they cost to hold decoded.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::drift::projection::Mapping;
use super::format::footer::Chunk;
use crate::model::order::SortKey;
use crate::model::schema::Leaf;
use crate::scratch::Source;

/// Where a data page starts, and how much of its chunk came before it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Checkpoint {
    pub offset: u64,
    pub rows_begun: u64,
    pub slots: u64,
}

/// A row group of an input, or one that we spilled.
pub struct Stored {
    /// The input to name if it turns out corrupt. None for our own bytes.
    pub input: Option<usize>,
    pub rows: u64,
    pub chunks: Arc<[Chunk]>,
    /// One for the whole row group, or one for each chunk.
    pub sources: Vec<Arc<dyn Source>>,
    /// For each chunk, the pages seen so far, so that its later slices need not read from its start.
    pub checkpoints: Mutex<Vec<Vec<Checkpoint>>>,
    /// Set if it was stored under another schema.
    pub mappings: Option<Arc<[Mapping]>>,
}

impl Stored {
    pub fn new(rows: u64, chunks: Arc<[Chunk]>, sources: Vec<Arc<dyn Source>>) -> Self {
        Self { input: None, rows, chunks, sources, checkpoints: Mutex::default(), mappings: None }
    }

    pub fn source(&self, leaf: usize) -> &dyn Source {
        &*self.sources[leaf.min(self.sources.len() - 1)]
    }

    /// The last page known to start at or before `row`.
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
    pub stored: Arc<Stored>,
    pub rows: Range<u64>,
}

impl From<Stored> for Slice {
    fn from(stored: Stored) -> Self {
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

    /// Equal parts of at most `rows` rows.
    pub fn split(&self, rows: u64) -> impl Iterator<Item = Self> {
        let step = self.len().div_ceil(self.len().div_ceil(rows.max(1)).max(1)).max(1);
        let part = move |start: u64| Self { stored: self.stored.clone(), rows: start..self.rows.end.min(start + step) };
        self.rows.clone().step_by(step as usize).map(part)
    }

    /// This slice's part of an amount that is spread over its row group.
    pub fn share(&self, amount: u64) -> u64 {
        if self.is_whole() {
            amount
        } else {
            (u128::from(amount) * u128::from(self.len())).div_ceil(self.stored.rows.into()) as u64
        }
    }

    /// The bytes that one column takes decoded.
    pub fn column_weight(&self, index: usize, leaf: &Leaf) -> u64 {
        let chunk = &self.stored.chunks[index];
        let arena = if leaf.physical.is_word() { 0 } else { chunk.uncompressed };
        let row_starts = if leaf.max_rep > 0 { 4 * self.stored.rows } else { 0 };
        self.share(chunk.slots * (8 + u64::from(leaf.max_def > 0) + u64::from(leaf.max_rep > 0)) + arena + row_starts)
    }

    /// About the bytes that a reader holds for these rows. A string that a dictionary repeats counts once.
    pub fn decoded_size(&self, leaves: &[Leaf]) -> u64 {
        let size = |(leaf, chunk): (&Leaf, &Chunk)| match leaf.physical.width() {
            Some(width) => chunk.slots * width.min(16) as u64,
            None => 4 * chunk.slots + chunk.uncompressed,
        };
        self.share(leaves.iter().zip(&*self.stored.chunks).map(size).sum())
    }

    pub fn widest_column(&self, leaves: &[Leaf]) -> u64 {
        leaves.iter().enumerate().map(|(index, leaf)| self.column_weight(index, leaf)).max().unwrap_or(0)
    }

    /// The most memory that these rows take at any step of a batch.
    pub fn weight(&self, leaves: &[Leaf], order: &[SortKey]) -> u64 {
        const HASH_AND_ID: u64 = 12;
        const PACKED_KEY: u64 = 16;
        const RANK: u64 = 4;
        let keys: u64 =
            order.iter().map(|key| self.column_weight(key.leaf, &leaves[key.leaf]) + RANK * self.len()).sum();
        let sorting = if order.is_empty() { 0 } else { keys + PACKED_KEY * self.len() };
        HASH_AND_ID * self.len() + sorting.max(self.widest_column(leaves))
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
        match packs.last_mut().filter(|_| used.iter().zip(limits).all(|(used, limit)| *used <= limit)) {
            Some(pack) => pack.push(slice),
            None => {
                packs.push(vec![slice]);
                used = size;
            }
        }
    }
    packs
}
