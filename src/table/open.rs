//! Opens what the user named: a folder, a Delta table or an Iceberg table. [`owners`] tells which it is.

use std::sync::Arc;

use lakepress_core::error::{Error, Result};

use super::addresses::Addresses;
use super::log_address::{LogAddress, LogName};
use super::plain::folder::NamedFolder;
use super::set::{Members, TableSet};
use super::snapshot::Format;
use super::snapshot::table::SnapshotTable;
use super::state::location;
use super::walk::keyed_folders;
use super::{SnapshotId, matches, owners};
use crate::config::Settings;
use crate::config::filter::Condition;
use crate::model::summary::Verdict;
use crate::runtime::resources::Resources;
use crate::runtime::session::Session;
use crate::store::address::Address;
use crate::store::{Access, Location, folders_of};

enum Named {
    Folder(Location),
    /// `top` is the folder that was named: the root, or a partition.
    Delta {
        root: Location,
        top: Location,
    },
    /// This has the table's name, with its namespace.
    Iceberg(String),
}

impl Named {
    fn is_a_partition(&self) -> bool {
        matches!(self, Self::Delta { root, top } if root.folder != top.folder)
    }
}

async fn recognise(session: &Session, addresses: &Addresses) -> Result<Named> {
    match &addresses.table {
        Address::Iceberg(name) => return Ok(Named::Iceberg(name.clone())),
        Address::Wildcard(wildcard) => {
            return Err(Error::usage(format!(
                "{wildcard} is a wildcard, which only compact, report, vacuum, init and run take; name one table, as in iceberg://NAMESPACE.TABLE"
            )));
        }
        Address::Local(_) | Address::Remote { .. } => {}
    }
    let top = addresses.open(&addresses.table, &session.request_counter).await?;
    Ok(match owners::delta_root(&top).await? {
        Some(root) => Named::Delta { root, top },
        None => Named::Folder(top),
    })
}

/// Opens the tables as they are now, with resources of their own.
pub async fn tables(session: &Session, addresses: &Addresses, settings: Settings) -> Result<TableSet> {
    tables_at(session, addresses, settings, None).await
}

/// Does the same, but opens a table with a log at an earlier snapshot, if one is given.
pub async fn tables_at(
    session: &Session,
    addresses: &Addresses,
    settings: Settings,
    at: Option<&SnapshotId>,
) -> Result<TableSet> {
    let resources = Resources::of(&settings, addresses.is_remote())?;
    tables_within(session, addresses, settings, resources, at).await
}

/// Does the same within resources that other tables may share.
pub async fn tables_within(
    session: &Session,
    addresses: &Addresses,
    mut settings: Settings,
    resources: Arc<Resources>,
    at: Option<&SnapshotId>,
) -> Result<TableSet> {
    let access = Access { request_counter: session.request_counter.clone(), ..addresses.access.clone() };
    let open = async {
        let named = recognise(session, addresses).await?;
        let is_a_partition = named.is_a_partition();
        let state = addresses.open_state(&session.request_counter).await?;
        let name = match named {
            Named::Folder(top) => {
                let destination = addresses.open_destination(&session.request_counter).await?;
                let folder = NamedFolder::new(session, top, state, settings, resources);
                folder.find_states([&folder.top]).await?;
                return Ok(TableSet::of_folder(folder, destination));
            }
            _ if addresses.destination.is_some() => {
                return Err(Error::usage(
                    "a Delta or Iceberg table is compacted only in place, through its log; drop --to",
                ));
            }
            Named::Delta { root, top } => {
                let below = folders_of(&top.folder[root.folder.len()..]);
                settings.filter.conditions.extend(below.into_iter().filter_map(Condition::of_folder));
                drop_conditions_met_above(&mut settings, &root);
                LogName::Delta(root)
            }
            Named::Iceberg(name) => iceberg_name(name, addresses)?,
        };
        set_of_log(
            session,
            LogAddress { name, access: access.clone(), named_state: state, is_a_partition },
            at,
            settings,
            resources,
        )
        .await
    };
    let set = session.until_stopped(open).await?;
    tracing::info!(url = set.url(), format = set.table().info().format.format, "opened");
    Ok(TableSet { server: addresses.server().unwrap_or_default(), access, ..set })
}

