//! Reads a footer's list of schema elements.

use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3;

use super::thrift::{self, Reader};
use crate::error::{Error, Result};
use crate::model::schema::{Collation, Leaf, Physical, Schema};

/// Levels are held in a byte, and each step of nesting adds at most one.
pub const MAX_DEPTH: usize = 200;
pub const MAX_ELEMENTS: usize = 200_000;

const OPTIONAL: i64 = 1;
const REPEATED: i64 = 2;

#[derive(Default)]
struct Element<'a> {
    physical: Option<i64>,
    length: i64,
    repetition: i64,
    name: &'a [u8],
    children: usize,
    converted: Option<i64>,
    scale: i64,
    precision: i64,
    field_id: Option<i64>,
    logical: Option<Logical<'a>>,
}

/// A logical type: which member of the union it is, and that member's bytes.
#[derive(Clone, Copy)]
struct Logical<'a> {
    id: i16,
    body: &'a [u8],
}

impl<'a> Element<'a> {
    fn read(reader: &mut Reader<'a>) -> Result<Self> {
        let mut element = Self::default();
        reader.fields(|reader, id, kind| {
            match (id, kind) {
                (1, thrift::I32) => element.physical = Some(reader.int()?),
                (2, thrift::I32) => element.length = reader.int()?,
                (3, thrift::I32) => element.repetition = reader.int()?,
                (4, thrift::BINARY) => element.name = reader.binary()?,
                (5, thrift::I32) => element.children = reader.number()?,
                (6, thrift::I32) => element.converted = Some(reader.int()?),
                (7, thrift::I32) => element.scale = reader.int()?,
                (8, thrift::I32) => element.precision = reader.int()?,
                (9, thrift::I32) => element.field_id = Some(reader.int()?),
                (10, thrift::STRUCT) => reader.fields(|reader, id, kind| {
                    element.logical = Some(Logical { id, body: reader.raw(kind)? });
                    Ok(())
                })?,
                _ => reader.skip(kind)?,
            }
            Ok(())
        })?;
        Ok(element)
    }

    fn physical(&self) -> Result<Option<Physical>> {
        let Some(number) = self.physical.filter(|_| self.children == 0) else { return Ok(None) };
        Ok(Some(match number {
            0 => Physical::Boolean,
            1 => Physical::Int32,
            2 => Physical::Int64,
            3 => Physical::Int96,
            4 => Physical::Float,
            5 => Physical::Double,
            6 => Physical::ByteArray,
            7 if (1..=i64::from(i32::MAX)).contains(&self.length) => Physical::Fixed(self.length as usize),
            _ => {
                return Err(Error::corrupt(format!(
                    "column \"{}\" has no valid physical type",
                    self.name.escape_ascii()
                )));
            }
        }))
    }

    fn collation(&self, physical: Physical) -> Collation {
        // The numbers are those of `LogicalType` and `ConvertedType` in parquet.thrift.
        let logical = self.logical.map(|logical| logical.id);
        let is_unsigned = match self.logical {
            Some(Logical { id: 10, body }) => !is_signed_integer(body),
            _ => matches!(self.converted, Some(11..=14)),
        };
        match physical {
            _ if logical.is_some_and(|id| !matches!(id, 1 | 4..=8 | 10..=15)) || self.converted == Some(21) => {
                Collation::Undefined
            }
            Physical::Boolean => Collation::Unsigned,
            Physical::Int32 | Physical::Int64 if is_unsigned => Collation::Unsigned,
            Physical::Int32 => Collation::Signed32,
            Physical::Int64 => Collation::Signed64,
            Physical::Int96 => Collation::Int96,
            Physical::Float => Collation::Float32,
            Physical::Double => Collation::Float64,
            _ if logical == Some(5) || self.converted == Some(5) => Collation::Decimal,
            Physical::Fixed(2) if logical == Some(15) => Collation::Float16,
            _ if logical == Some(15) => Collation::Undefined,
            Physical::ByteArray
                if matches!(logical, Some(1 | 4 | 12)) || matches!(self.converted, Some(0 | 4 | 19)) =>
            {
                Collation::Text
            }
            _ => Collation::Bytes,
        }
    }

