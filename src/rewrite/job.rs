//! One group's rewrite, from its inputs to proven outputs.

use std::path::Path;

use super::batch::{self, Batch};
use super::column::RowId;
use super::encode::{EncodedRowGroup, Encoding, Extras};
use super::format::page;
use super::hash::Digest;
use super::input::Input;
use super::keys::MergedKeys;
use super::output::{Outputs, Sink};
use super::proof::{self, Proof};
use super::sizing::{self, RowGroupRows};
use super::slice::{self, Slice};
use super::spill::Splitter;
use super::task::{Failure, Task};
use crate::config::Verify;
use crate::config::units::MIB;
use crate::error::Error;
use crate::model::file::Tag;
use crate::model::text;
use crate::scratch::Shelf;

/// What a thread holds besides the chunk that it encodes: pages, and the codecs' state.
const THREAD_BYTES: u64 = 8 * MIB;
/// Sampling can leave a range too heavy. It is split again, but not without end.
const MAX_SPLITS: u32 = 6;
const MAX_RECUTS: u32 = 4;
/// Readers decode a row group whole, and some cannot hold 2 GiB of one column.
const MAX_DECODED: u64 = 1 << 30;

pub struct Job<'a> {
    pub task: Task<'a>,
    /// What [`memory_wanted`] asked for, and other groups have left to this one.
    pub granted: u64,
    pub inputs: &'a [Input],
    pub predicted_bytes: u64,
    /// The journal names this many outputs.
    pub max_files: usize,
    pub tag: &'a Tag,
    pub verify: Verify,
    pub spill_dir: &'a Path,
    pub sink: &'a dyn Sink,
}

#[derive(Debug)]
pub struct Rewritten {
    pub sizes: Vec<u64>,
    pub rows: u64,
    /// Footer keys on which the inputs disagreed.
    pub dropped_keys: Vec<String>,
}

/// The size of a group's rows, decoded.
#[derive(Clone, Copy, Default)]
struct Load {
    rows: u64,
    weight: u64,
    widest_column: u64,
    decoded: u64,
}

impl Load {
    fn of(task: &Task<'_>, slices: impl Iterator<Item = Slice>) -> Self {
        slices.fold(Self::default(), |load, slice| Self {
            rows: load.rows + slice.len(),
            weight: load.weight + task.weight(&slice),
            widest_column: load.widest_column + slice.widest_column(&task.schema.leaves),
            decoded: load.decoded + slice.decoded_size(&task.schema.leaves),
        })
    }

    /// The size of row groups, and what the threads need to encode one chunk each.
    fn row_groups(self, task: &Task<'_>, predicted_bytes: u64) -> (RowGroupRows, u64) {
        let threads = task.threads() as u64;
        let bytes_per_row = 3 * self.widest_column.div_ceil(self.rows.max(1)).max(1);
        let most = (task.memory / 4 / threads).min(1 << 30) / bytes_per_row;
        let most = most.min(MAX_DECODED / self.decoded.div_ceil(self.rows.max(1)).max(1));
        let size = RowGroupRows::choose(task.layout, self.rows, predicted_bytes, most);
        (size, threads * (size.rows.min(self.rows) * bytes_per_row + THREAD_BYTES))
    }
}

fn slices_of(inputs: &[Input]) -> impl Iterator<Item = Slice> {
    inputs.iter().enumerate().flat_map(|(index, input)| input.slices(index))
}

/// The memory with which a rewrite needs no spill files, if that is less than the task's.
pub fn memory_wanted(task: &Task<'_>, inputs: &[Input], predicted_bytes: u64) -> u64 {
    let load = Load::of(task, slices_of(inputs));
    (load.weight + load.row_groups(task, predicted_bytes).1 + predicted_bytes + predicted_bytes / 8).min(task.memory)
}

impl Job<'_> {
    pub fn run(&self) -> Result<Rewritten, Failure> {
        let task = &self.task;
        let load = Load::of(task, slices_of(self.inputs));
        let (row_groups, for_threads) = load.row_groups(task, self.predicted_bytes);
        let room = task.memory.saturating_sub(for_threads).max(task.memory / 2);
        self.refuse_long_rows(room)?;

        let shelf = Shelf::new(self.granted.saturating_sub(for_threads + load.weight), self.spill_dir);
        let keys = MergedKeys::new(self.inputs.iter().map(|input| &*input.footer), task.meaning, self.tag)?;
        let extras = Extras::of(task, &Vec::from_iter(self.inputs.iter().enumerate()))?;
        let mut run = Run {
            task,
            room,
            row_groups,
            shelf: &shelf,
            encoding: Encoding::for_output(task, &extras, &shelf),
            outputs: Outputs::new(task, self.sink, &keys, &extras, self.max_files, Proof::new(task, self.verify)),
            verify: self.verify,
            rows_left: load.rows,
            digest: Digest::default(),
        };
        if load.rows == 0 {
            run.outputs.add(Vec::new(), true)?;
        }
        run.rewrite(slices_of(self.inputs).collect(), 0, 1.0 - proof::EFFORT)?;
        run.outputs.proof.conclude(load.rows, run.digest)?;
        Ok(Rewritten { sizes: run.outputs.sizes, rows: load.rows, dropped_keys: keys.dropped.clone() })
    }

    fn refuse_long_rows(&self, room: u64) -> Result<(), Failure> {
        let refuse = |slice: Slice| {
            let row = self.task.weight(&slice) / slice.len();
            let error = || {
                Error::unsupported(format!("its footer claims {} for one row; {}", text::bytes(row), page::advice(row)))
            };
            slice.stored.input.filter(|_| row > room.min(page::MAX_BYTES)).map(|input| (input, error()))
        };
        let refused: Vec<_> = slices_of(self.inputs).filter_map(refuse).collect();
        if refused.is_empty() { Ok(()) } else { Err(Failure::Inputs(refused)) }
    }
}

