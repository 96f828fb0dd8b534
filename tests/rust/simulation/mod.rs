//! The real commands on a simulated store, under crashes, failures, stalls, rivals and writers.
//!
//! `LAKEPRESS_SEEDS=0..100000` plays more schedules, and `LAKEPRESS_STRIDE=1` every pair of faults.

pub mod disk;
mod ledger;
pub mod process;
mod reader;
mod schedule;
pub mod store;
mod tasks;

use super::fixtures::seeds;
use disk::{FLAVOURS, Flavour};
use process::{FAULTS, Fault, Sabotage};
use schedule::{Call, Command, Played, Schedule, Write};

fn assert_safe(schedule: &Schedule) -> Played {
    let played = schedule.play();
    if let Some(violation) = &played.violation {
        panic!("{}\n{schedule:?}\n{violation}", played.trace.join("\n"));
    }
    played
}

/// One schedule in so many is played.
fn stride(default: usize) -> usize {
    std::env::var("LAKEPRESS_STRIDE").map_or(default, |stride| stride.parse().unwrap())
}

/// The schedule with a fault at each request of one call in turn, for each kind of fault.
fn with_each_fault(schedule: &Schedule, call: usize, faults: &[Fault]) -> Vec<Schedule> {
    let with = |fault: (usize, Fault)| {
        let mut schedule = schedule.clone();
        schedule.calls[call].faults.push(fault);
        schedule
    };
    let requests = assert_safe(schedule).requests[call];
    (0..requests).flat_map(|request| faults.iter().map(move |&fault| with((request, fault)))).collect()
}

/// A command under test, which is the last call but one, and the `recover` that comes after it from another host.
fn cut_short(flavour: Flavour, command: Command) -> (Schedule, usize) {
    let mut calls = vec![
        Call { command, at: 5_000, ..Call::default() },
        Call { command: Command::Recover, at: 70_000, host: 1, ..Call::default() },
    ];
    if command == Command::Undo {
        calls.insert(0, Call::default());
    }
    let call = calls.len() - 2;
    (Schedule::of(flavour, calls), call)
}

fn cases() -> impl Iterator<Item = (Schedule, usize)> {
    FLAVOURS
        .into_iter()
        .flat_map(|flavour| [Command::Compact, Command::Undo].map(|command| cut_short(flavour, command)))
}

#[test]
fn every_fault_at_every_request() {
    let mut count = 0;
    for (schedule, call) in cases() {
        for schedule in with_each_fault(&schedule, call, &FAULTS) {
            assert!(!assert_safe(&schedule).needed_an_excuse);
            count += 1;
        }
    }
    println!("{count} schedules");
}

#[test]
fn every_fault_again_during_recovery() {
    let stride = stride(200);
    let mut count = 0;
    let mut random = fastrand::Rng::with_seed(1);
    for (schedule, call) in cases() {
        for first in with_each_fault(&schedule, call, &[Fault::CrashAfter, Fault::StallBefore(200)]) {
            // Only a run that has written its intent, and not its end, leaves anything to recover.
            if !first.play().trace.iter().any(|line| line.contains("rescuer-")) {
                continue;
            }
            for both in with_each_fault(&first, call + 1, &FAULTS).iter().filter(|_| random.usize(..stride) == 0) {
                assert!(!assert_safe(both).needed_an_excuse);
                count += 1;
            }
        }
    }
    println!("{count} schedules");
    assert!(count > 100);
}

#[test]
fn random_schedules() {
    let mut excused = 0;
    let mut right = 0;
    let mut errors = 0;
    let mut exempt = 0;
    for seed in seeds(2_000) {
        let Played { needed_an_excuse, answers, .. } = assert_safe(&Schedule::random(seed));
        excused += usize::from(needed_an_excuse);
        right += answers.right;
        errors += answers.errors;
        exempt += answers.exempt;
    }
    println!("{} schedules, {excused} with a write inside a swap's window that was not undone", seeds(2_000).count());
    println!("queries: {right} right, {errors} errors, {exempt} wrong across an undo");
    assert!(right > 0 && errors > 0);
}

