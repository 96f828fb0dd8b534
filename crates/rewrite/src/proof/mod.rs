//! Reads finished outputs back with the `parquet` crate, and checks them against the inputs' digest.

pub mod arrow_checksum;
mod chunk;
mod footer;
mod order;

use std::sync::Arc;

use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::layout::Verify;
use lakepress_core::order::is_clustered;
use lakepress_core::spill::{Source, Stream};
use parquet::file::metadata::ParquetMetaData;
use rayon::prelude::*;

use crate::column::checksum::Digest;
use crate::column::compare::{self, RowKey};
use crate::format::page;
use crate::format::parquet_rs::guarded;
use crate::read::options::RewriteOptions;
use crate::read::page_limiter::PageLimiter;
use order::OrderCheck;

/// The share of a rewrite's progress that reading back stands for.
pub const EFFORT: f64 = 0.2;

const LONG_KEY: i64 = 64 << 10;

fn refuted(reason: impl std::fmt::Display) -> Error {
    Error::new(Kind::Proof, format!("the new files failed the proof: {reason}"))
}

pub struct Proof<'a> {
    /// The rewrite's options, with no order if the rows are clustered, since their files claim none.
    options: RewriteOptions<'a>,
    verify: Verify,
    digest: Digest,
    so_far: Option<Stretch>,
}

/// A run of neighbouring row groups that have been read.
struct Stretch {
    digest: Digest,
    first: RowKey,
    last: RowKey,
}

impl Stretch {
    fn followed_by(mut self, next: Self, options: &RewriteOptions<'_>) -> Result<Self> {
        if compare::compare_rows(options.order, &options.schema.leaves, &self.last, &next.first).is_gt() {
            return Err(refuted("two row groups are out of order"));
        }
        self.digest += next.digest;
        Ok(Self { last: next.last, ..self })
    }
}

impl<'a> Proof<'a> {
    pub fn new(options: &'a RewriteOptions<'a>, verify: Verify) -> Self {
        let options =
            RewriteOptions { order: if is_clustered(options.order) { &[] } else { options.order }, ..*options };
        Self { options, verify, digest: Digest::default(), so_far: None }
    }

    /// Takes the next files of the group, in order.
    pub fn read(&mut self, files: &[Arc<dyn Source>]) -> Result<()> {
        let options = &self.options;
        let files = files.iter().map(|source| Output::open(options, source.clone())).collect::<Result<Vec<_>>>()?;
        let row_groups: Vec<_> =
            files.iter().flat_map(|file| (0..file.metadata.num_row_groups()).map(move |index| (file, index))).collect();
        if self.verify == Verify::Counts {
            let rows: u64 =
                row_groups.iter().map(|(file, index)| file.metadata.row_group(*index).num_rows() as u64).sum();
            self.digest.rows += rows;
            (options.advance)(EFFORT * rows as f64);
            return Ok(());
        }
        // The rows that were rewritten have left memory, so all of it is free for pages.
        let page_limiter = PageLimiter::new(options.memory.saturating_sub(options.thread_memory()));
        let is_shared = row_groups.len() < 4 * options.threads();
        let read = |&(file, index): &(&Output, usize)| {
            read_row_group(options, &page_limiter, file, index, is_shared).map(Some)
        };
        let join = |a: Option<Stretch>, b: Option<Stretch>| match (a, b) {
            (Some(a), Some(b)) => a.followed_by(b, options).map(Some),
            (a, b) => Ok(a.or(b)),
        };
        // Each row group that is being read holds its first key and its last.
        let has_long_keys = row_groups.iter().any(|(file, index)| {
            let row_group = file.metadata.row_group(*index);
            options
                .order
                .iter()
                .any(|key| row_group.column(key.leaf).uncompressed_size() / row_group.num_rows().max(1) > LONG_KEY)
        });
        for some in row_groups.chunks(if has_long_keys { 1 } else { usize::MAX }) {
            let next = options.pool.install(|| some.par_iter().with_max_len(1).map(read).try_reduce(|| None, join))?;
            self.so_far = join(self.so_far.take(), next)?.map(|stretch| Stretch { first: Vec::new(), ..stretch });
        }
        self.digest = self.so_far.as_ref().map_or(self.digest, |stretch| stretch.digest);
        Ok(())
    }

