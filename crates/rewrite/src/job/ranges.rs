//! Samples the keys at which rows are split into ranges, and finds the range that a row falls in.
//!
//! A key is taken together with its row's position in the input, so that even a key that holds most of the rows can be
//! cut.

use std::cmp::Ordering;

use lakepress_core::order::{self, SortKey};

use crate::column::compare::{self, RowKey};
use crate::column::{ROW_BITS, RowId};
use crate::read::batch::Batch;
use crate::read::memory_size;
use crate::read::options::{Failure, RewriteOptions};
use crate::read::slice::Slice;
use crate::sort::kd::{Axis, Tree};

const SHORT_KEY: usize = 32 << 10;
const SAMPLES_PER_RANGE: u64 = 1024;
/// Of a great many slices, about this many are sampled for each range.
const SLICES_PER_RANGE: u64 = 96;

/// A row's key, and how many rows arrived before it.
type SampledKey = (RowKey, u64);

/// Samples keys for about `count` ranges of equal memory size. `room` is the most bytes that a batch may take. Any key
/// will do as a bound, so long strings are cut short, unless ranges that were made so have proved too large.
pub fn sample(
    options: &RewriteOptions<'_>,
    slices: &[Slice],
    count: u64,
    room: u64,
    may_shorten: bool,
) -> Result<Vec<SampledKey>, Failure> {
    let needed = options.total_memory_size(slices);
    let mut random = fastrand::Rng::with_seed(needed);
    let per_slice = (needed / (count * SLICES_PER_RANGE)).max(1);
    let mut per_sample = (needed / (count * SAMPLES_PER_RANGE)).max(1);
    // A small slice is read only now and then, and stands for those around it.
    let mut chosen = Vec::new();
    let mut origins = Vec::new();
    let mut passed = random.u64(..per_slice);
    let mut arrived = 0;
    let mut chosen_rows = 0;
    for slice in slices {
        let own = options.memory_size(slice);
        let before = passed;
        passed += own;
        if passed / per_slice > before / per_slice {
            origins.push((chosen_rows, arrived, (per_slice as f64 / own as f64).max(1.0)));
            chosen.push(slice.clone());
            chosen_rows += slice.len();
        }
        arrived += slice.len();
    }
    let mut samples = Vec::<SampledKey>::new();
    let mut bytes = 0;
    let mut read = 0;
    let size_of = |key: &SampledKey| key.0.iter().flatten().map(|value| 64 + value.len() as u64).sum::<u64>();
    for slices in memory_size::batches(options, chosen, room)? {
        let batch = Batch::open(options, slices, false)?;
        for (block, slices) in (0..).zip(&batch.blocks) {
            let mut first: RowId = block << ROW_BITS;
            for slice in slices {
                let (start, arrived, stands_for) = origins[origins.partition_point(|origin| origin.0 <= read) - 1];
                let mut due = stands_for * options.memory_size(slice) as f64 + random.f64() * per_sample as f64;
                while due >= per_sample as f64 {
                    let row = random.u32(..slice.len() as u32);
                    samples.push((
                        batch.key_of(first + row, if may_shorten { SHORT_KEY } else { usize::MAX }),
                        arrived + read - start + u64::from(row),
                    ));
                    due -= per_sample as f64;
                    bytes += samples.last().map_or(0, size_of);
                    // Long keys make for fewer samples, and so for ranges that may have to be split again.
                    if bytes > (room / 8).max(1 << 20) && samples.len() >= 4 {
                        samples = samples.into_iter().step_by(2).collect();
                        bytes = samples.iter().map(size_of).sum();
                        per_sample *= 2;
                    }
                }
                first += slice.len() as u32;
                read += slice.len();
            }
        }
    }
    Ok(samples)
}

pub enum Bounds<'a> {
    Sorted(SortedBounds<'a>),
    /// The ranges are the cells of a k-d tree. Its last axis is the order of arrival, which has a number and no value.
    Clustered(&'a RewriteOptions<'a>, Tree<(Option<Vec<u8>>, u64)>),
}

