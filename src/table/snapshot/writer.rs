//! A group's way into a table with a log. No reader knows of its files until the commit, so they are stored at once.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::Tag;
use lakepress_core::spill::Stoppable;
use lakepress_core::text;
use tokio::task::spawn_blocking;

use super::resolver::ObjectRef;
use super::table::OpenLog;
use super::{Change, Committed, Failed, Format, NewFile, Replacement};
use crate::model::run_id;
use crate::pipeline::execute::group::{Attempt, Done, Ending, Tried, concluded};
use crate::runtime::context::Context;
use crate::store::{Location, Slot, Store};
use crate::table::plain::swap::Outcome;
use crate::table::staging::{StagingSink, UPLOADS_AT_ONCE, Written};

/// Where a group's outputs may go.
struct Names {
    store: Arc<dyn Store>,
    /// As the log will spell them.
    paths: Vec<String>,
    slots: Vec<Slot>,
}

async fn names(context: &Context, log: &OpenLog, beside: usize, number: u32, count: usize) -> Result<Names> {
    let actor = &context.session.actor;
    let name = |index| {
        format!(
            "part-{}-{}.parquet",
            run_id::stamp(&actor.run_id, number, index),
            &actor.token[..actor.token.len().min(16)]
        )
    };
    let paths = Vec::from_iter((0..count).map(|index| log.table.path_beside(beside, &name(index))));
    let mut store = log.table.snapshot().root.store.clone();
    let mut slots = Vec::new();
    for path in &paths {
        let object = log.table.locate(path).await?;
        // A name that readers do not hide, so that the table's vacuum takes what a crash leaves.
        slots.push(Slot { holding: format!("{}.tmp", object.key), key: object.key });
        store = object.store;
    }
    Ok(Names { store, paths, slots })
}

/// `number` is the attempt's own in the whole table, since partitions may share a folder.
pub async fn attempt(
    context: &Arc<Context>,
    log: &OpenLog,
    (place, number): (&Location, u32),
    attempt: Attempt<'_>,
) -> Tried {
    let group = attempt.group;
    let stop = &context.halt.child_token();
    let begin = async {
        let inputs = group.files.iter().map(|file| log.id_of(place, &file.entry)).collect::<Result<Vec<_>>>()?;
        Ok((names(context, log, inputs[0], number, attempt.max_files(context)).await?, inputs))
    };
    let (Names { store, paths, slots }, inputs) = match begin.await {
        Ok(begun) => begun,
        Err(cause) => return (Ending::abandoned(cause), None),
    };
    let store_one = async |Written { index, bytes, is_in_place }| {
        let slot = &slots[index];
        let object = ObjectRef { store: store.clone(), key: slots[index].key.clone() };
        let own = context.clone();
        let whole = group.clone();
        let file = bytes.clone();
        let stats =
            spawn_blocking(move || lakepress_rewrite::describe(&own.task(&whole), whole.schema(), file)).await??;
        if stats.rows == 0 {
            return store.discard(std::slice::from_ref(slot)).await.map(|()| None);
        }
        let body = (!is_in_place).then(|| Arc::new(Stoppable(bytes, stop.clone())) as _);
        let staged = store.stage(slot, body, &group.files[0].protection).await?;
        store.publish(vec![(slot.clone(), staged)]).await?;
        Ok(Some(NewFile { path: paths[index].clone(), object, stats }))
    };
    let (sink, mut written) = StagingSink::new(store.clone(), slots.clone(), context);
    let stored = stream::poll_fn(move |context| written.poll_recv(context))
        .map(|file| async { store_one(file).await.inspect_err(|_: &Error| stop.cancel()) })
        .buffered(UPLOADS_AT_ONCE)
        .collect::<Vec<_>>();
    let tag = Tag { is_for_iceberg: log.table.snapshot().format == Format::Iceberg, ..attempt.tag(context, number) };
    let (rewritten, stored) = tokio::join!(attempt.run(context, tag, sink, stop), stored);
    // On disk, a file may have been begun and never handed over.
    let begun = if store.local_path("").is_some() { &slots[..] } else { &slots[..stored.len()] };
    let outputs = concluded(&rewritten, Error::first_cause(stored)).and_then(|(outputs, rows)| {
        let outputs = Vec::from_iter(outputs.into_iter().flatten());
        let is_whole = outputs.iter().map(|output| output.stats.rows).sum::<u64>() == rows;
        is_whole.then_some(outputs).ok_or_else(|| Error::new(Kind::Proof, "not all of the new files were stored"))
    });
    match outputs {
        Ok(outputs) => (Ending::Ready(Replacement { inputs, outputs, order: group.order.clone() }), Some(rewritten)),
        Err(cause) => {
            let _ = store.discard(begun).await;
            ObjectRef::remove_all(begun.iter().map(|slot| ObjectRef { store: store.clone(), key: slot.key.clone() }))
                .await;
            (Ending::abandoned(cause), Some(rewritten))
        }
    }
}

