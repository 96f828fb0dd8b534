//! This module keeps a swap's inputs for `undo`, in such a way that nobody can read them who cannot read the table.

use std::sync::Arc;

use lakepress_core::error::{Error, Result};
use lakepress_core::file::{Key, Protection, STANDARD_CLASS};
use lakepress_core::spill::{Joined, Source};

use super::PlainTable;
use super::cipher::Cipher;
use super::journal::{Intent, Journal, Kept};
use crate::store::{Location, Slot};

/// This is an input as it was downloaded.
#[derive(Clone)]
pub struct Download {
    pub bytes: Arc<dyn Source>,
    pub version: Option<String>,
}

/// A store that cannot move files needs these in order to keep them.
#[derive(Default)]
pub struct Originals {
    /// There is one for each input.
    pub downloads: Vec<Download>,
    pub key: Option<Key>,
}

pub async fn originals(journal: &Journal, intent: &Intent, originals: &Originals) -> Result<Vec<Kept>> {
    if intent.keep_seconds == 0 {
        return Ok(Vec::new());
    }
    if journal.table.root.store.keeps_retired() {
        return Ok(vec![Kept::File; intent.inputs.len()]);
    }
    let cipher = Cipher::new(originals.key.as_ref().ok_or_else(|| Error::failed("the originals have no key"))?)?;
    let mut kept = Vec::new();
    let mut archived = Vec::new();
    let mut offset = 0;
    for (index, Download { bytes, version }) in originals.downloads.iter().enumerate() {
        if let Some(version) = version {
            kept.push(Kept::Version(version.clone()));
            continue;
        }
        let encrypted = cipher.encrypt(index, bytes.clone());
        kept.push(Kept::Encrypted(offset));
        offset += encrypted.size();
        archived.push(encrypted);
    }
    if !archived.is_empty() {
        let archive = Arc::new(Joined::new(archived));
        let protection = protection_of_kept(&journal.table, intent);
        write(&journal.table.state, &journal.archive_slot(intent), archive, &protection).await?;
    }
    Ok(kept)
}

/// Returns the inputs' protection, but in the standard storage class: the others bill a month at least.
pub fn in_standard_class(intent: &Intent) -> Protection {
    Protection { storage_class: Some(STANDARD_CLASS.into()), ..intent.protection.clone() }
}

/// Keys and tags mean nothing in another kind of store.
fn protection_of_kept(table: &PlainTable, intent: &Intent) -> Protection {
    let mut kept = in_standard_class(intent);
    if !table.root.is_same_kind_as(&table.state) {
        kept = Protection { storage_class: kept.storage_class, ..Protection::default() };
    }
    // The grants of a cloud only open a file to more readers, who have no need of this one.
    let acl = kept.mode.and(kept.acl);
    Protection { mode: kept.mode.or(Some(0o600)), acl, ..kept }
}

pub async fn write(location: &Location, slot: &Slot, body: Arc<dyn Source>, protection: &Protection) -> Result<()> {
    let staged = location.store.stage(slot, Some(body), protection).await?;
    location.store.publish(vec![(slot.clone(), staged)]).await
}
