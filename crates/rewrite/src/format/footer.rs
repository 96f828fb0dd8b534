//! Reads a footer: where each column chunk is, and what the file says about itself.

use std::sync::Arc;

use lakepress_core::error::{Error, Result};
use lakepress_core::order::SortKey;
use lakepress_core::schema::Schema;
use lakepress_core::text;

use super::schema::SchemaCache;
use super::thrift::{self, Reader};
use super::{MAGIC, encoding};

pub const MAX_FOOTER: u64 = 256 << 20;
const MAX_KEYS: usize = 100_000;
const MAX_ROW_GROUP_ROWS: u64 = 1 << 32;
/// The number of bytes in the footer's length and the closing magic.
pub const TRAILER: usize = 8;

#[derive(Clone, Copy, Debug, Default)]
pub struct Chunk {
    pub offset: u64,
    pub length: u64,
    pub uncompressed: u64,
    /// The number of values and nulls, which is one for each level.
    pub slots: u64,
    pub codec: i32,
    pub has_bloom_filter: bool,
    /// True if some pages are DELTA_BYTE_ARRAY, and so may decode to far more than `uncompressed`.
    pub has_prefixes: bool,
}

#[derive(Clone, Debug)]
pub struct RowGroup {
    pub rows: u64,
    pub chunks: Arc<[Chunk]>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct KeyValue {
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
}

#[derive(Debug)]
pub struct Footer {
    pub schema: Arc<Schema>,
    /// The row groups that hold rows. Their counts are trusted, and the footer's own is not.
    pub row_groups: Vec<RowGroup>,
    pub key_values: Arc<[KeyValue]>,
    /// The order that every row group claims.
    pub order: Vec<SortKey>,
    /// True if lakepress wrote the file.
    pub is_ours: bool,
    /// True if `created_by` starts with "parquet-mr".
    pub is_parquet_mr: bool,
}

fn encrypted() -> Error {
    Error::unsupported("it is encrypted")
}

fn too_short(size: u64) -> Error {
    Error::corrupt(if size == 0 { "it is empty (0 bytes)" } else { "it is too short to be Parquet" })
}

/// Returns how many bytes at the end of a file of `size` hold the footer. `tail` is that file's end.
pub fn span(tail: &[u8], size: u64) -> Result<usize> {
    if size < 12 {
        return Err(too_short(size));
    }
    let &[a, b, c, d, ref magic @ ..] = tail.last_chunk::<TRAILER>().ok_or_else(|| too_short(size))?;
    let length = u64::from(u32::from_le_bytes([a, b, c, d]));
    match magic {
        b"PARE" => Err(encrypted()),
        magic if magic != MAGIC => {
            Err(Error::corrupt("it has no Parquet footer: it is cut off, half written or not Parquet"))
        }
        _ if length + 12 > size => Err(Error::corrupt("its footer is cut off")),
        _ if length > MAX_FOOTER => {
            Err(Error::unsupported(format!("its footer is over the limit of {}", text::bytes(MAX_FOOTER))))
        }
        _ => Ok(length as usize + TRAILER),
    }
}

impl Footer {
    /// Parses and checks a footer. `tail` is the end of a file of `size` bytes, and holds the whole [`span`].
    pub fn parse(tail: &[u8], size: u64, schemas: &SchemaCache) -> Result<Self> {
        let span = span(tail, size)?;
        let start = tail.len().checked_sub(span).ok_or_else(|| Error::corrupt("its footer is cut off"))?;
        let mut schema = None;
        let mut row_groups = None;
        let mut key_values = Vec::new();
        let mut order: Option<Vec<SortKey>> = None;
        let mut claimed_rows = 0;
        let mut writer = &[][..];
        Reader::new(&tail[start..tail.len() - TRAILER]).fields(|reader, id, kind| match (id, kind) {
            (2, thrift::LIST) => {
                schema = Some(schemas.get(reader.raw(kind)?)?);
                Ok(())
            }
            (3, thrift::I64) => reader.int().map(|rows| claimed_rows = rows),
            (4, thrift::LIST) => {
                let row_groups: &mut Vec<_> = row_groups.insert(Vec::new());
                reader.structs(|reader| {
                    let (row_group, claimed) = read_row_group(reader)?;
                    if row_group.rows > 0 {
                        let shared = order.get_or_insert_with(|| claimed.clone());
                        shared.truncate(shared.iter().zip(&claimed).take_while(|(a, b)| a == b).count());
                        row_groups.push(row_group);
                    } else if row_group.chunks.iter().any(|chunk| chunk.slots > 0) {
                        return Err(Error::corrupt("a row group with no rows holds values"));
                    }
                    Ok(())
                })
            }
            (5, thrift::LIST) => reader.structs(|reader| {
                if key_values.len() == MAX_KEYS {
                    return Err(Error::unsupported(format!("its footer has more than {MAX_KEYS} keys")));
                }
                read_key_value(reader).map(|pair| key_values.push(pair))
            }),
            (6, thrift::BINARY) => reader.binary().map(|found| writer = found),
            (8, thrift::STRUCT) => Err(encrypted()),
            _ => reader.skip(kind),
        })?;
        let (Some(schema), Some(row_groups)) = (schema, row_groups) else {
            return Err(Error::corrupt("its footer lacks a schema or a list of row groups"));
        };
        let order = usable_order(order.unwrap_or_default(), &schema);
        let is_ours = writer.strip_prefix(b"parquet-mr-").unwrap_or(writer).starts_with(b"lakepress version ");
        let is_parquet_mr = writer.starts_with(b"parquet-mr");
        let footer = Self { schema, row_groups, key_values: key_values.into(), order, is_ours, is_parquet_mr };
        footer.check(size - span as u64, claimed_rows)?;
        Ok(footer)
    }

