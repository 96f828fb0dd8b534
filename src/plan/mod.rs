//! Decides which of a partition's files are rewritten together, and why. No I/O, and no clock.

mod arrival;
pub mod order;

use std::sync::Arc;

use hashbrown::HashMap;

use crate::config::Settings;
use crate::model::file::{DataFile, Protection};
use crate::model::names::{self, Bucket};
use crate::model::order::SortKey;
use crate::model::schema::Schema;
use crate::model::summary::{Code, Status, Verdict};
use crate::model::text;

/// What one group may hold on this machine.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub bytes: u64,
    /// For footers and names, as [`bookkeeping`] counts them.
    pub bookkeeping: u64,
}

/// About the memory that a file takes while its group is rewritten, apart from its rows.
pub fn bookkeeping(file: &DataFile) -> u64 {
    (900 + 5 * file.entry.name.len() + file.facts.row_groups * (200 + 40 * file.facts.schema.leaves.len())) as u64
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

    pub fn rows(&self) -> u64 {
        self.files.iter().map(|file| file.facts.rows).sum()
    }
}

#[derive(Debug)]
pub struct Plan {
    pub groups: Vec<Group>,
    /// The files that stay as they are.
    pub others: Vec<DataFile>,
}

/// Files merge only if all of this is the same.
#[derive(PartialEq, Eq, Hash)]
struct Class {
    schema: u128,
    meaning: u64,
    protection: Arc<Protection>,
    bucket: Option<Bucket>,
    extension: String,
    split: Option<&'static str>,
}

pub struct Planner<'a> {
    settings: &'a Settings,
    limits: Limits,
    layout: String,
}

impl<'a> Planner<'a> {
    pub fn new(settings: &'a Settings, limits: Limits) -> Self {
        Self { settings, limits, layout: settings.layout.fingerprint() }
    }

    pub fn plan(&self, files: Vec<DataFile>) -> Plan {
        let mut plan = Plan { groups: Vec::new(), others: Vec::new() };
        for (bucket, files) in self.classes(files) {
            let order = order::choose(&self.settings.sort, &files);
            let (mut files, others): (Vec<_>, Vec<_>) =
                files.into_iter().partition(|file| self.is_small(file) || self.fault(file, &order).is_some());
            plan.others.extend(others);
            arrival::sort(&mut files);
            // A limit can leave files alone between their neighbours. The next run would merge those, so this one does.
            let limit =
                Some(self.limits.bytes).filter(|limit| files.iter().map(|file| file.entry.size).sum::<u64>() > *limit);
            while self.gains(&files, &order, self.settings.min_files) {
                let parts = self.split(files);
                let (groups, alone): (Vec<_>, Vec<_>) =
                    parts.into_iter().partition(|files| self.gains(files, &order, 2));
                files = alone.into_iter().flatten().collect();
                if groups.is_empty() {
                    break;
                }
                plan.groups.extend(groups.into_iter().map(|files| Group {
                    files,
                    order: order.clone(),
                    bucket: bucket.clone(),
                    limit,
                }));
            }
            plan.others.extend(files);
        }
        plan
    }

    /// Whether a group is still worth rewriting after it has lost some files.
    pub fn still_gains(&self, group: &Group) -> bool {
        self.gains(&group.files, &group.order, self.settings.min_files)
    }

    fn classes(&self, files: Vec<DataFile>) -> Vec<(Option<Bucket>, Vec<DataFile>)> {
        let (mut classes, mut places) = (Vec::<(_, Vec<_>)>::new(), HashMap::new());
        for file in files {
            let class = self.class_of(&file);
            let place = *places.entry(class).or_insert_with_key(|class| {
                classes.push((class.bucket.clone(), Vec::new()));
                classes.len() - 1
            });
            classes[place].1.push(file);
        }
        classes
    }

