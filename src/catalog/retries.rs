//! This module limits how often and how long a catalog that is down or busy is waited for.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::store::retry::backoff;

/// A budget of retries, which several requests may share.
pub struct Retries {
    max_retries: u32,
    /// The timeout counts from the first failure.
    timeout: Duration,
    failures: AtomicU32,
    first_failure: OnceLock<Instant>,
}

impl Retries {
    fn new(max_retries: u32, timeout: Duration) -> Self {
        Self { max_retries, timeout, failures: AtomicU32::new(0), first_failure: OnceLock::new() }
    }

    /// Allows a few retries. Before the rewrite no work is at stake, and a catalog that does not answer may be the
    /// wrong one.
    pub fn brief() -> Self {
        Self::new(5, Duration::from_secs(30))
    }

    /// Allows any number of retries, until `timeout` has passed since the first failure.
    pub fn until(timeout: Duration) -> Self {
        Self::new(u32::MAX, timeout)
    }

    /// Waits before the next attempt, for at least as long as the server has asked in `retry_after`. Returns false
    /// if the budget allows no further attempt. `purpose` names the request in diagnostics.
    pub async fn wait(&self, purpose: &str, retry_after: Duration) -> bool {
        let time_left = self.timeout.saturating_sub(self.first_failure.get_or_init(Instant::now).elapsed());
        let retries_made = self.failures.fetch_add(1, Relaxed);
        if retries_made >= self.max_retries || retry_after >= time_left {
            return false;
        }
        let retry = retries_made + 1;
        let delay = backoff(retry).clamp(retry_after, time_left);
        tracing::info!(purpose, retry, wait_ms = delay.as_millis(), "retrying a catalog request");
        sleep(delay).await;
        true
    }
}
