//! Queries that list the table in pages and then read what they found. Each step may fall on any later moment of a schedule.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, Range};

use fastrand::Rng;

use super::disk::Disk;
use super::ledger::{TABLE, is_visible};
use crate::model::names::marker;
use crate::tests::random_table::pick;

const QUERIES: usize = 300;

/// The table as readers could see it, until its next change.
#[derive(PartialEq)]
pub struct Moment {
    /// By key: the file's serial, and the process that published it.
    pub files: BTreeMap<String, (u64, Option<u32>)>,
    /// The rows that it should hold.
    live: BTreeSet<i64>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Answers {
    pub right: usize,
    pub errors: usize,
    /// Wrong, in one of the ways that docs/safety.md states for an `undo`.
    pub exempt: usize,
}

struct Query {
    /// From the moment of its first page to that of its last.
    listing: Range<usize>,
    end: usize,
    /// Each file's key, and the moments at which it was listed and read.
    files: Vec<(String, Range<usize>)>,
}

fn is_marker(key: &str) -> bool {
    marker::swap_of(key).is_some()
}

/// None if it fails: a file has gone since it was listed, or is a marker.
fn query(moments: &[Moment], random: &mut Rng) -> Option<Query> {
    let start = random.usize(..moments.len());
    let page_size = random.usize(1..5);
    let longest_pause = pick(random, &[1, 3, 12]);
    let mut now = start;
    let mut step =
        |now: usize| if random.bool() { now } else { (now + random.usize(..=longest_pause)).min(moments.len() - 1) };
    let mut files = Vec::<(String, Range<usize>)>::new();
    loop {
        let after = files.last().map_or(Bound::Unbounded, |(key, _)| Bound::Excluded(key.clone()));
        let mut rest = moments[now].files.range((after, Bound::Unbounded));
        files.extend(rest.by_ref().take(page_size).map(|(key, _)| (key.clone(), now..now)));
        if rest.next().is_none() {
            break;
        }
        now = step(now);
    }
    let listing = start..now;
    for (key, span) in &mut files {
        now = step(now);
        span.end = now;
        let listed = moments[span.start].files[key];
        let read = moments[now].files.get(key)?;
        // A writer that uses a merged name again has broken the condition of --any-names.
        let is_written_again = read.1.is_none()
            && listed != *read
            && moments[span.clone()].iter().any(|moment| !moment.files.contains_key(key));
        if is_marker(key) || is_written_again {
            return None;
        }
    }
    Some(Query { listing, end: now, files })
}

/// Originals cannot be given names that sort after the files that they replace, and they come back under names that a query may hold.
fn is_exempt(moments: &[Moment], query: &Query, undoers: &BTreeSet<u32>) -> bool {
    let is_an_undos = |author: &Option<u32>| author.is_some_and(|author| undoers.contains(&author));
    let has_marker = |at: usize, of| moments[at].files.iter().any(|(key, (_, author))| is_marker(key) && *author == of);
    let spans_an_undo = (query.listing.start + 1..=query.listing.end).any(|at| {
        let mut published =
            moments[at].files.iter().filter(|(key, _)| !is_marker(key) && !moments[at - 1].files.contains_key(*key));
        published.any(|(_, (_, author))| {
            is_an_undos(author)
                && has_marker(at, *author)
                && (at..=query.listing.end).any(|later| !has_marker(later, *author))
        })
    });
    let reads_a_restored_file = query.files.iter().any(|(key, span)| {
        let [listed, read] = [span.start, span.end].map(|at| moments[at].files[key]);
        listed != read && is_an_undos(&read.1)
    });
    spans_an_undo || reads_a_restored_file
}

impl Disk {
    pub fn note_moment(&mut self) {
        let visible = self.objects.iter().filter(|(key, _)| key.starts_with(TABLE) && is_visible(key));
        let files: BTreeMap<_, _> =
            visible.map(|(key, object)| (key.clone(), (object.serial, object.author))).collect();
        if self.moments.last().is_none_or(|last| last.files != files) {
            self.decode_table();
            self.moments.push(Moment { files, live: self.ledger.live_rows() });
        }
    }

    /// What is wrong with a query's rows. A row that a writer added or deleted meanwhile may be there or not.
    fn fault_of(&self, query: &Query) -> Option<String> {
        let moments = &self.moments[query.listing.start..=query.end];
        let ledger = &self.ledger;
        let mut found = BTreeSet::new();
        for (key, span) in &query.files {
            for row in ledger.rows_of(self.moments[span.end].files[key].0) {
                let is_deleted = !moments.iter().any(|moment| moment.live.contains(row));
                if is_deleted && ledger.is_unguarded(*row) {
                    continue;
                }
                if !found.insert(row) {
                    return Some(format!("row {row} twice"));
                }
                if is_deleted && !ledger.is_excused(*row) {
                    return Some(format!("row {row}, which had been deleted"));
                }
            }
        }
        let mut lasting = moments[0].live.iter().filter(|row| moments[moments.len() - 1].live.contains(row));
        let may_be_missed = |row: i64| ledger.is_excused(row) || ledger.is_movable(row);
        lasting.find(|row| !found.contains(row) && !may_be_missed(**row)).map(|row| format!("no row {row}"))
    }

    /// Runs queries over all that has happened. `undoers` are the processes that ran `undo`.
    pub fn check_readers(&mut self, seed: u64, undoers: &BTreeSet<u32>) -> Answers {
        let random = &mut Rng::with_seed(seed);
        let mut answers = Answers::default();
        for _ in 0..QUERIES {
            let Some(query) = query(&self.moments, random) else {
                answers.errors += 1;
                continue;
            };
            match self.fault_of(&query) {
                None => answers.right += 1,
                Some(_) if is_exempt(&self.moments, &query, undoers) => answers.exempt += 1,
                Some(fault) => {
                    let moments =
                        (query.listing.start..=query.end).map(|at| format!("\n{at}: {:?}", self.moments[at].files));
                    let moments: String = moments.collect();
                    self.fail(format!("a query got a wrong answer, with {fault}, from {:?}{moments}", query.files));
                    break;
                }
            }
        }
        answers
    }
}
