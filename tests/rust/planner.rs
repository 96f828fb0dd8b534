//! The planner, on facts alone.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arrow::array::Int64Array;
use fastrand::Rng;
use jiff::Timestamp;
use lakepress_core::column_list;
use lakepress_core::file::{DataFile, Entry, FileMetadata, Tag};
use lakepress_core::units::{GIB, MIB};
use lakepress_core::value::Value;
use lakepress_rewrite::{FooterParser, file_count};

use super::fixtures::{ascending, seeds, tag};
use super::random_table::pick;
use super::rewrite::file_of;
use crate::config::Settings;
use crate::model::group::{Group, Limits};
use crate::model::summary::Code;
use crate::pipeline::plan::grouping::{Grouper, Grouping};

static FACTS: LazyLock<[FileMetadata; 2]> = LazyLock::new(|| {
    ["b", "c"].map(|second| {
        let file = file_of(vec![
            ("a", Arc::new(Int64Array::from(vec![1, 2]))),
            (second, Arc::new(Int64Array::from(vec![1, 2]))),
        ]);
        FooterParser::default().metadata_of(&file, file.len() as u64).unwrap()
    })
});

fn file(name: &str, size: u64) -> DataFile {
    let entry = Entry {
        name: name.into(),
        size,
        modified: Timestamp::UNIX_EPOCH,
        identity: String::new(),
        tier: Default::default(),
    };
    DataFile { entry: entry.into(), metadata: FACTS[0].clone(), protection: Arc::default() }
}

fn numbered(mebibytes: &[u64]) -> Vec<DataFile> {
    mebibytes.iter().enumerate().map(|(index, size)| file(&format!("part-{index}.parquet"), size * MIB)).collect()
}

fn planner(settings: &Settings) -> Grouper<'_> {
    Grouper::new(settings, Limits { bytes: settings.max_group_size, bookkeeping: GIB })
}

/// Whatever the files' names.
fn plan_of(settings: &Settings, files: Vec<DataFile>) -> Grouping {
    planner(&Settings { any_names: true, ..settings.clone() }).plan(files, Duration::ZERO)
}

fn sizes(plan: &Grouping) -> Vec<Vec<u64>> {
    plan.groups.iter().map(|group| group.files.iter().map(|file| file.entry.size / MIB).collect()).collect()
}

#[test]
fn small_and_oversized_files_are_taken_and_good_ones_left() {
    let settings = Settings::default();
    let plan = plan_of(&settings, numbered(&[1, 128, 127, 512, 513]));
    assert_eq!(sizes(&plan), [[1, 127, 513]]);
    assert_eq!(planner(&settings).explain(&plan).reason, "2 files under 128 MiB, 1 file over 512 MiB");
}

#[test]
fn each_way_of_leaving_a_partition_alone_has_its_reason() {
    let settings = Settings { min_files: 3, ..Settings::default() };
    let mut drifted = numbered(&[1, 1, 1]);
    drifted[0].metadata = FACTS[1].clone();
    for (files, code, reason) in [
        (numbered(&[200, 300]), Code::WellSized, "2 files of a good size"),
        (numbered(&[200, 1]), Code::TooFewFiles, "1 file under 128 MiB, with nothing to merge it with"),
        (numbered(&[1, 1]), Code::TooFewFiles, "2 files under 128 MiB, fewer than --min-files 3"),
        (
            drifted,
            Code::NoGain,
            "3 files under 128 MiB, but they differ in schema (beside part-0.parquet, part-1.parquet adds \"b\" and lacks \"c\", which --merge-schema unites)",
        ),
    ] {
        let verdict = planner(&settings).explain(&plan_of(&settings, files));
        assert_eq!((verdict.code, verdict.reason.as_str()), (code, reason));
    }
}

#[test]
fn a_sort_takes_in_good_files_of_another_order() {
    let settings = Settings { sort: column_list::parse("a").unwrap(), ..Settings::default() };
    let mut files = numbered(&[200, 210, 220]);
    files[0].metadata.order = [ascending(0), ascending(1)].into();
    files[1].metadata.order = [ascending(1)].into();
    assert_eq!(sizes(&plan_of(&settings, files)), [[210, 220]]);
}

