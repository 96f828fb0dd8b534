//! Decodes a batch: as many rows as fit in memory, the sort keys first, and then one column at a time.
//!
//! A column is decoded in parallel over blocks of input, so every core has work whatever the number of columns.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use lakepress_core::error::{Kind, Result};
use lakepress_core::heap;
use rayon::prelude::*;

use super::decode::{Decoder, Scratch};
use super::memory_size;
use super::options::{Failure, RewriteOptions};
use super::page_limiter::PageLimiter;
use super::slice::{self, SHARED_DICTIONARY, Slice, StoredRowGroup};
use crate::column::cells::Cells;
use crate::column::checksum::Digest;
use crate::column::compare::{self, RowKey};
use crate::column::dictionary::SharedDictionary;
use crate::column::{Block, Column, MAX_BLOCK_ROWS, PADDING, RowId, ids_of, split_id};

/// With this limit and [`slice::MAX_ROWS`], a batch has fewer blocks than a cell can name.
const MAX_TASKS: usize = 512;
/// A decoder's buffers are let go once a large page has grown them past this.
const KEPT_BYTES: usize = 6 << 20;

thread_local! {
    static SCRATCH: RefCell<Scratch> = RefCell::default();
}

pub struct Batch<'a> {
    pub options: &'a RewriteOptions<'a>,
    pub blocks: Vec<Vec<Slice>>,
    pub block_rows: Vec<usize>,
    /// The proof's total for each row, by block. It is empty for a block with no row to be hashed.
    pub totals: Vec<Vec<u64>>,
    pub keys: Vec<Column<'a>>,
    /// The number of bytes that the decoded columns may take at once.
    pub column_room: u64,
    /// True if the batch's memory size is only a guess, from the share of a row group's rows that it has.
    is_guessed: bool,
    /// True if the rows that are not encoded are meant to be dropped.
    pub is_for_some_rows: bool,
    pub page_limiter: PageLimiter,
}

impl<'a> Batch<'a> {
    /// Decodes the key columns. Only inputs are ever hashed: the proof must not take our own spill files on trust.
    pub fn open(options: &'a RewriteOptions<'a>, slices: Vec<Slice>, is_hashed: bool) -> Result<Self, Failure> {
        let leaves = &options.schema.leaves;
        let all_rows = slice::total_rows(&slices);
        let needed = options.total_memory_size(&slices);
        let rows = all_rows.div_ceil((8 * options.threads()).min(MAX_TASKS) as u64).min(MAX_BLOCK_ROWS as u64);
        // A smaller part of a row group would decode its dictionary and its edge pages too often.
        let part_rows = (2 * rows).clamp(1 << 17, MAX_BLOCK_ROWS as u64);
        let parts = slices.iter().flat_map(|slice| {
            let is_kept_whole = slice.len() > part_rows && memory_size::has_large_dictionary(options, &slice.stored);
            slice.split(if is_kept_whole { MAX_BLOCK_ROWS as u64 } else { part_rows })
        });
        let blocks = slice::pack(parts.collect(), [rows, 1 << 30], |slice| [slice.len(), slice.widest_column(leaves)]);
        let block_rows: Vec<_> = blocks.iter().map(|slices| slice::total_rows(slices) as usize).collect();
        heap::make_room(needed);
        let totals_of = |(slices, &rows): (&Vec<Slice>, &usize)| {
            vec![0; if is_hashed && slices.iter().any(|slice| slice.stored.input.is_some()) { rows } else { 0 }]
        };
        let mut totals = options.pool.install(|| blocks.par_iter().zip(&block_rows).map(totals_of).collect::<Vec<_>>());
        let batch = Self {
            options,
            blocks,
            block_rows,
            totals: Vec::new(),
            keys: Vec::new(),
            column_room: needed - slice::ROW_BYTES * all_rows,
            is_guessed: slices.iter().any(|slice| !slice.is_whole() && slice.stored.profiles.get().is_none()),
            is_for_some_rows: false,
            page_limiter: PageLimiter::new(options.memory.saturating_sub(needed + options.thread_memory())),
        };
        let keys =
            options.order.iter().map(|key| batch.decode_into(key.leaf, &mut totals)).collect::<Result<_, Failure>>()?;
        Ok(Self { totals, keys, ..batch })
    }

    /// Makes the batch's digest that of the rows that are encoded, and not of all that were read.
    #[must_use]
    pub fn for_some_rows(self) -> Self {
        Self { is_for_some_rows: true, ..self }
    }

