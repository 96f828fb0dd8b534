//! Puts the reason for a partition's plan into words.

use hashbrown::HashSet;
use lakepress_core::file::DataFile;
use lakepress_core::text;
use lakepress_rewrite::schema_merge;

use super::compatibility::MergeKey;
use super::size_tiers::GROWTH;
use super::{Grouper, Grouping};
use crate::model::group::Group;
use crate::model::summary::{Code, Status, Verdict};

/// A reason describes at most this many differing schemas.
const SHOWN: usize = 3;

impl Grouper<'_> {
    pub fn explain(&self, plan: &Grouping) -> Verdict {
        if plan.groups.is_empty() { self.explain_no_work(plan) } else { self.explain_groups(plan) }
    }

    fn small_files(&self, count: usize) -> String {
        format!("{} under {}", text::counted(count, "file"), text::bytes(self.settings.small_size()))
    }

    fn explain_no_work(&self, plan: &Grouping) -> Verdict {
        let target = self.settings.layout.target_size;
        let under = |count| self.small_files(count);
        if let Some(named) = &plan.needs_any_names {
            let files = text::counted(named.files, "file");
            return Verdict::new(
                Status::Skipped,
                Code::NeedsAnyNames,
                format!("{files} that only --any-names would merge"),
            );
        }
        let small: Vec<_> = plan.others.iter().filter(|file| file.entry.size < target / 2).collect();
        let (code, reason) = match small.len() {
            0 if plan.others.is_empty() => (Code::NoDataFiles, "no file to work on".to_owned()),
            0 => (Code::WellSized, format!("{} of a good size", text::counted(plan.others.len(), "file"))),
            1 => (Code::TooFewFiles, format!("{}, with nothing to merge it with", under(1))),
            count if plan.is_unfinished => {
                (Code::InTiers, format!("{}, to be merged when more arrive or the partition goes quiet", under(count)))
            }
            count if count < self.settings.min_files => {
                (Code::TooFewFiles, format!("{}, fewer than --min-files {}", under(count), self.settings.min_files))
            }
            count => (Code::NoGain, format!("{}, but {}", under(count), self.why_apart(plan, &small))),
        };
        let lacks_layout = |file: &DataFile| file.metadata.tag.as_ref().is_none_or(|tag| tag.layout != self.layout);
        let is_unmet = self.settings.layout.bloom.is_some()
            && self.settings.queries.is_none()
            && plan.others.iter().any(lacks_layout);
        let hint = if is_unmet { "; --bloom reaches files that stay only with --rewrite-all" } else { "" };
        Verdict::new(Status::Unchanged, code, reason + hint)
    }

    fn explain_groups(&self, plan: &Grouping) -> Verdict {
        let target = self.settings.layout.target_size;
        let code_of = |file: &DataFile, group: &Group| match self.rewrite_reason(file, &group.order) {
            Some(code) if !(self.is_small(file) && group.files.len() > 1) => code,
            None if !self.is_small(file) => Code::Overlap,
            _ => Code::SmallFiles,
        };
        let codes: Vec<_> =
            plan.groups.iter().flat_map(|group| group.files.iter().map(move |file| code_of(file, group))).collect();
        let mut reasons = Vec::new();
        for code in [
            Code::SmallFiles,
            Code::DeletedRows,
            Code::OversizedFiles,
            Code::Unsorted,
            Code::TinyRowGroups,
            Code::RewriteAll,
            Code::Overlap,
        ] {
            let count = codes.iter().filter(|found| **found == code).count();
            let files = text::counted(count, "file");
            let reason = match code {
                _ if count == 0 => continue,
                Code::SmallFiles => self.small_files(count),
                Code::OversizedFiles => format!("{files} over {}", text::bytes(2 * target)),
                Code::DeletedRows => {
                    format!("{files} with {} or more deleted", text::percent(self.settings.max_deleted))
                }
                Code::Unsorted => format!("{files} in another order, or none"),
                Code::TinyRowGroups => format!("{files} of tiny row groups"),
                Code::Overlap => format!("{files} whose keys overlap theirs"),
                _ => format!("{files} for --rewrite-all"),
            };
            reasons.push((code, reason));
        }
        let mut reason = reasons.iter().map(|(_, reason)| reason.as_str()).collect::<Vec<_>>().join(", ");
        let files = || plan.groups.iter().flat_map(|group| &group.files);
        if let count @ 1.. = files().filter(|file| file.metadata.is_united).count() {
            reason += &format!("; {} under a united schema", text::counted(count, "file"));
        }
        if !self.settings.sort.is_empty() && files().any(|file| file.metadata.labels.is_some()) {
            reason += "; those with a named pandas range index keep their order, or it would be lost";
        }
        let left: Vec<_> = plan.others.iter().filter(|file| self.is_small(file)).collect();
        let apart = match (plan.groups.len(), left.len()) {
            (1, 0) => None,
            (1, left) => Some(format!("{} left apart", text::counted(left, "small file"))),
            (groups, _) => Some(format!("{groups} groups")),
        };
        if let Some(apart) = apart {
            let files: Vec<_> = plan.groups.iter().map(|group| &group.files[0]).chain(left).collect();
            reason += &format!("; {apart}, since {}", self.why_apart(plan, &files));
        }
        Verdict::new(Status::Planned, reasons[0].0, reason)
    }

    /// Says why these files are not merged into one.
    fn why_apart(&self, plan: &Grouping, files: &[&DataFile]) -> String {
        let keys: Vec<_> = files.iter().map(|file| self.merge_key(file)).collect();
        let differ = |same: fn(&MergeKey, &MergeKey) -> bool| keys.iter().any(|key| !same(key, &keys[0]));
        let schema_differences = self.schema_differences(files);
        let causes = [
            (schema_differences.is_some(), schema_differences.as_deref().unwrap_or_default()),
            (keys.iter().any(|key| key.is_labelled), "their named pandas range indexes, which only the footers hold"),
            (differ(|a, b| a.protection == b.protection), "permissions, encryption, tags or storage class"),
            (differ(|a, b| a.extension == b.extension), "extension"),
            (plan.needs_any_names.is_some() && !self.settings.dry_run, "their names"),
            (differ(|a, b| a.split == b.split), "the split that their names start with"),
            (differ(|a, b| a.bucket == b.bucket), "bucket number (--not-bucketed merges across)"),
        ];
        match causes.iter().filter(|cause| cause.0).map(|cause| cause.1).collect::<Vec<_>>() {
            causes if causes.is_empty() && plan.is_unfinished => {
                format!("a merge would not make them {GROWTH} times larger")
            }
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

    /// Says how the files' schemas and key-value metadata differ from those of the first file, if they do.
    fn schema_differences(&self, files: &[&DataFile]) -> Option<String> {
        let mut seen = HashSet::new();
        let mut distinct = files.iter().filter(|file| {
            seen.insert((file.metadata.schema.fingerprint, file.metadata.key_value_metadata.fingerprint))
        });
        let first = distinct.next()?;
        let others = distinct.collect::<Vec<_>>();
        let describe = |file: &&&DataFile| {
            let base = first.metadata.merge_schema();
            let shape = file.metadata.merge_schema();
            let remedy = match schema_merge::unite(&base, &shape) {
                Ok(_) if !self.settings.merge_schema => ", which --merge-schema unites".into(),
                Err(conflict) if self.settings.merge_schema => format!(", and cannot be united: {conflict}"),
                _ => String::new(),
            };
            format!("{} {}{remedy}", file.entry.name, schema_merge::describe(&base, &shape))
        };
        let mut notes: Vec<_> = others.iter().take(SHOWN).map(describe).collect();
        if others.len() > SHOWN {
            notes.push(format!("and {} more", others.len() - SHOWN));
        }
        let is_schema = others.iter().any(|file| file.metadata.schema.fingerprint != first.metadata.schema.fingerprint);
        let what = if is_schema { "schema" } else { "footer keys" };
        (!notes.is_empty()).then(|| format!("{what} (beside {}, {})", first.entry.name, notes.join("; ")))
    }
}
