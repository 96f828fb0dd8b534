//! Plays a schedule of writes, vacuums, rivals and faults against the real vacuum, and judges it by the model.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures::future::join_all;
use jiff::SignedDuration;
use lakepress_core::error::{Error, Result};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::lake::{BUCKET, Counts, DAY, HOUR, Lake, ROOT, STREAM, Vacuum};
use super::model::{Model, Scene, Shared, Write};
use super::watched::{Sabotage, Watched};
use crate::commands::vacuum::delete;
use crate::config::vacuum::VacuumSettings;
use crate::runtime::actor::Actor;
use crate::store::Location;
use crate::table::history::garbage::Garbage;
use crate::table::state::State;
use crate::tests::random_table::pick;
use crate::tests::simulation::disk::{Disk, Flavour};
use crate::tests::simulation::process::{FAULTS, Fault, Process, World};
use crate::tests::simulation::store::MemoryStore;

const PAGE: usize = 16;
/// This is longer than any retention of a schedule, and than the life of a plan.
const LONG_AFTER: i64 = 45 * DAY;
const LAST_VACUUM: u32 = 99;

/// One run of `vacuum`.
#[derive(Clone, Debug, Default)]
pub struct Call {
    /// Milliseconds from the end of the round's history.
    pub at: u64,
    pub retain: Option<i64>,
    pub orphan_age: Option<i64>,
    pub retires_writers: bool,
    /// How far its clock is ahead of the store's.
    pub skew: i64,
    pub faults: Vec<(usize, Fault)>,
}

/// Some days of a table's life, and the vacuums at their end.
#[derive(Clone, Debug, Default)]
pub struct Round {
    /// Each write has its choice, and the time that passes after it.
    pub history: Vec<(Write, usize, i64)>,
    pub calls: Vec<Call>,
    /// Each of these writes, with its choice, comes right after so many steps of the vacuums.
    pub rivals: Vec<(Write, usize, usize)>,
    /// The steps count only once a vacuum has found its garbage, since the narrowest races come just after that.
    pub has_late_rivals: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Schedule {
    pub seed: u64,
    pub variant: usize,
    pub sabotage: Option<Sabotage>,
    pub rounds: Vec<Round>,
}

pub struct Played {
    pub violation: Option<String>,
    /// How many requests the first call has made, and how many steps all calls of the first round.
    pub requests: usize,
    pub steps: usize,
    pub counts: Counts,
    pub trace: Vec<String>,
}

impl Call {
    fn random(random: &mut Rng) -> Self {
        let faults = 0..pick(random, &[0, 0, 1, 1, 1, 2]);
        Self {
            at: 0,
            retain: pick(random, &[None, None, None, Some(0), Some(HOUR), Some(2 * DAY), Some(12 * DAY)]),
            orphan_age: pick(random, &[None, Some(DAY)]),
            retires_writers: random.u32(..4) == 0,
            skew: pick(random, &[0, 0, 0, 4 * DAY, 40 * DAY, -2 * DAY]),
            faults: faults.map(|_| (random.usize(..45), pick(random, &FAULTS))).collect(),
        }
    }
}

impl Round {
    fn random<M: Model>(random: &mut Rng, most_writes: usize) -> Self {
        let pauses = [0, 0, 2 * HOUR, 2 * HOUR, 20 * HOUR, 2 * DAY, 4 * DAY, 8 * DAY, 13 * DAY];
        let write = |random: &mut Rng| (pick(random, M::WRITES), random.usize(..8), pick(random, &pauses));
        let has_late_rivals = random.bool();
        let steps = if has_late_rivals { 6 } else { 24 };
        let rival =
            |random: &mut Rng| (pick(random, M::RIVALS), pick(random, &[0, 0, 1, 2, 3]), random.usize(1..steps));
        let mut calls = vec![Call::random(random)];
        if random.u32(..6) == 0 {
            // The second starts at once, or while the first may be stalled.
            calls.push(Call { at: pick(random, &[0, 0, 2_000]) + random.u64(..250), ..Call::random(random) });
        }
        Self {
            history: (0..random.usize(2..=most_writes)).map(|_| write(random)).collect(),
            calls,
            rivals: (0..random.usize(..4)).map(|_| rival(random)).collect(),
            has_late_rivals,
        }
    }
}

impl Schedule {
    pub fn random<M: Model>(seed: u64) -> Self {
        let random = &mut Rng::with_seed(seed);
        let mut rounds = vec![Round::random::<M>(random, 8)];
        if random.u32(..8) == 0 {
            rounds.push(Round::random::<M>(random, 3));
        }
        Self { seed, variant: random.usize(..1 << 16), sabotage: None, rounds }
    }

