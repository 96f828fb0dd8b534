//! Encodes one column chunk of an output.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parquet::bloom_filter::Sbbf;

use super::categories::{self, Categories};
use super::codebook::Codebook;
use super::collate::{self, UsedEntries};
use super::column::{Column, RowId};
use super::format::compression::{self, Compressor, Effort};
use super::format::footer_writer::{ChunkMeta, PageLocation};
use super::format::{encoding, page};
use super::gather::Gathered;
use super::input::Input;
use super::page_reader::take_string;
use super::page_writer;
use super::recipe::{Chooser, Recipes};
use super::statistics::Statistics;
use super::task::{Failure, Task};
use crate::error::{Error, Result};
use crate::model::codec::Codec;
use crate::model::schema::{Collation, Physical};
use crate::scratch::{Shelf, Source};

pub struct EncodedChunk {
    pub meta: ChunkMeta,
    pub body: Arc<dyn Source>,
    pub bloom_filter: Option<Arc<dyn Source>>,
    /// The bytes of its values in plain encoding, where its dictionary has long strings; else zero.
    pub expanded: u64,
}

pub struct EncodedRowGroup {
    pub rows: u64,
    pub chunks: Vec<EncodedChunk>,
}

impl EncodedChunk {
    /// What the chunk adds to a file, with an estimate for its entries in the footer.
    pub fn size_in_file(&self) -> u64 {
        let bounds = self.meta.bounds.as_ref().map_or(0, |bounds| bounds.min.len() + bounds.max.len());
        let bloom_filter = self.bloom_filter.as_ref().map_or(0, |filter| filter.size());
        self.meta.length
            + bloom_filter
            + (self.meta.column_index.len() + 12 * self.meta.pages.len() + bounds + 80) as u64
    }
}

impl EncodedRowGroup {
    pub fn size_in_file(&self) -> u64 {
        self.chunks.iter().map(EncodedChunk::size_in_file).sum()
    }
}

/// What the inputs' columns have besides their values, and the outputs' get again.
#[derive(Default)]
pub struct Extras {
    /// Both by leaf.
    pub categories: BTreeMap<usize, Categories>,
    bloom_filters: BTreeSet<usize>,
}

impl Extras {
    /// `inputs` are numbered as a failure should name them.
    pub fn of(task: &Task<'_>, inputs: &[(usize, &Input)]) -> Result<Self, Failure> {
        let chunks = inputs
            .iter()
            .flat_map(|(_, input)| &input.footer.row_groups)
            .flat_map(|group| group.chunks.iter().enumerate());
        let mut bloom_filters: BTreeSet<_> =
            chunks.filter(|(_, chunk)| chunk.has_bloom_filter).map(|(leaf, _)| leaf).collect();
        bloom_filters.retain(|leaf| task.schema.leaves[*leaf].physical != Physical::Boolean);
        Ok(Self { categories: categories::gather(task, inputs)?, bloom_filters })
    }
}

/// How a batch is written.
pub struct Encoding<'a> {
    codec: Codec,
    /// None for spill files, which get no statistics either.
    extras: Option<&'a Extras>,
    shelf: &'a Shelf,
    /// By leaf.
    recipes: Vec<Recipes>,
    /// Whether a column's chunks are encoded in turn. They share recipes, so only then do their sizes repeat exactly.
    pub is_serial: bool,
}

impl<'a> Encoding<'a> {
    pub fn for_output(task: &Task<'_>, extras: &'a Extras, shelf: &'a Shelf) -> Self {
        Self { codec: task.layout.codec, extras: Some(extras), ..Self::for_spill(task, shelf) }
    }

    pub fn for_spill(task: &Task<'_>, shelf: &'a Shelf) -> Self {
        Self {
            codec: Codec::Lz4,
            extras: None,
            is_serial: false,
            shelf,
            recipes: task.schema.leaves.iter().map(|_| Recipes::default()).collect(),
        }
    }
}

