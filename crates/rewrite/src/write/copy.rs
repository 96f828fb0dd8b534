//! Takes over an input's large row groups without encoding them again.
//!
//! Their pages are copied. Statistics, page indexes and bloom filters are not: those are made from
//! the decoded values, as for any chunk, and the proof reads the copy as it reads any other.

use std::ops::Range;
use std::sync::Arc;

use lakepress_core::codec::Codec;
use lakepress_core::error::Result;
use lakepress_core::order;
use lakepress_core::schema::Leaf;

use super::chunk_writer::{ChunkWriter, Page};
use super::gather::{Gathered, PageSpan};
use super::statistics::Statistics;
use crate::column::{Column, RowId};
use crate::format::page_reader::{Buffers, PageReader};
use crate::format::{compression, encoding, page};
use crate::read::batch::Batch;
use crate::read::options::RewriteOptions;
use crate::read::slice::StoredRowGroup;
use crate::sizing::{self, RowGroupRows};

const MAX_ROWS: u64 = 1 << 21;

/// Returns true if a row group would do as it is, beside those that are cut to `size`.
pub fn is_worth_copying(options: &RewriteOptions<'_>, stored: &StoredRowGroup, size: RowGroupRows) -> bool {
    let layout = options.layout;
    let bytes = stored.chunks.iter().map(|chunk| chunk.length).sum();
    // No footer says at what level its pages were compressed.
    let is_anything_asked = layout.row_group_rows.or(layout.row_group_size).or(layout.page_rows).is_some()
        || matches!(layout.codec, Codec::Zstd(Some(_)) | Codec::Gzip(_) | Codec::Brotli(_));
    let first_page = || {
        let mut buffers = Buffers::default();
        let mut pages =
            PageReader::new(stored.source(0), &stored.chunks[0], &mut buffers, options.page_limit).skimming();
        pages.next_header().ok().filter(|header| header.is_data()).or_else(|| pages.next_header().ok())
    };
    options.may_copy
        && !order::is_clustered(options.order)
        && stored.input.is_some()
        && stored.mappings.is_none()
        && (size.rows / 2..=MAX_ROWS).contains(&stored.rows)
        && (stored.rows >= 10_000 || bytes >= 1 << 20)
        && stored.chunks.iter().all(|chunk| chunk.codec == compression::id_of(layout.codec))
        && sizing::parts_of(layout, bytes) == 1
        && (!is_anything_asked || stored.layout.as_deref() == Some(&layout.fingerprint()))
        && first_page().is_some_and(|header| header.kind == page::DATA)
}

/// Returns the inputs' row groups that can be kept, because their rows still stand together, each with its range among
/// the sorted `rows`.
pub fn kept(
    options: &RewriteOptions<'_>,
    batch: &Batch<'_>,
    rows: &[RowId],
    size: RowGroupRows,
) -> Vec<(Range<usize>, Arc<StoredRowGroup>)> {
    let mut candidates = batch.whole_row_groups();
    candidates.retain(|(_, stored)| is_worth_copying(options, stored, size));
    let firsts: Vec<_> = candidates.iter().filter_map(|(arrival, _)| batch.ids_from(*arrival).next()).collect();
    if firsts.is_empty() {
        return Vec::new();
    }
    let mut kept: Vec<(Range<usize>, Arc<StoredRowGroup>)> = Vec::new();
    for (start, id) in rows.iter().enumerate() {
        let Ok(index) = firsts.binary_search(id) else { continue };
        let (arrival, stored) = &candidates[index];
        let after = kept.last().map_or(0, |(range, _)| range.end);
        let range = start..start + stored.rows as usize;
        // A few rows between two copies would make a tiny row group, so they take the second in with them.
        let leaves_tiny_gap = after > 0 && (1..size.rows as usize / 4).contains(&start.saturating_sub(after));
        let is_intact = |found: &[RowId]| found.iter().copied().eq(batch.ids_from(*arrival).take(found.len()));
        if !leaves_tiny_gap && rows.get(range.clone()).is_some_and(is_intact) {
            kept.push((range, stored.clone()));
        }
    }
    kept
}

/// Returns true if old readers take the page.
fn is_plain_enough(header: &page::Header, leaf: &Leaf) -> bool {
    let has_levels_as = |max: u8, encoding: i32| max == 0 || encoding == encoding::RLE;
    (header.encoding == encoding::PLAIN || header.is_coded())
        && has_levels_as(leaf.max_def, header.def_encoding)
        && has_levels_as(leaf.max_rep, header.rep_encoding)
}

/// Copies a chunk whose values have been gathered. Writes nothing, and returns `false`, if a page breaks a rule for outputs.
pub fn pages(
    stored: &StoredRowGroup,
    leaf: usize,
    column: &Column<'_>,
    gathered: &Gathered,
    writer: &mut ChunkWriter<'_>,
    statistics: &mut Statistics<'_>,
) -> Result<bool> {
    let chunk = &stored.chunks[leaf];
    let mut buffers = Buffers::default();
    let mut reader = PageReader::new(stored.source(leaf), chunk, &mut buffers, usize::MAX).skimming();
    let mut pages = Vec::new();
    let mut last = None;
    while last.as_ref().is_none_or(|span: &PageSpan| span.slots.end < gathered.slots) {
        let start = reader.offset;
        let header = reader.next_header()?;
        let span = gathered.page_after(last.as_ref(), header.slots, column.leaf.max_def);
        match header.kind {
            page::DICTIONARY if pages.is_empty() && header.slots > 0 => {
                pages.push((start..reader.offset, header, None))
            }
            page::DATA if span.is_some() && is_plain_enough(&header, column.leaf) => {
                last.clone_from(&span);
                pages.push((start..reader.offset, header, span));
            }
            _ => return Ok(false),
        }
    }
    for (range, header, span) in pages {
        reader.offset = range.end;
        let bytes = reader.stored_from(range.start)?;
        let (found, body) = bytes.split_at(bytes.len() - header.compressed);
        // Outputs have checksums, and no statistics that we did not make.
        let is_header_fit = header.crc.is_some() && !header.has_statistics;
        writer.put(Page {
            form: (header.kind, header.encoding),
            slots: header.slots,
            first_row: span.as_ref().map_or(0, |span| span.first_row),
            uncompressed: header.uncompressed,
            header: if is_header_fit { found } else { &[] },
            body,
        })?;
        if let Some(span) = span {
            let nulls = (span.slots.len() - span.cells.len()) as u64;
            statistics.add_cells(column, &gathered.cells[span.cells], nulls);
        }
    }
    Ok(true)
}
