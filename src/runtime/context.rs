//! What all the parts of one run share.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;

use hashbrown::HashSet;
use lakepress_core::error::{Error, Result, until};
use lakepress_core::schema::{KeyValueMetadata, Schema};
use lakepress_core::text;
use lakepress_rewrite::format::page;
use lakepress_rewrite::{FooterParser, RewriteOptions};
use parking_lot::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::actor::Actor;
use super::deadline::{RunDeadline, TableDeadline};
use super::machine::Machine;
use super::resources::{ResourcePool, Resources};
use crate::commands::report::Census;
use crate::commands::tasks::stored_group::Drafts;
use crate::config::Settings;
use crate::model::event::{Event, Observer};
use crate::model::group::{Group, Limits};
use crate::model::run_id;
use crate::model::summary::{Summary, Verdict};
use crate::pipeline::execute::disk_space::Claims;
use crate::pipeline::plan::cache::Memo;
use crate::pipeline::plan::grouping::Grouper;
use crate::pipeline::plan::types::{over_budget, verdict_for};
use crate::reader::file_cache::Stash;
use crate::store::request_counter::RequestCounter;
use crate::store::{Access, Location};
use crate::table::discover::table_root;
use crate::table::plain::PlainTable;
use crate::table::snapshot::table::OpenLog;
use crate::table::state::location;

/// One call of a command, whatever tables it works on.
#[derive(Clone)]
pub struct Caller {
    pub actor: Arc<Actor>,
    pub observer: Observer,
    /// Set by a signal.
    pub stop: CancellationToken,
    pub pace: Arc<RunDeadline>,
    pub request_counter: Arc<RequestCounter>,
    /// The partitions that some table of the call has taken, as their servers and URLs.
    pub taken: Arc<Mutex<HashSet<(String, String)>>>,
    pub disk_claims: Arc<Claims>,
}

impl Caller {
    pub fn new(machine: Arc<dyn Machine>, observer: Observer, stop: CancellationToken) -> Self {
        Self::of_run(run_id::new(machine.now(), fastrand::u16(..)), machine, observer, stop)
    }

    /// One of the processes that carry out a plan, which all have its run's id.
    pub fn of_run(run_id: String, machine: Arc<dyn Machine>, observer: Observer, stop: CancellationToken) -> Self {
        let actor = Actor { run_id, token: format!("{:032x}", fastrand::u128(..)), machine, windows: Arc::default() };
        Self {
            actor: Arc::new(actor),
            observer,
            stop,
            pace: Arc::default(),
            request_counter: Arc::default(),
            taken: Arc::default(),
            disk_claims: Arc::default(),
        }
    }

    pub fn session(&self, top: Location, state: Option<Location>) -> Session {
        Session { top, state, states: Arc::default(), caller: self.clone(), notices: Mutex::default() }
    }

    /// Puts in the requests and the time that the call has taken so far.
    pub fn stamp(&self, summary: &mut Summary) {
        summary.requests = self.request_counter.read();
        summary.seconds = self.pace.started.elapsed().as_secs_f64();
    }

    /// Runs work that may be dropped at any point, until a signal comes.
    pub async fn until_stopped<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        until(&self.stop, work).await
    }
}

/// What any command needs to work on the tables under one location.
pub struct Session {
    pub top: Location,
    /// What `--state` names.
    pub state: Option<Location>,
    /// Without it: by the URL of each table that was looked into, its state, if it has one.
    pub states: Arc<Mutex<BTreeMap<String, Option<Location>>>>,
    caller: Caller,
    notices: Mutex<(Vec<String>, HashSet<String>)>,
}

impl Deref for Session {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.caller
    }
}

impl Session {
    pub fn caller(&self) -> Caller {
        self.caller.clone()
    }

    /// The table that a folder belongs to. Its state is sure only once [`crate::table::plain::states::find`] has looked for it.
    pub fn table_of(&self, place: &Location) -> PlainTable {
        let root = place.at(table_root(&place.folder));
        let state = match &self.state {
            Some(named) => location::under(named, &root),
            None => {
                self.states.lock().get(&root.url()).cloned().flatten().unwrap_or_else(|| location::beside(&root, &root))
            }
        };
        PlainTable { root, state, actor: self.actor.clone() }
    }

    /// The words with which a command reaches a folder and its state.
    pub fn locator(&self, place: &Location) -> String {
        let state = self.state.iter().map(|state| format!(" --state {}", text::shell_word(&state.url())));
        text::shell_word(&place.url()) + &state.collect::<String>()
    }

    /// For the same tables, with no notices yet.
    fn sibling(&self) -> Self {
        Self { states: self.states.clone(), ..self.session(self.top.clone(), self.state.clone()) }
    }

    /// Tells the user, once.
    pub fn notice(&self, text: String) {
        self.tell(text, |text| Event::Notice(text));
    }

    /// A notice that `--quiet` shows too.
    pub fn warn(&self, text: String) {
        self.tell(text, |text| Event::Warning(text));
    }

    fn tell(&self, text: String, event: fn(&str) -> Event<'_>) {
        let mut notices = self.notices.lock();
        if notices.1.insert(text.clone()) {
            (self.observer)(event(&text));
            notices.0.push(text);
        }
    }

    pub fn notices(&self) -> Vec<String> {
        self.notices.lock().0.clone()
    }
}

