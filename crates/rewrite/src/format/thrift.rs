//! Reads and writes Thrift's compact protocol, as far as Parquet uses it. The reader never allocates.

use lakepress_core::error::{Error, Result};

pub const TRUE: u8 = 1;
pub const FALSE: u8 = 2;
pub const BYTE: u8 = 3;
pub const I16: u8 = 4;
pub const I32: u8 = 5;
pub const I64: u8 = 6;
pub const DOUBLE: u8 = 7;
pub const BINARY: u8 = 8;
pub const LIST: u8 = 9;
pub const SET: u8 = 10;
pub const MAP: u8 = 11;
pub const STRUCT: u8 = 12;
pub const UUID: u8 = 13;

const MAX_DEPTH: u8 = 32;

fn malformed() -> Error {
    Error::corrupt("its metadata is malformed or cut off")
}

/// Reads a little-endian base-128 number off the front of `bytes`.
#[inline]
pub fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for (index, &byte) in bytes.iter().enumerate().take(10) {
        value |= u64::from(byte & 0x7f) << (7 * index);
        if byte < 0x80 {
            *bytes = &bytes[index + 1..];
            return Some(value);
        }
    }
    None
}

pub fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

pub struct Reader<'a> {
    pub rest: &'a [u8],
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes }
    }

    #[inline]
    fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..length).ok_or_else(malformed)
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        self.rest.split_off_first().copied().ok_or_else(malformed)
    }

    #[inline]
    fn varint(&mut self) -> Result<u64> {
        take_varint(&mut self.rest).ok_or_else(malformed)
    }

    #[inline]
    pub fn int(&mut self) -> Result<i64> {
        let zigzag = self.varint()?;
        Ok((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    /// Reads an integer that must fit `T`: a size read as `u64` cannot be negative.
    #[inline]
    pub fn number<T: TryFrom<i64>>(&mut self) -> Result<T> {
        T::try_from(self.int()?).map_err(|_| malformed())
    }

    #[inline]
    pub fn binary(&mut self) -> Result<&'a [u8]> {
        let length = self.varint()?;
        self.take(usize::try_from(length).map_err(|_| malformed())?)
    }

    /// Returns the element type and the length of a list, which is never more than the bytes left.
    #[inline]
    fn list_header(&mut self) -> Result<(u8, usize)> {
        let header = self.byte()?;
        let length = if header >> 4 == 15 { self.varint()? } else { u64::from(header >> 4) };
        if length > self.rest.len() as u64 { Err(malformed()) } else { Ok((header & 15, length as usize)) }
    }

    /// Calls `each` to read every element of a list of structs.
    #[inline]
    pub fn structs(&mut self, mut each: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        let (kind, length) = self.list_header()?;
        if kind != STRUCT && length > 0 {
            return Err(malformed());
        }
        (0..length).try_for_each(|_| each(self))
    }

    /// Calls `each` with the id and type of every field of a struct, to read it or skip it.
    #[inline]
    pub fn fields(&mut self, mut each: impl FnMut(&mut Self, i16, u8) -> Result<()>) -> Result<()> {
        let mut id: i16 = 0;
        loop {
            let header = self.byte()?;
            if header == 0 {
                return Ok(());
            }
            id = if header >> 4 == 0 { self.number()? } else { id.wrapping_add(i16::from(header >> 4)) };
            each(self, id, header & 15)?;
        }
    }

    #[inline]
    pub fn skip(&mut self, kind: u8) -> Result<()> {
        self.skip_within(kind, MAX_DEPTH)
    }

    /// Skips a field, and returns its bytes.
    pub fn raw(&mut self, kind: u8) -> Result<&'a [u8]> {
        let start = self.rest;
        self.skip(kind)?;
        Ok(&start[..start.len() - self.rest.len()])
    }

    #[inline]
    fn skip_within(&mut self, kind: u8, depth: u8) -> Result<()> {
        match kind {
            TRUE | FALSE => Ok(()),
            I16 | I32 | I64 => self.varint().map(drop),
            BINARY => self.binary().map(drop),
            _ => self.skip_compound(kind, depth.checked_sub(1).ok_or_else(malformed)?),
        }
    }

    fn skip_compound(&mut self, kind: u8, depth: u8) -> Result<()> {
        // Inside a container a boolean takes a byte of its own.
        let element = |kind| if matches!(kind, TRUE | FALSE) { BYTE } else { kind };
        match kind {
            BYTE => self.take(1).map(drop),
            DOUBLE => self.take(8).map(drop),
            UUID => self.take(16).map(drop),
            STRUCT => self.fields(|reader, _, kind| reader.skip_within(kind, depth)),
            LIST | SET => {
                let (kind, length) = self.list_header()?;
                (0..length).try_for_each(|_| self.skip_within(element(kind), depth))
            }
            MAP => {
                let length = self.varint()?;
                let kinds = if length == 0 { 0 } else { self.byte()? };
                (0..length).try_for_each(|_| {
                    [kinds >> 4, kinds & 15].into_iter().try_for_each(|kind| self.skip_within(element(kind), depth))
                })
            }
            _ => Err(malformed()),
        }
    }
}

/// A writer of the fields of one struct. Their ids must rise, by at most 15 at a time.
pub struct Struct<'a> {
    out: &'a mut Vec<u8>,
    last_id: u8,
}

pub fn put_struct(out: &mut Vec<u8>, fill: impl FnOnce(&mut Struct<'_>)) {
    fill(&mut Struct { out, last_id: 0 });
    out.push(0);
}

pub fn put_int(out: &mut Vec<u8>, value: i64) {
    put_varint(out, ((value << 1) ^ (value >> 63)) as u64);
}

pub fn put_binary(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

pub fn put_list<T>(
    out: &mut Vec<u8>,
    kind: u8,
    items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
    mut put: impl FnMut(&mut Vec<u8>, T),
) {
    let items = items.into_iter();
    out.push((items.len().min(15) as u8) << 4 | kind);
    if items.len() >= 15 {
        put_varint(out, items.len() as u64);
    }
    items.for_each(|item| put(out, item));
}

impl Struct<'_> {
    /// Starts a field, and returns where its value goes.
    pub fn field(&mut self, id: u8, kind: u8) -> &mut Vec<u8> {
        debug_assert!((1..=15).contains(&(id - self.last_id)));
        self.out.push((id - self.last_id) << 4 | kind);
        self.last_id = id;
        self.out
    }

    pub fn bool(&mut self, id: u8, value: bool) {
        self.field(id, if value { TRUE } else { FALSE });
    }

    pub fn i32(&mut self, id: u8, value: i32) {
        put_int(self.field(id, I32), value.into());
    }

    pub fn i64(&mut self, id: u8, value: u64) {
        put_int(self.field(id, I64), value as i64);
    }

    pub fn binary(&mut self, id: u8, bytes: &[u8]) {
        put_binary(self.field(id, BINARY), bytes);
    }

    pub fn nested(&mut self, id: u8, fill: impl FnOnce(&mut Struct<'_>)) {
        put_struct(self.field(id, STRUCT), fill);
    }

    pub fn list<T>(
        &mut self,
        id: u8,
        kind: u8,
        items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
        put: impl FnMut(&mut Vec<u8>, T),
    ) {
        put_list(self.field(id, LIST), kind, items, put);
    }

    pub fn structs<T>(
        &mut self,
        id: u8,
        items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
        mut fill: impl FnMut(&mut Struct<'_>, T),
    ) {
        self.list(id, STRUCT, items, |out, item| put_struct(out, |fields| fill(fields, item)));
    }
}
