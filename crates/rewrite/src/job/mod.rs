//! Runs one group's rewrite, from its inputs to proven outputs.

mod delete_filter;
pub mod memory;
mod ranges;
mod row_groups;
pub mod spill;

use lakepress_core::error::{Error, Kind};
use lakepress_core::file::Tag;
use lakepress_core::layout::Verify;
use lakepress_core::spill::SpillBuffer;
use lakepress_core::text;

use crate::column::RowId;
use crate::column::checksum::Digest;
use crate::format::page;
use crate::key_value::MergedKeys;
use crate::proof::{self, Proof};
use crate::read::batch::Batch;
use crate::read::input::Input;
use crate::read::memory_size;
use crate::read::options::{Failure, RewriteOptions};
use crate::read::slice::{self, Slice};
use crate::sizing::{self, RowGroupRows};
use crate::write::batch::Cut;
use crate::write::copy;
use crate::write::encode::{EncodedRowGroup, Encoding, InheritedColumnData};
use crate::write::output::{Outputs, Sink};
use memory::{Load, MAX_DECODED, Shares};
use spill::{Part, Splitter};

/// The most times that rows are split. Sampling can leave a range too large, and it is then split again.
const MAX_SPLITS: u32 = 12;
const MAX_RECUTS: u32 = 4;

pub struct Job<'a> {
    pub options: RewriteOptions<'a>,
    /// The bytes that [`memory_wanted`] asked for, and that other groups have left to this one.
    pub granted: u64,
    pub inputs: &'a [Input],
    pub predicted_bytes: u64,
    /// The number of outputs that the journal names.
    pub max_files: usize,
    pub tag: &'a Tag,
    pub verify: Verify,
    /// The buffer for spilled rows and encoded ones. It is given what the rewrite leaves of its memory.
    pub spill_buffer: SpillBuffer,
    pub sink: &'a dyn Sink,
}

#[derive(Debug)]
pub struct Rewritten {
    pub sizes: Vec<u64>,
    pub rows: u64,
    /// The digest that the proof found in the inputs and the outputs alike.
    pub digest: Digest,
    /// The bytes of pages that were copied from the inputs.
    pub bytes_reused: u64,
    pub bytes_spilled: u64,
    /// The footer keys on which the inputs disagreed.
    pub dropped_keys: Vec<String>,
}

fn slices_of(inputs: &[Input]) -> Vec<Slice> {
    inputs.iter().enumerate().flat_map(|(index, input)| input.slices(index)).collect()
}

/// Returns the memory with which a rewrite needs no spill files, if that is less than `options` allow.
pub fn memory_wanted(options: &RewriteOptions<'_>, inputs: &[Input], predicted_bytes: u64) -> u64 {
    Load::of(options, &slices_of(inputs)).memory_wanted(options, predicted_bytes).min(options.memory)
}

/// Splits a batch into steps. Rows that are not sorted need not all be in memory at once, and a few row groups at a
/// time stay in the cache. It never cuts an input's row group: `memory_size::batches` has done that where memory needs
/// it.
fn in_steps(options: &RewriteOptions<'_>, slices: Vec<Slice>, size: RowGroupRows) -> Vec<Vec<Slice>> {
    if !options.order.is_empty() || size.is_exact {
        return vec![slices];
    }
    let rows = slice::total_rows(&slices);
    let step = 4 * options.threads().max(2) as u64 * size.rows.max(1 << 16);
    let step = rows.div_ceil((rows / step).max(1));
    let mut arrived = 0;
    let in_step = |before: &Slice, next: &Slice| {
        let start = arrived;
        arrived += before.len();
        // A few rows must not be left alone between large row groups that are copied.
        start / step == arrived / step || (next.len() < size.rows / 4 && before.len() >= size.rows / 2)
    };
    slices.chunk_by(in_step).map(<[_]>::to_vec).collect()
}

