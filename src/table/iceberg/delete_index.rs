//! Which delete files reach which data files.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::manifest::Entry;
use super::partition::{Partition, Spec, Specs};

#[derive(Default)]
pub struct DeleteIndex {
    by_target: HashMap<String, Vec<Arc<Entry>>>,
    by_partition: HashMap<Arc<Partition>, Vec<Arc<Entry>>>,
    /// Deletes by key that reach every partition.
    global: Vec<Arc<Entry>>,
}

/// The least sequence number in each partition.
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
            match &delete.file.target {
                Some(target) => index.by_target.entry(target.clone()).or_default(),
                None if is_global => &mut index.global,
                None => index.by_partition.entry(delete.partition.clone()).or_default(),
            }
            .push(delete.clone());
        }
        index
    }

    /// Those that reach any of some data files of one partition, each once.
    pub fn reaching<'a>(&'a self, data: &[&Entry]) -> impl Iterator<Item = &'a Entry> + use<'a> {
        let of = |found: Option<&'a Vec<Arc<Entry>>>, data: &Entry| {
            let deletes = found.into_iter().flatten().map(|delete| &**delete);
            Vec::from_iter(deletes.filter(|delete| delete.file.reaches(&data.file.path, data.file.sequence)))
        };
        let own = data.iter().map(|data| of(self.by_target.get(&data.file.path), data));
        let oldest = data.iter().min_by_key(|data| data.file.sequence).into_iter();
        let shared = oldest
            .flat_map(|data| [self.by_partition.get(&data.partition), Some(&self.global)].map(|found| of(found, data)));
        Vec::from_iter(own.chain(shared).flatten()).into_iter()
    }

    /// Those that apply to none of the data files that are `staying`, and none of the new ones of the given
    /// sequence number that are `added` to some partitions.
    pub fn spent<'a>(
        &self,
        staying: impl Iterator<Item = &'a Arc<Entry>>,
        added: (&[&'a Partition], i64),
        targets: &HashMap<String, Vec<String>>,
    ) -> Vec<&Entry> {
        let near = self.by_target.values().chain(self.by_partition.values()).flatten().map(|delete| (&**delete, false));
        let all = Vec::from_iter(near.chain(self.global.iter().map(|delete| (&**delete, true))));
        let staying = Vec::from_iter(staying.take_while(|_| !all.is_empty()));
        let paths: HashSet<_> = staying.iter().map(|entry| &entry.file.path).collect();
        let old = || staying.iter().map(|entry| (&*entry.partition, entry.file.sequence));
        let before = oldest(old());
        let after = oldest(old().chain(added.0.iter().map(|&new| (new, added.1))));
        let oldest_of_all = after.values().min();
        let applies = |Entry { file, partition, .. }: &Entry, is_global: bool| match (
            &file.key,
            &file.target,
            targets.get(&file.path),
        ) {
            (Some(_), ..) => if is_global { oldest_of_all } else { after.get(&**partition) }
                .is_some_and(|least| *least < file.sequence),
            (None, Some(target), _) => paths.contains(target),
            (None, None, Some(targets)) => targets.iter().any(|target| paths.contains(target)),
            (None, None, None) => before.get(&**partition).is_some_and(|least| *least <= file.sequence),
        };
        // Files leave by their paths, and one path may be listed twice.
        let needed = all.iter().filter(|(delete, is_global)| applies(delete, *is_global));
        let needed: HashSet<_> = needed.map(|(delete, _)| &delete.file.path).collect();
        all.iter().map(|(delete, _)| *delete).filter(|delete| !needed.contains(&delete.file.path)).collect()
    }
}
