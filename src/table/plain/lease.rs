//! A lease lets one run at a time work in a partition. The tasks of a plan count as one run.
//!
//! A lease only saves wasted work. That no row is lost or doubled never rests on it, or on clocks:
//! the journal's create-if-absent records are the fence.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;
use lakepress_core::error::{Error, Kind, Result, optional};
use lakepress_core::file::Entry;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::PlainTable;
use crate::runtime::actor::Actor;
use crate::runtime::machine::Process;
use crate::store::{Location, Read};

const FORMAT_VERSION: u32 = 1;
pub const TERM: Duration = Duration::from_secs(60);
pub const HEARTBEAT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Record {
    format_version: u32,
    run: String,
    token: String,
    process: Process,
    renewed: Timestamp,
}

/// This describes another run that holds a lease.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holder {
    pub description: String,
    /// This time changes with every heartbeat.
    pub renewed: Timestamp,
    /// This is true if the holder's process is known to be running.
    pub is_alive: bool,
}

/// One partition's lease consists of numbered files. The highest counts; a heartbeat or a takeover creates the next.
/// None is ever overwritten, which a bucket's policy may forbid.
#[derive(Clone)]
pub struct Leases {
    folder: Location,
    actor: Arc<Actor>,
    /// This starts the names of our files. Tasks that share a lease each have a series of their own.
    series: String,
}

pub enum Acquired {
    Held(Lease),
    Busy(Holder),
}

pub struct Lease {
    leases: Leases,
    /// No other run will take the lease before this time. It is `None` once the lease is lost.
    valid_until: Arc<Mutex<Option<Timestamp>>>,
    /// The task returns the numbers that may be ours. Dropping the guard stops it.
    heartbeat: (JoinHandle<RangeInclusive<u64>>, DropGuard),
}

fn number_in(series: &str, file: &Entry) -> Option<u64> {
    file.name.strip_prefix(series)?.strip_suffix(".json")?.parse().ok()
}

/// Returns the files that can hold the lease: those of tasks, and the highest of the rest.
fn current_files(files: &[Arc<Entry>]) -> Vec<&Arc<Entry>> {
    let highest = files.iter().filter_map(|file| number_in("", file)).max();
    files.iter().filter(|file| number_in("", file).is_none_or(|number| Some(number) == highest)).collect()
}

impl Leases {
    pub fn new(table: &PlainTable, partition_id: &str) -> Self {
        let folder = table.state.at(table.state.key(&format!("leases/{partition_id}/")));
        Self { folder, actor: table.actor.clone(), series: String::new() }
    }

    /// Returns a lease that is shared with the other tasks of the actor's run.
    pub fn shared(table: &PlainTable, partition_id: &str) -> Self {
        Self { series: format!("{}.{}.", table.actor.run_id, table.actor.token), ..Self::new(table, partition_id) }
    }

    fn name(&self, number: u64) -> String {
        format!("{}{number}.json", self.series)
    }

    fn key(&self, number: u64) -> String {
        self.folder.key(&self.name(number))
    }

    /// Lists the lease's files, the last written first, but for those of the tasks that we share it with.
    async fn files(&self) -> Result<Vec<Arc<Entry>>> {
        let mut files = self.folder.list().await?.files;
        let is_shared = |name: &str| {
            !self.series.is_empty() && name.starts_with(&self.actor.run_id) && !name.starts_with(&self.series)
        };
        files.retain(|entry| entry.name.ends_with(".json") && !is_shared(&entry.name));
        files.sort_by_key(|entry| std::cmp::Reverse(entry.modified));
        Ok(files)
    }

    /// Returns `None` if the file has gone, and `Some(None)` if it cannot be parsed.
    async fn read(&self, name: &str) -> Result<Option<Option<Record>>> {
        Ok(optional(self.folder.store.read(Read::whole(self.folder.key(name))).await)?
            .map(|fetched| serde_json::from_slice(&fetched.bytes).ok()))
    }

    async fn holder_of(&self, Entry { name, modified: written, .. }: &Entry) -> Result<Option<Holder>> {
        let machine = &self.actor.machine;
        let holder = match self.read(name).await? {
            None => return Ok(None),
            Some(None) => Holder { description: "another run".into(), renewed: *written, is_alive: false },
            Some(Some(record)) if record.token == self.actor.token => return Ok(None),
            Some(Some(Record { run, process, renewed, .. })) => {
                let is_alive = machine.is_alive(&process);
                if is_alive == Some(false) {
                    return Ok(None);
                }
                let description = match name.starts_with(&run) {
                    true => format!("a task of run {run}"),
                    false => format!("run {run} (process {} on {})", process.pid, process.host),
                };
                // The store's clock caps the holder's, so that a wrong one cannot hold a lease for ever.
                let renewed = renewed.min(*written + Duration::from_secs(2));
                Holder { description, renewed, is_alive: is_alive.is_some() }
            }
        };
        Ok((machine.now() < holder.renewed + TERM).then_some(holder))
    }

    async fn first_holder(&self, files: Vec<&Arc<Entry>>) -> Result<Option<Holder>> {
        for file in files {
            if let Some(holder) = self.holder_of(file).await? {
                return Ok(Some(holder));
            }
        }
        Ok(None)
    }

