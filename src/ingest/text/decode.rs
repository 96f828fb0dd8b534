//! Bytes to text, a block at a time, in the encoding that is given or that the bytes show.

use std::io::Read;

use encoding_rs::{Decoder, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::error::{Error, Result};
use crate::ingest::source::read_error;
use crate::scratch::Hasher;

/// Western words do not have this many accents in a row.
const FOREIGN_RUN: usize = 5;

pub struct Text<'a> {
    reader: Box<dyn Read + Send + 'a>,
    /// Set unless it is UTF-8 or Windows-1252, of which only later bytes may tell.
    decoder: Option<Decoder>,
    /// Bytes that were read and are not decoded.
    held: Vec<u8>,
    is_utf8: bool,
    pub hasher: Box<Hasher>,
    pub is_1252: bool,
    /// Whether bytes that are no text have become U+FFFD.
    pub is_damaged: bool,
    pub is_at_end: bool,
}

impl<'a> Text<'a> {
    pub fn new(mut reader: Box<dyn Read + Send + 'a>, given: Option<&str>) -> Result<Self> {
        let mut held = Vec::new();
        reader.by_ref().take(4).read_to_end(&mut held).map_err(read_error)?;
        let mut hasher = Box::<Hasher>::default();
        hasher.add(&held);
        let marked = Encoding::for_bom(&held);
        let unmarked = match held[..] {
            [1..=255, 0, 1..=255, 0] => Some(UTF_16LE),
            [0, 1..=255, 0, 1..=255] => Some(UTF_16BE),
            [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => return Err(Error::corrupt("it is UTF-32; save it as UTF-8")),
            _ => None,
        };
        held.drain(..marked.map_or(0, |(_, length)| length));
        let given = given.and_then(|label| Encoding::for_label(label.as_bytes()));
        let encoding = marked.map(|(encoding, _)| encoding).or(unmarked).or(given);
        let decoder = encoding.filter(|found| *found != UTF_8).map(Encoding::new_decoder_without_bom_handling);
        Ok(Self {
            reader,
            decoder,
            held,
            hasher,
            is_utf8: encoding == Some(UTF_8),
            is_1252: false,
            is_damaged: false,
            is_at_end: false,
        })
    }

    /// Adds about `wanted` bytes to `out`, of which `likely` are there to be had.
    pub fn read(&mut self, out: &mut String, wanted: usize, likely: usize) -> Result<()> {
        let mut bytes = std::mem::take(&mut self.held);
        let old = bytes.len();
        bytes.reserve(wanted.min(likely) + 1);
        self.is_at_end = self.reader.by_ref().take(wanted as u64).read_to_end(&mut bytes).map_err(read_error)? < wanted;
        self.hasher.add(&bytes[old..]);
        if let Some(decoder) = &mut self.decoder {
            out.reserve(decoder.max_utf8_buffer_length(bytes.len()).unwrap_or_default());
            self.is_damaged |= decoder.decode_to_string(&bytes, out, self.is_at_end).2;
            return Ok(());
        }
        if !self.is_at_end {
            let last_start = bytes.iter().rev().take(4).position(|byte| !(0x80..0xc0).contains(byte));
            self.held = bytes.split_off(bytes.len() - last_start.map_or(0, |back| back + 1));
        }
        match String::from_utf8(bytes) {
            Ok(text) => {
                self.is_utf8 = self.is_utf8 || (!self.is_1252 && !text.is_ascii());
                if out.is_empty() { *out = text } else { out.push_str(&text) }
            }
            Err(error) => self.read_invalid(error.as_bytes(), out)?,
        }
        Ok(())
    }

    /// Bytes that are not all UTF-8 are Windows-1252, unless some of the file is surely UTF-8.
    fn read_invalid(&mut self, bytes: &[u8], out: &mut String) -> Result<()> {
        let count = |(good, bad), piece: std::str::Utf8Chunk<'_>| {
            (
                good + piece.valid().chars().filter(|c| !c.is_ascii()).count(),
                bad + usize::from(!piece.invalid().is_empty()),
            )
        };
        let (good, bad) = bytes.utf8_chunks().fold((0, 0), count);
        let has_run =
            || bytes.split(u8::is_ascii).any(|run| run.len() >= FOREIGN_RUN && run.iter().any(|byte| *byte != run[0]));
        if self.is_utf8 || good >= bad || (good > 0 && good * 16 >= bad && !has_run()) {
            (self.is_utf8, self.is_damaged) = (true, true);
            out.push_str(&String::from_utf8_lossy(bytes));
        } else if has_run() {
            return Err(Error::corrupt(
                "it is not UTF-8, UTF-16 or Windows-1252; name its encoding with --encoding, as in --encoding windows-1251",
            ));
        } else {
            self.is_1252 = true;
            out.push_str(&WINDOWS_1252.decode_without_bom_handling(bytes).0);
        }
        Ok(())
    }
}
