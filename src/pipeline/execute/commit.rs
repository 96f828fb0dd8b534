//! Commits the groups that wait for their table's transaction.

use lakepress_core::error::Result;

use super::group::{ExecutedGroup, GroupStats};
use crate::store::object::ObjectRef;
use crate::table::transaction::{Commit, Transaction};
use crate::table::writer::{GroupOutcome, Role};

/// Commits the staged ones among `groups` in one step, and gives each its outcome. With none, the table still drops the
/// delete files that apply to nothing.
///
/// A single process removes the files that were left out. A task's are returned, since another process may commit them.
pub async fn commit(
    transaction: &dyn Transaction,
    groups: impl IntoIterator<Item = &mut ExecutedGroup>,
    role: Role,
) -> Result<Vec<ObjectRef>> {
    let mut waiting = Vec::new();
    let mut staged = Vec::new();
    for group in groups {
        match group.outcome.take() {
            Some(GroupOutcome::Staged(files)) => {
                staged.push(files);
                waiting.push(group);
            }
            outcome => group.outcome = outcome,
        }
    }
    let started = std::time::Instant::now();
    let Commit { rejections, mut orphans, failure } = transaction.commit(staged, role == Role::Task).await;
    tracing::info!(
        groups = waiting.len(),
        rejected = rejections.iter().flatten().count(),
        version = transaction.commit_ids().pop(),
        ms = started.elapsed().as_millis() as u64,
        "commit ended"
    );
    debug_assert_eq!(waiting.len(), rejections.len());
    for (group, rejection) in waiting.into_iter().zip(rejections) {
        group.outcome = Some(match rejection {
            None => GroupOutcome::Committed { window_ms: 0, notes: Vec::new() },
            Some(cause) => {
                group.stats = GroupStats::default();
                GroupOutcome::aborted(cause)
            }
        });
    }
    if role == Role::Single {
        ObjectRef::remove_all(std::mem::take(&mut orphans)).await;
    }
    failure.map_or(Ok(orphans), Err)
}
