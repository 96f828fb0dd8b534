//! Takes deleted rows out of the inputs, before anything else sees them.
//!
//! The rows that are left of a row group go to the spill buffer. They are hashed as they are read from the input, so
//! the proof covers this step too, though not the choice of rows.

use std::sync::Arc;

use hashbrown::HashMap;
use lakepress_core::error::{Error, Kind};
use lakepress_core::spill::SpillBuffer;

use super::memory::{Load, quick_batch};
use super::spill;
use crate::column::checksum::Digest;
use crate::column::ids_of;
use crate::read::batch::Batch;
use crate::read::input::Input;
use crate::read::memory_size;
use crate::read::options::{Failure, RewriteOptions};
use crate::read::slice::{self, Slice};
use crate::sizing::RowGroupRows;
use crate::write::batch::Cut;
use crate::write::encode::Encoding;

/// Returns all the rows that stay, in their order, and the digest of those that went to the spill buffer.
pub fn drop_deleted_rows(
    options: &RewriteOptions<'_>,
    inputs: &[Input],
    spill_buffer: &SpillBuffer,
    predicted_bytes: u64,
    is_hashed: bool,
) -> Result<(Vec<Slice>, Digest), Failure> {
    // The row groups that lose some of their rows, each with its file's mask and its first row's position in that file.
    let mut slices = Vec::new();
    let mut masks = HashMap::new();
    let mut expected = 0;
    for (index, input) in inputs.iter().enumerate() {
        let mut start = 0;
        for slice in input.slices(index) {
            let rows = slice.len();
            let before = |row: u64| row.checked_sub(1);
            let rank = |row| input.deleted.as_ref().zip(before(row)).map_or(0, |(deleted, row)| deleted.rank(row));
            let lost = rank(start + rows) - rank(start);
            if let Some(deleted) = &input.deleted
                && (1..rows).contains(&lost)
            {
                masks.insert(Arc::as_ptr(&slice.stored), (deleted, start));
            }
            if lost < rows {
                slices.push(slice);
            }
            start += rows;
        }
        expected += start.saturating_sub(input.deleted.as_ref().map_or(0, |deleted| deleted.len()));
    }
    let mask_of = |slice: &Slice| masks.get(&Arc::as_ptr(&slice.stored));
    let options = &RewriteOptions { order: &[], ..*options };
    let mut kept = Vec::new();
    let mut digest = Digest::default();
    for stretch in slices.chunk_by(|a, b| mask_of(a).is_some() == mask_of(b).is_some()) {
        if mask_of(&stretch[0]).is_none() {
            kept.extend_from_slice(stretch);
            continue;
        }
        let load = Load::measured(options, stretch, predicted_bytes)?;
        let shares = load.shares(options, 0);
        let how = Encoding::for_spill(options, load.rows);
        for slices in memory_size::batches(options, stretch.to_vec(), shares.room.min(4 * quick_batch(load.weight)))? {
            let batch = Batch::open(options, slices, is_hashed)?.for_some_rows();
            let mut rows = Vec::new();
            for (block, slices) in batch.blocks.iter().enumerate() {
                let mut ids = ids_of(block, batch.block_rows[block]);
                for (slice, (deleted, start)) in slices.iter().filter_map(|slice| Some((slice, mask_of(slice)?))) {
                    let positions = slice.rows.clone().zip(&mut ids);
                    rows.extend(positions.filter(|(row, _)| !deleted.contains(start + row)).map(|(_, id)| id));
                }
            }
            let cuts = RowGroupRows::at_most(shares.row_groups.rows).cut(0..rows.len());
            let cuts: Vec<_> = cuts.map(|rows| Cut::new(rows, spill_buffer)).collect();
            let (row_groups, of_batch) = batch.encode(&rows, &cuts, &how, 0.0)?;
            kept.extend(row_groups.into_iter().map(spill::as_slice));
            digest += of_batch;
        }
    }
    match slice::total_rows(&kept) {
        rows if rows == expected => Ok((kept, digest)),
        rows => {
            Err(Error::new(Kind::Proof, format!("the deletes should leave {expected} rows, and left {rows}")).into())
        }
    }
}
