//! Decides who may read a batch's outputs: only those who may read all of its sources.

use std::collections::BTreeSet;

use lakepress_core::error::{Error, Result};
use lakepress_core::file::Protection;

use super::sources::Listed;
use crate::store::{Location, local};

/// Returns the protection of the outputs, given that of each file. One kind of store cannot express what another
/// allows, so sources in another kind are ignored, and DEST's own rules apply.
pub fn of_outputs(files: &[Listed], protections: &[Protection], destination: &Location) -> Result<Protection> {
    let sources = files.iter().zip(protections).filter(|(file, _)| file.place.is_same_kind_as(destination));
    match destination.store.local_path(&destination.folder) {
        Some(table) => {
            let distinct = BTreeSet::from_iter(sources.map(|(file, protection)| (&file.place.folder, protection)));
            let protection_for_copy = |(folder, protection): (&String, _)| {
                local::protection_for_copy(
                    protection,
                    &destination.store.local_path(folder).unwrap_or_default(),
                    &table,
                )
            };
            Ok(on_disk(distinct.into_iter().map(protection_for_copy).collect::<Result<_>>()?))
        }
        None => in_cloud(sources.collect()),
    }
}

/// Returns the strictest of the protections. If everyone may read every source, the umask and DEST's default ACL
/// decide.
fn on_disk(mut sources: Vec<Protection>) -> Protection {
    sources.retain(|source| source.acl.is_some() || source.mode.is_some_and(|mode| mode & 0o044 != 0o044));
    let Some(mut strictest) = sources.pop() else { return Protection::default() };
    for source in sources {
        strictest.mode = strictest.mode.zip(source.mode).map(|(a, b)| a & b);
        if source.owner != strictest.owner {
            strictest.owner = None;
        }
        if source.group != strictest.group || source.acl != strictest.acl {
            strictest = Protection { mode: Some(0o600), owner: strictest.owner, ..Protection::default() };
        }
    }
    Protection { mode: strictest.mode.map(|mode| mode & 0o666 | 0o400), ..strictest }
}

/// The outputs get the sources' KMS key, and the tags that they all have. Without a key, the bucket's own encryption
/// holds.
fn in_cloud(sources: Vec<(&Listed, &Protection)>) -> Result<Protection> {
    let mut tags = sources.first().map(|(_, protection)| protection.tags.clone()).unwrap_or_default();
    tags.retain(|name, value| sources.iter().all(|(_, protection)| protection.tags.get(name) == Some(value)));
    let mut keyed = sources.iter().filter(|(_, protection)| protection.kms_key.is_some());
    let Some((file, first)) = keyed.next() else { return Ok(Protection { tags, ..Protection::default() }) };
    if let Some((other, _)) = keyed.find(|(_, protection)| protection.kms_key != first.kms_key) {
        return Err(Error::usage(format!(
            "{} and {} are encrypted with different keys, and a new file can have only one; convert the files of one key at a time, with --exclude",
            file.url(),
            other.url()
        )));
    }
    Ok(Protection {
        encryption: first.encryption.clone(),
        kms_key: first.kms_key.clone(),
        tags,
        ..Protection::default()
    })
}
