//! Detects a source's format from its content, and reads it from front to back.

pub mod compression;
pub mod content;

use std::io::{self, BufRead, BufReader, Read};
use std::ops::Range;
use std::sync::Arc;

use lakepress_core::error::{Error, Result};
use lakepress_core::spill::{Source, Stream};
use lakepress_core::text_file::{NotText, OR_NAME_THE_ENCODING, TextReader};

use compression::decompressed;
use content::HashingReader;

pub type Text = TextReader<HashingReader>;

/// The index of a source, and a line or a row of it. Spill files are kept in the order of their first rows' positions.
pub type RowPosition = (usize, u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Parquet,
    Orc,
    Avro,
    /// CSV or JSON, compressed or not.
    Text,
}

const AVRO: &[u8] = b"Obj\x01";

/// The magic bytes of formats that are refused, each with advice. Such a file is never taken for CSV.
const OTHERS: [(&[u8], &str); 14] = [
    (b"PK\x03\x04", "a zip archive or a spreadsheet; unpack it, or save it as CSV"),
    (b"\xd0\xcf\x11\xe0", "a spreadsheet; save it as CSV"),
    (b"\xff\xfe\0\0", "UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "UTF-32; save it as UTF-8"),
    (b"\x89LZO", "compressed with LZO; use gzip or zstd"),
    (b"\xfd7zXZ", "compressed with xz; use gzip or zstd"),
    (b"\x04\x22\x4d\x18", "compressed with LZ4; use gzip or zstd"),
    (b"ARROW1", "an Arrow file; save it as Parquet"),
    (b"PAR1\x15", "Parquet that is compressed as a whole, or cut off; unpack or replace it"),
    (b"PARE", "encrypted Parquet"),
    (AVRO, "Avro that is compressed as a whole; unpack it"),
    (b"Obj\0", "Avro from before version 1.3; write it again with a later one"),
    (b"<?xml", "XML; save it as CSV or JSON"),
    (b"<!DOCTYPE", "a web page, as a failed download leaves; replace it"),
];

/// Returns true if the source ends in an ORC postscript. The last byte is its length, and it starts with the tag of its
/// first field. The oldest files have no magic bytes there.
fn has_postscript(source: &dyn Source) -> Result<bool> {
    let end = source.read_range(source.size().saturating_sub(256), source.size().min(256) as usize)?;
    Ok(end.last().and_then(|length| end.iter().nth_back(usize::from(*length))) == Some(&0x08))
}

pub fn format_of(source: &dyn Source) -> Result<Format> {
    let length = source.size().min(4);
    let start = source.read_range(0, length as usize)?;
    let end = || source.read_range(source.size() - length, length as usize);
    Ok(match &start[..] {
        b"PAR1" if end()? == b"PAR1" => Format::Parquet,
        [b'O', b'R', b'C', _] if has_postscript(source)? => Format::Orc,
        AVRO => Format::Avro,
        _ => Format::Text,
    })
}

pub fn buffered(source: &Arc<dyn Source>) -> BufReader<Stream> {
    let capacity = if source.is_remote() { 8 << 20 } else { 64 << 10 };
    BufReader::with_capacity(source.size().min(capacity) as usize, Stream { source: source.clone(), offset: 0 })
}

/// Converts an I/O error. The store's own error is passed on, and any other is blamed on the source's bytes.
pub fn read_error(cause: io::Error) -> Error {
    match cause.downcast::<NotText>() {
        Ok(cause) => Error::usage(format!(
            "{cause}{OR_NAME_THE_ENCODING}. That holds for every source with no byte-order mark, so convert unlike ones apart, with --exclude"
        )),
        Err(cause) => cause.downcast().unwrap_or_else(|cause| {
            Error::corrupt(format!("it is cut off or damaged ({cause}); replace it, or --exclude it"))
        }),
    }
}

/// Returns a reader that hashes the source's bytes, decompressed if it is compressed as a whole.
pub fn measured(source: &Arc<dyn Source>) -> Result<HashingReader> {
    Ok(HashingReader::new(decompressed(Box::new(buffered(source)), source.size()).map_err(read_error)?))
}

/// Returns a reader of the text in the source's first `length` decompressed bytes.
pub fn text(source: &Arc<dyn Source>, encoding: Option<&str>, length: u64) -> Result<Text> {
    let mut bytes = decompressed(Box::new(buffered(source)), source.size()).map_err(read_error)?;
    let start = bytes.fill_buf().map_err(read_error)?;
    let start = &start[..start.len().min(4096)];
    if let Some((_, what)) =
        OTHERS.iter().find(|(magic, _)| start.starts_with(magic) && (*magic != b"PARE" || start.contains(&0)))
    {
        return Err(Error::corrupt(format!("it is {what}, or --exclude it")));
    }
    let is_wide =
        matches!(start, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) || encoding.is_some_and(|name| name.starts_with("UTF-16"));
    let controls = start.iter().filter(|byte| matches!(byte, 0 | 2..=8 | 14..=25)).count();
    if !is_wide && controls * 16 > start.len().max(64) {
        return Err(Error::corrupt(
            "it is not CSV, JSON, Parquet, ORC or Avro, or it is cut off; replace it, or --exclude it. UTF-16 with no byte-order mark needs --encoding utf-16le or utf-16be",
        ));
    }
    Ok(TextReader::new(HashingReader::new(Box::new(bytes.take(length))), encoding))
}

/// Returns true if the source is uncompressed text that ends with no line break, so that a writer may be in the middle
/// of a row.
pub fn ends_within_a_line(source: &dyn Source) -> Result<bool> {
    let length = source.size().min(16);
    let start = source.read_range(0, length as usize)?;
    let end = source.read_range(source.size() - length, length as usize)?;
    let is_text =
        format_of(source)? == Format::Text && start.iter().all(|byte| *byte >= b' ' || byte.is_ascii_whitespace());
    Ok(is_text && !matches!(end.last(), None | Some(b'\n' | b'\r' | b'}' | b']')))
}

/// A view of an Avro file that has its header, and then some of its blocks.
struct AvroPart {
    source: Arc<dyn Source>,
    header: u64,
    blocks: Range<u64>,
}

impl Source for AvroPart {
    fn size(&self) -> u64 {
        self.header + self.blocks.end - self.blocks.start
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let (of_header, of_blocks) = buffer.split_at_mut(buffer.len().min(self.header.saturating_sub(offset) as usize));
        let reads = [(offset, of_header), (self.blocks.start + offset.saturating_sub(self.header), of_blocks)];
        reads.into_iter().filter(|(_, part)| !part.is_empty()).try_for_each(|(at, part)| self.source.read_at(at, part))
    }

    fn is_remote(&self) -> bool {
        self.source.is_remote()
    }
}

/// Returns a view of an Avro file with only the blocks in `part`. Its header and each block end in the same 16 bytes.
pub fn avro_part(source: Arc<dyn Source>, part: Range<u64>) -> Result<Arc<dyn Source>> {
    const MAX_HEADER: u64 = 16 << 20;
    let blocks = part.start..part.end.min(source.size());
    let header = match part.start {
        0 => 0,
        start => {
            let marker = source.read_range(start.saturating_sub(16), 16)?;
            let found = memchr::memmem::find(&source.read_range(0, start.min(MAX_HEADER) as usize)?, &marker);
            found.ok_or_else(|| Error::unsupported("its header is over 16 MiB; --exclude it"))? as u64 + 16
        }
    };
    Ok(Arc::new(AvroPart { source, header, blocks }))
}