    pub fn play<M: Model>(&self) -> Played {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_time().start_paused(true).max_blocking_threads(1).build().unwrap();
        // Run ids and tokens come from this thread's generator.
        fastrand::seed(self.seed);
        runtime.block_on(async {
            let stage = Stage::<M>::new(self);
            let mut first = None;
            for (number, round) in (0..).zip(&self.rounds) {
                first.get_or_insert(stage.play(number, round).await);
            }
            stage.vacuum_long_after().await;
            let (requests, steps) = first.unwrap();
            let mut disk = stage.world.disk.lock();
            Played {
                violation: disk.ledger.violation.take(),
                requests,
                steps,
                counts: std::mem::take(&mut stage.scene.lock().lake.counts),
                trace: std::mem::take(&mut disk.trace),
            }
        })
    }
}

/// The rivals of a round that have yet to write, and the steps that its vacuums have made.
#[derive(Default)]
struct Rivals {
    waiting: Vec<(Write, usize, usize)>,
    steps: usize,
    wait_for_garbage: bool,
}

/// A schedule while it is played.
struct Stage<'a, M> {
    schedule: &'a Schedule,
    world: Arc<World>,
    scene: Shared<M>,
    rivals: Arc<Mutex<Rivals>>,
}

fn duration(millis: i64) -> Duration {
    Duration::from_millis(millis as u64)
}

/// Judges a request that has just taken effect, and lets the rivals write whose turn has come.
fn watch<M: Model>(scene: &mut Scene<M>, rivals: &mut Rivals, disk: &mut Disk, vacuum: u32, label: &str) {
    if let Some(key) = label.strip_prefix("remove ") {
        scene.check_deletion(disk, vacuum, key);
    }
    // A manifest or a list never changes, so it is all the same whether a rival comes before or after one is read.
    if rivals.wait_for_garbage || (label.starts_with("read ") && label.ends_with(".avro")) {
        return;
    }
    rivals.steps += 1;
    for (write, choice, _) in rivals.waiting.extract_if(.., |(.., step)| *step == rivals.steps) {
        scene.lake.count("a rival writes during a vacuum");
        scene.write(disk, write, choice);
        scene.check_whole(disk);
    }
}

impl<'a, M: Model> Stage<'a, M> {
    fn new(schedule: &'a Schedule) -> Self {
        let world = World::new(Flavour::Conditional, None);
        let mut lake = Lake::new(!schedule.seed, &mut world.disk.lock());
        let table = M::create(&mut lake, &mut world.disk.lock(), schedule.variant);
        let stage =
            Self { schedule, world, scene: Arc::new(Mutex::new(Scene { lake, table })), rivals: Arc::default() };
        let (scene, rivals) = (stage.scene.clone(), stage.rivals.clone());
        let lie = (schedule.sabotage == Some(Sabotage::LyingClock)).then(|| schedule.rounds[0].calls[0].skew);
        stage.world.watcher.get_or_init(|| {
            Box::new(move |disk, vacuum, label| {
                if let Some((lie, key)) = lie.zip(label.strip_prefix("create ").filter(|key| key.ends_with(".tmp"))) {
                    disk.objects.get_mut(key).unwrap().modified += SignedDuration::from_millis(lie);
                }
                watch(&mut scene.lock(), &mut rivals.lock(), disk, vacuum, label);
            })
        });
        stage
    }

    fn with<T>(&self, act: impl FnOnce(&mut Scene<M>, &mut Disk) -> T) -> T {
        let mut disk = self.world.disk.lock();
        act(&mut self.scene.lock(), &mut disk)
    }

    /// Returns the number of the first call's requests, and of all calls' steps.
    async fn play(&self, number: u32, round: &Round) -> (usize, usize) {
        for &(write, choice, pause) in &round.history {
            self.with(|scene, disk| scene.write(disk, write, choice));
            sleep(duration(pause + 1_000)).await;
        }
        *self.rivals.lock() =
            Rivals { waiting: round.rivals.clone(), steps: 0, wait_for_garbage: round.has_late_rivals };
        let ends = join_all((10 * number..).zip(&round.calls).map(|(id, call)| self.call(id, call))).await;
        let Rivals { waiting, steps, .. } = std::mem::take(&mut *self.rivals.lock());
        self.with(|scene, disk| {
            waiting.into_iter().for_each(|(write, choice, _)| scene.write(disk, write, choice));
            scene.check_whole(disk);
        });
        (ends[0].0, steps)
    }

