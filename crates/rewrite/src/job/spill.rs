//! Splits rows that do not fit in memory into ranges of keys that do.
//!
//! Each row is assigned to its range, and spilled with the others of that range. An input that is sorted already has
//! each range's rows in one stretch, so it is not spilled: the ranges read their stretches of it, and merge those.

use std::ops::Range;

use lakepress_core::spill::SpillBuffer;
use rayon::prelude::*;

use super::ranges::{self, Bounds};
use crate::column::checksum::Digest;
use crate::column::{ROW_BITS, RowId};
use crate::format::footer::Chunk;
use crate::read::batch::Batch;
use crate::read::memory_size;
use crate::read::options::{Failure, RewriteOptions};
use crate::read::slice::{self, Slice, StoredRowGroup};
use crate::sizing::RowGroupRows;
use crate::write::batch::Cut;
use crate::write::encode::{EncodedRowGroup, Encoding};

/// The most spill files that one split fills at once. Neighbouring ranges share a file, which goes when they are done.
/// Most of it is then never written to the disk.
const MAX_SPILL_FILES: usize = 16;

pub struct Splitter<'a> {
    pub options: &'a RewriteOptions<'a>,
    pub spill_buffer: &'a SpillBuffer,
    pub row_group_rows: u64,
    /// The most bytes that a batch may take.
    pub room: u64,
    pub is_hashed: bool,
    /// The number of splits that the rows have been through, each of which left them too large.
    pub splits: u32,
    /// The share of the rewrite's progress that this stands for.
    pub effort: f64,
}

/// A set of rows that are written together.
pub struct Part {
    pub slices: Vec<Slice>,
    /// The weights of a clustering. A part is already narrower in some keys than in others, so it has its own.
    pub weights: Vec<f64>,
}

/// A run of neighbouring slices that are all spilled, or all left where they are.
struct Stretch {
    slices: Vec<Slice>,
    /// The range that each row falls in.
    ranges: Vec<u16>,
    is_spilled: bool,
}

