//! This module finds the plain tables and their partitions at or below a folder, in one walk.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lakepress_core::error::Result;

use super::copy::CopyTable;
use super::destination;
use super::folder::NamedFolder;
use super::state_chooser::StateChooser;
use super::table::FolderTable;
use crate::config::dates;
use crate::config::filter::Filter;
use crate::model::summary::{Code, Status, Verdict};
use crate::store::Location;
use crate::table::discovery::{self, Discovery, DiscoveryOptions, FoundPartition};
use crate::table::walk::{self, Content, Found, Walk, table_root};
use crate::table::{Table, owners};

/// This set has the plain tables at or below a folder.
#[derive(Clone)]
pub struct FolderSet {
    pub folder: NamedFolder,
    /// This is the folder that `--to` names.
    pub destination: Option<Location>,
}

/// The walk has found this, and the filter is known to make sense.
struct Walked {
    found: Vec<Found>,
    keys: BTreeSet<String>,
    delta_roots: Vec<Location>,
}

fn keyed_folders(found: &Found) -> Vec<&str> {
    walk::keyed_folders(&found.location.folder)
}

fn keys_of(found: &[Found]) -> BTreeSet<String> {
    discovery::keys_of(found.iter().flat_map(keyed_folders))
}

impl FolderSet {
    pub fn table(&self) -> Arc<dyn Table> {
        self.table_of(&self.folder.top)
    }

    /// Returns the folder that a source folder's rows are written to.
    fn target_of(&self, source: &Location) -> Location {
        match &self.destination {
            Some(destination) => destination::counterpart(&self.folder, destination, source),
            None => source.clone(),
        }
    }

    fn table_of(&self, source: &Location) -> Arc<dyn Table> {
        match &self.destination {
            Some(destination) => Arc::new(CopyTable::new(&self.folder, source, destination)),
            None => Arc::new(FolderTable::new(&self.folder, self.folder.table_of(source), &self.folder.top)),
        }
    }

    /// `--exclude` and `--to` are relative to what was named, so with them a table under a prefix cannot be named
    /// alone.
    pub fn arguments_for(&self, root: &Location) -> Vec<String> {
        let top = &self.folder.top;
        if root.contains(top) {
            vec![top.url()]
        } else if self.destination.is_some() || !self.folder.settings.filter.exclude.is_empty() {
            vec![top.url(), "--all-tables".into()]
        } else {
            vec![root.url()]
        }
    }

    pub async fn list(&self, options: DiscoveryOptions) -> Result<Discovery> {
        Ok(self.describe(self.walk(options).await?))
    }

    pub async fn discover(&self, options: DiscoveryOptions) -> Result<Discovery> {
        let folder = &self.folder;
        let walked = self.walk(options).await?;
        let in_destination = match &self.destination {
            Some(destination) => destination::partitions(folder, destination).await?,
            None => Vec::new(),
        };
        let may_have_data = |found: &&Found| matches!(found.content, Content::Files(_) | Content::Unlisted);
        let sources = walked.found.iter().filter(may_have_data).map(|found| &found.location).chain([&folder.top]);
        let mut targets = Vec::from_iter(sources.clone().map(|source| self.target_of(source)));
        targets.extend(in_destination.iter().map(|found| found.location.clone()));
        folder.find_states(sources.chain(&targets)).await?;
        if !folder.settings.dry_run {
            let mut chooser = StateChooser::new(folder, self.destination.is_some());
            for found in walked.found.iter().filter(|found| matches!(found.content, Content::Files(_))) {
                folder
                    .session
                    .stop
                    .run_until_cancelled(chooser.choose(&found.location, &self.target_of(&found.location)))
                    .await;
            }
        }
        let named = self.destination.as_ref().unwrap_or(&folder.top);
        let written = |table| Arc::new(FolderTable::new(folder, table, named)) as Arc<dyn Table>;
        let tables = folder.tables_of(&targets).into_iter().map(written).collect();
        Ok(Discovery { tables, in_destination, ..self.describe(walked) })
    }

