//! Reads what a footer says of its chunks that no rewrite needs: their encodings and statistics.

use lakepress_core::error::Result;

use super::footer::{self, TRAILER};
use super::thrift::{self, Reader};

/// A bound is cut to this many bytes. That can only make it a little wrong for values that share so long a prefix.
pub const BOUND_BYTES: usize = 128;

#[derive(Clone, Debug, Default)]
pub struct ChunkDetail {
    pub bytes: u64,
    /// The chunk's encodings, with one bit for each encoding's number.
    pub encodings: u32,
    /// The lower and the upper bound, in plain encoding.
    pub bounds: Option<[Vec<u8>; 2]>,
    /// True if the chunk has a deprecated `min` or `max` that is not the same as the new one.
    pub has_other_old_bounds: bool,
    pub slots: u64,
    pub nulls: Option<u64>,
    pub nans: Option<u64>,
}

impl ChunkDetail {
    pub fn is_all_null(&self) -> bool {
        self.nulls == Some(self.slots)
    }

    pub fn has_nans(&self) -> bool {
        self.nans.is_some_and(|nans| nans > 0)
    }
}

#[derive(Clone, Debug, Default)]
pub struct RowGroupDetail {
    pub rows: u64,
    pub chunks: Vec<ChunkDetail>,
}

pub fn encoding_names(encodings: u32) -> Vec<&'static str> {
    // RLE and BIT_PACKED are listed for the levels of nearly every chunk.
    const NAMES: [(u32, &str); 7] = [
        (1 << 2 | 1 << 8, "dictionary"),
        (1, "plain"),
        (1 << 5, "delta"),
        (1 << 6, "delta lengths"),
        (1 << 7, "delta strings"),
        (1 << 9, "split streams"),
        (1 << 10, "ALP"),
    ];
    let names: Vec<_> = NAMES.into_iter().filter(|(bits, _)| encodings & bits != 0).map(|(_, name)| name).collect();
    if names.is_empty() { vec!["RLE"] } else { names }
}

/// Returns the row groups that hold rows. `tail` is the end of a file of `size` bytes, and holds its whole footer.
pub fn read(tail: &[u8], size: u64) -> Result<Vec<RowGroupDetail>> {
    read_with(tail, size, BOUND_BYTES)
}

/// Does what [`read`] does, with bounds cut to `bound_bytes`.
pub fn read_with(tail: &[u8], size: u64, bound_bytes: usize) -> Result<Vec<RowGroupDetail>> {
    let start = tail.len().saturating_sub(footer::span(tail, size)?);
    let mut row_groups = Vec::new();
    Reader::new(&tail[start..tail.len() - TRAILER]).fields(|reader, id, kind| match (id, kind) {
        (4, thrift::LIST) => reader.structs(|reader| {
            let mut found = RowGroupDetail::default();
            reader.fields(|reader, id, kind| match (id, kind) {
                (1, thrift::LIST) => reader.structs(|reader| {
                    reader.fields(|reader, id, kind| match (id, kind) {
                        (3, thrift::STRUCT) => read_chunk(reader, bound_bytes).map(|chunk| found.chunks.push(chunk)),
                        _ => reader.skip(kind),
                    })
                }),
                (3, thrift::I64) => reader.number().map(|rows| found.rows = rows),
                _ => reader.skip(kind),
            })?;
            if found.rows > 0 {
                row_groups.push(found);
            }
            Ok(())
        }),
        _ => reader.skip(kind),
    })?;
    Ok(row_groups)
}

fn read_chunk(reader: &mut Reader<'_>, bound_bytes: usize) -> Result<ChunkDetail> {
    let mut chunk = ChunkDetail::default();
    let mut is_signed = false;
    // The bounds are indexed by their field ids in `Statistics`.
    let mut bounds = [None; 7];
    reader.fields(|reader, id, kind| {
        match (id, kind) {
            (1, thrift::I32) => is_signed = matches!(reader.int()?, 0..=2 | 4 | 5),
            (2, thrift::LIST) => {
                chunk.encodings = reader.raw(kind)?[1..].iter().fold(0, |bits, byte| bits | 1 << (byte / 2 % 32))
            }
            (5, thrift::I64) => chunk.slots = reader.number()?,
            (7, thrift::I64) => chunk.bytes = reader.number()?,
            (12, thrift::STRUCT) => reader.fields(|reader, id, kind| match (id, kind) {
                (1 | 2 | 5 | 6, thrift::BINARY) => reader.binary().map(|bound| bounds[id as usize] = Some(bound)),
                (3, thrift::I64) => reader.int().map(|count| chunk.nulls = count.try_into().ok()),
                (9, thrift::I64) => reader.int().map(|count| chunk.nans = count.try_into().ok()),
                _ => reader.skip(kind),
            })?,
            _ => reader.skip(kind)?,
        }
        Ok(())
    })?;
    chunk.has_other_old_bounds =
        [(1, 5), (2, 6)].iter().any(|&(old, new)| bounds[old].is_some() && bounds[old] != bounds[new]);
    // The old pair was compared as signed, so readers trust it only for numbers.
    let old_pair = if is_signed { bounds[2].zip(bounds[1]) } else { None };
    let pair = bounds[6].zip(bounds[5]).or(old_pair);
    let cut = |bound: &[u8]| bound[..bound.len().min(bound_bytes)].to_vec();
    Ok(ChunkDetail { bounds: pair.map(|(min, max)| [cut(min), cut(max)]), ..chunk })
}
