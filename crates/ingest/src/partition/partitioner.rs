//! Splits rows into a buffer for each partition and bucket. A buffer is a list of spill files, which are plain Parquet.
//!
//! Rows are hashed before they are split, and the rewrite must find the same sum in each buffer's outputs. Where rows
//! scatter over many buffers, the spill files would be tiny and countless. Such rows first gather in a few bins, each
//! of which is split again at the end.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt32Type;
use arrow_array::{Array, RecordBatch, UInt32Array};
use arrow_ipc::reader::StreamReader;
use arrow_ipc::writer::StreamWriter;
use arrow_schema::{DataType, Field, Schema};
use arrow_select::concat::concat_batches;
use arrow_select::take::take_record_batch;
use hashbrown::HashMap;
use lakepress_core::error::{Error, Result};
use lakepress_core::spill::{Source, SpillBuffer};
use lakepress_core::text;
use lakepress_core::units::MIB;
use lakepress_rewrite::Digest;
use parking_lot::Mutex;
use rayon::prelude::*;

use super::partition_key::{Key, Router};
use super::spill_writer::Writer;
use crate::source::RowPosition;
use crate::types::internal;

/// The limit on the partitions and buckets of one run.
pub const MAX_BUFFERS: usize = 100_000;
const BINS: usize = 32;
const SAMPLE_BYTES: u64 = 8 * MIB;

/// What a partitioner does with the rows.
#[derive(Clone, Copy)]
pub enum RowHandling<'a> {
    /// The rows are written as spill files to this buffer.
    Spilled(&'a SpillBuffer),
    /// The rows are only counted, except for a sample.
    Counted,
}

/// The rows of one partition and bucket.
#[derive(Default)]
pub struct PartitionBuffer {
    pub key: Key,
    pub digest: Digest,
    /// The approximate size of the rows in memory, in bytes.
    pub memory_size: u64,
    pub spill_files: Vec<(RowPosition, Arc<dyn Source>)>,
}

#[derive(Default)]
struct PartitionBuffers {
    numbers: HashMap<Key, u32>,
    all: Vec<PartitionBuffer>,
    /// Each bin holds rows with their buffers' numbers, as Arrow IPC.
    bins: [Vec<(RowPosition, Arc<dyn Source>)>; BINS],
    sample: Option<(RowPosition, Arc<dyn Source>, u64)>,
}

pub struct Partitioner<'a> {
    router: &'a Router,
    writer: Writer,
    keeping: RowHandling<'a>,
    buffers: Mutex<PartitionBuffers>,
    has_empty_value: AtomicBool,
}

#[derive(Default)]
pub struct Partitioned {
    /// The buffers in the order of their keys, each with its spill files in the order of their rows.
    pub buffers: Vec<PartitionBuffer>,
    /// The first rows of one buffer, as a spill file, and their size in memory.
    pub sample: Option<(Arc<dyn Source>, u64)>,
    pub has_empty_value: bool,
}

impl Partitioned {
    pub fn rows(&self) -> u64 {
        self.buffers.iter().map(|buffer| buffer.digest.rows).sum()
    }
}

/// Returns, for each number below `count`, the rows that have it.
fn rows_by_number(numbers: &[u32], count: usize) -> Vec<Vec<u32>> {
    let mut rows = vec![Vec::new(); count];
    (0..).zip(numbers).for_each(|(row, number)| rows[*number as usize].push(row));
    rows
}

/// Returns these rows of the batch. `rows` must be in ascending order.
fn picked(batch: &RecordBatch, rows: &[u32]) -> Result<RecordBatch> {
    match rows {
        [first, .., last] if (last - first) as usize + 1 == rows.len() => Ok(batch.slice(*first as usize, rows.len())),
        _ => take_record_batch(batch, &UInt32Array::from(rows.to_vec())).map_err(internal),
    }
}

