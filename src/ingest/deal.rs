//! Deals rows into a pile for each folder and bucket. A pile is a list of pieces: plain Parquet files on a shelf.
//!
//! Rows are hashed before they are dealt, and the rewrite must find the same sum in each pile's outputs.
//! Where rows scatter over many piles, pieces would be tiny and countless. Such rows first gather in a
//! few bins, each of which is dealt again at the end.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arrow_array::cast::AsArray;
use arrow_array::types::UInt32Type;
use arrow_array::{Array, RecordBatch, UInt32Array};
use arrow_ipc::reader::StreamReader;
use arrow_ipc::writer::StreamWriter;
use arrow_schema::{DataType, Field, Schema};
use arrow_select::concat::concat_batches;
use arrow_select::take::take_record_batch;
use hashbrown::HashMap;
use parking_lot::Mutex;
use rayon::prelude::*;

use super::lane::{Place, internal};
use super::route::{Key, Router};
use super::typed::piece::Writer;
use crate::config::units::MIB;
use crate::error::{Error, Result};
use crate::model::text;
use crate::rewrite::Digest;
use crate::scratch::{Shelf, Source};

/// In one run.
pub const MAX_PILES: usize = 100_000;
const BINS: usize = 32;
const SAMPLE_BYTES: u64 = 8 * MIB;

/// What becomes of the rows.
#[derive(Clone, Copy)]
pub enum Keeping<'a> {
    Shelved(&'a Shelf),
    /// They are only counted, but for a sample.
    Counted,
}

#[derive(Default)]
pub struct Pile {
    pub key: Key,
    pub digest: Digest,
    /// About the bytes of its rows in memory.
    pub weight: u64,
    pub pieces: Vec<(Place, Arc<dyn Source>)>,
}

#[derive(Default)]
struct Piles {
    numbers: HashMap<Key, u32>,
    all: Vec<Pile>,
    /// Rows with their piles' numbers, as Arrow's IPC.
    bins: [Vec<(Place, Arc<dyn Source>)>; BINS],
    sample: Option<(Place, Arc<dyn Source>, u64)>,
}

pub struct Dealer<'a> {
    router: &'a Router,
    writer: Writer,
    keeping: Keeping<'a>,
    piles: Mutex<Piles>,
    has_empty_value: AtomicBool,
}

#[derive(Default)]
pub struct Dealt {
    /// In the order of their keys, each with its pieces in the order of their rows.
    pub piles: Vec<Pile>,
    /// The first rows of one pile, as a piece, and their weight.
    pub sample: Option<(Arc<dyn Source>, u64)>,
    pub has_empty_value: bool,
}