    fn check(&self, data_end: u64, claimed_rows: i64) -> Result<()> {
        const MOST: u64 = 1 << 44;
        let leaves = &self.schema.leaves;
        let mut slots = 0u64;
        let mut bytes = 0u64;
        for row_group in &self.row_groups {
            if leaves.is_empty() {
                return Err(Error::unsupported("it has rows but no columns"));
            }
            if row_group.rows > MAX_ROW_GROUP_ROWS {
                return Err(Error::unsupported(format!(
                    "a row group claims more than {} rows",
                    text::count(MAX_ROW_GROUP_ROWS)
                )));
            }
            if row_group.chunks.len() != leaves.len() {
                return Err(Error::corrupt("a row group does not have the schema's columns"));
            }
            for (chunk, leaf) in row_group.chunks.iter().zip(leaves) {
                if chunk.offset < MAGIC.len() as u64 || chunk.offset.saturating_add(chunk.length) > data_end {
                    return Err(Error::corrupt(format!("column \"{}\" lies outside the file", leaf.name())));
                }
                if chunk.slots < row_group.rows || (leaf.max_rep == 0 && chunk.slots != row_group.rows) {
                    return Err(Error::corrupt(format!(
                        "column \"{}\" has {} values for {} rows",
                        leaf.name(),
                        chunk.slots,
                        row_group.rows
                    )));
                }
                slots = slots.saturating_add(chunk.slots);
                bytes = bytes.saturating_add(chunk.uncompressed);
            }
        }
        if slots > MOST || bytes > MOST {
            return Err(Error::corrupt("its footer claims more data than any file holds"));
        }
        // Some writers leave the count at zero. One that is too high means that row groups are missing.
        if claimed_rows > self.rows() as i64 {
            return Err(Error::corrupt(format!(
                "its footer counts {claimed_rows} rows, but its row groups hold {}",
                self.rows()
            )));
        }
        Ok(())
    }

    pub fn rows(&self) -> u64 {
        self.row_groups.iter().map(|row_group| row_group.rows).sum()
    }

    pub fn key_bytes(&self) -> usize {
        self.key_values.iter().map(|pair| pair.key.len() + pair.value.as_ref().map_or(0, Vec::len)).sum()
    }

