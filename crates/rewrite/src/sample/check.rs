//! Looks into a file's pages, and writes nothing.

use lakepress_core::error::Error;

use crate::read::batch::Batch;
use crate::read::input::Input;
use crate::read::memory_size;
use crate::read::options::{Failure, RewriteOptions};
use crate::read::slice::Slice;
use crate::sort;

/// Decodes every value of a file, and keeps none.
pub fn check_readable(options: &RewriteOptions<'_>, input: &Input) -> Result<(), Error> {
    let read = |slices| {
        let batch = Batch::open(options, slices, false)?;
        (0..options.schema.leaves.len()).try_for_each(|leaf| batch.decode(leaf).map(drop))
    };
    let batches = memory_size::batches(options, input.slices(0).collect(), options.memory / 2);
    batches.and_then(|batches| batches.into_iter().try_for_each(read)).map_err(Failure::into_error)
}

/// Returns true if a sample of a file's rows, from the front of several row groups, is in the order of `options`.
pub fn is_in_order(options: &RewriteOptions<'_>, input: &Input) -> Result<bool, Error> {
    const ROW_GROUPS: usize = 8;
    const ROWS: u64 = 8192;
    let front = |slice: Slice| ((), Slice { rows: 0..slice.len().min(ROWS), ..slice });
    let step = input.footer.row_groups.len().div_ceil(ROW_GROUPS).max(1);
    let mut sample = input.slices(0).step_by(step).map(front).collect();
    memory_size::thin(options, &mut sample);
    let sample = sample.into_iter().map(|((), slice)| slice).collect();
    // The sort is stable, so it moves nothing that is in order.
    match Batch::open(options, sample, false) {
        Ok(batch) => Ok(sort::sorted_rows(&batch).is_sorted()),
        Err(failure) if failure.is_oversized_sample() => Ok(true),
        Err(failure) => Err(failure.into_error()),
    }
}
