//! Decides which small manifests are merged.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::tiers::worth_merging;
use crate::model::upkeep::{Upkeep, UpkeepKind};
use crate::table::iceberg::live_files::State;
use crate::table::iceberg::manifest::{self, Manifest};
use crate::table::iceberg::metadata::Metadata;

/// A merge is due once so many small manifests could share one.
const MIN_MANIFESTS: usize = 10;

fn size_of(manifest: &Manifest) -> u64 {
    manifest.manifest_file.length.try_into().unwrap_or(0)
}

/// Returns the sets of manifests that are due to be merged. `coming` is the number of small manifests that a commit is
/// about to add to each set.
pub fn due<'a>(
    metadata: &Metadata,
    manifests: impl IntoIterator<Item = &'a Arc<Manifest>>,
    coming: usize,
) -> Vec<Vec<&'a Arc<Manifest>>> {
    if metadata.property("commit.manifest-merge.enabled").is_some_and(|value| !value.eq_ignore_ascii_case("true")) {
        return Vec::new();
    }
    let small_size = manifest::target_size(metadata) / 2;
    let mut sets = BTreeMap::<_, Vec<_>>::new();
    for manifest in manifests {
        let Manifest { manifest_file, entries, file_type } = &**manifest;
        if size_of(manifest) < small_size && !entries.is_empty() {
            sets.entry((manifest_file.spec, manifest_file.has_deletes, *file_type)).or_default().push(manifest);
        }
    }
    let large_enough = sets.into_values().filter(|set| set.len() + coming >= MIN_MANIFESTS);
    let due = large_enough.map(|set| worth_merging(set, |manifest| size_of(manifest)));
    due.filter(|set| !set.is_empty()).collect()
}

pub fn forecast(state: &State) -> Option<Upkeep> {
    let sets = due(&state.metadata, &state.manifests, 0);
    let target_size = manifest::target_size(&state.metadata);
    let bytes = |set: &Vec<&Arc<Manifest>>| set.iter().map(|manifest| size_of(manifest)).sum::<u64>();
    let files_out = sets.iter().map(|set| bytes(set).div_ceil(target_size)).sum();
    (!sets.is_empty()).then(|| summarise(&sets.concat(), files_out))
}

pub fn summarise(merged: &[&Arc<Manifest>], files_out: u64) -> Upkeep {
    let bytes_in = merged.iter().map(|manifest| size_of(manifest)).sum();
    Upkeep { kind: UpkeepKind::Manifests, files_in: merged.len() as u64, bytes_in, files_out }
}
