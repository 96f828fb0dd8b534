//! What names say, and the names that a swap gives.

use fastrand::Rng;

use super::fixtures::seeds;
use super::random_table::pick;
use crate::model::names::{self, Bucket, Namer, Role, marker};
use crate::model::run_id;

const RUN: &str = "20260114T020000Z-3f9a";
const UUID: &str = "0b6e5a0c-7d1f-4c3e-9a52-d41d8cd98f00";
const HEX: &str = "ab6e5a0c7d1f4c3e9a52d41d8cd98f00";
const QUERY: &str = "20251219_101500_00042_k3x9z";

fn spelt(pattern: &str) -> String {
    let stamp = run_id::stamp(RUN, 1, 2);
    pattern.replace("UUID", UUID).replace("HEX", HEX).replace("QUERY", QUERY).replace("STAMP", &stamp)
}

fn namer(inputs: &[String], run: &str) -> Namer {
    Namer::new(inputs.iter().map(String::as_str), names::bucket(&inputs[0]).as_ref(), run, 1)
}

#[test]
fn writers_that_never_overwrite_a_name_are_known_with_its_words() {
    for (pattern, words) in [
        ("part-00007-UUID-c000.snappy.parquet", &[][..]),
        ("part-r-00007-UUID.gz.parquet", &[]),
        ("part-00000-tid-8828393432-UUID-12-1-c000.zstd.parquet", &[]),
        ("part-00007-UUID-c123.parquet", &[]),
        ("logs-2025-01-01T10-00-00Z-UUID.parquet", &["logs"]),
        ("000003_1000", &[]),
        ("part-UUID-17", &[]),
        ("HEX-0.parquet", &[]),
        ("HEX.snappy.parquet", &[]),
        ("QUERY_UUID", &[]),
        ("QUERY_bucket-00003", &[]),
        ("000003_0_copy_1_copy_2", &[]),
        ("000003_0.gz", &[]),
        ("orders-v2-1-2025-12-19-14-30-00-UUID.parquet", &["orders", "v2"]),
        ("db.orders-2+11+0000000100.snappy.parquet", &["db.orders-2"]),
        ("store12_UUID_eu.PARQUET", &["store12", "eu"]),
        ("UUID.AAPL.parquet", &["AAPL"]),
        ("size-m-UUID-copy-part.parquet", &["size", "m", "copy", "part"]),
        ("br-HEX.gz.parquet", &["br"]),
        ("Łódź-UUID.parquet", &["Łódź"]),
        ("sales-zz-STAMP-0a1b2c3d-eu.parquet", &["sales", "eu"]),
    ] {
        let name = spelt(pattern);
        assert!(names::is_written_once(&name, false), "{name}");
        assert_eq!(names::words(&name), words, "{name}");
    }
    for name in [
        "AAPL.parquet",
        "part-0.parquet",
        "part.12.parquet",
        "data_0_0_0.snappy.parquet",
        "2025-01-01.parquet",
        "000003_0_backup",
        "005930_2024.parquet",
        "005930_01.parquet",
        "0000_part_00.parquet",
        "a+b+1.parquet",
        "train-00000-of-00002.parquet",
        // An MD5 and a SHA-1.
        "d41d8cd98f00b204e9800998ecf8427e.parquet",
        "da39a3ee5e6b4b0d3255bfef95601890afd80709.parquet",
    ] {
        assert!(!names::is_written_once(name, false), "{name}");
    }
}

