//! Sends a request until it gets an answer: timeouts, backoff with jitter, and fewer at once after SlowDown.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use super::fault::Fault;
use super::request_counter::{RequestCounter, Verb};

pub const MAX_IN_FLIGHT: usize = 128;
const MIN_IN_FLIGHT: usize = 2;
pub const ATTEMPTS: u32 = 12;
/// Until a first answer has come, the endpoint is more likely wrong than unwell.
const ATTEMPTS_UNANSWERED: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

/// How long an answer, or the next piece of a body, may take.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// A store may take minutes to complete an upload or to copy.
pub const LONG_PATIENCE: Duration = Duration::from_secs(600);
/// Each wait within a download has its own limit, so that a slow link is no fault but a stall is.
pub const WHOLE_DOWNLOAD: Duration = Duration::from_secs(3600);

/// Enough for a link of 100 kB/s.
pub fn patience_for(bytes: u64) -> Duration {
    PATIENCE + Duration::from_millis(bytes / 100)
}

/// Halves on SlowDown, and grows by one after as many good answers as it allows requests.
struct Limit {
    allowed: usize,
    /// Permits that exist. Those above `allowed` are dropped as they come back.
    issued: usize,
    good_answers: usize,
    halved: Option<Instant>,
}

impl Limit {
    /// The requests that were in flight together count as one complaint.
    fn halve(&mut self, sent: Instant) {
        if self.halved.is_none_or(|when| when <= sent) {
            self.allowed = (self.allowed / 2).max(MIN_IN_FLIGHT);
            self.good_answers = 0;
            self.halved = Some(Instant::now());
        }
    }
}

pub struct Sender {
    permits: Semaphore,
    limit: Mutex<Limit>,
    /// What the limit may grow to.
    most: usize,
    was_answered: AtomicBool,
    /// How many deletes have failed in a way that leaves open whether they happen.
    pub deletes_in_doubt: AtomicU64,
    request_counter: Arc<RequestCounter>,
}

impl Sender {
    pub fn new(request_counter: &Arc<RequestCounter>) -> Self {
        // Every request in flight holds a socket, and a call may have three stores.
        let descriptors = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
        let most = descriptors.map_or(MAX_IN_FLIGHT, |limit| (limit as usize / 4).clamp(MIN_IN_FLIGHT, MAX_IN_FLIGHT));
        let limit = Mutex::new(Limit { allowed: most, issued: most, good_answers: 0, halved: None });
        Self {
            permits: Semaphore::new(most),
            limit,
            most,
            was_answered: false.into(),
            deletes_in_doubt: 0.into(),
            request_counter: request_counter.clone(),
        }
    }

    /// `request` must be safe to repeat, and each attempt has `patience` to finish.
    pub async fn send<T, E: Into<Fault>, F: Future<Output = Result<T, E>>>(
        &self,
        verb: Verb,
        patience: Duration,
        request: impl Fn() -> F,
    ) -> Result<T, Fault> {
        let mut attempts = 0;
        let mut follows_doubt = false;
        loop {
            let permit = self.permits.acquire().await.map_err(|_| Fault::unanswered("the store was closed"))?;
            let sent = Instant::now();
            self.request_counter.count(verb);
            let outcome = match timeout(patience, Box::pin(request())).await {
                Ok(outcome) => outcome.map_err(Into::into),
                Err(_) => Err(Fault::unanswered(format!("no answer in {} s", patience.as_secs()))),
            };
            if !self.adapt(outcome.as_ref().err(), sent) {
                permit.forget();
            } else {
                drop(permit);
            }
            let is_in_doubt = outcome.as_ref().is_err_and(|fault| fault.is_transient() && !fault.is_slow_down());
            self.deletes_in_doubt.fetch_add(u64::from(is_in_doubt && matches!(verb, Verb::Delete)), Relaxed);
            attempts += 1;
            match outcome {
                Err(fault) if fault.is_transient() && attempts < self.attempts_for(&fault) => {
                    follows_doubt |= matches!(verb, Verb::Put) && !fault.is_slow_down();
                    sleep(pause(attempts)).await
                }
                outcome => return outcome.map_err(|fault| Fault { follows_doubt, ..fault }),
            }
        }
    }

    /// Asks for a feature that the store may lack in any way at all. The inner fault is its answer, and the outer one the lack of any.
    pub async fn probe<T, E: Into<Fault>, F: Future<Output = Result<T, E>>>(
        &self,
        request: impl Fn() -> F,
    ) -> Result<Result<T, Fault>, Fault> {
        let ask = || async {
            match request().await.map_err(Into::into) {
                Err(fault) if fault.is_transient() && !(200..300).contains(&fault.status) => Err(fault),
                answer => Ok(answer),
            }
        };
        self.send(Verb::Get, PATIENCE, ask).await
    }

    /// For a SlowDown inside the answer to a request that was sent then.
    pub fn slow_down(&self, sent: Instant) {
        self.limit.lock().halve(sent);
    }

    fn attempts_for(&self, fault: &Fault) -> u32 {
        match self.was_answered.load(Relaxed) {
            true => ATTEMPTS,
            false if fault.code == Fault::NO_CREDENTIALS => 1,
            false => ATTEMPTS_UNANSWERED,
        }
    }

    /// Whether the request's permit goes back.
    fn adapt(&self, fault: Option<&Fault>, sent: Instant) -> bool {
        self.was_answered.fetch_or(fault.is_none_or(|fault| fault.status != 0), Relaxed);
        let mut limit = self.limit.lock();
        if fault.is_some_and(Fault::is_slow_down) {
            limit.halve(sent);
        } else if fault.is_none() {
            limit.good_answers += 1;
            if limit.good_answers >= limit.allowed && limit.allowed < self.most {
                limit.allowed = limit.allowed + 1;
                limit.good_answers = 0;
            }
        }
        self.permits.add_permits(limit.allowed.saturating_sub(limit.issued));
        let is_surplus = limit.issued > limit.allowed;
        limit.issued = limit.allowed.max(limit.issued - 1);
        !is_surplus
    }
}

/// Doubles with each attempt, and is then cut by a random share, so that clients do not come back together.
pub fn pause(attempts: u32) -> Duration {
    (FIRST_PAUSE * 2u32.pow(attempts.min(16))).min(LONGEST_PAUSE).mul_f64(0.25 + 0.75 * fastrand::f64())
}
