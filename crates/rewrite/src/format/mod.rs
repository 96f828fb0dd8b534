//! Reads and writes Parquet's bytes: footers, page headers, bit packing and codecs.
//!
//! The `parquet` crate cannot write page checksums, the type-defined order for floats, or a logical
//! type that it does not know, and it decodes no dictionary codes. So this much is ours, and the
//! crate stays the independent reader that the proof and the tests judge it by.

pub mod chunk_stats;
pub mod compression;
pub(crate) mod cpu;
pub(crate) mod delta_encoding;
pub(crate) mod element;
pub(crate) mod footer;
pub(crate) mod footer_writer;
pub mod page;
pub(crate) mod page_reader;
pub mod parquet_rs;
mod prefixes;
pub mod rle;
pub mod schema;
pub(crate) mod thrift;
pub mod transcode;
pub(crate) mod tree;

pub const MAGIC: &[u8; 4] = b"PAR1";

/// Parquet's numbers for its encodings.
pub mod encoding {
    pub const PLAIN: i32 = 0;
    pub const PLAIN_DICTIONARY: i32 = 2;
    pub const RLE: i32 = 3;
    pub const BIT_PACKED: i32 = 4;
    pub const DELTA_BINARY_PACKED: i32 = 5;
    pub const DELTA_LENGTH_BYTE_ARRAY: i32 = 6;
    pub const DELTA_BYTE_ARRAY: i32 = 7;
    pub const RLE_DICTIONARY: i32 = 8;
    pub const BYTE_STREAM_SPLIT: i32 = 9;
    pub const ALP: i32 = 10;
}
