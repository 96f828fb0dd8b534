//! Writes groups for a table with a log. No reader knows of the new files until the commit, so they are stored at once.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use futures::StreamExt;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::{DataFile, Tag};
use lakepress_core::spill::Stoppable;
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;

use super::Format;
use super::index::FileIndex;
use crate::model::group::Group;
use crate::model::run_id;
use crate::reader::Folder;
use crate::runtime::rewriter::Rewriter;
use crate::runtime::session::Session;
use crate::store::object::ObjectRef;
use crate::store::{Listing, Slot, Store};
use crate::table::baseline::Baseline;
use crate::table::output_sink::{StagingSink, UPLOADS_AT_ONCE, Written};
use crate::table::transaction::{FileId, NewFile, StagedGroup};
use crate::table::writer::{GroupInputs, GroupOutcome, Outputs, PartitionWriter, Produce, first_cause};

pub struct SnapshotWriter {
    pub index: Arc<FileIndex>,
    pub folder: Folder,
    pub session: Session,
    pub rewriter: Rewriter,
    pub next_number: Arc<AtomicU32>,
    pub halt: CancellationToken,
}

/// Where a group's outputs may go.
struct OutputNames {
    store: Arc<dyn Store>,
    /// The paths as the log will spell them.
    paths: Vec<String>,
    slots: Vec<Slot>,
}

impl OutputNames {
    fn object(&self, slot: &Slot) -> ObjectRef {
        ObjectRef { store: self.store.clone(), key: slot.key.clone() }
    }
}

impl SnapshotWriter {
    async fn name_outputs(&self, beside: FileId, number: u32, count: usize) -> Result<OutputNames> {
        let log = &self.index.log;
        let actor = &self.session.actor;
        let token = &actor.token[..actor.token.len().min(16)];
        let name = |index| format!("part-{}-{token}.parquet", run_id::stamp(&actor.run_id, number, index));
        let paths = Vec::from_iter((0..count).map(|index| log.path_beside(beside, &name(index))));
        let mut store = log.snapshot().root.store.clone();
        let mut slots = Vec::new();
        for path in &paths {
            let object = log.locate(path).await?;
            // Readers do not hide this name, so the table's vacuum takes what a crash leaves.
            slots.push(Slot { holding: format!("{}.tmp", object.key), key: object.key });
            store = object.store;
        }
        Ok(OutputNames { store, paths, slots })
    }

    /// Stores one output, and returns it with its statistics. An output with no rows is dropped.
    async fn store(
        &self,
        group: &Arc<Group>,
        names: &OutputNames,
        Written { index, bytes, is_in_place }: Written,
        stop: &CancellationToken,
    ) -> Result<Option<NewFile>> {
        let slot = &names.slots[index];
        let describe = {
            let rewriter = self.rewriter.clone();
            let group = group.clone();
            let file = bytes.clone();
            move || lakepress_rewrite::describe(&rewriter.for_group(&group), group.schema(), file)
        };
        let stats = spawn_blocking(describe).await??;
        if stats.rows == 0 {
            return names.store.discard(std::slice::from_ref(slot)).await.map(|()| None);
        }
        let body = (!is_in_place).then(|| Arc::new(Stoppable(bytes, stop.clone())) as _);
        let staged = names.store.stage(slot, body, &group.files[0].protection).await?;
        names.store.publish(vec![(slot.clone(), staged)]).await?;
        Ok(Some(NewFile { path: names.paths[index].clone(), object: names.object(slot), stats }))
    }

    async fn stage(&self, inputs: GroupInputs<'_>, produce: Produce<'_>) -> Result<StagedGroup> {
        let GroupInputs { group, number, max_files, tag, .. } = inputs;
        let id_of = |file: &DataFile| self.index.id_of(&self.folder.path_of(&file.entry.name));
        let inputs = group.files.iter().map(id_of).collect::<Result<Vec<_>>>()?;
        let names = self.name_outputs(inputs[0], number, max_files).await?;
        let stop = self.halt.child_token();
        let (sink, written) =
            StagingSink::new(names.store.clone(), names.slots.clone(), &self.session, &self.rewriter.resources);
        let store = async |file| self.store(group, &names, file, &stop).await.inspect_err(|_| stop.cancel());
        let stored = written.map(&store).buffered(UPLOADS_AT_ONCE).collect::<Vec<_>>();
        let tag = Tag { is_for_iceberg: self.index.log.snapshot().format == Format::Iceberg, ..tag };
        let (rows, stored) = tokio::join!(produce(Outputs { sink, tag, stop: stop.clone() }), stored);
        // On disk, a file may have been begun and never handed over.
        let begun = if names.store.local_path("").is_some() { &names.slots[..] } else { &names.slots[..stored.len()] };
        let cause = match first_cause(rows, Error::first_cause(stored)) {
            Ok((outputs, rows)) => {
                let outputs = Vec::from_iter(outputs.into_iter().flatten());
                if outputs.iter().map(|output| output.stats.rows).sum::<u64>() == rows {
                    return Ok(StagedGroup { inputs, outputs, order: group.order.clone() });
                }
                Error::new(Kind::Proof, "not all of the new files were stored")
            }
            Err(cause) => cause,
        };
        let _ = names.store.discard(begun).await;
        ObjectRef::remove_all(begun.iter().map(|slot| names.object(slot))).await;
        Err(cause)
    }
}

#[async_trait(?Send)]
impl PartitionWriter for SnapshotWriter {
    /// A snapshot never changes.
    fn is_current(&self, _: &Listing, _: &Baseline) -> bool {
        true
    }

    fn reserve_numbers(&self, count: u32) -> u32 {
        self.next_number.fetch_add(count, Relaxed)
    }

    async fn write(&self, inputs: GroupInputs<'_>, produce: Produce<'_>) -> GroupOutcome {
        self.stage(inputs, produce).await.map_or_else(GroupOutcome::aborted, GroupOutcome::Staged)
    }
}