    fn class_of(&self, file: &DataFile) -> Class {
        Class {
            schema: file.facts.schema.fingerprint,
            meaning: file.facts.meaning,
            protection: file.protection.clone(),
            bucket: names::bucket(&file.entry.name).filter(|_| !self.settings.not_bucketed),
            extension: names::extension(&file.entry.name).to_owned(),
            split: names::split(&file.entry.name),
        }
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
        let row_groups = facts.row_groups as u64;
        if size > 2 * self.settings.layout.target_size && facts.rows > 1 && !(has_our_layout && row_groups == 1) {
            Some(Code::OversizedFiles)
        } else if !self.settings.sort.is_empty() && facts.rows > 1 && !facts.order.starts_with(order) {
            Some(Code::Unsorted)
        } else if has_our_layout {
            None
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
        files.iter().any(|file| self.fault(file, order).is_some())
            || (files.len() >= min_files.max(2) && !self.are_one_swap(files.iter()))
    }

    /// As few runs of neighbours as the limits allow, of about equal size.
    fn split(&self, files: Vec<DataFile>) -> Vec<Vec<DataFile>> {
        let shares = |file: &DataFile| {
            [
                file.entry.size as f64 / self.limits.bytes as f64,
                bookkeeping(file) as f64 / self.limits.bookkeeping as f64,
            ]
        };
        let add = |a: [f64; 2], b: [f64; 2]| [a[0] + b[0], a[1] + b[1]];
        let most = |shares: [f64; 2]| shares[0].max(shares[1]);
        let mut left = files.iter().map(shares).fold([0.0; 2], add);
        let (mut parts, mut used, mut goal) = (Vec::<Vec<_>>::new(), [0.0; 2], 0.0);
        for file in files {
            let share = shares(&file);
            let has_room =
                most(add(used, share)) <= 1.0 + 1e-9 && (most(used) < goal || most(add(used, left)) <= 1.0 + 1e-9);
            match parts.last_mut().filter(|_| has_room) {
                Some(part) => part.push(file),
                None => {
                    parts.push(vec![file]);
                    (used, goal) = ([0.0; 2], most(left) / (most(left) - 1e-9).ceil().max(1.0));
                }
            }
            (used, left) = (add(used, share), add(left, share.map(|share| -share)));
        }
        parts
    }

    /// The reason for a plan.
    pub fn explain(&self, plan: &Plan) -> Verdict {
        let target = self.settings.layout.target_size;
        let under = |count: usize| format!("{} under {}", text::counted(count, "file"), text::bytes(target / 2));
        if plan.groups.is_empty() {
            let small: Vec<_> = plan.others.iter().filter(|file| file.entry.size < target / 2).collect();
            let (code, reason) = match small.len() {
                0 if plan.others.is_empty() => (Code::NoDataFiles, "no file to work on".to_owned()),
                0 => (Code::WellSized, format!("{} of a good size", text::counted(plan.others.len(), "file"))),
                1 => (Code::TooFewFiles, format!("{}, with nothing to merge it with", under(1))),
                count if count < self.settings.min_files => {
                    (Code::TooFewFiles, format!("{}, fewer than --min-files {}", under(count), self.settings.min_files))
                }
                count => (Code::NoGain, format!("{}, but {}", under(count), self.what_parts(&small))),
            };
            return Verdict::new(Status::Unchanged, code, reason);
        }
        let code_of = |file: &DataFile, group: &Group| match self.fault(file, &group.order) {
            Some(code) if !(self.is_small(file) && group.files.len() > 1) => code,
            _ => Code::SmallFiles,
        };
        let codes: Vec<_> =
            plan.groups.iter().flat_map(|group| group.files.iter().map(move |file| code_of(file, group))).collect();
        let mut reasons = Vec::new();
        for code in [Code::SmallFiles, Code::OversizedFiles, Code::Unsorted, Code::TinyRowGroups, Code::RewriteAll] {
            let count = codes.iter().filter(|found| **found == code).count();
            let files = text::counted(count, "file");
            let reason = match code {
                _ if count == 0 => continue,
                Code::SmallFiles => under(count),
                Code::OversizedFiles => format!("{files} over {}", text::bytes(2 * target)),
                Code::Unsorted => format!("{files} in another order, or none"),
                Code::TinyRowGroups => format!("{files} of tiny row groups"),
                _ => format!("{files} for --rewrite-all"),
            };
            reasons.push((code, reason));
        }
        let mut reason = reasons.iter().map(|(_, reason)| reason.as_str()).collect::<Vec<_>>().join(", ");
        if plan.groups.len() > 1 {
            let firsts: Vec<_> = plan.groups.iter().map(|group| &group.files[0]).collect();
            reason += &format!("; {} groups, since {}", plan.groups.len(), self.what_parts(&firsts));
        }
        Verdict::new(Status::Planned, reasons[0].0, reason)
    }

    /// Why these files are not merged into one.
    fn what_parts(&self, files: &[&DataFile]) -> String {
        let classes: Vec<_> = files.iter().map(|file| self.class_of(file)).collect();
        let differ = |same: fn(&Class, &Class) -> bool| classes.iter().any(|class| !same(class, &classes[0]));
        let causes = [
            (differ(|a, b| a.schema == b.schema), "schema"),
            (differ(|a, b| a.meaning == b.meaning || a.schema != b.schema), "footer keys"),
            (differ(|a, b| a.protection == b.protection), "permissions, encryption, tags or storage class"),
            (differ(|a, b| a.extension == b.extension), "extension"),
            (differ(|a, b| a.split == b.split), "the split that their names start with"),
            (differ(|a, b| a.bucket == b.bucket), "bucket number (--not-bucketed merges across)"),
        ];
        match causes.iter().filter(|cause| cause.0).map(|cause| cause.1).collect::<Vec<_>>() {
            causes if causes.is_empty() && self.are_one_swap(files.iter().copied()) => {
                "one rewrite made them, and another would do the same".into()
            }
            causes if causes.is_empty() => format!(
                "a group holds at most {} (--max-group-size, --spill-dir), and as many files as --memory allows",
                text::bytes(self.limits.bytes)
            ),
            causes => format!("they differ in {}", causes.join(", ")),
        }
    }
}