#[test]
fn buckets_and_splits_are_read_from_names() {
    let number = || "00003".to_owned();
    for (pattern, bucket) in [
        ("part-00000-UUID_00003.c000.snappy.parquet", Some(Bucket::Spark(number()))),
        ("part-r-00000-UUID_00003.gz.parquet", Some(Bucket::Spark(number()))),
        ("000003_0_copy_1", Some(Bucket::Hive("000003".into()))),
        ("000003_0_UUID_QUERY", Some(Bucket::Hive("000003".into()))),
        ("QUERY_bucket-00003", Some(Bucket::Labelled(number()))),
        ("HEX_bucket-00003.snappy.parquet", Some(Bucket::Labelled(number()))),
        ("bucket_00003", Some(Bucket::Labelled(number()))),
        ("events_00003.parquet", None),
        ("QUERY_UUID", None),
    ] {
        assert_eq!(names::bucket(&spelt(pattern)), bucket, "{pattern}");
    }
    for (name, split) in [
        ("holdout-00000-of-00002.parquet", Some("holdout")),
        ("train_sft-00001-of-00002-0a1b2c3d.parquet", Some("train_sft")),
        ("test.parquet", Some("test")),
        ("bill-of-lading-7.parquet", None),
    ] {
        assert_eq!(names::split(name), split, "{name}");
    }
}

#[test]
fn outputs_begin_and_end_as_their_inputs_do() {
    for (inputs, expected) in [
        (["part-00000-UUID-c000.snappy.parquet", "part-00001-UUID-c000.snappy.parquet"], "part-STAMP.snappy.parquet"),
        (["part-1.snappy.parquet", "part-2.snappy.parquet"], "part-z-STAMP.snappy.parquet"),
        (["data_0.gz.parquet", "data_01.parquet"], "data_STAMP.parquet"),
        (["data10.parquet", "data11.parquet"], "data_STAMP.parquet"),
        (["lineitem.1.PARQUET", "lineitem.22.PARQUET"], "lineitem.z-STAMP.PARQUET"),
        (["a.parquet.snappy", "b.parquet.snappy"], "part-STAMP.parquet.snappy"),
        (["a.parquet", "zebra.parquet"], "zz-STAMP.parquet"),
        (["1_events.parquet", "2_events.parquet"], "part-STAMP_events.parquet"),
        (["HEX-eu-0.parquet", "HEX-eu-1.parquet"], "part-STAMP-eu.parquet"),
        (["store12-UUID.parquet", "store12-HEX.parquet"], "store12-z-STAMP.parquet"),
        (["clicks+0+0000000100.parquet", "clicks+1+0000000007.parquet"], "clicks+z-STAMP.parquet"),
        (["dev-00000-of-00002.parquet", "dev-00001-of-00002.parquet"], "dev-00001-of-00002_STAMP.parquet"),
        (["20251219_101500_1", "20251219_101500_2"], "part-STAMP"),
        (["day-20260101T000000Z-abcd-000-00000.parquet", "day-07.parquet"], "day-STAMP.parquet"),
        (
            ["part-0-ab_00003.c000.snappy.parquet", "part-0-cd_00003.c001.snappy.parquet"],
            "part-STAMP_00003.c000.snappy.parquet",
        ),
        (["000003_0", "000003_0_copy_1"], "000003_0_z-STAMP"),
        (["20240101_000000_00001_aaaaa_bucket-00003", "QUERY_bucket-00003"], "QUERY_bucket-00003_STAMP"),
    ] {
        assert_eq!(namer(&inputs.map(spelt), RUN).output(2), spelt(expected));
    }
}

