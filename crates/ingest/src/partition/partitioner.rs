//! Deals rows into a pile for each folder and bucket. A pile is a list of pieces: plain Parquet files on a shelf.
//!
//! Rows are hashed before they are dealt, and the rewrite must find the same sum in each pile's outputs.
//! Where rows scatter over many piles, pieces would be tiny and countless. Such rows first gather in a
//! few bins, each of which is dealt again at the end.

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
use crate::worker::{Place, internal};

/// In one run.
pub const MAX_PILES: usize = 100_000;
const BINS: usize = 32;
const SAMPLE_BYTES: u64 = 8 * MIB;

/// What becomes of the rows.
#[derive(Clone, Copy)]
pub enum Keeping<'a> {
    Shelved(&'a SpillBuffer),
    /// They are only counted, but for a sample.
    Counted,
}

#[derive(Default)]
pub struct PartitionBuffer {
    pub key: Key,
    pub digest: Digest,
    /// About the bytes of its rows in memory.
    pub weight: u64,
    pub spill_files: Vec<(Place, Arc<dyn Source>)>,
}

#[derive(Default)]
struct PartitionBuffers {
    numbers: HashMap<Key, u32>,
    all: Vec<PartitionBuffer>,
    /// Rows with their piles' numbers, as Arrow's IPC.
    bins: [Vec<(Place, Arc<dyn Source>)>; BINS],
    sample: Option<(Place, Arc<dyn Source>, u64)>,
}

pub struct Partitioner<'a> {
    router: &'a Router,
    writer: Writer,
    keeping: Keeping<'a>,
    buffers: Mutex<PartitionBuffers>,
    has_empty_value: AtomicBool,
}

#[derive(Default)]
pub struct Partitioned {
    /// In the order of their keys, each with its pieces in the order of their rows.
    pub buffers: Vec<PartitionBuffer>,
    /// The first rows of one pile, as a piece, and their weight.
    pub sample: Option<(Arc<dyn Source>, u64)>,
    pub has_empty_value: bool,
}

impl Partitioned {
    pub fn rows(&self) -> u64 {
        self.buffers.iter().map(|pile| pile.digest.rows).sum()
    }
}

/// For each number below `count`, the rows that have it.
fn rows_by_number(numbers: &[u32], count: usize) -> Vec<Vec<u32>> {
    let mut rows = vec![Vec::new(); count];
    (0..).zip(numbers).for_each(|(row, number)| rows[*number as usize].push(row));
    rows
}

/// `rows` rise.
fn picked(batch: &RecordBatch, rows: &[u32]) -> Result<RecordBatch> {
    match rows {
        [first, .., last] if (last - first) as usize + 1 == rows.len() => Ok(batch.slice(*first as usize, rows.len())),
        _ => take_record_batch(batch, &UInt32Array::from(rows.to_vec())).map_err(internal),
    }
}

impl<'a> Partitioner<'a> {
    pub fn new(router: &'a Router, keeping: Keeping<'a>) -> Result<Self> {
        Ok(Self {
            router,
            writer: Writer::new(&router.schema)?,
            keeping,
            buffers: Mutex::default(),
            has_empty_value: false.into(),
        })
    }

    pub(crate) fn spill_buffer(&self) -> Option<&SpillBuffer> {
        if let Keeping::Shelved(spill_buffer) = self.keeping { Some(spill_buffer) } else { None }
    }

