//! The real vacuum on simulated Iceberg and Delta tables, under crashes, failures, stalls and rival writers.
//!
//! Small model writers make each table, and their own account of it judges every deletion and every expiry. Each
//! format's module names the races that no vacuum can see, which are excluded.
//!
//! `LAKEPRESS_SEEDS=0..100000` plays more schedules. Even seeds are of Iceberg, and odd ones of Delta.

mod delta;
mod iceberg;
mod lake;
mod model;
mod schedule;
mod watched;

use std::time::Instant;

use super::fixtures::seeds;
use super::simulation::process::{FAULTS, Fault};
use delta::table::Delta;
use iceberg::table::Iceberg;
use lake::{Counts, DAY, HOUR};
use model::{Model, Write};
use schedule::{Call, Played, Round, Schedule};
use watched::Sabotage;

const DEFAULT_SEEDS: u64 = 600;

fn assert_safe<M: Model>(schedule: &Schedule, counts: &mut Counts) -> Played {
    let played = schedule.play::<M>();
    if let Some(violation) = &played.violation {
        panic!("{}\n{schedule:?}\n{violation}", played.trace.join("\n"));
    }
    played.counts.iter().for_each(|(case, count)| *counts.entry(case).or_default() += count);
    *counts.entry("schedules").or_default() += 1;
    played
}

fn assert_occurred(counts: &Counts, cases: &[&str]) {
    println!("{counts:#?}");
    cases.iter().for_each(|case| assert!(counts.contains_key(case), "it never happened that {case}"));
}

#[test]
fn random_schedules() {
    let started = Instant::now();
    let (mut of_iceberg, mut of_delta) = (Counts::new(), Counts::new());
    let seeds = seeds(DEFAULT_SEEDS);
    for seed in seeds.clone() {
        if seed % 2 == 0 {
            assert_safe::<Iceberg>(&Schedule::random::<Iceberg>(seed), &mut of_iceberg);
        } else {
            assert_safe::<Delta>(&Schedule::random::<Delta>(seed), &mut of_delta);
        }
    }
    let count = seeds.count() as u64;
    println!("{count} schedules in {:?}", started.elapsed());
    if count >= DEFAULT_SEEDS {
        let both =
            ["a vacuum crashes", "a vacuum meets another", "a plan commits during a vacuum", "a data file is deleted"];
        let cases = ["a branch or a tag expires", "an expiry meets a conflict", "a metadata file is deleted"];
        assert_occurred(&of_iceberg, &[&both[..], &cases].concat());
        let cases = ["an expired version is restored before the proof", "a file of the log is deleted"];
        assert_occurred(&of_delta, &[&both[..], &cases].concat());
    }
}

/// A table with dead files, an orphan, a plan that is open on an old version, and a writer in progress.
fn with_garbage(variant: usize) -> Schedule {
    use Write::*;
    let history =
        vec![(Compact, 0, 0), (Tidy, 0, 0), (Plan, 0, 0), (Fail, 0, 0), (Compact, 0, 12 * DAY), (Begin, 0, 20 * HOUR)];
    Schedule {
        variant,
        rounds: vec![Round { history, calls: vec![Call::default()], ..Round::default() }],
        ..Schedule::default()
    }
}

fn with_rival(schedule: &Schedule, write: Write, step: usize) -> Schedule {
    let mut schedule = schedule.clone();
    schedule.rounds[0].rivals.push((write, 0, step));
    schedule
}

/// Returns the schedule with each fault at each request of its vacuum in turn.
fn with_each_fault<M: Model>(schedule: &Schedule, faults: &[Fault]) -> Vec<Schedule> {
    let with = |fault: (usize, Fault)| {
        let mut schedule = schedule.clone();
        schedule.rounds[0].calls[0].faults.push(fault);
        schedule
    };
    let requests = schedule.play::<M>().requests;
    (0..requests).flat_map(|request| faults.iter().map(move |&fault| with((request, fault)))).collect()
}

/// Returns the schedule with each of these rivals after each step of its vacuum in turn.
fn with_each_rival<M: Model>(schedule: &Schedule, writes: &[Write]) -> Vec<Schedule> {
    let steps = schedule.play::<M>().steps;
    (1..=steps).flat_map(|step| writes.iter().map(move |&write| with_rival(schedule, write, step))).collect()
}

fn assert_all_safe<M: Model>(schedules: impl IntoIterator<Item = Schedule>, cases: &[&str]) {
    let mut counts = Counts::new();
    schedules.into_iter().for_each(|schedule| drop(assert_safe::<M>(&schedule, &mut counts)));
    assert_occurred(&counts, cases);
}

