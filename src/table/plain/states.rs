//! Finds the state that a table has, and chooses where a new one goes. `table/plain/state.rs` has the places.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use lakepress_core::error::{Error, Result, unless_denied};
use lakepress_core::schema::Schema;

use super::PlainTable;
use super::journal::{self, Journal};
use crate::model::names;
use crate::runtime::context::{Context, Session};
use crate::store::ranged::RangedFile;
use crate::store::{Location, Read, STATE_FOLDER, folders_of};
use crate::table::discover::{is_visible, table_root};
use crate::table::state::location;

const TABLES_AT_ONCE: usize = 16;
const SIBLINGS_SAMPLED: usize = 8;

fn roots_of<'a>(places: impl IntoIterator<Item = &'a Location>) -> Vec<Location> {
    let roots = places.into_iter().map(|place| place.at(table_root(&place.folder)));
    BTreeMap::from_iter(roots.map(|root| (root.url(), root))).into_values().collect()
}

/// Up to `limit` of a table's states, the nearest first. It has two only if runs that began together chose differently.
pub async fn existing(root: &Location, limit: usize) -> Result<Vec<Location>> {
    let mut found = Vec::new();
    for place in location::outer_folders(root).iter().map(|outer| location::beside(outer, root)) {
        if found.len() < limit && unless_denied(place.store.exists(&place.folder).await)? {
            found.push(place);
        }
    }
    Ok(found)
}

/// Has the session use the state that the table of each of these folders has, wherever it lies.
pub async fn find<'a>(session: &Session, places: impl IntoIterator<Item = &'a Location>) -> Result<()> {
    let mut roots = roots_of(places);
    roots.retain(|root| session.state.is_none() && !session.states.lock().contains_key(&root.url()));
    let look = async |root: Location| {
        let found = existing(&root, 1).await?.pop();
        session.states.lock().insert(root.url(), found);
        Ok::<_, Error>(())
    };
    let looks = Vec::from_iter(roots.into_iter().map(&look));
    session.until_stopped(stream::iter(looks).buffer_unordered(TABLES_AT_ONCE).try_collect()).await
}

type Columns = BTreeSet<Vec<String>>;

fn columns_of(schema: &Schema) -> Arc<Columns> {
    Arc::new(schema.leaves.iter().map(|leaf| leaf.path.clone()).collect())
}

/// Chooses the places of new states, and remembers what it has seen of the folders around them.
pub struct Chooser<'a> {
    context: &'a Arc<Context>,
    columns: BTreeMap<String, Option<Arc<Columns>>>,
    children: BTreeMap<String, Vec<String>>,
}

impl<'a> Chooser<'a> {
    pub fn new(context: &'a Arc<Context>) -> Self {
        Self { context, columns: BTreeMap::new(), children: BTreeMap::new() }
    }

    /// For the table of `target`, which has the columns and the neighbours of that of `source`. [`find`] has looked for its state.
    pub async fn choose(&mut self, source: &Location, target: &Location) {
        let session = &self.context.session;
        let [source, root] = [source, target].map(|place| place.at(table_root(&place.folder)));
        if !matches!(session.states.lock().get(&root.url()), Some(None)) {
            return;
        }
        let outer_folders = location::outer_folders(&root);
        let mut level = 0;
        for folder in location::outer_folders(&source) {
            let is_copied = self.context.destination.is_none() || session.top.contains(&location::enclosing(&folder));
            if !is_copied || !self.is_part_of_a_table(&folder, &source).await {
                break;
            }
            match outer_folders.get(level + 1) {
                Some(outer) if self.may_write(&root, outer).await => level += 1,
                _ => {
                    let inner = &outer_folders[level];
                    session.notice(format!(
                        "the folders in {} have the same columns, and no state can go above it, so journals and kept originals lie in {}; a reader that takes every file there must skip {STATE_FOLDER}, or name another place with --state",
                        location::enclosing(inner).url(),
                        location::beside(inner, &root).url()
                    ));
                    break;
                }
            }
        }
        session.states.lock().insert(root.url(), Some(location::beside(&outer_folders[level], &root)));
    }

    /// For a table that has no files yet.
    pub async fn choose_for(&mut self, place: &Location, schema: &Schema) {
        self.columns.insert(place.at(table_root(&place.folder)).url(), Some(columns_of(schema)));
        self.choose(place, place).await;
    }

    /// Whether the table's state can lie beside `outer`.
    async fn may_write(&self, root: &Location, outer: &Location) -> bool {
        let state = location::beside(outer, root);
        match state.store.local_path(&state.folder) {
            Some(path) => path
                .ancestors()
                .find(|folder| folder.exists())
                .is_some_and(|folder| rustix::fs::access(folder, rustix::fs::Access::WRITE_OK).is_ok()),
            None => PlainTable { root: root.clone(), state, actor: self.context.session.actor.clone() }
                .preflight()
                .await
                .is_ok(),
        }
    }

