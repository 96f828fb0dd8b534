//! Reads what `advise` needs of files: their statistics, and some columns of evenly spread rows.

use std::collections::BTreeMap;

use lakepress_core::error::Result;
use lakepress_core::value::Value;

use crate::column::{RowId, compare, row_ids};
use crate::format::chunk_stats::{self, BOUND_BYTES, RowGroupDetail};
use crate::read::batch::Batch;
use crate::read::file_metadata::FooterParser;
use crate::read::input::Input;
use crate::read::options::{Failure, RewriteOptions};
use crate::read::{memory_size, slice};

/// Returns the bytes of a file's footer, and its row groups.
pub fn footer(input: &Input) -> Result<(u64, Vec<RowGroupDetail>)> {
    let tail = FooterParser::tail_of(&*input.source)?;
    Ok((tail.len() as u64, chunk_stats::read(&tail, input.source.size())?))
}

/// Returns, for each of the `leaves`, its values in the same rows: about `wanted` of them, from row groups of at most
/// `most` rows in all.
pub fn values(
    options: &RewriteOptions<'_>,
    inputs: &BTreeMap<usize, Input>,
    leaves: &[usize],
    wanted: u64,
    most: u64,
) -> Result<Vec<Vec<Option<Value>>>, Failure> {
    const PART_ROWS: u64 = 1 << 18;
    let slices = inputs.iter().flat_map(|(&index, input)| input.slices(index));
    let mut slices: Vec<_> = slices.flat_map(|slice| slice.split(PART_ROWS).collect::<Vec<_>>()).collect();
    let mut random = fastrand::Rng::with_seed(wanted);
    // At random, since a clustering repeats itself in steps of two.
    let step = slice::total_rows(&slices).div_ceil(most).max(1) as usize;
    slices = slices.chunks(step).map(|some| some[random.usize(..some.len())].clone()).collect();
    let step = slice::total_rows(&slices).div_ceil(wanted).max(1) as u32;
    let mut columns = vec![Vec::new(); leaves.len()];
    for slices in memory_size::batches(options, slices, options.memory / 2)? {
        let batch = Batch::open(options, slices, false)?;
        let picked: Vec<RowId> = row_ids(&batch.block_rows).filter(|_| random.u32(..step) == 0).collect();
        for (&leaf, values) in leaves.iter().zip(&mut columns) {
            let column = batch.decode(leaf)?;
            let value = |plain: &[u8]| compare::value(column.leaf.collation, &plain[..plain.len().min(BOUND_BYTES)]);
            values.extend(picked.iter().map(|&id| column.with_plain(id, |plain| plain.map(value))));
        }
    }
    Ok(columns)
}
