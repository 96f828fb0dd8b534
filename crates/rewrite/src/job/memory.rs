//! Decides how one rewrite shares out its memory.

use lakepress_core::units::MIB;
use rayon::prelude::*;

use crate::read::options::{Failure, RewriteOptions};
use crate::read::slice::Slice;
use crate::read::{memory_size, page_limiter};
use crate::sizing::RowGroupRows;

/// The most bytes that a row group may decode to. Readers decode a row group whole, and some cannot hold 2 GiB of one
/// column.
pub const MAX_DECODED: u64 = 1 << 30;

/// The size of a group's rows, decoded. Its fields are part of a plan's stored format.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct Load {
    pub rows: u64,
    /// The most memory that the rows take in a batch, in bytes.
    pub weight: u64,
    widest_column: u64,
    decoded: u64,
    largest_page: u64,
}

#[derive(Clone, Copy)]
pub struct Shares {
    pub row_groups: RowGroupRows,
    /// The most bytes that a batch may take.
    pub room: u64,
    /// The bytes that the threads need besides, for the chunks and the pages that they work on.
    pub for_threads: u64,
}

impl Load {
    pub fn of<'s>(options: &RewriteOptions<'_>, slices: impl IntoIterator<Item = &'s Slice>) -> Self {
        let leaves = &options.schema.leaves;
        slices.into_iter().fold(Self::default(), |load, slice| Self {
            rows: load.rows + slice.len(),
            weight: load.weight + options.memory_size(slice),
            widest_column: load.widest_column + slice.widest_column(leaves),
            decoded: load.decoded + slice.decoded_size(leaves),
            largest_page: load.largest_page.max(largest_page(options, slice)),
        })
    }

    /// Does what [`Self::of`] does. Where footers leave it in doubt whether the rows fit, the large row groups are
    /// profiled.
    pub fn measured(options: &RewriteOptions<'_>, slices: &[Slice], predicted_bytes: u64) -> Result<Self, Failure> {
        let load = Self::of(options, slices);
        if load.weight <= load.shares(options, predicted_bytes).room {
            return Ok(load);
        }
        let large = slices.par_iter().filter(|slice| 2 * largest_page(options, slice) > page_limiter::SMALL);
        // Pages of unknown size are read, so only as many at once as could be of the largest.
        let page_limiter = page_limiter::PageLimiter::new(options.memory / 2);
        let profile = |slice: &Slice| {
            let _permit = page_limiter.acquire(2 * largest_page(options, slice));
            memory_size::profile(options, &slice.stored).err()
        };
        // Looking on after a fault finds all the bad files in one attempt.
        let mut faults = Vec::new();
        for failure in options.pool.install(|| large.filter_map(profile).collect::<Vec<_>>()) {
            let Failure::Inputs(found) = failure else { return Err(failure) };
            faults.extend(found);
        }
        if !faults.is_empty() {
            return Err(Failure::Inputs(faults));
        }
        Ok(Self::of(options, slices))
    }

    /// Returns the load of rows of which only the memory size can be guessed.
    pub fn guessed(weight: u64) -> Self {
        Self { weight, ..Self::default() }
    }

    /// Returns a load of `factor` times as many rows like these.
    #[must_use]
    pub fn scaled(self, factor: f64) -> Self {
        let [rows, weight, widest_column, decoded] =
            [self.rows, self.weight, self.widest_column, self.decoded].map(|amount| (amount as f64 * factor) as u64);
        Self { rows, weight, widest_column, decoded, ..self }
    }

    pub fn shares(self, options: &RewriteOptions<'_>, predicted_bytes: u64) -> Shares {
        let threads = options.threads() as u64;
        let per_row = |amount: u64| amount.div_ceil(self.rows.max(1)).max(1);
        let bytes_per_row = 3 * per_row(self.widest_column);
        let most =
            ((options.memory / 4 / threads).min(1 << 30) / bytes_per_row).min(MAX_DECODED / per_row(self.decoded));
        let row_groups = RowGroupRows::choose(options.layout, &options.schema.leaves, self.rows, predicted_bytes, most);
        let chunks = threads * row_groups.rows.min(self.rows) * bytes_per_row;
        // Lists take more than their columns' memory sizes suggest. Where memory is ample, no thread should wait for
        // that.
        let chunks = chunks.max((2 * chunks).min(options.memory / 16));
        // Each thread may have a large page, as stored and decompressed. If memory is short, they take turns.
        let pages = (2 * self.largest_page * threads).min((2 * self.largest_page).max(options.memory / 4));
        let for_threads = options.thread_memory() + chunks.max(pages);
        Shares { row_groups, room: options.memory.saturating_sub(for_threads).max(options.memory / 4), for_threads }
    }

    /// Lowers the room for rows that must be split. Rows that are split into ranges are best worked on in small
    /// batches, which leaves memory for bytes that wait.
    pub fn narrowed(self, options: &RewriteOptions<'_>, shares: Shares) -> Shares {
        // A range may turn out larger than it was meant to be.
        let enough = 2 * quick_batch(self.weight);
        let is_narrowed = !options.order.is_empty() && self.weight > shares.room && 32 * self.largest_page <= enough;
        Shares { room: if is_narrowed { shares.room.min(enough) } else { shares.room }, ..shares }
    }

    /// Returns the memory with which these rows need no spill files.
    pub fn memory_wanted(self, options: &RewriteOptions<'_>, predicted_bytes: u64) -> u64 {
        self.weight + self.shares(options, predicted_bytes).for_threads + predicted_bytes + predicted_bytes / 8
    }
}

/// Returns the size of the batches in which rows that take this much memory are split. Smaller batches stay in the
/// cache, but each spills a row group for every range.
pub fn quick_batch(bytes: u64) -> u64 {
    const SPILLED_PER_RANGE: u64 = 8 * MIB;
    (bytes.isqrt() * SPILLED_PER_RANGE.isqrt()).max(96 * MIB)
}

fn largest_page(options: &RewriteOptions<'_>, slice: &Slice) -> u64 {
    (0..slice.stored.chunks.len()).map(|leaf| slice.stored.largest_page(leaf, options.page_limit)).max().unwrap_or(0)
}
