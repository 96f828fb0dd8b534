//! The planner, on facts alone.

use std::sync::{Arc, LazyLock};

use arrow::array::Int64Array;
use fastrand::Rng;
use jiff::Timestamp;

use super::fixtures::{ascending, seeds, tag};
use super::random_table::pick;
use super::rewrite::file_of;
use crate::config::units::{GIB, MIB};
use crate::config::{Settings, sort};
use crate::model::file::{DataFile, Entry, Facts, Tag};
use crate::model::summary::Code;
use crate::model::value::Value;
use crate::plan::{Group, Limits, Plan, Planner};
use crate::rewrite::{DRIFT, Inspector, file_count};

static FACTS: LazyLock<[Facts; 2]> = LazyLock::new(|| {
    ["b", "c"].map(|second| {
        let file = file_of(vec![
            ("a", Arc::new(Int64Array::from(vec![1, 2]))),
            (second, Arc::new(Int64Array::from(vec![1, 2]))),
        ]);
        Inspector::default().facts_of(&file, file.len() as u64).unwrap()
    })
});

fn file(name: &str, size: u64) -> DataFile {
    let entry =
        Entry { name: name.into(), size, modified: Timestamp::UNIX_EPOCH, identity: String::new(), archived: false };
    DataFile { entry: entry.into(), facts: FACTS[0].clone(), protection: Arc::default() }
}

fn numbered(mebibytes: &[u64]) -> Vec<DataFile> {
    mebibytes.iter().enumerate().map(|(index, size)| file(&format!("part-{index}.parquet"), size * MIB)).collect()
}

fn planner(settings: &Settings) -> Planner<'_> {
    Planner::new(settings, Limits { bytes: settings.max_group_size, bookkeeping: GIB }, DRIFT)
}

fn sizes(plan: &Plan) -> Vec<Vec<u64>> {
    plan.groups.iter().map(|group| group.files.iter().map(|file| file.entry.size / MIB).collect()).collect()
}

#[test]
fn small_and_oversized_files_are_taken_and_good_ones_left() {
    let settings = Settings::default();
    let plan = planner(&settings).plan(numbered(&[1, 128, 127, 512, 513]));
    assert_eq!(sizes(&plan), [[1, 127, 513]]);
    assert_eq!(planner(&settings).explain(&plan).reason, "2 files under 128 MiB, 1 file over 512 MiB");
}

#[test]
fn each_way_of_leaving_a_partition_alone_has_its_reason() {
    let settings = Settings { min_files: 3, ..Settings::default() };
    let mut drifted = numbered(&[1, 1, 1]);
    drifted[0].facts = FACTS[1].clone();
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
        let verdict = planner(&settings).explain(&planner(&settings).plan(files));
        assert_eq!((verdict.code, verdict.reason.as_str()), (code, reason));
    }
}

#[test]
fn a_sort_takes_in_good_files_of_another_order() {
    let settings = Settings { sort: sort::parse("a").unwrap(), ..Settings::default() };
    let mut files = numbered(&[200, 210, 220]);
    files[0].facts.order = [ascending(0), ascending(1)].into();
    files[1].facts.order = [ascending(1)].into();
    assert_eq!(sizes(&planner(&settings).plan(files)), [[210, 220]]);
}

#[test]
fn with_no_sort_new_files_get_the_order_that_we_gave_the_old() {
    let mut files = numbered(&[200, 1, 1]);
    files[0].facts =
        Facts { order: [ascending(1)].into(), tag: Some(Box::new(tag(&[ascending(1)]))), ..FACTS[0].clone() };
    assert_eq!(planner(&Settings::default()).plan(files).groups[0].order, [ascending(1)]);
}

#[test]
fn a_large_partition_becomes_even_groups_of_neighbours() {
    let settings = Settings { max_group_size: 1000 * MIB, ..Settings::default() };
    let plan = planner(&settings).plan(numbered(&[100; 11]));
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
        planner(&Settings::default()).plan(files).groups[0]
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
    let facts = Facts {
        order: group.order.clone().into(),
        tag: Some(Box::new(tag)),
        row_groups: 8,
        ..group.files[0].facts.clone()
    };
    (0..count)
        .map(|index| DataFile { facts: facts.clone(), ..file(&format!("out-{swap}-{index}.parquet"), bytes / count) })
        .collect()
}

