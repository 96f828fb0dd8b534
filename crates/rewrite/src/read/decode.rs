//! Decodes a slice of one column chunk into a block, and hashes its values as they are read.

use std::ops::Range;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::schema::{Leaf, Physical};

use super::slice::{Checkpoint, Slice};
use crate::column::cells::Span;
use crate::column::checksum::{self, Accumulator};
use crate::column::dictionary::SharedDictionary;
use crate::column::{Block, arena_cell};
use crate::format::page::{self, Header};
use crate::format::page_reader::{Buffers, Levels, PageReader, count, take_sized, take_string};
use crate::format::{cpu, encoding, rle, transcode};
use crate::schema_merge::projection::Mapping;

/// A page's values, with no gaps for nulls. Only strings have `hashes`: a number's cell is its hash.
#[derive(Default)]
struct Values {
    cells: Vec<u64>,
    hashes: Vec<u64>,
}

impl Values {
    fn clear(&mut self) {
        self.cells.clear();
        self.hashes.clear();
    }
}

/// The decoded content of a page.
enum Page<'a> {
    Plain(&'a Values),
    /// The page's codes, with the dictionary, whose `hashes` are the terms of its entries.
    Coded(&'a [u32], &'a Values),
}

/// A data page whose levels have been decoded.
struct DataPage<'a> {
    header: &'a Header,
    /// The column as the file stores it.
    leaf: &'a Leaf,
    mapping: Option<&'a Mapping>,
    /// The encoded values.
    bytes: &'a [u8],
    rep: &'a [u8],
    def: &'a [u8],
    /// The slots that belong to the slice.
    slots: Range<usize>,
}

/// One thread's buffers.
#[derive(Default)]
pub struct Scratch {
    buffers: Buffers,
    levels: Levels,
    dictionary: Values,
    page: PageScratch,
}

/// The buffers in which one page's values are decoded.
#[derive(Default)]
struct PageScratch {
    mapped: Levels,
    values: Values,
    codes: Vec<u32>,
    plain: Vec<u8>,
    dense: Vec<u64>,
}

impl Scratch {
    pub fn capacity(&self) -> usize {
        self.buffers.capacity()
            + self.page.plain.capacity()
            + 16 * (self.page.values.cells.capacity() + self.dictionary.cells.capacity())
            + 8 * (self.page.codes.capacity() + self.page.dense.capacity())
    }
}

/// A decoder that fills one block of one column.
pub struct Decoder<'a> {
    pub leaf: &'a Leaf,
    pub leaf_index: usize,
    pub block_index: usize,
    pub shared: &'a SharedDictionary,
    pub page_limit: usize,
    /// The bytes that all the column's decoders may yet hold.
    pub allowance: &'a AtomicI64,
    pub block: Block,
}

fn too_few_values() -> Error {
    Error::corrupt("a page has fewer values than its header says")
}

/// Fails if more rows were found than the footer says, or fewer by the end of the chunk.
fn check_rows(found: u64, expected: u64, is_at_end: bool) -> Result<()> {
    if found > expected || (is_at_end && found != expected) {
        return Err(Error::corrupt(format!("it holds {} rows where its footer says {}", found, expected)));
    }
    Ok(())
}

