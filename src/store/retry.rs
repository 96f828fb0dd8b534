//! Sends every request of a remote store, with timeouts, retries, and a limit on concurrent requests that adapts to
//! throttling.
//!
//! The `tracing` events about requests come from here. They hold the object's URL as a user would name it, numbers,
//! and fixed words. They never hold an HTTP URL, a header, or text from a server or a client library, any of which can
//! contain a secret.

use std::pin::pin;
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
/// A store that has never answered gets fewer attempts, because its endpoint is more likely wrong than overloaded.
const ATTEMPTS_UNANSWERED: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// A request that is still waiting for its answer is logged this often.
const WAIT_LOG_INTERVAL: Duration = Duration::from_secs(10);

/// The time that an answer, or the next chunk of a body, may take.
pub const TIMEOUT: Duration = Duration::from_secs(20);
/// The timeout for completing an upload and for a copy, which can take a store minutes.
pub const LONG_TIMEOUT: Duration = Duration::from_secs(600);
/// The timeout for a whole download. Each wait within it is limited by [`TIMEOUT`], so a stall fails and a slow
/// connection does not.
pub const DOWNLOAD_TIMEOUT: Duration = Duration::from_secs(3600);

/// Returns a timeout that is long enough to send `bytes` at 100 kB/s.
pub fn timeout_for(bytes: u64) -> Duration {
    TIMEOUT + Duration::from_millis(bytes / 100)
}

/// Describes a request to the [`Sender`], which counts it, times it and logs it.
#[derive(Clone, Copy)]
pub struct Operation<'a> {
    verb: Verb,
    /// The purpose of the request, such as "read the tags of". It is a fixed text, so it cannot hold a secret.
    action: &'static str,
    /// The key or folder that the request is about. It is empty for the bucket itself.
    key: &'a str,
    /// The time that each attempt may take.
    timeout: Duration,
}

impl<'a> Operation<'a> {
    pub fn new(verb: Verb, action: &'static str, key: &'a str) -> Self {
        Self { verb, action, key, timeout: TIMEOUT }
    }

    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }
}

/// The answer to a request for a feature that the store may lack.
pub enum Probed<T> {
    Answered(T),
    Refused(Fault),
}

/// One attempt at an operation. Its methods write the events.
struct Attempt<'a> {
    bucket_url: &'a str,
    operation: Operation<'a>,
    /// The first attempt has the number 1.
    number: u32,
    sent: Instant,
}

/// Writes an event with the fields that identify an [`Attempt`], followed by the given ones.
macro_rules! attempt_event {
    ($level:ident, $attempt:expr, $($rest:tt)+) => {
        tracing::$level!(
            verb = ?$attempt.operation.verb,
            action = $attempt.operation.action,
            url = %format_args!("{}/{}", $attempt.bucket_url, $attempt.operation.key),
            attempt = $attempt.number,
            $($rest)+
        )
    };
}

impl Attempt<'_> {
    /// Waits for the answer until the operation's timeout, and logs the wait at intervals.
    async fn wait_for<T, E: Into<Fault>>(&self, answer: impl Future<Output = Result<T, E>>) -> Result<T, Fault> {
        let mut answer = pin!(timeout(self.operation.timeout, answer));
        loop {
            match timeout(WAIT_LOG_INTERVAL, &mut answer).await {
                Ok(Ok(outcome)) => return outcome.map_err(Into::into),
                Ok(Err(_)) => {
                    return Err(Fault::timeout(format!("no answer in {} s", self.operation.timeout.as_secs())));
                }
                Err(_) => self.log_wait(),
            }
        }
    }

    fn elapsed_ms(&self) -> u64 {
        self.sent.elapsed().as_millis() as u64
    }

    fn log_start(&self) {
        attempt_event!(trace, self, "request started");
    }

    fn log_wait(&self) {
        attempt_event!(info, self, ms = self.elapsed_ms(), "still waiting for an answer");
    }

    fn log_end(&self, fault: Option<&Fault>) {
        let status = fault.and_then(Fault::http_status);
        let outcome = fault.map_or("ok", Fault::label);
        attempt_event!(debug, self, status, outcome, ms = self.elapsed_ms(), "request ended");
    }

    fn log_retry(&self, fault: &Fault, wait: Duration) {
        let status = fault.http_status();
        let wait_ms = wait.as_millis() as u64;
        attempt_event!(info, self, status, cause = fault.label(), wait_ms, "retrying a request");
    }
}

