//! Plays a schedule of commands, faults and writers against the real pipeline, and judges the end.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::join_all;
use lakepress_core::codec::Codec;
use lakepress_core::column_list;
use lakepress_core::error::{Kind, Result};
use lakepress_core::layout::Layout;
use tokio::time::sleep;

use super::disk::{FLAVOURS, Flavour};
use super::ledger::{TABLE, is_visible};
use super::process::{FAULTS, Fault, Process, Sabotage, World};
use super::reader::Answers;
use super::store::MemoryStore;
use crate::commands::tasks::{self, TaskCount};
use crate::commands::{clean, compact, recover, undo};
use crate::config::Settings;
use crate::model::names::marker;
use crate::model::run_id;
use crate::runtime::actor::Actor;
use crate::runtime::resources::Resources;
use crate::runtime::session::Session;
use crate::store::Location;
use crate::table::plain::folder::NamedFolder;
use crate::table::set::TableSet;
use crate::tests::random_table::pick;

const PARTITIONS: [&str; 2] = ["dt=1/", "dt=2/"];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Command {
    #[default]
    Compact,
    CompactKeepingNone,
    /// In groups of about three files, each with a swap of its own.
    CompactInGroups,
    Recover,
    Undo,
    /// With `--keep 0`.
    Clean,
    /// In groups of about three files, for two tasks.
    Plan,
    /// These take the first plan that was made, and do nothing if there is none.
    Work(usize),
    Commit,
}

#[derive(Clone, Debug, Default)]
pub struct Call {
    pub command: Command,
    /// Milliseconds from the start.
    pub at: u64,
    pub host: u32,
    pub skew: i64,
    pub has_other_state: bool,
    /// Names the first partition, and not the table.
    pub is_on_partition: bool,
    pub faults: Vec<(usize, Fault)>,
}

#[derive(Clone, Copy, Debug)]
pub enum Write {
    /// To a name that may be new, may be there, or may have been compacted away.
    Put(usize),
    Delete(usize),
    DropPartition,
    /// The user settles a swap by hand, and deletes its outputs and its marker.
    RemoveOutputs,
    /// From now until the user settles, a store refuses to delete this file.
    Protect(usize),
    /// One of the data files that have gone, by its place among them, with its bytes. Queries count their rows twice until a run sets the file aside.
    Replay(usize),
}

#[derive(Clone, Debug)]
pub struct Schedule {
    pub seed: u64,
    pub flavour: Flavour,
    pub sabotage: Option<Sabotage>,
    /// How many files each partition starts with.
    pub files: Vec<usize>,
    /// With more than a few, a group has several outputs.
    pub rows_per_file: i64,
    pub calls: Vec<Call>,
    /// Each with its time, and in the first partition.
    pub writes: Vec<(u64, Write)>,
}

pub struct Played {
    pub violation: Option<String>,
    pub needed_an_excuse: bool,
    /// How many each call made.
    pub requests: Vec<usize>,
    /// Each call's.
    pub errors: Vec<Vec<String>>,
    /// How many of the writers' files were in the table when the calls had ended.
    pub inputs_left: usize,
    /// Whether no row was there twice when the calls had ended.
    pub is_exact: bool,
    pub answers: Answers,
    pub trace: Vec<String>,
}

impl Schedule {
    pub fn of(flavour: Flavour, calls: Vec<Call>) -> Self {
        Self { seed: 0, flavour, sabotage: None, files: vec![5], rows_per_file: 50, calls, writes: Vec::new() }
    }

