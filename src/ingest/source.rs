//! Tells a source's format by its content, and reads it from front to back.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::scratch::{Hasher, Source, Stream};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Parquet,
    Orc,
    Avro,
    /// CSV or JSON, be it compressed or not.
    Text,
}

const AVRO: &[u8] = b"Obj\x01";

/// What a file may start with, and what is then to be done. None is ever taken for CSV.
const OTHERS: [(&[u8], &str); 11] = [
    (b"PK\x03\x04", "a zip archive or a spreadsheet; unpack it, or save it as CSV"),
    (b"\xd0\xcf\x11\xe0", "a spreadsheet; save it as CSV"),
    (b"BZh91AY", "compressed with bzip2; use gzip or zstd"),
    (b"\xfd7zXZ", "compressed with xz; use gzip or zstd"),
    (b"\x04\x22\x4d\x18", "compressed with LZ4; use gzip or zstd"),
    (b"ARROW1", "an Arrow file; save it as Parquet"),
    (b"PAR1\x15", "Parquet that is compressed as a whole, or cut off; unpack or replace it"),
    (b"PARE", "encrypted Parquet"),
    (AVRO, "Avro that is compressed as a whole; unpack it"),
    (b"<?xml", "XML; save it as CSV or JSON"),
    (b"<!DOCTYPE", "a web page, as a failed download leaves; replace it"),
];

pub fn format_of(source: &dyn Source) -> Result<Format> {
    let length = source.size().min(4);
    let (start, end) =
        (source.read_range(0, length as usize)?, || source.read_range(source.size() - length, length as usize));
    Ok(match &start[..] {
        b"PAR1" if end()? == b"PAR1" => Format::Parquet,
        [b'O', b'R', b'C', _] if matches!(end()?[..], [b'O', b'R', b'C', length] if length != b'\n' && length != b'\r') => {
            Format::Orc
        }
        AVRO => Format::Avro,
        _ => Format::Text,
    })
}

pub fn buffered(source: &Arc<dyn Source>) -> BufReader<Stream> {
    let capacity = if source.is_remote() { 8 << 20 } else { 64 << 10 };
    BufReader::with_capacity(source.size().min(capacity) as usize, Stream { source: source.clone(), offset: 0 })
}

/// The store's own error, or else a fault of the bytes.
pub fn read_error(cause: io::Error) -> Error {
    cause.downcast().unwrap_or_else(|cause| {
        Error::corrupt(format!("it is cut off or damaged ({cause}); replace it, or --exclude it"))
    })
}

/// Its bytes, decompressed, if it is compressed as a whole.
fn decompressed(source: &Arc<dyn Source>) -> Result<Option<Box<dyn BufRead + Send>>> {
    Ok(match source.read_range(0, source.size().min(4) as usize)?[..] {
        [0x1f, 0x8b, ..] => Some(Box::new(BufReader::new(flate2::bufread::MultiGzDecoder::new(buffered(source))))),
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
            Some(Box::new(BufReader::new(zstd::Decoder::with_buffer(buffered(source)).map_err(read_error)?)))
        }
        _ => None,
    })
}

/// The bytes of a text file.
pub fn unpacked(source: &Arc<dyn Source>) -> Result<Box<dyn Read + Send>> {
    let mut reader = decompressed(source)?.unwrap_or_else(|| Box::new(buffered(source)));
    let start = reader.fill_buf().map_err(read_error)?;
    match OTHERS.iter().find(|(magic, _)| start.starts_with(magic) && (*magic != b"PARE" || start.contains(&0))) {
        Some((_, what)) => Err(Error::corrupt(format!("it is {what}, or --exclude it"))),
        None => Ok(reader),
    }
}

/// The content hash of a source, which compressing it does not change.
pub fn unpacked_hash(source: &Arc<dyn Source>) -> Result<String> {
    let Some(mut reader) = decompressed(source)? else { return source.content_hash() };
    let (mut buffer, mut hasher) = (vec![0; 1 << 16], Hasher::default());
    while let length @ 1.. = reader.read(&mut buffer).map_err(read_error)? {
        hasher.add(&buffer[..length]);
    }
    Ok(hasher.finish())
}
