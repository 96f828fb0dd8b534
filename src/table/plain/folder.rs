//! This module holds the folder that a command names, and the state of each plain table at or below it.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use lakepress_core::error::{Error, Result, unless_denied};
use lakepress_core::text;
use lakepress_rewrite::FooterParser;
use parking_lot::Mutex;

use super::{PlainPartition, PlainTable};
use crate::config::Settings;
use crate::config::filter::Filter;
use crate::reader::FileReader;
use crate::runtime::resources::Resources;
use crate::runtime::rewriter::Rewriter;
use crate::runtime::session::Session;
use crate::store::Location;
use crate::table::state::location;
use crate::table::walk::{Content, Found, Walk, table_root};

const TABLES_AT_ONCE: usize = 16;

#[derive(Clone)]
pub struct NamedFolder {
    pub top: Location,
    /// This is the folder that `--state` names.
    pub named_state: Option<Location>,
    /// Without `--state`, this has the state of each table that was looked into, if it has one, by the table's URL.
    pub(super) states: Arc<Mutex<BTreeMap<String, Option<Location>>>>,
    pub session: Session,
    pub settings: Arc<Settings>,
    pub reader: Arc<FileReader>,
}

impl NamedFolder {
    pub fn new(
        session: &Session,
        top: Location,
        named_state: Option<Location>,
        settings: Settings,
        resources: Arc<Resources>,
    ) -> Self {
        let reader = FileReader::new(resources, FooterParser::default(), &settings, session);
        Self {
            top,
            named_state,
            states: Arc::default(),
            session: session.clone(),
            settings: Arc::new(settings),
            reader,
        }
    }

    pub fn with_settings(&self, settings: Settings) -> Self {
        let resources = self.reader.resources.clone();
        let fresh = Self::new(&self.session, self.top.clone(), self.named_state.clone(), settings, resources);
        Self { states: self.states.clone(), ..fresh }
    }

    pub fn rewriter(&self) -> Rewriter {
        Rewriter::new(&self.reader.resources, &self.settings, &self.session)
    }

    /// Returns the table that a folder belongs to. Its state is sure only once [`Self::find_states`] has looked for it.
    pub fn table_of(&self, folder: &Location) -> PlainTable {
        let root = folder.at(table_root(&folder.folder));
        let state = match &self.named_state {
            Some(named) => location::under(named, &root),
            None => {
                let found = self.states.lock().get(&root.url()).cloned().flatten();
                found.unwrap_or_else(|| location::beside(&root, &root))
            }
        };
        PlainTable { root, state, actor: self.session.actor.clone() }
    }

    pub fn partition_of(&self, folder: &Location) -> PlainPartition {
        self.table_of(folder).partition_at(folder)
    }

    /// Returns the tables that these folders belong to, each once.
    pub fn tables_of<'a>(&self, folders: impl IntoIterator<Item = &'a Location>) -> Vec<PlainTable> {
        roots_of(folders).iter().map(|root| self.table_of(root)).collect()
    }

    /// Returns the path of a folder below this one. A folder that is not below it has an empty one.
    pub fn path_to<'a>(&self, folder: &'a Location) -> &'a str {
        folder.folder.strip_prefix(&self.top.folder).unwrap_or_default()
    }

    /// Returns the words with which a command line reaches a folder and its state.
    pub fn locator(&self, folder: &Location) -> String {
        let state = self.named_state.iter().map(|state| format!(" --state {}", text::shell_word(&state.url())));
        text::shell_word(&folder.url()) + &state.collect::<String>()
    }

    /// Returns every folder with data at or below this one, and the folders down there that hold the state of tables.
    pub(super) async fn walk(
        &self,
        filter: &Filter,
        max_entries: usize,
        lists_sizes: bool,
    ) -> Result<(Vec<Found>, Vec<Location>)> {
        let top = &self.top;
        let walk = Walk { top, filter, now: self.session.now(), max_entries, lists_sizes };
        let (found, with_states) = self.session.until_stopped(walk.run_with_states()).await?;
        let are_all_refused = found.iter().all(|found| matches!(found.content, Content::Refused(_)));
        if are_all_refused && let Some(Found { content: Content::Refused(reason), .. }) = found.first() {
            return Err(Error::usage(reason));
        }
        if found.is_empty() && !top.store.exists(&top.folder).await? && !top.folder.is_empty() {
            let is_file = top.store.exists(top.folder.trim_end_matches('/')).await.unwrap_or(false);
            let cause =
                if is_file { "is a file; name the folder that holds it" } else { "does not exist; check the path" };
            return Err(Error::usage(format!("{} {cause}", top.url())));
        }
        Ok((found, with_states))
    }

    /// Looks for the state that the table of each of these folders has, wherever it lies.
    pub async fn find_states<'a>(&self, folders: impl IntoIterator<Item = &'a Location>) -> Result<()> {
        let mut roots = roots_of(folders);
        roots.retain(|root| self.named_state.is_none() && !self.states.lock().contains_key(&root.url()));
        let look = async |root: Location| {
            let found = existing_states(&root, 1).await?.pop();
            self.states.lock().insert(root.url(), found);
            Ok::<_, Error>(())
        };
        self.session.until_stopped(stream::iter(roots).map(&look).buffer_unordered(TABLES_AT_ONCE).try_collect()).await
    }
}

fn roots_of<'a>(folders: impl IntoIterator<Item = &'a Location>) -> Vec<Location> {
    let roots = folders.into_iter().map(|folder| folder.at(table_root(&folder.folder)));
    BTreeMap::from_iter(roots.map(|root| (root.url(), root))).into_values().collect()
}

/// Returns up to `limit` of a table's states, the nearest first. It has two only if runs that began together chose
/// differently.
pub(super) async fn existing_states(root: &Location, limit: usize) -> Result<Vec<Location>> {
    let mut found = Vec::new();
    for state in location::outer_folders(root).iter().map(|outer| location::beside(outer, root)) {
        if found.len() < limit && unless_denied(state.store.exists(&state.folder).await)? {
            found.push(state);
        }
    }
    Ok(found)
}
