//! Cuts a stream of encoded row groups into files, writes them and reads them back.

use std::collections::VecDeque;
use std::sync::Arc;

use lakepress_core::error::{Error, Result};
use lakepress_core::spill::{Extent, Source};
use lakepress_core::text;
use rayon::prelude::*;

use super::encode::{EncodedRowGroup, InheritedColumnData};
use crate::format::MAGIC;
use crate::format::footer::{self, KeyValue, TRAILER};
use crate::format::footer_writer::{self, PlacedChunk, PlacedRowGroup};
use crate::key_value::{MergedKeys, Part};
use crate::proof::Proof;
use crate::read::options::RewriteOptions;
use crate::sizing;

/// The destination of the outputs.
pub trait Sink: Sync {
    /// Creates an empty file for the output with this index.
    fn create(&self, index: usize) -> Result<Extent>;

    /// Takes an output that is whole, and may be staged. It is not proven until the rewrite returns.
    fn written(&self, index: usize, file: Arc<dyn Source>) -> Result<()>;
}

/// A file is cut only while this many times the target size waits, so that the last ones can still be evened out.
const LOOKAHEAD: u64 = 4;
const FILES_AT_ONCE: usize = 8;

pub struct Outputs<'a> {
    options: &'a RewriteOptions<'a>,
    sink: &'a dyn Sink,
    keys: &'a MergedKeys<'a>,
    extras: &'a InheritedColumnData,
    max_files: usize,
    pub proof: Proof<'a>,
    waiting: VecDeque<EncodedRowGroup>,
    /// The number of rows in the files that are written.
    rows: u64,
    pub sizes: Vec<u64>,
}

impl<'a> Outputs<'a> {
    pub fn new(
        options: &'a RewriteOptions<'a>,
        sink: &'a dyn Sink,
        keys: &'a MergedKeys<'a>,
        extras: &'a InheritedColumnData,
        max_files: usize,
        proof: Proof<'a>,
    ) -> Self {
        Self { options, sink, keys, extras, max_files, proof, waiting: VecDeque::new(), rows: 0, sizes: Vec::new() }
    }

    /// Takes the next row groups, and writes the files that can be cut by now.
    pub fn add(&mut self, row_groups: Vec<EncodedRowGroup>, is_last: bool) -> Result<()> {
        self.waiting.extend(row_groups);
        let target = self.options.layout.target_size;
        let mut left: u64 = self.waiting.iter().map(EncodedRowGroup::size_in_file).sum();
        let mut files = Vec::new();
        // A group with no rows still gets a file, for its schema.
        let is_due = |this: &Self, count: usize| !this.waiting.is_empty() || this.sizes.len() + count == 0;
        while is_due(self, files.len()) && (is_last || left >= LOOKAHEAD * target) {
            let is_last_name = self.sizes.len() + files.len() + 1 >= self.max_files;
            if is_last_name && !is_last {
                break;
            }
            let count = if is_last_name { self.waiting.len() } else { self.next_file(left) };
            let file: Vec<_> = self.waiting.drain(..count).collect();
            left -= file.iter().map(EncodedRowGroup::size_in_file).sum::<u64>();
            files.push(file);
            if files.len() == FILES_AT_ONCE {
                self.emit(std::mem::take(&mut files), false)?;
            }
        }
        let is_only_file = is_last && self.sizes.len() + files.len() == 1;
        self.emit(files, is_only_file)
    }

    /// Returns how many of the waiting row groups, which come to `total` bytes, go into the next file.
    fn next_file(&self, total: u64) -> usize {
        let sizes = self.waiting.iter().map(EncodedRowGroup::size_in_file);
        let count = sizing::next_file(sizes, total, self.options.layout.target_size);
        let entries = self.waiting.iter().take(count).map(|group| group.size_in_footer(&self.options.schema.leaves));
        count.min(sizing::next_footer(entries))
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.sizes.is_empty()
    }

    fn emit(&mut self, files: Vec<Vec<EncodedRowGroup>>, is_only_file: bool) -> Result<()> {
        let first = self.sizes.len();
        let options = self.options;
        let sink = self.sink;
        let keys = self.keys;
        let categories = |leaf| self.extras.categories.get(&leaf).and_then(|categories| categories.count());
        let with_keys = |row_groups: Vec<EncodedRowGroup>| {
            let first_row = self.rows;
            let rows = row_groups.iter().map(|row_group| row_group.rows).sum();
            self.rows += rows;
            (
                keys.for_file(&Part { schema: options.schema, first_row, rows, is_only_file, categories: &categories }),
                row_groups,
            )
        };
        let files: Vec<_> = files.into_iter().map(with_keys).collect();
        let write_one = |(index, (key_values, row_groups)): (usize, (Vec<_>, Vec<_>))| {
            write(options, &key_values, keys.created_by(), &row_groups, sink.create(first + index)?)
        };
        let written: Vec<_> =
            options.pool.install(|| files.into_par_iter().enumerate().map(write_one).collect::<Result<_>>())?;
        for file in &written {
            sink.written(self.sizes.len(), file.clone())?;
            self.sizes.push(file.size());
        }
        self.proof.read(&written)
    }
}

fn write(
    options: &RewriteOptions<'_>,
    key_values: &[KeyValue],
    created_by: &str,
    row_groups: &[EncodedRowGroup],
    mut file: Extent,
) -> Result<Arc<dyn Source>> {
    file.append(MAGIC)?;
    let mut placed = Vec::new();
    for row_group in row_groups {
        options.check_stop()?;
        let mut chunks = Vec::new();
        for chunk in &row_group.chunks {
            chunks.push(PlacedChunk { meta: &chunk.meta, offset: file.size(), bloom_filter: None });
            chunk.body.stream(&mut |bytes| file.append(bytes))?;
        }
        placed.push(PlacedRowGroup { rows: row_group.rows, chunks });
    }
    let chunks = row_groups.iter().flat_map(|row_group| &row_group.chunks);
    for (chunk, placed) in chunks.zip(placed.iter_mut().flat_map(|row_group| &mut row_group.chunks)) {
        if let Some(filter) = &chunk.bloom_filter {
            placed.bloom_filter = Some((file.size(), filter.size()));
            filter.stream(&mut |bytes| file.append(bytes))?;
        }
    }
    let tail = footer_writer::tail(options.schema, options.order, key_values, created_by, &placed, file.size());
    check_footer(
        options,
        row_groups,
        footer::span(&tail[tail.len() - TRAILER..], file.size() + tail.len() as u64)? as u64,
    )?;
    file.append(&tail)?;
    Ok(Arc::new(file))
}

/// Fails if a footer is too large to be read. The file with a group's last name takes all the row groups that are left,
/// which may be too many.
fn check_footer(options: &RewriteOptions<'_>, row_groups: &[EncodedRowGroup], length: u64) -> Result<()> {
    let entries = row_groups.iter().map(|row_group| row_group.size_in_footer(&options.schema.leaves));
    if length <= sizing::UNREADABLE_FOOTER || sizing::next_footer(entries) >= row_groups.len() {
        return Ok(());
    }
    Err(Error::unsupported(format!(
        "a new file would have a footer of {}, which Trino does not read; lower --target-size, or raise --memory",
        text::bytes(length)
    )))
}