#[test]
fn plans_hold_every_file_once_and_a_second_one_finds_nothing() {
    for seed in seeds(2000) {
        let random = &mut Rng::with_seed(seed);
        let settings = Settings {
            sort: if random.bool() { sort::parse("b,a").unwrap() } else { Vec::new() },
            max_group_size: pick(random, &[100 * MIB, 300 * MIB, GIB, 8 * GIB]),
            min_files: pick(random, &[1, 2, 5]),
            rewrite_all: random.u32(..5) == 0,
            ..Settings::default()
        };
        let mut files = numbered(
            &(0..random.usize(..40)).map(|_| pick(random, &[1, 1, 5, 30, 60, 127, 200, 900])).collect::<Vec<_>>(),
        );
        files.iter_mut().for_each(|file| file.facts = pick(random, &[0, 0, 1].map(|schema| FACTS[schema].clone())));
        let Plan { groups, mut others } = planner(&settings).plan(files.clone());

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
                group.files.iter().all(|file| file.facts.schema.fingerprint == group.schema().fingerprint),
                "seed {seed}"
            );
            others.extend(outputs(&settings, swap, group, pick(random, &[0.2, 0.5, 1.0])));
        }
        assert_eq!(sizes(&planner(&settings).plan(others)), Vec::<Vec<u64>>::new(), "seed {seed}");
    }
}

/// Appends a hundredth to a sorted partition a hundred times. Returns the bytes written for each that it ends with, and the most runs.
fn appends(keys_of_round: fn(i128) -> [i128; 2]) -> (f64, usize) {
    let mut settings = Settings { sort: sort::parse("a").unwrap(), ..Settings::default() };
    settings.layout.target_size = 16 * MIB;
    let (mut files, mut written, mut most_runs) = (Vec::<DataFile>::new(), 0, 0);
    for round in 0..=100 {
        files.push(file(&format!("new-{round}.parquet"), if round == 0 { 240 * MIB } else { 240 * MIB / 100 }));
        files.iter_mut().for_each(|file| file.facts.rows = file.entry.size);
        let Plan { groups, others } = planner(&settings).plan(files);
        let [low, high] = keys_of_round(round);
        let reaches = groups[0].files.iter().filter_map(|file| file.facts.tag.as_ref()?.reach.as_ref());
        let low = reaches.map(|reach| reach[0].clone()).chain([Value::Whole(low)]).min().unwrap();
        let mut made = outputs(&settings, round as usize, &groups[0], 1.0);
        for file in &mut made {
            file.facts.tag.as_mut().unwrap().reach = Some([low.clone(), Value::Whole(high), Value::Whole(high)]);
            Arc::make_mut(&mut file.entry).modified = Timestamp::from_second(round as i64).unwrap();
        }
        written += if round == 0 { 0 } else { groups[0].bytes() };
        files = [others, made].concat();
        assert!(planner(&settings).plan(files.clone()).groups.is_empty(), "round {round}");
        let runs = files.iter().map(|file| file.facts.tag.as_ref().unwrap().swap);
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
        files[0].facts.order = crate::plan::order::choose(&sort::parse_cluster(has).unwrap(), &files).into();
        let settings = Settings { sort: sort::parse_cluster(asked).unwrap(), ..Settings::default() };
        planner(&settings).plan(files).groups.len()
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
        let shares = crate::plan::shares::deal(&sizes, tasks);
        let mut dealt = shares.concat();
        dealt.sort_unstable();
        assert!(shares.len() == tasks && dealt.into_iter().eq(0..sizes.len()), "seed {seed}");
        for share in shares.iter().map(|share| share.iter().map(|&group| sizes[group])) {
            let excess = share.clone().sum::<u64>() - share.min().unwrap_or(0);
            assert!(excess <= sizes.iter().sum::<u64>() / tasks as u64, "seed {seed}");
        }
    }
}
