//! This module finds the groups that conflict with what concurrent writers have committed.
//!
//! It compares two states, and not the snapshots between them. So it holds after a rollback, and after those
//! snapshots have expired.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::IcebergTable;
use super::delete_index::DeleteIndex;
use super::live_files::State;
use super::manifest::Entry;
use crate::table::snapshot::Change;

/// Returns the delete files of `state` that `other` lacks.
fn deletes_only_in<'a>(state: &'a State, other: &State) -> impl Iterator<Item = &'a Arc<Entry>> {
    let identity = |entry: &Entry| (entry.file.path.clone(), entry.file.sequence, entry.partition.clone());
    let others: HashSet<_> = other.entries().filter(|entry| entry.is_delete).map(|entry| identity(entry)).collect();
    state.entries().filter(move |entry| entry.is_delete && !others.contains(&identity(entry)))
}

/// Records in `conflicts` why a group cannot be committed on the state `now`. An earlier reason is kept.
pub fn find(table: &IcebergTable, now: &State, change: &Change<'_>, conflicts: &mut [Option<String>]) {
    let mut live = HashMap::<_, Vec<_>>::new();
    for entry in now.data() {
        live.entry(entry.file.path.as_str()).or_default().push(&**entry);
    }
    // A later equality delete applies to the new files as it would have to the old ones.
    let new = deletes_only_in(now, &table.state)
        .filter(|delete| delete.file.key.is_none() || delete.file.sequence <= table.sequence);
    // A delete file that was read changes only the files that it names. The run's earlier commits have dropped some
    // that name none of these groups' files, although their partition and their bounds would allow it.
    let changed = new.chain(deletes_only_in(&table.state, now));
    let (read, unread): (Vec<_>, Vec<_>) = changed.partition(|delete| change.targets.contains_key(&delete.file.path));
    let named: HashSet<_> = read.iter().flat_map(|delete| &change.targets[&delete.file.path]).collect();
    let unread = DeleteIndex::new(unread.into_iter(), &now.specs);
    let has_other_deletes = |data: &Entry| {
        named.contains(&data.file.path)
            || unread.applying_to(&[data]).any(|delete| delete.may_reference(&data.file.path))
    };
    let conflict = |input_entry: &Entry| {
        let what = match live.get(input_entry.file.path.as_str()).map(Vec::as_slice) {
            None => "removed",
            Some([file])
                if (file.file.sequence, &file.partition) != (input_entry.file.sequence, &input_entry.partition) =>
            {
                "replaced"
            }
            Some([_]) if has_other_deletes(input_entry) => "changed the deletes of",
            Some([_]) => return None,
            Some(_) => "added again",
        };
        Some(format!("another writer has {what} {}", input_entry.file.path))
    };
    for (group, found) in change.groups.iter().zip(conflicts).filter(|(_, found)| found.is_none()) {
        *found = group.inputs.iter().find_map(|&input| conflict(&table.data[input]));
    }
}