    /// Fails unless the outputs hold the inputs' rows. `rows` is what the inputs' footers count, and `inputs` what was
    /// read from them.
    pub fn conclude(&self, rows: u64, inputs: Digest) -> Result<()> {
        if self.digest.rows != rows {
            Err(refuted(format!("they hold {} rows, and the old ones {rows}", self.digest.rows)))
        } else if self.verify == Verify::Full && self.digest != inputs {
            Err(refuted("their rows are not those of the old ones"))
        } else {
            Ok(())
        }
    }
}

/// Reads one row group back. If there are too few row groups to keep the threads busy, it `is_shared` among them by its
/// columns.
fn read_row_group(
    options: &RewriteOptions<'_>,
    page_limiter: &PageLimiter,
    file: &Output,
    index: usize,
    is_shared: bool,
) -> Result<Stretch> {
    let rows = usize::try_from(file.metadata.row_group(index).num_rows()).map_err(refuted)?;
    let read = |leaf_index: usize, totals: &mut [u64], order: Option<&mut OrderCheck>| {
        options.check_stop()?;
        let leaf = &options.schema.leaves[leaf_index];
        let chunk = file.metadata.row_group(index).column(leaf_index);
        let largest_page = (chunk.uncompressed_size() as u64)
            .max(page::slot_bytes(true) * chunk.num_values() as u64)
            .min(options.page_limit as u64);
        let _permit = page_limiter.acquire(2 * largest_page);
        guarded(|| chunk::check(file, index, leaf_index, leaf, totals, order))
            .map_err(|cause| refuted(format!("column \"{}\": {cause}", leaf.name())))
    };
    let mut totals = vec![0; rows];
    let mut order = OrderCheck::new(rows);
    for key in options.order {
        order.begin(*key, options.schema.leaves[key.leaf].collation);
        read(key.leaf, &mut totals, Some(&mut order))?;
    }
    let others: Vec<_> =
        (0..options.schema.leaves.len()).filter(|leaf| options.order.iter().all(|key| key.leaf != *leaf)).collect();
    let read_share = |leaves: &[usize]| {
        let mut totals = vec![0; rows];
        leaves.iter().try_for_each(|&leaf| read(leaf, &mut totals, None)).map(|()| totals)
    };
    if is_shared {
        let shares = others.par_chunks(others.len().div_ceil(2 * options.threads().min(4)).max(1)).map(read_share);
        for share in shares.collect::<Result<Vec<_>>>()? {
            totals.iter_mut().zip(share).for_each(|(total, term)| *total = total.wrapping_add(term));
        }
    } else {
        others.iter().try_for_each(|&leaf| read(leaf, &mut totals, None))?;
    }
    (options.advance)(EFFORT * rows as f64);
    let (first, last) = order.into_ends();
    Ok(Stretch { digest: Digest::of(&totals), first, last })
}

struct Output {
    bytes: Arc<Stream>,
    metadata: ParquetMetaData,
}

impl Output {
    fn open(options: &RewriteOptions<'_>, source: Arc<dyn Source>) -> Result<Self> {
        let metadata = footer::read(&source, options.schema).map_err(refuted)?;
        let columns = metadata.file_metadata().schema_descr().columns();
        let found =
            columns.iter().map(|column| (column.path().parts(), column.max_def_level(), column.max_rep_level()));
        if !found.eq(options
            .schema
            .leaves
            .iter()
            .map(|leaf| (&leaf.path[..], leaf.max_def.into(), leaf.max_rep.into())))
        {
            return Err(refuted("their schema is not that of the old ones"));
        }
        if metadata.file_metadata().num_rows()
            != metadata.row_groups().iter().map(|row_group| row_group.num_rows()).sum::<i64>()
        {
            return Err(refuted("a footer miscounts its rows"));
        }
        if footer::has_other_old_bounds(&*source)? {
            return Err(refuted("a chunk's two pairs of bounds differ"));
        }
        Ok(Self { bytes: Arc::new(Stream { source, offset: 0 }), metadata })
    }
}
