//! Keeps copies of a swap's inputs, in the cheapest way that the store allows.

use std::sync::Arc;

use futures::{StreamExt, stream};

use super::PlainTable;
use super::journal::{Intent, Journal, Kept};
use crate::error::Result;
use crate::model::file::Protection;
use crate::scratch::{Joined, Source};
use crate::store::{Location, Read, Slot};

/// From this size on, a request to copy is cheaper than an upload. S3 copies up to 5 GiB in one.
const COPIED: std::ops::RangeInclusive<u64> = 16 << 20..=5 << 30;

/// An input as it was downloaded.
#[derive(Clone)]
pub struct Download {
    pub bytes: Arc<dyn Source>,
    pub version: Option<String>,
}

/// `downloads` has one for each input.
pub async fn originals(journal: &Journal, intent: &Intent, downloads: &[Download]) -> Result<Vec<Kept>> {
    let (root, state) = (&journal.table.root, &journal.table.state);
    if intent.keep_seconds == 0 {
        return Ok(Vec::new());
    }
    if root.store.keeps_retired() {
        return Ok(vec![Kept::File; intent.inputs.len()]);
    }
    let protection = &protection_of_kept(&journal.table, intent);
    let without_upload = async |index: usize| {
        let input = &intent.inputs[index].file;
        if downloads[index].version.is_some() || !(root.shares_store_with(state) && COPIED.contains(&input.size)) {
            return downloads[index].version.clone().map(Kept::Version);
        }
        let slot = journal.input_slot(intent, index);
        let from = Read { identity: Some(input.identity.clone()), ..Read::whole(slot.key) };
        // Some policies forbid copies. The archive then takes this file too.
        root.store.copy(&from, &slot.holding, protection).await.ok().map(|()| Kept::File)
    };
    let mut found = Vec::with_capacity(downloads.len());
    for start in (0..downloads.len()).step_by(1024) {
        let some: Vec<_> = (start..downloads.len().min(start + 1024)).map(&without_upload).collect();
        found.extend(stream::iter(some).buffered(8).collect::<Vec<_>>().await);
    }
    let (mut archived, mut size) = (Vec::new(), 0);
    let mut archive = |download: &Download| {
        archived.push(download.bytes.clone());
        size += download.bytes.size();
        Kept::Archived(size - download.bytes.size())
    };
    let kept =
        found.into_iter().zip(downloads).map(|(found, download)| found.unwrap_or_else(|| archive(download))).collect();
    if !archived.is_empty() {
        write(state, &journal.archive_slot(intent), Arc::new(Joined::new(archived)), protection).await?;
    }
    Ok(kept)
}

/// As the inputs were protected, but in the standard class: the others bill a month at least.
/// Keys and tags mean nothing in another kind of store.
pub fn protection_of_kept(table: &PlainTable, intent: &Intent) -> Protection {
    let kept = if table.root.is_akin_to(&table.state) { intent.protection.clone() } else { Protection::default() };
    Protection { storage_class: None, mode: kept.mode.or(Some(0o600)), ..kept }
}

pub async fn write(state: &Location, slot: &Slot, body: Arc<dyn Source>, protection: &Protection) -> Result<()> {
    let staged = state.store.stage(slot, Some(body), protection).await?;
    state.store.publish(vec![(slot.clone(), staged)]).await
}
