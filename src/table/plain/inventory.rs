//! This module finds the journals at or below a folder, for the commands that work on them.

use std::collections::BTreeSet;

use lakepress_core::error::{Result, unless_denied};

use super::PlainTable;
use super::folder::{NamedFolder, existing_states};
use super::journal::{self, Journal};
use crate::config::filter::Filter;
use crate::store::{Location, STATE_FOLDER};
use crate::table::state::location;
use crate::table::walk::Content;

#[derive(Default)]
pub struct Inventory {
    pub partitions: Vec<Location>,
    /// There is one table for each state. The table that was named may be gone while its state remains.
    pub tables: Vec<PlainTable>,
    /// These folders hold the state of tables.
    pub with_states: Vec<Location>,
}

pub async fn find(folder: &NamedFolder) -> Result<Inventory> {
    let top = &folder.top;
    folder.find_states([top]).await?;
    let own = folder.table_of(top);
    let mut inventory = Inventory::default();
    let is_dropped =
        !top.store.exists(&top.folder).await? && own.state.store.exists(&own.state.folder).await.unwrap_or(false);
    if !is_dropped {
        let (found, with_states) = folder.walk(&Filter::default(), 0, false).await?;
        let found = found.into_iter().filter(|found| matches!(found.content, Content::Files(_)));
        inventory.partitions = found.map(|found| found.location).collect();
        inventory.with_states = with_states;
    }
    folder.find_states(&inventory.partitions).await?;
    let has_own =
        inventory.partitions.is_empty() || own.state.store.exists(&own.state.key("journal/")).await.unwrap_or(false);
    let mut folders = Vec::from_iter(&inventory.partitions);
    if has_own {
        folders.push(top);
    }
    for table in folder.tables_of(folders) {
        let states = match folder.named_state {
            Some(_) => Vec::new(),
            None => folder.session.until_stopped(existing_states(&table.root, usize::MAX)).await?,
        };
        let others = Vec::from_iter(states.into_iter().skip(1).map(|state| PlainTable { state, ..table.clone() }));
        inventory.tables.push(table);
        inventory.tables.extend(others);
    }
    Ok(inventory)
}

/// Returns the roots of the tables with a log below a folder, but for those that its filter excludes.
pub async fn logs_below(folder: &NamedFolder) -> Result<Vec<Location>> {
    let top = &folder.top;
    // The folder of a table that was dropped may be gone, while its state is still to be cleaned.
    if !top.folder.is_empty() && !folder.session.until_stopped(top.store.exists(&top.folder)).await? {
        return Ok(Vec::new());
    }
    let (found, _) = folder.walk(&folder.settings.filter, 0, false).await?;
    Ok(found.into_iter().filter(|found| matches!(found.content, Content::Delta)).map(|found| found.location).collect())
}

/// Returns the root of the table that owns this state, if it is at or below the named folder. `parent` holds the
/// state's `_lakepress`.
async fn root_of(folder: &NamedFolder, parent: &Location, name: &str, state: &Location) -> Result<Option<Location>> {
    let top = &folder.top;
    let has_hash =
        name.rsplit_once('-').is_some_and(|(_, hash)| hash.len() == 16 && u64::from_str_radix(hash, 16).is_ok());
    if !has_hash {
        return Ok(
            Some(location::root_named(parent, name)).filter(|root| folder.named_state.is_none() && top.contains(root))
        );
    }
    if let Some(root) = location::root_hashed(top, name) {
        return Ok(Some(root));
    }
    let table = PlainTable { root: top.clone(), state: state.clone(), actor: folder.session.actor.clone() };
    let Some(id) = journal::index(&table, None).await?.into_keys().next_back() else { return Ok(None) };
    let url = Journal::new(&table, &id).read_intent().await?.and_then(|intent| intent.body.table).unwrap_or_default();
    let path = url.strip_prefix(top.url().trim_end_matches('/')).and_then(|path| path.strip_prefix('/'));
    Ok(path.map(|path| top.at(top.key(&format!("{path}/")))))
}

/// Returns the tables at or below the named folder that have a journal and are not among `known`, as after they were
/// dropped or renamed. `with_states` are the folders down there that hold a `_lakepress`.
pub async fn of_dropped_tables(
    folder: &NamedFolder,
    with_states: Vec<Location>,
    known: &[PlainTable],
) -> Result<Vec<PlainTable>> {
    let parents = match &folder.named_state {
        Some(named) => vec![(named.clone(), location::shared_folder(named))],
        None => {
            let above = location::outer_folders(&folder.table_of(&folder.top).root);
            let parents = above.iter().map(location::parent).chain(with_states);
            parents.map(|parent| (parent.clone(), parent.at(parent.key(&format!("{STATE_FOLDER}/"))))).collect()
        }
    };
    let mut seen = BTreeSet::from_iter(known.iter().map(|table| table.state.url()));
    let mut tables = Vec::new();
    for (parent, shared) in parents {
        for name in unless_denied(shared.list().await)?.folders {
            let state = shared.at(shared.key(&format!("{name}/")));
            if seen.insert(state.url())
                && let Some(root) = unless_denied(root_of(folder, &parent, &name, &state).await)?
                && state.store.exists(&state.key("journal/")).await?
            {
                tables.push(PlainTable { root, state, actor: folder.session.actor.clone() });
            }
        }
    }
    Ok(tables)
}
