//! Decodes the three delta encodings. The crate's decoders allocate whatever a page claims, so these are ours.

use lakepress_core::error::{Error, Result};

use super::thrift::{Reader, take_varint};

fn broken() -> Error {
    Error::corrupt("a delta-encoded page is malformed")
}

/// Takes exactly `count` integers off the front. Sums wrap, so narrower integers are the low bits of these.
pub fn integers(bytes: &mut &[u8], count: usize, mut each: impl FnMut(u64)) -> Result<()> {
    let size = |bytes: &mut &[u8]| take_varint(bytes).and_then(|size| u32::try_from(size).ok()).ok_or_else(broken);
    let signed = |bytes: &mut &[u8]| {
        let mut reader = Reader::new(bytes);
        let value = reader.int().map_err(|_| broken())?;
        *bytes = reader.rest;
        Ok::<_, Error>(value as u64)
    };
    let block = size(bytes)? as usize;
    let parts = size(bytes)? as usize;
    let total = size(bytes)? as usize;
    let part = block.checked_div(parts).filter(|part| *part > 0 && part % 8 == 0 && part * parts == block);
    let Some(part) = part else { return Err(broken()) };
    if total != count {
        return Err(broken());
    }
    let mut value = signed(bytes)?;
    let Some(mut left) = count.checked_sub(1) else { return Ok(()) };
    each(value);
    while left > 0 {
        let least = signed(bytes)?;
        // The parts that the last block does not need have any width, and no bytes.
        for &width in bytes.split_off(..parts).ok_or_else(broken)?.iter().take(left.div_ceil(part)) {
            let width = usize::from(width);
            let taken = left.min(part);
            if width > 64 || bytes.len() < (taken * width).div_ceil(8) {
                return Err(broken());
            }
            for bit in (0..taken).map(|index| index * width) {
                let rest = &bytes[bit / 8..];
                let padded = || std::array::from_fn(|byte| rest.get(byte).copied().unwrap_or(0));
                let window = u128::from_le_bytes(rest.first_chunk().copied().unwrap_or_else(padded));
                value = value.wrapping_add(least).wrapping_add((window >> (bit % 8) & ((1 << width) - 1)) as u64);
                each(value);
            }
            // Some writers leave out the padding at the end of the page.
            *bytes = bytes.get(part / 8 * width..).unwrap_or_default();
            left -= taken;
        }
    }
    Ok(())
}

/// A page of strings that each start with a part of the one before, and end in bytes of their own.
pub struct Strings<'a> {
    /// The length of the prefix that each string shares with the one before. It is empty if the encoding has no
    /// prefixes.
    shared: Vec<u32>,
    own: Vec<u32>,
    bytes: &'a [u8],
}

impl<'a> Strings<'a> {
    pub fn read(mut bytes: &'a [u8], count: usize, has_prefixes: bool) -> Result<Self> {
        let mut shared = Vec::new();
        let mut own = Vec::new();
        if has_prefixes {
            integers(&mut bytes, count, |length| shared.push(length as u32))?;
        }
        integers(&mut bytes, count, |length| own.push(length as u32))?;
        let strings = Self { shared, own, bytes };
        let before = std::iter::once(0).chain(strings.lengths());
        let is_sound = strings.shared.iter().zip(before).all(|(&shared, before)| u64::from(shared) <= before)
            && strings.own.iter().copied().map(u64::from).sum::<u64>() <= bytes.len() as u64;
        if is_sound { Ok(strings) } else { Err(broken()) }
    }

    fn shared(&self) -> impl Iterator<Item = u32> {
        self.shared.iter().copied().chain(std::iter::repeat(0))
    }

    pub fn lengths(&self) -> impl Iterator<Item = u64> {
        self.own.iter().zip(self.shared()).map(|(&own, shared)| u64::from(own) + u64::from(shared))
    }

    /// Returns the number of bytes that the strings take in plain encoding, lengths included.
    pub fn plain_size(&self) -> u64 {
        self.lengths().map(|length| 4 + length).sum()
    }

    pub fn put_plain(&self, has_lengths: bool, out: &mut Vec<u8>) {
        let mut rest = self.bytes;
        let mut before = out.len();
        for (&own, shared) in self.own.iter().zip(self.shared()) {
            if has_lengths {
                out.extend_from_slice(&(own + shared).to_le_bytes());
            }
            let start = out.len();
            let (taken, later) = rest.split_at(own as usize);
            out.extend_from_within(before..before + shared as usize);
            out.extend_from_slice(taken);
            rest = later;
            before = start;
        }
    }
}
