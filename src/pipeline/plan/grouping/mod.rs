//! Decides which of a partition's files are rewritten together, and why. This module does no I/O, and reads no clock.

mod arrival;
mod clustered_runs;
mod compatibility;
mod explain;
mod naming;
mod size_tiers;

use std::time::Duration;

use lakepress_core::file::DataFile;
use lakepress_core::order::{SortKey, satisfies};

use crate::config::Settings;
use crate::model::group::{Group, Limits, bookkeeping};
use crate::model::names::Bucket;
use crate::model::summary::{Code, Named};

#[derive(Debug, Default)]
pub struct Grouping {
    pub groups: Vec<Group>,
    /// The files that stay as they are.
    pub others: Vec<DataFile>,
    /// The files for which `--any-names` would change what a real run does.
    pub needs_any_names: Option<Named>,
    /// True if undersized files wait in tiers for their partition to go quiet.
    pub is_unfinished: bool,
}

pub struct Grouper<'a> {
    settings: &'a Settings,
    limits: Limits,
    layout: String,
}

impl<'a> Grouper<'a> {
    pub fn new(settings: &'a Settings, limits: Limits) -> Self {
        Self { settings, limits, layout: settings.layout.fingerprint() }
    }

    /// Groups a partition's files. `idle` is the time since its newest file was written.
    pub fn plan(&self, files: Vec<DataFile>, idle: Duration) -> Grouping {
        let rules = self.heeds_names().then(|| naming::Rules::among(&files));
        let whole = self.plan_classes(self.classes(files), idle);
        let Some(rules) = rules else { return whole };
        let needs_any_names = rules.breaches(&whole.groups);
        // A dry run plans as if `--any-names` were given, so that it sizes all the work.
        if needs_any_names.is_none() || self.settings.dry_run {
            return Grouping { needs_any_names, ..whole };
        }
        let files = whole.groups.into_iter().flat_map(|group| group.files).chain(whole.others);
        let (files, kept): (Vec<_>, Vec<_>) = files.partition(|file| rules.may_remove(file));
        let mut plan = self.plan_classes(self.classes(files).into_iter().flat_map(naming::by_words).collect(), idle);
        plan.others.extend(kept);
        Grouping { needs_any_names, ..plan }
    }

    fn heeds_names(&self) -> bool {
        !self.settings.any_names && !self.settings.ignores_names
    }

    fn plan_classes(&self, classes: Vec<Vec<DataFile>>, idle: Duration) -> Grouping {
        let mut plan = Grouping::default();
        for mut files in classes {
            let bucket = self.merge_key(&files[0]).bucket;
            let is_labelled = files[0].metadata.labels.is_some();
            let order = if is_labelled { Vec::new() } else { super::order::choose(self.settings.order(), &files) };
            let mut up_to_date = Vec::from_iter(
                files.extract_if(.., |file| !self.is_small(file) && self.rewrite_reason(file, &order).is_none()),
            );
            let mut min_files = self.settings.min_files;
            if self.settings.merges_in_tiers {
                let tiers = self.hold_back_tiers(&mut files, &order, idle);
                min_files = tiers.min_files;
                plan.is_unfinished |= tiers.is_unfinished;
                plan.others.extend(tiers.waiting);
            }
            // Only new work starts a merge of runs, so a second plan finds nothing.
            if !order.is_empty() && self.gains(&files, &order, min_files) {
                self.take_in_runs(&mut files, &mut up_to_date, &order);
            }
            plan.others.append(&mut up_to_date);
            if is_labelled {
                for files in compatibility::runs_of_labels(files) {
                    self.group(files, &order, &bucket, min_files, &mut plan);
                }
            } else {
                arrival::sort(&mut files);
                self.group(files, &order, &bucket, min_files, &mut plan);
            }
        }
        plan
    }

