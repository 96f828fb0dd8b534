//! Decodes a slice of one column chunk into a block, and hashes its values as they are read.

use std::ops::Range;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use super::column::{Block, SharedDictionary, arena_cell};
use super::drift::projection::Mapping;
use super::format::page::{self, Header};
use super::format::{encoding, rle, transcode};
use super::hash::{self, Folder};
use super::page_reader::{Buffers, Levels, PageReader, count, take_sized, take_string};
use super::slice::{Checkpoint, Slice};
use crate::error::{Error, Result};
use crate::model::schema::{Leaf, Physical};

/// Values with no gaps for nulls. Only strings have `hashes`: a number's cell is its hash.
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

/// One thread's buffers.
#[derive(Default)]
pub struct Scratch {
    buffers: Buffers,
    levels: Levels,
    mapped: Levels,
    dictionary: Values,
    values: Values,
    codes: Vec<u32>,
    plain: Vec<u8>,
}

impl Scratch {
    pub fn capacity(&self) -> usize {
        self.buffers.capacity()
            + self.plain.capacity()
            + 24 * (self.values.cells.capacity() + self.dictionary.cells.capacity())
    }
}

/// Fills one block of one column.
pub struct Decoder<'a> {
    pub leaf: &'a Leaf,
    pub leaf_index: usize,
    pub block_index: usize,
    pub shared: &'a SharedDictionary,
    pub page_limit: usize,
    /// The bytes that all the column's decoders may yet hold beyond what footers claim.
    pub leeway: &'a AtomicI64,
    pub block: Block,
}

fn too_few_values() -> Error {
    Error::corrupt("a page has fewer values than its header says")
}

