//! One call of a command, whatever tables it works on.

use std::sync::Arc;

use hashbrown::HashSet;
use jiff::Timestamp;
use lakepress_core::error::{Result, until};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::actor::Actor;
use super::deadline::RunDeadline;
use crate::model::event::{Event, Observer};
use crate::model::summary::Summary;
use crate::store::request_counter::RequestCounter;

/// The call's run id, clock, notices, cancellation and request counts. Clones share all of them.
#[derive(Clone)]
pub struct Session {
    pub actor: Arc<Actor>,
    pub observer: Observer,
    /// A signal cancels this.
    pub stop: CancellationToken,
    pub deadline: Arc<RunDeadline>,
    pub request_counter: Arc<RequestCounter>,
    notices: Arc<Mutex<Notices>>,
}

#[derive(Default)]
struct Notices {
    in_order: Vec<String>,
    known: HashSet<String>,
}

impl Session {
    pub fn new(actor: Actor, observer: Observer, stop: CancellationToken) -> Self {
        Self {
            actor: Arc::new(actor),
            observer,
            stop,
            deadline: Arc::default(),
            request_counter: Arc::default(),
            notices: Arc::default(),
        }
    }

    /// Counts into `request_counter`, which has the requests that were made before the run's id was known.
    #[must_use]
    pub fn counting_into(self, request_counter: Arc<RequestCounter>) -> Self {
        Self { request_counter, ..self }
    }

    pub fn run_id(&self) -> &str {
        &self.actor.run_id
    }

    pub fn now(&self) -> Timestamp {
        self.actor.machine.now()
    }

    /// Runs work that may be dropped at any point, until a signal comes.
    pub async fn until_stopped<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        until(&self.stop, work).await
    }

    pub fn emit(&self, event: Event<'_>) {
        (self.observer)(event);
    }

    /// Tells the user something, once.
    pub fn notice(&self, text: String) {
        self.tell(text, |text| Event::Notice(text));
    }

    /// Tells the user something once, even under `--quiet`.
    pub fn warn(&self, text: String) {
        self.tell(text, |text| Event::Warning(text));
    }

    /// Lets earlier notices be told again, for a part of the call whose notices do not name their table.
    pub fn allow_repeated_notices(&self) {
        self.notices.lock().known.clear();
    }

    fn tell(&self, text: String, event: fn(&str) -> Event<'_>) {
        let mut notices = self.notices.lock();
        if notices.known.insert(text.clone()) {
            self.emit(event(&text));
            notices.in_order.push(text);
        }
    }

    pub fn notices(&self) -> Vec<String> {
        self.notices.lock().in_order.clone()
    }

    /// Adds to a summary the notices, the requests and the time of the call so far.
    pub fn complete(&self, summary: &mut Summary) {
        let known: HashSet<_> = summary.notices.iter().cloned().collect();
        summary.notices.extend(self.notices().into_iter().filter(|notice| !known.contains(notice)));
        summary.requests = self.request_counter.read();
        summary.seconds = self.deadline.started.elapsed().as_secs_f64();
    }
}