impl<'a> Partitioner<'a> {
    pub fn new(router: &'a Router, keeping: RowHandling<'a>) -> Result<Self> {
        Ok(Self {
            router,
            writer: Writer::new(&router.schema)?,
            keeping,
            buffers: Mutex::default(),
            has_empty_value: false.into(),
        })
    }

    pub(crate) fn spill_buffer(&self) -> Option<&SpillBuffer> {
        if let RowHandling::Spilled(spill_buffer) = self.keeping { Some(spill_buffer) } else { None }
    }

    /// Adds each row of the batch to its buffer. `position` is the position at which the batch begins.
    pub(crate) fn add(&self, batch: &RecordBatch, position: RowPosition) -> Result<()> {
        let routes = self.router.route(batch)?;
        let batch = batch.project(&self.router.kept).map_err(internal)?;
        self.has_empty_value.fetch_or(routes.has_empty_value, Relaxed);
        let totals =
            if self.spill_buffer().is_some() { self.writer.row_totals(&batch)? } else { vec![0; batch.num_rows()] };
        let memory_size: usize =
            batch.columns().iter().map(|array| array.to_data().get_slice_memory_size().unwrap_or(0)).sum();
        let memory_size_of = |rows: &[u32]| (memory_size * rows.len() / batch.num_rows().max(1)) as u64;
        let groups = rows_by_number(&routes.of_rows, routes.keys.len());
        let digests = Vec::from_iter(
            groups.iter().map(|rows| Digest::of(&Vec::from_iter(rows.iter().map(|row| totals[*row as usize])))),
        );
        let mut buffers = self.buffers.lock();
        let mut numbers = Vec::new();
        for ((key, rows), digest) in routes.keys.into_iter().zip(&groups).zip(digests) {
            let next = buffers.all.len() as u32;
            let number = *buffers.numbers.entry(key.clone()).or_insert(next);
            if number == next {
                buffers.all.push(PartitionBuffer { key, ..PartitionBuffer::default() });
            }
            buffers.all[number as usize].digest += digest;
            buffers.all[number as usize].memory_size += memory_size_of(rows);
            numbers.push(number);
        }
        let count = buffers.all.len();
        let is_first = buffers.sample.as_ref().is_none_or(|(first, ..)| position < *first);
        drop(buffers);
        if count > MAX_BUFFERS {
            return Err(Error::usage(format!(
                "this scheme makes over {} partitions and buckets, which is the limit; partition by something coarser, and --sort on the column instead",
                text::count(MAX_BUFFERS as u64)
            )));
        }
        if is_first
            && let Some(rows) = groups.iter().max_by_key(|rows| rows.len())
            && !rows.is_empty()
        {
            let rows =
                &rows[..(rows.len() as u64 * SAMPLE_BYTES / memory_size_of(rows).max(SAMPLE_BYTES)).max(1) as usize];
            let spill_file = Arc::new(self.writer.write(&picked(&batch, rows)?)?);
            let sample = &mut self.buffers.lock().sample;
            if sample.as_ref().is_none_or(|(first, ..)| position < *first) {
                *sample = Some((position, spill_file, memory_size_of(rows)));
            }
        }
        let Some(spill_buffer) = self.spill_buffer() else { return Ok(()) };
        let mut binned = vec![Vec::new(); BINS];
        for (rows, number) in groups.iter().zip(&numbers).filter(|(rows, _)| !rows.is_empty()) {
            if groups.len() > 2 * BINS && rows.len() < batch.num_rows() / BINS {
                binned[*number as usize % BINS].extend(rows.iter().map(|row| (*row, *number)));
            } else {
                self.add_spill_file(*number, position, &picked(&batch, rows)?, spill_buffer)?;
            }
        }
        for (bin, rows) in binned.into_iter().enumerate().filter(|(_, rows)| !rows.is_empty()) {
            let (rows, numbers): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
            let rows = take_record_batch(&batch, &UInt32Array::from(rows)).map_err(internal)?;
            let bytes = with_numbers(&rows, numbers).map_err(internal)?;
            let stored = spill_buffer.adopt(bytes.into())?;
            self.buffers.lock().bins[bin].push((position, stored));
        }
        Ok(())
    }