/// Two files come back after their merge, and the second call sets them aside.
fn replayed(flavour: Flavour, command: Command) -> Schedule {
    let calls = vec![Call::default(), Call { command, at: 5_000, ..Call::default() }];
    Schedule { writes: vec![(4_000, Write::Replay(1)), (4_100, Write::Replay(3))], ..Schedule::of(flavour, calls) }
}

#[test]
fn files_that_come_back_are_set_aside_whatever_befalls_the_run() {
    for flavour in FLAVOURS {
        let schedule = replayed(flavour, Command::CompactKeepingNone);
        let played = assert_safe(&schedule);
        assert!(played.inputs_left == 0 && played.errors[1].is_empty(), "{}", played.trace.join("\n"));
        for schedule in with_each_fault(&schedule, 1, &FAULTS).iter().step_by(stride(3)) {
            assert!(!assert_safe(schedule).needed_an_excuse);
        }
    }
}

#[test]
fn no_row_is_lost_when_files_come_back_among_merges_undos_and_faults() {
    let mut with_replays = 0;
    // In 926 a file comes back after an undo has restored it under a new name.
    for seed in seeds(300).chain([926]) {
        let played = assert_safe(&Schedule::of_replays(seed));
        with_replays += usize::from(played.trace.iter().any(|line| line.contains("writer: replays")));
    }
    assert!(with_replays > 100);
}

#[test]
fn a_run_that_stalls_while_it_sets_a_file_aside_never_deletes_what_an_undo_has_put_back() {
    let mut schedule = replayed(Flavour::Unconditional, Command::Recover);
    let later = |command, at| Call { command, at, host: 1, ..Call::default() };
    schedule.calls.extend([later(Command::Recover, 80_000), later(Command::Undo, 160_000)]);
    for schedule in with_each_fault(&schedule, 1, &[Fault::StallBefore(200)]) {
        assert!(!assert_safe(&schedule).needed_an_excuse);
    }
}

