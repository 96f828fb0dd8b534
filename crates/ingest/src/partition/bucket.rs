//! Computes Spark's bucket hash. It is MurmurHash3 but for the last bytes of a string, each of which Spark mixes as a
//! word.

use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal128Type, Float32Type, Float64Type, Int64Type};
use arrow_array::{Array, ArrayRef};
use arrow_schema::{ArrowError, DataType, TimeUnit};

pub const SEED: u32 = 42;

fn mixed(hash: u32, word: u32) -> u32 {
    let word = word.wrapping_mul(0xcc9e_2d51).rotate_left(15).wrapping_mul(0x1b87_3593);
    (hash ^ word).rotate_left(13).wrapping_mul(5).wrapping_add(0xe654_6b64)
}

fn of_bytes(bytes: &[u8], seed: u32) -> u32 {
    let (words, tail) = bytes.as_chunks();
    let words = words.iter().map(|word| u32::from_le_bytes(*word)).chain(tail.iter().map(|byte| *byte as i8 as u32));
    let mut hash = words.fold(seed, mixed) ^ bytes.len() as u32;
    hash = (hash ^ hash >> 16).wrapping_mul(0x85eb_ca6b);
    hash = (hash ^ hash >> 13).wrapping_mul(0xc2b2_ae35);
    hash ^ hash >> 16
}

/// Hashes the bytes that Java's `BigInteger` gives: big-endian, and as few as keep the sign.
fn of_big(value: i128, seed: u32) -> u32 {
    let bits = 129 - (value ^ value >> 127).leading_zeros() as usize;
    of_bytes(&value.to_be_bytes()[16 - bits.div_ceil(8)..], seed)
}

/// Returns true if Spark reads the type from Parquet, and its hash is implemented here.
pub fn is_hashable(kind: &DataType) -> bool {
    use DataType::{Binary, Boolean, Date32, Decimal128, FixedSizeBinary, Float32, Float64, Timestamp, Utf8};
    kind.is_integer()
        || matches!(kind, Boolean | Date32 | Float32 | Float64 | Decimal128(..) | Utf8 | Binary | FixedSizeBinary(_))
        || matches!(kind, Timestamp(TimeUnit::Millisecond | TimeUnit::Microsecond, _))
}

/// Mixes a column into each row's hash. A null leaves the hash as it is.
pub fn add(hashes: &mut [u32], array: &ArrayRef) -> Result<(), ArrowError> {
    fn each<T>(hashes: &mut [u32], values: impl IntoIterator<Item = Option<T>>, hash: impl Fn(T, u32) -> u32) {
        hashes.iter_mut().zip(values).for_each(|(seed, value)| *seed = value.map_or(*seed, |value| hash(value, *seed)));
    }
    let int = |value: i64, seed| of_bytes(&(value as i32).to_le_bytes(), seed);
    let long = |value: i64, seed| of_bytes(&value.to_le_bytes(), seed);
    match array.data_type() {
        DataType::Utf8 => each(hashes, array.as_string::<i32>(), |text, seed| of_bytes(text.as_bytes(), seed)),
        DataType::Binary => each(hashes, array.as_binary::<i32>(), of_bytes),
        DataType::FixedSizeBinary(_) => each(hashes, array.as_fixed_size_binary(), of_bytes),
        // Adding zero makes -0.0 positive. Java has one NaN.
        DataType::Float32 => each(hashes, array.as_primitive::<Float32Type>(), |value, seed| {
            int(if value.is_nan() { 0x7fc0_0000 } else { (value + 0.0).to_bits().into() }, seed)
        }),
        DataType::Float64 => each(hashes, array.as_primitive::<Float64Type>(), |value, seed| {
            long(if value.is_nan() { 0x7ff8 << 48 } else { (value + 0.0).to_bits() as i64 }, seed)
        }),
        DataType::Decimal128(..=18, _) => {
            each(hashes, array.as_primitive::<Decimal128Type>(), |value, seed| long(value as i64, seed))
        }
        DataType::Decimal128(..) => each(hashes, array.as_primitive::<Decimal128Type>(), of_big),
        DataType::UInt64 => add(hashes, &arrow_cast::cast(array, &DataType::Decimal128(20, 0))?)?,
        kind => {
            let wide = arrow_cast::cast(array, &DataType::Int64)?;
            let values = wide.as_primitive::<Int64Type>();
            match kind {
                DataType::Timestamp(TimeUnit::Millisecond, _) => {
                    each(hashes, values, |value, seed| long(value.wrapping_mul(1000), seed))
                }
                DataType::Int64 | DataType::UInt32 | DataType::Timestamp(..) => each(hashes, values, long),
                _ => each(hashes, values, int),
            }
        }
    }
    Ok(())
}