#[test]
fn with_no_sort_new_files_get_the_order_that_we_gave_the_old() {
    let mut files = numbered(&[200, 1, 1]);
    files[0].metadata =
        FileMetadata { order: [ascending(1)].into(), tag: Some(Box::new(tag(&[ascending(1)]))), ..FACTS[0].clone() };
    assert_eq!(plan_of(&Settings::default(), files).groups[0].order, [ascending(1)]);
}

#[test]
fn a_large_partition_becomes_even_groups_of_neighbours() {
    let settings = Settings { max_group_size: 1000 * MIB, ..Settings::default() };
    let plan = plan_of(&settings, numbered(&[100; 11]));
    assert_eq!(sizes(&plan).iter().map(Vec::len).collect::<Vec<_>>(), [6, 5]);
    assert_eq!(plan.groups[1].files[4].entry.name, "part-10.parquet");
}

#[test]
fn files_with_random_names_arrive_in_order_of_time() {
    let at = |name: &str, second: i64| DataFile {
        entry: Entry { modified: Timestamp::from_second(second).unwrap(), ..Entry::clone(&file(name, 1).entry) }.into(),
        ..file(name, 1)
    };
    let order = |files| {
        plan_of(&Settings::default(), files).groups[0]
            .files
            .iter()
            .map(|file| file.entry.name.clone())
            .collect::<Vec<_>>()
    };
    assert_eq!(order(vec![at("a1f.parquet", 2), at("c9b.parquet", 1)]), ["c9b.parquet", "a1f.parquet"]);
    assert_eq!(order(vec![at("p10.parquet", 1), at("p9.parquet", 2)]), ["p9.parquet", "p10.parquet"]);
}

/// The files that a rewrite which shrinks its input by `ratio` would leave.
fn outputs(settings: &Settings, swap: usize, group: &Group, ratio: f64) -> Vec<DataFile> {
    let bytes = (group.bytes() as f64 * ratio) as u64;
    let count = file_count(bytes, settings.layout.target_size);
    let tag = Tag { swap: swap as u32, group_limit: group.limit, ..tag(&group.order) };
    let metadata = FileMetadata {
        order: group.order.clone().into(),
        tag: Some(Box::new(tag)),
        row_groups: 8,
        ..group.files[0].metadata.clone()
    };
    (0..count)
        .map(|index| DataFile {
            metadata: metadata.clone(),
            ..file(&format!("out-{swap}-{index}.parquet"), bytes / count)
        })
        .collect()
}

#[test]
fn plans_hold_every_file_once_and_a_second_one_finds_nothing() {
    for seed in seeds(2000) {
        let random = &mut Rng::with_seed(seed);
        let settings = Settings {
            sort: if random.bool() { column_list::parse("b,a").unwrap() } else { Vec::new() },
            max_group_size: pick(random, &[100 * MIB, 300 * MIB, GIB, 8 * GIB]),
            min_files: pick(random, &[1, 2, 5]),
            rewrite_all: random.u32(..5) == 0,
            ..Settings::default()
        };
        let mut files = numbered(
            &(0..random.usize(..40)).map(|_| pick(random, &[1, 1, 5, 30, 60, 127, 200, 900])).collect::<Vec<_>>(),
        );
        files.iter_mut().for_each(|file| file.metadata = pick(random, &[0, 0, 1].map(|schema| FACTS[schema].clone())));
        let Grouping { groups, mut others, .. } = plan_of(&settings, files.clone());

        let mut planned: Vec<_> =
            groups.iter().flat_map(|group| &group.files).chain(&others).map(|file| file.entry.name.clone()).collect();
        planned.sort();
        planned.dedup();
        assert_eq!(
            (planned.len(), groups.iter().map(|group| group.files.len()).sum::<usize>() + others.len()),
            (files.len(), files.len()),
            "seed {seed}"
        );
        for (swap, group) in groups.iter().enumerate() {
            assert!(group.bytes() <= settings.max_group_size || group.files.len() == 1, "seed {seed}");
            assert!(
                group.files.iter().all(|file| file.metadata.schema.fingerprint == group.schema().fingerprint),
                "seed {seed}"
            );
            others.extend(outputs(&settings, swap, group, pick(random, &[0.2, 0.5, 1.0])));
        }
        assert_eq!(sizes(&plan_of(&settings, others)), Vec::<Vec<u64>>::new(), "seed {seed}");
    }
}

