//! Rewrites as many rows as fit in memory: sort the keys, then one column at a time.
//!
//! A column is decoded in parallel over blocks of input, and encoded in parallel over row groups of
//! output, so every core has work whatever the number of columns.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::atomic::AtomicI64;

use rayon::prelude::*;

use super::collate::RowKey;
use super::column::{Block, Column, MAX_BLOCK_ROWS, RowId, SharedDictionary, split_id};
use super::decode::{Decoder, Scratch};
use super::encode::{EncodedRowGroup, Encoder, Encoding};
use super::hash::Digest;
use super::slice::{self, Slice};
use super::sort;
use super::task::{Failure, Task};
use crate::error::{Error, Kind};

/// With these, a batch has fewer blocks than a cell can name.
pub const MAX_ROWS: u64 = 1 << 29;
const MAX_TASKS: usize = 512;

/// A thread's buffers are let go once a long value has grown them past this.
const KEPT_BUFFER_BYTES: usize = 24 << 20;

thread_local! {
    static SCRATCH: RefCell<Scratch> = RefCell::default();
    static ENCODER: RefCell<Encoder> = RefCell::default();
}

pub struct Batch<'a> {
    task: &'a Task<'a>,
    blocks: Vec<Vec<Slice>>,
    pub block_rows: Vec<usize>,
    /// The proof's total for each row, by block. Empty if these rows are not to be hashed.
    totals: Vec<Vec<u64>>,
    keys: Vec<Column<'a>>,
}

impl<'a> Batch<'a> {
    /// Decodes the key columns.
    pub fn open(task: &'a Task<'a>, slices: Vec<Slice>, is_hashed: bool) -> Result<Self, Failure> {
        let tasks = (8 * task.threads()).min(MAX_TASKS) as u64;
        let leaves = &task.schema.leaves;
        let rows = slice::total_rows(&slices).div_ceil(tasks).min(MAX_BLOCK_ROWS as u64);
        // A smaller part of a row group would decode its dictionary and its edge pages too often.
        let parts =
            slices.iter().flat_map(|slice| slice.split((2 * rows).clamp(1 << 17, MAX_BLOCK_ROWS as u64))).collect();
        let blocks = slice::pack(parts, [rows, 1 << 30], |slice| [slice.len(), slice.widest_column(leaves)]);
        let block_rows: Vec<_> = blocks.iter().map(|slices| slice::total_rows(slices) as usize).collect();
        let totals = block_rows.iter().map(|&rows| vec![0; if is_hashed { rows } else { 0 }]).collect();
        let mut batch = Self { task, blocks, block_rows, totals, keys: Vec::new() };
        for key in task.order {
            let column = batch.decode(key.leaf)?;
            batch.keys.push(column);
        }
        Ok(batch)
    }

    pub fn sorted_rows(&self) -> Vec<RowId> {
        self.task.pool.install(|| sort::permutation(self.task.order, &self.keys, &self.block_rows))
    }

    pub fn key_of(&self, id: RowId) -> RowKey {
        self.keys.iter().map(|column| column.cell(id).map(|cell| column.plain(cell))).collect()
    }

    /// How many of the batch's rows arrived before this one.
    pub fn arrival_of(&self, id: RowId) -> u64 {
        let (block, row) = split_id(id);
        (self.block_rows[..block].iter().sum::<usize>() + row) as u64
    }

    pub fn block_weight(&self, block: usize) -> u64 {
        self.blocks[block].iter().map(|slice| self.task.weight(slice)).sum()
    }

