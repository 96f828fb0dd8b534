//! Shares out the machine: cores, memory and the spill disk.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use rayon::{ThreadPool, ThreadPoolBuilder};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::config::Settings;
use crate::config::units::{GIB, MIB};
use crate::error::{Error, Result};
use crate::heap;
use crate::model::text;
use crate::plan::Limits;
use crate::scratch::Shelf;
use crate::store::parts;

/// Below this, the program and its buffers alone can pass the limit.
const LEAST_KEPT_MEMORY: u64 = 256 * MIB;
const MEMORY_PER_JOB: u64 = 64 * MIB;
/// A group's downloads, its spilled rows and its outputs can all be on the spill disk at once.
const SPILL_PER_INPUT_BYTE: u64 = 5;

/// Lets work through, in turn, while the amounts in use stay within a total.
pub struct Gate {
    permits: Semaphore,
    total: u64,
}

impl Gate {
    const STEPS: u64 = 1 << 20;

    pub fn new(total: u64) -> Self {
        Self { permits: Semaphore::new(Self::STEPS as usize), total: total.max(1) }
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    /// More than the total waits for all of it.
    pub async fn take(&self, amount: u64) -> Option<SemaphorePermit<'_>> {
        let steps = (u128::from(amount.min(self.total)) * u128::from(Self::STEPS)).div_ceil(self.total.into());
        self.permits.acquire_many(steps as u32).await.ok()
    }
}

pub struct Budget {
    pub jobs: usize,
    pub pool: ThreadPool,
    /// For rows that are being rewritten.
    pub rewrite: Gate,
    /// For bytes on their way in.
    pub transfers: Gate,
    /// For the footers and names of the groups that are under way.
    pub bookkeeping: Gate,
    pub spill: Gate,
    /// How many bytes of inputs and outputs may wait in memory, and not on the spill disk; and what is left of those.
    pub shelf_bytes: u64,
    pub shelf_left: Arc<AtomicU64>,
    /// How many files' listings and plans may be held from planning until their turn.
    pub max_entries: usize,
    /// What the plans that are held leave of those.
    pub entries_left: AtomicUsize,
    limits: Limits,
    pub spill_dir: PathBuf,
    pub notices: Vec<String>,
}

/// Tables that are given the same resources share them.
pub struct Budgets {
    is_remote: bool,
    made: Vec<(Settings, Arc<Budget>)>,
}

impl Budgets {
    pub fn new(is_remote: bool) -> Self {
        Self { is_remote, made: Vec::new() }
    }

    pub fn of(&mut self, settings: &Settings) -> Result<Arc<Budget>> {
        let is_same = |other: &Settings| {
            (other.memory, other.jobs, &other.spill_dir) == (settings.memory, settings.jobs, &settings.spill_dir)
        };
        if let Some((_, budget)) = self.made.iter().find(|(other, _)| is_same(other)) {
            return Ok(budget.clone());
        }
        let budget = Arc::new(Budget::new(settings, self.is_remote)?);
        self.made.push((settings.clone(), budget.clone()));
        Ok(budget)
    }
}