/// The limit on concurrent requests. It halves when the store throttles, and grows by one after as many good answers
/// as it allows requests.
struct Limit {
    allowed: usize,
    /// The number of permits that exist. Those above `allowed` are dropped as they come back.
    issued: usize,
    good_answers: usize,
    halved: Option<Instant>,
}

/// Sends the requests of one store.
pub struct Sender {
    /// The bucket's URL as a user would name it, such as `s3://bucket`.
    bucket_url: String,
    permits: Semaphore,
    limit: Mutex<Limit>,
    /// The value that the limit starts at, and may grow back to.
    max_in_flight: usize,
    was_answered: AtomicBool,
    /// The number of deletes that have failed in a way that leaves open whether they happen.
    pub deletes_in_doubt: AtomicU64,
    request_counter: Arc<RequestCounter>,
}

impl Sender {
    pub fn new(bucket_url: &str, request_counter: &Arc<RequestCounter>) -> Self {
        // Every request in flight holds a socket, and a command may have three stores.
        let descriptors = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
        let max_in_flight =
            descriptors.map_or(MAX_IN_FLIGHT, |limit| (limit as usize / 4).clamp(MIN_IN_FLIGHT, MAX_IN_FLIGHT));
        Self {
            bucket_url: bucket_url.to_owned(),
            permits: Semaphore::new(max_in_flight),
            limit: Mutex::new(Limit { allowed: max_in_flight, issued: max_in_flight, good_answers: 0, halved: None }),
            max_in_flight,
            was_answered: false.into(),
            deletes_in_doubt: 0.into(),
            request_counter: request_counter.clone(),
        }
    }

    /// Calls `request` until it succeeds, fails for good, or has used up its attempts. It must be safe to repeat.
    pub async fn send<T, E: Into<Fault>, F: Future<Output = Result<T, E>>>(
        &self,
        operation: Operation<'_>,
        request: impl Fn() -> F,
    ) -> Result<T, Fault> {
        let mut attempts = 0;
        let mut follows_doubt = false;
        loop {
            let permit = self.permits.acquire().await.map_err(|_| Fault::unanswered("the store was closed"))?;
            attempts += 1;
            let attempt = Attempt { bucket_url: &self.bucket_url, operation, number: attempts, sent: Instant::now() };
            self.request_counter.count(operation.verb);
            attempt.log_start();
            let outcome = attempt.wait_for(Box::pin(request())).await;
            attempt.log_end(outcome.as_ref().err());
            let returns_permit = self.adapt(outcome.as_ref().err(), attempt.sent);
            if returns_permit {
                drop(permit);
            } else {
                permit.forget();
            }
            let fault = match outcome {
                Ok(answer) => return Ok(answer),
                Err(fault) => fault,
            };
            let is_in_doubt = fault.is_transient() && !fault.is_slow_down();
            if is_in_doubt && matches!(operation.verb, Verb::Delete) {
                self.deletes_in_doubt.fetch_add(1, Relaxed);
            }
            if !fault.is_transient() || attempts >= self.attempts_for(&fault) {
                return Err(Fault { follows_doubt, ..fault });
            }
            if is_in_doubt && matches!(operation.verb, Verb::Put) {
                follows_doubt = true;
            }
            let wait = backoff(attempts);
            attempt.log_retry(&fault, wait);
            sleep(wait).await;
        }
    }

