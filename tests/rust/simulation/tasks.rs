//! The tasks of a plan, their twins and their retries.

use super::disk::{FLAVOURS, Flavour};
use super::process::{FAULTS, Fault};
use super::schedule::{Call, Command, Played, Schedule};
use super::{assert_safe, stride, with_each_fault};
use crate::model::run_id;
use crate::tests::fixtures::seeds;

/// One partition of two groups. Task 0 starts at 2 s, and again from another host `later`; the last call is the commit.
fn twins(flavour: Flavour, later: u64) -> Schedule {
    let call = |command, at, host| Call { command, at, host, ..Call::default() };
    let calls = vec![
        call(Command::Plan, 0, 0),
        call(Command::Work(0), 2_000, 0),
        call(Command::Work(0), 2_000 + later, 1),
        call(Command::Work(1), 2_000, 2),
        call(Command::Commit, 400_000, 0),
    ];
    Schedule { files: vec![6], ..Schedule::of(flavour, calls) }
}

/// Not only safe: every group is in, and only once.
fn assert_done(schedule: &Schedule) -> Played {
    let played = assert_safe(schedule);
    let is_done = played.inputs_left == 0 && played.errors[4].is_empty() && !played.needed_an_excuse;
    assert!(is_done, "{}\n{schedule:?}", played.trace.join("\n"));
    played
}

#[test]
fn twins_both_succeed_and_only_one_publishes_however_they_overlap() {
    let mut overtaken = 0;
    for (flavour, later) in
        FLAVOURS.into_iter().flat_map(|flavour| (0..700).step_by(23).map(move |later| (flavour, later)))
    {
        let mut schedule = Schedule { seed: later, ..twins(flavour, later) };
        // At the same pace, the later one would never be ready first.
        schedule.calls[1].faults.extend((later % 2 == 1).then_some((25 + later as usize / 23, Fault::StallBefore(2))));
        let played = assert_done(&schedule);
        assert!(played.errors.iter().all(Vec::is_empty), "{:?}", played.errors);
        let names =
            played.trace.iter().filter_map(|line| run_id::swap_of_name(line.split_once(": publish lake/events/")?.1));
        assert_eq!(std::collections::BTreeSet::from_iter(names).len(), 2, "{}", played.trace.join("\n"));
        overtaken += usize::from(played.trace.iter().any(|line| line.contains("rescuer-")));
    }
    assert!(overtaken > 0);
}

#[test]
fn a_retry_finishes_a_task_whatever_befell_it() {
    for flavour in FLAVOURS {
        for schedule in with_each_fault(&twins(flavour, 8_000), 1, &FAULTS).iter().step_by(stride(5)) {
            assert_done(schedule);
        }
    }
}

#[test]
fn a_twin_may_be_killed_or_stall_at_any_request() {
    for (flavour, call) in FLAVOURS.into_iter().zip([1, 2].into_iter().cycle()) {
        for schedule in with_each_fault(&twins(flavour, 0), call, &[Fault::CrashAfter, Fault::StallBefore(200)])
            .iter()
            .step_by(stride(3))
        {
            assert_done(schedule);
        }
    }
}

#[test]
fn random_schedules() {
    seeds(400).for_each(|seed| drop(assert_safe(&Schedule::of_tasks(seed))));
}