    pub fn random(seed: u64) -> Self {
        use Command::*;
        let random = &mut Rng::with_seed(seed);
        // Things happen in bursts: at once, when a lease has run out, and when a stalled run wakes up.
        let moment = |random: &mut Rng| pick(random, &[0, 0, 0, 2_000, 65_000, 200_000]) + random.u64(..900);
        let call = |random: &mut Rng| {
            let command = pick(
                random,
                &[Compact, Compact, Compact, CompactKeepingNone, CompactInGroups, Recover, Undo, Undo, Clean],
            );
            let requests = if matches!(command, Recover | Clean) { 45 } else { 90 };
            let faults = (0..pick(random, &[0, 1, 1, 1, 2, 3]))
                .map(|_| (random.usize(..requests), pick(random, &FAULTS)))
                .collect();
            let host = random.u32(..3);
            Call {
                command,
                at: moment(random),
                host,
                skew: if host == 2 { pick(random, &[0, -90, 90]) } else { 0 },
                has_other_state: random.u32(..5) == 0,
                is_on_partition: random.u32(..4) == 0,
                faults,
            }
        };
        let first = call(random);
        let mut calls =
            vec![Call { command: pick(random, &[Compact, CompactKeepingNone, CompactInGroups]), at: 0, ..first }];
        calls.extend((0..random.usize(..4)).map(|_| call(random)));
        let write = |random: &mut Rng| {
            let file = random.usize(..8);
            let write = if random.u32(..12) == 0 {
                Write::DropPartition
            } else {
                pick(random, &[Write::Put(file), Write::Put(file), Write::Delete(file)])
            };
            (moment(random), write)
        };
        Self {
            seed,
            flavour: pick(random, &FLAVOURS),
            sabotage: None,
            files: [random.usize(2..7), pick(random, &[0, 0, 0, 2])].into(),
            rows_per_file: pick(random, &[2, 50]),
            calls,
            writes: (0..random.usize(..5)).map(|_| write(random)).collect(),
        }
    }

    /// One command after another, each with its faults, and a sync between them that brings back files which have gone.
    pub fn of_replays(seed: u64) -> Self {
        use Command::*;
        let random = &mut Rng::with_seed(seed);
        let mut schedule = Self { seed, ..Self::of(pick(random, &FLAVOURS), vec![Call::default()]) };
        for step in 1..random.u64(3..7) {
            let at = step * 300_000;
            let faults = Vec::from_iter(random.bool().then(|| (random.usize(..120), pick(random, &FAULTS))));
            let command = pick(random, &[Compact, CompactKeepingNone, CompactInGroups, Undo, Undo, Recover]);
            schedule.calls.push(Call { command, at, host: random.u32(..2), faults, ..Call::default() });
            let write = pick(random, &[Write::Put(4 + step as usize), Write::Replay(0), Write::Replay(0)]);
            let write = if let Write::Replay(_) = write { Write::Replay(random.usize(..)) } else { write };
            schedule.writes.extend([(at - 1_000, write), (at - 900, Write::Replay(random.usize(..)))]);
        }
        schedule
    }

    /// As [`Self::random`], but a plan's tasks, their twins and their retries come first and among the rest.
    pub fn of_tasks(seed: u64) -> Self {
        use Command::*;
        let mut schedule = Self::random(seed);
        let random = &mut Rng::with_seed(!seed);
        let has_other_state = schedule.calls[0].has_other_state;
        schedule.calls.truncate(random.usize(1..3));
        schedule.calls[0] = Call { command: Plan, has_other_state, ..Call::default() };
        schedule.writes.truncate(pick(random, &[0, 0, 1, 4]));
        schedule.files[0] += 3;
        for _ in 0..random.usize(2..7) {
            let faults =
                (0..pick(random, &[0, 0, 1, 1, 2])).map(|_| (random.usize(..90), pick(random, &FAULTS))).collect();
            let command = pick(random, &[Work(0), Work(0), Work(0), Work(1), Work(1), Commit]);
            let host = random.u32(..3);
            let at = pick(random, &[2_000, 2_000, 2_000, 2_000, 65_000, 202_000])
                + random.u64(..900) / pick(random, &[1, 40]);
            let skew = if host == 2 { pick(random, &[0, -90, 90]) } else { 0 };
            schedule.calls.push(Call { command, at, host, skew, has_other_state, faults, ..Call::default() });
        }
        schedule
    }