impl Splitter<'_> {
    /// Returns about `count` ranges, in key order, and the digest of the rows that were spilled.
    pub fn split(&self, Part { slices, weights }: Part, count: u64) -> Result<(Vec<Part>, Digest), Failure> {
        let options = self.options;
        let bounds =
            Bounds::new(options, ranges::sample(options, &slices, count, self.room, self.splits < 2)?, count, &weights);
        let how = Encoding::for_spill(options, slice::total_rows(&slices));
        let spill_buffers: Vec<_> =
            (0..bounds.ranges().min(MAX_SPILL_FILES)).map(|_| self.spill_buffer.with_own_files()).collect();
        let mut ranges = vec![Vec::new(); bounds.ranges()];
        let mut digest = Digest::default();
        let mut arrived = 0;
        for slices in memory_size::batches(options, slices, self.room)? {
            let batch = Batch::open(options, slices.clone(), self.is_hashed)?;
            let of_rows = self.ranges_of(&batch, &bounds, arrived);
            // Stretches of sorted inputs bring whole pages with them, which may be what made a range too large.
            let stretches = if self.splits == 0 {
                stretches(slices, of_rows)
            } else {
                vec![Stretch { slices, ranges: of_rows, is_spilled: true }]
            };
            arrived += batch.block_rows.iter().sum::<usize>() as u64;
            // It has hashed all its keys, so it serves only if all its rows are spilled.
            let mut batch = (stretches.len() == 1).then_some(batch);
            for stretch in stretches {
                if stretch.is_spilled {
                    let open = || Batch::open(options, stretch.slices.clone(), self.is_hashed);
                    digest += self.spill(
                        batch.take().map_or_else(open, Ok)?,
                        stretch.ranges,
                        &how,
                        &spill_buffers,
                        &mut ranges,
                    )?;
                } else {
                    self.refer(stretch, &mut ranges)?;
                }
            }
        }
        let parts =
            ranges.into_iter().enumerate().map(|(range, slices)| Part { slices, weights: bounds.weights_of(range) });
        Ok((parts.filter(|part| !part.slices.is_empty()).collect(), digest))
    }

    /// Returns the range of each row, in order of arrival.
    fn ranges_of(&self, batch: &Batch<'_>, bounds: &Bounds<'_>, arrived: u64) -> Vec<u16> {
        let mut ranges = vec![0; batch.block_rows.iter().sum()];
        let mut rest = &mut ranges[..];
        let blocks: Vec<_> = batch.block_rows.iter().filter_map(|&rows| rest.split_off_mut(..rows)).collect();
        let fill = |(block, ranges): (usize, &mut [u16])| {
            let first = (block as RowId) << ROW_BITS;
            let arrived = arrived + batch.arrival_of(first);
            for (row, range) in (0..).zip(ranges) {
                *range = bounds.range_of(batch, first + row, arrived + u64::from(row));
            }
        };
        self.options.pool.install(|| blocks.into_par_iter().enumerate().with_max_len(1).for_each(fill));
        ranges
    }

    fn refer(&self, stretch: Stretch, ranges: &mut [Vec<Slice>]) -> Result<(), Failure> {
        let mut rest = &stretch.ranges[..];
        for mut slice in stretch.slices {
            for run in rest.split_off(..slice.len() as usize).unwrap_or_default().chunk_by(u16::eq) {
                let [head, tail] = slice.split_at(run.len() as u64);
                if !head.is_whole() {
                    memory_size::profile(self.options, &head.stored)?;
                }
                ranges[usize::from(run[0])].push(head);
                slice = tail;
            }
        }
        (self.options.advance)(self.effort * stretch.ranges.len() as f64);
        Ok(())
    }

    fn spill(
        &self,
        batch: Batch<'_>,
        of_rows: Vec<u16>,
        how: &Encoding<'_>,
        spill_buffers: &[SpillBuffer],
        ranges: &mut [Vec<Slice>],
    ) -> Result<Digest, Failure> {
        let mut next = vec![0; ranges.len()];
        of_rows.iter().for_each(|&range| next[usize::from(range)] += 1);
        // Row groups of the same rank come from about the same rows, so they are encoded together, while those are in
        // the cache.
        let mut cuts = Vec::new();
        let mut start = 0;
        for (range, next) in next.iter_mut().enumerate() {
            let rows = start..start + *next;
            *next = start;
            start = rows.end;
            cuts.extend(
                (0..).zip(RowGroupRows::at_most(self.row_group_rows).cut(rows)).map(|(rank, rows)| (rank, range, rows)),
            );
        }
        cuts.sort_by_key(|(rank, range, _)| (*rank, *range));
        let mut rows = vec![0; of_rows.len()];
        batch.ids_from(0).fold(of_rows.into_iter(), |mut of_rows, id| {
            let next = &mut next[of_rows.next().map_or(0, usize::from)];
            rows[*next] = id;
            *next += 1;
            of_rows
        });
        let (owners, cuts): (Vec<_>, Vec<_>) = cuts
            .into_iter()
            .map(|(_, range, rows)| (range, Cut::new(rows, &spill_buffers[range * spill_buffers.len() / ranges.len()])))
            .unzip();
        let (row_groups, digest) = batch.encode(&rows, &cuts, how, self.effort)?;
        row_groups.into_iter().zip(owners).for_each(|(row_group, range)| ranges[range].push(as_slice(row_group)));
        Ok(digest)
    }
}

/// Groups neighbouring slices by whether they are spilled. `ranges` has the range of each row of the slices.
fn stretches(slices: Vec<Slice>, ranges: Vec<u16>) -> Vec<Stretch> {
    /// Each part of a slice that is read on its own decodes the dictionary and two pages again.
    const ROWS_PER_PART: usize = 16_384;
    /// A few rows that stay would cut those around them into row groups that are too small.
    const SHARE_THAT_STAYS: usize = 32;
    let mut found = Vec::<(Vec<Slice>, Range<usize>, bool)>::new();
    let mut start = 0;
    for slice in slices {
        let rows = start..start + slice.len() as usize;
        let most = 2 + rows.len() / ROWS_PER_PART;
        let is_spilled = ranges[rows.clone()].chunk_by(u16::eq).nth(most).is_some();
        start = rows.end;
        found.push((vec![slice], rows, is_spilled));
    }
    let join = |found: &mut Vec<(Vec<Slice>, Range<usize>, bool)>| {
        found.dedup_by(|next, before| {
            let is_alike = next.2 == before.2;
            if is_alike {
                before.0.append(&mut next.0);
                before.1.end = next.1.end;
            }
            is_alike
        });
    };
    join(&mut found);
    found.iter_mut().for_each(|(_, rows, is_spilled)| *is_spilled |= rows.len() < ranges.len() / SHARE_THAT_STAYS);
    join(&mut found);
    let stretch = |(slices, rows, is_spilled): (_, Range<usize>, _)| Stretch {
        slices,
        ranges: ranges[rows].to_vec(),
        is_spilled,
    };
    found.into_iter().map(stretch).collect()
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
    StoredRowGroup::new(row_group.rows, chunks.into(), sources).into()
}
