//! Clusterings, cuts at keys, and bloom filters.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, StringArray, UInt32Array};
use arrow::datatypes::Int64Type;
use bytes::Bytes;
use fastrand::Rng;
use lakepress_core::layout::Layout;
use lakepress_core::order::SortKey;
use parquet::bloom_filter::Sbbf;
use parquet::file::statistics::Statistics;

use super::fixtures::{Rewrite, ascending, seeds};
use super::oracle;
use super::random_table::{self, pick};
use super::rewrite::{checked, file_of, metadata};
use crate::config::Settings;

fn clustered(weights: &[u16]) -> Vec<SortKey> {
    weights.iter().enumerate().map(|(leaf, &weight)| SortKey { weight, ..ascending(leaf) }).collect()
}

fn in_row_groups_of(rows: u64) -> Layout {
    Layout { row_group_rows: Some(rows), ..Settings::default().layout }
}

fn numbers(values: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

/// Each row group's rows, and its bounds in one column of integers.
fn zones(files: &[Bytes], leaf: usize) -> Vec<(i64, i64, i64)> {
    let zone = |row_group: &parquet::file::metadata::RowGroupMetaData| {
        let Some(Statistics::Int64(bounds)) = row_group.column(leaf).statistics() else { panic!("no statistics") };
        (row_group.num_rows(), *bounds.min_opt().unwrap(), *bounds.max_opt().unwrap())
    };
    files.iter().flat_map(|file| Vec::from_iter(metadata(file).row_groups().iter().map(zone))).collect()
}

/// The share of the rows that lookups of these values read, in the mean.
fn share_read(zones: &[(i64, i64, i64)], values: impl Iterator<Item = i64> + Clone) -> f64 {
    let read = |value| zones.iter().filter(|zone| (zone.1..=zone.2).contains(&value)).map(|zone| zone.0).sum::<i64>();
    values.clone().map(read).sum::<i64>() as f64
        / (values.count() as i64 * zones.iter().map(|zone| zone.0).sum::<i64>()) as f64
}

/// The rows, put back in the order of their last column.
fn by_number(files: &[Bytes]) -> RecordBatch {
    let rows = oracle::read(files);
    let numbers = rows.columns().last().unwrap().as_primitive::<Int64Type>();
    let mut order: Vec<_> = (0..rows.num_rows() as u32).collect();
    order.sort_by_key(|&row| numbers.value(row as usize));
    arrow::compute::take_record_batch(&rows, &UInt32Array::from(order)).unwrap()
}

#[test]
fn random_tables_keep_their_rows() {
    for seed in seeds(120) {
        let random = &mut Rng::with_seed(seed);
        let rows = oracle::read(&random_table::files(random, 4000));
        let fields = rows.schema();
        let columns = fields.fields().iter().map(|field| field.name().as_str()).zip(rows.columns().iter().cloned());
        let files = [file_of(columns.chain([("row number", numbers(0..rows.num_rows() as i64))]).collect())];
        let schema = metadata(&files[0]).file_metadata().schema_descr_ptr();
        let mut leaves: Vec<_> =
            (0..schema.num_columns()).filter(|&leaf| schema.column(leaf).max_rep_level() == 0).collect();
        random.shuffle(&mut leaves);
        let most = pick(random, &[1, 50, 700, 3000]).max(rows.num_rows() as u64 / 200);
        let rewrite = Rewrite {
            order: leaves
                .iter()
                .take(random.usize(2..5))
                .map(|&leaf| SortKey { weight: random.u16(1..9), ..ascending(leaf) })
                .collect(),
            layout: Layout {
                page_rows: Some(512),
                target_size: pick(random, &[50_000, 1 << 28]),
                ..in_row_groups_of(most)
            },
            memory: pick(random, &[400_000, 1 << 30]),
            ..Rewrite::default()
        };
        let outputs = rewrite.run(&files).unwrap_or_else(|failure| panic!("seed {seed}: {failure:?}"));
        assert!(by_number(&outputs).columns() == oracle::read(&files).columns(), "seed {seed}");
        for row_group in outputs.iter().flat_map(|file| metadata(file).row_groups().to_vec()) {
            assert!(row_group.num_rows() as u64 <= most && row_group.sorting_columns().is_none(), "seed {seed}");
        }
    }
}

#[test]
fn unlike_columns_get_their_shares_in_memory_and_through_spill_files() {
    let random = &mut Rng::with_seed(1);
    let places: Vec<_> = (0..256_000).map(|_| [random.i64(0..10_000), random.i64(0..10_000)]).collect();
    let files = [file_of(vec![
        ("skewed", numbers(places.iter().map(|place| place[0].pow(4)))),
        (
            "url",
            Arc::new(StringArray::from_iter_values(
                places.iter().map(|place| format!("https://shop.example/products/{:04}", place[1])),
            )),
        ),
        ("its place", numbers(places.iter().map(|place| place[1]))),
        ("row", numbers(0..256_000)),
    ])];
    // 256 row groups make 16 slices each way, or 64 and 4.
    for (weights, expected) in [([1, 1], [16.0, 16.0]), ([16, 1], [64.0, 4.0])] {
        for memory in [1 << 30, 6 << 20] {
            let rewrite =
                Rewrite { order: clustered(&weights), layout: in_row_groups_of(1100), memory, ..Rewrite::default() };
            let (outputs, done) = rewrite.run_in_full(&files).unwrap();
            assert_eq!(done.bytes_spilled > done.sizes.iter().sum(), memory < 1 << 30);
            assert!(by_number(&outputs).columns() == oracle::read(&files).columns());
            let lookups = (50..10_000).step_by(100);
            let shares = [
                share_read(&zones(&outputs, 0), lookups.clone().map(|place: i64| place.pow(4))),
                share_read(&zones(&outputs, 2), lookups),
            ];
            assert!(
                shares.iter().zip(expected).all(|(share, slices)| (0.6..1.5).contains(&(share * slices))),
                "{weights:?} {memory}: {shares:?}"
            );
        }
    }
}

#[test]
fn a_hot_key_shares_no_row_group() {
    let random = &mut Rng::with_seed(2);
    let keys: Vec<_> = (0..60_000).map(|_| if random.u32(..10) < 4 { 777 } else { random.i64(0..5000) }).collect();
    let files = [file_of(vec![("key", numbers(keys)), ("other", numbers((0..60_000).map(|_| random.i64(..))))])];
    for order in [vec![ascending(0)], clustered(&[1, 1])] {
        let outputs = Rewrite { order, layout: in_row_groups_of(3000), ..Rewrite::default() }.run(&files).unwrap();
        let hot: Vec<_> = zones(&outputs, 0).into_iter().filter(|zone| (zone.1..=zone.2).contains(&777)).collect();
        assert!(hot.len() >= 8 && hot.iter().all(|zone| zone.1 == zone.2), "{hot:?}");
    }
}

#[test]
fn a_sort_cuts_between_keys() {
    let random = &mut Rng::with_seed(3);
    let files = [file_of(vec![("day", numbers((0..600_000).map(|_| random.i64(0..301))))])];
    let zones = zones(&checked(&Rewrite { order: vec![ascending(0)], ..Rewrite::default() }, &files, "days").0, 0);
    assert!(zones.len() == 5 && zones.is_sorted_by(|a, b| a.2 < b.1), "{zones:?}");
}

#[test]
fn bloom_filters_are_sized_for_distinct_values_and_keep_their_rate() {
    for (distinct, fpp) in [(100, 0.01), (24_000, 0.01), (27_000, 0.01), (30_000, 0.001), (60_000, 0.1)] {
        let files =
            [file_of(vec![("key", numbers((0..120_000).map(|row| row % distinct))), ("other", numbers(0..120_000))])];
        let layout = Layout {
            bloom: Some(lakepress_core::column_list::parse_names("key").unwrap()),
            bloom_fpp: fpp,
            ..Settings::default().layout
        };
        let output = Rewrite { layout, ..Rewrite::default() }.run(&files).unwrap().remove(0);
        let footer = metadata(&output);
        let [key, other] = [0, 1].map(|leaf| footer.row_group(0).column(leaf));
        let filter = Sbbf::read_from_column_chunk(key, &output).unwrap().unwrap();
        let passed = (distinct..distinct + 100_000).filter(|value: &i64| filter.check(value)).count();
        assert!(passed as f64 <= fpp * 100_000.0, "{passed} for {distinct} at {fpp}");
        assert!(i64::from(key.bloom_filter_length().unwrap()) < 5 * distinct && other.bloom_filter_offset().is_none());
    }
}