    fn add_spill_file(
        &self,
        number: u32,
        position: RowPosition,
        rows: &RecordBatch,
        spill_buffer: &SpillBuffer,
    ) -> Result<()> {
        let spill_file = spill_buffer.adopt(self.writer.write(rows)?)?;
        self.buffers.lock().all[number as usize].spill_files.push((position, spill_file));
        Ok(())
    }

    /// Splits some neighbouring parts of one bin into spill files.
    fn split_bin(&self, parts: &[(RowPosition, Arc<dyn Source>)], spill_buffer: &SpillBuffer) -> Result<()> {
        let mut batches = Vec::new();
        for (_, part) in parts {
            let bytes = part.read_range(0, part.size() as usize)?;
            batches.extend(
                StreamReader::try_new(&bytes[..], None)
                    .and_then(Iterator::collect::<Result<Vec<_>, _>>)
                    .map_err(internal)?,
            );
        }
        let mut batch = concat_batches(&batches[0].schema(), &batches).map_err(internal)?;
        drop(batches);
        let numbers = batch.remove_column(batch.num_columns() - 1);
        let mut groups = HashMap::<u32, Vec<u32>>::new();
        (0..)
            .zip(numbers.as_primitive::<UInt32Type>().values())
            .for_each(|(row, number)| groups.entry(*number).or_default().push(row));
        groups.into_iter().try_for_each(|(number, rows)| {
            self.add_spill_file(number, parts[0].0, &picked(&batch, &rows)?, spill_buffer)
        })
    }

    /// Empties the bins, and returns the buffers. Each of the pool's threads holds about `size` bytes of a bin at a
    /// time.
    pub fn finish(self, pool: &rayon::ThreadPool, size: usize) -> Result<Partitioned> {
        let mut bins = std::mem::take(&mut self.buffers.lock().bins);
        if let Some(spill_buffer) = self.spill_buffer() {
            let empty = |bin: &mut Vec<(RowPosition, Arc<dyn Source>)>| {
                bin.sort_by_key(|(position, _)| *position);
                while !bin.is_empty() {
                    let mut bytes = 0;
                    let mut count = 0;
                    for (_, part) in bin.iter() {
                        bytes += part.size();
                        if bytes > size as u64 {
                            break;
                        }
                        count += 1;
                    }
                    self.split_bin(&Vec::from_iter(bin.drain(..count.max(1))), spill_buffer)?;
                }
                Ok::<_, Error>(())
            };
            pool.install(|| bins.par_iter_mut().try_for_each(empty))?;
        }
        let PartitionBuffers { all: mut buffers, sample, .. } = self.buffers.into_inner();
        buffers.retain(|buffer| buffer.digest.rows > 0);
        buffers.sort_by(|a, b| a.key.cmp(&b.key));
        buffers.iter_mut().for_each(|buffer| buffer.spill_files.sort_by_key(|(position, _)| *position));
        Ok(Partitioned {
            buffers,
            sample: sample.map(|(_, spill_file, memory_size)| (spill_file, memory_size)),
            has_empty_value: self.has_empty_value.into_inner(),
        })
    }
}

/// Encodes the rows as Arrow IPC, with `numbers` as a last column.
fn with_numbers(rows: &RecordBatch, numbers: Vec<u32>) -> Result<Vec<u8>, arrow_schema::ArrowError> {
    let fields = rows.schema_ref().fields().iter().cloned().chain([Arc::new(Field::new("", DataType::UInt32, false))]);
    let columns = rows.columns().iter().cloned().chain([Arc::new(UInt32Array::from(numbers)) as _]).collect();
    let batch = RecordBatch::try_new(Arc::new(Schema::new(Vec::from_iter(fields))), columns)?;
    let mut writer =
        StreamWriter::try_new(Vec::with_capacity(batch.get_array_memory_size() + 1024), batch.schema_ref())?;
    writer.write(&batch)?;
    writer.into_inner()
}
