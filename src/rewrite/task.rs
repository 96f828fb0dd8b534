//! What every step of one rewrite shares.

use std::sync::Arc;

use rayon::ThreadPool;
use tokio_util::sync::CancellationToken;

use super::format::footer::Footer;
use super::slice::Slice;
use crate::config::Layout;
use crate::error::{Error, Result};
use crate::model::order::SortKey;
use crate::model::schema::Schema;
use crate::scratch::Source;

/// A file to be read, with its footer.
#[derive(Clone)]
pub struct Input {
    pub source: Arc<dyn Source>,
    pub footer: Arc<Footer>,
}

impl Input {
    /// Its row groups. `index` is what a [`Failure`] calls it.
    pub fn slices(&self, index: usize) -> impl Iterator<Item = Slice> {
        self.footer
            .row_groups
            .iter()
            .map(move |group| Slice::whole(Some(index), group.rows, group.chunks.clone(), vec![self.source.clone()]))
    }
}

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
    pub order: &'a [SortKey],
    pub layout: &'a Layout,
    /// The bytes that the rewrite may hold at once.
    pub memory: u64,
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

    /// A page is held as read, decompressed and decoded, all at once.
    pub fn page_limit(&self) -> usize {
        (self.memory / 4).clamp(8 << 20, 1 << 30) as usize
    }
}
