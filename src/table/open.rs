//! From what the user named to a context: for a folder, or for the view of a table with a log.

use std::sync::Arc;

use lakepress_core::error::{Error, Result};
use lakepress_core::units::KIB;

use super::addresses::Addresses;
use super::discover::keyed_folders;
use super::markers;
use super::plain::states;
use super::snapshot::table::OpenLog;
use super::snapshot::{self, Format, Log, SnapshotId, TableDefaults};
use crate::config::Settings;
use crate::config::filter::Condition;
use crate::runtime::context::{Caller, Context};
use crate::runtime::resources::{ResourcePool, Resources};
use crate::store::address::Address;
use crate::store::{Access, Location, folders_of};

/// What the places of a call turn out to be.
enum Named {
    Folder(Location),
    /// The table's root, and the folder that was named.
    Delta(Location, Location),
    Iceberg(String),
}

async fn resolve(caller: &Caller, places: &Addresses) -> Result<Named> {
    if let Address::Iceberg(name) = &places.table {
        return Ok(Named::Iceberg(name.clone()));
    }
    let top = places.open(&places.table, &caller.request_counter).await?;
    Ok(match markers::delta_root(&top).await? {
        Some(root) => Named::Delta(root, top),
        None => Named::Folder(top),
    })
}

async fn open_if_given(caller: &Caller, places: &Addresses, address: Option<&Address>) -> Result<Option<Location>> {
    let Some(address) = address else { return Ok(None) };
    places.open(address, &caller.request_counter).await.map(Some)
}

/// With a budget of its own.
pub async fn open(caller: &Caller, places: &Addresses, settings: Settings) -> Result<Context> {
    open_at(caller, places, settings, None).await
}

/// As [`open`], but a table with a log as it once was.
pub async fn open_at(
    caller: &Caller,
    places: &Addresses,
    settings: Settings,
    at: Option<&SnapshotId>,
) -> Result<Context> {
    sharing(caller, places, settings.clone(), &mut ResourcePool::new(places.is_remote(), settings.dry_run), at).await
}

/// For a command that works on a plain table's journal.
pub async fn open_plain(caller: &Caller, places: &Addresses, settings: Settings) -> Result<Context> {
    let open = async {
        match resolve(caller, places).await? {
            Named::Folder(top) => Ok((top, open_if_given(caller, places, places.state.as_ref()).await?)),
            Named::Delta(root, _) => Err(Format::Delta.has_no_journal(&root.url())),
            Named::Iceberg(name) => Err(Format::Iceberg.has_no_journal(&format!("iceberg://{name}"))),
        }
    };
    let (top, state) = caller.until_stopped(open).await?;
    Context::new(caller.session(top, state), settings, None)
}

pub async fn sharing(
    caller: &Caller,
    places: &Addresses,
    mut settings: Settings,
    budgets: &mut ResourcePool,
    at: Option<&SnapshotId>,
) -> Result<Context> {
    let resources = budgets.of(&settings)?;
    let access = Access { request_counter: caller.request_counter.clone(), ..places.access.clone() };
    let open = async {
        let named = resolve(caller, places).await?;
        let state = open_if_given(caller, places, places.state.as_ref()).await?;
        let table = match named {
            Named::Folder(top) => {
                let destination = open_if_given(caller, places, places.destination.as_ref()).await?;
                return Ok(Context::within(resources, caller.session(top, state), settings, destination));
            }
            _ if places.destination.is_some() => {
                return Err(Error::usage(
                    "a Delta or Iceberg table is compacted only in place, through its log; drop --to",
                ));
            }
            Named::Delta(root, top) => {
                let below = folders_of(&top.folder[root.folder.len()..]);
                settings.filter.conditions.extend(below.into_iter().filter_map(Condition::of_folder));
                drop_conditions_met_above(&mut settings, &root);
                snapshot::open_delta(&root, &access, at).await?
            }
            Named::Iceberg(name) => {
                let missing = || {
                    Error::usage(format!(
                        "iceberg://{name} needs its catalog: add --catalog URI, as in --catalog sqlite:////data/catalog.db"
                    ))
                };
                snapshot::open_iceberg(&name, places.catalog.as_ref().ok_or_else(missing)?, &access, at).await?
            }
        };
        Ok(of_table(caller, table, state, settings, resources))
    };
    let context = caller.until_stopped(open).await?;
    states::find(&context.session, [&context.session.top]).await?;
    Ok(Context { server: places.server().unwrap_or_default(), access, ..context })
}

/// A Delta table that was found under a prefix, alone or among others.
pub async fn below(prefix: &Context, root: &Location, is_alone: bool) -> Result<Context> {
    let session = &prefix.session;
    let mut settings = prefix.settings.clone();
    drop_conditions_met_above(&mut settings, root);
    settings.filter.base = root.folder[session.top.folder.len()..].to_owned();
    settings.filter.allows_undated |= !is_alone;
    settings.filter.allows_unkeyed = !is_alone;
    let table = session.until_stopped(snapshot::open_delta(root, &prefix.access, None)).await?;
    let context = of_table(session, table, session.state.clone(), settings, prefix.resources.clone());
    Ok(Context {
        server: prefix.server.clone(),
        census: prefix.census.as_ref().map(|census| census.fresh()),
        ..context
    })
}

/// A table in `tenant=a/` has no such key among its own partitions.
fn drop_conditions_met_above(settings: &mut Settings, root: &Location) {
    let above = keyed_folders(&root.folder);
    settings.filter.conditions.retain(|condition| !above.iter().any(|folder| condition.holds_for(folder)));
}

fn of_table(
    caller: &Caller,
    table: Arc<dyn Log>,
    state: Option<Location>,
    mut settings: Settings,
    resources: Arc<Resources>,
) -> Context {
    let root = &table.snapshot().root;
    let TableDefaults { target_size, codec, order, is_order_required, .. } = &table.snapshot().defaults;
    let layout = &mut settings.layout;
    layout.target_size =
        target_size.filter(|_| !settings.is_target_size_given).map_or(layout.target_size, |size| size.max(KIB));
    layout.codec = codec.filter(|_| !settings.is_codec_given).unwrap_or(layout.codec);
    settings.table_order.clone_from(order);
    if *is_order_required && settings.sort.is_empty() {
        settings.sort.clone_from(order);
    }
    // A column that a file lacks is null to every reader.
    settings.ignores_names = true;
    settings.merge_schema = true;
    settings.keep = Default::default();
    settings.filter.barred.clear();

    // Only plans and the note of settled partitions are kept there.
    let beside = || {
        let name = folders_of(&root.folder)
            .last()
            .filter(|_| !root.store.is_root(&root.folder))
            .map_or(0, |name| name.len() + 1);
        root.at(&root.folder[..root.folder.len() - name])
    };
    let state = state.unwrap_or_else(beside);
    let log = Arc::new(OpenLog::new(table.clone()));
    Context::within(resources, caller.session(log.top(), Some(state)), settings, None).of_log(Some(log))
}
