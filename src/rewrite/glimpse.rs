//! What `advise` reads of files: their statistics, and some columns of evenly spread rows.

use std::collections::BTreeMap;

use super::batch::Batch;
use super::column::{RowId, row_ids};
use super::format::detail::{self, BOUND_BYTES, RowGroupDetail};
use super::input::Input;
use super::inspect::Inspector;
use super::task::{Failure, Task};
use super::{collate, slice, weigh};
use crate::error::Result;
use crate::model::value::Value;

/// The bytes of a file's footer, and its row groups.
pub fn footer(input: &Input) -> Result<(u64, Vec<RowGroupDetail>)> {
    let tail = Inspector::tail_of(&*input.source)?;
    Ok((tail.len() as u64, detail::read(&tail, input.source.size())?))
}

/// For each of the `leaves`, its values in the same rows: about `wanted` of them, from row groups of at most `most` rows in all.
pub fn values(
    task: &Task<'_>,
    inputs: &BTreeMap<usize, Input>,
    leaves: &[usize],
    [wanted, most]: [u64; 2],
) -> Result<Vec<Vec<Option<Value>>>, Failure> {
    const PART_ROWS: u64 = 1 << 18;
    let slices = inputs.iter().flat_map(|(&index, input)| input.slices(index));
    let mut slices: Vec<_> = slices.flat_map(|slice| slice.split(PART_ROWS).collect::<Vec<_>>()).collect();
    let mut random = fastrand::Rng::with_seed(wanted);
    // At random, since a clustering repeats itself in steps of two.
    let step = slice::total_rows(&slices).div_ceil(most).max(1) as usize;
    slices = slices.chunks(step).map(|some| some[random.usize(..some.len())].clone()).collect();
    let (step, mut columns) =
        (slice::total_rows(&slices).div_ceil(wanted).max(1) as u32, vec![Vec::new(); leaves.len()]);
    for slices in weigh::batches(task, slices, task.memory / 2)? {
        let batch = Batch::open(task, slices, false)?;
        let picked: Vec<RowId> = row_ids(&batch.block_rows).filter(|_| random.u32(..step) == 0).collect();
        for (&leaf, values) in leaves.iter().zip(&mut columns) {
            let column = batch.decode(leaf)?;
            let value = |plain: &[u8]| collate::value(column.leaf.collation, &plain[..plain.len().min(BOUND_BYTES)]);
            values.extend(picked.iter().map(|&id| column.with_plain(id, |plain| plain.map(value))));
        }
    }
    Ok(columns)
}
