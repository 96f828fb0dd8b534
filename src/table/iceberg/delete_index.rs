//! This index finds the delete files that apply to a data file, and the dangling ones, which apply to none.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::manifest::Entry;
use super::partition::{Partition, Spec, Specs};

#[derive(Default)]
pub struct DeleteIndex {
    /// Position delete files that refer to one data file alone are listed by its path.
    by_target: HashMap<String, Vec<Arc<Entry>>>,
    by_partition: HashMap<Arc<Partition>, Vec<Arc<Entry>>>,
    /// These equality delete files apply to every partition.
    global: Vec<Arc<Entry>>,
}

/// The data files that a commit adds all have one sequence number.
#[derive(Default)]
pub struct NewFiles<'a> {
    pub partitions: Vec<&'a Partition>,
    pub sequence: i64,
}

/// Returns the lowest sequence number in each partition.
fn oldest<'a>(files: impl Iterator<Item = (&'a Partition, i64)>) -> HashMap<&'a Partition, i64> {
    let mut oldest = HashMap::new();
    for (partition, sequence) in files {
        oldest.entry(partition).and_modify(|least| *least = sequence.min(*least)).or_insert(sequence);
    }
    oldest
}

impl DeleteIndex {
    pub fn new<'a>(deletes: impl Iterator<Item = &'a Arc<Entry>>, specs: &Specs) -> Self {
        let mut index = Self::default();
        for delete in deletes {
            let is_global =
                delete.file.key.is_some() && specs.get(delete.partition.spec).is_ok_and(Spec::is_unpartitioned);
            let list = match &delete.file.target {
                Some(target) => index.by_target.entry(target.clone()).or_default(),
                None if is_global => &mut index.global,
                None => index.by_partition.entry(delete.partition.clone()).or_default(),
            };
            list.push(delete.clone());
        }
        index
    }

    /// Returns each delete file that applies to any of the data files, once. The data files must be of one partition.
    pub fn applying_to<'a>(&'a self, data: &[&Entry]) -> impl Iterator<Item = &'a Entry> + use<'a> {
        let of = |found: Option<&'a Vec<Arc<Entry>>>, data: &Entry| {
            let deletes = found.into_iter().flatten().map(|delete| &**delete);
            Vec::from_iter(deletes.filter(|delete| delete.file.applies_to(&data.file.path, data.file.sequence)))
        };
        let own = data.iter().map(|data| of(self.by_target.get(&data.file.path), data));
        let oldest = data.iter().min_by_key(|data| data.file.sequence).into_iter();
        let shared = oldest
            .flat_map(|data| [self.by_partition.get(&data.partition), Some(&self.global)].map(|found| of(found, data)));
        Vec::from_iter(own.chain(shared).flatten()).into_iter()
    }

    /// Returns the delete files that apply to none of the data files that are `staying` or `added`. `targets` has the
    /// data files that each position delete file was found to refer to, if it was read.
    pub fn dangling<'a>(
        &self,
        staying: impl Iterator<Item = &'a Arc<Entry>>,
        added: NewFiles<'a>,
        targets: &HashMap<String, Vec<String>>,
    ) -> Vec<&Entry> {
        let scoped = self.by_target.values().chain(self.by_partition.values()).flatten();
        let scoped = scoped.map(|delete| (&**delete, false));
        let all = Vec::from_iter(scoped.chain(self.global.iter().map(|delete| (&**delete, true))));
        if all.is_empty() {
            return Vec::new();
        }
        let staying = Vec::from_iter(staying);
        let paths: HashSet<_> = staying.iter().map(|entry| &entry.file.path).collect();
        let old = || staying.iter().map(|entry| (&*entry.partition, entry.file.sequence));
        let before = oldest(old());
        let after = oldest(old().chain(added.partitions.iter().map(|&partition| (partition, added.sequence))));
        let oldest_of_all = after.values().min();
        let applies = |Entry { file, partition, .. }: &Entry, is_global: bool| {
            if file.key.is_some() {
                let least = if is_global { oldest_of_all } else { after.get(&**partition) };
                return least.is_some_and(|least| *least < file.sequence);
            }
            match (&file.target, targets.get(&file.path)) {
                (Some(target), _) => paths.contains(target),
                (None, Some(targets)) => targets.iter().any(|target| paths.contains(target)),
                (None, None) => before.get(&**partition).is_some_and(|least| *least <= file.sequence),
            }
        };
        // Files are removed by their paths, and one path may be listed twice.
        let needed = all.iter().filter(|(delete, is_global)| applies(delete, *is_global));
        let needed: HashSet<_> = needed.map(|(delete, _)| &delete.file.path).collect();
        all.iter().map(|(delete, _)| *delete).filter(|delete| !needed.contains(&delete.file.path)).collect()
    }
}
