//! Hashes a source's decompressed bytes, so that a file is recognised after it was renamed, compressed or appended to.

use std::io::{self, BufRead, Read};

use lakepress_core::spill::Hasher;

/// This many of a source's first bytes have a hash of their own.
pub const HEAD_BYTES: u64 = 4096;

#[derive(Clone, Debug, Default)]
pub struct Content {
    pub hash: String,
    pub length: u64,
    /// The hash of the first [`HEAD_BYTES`], or of all the bytes if they are fewer.
    pub head: String,
    /// True if the source gave no row.
    pub is_empty: bool,
}

/// Hashes the bytes that are read through it.
pub struct HashingReader {
    bytes: Box<dyn BufRead + Send>,
    hasher: Box<Hasher>,
    length: u64,
    head: Option<String>,
    /// The last two bytes that were read.
    tail: [u8; 2],
}

impl Read for HashingReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let most =
            if self.head.is_some() { buffer.len() } else { buffer.len().min((HEAD_BYTES - self.length) as usize) };
        let length = self.bytes.read(&mut buffer[..most])?;
        self.hasher.add(&buffer[..length]);
        self.length += length as u64;
        if self.length == HEAD_BYTES {
            self.head = Some(self.hasher.finish());
        }
        for &byte in &buffer[length.saturating_sub(2)..length] {
            self.tail = [self.tail[1], byte];
        }
        Ok(length)
    }
}

impl HashingReader {
    pub fn new(bytes: Box<dyn BufRead + Send>) -> Self {
        Self { bytes, hasher: Box::default(), length: 0, head: None, tail: [0; 2] }
    }

    /// Returns the hashes and the length of the bytes that were read so far.
    pub fn content(&self) -> Content {
        let hash = self.hasher.finish();
        Content { head: self.head.clone().unwrap_or_else(|| hash.clone()), hash, length: self.length, is_empty: false }
    }

    /// Reads until `length` bytes have been read in all, or there are no more.
    pub fn read_to(&mut self, length: u64) -> io::Result<()> {
        let wanted = length.saturating_sub(self.length);
        io::copy(&mut self.take(wanted), &mut io::sink()).map(drop)
    }

    /// Returns true if a line or a JSON object ends here, in UTF-8 or in UTF-16.
    pub fn is_between_records(&mut self) -> io::Result<bool> {
        let last = self.tail.into_iter().rfind(|byte| *byte != 0);
        let next = self.bytes.fill_buf()?.iter().copied().take(2).find(|byte| *byte != 0);
        Ok(matches!((last, next), (Some(b'\n' | b'\r'), _) | (_, Some(b'\n' | b'\r')) | (Some(b'}'), Some(b'{'))))
    }
}
