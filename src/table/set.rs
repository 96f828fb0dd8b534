//! The tables that one address names, under one set of settings.

use std::sync::Arc;
use std::time::Duration;

use lakepress_core::error::Result;

use super::Table;
use super::discovery::{Discovery, DiscoveryOptions};
use super::log_address::{LogAddress, LogName};
use super::plain::destination;
use super::plain::discover::FolderSet;
use super::plain::folder::NamedFolder;
use super::snapshot::table::SnapshotTable;
use crate::config::Settings;
use crate::model::summary::PartitionSummary;
use crate::reader::FileReader;
use crate::runtime::rewriter::Rewriter;
use crate::runtime::session::Session;
use crate::store::address::wildcard;
use crate::store::{Access, Location};

/// Either one table with a log, or every plain table at or below a folder.
#[derive(Clone)]
pub struct TableSet {
    pub session: Session,
    /// The settings have the table's own defaults filled in.
    pub settings: Arc<Settings>,
    /// These are the settings without what `--to` implies.
    pub(super) given_settings: Arc<Settings>,
    pub reader: Arc<FileReader>,
    /// This tells apart tables of one call that have the same URL.
    pub server: String,
    /// This reaches other buckets, should a log name them.
    pub(super) access: Access,
    /// What `--state` names. A table with a log always has one, so that a plan can pin it for every worker.
    pub named_state: Option<Location>,
    /// This is set if the set is one table with a log.
    pub log: Option<LogAddress>,
    pub(super) members: Members,
}

#[derive(Clone)]
pub(super) enum Members {
    Folder(FolderSet),
    Snapshot(Arc<SnapshotTable>),
}

impl TableSet {
    /// Takes the plain tables at or below a folder. With a `destination`, they are only read, and written there.
    pub fn of_folder(mut folder: NamedFolder, destination: Option<Location>) -> Self {
        let given_settings = folder.settings.clone();
        if destination.is_some() {
            // The source keeps its names, and a copy needs every file that it can have.
            folder.settings = Arc::new(Settings { any_names: true, allows_cold: true, ..(*folder.settings).clone() });
        }
        Self {
            session: folder.session.clone(),
            settings: folder.settings.clone(),
            given_settings,
            reader: folder.reader.clone(),
            server: String::new(),
            access: Access::default(),
            named_state: folder.named_state.clone(),
            log: None,
            members: Members::Folder(FolderSet { folder, destination }),
        }
    }

    pub(super) fn of_snapshot(table: SnapshotTable, named_state: Option<Location>) -> Self {
        Self {
            session: table.session.clone(),
            settings: table.settings.clone(),
            given_settings: table.settings.clone(),
            reader: table.reader.clone(),
            server: String::new(),
            access: Access::default(),
            named_state,
            log: None,
            members: Members::Snapshot(Arc::new(table)),
        }
    }

    /// Returns the same tables under other settings, with nothing cached.
    pub fn with_settings(&self, change: impl FnOnce(&mut Settings)) -> Self {
        let mut settings = (*self.given_settings).clone();
        change(&mut settings);
        let changed = match &self.members {
            Members::Folder(set) => Self::of_folder(set.folder.with_settings(settings), set.destination.clone()),
            Members::Snapshot(table) => Self::of_snapshot(table.with_settings(settings), self.named_state.clone()),
        };
        Self { server: self.server.clone(), access: self.access.clone(), log: self.log.clone(), ..changed }
    }

    /// Returns the same tables for a look at their files: nothing is written, `--to` is left out, and young files count.
    pub fn for_reading(&self) -> Self {
        let mut set = self.clone();
        if let Members::Folder(folder) = &mut set.members {
            folder.destination = None;
        }
        set.with_settings(|settings| {
            settings.dry_run = true;
            settings.min_age = Duration::ZERO;
        })
    }

    /// Returns the URL of what the user named.
    pub fn url(&self) -> String {
        match &self.members {
            Members::Folder(set) => set.folder.top.url(),
            Members::Snapshot(table) => table.info().url.clone(),
        }
    }

    pub fn rewriter(&self) -> Rewriter {
        Rewriter::new(&self.reader.resources, &self.settings, &self.session)
    }

    /// Returns the table that the address itself lies in.
    pub fn table(&self) -> Arc<dyn Table> {
        match &self.members {
            Members::Folder(set) => set.table(),
            Members::Snapshot(table) => table.clone(),
        }
    }

    /// Whether the address can only be one table, which results then name even if it has no files.
    pub fn is_one_table(&self) -> bool {
        matches!(self.members, Members::Snapshot(_))
    }

    /// Whether all of a table's partitions lie at or below the address.
    pub fn covers(&self, table: &dyn Table) -> bool {
        match &self.members {
            Members::Folder(set) => set.folder.top.contains(&table.info().root),
            Members::Snapshot(_) => true,
        }
    }

    /// Returns the arguments by which a command reaches one of the tables.
    pub fn arguments_for(&self, table: &dyn Table) -> Vec<String> {
        match &self.members {
            Members::Folder(set) => set.arguments_for(&table.info().root),
            Members::Snapshot(_) => match &self.log {
                Some(LogAddress { name: LogName::Iceberg(..), .. }) => vec![wildcard::escaped(&self.url())],
                _ => vec![self.url()],
            },
        }
    }

    /// Finds the partitions, for a command that only reads them. It does not look for the tables' states.
    pub async fn list(&self, options: DiscoveryOptions) -> Result<Discovery> {
        match &self.members {
            Members::Folder(set) => set.list(options).await,
            Members::Snapshot(table) => table.discover(options),
        }
    }

    /// Finds the partitions and their tables' states. Unless this is a dry run, it chooses where new states go.
    pub async fn discover(&self, options: DiscoveryOptions) -> Result<Discovery> {
        match &self.members {
            Members::Folder(set) => set.discover(options).await,
            Members::Snapshot(table) => table.discover(options),
        }
    }

    /// Refuses a destination that holds anything but this job's own files. The discovered tables have been recovered.
    pub async fn check_destination(&self, discovery: &Discovery) -> Result<()> {
        match &self.members {
            Members::Folder(set) => set.check_destination(&discovery.in_destination).await,
            Members::Snapshot(_) => Ok(()),
        }
    }

    /// Tells the user what a copy lacks. Whoever deletes the source after `--to` must know what was not written.
    pub fn announce_gaps<'a>(&self, summaries: impl Iterator<Item = &'a PartitionSummary>) {
        if let Members::Folder(FolderSet { destination: Some(destination), .. }) = &self.members {
            destination::announce_gaps(&self.session, destination, summaries);
        }
    }
}