    /// Returns a row's sort key. Strings that compare byte by byte are cut to `most` bytes.
    pub fn key_of(&self, id: RowId, most: usize) -> RowKey {
        let of = |column: &Column<'_>| {
            let most = if compare::is_bytewise(column.leaf.collation) { most } else { usize::MAX };
            column.with_plain(id, |value| value.map(|value| value[..value.len().min(most)].to_vec()))
        };
        self.keys.iter().map(of).collect()
    }

    /// Returns how many of the batch's rows arrived before this one.
    pub fn arrival_of(&self, id: RowId) -> u64 {
        let (block, row) = split_id(id);
        (self.block_rows[..block].iter().sum::<usize>() + row) as u64
    }

    /// Returns the ids of the rows, in their order of arrival, less the first `skipped`.
    pub fn ids_from(&self, mut skipped: u64) -> impl Iterator<Item = RowId> {
        self.block_rows.iter().enumerate().flat_map(move |(block, &rows)| {
            let ids = ids_of(block, rows);
            let start = skipped.min(rows as u64);
            skipped -= start;
            ids.start + start as RowId..ids.end
        })
    }

    /// Returns the row groups that have all their rows here, each with the number of rows that arrived before it.
    pub fn whole_row_groups(&self) -> Vec<(u64, Arc<StoredRowGroup>)> {
        let mut whole = Vec::new();
        let mut arrived = 0;
        for parts in Vec::from_iter(self.blocks.iter().flatten()).chunk_by(|a, b| a.is_followed_by(b)) {
            let rows: u64 = parts.iter().map(|part| part.len()).sum();
            if rows == parts[0].stored.rows {
                whole.push((arrived, parts[0].stored.clone()));
            }
            arrived += rows;
        }
        whole
    }

    /// Returns the digest of all the rows that came from inputs, given their `totals`.
    pub fn digest(&self, totals: &[Vec<u64>]) -> Digest {
        let of_block = |(slices, totals): (&Vec<Slice>, &Vec<u64>)| {
            let mut digest = Digest::default();
            let mut rest = &totals[..];
            for slice in slices {
                let totals = rest.split_off(..slice.len() as usize);
                if slice.stored.input.is_some() {
                    digest += Digest::of(totals.unwrap_or_default());
                }
            }
            digest
        };
        let mut sum = Digest::default();
        let blocks = self.blocks.par_iter().zip(totals);
        self.options
            .pool
            .install(|| blocks.map(of_block).collect::<Vec<_>>())
            .into_iter()
            .for_each(|digest| sum += digest);
        sum
    }

    pub fn column_memory_size(&self, leaf: usize) -> u64 {
        self.blocks
            .iter()
            .flatten()
            .map(|slice| slice.column_memory_size(leaf, &self.options.schema.leaves[leaf]))
            .sum()
    }

    /// Decodes one column, and hashes nothing.
    pub fn decode(&self, leaf: usize) -> Result<Column<'a>, Failure> {
        self.decode_into(leaf, &mut vec![Vec::new(); self.blocks.len()])
    }

    /// Decodes one column, and adds its values to the `totals` of the blocks that have any.
    pub fn decode_into(&self, leaf_index: usize, totals: &mut [Vec<u64>]) -> Result<Column<'a>, Failure> {
        let options = self.options;
        let needed = self.column_memory_size(leaf_index);
        let leaf = &options.schema.leaves[leaf_index];
        let page_limit = options.page_limit;
        if needed > 4 << 20 {
            heap::make_room(needed);
        }
        let allowance = needed + 2 * SHARED_DICTIONARY * self.blocks.len() as u64 + 2 * page_limit as u64;
        let shared = &SharedDictionary::default();
        let allowance = &AtomicI64::new(allowance as i64);
        let decode_block = |(block_index, (slices, totals)): (usize, (&Vec<Slice>, &mut Vec<u64>))| {
            let block = reserve(options, slices, leaf_index);
            let mut decoder = Decoder { leaf, leaf_index, block_index, shared, page_limit, allowance, block };
            let mut totals = &mut totals[..];
            let mut faults = Vec::new();
            SCRATCH.with_borrow_mut(|scratch| {
                // Reading on after a fault finds all the bad files in one attempt.
                for slice in slices {
                    let totals = totals.split_off_mut(..slice.len() as usize);
                    let totals = if slice.stored.input.is_some() { totals } else { None };
                    let _permit = self.page_limiter.acquire(2 * slice.stored.largest_page(leaf_index, page_limit));
                    let read = options.check_stop().and_then(|()| decoder.read(slice, totals, scratch));
                    faults.extend(read.err().map(|error| (slice.stored.input, error)));
                    if scratch.capacity() > KEPT_BYTES {
                        *scratch = Scratch::default();
                    }
                }
            });
            (decoder.finish(), faults)
        };
        options.pool.install(|| {
            let work = self.blocks.par_iter().zip(totals).enumerate().with_max_len(1);
            let (blocks, faults): (Vec<_>, Vec<_>) = work.map(decode_block).unzip();
            let mut faults: Vec<_> = faults.into_iter().flatten().collect();
            for (_, error) in faults.iter_mut().filter(|(_, error)| error.is(Kind::OversizedSample) && !self.is_guessed)
            {
                error.kind = Kind::Unsupported;
            }
            if faults.is_empty() {
                Ok(Column::new(leaf, blocks, shared.take()))
            } else {
                Err(Failure::of(faults, leaf))
            }
        })
    }
}

/// Returns an empty block with room for what the footers promise. Room that is never written costs nothing.
fn reserve(options: &RewriteOptions<'_>, slices: &[Slice], leaf_index: usize) -> Block {
    let leaf = &options.schema.leaves[leaf_index];
    let extents = slices.iter().map(|slice| slice.extent(leaf_index));
    let (slots, strings) = extents.fold((0, PADDING), |sum, more| (sum.0 + more.0 as usize, sum.1 + more.1 as usize));
    // A part of a row group has only about its share, and the whole dictionary besides.
    let (slots, strings) = match slices.iter().filter(|slice| !slice.is_whole()).count() {
        0 => (slots, strings),
        parts => (slots + slots / 16, strings + strings / 16 + parts.min(4) * SHARED_DICTIONARY as usize),
    };
    let when = |is_needed: bool, amount: usize| if is_needed { amount } else { 0 };
    Block {
        cells: Cells::new(leaf, slots),
        def: Vec::with_capacity(when(leaf.max_def > 0, slots)),
        rep: Vec::with_capacity(when(leaf.max_rep > 0, slots)),
        row_starts: Vec::with_capacity(when(leaf.max_rep > 0, slice::total_rows(slices) as usize + 2)),
        arena: Vec::with_capacity(when(!leaf.physical.is_word(), strings)),
        has_nulls: false,
        longest: 0,
    }
}
