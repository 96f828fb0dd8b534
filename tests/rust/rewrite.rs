//! The rewrite against the Arrow oracle.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray};
use bytes::Bytes;
use fastrand::Rng;
use lakepress_core::layout::Layout;
use lakepress_core::order::SortKey;
use lakepress_rewrite::Rewritten;
use parquet::basic::ColumnOrder;
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};
use parquet::file::properties::WriterProperties;

use super::fixtures::{Rewrite, ascending, seeds};
use super::oracle;
use super::random_table::{self, pick};
use crate::config::Settings;

pub fn metadata(file: &Bytes) -> ParquetMetaData {
    ParquetMetaDataReader::new().parse_and_finish(file).unwrap()
}

pub fn file_of(columns: Vec<(&str, ArrayRef)>) -> Bytes {
    oracle::write(&RecordBatch::try_from_iter(columns).unwrap(), WriterProperties::default())
}

fn assert_matches_oracle(rewrite: &Rewrite, files: &[Bytes], case: &str) -> Vec<Bytes> {
    checked(rewrite, files, case).0
}

/// A rewrite whose rows and schema are the oracle's.
pub fn checked(rewrite: &Rewrite, files: &[Bytes], case: &str) -> (Vec<Bytes>, Rewritten) {
    let (outputs, rewritten) = rewrite.run_in_full(files).unwrap_or_else(|failure| panic!("{case}: {failure:?}"));
    assert!(
        oracle::read(&outputs).columns() == oracle::compact(files, &rewrite.order).columns(),
        "{case}: the rows differ"
    );
    for output in &outputs {
        assert_eq!(metadata(output).file_metadata().schema(), metadata(&files[0]).file_metadata().schema(), "{case}");
    }
    (outputs, rewritten)
}

#[test]
fn random_tables_come_out_as_the_oracle_has_them() {
    for seed in seeds(250) {
        let random = &mut Rng::with_seed(seed);
        let files = random_table::files(random, 1500);
        let schema = metadata(&files[0]).file_metadata().schema_descr_ptr();
        let mut leaves: Vec<_> =
            (0..schema.num_columns()).filter(|&leaf| schema.column(leaf).max_rep_level() == 0).collect();
        random.shuffle(&mut leaves);
        leaves.truncate(random.usize(..5));
        let rewrite = Rewrite {
            order: leaves
                .into_iter()
                .map(|leaf| SortKey { leaf, descending: random.bool(), nulls_first: random.bool(), weight: 0 })
                .collect(),
            layout: Layout {
                target_size: pick(random, &[20_000, 1 << 28]),
                codec: pick(random, &["zstd", "zstd", "zstd:5", "snappy", "lz4", "gzip:1", "brotli:1", "none"])
                    .parse()
                    .unwrap(),
                row_group_rows: pick(random, &[None, None, Some(333)]),
                ..Settings::default().layout
            },
            // Two in three of these have to spill.
            memory: pick(random, &[150_000, 400_000, 1 << 30]),
            ..Rewrite::default()
        };
        assert_matches_oracle(&rewrite, &files, &format!("seed {seed}"));
    }
}

#[test]
fn a_key_that_holds_most_rows_is_cut_into_ranges_that_fit() {
    let random = &mut Rng::with_seed(1);
    let mut file = |number: i64| {
        let keys = Int64Array::from_iter_values(
            (0..150_000).map(|_| if random.u32(..10) < 8 { 7 } else { random.i64(0..1000) }),
        );
        let ids = StringArray::from_iter_values((0..150_000).map(|row| format!("{number}-{row}")));
        file_of(vec![("key", Arc::new(keys)), ("id", Arc::new(ids))])
    };
    let files = [file(0), file(1), file(2)];
    for memory in [2 << 20, 1 << 30] {
        assert_matches_oracle(&Rewrite { order: vec![ascending(0)], memory, ..Rewrite::default() }, &files, "hot key");
    }
}

#[test]
fn values_of_over_a_mebibyte_come_through_and_sort() {
    let long = |end: &str| "x".repeat(1_500_000) + end;
    let file = |ends: [&str; 3]| file_of(vec![("text", Arc::new(StringArray::from_iter_values(ends.map(long))))]);
    let outputs = assert_matches_oracle(
        &Rewrite { order: vec![ascending(0)], ..Rewrite::default() },
        &[file(["c", "", "a"]), file(["b", "a", "d"])],
        "long values",
    );
    let footer = metadata(&outputs[0]);
    let statistics = footer.row_group(0).column(0).statistics().unwrap();
    assert_eq!(statistics.min_bytes_opt().unwrap(), "x".repeat(256).as_bytes());
    assert_eq!(statistics.max_bytes_opt().unwrap(), ("x".repeat(255) + "y").as_bytes());
    assert!(!statistics.min_is_exact() && !statistics.max_is_exact());
}

#[test]
fn floats_get_bounds_that_old_readers_take_rightly() {
    let floats = |values: [f64; 3]| Arc::new(Float64Array::from(values.to_vec())) as ArrayRef;
    let file = file_of(vec![
        ("zeros", floats([0.0, 0.0, 0.0])),
        ("nan", floats([1.0, f64::NAN, 2.0])),
        ("mixed", floats([-2.5, -0.0, -1.0])),
    ]);
    let footer = metadata(&Rewrite::default().run(&[file]).unwrap()[0]);
    let statistics = |leaf: usize| footer.row_group(0).column(leaf).statistics().unwrap();
    let bounds = |leaf| {
        [statistics(leaf).min_bytes_opt(), statistics(leaf).max_bytes_opt()].map(|bound| bound.map(<[u8]>::to_vec))
    };
    let plain = |values: [f64; 2]| values.map(|value| Some(value.to_le_bytes().to_vec()));
    assert_eq!(bounds(0), plain([-0.0, 0.0]));
    assert_eq!((bounds(1), statistics(1).nan_count_opt()), ([None, None], Some(1)));
    assert_eq!(footer.row_group(0).column(1).column_index_offset(), None);
    assert_eq!(bounds(2), plain([-2.5, 0.0]));
    assert!(matches!(footer.file_metadata().column_order(0), ColumnOrder::TYPE_DEFINED_ORDER(_)));
}

#[test]
fn files_are_even_though_some_rows_compress_far_better_than_others() {
    let random = &mut Rng::with_seed(2);
    let rows = 0..200_000i64;
    let noise = Int64Array::from_iter_values(
        rows.clone().map(|row| if row < 120_000 { random.i64(..) } else { random.i64(0..4) }),
    );
    let files = [file_of(vec![("key", Arc::new(Int64Array::from_iter_values(rows))), ("noise", Arc::new(noise))])];
    for (memory, target_size) in [(1 << 30, 200_000), (2 << 20, 100_000)] {
        let layout = Layout { target_size, ..Settings::default().layout };
        let outputs = assert_matches_oracle(
            &Rewrite { order: vec![ascending(0)], layout, memory, ..Rewrite::default() },
            &files,
            "skew",
        );
        let sizes: Vec<_> = outputs.iter().map(|output| output.len() as f64 / target_size as f64).collect();
        assert!(sizes.len() > 4 && sizes.iter().all(|size| (0.75..=1.25).contains(size)), "{sizes:?}");
    }
}
