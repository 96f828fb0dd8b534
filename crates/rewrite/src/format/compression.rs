//! Compresses and decompresses pages. The codecs' state and buffers are reused from page to page.

use std::io::{self, Read, Write};

use lakepress_core::codec::Codec;
use lakepress_core::error::{Error, Result};
use zstd::zstd_safe::zstd_sys::ZSTD_EndDirective;
use zstd::zstd_safe::{CCtx, CParameter, DCtx, InBuffer, OutBuffer, ParamSwitch, ResetDirective, SafeResult};

use super::parquet_rs::guarded;
use super::prefixes::Framer;

const NONE: i32 = 0;
const SNAPPY: i32 = 1;
const GZIP: i32 = 2;
const LZO: i32 = 3;
const BROTLI: i32 = 4;
const LZ4_HADOOP: i32 = 5;
const ZSTD: i32 = 6;
const LZ4_RAW: i32 = 7;

/// Returns Parquet's number for a codec.
pub fn id_of(codec: Codec) -> i32 {
    match codec {
        Codec::None => NONE,
        Codec::Snappy => SNAPPY,
        Codec::Gzip(_) => GZIP,
        Codec::Brotli(_) => BROTLI,
        Codec::Zstd(_) => ZSTD,
        Codec::Lz4 => LZ4_RAW,
    }
}

/// Returns the first `length` bytes of `buffer`, grown if need be. They hold whatever was there before.
pub fn room(buffer: &mut Vec<u8>, length: usize) -> &mut [u8] {
    if buffer.len() < length {
        // The old one goes first. The new one takes no memory until it is written.
        *buffer = Vec::new();
        *buffer = vec![0; length + (length / 8).min(1 << 20)];
    }
    &mut buffer[..length]
}

#[derive(Default)]
pub struct Decompressor {
    zstd: Option<DCtx<'static>>,
    buffer: Vec<u8>,
}

impl Decompressor {
    pub fn capacity(&self) -> usize {
        self.buffer.capacity()
    }

    /// Decompresses `input`, which must come to exactly `length` bytes.
    pub fn run<'a>(&'a mut self, codec: i32, input: &'a [u8], length: usize) -> Result<&'a [u8]> {
        if codec == NONE {
            return Ok(input);
        }
        let out = room(&mut self.buffer, length);
        let written = match codec {
            _ if length == 0 => Some(0),
            SNAPPY => snap::raw::Decoder::new().decompress(input, out).ok(),
            ZSTD => self.zstd.get_or_insert_with(DCtx::create).decompress(out, input).ok(),
            GZIP if input.starts_with(&[0x1f, 0x8b]) => fill(flate2::bufread::MultiGzDecoder::new(input), out),
            GZIP => fill(flate2::bufread::ZlibDecoder::new(input), out),
            BROTLI => fill(brotli::Decompressor::new(input, 4096), out),
            LZ4_RAW => lz4(input, out),
            // Three framings have been written under this one number.
            LZ4_HADOOP => hadoop(lz4, input, out)
                .or_else(|| fill(lz4_flex::frame::FrameDecoder::new(input), out))
                .or_else(|| lz4(input, out)),
            // Python's binding starts with a marker and the length.
            LZO if input.starts_with(&[0xf0]) => input.get(5..).and_then(|input| lzo(input, out)),
            LZO => hadoop(lzo, input, out).or_else(|| lzo(input, out)),
            _ => return Err(Error::unsupported(format!("it uses codec number {codec}, which is unknown"))),
        };
        if written == Some(length) { Ok(out) } else { Err(Error::corrupt("a page does not decompress")) }
    }
}

/// Reads on past the end of `out`, so that the stream's own checksum is checked.
fn fill(mut reader: impl Read, out: &mut [u8]) -> Option<usize> {
    reader.read_exact(out).ok()?;
    (reader.read(&mut [0]).ok()? == 0).then_some(out.len())
}

fn lz4(input: &[u8], out: &mut [u8]) -> Option<usize> {
    lz4_flex::block::decompress_into(input, out).ok()
}

fn lzo(input: &[u8], out: &mut [u8]) -> Option<usize> {
    guarded(|| lzokay::decompress::decompress(input, out)).ok()
}

/// Decompresses Hadoop's framing: blocks that each start with their big-endian size, and hold chunks that start with
/// theirs.
fn hadoop(codec: fn(&[u8], &mut [u8]) -> Option<usize>, mut input: &[u8], out: &mut [u8]) -> Option<usize> {
    let take_size = |input: &mut &[u8]| Some(u32::from_be_bytes(input.split_off(..4)?.try_into().ok()?) as usize);
    let mut written = 0;
    while !input.is_empty() {
        let end = written + take_size(&mut input)?;
        while written < end {
            let length = take_size(&mut input)?;
            written += codec(input.split_off(..length)?, out.get_mut(written..end)?)?;
        }
    }
    (written == out.len()).then_some(written)
}

/// The effort that zstd makes when the user gave no level. The variants go from the cheapest up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// Does next to no work, for bytes that would not shrink.
    Stored,
    /// Uses Huffman codes with next to no matching, for random ids and floats.
    Entropy,
    /// Matches only the start of each string with the one before, as in ids. It applies only to plain strings.
    Prefixes,
    /// Finds long matches among the last few values, as in sorted ids.
    Near,
    /// Finds short matches among the last few hundred, as in the high bytes of integers.
    Short,
    /// Works about as hard as level 1.
    Quick,
    /// Uses level 3.
    Thorough,
}

