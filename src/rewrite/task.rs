//! What every step of one rewrite shares.

use rayon::ThreadPool;
use tokio_util::sync::CancellationToken;

use super::slice::Slice;
use crate::config::Layout;
use crate::error::{Error, Result};
use crate::model::order::SortKey;
use crate::model::schema::{Meaning, Schema};

#[derive(Debug)]
pub enum Failure {
    /// These inputs cannot be read. Without them the rewrite may succeed.
    Inputs(Vec<(usize, Error)>),
    Other(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

#[derive(Clone, Copy)]
pub struct Task<'a> {
    pub pool: &'a ThreadPool,
    pub schema: &'a Schema,
    pub meaning: &'a Meaning,
    pub order: &'a [SortKey],
    pub layout: &'a Layout,
    /// The bytes that the rewrite may hold at once.
    pub memory: u64,
    /// The most that one page may take. A trial has less memory than its run, but must read the same pages.
    pub page_limit: usize,
    pub stop: &'a CancellationToken,
    /// Told of progress, in rows.
    pub advance: &'a (dyn Fn(f64) + Sync),
}

impl Task<'_> {
    pub fn threads(&self) -> usize {
        self.pool.current_num_threads()
    }

    pub fn check_stop(&self) -> Result<()> {
        if self.stop.is_cancelled() { Err(Error::interrupted()) } else { Ok(()) }
    }

    pub fn weight(&self, slice: &Slice) -> u64 {
        slice.weight(&self.schema.leaves, self.order)
    }
}
