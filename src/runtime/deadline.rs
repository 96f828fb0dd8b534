//! How far a call has come, by which `--max-duration` knows when it may stop.
//!
//! Time never runs out before some headway is made, or repeated runs might never finish.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// Of a whole call.
pub struct RunDeadline {
    pub started: Instant,
    pub limit: OnceLock<Duration>,
    pub has_found_work: AtomicBool,
    /// Of a partition that the next run need not plan again.
    pub has_learned: AtomicBool,
    /// Set by the first swap that is committed.
    pub has_committed: CancellationToken,
    /// Set once the partition that ranks first has committed a swap, or ended. Quicker ones would always beat it.
    pub has_led: CancellationToken,
}

impl Default for RunDeadline {
    fn default() -> Self {
        Self {
            started: Instant::now(),
            limit: OnceLock::new(),
            has_found_work: false.into(),
            has_learned: false.into(),
            has_committed: CancellationToken::new(),
            has_led: CancellationToken::new(),
        }
    }
}

impl RunDeadline {
    /// Half of the time is kept for the work that has been found.
    pub fn must_stop_planning(&self) -> bool {
        let spent = self.started.elapsed();
        self.limit.get().is_some_and(|&limit| {
            (spent > limit / 2 && self.has_found_work.load(Relaxed))
                || (spent > limit && self.has_learned.load(Relaxed))
        })
    }

    pub async fn run_out(&self) {
        let Some(&limit) = self.limit.get() else { return std::future::pending().await };
        tokio::time::sleep_until(self.started + limit).await;
        tokio::join!(self.has_committed.cancelled(), self.has_led.cancelled());
    }
}

/// Of one table, whose own limit counts from the start of its own work.
#[derive(Clone, Default)]
pub struct TableDeadline {
    pub has_begun: CancellationToken,
    pub has_led: CancellationToken,
}

impl TableDeadline {
    pub async fn run_out(&self, limit: Option<Duration>) {
        let Some(limit) = limit else { return std::future::pending().await };
        self.has_begun.cancelled().await;
        tokio::join!(tokio::time::sleep(limit), self.has_led.cancelled());
    }
}