    /// Returns the run that holds the lease now, if any.
    pub async fn holder(&self) -> Result<Option<Holder>> {
        let files = self.files().await?;
        let found = self.first_holder(current_files(&files)).await?;
        if found.is_some() || files.is_empty() {
            return Ok(found);
        }
        // A heartbeat may have replaced a file since the listing.
        let later = self.files().await?;
        self.first_holder(current_files(&later).into_iter().filter(|file| !files.contains(file)).collect()).await
    }

    fn record(&self, renewed: Timestamp) -> Bytes {
        let Actor { run_id, token, machine, .. } = &*self.actor;
        let record = Record {
            format_version: FORMAT_VERSION,
            run: run_id.clone(),
            token: token.clone(),
            process: machine.process(),
            renewed,
        };
        serde_json::to_vec(&record).unwrap_or_default().into()
    }

    async fn is_ours(&self, number: u64) -> Result<bool> {
        Ok(self.read(&self.name(number)).await?.flatten().is_some_and(|record| record.token == self.actor.token))
    }

    pub async fn acquire(&self) -> Result<Acquired> {
        let files = self.files().await?;
        if let Some(holder) = self.first_holder(current_files(&files)).await? {
            return Ok(Acquired::Busy(holder));
        }
        let last = files.iter().filter_map(|file| number_in(&self.series, file)).max();
        let number = last.unwrap_or(0) + 1;
        let now = self.actor.machine.now();
        let concurrent_run =
            || Holder { description: "a run that started at the same time".into(), renewed: now, is_alive: false };
        if let Err(error) = self.folder.store.create(&self.key(number), self.record(now)).await
            && !self.is_ours(number).await?
        {
            return if error.is(Kind::Exists) { Ok(Acquired::Busy(concurrent_run())) } else { Err(error) };
        }
        let lease = self.start_heartbeat(number, now);
        match self.clear_others(number).await {
            Ok(None) => Ok(Acquired::Held(lease)),
            contested => {
                lease.release().await;
                contested.map(|holder| Acquired::Busy(holder.unwrap_or_else(concurrent_run)))
            }
        }
    }

    /// Removes the other files, unless one is a live lease, whose holder it then returns. Numbers start again after a
    /// release, so a slow run can create one beside a live lease.
    async fn clear_others(&self, number: u64) -> Result<Option<Holder>> {
        let mut others = self.files().await?;
        others.retain(|other| other.name != self.name(number));
        if let Some(holder) = self.first_holder(others.iter().collect()).await? {
            return Ok(Some(holder));
        }
        self.folder.store.remove(others.iter().map(|other| self.folder.key(&other.name)).collect()).await.map(|()| None)
    }

    fn start_heartbeat(&self, number: u64, taken: Timestamp) -> Lease {
        let valid_until = Arc::new(Mutex::new(Some(taken + TERM)));
        let stop = CancellationToken::new();
        let leases = self.clone();
        let shared = valid_until.clone();
        let stopped = stop.clone();
        let beat = async move {
            let mut numbers = number..=number;
            while stopped.run_until_cancelled(tokio::time::sleep(HEARTBEAT)).await.is_some() {
                // A failed renewal is tried again at the next beat, while the term lasts.
                if let Ok(renewed) = leases.renew(&mut numbers, &shared).await {
                    *shared.lock() = renewed.map(|renewed| renewed + TERM);
                }
            }
            numbers
        };
        Lease { leases: self.clone(), valid_until, heartbeat: (tokio::spawn(beat), stop.drop_guard()) }
    }

    /// Returns the time of the renewal, or `None` if the lease is lost. A lease that has lapsed is never revived.
    /// `numbers` starts with the one that is held, and takes in those that a failed write may have made.
    async fn renew(
        &self,
        numbers: &mut RangeInclusive<u64>,
        valid_until: &Mutex<Option<Timestamp>>,
    ) -> Result<Option<Timestamp>> {
        let is_valid = || valid_until.lock().is_some_and(|until| self.actor.machine.now() < until);
        if !(is_valid() && self.is_ours(*numbers.start()).await? && is_valid()) {
            return Ok(None);
        }
        let now = self.actor.machine.now();
        let next = numbers.end() + 1;
        *numbers = *numbers.start()..=next;
        if let Err(error) = self.folder.store.create(&self.key(next), self.record(now)).await
            && !self.is_ours(next).await?
        {
            return if error.is(Kind::Exists) { Ok(None) } else { Err(error) };
        }
        // Whoever comes next clears what this fails to.
        let _ = self.folder.store.remove((*numbers.start()..next).map(|old| self.key(old)).collect()).await;
        *numbers = next..=next;
        Ok(is_valid().then_some(now))
    }
}

impl Lease {
    pub fn is_valid(&self) -> bool {
        self.valid_until.lock().is_some_and(|until| self.leases.actor.machine.now() < until)
    }

    pub fn check(&self) -> Result<()> {
        if self.is_valid() {
            Ok(())
        } else {
            Err(Error::failed("this run stalled, or could not reach its state, for so long that its lease ran out"))
        }
    }

    /// If this fails, the lease runs out by itself.
    pub async fn release(self) {
        let (heartbeat, stop) = self.heartbeat;
        drop(stop);
        for number in heartbeat.await.into_iter().flatten() {
            if self.leases.is_ours(number).await.unwrap_or(false) {
                let _ = self.leases.folder.store.remove(vec![self.leases.key(number)]).await;
            }
        }
    }
}
