//! Reads a few plain fields of each record, and skips the rest without building their values.
//!
//! A long history has millions of records, of which a vacuum needs little more than the paths.

use lakepress_core::error::Result;
use serde_json::Value as Json;

use super::{Reader, Simplifier, malformed};

/// The value of a field that was asked for.
#[derive(Clone, Copy, Default)]
pub enum Scalar<'a> {
    /// The field is null, or the schema lacks it.
    #[default]
    Absent,
    Number(i64),
    Bytes(&'a [u8]),
}

impl<'a> Scalar<'a> {
    pub fn number(self) -> Option<i64> {
        if let Self::Number(number) = self { Some(number) } else { None }
    }

    pub fn text(self) -> Option<&'a str> {
        if let Self::Bytes(bytes) = self { str::from_utf8(bytes).ok() } else { None }
    }
}

/// How a type is encoded. A value that was asked for has its index among the wanted fields.
pub(super) enum Shape {
    Number(Option<usize>),
    Bytes(Option<usize>),
    Fixed(usize),
    Union(Vec<Shape>),
    Record(Vec<Shape>),
    /// A map is encoded as a list of pairs.
    List(Box<Shape>),
}

/// `path` has the ids of the fields that lead to this type. Inside a list nothing is wanted.
pub(super) fn shape_of(schema: &Json, path: &[u32], wanted: &[&[u32]]) -> Option<Shape> {
    let index = wanted.iter().position(|field| *field == path);
    if let Json::Array(members) = schema {
        return members.iter().map(|member| shape_of(member, path, wanted)).collect::<Option<_>>().map(Shape::Union);
    }
    Some(match schema.as_str().or(schema["type"].as_str())? {
        "int" | "long" | "enum" => Shape::Number(index),
        "string" | "bytes" => Shape::Bytes(index),
        "null" => Shape::Fixed(0),
        "boolean" => Shape::Fixed(1),
        "float" => Shape::Fixed(4),
        "double" => Shape::Fixed(8),
        "fixed" => Shape::Fixed(schema["size"].as_u64()?.try_into().ok()?),
        "array" => Shape::List(Box::new(shape_of(&schema["items"], path, &[])?)),
        "map" => {
            Shape::List(Box::new(Shape::Record(vec![Shape::Bytes(None), shape_of(&schema["values"], path, &[])?])))
        }
        "record" => {
            let field = |field: &Json| {
                let id = field["name"].as_str()?.strip_prefix('f').and_then(|id| id.parse().ok()).unwrap_or(u32::MAX);
                shape_of(&field["type"], &[path, &[id]].concat(), wanted)
            };
            Shape::Record(schema["fields"].as_array()?.iter().map(field).collect::<Option<_>>()?)
        }
        _ => return None,
    })
}

pub(super) fn read_number(bytes: &mut &[u8]) -> Option<i64> {
    let mut zigzag = 0_u64;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        zigzag |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64));
        }
    }
    None
}

pub(super) fn read_bytes<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(read_number(bytes)?).ok()?;
    bytes.split_off(..length)
}

impl Shape {
    pub(super) fn read<'a>(&self, bytes: &mut &'a [u8], values: &mut [Scalar<'a>]) -> Option<()> {
        let (index, value) = match self {
            Self::Number(index) => (index, Scalar::Number(read_number(bytes)?)),
            Self::Bytes(index) => (index, Scalar::Bytes(read_bytes(bytes)?)),
            Self::Fixed(size) => return bytes.split_off(..*size).map(drop),
            Self::Union(members) => {
                return members.get(usize::try_from(read_number(bytes)?).ok()?)?.read(bytes, values);
            }
            Self::Record(fields) => return fields.iter().try_for_each(|field| field.read(bytes, values)),
            Self::List(item) => return item.skip_list(bytes),
        };
        if let Some(index) = index {
            values[*index] = value;
        }
        Some(())
    }

    fn skip_list(&self, bytes: &mut &[u8]) -> Option<()> {
        loop {
            match read_number(bytes)? {
                0 => return Some(()),
                // A negative count is followed by the block's size.
                ..0 => drop(read_bytes(bytes)?),
                count if count as usize > bytes.len() => return None,
                count => (0..count).try_for_each(|_| self.read(bytes, &mut []))?,
            }
        }
    }
}

impl Reader<'_> {
    /// Calls `take` with some fields of each record. Each is named by the ids of the fields that lead to it.
    pub fn scan<const N: usize>(
        &self,
        wanted: [&[u32]; N],
        mut take: impl FnMut([Scalar<'_>; N]) -> Result<()>,
    ) -> Result<()> {
        let shape = Simplifier::default().simplify(&self.schema).and_then(|schema| shape_of(&schema, &[], &wanted));
        let shape = shape.ok_or_else(|| malformed("its schema is malformed"))?;
        self.for_each_record(|bytes| {
            let mut values = [Scalar::Absent; N];
            shape.read(bytes, &mut values).ok_or_else(|| malformed("a record does not fit its schema"))?;
            take(values)
        })
    }
}
