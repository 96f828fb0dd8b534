//! Enforces `--max-duration`.
//!
//! Time never runs out before some progress is made, or repeated runs might never finish.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use lakepress_core::error::{Error, Result, until};
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::model::summary::Verdict;

/// The time limit of a whole call, and the progress that the call has made.
pub struct RunDeadline {
    pub started: Instant,
    pub limit: OnceLock<Duration>,
    pub has_found_work: AtomicBool,
    /// True once this run has cached some partition's plan, so that the next run need not make it again.
    pub has_cached_a_plan: AtomicBool,
    /// The first group that is committed or staged sets this.
    pub has_committed: CancellationToken,
    /// This is set once the partition that ranks first has committed a group, or ended. Quicker ones would always beat it.
    pub first_has_progressed: CancellationToken,
}

impl Default for RunDeadline {
    fn default() -> Self {
        Self {
            started: Instant::now(),
            limit: OnceLock::new(),
            has_found_work: false.into(),
            has_cached_a_plan: false.into(),
            has_committed: CancellationToken::new(),
            first_has_progressed: CancellationToken::new(),
        }
    }
}

impl RunDeadline {
    /// Half of the time is kept for the work that has been found.
    pub fn must_stop_planning(&self) -> bool {
        let spent = self.started.elapsed();
        self.limit.get().is_some_and(|&limit| {
            (spent > limit / 2 && self.has_found_work.load(Relaxed))
                || (spent > limit && self.has_cached_a_plan.load(Relaxed))
        })
    }

    async fn run_out(&self) {
        let Some(&limit) = self.limit.get() else { return std::future::pending().await };
        tokio::time::sleep_until(self.started + limit).await;
        tokio::join!(self.has_committed.cancelled(), self.first_has_progressed.cancelled());
    }
}

/// Ends the work on one table's groups, at a signal or when the time is up. The table's own limit counts from the start of its own work.
#[derive(Clone)]
pub struct TableDeadline {
    /// Work on groups ends when this is cancelled.
    pub halt: CancellationToken,
    pub has_begun: CancellationToken,
    /// This is set once the table's partition that ranks first has committed a group, or ended.
    pub first_has_progressed: CancellationToken,
    signal: CancellationToken,
}

impl TableDeadline {
    pub fn new(signal: &CancellationToken) -> Self {
        Self {
            halt: signal.child_token(),
            has_begun: CancellationToken::new(),
            first_has_progressed: CancellationToken::new(),
            signal: signal.clone(),
        }
    }

    /// Cancels `halt` when the call's time or the table's own is up, unless the result has been dropped by then.
    pub fn start_timer(&self, run: &Arc<RunDeadline>, own_limit: Option<Duration>) -> DropGuard {
        // The call's own limit needs no second timer.
        let own_limit = own_limit.filter(|own| run.limit.get().is_none_or(|whole| own < whole));
        let timer = CancellationToken::new();
        let table = self.clone();
        let run = run.clone();
        tokio::spawn(timer.clone().run_until_cancelled_owned(async move {
            tokio::select! {
                () = run.run_out() => table.halt.cancel(),
                () = table.run_out(own_limit) => table.halt.cancel(),
            }
        }));
        timer.drop_guard()
    }

    async fn run_out(&self, limit: Option<Duration>) {
        let Some(limit) = limit else { return std::future::pending().await };
        self.has_begun.cancelled().await;
        tokio::join!(tokio::time::sleep(limit), self.first_has_progressed.cancelled());
    }

    pub fn why_halted(&self) -> Option<Verdict> {
        if self.signal.is_cancelled() {
            return Some(Verdict::of_error(&Error::interrupted()));
        }
        self.halt.is_cancelled().then(|| Verdict::over_budget("--max-duration"))
    }

    /// Runs work that may be dropped at any point, until the table's work is halted.
    pub async fn until_halted<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        until(&self.halt, work).await
    }
}
