//! Shares out the machine: cores, memory and the spill disk.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use lakepress_core::error::{Error, Result};
use lakepress_core::spill::{self, SpillBuffer};
use lakepress_core::units::{GIB, MIB};
use lakepress_core::{heap, text};
use rayon::{ThreadPool, ThreadPoolBuilder};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::host;
use crate::config::Settings;
use crate::model::group::{Group, Limits};
use crate::store::parts;

/// Below this, the program and its buffers alone can pass the limit.
const LEAST_KEPT_MEMORY: u64 = 256 * MIB;
const MEMORY_PER_JOB: u64 = 64 * MIB;
/// A group's downloads, its spilled rows and its outputs can all be on the spill disk at once.
const SPILL_PER_INPUT_BYTE: u64 = 5;

/// This semaphore admits work in order of arrival, while the bytes in use stay within a total.
pub struct ByteSemaphore {
    permits: Semaphore,
    total: u64,
}

impl ByteSemaphore {
    const STEPS: u64 = 1 << 20;

    pub fn new(total: u64) -> Self {
        Self { permits: Semaphore::new(Self::STEPS as usize), total: total.max(1) }
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    /// Waits until `amount` bytes are free. A request for more than the total waits for the whole total.
    pub async fn take(&self, amount: u64) -> Option<SemaphorePermit<'_>> {
        let steps = (u128::from(amount.min(self.total)) * u128::from(Self::STEPS)).div_ceil(self.total.into());
        self.permits.acquire_many(steps as u32).await.ok()
    }
}

pub struct Resources {
    pub jobs: usize,
    pub pool: ThreadPool,
    /// This limits the memory for rows that are being rewritten.
    pub rewrite: ByteSemaphore,
    /// This limits the bytes that are being downloaded.
    pub transfers: ByteSemaphore,
    /// This limits the groups that are being fetched. Large ones take turns, so that the first can be rewritten
    /// meanwhile.
    pub fetches: ByteSemaphore,
    /// This limits the memory for the footers and names of the groups that are under way.
    pub bookkeeping: ByteSemaphore,
    pub spill: ByteSemaphore,
    /// This many bytes of the spill disk are set aside for files that planning has downloaded.
    pub cache_disk: u64,
    /// This limits the threads that parse footers and hash files.
    helpers: Semaphore,
    /// This many bytes of inputs and outputs may wait in memory and not on the spill disk. `buffer_left` counts the
    /// unused ones.
    pub buffer_bytes: u64,
    pub buffer_left: Arc<AtomicU64>,
    /// The listings and plans of this many files may be held from planning until they are executed.
    pub max_entries: usize,
    /// This is the part of `max_entries` that no plan holds yet.
    pub entries_left: AtomicUsize,
    limits: Limits,
    pub spill_dir: PathBuf,
    pub notices: Vec<String>,
}

/// The pool lets tables share one `Resources` if their settings for memory, jobs and the spill folder are the same.
pub struct ResourcePool {
    is_remote: bool,
    /// This is true if the whole call is a dry run, and not only one table.
    is_dry_run: bool,
    made: Vec<(Settings, Arc<Resources>)>,
}

impl ResourcePool {
    pub fn new(is_remote: bool, is_dry_run: bool) -> Self {
        Self { is_remote, is_dry_run, made: Vec::new() }
    }

    pub fn of(&mut self, settings: &Settings) -> Result<Arc<Resources>> {
        let is_same = |other: &Settings| {
            (other.memory, other.jobs, &other.spill_dir) == (settings.memory, settings.jobs, &settings.spill_dir)
        };
        if let Some((_, resources)) = self.made.iter().find(|(other, _)| is_same(other)) {
            return Ok(resources.clone());
        }
        let resources = Arc::new(Resources::new(settings, self.is_remote, self.is_dry_run)?);
        self.made.push((settings.clone(), resources.clone()));
        Ok(resources)
    }
}

impl Resources {
    /// Shares out the machine for tables that have it to themselves.
    pub fn of(settings: &Settings, is_remote: bool) -> Result<Arc<Self>> {
        Self::new(settings, is_remote, settings.dry_run).map(Arc::new)
    }

