//! Sorts a partition's files into classes, within which they may merge.

use std::sync::Arc;

use hashbrown::HashMap;

use super::{Group, Planner, arrival, naming};
use crate::model::file::{DataFile, Facts, Protection};
use crate::model::names::{self, Bucket};
use crate::model::order::SortKey;
use crate::model::schema::{Leaf, Shape};

/// Files merge only if they have the same of this, and the same shape.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Kin {
    pub protection: Arc<Protection>,
    pub bucket: Option<Bucket>,
    pub extension: String,
    pub split: Option<String>,
    pub is_labelled: bool,
}

impl Planner<'_> {
    pub(super) fn kin_of(&self, file: &DataFile) -> Kin {
        let name = if self.settings.ignores_names { "" } else { &file.entry.name };
        Kin {
            protection: file.protection.clone(),
            bucket: names::bucket(name).filter(|_| !self.settings.not_bucketed),
            extension: names::extension(name).to_owned(),
            split: names::split(name).map(str::to_owned),
            is_labelled: file.facts.labels.is_some(),
        }
    }

    /// None is empty.
    pub(super) fn classes(&self, mut files: Vec<DataFile>) -> Vec<Vec<DataFile>> {
        if self.settings.merge_schema {
            // Columns then stand in the order in which they appeared.
            arrival::sort(&mut files);
        }
        let (mut places, mut sizes) = (HashMap::new(), Vec::new());
        let place_of = |file: &DataFile| {
            let class = (self.kin_of(file), file.facts.schema.fingerprint, file.facts.meaning.fingerprint);
            let place = *places.entry(class).or_insert(sizes.len());
            sizes.resize(places.len(), 0);
            sizes[place] += 1;
            place
        };
        let places: Vec<_> = files.iter().map(place_of).collect();
        // A partition can have millions of files, so the largest class stays where it is.
        let largest = (0..sizes.len()).max_by_key(|&place| sizes[place]);
        let (mut classes, mut all) = (vec![Vec::new(); sizes.len()], places.iter().copied());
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
        shape: &Shape,
        order: Vec<SortKey>,
        limit: Option<u64>,
    ) -> Option<Group> {
        let (kin, mut verdicts) = (self.kin_of(files.first()?), HashMap::new());
        let marks = |shape: &Shape| (shape.schema.fingerprint, shape.meaning.fingerprint);
        let fits = |own: &Shape| match self.settings.merge_schema {
            true => {
                (self.drift.unite)(shape, own).is_ok_and(|both| both.schema.fingerprint == shape.schema.fingerprint)
            }
            false => marks(own) == marks(shape),
        };
        let belongs = |file: &DataFile| {
            let own = file.facts.shape();
            self.kin_of(file) == kin && *verdicts.entry(marks(&own)).or_insert_with(|| fits(&own))
        };
        let is_key =
            |key: &SortKey| !kin.is_labelled && shape.schema.leaves.get(key.leaf).is_some_and(Leaf::is_sortable);
        let keeps_names = self.heeds_names() && naming::Rules::among(&files).breach(&files).is_some();
        (!keeps_names && files.iter().all(belongs) && files.is_sorted_by(follows) && order.iter().all(is_key)).then(
            || {
                files.iter_mut().for_each(|file| adopt(&mut file.facts, shape));
                Group { files, order, bucket: kin.bucket.clone(), limit }
            },
        )
    }

    /// Each class joins the first that it has no conflict with.
    fn unite(&self, classes: Vec<Vec<DataFile>>) -> Vec<Vec<DataFile>> {
        let mut unions = Vec::<(Kin, Shape, Vec<DataFile>)>::new();
        for files in classes {
            let (kin, shape) = (self.kin_of(&files[0]), files[0].facts.shape());
            let mut kindred = unions.iter_mut().filter(|union| union.0 == kin);
            match kindred.find_map(|union| Some(((self.drift.unite)(&union.1, &shape).ok()?, union))) {
                Some((united, union)) => {
                    union.1 = united;
                    union.2.extend(files);
                }
                None => unions.push((kin, shape, files)),
            }
        }
        let adopted = |(_, shape, mut files): (Kin, Shape, Vec<DataFile>)| {
            files.iter_mut().for_each(|file| adopt(&mut file.facts, &shape));
            files
        };
        unions.into_iter().map(adopted).collect()
    }
}

fn adopt(facts: &mut Facts, shape: &Shape) {
    if facts.schema.fingerprint != shape.schema.fingerprint {
        let moved = |key: &SortKey| {
            let leaf = shape.schema.leaves.iter().position(|leaf| leaf.path == facts.schema.leaves[key.leaf].path)?;
            Some(SortKey { leaf, ..*key })
        };
        facts.order = facts.order.iter().map_while(moved).collect();
        (facts.schema, facts.is_united) = (shape.schema.clone(), true);
    }
    facts.meaning = shape.meaning.clone();
}

/// Whether the second file's labels go on from the first's, or neither has any.
pub fn follows(first: &DataFile, second: &DataFile) -> bool {
    first.facts.labels.as_ref().map(|labels| labels.after(first.facts.rows)) == second.facts.labels.as_deref().copied()
}

/// Labelled files can merge only where their labels make one range.
pub fn runs_of_labels(mut files: Vec<DataFile>) -> Vec<Vec<DataFile>> {
    files.sort_by_key(|file| {
        file.facts.labels.as_ref().map(|labels| (labels.step, labels.start * labels.step.signum()))
    });
    files.chunk_by(follows).map(<[_]>::to_vec).collect()
}