#[test]
fn every_fault_at_every_request_of_iceberg() {
    let variants = [iceberg::SHORT_LOG, iceberg::REST | iceberg::GATEWAY];
    let schedules =
        variants.into_iter().flat_map(|variant| with_each_fault::<Iceberg>(&with_garbage(variant), &FAULTS));
    assert_all_safe::<Iceberg>(schedules, &["an expiry lands late", "a data file is deleted"]);
}

#[test]
fn every_fault_at_every_request_of_delta() {
    let schedules = with_each_fault::<Delta>(&with_garbage(delta::SHORT_LOG), &FAULTS);
    assert_all_safe::<Delta>(schedules, &["a file of the log is deleted", "a data file is deleted"]);
}

#[test]
fn a_rival_at_every_step() {
    use Write::*;
    let of_iceberg = |variant| with_each_rival::<Iceberg>(&with_garbage(variant), &[Tag, RollBack, CommitPlan]);
    let cases = ["an expiry meets a conflict", "a dropped ref is put back"];
    assert_all_safe::<Iceberg>([0, iceberg::REST].into_iter().flat_map(of_iceberg), &cases);
    let schedules = with_each_rival::<Delta>(&with_garbage(delta::SHORT_LOG), &[RollBack, Tidy, CommitPlan]);
    assert_all_safe::<Delta>(schedules, &["an expired version is restored before the proof"]);
}

#[test]
fn a_tag_that_rest_drops_keeps_its_files_whatever_befalls_the_vacuum() {
    for variant in [iceberg::REST | iceberg::V1 | iceberg::GATEWAY, iceberg::REST] {
        let is_dropped =
            |schedule: &Schedule| schedule.play::<Iceberg>().counts.contains_key("REST drops a rival's new ref");
        let schedule =
            with_each_rival::<Iceberg>(&with_garbage(variant), &[Write::Tag]).into_iter().find(is_dropped).unwrap();
        assert_all_safe::<Iceberg>(
            with_each_fault::<Iceberg>(&schedule, &[Fault::FailAfter]),
            &["a dropped ref is put back"],
        );
    }
}

#[test]
fn a_seed_replays_exactly() {
    fn check<M: Model>(seed: u64) {
        let trace = || Schedule::random::<M>(seed).play::<M>().trace;
        assert_eq!(trace(), trace(), "seed {seed}");
    }
    (0..40).for_each(|seed| if seed % 2 == 0 { check::<Iceberg>(seed) } else { check::<Delta>(seed) });
}

/// Checks that one of the schedules is safe, and shows the symptom once it is sabotaged.
fn assert_caught<M: Model>(sabotage: Sabotage, symptom: &str, schedules: impl IntoIterator<Item = Schedule>) {
    let shows = |schedule: &Schedule| {
        let played = Schedule { sabotage: Some(sabotage), ..schedule.clone() }.play::<M>();
        played.violation.is_some_and(|violation| violation.contains(symptom))
    };
    let schedule = schedules.into_iter().find(shows).unwrap_or_else(|| panic!("{sabotage:?} went unnoticed"));
    assert_safe::<M>(&schedule, &mut Counts::new());
}

#[test]
fn a_broken_vacuum_is_caught() {
    fn by_chance<M: Model>(sabotage: Sabotage, symptom: &str) {
        assert_caught::<M>(sabotage, symptom, (0..5_000).map(Schedule::random::<M>));
    }
    by_chance::<Iceberg>(Sabotage::NoProof, "the kept version");
    by_chance::<Iceberg>(Sabotage::ForgottenPlans, "a plan is open on it");
    by_chance::<Iceberg>(Sabotage::LyingClock, "about to commit it");
    by_chance::<Delta>(Sabotage::NoReload, "the kept version");
    by_chance::<Delta>(Sabotage::NoProof, "the kept version");
    by_chance::<Delta>(Sabotage::ForgottenPlans, "the kept version");
    by_chance::<Delta>(Sabotage::LyingClock, "about to commit it");
    // Random schedules catch these too, but only one in some hundreds does.
    let table = with_garbage(0);
    assert_caught::<Iceberg>(
        Sabotage::NoReload,
        "the kept version",
        with_each_rival::<Iceberg>(&table, &[Write::CommitPlan]),
    );
    assert_caught::<Iceberg>(
        Sabotage::HiddenDoubt,
        "was unclear",
        with_each_fault::<Iceberg>(&table, &[Fault::FailAfter]),
    );
}