    /// Whether readers would take the folder and those beside it for one table: most of them have the columns of `table`.
    async fn is_part_of_a_table(&mut self, folder: &Location, table: &Location) -> bool {
        if folder.store.is_root(&folder.folder) {
            return false;
        }
        let parent = location::parent(folder);
        let names = match self.children.entry(parent.url()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                place.insert(parent.list().await.map(|listing| listing.folders).unwrap_or_default())
            }
        };
        let children =
            names.iter().filter(|name| is_visible(name)).map(|name| parent.at(parent.key(&format!("{name}/"))));
        let siblings = Vec::from_iter(children.filter(|child| child.folder != folder.folder));
        let mut same = 0;
        let mut other = 0;
        for sibling in siblings.iter().step_by(siblings.len().div_ceil(SIBLINGS_SAMPLED).max(1)) {
            match self.columns_in(sibling).await {
                None => {}
                theirs if theirs == self.columns_in(table).await => same += 1,
                Some(_) => other += 1,
            }
        }
        let is_in_a_partition = table_root(&parent.folder) != parent.folder;
        same >= other && (same > 0 || is_in_a_partition)
    }

    /// Those of a Parquet file at any depth below the folder. What cannot be read is no evidence.
    async fn columns_in(&mut self, folder: &Location) -> Option<Arc<Columns>> {
        if let Some(known) = self.columns.get(&folder.url()) {
            return known.clone();
        }
        let is_data = |path: &str| {
            let (folders, name) = path.rsplit_once('/').unwrap_or(("", path));
            names::role(name).may_be_data() && folders_of(folders).into_iter().all(is_visible)
        };
        let mut files = folder.store.list_tree(&folder.folder, 64).await.unwrap_or_default();
        let now = self.context.session.actor.machine.now();
        files.retain(|entry| is_data(&entry.name) && entry.is_free_to_read(now));
        let mut columns = None;
        for entry in files.iter().take(3) {
            let file = RangedFile::new(folder.store.clone(), Read::listed(&folder.folder, entry), 0..entry.size);
            let context = self.context.clone();
            if let Ok(Ok(footer)) = self.context.resources.aside(move || context.parser.footer_of(&file)).await {
                columns = Some(columns_of(&footer.schema));
                break;
            }
        }
        self.columns.insert(folder.url(), columns.clone());
        columns
    }
}

/// The root of the table whose state this is, if that is at or below the session's location. `parent` holds the state's `_lakepress`.
async fn root_of(session: &Session, parent: &Location, name: &str, state: &Location) -> Result<Option<Location>> {
    let top = &session.top;
    let has_hash =
        name.rsplit_once('-').is_some_and(|(_, hash)| hash.len() == 16 && u64::from_str_radix(hash, 16).is_ok());
    if !has_hash {
        return Ok(
            Some(location::root_named(parent, name)).filter(|root| session.state.is_none() && top.contains(root))
        );
    }
    if let Some(root) = location::root_hashed(top, name) {
        return Ok(Some(root));
    }
    let table = PlainTable { root: top.clone(), state: state.clone(), actor: session.actor.clone() };
    let Some(id) = journal::index(&table, None).await?.into_keys().next_back() else { return Ok(None) };
    let url = Journal::new(&table, &id).read_intent().await?.and_then(|intent| intent.body.table).unwrap_or_default();
    let path = url.strip_prefix(top.url().trim_end_matches('/')).and_then(|path| path.strip_prefix('/'));
    Ok(path.map(|path| top.at(top.key(&format!("{path}/")))))
}

/// The tables at or below the session's location that have a journal and are not among `known`, as after they were dropped
/// or renamed. `with_states` are the folders down there that hold a `_lakepress`.
pub async fn of_other_tables(
    session: &Session,
    with_states: Vec<Location>,
    known: &[PlainTable],
) -> Result<Vec<PlainTable>> {
    let parents = match &session.state {
        Some(named) => vec![(named.clone(), location::shared_folder(named))],
        None => {
            let above = location::outer_folders(&session.table_of(&session.top).root);
            let parents = above.iter().map(location::parent).chain(with_states);
            parents.map(|parent| (parent.clone(), parent.at(parent.key(&format!("{STATE_FOLDER}/"))))).collect()
        }
    };
    let mut seen = BTreeSet::from_iter(known.iter().map(|table| table.state.url()));
    let mut tables = Vec::new();
    for (parent, folder) in parents {
        for name in unless_denied(folder.list().await)?.folders {
            let state = folder.at(folder.key(&format!("{name}/")));
            if seen.insert(state.url())
                && let Some(root) = unless_denied(root_of(session, &parent, &name, &state).await)?
                && state.store.exists(&state.key("journal/")).await?
            {
                tables.push(PlainTable { root, state, actor: session.actor.clone() });
            }
        }
    }
    Ok(tables)
}
