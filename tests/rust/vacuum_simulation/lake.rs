//! What is around a table of either format: its data files, its writers in progress, its plans and its vacuums.

use std::collections::BTreeMap;

use bytes::Bytes;
use fastrand::Rng;

use crate::model::run_id;
use crate::table::attempts;
use crate::tests::random_table::pick;
use crate::tests::simulation::disk::Disk;

pub const BUCKET: &str = "s3://lake/";
pub const ROOT: &str = "t/";
/// The id of the one streaming writer.
pub const STREAM: &str = "stream-1";

/// Times and ages are in milliseconds, by the store's clock.
pub const HOUR: i64 = 3_600_000;
pub const DAY: i64 = 24 * HOUR;
/// A writer commits its files within this time or never, since the least `--orphan-age` is a day.
const WRITE_LIFE: i64 = 23 * HOUR;
const PLAN_LIFE: i64 = 30 * DAY;

/// How often each kind of case has occurred.
pub type Counts = BTreeMap<&'static str, usize>;

pub fn now(disk: &Disk) -> i64 {
    disk.now().as_millisecond()
}

/// Returns the item that any number stands for, unless there are none.
pub fn choose<T>(items: impl IntoIterator<Item = T>, choice: usize) -> Option<T> {
    let mut items = Vec::from_iter(items);
    (!items.is_empty()).then(|| items.swap_remove(choice % items.len()))
}

/// Returns the key of the checksum file that Hadoop writes beside a file.
pub fn checksum_of(key: &str) -> String {
    let (folder, name) = key.rsplit_once('/').unwrap();
    format!("{folder}/.{name}.crc")
}

/// A file that has been written, and may yet be committed.
struct Pending {
    key: String,
    written: i64,
}

struct Plan {
    output: Pending,
    run: String,
    version: i64,
    /// It lies under another `--state`, so a vacuum knows it only by the name of its output.
    is_elsewhere: bool,
}

/// A vacuum that is running, or whose last request may still be on its way.
#[derive(Default)]
pub struct Vacuum {
    pub retain: Option<i64>,
    pub retires_writers: bool,
    /// The plans that were open when it had found its garbage. Later ones may come too late for it.
    pub known_plans: Vec<String>,
    pub is_proving: bool,
    pub got_unclear_answer: bool,
    pub has_met_another: bool,
}

pub struct Lake {
    pub random: Rng,
    /// The folder of the table's state.
    pub state: &'static str,
    pub vacuums: BTreeMap<u32, Vacuum>,
    pub counts: Counts,
    /// A race has happened that no vacuum can see, so nothing after it is judged.
    pub is_excluded: bool,
    writes: Vec<Pending>,
    plans: Vec<Plan>,
    serial: i64,
}

/// Whether a file is none of a vacuum's business: it is outside the table's folder, or hidden in it.
pub fn is_foreign(key: &str) -> bool {
    key.strip_prefix(ROOT).is_none_or(|name| name.starts_with("_lakepress/") || name.starts_with("_notes/"))
}

impl Lake {
    pub fn new(seed: u64, disk: &mut Disk) -> Self {
        let mut random = Rng::with_seed(seed);
        disk.put("t/_notes/readme.txt", Bytes::new());
        disk.put("t2/neighbour.parquet", Bytes::new());
        Self {
            state: pick(&mut random, &["state/_lakepress/t/", "t/_lakepress/t/"]),
            random,
            vacuums: BTreeMap::new(),
            counts: Counts::new(),
            is_excluded: false,
            writes: Vec::new(),
            plans: Vec::new(),
            serial: 0,
        }
    }

    pub fn count(&mut self, case: &'static str) {
        *self.counts.entry(case).or_default() += 1;
    }

    pub fn fail(&self, disk: &mut Disk, violation: String) {
        if !self.is_excluded {
            disk.fail(violation);
        }
    }

    /// Returns a number that is higher than any before.
    pub fn serial(&mut self) -> i64 {
        self.serial += 1;
        self.serial
    }