    pub fn play(&self) -> Played {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        // Run ids and tokens come from this thread's generator.
        fastrand::seed(self.seed);
        runtime.block_on(async {
            let world = World::new(self.flavour, self.sabotage);
            for (partition, &count) in PARTITIONS.iter().zip(&self.files) {
                (0..count).for_each(|file| world.disk.lock().write_rows(&key_of(partition, file), self.rows_per_file));
            }
            world.disk.lock().note_moment();
            let calls = join_all((0..).zip(&self.calls).map(|(id, call)| self.call(&world, id, call)));
            let writes = join_all(self.writes.iter().map(|&(at, write)| self.write(&world, at, write)));
            let (requests, errors) = tokio::join!(calls, writes).0.into_iter().unzip();
            let inputs_left = world
                .disk
                .lock()
                .keys_in(TABLE)
                .iter()
                .filter(|key| is_visible(key) && run_id::of_name(key).is_none())
                .count();
            let is_exact = !world.disk.lock().shows_rows_twice(TABLE);
            let has_refusal = world.disk.lock().refused.take().is_some();
            self.judge(&world).await;
            let mut disk = world.disk.lock();
            // A swap that is taken back restores originals, as an undo does.
            let undoers = (0..).zip(&self.calls).filter(|(_, call)| has_refusal || call.command == Command::Undo);
            let undoers = undoers.map(|(id, _)| id);
            let has_replays = self.writes.iter().any(|(_, write)| matches!(write, Write::Replay(_)));
            let answers =
                if has_replays { Answers::default() } else { disk.check_readers(self.seed, &undoers.collect()) };
            let violation = disk.ledger.violation.clone();
            let needed_an_excuse = disk.needed_an_excuse();
            Played {
                violation,
                needed_an_excuse,
                requests,
                errors,
                inputs_left,
                is_exact,
                answers,
                trace: std::mem::take(&mut disk.trace),
            }
        })
    }

    async fn write(&self, world: &World, at: u64, write: Write) {
        world.turn(format!("{write:?}"), at).await;
        let mut disk = world.disk.lock();
        let folder = format!("{TABLE}{}", PARTITIONS[0]);
        let key = |file: usize| key_of(PARTITIONS[0], file);
        // A file that an open `undo` has put back is that swap's output, and no input.
        let mut is_an_output = |file: usize| {
            disk.objects.get(&key(file)).is_some_and(|object| object.author.is_some()) && disk.shows_rows_twice(&folder)
        };
        match write {
            Write::Put(file) | Write::Delete(file) if is_an_output(file) => {}
            Write::Put(file) => disk.write_rows(&key(file), self.rows_per_file),
            Write::Delete(file) => disk.delete_rows(&key(file)),
            Write::Protect(file) => disk.refused = Some(key(file)),
            Write::Replay(choice) => disk.replay(choice),
            Write::RemoveOutputs => {
                disk.objects.retain(|key, _| !key.starts_with(&folder) || run_id::of_name(key).is_none());
            }
            Write::DropPartition => disk.drop_partition(&folder),
        }
        disk.note_moment();
    }

    /// How many requests it made, and its errors.
    async fn call(&self, world: &Arc<World>, id: u32, call: &Call) -> (usize, Vec<String>) {
        world.turn(id.to_string(), call.at).await;
        let mut process = Process::new(world, id, self.seed ^ u64::from(id) << 48);
        process.host = call.host;
        process.skew = call.skew;
        process.faults = call.faults.iter().copied().collect();
        let process = Arc::new(process);
        world.disk.lock().note(format!("process {id}: starts {call:?}"));
        let ended = process.death.run_until_cancelled(self.command(&process, call)).await;
        let errors = match ended {
            // A writer may have dropped the only partition.
            Some(Err(error)) if error.is(Kind::Usage) && error.message.contains("does not exist") => Vec::new(),
            Some(Err(error)) => vec![error.message],
            Some(Ok(errors)) => errors,
            None => vec!["killed".into()],
        };
        process.death.cancel();
        world.running.lock().remove(&id);
        world.disk.lock().note(format!("process {id}: ends {errors:?}"));
        // A request that timed out may still be on its way.
        sleep(Duration::from_millis(500)).await;
        world.disk.lock().ledger.process_ended(id);
        (process.requests(), errors)
    }