    fn new(settings: &Settings, is_remote: bool, is_dry_run: bool) -> Result<Self> {
        let mut notices = Vec::new();
        let machine = host::memory("/".as_ref());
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
        let spill_dir = settings.spill_dir.clone().unwrap_or_else(host::default_spill_dir);
        let (mut room, is_in_ram) = host::room_in(&spill_dir);
        if is_in_ram {
            room = room.min(memory / 2);
            memory -= room;
            notices.push(format!(
                "the spill folder {} is in RAM, so it takes {} of --memory; name one on disk with --spill-dir",
                spill_dir.display(),
                text::bytes(room)
            ));
        }

        // A plan reuses little of what it frees, so holding on to those pages gains it nothing.
        heap::set_limit(if is_dry_run { memory.min(LEAST_KEPT_MEMORY) } else { memory });
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let jobs = settings.jobs.unwrap_or(cores).min((memory / MEMORY_PER_JOB).max(2) as usize);
        let transfers = (memory / 32).min(64 * MIB);
        let bookkeeping = memory / 16;
        let buffer_bytes = memory / 6;
        let plans = memory / 32;
        // The program itself, and what the allocator holds but has not handed out.
        let overhead = 40 * MIB + memory / 16 + if is_remote { parts::BUFFER_BYTES } else { 0 };
        let rewrite = memory.saturating_sub(overhead + transfers + bookkeeping + buffer_bytes + plans).max(memory / 4);
        let pool = ThreadPoolBuilder::new().num_threads(jobs).thread_name(|index| format!("rewrite-{index}")).build();
        let cache_disk = if is_remote { (room / 32).min(2 * GIB) } else { 0 };
        let max_entries = (plans / 400).max(100_000) as usize;
        Ok(Self {
            jobs,
            pool: pool.map_err(|cause| Error::failed(format!("cannot start {jobs} threads: {cause}; lower --jobs")))?,
            rewrite: ByteSemaphore::new(rewrite),
            transfers: ByteSemaphore::new(transfers),
            fetches: ByteSemaphore::new(512 * MIB),
            bookkeeping: ByteSemaphore::new(bookkeeping),
            spill: ByteSemaphore::new(room - cache_disk),
            cache_disk,
            helpers: Semaphore::new(jobs),
            buffer_bytes,
            buffer_left: Arc::new(buffer_bytes.into()),
            max_entries,
            entries_left: max_entries.into(),
            // A group too small to need the disk is allowed however full that is.
            limits: Limits {
                bytes: (room / SPILL_PER_INPUT_BYTE).max(buffer_bytes / 2),
                bookkeeping: (memory / 3).max(32 * MIB),
            },
            spill_dir,
            notices,
        })
    }

    pub fn limits(&self, settings: &Settings) -> Limits {
        Limits { bytes: self.limits.bytes.min(settings.group_limit()), ..self.limits }
    }

    /// Returns the most bytes that one decoded page may take.
    pub fn page_limit(&self) -> usize {
        lakepress_rewrite::format::page::limit(self.rewrite.total())
    }

    /// Fails unless a group can put this much on the spill disk.
    pub fn check_spill(&self, needed: u64) -> Result<()> {
        if needed > self.spill.total() {
            let needed = text::bytes(needed);
            let free = text::bytes(self.spill.total());
            return Err(Error::usage(format!(
                "a group may need {needed} in {}, which has {free}; name a larger --spill-dir, or lower --max-group-size",
                self.spill_dir.display()
            )));
        }
        if needed > 0 {
            spill::nameless_file(&self.spill_dir).map_err(|error| Error::usage(error.message))?;
        }
        Ok(())
    }

    /// Returns the memory for a group's rows. Footers and names that exceed their own share are taken out of it.
    pub fn for_rows(&self, group: &Group) -> u64 {
        let rewrite = self.rewrite.total();
        let bookkeeping = group.bookkeeping();
        rewrite.saturating_sub(bookkeeping.saturating_sub(self.bookkeeping.total())).max(rewrite / 4)
    }

    /// Runs work on a thread of its own, with no more of those at once than there are jobs.
    pub async fn run_blocking<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        let _turn = self.helpers.acquire().await;
        Ok(tokio::task::spawn_blocking(work).await?)
    }

    pub fn spill_buffer(&self) -> SpillBuffer {
        SpillBuffer::sharing(self.buffer_left.clone(), &self.spill_dir)
    }
}