    /// Stores a file whose content no vacuum reads, and returns its key.
    pub fn put(&mut self, disk: &mut Disk, key: String) -> String {
        disk.put(&key, Bytes::from_static(b"rows"));
        if self.random.u32(..12) == 0 {
            disk.put(&checksum_of(&key), Bytes::new());
        }
        key
    }

    pub fn data_file(&mut self, disk: &mut Disk) -> String {
        let folders = ["t/", "t/", "t/day=1/", "t/day=1/", "t/at=0%3A00/", "t/city=a b+c/", "t/_key=1/", "imported/"];
        let key = format!("{}part-{}.parquet", pick(&mut self.random, &folders), self.serial());
        self.put(disk, key)
    }

    pub fn begin_write(&mut self, disk: &mut Disk) {
        let key = self.data_file(disk);
        self.writes.push(Pending { key, written: now(disk) });
    }

    /// Returns the file of the oldest writer that has not given up.
    pub fn finish_write(&mut self, disk: &Disk) -> Option<String> {
        self.give_up(disk);
        (!self.writes.is_empty()).then(|| self.writes.remove(0).key)
    }

    pub fn open_plan(&mut self, disk: &mut Disk, version: i64, identity: &str, is_elsewhere: bool) {
        let run = run_id::new(disk.now(), self.serial() as u16);
        if !is_elsewhere {
            let plan = format!(r#"{{"snapshot":{{"version":"{version}","identity":"{identity}"}}}}"#);
            disk.put(&format!("{}plans/{run}/plan.json", self.state), plan.into());
        }
        let key =
            self.put(disk, format!("{ROOT}day=1/part-{}.parquet", run_id::stamp(&run, attempts::numbers(0).start, 0)));
        self.plans.push(Plan { output: Pending { key, written: now(disk) }, run, version, is_elsewhere });
    }

    /// Ends the oldest plan that is open, and returns its output.
    pub fn end_plan(&mut self, disk: &mut Disk) -> Option<String> {
        self.give_up(disk);
        let plan = (!self.plans.is_empty()).then(|| self.plans.remove(0))?;
        if !plan.is_elsewhere {
            disk.put(&format!("{}plans/{}/end.json", self.state, plan.run), Bytes::from_static(b"{}"));
        }
        Some(plan.output.key)
    }

    /// Forgets the writers and the plans whose time is up.
    pub fn give_up(&mut self, disk: &Disk) {
        let now = now(disk);
        self.writes.retain(|write| now - write.written < WRITE_LIFE);
        self.plans.retain(|plan| now - plan.output.written < PLAN_LIFE);
    }

    /// Returns the files that a writer or a plan may yet commit.
    pub fn pending(&self) -> impl Iterator<Item = &str> {
        self.writes.iter().chain(self.plans.iter().map(|plan| &plan.output)).map(|pending| &pending.key[..])
    }

    pub fn start_vacuum(&mut self, id: u32, mut vacuum: Vacuum) {
        vacuum.has_met_another = !self.vacuums.is_empty();
        self.vacuums.values_mut().for_each(|other| other.has_met_another = true);
        self.vacuums.insert(id, vacuum);
    }

    pub fn vacuum(&mut self, id: u32) -> &mut Vacuum {
        self.vacuums.get_mut(&id).unwrap()
    }

    pub fn note_garbage_found(&mut self, id: u32) {
        let visible = self.plans.iter().filter(|plan| !plan.is_elsewhere);
        let runs = visible.map(|plan| plan.run.clone()).collect();
        self.vacuum(id).known_plans = runs;
    }

    /// Returns the versions that a vacuum must keep for plans that are still open.
    pub fn pinned(&self, vacuum: &Vacuum) -> Vec<i64> {
        self.plans.iter().filter(|plan| vacuum.known_plans.contains(&plan.run)).map(|plan| plan.version).collect()
    }
}
