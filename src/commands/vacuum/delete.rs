//! The one place where files of a table with a log are deleted for good, whatever its format.

use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, stream};
use lakepress_core::error::{Error, Result};
use lakepress_core::file::Entry;
use lakepress_core::text;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::model::upkeep::{Amount, FileKind, Vacuumed};
use crate::store::Location;
use crate::table::history::garbage::Garbage;

/// S3 deletes this many keys in one request.
const BATCH: usize = 1000;
const BATCHES_AT_ONCE: usize = 8;
/// A rollback or a restore can bring dead files back, so no deletion begins on a proof that is older than this.
const PROOF_LIFE: Duration = Duration::from_secs(30);

/// The files that the store has refused to delete.
#[derive(Default)]
struct Refusals {
    files: usize,
    first: Option<Error>,
}

/// Deletes a batch, and returns each file's result. A store names only one failure, so a batch that has failed is
/// tried again file by file.
async fn delete_batch(root: &Location, keys: Vec<String>) -> Vec<Result<()>> {
    if root.store.remove(keys.clone()).await.is_ok() {
        return vec![Ok(()); keys.len()];
    }
    stream::iter(keys).map(|key| root.store.remove(vec![key])).buffered(16).collect().await
}

/// Commits the expiry, proves that the garbage is still garbage, and deletes it until `halt` is cancelled. Returns what
/// was done, and the error that has ended it, if one has.
pub async fn run(mut garbage: Garbage, halt: &CancellationToken) -> (Vacuumed, Result<()>) {
    let url = garbage.info().url.clone();
    let mut due = Vec::from_iter(garbage.due());
    due.sort_by_key(|(_, kind)| *kind);
    let mut deleted = Vec::new();
    let result = match garbage.expire().await {
        Ok(()) => delete(&mut garbage, &due, &mut deleted, halt).await,
        failed => failed,
    };
    let mut vacuumed = garbage.outline();
    deleted.iter().for_each(|&(_, kind, size)| vacuumed.add(kind, Amount::of_file(size)));
    deleted.sort_unstable();
    let is_left = |index: &usize| deleted.binary_search_by_key(index, |(index, ..)| *index).is_err();
    for file in due.iter().map(|(index, _)| *index).filter(is_left).filter_map(|index| garbage.file_if_due(index)) {
        vacuumed.backlog_files += 1;
        vacuumed.backlog_bytes += file.size;
    }
    let outcome = if deleted.is_empty() { "no file was deleted" } else { "every version that is kept is whole" };
    let result = result.map_err(|error| Error::new(error.kind, format!("{url}: {error}; {outcome}")));
    (vacuumed, result)
}

/// Deletes the files kind by kind, and notes in `deleted` each one's index, kind and size.
async fn delete(
    garbage: &mut Garbage,
    due: &[(usize, FileKind)],
    deleted: &mut Vec<(usize, FileKind, u64)>,
    halt: &CancellationToken,
) -> Result<()> {
    let root = garbage.info().root.clone();
    let mut proven_at: Option<Instant> = None;
    let mut refusals = Refusals::default();
    for of_kind in due.chunk_by(|a, b| a.1 == b.1) {
        let kind = of_kind[0].1;
        // A log goes oldest first, so that what is left of it has no gap. It also says which files are dead.
        let is_log = kind == FileKind::Log;
        for round in of_kind.chunks(if is_log { BATCH } else { BATCH * BATCHES_AT_ONCE }) {
            if is_log && refusals.files > 0 {
                return refusals.into_result();
            }
            if proven_at.is_none_or(|time| time.elapsed() > PROOF_LIFE) && !halt.is_cancelled() {
                garbage.prove().await?;
                proven_at = Some(Instant::now());
            }
            if halt.is_cancelled() {
                return refusals.into_result();
            }
            let files =
                Vec::from_iter(round.iter().filter_map(|&(index, _)| Some((index, garbage.file_if_due(index)?))));
            let keys = |batch: &[(usize, &Entry)]| batch.iter().map(|(_, file)| root.key(&file.name)).collect();
            let results = join_all(files.chunks(BATCH).map(|batch| delete_batch(&root, keys(batch)))).await;
            let deleted_before = deleted.len();
            for ((index, file), result) in files.iter().zip(results.into_iter().flatten()) {
                match result {
                    Ok(()) => deleted.push((*index, kind, file.size)),
                    Err(error) => refusals.add(error),
                }
            }
            tracing::info!(kind = kind.name(), files = deleted.len() - deleted_before, "deleted");
            // A store that takes none of a whole batch will take none of the next.
            if files.len() >= BATCH && deleted.len() == deleted_before {
                return refusals.into_result();
            }
        }
    }
    refusals.into_result()
}

impl Refusals {
    fn add(&mut self, error: Error) {
        self.files += 1;
        self.first.get_or_insert(error);
    }

    fn into_result(self) -> Result<()> {
        let Some(first) = self.first else { return Ok(()) };
        let files = text::counted(self.files, "file");
        Err(Error::failed(format!("{files} could not be deleted, and the next vacuum will try again: {first}")))
    }
}
