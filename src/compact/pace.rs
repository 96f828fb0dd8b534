//! How far a call has come, by which `--max-duration` knows when it may stop.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// Time never runs out before a call has made some headway, or repeated runs might never finish.
pub struct Pace {
    pub started: Instant,
    pub has_found_work: AtomicBool,
    /// Of a partition that the next run need not plan again.
    pub has_learned: AtomicBool,
    /// Set by the first swap that is committed.
    pub has_committed: CancellationToken,
}

impl Default for Pace {
    fn default() -> Self {
        Self {
            started: Instant::now(),
            has_found_work: false.into(),
            has_learned: false.into(),
            has_committed: CancellationToken::new(),
        }
    }
}

impl Pace {
    /// Half of the time is kept for the work that has been found.
    pub fn must_stop_planning(&self, limit: Option<Duration>) -> bool {
        let spent = self.started.elapsed();
        limit.is_some_and(|limit| {
            (spent > limit / 2 && self.has_found_work.load(Relaxed))
                || (spent > limit && self.has_learned.load(Relaxed))
        })
    }

    pub async fn run_out(&self, limit: Duration) {
        tokio::time::sleep_until(self.started + limit).await;
        self.has_committed.cancelled().await;
    }
}
