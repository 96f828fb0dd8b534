//! Defines values in a form that compares as engines compare them, whatever their type.

/// A value of any type. Only values of one column are ever compared.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value {
    /// An integer. A date, a time, a boolean or a decimal is held as the integer that is stored.
    Whole(i128),
    /// A float, as bits that rise with the number.
    Float(i64),
    Bytes(Vec<u8>),
}

impl Value {
    #[inline]
    pub fn float(number: f64) -> Self {
        let bits = if number.is_nan() { i64::MAX } else { number.abs().to_bits() as i64 };
        Self::Float(if number < 0.0 { -bits } else { bits })
    }

    /// Returns the number, if the value is a float. Zero comes back positive.
    #[inline]
    pub fn as_float(&self) -> Option<f64> {
        let Self::Float(bits) = self else { return None };
        Some(f64::from_bits(bits.unsigned_abs()) * if *bits < 0 { -1.0 } else { 1.0 })
    }

    /// Decodes a big-endian two's complement number.
    #[inline]
    pub fn of_decimal(bytes: &[u8]) -> i128 {
        let sign = if bytes.first().is_some_and(|byte| *byte >= 0x80) { -1 } else { 0 };
        bytes.iter().fold(sign, |value, &byte| value << 8 | i128::from(byte))
    }
}

/// The meaning of a column's values, which decides how a query writes one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Domain {
    /// A number with `scale` digits after the point.
    Number {
        scale: u32,
    },
    Float,
    Date,
    /// A timestamp whose `unit` is that many nanoseconds.
    Timestamp {
        unit: i64,
    },
    Time {
        unit: i64,
    },
    Text,
    Uuid,
    /// A type on which no engine prunes.
    Unordered,
}