    /// Cuts files that may all merge into groups, and adds to `plan` those that are worth rewriting.
    fn group(
        &self,
        mut files: Vec<DataFile>,
        order: &[SortKey],
        bucket: &Option<Bucket>,
        min_files: usize,
        plan: &mut Grouping,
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

    /// Returns true if a group is still worth rewriting after it has lost some files.
    pub fn still_gains(&self, group: &Group) -> bool {
        self.gains(&group.files, &group.order, self.settings.min_files)
    }

    /// Cuts a group in half by size. Returns `None` unless both halves are worth rewriting.
    pub fn halves(&self, group: &Group) -> Option<[Group; 2]> {
        let half = group.bytes() / 2;
        let mut bytes = 0;
        let mut middle = 0;
        while middle < group.files.len() && bytes < half {
            bytes += group.files[middle].entry.size;
            middle += 1;
        }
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
            file.metadata.tag.as_ref().is_some_and(|tag| {
                tag.layout == self.layout && tag.group_limit.is_some_and(|limit| self.limits.bytes / 2 < limit)
            })
        };
        self.settings.is_small(file.entry.size) && !is_capped()
    }

    /// Returns the reason why a file is worth rewriting even on its own, if there is one.
    fn rewrite_reason(&self, file: &DataFile, order: &[SortKey]) -> Option<Code> {
        let metadata = &file.metadata;
        let size = file.entry.size;
        let has_our_layout = metadata.tag.as_ref().is_some_and(|tag| tag.layout == self.layout);
        let row_groups = u64::from(metadata.row_groups);
        if self.settings.is_too_deleted(metadata.deleted, metadata.rows) {
            Some(Code::DeletedRows)
        } else if size > 2 * self.settings.layout.target_size
            && metadata.rows > 1
            && !(has_our_layout && row_groups == 1)
        {
            Some(Code::OversizedFiles)
        } else if !self.settings.sort.is_empty() && metadata.rows > 1 && !satisfies(&metadata.order, order) {
            Some(Code::Unsorted)
        } else if has_our_layout {
            let has_copied_pages = metadata.tag.as_ref().is_some_and(|tag| tag.has_copied_pages);
            (self.settings.rewrite_all && has_copied_pages).then_some(Code::RewriteAll)
        } else if metadata.tag.is_none()
            && row_groups > 64
            && size / row_groups < 256 << 10
            && metadata.rows / row_groups < 10_000
        {
            Some(Code::TinyRowGroups)
        } else {
            self.settings.rewrite_all.then_some(Code::RewriteAll)
        }
    }

    fn are_one_swap<'f>(&self, files: impl Iterator<Item = &'f DataFile>) -> bool {
        let mut swaps = files.map(|file| {
            file.metadata.tag.as_ref().filter(|tag| tag.layout == self.layout).map(|tag| (&tag.run, tag.swap))
        });
        swaps.next().flatten().is_some_and(|first| swaps.all(|swap| swap == Some(first)))
    }

    fn gains(&self, files: &[DataFile], order: &[SortKey], min_files: usize) -> bool {
        let is_worth = files.iter().any(|file| self.rewrite_reason(file, order).is_some())
            || (files.len() >= min_files.max(2) && !self.are_one_swap(files.iter()));
        is_worth && files.is_sorted_by(compatibility::follows)
    }

    /// Cuts the files into as few parts of neighbouring files as the limits allow, all of about equal size.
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
        let mut starts = Vec::new();
        let mut used = [0.0; 2];
        let mut goal = 0.0;
        for (index, file) in files.iter().enumerate() {
            let share = shares(file);
            let has_room =
                most(add(used, share)) <= 1.0 + 1e-9 && (most(used) < goal || most(add(used, left)) <= 1.0 + 1e-9);
            if index == 0 || !has_room {
                starts.push(index);
                used = [0.0; 2];
                goal = most(left) / (most(left) - 1e-9).ceil().max(1.0);
            }
            used = add(used, share);
            left = add(left, share.map(|share| -share));
        }
        // The parts are cut off from the end, so that the files are not held twice.
        let mut parts = Vec::with_capacity(starts.len());
        for start in starts.into_iter().rev() {
            parts.push(files.split_off(start));
            files.shrink_to_fit();
        }
        parts.reverse();
        parts
    }
}
