//! Reads and writes page headers.

use lakepress_core::error::{Error, Result};
use lakepress_core::text;

use super::encoding;
use super::thrift::{self, Reader};

pub const DATA: i32 = 0;
pub const DICTIONARY: i32 = 2;
pub const DATA_V2: i32 = 3;

pub const MAX_BYTES: u64 = i32::MAX as u64;
const MEMORY_PER_BYTE: u64 = 4;

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub kind: i32,
    pub uncompressed: usize,
    pub compressed: usize,
    pub crc: Option<u32>,
    /// The number of levels in a data page, or of entries in a dictionary page.
    pub slots: usize,
    pub encoding: i32,
    /// The encoding of the definition levels in a version 1 page.
    pub def_encoding: i32,
    pub rep_encoding: i32,
    /// The number of bytes of definition levels in a version 2 page, whose levels are never compressed.
    pub def_bytes: usize,
    pub rep_bytes: usize,
    pub is_compressed: bool,
    pub has_statistics: bool,
}

impl Header {
    pub fn is_data(&self) -> bool {
        matches!(self.kind, DATA | DATA_V2)
    }

    pub fn is_coded(&self) -> bool {
        matches!(self.encoding, encoding::PLAIN_DICTIONARY | encoding::RLE_DICTIONARY)
    }

    /// Returns the most bytes that the page takes in any one form: stored, decompressed or decoded.
    pub fn size(&self, is_repeated: bool) -> u64 {
        (self.uncompressed.max(self.compressed) as u64).max(self.slots as u64 * slot_bytes(is_repeated))
    }

    /// Parses the header at the start of `bytes`, and returns it with its length.
    pub fn parse(bytes: &[u8]) -> Result<(Self, usize)> {
        let mut header = Self {
            kind: -1,
            uncompressed: 0,
            compressed: 0,
            crc: None,
            slots: 0,
            encoding: -1,
            def_encoding: encoding::RLE,
            rep_encoding: encoding::RLE,
            def_bytes: 0,
            rep_bytes: 0,
            is_compressed: true,
            has_statistics: false,
        };
        let size = |reader: &mut Reader<'_>| reader.number::<u32>().map(|size| size as usize);
        let mut reader = Reader::new(bytes);
        reader.fields(|reader, id, kind| {
            match (id, kind) {
                (1, thrift::I32) => header.kind = reader.number()?,
                (2, thrift::I32) => header.uncompressed = size(reader)?,
                (3, thrift::I32) => header.compressed = size(reader)?,
                (4, thrift::I32) => header.crc = Some(reader.int()? as u32),
                (5 | 7 | 8, thrift::STRUCT) => reader.fields(|reader, field, kind| {
                    match (id, field, kind) {
                        (_, 1, thrift::I32) => header.slots = size(reader)?,
                        (5 | 7, 2, thrift::I32) | (8, 4, thrift::I32) => header.encoding = reader.number()?,
                        (5, 3, thrift::I32) => header.def_encoding = reader.number()?,
                        (5, 4, thrift::I32) => header.rep_encoding = reader.number()?,
                        (5, 5, _) => header.has_statistics = reader.skip(kind).map(|()| true)?,
                        (8, 5, thrift::I32) => header.def_bytes = size(reader)?,
                        (8, 6, thrift::I32) => header.rep_bytes = size(reader)?,
                        (8, 7, thrift::FALSE) => header.is_compressed = false,
                        _ => reader.skip(kind)?,
                    }
                    Ok(())
                })?,
                _ => reader.skip(kind)?,
            }
            Ok(())
        })?;
        if header.kind < 0 || (header.encoding < 0 && matches!(header.kind, DATA | DICTIONARY | DATA_V2)) {
            return Err(Error::corrupt("a page header is incomplete"));
        }
        Ok((header, bytes.len() - reader.rest.len()))
    }
}

/// Returns the fewest bytes that a decoded value counts as. One in a list is also held with its levels, and a row of
/// them cannot be cut.
pub fn slot_bytes(is_repeated: bool) -> u64 {
    if is_repeated { 16 } else { 8 }
}

/// Fails if a page needs more than `limit` bytes. A page is held as read, decompressed and decoded all at once, and the
/// limit applies to each form.
pub fn check_size(needed: u64, limit: usize) -> Result<()> {
    if needed <= limit as u64 {
        return Ok(());
    }
    let advice = advice(needed);
    let needed = text::bytes(needed);
    let limit = text::bytes(limit as u64);
    Err(Error::unsupported(format!("a page claims {needed}, over the limit of {limit}; {advice}")))
}

/// Returns advice on what to do about a page or a row of this size. The rewrite gets over half of `--memory`.
pub fn advice(size: u64) -> String {
    match size {
        ..=MAX_BYTES => format!(
            "if that is true, try --memory {}GiB",
            (MEMORY_PER_BYTE * size * 7 / 4 + (1 << 28)).div_ceil(1 << 30)
        ),
        _ => "a page holds at most 2 GiB".into(),
    }
}

/// Returns the largest page that is read with this much memory.
pub fn limit(memory: u64) -> usize {
    (memory / MEMORY_PER_BYTE).clamp(8 << 20, MAX_BYTES) as usize
}

/// Appends the header of a version 1 data page or of a dictionary page, with the checksum of `body`.
pub fn put_header(
    out: &mut Vec<u8>,
    kind: i32,
    encoding: i32,
    slots: usize,
    uncompressed: usize,
    body: &[u8],
) -> Result<()> {
    let fit =
        |number: usize| i32::try_from(number).map_err(|_| Error::unsupported("one row needs a page of over 2 GiB"));
    let slots = fit(slots)?;
    let uncompressed = fit(uncompressed)?;
    let compressed = fit(body.len())?;
    thrift::put_struct(out, |header| {
        header.i32(1, kind);
        header.i32(2, uncompressed);
        header.i32(3, compressed);
        header.i32(4, crc32fast::hash(body) as i32);
        header.nested(if kind == DICTIONARY { 7 } else { 5 }, |page| {
            page.i32(1, slots);
            page.i32(2, encoding);
            if kind == DATA {
                page.i32(3, encoding::RLE);
                page.i32(4, encoding::RLE);
            }
        });
    });
    Ok(())
}