    /// Sends a GET for a feature that the store may refuse in any way at all. Fails only if no clear answer comes.
    pub async fn probe<T, E: Into<Fault>, F: Future<Output = Result<T, E>>>(
        &self,
        action: &'static str,
        key: &str,
        request: impl Fn() -> F,
    ) -> Result<Probed<T>, Fault> {
        let ask = || async {
            match request().await.map_err(Into::<Fault>::into) {
                Ok(answer) => Ok(Probed::Answered(answer)),
                Err(fault) if fault.is_transient() && !(200..300).contains(&fault.status) => Err(fault),
                Err(fault) => Ok(Probed::Refused(fault)),
            }
        };
        let probed = self.send(Operation::new(Verb::Get, action, key), ask).await?;
        if let Probed::Refused(fault) = &probed {
            self.log_refused_probe(action, key, fault);
        }
        Ok(probed)
    }

    /// Logs the refusal, which the event at the end of the request shows as a success.
    fn log_refused_probe(&self, action: &'static str, key: &str, fault: &Fault) {
        let url = format_args!("{}/{key}", self.bucket_url);
        tracing::debug!(action, %url, status = fault.http_status(), outcome = fault.label(), "probe refused");
    }

    /// Logs a retry of the keys that failed in a batch, and waits for its backoff. `fault` is that of one such key.
    pub async fn pause_for_batch(&self, attempt: u32, failed_keys: usize, fault: &Fault) {
        let wait = backoff(attempt);
        let wait_ms = wait.as_millis() as u64;
        let url = &self.bucket_url;
        tracing::info!(%url, attempt, failed_keys, cause = fault.label(), wait_ms, "retrying part of a batch");
        sleep(wait).await;
    }

    /// Lowers the limit for a SlowDown inside a successful answer, to a request that went out at `sent`.
    pub fn slow_down(&self, sent: Instant) {
        self.halve(&mut self.limit.lock(), sent);
    }

    /// Halves the limit, but only once for all the requests that were in flight together.
    fn halve(&self, limit: &mut Limit, sent: Instant) {
        if limit.halved.is_some_and(|halved| halved > sent) {
            return;
        }
        let before = limit.allowed;
        limit.allowed = (before / 2).max(MIN_IN_FLIGHT);
        limit.good_answers = 0;
        limit.halved = Some(Instant::now());
        if limit.allowed < before {
            let url = &self.bucket_url;
            tracing::info!(%url, from = before, to = limit.allowed, "lowered the limit on concurrent requests");
        }
    }

    fn attempts_for(&self, fault: &Fault) -> u32 {
        match self.was_answered.load(Relaxed) {
            true => ATTEMPTS,
            false if fault.code == Fault::NO_CREDENTIALS => 1,
            false => ATTEMPTS_UNANSWERED,
        }
    }

    /// Adapts the limit to an attempt's outcome. Returns false if the attempt's permit is above the limit, and must
    /// not go back to the semaphore.
    fn adapt(&self, fault: Option<&Fault>, sent: Instant) -> bool {
        if fault.is_none_or(|fault| fault.status != 0) {
            self.was_answered.store(true, Relaxed);
        }
        let mut limit = self.limit.lock();
        if fault.is_some_and(Fault::is_slow_down) {
            self.halve(&mut limit, sent);
        } else if fault.is_none() {
            limit.good_answers += 1;
            if limit.good_answers >= limit.allowed && limit.allowed < self.max_in_flight {
                limit.allowed += 1;
                limit.good_answers = 0;
            }
        }
        self.permits.add_permits(limit.allowed.saturating_sub(limit.issued));
        let is_surplus = limit.issued > limit.allowed;
        limit.issued = limit.allowed.max(limit.issued - 1);
        !is_surplus
    }
}

/// Returns the backoff after a number of attempts. It doubles with each attempt, and is then shortened by a random
/// fraction, so that clients do not all retry at once.
pub fn backoff(attempts: u32) -> Duration {
    (FIRST_PAUSE * 2u32.pow(attempts.min(16))).min(LONGEST_PAUSE).mul_f64(0.25 + 0.75 * fastrand::f64())
}
