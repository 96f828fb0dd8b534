//! Encodes one column chunk of an output.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lakepress_core::codec::Codec;
use lakepress_core::error::{Error, Result};
use lakepress_core::layout::DEFAULT_BLOOM_FPP;
use lakepress_core::schema::{Leaf, Physical};
use lakepress_core::spill::{Source, SpillBuffer};
use parquet::bloom_filter::Sbbf;

use super::categories::{self, Categories};
use super::chunk_writer::{ChunkWriter, Page};
use super::dictionary::ChunkDictionary;
use super::encoding_choice::{Chooser, ColumnEncoding, ColumnEncodings, EncodingGoal, MODEST_DICTIONARY};
use super::gather::{self, Gathered, PageSpan};
use super::statistics::Statistics;
use super::{copy, page_writer};
use crate::column::min_max::{self, Heads};
use crate::column::{Column, RowId};
use crate::format::compression::{self, Body, Compressor, Effort};
use crate::format::footer_writer::{self, ChunkMeta};
use crate::format::page_reader::take_string;
use crate::format::{encoding, page};
use crate::read::input::Input;
use crate::read::options::{Failure, RewriteOptions};
use crate::read::page_limiter::PageLimiter;
use crate::read::slice::StoredRowGroup;

/// Pages of fewer rows than this make the page index large, and some engines read all of it.
const SMALL_PAGE_ROWS: u64 = 16_384;
/// The bytes that the encoder holds for each gathered slot: its cell, its levels and its code.
const SLOT_BYTES: u64 = 18;
/// An encoder's buffers are let go once a large chunk has grown them past this.
const KEPT_BYTES: usize = 20 << 20;

pub struct EncodedChunk {
    pub meta: ChunkMeta,
    pub body: Arc<dyn Source>,
    pub bloom_filter: Option<Arc<dyn Source>>,
    /// The approximate number of bytes that a reader holds for the chunk.
    pub expanded: u64,
    /// The number of values in the chunk's dictionary.
    pub entries: usize,
    /// True if the chunk's pages were copied from an input.
    pub is_copied: bool,
}

pub struct EncodedRowGroup {
    pub rows: u64,
    pub chunks: Vec<EncodedChunk>,
}

impl EncodedChunk {
    /// Returns what the chunk adds to a file, with an estimate for its entries in the footer.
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

    /// Returns the bytes that the row group adds to a footer, or a few more.
    pub fn size_in_footer(&self, leaves: &[Leaf]) -> u64 {
        let bounds = |chunk: &EncodedChunk| chunk.meta.bounds.as_ref().map_or(0, |bounds| bounds.size_in_footer());
        self.chunks.iter().zip(leaves).map(|(chunk, leaf)| footer_writer::entry_size(leaf) + bounds(chunk)).sum()
    }
}

/// The categories and bloom filters of the inputs' columns, which the outputs get again.
#[derive(Default)]
pub struct InheritedColumnData {
    /// The categories of each categorical leaf.
    pub categories: BTreeMap<usize, Categories>,
    /// The false-positive rate of each leaf that gets a bloom filter.
    bloom_filters: BTreeMap<usize, f64>,
}

impl InheritedColumnData {
    /// Collects them from the inputs. `inputs` are numbered as a failure should name them.
    pub fn of(options: &RewriteOptions<'_>, inputs: &[(usize, &Input)]) -> Result<Self, Failure> {
        let chunks = inputs
            .iter()
            .flat_map(|(_, input)| &input.footer.row_groups)
            .flat_map(|group| group.chunks.iter().enumerate());
        let had_one = chunks.filter(|(_, chunk)| chunk.has_bloom_filter).map(|(leaf, _)| leaf);
        Ok(Self { categories: categories::gather(options, inputs)?, bloom_filters: bloom_filters(options, had_one) })
    }
}

