//! Encodes one column chunk of an output.

use std::sync::Arc;

use super::codebook::Codebook;
use super::collate::{self, UsedEntries};
use super::column::{Column, RowId};
use super::format::compression::{self, Compressor, Effort};
use super::format::footer_writer::{ChunkMeta, PageLocation};
use super::format::{encoding, page};
use super::gather::Gathered;
use super::page_reader::take_string;
use super::page_writer;
use super::recipe::{Chooser, Recipes};
use super::statistics::Statistics;
use crate::error::Result;
use crate::model::codec::Codec;
use crate::model::schema::Collation;
use crate::scratch::{Shelf, Source};

pub struct EncodedChunk {
    pub meta: ChunkMeta,
    pub body: Arc<dyn Source>,
}

pub struct EncodedRowGroup {
    pub rows: u64,
    pub chunks: Vec<EncodedChunk>,
}

impl EncodedChunk {
    /// What the chunk adds to a file, with an estimate for its entries in the footer.
    pub fn size_in_file(&self) -> u64 {
        let bounds = self.meta.bounds.as_ref().map_or(0, |bounds| bounds.min.len() + bounds.max.len());
        self.meta.length + (self.meta.column_index.len() + 12 * self.meta.pages.len() + bounds + 80) as u64
    }
}

impl EncodedRowGroup {
    pub fn size_in_file(&self) -> u64 {
        self.chunks.iter().map(EncodedChunk::size_in_file).sum()
    }
}

/// How a batch is written.
pub struct Encoding<'a> {
    codec: Codec,
    has_statistics: bool,
    shelf: &'a Shelf,
    /// By leaf.
    recipes: Vec<Recipes>,
}

impl<'a> Encoding<'a> {
    pub fn for_output(codec: Codec, leaves: usize, shelf: &'a Shelf) -> Self {
        Self { codec, has_statistics: true, shelf, recipes: (0..leaves).map(|_| Recipes::default()).collect() }
    }

    pub fn for_spill(leaves: usize, shelf: &'a Shelf) -> Self {
        Self { has_statistics: false, ..Self::for_output(Codec::Lz4, leaves, shelf) }
    }
}

/// One thread's buffers.
#[derive(Default)]
pub struct Encoder {
    gathered: Gathered,
    codebook: Codebook,
    compressor: Compressor,
    page: Vec<u8>,
    chunk: Vec<u8>,
}

impl Encoder {
    pub fn capacity(&self) -> usize {
        24 * self.gathered.cells.capacity() + self.compressor.capacity() + self.page.capacity() + self.chunk.capacity()
    }

    pub fn encode(
        &mut self,
        column: &Column<'_>,
        leaf_index: usize,
        rows: &[RowId],
        how: &Encoding<'_>,
    ) -> Result<EncodedChunk> {
        let Self { gathered, codebook, compressor, page, chunk } = self;
        let leaf = column.leaf;
        gathered.fill(column, rows);
        let recipe = Chooser { column, gathered, codec: how.codec, codebook, compressor, page }
            .choose(&how.recipes[leaf_index])?;

        chunk.clear();
        let mut uncompressed = 0;
        let mut put_page =
            |kind: i32, encoding: i32, slots: usize, effort: Effort, body: &[u8]| -> Result<(u64, usize)> {
                let start = chunk.len();
                uncompressed += body.len()
                    + page::put(chunk, kind, encoding, slots, body.len(), compressor.run(how.codec, effort, body)?)?;
                Ok((start as u64, chunk.len() - start))
            };
        if let Some(coding) = recipe.coding {
            page.clear();
            page_writer::put_plain(column, &codebook.entries, page);
            put_page(page::DICTIONARY, encoding::PLAIN_DICTIONARY, codebook.entries.len(), coding.entries, page)?;
        }

        let mut statistics = how.has_statistics.then(|| Statistics::new(leaf));
        let mut used = recipe.coding.map(|_| UsedEntries::new(codebook.entries.len()));
        let mut locations = Vec::new();
        for span in gathered.pages(column, recipe.coding.map(|_| 4).or(leaf.physical.width())) {
            let cells = &gathered.cells[span.cells.clone()];
            page_writer::start(leaf, gathered, &span, page);
            let levels_end = page.len();
            let (encoding, effort) = if let Some(coding) = recipe.coding {
                page_writer::put_codes(&codebook.codes[span.cells.clone()], coding.width(codebook.entries.len()), page);
                (encoding::PLAIN_DICTIONARY, coding.codes)
            } else {
                page_writer::put_plain(column, cells, page);
                (encoding::PLAIN, recipe.plain)
            };
            if let Some(statistics) = &mut statistics {
                let nulls = (span.slots.len() - cells.len()) as u64;
                if leaf.physical.is_word() {
                    statistics.add_words(cells, nulls);
                } else if leaf.collation == Collation::Float16 {
                    statistics.add_words(
                        &cells.iter().map(|&cell| collate::word_of(column.bytes(cell))).collect::<Vec<_>>(),
                        nulls,
                    );
                } else if let Some(used) = &mut used {
                    let used = used.next_page(codebook.codes[span.cells].iter().map(|&code| code as usize));
                    statistics.add_strings(used.into_iter().map(|code| column.bytes(codebook.entries[code])), nulls);
                } else {
                    // The page's copy of the strings is in the cache, and the column's no longer is.
                    let (mut rest, width) = (&page[levels_end..], leaf.physical.width());
                    statistics.add_strings(std::iter::from_fn(|| take_string(&mut rest, width)), nulls);
                }
            }
            let (offset, length) = put_page(page::DATA, encoding, span.slots.len(), effort, page)?;
            locations.push(PageLocation { offset, length, first_row: span.first_row });
        }

        let mut meta = ChunkMeta {
            codec: compression::id_of(how.codec),
            length: chunk.len() as u64,
            uncompressed: uncompressed as u64,
            slots: gathered.slots as u64,
            nulls: (gathered.slots - gathered.cells.len()) as u64,
            has_dictionary: recipe.coding.is_some(),
            pages: locations,
            ..ChunkMeta::default()
        };
        if let Some(statistics) = statistics {
            statistics.finish(&mut meta);
        }
        Ok(EncodedChunk { meta, body: how.shelf.put(chunk)? })
    }
}