    pub(crate) fn deal(&self, batch: &RecordBatch, place: Place) -> Result<()> {
        let routes = self.router.route(batch)?;
        let batch = batch.project(&self.router.kept).map_err(internal)?;
        self.has_empty_value.fetch_or(routes.has_empty_value, Relaxed);
        let totals =
            if self.spill_buffer().is_some() { self.writer.row_totals(&batch)? } else { vec![0; batch.num_rows()] };
        let weight: usize =
            batch.columns().iter().map(|array| array.to_data().get_slice_memory_size().unwrap_or(0)).sum();
        let weight_of = |rows: &[u32]| (weight * rows.len() / batch.num_rows().max(1)) as u64;
        let groups = rows_by_number(&routes.of_rows, routes.keys.len());
        let digests = Vec::from_iter(
            groups.iter().map(|rows| Digest::of(&Vec::from_iter(rows.iter().map(|row| totals[*row as usize])))),
        );
        let mut buffers = self.buffers.lock();
        let mut numbers = Vec::new();
        for ((key, rows), digest) in routes.keys.into_iter().zip(&groups).zip(digests) {
            let next = buffers.all.len() as u32;
            let number = *buffers.numbers.entry(key.clone()).or_insert(next);
            buffers.all.extend((number == next).then(|| PartitionBuffer { key, ..PartitionBuffer::default() }));
            buffers.all[number as usize].digest += digest;
            buffers.all[number as usize].weight += weight_of(rows);
            numbers.push(number);
        }
        let count = buffers.all.len();
        let is_first = buffers.sample.as_ref().is_none_or(|(first, ..)| place < *first);
        drop(buffers);
        if count > MAX_PILES {
            return Err(Error::usage(format!(
                "this scheme makes over {} partitions and buckets, which is the limit; partition by something coarser, and --sort on the column instead",
                text::count(MAX_PILES as u64)
            )));
        }
        if let Some(rows) = groups.iter().max_by_key(|rows| rows.len()).filter(|rows| is_first && !rows.is_empty()) {
            let rows = &rows[..(rows.len() as u64 * SAMPLE_BYTES / weight_of(rows).max(SAMPLE_BYTES)).max(1) as usize];
            let piece = Arc::new(self.writer.write(&picked(&batch, rows)?)?);
            let sample = &mut self.buffers.lock().sample;
            if sample.as_ref().is_none_or(|(first, ..)| place < *first) {
                *sample = Some((place, piece, weight_of(rows)));
            }
        }
        let Some(spill_buffer) = self.spill_buffer() else { return Ok(()) };
        let mut binned = vec![Vec::new(); BINS];
        for (rows, number) in groups.iter().zip(&numbers).filter(|(rows, _)| !rows.is_empty()) {
            if groups.len() > 2 * BINS && rows.len() < batch.num_rows() / BINS {
                binned[*number as usize % BINS].extend(rows.iter().map(|row| (*row, *number)));
            } else {
                self.add_piece(*number, place, &picked(&batch, rows)?, spill_buffer)?;
            }
        }
        for (bin, rows) in binned.into_iter().enumerate().filter(|(_, rows)| !rows.is_empty()) {
            let (rows, numbers): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
            let rows = take_record_batch(&batch, &UInt32Array::from(rows)).map_err(internal)?;
            let bytes = with_numbers(&rows, numbers).map_err(internal)?;
            let stored = spill_buffer.adopt(bytes.into())?;
            self.buffers.lock().bins[bin].push((place, stored));
        }
        Ok(())
    }

    fn add_piece(&self, number: u32, place: Place, rows: &RecordBatch, spill_buffer: &SpillBuffer) -> Result<()> {
        let piece = spill_buffer.adopt(self.writer.write(rows)?)?;
        self.buffers.lock().all[number as usize].spill_files.push((place, piece));
        Ok(())
    }

    /// Deals some neighbouring parts of one bin.
    fn deal_again(&self, parts: &[(Place, Arc<dyn Source>)], spill_buffer: &SpillBuffer) -> Result<()> {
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
        groups
            .into_iter()
            .try_for_each(|(number, rows)| self.add_piece(number, parts[0].0, &picked(&batch, &rows)?, spill_buffer))
    }

    /// Each of the pool's threads holds about `size` bytes of a bin at a time.
    pub fn finish(self, pool: &rayon::ThreadPool, size: usize) -> Result<Partitioned> {
        let mut bins = std::mem::take(&mut self.buffers.lock().bins);
        if let Some(spill_buffer) = self.spill_buffer() {
            let empty = |bin: &mut Vec<(Place, Arc<dyn Source>)>| {
                bin.sort_by_key(|(place, _)| *place);
                while !bin.is_empty() {
                    let mut bytes = 0;
                    let count = bin
                        .iter()
                        .take_while(|(_, part)| {
                            bytes += part.size();
                            bytes <= size as u64
                        })
                        .count();
                    self.deal_again(&Vec::from_iter(bin.drain(..count.max(1))), spill_buffer)?;
                }
                Ok::<_, Error>(())
            };
            pool.install(|| bins.par_iter_mut().try_for_each(empty))?;
        }
        let PartitionBuffers { all: mut buffers, sample, .. } = self.buffers.into_inner();
        buffers.retain(|pile| pile.digest.rows > 0);
        buffers.sort_by(|a, b| a.key.cmp(&b.key));
        buffers.iter_mut().for_each(|pile| pile.spill_files.sort_by_key(|(place, _)| *place));
        Ok(Partitioned {
            buffers,
            sample: sample.map(|(_, piece, weight)| (piece, weight)),
            has_empty_value: self.has_empty_value.into_inner(),
        })
    }
}

fn with_numbers(rows: &RecordBatch, numbers: Vec<u32>) -> Result<Vec<u8>, arrow_schema::ArrowError> {
    let fields = rows.schema_ref().fields().iter().cloned().chain([Arc::new(Field::new("", DataType::UInt32, false))]);
    let columns = rows.columns().iter().cloned().chain([Arc::new(UInt32Array::from(numbers)) as _]).collect();
    let batch = RecordBatch::try_new(Arc::new(Schema::new(Vec::from_iter(fields))), columns)?;
    let mut writer =
        StreamWriter::try_new(Vec::with_capacity(batch.get_array_memory_size() + 1024), batch.schema_ref())?;
    writer.write(&batch)?;
    writer.into_inner()
}
