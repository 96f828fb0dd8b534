//! This module converts single values between a manifest's partition records, its bounds, and text for people.

use apache_avro::types::Value as Avro;
use lakepress_core::value::Value;
use serde_json::{Value as Json, json};
use uuid::Uuid;

use super::avro;
use crate::table::snapshot::columns::{Type, civil_date, civil_time, format_decimal};

/// The same value is the same datum before and after its type is promoted.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Datum {
    Whole(i128),
    /// The bits are changed so that they sort as the numbers do. Unlike in Parquet, the two zeros differ.
    Float(i64),
    Bytes(Vec<u8>),
}

/// Maps the bits of a double to an integer that sorts as the double does. The function is its own inverse.
fn ordered_bits(bits: i64) -> i64 {
    bits ^ ((bits >> 63) as u64 >> 1) as i64
}

/// Returns the fewest bytes that hold every decimal of so many digits.
fn decimal_width(precision: u32) -> usize {
    (10i128.pow(precision).ilog2() as usize + 2).div_ceil(8)
}

impl Datum {
    pub fn float(number: f64) -> Self {
        Self::Float(ordered_bits(if number.is_nan() { f64::NAN } else { number }.to_bits() as i64))
    }

    fn as_float(&self) -> f64 {
        if let Self::Float(bits) = self { f64::from_bits(ordered_bits(*bits) as u64) } else { 0.0 }
    }

    pub fn is_nan(&self) -> bool {
        self.as_float().is_nan()
    }

    /// Returns a UUID as the two signed numbers by which Java orders it. The spec orders it by its bytes.
    pub fn as_java_uuid(&self) -> Option<(i64, i64)> {
        let Self::Bytes(bytes) = self else { return None };
        let bits = u128::from_be_bytes(bytes[..].try_into().ok()?);
        Some(((bits >> 64) as i64, bits as i64))
    }

    /// Converts an Avro value, or returns `None` if it is not a primitive value.
    pub fn of_avro(value: &Avro, kind: Type) -> Option<Self> {
        Some(match (value, kind) {
            (Avro::Boolean(flag), _) => Self::Whole((*flag).into()),
            (Avro::Float(number), _) => Self::float((*number).into()),
            (Avro::Double(number), _) => Self::float(*number),
            (Avro::String(text), Type::Uuid) => {
                Self::Bytes(u128::from_str_radix(&text.replace('-', ""), 16).ok()?.to_be_bytes().into())
            }
            (Avro::String(text), _) => Self::Bytes(text.clone().into()),
            (Avro::Bytes(bytes) | Avro::Fixed(_, bytes), Type::Decimal { .. }) => Self::Whole(Value::of_decimal(bytes)),
            (Avro::Bytes(bytes) | Avro::Fixed(_, bytes), _) => Self::Bytes(bytes.clone()),
            _ => Self::Whole(avro::number(value)?.into()),
        })
    }

    /// Returns the value for a field whose type comes from [`avro_type`], or `None` if the datum is not of that type.
    pub fn to_avro(&self, kind: Type) -> Option<Avro> {
        Some(match (self, kind) {
            (Self::Whole(bit), Type::Boolean) => Avro::Boolean(*bit != 0),
            (Self::Whole(number), Type::Int | Type::Date) => Avro::Int((*number).try_into().ok()?),
            (Self::Whole(number), Type::Long | Type::Time | Type::Timestamp { .. }) => {
                Avro::Long((*number).try_into().ok()?)
            }
            (Self::Whole(unscaled), Type::Decimal { precision, .. }) => {
                let bytes = unscaled.to_be_bytes()[16 - decimal_width(precision)..].to_vec();
                (Value::of_decimal(&bytes) == *unscaled).then_some(Avro::Fixed(bytes.len(), bytes))?
            }
            (Self::Float(_), Type::Float) => Avro::Float(self.as_float() as f32),
            (Self::Float(_), Type::Double) => Avro::Double(self.as_float()),
            (Self::Bytes(bytes), Type::Text) => Avro::String(String::from_utf8(bytes.clone()).ok()?),
            (Self::Bytes(bytes), Type::Binary) => Avro::Bytes(bytes.clone()),
            (Self::Bytes(bytes), Type::Uuid | Type::Fixed(_)) => Avro::Fixed(bytes.len(), bytes.clone()),
            _ => return None,
        })
    }

