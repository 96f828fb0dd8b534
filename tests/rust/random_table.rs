//! Random schemas, rows and ways of writing them.

use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::{cast, take};
use arrow::datatypes::{DataType, Field, Fields, Schema, TimeUnit};
use bytes::Bytes;
use fastrand::Rng;
use parquet::arrow::ArrowSchemaConverter;
use parquet::basic::{Compression, Encoding, Type};
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterVersion};

use super::oracle;

pub fn pick<T: Clone>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())].clone()
}

fn field(random: &mut Rng, name: &str, depth: u32) -> Field {
    use DataType::*;
    let primitives = [
        Boolean,
        Int8,
        Int32,
        Int64,
        UInt32,
        UInt64,
        Float16,
        Float32,
        Float64,
        Utf8,
        Utf8,
        Utf8,
        Binary,
        Date32,
        FixedSizeBinary(3),
        FixedSizeBinary(16),
        Decimal128(9, 2),
        Decimal128(18, 0),
        Decimal128(38, 4),
        Timestamp(TimeUnit::Microsecond, None),
    ];
    let data_type = match random.u32(..if depth == 0 { 1 } else { 9 }) {
        6 => List(Arc::new(field(random, "item", depth - 1))),
        7 => Struct((0..random.usize(1..4)).map(|index| field(random, &format!("f{index}"), depth - 1)).collect()),
        8 => {
            let pair = Fields::from(vec![Field::new("key", Utf8, false), field(random, "value", depth - 1)]);
            Map(Arc::new(Field::new("entries", Struct(pair), false)), false)
        }
        _ => pick(random, &primitives),
    };
    // Arrow's reader builds invalid arrays for some required groups inside optional ones.
    let is_inner_group = data_type.is_nested() && !name.starts_with('c');
    Field::new(name, data_type, is_inner_group || random.u32(..4) > 0)
}

fn integer(random: &mut Rng) -> i64 {
    match random.u32(..6) {
        0 => pick(random, &[0, -1, 1, i64::MIN, i64::MAX, i32::MIN.into(), i32::MAX.into()]),
        1 => random.i64(..),
        _ => random.i64(-500..500),
    }
}

/// Up to `count` values, of which none is null.
fn values(random: &mut Rng, data_type: &DataType, count: usize) -> ArrayRef {
    let is_tame = random.bool();
    let numbers: Vec<i64> =
        (0..count).map(|_| if is_tame { random.i64(0..100_000) } else { integer(random) }).collect();
    let numbers = numbers.iter().copied();
    let prefix = pick(random, &["", "", "https://shop.example/products/", "ü€😀"]).repeat(pick(random, &[1, 1, 1, 12]));
    let mut string = || {
        prefix.clone()
            + &(0..pick(random, &[0, 1, 2, 7, 8, 9, 20]))
                .map(|_| pick(random, &['a', 'b', '\0', 'é', '\u{10ffff}']))
                .collect::<String>()
    };
    match data_type {
        DataType::Utf8 => Arc::new(StringArray::from_iter_values(numbers.map(|_| string()))),
        DataType::Binary => Arc::new(BinaryArray::from_iter_values(
            numbers.map(|number| number.to_be_bytes()[number as usize % 8..].repeat(1 + number as usize % 3 * 20)),
        )),
        DataType::FixedSizeBinary(width) => Arc::new(
            FixedSizeBinaryArray::try_from_iter(
                numbers.map(|number| i128::from(number).to_le_bytes()[..*width as usize].to_vec()),
            )
            .unwrap(),
        ),
        DataType::Boolean => Arc::new(BooleanArray::from_iter(numbers.map(|number| Some(number % 2 == 0)))),
        DataType::Int8 => Arc::new(Int8Array::from_iter_values(numbers.map(|number| number as i8))),
        DataType::UInt32 => Arc::new(UInt32Array::from_iter_values(numbers.map(|number| number as u32))),
        DataType::UInt64 => Arc::new(UInt64Array::from_iter_values(numbers.map(|number| number as u64))),
        DataType::Int32 | DataType::Date32 => {
            cast(&Int32Array::from_iter_values(numbers.map(|number| number as i32)), data_type).unwrap()
        }
        DataType::Decimal128(precision, scale) => {
            let fit =
                |number: i64| i128::from(number) * i128::from(number % 1000).abs() % 10i128.pow((*precision).into());
            Arc::new(
                Decimal128Array::from_iter_values(numbers.map(fit))
                    .with_precision_and_scale(*precision, *scale)
                    .unwrap(),
            )
        }
        float if float.is_floating() => {
            let specials = [0.0, -0.0, f64::INFINITY, f64::NEG_INFINITY, 1e-310, f64::NAN, -f64::NAN];
            let specials = &specials[..pick(random, &[2, 5, 7])];
            let floats =
                numbers.map(|number| if number % 5 == 0 { pick(random, specials) } else { number as f64 / 8.0 });
            cast(&Float64Array::from_iter_values(floats), data_type).unwrap()
        }
        _ => cast(&Int64Array::from_iter_values(numbers), data_type).unwrap(),
    }
}

