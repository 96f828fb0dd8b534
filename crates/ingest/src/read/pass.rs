//! Defines a pass, and the state that all its threads share.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use lakepress_core::error::{Error, Result};
use lakepress_core::spill::Source;
use lakepress_core::units::MIB;
use rayon::ThreadPool;
use tokio_util::sync::CancellationToken;

use crate::infer::Assumed;
use crate::infer::schema::InferredSchema;
use crate::partition::partitioner::Partitioner;
use crate::settings::Conversion;

/// Gives a pass access to the sources, by their indexes.
pub trait SourceProvider: Sync {
    fn size(&self, source: usize) -> u64;

    /// Returns the names and values of the source's `key=value` folders.
    fn folders(&self, source: usize) -> Vec<(String, Option<String>)>;

    /// Returns the range of the source's decompressed bytes that holds the rows to read.
    fn part(&self, source: usize) -> Range<u64>;

    /// Opens each of the sources, in order. If `is_sample` is true, only their starts will be read.
    fn open(&self, sources: Range<usize>, is_sample: bool) -> Box<dyn Iterator<Item = Result<Arc<dyn Source>>> + '_>;

    /// Reports that a source has been read.
    fn advance(&self, source: usize);
}

/// The schema by which a pass builds rows, and the partitioner that takes them.
pub struct RowTarget<'a> {
    pub inferred: &'a InferredSchema,
    pub partitioner: &'a Partitioner<'a>,
    /// True if a value that does not fit makes a bad row. Otherwise it only shows that the schema is wrong.
    pub is_final: bool,
}

/// One reading of some sources.
pub struct Pass<'a> {
    pub conversion: &'a Conversion,
    pub provider: &'a dyn SourceProvider,
    pub urls: &'a [String],
    pub assumed: &'a Assumed,
    /// This is `None` if the pass builds no rows, and only gathers observations.
    pub building: Option<RowTarget<'a>>,
    pub pool: &'a ThreadPool,
    pub memory: u64,
    pub stop: &'a CancellationToken,
    /// True once the schema has turned out wrong. The pass goes on, for its observations.
    pub is_schema_wrong: AtomicBool,
}

impl<'a> Pass<'a> {
    /// Returns `None` if the pass builds no rows, or has stopped because the schema is wrong.
    pub(crate) fn building(&self) -> Option<&RowTarget<'a>> {
        if self.is_schema_wrong.load(Relaxed) { None } else { self.building.as_ref() }
    }

    pub(crate) fn is_final(&self) -> bool {
        self.building.as_ref().is_some_and(|building| building.is_final)
    }

    pub(crate) fn mark_schema_wrong(&self) {
        self.is_schema_wrong.store(true, Relaxed);
    }

    pub(crate) fn check_stop(&self) -> Result<()> {
        if self.stop.is_cancelled() { Err(Error::interrupted()) } else { Ok(()) }
    }

    /// Returns how many bytes of rows a thread holds before it partitions them. It needs several times as much while it
    /// does.
    pub fn flush_bytes(&self) -> usize {
        (self.memory / 8 / self.pool.current_num_threads() as u64).clamp(MIB, 32 * MIB) as usize
    }

    pub(crate) fn longest_row(&self) -> usize {
        (self.memory / 16).clamp(4 * MIB, 256 * MIB) as usize
    }
}
