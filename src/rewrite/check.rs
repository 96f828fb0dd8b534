//! Looks into a file's pages, and writes nothing.

use super::batch::Batch;
use super::input::Input;
use super::slice::Slice;
use super::task::{Failure, Task};
use super::weigh;
use crate::error::Error;

/// Decodes every value of a file, and keeps none.
pub fn check_readable(task: &Task<'_>, input: &Input) -> Result<(), Error> {
    let read = |slices| {
        let batch = Batch::open(task, slices, false)?;
        (0..task.schema.leaves.len()).try_for_each(|leaf| batch.decode(leaf).map(drop))
    };
    let batches = weigh::batches(task, input.slices(0).collect(), task.memory / 2);
    batches.and_then(|batches| batches.into_iter().try_for_each(read)).map_err(Failure::into_error)
}

/// Whether a sample of a file's rows, from the front of several row groups, is in the task's order.
pub fn is_in_order(task: &Task<'_>, input: &Input) -> Result<bool, Error> {
    const ROW_GROUPS: usize = 8;
    const ROWS: u64 = 8192;
    let front = |slice: Slice| ((), Slice { rows: 0..slice.len().min(ROWS), ..slice });
    let step = input.footer.row_groups.len().div_ceil(ROW_GROUPS).max(1);
    let mut sample = input.slices(0).step_by(step).map(front).collect();
    weigh::thin(task, &mut sample);
    let sample = sample.into_iter().map(|((), slice)| slice).collect();
    // The sort is stable, so it moves nothing that is in order.
    match Batch::open(task, sample, false) {
        Ok(batch) => Ok(batch.sorted_rows().is_sorted()),
        Err(failure) if failure.is_overweight() => Ok(true),
        Err(failure) => Err(failure.into_error()),
    }
}
