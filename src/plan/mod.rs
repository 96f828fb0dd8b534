//! Decides which of a partition's files are rewritten together, and why. No I/O, and no clock.

mod arrival;
mod classes;
mod explain;
mod naming;
pub mod order;
pub mod ration;
mod runs;
pub mod shares;
mod tiers;

use std::sync::Arc;
use std::time::Duration;

use crate::config::Settings;
use crate::model::file::DataFile;
use crate::model::names::Bucket;
use crate::model::order::{SortKey, satisfies};
use crate::model::schema::{Drift, Schema};
use crate::model::summary::{Code, Named};

/// What one group may hold on this machine.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub bytes: u64,
    /// For footers and names, as [`bookkeeping`] counts them.
    pub bookkeeping: u64,
}

/// About the memory that a file takes while its group is rewritten, apart from its rows.
pub fn bookkeeping(file: &DataFile) -> u64 {
    // Short keys are mostly the same in all files, and are then held once.
    let keys = 2 * u64::from(file.facts.key_bytes).saturating_sub(64 << 10);
    let row_groups = u64::from(file.facts.row_groups) * (200 + 40 * file.facts.schema.leaves.len() as u64);
    1600 + keys + 5 * file.entry.name.len() as u64 + row_groups
}

/// Files that are sorted together and swapped together.
#[derive(Clone, Debug)]
pub struct Group {
    /// In order of arrival, and never empty.
    pub files: Vec<DataFile>,
    pub order: Vec<SortKey>,
    pub bucket: Option<Bucket>,
    /// The limit on a group's bytes, if that parted it from other files.
    pub limit: Option<u64>,
}

impl Group {
    pub fn schema(&self) -> &Arc<Schema> {
        &self.files[0].facts.schema
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.entry.size).sum()
    }

    pub fn bookkeeping(&self) -> u64 {
        self.files.iter().map(bookkeeping).sum()
    }

    pub fn rows(&self) -> u64 {
        self.files.iter().map(|file| file.facts.rows).sum()
    }

    /// Of its [`Self::rows`].
    pub fn deleted(&self) -> u64 {
        self.files.iter().map(|file| file.facts.deleted).sum()
    }
}

#[derive(Debug, Default)]
pub struct Plan {
    pub groups: Vec<Group>,
    /// The files that stay as they are.
    pub others: Vec<DataFile>,
    /// Set if `--any-names` would change what a real run does.
    pub needs_any_names: Option<Named>,
    /// Whether undersized files wait in tiers for their partition to go quiet.
    pub is_unfinished: bool,
}

pub struct Planner<'a> {
    settings: &'a Settings,
    limits: Limits,
    layout: String,
    drift: Drift,
}

impl<'a> Planner<'a> {
    pub fn new(settings: &'a Settings, limits: Limits, drift: Drift) -> Self {
        Self { settings, limits, layout: settings.layout.fingerprint(), drift }
    }

    /// `idle` is the time since the partition's newest file was written.
    pub fn plan(&self, files: Vec<DataFile>, idle: Duration) -> Plan {
        let rules = self.heeds_names().then(|| naming::Rules::among(&files));
        let whole = self.plan_classes(self.classes(files), idle);
        let Some(rules) = rules else { return whole };
        let needs_any_names = rules.breaches(&whole.groups);
        // A dry run sizes everything.
        if needs_any_names.is_none() || self.settings.dry_run {
            return Plan { needs_any_names, ..whole };
        }
        let files = whole.groups.into_iter().flat_map(|group| group.files).chain(whole.others);
        let (files, kept): (Vec<_>, Vec<_>) = files.partition(|file| rules.may_remove(file));
        let mut plan = self.plan_classes(self.classes(files).into_iter().flat_map(naming::by_words).collect(), idle);
        plan.others.extend(kept);
        Plan { needs_any_names, ..plan }
    }

    fn heeds_names(&self) -> bool {
        !self.settings.any_names && !self.settings.ignores_names
    }

    fn plan_classes(&self, classes: Vec<Vec<DataFile>>, idle: Duration) -> Plan {
        let mut plan = Plan::default();
        for mut files in classes {
            let (bucket, is_labelled) = (self.kin_of(&files[0]).bucket, files[0].facts.labels.is_some());
            let order = if is_labelled { Vec::new() } else { order::choose(self.settings.order(), &files) };
            let mut settled =
                Vec::from_iter(files.extract_if(.., |file| !self.is_small(file) && self.fault(file, &order).is_none()));
            let mut min_files = self.settings.min_files;
            if self.settings.merges_in_tiers {
                let sorted = self.sort_into_tiers(&mut files, &order, idle);
                min_files = sorted.min_files;
                plan.is_unfinished |= sorted.is_unfinished;
                plan.others.extend(sorted.waiting);
            }
            // Only new work starts a merge of runs, so a second plan finds nothing.
            if !order.is_empty() && self.gains(&files, &order, min_files) {
                self.take_in_runs(&mut files, &mut settled, &order);
            }
            plan.others.append(&mut settled);
            if is_labelled {
                for files in classes::runs_of_labels(files) {
                    self.group(files, &order, &bucket, min_files, &mut plan);
                }
            } else {
                arrival::sort(&mut files);
                self.group(files, &order, &bucket, min_files, &mut plan);
            }
        }
        plan
    }