    /// Checks that a vacuum with no faults and no rivals clears up whatever the others have left.
    async fn vacuum_long_after(&self) {
        // The metadata file of a failed Iceberg commit looks like a fork, and stops a vacuum, until a commit follows it.
        self.with(|scene, disk| scene.write(disk, Write::Append, 0));
        sleep(duration(LONG_AFTER)).await;
        let lasting = self.with(|scene, disk| scene.table.lasting(disk));
        let (_, result) = self.call(LAST_VACUUM, &Call { retires_writers: true, ..Call::default() }).await;
        self.with(|scene, disk| {
            if let Err(error) = result {
                scene.lake.fail(disk, format!("the last vacuum fails: {error}"));
            }
            scene.check_whole(disk);
            // Its own commit may have added a metadata file.
            let own = scene.table.needed().into_iter().filter(|key| key.ends_with(".metadata.json"));
            scene.check_no_garbage(disk, &own.map(str::to_owned).chain(lasting).collect());
        });
    }

    /// Returns the number of the call's requests, and its result.
    async fn call(&self, id: u32, call: &Call) -> (usize, Result<()>) {
        self.world.turn(id.to_string(), call.at).await;
        let mut process = Process::new(&self.world, id, self.schedule.seed ^ u64::from(id) << 48);
        process.skew = call.skew / 1_000;
        process.faults = call.faults.iter().copied().collect();
        let process = Arc::new(process);
        self.with(|Scene { lake, .. }, disk| {
            disk.note(format!("process {id}: starts"));
            lake.give_up(disk);
            lake.start_vacuum(
                id,
                Vacuum { retain: call.retain, retires_writers: call.retires_writers, ..Vacuum::default() },
            );
        });
        let ended = process.death.run_until_cancelled(self.vacuum(&process, call)).await;
        let outcome = match &ended {
            Some(Ok(())) => "a vacuum succeeds",
            Some(Err(_)) => "a vacuum fails",
            None => "a vacuum crashes",
        };
        let result = ended.unwrap_or_else(|| Err(Error::failed("killed")));
        process.death.cancel();
        self.with(|_, disk| disk.note(format!("process {id}: ends {result:?}")));
        // A request that timed out may still be on its way.
        sleep(Duration::from_millis(500)).await;
        self.with(|Scene { lake, table }, disk| {
            table.vacuum_ended(lake, disk, id, result.is_ok());
            let has_met_another = lake.vacuums.remove(&id).unwrap().has_met_another;
            if id != LAST_VACUUM {
                lake.count(outcome);
            }
            if has_met_another {
                lake.count("a vacuum meets another");
            }
        });
        (process.requests(), result)
    }

    async fn vacuum(&self, process: &Arc<Process>, call: &Call) -> Result<()> {
        let id = process.id;
        let mut store = MemoryStore::new(process);
        store.url = BUCKET;
        store.paging = (ROOT, PAGE);
        let root = Location { store: Arc::new(store), folder: ROOT.into() };
        let folder = root.at(self.scene.lock().lake.state);
        let state = State { folder, actor: Arc::new(Actor::of_new_run(process.clone())), plain_root: None };
        let settings = VacuumSettings {
            retain: call.retain.map(duration),
            force: true,
            orphan_age: call.orphan_age.map(duration),
            retired_writers: Vec::from_iter(call.retires_writers.then(|| STREAM.into())),
        };
        let scene = self.scene.clone();
        let history = Watched {
            history: M::open(&self.scene, process, &root).await?,
            sabotage: self.schedule.sabotage.filter(|_| id != LAST_VACUUM),
            on_proof: Box::new(move || scene.lock().lake.vacuum(id).is_proving = true),
            is_past_expiry: false,
        };
        let garbage = Garbage::find(Box::new(history), state, &settings, &Default::default(), true).await?;
        self.scene.lock().lake.note_garbage_found(id);
        self.rivals.lock().wait_for_garbage = false;
        delete::run(garbage, &process.signal).await.1
    }
}