pub struct Context {
    pub session: Session,
    pub settings: Settings,
    /// What `--to` names.
    pub destination: Option<Location>,
    /// Set if the session's location is the view of a table with a log.
    pub log: Option<Arc<OpenLog>>,
    /// How other buckets are reached, should a log name them.
    pub access: Access,
    /// Tells apart tables of one call that have the same URL.
    pub server: String,
    pub resources: Arc<Resources>,
    pub limits: Limits,
    pub parser: FooterParser,
    pub memo: Memo,
    pub stash: Stash,
    /// For `report`, which plans as `compact` does but may read only some footers.
    pub census: Option<Census>,
    /// For `plan`, whose groups are rewritten on other machines.
    pub drafts: Option<Drafts>,
    /// Ends the work on groups. It is set by a signal, and by `--max-duration`.
    pub halt: CancellationToken,
    pub stint: TableDeadline,
}

impl Context {
    pub fn new(session: Session, settings: Settings, destination: Option<Location>) -> Result<Self> {
        let is_remote = [Some(&session.top), destination.as_ref()].into_iter().flatten().any(Location::is_remote);
        Ok(Self::within(ResourcePool::new(is_remote, settings.dry_run).of(&settings)?, session, settings, destination))
    }

    pub fn within(
        resources: Arc<Resources>,
        session: Session,
        mut settings: Settings,
        destination: Option<Location>,
    ) -> Self {
        // The source keeps its names.
        settings.any_names |= destination.is_some();
        Self {
            halt: session.stop.child_token(),
            limits: resources.limits(&settings),
            stash: Stash::new(&resources, &settings),
            session,
            settings,
            destination,
            log: None,
            access: Access::default(),
            server: String::new(),
            resources,
            parser: FooterParser::default(),
            memo: Memo::default(),
            census: None,
            drafts: None,
            stint: TableDeadline::default(),
        }
    }

    /// One with the same table and budget, that only reads, and leaves young files in.
    pub fn for_reading(&self) -> Self {
        let settings = Settings { dry_run: true, min_age: Default::default(), ..self.settings.clone() };
        Self::within(self.resources.clone(), self.session.sibling(), settings, None).of_log(self.log.clone())
    }

    /// For a second plan of the same call, once the user has said that names do not matter.
    pub fn with_any_names(&self) -> Self {
        self.session.taken.lock().clear();
        let session = Session { notices: self.session.notices.lock().clone().into(), ..self.session.sibling() };
        let settings = Settings { any_names: true, ..self.settings.clone() };
        let context = Self::within(self.resources.clone(), session, settings, self.destination.clone());
        Self { access: self.access.clone(), server: self.server.clone(), ..context }
    }

    #[must_use]
    pub fn of_log(self, log: Option<Arc<OpenLog>>) -> Self {
        Self { parser: if log.is_some() { FooterParser::for_log() } else { self.parser }, log, ..self }
    }

    /// Sets `halt` when the time is up, unless the result has been dropped by then.
    pub fn halt_on_time(&self) -> DropGuard {
        let timer = CancellationToken::new();
        let halt = self.halt.clone();
        let pace = self.session.pace.clone();
        // The call's own limit needs no second timer.
        let stint = self.stint.clone();
        let own = self.settings.max_duration.filter(|own| pace.limit.get().is_none_or(|whole| own < whole));
        tokio::spawn(timer.clone().run_until_cancelled_owned(async move {
            tokio::select! {
                () = pace.run_out() => halt.cancel(),
                () = stint.run_out(own) => halt.cancel(),
            }
        }));
        timer.drop_guard()
    }

    pub fn why_halted(&self) -> Option<Verdict> {
        match (self.session.stop.is_cancelled(), self.halt.is_cancelled()) {
            (true, _) => Some(verdict_for(&Error::interrupted())),
            (false, is_late) => is_late.then(|| over_budget("--max-duration")),
        }
    }

    pub async fn until_halted<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        until(&self.halt, work).await
    }

    /// Whether it may take out of the folders that it reads what does not belong there.
    pub fn may_repair(&self) -> bool {
        !self.settings.dry_run && self.destination.is_none() && self.log.is_none()
    }

    /// Neither a dry run nor a report.
    pub fn is_real_run(&self) -> bool {
        !self.settings.dry_run && self.census.is_none()
    }

    pub fn will_rewrite(&self) -> bool {
        !self.settings.dry_run && self.drafts.is_none()
    }

    pub fn planner(&self) -> Grouper<'_> {
        Grouper::new(&self.settings, self.limits)
    }

    pub fn page_limit(&self) -> usize {
        page::limit(self.resources.rewrite.total())
    }

    /// A task with all the memory that the group may have, that reports no progress.
    pub fn task<'a>(&'a self, group: &'a Group) -> RewriteOptions<'a> {
        let key_value_metadata = &group.files[0].metadata.key_value_metadata;
        let memory = self.resources.for_rows(group);
        RewriteOptions { key_value_metadata, order: &group.order, memory, ..self.task_to_read(group.schema()) }
    }

    /// For a scan of a few columns.
    pub fn task_to_read<'a>(&'a self, schema: &'a Schema) -> RewriteOptions<'a> {
        static NO_KEYS: KeyValueMetadata = KeyValueMetadata { parts: BTreeMap::new(), fingerprint: 0 };
        RewriteOptions {
            pool: &self.resources.pool,
            schema,
            key_value_metadata: &NO_KEYS,
            order: &[],
            layout: &self.settings.layout,
            bloom_defaults: self.log.as_ref().map_or(&[], |log| &log.table.snapshot().defaults.bloom),
            memory: self.resources.rewrite.total(),
            page_limit: self.page_limit(),
            may_copy: !self.settings.rewrite_all,
            stop: &self.session.stop,
            advance: &|_| {},
        }
    }
}