    pub fn value_of(&self, key: &str) -> Option<&[u8]> {
        self.key_values.iter().find(|pair| pair.key == key.as_bytes())?.value.as_deref()
    }
}

/// Returns the leading keys of a claimed order that can be sorted on.
pub fn usable_order(mut order: Vec<SortKey>, schema: &Schema) -> Vec<SortKey> {
    let is_usable = |(index, key): &(usize, &SortKey)| {
        schema.leaves.get(key.leaf).is_some_and(|leaf| leaf.is_sortable())
            && order[..*index].iter().all(|earlier| earlier.leaf != key.leaf)
    };
    order.truncate(order.iter().enumerate().take(64).take_while(is_usable).count());
    order
}

fn read_key_value(reader: &mut Reader<'_>) -> Result<KeyValue> {
    let mut key = None;
    let mut value = None;
    reader.fields(|reader, id, kind| match (id, kind) {
        (1, thrift::BINARY) => reader.binary().map(|bytes| key = Some(bytes.to_vec())),
        (2, thrift::BINARY) => reader.binary().map(|bytes| value = Some(bytes.to_vec())),
        _ => reader.skip(kind),
    })?;
    Ok(KeyValue { key: key.ok_or_else(|| Error::corrupt("a footer key has no name"))?, value })
}

fn read_row_group(reader: &mut Reader<'_>) -> Result<(RowGroup, Vec<SortKey>)> {
    let mut rows = None;
    let mut chunks = Vec::new();
    let mut order = Vec::new();
    reader.fields(|reader, id, kind| match (id, kind) {
        (1, thrift::LIST) => reader.structs(|reader| read_chunk(reader).map(|chunk| chunks.push(chunk))),
        (3, thrift::I64) => reader.number().map(|count| rows = Some(count)),
        (4, thrift::LIST) => reader.structs(|reader| {
            let mut key = SortKey::ascending(usize::MAX);
            reader.fields(|reader, id, kind| {
                match (id, kind) {
                    (1, thrift::I32) => key.leaf = usize::try_from(reader.int()?).unwrap_or(usize::MAX),
                    (2, thrift::TRUE) => key.descending = true,
                    (3, thrift::TRUE) => key.nulls_first = true,
                    _ => reader.skip(kind)?,
                }
                Ok(())
            })?;
            if order.len() < 64 {
                order.push(key);
            }
            Ok(())
        }),
        _ => reader.skip(kind),
    })?;
    Ok((
        RowGroup { rows: rows.ok_or_else(|| Error::corrupt("a row group has no row count"))?, chunks: chunks.into() },
        order,
    ))
}

fn read_chunk(reader: &mut Reader<'_>) -> Result<Chunk> {
    let mut chunk = None;
    reader.fields(|reader, id, kind| match (id, kind) {
        (1, thrift::BINARY) if reader.binary()?.is_empty() => Ok(()),
        (1, thrift::BINARY) => Err(Error::unsupported("its columns are stored in other files")),
        (3, thrift::STRUCT) => read_chunk_metadata(reader).map(|found| chunk = Some(found)),
        (8, thrift::STRUCT) => Err(encrypted()),
        _ => reader.skip(kind),
    })?;
    chunk.ok_or_else(|| Error::corrupt("a column chunk has no metadata"))
}

fn read_chunk_metadata(reader: &mut Reader<'_>) -> Result<Chunk> {
    const REQUIRED: u32 = 1 << 4 | 1 << 5 | 1 << 6 | 1 << 7 | 1 << 9;
    let mut chunk = Chunk::default();
    let mut data_offset = 0;
    let mut dictionary_offset = 0;
    let mut seen = 0;
    reader.fields(|reader, id, kind| {
        match (id, kind) {
            (2, thrift::LIST) => {
                chunk.has_prefixes = reader.raw(kind)?[1..].contains(&(2 * encoding::DELTA_BYTE_ARRAY as u8))
            }
            (4, thrift::I32) => chunk.codec = reader.number()?,
            (5, thrift::I64) => chunk.slots = reader.number()?,
            (6, thrift::I64) => chunk.uncompressed = reader.number()?,
            (7, thrift::I64) => chunk.length = reader.number()?,
            (9, thrift::I64) => data_offset = reader.int()?,
            (11, thrift::I64) => dictionary_offset = reader.int()?,
            (14, thrift::I64) => chunk.has_bloom_filter = reader.int()? > 0,
            _ => return reader.skip(kind),
        }
        seen |= 1 << id;
        Ok(())
    })?;
    if seen & REQUIRED != REQUIRED {
        return Err(Error::corrupt("a column chunk's metadata is incomplete"));
    }
    // Writers put 0 or -1 in an offset that they do not use.
    chunk.offset = [data_offset, dictionary_offset].into_iter().filter(|offset| *offset > 0).min().unwrap_or(0) as u64;
    Ok(chunk)
}
