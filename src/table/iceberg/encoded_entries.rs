//! Holds the entries of new manifests, encoded, until they are all known and can be put in the order of their
//! partitions. Their bytes go to the spill folder once memory is short.

use std::hash::Hash;
use std::ops::{AddAssign, Range};
use std::sync::Arc;

use lakepress_core::error::Result;
use lakepress_core::spill::{Source, SpillBuffer};
use xxhash_rust::xxh3::Xxh3Default;

use super::avro::encoded::{Block, write_number, write_optional_number};
use super::manifest::Entry;
use super::partition::Partition;

/// All of an entry but the record of its file.
#[derive(Hash)]
pub struct EntryHeader {
    pub status: usize,
    pub snapshot: i64,
    pub sequence: i64,
    /// A new file has none, and inherits that of the commit.
    pub file_sequence: Option<i64>,
    pub partition: Arc<Partition>,
}

impl EntryHeader {
    pub fn of(entry: &Entry) -> Self {
        Self {
            status: entry.status,
            snapshot: entry.snapshot,
            sequence: entry.file.sequence,
            file_sequence: entry.file_sequence,
            partition: entry.partition.clone(),
        }
    }
}

/// A sum over entries that does not depend on their order. The proof takes it before they are encoded, and again from
/// the finished manifests.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct EntrySum {
    entries: u64,
    hashes: u128,
}

impl EntrySum {
    /// `file` is the encoded record of the entry's file. Version 1 has no sequence numbers, and all read as zero.
    pub fn add(&mut self, mut header: EntryHeader, file: &[u8], is_v1: bool) {
        header.file_sequence = header.file_sequence.filter(|number| !is_v1 && *number >= 0);
        let mut hasher = Xxh3Default::new();
        (header, file).hash(&mut hasher);
        *self += Self { entries: 1, hashes: hasher.digest128() };
    }
}

impl AddAssign for EntrySum {
    fn add_assign(&mut self, other: Self) {
        self.entries += other.entries;
        self.hashes = self.hashes.wrapping_add(other.hashes);
    }
}

/// Entries of one partition that lie next to each other in a chunk of bytes.
struct Stretch {
    partition: Arc<Partition>,
    bytes: Range<u32>,
    entries: u32,
}

#[derive(Default)]
pub struct EncodedEntries {
    stretches: Vec<(Arc<dyn Source>, Stretch)>,
    pub sum: EntrySum,
}

impl EncodedEntries {
    pub fn append(&mut self, mut other: Self) {
        self.stretches.append(&mut other.stretches);
        self.sum += other.sum;
    }

    /// Sorts the entries by partition, and cuts them into blocks of about so many bytes. Each function makes one.
    pub fn into_blocks(mut self, block_bytes: usize) -> Vec<impl FnOnce() -> Result<Block> + Send + 'static> {
        // A stable sort would need a second copy.
        self.stretches.sort_unstable_by(|(_, a), (_, b)| a.partition.cmp(&b.partition));
        let stretches = Arc::new(self.stretches);
        let mut blocks = Vec::new();
        let mut start = 0;
        let mut size = 0;
        for (end, (_, stretch)) in (1..).zip(stretches.iter()) {
            size += stretch.bytes.len();
            if size >= block_bytes || end == stretches.len() {
                let stretches = stretches.clone();
                blocks.push(move || pack(&stretches[start..end]));
                (start, size) = (end, 0);
            }
        }
        blocks
    }
}

fn pack(stretches: &[(Arc<dyn Source>, Stretch)]) -> Result<Block> {
    let mut block = Vec::new();
    for (chunk, Stretch { bytes, .. }) in stretches {
        let start = block.len();
        block.resize(start + bytes.len(), 0);
        chunk.read_at(bytes.start.into(), &mut block[start..])?;
    }
    Block::pack(stretches.iter().map(|(_, stretch)| i64::from(stretch.entries)).sum(), &block)
}

/// Encodes entries that have one type of record.
pub struct EntryEncoder {
    spill: Arc<SpillBuffer>,
    is_v1: bool,
    chunk_bytes: usize,
    chunk: Vec<u8>,
    in_chunk: Vec<Stretch>,
    encoded: EncodedEntries,
}

impl EntryEncoder {
    pub fn new(spill: Arc<SpillBuffer>, is_v1: bool, chunk_bytes: usize) -> Self {
        Self { spill, is_v1, chunk_bytes, chunk: Vec::new(), in_chunk: Vec::new(), encoded: EncodedEntries::default() }
    }

    /// `file` is the encoded record of the entry's file.
    pub fn add(&mut self, header: EntryHeader, file: &[u8]) -> Result<()> {
        let start = self.chunk.len() as u32;
        write_number(header.status as i64, &mut self.chunk);
        if self.is_v1 {
            write_number(header.snapshot, &mut self.chunk);
        } else {
            for number in [Some(header.snapshot), Some(header.sequence), header.file_sequence] {
                write_optional_number(number, &mut self.chunk);
            }
        }
        self.chunk.extend_from_slice(file);
        let end = self.chunk.len() as u32;
        match self.in_chunk.last_mut() {
            Some(last) if last.partition == header.partition => {
                last.bytes.end = end;
                last.entries += 1;
            }
            _ => self.in_chunk.push(Stretch { partition: header.partition.clone(), bytes: start..end, entries: 1 }),
        }
        self.encoded.sum.add(header, file, self.is_v1);
        if self.chunk.len() >= self.chunk_bytes { self.end_chunk() } else { Ok(()) }
    }

    fn end_chunk(&mut self) -> Result<()> {
        let chunk = self.spill.put(&self.chunk)?;
        self.chunk.clear();
        self.encoded.stretches.extend(self.in_chunk.drain(..).map(|stretch| (chunk.clone(), stretch)));
        Ok(())
    }

    pub fn finish(mut self) -> Result<EncodedEntries> {
        self.end_chunk()?;
        Ok(self.encoded)
    }
}