struct Run<'a> {
    task: &'a Task<'a>,
    /// The most that a batch may weigh.
    room: u64,
    row_groups: RowGroupRows,
    shelf: &'a Shelf,
    encoding: Encoding<'a>,
    outputs: Outputs<'a>,
    verify: Verify,
    rows_left: u64,
    digest: Digest,
}

impl Run<'_> {
    /// Writes these rows next. They have been through `splits` spills, and stand for `effort` of the progress.
    fn rewrite(&mut self, slices: Vec<Slice>, splits: u32, effort: f64) -> Result<(), Failure> {
        let task = self.task;
        // Only the inputs themselves are hashed: the proof must not take our own spill files on trust.
        let is_hashed = splits == 0 && self.verify == Verify::Full;
        let weight: u64 = slices.iter().map(|slice| task.weight(slice)).sum();
        let batches = self.batches(slices, weight);
        if batches.len() > 1 && !task.order.is_empty() {
            if splits == MAX_SPLITS {
                return Err(
                    Error::unsupported("its rows are too long to sort in this much memory; raise --memory").into()
                );
            }
            let splitter = Splitter {
                task,
                shelf: self.shelf,
                row_group_rows: self.row_groups.rows,
                is_hashed,
                effort: effort / 2.0,
            };
            let count = weight.div_ceil(self.room / 4 * 3).max(batches.len() as u64);
            let (ranges, digest) = splitter.split(batches, count)?;
            self.digest += digest;
            return ranges.into_iter().try_for_each(|range| self.rewrite(range, splits + 1, effort / 2.0));
        }
        for slices in batches {
            let batch = Batch::open(task, slices.clone(), is_hashed)?;
            let rows = batch.sorted_rows();
            let cuts: Vec<_> = self.row_groups.cut(0..rows.len()).collect();
            let (mut row_groups, digest) = batch.encode(&rows, &cuts, &self.encoding, effort)?;
            self.digest += digest;
            for _ in 0..MAX_RECUTS {
                if !self.recut(&slices, &rows, &mut row_groups)? {
                    break;
                }
            }
            self.rows_left -= rows.len() as u64;
            drop(rows);
            self.outputs.add(row_groups, self.rows_left == 0)?;
        }
        Ok(())
    }

    /// Row groups are cut by rows, and some rows are far larger than the rest. This encodes again, in
    /// parts, those that came out too large for readers, or for files to be cut evenly. Returns whether there were any.
    fn recut(&self, slices: &[Slice], rows: &[RowId], row_groups: &mut Vec<EncodedRowGroup>) -> Result<bool, Failure> {
        let sizes: Vec<_> = row_groups.iter().map(EncodedRowGroup::size_in_file).collect();
        let is_only_file = self.rows_left == rows.len() as u64
            && self.outputs.is_empty()
            && sizing::file_count(sizes.iter().sum(), self.task.layout.target_size) == 1;
        let (mut cuts, mut parts, mut start) = (Vec::new(), Vec::new(), 0);
        for row_group in row_groups.iter() {
            let (before, end) = (cuts.len(), start + row_group.rows as usize);
            let data = row_group.chunks.iter().map(|chunk| chunk.meta.length).sum();
            let by_size = if is_only_file { 1 } else { sizing::parts_of(self.task.layout, data) };
            let expanded: u64 = row_group.chunks.iter().map(|chunk| chunk.expanded).sum();
            if let count @ 2.. = by_size.max(expanded.div_ceil(MAX_DECODED)).min(row_group.rows) {
                cuts.extend(RowGroupRows::at_most(row_group.rows.div_ceil(count)).cut(start..end));
            }
            parts.push(cuts.len() - before);
            start = end;
        }
        if cuts.is_empty() {
            return Ok(false);
        }
        let mut smaller =
            Batch::open(self.task, slices.to_vec(), false)?.encode(rows, &cuts, &self.encoding, 0.0)?.0.into_iter();
        for (old, count) in std::mem::take(row_groups).into_iter().zip(parts) {
            row_groups.extend((count == 0).then_some(old).into_iter().chain(smaller.by_ref().take(count)));
        }
        Ok(true)
    }

    /// As few batches as fit, of about equal weight.
    fn batches(&self, slices: Vec<Slice>, weight: u64) -> Vec<Vec<Slice>> {
        let weigh = |slice: &Slice| self.task.weight(slice);
        if slices.is_empty() {
            return Vec::new();
        }
        if weight <= self.room && slice::total_rows(&slices) <= batch::MAX_ROWS {
            return vec![slices];
        }
        let grain = self.room / 16;
        let rows_in_grain = |slice: &Slice| {
            ((grain as f64 * slice.len() as f64 / weigh(slice) as f64) as u64).min(batch::MAX_ROWS / 16)
        };
        let parts = slices.iter().flat_map(|slice| slice.split(rows_in_grain(slice))).collect();
        let share = weight.div_ceil(weight.div_ceil(self.room - grain)) + grain;
        slice::pack(parts, [share, batch::MAX_ROWS], |slice| [weigh(slice), slice.len()])
    }
}
