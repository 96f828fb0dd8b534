//! Sorts a partition's files into classes, within which they may merge.

use std::sync::Arc;

use hashbrown::HashMap;
use lakepress_core::file::{DataFile, FileMetadata, Protection};
use lakepress_core::order::SortKey;
use lakepress_core::schema::{Leaf, MergeSchema};
use lakepress_rewrite::schema_merge;

use super::{Grouper, arrival, naming};
use crate::model::group::Group;
use crate::model::names::{self, Bucket};

/// Files merge only if they have the same of this, and the same shape.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct MergeKey {
    pub protection: Arc<Protection>,
    pub bucket: Option<Bucket>,
    pub extension: String,
    pub split: Option<String>,
    pub is_labelled: bool,
}

impl Grouper<'_> {
    pub(super) fn merge_key(&self, file: &DataFile) -> MergeKey {
        let name = if self.settings.ignores_names { "" } else { &file.entry.name };
        MergeKey {
            protection: file.protection.clone(),
            bucket: names::bucket(name).filter(|_| !self.settings.not_bucketed),
            extension: names::extension(name).to_owned(),
            split: names::split(name).map(str::to_owned),
            is_labelled: file.metadata.labels.is_some(),
        }
    }

    /// None is empty.
    pub(super) fn classes(&self, mut files: Vec<DataFile>) -> Vec<Vec<DataFile>> {
        if self.settings.merge_schema {
            // Columns then stand in the order in which they appeared.
            arrival::sort(&mut files);
        }
        let mut places = HashMap::new();
        let mut sizes = Vec::new();
        let place_of = |file: &DataFile| {
            let class =
                (self.merge_key(file), file.metadata.schema.fingerprint, file.metadata.key_value_metadata.fingerprint);
            let place = *places.entry(class).or_insert(sizes.len());
            sizes.resize(places.len(), 0);
            sizes[place] += 1;
            place
        };
        let places: Vec<_> = files.iter().map(place_of).collect();
        // A partition can have millions of files, so the largest class stays where it is.
        let largest = (0..sizes.len()).max_by_key(|&place| sizes[place]);
        let mut classes = vec![Vec::new(); sizes.len()];
        let mut all = places.iter().copied();
        let moved = files.extract_if(.., |_| all.next() != largest);
        moved
            .zip(places.iter().filter(|place| Some(**place) != largest))
            .for_each(|(file, &place)| classes[place].push(file));
        if let Some(place) = largest {
            classes[place] = files;
        }
        if self.settings.merge_schema { self.unite(classes) } else { classes }
    }

    /// The group that a plan once made of these files, under this shape. None if they may not merge after all.
    pub fn regroup(
        &self,
        mut files: Vec<DataFile>,
        shape: &MergeSchema,
        order: Vec<SortKey>,
        limit: Option<u64>,
    ) -> Option<Group> {
        let kin = self.merge_key(files.first()?);
        let mut verdicts = HashMap::new();
        let marks = |shape: &MergeSchema| (shape.schema.fingerprint, shape.key_value_metadata.fingerprint);
        let fits = |own: &MergeSchema| match self.settings.merge_schema {
            true => {
                schema_merge::unite(shape, own).is_ok_and(|both| both.schema.fingerprint == shape.schema.fingerprint)
            }
            false => marks(own) == marks(shape),
        };
        let belongs = |file: &DataFile| {
            let own = file.metadata.shape();
            self.merge_key(file) == kin && *verdicts.entry(marks(&own)).or_insert_with(|| fits(&own))
        };
        let is_key =
            |key: &SortKey| !kin.is_labelled && shape.schema.leaves.get(key.leaf).is_some_and(Leaf::is_sortable);
        let keeps_names = self.heeds_names() && naming::Rules::among(&files).breach(&files).is_some();
        (!keeps_names && files.iter().all(belongs) && files.is_sorted_by(follows) && order.iter().all(is_key)).then(
            || {
                files.iter_mut().for_each(|file| adopt(&mut file.metadata, shape));
                Group { files, order, bucket: kin.bucket.clone(), limit }
            },
        )
    }

    /// Each class joins the first that it has no conflict with.
    fn unite(&self, classes: Vec<Vec<DataFile>>) -> Vec<Vec<DataFile>> {
        let mut unions = Vec::<(MergeKey, MergeSchema, Vec<DataFile>)>::new();
        for files in classes {
            let kin = self.merge_key(&files[0]);
            let shape = files[0].metadata.shape();
            let mut kindred = unions.iter_mut().filter(|union| union.0 == kin);
            match kindred.find_map(|union| Some((schema_merge::unite(&union.1, &shape).ok()?, union))) {
                Some((united, union)) => {
                    union.1 = united;
                    union.2.extend(files);
                }
                None => unions.push((kin, shape, files)),
            }
        }
        let adopted = |(_, shape, mut files): (MergeKey, MergeSchema, Vec<DataFile>)| {
            files.iter_mut().for_each(|file| adopt(&mut file.metadata, &shape));
            files
        };
        unions.into_iter().map(adopted).collect()
    }
}

fn adopt(metadata: &mut FileMetadata, shape: &MergeSchema) {
    if metadata.schema.fingerprint != shape.schema.fingerprint {
        let moved = |key: &SortKey| {
            let leaf =
                shape.schema.leaves.iter().position(|leaf| leaf.path == metadata.schema.leaves[key.leaf].path)?;
            Some(SortKey { leaf, ..*key })
        };
        metadata.order = metadata.order.iter().map_while(moved).collect();
        metadata.schema = shape.schema.clone();
        metadata.is_united = true;
    }
    metadata.key_value_metadata = shape.key_value_metadata.clone();
}

/// Whether the second file's labels go on from the first's, or neither has any.
pub fn follows(first: &DataFile, second: &DataFile) -> bool {
    first.metadata.labels.as_ref().map(|labels| labels.after(first.metadata.rows))
        == second.metadata.labels.as_deref().copied()
}

/// Labelled files can merge only where their labels make one range.
pub fn runs_of_labels(mut files: Vec<DataFile>) -> Vec<Vec<DataFile>> {
    files.sort_by_key(|file| {
        file.metadata.labels.as_ref().map(|labels| (labels.step, labels.start * labels.step.signum()))
    });
    files.chunk_by(follows).map(<[_]>::to_vec).collect()
}