/// Gives each leaf that gets a filter its false-positive rate. Flags beat the table's defaults, which beat the inputs.
fn bloom_filters(options: &RewriteOptions<'_>, had_one: impl Iterator<Item = usize>) -> BTreeMap<usize, f64> {
    let layout = options.layout;
    let defaults =
        options.bloom_defaults.iter().filter_map(|default| Some((options.schema.find(&default.column)?, default)));
    let defaults = BTreeMap::from_iter(defaults);
    let mut leaves = BTreeSet::new();
    if layout.bloom.is_none() || layout.keeps_bloom {
        leaves.extend(had_one.chain(defaults.keys().copied()));
        leaves.retain(|leaf| defaults.get(leaf).is_none_or(|default| default.is_enabled));
    }
    leaves.extend(layout.bloom.iter().flatten().filter_map(|name| options.schema.find(name)));
    leaves.retain(|leaf| options.schema.leaves[*leaf].physical != Physical::Boolean);
    let fpp = |leaf| match defaults.get(&leaf).and_then(|default| default.fpp) {
        Some(fpp) if layout.bloom_fpp == DEFAULT_BLOOM_FPP => fpp,
        _ => layout.bloom_fpp,
    };
    leaves.into_iter().map(|leaf| (leaf, fpp(leaf))).collect()
}

/// The settings with which a batch is encoded.
pub struct Encoding<'a> {
    goal: EncodingGoal,
    /// The extras of an output. Spill files have none, and get no statistics either.
    extras: Option<&'a InheritedColumnData>,
    /// The encodings that have been chosen so far, by leaf.
    choices: Vec<ColumnEncodings>,
    page_limit: usize,
    page_rows: usize,
    /// The leaves of the order.
    keys: Vec<usize>,
}

impl<'a> Encoding<'a> {
    /// Returns the settings for outputs that hold about this many `rows` in all.
    pub fn for_output(options: &RewriteOptions<'_>, extras: &'a InheritedColumnData, rows: u64) -> Self {
        let page_rows = options.layout.page_rows_for(options.order);
        let goal = EncodingGoal {
            codec: options.layout.codec,
            is_spill: false,
            has_small_pages: page_rows < SMALL_PAGE_ROWS,
            rows,
        };
        let keys = options.order.iter().map(|key| key.leaf).collect();
        Self { goal, extras: Some(extras), page_rows: page_rows as usize, keys, ..Self::for_spill(options, rows) }
    }

    pub fn for_spill(options: &RewriteOptions<'_>, rows: u64) -> Self {
        Self {
            goal: EncodingGoal { codec: Codec::Lz4, is_spill: true, has_small_pages: false, rows },
            extras: None,
            choices: options.schema.leaves.iter().map(|_| ColumnEncodings::default()).collect(),
            page_limit: options.page_limit,
            page_rows: gather::PAGE_SLOTS,
            keys: Vec::new(),
        }
    }
}

/// A request to encode one chunk.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub column: &'a Column<'a>,
    pub leaf: usize,
    pub rows: &'a [RowId],
    /// The input's row group that holds just these rows, if its pages may be copied.
    pub original: Option<&'a StoredRowGroup>,
    pub page_ends: &'a [usize],
    pub how: &'a Encoding<'a>,
    pub spill_buffer: &'a SpillBuffer,
    pub page_limiter: &'a PageLimiter,
}

impl Request<'_> {
    fn categories(&self) -> Option<&Categories> {
        self.how.extras?.categories.get(&self.leaf)
    }

    /// Returns the most that a dictionary of some of `plain` bytes may take.
    fn max_dictionary(&self, plain: usize) -> usize {
        (plain / 4).min(self.page_limiter.total() as usize / 3).min(self.how.page_limit).max(MODEST_DICTIONARY)
    }

    /// Returns the bytes of buffers for the largest page of `slots` whose values take `plain` bytes.
    fn page_memory(&self, slots: usize, plain: usize) -> u64 {
        let longest_row =
            if self.column.leaf.max_rep > 0 && slots > self.rows.len() { plain } else { self.column.longest };
        2 * self.max_dictionary(plain).max(longest_row.min(plain)) as u64
    }
}

