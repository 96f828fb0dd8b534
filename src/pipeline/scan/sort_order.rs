//! Checks the sort orders that other writers' files claim, before a plan is made on them.
//!
//! A false claim would leave a file unsorted, or have its rows sorted out of the order that they really have.

use std::collections::BTreeMap;

use lakepress_core::error::Result;
use lakepress_core::file::DataFile;
use lakepress_core::units::MIB;
use lakepress_rewrite::RewriteOptions;
use tokio::task::spawn_blocking;

use super::Scanner;
use crate::model::group::Group;
use crate::model::summary::SkippedFile;
use crate::reader::{FetchPurpose, Fetcher};
use crate::runtime::rewriter::Rewriter;
use crate::table::Partition;

/// So many of the files that make one claim are checked. If any of them fails, so do all that were not looked at.
const SAMPLED: usize = 4;
const MEMORY: u64 = 64 * MIB;

fn claims_an_order(file: &DataFile) -> bool {
    let metadata = &file.metadata;
    metadata.tag.is_none() && !metadata.is_guessed && !metadata.order.is_empty() && metadata.rows > 1
}

impl Scanner {
    /// Takes the order away from the files that do not have it. Returns how many were seen not to.
    pub(super) async fn check_sort_orders(&self, partition: &Partition, files: &mut [DataFile]) -> Result<usize> {
        let mut claims = BTreeMap::<_, Vec<_>>::new();
        for (index, file) in files.iter().enumerate().filter(|(_, file)| claims_an_order(file)) {
            claims.entry((file.metadata.schema.fingerprint, file.metadata.order.clone())).or_default().push(index);
        }
        let mut refuted = 0;
        for indexes in claims.into_values() {
            let mut checked = BTreeMap::new();
            for (rank, &index) in indexes.iter().enumerate() {
                let may_stay = !self.settings.sort.is_empty() && !self.settings.is_small(files[index].entry.size);
                if may_stay || rank % indexes.len().div_ceil(SAMPLED) == 0 {
                    checked.insert(index, self.is_in_order(partition, &files[index]).await?);
                }
            }
            refuted += checked.values().filter(|holds| !**holds).count();
            let all_hold = checked.values().all(|holds| *holds);
            for index in indexes.into_iter().filter(|index| !checked.get(index).unwrap_or(&all_hold)) {
                files[index].metadata.order = Box::default();
            }
        }
        Ok(refuted)
    }

    async fn is_in_order(&self, partition: &Partition, file: &DataFile) -> Result<bool> {
        let resources = &self.reader.resources;
        let _memory = resources.rewrite.take(MEMORY).await;
        let fetched =
            Fetcher::new(&self.reader, &partition.folder, FetchPurpose::Sample).fetch(&[file]).await?.remove(0);
        let rewriter = Rewriter::new(resources, &self.settings, &self.session);
        let group = Group { files: vec![file.clone()], order: file.metadata.order.to_vec(), bucket: None, limit: None };
        let check = move || {
            lakepress_rewrite::is_in_order(
                &RewriteOptions { memory: MEMORY, ..rewriter.for_group(&group) },
                &fetched?.input,
            )
        };
        match spawn_blocking(check).await? {
            // The rewrite names a file that cannot be read.
            Err(error) if SkippedFile::of_error(&file.entry.name, &error).is_some() => Ok(true),
            checked => checked,
        }
    }
}
