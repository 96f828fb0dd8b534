//! Walks the pages of one column chunk: headers, checksums, decompression and levels.

use std::ops::Range;

use lakepress_core::error::{Error, Result};
use lakepress_core::schema::Leaf;
use lakepress_core::spill::Source;

use super::compression::{self, Decompressor};
use super::cpu::{self, vectorized};
use super::footer::Chunk;
use super::page::{self, Header};
use super::{encoding, rle};

/// The most bytes in a page header. Old writers put whole values in a header, as its statistics.
const MAX_HEADER: usize = 256 << 20;

/// The buffers that are reused from chunk to chunk.
#[derive(Default)]
pub struct Buffers {
    window: Vec<u8>,
    decompressor: Decompressor,
}

impl Buffers {
    pub fn capacity(&self) -> usize {
        self.window.capacity() + self.decompressor.capacity()
    }
}

/// A page's levels. Each is empty for a column that has none.
#[derive(Default)]
pub struct Levels {
    pub rep: Vec<u8>,
    pub def: Vec<u8>,
}

impl Levels {
    /// Returns how many of a page's `slots` hold a value.
    pub fn present(&self, leaf: &Leaf, slots: usize) -> usize {
        if leaf.max_def == 0 { slots } else { count(&self.def, leaf.max_def) }
    }
}

pub fn count(levels: &[u8], level: u8) -> usize {
    // Sums that fit a byte let the compiler compare a whole vector at a time.
    let (groups, rest) = levels.as_chunks::<128>();
    let count = |levels: &[u8]| usize::from(levels.iter().fold(0, |sum, &found| sum + u8::from(found == level)));
    vectorized!(groups.iter().fold(count(rest), |sum, group| sum + count(group)))
}

/// The part of a source that was read last.
struct Window<'a> {
    source: &'a dyn Source,
    chunk_end: u64,
    read_ahead: u64,
    held: Range<u64>,
    buffer: &'a mut Vec<u8>,
}

impl Window<'_> {
    /// Returns at least `length` bytes from `offset` on, or all that the source has.
    fn at(&mut self, offset: u64, length: usize) -> Result<&[u8]> {
        if let Some(bytes) = self.source.in_memory() {
            return Ok(bytes.get(offset as usize..).unwrap_or_default());
        }
        let offset = offset.min(self.source.size());
        let end = (offset + length as u64).min(self.source.size());
        if offset < self.held.start || end > self.held.end {
            self.held = offset..end.max(self.chunk_end.min(offset + self.read_ahead)).min(self.source.size());
            self.source.read_at(offset, compression::room(self.buffer, (self.held.end - offset) as usize))?;
        }
        Ok(&self.buffer[(offset - self.held.start) as usize..(self.held.end - self.held.start) as usize])
    }
}

pub struct PageReader<'a> {
    window: Window<'a>,
    decompressor: &'a mut Decompressor,
    codec: i32,
    /// The most bytes that a page may take, read or decoded.
    limit: usize,
    /// The offset of the next header.
    pub offset: u64,
}

impl<'a> PageReader<'a> {
    pub fn new(source: &'a dyn Source, chunk: &Chunk, buffers: &'a mut Buffers, limit: usize) -> Self {
        // Old parquet-mr left a dictionary page's header out of a chunk's length, so that is only a hint.
        let chunk_end = chunk.offset + chunk.length;
        let buffer = &mut buffers.window;
        let window = Window { source, chunk_end, read_ahead: 1 << 20, held: 0..0, buffer };
        Self { window, decompressor: &mut buffers.decompressor, codec: chunk.codec, limit, offset: chunk.offset }
    }

    /// Reads ahead only a little, for a caller that will read few bodies, or none.
    pub fn skimming(mut self) -> Self {
        self.window.read_ahead = 1 << 10;
        self
    }

    /// Returns the bytes from `offset` to the end of the page whose header was read last.
    pub fn stored_from(&mut self, offset: u64) -> Result<&[u8]> {
        let length = (self.offset - offset) as usize;
        Ok(&self.window.at(offset, length)?[..length])
    }

