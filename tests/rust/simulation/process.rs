//! One simulated process: its clock, and the faults that befall its requests.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};
use std::thread::ThreadId;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use lakepress_core::error::{Error, Result};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::disk::{Disk, Flavour};
use crate::commands::tasks::Plan;
use crate::runtime::machine::{self, Machine};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    CrashBefore,
    CrashAfter,
    FailBefore,
    /// The store acts, and its answer is lost.
    FailAfter,
    /// The request times out, and takes effect a moment later.
    FailEarly,
    /// The whole process freezes for this many seconds.
    StallBefore(u64),
    StallAfter(u64),
    /// Every request fails for this many seconds.
    Outage(u64),
    Signal,
}

pub const FAULTS: [Fault; 9] = [
    Fault::CrashBefore,
    Fault::CrashAfter,
    Fault::FailBefore,
    Fault::FailAfter,
    Fault::FailEarly,
    Fault::StallBefore(200),
    Fault::StallAfter(200),
    Fault::Outage(30),
    Fault::Signal,
];

/// A step of the protocol that is made to do nothing, to show that the simulation notices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// A journal record replaces the one that is there.
    Unfenced,
    /// Step 6 sees the inputs as they were before it published.
    StaleListing,
    /// A roll back leaves staged outputs as they are.
    StagedStays,
    /// A delete checks nothing, on a store that could.
    BlindDelete,
    /// A swap has no marker.
    NoMarker,
}

/// When a turn was asked for, by whom, after what delay, and the one granted.
type Asking = (u64, String, u64, Arc<OnceLock<u64>>);

/// Is called after each request that has taken effect, with the process that made it and its label.
pub type Watcher = Box<dyn Fn(&mut Disk, u32, &str) + Send + Sync>;

/// What all the processes of a schedule share.
pub struct World {
    pub disk: Mutex<Disk>,
    pub running: Mutex<BTreeSet<u32>>,
    pub sabotage: Option<Sabotage>,
    pub plan: OnceLock<Plan>,
    /// This takes the place of the checks on a plain table's rows.
    pub watcher: OnceLock<Watcher>,
    thread: ThreadId,
    asking: Mutex<Vec<Asking>>,
}

impl World {
    pub fn new(flavour: Flavour, sabotage: Option<Sabotage>) -> Arc<Self> {
        let thread = std::thread::current().id();
        Arc::new(Self {
            disk: Mutex::new(Disk::new(flavour)),
            running: Mutex::default(),
            sabotage,
            plan: OnceLock::new(),
            watcher: OnceLock::new(),
            thread,
            asking: Mutex::default(),
        })
    }

    /// Waits for a millisecond of its own, at least `delay` from now.
    ///
    /// Threads finish in any order, but time moves on only when all are idle. So those who asked in
    /// one millisecond are served in the next, by their names.
    pub async fn turn(&self, name: String, delay: u64) {
        let granted = Arc::new(OnceLock::new());
        let asked = self.disk.lock().millis();
        self.asking.lock().push((asked, name, delay, granted.clone()));
        sleep(Duration::from_millis(1)).await;
        let wait = {
            let mut disk = self.disk.lock();
            let mut asking = self.asking.lock();
            let now = disk.millis();
            asking.sort_by(|a, b| (a.0, &a.1).cmp(&(b.0, &b.1)));
            for (.., delay, granted) in asking.extract_if(.., |entry| entry.0 < now) {
                granted.set((now + delay.max(1)..).find(|turn| disk.turns.insert(*turn)).unwrap()).unwrap();
            }
            granted.get().unwrap() - now
        };
        sleep(Duration::from_millis(wait)).await;
    }
}

struct Health {
    requests: usize,
    frozen_until: Instant,
    cut_off_until: Instant,
}

pub struct Process {
    pub world: Arc<World>,
    pub id: u32,
    pub host: u32,
    /// How many seconds its clock is ahead.
    pub skew: i64,
    /// By the number of the request.
    pub faults: BTreeMap<usize, Fault>,
    pub death: CancellationToken,
    pub signal: CancellationToken,
    seed: u64,
    health: Mutex<Health>,
}

