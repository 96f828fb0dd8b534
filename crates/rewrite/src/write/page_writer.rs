//! Lays out the uncompressed body of an output page.

use lakepress_core::schema::{Leaf, Physical};

use super::gather::{Gathered, PageSpan};
use crate::column::{Column, PADDING, compare};
use crate::format::rle;

/// Replaces the content of `out` with a page's levels. Returns the end of each kind of them that is long enough to be compressed apart.
pub fn start(leaf: &Leaf, gathered: &Gathered, page: &PageSpan, out: &mut Vec<u8>) -> Vec<usize> {
    const LONG: u32 = 1024;
    let mut ends = Vec::new();
    out.clear();
    for (levels, max) in [(&gathered.rep, leaf.max_rep), (&gathered.def, leaf.max_def)] {
        if max == 0 {
            continue;
        }
        let length_at = out.len();
        let width = rle::width_of(max.into());
        out.extend_from_slice(&[0; 4]);
        match levels.get(page.slots.clone()) {
            Some(levels) => rle::encode(levels, width, out),
            None => rle::put_run(max.into(), page.slots.len(), width, out),
        }
        let length = (out.len() - length_at - 4) as u32;
        out[length_at..length_at + 4].copy_from_slice(&length.to_le_bytes());
        if length >= LONG {
            ends.push(out.len());
        }
    }
    ends
}

pub fn put_plain(column: &Column<'_>, cells: &[u64], out: &mut Vec<u8>) {
    match column.leaf.physical {
        Physical::Boolean => {
            out.extend(cells.chunks(8).map(|bits| bits.iter().rev().fold(0, |byte, &bit| byte << 1 | bit as u8)))
        }
        Physical::Int32 | Physical::Float => out.extend(cells.iter().flat_map(|&cell| (cell as u32).to_le_bytes())),
        Physical::Int64 | Physical::Double => out.extend(cells.iter().flat_map(|cell| cell.to_le_bytes())),
        _ => match column.longest {
            ..=16 => put_strings::<16>(column, cells, out),
            17..=32 => put_strings::<32>(column, cells, out),
            33..=48 => put_strings::<48>(column, cells, out),
            _ => put_strings::<PADDING>(column, cells, out),
        },
    }
}

/// Returns true if the cells hold -0.0 and not 0.0. A reader that looks for the one expects to find the other too.
pub fn lacks_zero(leaf: &Leaf, cells: &[u64]) -> bool {
    leaf.physical.is_word()
        && compare::float_sign(leaf.collation)
            .is_some_and(|minus_zero| cells.contains(&minus_zero) && !cells.contains(&0))
}

/// Appends a dictionary in plain encoding, and returns the number of entries that were written.
pub fn put_dictionary(column: &Column<'_>, entries: &[u64], out: &mut Vec<u8>) -> usize {
    // Spark skips a chunk by its dictionary, and there it takes -0.0 to be below zero.
    put_plain(column, entries, out);
    if !lacks_zero(column.leaf, entries) {
        return entries.len();
    }
    put_plain(column, &[0], out);
    entries.len() + 1
}

/// Appends strings in plain encoding. A string of up to `STEP` bytes is copied with what follows it. The next string
/// overwrites the excess.
fn put_strings<const STEP: usize>(column: &Column<'_>, cells: &[u64], out: &mut Vec<u8>) {
    let mut at = out.len();
    let prefix = if column.leaf.physical == Physical::ByteArray { 4 } else { 0 };
    let room = plain_size(column, cells) + STEP + 4;
    out.reserve_exact(room);
    out.resize(at + room, 0);
    let bytes = &mut out[..];
    column.for_each_string(cells, |cell| {
        let (source, offset, length) = column.locate(cell);
        bytes[at..at + 4].copy_from_slice(&(length as u32).to_le_bytes());
        at += prefix;
        if length <= STEP {
            bytes[at..at + STEP].copy_from_slice(&source[offset..offset + STEP]);
        } else {
            bytes[at..at + length].copy_from_slice(&source[offset..offset + length]);
        }
        at += length;
    });
    out.truncate(at);
}

pub fn put_codes(codes: &[u32], width: usize, out: &mut Vec<u8>) {
    out.push(width as u8);
    rle::encode(codes, width, out);
}

/// Returns the bytes that `cells` take in plain encoding.
pub fn plain_size(column: &Column<'_>, cells: &[u64]) -> usize {
    column
        .leaf
        .physical
        .width()
        .map_or_else(|| cells.iter().map(|&cell| 4 + column.length(cell)).sum(), |width| width * cells.len())
}
