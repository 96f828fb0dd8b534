//! Values in a form that compares as engines compare them, whatever their type.

/// Only values of one column are ever compared.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value {
    /// Also a date, a time, a boolean or a decimal, as the integer that is stored.
    Whole(i128),
    /// Bits that rise with the number.
    Float(i64),
    Bytes(Vec<u8>),
}

impl Value {
    pub fn float(number: f64) -> Self {
        let bits = if number.is_nan() { i64::MAX } else { number.abs().to_bits() as i64 };
        Self::Float(if number < 0.0 { -bits } else { bits })
    }

    /// Zero comes back positive.
    pub fn as_float(&self) -> Option<f64> {
        let Self::Float(bits) = self else { return None };
        Some(f64::from_bits(bits.unsigned_abs()) * if *bits < 0 { -1.0 } else { 1.0 })
    }

    /// A big-endian two's complement number.
    pub fn of_decimal(bytes: &[u8]) -> i128 {
        let sign = if bytes.first().is_some_and(|byte| *byte >= 0x80) { -1 } else { 0 };
        bytes.iter().fold(sign, |value, &byte| value << 8 | i128::from(byte))
    }
}

/// What a column's values stand for, and so how a query spells one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Domain {
    /// With the digits after the point.
    Number {
        scale: u32,
    },
    Float,
    Date,
    /// With the nanoseconds in its unit.
    Timestamp {
        unit: i64,
    },
    Time {
        unit: i64,
    },
    Text,
    Uuid,
    /// No engine prunes on it.
    Unordered,
}