/// The bytes of a page, and what is known of them.
#[derive(Clone, Copy)]
pub struct Body<'a> {
    pub bytes: &'a [u8],
    /// The offsets at which bytes of another nature begin, in rising order.
    pub breaks: &'a [usize],
    /// The offset at which its levels end.
    pub values_start: usize,
}

impl<'a> Body<'a> {
    pub fn of_values(bytes: &'a [u8]) -> Self {
        Self { bytes, breaks: &[], values_start: 0 }
    }
}

#[derive(Default)]
pub struct Compressor {
    zstd: Option<CCtx<'static>>,
    framer: Option<Framer>,
    snappy: Option<snap::raw::Encoder>,
    buffer: Vec<u8>,
}

impl Compressor {
    pub fn capacity(&self) -> usize {
        self.buffer.capacity() + self.framer.as_ref().map_or(0, Framer::capacity)
    }

    pub fn run<'a>(&'a mut self, codec: Codec, effort: Effort, body: Body<'a>) -> Result<&'a [u8]> {
        if codec == Codec::None {
            return Ok(body.bytes);
        }
        let length = self.compress(codec, effort, body);
        Ok(&self.buffer[..length.map_err(|cause| Error::failed(format!("{codec} failed: {cause}")))?])
    }

    fn compress(&mut self, codec: Codec, effort: Effort, body: Body<'_>) -> io::Result<usize> {
        let Body { bytes: input, breaks, values_start } = body;
        let of_zstd = |code| io::Error::other(zstd::zstd_safe::get_error_name(code));
        // Snappy's worst case is the worst of all.
        let out = room(&mut self.buffer, input.len() + input.len() / 6 + 1024);
        match codec {
            Codec::None => Err(io::Error::other("nothing to compress with")),
            Codec::Snappy => Ok(self.snappy.get_or_insert_with(snap::raw::Encoder::new).compress(input, out)?),
            Codec::Lz4 => lz4_flex::block::compress_into(input, out).map_err(io::Error::other),
            Codec::Gzip(level) => {
                let mut encoder = flate2::write::GzEncoder::new(io::Cursor::new(out), flate2::Compression::new(level));
                encoder.write_all(input)?;
                Ok(encoder.finish()?.position() as usize)
            }
            Codec::Brotli(level) => {
                let parameters =
                    brotli::enc::BrotliEncoderParams { quality: level as i32, lgwin: 20, ..Default::default() };
                brotli::BrotliCompress(&mut &*input, &mut io::Cursor::new(out), &parameters)
            }
            Codec::Zstd(level) => {
                // Zero stands for the level's own value. At level 1, the target length is the stride of the search for matches.
                let (level, min_match, hash_log, stride, literals) = match (level, effort) {
                    (Some(level), _) => (level as i32, 0, 0, 0, ParamSwitch::Auto),
                    (None, Effort::Stored) if breaks.is_empty() => (1, 7, 6, 4096, ParamSwitch::Disable),
                    (None, Effort::Stored | Effort::Entropy) => (1, 7, 6, 4096, ParamSwitch::Enable),
                    (None, Effort::Prefixes) => {
                        self.framer = self.framer.take().or_else(Framer::new);
                        let framer = self.framer.as_mut().ok_or(io::ErrorKind::OutOfMemory)?;
                        return framer.frame(input, values_start, out).map_err(of_zstd);
                    }
                    (None, Effort::Near) => (1, 7, 6, 0, ParamSwitch::Auto),
                    (None, Effort::Short) => (1, 4, 10, 0, ParamSwitch::Auto),
                    (None, Effort::Quick) => (1, 6, 14, 0, ParamSwitch::Auto),
                    (None, Effort::Thorough) => (3, 0, 0, 0, ParamSwitch::Auto),
                };
                let zstd = self.zstd.get_or_insert_with(CCtx::create);
                let parameters = [
                    CParameter::CompressionLevel(level),
                    CParameter::MinMatch(min_match),
                    CParameter::HashLog(hash_log),
                    CParameter::TargetLength(stride),
                    CParameter::LiteralCompressionMode(literals),
                ];
                parameters
                    .into_iter()
                    .try_for_each(|parameter| zstd.set_parameter(parameter).map(drop))
                    .and_then(|()| zstd_frame(zstd, input, breaks, out))
                    .map_err(of_zstd)
            }
        }
    }
}

/// Compresses `input` into one zstd frame. A block ends at each break, since a block has one set of Huffman codes.
fn zstd_frame(zstd: &mut CCtx<'_>, input: &[u8], breaks: &[usize], out: &mut [u8]) -> SafeResult {
    if breaks.is_empty() {
        return zstd.compress2(out, input);
    }
    zstd.reset(ResetDirective::SessionOnly)?;
    zstd.set_pledged_src_size(Some(input.len() as u64))?;
    let mut out = OutBuffer::around(out);
    let mut start = 0;
    let flushes = breaks.iter().map(|&end| (end, ZSTD_EndDirective::ZSTD_e_flush));
    for (end, directive) in flushes.chain([(input.len(), ZSTD_EndDirective::ZSTD_e_end)]) {
        // There is room for the worst case, so one call does it all. The proof would see a frame that is cut off.
        zstd.compress_stream2(&mut out, &mut InBuffer::around(&input[start..end]), directive)?;
        start = end;
    }
    Ok(out.pos())
}
