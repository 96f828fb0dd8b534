//! Reads and writes one element of a schema: a column, or a group of them.

use std::collections::BTreeMap;

use lakepress_core::error::{Error, Result};
use lakepress_core::schema::{Collation, Physical};
use lakepress_core::value::Domain;
use xxhash_rust::xxh3::Xxh3;

use super::thrift::{self, Reader, Struct};

pub const REQUIRED: i64 = 0;
pub const OPTIONAL: i64 = 1;
pub const REPEATED: i64 = 2;

#[derive(Clone, Default)]
pub struct Element<'a> {
    physical: Option<i64>,
    length: i64,
    pub repetition: i64,
    pub name: &'a [u8],
    pub children: usize,
    converted: Option<i64>,
    scale: i64,
    precision: i64,
    pub field_id: Option<i64>,
    pub logical: Option<Logical<'a>>,
    /// The struct as it was found.
    encoded: &'a [u8],
}

/// A logical type: which member of the union it is, and that member's bytes.
#[derive(Clone, Copy)]
pub struct Logical<'a> {
    pub id: i16,
    body: &'a [u8],
}

impl<'a> Element<'a> {
    pub fn read(reader: &mut Reader<'a>) -> Result<Self> {
        let mut element = Self::default();
        let start = reader.rest;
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
        Ok(Self { encoded: &start[..start.len() - reader.rest.len()], ..element })
    }

