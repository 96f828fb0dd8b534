//! A planned group as it is stored, and its way back to a group on another machine.

use std::sync::Arc;

use hashbrown::HashMap;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::{DataFile, FileRef};
use lakepress_core::order::SortKey;
use lakepress_core::schema::MergeSchema;
use lakepress_rewrite::key_value;
use lakepress_rewrite::sample::estimate::Estimate;
use serde::{Deserialize, Serialize};

use crate::pipeline::plan::grouping::Grouper;
use crate::pipeline::plan::types::PlannedGroup;
use crate::pipeline::scan::Scanner;
use crate::store::Listing;
use crate::table::state::encoding::Base64;
use crate::table::{FileScan, Partition};

#[derive(Serialize, Deserialize)]
struct StoredFile {
    #[serde(flatten)]
    file: FileRef,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    deleted: Option<u64>,
}

/// This is a stored format.
#[derive(Serialize, Deserialize)]
pub struct StoredGroup {
    files: Vec<StoredFile>,
    order: Vec<SortKey>,
    limit: Option<u64>,
    /// The schema and the keys may have been merged with those of files in other groups.
    schema: Base64,
    /// Each footer key has its name, whether it is Arrow's, and its value.
    keys: Vec<(Base64, bool, Base64)>,
    prediction: Estimate,
}

fn changed(name: &str) -> Error {
    Error::new(Kind::Changed, format!("{name} was removed or overwritten after the plan"))
}

impl StoredGroup {
    pub fn of(PlannedGroup { group, estimate }: &PlannedGroup) -> Self {
        let stored = |file: &DataFile| StoredFile {
            file: (&*file.entry).into(),
            deleted: Some(file.metadata.deleted).filter(|rows| *rows > 0),
        };
        let keys = group.files[0].metadata.key_value_metadata.parts.iter();
        Self {
            files: group.files.iter().map(stored).collect(),
            order: group.order.clone(),
            limit: group.limit,
            schema: Base64::of(&group.schema().encoded),
            keys: keys.map(|((name, is_inner), value)| (Base64::of(name), *is_inner, Base64::of(value))).collect(),
            prediction: *estimate,
        }
    }

    fn merge_schema(&self, partition: &Partition) -> Result<MergeSchema> {
        let part = |(name, is_inner, value): &(Base64, bool, Base64)| Ok(((name.bytes()?, *is_inner), value.bytes()?));
        let keys = key_value::metadata_from_parts(self.keys.iter().map(part).collect::<Result<_>>()?);
        Ok(MergeSchema { schema: self.schema.schema(&*partition.folder.files)?, key_value_metadata: Arc::new(keys) })
    }

    /// Takes only files that the listing has, as they were, and whose own footers let them merge.
    pub async fn restore(
        &self,
        scanner: &Scanner,
        grouper: &Grouper<'_>,
        partition: &Partition,
        listing: &Listing,
    ) -> Result<PlannedGroup> {
        let listed = |StoredFile { file, .. }: &StoredFile| {
            let found = listing.file(&file.name).filter(|entry| FileRef::from(*entry) == *file);
            found.map(|entry| Arc::new(entry.clone())).ok_or_else(|| changed(&file.name))
        };
        let own =
            Listing { files: self.files.iter().map(listed).collect::<Result<_>>()?, ..Listing::default() }.sorted();
        let FileScan { files, skipped, .. } = scanner.footers(partition, &own).await?;
        if let Some(file) = skipped.first() {
            return Err(if partition.table.has_moved_on(partition, file).await? {
                changed(&file.path)
            } else {
                Error::failed(format!("{} cannot be read from here: {}", file.path, file.reason))
            });
        }
        let mut found: HashMap<_, _> = files.into_iter().map(|file| (file.entry.name.clone(), file)).collect();
        let take = |StoredFile { file, deleted }: &StoredFile| {
            let mut file = found.remove(&file.name).ok_or_else(|| changed(&file.name))?;
            file.metadata.deleted = deleted.unwrap_or(0).min(file.metadata.rows);
            Ok(file)
        };
        let files = self.files.iter().map(take).collect::<Result<_>>()?;
        let group = grouper.regroup(files, &self.merge_schema(partition)?, self.order.clone(), self.limit);
        let group = group.ok_or_else(|| Error::new(Kind::Changed, "the group's files may no longer merge"))?;
        Ok(PlannedGroup { group: Arc::new(group), estimate: self.prediction })
    }
}
