//! Predicts a group's output bytes from a trial rewrite of a sample.
//!
//! Sorting brings like values together, and the more rows there are, the closer they get. A sample
//! understates that. So a sorted trial also measures what four times the density gains for each
//! column, and carries that gain on to the size of the group.

use std::collections::BTreeMap;

use lakepress_core::file::DataFile;
use lakepress_core::order;
use lakepress_core::spill::SpillBuffer;
use rayon::prelude::*;

use crate::column::{Column, RowId};
use crate::job::memory::Load;
use crate::read::batch::Batch;
use crate::read::input::Input;
use crate::read::memory_size;
use crate::read::options::{Failure, RewriteOptions};
use crate::read::slice::{self, Slice};
use crate::sizing::{self, DEFAULT_ROW_GROUP_ROWS, RowGroupRows};
use crate::sort;
use crate::write::batch::Cut;
use crate::write::copy;
use crate::write::encode::{EncodedChunk, Encoding, InheritedColumnData};

const STRETCHES: u64 = 16;
/// A sample is this share of its group's decompressed bytes, within these limits.
const SAMPLED_SHARE: u64 = 32;
const SAMPLE_BYTES: [u64; 2] = [8 << 20, 48 << 20];

/// The expected result of a group's rewrite. This type is part of a plan's stored format.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Estimate {
    /// The size of all the group's outputs.
    pub bytes: u64,
    /// The size of the group's rows in spill files, should they not fit in memory.
    pub spilled: u64,
    pub load: Load,
}

impl Estimate {
    /// Returns the estimate for a group of which nothing is known but its size.
    pub fn unchanged(bytes: u64) -> Self {
        Self { bytes, spilled: 2 * bytes, load: Load::guessed(4 * bytes) }
    }

    /// Returns the estimate for a like group that is `factor` times as large.
    #[must_use]
    pub fn scaled(self, factor: f64) -> Self {
        let scale = |amount: u64| (amount as f64 * factor) as u64;
        Self { bytes: scale(self.bytes), spilled: scale(self.spilled), load: self.load.scaled(factor) }
    }

    /// Returns the most that the rewrite puts on the spill disk.
    pub fn spill_needed(self, options: &RewriteOptions<'_>) -> u64 {
        let with_margin = |bytes: u64| bytes + bytes / 4;
        let load = self.load.scaled(1.25);
        let is_split = !options.order.is_empty() && load.weight > load.shares(options, self.bytes).room;
        let may_overflow = load.memory_wanted(options, self.bytes) > options.memory;
        let spilled_rows = if is_split { self.spilled } else { 0 };
        let spilled_outputs = if may_overflow { self.bytes } else { 0 };
        with_margin(spilled_rows + spilled_outputs)
    }
}

type ByColumn = Vec<[f64; 2]>;

/// A range of one file's rows that belongs to the sample.
#[derive(Clone, Copy, Debug)]
pub struct Pick {
    pub file: usize,
    first_row: u64,
    rows: u64,
    stretch: u64,
}

/// Picks evenly spaced stretches of rows that together fill a row group, within `memory` and about `most` stored bytes.
pub fn pick(files: &[DataFile], memory: u64, most: u64) -> Vec<Pick> {
    let rows: u64 = files.iter().map(|file| file.metadata.rows).sum();
    let bytes: u64 = files.iter().map(|file| file.metadata.uncompressed.max(file.entry.size)).sum();
    let sampled = (bytes / SAMPLED_SHARE).clamp(SAMPLE_BYTES[0], SAMPLE_BYTES[1]).min(memory / 4);
    let affordable = (sampled as f64 * rows as f64 / bytes.max(1) as f64) as u64;
    let stored: u64 = files.iter().map(|file| file.entry.size).sum();
    let affordable = affordable.min((most as f64 * rows as f64 / stored.max(1) as f64) as u64);
    let rows_by_file: Vec<_> = files.iter().map(|file| file.metadata.rows).collect();
    pick_rows(&rows_by_file, DEFAULT_ROW_GROUP_ROWS.min(affordable).max(1).min(rows))
}