impl Budget {
    fn new(settings: &Settings, is_remote: bool) -> Result<Self> {
        let mut notices = Vec::new();
        let machine = machine_memory();
        let mut memory = settings.memory.unwrap_or(machine.map_or(2 * GIB, |machine| (machine / 2).min(2 * GIB)));
        if let Some(machine) = machine.filter(|machine| memory > *machine) {
            notices.push(format!(
                "--memory is more than the {} that this machine or container has; that is used instead",
                text::bytes(machine)
            ));
            memory = machine;
        }
        if memory < LEAST_KEPT_MEMORY {
            notices.push(format!(
                "with less than {} of memory, the process may use more than it was given",
                text::bytes(LEAST_KEPT_MEMORY)
            ));
        }
        let spill_dir = settings.spill_dir.clone().unwrap_or_else(default_spill_dir);
        let (mut room, is_in_ram) = room_in(&spill_dir);
        if is_in_ram {
            room = room.min(memory / 2);
            memory -= room;
            notices.push(format!(
                "the spill folder {} is in RAM, so it takes {} of --memory; name one on disk with --spill-dir",
                spill_dir.display(),
                text::bytes(room)
            ));
        }

        heap::set_limit(memory);
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let jobs = settings.jobs.unwrap_or(cores).min((memory / MEMORY_PER_JOB).max(2) as usize);
        let (transfers, bookkeeping, shelf_bytes, plans) =
            ((memory / 32).min(64 * MIB), memory / 8, memory / 6, memory / 32);
        // The program itself, and what the allocator holds but has not handed out.
        let overhead = 40 * MIB + memory / 16 + if is_remote { parts::BUFFER_BYTES } else { 0 };
        let rewrite =
            memory.saturating_sub(overhead + transfers + bookkeeping / 2 + shelf_bytes + plans).max(memory / 4);
        let pool = ThreadPoolBuilder::new().num_threads(jobs).thread_name(|index| format!("rewrite-{index}")).build();
        let max_entries = (plans / 400).max(100_000) as usize;
        Ok(Self {
            jobs,
            pool: pool.map_err(|cause| Error::failed(format!("cannot start {jobs} threads: {cause}; lower --jobs")))?,
            rewrite: Gate::new(rewrite),
            transfers: Gate::new(transfers),
            bookkeeping: Gate::new(bookkeeping),
            spill: Gate::new(room),
            shelf_bytes,
            shelf_left: Arc::new(shelf_bytes.into()),
            max_entries,
            entries_left: max_entries.into(),
            // A group too small to need the disk is allowed however full that is.
            limits: Limits {
                bytes: (room / SPILL_PER_INPUT_BYTE).max(shelf_bytes / 2),
                bookkeeping: (memory / 5).max(32 * MIB),
            },
            spill_dir,
            notices,
        })
    }

    pub fn limits(&self, settings: &Settings) -> Limits {
        Limits { bytes: self.limits.bytes.min(settings.group_limit()), ..self.limits }
    }

    pub fn shelf(&self) -> Shelf {
        Shelf::sharing(self.shelf_left.clone(), &self.spill_dir)
    }
}

/// The machine's memory, or the limit of the tightest control group above this process.
fn machine_memory() -> Option<u64> {
    let read = |path: &Path| std::fs::read_to_string(path).ok();
    let total = read("/proc/meminfo".as_ref())?.split_whitespace().nth(1)?.parse::<u64>().ok()? << 10;
    let groups = read("/proc/self/cgroup".as_ref()).unwrap_or_default();
    let limits = groups.lines().filter_map(|line| match line.splitn(3, ':').collect::<Vec<_>>()[..] {
        [_, "", path] => Some((format!("/sys/fs/cgroup{path}"), "memory.max")),
        [_, controllers, path] if controllers.split(',').any(|name| name == "memory") => {
            Some((format!("/sys/fs/cgroup/memory{path}"), "memory.limit_in_bytes"))
        }
        _ => None,
    });
    let tightest = |(group, file): (String, &str)| {
        Path::new(&group).ancestors().filter_map(|folder| read(&folder.join(file))?.trim().parse().ok()).min()
    };
    limits.filter_map(tightest).chain([total]).min()
}

fn nearest_existing(path: &Path) -> &Path {
    path.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."))
}

/// The user's cache folder, which is on disk more often than `/tmp` is; else `TMPDIR`.
fn default_spill_dir() -> PathBuf {
    let variable = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let cache =
        variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME").filter(|home| home.is_dir())?.join(".cache")));
    let is_writable = |folder: &PathBuf| {
        nearest_existing(folder).is_dir()
            && rustix::fs::access(nearest_existing(folder), rustix::fs::Access::WRITE_OK).is_ok()
    };
    cache.map(|cache| cache.join("lakepress")).filter(is_writable).unwrap_or_else(std::env::temp_dir)
}

/// The free bytes where a folder is or would be, and whether they are RAM.
fn room_in(folder: &Path) -> (u64, bool) {
    const TMPFS: u64 = 0x0102_1994;
    const RAMFS: u64 = 0x8584_58f6;
    let Ok(status) = rustix::fs::statfs(nearest_existing(folder)) else { return (0, false) };
    (status.f_bavail.saturating_mul(status.f_bsize as u64), matches!(status.f_type as u64, TMPFS | RAMFS))
}