    /// Makes groups of files that may all merge, as far as that gains something.
    fn group(
        &self,
        mut files: Vec<DataFile>,
        order: &[SortKey],
        bucket: &Option<Bucket>,
        min_files: usize,
        plan: &mut Plan,
    ) {
        // A limit can leave files alone between their neighbours. The next run would merge those, so this one does.
        let limit =
            Some(self.limits.bytes).filter(|limit| files.iter().map(|file| file.entry.size).sum::<u64>() > *limit);
        while self.gains(&files, order, min_files) {
            let parts = self.split(files);
            let (groups, alone): (Vec<_>, Vec<_>) = parts.into_iter().partition(|files| self.gains(files, order, 2));
            files = alone.into_iter().flatten().collect();
            if groups.is_empty() {
                break;
            }
            plan.groups.extend(groups.into_iter().map(|files| Group {
                files,
                order: order.to_vec(),
                bucket: bucket.clone(),
                limit,
            }));
        }
        plan.others.extend(files);
    }

    /// Whether a group is still worth rewriting after it has lost some files.
    pub fn still_gains(&self, group: &Group) -> bool {
        self.gains(&group.files, &group.order, self.settings.min_files)
    }

    /// Two groups that are both worth rewriting, if the group can be cut so.
    pub fn halves(&self, group: &Group) -> Option<[Group; 2]> {
        let (half, mut bytes) = (group.bytes() / 2, 0);
        let middle = group.files.iter().take_while(|file| (bytes < half, bytes += file.entry.size).0).count();
        let halves: [_; 2] = group.files.split_at(middle).into();
        let group_of = |files: &[DataFile]| Group {
            files: files.to_vec(),
            order: group.order.clone(),
            bucket: group.bucket.clone(),
            limit: Some(self.limits.bytes),
        };
        halves.iter().all(|files| self.gains(files, &group.order, 2)).then(|| halves.map(group_of))
    }

    fn is_small(&self, file: &DataFile) -> bool {
        // A file that the limit on groups kept small would only come out the same again.
        let is_capped = || {
            file.facts.tag.as_ref().is_some_and(|tag| {
                tag.layout == self.layout && tag.group_limit.is_some_and(|limit| self.limits.bytes / 2 < limit)
            })
        };
        file.entry.size < self.settings.layout.target_size / 2 && !is_capped()
    }

    /// Why a file is worth rewriting even on its own.
    fn fault(&self, file: &DataFile, order: &[SortKey]) -> Option<Code> {
        let (facts, size) = (&file.facts, file.entry.size);
        let has_our_layout = facts.tag.as_ref().is_some_and(|tag| tag.layout == self.layout);
        let row_groups = u64::from(facts.row_groups);
        if self.settings.is_too_deleted(facts.deleted, facts.rows) {
            Some(Code::DeletedRows)
        } else if size > 2 * self.settings.layout.target_size && facts.rows > 1 && !(has_our_layout && row_groups == 1)
        {
            Some(Code::OversizedFiles)
        } else if !self.settings.sort.is_empty() && facts.rows > 1 && !satisfies(&facts.order, order) {
            Some(Code::Unsorted)
        } else if has_our_layout {
            let has_copied_pages = facts.tag.as_ref().is_some_and(|tag| tag.has_copied_pages);
            (self.settings.rewrite_all && has_copied_pages).then_some(Code::RewriteAll)
        } else if facts.tag.is_none()
            && row_groups > 64
            && size / row_groups < 256 << 10
            && facts.rows / row_groups < 10_000
        {
            Some(Code::TinyRowGroups)
        } else {
            self.settings.rewrite_all.then_some(Code::RewriteAll)
        }
    }

    fn are_one_swap<'f>(&self, files: impl Iterator<Item = &'f DataFile>) -> bool {
        let mut swaps = files.map(|file| {
            file.facts.tag.as_ref().filter(|tag| tag.layout == self.layout).map(|tag| (&tag.run, tag.swap))
        });
        swaps.next().flatten().is_some_and(|first| swaps.all(|swap| swap == Some(first)))
    }

    fn gains(&self, files: &[DataFile], order: &[SortKey], min_files: usize) -> bool {
        let is_worth = files.iter().any(|file| self.fault(file, order).is_some())
            || (files.len() >= min_files.max(2) && !self.are_one_swap(files.iter()));
        is_worth && files.is_sorted_by(classes::follows)
    }

    /// As few runs of neighbours as the limits allow, of about equal size.
    fn split(&self, mut files: Vec<DataFile>) -> Vec<Vec<DataFile>> {
        let shares = |file: &DataFile| {
            [
                file.entry.size as f64 / self.limits.bytes as f64,
                bookkeeping(file) as f64 / self.limits.bookkeeping as f64,
            ]
        };
        let add = |a: [f64; 2], b: [f64; 2]| [a[0] + b[0], a[1] + b[1]];
        let most = |shares: [f64; 2]| shares[0].max(shares[1]);
        let mut left = files.iter().map(shares).fold([0.0; 2], add);
        let (mut starts, mut used, mut goal) = (Vec::new(), [0.0; 2], 0.0);
        for (index, file) in files.iter().enumerate() {
            let share = shares(file);
            let has_room =
                most(add(used, share)) <= 1.0 + 1e-9 && (most(used) < goal || most(add(used, left)) <= 1.0 + 1e-9);
            if index == 0 || !has_room {
                starts.push(index);
                (used, goal) = ([0.0; 2], most(left) / (most(left) - 1e-9).ceil().max(1.0));
            }
            (used, left) = (add(used, share), add(left, share.map(|share| -share)));
        }
        // From the end, so that the files are not held twice.
        let cut_off = |start: usize| (files.split_off(start), files.shrink_to_fit()).0;
        let mut parts: Vec<_> = starts.into_iter().rev().map(cut_off).collect();
        parts.reverse();
        parts
    }
}