    pub async fn check_destination(&self, in_destination: &[Found]) -> Result<()> {
        match &self.destination {
            Some(destination) => destination::check(&self.folder, destination, in_destination).await,
            None => Ok(()),
        }
    }

    async fn walk(&self, options: DiscoveryOptions) -> Result<Walked> {
        let folder = &self.folder;
        let (mut found, _) = folder.walk(&folder.settings.filter, options.max_entries, options.lists_sizes).await?;
        if self.destination.is_some() {
            for found in found.iter_mut().filter(|found| matches!(found.content, Content::Delta)) {
                found.content = Content::Refused(owners::delta_refusal(&found.location));
                found.is_surely_data = false;
            }
        }
        self.check_filter(&found).await?;
        if let Some(other_way) = options.one_table {
            let root_url = |found: &Found| match found.content {
                Content::Delta => found.location.url(),
                _ => found.location.at(table_root(&found.location.folder)).url(),
            };
            let urls = found.iter().filter(|found| found.is_surely_data).map(root_url);
            discovery::check_one_table(&folder.top.url(), urls, other_way)?;
        }
        let keys = keys_of(&found);
        let delta_tables = found.extract_if(.., |found| matches!(found.content, Content::Delta));
        let delta_roots = delta_tables.map(|found| found.location).collect();
        Ok(Walked { found, keys, delta_roots })
    }

    async fn check_filter(&self, found: &[Found]) -> Result<()> {
        let NamedFolder { session, settings, .. } = &self.folder;
        let mut keys = keys_of(found);
        // Keys may stand below the folders that were not listed.
        if let Some(last) = found.last().filter(|last| matches!(last.content, Content::Unlisted))
            && settings.filter.conditions.iter().any(|condition| !keys.contains(&condition.key))
        {
            let filter = &Filter::default();
            let walk = Walk { top: &last.location, filter, now: session.now(), max_entries: 0, lists_sizes: false };
            keys.extend(keys_of(&session.until_stopped(walk.run()).await?));
        }
        // A Delta table's keys are in its log, and are checked when that is opened.
        if found.is_empty() || found.iter().any(|found| matches!(found.content, Content::Delta)) {
            return Ok(());
        }
        let may_be_dated = |found: &Found| {
            matches!(found.content, Content::Unlisted) || dates::of_partition(&keyed_folders(found)).is_some()
        };
        discovery::check_filter(&settings.filter, &keys, found.iter().any(may_be_dated))
    }

    fn describe(&self, Walked { found, keys, delta_roots }: Walked) -> Discovery {
        let filter = &self.folder.settings.filter;
        let is_complete = filter.exclude.is_empty()
            && filter.other_tables.is_empty()
            && found.iter().all(|found| matches!(found.content, Content::Files(_)));
        let mut tables = BTreeMap::new();
        let mut partitions = Vec::new();
        for found in found {
            let keyed_folders = walk::keyed_folders(&found.location.folder);
            let (listing, obstacle) = match found.content {
                Content::Files(listing) => (listing, found.writer.as_deref().map(Verdict::writer_at)),
                Content::Refused(reason) => (None, Some(Verdict::new(Status::Skipped, Code::TableHasLog, reason))),
                Content::Unlistable(error) => (None, Some(error.into())),
                Content::Unlisted | Content::Delta => continue,
            };
            let root = table_root(&found.location.folder);
            let roots = [root, table_root(&self.target_of(&found.location).folder)].map(str::to_owned);
            let table = tables.entry(roots).or_insert_with(|| self.table_of(&found.location));
            partitions.push(FoundPartition {
                partition: table.clone().partition(&found.location.folder[root.len()..]),
                is_selected: filter.selects(&keyed_folders),
                keyed_folders: keyed_folders.into_iter().map(str::to_owned).collect(),
                is_surely_data: found.is_surely_data,
                listing,
                obstacle,
                sizes: found.sizes,
            });
        }
        Discovery { partitions, keys, nested: delta_roots, is_complete, ..Discovery::default() }
    }
}