impl<'a> Bounds<'a> {
    pub fn new(options: &'a RewriteOptions<'a>, samples: Vec<SampledKey>, count: u64, weights: &[f64]) -> Self {
        // A tree can have a few times the cells that were asked for, and ranges are numbered in 16 bits.
        let count = (count as usize).min(samples.len()).min(1 << 13);
        if !order::is_clustered(options.order) || samples.is_empty() {
            return Self::Sorted(SortedBounds::new(options, samples, count));
        }
        let of_key = |(axis, key): (usize, &SortKey)| {
            let collation = options.schema.leaves[key.leaf].collation;
            let value = |point: usize| samples[point].0[axis].as_deref();
            Axis::new(samples.len(), |a, b| compare::compare_by(key, collation, value(a), value(b)))
        };
        let arrival = Axis::new(samples.len(), |a, b| samples[a].1.cmp(&samples[b].1));
        let axes: Vec<_> = options.order.iter().enumerate().map(of_key).chain([arrival]).collect();
        let size = samples.len().div_ceil(count) as f64;
        let tree = Tree::grow(&Vec::from_iter(&axes), &[weights, &[0.0]].concat(), [size; 2]);
        let value_of = |axis: usize, point: usize| (samples[point].0.get(axis).cloned().flatten(), samples[point].1);
        Self::Clustered(options, tree.with_values(value_of))
    }

    pub fn ranges(&self) -> usize {
        match self {
            Self::Sorted(sorted) => sorted.first_keys.len() + 1,
            Self::Clustered(_, tree) => tree.cells.len(),
        }
    }

    /// Returns the weights with which the clustering goes on inside a range.
    pub fn weights_of(&self, range: usize) -> Vec<f64> {
        match self {
            Self::Sorted(sorted) => sorted.options.order.iter().map(|key| key.weight.into()).collect(),
            Self::Clustered(options, tree) => tree.cells[range].weights[..options.order.len()].to_vec(),
        }
    }

    /// Returns the range of a batch's row, before which `arrived` rows came in all.
    #[inline]
    pub fn range_of(&self, batch: &Batch<'_>, id: RowId, arrived: u64) -> u16 {
        match self {
            Self::Sorted(sorted) => sorted.range_of(batch, id, arrived),
            Self::Clustered(options, tree) => tree.cell_of(|axis, (pivot, position)| match batch.keys.get(axis) {
                Some(column) => column.with_plain(id, |value| {
                    compare::compare_by(&options.order[axis], column.leaf.collation, value, pivot.as_deref())
                }),
                None => arrived.cmp(position),
            }) as u16,
        }
    }
}

pub struct SortedBounds<'a> {
    options: &'a RewriteOptions<'a>,
    /// The first key of every range but the first.
    first_keys: Vec<SampledKey>,
    /// The [`Self::lead`] of each of those keys.
    leads: Vec<u64>,
}

impl<'a> SortedBounds<'a> {
    fn new(options: &'a RewriteOptions<'a>, mut samples: Vec<SampledKey>, count: usize) -> Self {
        let leaves = &options.schema.leaves;
        let all = samples.len();
        samples.sort_by(|a, b| compare::compare_rows(options.order, leaves, &a.0, &b.0).then(a.1.cmp(&b.1)));
        let first_keys: Vec<_> = (1..count).map(|range| std::mem::take(&mut samples[range * all / count])).collect();
        let mut sorted = Self { options, first_keys, leads: Vec::new() };
        sorted.leads = sorted.first_keys.iter().map(|key| sorted.lead(key.0[0].as_deref())).collect();
        sorted
    }

    /// Returns a number from the first key's value. Rows whose numbers differ are in the order of those.
    #[inline(always)]
    fn lead(&self, value: Option<&[u8]>) -> u64 {
        let key = &self.options.order[0];
        let Some(value) = value else { return if key.nulls_first { 0 } else { u64::MAX } };
        let lead = compare::head(self.options.schema.leaves[key.leaf].collation, value);
        if key.descending { !lead } else { lead }
    }

    #[inline]
    fn range_of(&self, batch: &Batch<'_>, id: RowId, arrived: u64) -> u16 {
        let lead = batch.keys[0].with_plain(id, |value| self.lead(value));
        let below = self.leads.partition_point(|bound| *bound < lead);
        if self.leads.get(below) != Some(&lead) {
            return below as u16;
        }
        // Where the first key is a number, its lead decides, unless a null has the same.
        let is_decided = batch.keys[0].leaf.physical.is_word() && lead != 0 && lead != u64::MAX;
        let decided_keys = if is_decided { 1 } else { 0 };
        let is_passed = |(bound, position): &SampledKey| {
            let keys = self.options.order.iter().zip(&batch.keys).zip(bound).skip(decided_keys);
            let mut orderings = keys.map(|((key, column), bound)| {
                column.with_plain(id, |value| compare::compare_by(key, column.leaf.collation, bound.as_deref(), value))
            });
            orderings.find(|ordering| ordering.is_ne()).unwrap_or(position.cmp(&arrived)) != Ordering::Greater
        };
        let tied = self.leads[below..].partition_point(|bound| *bound == lead);
        (below + self.first_keys[below..below + tied].partition_point(is_passed)) as u16
    }
}
