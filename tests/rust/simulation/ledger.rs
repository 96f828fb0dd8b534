//! Which rows the table should hold, by its writers' account, and whether it does.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use arrow::array::{AsArray, Int64Array};
use arrow::datatypes::Int64Type;
use bytes::Bytes;

use super::disk::{Disk, Flavour, Object};
use super::reader::Moment;
use crate::model::names::marker;
use crate::tests::{oracle, rewrite};

pub const TABLE: &str = "lake/events/";

#[derive(Default)]
pub struct Ledger {
    /// Each row that was written and not deleted, with its folder.
    live: BTreeMap<i64, String>,
    rows_written: i64,
    /// The rows of each file, by its serial.
    decoded: BTreeMap<u64, Vec<i64>>,
    bytes: BTreeMap<u64, Bytes>,
    /// Files that a run has listed after publishing their rows: step 6 is past for them.
    exposed: BTreeSet<u64>,
    /// Names that a process has listed in the middle of a swap, and may be about to delete.
    targeted: BTreeSet<(u32, String)>,
    /// The two things that are not promised. Old rows of a file that was overwritten inside the window,
    left_behind: BTreeSet<i64>,
    /// and, with no conditional deletes, its new ones.
    at_risk: BTreeSet<i64>,
    /// Rows from before a writer deleted a marker. Queries may see them until their swap is rolled back.
    unguarded: BTreeSet<i64>,
    /// Rows that a writer has put under a name for the second time. A swap that meant to move the first file may move
    /// theirs, and a query misses them until it is put back.
    movable: BTreeSet<i64>,
    names_written: BTreeSet<String>,
    pub violation: Option<String>,
}

fn folder_of(key: &str) -> &str {
    &key[..key.rfind('/').map_or(0, |slash| slash + 1)]
}

/// Whether readers take the file: they skip folders whose names start with `_`.
pub fn is_visible(key: &str) -> bool {
    !key.contains("/_")
}

fn is_data(key: &str, folder: &str) -> bool {
    key.starts_with(folder) && is_visible(key) && marker::swap_of(key).is_none()
}

impl Ledger {
    pub fn live_rows(&self) -> BTreeSet<i64> {
        self.live.keys().copied().collect()
    }

    /// Of a file that has been in the table.
    pub fn rows_of(&self, serial: u64) -> &[i64] {
        &self.decoded[&serial]
    }

    pub fn is_unguarded(&self, row: i64) -> bool {
        self.unguarded.contains(&row)
    }

    pub fn is_movable(&self, row: i64) -> bool {
        self.movable.contains(&row)
    }

    pub fn is_excused(&self, row: i64) -> bool {
        self.left_behind.contains(&row) || self.at_risk.contains(&row)
    }

    fn rows(&mut self, object: &Object) -> &[i64] {
        let decode = |bytes: &Bytes| {
            oracle::read(std::slice::from_ref(bytes)).column(0).as_primitive::<Int64Type>().values().to_vec()
        };
        self.bytes.entry(object.serial).or_insert_with(|| object.bytes.clone());
        self.decoded.entry(object.serial).or_insert_with(|| decode(&object.bytes))
    }

    pub fn process_ended(&mut self, process: u32) {
        self.targeted.retain(|(by, _)| *by != process);
    }
}

impl Disk {
    pub fn keys_in(&self, folder: &str) -> Vec<String> {
        self.objects.keys().filter(|key| key.starts_with(folder)).cloned().collect()
    }

    /// For each row that was ever written, how many files of a folder hold it.
    fn counts(&mut self, folder: &str) -> Vec<u8> {
        let mut counts = vec![0; self.ledger.rows_written as usize];
        for (_, object) in self.objects.iter().filter(|(key, _)| is_data(key, folder)) {
            self.ledger.rows(object).iter().for_each(|row| counts[*row as usize] += 1);
        }
        counts
    }

    pub fn decode_table(&mut self) {
        self.counts(TABLE);
    }

    /// For each row of the table, the files that hold it.
    fn holders(&mut self) -> BTreeMap<i64, Vec<Rc<str>>> {
        let mut holders = BTreeMap::<_, Vec<_>>::new();
        for (key, object) in self.objects.iter().filter(|(key, _)| is_data(key, TABLE)) {
            let key = Rc::<str>::from(&key[..]);
            self.ledger.rows(object).iter().for_each(|row| holders.entry(*row).or_default().push(key.clone()));
        }
        holders
    }

    pub fn shows_rows_twice(&mut self, folder: &str) -> bool {
        self.counts(folder).iter().any(|count| *count > 1)
    }

    /// A process has begun to list a folder of the table.
    pub fn listed(&mut self, process: u32, folder: &str) {
        if !(folder.starts_with(TABLE) && self.shows_rows_twice(folder)) {
            return;
        }
        let twins = self.holders().into_values().filter(|keys| keys.len() > 1 && folder_of(&keys[0]) == folder);
        for keys in twins.collect::<BTreeSet<_>>() {
            if keys.iter().any(|key| self.objects[&**key].author == Some(process)) {
                self.ledger.exposed.extend(keys.iter().map(|key| self.objects[&**key].serial));
            }
            self.ledger.targeted.extend(keys.into_iter().map(|key| (process, key.to_string())));
        }
    }