impl Decoder<'_> {
    /// Appends the slice to the block, and adds its values to the totals of its rows, if given.
    pub fn read(&mut self, slice: &Slice, totals: Option<&mut [u64]>, scratch: &mut Scratch) -> Result<()> {
        let stored = &*slice.stored;
        let chunk = &stored.chunks[self.leaf_index];
        let mut folder = totals.map(|totals| Folder::new(totals, self.leaf_index, self.leaf.max_def));
        let mapping = stored.mappings.as_ref().map(|mappings| &mappings[self.leaf_index]);
        let leaf = match mapping {
            None => self.leaf,
            Some(Mapping { stored: Some((_, leaf)), .. }) => leaf,
            Some(mapping) => return self.fill_absent(mapping, slice.len() as usize, folder, &mut scratch.mapped),
        };
        let is_absent = mapping.is_some_and(|mapping| mapping.is_absent);
        // A slice has only about its share of the cells, but may hold the whole dictionary.
        let mut claimed = [
            self.block.arena.len() + chunk.uncompressed as usize,
            self.block.cells.len() + slice.share(chunk.slots) as usize,
        ];
        let mut pages = PageReader::new(stored.source(self.leaf_index), chunk, &mut scratch.buffers, self.page_limit);
        let mut resume =
            (slice.rows.start > 0).then(|| stored.checkpoint_before(self.leaf_index, slice.rows.start)).flatten();
        let (mut at, mut has_dictionary) = (Checkpoint::default(), false);
        scratch.dictionary.clear();

        // A row of a repeated column may go on in the next page: only the start of another ends it.
        while at.slots < chunk.slots && at.rows_begun < slice.rows.end + u64::from(leaf.max_rep > 0) {
            at.offset = pages.offset;
            let header = pages.next_header()?;
            if header.kind == page::DICTIONARY && !is_absent {
                if std::mem::replace(&mut has_dictionary, true) || at.slots > 0 {
                    return Err(Error::corrupt("a dictionary page is out of place"));
                }
                let bytes = pages.body(&header, leaf, &mut scratch.levels)?;
                self.read_dictionary(&header, bytes, &mut scratch.dictionary)?;
                continue;
            }
            if !header.is_data() {
                continue;
            }
            if let Some(later) = resume.take() {
                (at, pages.offset) = (later, later.offset);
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
            let present =
                |slots: Range<usize>| if def.is_empty() { slots.len() } else { count(&def[slots], leaf.max_def) };
            let skipped = present(0..slots.start);
            let wanted = skipped..skipped + present(slots.clone());
            let values = &mut scratch.values;
            values.clear();
            match header.encoding {
                _ if wanted.is_empty() || is_absent => {}
                encoding::PLAIN => self.read_plain(bytes, wanted, values)?,
                encoding::PLAIN_DICTIONARY | encoding::RLE_DICTIONARY => {
                    let (&width, codes) = bytes.split_first().ok_or_else(too_few_values)?;
                    rle::decode(codes, width.into(), wanted.end, &mut scratch.codes)?;
                    look_up(&scratch.codes[wanted], &scratch.dictionary, values)?;
                }
                encoding::RLE if leaf.physical == Physical::Boolean => {
                    rle::decode(
                        take_sized(&mut &*bytes).ok_or_else(too_few_values)?,
                        1,
                        wanted.end,
                        &mut scratch.codes,
                    )?;
                    values.cells.extend(scratch.codes[wanted].iter().map(|&bit| u64::from(bit != 0)));
                }
                other => {
                    let count = wanted.end + present(slots.end..header.slots);
                    transcode::to_plain(leaf.physical, other, bytes, count, self.page_limit, &mut scratch.plain)?;
                    self.read_plain(&scratch.plain, wanted, values)?;
                }
            }
            let (mut rep, mut def) =
                (rep.get(slots.clone()).unwrap_or_default(), def.get(slots.clone()).unwrap_or_default());
            if let Some(mapping) = mapping {
                mapping.apply(self.leaf, rep, def, slots.len(), &mut scratch.mapped);
                (rep, def) = (&scratch.mapped.rep, &scratch.mapped.def);
            }
            self.append(rep, def, values, &mut folder)?;
            self.charge(&mut claimed)?;
        }
        let is_at_end = at.slots == chunk.slots;
        if at.rows_begun > stored.rows || (is_at_end && at.rows_begun != stored.rows) {
            return Err(Error::corrupt(format!(
                "it holds {} rows where its footer says {}",
                at.rows_begun, stored.rows
            )));
        }
        Ok(())
    }

    /// Takes from the leeway what the block holds beyond the bytes and the cells that were `claimed` for it.
    fn charge(&self, claimed: &mut [usize; 2]) -> Result<()> {
        let held = [self.block.arena.len().max(claimed[0]), self.block.cells.len().max(claimed[1])];
        let excess = (held[0] - claimed[0] + 10 * (held[1] - claimed[1])) as i64;
        *claimed = held;
        if excess > 0 && self.leeway.fetch_sub(excess, Relaxed) < excess {
            return Err(Error::unsupported(
                "some of its rows decode to far more than its footer suggests; raise --memory",
            ));
        }
        Ok(())
    }

    /// For a column that the file lacks, and whose parent is there in every row.
    fn fill_absent(
        &mut self,
        mapping: &Mapping,
        rows: usize,
        mut folder: Option<Folder<'_>>,
        levels: &mut Levels,
    ) -> Result<()> {
        mapping.apply(self.leaf, &[], &[], rows, levels);
        self.append(&levels.rep, &levels.def, &Values::default(), &mut folder)
    }

    fn read_dictionary(&mut self, header: &Header, bytes: &[u8], out: &mut Values) -> Result<()> {
        if !matches!(header.encoding, encoding::PLAIN | encoding::PLAIN_DICTIONARY) {
            return Err(Error::corrupt("a dictionary page is not in plain encoding"));
        }
        let arena_end = self.block.arena.len();
        self.read_plain(bytes, 0..header.slots, out)?;
        if !self.leaf.physical.is_word() {
            let (width, mut rest) = (self.leaf.physical.width(), bytes);
            let entries = std::iter::from_fn(|| take_string(&mut rest, width)).zip(out.hashes.iter().copied());
            if self.shared.merge(entries, bytes.len(), &mut out.cells) {
                out.cells.drain(..header.slots);
                self.block.arena.truncate(arena_end);
            }
        }
        Ok(())
    }

    fn read_plain(&mut self, bytes: &[u8], wanted: Range<usize>, out: &mut Values) -> Result<()> {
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
                let (width, mut rest) = (physical.width(), bytes);
                for _ in 0..wanted.start {
                    take_string(&mut rest, width).ok_or_else(too_few_values)?;
                }
                let (taken, arena) = (rest, &mut self.block.arena);
                let arena_end = arena.len() + taken.len();
                if u32::try_from(arena_end).is_err() {
                    return Err(Error::unsupported("its long values come to over 4 GiB in a few rows"));
                }
                for _ in wanted {
                    let value = take_string(&mut rest, width).ok_or_else(too_few_values)?;
                    out.cells.push(arena_cell(self.block_index, arena_end - rest.len() - value.len(), value.len()));
                    out.hashes.push(hash::of_bytes(value));
                }
                arena.extend_from_slice(&taken[..taken.len() - rest.len()]);
            }
        }
        Ok(())
    }

    fn append(&mut self, rep: &[u8], def: &[u8], values: &Values, folder: &mut Option<Folder<'_>>) -> Result<()> {
        let cells = &values.cells;
        if let Some(folder) = folder {
            folder.add(rep, def, if self.leaf.physical.is_word() { cells } else { &values.hashes });
        }
        let (block, max_def) = (&mut self.block, self.leaf.max_def);
        let start = u32::try_from(block.cells.len() + rep.len())
            .map_err(|_| Error::unsupported("its lists are too long"))?
            - rep.len() as u32;
        block.row_starts.extend((start..).zip(rep).filter(|(_, level)| **level == 0).map(|(slot, _)| slot));
        block.rep.extend_from_slice(rep);
        block.def.extend_from_slice(def);
        if def.len() <= cells.len() {
            block.cells.extend_from_slice(cells);
        } else {
            block.has_nulls = true;
            // A null takes the cell of the next value; nothing reads it.
            let mut next = 0;
            block.cells.extend(def.iter().map(|&level| {
                let cell = cells.get(next).copied().unwrap_or(0);
                next += usize::from(level == max_def);
                cell
            }));
        }
        Ok(())
    }

    pub fn finish(mut self) -> Block {
        if self.leaf.max_rep > 0 {
            self.block.row_starts.push(self.block.cells.len() as u32);
        }
        self.block
    }
}

fn look_up(codes: &[u32], dictionary: &Values, out: &mut Values) -> Result<()> {
    if codes.iter().fold(0, |highest, &code| code.max(highest)) as usize >= dictionary.cells.len() {
        return Err(Error::corrupt("a dictionary code is out of range"));
    }
    out.cells.extend(codes.iter().map(|&code| dictionary.cells[code as usize]));
    if !dictionary.hashes.is_empty() {
        out.hashes.extend(codes.iter().map(|&code| dictionary.hashes[code as usize]));
    }
    Ok(())
}

/// The slots of a page that belong to `wanted` rows. The rows that start in the page are `begun`.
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
