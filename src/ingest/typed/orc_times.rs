//! ORC's timestamps, which `orc-rust` misreads before 1970.
//!
//! Arrow's writer stores such a time with a negative count of nanoseconds, which the crate takes for a
//! huge one. So times are read twice, as wide numbers: as they are, and with zeros served in place of
//! their nanoseconds. The difference is the count as the crate saw it, and tells the true one.

use std::io::Read;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Decimal128Type;
use arrow_array::{Array, ArrayRef, Decimal128Array, make_array};
use arrow_schema::DataType;
use bytes::Bytes;
use hashbrown::HashMap;
use orc_rust::compression::Decompressor;
use orc_rust::proto::{StripeFooter, column_encoding, stream};
use orc_rust::reader::metadata::FileMetadata;
use orc_rust::schema::DataType as OrcType;
use prost::Message;

use crate::ingest::text::moment::SECOND;
use crate::scratch::Source;

/// Nanoseconds since 1970, as which the crate can read any time.
pub const WIDE: DataType = DataType::Decimal128(38, 9);

fn time_columns(kind: &OrcType, out: &mut Vec<usize>) {
    match kind {
        OrcType::Timestamp { .. } | OrcType::TimestampWithLocalTimezone { .. } => out.push(kind.column_index()),
        OrcType::Struct { children, .. } => children.iter().for_each(|child| time_columns(child.data_type(), out)),
        OrcType::List { child, .. } => time_columns(child, out),
        OrcType::Map { key, value, .. } => [key, value].into_iter().for_each(|child| time_columns(child, out)),
        OrcType::Union { variants, .. } => variants.iter().for_each(|child| time_columns(child, out)),
        _ => {}
    }
}

/// For the offset and the length of each stream of nanoseconds, one of zeros that is at least as long.
pub fn zeroed_streams(source: &dyn Source, metadata: &FileMetadata) -> Result<HashMap<(u64, u64), Bytes>, String> {
    let mut columns = Vec::new();
    metadata.root_data_type().children().iter().for_each(|child| time_columns(child.data_type(), &mut columns));
    let counts = columns.iter().filter_map(|column| metadata.column_file_statistics().get(*column));
    let most = counts.map(|statistics| statistics.number_of_values()).fold(metadata.number_of_rows(), u64::max);
    // A run of zeros in each version of the encoding. In a compressed file it is a chunk that is stored as it is.
    let [old, new] = [(&[127, 0, 0][..], 130), (&[0xc1, 0xff, 0, 0][..], 512)].map(|(run, length)| {
        let header = metadata.compression().map(|_| [(run.len() as u8) << 1 | 1, 0, 0]);
        let run = Vec::from_iter(header.iter().flatten().chain(run).copied());
        Bytes::from(run.repeat((most.min(1 << 31) / length) as usize + 1))
    });
    let mut zeroed = HashMap::new();
    for stripe in metadata.stripe_metadatas() {
        let length = stripe.footer_length().min(source.size()) as usize;
        let stored = source.read_range(stripe.footer_offset(), length).map_err(|error| error.message)?;
        let mut bytes = Vec::new();
        Decompressor::new(stored.into(), metadata.compression(), Vec::new())
            .read_to_end(&mut bytes)
            .map_err(|cause| cause.to_string())?;
        let (footer, mut offset) =
            (StripeFooter::decode(&bytes[..]).map_err(|cause| cause.to_string())?, stripe.offset());
        for stream in &footer.streams {
            let column = stream.column() as usize;
            if stream.kind() == stream::Kind::Secondary && columns.contains(&column) {
                let is_old =
                    footer.columns.get(column).is_some_and(|encoding| encoding.kind() == column_encoding::Kind::Direct);
                zeroed.insert((offset, stream.length()), if is_old { old.clone() } else { new.clone() });
            }
            offset += stream.length();
        }
    }
    Ok(zeroed)
}

/// `read` is what the crate made of a time whose whole seconds are `seconds`, both in nanoseconds.
fn mended(read: i128, seconds: i128) -> i128 {
    if read - seconds < 1 << 60 {
        return read;
    }
    // The crate has taken a second off, as Java's writer needs, and its count has wrapped at one of these.
    let seen = read - seconds + if seconds < 0 { i128::from(SECOND) } else { 0 };
    let wrap = [61, 63, 64].map(|bits| 1 << bits).into_iter().min_by_key(|wrap: &i128| wrap.abs_diff(seen));
    seconds + seen - wrap.unwrap_or(0)
}

/// The array as the type `kind`. Each of its times is mended, and then made by `finish`.
pub fn with_times(
    kind: &DataType,
    [read, seconds]: [&ArrayRef; 2],
    finish: &mut dyn FnMut(Decimal128Array, &DataType) -> Result<ArrayRef, String>,
) -> Result<ArrayRef, String> {
    let children: Vec<_> = match kind {
        _ if kind == read.data_type() => return Ok(read.clone()),
        DataType::Timestamp(..) => {
            let pairs = read.as_primitive::<Decimal128Type>().iter().zip(seconds.as_primitive::<Decimal128Type>());
            return finish(pairs.map(|(read, seconds)| Some(mended(read?, seconds?))).collect(), kind);
        }
        DataType::Struct(fields) => fields.iter().collect(),
        DataType::Union(fields, _) => fields.iter().map(|(_, field)| field).collect(),
        DataType::List(item) | DataType::Map(item, _) => vec![item],
        _ => return Err(format!("{kind} was read as {}", read.data_type())),
    };
    let (read, seconds) = (read.to_data(), seconds.to_data());
    let child = |(field, (read, seconds)): (&Arc<arrow_schema::Field>, (&_, &_))| {
        with_times(field.data_type(), [&make_array(Clone::clone(read)), &make_array(Clone::clone(seconds))], finish)
            .map(|array| array.to_data())
    };
    let children = children
        .into_iter()
        .zip(read.child_data().iter().zip(seconds.child_data()))
        .map(child)
        .collect::<Result<_, _>>()?;
    read.into_builder()
        .data_type(kind.clone())
        .child_data(children)
        .build()
        .map(make_array)
        .map_err(|cause| cause.to_string())
}