    /// Reads a header, and moves past its page. [`Self::body`] then reads that page.
    pub fn next_header(&mut self) -> Result<Header> {
        // A header has no stated length, and the statistics in it can be long.
        let mut wanted = 1;
        let (header, length) = loop {
            let bytes = self.window.at(self.offset, wanted)?;
            match Header::parse(bytes) {
                Err(_) if bytes.len() >= wanted && bytes.len() < self.limit.min(MAX_HEADER) => {
                    wanted = bytes.len() * 4 + 1024
                }
                parsed => break parsed?,
            }
        };
        self.offset += (length + header.compressed) as u64;
        if self.offset > self.window.source.size() {
            return Err(Error::corrupt("a page runs past the end of the file"));
        }
        Ok(header)
    }

    /// Decodes the levels of the page whose header was read last, and returns its encoded values.
    pub fn body(&mut self, header: &Header, leaf: &Leaf, levels: &mut Levels) -> Result<&[u8]> {
        page::check_size(header.size(leaf.max_rep > 0), self.limit)?;
        let stored = &self.window.at(self.offset - header.compressed as u64, header.compressed)?[..header.compressed];
        if header.crc.is_some_and(|crc| crc != crc32fast::hash(stored)) {
            return Err(Error::corrupt("a page fails its checksum"));
        }
        let cut_off = || Error::corrupt("a page's levels are cut off");
        match header.kind {
            page::DATA_V2 => {
                let mut values = stored;
                for (length, max, out) in [
                    (header.rep_bytes, leaf.max_rep, &mut levels.rep),
                    (header.def_bytes, leaf.max_def, &mut levels.def),
                ] {
                    decode_levels(values.split_off(..length).ok_or_else(cut_off)?, max, header.slots, out)?;
                }
                let length =
                    header.uncompressed.checked_sub(header.rep_bytes + header.def_bytes).ok_or_else(cut_off)?;
                if header.is_compressed { self.decompressor.run(self.codec, values, length) } else { Ok(values) }
            }
            page::DATA => {
                let mut values = self.decompressor.run(self.codec, stored, header.uncompressed)?;
                for (encoding, max, out) in [
                    (header.rep_encoding, leaf.max_rep, &mut levels.rep),
                    (header.def_encoding, leaf.max_def, &mut levels.def),
                ] {
                    match encoding {
                        _ if max == 0 => out.clear(),
                        encoding::RLE => {
                            decode_levels(take_sized(&mut values).ok_or_else(cut_off)?, max, header.slots, out)?
                        }
                        encoding::BIT_PACKED => {
                            rle::decode_obsolete(&mut values, rle::width_of(max.into()), header.slots, out)?;
                            check_levels(out, max)?;
                        }
                        _ => return Err(Error::corrupt("a page's levels are in no known encoding")),
                    }
                }
                Ok(values)
            }
            _ => self.decompressor.run(self.codec, stored, header.uncompressed),
        }
    }
}

/// Takes a 4-byte length, and that many bytes, off the front.
#[inline]
pub fn take_sized<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (taken, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    *bytes = rest;
    Some(taken)
}

/// Takes a string in plain encoding off the front. Without a `width`, its length comes first.
#[inline]
pub fn take_string<'a>(bytes: &mut &'a [u8], width: Option<usize>) -> Option<&'a [u8]> {
    match width {
        Some(width) => bytes.split_off(..width),
        None => take_sized(bytes),
    }
}

fn decode_levels(encoded: &[u8], max: u8, count: usize, out: &mut Vec<u8>) -> Result<()> {
    rle::decode(encoded, rle::width_of(max.into()), if max == 0 { 0 } else { count }, out)?;
    check_levels(out, max)
}

fn check_levels(levels: &[u8], max: u8) -> Result<()> {
    if cpu::range_of(levels, (0, 0), |level| level).1 > max {
        return Err(Error::corrupt("a level is higher than the schema allows"));
    }
    Ok(())
}