impl Process {
    pub fn new(world: &Arc<World>, id: u32, seed: u64) -> Self {
        let now = Instant::now();
        let health = Health { requests: 0, frozen_until: now, cut_off_until: now };
        world.running.lock().insert(id);
        Self {
            world: world.clone(),
            id,
            host: 0,
            skew: 0,
            faults: BTreeMap::new(),
            death: CancellationToken::new(),
            signal: CancellationToken::new(),
            seed,
            health: Mutex::new(health),
        }
    }

    pub fn requests(&self) -> usize {
        self.health.lock().requests
    }

    /// Returns once the process is running again, which after a crash is never.
    async fn awake(&self, name: &str) {
        let frozen_until = || Some(self.health.lock().frozen_until).filter(|until| *until > Instant::now());
        while let Some(until) = frozen_until() {
            sleep_until(until).await;
            self.world.turn(name.into(), 1).await;
        }
        if self.death.is_cancelled() {
            std::future::pending::<()>().await;
        }
    }

    /// Makes one request, which takes time, and may meet a fault.
    pub async fn request<T: Send + 'static>(
        &self,
        label: String,
        effect: impl FnOnce(&mut Disk) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let world = self.world.clone();
        let id = self.id;
        // Simulated time stands still while another thread works, so that one cannot wait.
        if std::thread::current().id() != world.thread {
            return effect(&mut world.disk.lock());
        }
        let name = format!("{id} {label}");
        let latency = 1 + xxh3_64_with_seed(name.as_bytes(), self.seed ^ world.disk.lock().millis()) % 18;
        world.turn(name.clone(), latency).await;
        self.awake(&name).await;
        let (number, is_cut_off) = {
            let mut health = self.health.lock();
            health.requests += 1;
            (health.requests - 1, health.cut_off_until > Instant::now())
        };
        let fault = self.faults.get(&number).copied();
        if let Some(fault) = fault {
            world.disk.lock().note(format!("process {id}: {fault:?} at request {number}, {label}"));
        }
        let is_read = ["list", "read", "look"].iter().any(|verb| label.starts_with(verb));
        // An upload that opens behind a roll back is left to the bucket's lifecycle rule.
        let may_be_late = !is_read && !label.starts_with("stage");
        let act = move || {
            let mut disk = world.disk.lock();
            let result = effect(&mut disk);
            let refusal = result.as_ref().err().map(|error| format!(": {:?}", error.kind)).unwrap_or_default();
            disk.note(format!("process {id}: {label}{refusal}"));
            if let Some(watcher) = world.watcher.get() {
                watcher(&mut disk, id, &label);
            } else if !is_read {
                disk.check_none_lost();
                disk.note_moment();
            }
            result
        };
        let failure = Err(Error::failed("injected failure"));
        let after = |seconds| Instant::now() + Duration::from_secs(seconds);
        match fault {
            Some(Fault::CrashBefore) => self.death.cancel(),
            Some(Fault::StallBefore(seconds)) => self.health.lock().frozen_until = after(seconds),
            Some(Fault::Signal) => self.signal.cancel(),
            Some(Fault::FailEarly) if may_be_late => {
                let world = self.world.clone();
                tokio::spawn(async move {
                    world.turn(name, latency * latency).await;
                    drop(act());
                });
                return failure;
            }
            Some(Fault::FailBefore | Fault::FailEarly) => return failure,
            Some(Fault::Outage(seconds)) => {
                self.health.lock().cut_off_until = after(seconds);
                return failure;
            }
            _ if is_cut_off => return failure,
            _ => {}
        }
        self.awake(&name).await;
        let result = act();
        match fault {
            Some(Fault::CrashAfter) => self.death.cancel(),
            Some(Fault::StallAfter(seconds)) => self.health.lock().frozen_until = after(seconds),
            Some(Fault::FailAfter) => return failure,
            _ => {}
        }
        self.awake(&name).await;
        result
    }
}

impl Machine for Process {
    fn now(&self) -> Timestamp {
        self.world.disk.lock().now() + SignedDuration::from_secs(self.skew)
    }

    fn process(&self) -> machine::Process {
        machine::Process { host: self.host.to_string(), scope: "boot".into(), pid: self.id, started: 0 }
    }

    fn is_alive(&self, process: &machine::Process) -> Option<bool> {
        (process.host == self.host.to_string()).then(|| self.world.running.lock().contains(&process.pid))
    }
}
