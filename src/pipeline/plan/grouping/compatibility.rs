//! Divides a partition's files into classes. Only files of the same class may merge.

use std::sync::Arc;

use hashbrown::HashMap;
use lakepress_core::file::{DataFile, FileMetadata, Protection};
use lakepress_core::order::SortKey;
use lakepress_core::schema::{Leaf, MergeSchema};
use lakepress_rewrite::schema_merge;

use super::{Grouper, arrival, naming};
use crate::model::group::Group;
use crate::model::names::{self, Bucket};

/// Files merge only if they have the same key, and the same schema and key-value metadata.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct MergeKey {
    pub protection: Arc<Protection>,
    pub bucket: Option<Bucket>,
    pub extension: String,
    pub split: Option<String>,
    /// True if the file has a named pandas range index, whose values are called its labels.
    pub is_labelled: bool,
}

impl Grouper<'_> {
    pub(super) fn merge_key(&self, file: &DataFile) -> MergeKey {
        let name = if self.settings.ignores_names { "" } else { &file.entry.name };
        MergeKey {
            protection: file.protection.clone(),
            bucket: if self.settings.not_bucketed { None } else { names::bucket(name) },
            extension: names::extension(name).to_owned(),
            split: names::split(name).map(str::to_owned),
            is_labelled: file.metadata.labels.is_some(),
        }
    }

    /// Divides the files into classes, none of which is empty.
    pub(super) fn classes(&self, mut files: Vec<DataFile>) -> Vec<Vec<DataFile>> {
        if self.settings.merge_schema {
            // Columns then stand in the order in which they appeared.
            arrival::sort(&mut files);
        }
        let mut index_by_class = HashMap::new();
        let mut sizes = Vec::new();
        let mut indexes = Vec::with_capacity(files.len());
        for file in &files {
            let class =
                (self.merge_key(file), file.metadata.schema.fingerprint, file.metadata.key_value_metadata.fingerprint);
            let index = *index_by_class.entry(class).or_insert(sizes.len());
            sizes.resize(index_by_class.len(), 0);
            sizes[index] += 1;
            indexes.push(index);
        }
        // A partition can have millions of files, so the largest class stays where it is.
        let largest = (0..sizes.len()).max_by_key(|&index| sizes[index]);
        let mut classes = vec![Vec::new(); sizes.len()];
        let mut all = indexes.iter().copied();
        let moved = files.extract_if(.., |_| all.next() != largest);
        moved
            .zip(indexes.iter().filter(|index| Some(**index) != largest))
            .for_each(|(file, &index)| classes[index].push(file));
        if let Some(index) = largest {
            classes[index] = files;
        }
        if self.settings.merge_schema { self.unite(classes) } else { classes }
    }

    /// Rebuilds the group that a stored plan made of these files, under the schema `shape`. Returns `None` if the files
    /// may not merge after all.
    pub fn regroup(
        &self,
        mut files: Vec<DataFile>,
        shape: &MergeSchema,
        order: Vec<SortKey>,
        limit: Option<u64>,
    ) -> Option<Group> {
        let merge_key = self.merge_key(files.first()?);
        let mut fits_by_schema = HashMap::new();
        let fingerprints = |shape: &MergeSchema| (shape.schema.fingerprint, shape.key_value_metadata.fingerprint);
        let fits = |own: &MergeSchema| match self.settings.merge_schema {
            true => {
                schema_merge::unite(shape, own).is_ok_and(|both| both.schema.fingerprint == shape.schema.fingerprint)
            }
            false => fingerprints(own) == fingerprints(shape),
        };
        let belongs = |file: &DataFile| {
            let own = file.metadata.merge_schema();
            self.merge_key(file) == merge_key && *fits_by_schema.entry(fingerprints(&own)).or_insert_with(|| fits(&own))
        };
        let is_key =
            |key: &SortKey| !merge_key.is_labelled && shape.schema.leaves.get(key.leaf).is_some_and(Leaf::is_sortable);
        let keeps_names = self.heeds_names() && naming::Rules::among(&files).breach(&files).is_some();
        if keeps_names || !files.iter().all(belongs) || !files.is_sorted_by(follows) || !order.iter().all(is_key) {
            return None;
        }
        files.iter_mut().for_each(|file| adopt(&mut file.metadata, shape));
        Some(Group { files, order, bucket: merge_key.bucket, limit })
    }

    /// Merges each class into the first earlier class whose schema does not conflict with its own.
    fn unite(&self, classes: Vec<Vec<DataFile>>) -> Vec<Vec<DataFile>> {
        let mut unions = Vec::<(MergeKey, MergeSchema, Vec<DataFile>)>::new();
        for files in classes {
            let merge_key = self.merge_key(&files[0]);
            let shape = files[0].metadata.merge_schema();
            let mut same_key = unions.iter_mut().filter(|union| union.0 == merge_key);
            match same_key.find_map(|union| Some((schema_merge::unite(&union.1, &shape).ok()?, union))) {
                Some((united, union)) => {
                    union.1 = united;
                    union.2.extend(files);
                }
                None => unions.push((merge_key, shape, files)),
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

/// Returns true if the second file's labels continue the first's, or if neither has any.
pub fn follows(first: &DataFile, second: &DataFile) -> bool {
    first.metadata.labels.as_ref().map(|labels| labels.after(first.metadata.rows))
        == second.metadata.labels.as_deref().copied()
}

/// Divides labelled files into runs whose labels make one range. Such files can merge only within a run.
pub fn runs_of_labels(mut files: Vec<DataFile>) -> Vec<Vec<DataFile>> {
    files.sort_by_key(|file| {
        file.metadata.labels.as_ref().map(|labels| (labels.step, labels.start * labels.step.signum()))
    });
    files.chunk_by(follows).map(<[_]>::to_vec).collect()
}
