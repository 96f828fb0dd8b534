//! Parses the footers of an ORC file.
//!
//! `orc-rust` hides some of what they say, and refuses or misreads some that are valid. So they are
//! parsed here, and the crate is given footers that are made for it.

use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;
use lakepress_core::spill::Source;
use orc_rust::compression::{Compression, Decompressor};
use orc_rust::proto::r#type::Kind;
use orc_rust::proto::{CalendarKind, CompressionKind, Footer, PostScript, StripeFooter, StripeInformation, Type};
use orc_rust::reader::metadata::{FileMetadata, read_metadata};
use prost::Message;

use super::text;

const MAX_DEPTH: usize = 100;

pub struct File {
    pub source: Arc<dyn Source>,
    pub footer: Footer,
    postscript: PostScript,
    compression: Option<Compression>,
}

/// Reads a range that a footer has named, and that may therefore be wrong.
pub fn read_range(source: &dyn Source, offset: u64, length: u64) -> Result<Bytes, String> {
    if offset.saturating_add(length) > source.size() {
        return Err("it points past its own end".into());
    }
    source.read_range(offset, length as usize).map(Bytes::from).map_err(|error| error.message)
}

/// Checks that the types from `column` on are a tree in pre-order, and returns the first column after that tree.
fn end_of_tree(types: &[Type], column: usize, depth: usize) -> Result<usize, String> {
    let malformed = || "its types are malformed".to_owned();
    if depth > MAX_DEPTH {
        return Err(format!("its types are nested over {MAX_DEPTH} levels deep"));
    }
    let node = types.get(column).ok_or_else(malformed)?;
    if Kind::try_from(node.kind.unwrap_or_default()).is_err() {
        return Err("it has a type that lakepress does not know, such as a geometry".into());
    }
    node.subtypes.iter().try_fold(column + 1, |next, child| {
        if *child as usize == next { end_of_tree(types, next, depth + 1) } else { Err(malformed()) }
    })
}

impl File {
    pub fn open(source: &Arc<dyn Source>) -> Result<Self, String> {
        let before = |end: u64, length: u64| end.checked_sub(length).ok_or("it points before its own start");
        let tail = read_range(&**source, source.size().saturating_sub(256), source.size().min(256))?;
        let (length, tail) = tail.split_last().ok_or("it is empty")?;
        let start = before(tail.len() as u64, u64::from(*length))?;
        let postscript = PostScript::decode(&tail[start as usize..]).map_err(text)?;
        if let [major @ (1..), minor, ..] = postscript.version[..] {
            return Err(format!("its format version is {major}.{minor}, and only 0.11 and 0.12 are read"));
        }
        if CompressionKind::try_from(postscript.compression.unwrap_or_default()).is_err() {
            return Err("its codec is none of zlib, Snappy, LZO, LZ4 and zstd".into());
        }
        let footer_length = postscript.footer_length();
        let footer_offset = before(source.size() - 1 - u64::from(*length), footer_length)?;
        let mut file = Self { source: source.clone(), footer: Footer::default(), postscript, compression: None };
        // The crate makes a codec only as a part of a file's metadata.
        let no_columns = Type { kind: Some(Kind::Struct.into()), ..Type::default() };
        file.compression = file.metadata(vec![no_columns])?.compression();
        file.footer = file.message(footer_offset, footer_length)?;
        file.check()?;
        Ok(file)
    }

    fn check(&self) -> Result<(), String> {
        let Footer { types, stripes, encryption, .. } = &self.footer;
        if end_of_tree(types, 0, 0)? != types.len() {
            return Err("its types are malformed".into());
        }
        if types[0].kind() != Kind::Struct {
            return Err("it holds bare values, and no rows with named columns".into());
        }
        if encryption.as_ref().is_some_and(|encryption| !encryption.variants.is_empty()) {
            return Err("some columns are encrypted, and only their masked values could be read".into());
        }
        let rows = stripes.iter().map(StripeInformation::number_of_rows).fold(0, u64::saturating_add);
        match self.footer.number_of_rows() {
            counted if counted == rows => Ok(()),
            counted => Err(format!("its footer counts {counted} rows, and it has {rows}")),
        }
    }

    fn message<M: Message + Default>(&self, offset: u64, length: u64) -> Result<M, String> {
        let stored = read_range(&*self.source, offset, length)?;
        let mut bytes = Vec::new();
        Decompressor::new(stored, self.compression, Vec::new()).read_to_end(&mut bytes).map_err(text)?;
        M::decode(&bytes[..]).map_err(text)
    }

    /// Encodes a message as this file would store it. In a compressed file, its chunks are marked as uncompressed.
    pub fn stored(&self, message: &impl Message) -> Vec<u8> {
        let bytes = message.encode_to_vec();
        if self.postscript.compression() == CompressionKind::None {
            return bytes;
        }
        let with_header = |chunk: &[u8]| [&(chunk.len() << 1 | 1).to_le_bytes()[..3], chunk].concat();
        bytes.chunks(1 << 16).flat_map(with_header).collect()
    }

    /// Returns the crate's metadata for this file, as if it had these types and no statistics.
    pub fn metadata(&self, types: Vec<Type>) -> Result<FileMetadata, String> {
        let footer = self.stored(&Footer { types, stripes: self.footer.stripes.clone(), ..Footer::default() });
        // Hive 0.11 wrote no length for the stripes' statistics, and the crate needs one.
        let postscript = PostScript {
            footer_length: Some(footer.len() as u64),
            metadata_length: Some(0),
            ..self.postscript.clone()
        }
        .encode_to_vec();
        let tail = [&footer[..], &postscript, &[postscript.len() as u8]].concat();
        read_metadata(&mut Bytes::from(tail)).map_err(text)
    }

    pub fn stripe_footer(&self, index: usize) -> Result<StripeFooter, String> {
        let stripe = &self.footer.stripes[index];
        let offset = stripe.offset().saturating_add(stripe.index_length()).saturating_add(stripe.data_length());
        self.message(offset, stripe.footer_length())
    }

    /// Returns the columns at or below `column` that have no children, in order.
    pub fn leaves(&self, column: usize) -> Vec<usize> {
        let node = &self.footer.types[column];
        match node.kind() {
            Kind::Struct | Kind::List | Kind::Map | Kind::Union => {
                node.subtypes.iter().flat_map(|child| self.leaves(*child as usize)).collect()
            }
            _ => vec![column],
        }
    }

    /// Returns true if ORC's Java library wrote the file, as it does for Hive and Spark.
    pub fn is_from_java(&self) -> bool {
        // Presto and Trino can pose as old Hive, which named no writer. They still leave their version.
        let is_posing = self
            .footer
            .metadata
            .iter()
            .any(|item| matches!(item.name(), "presto.writer.version" | "trino.writer.version"));
        self.footer.writer() == 0 && !is_posing
    }

    /// Returns true if the file's days before 1582-10-15 are those of the Julian calendar.
    pub fn is_julian(&self) -> bool {
        match self.footer.calendar() {
            CalendarKind::JulianGregorian => true,
            CalendarKind::ProlepticGregorian => false,
            CalendarKind::UnknownCalendar => self.is_from_java(),
        }
    }
}
