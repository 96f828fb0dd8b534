//! Splits rows that do not fit in memory into ranges of keys that do.
//!
//! One pass samples the keys. A second sorts each batch, cuts it at the sampled keys, and shelves
//! the pieces. A key is taken together with its row's place in the input, so that even a key that
//! holds most of the rows can be cut.

use std::cmp::Ordering;

use super::batch::Batch;
use super::collate::{self, RowKey};
use super::column::{ROW_BITS, RowId};
use super::encode::{EncodedRowGroup, Encoding};
use super::format::footer::Chunk;
use super::hash::Digest;
use super::sizing::RowGroupRows;
use super::slice::{self, Slice, Stored};
use super::task::{Failure, Task};
use crate::scratch::Shelf;

const SAMPLES_PER_RANGE: u64 = 256;

/// A row's key, and how many rows arrived before it.
type Place = (RowKey, u64);

pub struct Splitter<'a> {
    pub task: &'a Task<'a>,
    pub shelf: &'a Shelf,
    pub row_group_rows: u64,
    pub is_hashed: bool,
    /// The share of the rewrite's progress that this stands for.
    pub effort: f64,
}

impl Splitter<'_> {
    /// The slices of each of `count` ranges, in key order, and the digest of the rows as they were read.
    pub fn split(&self, batches: Vec<Vec<Slice>>, count: u64) -> Result<(Vec<Vec<Slice>>, Digest), Failure> {
        let bounds = self.sample(&batches, count)?;
        let how = Encoding::for_spill(self.task, self.shelf);
        let mut ranges = vec![Vec::new(); bounds.len() + 1];
        let (mut digest, mut earlier_rows) = (Digest::default(), 0);
        for slices in batches {
            let batch = Batch::open(self.task, slices, self.is_hashed)?;
            let rows = batch.sorted_rows();
            let place_of = |id: RowId| (batch.key_of(id), earlier_rows + batch.arrival_of(id));
            let ends = bounds
                .iter()
                .map(|bound| rows.partition_point(|&id| self.compare(&place_of(id), bound).is_lt()))
                .chain([rows.len()]);
            let (mut cuts, mut owners, mut start) = (Vec::new(), Vec::new(), 0);
            for (range, end) in ends.enumerate() {
                cuts.extend(RowGroupRows::at_most(self.row_group_rows).cut(start..end));
                owners.resize(cuts.len(), range);
                start = end;
            }
            earlier_rows += rows.len() as u64;
            let (row_groups, read) = batch.encode(&rows, &cuts, &how, self.effort)?;
            digest += read;
            row_groups.into_iter().zip(owners).for_each(|(row_group, range)| ranges[range].push(as_slice(row_group)));
        }
        ranges.retain(|slices| !slices.is_empty());
        Ok((ranges, digest))
    }

    fn compare(&self, a: &Place, b: &Place) -> Ordering {
        collate::compare_rows(self.task.order, &self.task.schema.leaves, &a.0, &b.0).then(a.1.cmp(&b.1))
    }

    /// The first place of every range but the first. Heavier rows are sampled more often.
    fn sample(&self, batches: &[Vec<Slice>], count: u64) -> Result<Vec<Place>, Failure> {
        let weight: u64 = batches.iter().flatten().map(|slice| self.task.weight(slice)).sum();
        let weight_per_sample = (weight / (count * SAMPLES_PER_RANGE)).max(1);
        let mut random = fastrand::Rng::with_seed(weight);
        let (mut samples, mut earlier_rows) = (Vec::new(), 0);
        for slices in batches {
            let batch = Batch::open(self.task, slices.clone(), false)?;
            for (block, &rows) in batch.block_rows.iter().enumerate() {
                for _ in 0..batch.block_weight(block).div_ceil(weight_per_sample).min(rows as u64) {
                    let id = (block as RowId) << ROW_BITS | random.u32(..rows as u32);
                    samples.push((batch.key_of(id), earlier_rows + batch.arrival_of(id)));
                }
            }
            earlier_rows += slice::total_rows(slices);
        }
        samples.sort_by(|a, b| self.compare(a, b));
        let step = samples.len().div_ceil(count as usize).max(1);
        Ok(samples.into_iter().step_by(step).skip(1).collect())
    }
}

pub fn as_slice(row_group: EncodedRowGroup) -> Slice {
    let (chunks, sources): (Vec<_>, _) = (row_group.chunks.into_iter())
        .map(|chunk| {
            let meta = chunk.meta;
            (
                Chunk {
                    length: meta.length,
                    uncompressed: meta.uncompressed,
                    slots: meta.slots,
                    codec: meta.codec,
                    ..Chunk::default()
                },
                chunk.body,
            )
        })
        .unzip();
    Stored::new(row_group.rows, chunks.into(), sources).into()
}
