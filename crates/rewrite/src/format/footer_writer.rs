//! Writes the page index and the footer of an output.

use lakepress_core::order::{SortKey, is_clustered};
use lakepress_core::schema::{Collation, Leaf, Physical, Schema};

use super::footer::KeyValue;
use super::thrift::{self, Struct, put_binary, put_int};
use super::{MAGIC, encoding, page};

pub const CREATED_BY: &str = concat!("lakepress version ", env!("CARGO_PKG_VERSION"));
/// The writer's name for outputs of parquet-mr's files. Hive moves INT96 timestamps between time zones only in files
/// whose writer's name starts so.
pub const CREATED_AS_PARQUET_MR: &str =
    concat!("parquet-mr-lakepress version ", env!("CARGO_PKG_VERSION"), " (build n/a)");

/// A lower and an upper bound, in plain encoding with no length before them.
#[derive(Clone, Debug, Default)]
pub struct Bounds {
    pub min: Vec<u8>,
    pub max: Vec<u8>,
    pub is_min_exact: bool,
    pub is_max_exact: bool,
}

impl Bounds {
    /// Returns true if the bounds also hold in the signed order of the deprecated `min` and `max`. parquet-mr before
    /// 1.8.3 knows only those, and takes a null count without them for bounds of zero.
    fn hold_when_signed(&self, leaf: &Leaf) -> bool {
        let sign = |bound: &[u8]| bound.last().map(|byte| byte >> 7);
        match leaf.collation {
            Collation::Signed32 | Collation::Signed64 | Collation::Float32 | Collation::Float64 => true,
            Collation::Unsigned => sign(&self.min) == sign(&self.max),
            _ => self.min == self.max,
        }
    }

    /// Returns the number of bytes that the bounds take in a footer. Numbers and equal bounds are counted twice, for
    /// their deprecated fields.
    pub fn size_in_footer(&self) -> u64 {
        let copies = if self.min.len() <= 8 || self.min == self.max { 2 } else { 1 };
        copies * (self.min.len() + self.max.len()) as u64
    }
}

/// Returns the bytes of a chunk's entry in a footer without its bounds, or a few more.
pub fn entry_size(leaf: &Leaf) -> u64 {
    100 + leaf.path.iter().map(|part| part.len() as u64 + 2).sum::<u64>()
}

#[derive(Clone, Copy, Debug)]
pub struct PageLocation {
    /// The page's offset from the start of the chunk.
    pub offset: u64,
    pub length: usize,
    pub first_row: usize,
}

/// The metadata that the footer holds for a column chunk, wherever in a file it comes to lie.
#[derive(Clone, Debug, Default)]
pub struct ChunkMeta {
    pub codec: i32,
    pub length: u64,
    pub uncompressed: u64,
    pub slots: u64,
    pub nulls: u64,
    /// The number of NaNs. Only a column of floats has it.
    pub nans: Option<u64>,
    pub bounds: Option<Bounds>,
    /// The number of pages of each kind and encoding.
    pub page_counts: Vec<((i32, i32), i32)>,
    pub pages: Vec<PageLocation>,
    /// The encoded column index. It is empty where Parquet allows none.
    pub column_index: Vec<u8>,
}

pub struct PlacedChunk<'a> {
    pub meta: &'a ChunkMeta,
    pub offset: u64,
    /// The offset and the length of the chunk's bloom filter.
    pub bloom_filter: Option<(u64, u64)>,
}

pub struct PlacedRowGroup<'a> {
    pub rows: u64,
    pub chunks: Vec<PlacedChunk<'a>>,
}

/// Encodes a chunk's column index. A page without bounds holds only nulls.
pub fn column_index(pages: &[(Option<Bounds>, u64)], boundary_order: i32) -> Vec<u8> {
    let mut out = Vec::new();
    thrift::put_struct(&mut out, |index| {
        index.list(1, thrift::TRUE, pages, |out, (bounds, _)| {
            out.push(if bounds.is_none() { thrift::TRUE } else { thrift::FALSE })
        });
        index.list(2, thrift::BINARY, pages, |out, (bounds, _)| {
            put_binary(out, bounds.as_ref().map_or(&[], |bounds| &bounds.min))
        });
        index.list(3, thrift::BINARY, pages, |out, (bounds, _)| {
            put_binary(out, bounds.as_ref().map_or(&[], |bounds| &bounds.max))
        });
        index.i32(4, boundary_order);
        index.list(5, thrift::I64, pages, |out, (_, nulls)| put_int(out, *nulls as i64));
    });
    out
}

