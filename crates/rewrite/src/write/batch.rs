//! Encodes a batch's rows as row groups, one column at a time.
//!
//! A column is encoded in parallel over row groups of output, so every core has work whatever the number of columns.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use lakepress_core::error::Result;
use lakepress_core::spill::SpillBuffer;
use rayon::prelude::*;

use super::encode::{EncodedChunk, EncodedRowGroup, Encoder, Encoding, Request};
use crate::column::checksum::Digest;
use crate::column::{Column, RowId, split_id};
use crate::read::batch::Batch;
use crate::read::options::Failure;
use crate::read::slice::StoredRowGroup;

thread_local! {
    static ENCODER: RefCell<Encoder> = RefCell::default();
}

/// A range of the sorted rows that is to become one row group.
pub struct Cut<'a> {
    pub rows: Range<usize>,
    /// The input's row group that holds just these rows, if its pages may be copied.
    pub original: Option<Arc<StoredRowGroup>>,
    /// The rows, within the range, at which pages should end. If there are none, pages end by their sizes.
    pub page_ends: Vec<usize>,
    /// The buffer that takes the encoded chunks.
    pub spill_buffer: &'a SpillBuffer,
}

impl<'a> Cut<'a> {
    pub fn new(rows: Range<usize>, spill_buffer: &'a SpillBuffer) -> Self {
        Self { rows, original: None, page_ends: Vec::new(), spill_buffer }
    }
}

impl Batch<'_> {
    /// Encodes each of `cuts` as a row group. It also returns the digest of the input.
    pub fn encode(
        mut self,
        rows: &[RowId],
        cuts: &[Cut<'_>],
        how: &Encoding<'_>,
        effort: f64,
    ) -> Result<(Vec<EncodedRowGroup>, Digest), Failure> {
        let options = self.options;
        let mut totals = std::mem::take(&mut self.totals);
        let leaves = options.schema.leaves.len();
        let mut chunks: Vec<Vec<_>> = cuts.iter().map(|_| Vec::with_capacity(leaves)).collect();
        // The keys go first, since they are in memory already.
        let key_leaves = || options.order.iter().map(|key| key.leaf);
        let mut ready: Vec<_> = key_leaves().zip(std::mem::take(&mut self.keys)).collect();
        // Then the largest, whose pages of memory the rest can use again.
        let mut others = Vec::from_iter((0..leaves).filter(|leaf| !key_leaves().any(|key| key == *leaf)));
        others.sort_by_cached_key(|&leaf| std::cmp::Reverse(self.column_memory_size(leaf)));
        let mut others = others.into_iter().peekable();
        options.pool.install(|| {
            while !ready.is_empty() || others.peek().is_some() {
                // Where both fit, the next column is decoded meanwhile, so that no thread waits for the last chunk.
                let held: u64 = ready.iter().map(|(_, column)| column.memory_size()).sum();
                let next = others
                    .next_if(|&leaf| ready.is_empty() || held + self.column_memory_size(leaf) <= self.column_room);
                let encode = |(cut, chunks): (&Cut<'_>, &mut Vec<_>)| {
                    ready.iter().try_for_each(|(leaf, column)| {
                        let chunk = self.encode_chunk(column, *leaf, rows, cut, how);
                        chunk.map(|chunk| chunks.push((*leaf, chunk)))
                    })
                };
                let (encoded, decoded) = rayon::join(
                    || cuts.par_iter().zip(&mut chunks).with_max_len(1).try_for_each(encode),
                    || next.map(|leaf| self.decode_into(leaf, &mut totals).map(|column| (leaf, column))).transpose(),
                );
                (options.advance)(effort * (rows.len() * ready.len()) as f64 / leaves as f64);
                ready = Vec::from_iter(decoded?);
                encoded?;
            }
            Ok::<_, Failure>(())
        })?;
        let assemble = |(cut, mut chunks): (&Cut<'_>, Vec<(usize, _)>)| {
            chunks.sort_by_key(|(leaf, _)| *leaf);
            EncodedRowGroup {
                rows: cut.rows.len() as u64,
                chunks: chunks.into_iter().map(|(_, chunk)| chunk).collect(),
            }
        };
        let digest = if self.is_for_some_rows {
            let total_of = |&id: &RowId| totals[split_id(id).0].get(split_id(id).1).copied();
            Digest::of(&Vec::from_iter(rows.iter().filter_map(total_of)))
        } else {
            self.digest(&totals)
        };
        Ok((cuts.iter().zip(chunks).map(assemble).collect(), digest))
    }

    pub fn encode_chunk(
        &self,
        column: &Column<'_>,
        leaf: usize,
        rows: &[RowId],
        cut: &Cut<'_>,
        how: &Encoding<'_>,
    ) -> Result<EncodedChunk> {
        self.options.check_stop()?;
        let rows = &rows[cut.rows.clone()];
        let original = cut.original.as_deref();
        let request = Request {
            column,
            leaf,
            rows,
            original,
            page_ends: &cut.page_ends,
            how,
            spill_buffer: cut.spill_buffer,
            page_limiter: &self.page_limiter,
        };
        ENCODER.with_borrow_mut(|encoder| encoder.encode(request))
    }
}
