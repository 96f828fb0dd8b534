//! Values in a form that compares as engines compare them, whatever their type.

/// Only values of one column are ever compared.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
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