/// Returns all that follows the last column chunk, which ends at `data_end`.
pub fn tail(
    schema: &Schema,
    order: &[SortKey],
    key_values: &[KeyValue],
    created_by: &str,
    row_groups: &[PlacedRowGroup<'_>],
    data_end: u64,
) -> Vec<u8> {
    let mut out = Vec::new();
    let chunks = || row_groups.iter().flat_map(|row_group| &row_group.chunks);
    let mut append = |put: &dyn Fn(&mut Vec<u8>)| {
        let start = out.len();
        put(&mut out);
        IndexLocation { offset: data_end + start as u64, length: (out.len() - start) as i32 }
    };
    let column_indexes: Vec<_> =
        chunks().map(|chunk| append(&|out| out.extend_from_slice(&chunk.meta.column_index))).collect();
    let offset_indexes: Vec<_> = chunks().map(|chunk| append(&|out| put_offset_index(out, chunk))).collect();
    let mut indexes = offset_indexes.into_iter().zip(column_indexes);

    // DataFusion takes the bounds of some row groups for those of the file, and would then skip the rows of the others.
    let is_bounded = |leaf: usize| {
        let mut chunks = row_groups.iter().map(|row_group| row_group.chunks[leaf].meta);
        chunks.all(|meta| meta.bounds.is_some() || meta.nulls == meta.slots)
    };
    let leaves: Vec<_> = schema.leaves.iter().enumerate().map(|(index, leaf)| (leaf, is_bounded(index))).collect();

    let footer_start = out.len();
    thrift::put_struct(&mut out, |file| {
        file.i32(1, 1);
        file.field(2, thrift::LIST).extend_from_slice(&schema.encoded);
        file.i64(3, row_groups.iter().map(|row_group| row_group.rows).sum());
        file.structs(4, row_groups, |fields, row_group| {
            put_row_group(fields, row_group, &leaves, &mut indexes, order, data_end)
        });
        file.structs(5, key_values, |fields, pair| {
            fields.binary(1, &pair.key);
            if let Some(value) = &pair.value {
                fields.binary(2, value);
            }
        });
        file.binary(6, created_by.as_bytes());
        // The type-defined order for every column: released readers reject orders that they do not know.
        file.structs(7, &schema.leaves, |order, _| order.nested(1, |_| {}));
    });
    let length = (out.len() - footer_start) as u32;
    out.extend_from_slice(&length.to_le_bytes());
    out.extend_from_slice(MAGIC);
    out
}

/// The range of a file that holds one chunk's offset index or column index.
struct IndexLocation {
    offset: u64,
    length: i32,
}

/// Writes one row group's entry. Each of `leaves` says whether its chunks get bounds, and `indexes` yields the offset
/// index and the column index of each chunk.
fn put_row_group(
    fields: &mut Struct<'_>,
    row_group: &PlacedRowGroup<'_>,
    leaves: &[(&Leaf, bool)],
    indexes: impl ExactSizeIterator<Item = (IndexLocation, IndexLocation)>,
    order: &[SortKey],
    data_end: u64,
) {
    let chunks = row_group.chunks.iter().zip(leaves).zip(indexes);
    fields.structs(1, chunks, |fields, ((chunk, &(leaf, is_bounded)), (offset_index, column_index))| {
        fields.i64(2, 0);
        fields.nested(3, |fields| put_chunk(fields, chunk, leaf, is_bounded));
        fields.i64(4, offset_index.offset);
        fields.i32(5, offset_index.length);
        if column_index.length > 0 {
            fields.i64(6, column_index.offset);
            fields.i32(7, column_index.length);
        }
    });
    fields.i64(2, row_group.chunks.iter().map(|chunk| chunk.meta.uncompressed).sum());
    fields.i64(3, row_group.rows);
    if !order.is_empty() && !is_clustered(order) {
        fields.structs(4, order, |fields, key| {
            fields.i32(1, key.leaf as i32);
            fields.bool(2, key.descending);
            fields.bool(3, key.nulls_first);
        });
    }
    fields.i64(5, row_group.chunks.first().map_or(data_end, |chunk| chunk.offset));
    fields.i64(6, row_group.chunks.iter().map(|chunk| chunk.meta.length).sum());
}

fn put_offset_index(out: &mut Vec<u8>, chunk: &PlacedChunk<'_>) {
    thrift::put_struct(out, |index| {
        index.structs(1, &chunk.meta.pages, |fields, page| {
            fields.i64(1, chunk.offset + page.offset);
            fields.i32(2, page.length as i32);
            fields.i64(3, page.first_row as u64);
        });
    });
}

fn put_chunk(fields: &mut Struct<'_>, chunk: &PlacedChunk<'_>, leaf: &Leaf, is_bounded: bool) {
    let PlacedChunk { meta, offset, bloom_filter } = *chunk;
    let physical = match leaf.physical {
        Physical::Boolean => 0,
        Physical::Int32 => 1,
        Physical::Int64 => 2,
        Physical::Int96 => 3,
        Physical::Float => 4,
        Physical::Double => 5,
        Physical::ByteArray => 6,
        Physical::Fixed(_) => 7,
    };
    let mut encodings: Vec<_> = meta.page_counts.iter().map(|((_, encoding), _)| *encoding).collect();
    encodings.push(encoding::RLE);
    encodings.sort_unstable();
    encodings.dedup();
    fields.i32(1, physical);
    fields.list(2, thrift::I32, encodings, |out, encoding| put_int(out, encoding.into()));
    fields.list(3, thrift::BINARY, &leaf.path, |out, part| put_binary(out, part.as_bytes()));
    fields.i32(4, meta.codec);
    fields.i64(5, meta.slots);
    fields.i64(6, meta.uncompressed);
    fields.i64(7, meta.length);
    fields.i64(9, offset + meta.pages.first().map_or(0, |page| page.offset));
    if meta.page_counts.iter().any(|((kind, _), _)| *kind == page::DICTIONARY) {
        fields.i64(11, offset);
    }
    fields.nested(12, |statistics| {
        let bounds = if is_bounded { meta.bounds.as_ref() } else { None };
        if let Some(bounds) = bounds.filter(|bounds| bounds.hold_when_signed(leaf)) {
            statistics.binary(1, &bounds.max);
            statistics.binary(2, &bounds.min);
        }
        statistics.i64(3, meta.nulls);
        if let Some(bounds) = bounds {
            statistics.binary(5, &bounds.max);
            statistics.binary(6, &bounds.min);
            statistics.bool(7, bounds.is_max_exact);
            statistics.bool(8, bounds.is_min_exact);
        }
        if let Some(nans) = meta.nans {
            statistics.i64(9, nans);
        }
    });
    fields.structs(13, &meta.page_counts, |fields, &((kind, encoding), count)| {
        fields.i32(1, kind);
        fields.i32(2, encoding);
        fields.i32(3, count);
    });
    if let Some((offset, length)) = bloom_filter {
        fields.i64(14, offset);
        fields.i32(15, length as i32);
    }
}
