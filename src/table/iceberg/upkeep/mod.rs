//! The upkeep of an Iceberg table that changes no row: it merges small manifests and small position delete files.
//!
//! A commit of groups merges the manifests on its way. What is left gets one `replace` snapshot of its own.

pub mod delete_merge;
pub mod delete_sets;
pub mod manifests;
mod tiers;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures::{StreamExt, stream};
use lakepress_core::error::{Error, Kind, Result};

use super::live_files::State;
use super::{IcebergTable, commit};
use crate::catalog::retries::Retries;
use crate::model::upkeep::Upkeep;
use crate::store::object::ObjectRef;
use crate::table::history::open_plans::OpenPlans;
use crate::table::snapshot::deletes::DeleteReader;
use crate::table::snapshot::{Change, UpkeepTools};
use delete_merge::{DeleteMerge, DeleteMerger, FilesByPath};

const MERGES_AT_ONCE: usize = 8;

/// Loads the table as it is now, after the run's own commits.
async fn reload(table: &IcebergTable) -> Result<Arc<State>> {
    let url = &table.snapshot.url;
    let metadata = table.catalog.load(&table.resolver, &Retries::brief()).await?.metadata;
    metadata.check(url)?;
    if metadata.0["table-uuid"] != table.state.metadata.0["table-uuid"] {
        return Err(Error::new(Kind::Changed, "the table has been dropped and made again"));
    }
    let state = Arc::new(State::load(metadata, &table.resolver, Some(&table.latest())).await?);
    table.set_latest(&state);
    Ok(state)
}

/// Writes the delete files that are due. A set that fails is only a warning, so that it holds no other back.
async fn merge_deletes(table: &IcebergTable, tools: &UpkeepTools<'_>) -> Result<Vec<DeleteMerge>> {
    let url = &table.snapshot.url;
    if delete_sets::due(&table.latest(), tools.is_selected).is_empty() {
        return Ok(Vec::new());
    }
    let state = reload(table).await?;
    let sets = delete_sets::due(&state, tools.is_selected);
    if sets.is_empty() {
        return Ok(Vec::new());
    }
    // A plan's `commit` would give up each group whose delete files have changed.
    if !OpenPlans::read(tools.state, tools.session.now()).await?.snapshots.is_empty() {
        tools.session.notice(format!("the position delete files of {url} are not merged while a plan of it is open"));
        return Ok(Vec::new());
    }
    table.check_rights().await?;
    let reader = DeleteReader { log: table, files: tools.reader, rewriter: tools.rewriter };
    let merger = DeleteMerger { table, reader, live: FilesByPath::of(&state) };
    let merges = Vec::from_iter(sets.into_iter().map(|set| merger.merge(set)));
    let results: Vec<_> = stream::iter(merges).buffer_unordered(MERGES_AT_ONCE).collect().await;
    let mut merges = Vec::new();
    let mut failure = None;
    for result in results {
        match result {
            Ok(merge) => merges.push(merge),
            Err(error) => failure = failure.or(Some(error)),
        }
    }
    if let Some(error) = failure {
        tools.warn(url, &error);
    }
    Ok(merges)
}

/// Sends no request unless something is due by what the run has seen of the table.
pub async fn run(table: &IcebergTable, tools: &UpkeepTools<'_>) -> Result<Vec<Upkeep>> {
    let url = &table.snapshot.url;
    let merges = merge_deletes(table, tools).await.unwrap_or_else(|error| {
        tools.warn(url, &error);
        Vec::new()
    });
    let are_manifests_due = !table.has_merged_manifests.load(Relaxed) && manifests::forecast(&table.latest()).is_some();
    if merges.is_empty() && !are_manifests_due {
        return Ok(Vec::new());
    }
    table.check_rights().await?;
    let change = Change {
        run_id: tools.session.run_id(),
        may_be_repeated: false,
        groups: &[],
        targets: tools.targets,
        resources: &tools.reader.resources,
    };
    let mut conflicts = vec![None; merges.len()];
    let result = commit::of_upkeep(table, &change, &merges, &mut conflicts).await;
    if !result.as_ref().is_err_and(|failure| failure.is_in_doubt) {
        let is_committed = matches!(result, Ok(Some(_)));
        let left_out = merges.into_iter().zip(&conflicts).filter(|(_, conflict)| conflict.is_some() || !is_committed);
        ObjectRef::remove_all(Vec::from_iter(left_out.flat_map(|(merge, _)| merge.written))).await;
    }
    let committed = result.map_err(|failure| failure.error)?;
    if let Some(reason) = conflicts.iter().flatten().next() {
        tools.session.notice(format!("a merge of position delete files of {url} was put off: {reason}"));
    }
    let Some(mut committed) = committed else { return Ok(Vec::new()) };
    let done = std::mem::take(&mut committed.upkeep);
    (tools.on_commit)(&committed);
    Ok(done)
}
