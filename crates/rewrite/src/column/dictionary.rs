//! Builds the dictionary that is merged from the dictionary pages of one column's inputs.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashTable;
use lakepress_core::schema::Collation;
use parking_lot::Mutex;

use super::compare;

/// A set of distinct strings, numbered in the order in which they came.
#[derive(Default)]
pub struct Dictionary {
    pub bytes: Vec<u8>,
    /// Each string's offset and length.
    spans: Vec<(u32, u32)>,
    codes: HashTable<(u64, u32)>,
    in_order: OnceLock<Vec<u32>>,
}

impl Dictionary {
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    #[inline(always)]
    pub fn span(&self, code: usize) -> (usize, usize) {
        let (offset, length) = self.spans[code];
        (offset as usize, length as usize)
    }

    #[inline]
    pub fn get(&self, code: usize) -> &[u8] {
        let (offset, length) = self.span(code);
        &self.bytes[offset..][..length]
    }

    /// Returns all the codes, sorted by their strings. The collation must be the same at every call.
    pub fn in_order(&self, collation: Collation) -> &[u32] {
        self.in_order.get_or_init(|| {
            let mut codes: Vec<_> = (0..self.len() as u32).collect();
            codes.sort_unstable_by(|&a, &b| {
                let a = self.get(a as usize);
                let b = self.get(b as usize);
                compare::compare(collation, a, b).then_with(|| a.cmp(b))
            });
            codes
        })
    }

    fn intern(&mut self, value: &[u8], hash: u64) -> u32 {
        if let Some(&(_, code)) =
            self.codes.find(hash, |&(known, code)| known == hash && self.get(code as usize) == value)
        {
            return code;
        }
        let code = self.spans.len() as u32;
        self.spans.push((self.bytes.len() as u32, value.len() as u32));
        self.bytes.extend_from_slice(value);
        self.codes.insert_unique(hash, (hash, code), |entry| entry.0);
        code
    }
}

/// The dictionary, while the decoders of one column fill it.
#[derive(Default)]
pub struct SharedDictionary {
    dictionary: Mutex<Dictionary>,
    is_full: AtomicBool,
}

impl SharedDictionary {
    /// Past this many entries, or `MAX_BYTES`, merging costs more than it saves.
    const MAX_ENTRIES: usize = 1 << 16;
    const MAX_BYTES: usize = 4 << 20;

    /// Returns true if more entries may be merged. Once that is false, it stays so.
    pub fn has_room(&self) -> bool {
        !self.is_full.load(Relaxed)
    }

    /// Appends the codes of a dictionary page's entries to `cells`, unless there is no room for them.
    pub fn merge<'a>(
        &self,
        entries: impl Iterator<Item = (&'a [u8], u64)>,
        count: usize,
        page_bytes: usize,
        cells: &mut Vec<u64>,
    ) -> bool {
        if !self.has_room() || page_bytes > Self::MAX_BYTES || count > Self::MAX_ENTRIES {
            return false;
        }
        let mut dictionary = self.dictionary.lock();
        cells.extend(entries.map(|(value, hash)| u64::from(dictionary.intern(value, hash))));
        self.is_full.store(dictionary.len() > Self::MAX_ENTRIES || dictionary.bytes.len() > Self::MAX_BYTES, Relaxed);
        true
    }

    pub fn take(&self) -> Dictionary {
        Dictionary { codes: HashTable::new(), ..std::mem::take(&mut self.dictionary.lock()) }
    }
}
