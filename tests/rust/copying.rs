//! Large row groups that are taken over as they are.

use bytes::Bytes;
use fastrand::Rng;
use lakepress_core::error::Kind;
use lakepress_core::layout::Layout;
use lakepress_rewrite::Failure;
use parquet::basic::{Compression, ZstdLevel};
use parquet::file::properties::{WriterProperties, WriterPropertiesBuilder, WriterVersion};

use super::fixtures::{Rewrite, ascending, seeds};
use super::oracle;
use super::random_table::{self, pick};
use super::rewrite::{checked, metadata};
use crate::config::Settings;

fn zstd() -> WriterPropertiesBuilder {
    WriterProperties::builder().set_compression(Compression::ZSTD(ZstdLevel::default()))
}

/// The bytes of each row group's chunks.
fn row_groups(file: &Bytes) -> Vec<Vec<Bytes>> {
    let bytes = |(start, length): (u64, u64)| file.slice(start as usize..(start + length) as usize);
    let of_group = |group: &parquet::file::metadata::RowGroupMetaData| {
        group.columns().iter().map(|chunk| bytes(chunk.byte_range())).collect()
    };
    metadata(file).row_groups().iter().map(of_group).collect()
}

fn numbers(rows: std::ops::Range<i64>, properties: WriterPropertiesBuilder) -> Bytes {
    use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
    let names =
        StringArray::from_iter(rows.clone().map(|row| (row % 7 > 0).then(|| format!("name {}", row * row % 5003))));
    let columns: [(_, ArrayRef); 2] =
        [("key", std::sync::Arc::new(Int64Array::from_iter_values(rows))), ("name", std::sync::Arc::new(names))];
    oracle::write(&RecordBatch::try_from_iter(columns).unwrap(), properties.build())
}

fn ours(rows: std::ops::Range<i64>) -> Bytes {
    Rewrite::default().run(&[numbers(rows, zstd().set_compression(Compression::SNAPPY))]).unwrap().remove(0)
}

#[test]
fn our_own_row_groups_come_through_byte_for_byte() {
    let files = [ours(200_000..400_000), ours(0..200_000), numbers(400_000..400_100, zstd())];
    for (order, [first, second]) in [(vec![], [0, 1]), (vec![ascending(0)], [1, 0])] {
        let (outputs, done) = checked(&Rewrite { order, ..Rewrite::default() }, &files, "ours");
        let expected = [row_groups(&files[first]), row_groups(&files[second])].concat();
        assert!(row_groups(&outputs[0])[..4] == expected && row_groups(&outputs[0]).len() == 5);
        assert_eq!(done.bytes_reused, expected.iter().flatten().map(|chunk| chunk.len() as u64).sum::<u64>());
    }
}

#[test]
fn what_asks_for_an_encoding_gets_one() {
    let pair = |properties: fn() -> WriterPropertiesBuilder| {
        [numbers(0..100_000, properties()), numbers(50_000..150_000, properties())]
    };
    let reused = |rewrite: Rewrite, files: [Bytes; 2]| checked(&rewrite, &files, "asked").1.bytes_reused;
    let with = |layout| Rewrite { layout, ..Rewrite::default() };
    let default = || Settings::default().layout;
    assert!(reused(Rewrite::default(), pair(zstd)) > 0);
    assert_eq!(reused(Rewrite { order: vec![ascending(0)], ..Rewrite::default() }, pair(zstd)), 0);
    assert_eq!(reused(with(Layout { codec: "zstd:9".parse().unwrap(), ..default() }), pair(zstd)), 0);
    assert_eq!(reused(with(Layout { row_group_rows: Some(120_000), ..default() }), pair(zstd)), 0);
    assert_eq!(reused(Rewrite::default(), pair(|| zstd().set_compression(Compression::SNAPPY))), 0);
    assert_eq!(reused(Rewrite::default(), pair(|| zstd().set_writer_version(WriterVersion::PARQUET_2_0))), 0);
    assert_eq!(reused(Rewrite::default(), pair(|| zstd().set_max_row_group_row_count(Some(5000)))), 0);
}

#[test]
fn a_copy_that_fails_the_proof_asks_for_an_encoding() {
    let spoilt = || Rewrite { tamper: Some(Box::new(|file: &mut Vec<u8>| file[1000] ^= 1)), ..Rewrite::default() };
    let pair = |codec| [0..100_000, 0..100_000].map(|rows| numbers(rows, zstd().set_compression(codec)));
    assert!(matches!(spoilt().run(&pair(Compression::ZSTD(ZstdLevel::default()))), Err(Failure::Copy)));
    assert!(matches!(spoilt().run(&pair(Compression::SNAPPY)), Err(Failure::Other(error)) if error.is(Kind::Proof)));
}

/// The proof checks the page index and the statistics that the copies are given.
#[test]
fn other_writers_pages_come_through_whatever_their_columns() {
    let mut copied = 0;
    for seed in seeds(30) {
        let random = &mut Rng::with_seed(seed);
        let rows = oracle::read(&random_table::files(random, 1500));
        let copies = vec![&rows; 12_000usize.div_ceil(rows.num_rows().max(1))];
        let rows = arrow::compute::concat_batches(&rows.schema(), copies).unwrap();
        let properties = (zstd().set_dictionary_page_size_limit(pick(random, &[200, 1 << 20])))
            .set_data_page_row_count_limit(pick(random, &[500, 20_000]))
            .set_write_page_header_statistics(random.bool())
            .set_bloom_filter_enabled(seed % 5 == 0);
        let file = oracle::write(&rows, properties.build());
        let (_, done) = checked(&Rewrite::default(), &[file.clone(), file], &format!("seed {seed}"));
        copied += usize::from(done.bytes_reused > 0);
    }
    assert!(2 * copied > seeds(30).count(), "only {copied} were copied");
}
