//! Predicts each group's output bytes. Small groups that look alike share one trial.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;
use lakepress_core::error::{Error, Kind};
use lakepress_core::order::SortKey;
use lakepress_core::units::MIB;
use lakepress_rewrite::sample::estimate::{self, Estimate};
use lakepress_rewrite::{Failure, RewriteOptions};
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

use crate::model::group::Group;
use crate::reader::fetch::Fetcher;
use crate::runtime::context::Context;
use crate::store::Location;

/// From this size on, a trial is a small part of a group's work, and the group gets its own.
const OWN_TRIAL_BYTES: u64 = 256 * MIB;
/// Tasks wait for their plan, so past this many trials its large groups share them too.
const OWN_TRIALS_OF_A_PLAN: usize = 64;

/// Groups of one table and schema, with rows of about the same number and stored size.
#[derive(PartialEq, Eq, Hash)]
struct Likeness {
    table: String,
    schema: u128,
    order: Vec<SortKey>,
    rows: u32,
    bytes_per_row: i32,
}

/// What each trial found, and for how many bytes of input. Holding the lock keeps trials to one at a time.
#[derive(Default)]
pub struct Forecasts {
    known: Mutex<HashMap<Likeness, (Estimate, u64)>>,
    trials: AtomicUsize,
}

impl Forecasts {
    /// A failure names inputs by their index in the group.
    pub async fn of(&self, context: &Arc<Context>, place: &Location, group: &Arc<Group>) -> Result<Estimate, Failure> {
        let bytes = group.bytes();
        let rows = group.rows();
        let likeness = Likeness {
            table: context.session.table_of(place).root.folder,
            schema: group.schema().fingerprint,
            order: group.order.clone(),
            rows: (rows + 1).ilog2(),
            bytes_per_row: (4.0 * (bytes as f64 / (rows + 1) as f64).log2()) as i32,
        };
        let scaled = |&(prediction, of): &(Estimate, u64)| prediction.scaled(bytes as f64 / of as f64);
        let mut known = self.known.lock().await;
        let is_hurried = context.drafts.is_some() && self.trials.load(Relaxed) >= OWN_TRIALS_OF_A_PLAN;
        // The size of an uncompressed file says nothing of how well its rows compress.
        let may_share =
            (bytes < OWN_TRIAL_BYTES || is_hurried) && group.files.iter().all(|file| file.metadata.is_compressed);
        if let Some(found) = known.get(&likeness).filter(|_| may_share) {
            return Ok(scaled(found));
        }
        let allowed = context.census.as_ref().map_or(u64::MAX, |census| census.allow(place, bytes));
        if allowed < bytes.min(MIB / 4) {
            let kindred = known.iter().filter(|(other, _)| other.table == likeness.table);
            let distance = |other: &Likeness| {
                (
                    other.schema != likeness.schema,
                    other.bytes_per_row.abs_diff(likeness.bytes_per_row) + other.rows.abs_diff(likeness.rows),
                )
            };
            if let Some((_, found)) = kindred.min_by_key(|(other, _)| distance(other)) {
                return Ok(scaled(found));
            }
        }
        let Some(predicted) = trial(context, place, group, allowed).await? else {
            return Ok(Estimate::unchanged(bytes));
        };
        self.trials.fetch_add(1, Relaxed);
        known.insert(likeness, (predicted, bytes));
        Ok(predicted)
    }
}

/// It reads about `allowed` bytes at most. None if no file that it picked is what it was guessed to be.
async fn trial(
    context: &Arc<Context>,
    place: &Location,
    group: &Arc<Group>,
    allowed: u64,
) -> Result<Option<Estimate>, Failure> {
    let gate = &context.resources.rewrite;
    let memory = gate.total().min(512 * MIB);
    let picks = estimate::pick(&group.files, memory, allowed);
    let _memory = gate.take(memory).await;
    let fetched = Fetcher::for_sample(context, place).picked(&group.files, &picks).await?;
    let mut inputs = BTreeMap::new();
    let mut faults = Vec::new();
    for (index, fetched) in fetched {
        match fetched {
            Ok(fetched) => inputs.extend([(index, fetched.input)]),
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
    let context = context.clone();
    let group = group.clone();
    let size = (group.rows(), group.bytes());
    let run = move || estimate::predict(&RewriteOptions { memory, ..context.task(&group) }, &picks, &inputs, size);
    spawn_blocking(run).await.map_err(Error::from)?.map(Some)
}