impl Job<'_> {
    pub fn run(self) -> Result<Rewritten, Failure> {
        self.refuse_long_rows(&slices_of(self.inputs))?;
        let is_hashed = self.verify == Verify::Full;
        let (slices, digest) = delete_filter::drop_deleted_rows(
            &self.options,
            self.inputs,
            &self.spill_buffer,
            self.predicted_bytes,
            is_hashed,
        )?;
        let load = Load::measured(&self.options, &slices, self.predicted_bytes)?;
        let shares = load.narrowed(&self.options, load.shares(&self.options, self.predicted_bytes));
        let options = &RewriteOptions {
            memory: (load.weight.min(shares.room) + shares.for_threads).min(self.granted),
            ..self.options
        };
        let spill_buffer = self.spill_buffer.with_own(self.granted - options.memory);
        let is_foreign = |slice: &Slice| slice.stored.layout.as_deref() != Some(&self.tag.layout);
        let has_copied_pages = slices
            .iter()
            .any(|slice| copy::is_worth_copying(options, &slice.stored, shares.row_groups) && is_foreign(slice));
        let tag = Tag { has_copied_pages, ..self.tag.clone() };
        let keys = MergedKeys::new(self.inputs.iter().map(|input| &*input.footer), options.key_value_metadata, &tag)?;
        let extras = InheritedColumnData::of(options, &Vec::from_iter(self.inputs.iter().enumerate()))?;
        let mut run = Run {
            options,
            shares,
            spill_buffer: &spill_buffer,
            encoding: Encoding::for_output(options, &extras, load.rows),
            outputs: Outputs::new(options, self.sink, &keys, &extras, self.max_files, Proof::new(options, self.verify)),
            is_hashed,
            rows_left: load.rows,
            digest,
            bytes_reused: 0,
        };
        if load.rows == 0 {
            run.outputs.add(Vec::new(), true)?;
        }
        let weights = options.order.iter().map(|key| key.weight.into()).collect();
        let written = run.rewrite(Part { slices, weights }, 0, 1.0 - proof::EFFORT);
        match written.and_then(|()| Ok(run.outputs.proof.conclude(load.rows, run.digest)?)) {
            Err(Failure::Other(error)) if error.is(Kind::Proof) && run.bytes_reused > 0 => Err(Failure::Copy),
            proven => proven,
        }?;
        let sizes = run.outputs.sizes;
        let bytes_reused = run.bytes_reused;
        Ok(Rewritten {
            sizes,
            rows: load.rows,
            digest: run.digest,
            bytes_reused,
            bytes_spilled: spill_buffer.spilled(),
            dropped_keys: keys.dropped.clone(),
        })
    }

    fn refuse_long_rows(&self, slices: &[Slice]) -> Result<(), Failure> {
        let refuse = |slice: &Slice| {
            let row = self.options.memory_size(slice) / slice.len();
            if row <= (self.options.memory / 2).min(page::MAX_BYTES) {
                return None;
            }
            let message = format!("its footer claims {} for one row; {}", text::bytes(row), page::advice(row));
            Some((slice.stored.input?, Error::unsupported(message)))
        };
        let refused: Vec<_> = slices.iter().filter_map(refuse).collect();
        if refused.is_empty() { Ok(()) } else { Err(Failure::Inputs(refused)) }
    }
}

struct Run<'a> {
    options: &'a RewriteOptions<'a>,
    shares: Shares,
    spill_buffer: &'a SpillBuffer,
    encoding: Encoding<'a>,
    outputs: Outputs<'a>,
    is_hashed: bool,
    rows_left: u64,
    digest: Digest,
    bytes_reused: u64,
}