    /// Encodes each of `cuts`, a range of `rows`, as a row group. Also returns the digest of the input.
    pub fn encode(
        mut self,
        rows: &[RowId],
        cuts: &[Range<usize>],
        how: &Encoding<'_>,
        effort: f64,
    ) -> Result<(Vec<EncodedRowGroup>, Digest), Failure> {
        let task = self.task;
        let leaves = task.schema.leaves.len();
        let mut chunks: Vec<Vec<_>> = cuts.iter().map(|_| Vec::with_capacity(leaves)).collect();
        // The keys go first, since they are in memory already.
        let mut keys = std::mem::take(&mut self.keys).into_iter();
        let key_leaves = || task.order.iter().map(|key| key.leaf);
        for leaf in key_leaves().chain((0..leaves).filter(|leaf| !key_leaves().any(|key| key == *leaf))) {
            let column = keys.next().map_or_else(|| self.decode(leaf), Ok)?;
            let encode = |(cut, chunks): (&Range<usize>, &mut Vec<_>)| {
                task.check_stop()?;
                ENCODER.with_borrow_mut(|encoder| {
                    chunks.push((leaf, encoder.encode(&column, leaf, &rows[cut.clone()], how)?));
                    if encoder.capacity() > KEPT_BUFFER_BYTES {
                        *encoder = Encoder::default();
                    }
                    Ok::<_, Error>(())
                })
            };
            if how.is_serial {
                task.pool.install(|| cuts.iter().zip(&mut chunks).try_for_each(encode))?;
            } else {
                task.pool.install(|| cuts.par_iter().zip(&mut chunks).with_max_len(1).try_for_each(encode))?;
            }
            (task.advance)(effort * rows.len() as f64 / leaves as f64);
        }
        let mut digest = Digest::default();
        self.totals.iter().for_each(|totals| digest += Digest::of(totals));
        let assemble = |(cut, mut chunks): (&Range<usize>, Vec<(usize, _)>)| {
            chunks.sort_by_key(|(leaf, _)| *leaf);
            EncodedRowGroup { rows: cut.len() as u64, chunks: chunks.into_iter().map(|(_, chunk)| chunk).collect() }
        };
        Ok((cuts.iter().zip(chunks).map(assemble).collect(), digest))
    }

    pub fn decode(&mut self, leaf_index: usize) -> Result<Column<'a>, Failure> {
        let task = self.task;
        let leaf = &task.schema.leaves[leaf_index];
        let (shared, leeway) = (SharedDictionary::default(), AtomicI64::new(3 * task.page_limit as i64));
        let decode_block = |(block_index, (slices, totals)): (usize, (&Vec<Slice>, &mut Vec<u64>))| {
            let block = reserve(task, slices, leaf_index);
            let mut decoder = Decoder {
                leaf,
                leaf_index,
                block_index,
                shared: &shared,
                page_limit: task.page_limit,
                leeway: &leeway,
                block,
            };
            let (mut totals, mut faults) = (&mut totals[..], Vec::new());
            SCRATCH.with_borrow_mut(|scratch| {
                // Reading on after a fault finds all the bad files in one attempt.
                for slice in slices {
                    let read = task
                        .check_stop()
                        .and_then(|()| decoder.read(slice, totals.split_off_mut(..slice.len() as usize), scratch));
                    faults.extend(read.err().map(|error| (slice.stored.input, error)));
                }
                if scratch.capacity() > KEPT_BUFFER_BYTES {
                    *scratch = Scratch::default();
                }
            });
            (decoder.finish(), faults)
        };
        let work = self.blocks.par_iter().zip(&mut self.totals).enumerate().with_max_len(1);
        let (blocks, faults): (Vec<_>, Vec<_>) = task.pool.install(|| work.map(decode_block).unzip());
        let mut bad_inputs = Vec::new();
        for (input, error) in faults.into_iter().flatten() {
            match input.filter(|_| matches!(error.kind, Kind::Corrupt | Kind::Unsupported)) {
                Some(input) => bad_inputs.push((input, error.within(format_args!("column \"{}\"", leaf.name())))),
                None => return Err(error.into()),
            }
        }
        if bad_inputs.is_empty() {
            Ok(Column::new(leaf, blocks, shared.into_inner()))
        } else {
            Err(Failure::Inputs(bad_inputs))
        }
    }
}

/// An empty block with room for what the footers promise. Room that is never written costs nothing.
fn reserve(task: &Task<'_>, slices: &[Slice], leaf_index: usize) -> Block {
    let leaf = &task.schema.leaves[leaf_index];
    let total =
        |amount: &dyn Fn(&Slice) -> u64| slices.iter().map(|slice| slice.share(amount(slice))).sum::<u64>() as usize;
    let slots = total(&|slice| slice.stored.chunks[leaf_index].slots);
    let strings = total(&|slice| slice.stored.chunks[leaf_index].uncompressed);
    // A part of a row group has only about its share, and the whole dictionary besides.
    let is_exact = slices.iter().all(Slice::is_whole);
    let (slots, strings) =
        if is_exact { (slots, strings) } else { (slots + slots / 16, strings + strings / 16 + (1 << 20)) };
    let when = |is_needed: bool, amount: usize| if is_needed { amount } else { 0 };
    Block {
        cells: Vec::with_capacity(slots),
        def: Vec::with_capacity(when(leaf.max_def > 0, slots)),
        rep: Vec::with_capacity(when(leaf.max_rep > 0, slots)),
        row_starts: Vec::with_capacity(when(leaf.max_rep > 0, slice::total_rows(slices) as usize + 1)),
        arena: Vec::with_capacity(when(!leaf.physical.is_word(), strings)),
        has_nulls: false,
    }
}
