//! Estimates each group's output bytes by a trial rewrite of a sample. Small groups that look alike share one trial.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;
use lakepress_core::error::{Error, Kind};
use lakepress_core::order::SortKey;
use lakepress_core::units::MIB;
use lakepress_rewrite::sample::estimate::{self, Estimate};
use lakepress_rewrite::{Failure, RewriteOptions};
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

use crate::model::group::Group;
use crate::reader::{FetchPurpose, Fetcher, FileReader};
use crate::runtime::rewriter::Rewriter;
use crate::table::Partition;

/// From this size on, a trial is a small part of a group's work, and the group gets its own.
const OWN_TRIAL_BYTES: u64 = 256 * MIB;
const TRIAL_MEMORY: u64 = 512 * MIB;

/// Limits the bytes that trials read of a table.
pub trait TrialBudget {
    /// Returns how many stored bytes the trial of a group of `bytes` may read.
    fn allow(&self, partition: &Partition, bytes: u64) -> u64;
}

#[derive(Clone, Default)]
pub struct EstimateOptions {
    /// Past this many trials, large groups share them too.
    pub max_own_trials: Option<usize>,
    pub budget: Option<Arc<dyn TrialBudget>>,
}

/// Groups of one table and schema, with rows of about the same number and stored size, have the same key.
#[derive(PartialEq, Eq, Hash)]
struct EstimateKey {
    table: String,
    schema: u128,
    order: Vec<SortKey>,
    /// These two are logarithms, so that near values are equal.
    rows: u32,
    bytes_per_row: i32,
}

impl EstimateKey {
    fn of(partition: &Partition, group: &Group) -> Self {
        let rows = group.rows() + 1;
        Self {
            table: partition.table.info().url.clone(),
            schema: group.schema().fingerprint,
            order: group.order.clone(),
            rows: rows.ilog2(),
            bytes_per_row: (4.0 * (group.bytes() as f64 / rows as f64).log2()) as i32,
        }
    }

    fn distance(&self, other: &Self) -> (bool, u32) {
        (other.schema != self.schema, other.bytes_per_row.abs_diff(self.bytes_per_row) + other.rows.abs_diff(self.rows))
    }
}

#[derive(Default)]
struct Trials {
    /// What each trial found, and for how many bytes of input.
    results: HashMap<EstimateKey, (Estimate, u64)>,
    count: usize,
}

pub struct Estimator {
    reader: Arc<FileReader>,
    rewriter: Rewriter,
    options: EstimateOptions,
    /// Holding the lock keeps trials to one at a time.
    trials: Mutex<Trials>,
}

impl Estimator {
    pub fn new(reader: &Arc<FileReader>, rewriter: Rewriter, options: EstimateOptions) -> Self {
        Self { reader: reader.clone(), rewriter, options, trials: Mutex::default() }
    }

    /// Estimates the output of the rows that are not deleted. A failure names inputs by their index in the group.
    pub async fn estimate(&self, partition: &Partition, group: &Arc<Group>) -> Result<Estimate, Failure> {
        let whole = self.of_all_rows(partition, group).await?;
        if group.deleted() == 0 {
            return Ok(whole);
        }
        Ok(Estimate { bytes: whole.scaled(1.0 - group.deleted() as f64 / group.rows() as f64).bytes, ..whole })
    }

    async fn of_all_rows(&self, partition: &Partition, group: &Arc<Group>) -> Result<Estimate, Failure> {
        let bytes = group.bytes();
        let key = EstimateKey::of(partition, group);
        let scaled = |&(estimate, of): &(Estimate, u64)| estimate.scaled(bytes as f64 / of as f64);
        let mut trials = self.trials.lock().await;
        let has_had_enough = self.options.max_own_trials.is_some_and(|most| trials.count >= most);
        // The size of an uncompressed file says nothing of how well its rows compress.
        let is_compressed = group.files.iter().all(|file| file.metadata.is_compressed);
        if (bytes < OWN_TRIAL_BYTES || has_had_enough)
            && is_compressed
            && let Some(found) = trials.results.get(&key)
        {
            return Ok(scaled(found));
        }
        let allowed = self.options.budget.as_ref().map_or(u64::MAX, |budget| budget.allow(partition, bytes));
        if allowed < bytes.min(MIB / 4) {
            let of_table = trials.results.iter().filter(|(other, _)| other.table == key.table);
            if let Some((_, nearest)) = of_table.min_by_key(|(other, _)| key.distance(other)) {
                return Ok(scaled(nearest));
            }
        }
        let Some(estimate) = self.trial(partition, group, allowed).await? else {
            return Ok(Estimate::unchanged(bytes));
        };
        trials.count += 1;
        trials.results.insert(key, (estimate, bytes));
        Ok(estimate)
    }

    /// Reads about `allowed` bytes at most. Returns `None` if no file that it picked is what it was guessed to be.
    async fn trial(
        &self,
        partition: &Partition,
        group: &Arc<Group>,
        allowed: u64,
    ) -> Result<Option<Estimate>, Failure> {
        let rewrite_memory = &self.reader.resources.rewrite;
        let memory = rewrite_memory.total().min(TRIAL_MEMORY);
        let picks = estimate::pick(&group.files, memory, allowed);
        let _memory = rewrite_memory.take(memory).await;
        let mut inputs = BTreeMap::new();
        let mut faults = Vec::new();
        for (index, fetched) in
            Fetcher::new(&self.reader, &partition.folder, FetchPurpose::Sample).picked(&group.files, &picks).await?
        {
            match fetched {
                Ok(fetched) => drop(inputs.insert(index, fetched.input)),
                Err(error) if group.files[index].metadata.is_guessed && error.is(Kind::Unsupported) => {}
                Err(error) => faults.push((index, error)),
            }
        }
        if !faults.is_empty() {
            return Err(Failure::Inputs(faults));
        }
        if inputs.is_empty() && !picks.is_empty() {
            return Ok(None);
        }
        let rewriter = self.rewriter.clone();
        let group = group.clone();
        let run = move || {
            let options = RewriteOptions { memory, ..rewriter.for_group(&group) };
            estimate::predict(&options, &picks, &inputs, group.rows(), group.bytes())
        };
        spawn_blocking(run).await.map_err(Error::from)?.map(Some)
    }
}