fn random_name(pattern: &str, random: &mut Rng) -> String {
    let mut hex = format!("{:032x}", random.u128(..));
    hex.replace_range(12..13, "4");
    hex.replace_range(16..17, "9");
    let uuid = [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-");
    let query = format!("2025{:04}_101500_00042_{}", random.u32(..1231), &hex[..5]);
    let number = random.u32(..120).to_string();
    pattern.replace("UUID", &uuid).replace("HEX", &hex).replace("QUERY", &query).replace('#', &number)
}

#[test]
fn merge_after_merge_outputs_keep_their_kind_and_sort_between_their_inputs_and_their_marker() {
    let long = format!("{}-UUID-{}-#.parquet", "é".repeat(40), "w".repeat(50));
    let patterns = [
        "part-0000#-UUID-c000.snappy.parquet",
        "part-0000#-UUID_00003.c000.snappy.parquet",
        "00003_0_part-0000#-UUID_00003.c000.parquet",
        "part-UUID-#",
        "HEX-#.parquet",
        "HEX_bucket-00003.snappy.parquet",
        "QUERY_UUID",
        "QUERY_bucket-00003",
        "000003_1_copy_#",
        "stream-v2-#-2025-12-19-14-30-00-UUID.parquet",
        "db.orders-2+#+000000#.snappy.parquet",
        "żółw_UUID_eu.parquet",
        "zz~-UUID.parquet",
        "UUID-north-#-east.parquet",
        "holdout-0000#-of-00200-HEX.parquet",
        &long,
    ];
    for seed in seeds(300) {
        let random = &mut Rng::with_seed(seed);
        let pattern = pick(random, &patterns);
        let mut inputs = Vec::new();
        for _ in 0..5 {
            inputs.extend((0..random.usize(1..4)).map(|_| random_name(pattern, random)).collect::<Vec<_>>());
            // Clocks disagree, so a later run may have the earlier id.
            let run = format!("2026011{}T020000Z-{:04x}", random.u32(1..4), random.u16(..));
            let namer = namer(&inputs, &run);
            let namer = if random.bool() { namer.with_token(HEX) } else { namer };
            let output = namer.output(7);
            let marker = namer.marker();
            let input = inputs.last().unwrap();
            let case = format!("seed {seed}: {inputs:?} gave {output}");
            assert!(inputs.iter().all(|input| *input < output) && output < marker && marker.len() <= 255, "{case}");
            assert!(names::is_written_once(&output, true), "{case}");
            assert_eq!(names::words(&output), names::words(input), "{case}");
            for name in [&output, &marker] {
                assert_eq!(names::bucket(name), names::bucket(input), "{case}");
                assert_eq!(names::split(name), names::split(input), "{case}");
                assert_eq!(names::extension(name), names::extension(input), "{case}");
            }
            assert_eq!((marker::swap_of(&marker), marker::swap_of(&output)), (Some((&run[..], 1)), None), "{case}");
            assert_eq!((names::role(&marker), run_id::of_name(&marker)), (Role::Hidden, None), "{case}");
            inputs = vec![output];
        }
    }
}

#[test]
fn an_output_of_the_first_release_has_the_words_of_its_inputs_if_they_explain_its_name() {
    for (output, inputs, words) in [
        ("ab-STAMP.parquet", ["HEX-0.parquet", "HEX-1.parquet"], &[][..]),
        ("store-STAMP.parquet", ["store12-UUID.parquet", "store12-HEX.parquet"], &["store12"]),
        ("store-STAMP.parquet", ["store12-UUID.parquet", "store13-HEX.parquet"], &["store"]),
        ("part-STAMP.parquet", ["AAPL-UUID.parquet", "AAPL-HEX.parquet"], &[]),
    ] {
        let output = spelt(output);
        let inputs = inputs.map(spelt);
        assert_eq!(names::words_of_output(&output, inputs.iter().map(String::as_str)), words, "{output}");
    }
}

#[test]
fn no_name_makes_a_panic() {
    let spill_files =
        ["-", "_", ".", "+", "z", "é", "0", "000003_0", "-of-", "_bucket-", ".parquet", "UUID", "HEX", "STAMP", RUN];
    for seed in seeds(3_000) {
        let random = &mut Rng::with_seed(seed);
        let mut name = || spelt(&String::from_iter((0..random.usize(1..9)).map(|_| pick(random, &spill_files))));
        let inputs = [name(), name()];
        names::words_of_output(&inputs[0], inputs.iter().map(String::as_str));
        let namer = namer(&inputs, RUN);
        assert!(namer.marker().len() <= 255 && namer.output(0) < namer.marker(), "{inputs:?}");
    }
}