fn array(random: &mut Rng, field: &Field, rows: usize) -> ArrayRef {
    let null_share = if field.is_nullable() { pick(random, &[0.0, 0.0, 0.02, 0.5, 1.0]) } else { 0.0 };
    let nulls = (null_share > 0.0).then(|| (0..rows).map(|_| random.f64() >= null_share).collect::<NullBuffer>());
    let longest = pick(random, &[1, 4, 4, 12]);
    let mut offsets = || {
        OffsetBuffer::<i32>::from_lengths((0..rows).map(|row| {
            if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) { 0 } else { random.usize(..longest) }
        }))
    };
    match field.data_type() {
        DataType::List(item) => {
            let offsets = offsets();
            let items = array(random, item, offsets[rows] as usize);
            Arc::new(ListArray::new(item.clone(), offsets, items, nulls))
        }
        DataType::Map(entries, _) => {
            let offsets = offsets();
            let pairs = array(random, entries, offsets[rows] as usize);
            Arc::new(MapArray::new(entries.clone(), offsets, pairs.as_struct().clone(), nulls, false))
        }
        DataType::Struct(fields) => Arc::new(StructArray::new(
            fields.clone(),
            fields.iter().map(|field| array(random, field, rows)).collect(),
            nulls,
        )),
        primitive => {
            let distinct = pick(random, &[1, 3, 40, rows + 1]);
            let pool = values(random, primitive, distinct);
            let run = pick(random, &[1, 1, 70]);
            let choices: Vec<u32> = (0..rows.div_ceil(run)).map(|_| random.u32(..distinct as u32)).collect();
            take(&pool, &UInt32Array::new((0..rows).map(|row| choices[row / run]).collect(), nulls), None).unwrap()
        }
    }
}

fn properties(random: &mut Rng, schema: &Schema) -> WriterProperties {
    use Encoding::*;
    let codecs = [
        Compression::UNCOMPRESSED,
        Compression::SNAPPY,
        Compression::LZ4,
        Compression::LZ4_RAW,
        Compression::ZSTD(Default::default()),
        Compression::GZIP(Default::default()),
        Compression::BROTLI(Default::default()),
    ];
    let page_rows = pick(random, &[7, 100, 20_000]);
    let mut builder = WriterProperties::builder()
        .set_writer_version(pick(random, &[WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0]))
        .set_compression(pick(random, &codecs))
        .set_max_row_group_row_count(Some(pick(random, &[150, 1000, 1 << 20])))
        .set_data_page_row_count_limit(page_rows)
        .set_write_batch_size(page_rows.min(1024))
        .set_dictionary_page_size_limit(pick(random, &[64, 1 << 20]))
        .set_statistics_enabled(pick(random, &[EnabledStatistics::None, EnabledStatistics::Page]))
        .set_write_page_header_statistics(random.bool());
    for column in ArrowSchemaConverter::new().convert(schema).unwrap().columns() {
        let encodings: &[_] = match column.physical_type() {
            Type::BOOLEAN => &[PLAIN, RLE],
            Type::INT32 | Type::INT64 => &[PLAIN, DELTA_BINARY_PACKED, BYTE_STREAM_SPLIT],
            Type::BYTE_ARRAY => &[PLAIN, DELTA_LENGTH_BYTE_ARRAY, DELTA_BYTE_ARRAY],
            Type::FIXED_LEN_BYTE_ARRAY => &[PLAIN, DELTA_BYTE_ARRAY, BYTE_STREAM_SPLIT],
            _ => &[PLAIN, BYTE_STREAM_SPLIT, ALP],
        };
        builder = builder
            .set_column_encoding(column.path().clone(), pick(random, encodings))
            .set_column_bloom_filter_enabled(column.path().clone(), random.u32(..8) == 0)
            .set_column_dictionary_enabled(column.path().clone(), random.u32(..3) > 0);
    }
    builder.build()
}

pub fn fields(random: &mut Rng) -> Fields {
    (0..random.usize(1..7)).map(|index| field(random, &format!("c{index}"), 3)).collect()
}

/// Written in its own way, with up to `most_rows`.
pub fn file(random: &mut Rng, fields: &Fields, most_rows: usize) -> Bytes {
    let schema = Arc::new(Schema::new(fields.clone()));
    let rows = if random.u32(..10) == 0 { random.usize(..3) } else { random.usize(..=most_rows) };
    let columns = fields.iter().map(|field| array(random, field, rows)).collect();
    oracle::write(&RecordBatch::try_new(schema.clone(), columns).unwrap(), properties(random, &schema))
}

/// Files of one schema.
pub fn files(random: &mut Rng, most_rows: usize) -> Vec<Bytes> {
    let fields = fields(random);
    (0..1 + fields.len() % 4).map(|_| file(random, &fields, most_rows)).collect()
}
