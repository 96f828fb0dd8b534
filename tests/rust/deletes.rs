//! Row masks, which the proof takes on trust, against Arrow's filter.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, Int64Array};
use arrow::compute::filter_record_batch;
use bytes::Bytes;
use fastrand::Rng;
use lakepress_core::error::Kind;
use lakepress_core::order::SortKey;
use lakepress_rewrite::Failure;
use roaring::RoaringTreemap;

use super::fixtures::{Rewrite, seeds};
use super::oracle;
use super::random_table::{self, pick};
use super::rewrite::{file_of, metadata};

fn rows_of(file: &Bytes) -> u64 {
    metadata(file).file_metadata().num_rows() as u64
}

/// None, all, one, a stretch, or a share at random.
fn mask(random: &mut Rng, rows: u64) -> RoaringTreemap {
    let start = random.u64(..=rows);
    let length = random.u64(..=rows);
    let share = random.f64();
    match random.u8(..6) {
        0 => RoaringTreemap::new(),
        1 => (0..rows).collect(),
        2 => (start..rows).take(1).collect(),
        3 => (start..rows).take(length as usize).collect(),
        _ => (0..rows).filter(|_| random.f64() < share).collect(),
    }
}

#[test]
fn just_the_masked_rows_are_left_out() {
    for seed in seeds(150) {
        let random = &mut Rng::with_seed(seed);
        let files = random_table::files(random, 1500);
        let schema = metadata(&files[0]).file_metadata().schema_descr_ptr();
        let flat = (0..schema.num_columns()).filter(|&leaf| schema.column(leaf).max_rep_level() == 0);
        let rewrite = Rewrite {
            order: flat.take(random.usize(..3)).map(SortKey::ascending).collect(),
            deleted: files.iter().map(|file| mask(random, rows_of(file))).collect(),
            memory: pick(random, &[150_000, 400_000, 1 << 30]),
            ..Rewrite::default()
        };
        let stays = files
            .iter()
            .zip(&rewrite.deleted)
            .flat_map(|(file, mask)| (0..rows_of(file)).map(|row| !mask.contains(row)));
        let left = filter_record_batch(&oracle::read(&files), &BooleanArray::from(Vec::from_iter(stays))).unwrap();
        let (outputs, rewritten) =
            rewrite.run_in_full(&files).unwrap_or_else(|failure| panic!("seed {seed}: {failure:?}"));
        assert_eq!(rewritten.rows, left.num_rows() as u64, "seed {seed}");
        assert!(
            oracle::read(&outputs).columns() == oracle::sorted(left, &files, &rewrite.order).columns(),
            "seed {seed}"
        );
    }
}

#[test]
fn a_large_row_group_is_copied_only_if_it_loses_no_row() {
    let file =
        |start: i64| file_of(vec![("n", Arc::new(Int64Array::from_iter_values(start..start + 131_072)) as ArrayRef)]);
    let files = [0, 1 << 20].map(|start| Rewrite::default().run(&[file(start)]).unwrap().remove(0));
    let run = |deleted: Vec<RoaringTreemap>| Rewrite { deleted, ..Rewrite::default() }.run_in_full(&files).unwrap().1;
    let one = || RoaringTreemap::from([131_071]);
    let [whole, first, both] = [vec![], vec![one()], vec![one(), one()]].map(run);
    assert_eq!([whole.rows, first.rows, both.rows], [262_144, 262_143, 262_142]);
    assert!(whole.bytes_reused > first.bytes_reused && first.bytes_reused > 0 && both.bytes_reused == 0);
}

#[test]
fn a_mask_past_the_end_of_its_file_is_refused() {
    let file = file_of(vec![("n", Arc::new(Int64Array::from_iter_values(0..10)) as ArrayRef)]);
    let failure = Rewrite { deleted: vec![RoaringTreemap::from([3, 10])], ..Rewrite::default() }.run(&[file]);
    assert!(matches!(failure, Err(Failure::Other(error)) if error.is(Kind::Proof)));
}
