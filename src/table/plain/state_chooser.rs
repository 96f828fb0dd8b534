//! This module chooses where a new table's state goes, among the folders that [`location`] allows.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lakepress_core::schema::Schema;

use super::PlainTable;
use super::folder::NamedFolder;
use crate::model::names;
use crate::store::ranged::RangedFile;
use crate::store::{Location, Read, STATE_FOLDER, folders_of};
use crate::table::state::location;
use crate::table::walk::{is_visible, table_root};

const SIBLINGS_SAMPLED: usize = 8;

type Columns = BTreeSet<Vec<String>>;

fn columns_of(schema: &Schema) -> Arc<Columns> {
    Arc::new(schema.leaves.iter().map(|leaf| leaf.path.clone()).collect())
}

/// This chooses the folders of new states, and remembers what it has seen of the folders around them.
pub struct StateChooser<'a> {
    folder: &'a NamedFolder,
    /// This is true if the tables are copied elsewhere, so that only the folders below the named one have counterparts.
    is_copy: bool,
    columns: BTreeMap<String, Option<Arc<Columns>>>,
    children: BTreeMap<String, Vec<String>>,
}

impl<'a> StateChooser<'a> {
    pub fn new(folder: &'a NamedFolder, is_copy: bool) -> Self {
        Self { folder, is_copy, columns: BTreeMap::new(), children: BTreeMap::new() }
    }

    /// Chooses the state of the table of `target`, by the columns and the neighbours of the table of `source`.
    /// [`NamedFolder::find_states`] must have looked for that state first.
    pub async fn choose(&mut self, source: &Location, target: &Location) {
        let named = self.folder;
        let [source, root] = [source, target].map(|location| location.at(table_root(&location.folder)));
        if !matches!(named.states.lock().get(&root.url()), Some(None)) {
            return;
        }
        let outer_folders = location::outer_folders(&root);
        let mut level = 0;
        for folder in location::outer_folders(&source) {
            let is_copied = !self.is_copy || named.top.contains(&location::enclosing(&folder));
            if !is_copied || !self.is_part_of_a_table(&folder, &source).await {
                break;
            }
            match outer_folders.get(level + 1) {
                Some(outer) if self.may_write(&root, outer).await => level += 1,
                _ => {
                    let inner = &outer_folders[level];
                    named.session.notice(format!(
                        "the folders in {} have the same columns, and no state can go above it, so journals and kept originals lie in {}; a reader that takes every file there must skip {STATE_FOLDER}, or name another place with --state",
                        location::enclosing(inner).url(),
                        location::beside(inner, &root).url()
                    ));
                    break;
                }
            }
        }
        named.states.lock().insert(root.url(), Some(location::beside(&outer_folders[level], &root)));
    }

    /// Chooses the state of a table that has no files yet.
    pub async fn choose_for(&mut self, location: &Location, schema: &Schema) {
        self.columns.insert(location.at(table_root(&location.folder)).url(), Some(columns_of(schema)));
        self.choose(location, location).await;
    }

    /// Returns true if the table's state can lie beside `outer`.
    async fn may_write(&self, root: &Location, outer: &Location) -> bool {
        let state = location::beside(outer, root);
        match state.store.local_path(&state.folder) {
            Some(path) => path
                .ancestors()
                .find(|folder| folder.exists())
                .is_some_and(|folder| rustix::fs::access(folder, rustix::fs::Access::WRITE_OK).is_ok()),
            None => PlainTable { root: root.clone(), state, actor: self.folder.session.actor.clone() }
                .state_folder()
                .preflight()
                .await
                .is_ok(),
        }
    }

    /// Returns true if readers would take the folder and those beside it for one table: most of them have the columns
    /// of `table`.
    async fn is_part_of_a_table(&mut self, folder: &Location, table: &Location) -> bool {
        if folder.store.is_root(&folder.folder) {
            return false;
        }
        let parent = location::parent(folder);
        let names = match self.children.entry(parent.url()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(vacant) => {
                vacant.insert(parent.list().await.map(|listing| listing.folders).unwrap_or_default())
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

    /// Returns the columns of a Parquet file at any depth below the folder. What cannot be read is no evidence.
    async fn columns_in(&mut self, folder: &Location) -> Option<Arc<Columns>> {
        if let Some(known) = self.columns.get(&folder.url()) {
            return known.clone();
        }
        let is_data = |path: &str| {
            let (folders, name) = path.rsplit_once('/').unwrap_or(("", path));
            names::role(name).may_be_data() && folders_of(folders).into_iter().all(is_visible)
        };
        let mut files = folder.store.list_tree(&folder.folder, 64).await.unwrap_or_default();
        let now = self.folder.session.now();
        files.retain(|entry| is_data(&entry.name) && entry.is_free_to_read(now));
        let mut columns = None;
        for entry in files.iter().take(3) {
            let file = RangedFile::new(folder.store.clone(), Read::listed(&folder.folder, entry), 0..entry.size);
            let reader = self.folder.reader.clone();
            if let Ok(Ok(footer)) =
                self.folder.reader.resources.run_blocking(move || reader.parser.footer_of(&file)).await
            {
                columns = Some(columns_of(&footer.schema));
                break;
            }
        }
        self.columns.insert(folder.url(), columns.clone());
        columns
    }
}