/// A vacuum with a short retention takes files that wait for their commit.
async fn missing_output(replacement: &Replacement) -> Result<Option<String>> {
    for NewFile { object, .. } in &replacement.outputs {
        if !object.store.exists(&object.key).await? {
            return Ok(Some(format!("{} was removed before it was committed, perhaps by a vacuum", object.url())));
        }
    }
    Ok(None)
}

/// Commits groups that are ready, all in one, and gives each its ending. With none, it still drops spent delete files.
pub async fn commit(context: &Context, log: &OpenLog, groups: Vec<&mut Done>) -> Result<()> {
    let mut orphans = Vec::new();
    let committed = commit_as(context, log, groups, false, &mut orphans).await;
    ObjectRef::remove_all(orphans).await;
    committed
}

/// As [`commit`], for a run whose commit other processes may make too. Returns the files that it has left out, and deletes none.
pub async fn commit_once(context: &Context, log: &OpenLog, groups: Vec<&mut Done>) -> Result<Vec<ObjectRef>> {
    let mut orphans = Vec::new();
    commit_as(context, log, groups, true, &mut orphans).await.map(|()| orphans)
}

async fn commit_as(
    context: &Context,
    log: &OpenLog,
    mut groups: Vec<&mut Done>,
    may_be_repeated: bool,
    orphans: &mut Vec<ObjectRef>,
) -> Result<()> {
    let take = |done: &mut Done| {
        if let Some(Ending::Ready(replacement)) = done.ending.take() { Some(replacement) } else { None }
    };
    let replacements = Vec::from_iter(groups.iter_mut().filter_map(|done| take(done)));
    let targets = log.targets.lock().clone();
    let url = &log.table.snapshot().url;
    if replacements.is_empty() && (context.halt.is_cancelled() || log.table.spent_delete_files(&targets) == 0) {
        return Ok(());
    }
    let change = Change {
        run_id: &context.session.actor.run_id,
        may_be_repeated,
        replacements: &Vec::from_iter(&replacements),
        targets: &targets,
    };
    let mut conflicts = vec![None; replacements.len()];
    let outcome = async {
        conflicts =
            stream::iter(Vec::from_iter(replacements.iter().map(missing_output))).buffered(16).try_collect().await?;
        log.table.commit(&change, &mut conflicts).await
    };
    let outcome = outcome.await;
    log.commit.lock().get_or_insert(None);
    if let Ok(Some(Committed { id, dropped_delete_files, .. })) = &outcome {
        *log.commit.lock() = Some(Some(id.clone()));
        if *dropped_delete_files > 0 {
            context.session.notice(format!(
                "{} that no data file needed left {url}",
                text::counted(*dropped_delete_files, "delete file")
            ));
        }
    }
    let failure = outcome.as_ref().err().map(|Failed { error, is_in_doubt }| {
        let doubt = "; the commit may have happened all the same, so the new files stay. The table is whole either way, and its own vacuum takes them if they are not in it";
        Error::failed(format!("{error}{}", if *is_in_doubt { doubt } else { "" }))
    });
    let is_in_doubt = outcome.as_ref().is_err_and(|failed| failed.is_in_doubt);
    let may_be_in_log = is_in_doubt || matches!(outcome, Ok(Some(Committed { was_there: true, .. })));
    for ((done, replacement), conflict) in groups.into_iter().zip(replacements).zip(conflicts) {
        let conflict = conflict.filter(|_| !is_in_doubt).map(|reason| Error::new(Kind::Changed, reason));
        match conflict.or_else(|| failure.clone()) {
            None => {
                done.ending = Some(Ending::Swapped(Outcome::Committed { window: Duration::ZERO, notes: Vec::new() }))
            }
            Some(cause) => {
                orphans.extend(replacement.outputs.into_iter().filter(|_| !may_be_in_log).map(|output| output.object));
                *done = Done {
                    ending: Some(Ending::abandoned(cause)),
                    skipped: std::mem::take(&mut done.skipped),
                    ..Done::default()
                };
            }
        }
    }
    failure.map_or(Ok(()), Err)
}
