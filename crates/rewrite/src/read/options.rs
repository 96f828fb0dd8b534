//! Defines the options that every step of one rewrite shares, and the ways in which it can fail.

use lakepress_core::bloom::BloomDefault;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::layout::Layout;
use lakepress_core::order::SortKey;
use lakepress_core::schema::{KeyValueMetadata, Leaf, Schema};
use rayon::ThreadPool;
use tokio_util::sync::CancellationToken;

use super::slice::Slice;

#[derive(Debug)]
pub enum Failure {
    /// These inputs cannot be read. Without them the rewrite may succeed.
    Inputs(Vec<(usize, Error)>),
    /// Pages that were copied failed the proof, whose reader is stricter than ours. Encoding them may succeed.
    Copy,
    Other(Error),
}

impl Failure {
    /// Builds the failure for faults in reading a column, each with its input. A fault that is not an input's own
    /// outranks the rest.
    pub(crate) fn of(faults: Vec<(Option<usize>, Error)>, leaf: &Leaf) -> Self {
        let blame = |(input, error): (Option<usize>, Error)| match input {
            Some(input) if matches!(error.kind, Kind::Corrupt | Kind::Unsupported) => {
                Ok((input, error.within(format_args!("column \"{}\"", leaf.name()))))
            }
            _ => Err(error),
        };
        faults.into_iter().map(blame).collect::<Result<_>>().map_or_else(Self::Other, Self::Inputs)
    }

    /// Returns the first error, for a caller that has no way round the failure.
    pub fn into_error(self) -> Error {
        match self {
            Self::Inputs(mut faults) => faults.swap_remove(0).1,
            Self::Copy => Error::corrupt("its pages cannot be copied"),
            Self::Other(error) => error,
        }
    }

    /// Returns true if a sample was given up because it decodes to too many bytes.
    pub fn is_oversized_sample(&self) -> bool {
        matches!(self, Self::Other(error) if error.is(Kind::OversizedSample))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

#[derive(Clone, Copy)]
pub struct RewriteOptions<'a> {
    pub pool: &'a ThreadPool,
    pub schema: &'a Schema,
    pub key_value_metadata: &'a KeyValueMetadata,
    pub order: &'a [SortKey],
    pub layout: &'a Layout,
    /// The table's own bloom filter settings, which hold where the layout leaves the filters open.
    pub bloom_defaults: &'a [BloomDefault],
    /// The bytes that the rewrite may hold at once.
    pub memory: u64,
    /// The most that one page may take. A trial has less memory than its run, but must read the same pages.
    pub page_limit: usize,
    /// True if row groups that would do as they are may be copied.
    pub may_copy: bool,
    pub stop: &'a CancellationToken,
    /// A callback that is told of progress, in rows.
    pub advance: &'a (dyn Fn(f64) + Sync),
}

impl RewriteOptions<'_> {
    /// Returns the bytes of the buffers that the threads keep: gathered cells, pages, and the codecs' state.
    pub fn thread_memory(&self) -> u64 {
        self.threads() as u64 * (24 << 20)
    }

    pub fn threads(&self) -> usize {
        self.pool.current_num_threads()
    }

    pub fn check_stop(&self) -> Result<()> {
        if self.stop.is_cancelled() { Err(Error::interrupted()) } else { Ok(()) }
    }

    pub fn memory_size(&self, slice: &Slice) -> u64 {
        slice.memory_size(&self.schema.leaves, self.order)
    }

    pub fn total_memory_size(&self, slices: &[Slice]) -> u64 {
        slices.iter().map(|slice| self.memory_size(slice)).sum()
    }
}