impl Dealt {
    pub fn rows(&self) -> u64 {
        self.piles.iter().map(|pile| pile.digest.rows).sum()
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

impl<'a> Dealer<'a> {
    pub fn new(router: &'a Router, keeping: Keeping<'a>) -> Result<Self> {
        Ok(Self {
            router,
            writer: Writer::new(&router.schema)?,
            keeping,
            piles: Mutex::default(),
            has_empty_value: false.into(),
        })
    }

    pub(super) fn shelf(&self) -> Option<&Shelf> {
        if let Keeping::Shelved(shelf) = self.keeping { Some(shelf) } else { None }
    }

    pub(super) fn deal(&self, batch: &RecordBatch, place: Place) -> Result<()> {
        let (routes, batch) = (self.router.route(batch)?, batch.project(&self.router.kept).map_err(internal)?);
        self.has_empty_value.fetch_or(routes.has_empty_value, Relaxed);
        let totals = if self.shelf().is_some() { self.writer.row_totals(&batch)? } else { vec![0; batch.num_rows()] };
        let weight: usize =
            batch.columns().iter().map(|array| array.to_data().get_slice_memory_size().unwrap_or(0)).sum();
        let weight_of = |rows: &[u32]| (weight * rows.len() / batch.num_rows().max(1)) as u64;
        let groups = rows_by_number(&routes.of_rows, routes.keys.len());
        let digests = Vec::from_iter(
            groups.iter().map(|rows| Digest::of(&Vec::from_iter(rows.iter().map(|row| totals[*row as usize])))),
        );
        let (mut piles, mut numbers) = (self.piles.lock(), Vec::new());
        for ((key, rows), digest) in routes.keys.into_iter().zip(&groups).zip(digests) {
            let next = piles.all.len() as u32;
            let number = *piles.numbers.entry(key.clone()).or_insert(next);
            piles.all.extend((number == next).then(|| Pile { key, ..Pile::default() }));
            piles.all[number as usize].digest += digest;
            piles.all[number as usize].weight += weight_of(rows);
            numbers.push(number);
        }
        let (count, is_first) = (piles.all.len(), piles.sample.as_ref().is_none_or(|(first, ..)| place < *first));
        drop(piles);
        if count > MAX_PILES {
            return Err(Error::usage(format!(
                "this scheme makes over {} partitions and buckets, which is the limit; partition by something coarser, and --sort on the column instead",
                text::count(MAX_PILES as u64)
            )));
        }
        if let Some(rows) = groups.iter().max_by_key(|rows| rows.len()).filter(|rows| is_first && !rows.is_empty()) {
            let rows = &rows[..(rows.len() as u64 * SAMPLE_BYTES / weight_of(rows).max(SAMPLE_BYTES)).max(1) as usize];
            let piece = Arc::new(self.writer.write(&picked(&batch, rows)?)?);
            let sample = &mut self.piles.lock().sample;
            if sample.as_ref().is_none_or(|(first, ..)| place < *first) {
                *sample = Some((place, piece, weight_of(rows)));
            }
        }
        let Some(shelf) = self.shelf() else { return Ok(()) };
        let mut binned = vec![Vec::new(); BINS];
        for (rows, number) in groups.iter().zip(&numbers).filter(|(rows, _)| !rows.is_empty()) {
            if groups.len() > 2 * BINS && rows.len() < batch.num_rows() / BINS {
                binned[*number as usize % BINS].extend(rows.iter().map(|row| (*row, *number)));
            } else {
                self.add_piece(*number, place, &picked(&batch, rows)?, shelf)?;
            }
        }
        for (bin, rows) in binned.into_iter().enumerate().filter(|(_, rows)| !rows.is_empty()) {
            let (rows, numbers): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
            let rows = take_record_batch(&batch, &UInt32Array::from(rows)).map_err(internal)?;
            let bytes = with_numbers(&rows, numbers).map_err(internal)?;
            let stored = shelf.adopt(bytes.into())?;
            self.piles.lock().bins[bin].push((place, stored));
        }
        Ok(())
    }

    fn add_piece(&self, number: u32, place: Place, rows: &RecordBatch, shelf: &Shelf) -> Result<()> {
        let piece = shelf.adopt(self.writer.write(rows)?)?;
        self.piles.lock().all[number as usize].pieces.push((place, piece));
        Ok(())
    }

    /// Deals some neighbouring parts of one bin.
    fn deal_again(&self, parts: &[(Place, Arc<dyn Source>)], shelf: &Shelf) -> Result<()> {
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
            .try_for_each(|(number, rows)| self.add_piece(number, parts[0].0, &picked(&batch, &rows)?, shelf))
    }

    /// Each of the pool's threads holds about `size` bytes of a bin at a time.
    pub fn finish(self, pool: &rayon::ThreadPool, size: usize) -> Result<Dealt> {
        let mut bins = std::mem::take(&mut self.piles.lock().bins);
        if let Some(shelf) = self.shelf() {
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
                    self.deal_again(&Vec::from_iter(bin.drain(..count.max(1))), shelf)?;
                }
                Ok::<_, Error>(())
            };
            pool.install(|| bins.par_iter_mut().try_for_each(empty))?;
        }
        let Piles { all: mut piles, sample, .. } = self.piles.into_inner();
        piles.retain(|pile| pile.digest.rows > 0);
        piles.sort_by(|a, b| a.key.cmp(&b.key));
        piles.iter_mut().for_each(|pile| pile.pieces.sort_by_key(|(place, _)| *place));
        Ok(Dealt {
            piles,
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