    /// Returns the datum in the spec's binary single-value serialization.
    pub fn to_bound(&self, kind: Type) -> Option<Vec<u8>> {
        Some(match self.to_avro(kind)? {
            Avro::Fixed(_, bytes) if matches!(kind, Type::Decimal { .. }) => {
                let is_whole = |start: &usize| Value::of_decimal(&bytes[*start..]) == Value::of_decimal(&bytes);
                bytes[(0..bytes.len()).rfind(is_whole)?..].to_vec()
            }
            Avro::Boolean(flag) => vec![flag.into()],
            Avro::Int(number) => number.to_le_bytes().into(),
            Avro::Long(number) => number.to_le_bytes().into(),
            Avro::Float(number) => number.to_le_bytes().into(),
            Avro::Double(number) => number.to_le_bytes().into(),
            Avro::String(text) => text.into(),
            Avro::Bytes(bytes) | Avro::Fixed(_, bytes) => bytes,
            _ => return None,
        })
    }

    /// Formats a result of `transform` as the name of a partition's folder would have it.
    pub fn format(&self, kind: Type, transform: &str) -> String {
        let number = match self {
            Self::Float(_) if kind == Type::Float => return (self.as_float() as f32).to_string(),
            Self::Float(_) => return self.as_float().to_string(),
            Self::Bytes(bytes) => {
                return match (kind, bytes[..].try_into()) {
                    (Type::Text, _) => String::from_utf8_lossy(bytes).into_owned(),
                    (Type::Uuid, Ok(bytes)) => Uuid::from_bytes(bytes).to_string(),
                    _ => bytes.iter().map(|byte| format!("{byte:02x}")).collect(),
                };
            }
            Self::Whole(number) => *number,
        };
        let text = match (transform, kind) {
            ("year", _) => Some((1970 + number).to_string()),
            ("month", _) => Some(format!("{}-{:02}", 1970 + number.div_euclid(12), number.rem_euclid(12) + 1)),
            ("hour", _) => civil_time(number * 3_600_000_000).map(|time| time.strftime("%Y-%m-%d-%H").to_string()),
            (_, Type::Boolean) => Some((number != 0).to_string()),
            (_, Type::Decimal { scale, .. }) => Some(format_decimal(number, scale)),
            (_, Type::Date) => civil_date(number).map(|date| date.to_string()),
            (_, Type::Time) => civil_time(number).map(|time| time.time().to_string()),
            (_, Type::Timestamp { .. }) => civil_time(number).map(|time| time.to_string()),
            _ => None,
        };
        text.unwrap_or_else(|| number.to_string())
    }
}

/// Returns the Avro type for values of a column type. A type of fixed size needs a `name` that no other has.
pub fn avro_type(kind: Type, name: &str) -> Option<Json> {
    Some(match kind {
        Type::Boolean => "boolean".into(),
        Type::Int => "int".into(),
        Type::Long => "long".into(),
        Type::Float => "float".into(),
        Type::Double => "double".into(),
        Type::Text => "string".into(),
        Type::Binary => "bytes".into(),
        Type::Date => json!({ "type": "int", "logicalType": "date" }),
        Type::Time => json!({ "type": "long", "logicalType": "time-micros" }),
        Type::Timestamp { is_utc } => {
            json!({ "type": "long", "logicalType": "timestamp-micros", "adjust-to-utc": is_utc })
        }
        Type::Uuid => json!({ "type": "fixed", "name": name, "size": 16, "logicalType": "uuid" }),
        Type::Fixed(size) => json!({ "type": "fixed", "name": name, "size": size }),
        Type::Decimal { precision, scale } => json!({
            "type": "fixed", "name": name, "size": decimal_width(precision),
            "logicalType": "decimal", "precision": precision, "scale": scale,
        }),
        Type::Other => return None,
    })
}