/// One thread's buffers.
#[derive(Default)]
pub struct Encoder {
    pages: PageMaker,
    chunk: Vec<u8>,
}

#[derive(Default)]
struct PageMaker {
    gathered: Gathered,
    dictionary: ChunkDictionary,
    recoded: Vec<u32>,
    compressor: Compressor,
    page: Vec<u8>,
}

impl Encoder {
    pub fn encode(&mut self, request: Request<'_>) -> Result<EncodedChunk> {
        let Request { column, rows, how, page_limiter, .. } = request;
        let leaf = column.leaf;
        let pages = &mut self.pages;
        // Lists that are too long to gather at once go plain, a part at a time.
        let most = if request.categories().is_some() { u64::MAX } else { page_limiter.total() / 2 / SLOT_BYTES };
        let parts = gather::parts(column, rows, most.max(1 << 19).min(u32::MAX.into()) as usize);
        let (slots, widest) = parts.iter().fold((0, 0), |(sum, max), (_, slots)| (sum + slots, max.max(*slots)));
        let bloom_fpp = how.extras.and_then(|extras| extras.bloom_filters.get(&request.leaf));
        let mut filter = None;
        let mut writer = ChunkWriter::new(request.spill_buffer, &mut self.chunk);
        let mut statistics = how.extras.map(|_| Statistics::new(leaf));
        let width = leaf.physical.width().unwrap_or(4 + column.longest);
        let needs = |plain: usize| SLOT_BYTES * widest as u64 + request.page_memory(widest, plain);
        // The exact size is known only after a gather, which is worth waiting for if it is large itself.
        let mut permit = (widest > 1 << 18).then(|| page_limiter.acquire(needs(widest * width)));
        let mut choice = None;
        let mut first_row = 0;
        let mut plain = 0;
        let mut nulls = 0;
        let mut is_copied = false;
        for &(part, part_slots) in &parts {
            pages.gathered.fill(column, part, part_slots);
            let cells = &pages.gathered.cells;
            // Where all strings are short, their longest will do for each.
            let size = if width <= 64 { width * cells.len() } else { page_writer::plain_size(column, cells) };
            plain += size;
            nulls += part_slots - cells.len();
            let may_copy = parts.len() == 1 && request.categories().is_none();
            let original = if may_copy { request.original } else { None };
            let copied = original.map_or(0, |stored| stored.largest_page(request.leaf, how.page_limit));
            permit.get_or_insert_with(|| page_limiter.acquire(needs(size).max(2 * copied)));
            if let (Some(stored), Some(statistics)) = (original, &mut statistics) {
                is_copied = copy::pages(stored, request.leaf, column, &pages.gathered, &mut writer, statistics)?;
            }
            if !is_copied {
                let max_dictionary = if parts.len() == 1 { request.max_dictionary(size) } else { 0 };
                let chosen = match choice {
                    Some(choice) => choice,
                    None => *choice.insert(pages.choose(request, part.len(), max_dictionary)?),
                };
                pages.write(request, chosen, first_row, &mut writer, statistics.as_mut())?;
            }
            if let Some(&fpp) = bloom_fpp {
                let is_numbered = choice.is_some_and(|choice: ColumnEncoding| choice.coding.is_some());
                let most = (parts.len() > 1).then_some(slots);
                pages.fill_filter(column, is_numbered, most, fpp, &mut filter)?;
            }
            first_row += part.len();
        }
        if is_copied {
            writer.meta.codec = compression::id_of(how.goal.codec);
        }
        let (mut meta, body) = writer.finish()?;
        meta.nulls = nulls as u64;
        let is_indexed = !how.goal.has_small_pages || how.keys.contains(&request.leaf);
        if let Some(statistics) = statistics {
            statistics.finish(&mut meta, is_indexed);
        }
        let bloom_filter = filter.map(|filter| spill_filter(&filter, request.spill_buffer)).transpose()?;
        let entries = choice.and_then(|choice| choice.coding).map_or(0, |_| pages.dictionary.entries.len());
        if pages.capacity() > KEPT_BYTES {
            *self = Self::default();
        }
        let expanded = if width <= 64 { meta.uncompressed } else { plain as u64 };
        Ok(EncodedChunk { meta, body, bloom_filter, expanded, entries, is_copied })
    }
}