    async fn command(&self, process: &Arc<Process>, call: &Call) -> Result<Vec<String>> {
        let folder = format!("{TABLE}{}", if call.is_on_partition { PARTITIONS[0] } else { "" });
        let top = Location { store: Arc::new(MemoryStore::new(process)), folder };
        let state = call.has_other_state.then(|| top.at("elsewhere/"));
        if let Command::Work(_) | Command::Commit = call.command {
            return take_part(process, call.command, top).await;
        }
        let session = Session::new(Actor::of_new_run(process.clone()), Arc::new(|_| {}), process.signal.clone());
        let default = resources();
        let settings = Settings {
            layout: Layout {
                target_size: if self.rows_per_file > 10 { 2_000 } else { 1 << 20 },
                codec: Codec::None,
                ..default.layout.clone()
            },
            sort: column_list::parse("id").unwrap(),
            any_names: true,
            uses_marker: self.sabotage != Some(Sabotage::NoMarker),
            keep: if call.command == Command::CompactKeepingNone { Duration::ZERO } else { default.keep },
            max_group_size: if matches!(call.command, Command::CompactInGroups | Command::Plan) {
                1_500 + 30 * self.rows_per_file as u64
            } else {
                1 << 20
            },
            ..default
        };
        let resources = Resources::of(&settings, true)?;
        let folder = NamedFolder::new(&session, top, state, settings, resources);
        Ok(match call.command {
            Command::Plan => {
                let count = TaskCount { tasks: 2, task_size: None };
                let (summary, plan) = tasks::plan(TableSet::of_folder(folder, None), count).await?;
                process.world.plan.get_or_init(|| plan);
                summary.errors
            }
            Command::Recover => recover::recover(&folder).await?.errors,
            Command::Undo => undo::undo(&folder, None).await?.errors,
            Command::Clean => clean::clean(&folder, Some(Duration::ZERO)).await?.errors,
            _ => compact::execute(compact::plan(TableSet::of_folder(folder, None)).await?).await?.errors,
        })
    }

    /// Settles as a user would, with no more faults, and looks at what is left.
    async fn judge(&self, world: &Arc<World>) {
        let states: BTreeSet<_> = self.calls.iter().map(|call| call.has_other_state).collect();
        let mut id = 100;
        let mut for_each_state = async |command| {
            let mut errors = Vec::new();
            for &has_other_state in &states {
                id += 1;
                errors =
                    self.call(world, id, &Call { command, host: id % 2, has_other_state, ..Call::default() }).await.1;
            }
            // Under the first state, the second's swap may still have been open.
            // That withdrawn outputs are kept is said once, and is no failure to settle.
            errors.retain(|error| !error.contains("the only copy"));
            // Nor is a name that a writer has used again, for the user to look at.
            errors.retain(|error| !error.contains("it has other bytes now"));
            errors.into_iter().for_each(|error| world.disk.lock().fail(format!("{command:?} still fails: {error}")));
        };
        for_each_state(Command::Recover).await;
        world.disk.lock().check_exact();
        // A run that wakes after it was rolled back, stages more and then dies, is only cleared up when its journal expires.
        if self.calls.iter().all(|call| call.faults.len() < 2 && call.skew == 0) {
            check_litter(world, |key| key.contains("/staged/"));
        }
        if self.seed.is_multiple_of(4) {
            for_each_state(Command::Compact).await;
        }
        sleep(Duration::from_secs(40 * 86_400)).await;
        for_each_state(Command::Clean).await;
        world.disk.lock().check_exact();
        // Withdrawn outputs are the user's to delete.
        check_litter(world, |key| !key.starts_with(TABLE) && !key.contains("/withdrawn/"));
    }
}

fn resources() -> Settings {
    Settings { jobs: Some(1), spill_dir: Some(std::env::temp_dir()), ..Settings::default() }
}

async fn take_part(process: &Arc<Process>, command: Command, place: Location) -> Result<Vec<String>> {
    let Some(plan) = process.world.plan.get() else { return Ok(Vec::new()) };
    let session =
        Session::new(Actor::new(plan.run_id.clone(), process.clone()), Arc::new(|_| {}), process.signal.clone());
    let settings = plan.settings(resources())?;
    let resources = Resources::of(&settings, true)?;
    let state = plan.state.as_ref().map(|_| place.at("elsewhere/"));
    let set = TableSet::of_folder(NamedFolder::new(&session, place.at(TABLE), state, settings, resources), None);
    Ok(match command {
        Command::Work(task) => tasks::work(&set, plan, task).await?.errors,
        _ => tasks::commit(&set, plan, false).await?.errors,
    })
}

fn key_of(partition: &str, file: usize) -> String {
    format!("{TABLE}{partition}part-{file}.parquet")
}

fn check_litter(world: &World, is_litter: impl Fn(&str) -> bool) {
    let mut disk = world.disk.lock();
    let is_data = |key: &str| key.ends_with(".parquet") && is_visible(key) && marker::swap_of(key).is_none();
    let mut left = disk.keys_in("");
    left.retain(|key| !key.contains("/_lakepress-withdrawn-"));
    left.retain(|key| is_litter(key) || key.starts_with(TABLE) != is_data(key));
    left.extend(disk.uploads.keys().map(|(key, _)| format!("an open upload of {key}")));
    if !left.is_empty() {
        disk.fail(format!("litter: {left:?}"));
    }
}
