//! How long a catalog that is down or busy is waited for.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::store::retry::pause;
use crate::table::iceberg::metadata::Metadata;

/// The waits that some requests share.
pub struct Retries {
    most: u32,
    /// It counts from the first failure.
    timeout: Duration,
    made: AtomicU32,
    first_failure: OnceLock<Instant>,
}

impl Retries {
    fn new(most: u32, timeout: Duration) -> Self {
        Self { most, timeout, made: AtomicU32::new(0), first_failure: OnceLock::new() }
    }

    /// Before the rewrite no work is at stake, and a catalog that does not answer may be the wrong one.
    pub fn brief() -> Self {
        Self::new(5, Duration::from_secs(30))
    }

    /// To give up a commit is to lose the whole rewrite.
    pub fn for_commit(metadata: &Metadata) -> Self {
        let timeout = metadata.property("commit.retry.total-timeout-ms").and_then(|timeout| timeout.parse().ok());
        Self::new(u32::MAX, timeout.map_or(Duration::from_secs(600), Duration::from_millis))
    }

    /// Waits before the next try, for at least as long as the server has `asked`. Returns false if there is to be none.
    pub async fn wait(&self, asked: Duration) -> bool {
        let left = self.timeout.saturating_sub(self.first_failure.get_or_init(Instant::now).elapsed());
        let made = self.made.fetch_add(1, Relaxed);
        if made >= self.most || asked >= left {
            return false;
        }
        sleep(pause(made + 1).clamp(asked, left)).await;
        true
    }
}