impl Decoder<'_> {
    /// Appends the slice to the block, and adds its values to the totals of its rows, if given.
    pub fn read(&mut self, slice: &Slice, totals: Option<&mut [u64]>, scratch: &mut Scratch) -> Result<()> {
        let stored = &*slice.stored;
        let chunk = &stored.chunks[self.leaf_index];
        let mut accumulator = totals.map(|totals| Accumulator::new(totals, self.leaf_index, self.leaf.max_def));
        let mapping = stored.mappings.as_ref().map(|mappings| &mappings[self.leaf_index]);
        let leaf = match mapping {
            None => self.leaf,
            Some(Mapping { stored: Some((_, leaf)), .. }) => leaf,
            Some(mapping) => return self.fill_absent(mapping, slice.len() as usize, accumulator, scratch),
        };
        let is_absent = mapping.is_some_and(|mapping| mapping.is_absent);
        let mut charged = self.block.bytes();
        let mut dictionary_span = self.block.cells.span;
        let mut pages = PageReader::new(stored.source(self.leaf_index), chunk, &mut scratch.buffers, self.page_limit);
        let mut resume =
            if slice.rows.start > 0 { stored.checkpoint_before(self.leaf_index, slice.rows.start) } else { None };
        let mut at = Checkpoint::default();
        let mut has_dictionary = false;
        scratch.dictionary.clear();

        // A row of a repeated column may go on in the next page: only the start of another ends it.
        let rows_to_begin = if leaf.max_rep > 0 { slice.rows.end + 1 } else { slice.rows.end };
        while at.slots < chunk.slots && at.rows_begun < rows_to_begin {
            at.offset = pages.offset;
            let header = pages.next_header()?;
            if header.kind == page::DICTIONARY && !is_absent {
                if has_dictionary || at.slots > 0 {
                    return Err(Error::corrupt("a dictionary page is out of place"));
                }
                has_dictionary = true;
                let bytes = pages.body(&header, leaf, &mut scratch.levels)?;
                dictionary_span =
                    self.read_dictionary(&header, bytes, accumulator.as_ref(), &mut scratch.dictionary)?;
                continue;
            }
            if !header.is_data() {
                continue;
            }
            if let Some(later) = resume.take() {
                at = later;
                pages.offset = later.offset;
                continue;
            }
            if !slice.is_whole() {
                stored.note(self.leaf_index, at);
            }
            let first_row = at.rows_begun;
            at.slots += header.slots as u64;
            if at.slots > chunk.slots {
                return Err(Error::corrupt("its pages hold more values than its footer says"));
            }
            if header.slots == 0 || (leaf.max_rep == 0 && at.slots <= slice.rows.start) {
                at.rows_begun += header.slots as u64;
                continue;
            }
            let bytes = pages.body(&header, leaf, &mut scratch.levels)?;
            let Levels { rep, def } = &scratch.levels;
            if first_row == 0 && rep.first().is_some_and(|level| *level != 0) {
                return Err(Error::corrupt("a column starts in the middle of a row"));
            }
            at.rows_begun += if rep.is_empty() { header.slots } else { count(rep, 0) } as u64;
            let slots = slots_within(&slice.rows, first_row..at.rows_begun, rep, header.slots);
            if slots.is_empty() {
                continue;
            }
            let data = DataPage { header: &header, leaf, mapping, bytes, rep, def, slots };
            self.read_page(data, &scratch.dictionary, dictionary_span, &mut accumulator, &mut scratch.page)?;
            self.charge(&mut charged)?;
        }

        check_rows(at.rows_begun, stored.rows, at.slots == chunk.slots)
    }

    /// Decodes the wanted slots of a data page, and appends them to the block.
    fn read_page(
        &mut self,
        page: DataPage<'_>,
        dictionary: &Values,
        dictionary_span: Span,
        accumulator: &mut Option<Accumulator<'_>>,
        scratch: &mut PageScratch,
    ) -> Result<()> {
        let DataPage { header, leaf, mapping, bytes, rep, def, slots } = page;
        let is_absent = mapping.is_some_and(|mapping| mapping.is_absent);
        let present = |slots: Range<usize>| if def.is_empty() { slots.len() } else { count(&def[slots], leaf.max_def) };
        let skipped = present(0..slots.start);
        let wanted = skipped..skipped + present(slots.clone());
        let values = &mut scratch.values;
        let mut codes = None;
        values.clear();
        match header.encoding {
            _ if wanted.is_empty() || is_absent => {}
            encoding::PLAIN => self.read_plain(bytes, wanted, accumulator.is_some(), values)?,
            _ if header.is_coded() => {
                let (&width, packed) = bytes.split_first().ok_or_else(too_few_values)?;
                rle::decode(packed, width.into(), wanted.end, &mut scratch.codes)?;
                let (_, highest) = cpu::range_of(codes.insert(&scratch.codes[wanted]), (0, 0), |code| code);
                if highest as usize >= dictionary.cells.len() {
                    return Err(Error::corrupt("a dictionary code is out of range"));
                }
            }
            encoding::RLE if leaf.physical == Physical::Boolean => {
                rle::decode(take_sized(&mut &*bytes).ok_or_else(too_few_values)?, 1, wanted.end, &mut scratch.codes)?;
                values.cells.extend(scratch.codes[wanted].iter().map(|&bit| u64::from(bit != 0)));
            }
            other => {
                let count = wanted.end + present(slots.end..header.slots);
                transcode::to_plain(leaf.physical, other, bytes, count, self.page_limit, &mut scratch.plain)?;
                self.read_plain(&scratch.plain, wanted, accumulator.is_some(), values)?;
            }
        }
        let mut rep = rep.get(slots.clone()).unwrap_or_default();
        let mut def = def.get(slots.clone()).unwrap_or_default();
        if let Some(mapping) = mapping {
            mapping.apply(self.leaf, rep, def, slots.len(), &mut scratch.mapped);
            rep = &scratch.mapped.rep;
            def = &scratch.mapped.def;
        }
        let (page, span) = match codes {
            Some(codes) => (Page::Coded(codes, dictionary), dictionary_span),
            None => (Page::Plain(values), self.span_of(&values.cells)),
        };
        self.block.cells.admit(span);
        self.append(rep, def, page, accumulator, &mut scratch.dense)
    }

    /// Takes from the allowance what the block has come to hold since it held `charged` bytes.
    fn charge(&self, charged: &mut usize) -> Result<()> {
        let held = self.block.bytes();
        let growth = held as i64 - *charged as i64;
        *charged = held;
        if self.allowance.fetch_sub(growth, Relaxed) < growth {
            let cause = "some of its rows decode to far more than its footer suggests; raise --memory";
            return Err(Error::new(Kind::OversizedSample, cause));
        }
        Ok(())
    }

    /// Appends nulls for a column that the file lacks, and whose parent is there in every row.
    fn fill_absent(
        &mut self,
        mapping: &Mapping,
        rows: usize,
        mut accumulator: Option<Accumulator<'_>>,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let PageScratch { mapped, dense, .. } = &mut scratch.page;
        mapping.apply(self.leaf, &[], &[], rows, mapped);
        self.append(&mapped.rep, &mapped.def, Page::Plain(&Values::default()), &mut accumulator, dense)
    }

    /// Returns the span of some cells. Floats and locations in an arena use all their bits, so they are not looked at.
    fn span_of(&self, cells: &[u64]) -> Span {
        let is_in_arena = !self.leaf.physical.is_word() && cells.first().is_some_and(|cell| cell >> 32 != 0);
        if is_in_arena || matches!(self.leaf.physical, Physical::Float | Physical::Double) {
            self.block.cells.span.all()
        } else {
            self.block.cells.span.of(cells)
        }
    }

    /// Reads a dictionary page into `out`. If there is an accumulator, it leaves each entry's term in `out.hashes`.
    fn read_dictionary(
        &mut self,
        header: &Header,
        bytes: &[u8],
        accumulator: Option<&Accumulator<'_>>,
        out: &mut Values,
    ) -> Result<Span> {
        if !matches!(header.encoding, encoding::PLAIN | encoding::PLAIN_DICTIONARY) {
            return Err(Error::corrupt("a dictionary page is not in plain encoding"));
        }
        let arena_end = self.block.arena.len();
        let terms = accumulator.map(|accumulator| accumulator.terms);
        self.read_plain(bytes, 0..header.slots, terms.is_some() || self.shared.has_room(), out)?;
        if !self.leaf.physical.is_word() {
            let width = self.leaf.physical.width();
            let mut rest = bytes;
            let entries = std::iter::from_fn(|| take_string(&mut rest, width)).zip(out.hashes.iter().copied());
            if self.shared.merge(entries, header.slots, bytes.len(), &mut out.cells) {
                out.cells.drain(..header.slots);
                self.block.arena.truncate(arena_end);
            }
        }
        match terms {
            Some(terms) if self.leaf.physical.is_word() => {
                out.hashes.extend(out.cells.iter().map(|&cell| terms.of(cell)))
            }
            Some(terms) => out.hashes.iter_mut().for_each(|hash| *hash = terms.of(*hash)),
            None => {}
        }
        Ok(self.span_of(&out.cells))
    }

    fn read_plain(&mut self, bytes: &[u8], wanted: Range<usize>, is_hashed: bool, out: &mut Values) -> Result<()> {
        match self.leaf.physical {
            Physical::Boolean if wanted.end > 8 * bytes.len() => return Err(too_few_values()),
            Physical::Boolean => out.cells.extend(wanted.map(|bit| u64::from(bytes[bit / 8] >> (bit % 8) & 1))),
            Physical::Int32 | Physical::Float => {
                let words = bytes.as_chunks().0.get(wanted).ok_or_else(too_few_values)?;
                out.cells.extend(words.iter().map(|word| u64::from(u32::from_le_bytes(*word))));
            }
            Physical::Int64 | Physical::Double => {
                let words = bytes.as_chunks().0.get(wanted).ok_or_else(too_few_values)?;
                out.cells.extend(words.iter().map(|word| u64::from_le_bytes(*word)));
            }
            physical => {
                let width = physical.width();
                let mut rest = bytes;
                for _ in 0..wanted.start {
                    take_string(&mut rest, width).ok_or_else(too_few_values)?;
                }
                let taken = rest;
                let arena = &mut self.block.arena;
                let arena_end = arena.len() + taken.len();
                if u32::try_from(arena_end).is_err() {
                    return Err(Error::unsupported("its long values come to over 4 GiB in a few rows"));
                }
                // The count is only a claim, but every string takes a byte or more.
                if wanted.len() > rest.len() / width.unwrap_or(4).max(1) && width != Some(0) {
                    return Err(too_few_values());
                }
                out.cells.resize(wanted.len(), 0);
                out.hashes.resize(wanted.len(), 0);
                let mut longest = self.block.longest;
                for (cell, hash) in out.cells.iter_mut().zip(&mut out.hashes) {
                    let value = take_string(&mut rest, width).ok_or_else(too_few_values)?;
                    *cell = arena_cell(self.block_index, arena_end - rest.len() - value.len(), value.len());
                    *hash = if is_hashed { checksum::of_bytes(value) } else { 0 };
                    longest = longest.max(value.len());
                }
                self.block.longest = longest;
                arena.extend_from_slice(&taken[..taken.len() - rest.len()]);
            }
        }
        Ok(())
    }

    fn append(
        &mut self,
        rep: &[u8],
        def: &[u8],
        page: Page<'_>,
        accumulator: &mut Option<Accumulator<'_>>,
        dense: &mut Vec<u64>,
    ) -> Result<()> {
        match page {
            Page::Plain(Values { cells, hashes }) => {
                if let Some(accumulator) = accumulator {
                    let terms = accumulator.terms;
                    let hashes = if self.leaf.physical.is_word() { cells } else { hashes };
                    accumulator.add(rep, def, hashes.iter().map(|&hash| terms.of(hash)));
                }
                self.store(rep, def, cells.iter().copied(), dense)
            }
            Page::Coded(codes, dictionary) => {
                let cells = &dictionary.cells[..];
                let terms = &dictionary.hashes[..];
                if let Some(accumulator) = accumulator {
                    accumulator.add(rep, def, codes.iter().map(|&code| terms[code as usize]));
                }
                self.store(rep, def, codes.iter().map(|&code| cells[code as usize]), dense)
            }
        }
    }

    /// Appends levels and cells to the block. `cells` has none for nulls.
    fn store(
        &mut self,
        rep: &[u8],
        def: &[u8],
        cells: impl ExactSizeIterator<Item = u64>,
        dense: &mut Vec<u64>,
    ) -> Result<()> {
        let start = self.block.cells.len();
        let max_def = self.leaf.max_def;
        let block = &mut self.block;
        let has_nulls = def.len() > cells.len();
        if !rep.is_empty() {
            u32::try_from(start + rep.len()).map_err(|_| Error::unsupported("its lists are too long"))?;
            let mut rows = block.row_starts.len();
            block.row_starts.resize(rows + count(rep, 0) + 1, 0);
            // This loop is branch-free, because lists have no lengths that a processor predicts.
            for (slot, &level) in (start as u32..).zip(rep) {
                block.row_starts[rows] = slot;
                rows += usize::from(level == 0);
            }
            block.row_starts.truncate(rows);
            block.rep.extend_from_slice(rep);
        }
        block.has_nulls |= has_nulls;
        if block.has_nulls || !rep.is_empty() {
            block.def.resize(start, max_def);
            block.def.extend_from_slice(def);
        }
        if !has_nulls {
            block.cells.extend(cells);
            return Ok(());
        }
        // This loop is branch-free. A null takes the cell of the next value; nothing reads it.
        dense.clear();
        dense.extend(cells.chain([0]));
        let dense = &dense[..];
        let mut next = 0;
        block.cells.extend(def.iter().map(move |&level| {
            let cell = dense[next];
            next += usize::from(level == max_def);
            cell
        }));
        Ok(())
    }

    pub fn finish(mut self) -> Block {
        if self.leaf.max_rep > 0 {
            self.block.row_starts.push(self.block.cells.len() as u32);
        }
        self.block
    }
}

/// Returns the slots of a page that belong to `wanted` rows. The rows that start in the page are `begun`.
fn slots_within(wanted: &Range<u64>, begun: Range<u64>, rep: &[u8], slots: usize) -> Range<usize> {
    let start_of = |row: u64| match row.checked_sub(begun.start) {
        None => 0,
        Some(_) if row >= begun.end => slots,
        Some(nth) if rep.is_empty() => nth as usize,
        Some(nth) => {
            rep.iter().enumerate().filter(|(_, level)| **level == 0).nth(nth as usize).map_or(slots, |(slot, _)| slot)
        }
    };
    start_of(wanted.start)..start_of(wanted.end)
}