/// Appends a hundredth to a sorted partition a hundred times. Returns the bytes written for each that it ends with, and the most runs.
fn appends(keys_of_round: fn(i128) -> [i128; 2]) -> (f64, usize) {
    let mut settings = Settings { sort: column_list::parse("a").unwrap(), ..Settings::default() };
    settings.layout.target_size = 16 * MIB;
    let mut files = Vec::<DataFile>::new();
    let mut written = 0;
    let mut most_runs = 0;
    for round in 0..=100 {
        files.push(file(&format!("new-{round}.parquet"), if round == 0 { 240 * MIB } else { 240 * MIB / 100 }));
        files.iter_mut().for_each(|file| file.metadata.rows = file.entry.size);
        let Grouping { groups, others, .. } = plan_of(&settings, files);
        let [low, high] = keys_of_round(round);
        let reaches = groups[0].files.iter().filter_map(|file| file.metadata.tag.as_ref()?.reach.as_ref());
        let low = reaches.map(|reach| reach[0].clone()).chain([Value::Whole(low)]).min().unwrap();
        let mut made = outputs(&settings, round as usize, &groups[0], 1.0);
        for file in &mut made {
            file.metadata.tag.as_mut().unwrap().reach = Some([low.clone(), Value::Whole(high), Value::Whole(high)]);
            Arc::make_mut(&mut file.entry).modified = Timestamp::from_second(round as i64).unwrap();
        }
        written += if round == 0 { 0 } else { groups[0].bytes() };
        files = [others, made].concat();
        assert!(plan_of(&settings, files.clone()).groups.is_empty(), "round {round}");
        let runs = files.iter().map(|file| file.metadata.tag.as_ref().unwrap().swap);
        most_runs = most_runs.max(std::collections::BTreeSet::from_iter(runs).len());
    }
    (written as f64 / (480 * MIB) as f64, most_runs)
}

#[test]
fn runs_that_overlap_stay_few_and_others_are_left_alone() {
    let (written, runs) = appends(|_| [0, 1000]);
    assert!(written < 4.5 && runs <= 4, "{written} {runs}");
    let (written, runs) = appends(|round| [10 * round, 10 * round + 9]);
    assert!(written < 1.5 && runs > 20, "{written} {runs}");
}

#[test]
fn a_clustering_takes_in_good_files_of_any_other_order_once() {
    let plan = |asked: &str, has: &str| {
        let mut files = numbered(&[200]);
        files[0].metadata.order =
            crate::pipeline::plan::order::choose(&column_list::parse_cluster(has).unwrap(), &files).into();
        let settings = Settings { sort: column_list::parse_cluster(asked).unwrap(), ..Settings::default() };
        plan_of(&settings, files).groups.len()
    };
    assert_eq!([plan("a,b", "a,b"), plan("a:4,b:2", "a:2,b"), plan("a,absent", "a")], [0; 3]);
    assert_eq!([plan("a,b", "a"), plan("a", "a,b"), plan("a,b", "b,a"), plan("a:2,b", "a,b")], [1; 4]);
}

#[test]
fn no_share_passes_the_mean_by_more_than_its_smallest_group() {
    for seed in seeds(300) {
        let random = &mut Rng::with_seed(seed);
        let sizes = Vec::from_iter((0..random.usize(..200)).map(|_| 1 + (random.u64(..1 << 33) >> random.u32(..20))));
        let tasks = random.usize(1..40);
        let shares = crate::commands::tasks::assign::assign(&sizes, tasks);
        let mut partitioned = shares.concat();
        partitioned.sort_unstable();
        assert!(shares.len() == tasks && partitioned.into_iter().eq(0..sizes.len()), "seed {seed}");
        for share in shares.iter().map(|share| share.iter().map(|&group| sizes[group])) {
            let excess = share.clone().sum::<u64>() - share.min().unwrap_or(0);
            assert!(excess <= sizes.iter().sum::<u64>() / tasks as u64, "seed {seed}");
        }
    }
}

