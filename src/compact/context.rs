//! What all the parts of one run share.

use std::sync::Arc;

use hashbrown::HashSet;
use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};
use tokio_util::sync::CancellationToken;

use super::budget::Budget;
use super::report::Census;
use crate::config::Settings;
use crate::error::{Error, Result};
use crate::model::event::{Event, Observer};
use crate::model::run_id;
use crate::plan::{Group, Planner};
use crate::rewrite::format::page;
use crate::rewrite::{self, Inspector, Task};
use crate::store::Location;
use crate::table::plain::machine::Machine;
use crate::table::plain::{Actor, PlainTable};

/// What any command needs to work on the tables under one location.
pub struct Session {
    pub top: Location,
    /// What `--state` names.
    pub state: Option<Location>,
    pub actor: Arc<Actor>,
    pub observer: Observer,
    /// Set by a signal.
    pub stop: CancellationToken,
    notices: Mutex<(Vec<String>, HashSet<String>)>,
}

impl Session {
    pub fn new(
        top: Location,
        state: Option<Location>,
        machine: Arc<dyn Machine>,
        observer: Observer,
        stop: CancellationToken,
    ) -> Self {
        let actor = Actor {
            run_id: run_id::new(machine.now(), fastrand::u16(..)),
            token: format!("{:032x}", fastrand::u128(..)),
            machine,
            windows: Arc::default(),
        };
        Self { top, state, actor: Arc::new(actor), observer, stop, notices: Mutex::default() }
    }

    pub fn table_of(&self, place: &Location) -> PlainTable {
        PlainTable::containing(place, self.state.as_ref(), &self.actor)
    }

    /// Tells the user, once.
    pub fn notice(&self, text: String) {
        let mut notices = self.notices.lock();
        if notices.1.insert(text.clone()) {
            (self.observer)(Event::Notice(&text));
            notices.0.push(text);
        }
    }

    pub fn notices(&self) -> Vec<String> {
        self.notices.lock().0.clone()
    }

    /// Runs work that may be dropped at any point, until a signal comes.
    pub async fn until_stopped<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.stop.run_until_cancelled(work).await.unwrap_or_else(|| Err(Error::interrupted()))
    }
}

pub struct Context {
    pub session: Session,
    pub settings: Settings,
    /// What `--to` names.
    pub destination: Option<Location>,
    pub budget: Budget,
    pub inspector: Inspector,
    /// For `report`, which plans as `compact` does but may read only some footers.
    pub census: Option<Census>,
    pool: ThreadPool,
}

impl Context {
    pub fn new(session: Session, settings: Settings, destination: Option<Location>) -> Result<Self> {
        let is_remote = [Some(&session.top), destination.as_ref()]
            .into_iter()
            .flatten()
            .any(|place| place.store.local_path("").is_none());
        let budget = Budget::new(&settings, is_remote);
        let pool =
            ThreadPoolBuilder::new().num_threads(budget.jobs).thread_name(|index| format!("rewrite-{index}")).build();
        let pool = pool
            .map_err(|cause| Error::failed(format!("cannot start {} threads: {cause}; lower --jobs", budget.jobs)))?;
        Ok(Self { session, settings, destination, budget, inspector: Inspector::default(), census: None, pool })
    }

    pub fn planner(&self) -> Planner<'_> {
        Planner::new(&self.settings, self.budget.limits, rewrite::DRIFT)
    }

    pub fn page_limit(&self) -> usize {
        page::limit(self.budget.rewrite.total())
    }

    /// A task with all of the rewrite's memory, that reports no progress.
    pub fn task<'a>(&'a self, group: &'a Group) -> Task<'a> {
        Task {
            pool: &self.pool,
            schema: group.schema(),
            meaning: &group.files[0].facts.meaning,
            order: &group.order,
            layout: &self.settings.layout,
            memory: self.budget.rewrite.total(),
            page_limit: self.page_limit(),
            stop: &self.session.stop,
            advance: &|_| {},
        }
    }
}
