//! Decompresses a file that is compressed as a whole. Its first bytes tell the codec.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};

use flate2::bufread::{MultiGzDecoder, ZlibDecoder};

/// The limit on a Snappy block. Hadoop's have 256 KiB by default.
const MAX_SNAPPY_BLOCK: usize = 64 << 20;

type Bytes = Box<dyn BufRead + Send>;

/// Returns the decompressed bytes, or the same bytes if they are not compressed. `size` is their stored length.
pub fn decompressed(mut bytes: Bytes, size: u64) -> io::Result<Bytes> {
    let start = bytes.fill_buf()?;
    let decoder: Box<dyn Read + Send> = match start {
        [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(bytes)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(zstd::Decoder::with_buffer(bytes)?)
        }
        [b'B', b'Z', b'h', b'1'..=b'9', 0x31, 0x41, 0x59, ..] | [b'B', b'Z', b'h', b'1'..=b'9', 0x17, ..] => {
            Box::new(bzip2::bufread::MultiBzDecoder::new(bytes))
        }
        _ if start.starts_with(b"\xff\x06\0\0sNaPpY") => Box::new(snap::read::FrameDecoder::new(bytes)),
        _ if is_zlib(start) => Box::new(ZlibStreams(ZlibDecoder::new(bytes))),
        _ if is_hadoop_snappy(start, size) => Box::new(HadoopSnappy { bytes, left: 0, chunk: Cursor::default() }),
        _ => return Ok(bytes),
    };
    Ok(Box::new(BufReader::new(decoder)))
}

/// Returns true if the bytes start a zlib stream. One of zlib's four headers is `x^`, with which text may start too.
fn is_zlib(start: &[u8]) -> bool {
    match start {
        [0x78, 0x01 | 0x9c | 0xda, ..] => true,
        [0x78, 0x5e, ..] => io::copy(&mut ZlibDecoder::new(start).take(1024), &mut io::sink()).is_ok(),
        _ => false,
    }
}

/// Reads zlib streams one after another, as Hadoop does. `flate2` would stop after the first.
struct ZlibStreams(ZlibDecoder<Bytes>);

impl Read for ZlibStreams {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let length = self.0.read(buffer)?;
            if length > 0 || buffer.is_empty() || self.0.get_mut().fill_buf()?.is_empty() {
                return Ok(length);
            }
            let rest = std::mem::replace(self.0.get_mut(), Box::new(io::empty()));
            self.0 = ZlibDecoder::new(rest);
        }
    }
}

/// Returns true if the bytes start Hadoop's Snappy format. It has no magic number, so its first three lengths must
/// agree. An empty file is one length of zero.
fn is_hadoop_snappy(start: &[u8], size: u64) -> bool {
    let length_at = |at: usize| Some(u32::from_be_bytes(*start.get(at..)?.first_chunk()?) as usize);
    let Some((block, stored)) = length_at(0).zip(length_at(4)) else { return start == [0; 4] };
    let chunk = snap::raw::decompress_len(&start[8..]).unwrap_or(0);
    (1..=block).contains(&chunk)
        && block <= MAX_SNAPPY_BLOCK
        && stored as u64 + 8 <= size
        && stored <= snap::raw::max_compress_len(chunk)
}

/// Reads Hadoop's Snappy format. Each block has its decompressed length, and then chunks of raw Snappy that each have
/// their stored length.
struct HadoopSnappy {
    bytes: Bytes,
    /// The number of the block's bytes that come after this chunk.
    left: usize,
    chunk: Cursor<Vec<u8>>,
}

impl HadoopSnappy {
    fn length(&mut self) -> io::Result<usize> {
        let mut length = [0; 4];
        self.bytes.read_exact(&mut length)?;
        match u32::from_be_bytes(length) as usize {
            length @ ..=MAX_SNAPPY_BLOCK => Ok(length),
            _ => Err(io::Error::new(ErrorKind::InvalidData, "a block of Snappy is over 64 MiB")),
        }
    }
}

impl Read for HadoopSnappy {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.fill_buf()?.is_empty() {
            if self.left > 0 {
                let mut stored = vec![0; self.length()?];
                self.bytes.read_exact(&mut stored)?;
                let too_long = || io::Error::new(ErrorKind::InvalidData, "a piece of Snappy is longer than its block");
                self.left = self.left.checked_sub(snap::raw::decompress_len(&stored)?).ok_or_else(too_long)?;
                self.chunk = Cursor::new(snap::raw::Decoder::new().decompress_vec(&stored)?);
            } else if self.bytes.fill_buf()?.is_empty() {
                break;
            } else {
                self.left = self.length()?;
            }
        }
        self.chunk.read(buffer)
    }
}