/// Opens a Delta table that was found under a prefix, alone or among other tables.
pub async fn nested(prefix: &TableSet, root: &Location, is_alone: bool) -> Result<TableSet> {
    let TableSet { session, named_state, .. } = prefix;
    let mut settings = (*prefix.settings).clone();
    drop_conditions_met_above(&mut settings, root);
    if let Members::Folder(set) = &prefix.members {
        settings.filter.base = root.folder[set.folder.top.folder.len()..].to_owned();
    }
    settings.filter.allows_undated |= !is_alone;
    settings.filter.allows_unkeyed = !is_alone;
    let log = LogAddress {
        name: LogName::Delta(root.clone()),
        access: prefix.access.clone(),
        named_state: named_state.clone(),
        is_a_partition: false,
    };
    let set = session.until_stopped(set_of_log(session, log, None, settings, prefix.reader.resources.clone())).await?;
    Ok(TableSet { server: prefix.server.clone(), ..set })
}

async fn set_of_log(
    session: &Session,
    address: LogAddress,
    at: Option<&SnapshotId>,
    settings: Settings,
    resources: Arc<Resources>,
) -> Result<TableSet> {
    let log = address.open_snapshot(at).await?;
    let state = address.named_state.clone().unwrap_or_else(|| location::default_for_snapshot(&log.snapshot().root));
    let set = TableSet::of_snapshot(SnapshotTable::new(session, log, &state, settings, resources), Some(state));
    Ok(TableSet { log: Some(address), ..set })
}

fn iceberg_name(name: String, addresses: &Addresses) -> Result<LogName> {
    Ok(LogName::Iceberg(name, addresses.needed_catalog()?.clone()))
}

/// Returns the address of the log of a table that a wildcard has matched.
pub async fn log_of_match(session: &Session, table: &Addresses) -> Result<LogAddress> {
    let Address::Iceberg(name) = &table.table else {
        return Err(Error::usage(format!("{} is in no catalog", table.table.url_of(""))));
    };
    Ok(LogAddress {
        name: iceberg_name(name.clone(), table)?,
        access: Access { request_counter: session.request_counter.clone(), ..table.access.clone() },
        named_state: table.open_state(&session.request_counter).await?,
        is_a_partition: false,
    })
}

/// What an address names, for a vacuum.
pub enum Histories {
    One(LogAddress),
    /// These are the tables that a wildcard matches, and what its listing has left out, as in [`matches::Matches`].
    Many(Vec<LogAddress>, Vec<(String, Verdict)>),
    Folder(NamedFolder),
}

pub async fn histories(session: &Session, addresses: &Addresses, settings: Settings) -> Result<Histories> {
    let access = Access { request_counter: session.request_counter.clone(), ..addresses.access.clone() };
    let open = async {
        if let Some(found) = matches::find(session, addresses, &settings.filter).await? {
            let mut logs = Vec::new();
            for table in &found.tables {
                logs.push(log_of_match(session, table).await?);
            }
            return Ok(Histories::Many(logs, found.left_out));
        }
        let named = recognise(session, addresses).await?;
        let is_a_partition = named.is_a_partition();
        let named_state = addresses.open_state(&session.request_counter).await?;
        let name = match named {
            Named::Folder(top) => {
                let resources = Resources::of(&settings, top.is_remote())?;
                return Ok(Histories::Folder(NamedFolder::new(session, top, named_state, settings, resources)));
            }
            Named::Delta { root, .. } => LogName::Delta(root),
            Named::Iceberg(name) => iceberg_name(name, addresses)?,
        };
        Ok(Histories::One(LogAddress { name, access, named_state, is_a_partition }))
    };
    session.until_stopped(open).await
}

/// Returns the Delta tables below a folder.
pub fn histories_at(folder: &NamedFolder, roots: Vec<Location>) -> Vec<LogAddress> {
    let named_state = &folder.named_state;
    // A Delta table's history is read from its own folder alone.
    let address = |root| LogAddress {
        name: LogName::Delta(root),
        access: Access::default(),
        named_state: named_state.clone(),
        is_a_partition: false,
    };
    roots.into_iter().map(address).collect()
}

/// Opens a folder for a command that works on journals, which only plain tables have.
pub async fn plain_folder(session: &Session, addresses: &Addresses, settings: Settings) -> Result<NamedFolder> {
    let open = async {
        match recognise(session, addresses).await? {
            Named::Folder(top) => Ok((top, addresses.open_state(&session.request_counter).await?)),
            Named::Delta { root, .. } => Err(Format::Delta.has_no_journal(&root.url())),
            Named::Iceberg(name) => Err(Format::Iceberg.has_no_journal(&format!("iceberg://{name}"))),
        }
    };
    let (top, state) = session.until_stopped(open).await?;
    let resources = Resources::of(&settings, top.is_remote())?;
    Ok(NamedFolder::new(session, top, state, settings, resources))
}

/// A table in `tenant=a/` has no such key among its own partitions.
fn drop_conditions_met_above(settings: &mut Settings, root: &Location) {
    let above = keyed_folders(&root.folder);
    settings.filter.conditions.retain(|condition| !above.iter().any(|folder| condition.holds_for(folder)));
}