#[test]
fn recovery_waits_out_one_silent_lease_after_another() {
    let first = Call { host: 2, skew: 90, ..Call::default() };
    let crashes = with_each_fault(&Schedule::of(Flavour::Conditional, vec![first]), 0, &[Fault::CrashAfter]);
    let mut schedule = crashes
        .into_iter()
        .find(|crash| crash.play().trace.iter().any(|line| line.contains("CrashAfter") && line.contains(".2.json")))
        .unwrap();
    schedule.calls.push(Call { host: 2, at: 700, ..Call::default() });
    for both in with_each_fault(&schedule, 1, &[Fault::CrashAfter]) {
        assert_safe(&both);
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..30 {
        assert_eq!(Schedule::random(seed).play().trace, Schedule::random(seed).play().trace, "seed {seed}");
    }
}

#[test]
fn a_broken_protocol_is_caught() {
    for (sabotage, symptom) in [
        (Sabotage::Unfenced, "is lost"),
        (Sabotage::StaleListing, "came back"),
        (Sabotage::StagedStays, "litter"),
        (Sabotage::BlindDelete, "is lost"),
        (Sabotage::NoMarker, "a wrong answer"),
    ] {
        let shows = |seed: &u64| {
            let played = Schedule { sabotage: Some(sabotage), ..Schedule::random(*seed) }.play();
            played.violation.is_some_and(|violation| violation.contains(symptom))
        };
        println!(
            "{sabotage:?} is caught by seed {}",
            (0..5_000).find(shows).unwrap_or_else(|| panic!("{sabotage:?} went unnoticed"))
        );
    }
}

#[test]
fn a_crash_while_withdrawing_leaves_no_upload_open_in_a_partition_that_is_then_dropped() {
    let with_write = |at: u64| Schedule {
        writes: vec![(at, Write::Delete(0)), (30_000, Write::DropPartition)],
        ..Schedule::of(Flavour::Conditional, vec![Call::default()])
    };
    let copies = |schedule: &Schedule| {
        schedule.play().trace.iter().any(|line| line.contains(": stage ") && line.contains("-withdrawn-"))
    };
    let schedule = (0..1000).step_by(3).map(with_write).find(copies).unwrap();
    for crash in with_each_fault(&schedule, 0, &[Fault::CrashAfter]) {
        assert_safe(&crash);
    }
}

#[test]
fn a_swap_whose_delete_is_refused_is_taken_back_whatever_befalls_the_run() {
    for flavour in [Flavour::Conditional, Flavour::Unconditional, Flavour::Versioned] {
        for command in [Command::Compact, Command::CompactKeepingNone] {
            let schedule = Schedule { writes: vec![(1, Write::Protect(2))], ..cut_short(flavour, command).0 };
            let played = assert_safe(&schedule);
            assert!(played.is_exact && played.inputs_left == 5, "{}", played.trace.join("\n"));
            assert!(played.errors[0][0].contains("part-2.parquet"), "{:?}", played.errors);
            for schedule in with_each_fault(&schedule, 0, &FAULTS).iter().step_by(stride(5)) {
                assert!(!assert_safe(schedule).needed_an_excuse);
            }
        }
    }
}

#[test]
fn random_schedules_with_a_file_that_cannot_be_deleted() {
    let mut taken_back = 0;
    // In these the partition is dropped while its inputs are being restored.
    for seed in seeds(300).chain([737, 844, 902, 1747]) {
        let mut schedule = Schedule::random(seed);
        schedule.writes.push((1, Write::Protect(seed as usize % 2)));
        // Only the lease guards restored inputs once a drop has taken the marker, and a run with another state does not see it.
        if schedule.writes.iter().any(|(_, write)| matches!(write, Write::DropPartition)) {
            let has_other_state = schedule.calls[0].has_other_state;
            schedule.calls.iter_mut().for_each(|call| call.has_other_state = has_other_state);
        }
        let played = assert_safe(&schedule);
        taken_back += usize::from(played.trace.iter().any(|line| line.contains("create") && line.contains(".6.json")));
    }
    assert!(taken_back > 30, "{taken_back}");
}

/// A run that dies when it has uploaded its inputs again, and before it has recorded that they are all back.
fn killed_after_restoring() -> Schedule {
    let schedule =
        Schedule { writes: vec![(1, Write::Protect(2))], ..cut_short(Flavour::Conditional, Command::Compact).0 };
    let dies_before_record_6 = |schedule: &Schedule| {
        schedule.play().trace.iter().any(|line| line.contains("CrashBefore") && line.contains(".6.json"))
    };
    with_each_fault(&schedule, 0, &[Fault::CrashBefore]).into_iter().find(dies_before_record_6).unwrap()
}

#[test]
fn restored_inputs_stay_when_the_user_removes_the_new_files_by_hand() {
    let mut schedule = killed_after_restoring();
    schedule.writes.push((30_000, Write::RemoveOutputs));
    let played = assert_safe(&schedule);
    assert!(played.inputs_left == 5 && played.errors[1].is_empty(), "{}", played.trace.join("\n"));
}

#[test]
fn inputs_that_are_restored_into_a_dropped_partition_are_withdrawn_whatever_befalls_the_run() {
    let with_drop = |at: u64| Schedule {
        writes: vec![(1, Write::Protect(2)), (at, Write::DropPartition)],
        ..cut_short(Flavour::Conditional, Command::Compact).0
    };
    let withdraws_an_input = |schedule: &Schedule| {
        let trace = schedule.play().trace;
        trace.iter().any(|line| line.contains(".5.json")) && trace.iter().any(|line| line.contains("-withdrawn-"))
    };
    let schedule = (5_300..6_000).step_by(2).map(with_drop).find(withdraws_an_input).unwrap();
    assert_eq!(assert_safe(&schedule).inputs_left, 0);
    for schedule in with_each_fault(&schedule, 0, &FAULTS).iter().step_by(stride(3)) {
        assert_safe(schedule);
    }
}