    /// Feeds `hasher` all that a reader can tell two elements apart by.
    fn digest(&self, hasher: &mut Xxh3) {
        let is_fixed = self.physical == Some(7);
        let (scale, precision) = if self.converted == Some(5) { (self.scale, self.precision) } else { (0, 0) };
        // STRING, MAP, LIST, ENUM, DATE, JSON and BSON say no more than their converted types.
        let twin = |id| {
            [(1, 0), (2, 1), (3, 3), (4, 4), (6, 6), (12, 19), (13, 20)]
                .into_iter()
                .find(|pair| pair.0 == id)
                .map(|pair| pair.1)
        };
        let logical = self.logical.filter(|logical| twin(logical.id).is_none_or(|twin| Some(twin) != self.converted));
        let body = logical.map_or(&[][..], |logical| logical.body);
        let numbers = [
            self.physical.filter(|_| self.children == 0).unwrap_or(-1),
            if is_fixed { self.length } else { 0 },
            self.repetition,
            self.children as i64,
            self.converted.unwrap_or(-1),
            scale,
            precision,
            self.field_id.unwrap_or(i64::MIN),
            logical.map_or(-1, |logical| logical.id.into()),
            self.name.len() as i64,
            body.len() as i64,
        ];
        hasher.update(bytemuck::cast_slice(&numbers));
        hasher.update(self.name);
        hasher.update(body);
    }
}

fn is_signed_integer(int_type: &[u8]) -> bool {
    let mut is_signed = true;
    let read = Reader::new(int_type).fields(|reader, id, kind| {
        is_signed &= (id, kind) != (2, thrift::FALSE);
        reader.skip(kind)
    });
    read.is_err() || is_signed
}

/// A group whose children are being read.
struct Open {
    children_left: usize,
    max_def: u8,
    max_rep: u8,
    /// Inside a variant, whose parts have no order.
    is_opaque: bool,
}

pub fn parse(encoded: &[u8]) -> Result<Schema> {
    let mut leaves = Vec::new();
    let mut hasher = Xxh3::new();
    let (mut open, mut path): (Vec<Open>, Vec<String>) = Default::default();
    let (mut elements, mut path_bytes) = (0, 0);
    let broken = || Error::corrupt("its schema is not a tree");
    Reader::new(encoded).structs(|reader| {
        let element = Element::read(reader)?;
        elements += 1;
        if elements > MAX_ELEMENTS || path_bytes > 64 << 20 {
            return Err(Error::unsupported(format!(
                "its schema has more than {MAX_ELEMENTS} fields, or 64 MiB of column names"
            )));
        }
        if elements == 1 {
            open.push(Open { children_left: element.children, max_def: 0, max_rep: 0, is_opaque: false });
            return Ok(());
        }
        while open.pop_if(|group| group.children_left == 0).is_some() {
            path.pop();
        }
        if open.len() > MAX_DEPTH {
            return Err(Error::unsupported(format!("its schema is nested more than {MAX_DEPTH} deep")));
        }
        let parent = open.last_mut().filter(|_| (0..=REPEATED).contains(&element.repetition)).ok_or_else(broken)?;
        parent.children_left -= 1;
        let max_def = parent.max_def + u8::from(element.repetition >= OPTIONAL);
        let max_rep = parent.max_rep + u8::from(element.repetition == REPEATED);
        let is_opaque = parent.is_opaque;
        element.digest(&mut hasher);
        let name = std::str::from_utf8(element.name).map_err(|_| Error::corrupt("a column's name is not UTF-8"))?;
        path.push(name.to_owned());
        if let Some(physical) = element.physical()? {
            let collation = if is_opaque && !path.iter().any(|part| part == "typed_value") {
                Collation::Undefined
            } else {
                element.collation(physical)
            };
            path_bytes += path.iter().map(|part| part.len() + size_of::<String>()).sum::<usize>();
            leaves.push(Leaf { path: path.clone(), physical, collation, max_def, max_rep });
            path.pop();
        } else {
            let is_variant = element.logical.is_some_and(|logical| logical.id == 16);
            open.push(Open { children_left: element.children, max_def, max_rep, is_opaque: is_opaque || is_variant });
        }
        Ok(())
    })?;
    if elements == 0 || open.iter().any(|group| group.children_left > 0) {
        return Err(broken());
    }
    Ok(Schema { leaves, encoded: encoded.to_vec(), fingerprint: hasher.digest128() })
}

/// The schemas seen so far, so that a thousand files of one schema parse and hold it once.
#[derive(Default)]
pub struct SchemaCache(Mutex<HashMap<Vec<u8>, Arc<Schema>>>);

impl SchemaCache {
    pub fn get(&self, encoded: &[u8]) -> Result<Arc<Schema>> {
        let mut known = self.0.lock();
        if let Some(schema) = known.get(encoded) {
            return Ok(schema.clone());
        }
        let schema = Arc::new(parse(encoded)?);
        known.insert(encoded.to_vec(), schema.clone());
        Ok(schema)
    }
}
