//! Keeps a partition clustered as data arrives, without rewriting all of it each time.
//!
//! The files of one swap are a *run*: a lookup reads about one row group of each. New files are merged with the
//! smallest runs, and a larger run is taken in only once the smaller ones come to a third of it.

use std::collections::BTreeMap;

use lakepress_core::file::DataFile;
use lakepress_core::order::{self, SortKey};
use lakepress_core::value::Value;

use super::Grouper;
use crate::model::group::bookkeeping;

/// A higher ratio leaves fewer runs, and rewrites each row more often.
const RATIO: u64 = 3;
const MAX_RUNS: usize = 4;

struct Run<'a> {
    files: Vec<&'a DataFile>,
}

impl Run<'_> {
    fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.entry.size).sum()
    }

    fn reaches(&self) -> Option<Vec<&[Value; 3]>> {
        self.files.iter().map(|file| file.metadata.tag.as_ref()?.reach.as_ref()).collect()
    }

    fn middle(&self) -> Option<&Value> {
        let mut middles: Vec<_> = self.reaches()?.into_iter().map(|reach| &reach[1]).collect();
        middles.sort();
        middles.get(middles.len() / 2).copied()
    }

    fn may_hold(&self, value: &Value) -> bool {
        self.reaches()
            .is_none_or(|all| all.iter().any(|reach| reach[0] <= *value) && all.iter().any(|reach| *value <= reach[2]))
    }
}

impl Grouper<'_> {
    /// Moves the `up_to_date` files that should be merged with the `due` files into `due`.
    pub(super) fn take_in_runs(&self, due: &mut Vec<DataFile>, up_to_date: &mut Vec<DataFile>, order: &[SortKey]) {
        let taken: Vec<_> =
            self.runs_to_merge(due, up_to_date, order).into_iter().map(|(run, swap)| (run.to_owned(), swap)).collect();
        due.extend(up_to_date.extract_if(.., |file| taken.iter().any(|(run, swap)| file.swap() == Some((run, *swap)))));
    }

    fn runs_to_merge<'f>(
        &self,
        due: &'f [DataFile],
        up_to_date: &'f [DataFile],
        order: &[SortKey],
    ) -> Vec<(&'f str, u32)> {
        let runs_of = |files: &mut dyn Iterator<Item = &'f DataFile>| {
            let mut runs = BTreeMap::<_, Run<'f>>::new();
            for file in files.filter(|file| order::satisfies(&file.metadata.order, order)) {
                let Some(swap) = file.swap() else { continue };
                runs.entry(swap).or_insert(Run { files: Vec::new() }).files.push(file);
            }
            runs
        };
        // New rows are assumed to fall where the newest run's did. If those lay beyond all others, as times do, nothing
        // overlaps.
        let all = runs_of(&mut up_to_date.iter().chain(due));
        let newest = all.values().max_by_key(|run| run.files.iter().map(|file| file.entry.modified).max());
        let middle = if order::is_clustered(order) { None } else { newest.and_then(Run::middle) };
        let overlaps = |run: &Run<'_>| middle.is_none_or(|middle| run.may_hold(middle));
        if !order::is_clustered(order) && all.values().filter(|run| overlaps(run)).count() < 2 {
            return Vec::new();
        }
        // A run that one group could not double is as large as runs get.
        let mut runs = Vec::from_iter(runs_of(&mut up_to_date.iter()));
        runs.retain(|(_, run)| overlaps(run) && run.bytes() <= self.limits.bytes / 2);
        runs.sort_by_key(|(_, run)| run.bytes());

        let mut bytes: u64 = due.iter().map(|file| file.entry.size).sum();
        let mut held: u64 = due.iter().map(bookkeeping).sum();
        let mut smaller = size_once_rewritten(due, &all);
        let mut count = 0;
        for (index, (_, run)) in runs.iter().enumerate() {
            bytes += run.bytes();
            held += run.files.iter().map(|file| bookkeeping(file)).sum::<u64>();
            if bytes > self.limits.bytes || held > self.limits.bookkeeping {
                break;
            }
            if RATIO * smaller >= run.bytes() || runs.len() - index >= MAX_RUNS {
                count = index + 1;
            }
            smaller += run.bytes();
        }
        runs[..count].iter().map(|(swap, _)| *swap).collect()
    }
}

/// Estimates the size of the `due` files from the bytes that a row takes in the runs, since a row in a small file often
/// takes several times as much.
fn size_once_rewritten(due: &[DataFile], runs: &BTreeMap<(&str, u32), Run<'_>>) -> u64 {
    let files = || runs.values().flat_map(|run| &run.files);
    let bytes: u64 = files().map(|file| file.entry.size).sum();
    let rows: u64 = files().map(|file| file.metadata.rows).sum();
    let size =
        |file: &DataFile| (file.metadata.rows as f64 * bytes as f64 / rows.max(1) as f64).min(file.entry.size as f64);
    due.iter().map(size).sum::<f64>() as u64
}