/// Picks `wanted` rows from files that have these numbers of rows.
pub fn pick_rows(files: &[u64], wanted: u64) -> Vec<Pick> {
    let rows: u64 = files.iter().sum();
    let mut picks = Vec::new();
    let mut file = 0;
    let mut file_start = 0;
    for stretch in 0..STRETCHES {
        let mut row = rows * stretch / STRETCHES;
        let end = (row + wanted * (stretch + 1) / STRETCHES - wanted * stretch / STRETCHES).min(rows);
        while row < end {
            while row >= file_start + files[file] {
                file_start += files[file];
                file += 1;
            }
            let taken = end.min(file_start + files[file]) - row;
            picks.push(Pick { file, first_row: row - file_start, rows: taken, stretch });
            row += taken;
        }
    }
    picks
}

/// Returns the slices of the picks, each with its stretch. Reaching a row means walking through its row group, so in a
/// source where that is slow the rows at the group's front stand in for it.
fn slices_of(picks: &[Pick], inputs: &BTreeMap<usize, Input>) -> Vec<(u64, Slice)> {
    let mut unused: BTreeMap<usize, Vec<Slice>> =
        inputs.iter().map(|(&file, input)| (file, input.slices(file).collect())).collect();
    let mut slices = Vec::new();
    for pick in picks {
        let mut start = 0;
        let mut wanted = pick.rows;
        for row_group in unused.get_mut(&pick.file).into_iter().flatten() {
            let offset = pick.first_row.saturating_sub(start).min(row_group.stored.rows);
            start += row_group.stored.rows;
            if !row_group.stored.source(0).is_remote() {
                row_group.rows.start = row_group.rows.start.max(offset);
            }
            let taken = if start > pick.first_row { wanted.min(row_group.len()) } else { 0 };
            if taken > 0 {
                slices.push((
                    pick.stretch,
                    Slice { rows: row_group.rows.start..row_group.rows.start + taken, ..row_group.clone() },
                ));
                row_group.rows.start += taken;
                wanted -= taken;
            }
        }
    }
    slices
}

/// The bytes that one column takes in a trial's row groups.
#[derive(Clone, Copy, Default)]
struct Bytes {
    per_row: f64,
    /// The bytes that do not grow with a row group: its entry in the footer, and a dictionary that has seen all values.
    per_row_group: f64,
    /// The share of all the bytes that is in dictionaries.
    in_dictionary: f64,
}

impl Bytes {
    fn of(chunks: &[EncodedChunk], rows: usize) -> Self {
        let fixed = |chunk: &EncodedChunk| {
            let is_complete = chunk.entries as u64 <= (chunk.meta.slots - chunk.meta.nulls) / 4;
            let dictionary = if is_complete { chunk.meta.pages.first().map_or(0, |page| page.offset) } else { 0 };
            (dictionary + chunk.size_in_file()
                - chunk.meta.length
                - chunk.bloom_filter.as_ref().map_or(0, |filter| filter.size())) as f64
        };
        let all: f64 = chunks.iter().map(|chunk| chunk.size_in_file() as f64).sum();
        let fixed: f64 = chunks.iter().map(fixed).sum();
        let dictionaries = chunks.iter().filter_map(|chunk| chunk.meta.pages.first()).map(|page| page.offset as f64);
        Self {
            in_dictionary: dictionaries.sum::<f64>() / all,
            per_row: (all - fixed) / rows as f64,
            per_row_group: fixed / chunks.len() as f64,
        }
    }

    fn per_row(self, row_group_rows: u64) -> f64 {
        self.per_row + self.per_row_group / row_group_rows as f64
    }
}