/// One thread's buffers.
#[derive(Default)]
pub struct Encoder {
    gathered: Gathered,
    codebook: Codebook,
    recoded: Vec<u32>,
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
        let Self { gathered, codebook, recoded, compressor, page, chunk } = self;
        let leaf = column.leaf;
        gathered.fill(column, rows);
        let categories = how.extras.and_then(|extras| extras.categories.get(&leaf_index));
        let mut chooser = Chooser { column, gathered, codec: how.codec, codebook, compressor, page };
        let recipe = if categories.is_some() { chooser.coded() } else { chooser.choose(&how.recipes[leaf_index])? };

        chunk.clear();
        let mut uncompressed = 0;
        let mut put_page =
            |kind: i32, encoding: i32, slots: usize, effort: Effort, body: &[u8]| -> Result<(u64, usize)> {
                let start = chunk.len();
                uncompressed += body.len()
                    + page::put(chunk, kind, encoding, slots, body.len(), compressor.run(how.codec, effort, body)?)?;
                Ok((start as u64, chunk.len() - start))
            };
        let (mut entries, mut codes) = (codebook.entries.len(), &codebook.codes);
        if let Some(coding) = recipe.coding {
            page.clear();
            match categories {
                Some(categories) => (entries, codes) = (categories.recode(column, codebook, page, recoded), recoded),
                None => page_writer::put_plain(column, &codebook.entries, page),
            }
            put_page(page::DICTIONARY, encoding::PLAIN_DICTIONARY, entries, coding.entries, page)?;
        }

        let mut statistics = how.extras.map(|_| Statistics::new(leaf));
        let mut used = recipe.coding.map(|_| UsedEntries::new(codebook.entries.len()));
        let mut locations = Vec::new();
        for span in gathered.pages(column, recipe.coding.map(|_| 4).or(leaf.physical.width())) {
            let cells = &gathered.cells[span.cells.clone()];
            page_writer::start(leaf, gathered, &span, page);
            let levels_end = page.len();
            let (encoding, effort) = if let Some(coding) = recipe.coding {
                page_writer::put_codes(&codes[span.cells.clone()], coding.width(entries), page);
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
        let is_long = |cell: &u64| !leaf.physical.is_word() && column.bytes(*cell).len() > 256;
        let may_expand = recipe.coding.is_some() && codebook.entries.iter().any(is_long);
        let expanded = if may_expand { page_writer::plain_size(column, &gathered.cells) as u64 } else { 0 };
        let body = how.shelf.put(chunk)?;

        let mut bloom_filter = None;
        if how.extras.is_some_and(|extras| extras.bloom_filters.contains(&leaf_index)) {
            if recipe.coding.is_none() {
                codebook.build(column, &gathered.cells, gathered.cells.len());
            }
            put_bloom_filter(column, &codebook.entries, page)?;
            bloom_filter = Some(how.shelf.put(page)?);
        }
        Ok(EncodedChunk { meta, body, bloom_filter, expanded })
    }
}

/// Replaces `out` with a filter that is sized for these distinct values.
fn put_bloom_filter(column: &Column<'_>, distinct: &[u64], out: &mut Vec<u8>) -> Result<()> {
    const FALSE_POSITIVES: f64 = 0.01;
    let failed = |cause| Error::failed(format!("cannot make a bloom filter: {cause}"));
    let mut filter = Sbbf::new_with_ndv_fpp(distinct.len().max(1) as u64, FALSE_POSITIVES).map_err(failed)?;
    match column.leaf.physical.width().filter(|_| column.leaf.physical.is_word()) {
        Some(width) => distinct.iter().for_each(|cell| filter.insert(&cell.to_le_bytes()[..width])),
        None => column.for_each_string(distinct, |_, value| filter.insert(value)),
    }
    out.clear();
    filter.write(out).map_err(failed)
}