impl PageMaker {
    fn capacity(&self) -> usize {
        let buffers = self.compressor.capacity() + self.page.capacity() + 4 * self.recoded.capacity();
        self.gathered.capacity() + self.dictionary.capacity() + buffers
    }

    fn choose(&mut self, request: Request<'_>, rows: usize, max_dictionary: usize) -> Result<ColumnEncoding> {
        let Self { gathered, dictionary, compressor, page, .. } = self;
        let Request { column, how, .. } = request;
        let mut chooser =
            Chooser { column, gathered, rows, goal: how.goal, max_dictionary, dictionary, compressor, page };
        if request.categories().is_some() { Ok(chooser.coded()) } else { chooser.choose(&how.choices[request.leaf]) }
    }

    /// Writes the gathered rows, of which the first is `first_row` of the chunk.
    fn write(
        &mut self,
        request: Request<'_>,
        choice: ColumnEncoding,
        first_row: usize,
        writer: &mut ChunkWriter<'_>,
        mut statistics: Option<&mut Statistics<'_>>,
    ) -> Result<()> {
        let Self { gathered, dictionary, recoded, compressor, page } = self;
        let Request { column, how, .. } = request;
        let leaf = column.leaf;
        let codec = if how.goal.is_spill && choice.is_stored() { Codec::None } else { how.goal.codec };
        writer.meta.codec = compression::id_of(codec);
        let mut put = |form, slots, first_row, effort: Effort, plain: Body<'_>| {
            let body = compressor.run(codec, effort, plain)?;
            writer.put(Page { form, slots, first_row, uncompressed: plain.bytes.len(), header: &[], body })
        };
        let mut entries = dictionary.entries.len();
        let mut codes = &dictionary.codes;
        let mut heads = None;
        if let Some(coding) = choice.coding {
            page.clear();
            match request.categories() {
                Some(categories) => {
                    entries = categories.recode(column, dictionary, page, recoded);
                    codes = recoded;
                }
                None => entries = page_writer::put_dictionary(column, &dictionary.entries, page),
            }
            // The page's copy of the entries is in the cache, unless it has them in another order.
            if statistics.as_ref().is_some_and(|statistics| !statistics.takes_words()) && !dictionary.is_sorted {
                heads = Some(match request.categories() {
                    Some(_) => Heads::of(leaf.collation, dictionary.entries.iter().map(|&cell| column.bytes(cell))),
                    None => Heads::of(leaf.collation, strings_in(page, leaf).take(entries)),
                });
            }
            put((page::DICTIONARY, encoding::PLAIN_DICTIONARY), entries, 0, coding.entries, Body::of_values(page))?;
        }
        let last_row = |row: usize| match request.page_ends {
            [] => row + how.page_rows,
            ends => {
                ends.get(ends.partition_point(|end| *end <= first_row + row)).map_or(usize::MAX, |end| end - first_row)
            }
        };
        for span in gathered.pages(column, choice.coding.map(|_| 4).or(leaf.physical.width()), last_row) {
            let cells = &gathered.cells[span.cells.clone()];
            let breaks = page_writer::start(leaf, gathered, &span, page);
            let levels_end = page.len();
            let (encoding, effort) = if let Some(coding) = choice.coding {
                page_writer::put_codes(&codes[span.cells.clone()], coding.width(entries), page);
                (encoding::PLAIN_DICTIONARY, coding.codes)
            } else {
                page_writer::put_plain(column, cells, page);
                (encoding::PLAIN, choice.plain)
            };
            if let Some(statistics) = &mut statistics {
                let dictionary = choice.coding.map(|_| &*dictionary);
                add_statistics(statistics, column, &span, cells, dictionary, heads.as_ref(), &page[levels_end..]);
            }
            let body = Body { bytes: page, breaks: &breaks, values_start: levels_end };
            put((page::DATA, encoding), span.slots.len(), first_row + span.first_row, effort, body)?;
        }
        Ok(())
    }

    /// Adds the gathered values to a filter. A new one is sized for the distinct ones, or else for `most`.
    fn fill_filter(
        &mut self,
        column: &Column<'_>,
        is_numbered: bool,
        most: Option<usize>,
        fpp: f64,
        filter: &mut Option<Sbbf>,
    ) -> Result<()> {
        /// The crate's formula takes every block to be equally full. They are not, so it must be asked for more.
        const UNEVENNESS: f64 = 1.14;
        let mut values = &self.gathered.cells;
        if most.is_none() {
            if !is_numbered {
                self.dictionary.build(column, values, values.len());
            }
            values = &self.dictionary.entries;
        }
        let filter = match filter {
            Some(filter) => filter,
            None => {
                let distinct = most.unwrap_or(values.len()).max(1) as u64;
                filter.insert(Sbbf::new_with_ndv_fpp(distinct, fpp.powf(UNEVENNESS)).map_err(no_filter)?)
            }
        };
        match column.leaf.physical.word_width() {
            Some(width) => {
                let zero = page_writer::lacks_zero(column.leaf, values).then_some(&0);
                values.iter().chain(zero).for_each(|cell| filter.insert(&cell.to_le_bytes()[..width]));
            }
            None => column.for_each_string(values, |cell| filter.insert(column.bytes(cell))),
        }
        Ok(())
    }
}

