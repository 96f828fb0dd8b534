//! Turns a page of one of the rarer encodings into plain encoding.

use bytes::Bytes;
use lakepress_core::error::{Error, Result};
use lakepress_core::schema::Physical;
use parquet::basic::Encoding;
use parquet::data_type::{AsBytes, DataType, DoubleType, FloatType};

use super::delta_encoding::{self, Strings};
use super::{encoding, page, parquet_rs};

/// Replaces `out` with all `count` values of a page, unless they come to more than `limit` bytes.
pub fn to_plain(
    physical: Physical,
    encoding: i32,
    mut bytes: &[u8],
    count: usize,
    limit: usize,
    out: &mut Vec<u8>,
) -> Result<()> {
    use Physical::{ByteArray, Double, Fixed, Float, Int32, Int64};
    let width = physical.width().unwrap_or(0);
    out.clear();
    match (encoding, physical) {
        (encoding::DELTA_BINARY_PACKED, Int32) => {
            delta_encoding::integers(&mut bytes, count, |value| out.extend_from_slice(&(value as u32).to_le_bytes()))
        }
        (encoding::DELTA_BINARY_PACKED, Int64) => {
            delta_encoding::integers(&mut bytes, count, |value| out.extend_from_slice(&value.to_le_bytes()))
        }
        (encoding::DELTA_LENGTH_BYTE_ARRAY, ByteArray) | (encoding::DELTA_BYTE_ARRAY, ByteArray | Fixed(_)) => {
            let strings = Strings::read(bytes, count, encoding == encoding::DELTA_BYTE_ARRAY)?;
            if physical != ByteArray && strings.lengths().any(|length| length != width as u64) {
                return Err(Error::corrupt("a value of a fixed length has another"));
            }
            page::check_size(strings.plain_size(), limit)?;
            strings.put_plain(physical == ByteArray, out);
            Ok(())
        }
        (encoding::BYTE_STREAM_SPLIT, Int32 | Int64 | Float | Double | Fixed(_)) => {
            if bytes.len() != count * width {
                return Err(Error::corrupt("a page does not hold the values that its header counts"));
            }
            out.resize(bytes.len(), 0);
            for (position, stream) in bytes.chunks(count.max(1)).enumerate() {
                out.chunks_exact_mut(width).zip(stream).for_each(|(value, &byte)| value[position] = byte);
            }
            Ok(())
        }
        (encoding::ALP, Float) => alp::<FloatType>(bytes, count, out),
        (encoding::ALP, Double) => alp::<DoubleType>(bytes, count, out),
        (..=encoding::ALP, _) => Err(Error::corrupt(format!("encoding number {encoding} is not for its type"))),
        _ => Err(Error::unsupported(format!("it uses encoding number {encoding}, which is unknown"))),
    }
}

fn alp<T: DataType>(bytes: &[u8], count: usize, out: &mut Vec<u8>) -> Result<()> {
    let values =
        parquet_rs::guarded(|| parquet_rs::read_values::<T>(None, Encoding::ALP, Bytes::copy_from_slice(bytes), count))
            .map_err(|cause| Error::corrupt(format!("an ALP page cannot be decoded: {cause}")))?;
    values.iter().for_each(|value| out.extend_from_slice(value.as_bytes()));
    Ok(())
}
