//! Checks the orders that other writers' files claim, before a plan is made on them.
//!
//! A false claim would leave a file unsorted, or have its rows sorted out of the order that they really have.

use std::collections::BTreeMap;
use std::sync::Arc;

use lakepress_core::error::Result;
use lakepress_core::file::DataFile;
use lakepress_core::units::MIB;
use lakepress_rewrite::RewriteOptions;
use tokio::task::spawn_blocking;

use super::footers;
use crate::model::group::Group;
use crate::reader::fetch::Fetcher;
use crate::runtime::context::Context;
use crate::store::Location;

/// Of the files that make one claim. If any of these fails, so do all that were not looked at.
const SAMPLED: usize = 4;
const MEMORY: u64 = 64 * MIB;

/// Takes the order away from the files that do not have it. Returns how many were seen not to.
pub async fn check(context: &Arc<Context>, place: &Location, files: &mut [DataFile]) -> Result<usize> {
    let mut claims = BTreeMap::<_, Vec<_>>::new();
    let is_claim = |file: &DataFile| {
        file.metadata.tag.is_none()
            && !file.metadata.is_guessed
            && !file.metadata.order.is_empty()
            && file.metadata.rows > 1
    };
    for (index, file) in files.iter().enumerate().filter(|(_, file)| is_claim(file)) {
        claims.entry((file.metadata.schema.fingerprint, file.metadata.order.clone())).or_default().push(index);
    }
    let settings = &context.settings;
    let mut refuted = 0;
    for indexes in claims.into_values() {
        let mut verdicts = BTreeMap::new();
        for (rank, &index) in indexes.iter().enumerate() {
            let may_stay = !settings.sort.is_empty() && files[index].entry.size >= settings.layout.target_size / 2;
            if may_stay || rank % indexes.len().div_ceil(SAMPLED) == 0 {
                verdicts.insert(index, holds(context, place, &files[index]).await?);
            }
        }
        refuted += verdicts.values().filter(|holds| !**holds).count();
        let all_hold = verdicts.values().all(|holds| *holds);
        for index in indexes.into_iter().filter(|index| !verdicts.get(index).unwrap_or(&all_hold)) {
            files[index].metadata.order = Box::default();
        }
    }
    Ok(refuted)
}

async fn holds(context: &Arc<Context>, place: &Location, file: &DataFile) -> Result<bool> {
    let fetcher = Fetcher::for_sample(context, place);
    let _memory = context.resources.rewrite.take(MEMORY).await;
    let fetched = fetcher.fetch(&[file]).await?.remove(0);
    let context = context.clone();
    let group = Group { files: vec![file.clone()], order: file.metadata.order.to_vec(), bucket: None, limit: None };
    match spawn_blocking(move || {
        lakepress_rewrite::is_in_order(&RewriteOptions { memory: MEMORY, ..context.task(&group) }, &fetched?.input)
    })
    .await?
    {
        // The rewrite names a file that cannot be read.
        Err(error) if footers::skip_for(&file.entry.name, &error).is_some() => Ok(true),
        verdict => verdict,
    }
}
