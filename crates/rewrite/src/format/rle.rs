//! Reads and writes Parquet's hybrid of run-length encoding and bit packing, for levels and dictionary codes.

use lakepress_core::error::{Error, Result};

use super::cpu::vectorized;
use super::thrift::{put_varint, take_varint};

/// A level (`u8`) or a dictionary code (`u32`).
pub trait Unit: Copy + Default + PartialEq + Into<u32> {
    fn truncate(value: u32) -> Self;
}

impl Unit for u8 {
    fn truncate(value: u32) -> Self {
        value as u8
    }
}

impl Unit for u32 {
    fn truncate(value: u32) -> Self {
        value
    }
}

/// Returns the bits needed for numbers up to `max`.
pub fn width_of(max: u32) -> usize {
    (u32::BITS - max.leading_zeros()) as usize
}

/// Calls `$function` with the width as a constant, so that its shifts are known when it is compiled.
macro_rules! with_width {
    ($width:expr, $function:ident $arguments:tt) => {
        with_width!(@ $width, $function $arguments, 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31 32)
    };
    (@ $width:expr, $function:ident $arguments:tt, $($n:literal)*) => {
        match $width {
            $($n => vectorized!($function::<_, $n> $arguments),)*
            _ => {}
        }
    };
}

/// Fills `out` from `bytes`. What `bytes` lacks reads as zero.
#[inline(always)]
fn unpack<T: Unit, const WIDTH: usize>(bytes: &[u8], out: &mut [[T; 8]]) {
    const WINDOW: usize = 40;
    for (index, group) in out.iter_mut().enumerate() {
        let rest = bytes.get(index * WIDTH..).unwrap_or_default();
        let mut padded;
        let window = if let Some(window) = rest.first_chunk::<WINDOW>() {
            window
        } else {
            padded = [0; WINDOW];
            padded[..rest.len()].copy_from_slice(rest);
            &padded
        };
        let word_at = |byte: usize| u64::from_le_bytes(std::array::from_fn(|offset| window[byte + offset]));
        // As many values as can share a word are shifted out of it, which one vector instruction does for all.
        let sharing = const {
            if WIDTH <= 8 {
                8
            } else if WIDTH <= 14 || WIDTH == 16 {
                4
            } else {
                1
            }
        };
        *group = std::array::from_fn(|position| {
            let byte = position / sharing * sharing * WIDTH / 8;
            T::truncate(((word_at(byte) >> (position * WIDTH - 8 * byte)) & ((1 << WIDTH) - 1)) as u32)
        });
    }
}

#[inline(always)]
fn pack<T: Unit, const WIDTH: usize>(groups: &[[T; 8]], out: &mut Vec<u8>) {
    let start = out.len();
    out.resize(start + groups.len() * WIDTH, 0);
    for (group, packed) in groups.iter().zip(out[start..].chunks_exact_mut(WIDTH)) {
        let mut words = [0u64; 5];
        for (position, &value) in group.iter().enumerate() {
            let value = u64::from(value.into());
            let bit = position * WIDTH;
            words[bit / 64] |= value << (bit % 64);
            if bit % 64 + WIDTH > 64 {
                words[bit / 64 + 1] |= value >> (64 - bit % 64);
            }
        }
        packed.copy_from_slice(&words.map(u64::to_le_bytes).as_flattened()[..WIDTH]);
    }
}

/// Replaces the content of `out` with `count` values.
pub fn decode<T: Unit>(mut bytes: &[u8], width: usize, count: usize, out: &mut Vec<T>) -> Result<()> {
    let broken = || Error::corrupt("a page's levels or dictionary codes are malformed");
    out.clear();
    if width > 8 * size_of::<T>() {
        return Err(broken());
    }
    if width == 0 {
        out.resize(count, T::default());
    }
    while out.len() < count {
        let done = out.len();
        let wanted = count - out.len();
        let header = take_varint(&mut bytes).and_then(|header| u32::try_from(header).ok()).ok_or_else(broken)? as usize;
        if header & 1 == 0 {
            let value = bytes.split_off(..width.div_ceil(8)).ok_or_else(broken)?;
            let value = value.iter().rev().fold(0, |value, &byte| value << 8 | u32::from(byte));
            out.resize(done + wanted.min(header >> 1), T::truncate(value));
        } else {
            let taken = wanted.min((header >> 1) * 8);
            // Some writers leave out the padding of the last group.
            if bytes.len() < (taken * width).div_ceil(8) {
                return Err(broken());
            }
            out.resize(done + taken.next_multiple_of(8), T::default());
            with_width!(width, unpack(bytes, out[done..].as_chunks_mut().0));
            out.truncate(done + taken);
            bytes = bytes.get((header >> 1) * width..).unwrap_or_default();
        }
    }
    Ok(())
}

/// Takes `count` levels in the BIT_PACKED encoding off the front: no runs, and the highest bit first.
pub fn decode_obsolete(bytes: &mut &[u8], width: usize, count: usize, out: &mut Vec<u8>) -> Result<()> {
    let packed =
        bytes.split_off(..(count * width).div_ceil(8)).ok_or_else(|| Error::corrupt("a page's levels are cut off"))?;
    let level = |index: usize| {
        (index * width..(index + 1) * width).fold(0, |level, bit| level << 1 | packed[bit / 8] >> (7 - bit % 8) & 1)
    };
    out.clear();
    out.extend((0..count).map(level));
    Ok(())
}

/// Appends `values`, each of which fits `width` bits; `width` is 1 to 32.
pub fn encode<T: Unit>(values: &[T], width: usize, out: &mut Vec<u8>) {
    // A run costs its header and breaks the packed stretch around it.
    let shortest_run = (64 / width).max(8);
    let mut packed_from = 0;
    let mut at = 0;
    while let Some(group) = values.get(at..).and_then(<[T]>::first_chunk::<8>) {
        let first = group[0];
        if *group != [first; 8] {
            at += 8;
            continue;
        }
        let whole = values[at..].as_chunks::<8>().0.iter().take_while(|group| **group == [first; 8]).count() * 8;
        let run = whole + values[at + whole..].iter().take_while(|&&value| value == first).count();
        if run < shortest_run {
            at += whole;
            continue;
        }
        put_packed(&values[packed_from..at], width, out);
        put_run(first.into(), run, width, out);
        at += run;
        packed_from = at;
    }
    put_packed(&values[packed_from..], width, out);
}

pub fn put_run(value: u32, length: usize, width: usize, out: &mut Vec<u8>) {
    put_varint(out, (length as u64) << 1);
    out.extend_from_slice(&value.to_le_bytes()[..width.div_ceil(8)]);
}

fn put_packed<T: Unit>(values: &[T], width: usize, out: &mut Vec<u8>) {
    // Readers that unpack a whole stretch at once allocate for it.
    const LONGEST: usize = 8 * 8191;
    for stretch in values.chunks(LONGEST) {
        put_varint(out, (stretch.len().div_ceil(8) as u64) << 1 | 1);
        let (groups, rest) = stretch.as_chunks();
        with_width!(width, pack(groups, out));
        if !rest.is_empty() {
            let last: [T; 8] = std::array::from_fn(|index| rest.get(index).copied().unwrap_or_default());
            with_width!(width, pack(&[last], out));
        }
    }
}
