//! Predicts a group's output bytes from a trial rewrite of a sample.
//!
//! Sorting brings like values together, and the more rows there are, the closer they get. A sample
//! understates that. So a sorted trial also measures what four times the density gains for each
//! column, and carries that gain on to the size of the group.

use std::collections::BTreeMap;

use super::batch::Batch;
use super::encode::{Encoding, Extras};
use super::input::Input;
use super::sizing::{self, DEFAULT_ROW_GROUP_ROWS, RowGroupRows};
use super::slice::{self, Slice};
use super::task::{Failure, Task};
use crate::model::file::DataFile;
use crate::scratch::Shelf;

const STRETCHES: u64 = 16;
const MAX_SAMPLE_BYTES: u64 = 48 << 20;

/// Rows of one file that belong to the sample.
#[derive(Clone, Copy, Debug)]
pub struct Pick {
    pub file: usize,
    first_row: u64,
    rows: u64,
    stretch: u64,
}

/// Evenly spaced stretches of rows that together fill a row group, within `memory` and about `most` stored bytes.
pub fn pick(files: &[DataFile], memory: u64, most: u64) -> Vec<Pick> {
    let rows: u64 = files.iter().map(|file| file.facts.rows).sum();
    let bytes: u64 = files.iter().map(|file| file.facts.uncompressed.max(file.entry.size)).sum();
    let affordable = (MAX_SAMPLE_BYTES.min(memory / 4) as f64 * rows as f64 / bytes.max(1) as f64) as u64;
    let stored: u64 = files.iter().map(|file| file.entry.size).sum();
    let affordable = affordable.min((most as f64 * rows as f64 / stored.max(1) as f64) as u64);
    let rows_by_file: Vec<_> = files.iter().map(|file| file.facts.rows).collect();
    pick_rows(&rows_by_file, DEFAULT_ROW_GROUP_ROWS.min(affordable).max(1).min(rows))
}

/// `wanted` rows, of files that have these many each.
pub fn pick_rows(files: &[u64], wanted: u64) -> Vec<Pick> {
    let rows: u64 = files.iter().sum();
    let mut picks = Vec::new();
    let (mut file, mut file_start) = (0, 0);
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

/// The slices of the picks, each with its stretch. Reaching a row means walking through its row group,
/// so in a source where that is dear the rows at the group's front stand in for it.
fn slices_of(picks: &[Pick], inputs: &BTreeMap<usize, Input>) -> Vec<(u64, Slice)> {
    let mut unused: BTreeMap<usize, Vec<Slice>> =
        inputs.iter().map(|(&file, input)| (file, input.slices(file).collect())).collect();
    let mut slices = Vec::new();
    for pick in picks {
        let (mut start, mut wanted) = (0, pick.rows);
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

/// The bytes that each column takes for a row, in row groups of at most `size` rows.
fn trial(task: &Task<'_>, extras: &Extras, slices: Vec<Slice>, size: u64) -> Result<Vec<f64>, Failure> {
    let (shelf, leaves) = (Shelf::unbounded(), task.schema.leaves.len());
    let batch = Batch::open(task, slices, false)?;
    let rows = batch.sorted_rows();
    let cuts: Vec<_> = RowGroupRows::at_most(size).cut(0..rows.len()).collect();
    let mut how = Encoding::for_output(task, extras, &shelf);
    how.is_serial = true;
    let (row_groups, _) = batch.encode(&rows, &cuts, &how, 0.0)?;
    let per_row = |leaf: usize| {
        row_groups.iter().map(|row_group| row_group.chunks[leaf].size_in_file()).sum::<u64>() as f64 / rows.len() as f64
    };
    Ok((0..leaves).map(per_row).collect())
}

/// As [`slices_of`], within the task's memory: footers can show rows to be far heavier than the files' sizes did.
pub(super) fn sample(task: &Task<'_>, picks: &[Pick], inputs: &BTreeMap<usize, Input>) -> Vec<(u64, Slice)> {
    let mut sample = slices_of(picks, inputs);
    let weight: u64 = sample.iter().map(|(_, slice)| task.weight(slice)).sum();
    let thinning = weight.div_ceil(task.memory / 2).max(1);
    for (_, slice) in &mut sample {
        slice.rows.end = slice.rows.start + slice.len() / thinning;
    }
    sample.retain(|(_, slice)| slice.len() > 0);
    sample
}

/// The bytes of all the outputs of a group of `rows`. `inputs` holds the files that `picks` name.
pub fn predict(task: &Task<'_>, picks: &[Pick], inputs: &BTreeMap<usize, Input>, rows: u64) -> Result<u64, Failure> {
    let sample = sample(task, picks, inputs);
    let every = |step: u64| -> Vec<Slice> {
        sample.iter().filter(|(stretch, _)| stretch % step == 0).map(|(_, slice)| slice.clone()).collect()
    };
    let sampled = slice::total_rows(&every(1));
    let Some(input) = inputs.values().next() else { return Ok(task.schema.encoded.len() as u64 + TAG_BYTES) };
    if sampled == 0 {
        return Ok(inputs.values().map(|input| input.source.size()).sum());
    }

    let extras = &Extras::of(task, &Vec::from_iter(inputs.iter().map(|(&index, input)| (index, input))))?;
    let total = |columns: &[f64]| (columns.iter().sum::<f64>() * rows as f64) as u64;
    let mut columns = trial(task, extras, every(1), sampled)?;
    let size = RowGroupRows::choose(task.layout, rows, total(&columns), u64::MAX).rows.min(sampled);
    if size < sampled * 3 / 4 {
        columns = trial(task, extras, every(1), size)?;
    }
    let sparse_rows = slice::total_rows(&every(4));
    if !task.order.is_empty() && rows > sampled && (1..sampled / 2).contains(&sparse_rows) {
        let size = size.min(sparse_rows);
        let (dense, sparse) = (trial(task, extras, every(1), size)?, trial(task, extras, every(4), size)?);
        let steps = (rows as f64 / sampled as f64).log(sampled as f64 / sparse_rows as f64);
        for (bytes, (dense, sparse)) in columns.iter_mut().zip(dense.iter().zip(sparse)) {
            *bytes = (*bytes - steps * (sparse - dense)).clamp(0.0, 1.25 * *bytes);
        }
    }
    let per_file = (task.schema.encoded.len() + input.footer.key_bytes()) as u64 + TAG_BYTES;
    Ok(total(&columns) + per_file * sizing::file_count(total(&columns), task.layout.target_size))
}

/// About what our tag and the rest of a footer's fixed part take.
const TAG_BYTES: u64 = 700;