impl Run<'_> {
    /// Writes these rows next. They have been through `splits` splits, and stand for `effort` of the progress.
    fn rewrite(&mut self, Part { slices, weights }: Part, splits: u32, effort: f64) -> Result<(), Failure> {
        let options = self.options;
        let is_hashed = self.is_hashed;
        let Shares { room, row_groups: size, .. } = self.shares;
        let batches = memory_size::batches(options, slices.clone(), room)?;
        if batches.len() > 1 && !options.order.is_empty() {
            if splits == MAX_SPLITS {
                return Err(
                    Error::unsupported("its rows are too long to sort in this much memory; raise --memory").into()
                );
            }
            let needed = options.total_memory_size(&slices);
            let room = memory::quick_batch(needed).min(room);
            let count = needed.div_ceil(room / 4 * 3).max(batches.len() as u64);
            let splitter = Splitter {
                options,
                spill_buffer: self.spill_buffer,
                row_group_rows: size.rows,
                room,
                is_hashed,
                splits,
                effort: effort / 2.0,
            };
            let (ranges, digest) = splitter.split(Part { slices, weights }, count)?;
            self.digest += digest;
            return ranges.into_iter().try_for_each(|range| self.rewrite(range, splits + 1, effort / 2.0));
        }
        drop(slices);
        for slices in batches.into_iter().flat_map(|slices| in_steps(options, slices, size)) {
            let batch = Batch::open(options, slices.clone(), is_hashed)?;
            let (rows, cuts) = row_groups::arrange(options, &batch, size, &weights, self.spill_buffer);
            let (mut row_groups, digest) = batch.encode(&rows, &cuts, &self.encoding, effort)?;
            self.digest += digest;
            for _ in 0..MAX_RECUTS {
                if !self.recut(&slices, &rows, &mut row_groups)? {
                    break;
                }
            }
            let chunks = row_groups.iter().flat_map(|row_group| &row_group.chunks);
            self.bytes_reused += chunks.filter(|chunk| chunk.is_copied).map(|chunk| chunk.meta.length).sum::<u64>();
            self.rows_left -= rows.len() as u64;
            drop((rows, slices, cuts));
            self.outputs.add(row_groups, self.rows_left == 0)?;
        }
        Ok(())
    }

    /// Encodes again, in parts, the row groups that came out too large for readers, or for files to be cut evenly. That
    /// happens where some rows are far larger than the rest. Returns true if there were any.
    fn recut(&self, slices: &[Slice], rows: &[RowId], row_groups: &mut Vec<EncodedRowGroup>) -> Result<bool, Failure> {
        let sizes: Vec<_> = row_groups.iter().map(EncodedRowGroup::size_in_file).collect();
        let is_only_file = self.rows_left == rows.len() as u64
            && self.outputs.is_empty()
            && sizing::file_count(sizes.iter().sum(), self.options.layout.target_size) == 1;
        let mut cuts = Vec::new();
        let mut parts = Vec::new();
        let mut start = 0;
        for row_group in row_groups.iter() {
            let before = cuts.len();
            let end = start + row_group.rows as usize;
            let data = row_group.chunks.iter().map(|chunk| chunk.meta.length).sum();
            let by_size = if is_only_file { 1 } else { sizing::parts_of(self.options.layout, data) };
            let expanded: u64 = row_group.chunks.iter().map(|chunk| chunk.expanded).sum();
            if let count @ 2.. = by_size.max(expanded.div_ceil(MAX_DECODED)).min(row_group.rows) {
                cuts.extend(
                    RowGroupRows::at_most(row_group.rows.div_ceil(count))
                        .cut(start..end)
                        .map(|rows| Cut::new(rows, self.spill_buffer)),
                );
            }
            parts.push(cuts.len() - before);
            start = end;
        }
        if cuts.is_empty() {
            return Ok(false);
        }
        let mut smaller =
            Batch::open(self.options, slices.to_vec(), false)?.encode(rows, &cuts, &self.encoding, 0.0)?.0.into_iter();
        for (old, count) in std::mem::take(row_groups).into_iter().zip(parts) {
            if count == 0 {
                row_groups.push(old);
            } else {
                row_groups.extend(smaller.by_ref().take(count));
            }
        }
        Ok(true)
    }
}