    pub fn physical(&self) -> Result<Option<Physical>> {
        if self.children > 0 {
            return Ok(None);
        }
        let Some(number) = self.physical else { return Ok(None) };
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

    pub fn collation(&self, physical: Physical) -> Collation {
        // The numbers are those of `LogicalType` and `ConvertedType` in parquet.thrift.
        let logical = self.logical.map(|logical| logical.id);
        let is_unsigned = match self.logical {
            Some(Logical { id: 10, body }) => flag(body, 2) == Some(false),
            _ => matches!(self.converted, Some(11..=14)),
        };
        match physical {
            _ if logical.is_some_and(|id| !matches!(id, 1 | 4..=8 | 10 | 12..=15)) || self.converted == Some(21) => {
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

    pub fn domain(&self, collation: Collation) -> Domain {
        let nanoseconds = |body| 10i64.pow(9 - 3 * unit(body).clamp(1, 3) as u32);
        match (self.logical, self.converted, collation) {
            (.., Collation::Undefined | Collation::Int96 | Collation::Float16) => Domain::Unordered,
            (.., Collation::Float32 | Collation::Float64) => Domain::Float,
            (Some(Logical { id: 14, .. }), ..) => Domain::Uuid,
            (.., Collation::Bytes | Collation::Text) => Domain::Text,
            (Some(Logical { id: 6, .. }), ..) | (_, Some(6), _) => Domain::Date,
            (Some(Logical { id: 7, body }), ..) => Domain::Time { unit: nanoseconds(body) },
            (Some(Logical { id: 8, body }), ..) => Domain::Timestamp { unit: nanoseconds(body) },
            (_, Some(id @ 7..=8), _) => Domain::Time { unit: if id == 7 { 1_000_000 } else { 1000 } },
            (_, Some(id @ 9..=10), _) => Domain::Timestamp { unit: if id == 9 { 1_000_000 } else { 1000 } },
            _ => Domain::Number { scale: self.scale.clamp(0, 38) as u32 },
        }
    }

    /// Feeds `hasher` all that a reader can tell two elements apart by.
    pub fn digest(&self, hasher: &mut Xxh3) {
        let is_fixed = self.physical == Some(7);
        let (scale, precision) = if self.converted == Some(5) { (self.scale, self.precision) } else { (0, 0) };
        // STRING, MAP, LIST, ENUM, DATE, JSON and BSON say no more than their converted types.
        let converted_type = |id| {
            [(1, 0), (2, 1), (3, 3), (4, 4), (6, 6), (12, 19), (13, 20)]
                .into_iter()
                .find(|pair| pair.0 == id)
                .map(|pair| pair.1)
        };
        let logical =
            self.logical.filter(|logical| converted_type(logical.id).is_none_or(|same| Some(same) != self.converted));
        let body = logical.map_or(&[][..], |logical| logical.body);
        let numbers = [
            if self.children == 0 { self.physical.unwrap_or(-1) } else { -1 },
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

    /// Returns true if the two are the same but for their names, repetitions, field ids and numbers of children.
    pub fn has_type_of(&self, other: &Self) -> bool {
        let digest = |element: &Self| {
            let mut hasher = Xxh3::new();
            let children = element.children.min(1);
            Self { name: &[], repetition: REQUIRED, field_id: None, children, ..element.clone() }.digest(&mut hasher);
            hasher.digest128()
        };
        digest(self) == digest(other)
    }

    pub fn is_annotated(&self) -> bool {
        self.logical.is_some() || self.converted.is_some()
    }

    pub fn is_list(&self) -> bool {
        self.logical.map_or(self.converted == Some(3), |logical| logical.id == 3)
    }

    /// Returns true if the element is a map. Some writers mark the map itself as MAP_KEY_VALUE.
    pub fn is_map(&self) -> bool {
        self.logical.map_or(matches!(self.converted, Some(1 | 2)), |logical| logical.id == 2)
    }

    /// Formats the type for a message, as in `INT64 TIMESTAMP(MICROS, UTC)`.
    pub fn type_name(&self) -> String {
        const LOGICAL: &str = "? STRING MAP LIST ENUM DECIMAL DATE TIME TIMESTAMP ? INTEGER NULL JSON BSON UUID \
            FLOAT16 VARIANT GEOMETRY GEOGRAPHY";
        const CONVERTED: &str = "UTF8 MAP MAP_KEY_VALUE LIST ENUM DECIMAL DATE TIME_MILLIS TIME_MICROS \
            TIMESTAMP_MILLIS TIMESTAMP_MICROS UINT_8 UINT_16 UINT_32 UINT_64 INT_8 INT_16 INT_32 INT_64 JSON BSON INTERVAL";
        let nth = |names: &str, number: i64| {
            names.split(' ').nth(number as usize).map_or_else(|| format!("type {number}"), str::to_owned)
        };
        let physical = match self.physical() {
            Ok(Some(Physical::Fixed(width))) => format!("FIXED_LEN_BYTE_ARRAY({width})"),
            Ok(Some(_)) => nth("BOOLEAN INT32 INT64 INT96 FLOAT DOUBLE BYTE_ARRAY", self.physical.unwrap_or(0)),
            _ => "a group".into(),
        };
        let annotation = match (self.logical, self.converted) {
            (_, Some(5)) => format!("DECIMAL({}, {})", self.precision, self.scale),
            (Some(Logical { id: id @ (7 | 8), body }), _) => {
                let zone = if flag(body, 1) == Some(true) { "UTC" } else { "local" };
                format!("{}({}, {zone})", nth(LOGICAL, id.into()), nth("? MILLIS MICROS NANOS", unit(body).into()))
            }
            (Some(Logical { id: 10, .. }) | None, Some(converted)) => nth(CONVERTED, converted),
            (Some(logical), _) => nth(LOGICAL, logical.id.into()),
            (None, None) => return physical,
        };
        format!("{physical} {annotation}")
    }

    /// Writes the element as it was found, but for its repetition and its number of children.
    pub fn put(&self, out: &mut Struct<'_>) {
        let mut fields = BTreeMap::new();
        // It was read once before, so this cannot fail.
        let _ = Reader::new(self.encoded).fields(|reader, id, kind| {
            fields.insert(id, (kind, reader.raw(kind)?));
            Ok(())
        });
        for id in 1..=15 {
            match (id, fields.get(&id.into())) {
                (3, found) if found.is_some() || self.repetition != REQUIRED => out.i32(3, self.repetition as i32),
                (5, _) if self.children > 0 => out.i32(5, self.children as i32),
                (_, Some(&(kind, bytes))) => out.field(id, kind).extend_from_slice(bytes),
                (_, None) => {}
            }
        }
    }
}

/// Reads a boolean field of a struct.
fn flag(encoded: &[u8], wanted: i16) -> Option<bool> {
    let mut found = None;
    let read = Reader::new(encoded).fields(|reader, id, kind| {
        found = found.or((id == wanted && kind <= thrift::FALSE).then_some(kind == thrift::TRUE));
        reader.skip(kind)
    });
    read.ok().and(found)
}

/// Returns the member of `TimeUnit` in a time or a timestamp, or zero.
fn unit(encoded: &[u8]) -> i16 {
    let mut unit = 0;
    let _ = Reader::new(encoded).fields(|reader, id, kind| match (id, kind) {
        (2, thrift::STRUCT) => reader.fields(|reader, id, kind| reader.skip(kind).map(|()| unit = id)),
        _ => reader.skip(kind),
    });
    unit
}
