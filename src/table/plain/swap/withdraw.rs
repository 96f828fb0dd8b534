//! This module takes the files that a swap has published out of the table again.

use std::sync::Arc;

use bytes::Bytes;
use lakepress_core::error::{Error, Kind, Result, optional};
use lakepress_core::file::Entry;

use super::Swap;
use super::reverse::RestoredInput;
use crate::store::ranged::{self, RangedFile, find_all};
use crate::store::{Listing, Location, Read};
use crate::table::plain::backup;
use crate::table::plain::journal::{End, StagedFiles};

const README: &str = "README.txt";
/// A reader that takes every file below the table fails on this one, and so never counts the rows beside it.
const README_TEXT: &str = "\
lakepress rolled back a swap in the folder above, and found that some of its old files had gone.
The .held files here are those that the swap had published. They are Parquet, and may be the only copy of some rows.
Move one up as NAME.parquet to have its rows back. Delete this folder when you no longer need them.
";

async fn holds_outputs(folder: &Location) -> Result<bool> {
    Ok(folder.store.list_tree(&folder.folder, 3).await?.iter().any(|entry| entry.name.ends_with(".held")))
}

impl Swap {
    /// Withdraws the outputs. If an input has gone, they may be the last copy of its rows, and are kept.
    pub(super) async fn withdraw(&self, staged: &StagedFiles) -> Result<End> {
        let journal = &self.journal;
        let intent = &self.intent;
        let location = self.location();
        let listing = location.list().await?;
        let withdrawn = journal.withdrawn_folder(intent);
        let discarded = journal.discarded_folder();
        let inputs = find_all(&location, &listing, &intent.inputs).await?;
        let lost = inputs.iter().position(Option::is_none).map(|index| &intent.inputs[index].file);
        for indexes in self.waves(staged.sizes.len()).into_iter().rev() {
            let mut files = Vec::new();
            for (index, planned) in indexes.map(|index| (index, &intent.outputs[index])) {
                let Some(entry) = listing.file(&planned.name) else { continue };
                let slot =
                    journal.slot(intent, &planned.name, if lost.is_some() { &withdrawn } else { &discarded }, index);
                // Beside all the inputs, any copy of an output doubles rows. Without them, it may be the user's backup.
                let is_ours = match (&planned.content, staged.tokens.get(index)) {
                    (None, _) => true,
                    _ if entry.size != staged.sizes[index] => false,
                    (_, Some(token)) if lost.is_some() => location.store.has_token(&slot.key, token).await?,
                    (content, _) => optional(ranged::content_hash(&location, entry).await)? == *content,
                };
                if !is_ours {
                    continue;
                }
                if lost.is_some() {
                    self.prepare_to_keep(index, entry).await?;
                }
                files.push((slot, entry.identity.clone()));
            }
            location.store.retire(files).await.into_iter().try_for_each(|outcome| outcome.map(drop))?;
        }
        let Some(lost) = lost else {
            withdrawn.store.remove_tree(&withdrawn.folder).await?;
            return discarded.store.remove_tree(&discarded.folder).await.map(|()| End::default());
        };
        let mut kept_in = Vec::new();
        for folder in [&withdrawn, &discarded] {
            if holds_outputs(folder).await? {
                kept_in.push(folder.url());
            }
        }
        let fate = if kept_in.is_empty() {
            location.store.remove(vec![withdrawn.key(README)]).await?;
            "none of the swap's own files was in the table, and nothing was brought back".into()
        } else {
            format!(
                "the new files were withdrawn, and are kept in {} until you delete them. They are Parquet, and may be the only copy of some rows",
                kept_in.join(" and ")
            )
        };
        let note = format!(
            "{} was removed or overwritten during the swap; {fate}",
            location.store.url(&location.key(&lost.name))
        );
        let are_all_lost = intent.inputs.iter().all(|input| listing.file(&input.file.name).is_none());
        Ok(End { is_committed: false, notes: vec![note], needs_a_look: are_all_lost && !kept_in.is_empty() })
    }

    /// Takes inputs that were uploaded again out of a partition that was dropped meanwhile.
    /// Their rows were meant to go. They are kept all the same, since a drop is only inferred from a listing.
    pub(super) async fn withdraw_restored(&self, restored: &[RestoredInput], listing: &Listing) -> Result<()> {
        let store = &self.journal.table.root.store;
        let mut files = Vec::new();
        for input in restored {
            let slot = self.journal.restored_slot(&self.intent, input.index);
            if let Some(entry) = listing.file(&self.intent.inputs[input.index].file.name)
                && store.has_token(&slot.key, &input.token).await?
            {
                self.prepare_to_keep(input.index, entry).await?;
                files.push((slot, entry.identity.clone()));
            }
        }
        Error::first_cause(store.retire(files).await).map(drop)
    }

    pub(super) async fn note_on_withdrawn_inputs(&self) -> Result<Option<String>> {
        let folder = self.journal.withdrawn_folder(&self.intent);
        Ok(holds_outputs(&folder).await?.then(|| {
            format!(
                "the partition was dropped while old files were being uploaded again; they are kept in {} until you delete them",
                folder.url()
            )
        }))
    }

    /// Makes the folder for withdrawn outputs. On a store that cannot move one there, it copies it.
    async fn prepare_to_keep(&self, index: usize, entry: &Entry) -> Result<()> {
        let location = self.location();
        let folder = self.journal.withdrawn_folder(&self.intent);
        match location.store.create(&folder.key(README), Bytes::from_static(README_TEXT.as_bytes())).await {
            Err(error) if !error.is(Kind::Exists) => return Err(error),
            _ => {}
        }
        let copy = self.journal.withdrawn_copy_slot(&self.intent, index);
        if location.store.keeps_retired() || location.store.exists(&copy.key).await? {
            return Ok(());
        }
        let body = RangedFile::new(location.store.clone(), Read::listed(&location.folder, entry), 0..entry.size);
        let written = backup::write(&location, &copy, Arc::new(body), &backup::in_standard_class(&self.intent)).await;
        location.store.unstage(&[copy]).await.and(written)
    }
}