    /// A writer deletes a file, and means its rows to go.
    pub fn delete_rows(&mut self, key: &str) {
        self.note(format!("writer: deletes {key}"));
        let Some(object) = self.objects.remove(key) else { return };
        for row in self.ledger.rows(&object).to_vec() {
            self.ledger.live.remove(&row);
            self.ledger.left_behind.extend(self.ledger.exposed.contains(&object.serial).then_some(row));
        }
    }

    /// Inside a window or not, none of a dropped partition's rows may come back.
    pub fn drop_partition(&mut self, folder: &str) {
        self.note(format!("writer: drops {folder}"));
        if self.keys_in(folder).iter().any(|key| marker::swap_of(key).is_some()) {
            self.ledger.unguarded.extend(0..self.ledger.rows_written);
        }
        self.objects.retain(|key, _| !key.starts_with(folder));
        self.ledger.live.retain(|_, place| place != folder);
    }

    /// A writer puts new rows under a name, in place of any that it holds.
    pub fn write_rows(&mut self, key: &str, count: i64) {
        let was_exposed = self.objects.get(key).is_some_and(|object| self.ledger.exposed.contains(&object.serial));
        let was_there = self.objects.contains_key(key);
        if was_there {
            self.delete_rows(key);
        }
        let ledger = &mut self.ledger;
        let rows = ledger.rows_written..ledger.rows_written + count;
        ledger.rows_written = rows.end;
        ledger.live.extend(rows.clone().map(|row| (row, folder_of(key).to_owned())));
        let is_in_window = was_exposed || ledger.targeted.iter().any(|(_, name)| name == key);
        ledger.at_risk.extend(rows.clone().filter(|_| is_in_window && self.flavour == Flavour::Unconditional));
        let is_written_again = !ledger.names_written.insert(key.to_owned()) || was_there;
        ledger.movable.extend(rows.clone().filter(|_| is_written_again && self.flavour == Flavour::Moving));
        self.note(format!("writer: writes {rows:?} to {key}"));
        self.put(key, rewrite::file_of(vec![("id", Arc::new(Int64Array::from_iter_values(rows.rev())))]));
    }

    /// A sync brings back a file from a backup, which has all that the table held while no swap was open.
    pub fn replay(&mut self, choice: usize) {
        let is_settled = |moment: &&Moment| moment.files.keys().all(|key| marker::swap_of(key).is_none());
        let files = self.moments.iter().filter(is_settled).flat_map(|moment| &moment.files);
        let gone: BTreeMap<_, _> = files.filter(|(key, _)| !self.objects.contains_key(*key)).collect();
        let Some((key, (serial, _))) = gone.iter().nth(choice % gone.len().max(1)) else { return };
        let key = key.to_string();
        let bytes = self.ledger.bytes[serial].clone();
        self.note(format!("writer: replays {key}"));
        self.put(&key, bytes);
    }

    /// What holds at every instant: no row is missing. A rename may hide a newer file until it is put back.
    pub fn check_none_lost(&mut self) {
        let mut found = self.counts(TABLE);
        if self.flavour == Flavour::Moving {
            let held = self
                .objects
                .iter()
                .filter(|(key, _)| key.contains("/kept/") || (key.contains("withdrawn") && key.ends_with(".held")));
            for (_, object) in held {
                if !self.ledger.exposed.contains(&object.serial) {
                    self.ledger.rows(object).iter().for_each(|row| found[*row as usize] = 1);
                }
            }
        }
        let ledger = &self.ledger;
        if let Some(row) = ledger.live.keys().find(|row| found[**row as usize] == 0 && !ledger.at_risk.contains(row)) {
            self.fail(format!("row {row} is lost"));
        }
    }

    /// What holds once all is settled: every row is there once, in its own partition, and no other is.
    pub fn check_exact(&mut self) {
        let holders = self.holders();
        let ledger = &self.ledger;
        let lost = ledger.live.keys().filter(|row| !holders.contains_key(row) && !ledger.at_risk.contains(row));
        let wrong = holders.iter().filter_map(|(row, keys)| match ledger.live.get(row) {
            _ if keys.len() > 1 => Some(format!("row {row} is doubled, in {keys:?}")),
            Some(folder) if folder != folder_of(&keys[0]) => Some(format!("row {row} has moved to {}", keys[0])),
            None if !ledger.left_behind.contains(row) => Some(format!("row {row} came back, in {}", keys[0])),
            _ => None,
        });
        if let Some(violation) = lost.map(|row| format!("row {row} is lost")).chain(wrong).next() {
            self.fail(violation);
        }
    }

    /// Whether one of the two things that are not promised has happened.
    pub fn needed_an_excuse(&mut self) -> bool {
        !self.holders().keys().eq(self.ledger.live.keys())
    }

    pub fn fail(&mut self, violation: String) {
        if self.ledger.violation.is_none() {
            self.note(format!("VIOLATION: {violation}"));
            self.ledger.violation = Some(violation);
        }
    }
}