/// Encodes each set of rows, in row groups of at most the size that it comes with. Returns the bytes by column and set.
/// A column's chunks share their choices of encoding, so they are encoded in turn: only then do their sizes repeat
/// exactly.
fn trial(
    options: &RewriteOptions<'_>,
    batch: &Batch<'_>,
    sets: &[(&[RowId], u64, &Encoding<'_>)],
) -> Result<Vec<Vec<Bytes>>, Failure> {
    let spill_buffer = SpillBuffer::unbounded();
    let measure = |column: &Column<'_>, leaf: usize| {
        let of_set = |&(rows, size, how): &(&[RowId], u64, &Encoding<'_>)| {
            let encode = |cut| batch.encode_chunk(column, leaf, rows, &Cut::new(cut, &spill_buffer), how);
            let chunks: Vec<_> =
                RowGroupRows::at_most(size).cut(0..rows.len()).map(encode).collect::<Result<_, _>>()?;
            Ok(Bytes::of(&chunks, rows.len()))
        };
        sets.iter().map(of_set).collect::<Result<Vec<_>, Failure>>()
    };
    let of_leaf = |leaf: usize| match options.order.iter().position(|key| key.leaf == leaf) {
        Some(key) => measure(&batch.keys[key], leaf),
        None => measure(&batch.decode(leaf)?, leaf),
    };
    let leaves = 0..options.schema.leaves.len();
    if leaves.clone().map(|leaf| batch.column_memory_size(leaf)).sum::<u64>() > options.memory / 2 {
        return leaves.map(of_leaf).collect();
    }
    options
        .pool
        .install(|| leaves.into_par_iter().with_max_len(1).map(of_leaf).collect::<Vec<_>>())
        .into_iter()
        .collect()
}

/// Does what [`slices_of`] does, within the rewrite's memory: footers can show rows to be far larger than the files'
/// sizes did.
pub(crate) fn sample(
    options: &RewriteOptions<'_>,
    picks: &[Pick],
    inputs: &BTreeMap<usize, Input>,
) -> Vec<(u64, Slice)> {
    let mut sample = slices_of(picks, inputs);
    memory_size::thin(options, &mut sample);
    sample
}

/// Estimates the rewrite of a group of `rows` rows in `bytes` bytes. `inputs` holds the files that `picks` name.
pub fn predict(
    options: &RewriteOptions<'_>,
    picks: &[Pick],
    inputs: &BTreeMap<usize, Input>,
    rows: u64,
    bytes: u64,
) -> Result<Estimate, Failure> {
    let Some(input) = inputs.values().next() else {
        return Ok(Estimate::unchanged(options.schema.encoded.len() as u64 + TAG_BYTES));
    };
    let mut prediction = match of_sample(options, sample(options, picks, inputs), inputs, rows) {
        Ok(Some((prediction, _))) => prediction,
        Err(failure) if !failure.is_oversized_sample() => return Err(failure),
        _ => return Ok(Estimate::unchanged(bytes)),
    };
    let per_file = (options.schema.encoded.len() + input.footer.key_bytes()) as u64 + TAG_BYTES;
    prediction.bytes += per_file * sizing::file_count(prediction.bytes, options.layout.target_size);
    Ok(prediction)
}

/// Returns the bytes that a row would take in each column's dictionary and in its pages, in a group of so many `rows`.
/// Returns `None` if the sample cannot be tried.
pub fn by_column(
    options: &RewriteOptions<'_>,
    picks: &[Pick],
    inputs: &BTreeMap<usize, Input>,
    rows: u64,
) -> Option<ByColumn> {
    Some(of_sample(options, sample(options, picks, inputs), inputs, rows).ok()??.1)
}

/// Estimates a group of `rows` rows from a sample. It also returns the bytes of a row, by column.
fn of_sample(
    options: &RewriteOptions<'_>,
    sample: Vec<(u64, Slice)>,
    inputs: &BTreeMap<usize, Input>,
    rows: u64,
) -> Result<Option<(Estimate, ByColumn)>, Failure> {
    let slices: Vec<_> = sample.iter().map(|(_, slice)| slice.clone()).collect();
    let sampled = slice::total_rows(&slices);
    if sampled == 0 {
        return Ok(None);
    }
    let extras =
        InheritedColumnData::of(options, &Vec::from_iter(inputs.iter().map(|(&index, input)| (index, input))))?;
    // Trying encodings as long as the whole group could afford would take longer than the sample itself.
    let how = Encoding::for_output(options, &extras, rows.min(8 * sampled));
    let for_spill = Encoding::for_spill(options, 0);
    let batch = Batch::open(options, slices.clone(), false)?;
    let sorted = sort::sorted_rows(&batch);
    let (sparse, dense) = if options.order.is_empty() || rows <= sampled {
        Default::default()
    } else {
        thinned(&batch, &sample, &sorted)
    };
    // Spilled rows are not sorted yet.
    let unsorted: Vec<_> = batch.ids_from(0).take(sorted.len().div_ceil(8)).collect();
    let mut sets = vec![(&sorted[..], sampled, &how), (&unsorted[..], sampled, &for_spill)];
    sets.extend(
        [(&sparse[..], sampled, &how), (&dense[..], sampled, &how)].into_iter().filter(|set| !set.0.is_empty()),
    );
    let mut columns = trial(options, &batch, &sets)?;

    let total = |columns: &[Vec<Bytes>], set: usize, size: u64| {
        (columns.iter().map(|column| column[set].per_row(size)).sum::<f64>() * rows as f64) as u64
    };
    let size =
        RowGroupRows::choose(options.layout, &options.schema.leaves, rows, total(&columns, 0, sampled), u64::MAX);
    if size.rows < sampled * 3 / 4 {
        let smaller = trial(options, &batch, &[(&sorted, size.rows, &how)])?;
        columns.iter_mut().zip(smaller).for_each(|(column, smaller)| column[0] = smaller[0]);
    }
    // A clustering brings the first key's like values together only as far as its share of the splits goes.
    let axes = if order::is_clustered(options.order) { options.order.len() as f64 } else { 1.0 };
    let density = size.rows as f64 * (rows as f64 / size.rows as f64).powf(1.0 / axes);
    let steps = (density / sampled as f64).log(sampled as f64 / sparse.len() as f64);
    if !sparse.is_empty() {
        for column in &mut columns {
            let gain = column[2].per_row(sparse.len() as u64) - column[3].per_row(sparse.len() as u64);
            column[0].per_row = (column[0].per_row - steps * gain).clamp(0.0, 1.25 * column[0].per_row);
        }
    }
    // Row groups that are copied stay the size that they are. With a sort, few keep their rows together.
    let copied = || {
        slices.iter().filter(|slice| options.order.is_empty() && copy::is_worth_copying(options, &slice.stored, size))
    };
    let (copied_rows, copied_bytes) = copied().fold((0, 0), |(rows, bytes), slice| {
        (rows + slice.len(), bytes + slice.share(slice.stored.chunks.iter().map(|chunk| chunk.length).sum()))
    });
    let scale = rows as f64 / sampled as f64;
    let whole: Vec<_> = slices.iter().map(|slice| Slice { rows: 0..slice.stored.rows, ..slice.clone() }).collect();
    let encoded = total(&columns, 0, size.rows) as f64 * (1.0 - copied_rows as f64 / sampled as f64);
    let prediction = Estimate {
        bytes: (encoded + copied_bytes as f64 * scale) as u64,
        spilled: total(&columns, 1, unsorted.len() as u64),
        load: Load::of(options, &whole).scaled(rows as f64 / slice::total_rows(&whole) as f64),
    };
    let parts =
        |bytes: Bytes| [bytes.in_dictionary, 1.0 - bytes.in_dictionary].map(|share| share * bytes.per_row(size.rows));
    Ok(Some((prediction, columns.iter().map(|column| parts(column[0])).collect())))
}

/// Returns the sorted rows of every fourth stretch; and as many of all the stretches, in runs of neighbours. Both or
/// neither are empty.
fn thinned(batch: &Batch<'_>, sample: &[(u64, Slice)], sorted: &[RowId]) -> (Vec<RowId>, Vec<RowId>) {
    let in_sparse =
        sample.iter().flat_map(|(stretch, slice)| std::iter::repeat_n(stretch % 4 == 0, slice.len() as usize));
    let in_sparse: Vec<_> = in_sparse.collect();
    let sparse: Vec<_> = sorted.iter().copied().filter(|&id| in_sparse[batch.arrival_of(id) as usize]).collect();
    if !(1..sorted.len() / 2).contains(&sparse.len()) {
        return Default::default();
    }
    let run = sparse.len().div_ceil(32);
    let dense = sorted.chunks(sorted.len().div_ceil(32)).flat_map(|part| &part[..run.min(part.len())]);
    (sparse, dense.copied().collect())
}

/// The approximate number of bytes that our tag and the rest of a footer's fixed part take.
const TAG_BYTES: u64 = 700;
