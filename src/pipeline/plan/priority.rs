//! Spends a budget of input bytes on the work that gains most for its cost.

use lakepress_core::units::MIB;

use crate::model::summary::Counts;

/// The lease and the journal of a partition take about as long as rewriting this many bytes.
const FIXED_COST: u64 = 16 * MIB;
/// A scan reads about this many bytes in the time that it takes to open a file.
const BYTES_PER_FILE: u64 = 8 * MIB;
/// This many doublings are enough for any work to outrank any other.
const MAX_DOUBLINGS: u32 = 32;

/// Returns the priority of some work: the files that a scan is spared for each byte that must be rewritten. Splitting
/// and sorting count for a little. The priority doubles with each run that has deferred the work, or a stream of small
/// jobs would starve a large one.
pub fn priority(counts: &Counts, waits: u32) -> f64 {
    let saved = counts.bytes_in.saturating_sub(counts.bytes_out) as f64 / BYTES_PER_FILE as f64;
    let gain = counts.files_in.abs_diff(counts.files_out).max(1) as f64 + saved;
    gain / (counts.bytes_in + FIXED_COST) as f64 * 2f64.powi(waits.min(MAX_DOUBLINGS) as i32)
}

/// The part of a budget of input bytes that is not spent yet.
#[derive(Clone, Copy, Debug)]
pub struct ByteBudget {
    pub bytes: u64,
    /// True until some bytes are spent. Until then any amount is accepted, or no run would ever do a group larger than
    /// its budget.
    pub is_untouched: bool,
}

impl ByteBudget {
    pub fn new(bytes: Option<u64>) -> Self {
        Self { bytes: bytes.unwrap_or(u64::MAX), is_untouched: true }
    }

    pub fn covers(&self, bytes: u64) -> bool {
        self.is_untouched || bytes <= self.bytes
    }

    pub fn spend(&mut self, bytes: u64) {
        self.bytes = self.bytes.saturating_sub(bytes);
        if bytes > 0 {
            self.is_untouched = false;
        }
    }

    /// Spends the bytes if the budget covers them, and returns true if it did.
    pub fn try_spend(&mut self, bytes: u64) -> bool {
        let is_covered = self.covers(bytes);
        if is_covered {
            self.spend(bytes);
        }
        is_covered
    }
}