/// Files of so many kibibytes arrive before each run, `pause` apart, and then none for a year. Returns the bytes
/// rewritten for each that arrived, and the most files that there were. One is left in the end.
fn grows(runs: u32, pause: Duration, mut arrivals: impl FnMut() -> Vec<u64>) -> (f64, usize) {
    let settings = Settings { any_names: true, ..Settings::scheduled() };
    let mut files = Vec::<DataFile>::new();
    let mut arrived = 0;
    let mut rewritten = 0;
    let mut most_files = 0;
    let mut run_at = |number: u32, now: Timestamp, files: &mut Vec<DataFile>| {
        let newest = files.iter().map(|file| file.entry.modified).max().unwrap();
        let idle = now.duration_since(newest).unsigned_abs();
        let Grouping { groups, others, .. } = planner(&settings).plan(std::mem::take(files), idle);
        *files = others;
        for group in groups {
            rewritten += group.bytes();
            for mut output in outputs(&settings, number as usize, &group, 1.0) {
                output.metadata.rows = output.entry.size;
                Arc::make_mut(&mut output.entry).modified = now;
                files.push(output);
            }
        }
        most_files = most_files.max(files.len());
    };
    let mut now = Timestamp::UNIX_EPOCH;
    for number in 0..runs {
        for (index, size) in arrivals().into_iter().enumerate() {
            let mut new = file(&format!("new-{number}-{index}.parquet"), size << 10);
            new.metadata.rows = new.entry.size;
            Arc::make_mut(&mut new.entry).modified = now + Duration::from_secs(60);
            arrived += new.entry.size;
            files.push(new);
        }
        now += pause;
        run_at(2 * number, now - pause / 2, &mut files);
        run_at(2 * number + 1, now, &mut files);
    }
    run_at(2 * runs, now + Duration::from_secs(730 * 86_400), &mut files);
    assert!(files.iter().filter(|file| file.metadata.tag.is_some()).count() == 1 && files.len() < settings.min_files);
    (rewritten as f64 / arrived as f64, most_files)
}

#[test]
fn a_scheduled_run_writes_a_growing_partition_at_most_six_times_and_finishes_it() {
    for seed in seeds(12) {
        let random = &mut Rng::with_seed(seed);
        let runs = [40, 400][seed as usize % 2];
        let hours = [1, 24, 72][seed as usize % 3];
        let uneven = || Vec::from_iter((0..random.usize(1..9)).map(|_| random.u64(1..30)));
        let pause = Duration::from_secs(hours * 3600);
        for (written, files) in [grows(runs, pause, || vec![20; 5]), grows(runs, pause, uneven)] {
            assert!(written <= 6.0 && files <= 30, "seed {seed}: {written} times, in up to {files} files");
        }
    }
}

#[test]
fn names_keep_files_apart_in_a_real_run_and_a_dry_run_sizes_them_all() {
    let uuid = |number: u32| format!("0b6e5a0c-7d1f-4c3e-9a52-{number:012}");
    let names = [format!("eu-{}", uuid(1)), format!("eu-{}", uuid(2)), format!("us-{}", uuid(3)), "AAPL".into()];
    let files =
        || Vec::from_iter(names.iter().zip(1..).map(|(name, size)| file(&format!("{name}.parquet"), size * MIB)));
    for (settings, merged, is_flag_needed) in [
        (Settings::default(), 2, true),
        (Settings { dry_run: true, ..Settings::default() }, 4, true),
        (Settings { any_names: true, ..Settings::default() }, 4, false),
        (Settings { min_files: 5, ..Settings::default() }, 0, false),
    ] {
        let plan = planner(&settings).plan(files(), Duration::ZERO);
        assert_eq!((sizes(&plan).concat().len(), plan.others.len()), (merged, 4 - merged));
        assert_eq!(plan.needs_any_names.is_some(), is_flag_needed);
    }
}