/// Adds one data page to a chunk's statistics, by the cheapest way to its bounds.
/// `dictionary` is set if the page holds codes, and `values` is its encoded values.
fn add_statistics(
    statistics: &mut Statistics<'_>,
    column: &Column<'_>,
    span: &PageSpan,
    cells: &[u64],
    dictionary: Option<&ChunkDictionary>,
    heads: Option<&Heads>,
    values: &[u8],
) {
    let nulls = (span.slots.len() - cells.len()) as u64;
    match (dictionary, heads) {
        (Some(dictionary), _) if dictionary.is_sorted => {
            let ends = min_max::of_codes(&dictionary.codes[span.cells.clone()]);
            let ends = ends.map(|ends| ends.map(|code| dictionary.entries[code]));
            statistics.add_cells(column, ends.as_ref().map_or(&[], |ends| ends), nulls);
        }
        _ if statistics.takes_words() => statistics.add_cells(column, cells, nulls),
        (Some(dictionary), Some(heads)) => {
            let entry = |code: usize| column.bytes(dictionary.entries[code]);
            let ends = heads.extremes(&dictionary.codes[span.cells.clone()], entry);
            statistics.add_strings(ends.into_iter().flatten(), nulls);
        }
        // The page's copy of the strings is in the cache, and the column's no longer is.
        _ => statistics.add_strings(strings_in(values, column.leaf).take(cells.len()), nulls),
    }
}

fn strings_in<'a>(mut plain: &'a [u8], leaf: &Leaf) -> impl Iterator<Item = &'a [u8]> + Clone + use<'a> {
    let width = leaf.physical.width();
    std::iter::from_fn(move || take_string(&mut plain, width))
}

fn no_filter(cause: parquet::errors::ParquetError) -> Error {
    Error::failed(format!("cannot make a bloom filter: {cause}"))
}

fn spill_filter(filter: &Sbbf, spill_buffer: &SpillBuffer) -> Result<Arc<dyn Source>> {
    let mut bytes = Vec::new();
    filter.write(&mut bytes).map_err(no_filter)?;
    spill_buffer.put(&bytes)
}
