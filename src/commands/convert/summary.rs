//! Sums up a conversion, over all its batches.

use std::collections::BTreeMap;

use lakepress_core::order::is_clustered;
use lakepress_ingest::settings::{Conversion, Scheme};
use lakepress_ingest::{InferredSchema, Key, Partitioned, types};

use super::ddl;
use super::output::OutputFormat;
use super::read::ReadResult;
use super::sources::Listed;
use crate::model::summary::{Code, Column, Converted, Counts, PartitionSummary, SkippedFile, Status, Summary, Verdict};
use crate::runtime::session::Session;

pub struct SummaryBuilder {
    url: String,
    converted: Converted,
    partitions: BTreeMap<String, PartitionSummary>,
    /// The reason why work on the whole table has stopped, with its backlog.
    stop: Option<PartitionSummary>,
    /// The order as `--sort` or `--cluster` takes it, and true if it is for `--cluster`.
    order: Option<(String, bool)>,
    resumed: u64,
    spill_bytes: u64,
}

/// Predicts the output of each partition and bucket, if its rows come in up to `batches` batches.
pub fn planned(output: &OutputFormat, partitioned: [&Partitioned; 2], batches: usize) -> BTreeMap<Key, Counts> {
    let mut planned = BTreeMap::<_, Counts>::new();
    for buffer in partitioned.iter().flat_map(|partitioned| &partitioned.buffers) {
        *planned.entry(buffer.key.clone()).or_default() +=
            Counts { bytes_out: output.predicted(buffer), rows: buffer.digest.rows, ..Counts::default() };
    }
    let least = batches.div_ceil(planned.len().max(1)) as u64;
    planned.values_mut().for_each(|counts| {
        counts.files_out =
            lakepress_rewrite::file_count(counts.bytes_out, output.layout.target_size).max(least).min(counts.rows)
    });
    planned
}

/// Warns of empty partition values, which become nulls, and of columns that the table's earlier files lack.
pub fn warn_of_changes(session: &Session, result: &ReadResult, earlier: Option<&InferredSchema>) {
    if result.kept.has_empty_value || result.counted.has_empty_value {
        session.warn("a partition column has empty strings; as in Hive they go to the folder of nulls, and are read back as null".into());
    }
    let Some(earlier) = earlier else { return };
    let fields = result.inferred.schema.fields().iter().enumerate();
    for (_, field) in fields.filter(|(index, field)| earlier.schema.fields().get(*index) != Some(field)) {
        session.warn(format!(
            "\"{}\" is new or has new fields, which the earlier files lack; readers must unite schemas by name",
            field.name()
        ));
    }
}

impl SummaryBuilder {
    pub fn new(url: String, source: String, conversion: &Conversion) -> Self {
        let rejects = conversion.rejects.as_ref().map(|path| path.display().to_string());
        let converted =
            Converted { source, rejects, is_bucketed: conversion.scheme.bucket_by.is_some(), ..Converted::default() };
        Self { url, converted, partitions: BTreeMap::new(), stop: None, order: None, resumed: 0, spill_bytes: 0 }
    }

    /// Returns true if no source has been counted as read.
    pub fn has_read_nothing(&self) -> bool {
        self.converted.files == 0
    }

    /// Sets the skipped files, and forgets those of an earlier listing.
    pub fn reset_skipped(&mut self, files: Vec<SkippedFile>) {
        self.converted.skipped_files = files;
    }

    pub fn skip(&mut self, files: Vec<SkippedFile>) {
        self.converted.skipped_files.extend(files);
    }

    /// Sets the number of files that earlier runs converted, less those whose batch this run has resumed.
    pub fn set_known(&mut self, files: u64) {
        self.converted.files_known = files.saturating_sub(self.resumed);
    }

    pub fn add_read(&mut self, files: &[Listed], rejected: u64) {
        self.converted.files += files.len() as u64;
        self.converted.bytes += files.iter().map(|file| file.entry.size).sum::<u64>();
        self.converted.rows_rejected += rejected;
    }

    pub fn resume(&mut self, files: &[Listed]) {
        self.resumed = files.len() as u64;
        self.add_read(files, 0);
    }

    pub fn describe(&mut self, inferred: &InferredSchema, output: &OutputFormat, scheme: &Scheme) {
        let column = |field: &arrow_schema::FieldRef| Column {
            name: field.name().clone(),
            kind: types::format(field.data_type()),
        };
        let (create, repair) = ddl::statements(&self.url, &output.router, scheme);
        self.converted.schema = inferred.schema.fields().iter().map(column).collect();
        self.converted.partition_by = scheme.partition_by.iter().map(ToString::to_string).collect();
        self.converted.create_table = Some(create);
        self.converted.repair_table = repair;
        self.order = (!output.order.is_empty())
            .then(|| (output.shape.schema.format_order(&output.order), is_clustered(&output.order)));
    }

    pub fn stop(&mut self, verdict: Verdict) {
        let stop = self.stop.get_or_insert_with(|| PartitionSummary::new(String::new(), verdict.clone()));
        if verdict.status > stop.verdict.status {
            stop.verdict = verdict;
        }
    }

    fn backlog(&mut self, files: &[Listed], verdict: Verdict) {
        if !files.is_empty() {
            self.stop(verdict);
        }
        if let Some(stop) = &mut self.stop {
            stop.backlog_files += files.len() as u64;
            stop.backlog_bytes += files.iter().map(|file| file.entry.size).sum::<u64>();
        }
    }

    pub fn defer(&mut self, files: &[Listed], flag: &str) {
        self.backlog(files, Verdict::over_budget(flag));
    }

    /// Adds the files to the backlog because some partition lacks its rows. That partition's verdict says why.
    pub fn leave_unfinished(&mut self, files: &[Listed]) {
        self.backlog(
            files,
            Verdict::new(Status::Deferred, Code::Interrupted, "not all rows are written; the next run goes on"),
        );
    }

    pub fn add(&mut self, partitions: impl IntoIterator<Item = PartitionSummary>) {
        for mut partition in partitions {
            if let Some(before) = self.partitions.remove(&partition.path) {
                partition.counts += before.counts;
                partition.verdict = std::cmp::max_by_key(before.verdict, partition.verdict, |verdict| verdict.status);
            }
            self.partitions.insert(partition.path.clone(), partition);
        }
    }

    pub fn add_planned(&mut self, planned: BTreeMap<Key, Counts>, files: &[Listed], rejected: u64, spill_bytes: u64) {
        let verdict = Verdict::new(Status::Planned, Code::Converted, "new rows");
        let summary = |(key, counts): (Key, _)| PartitionSummary {
            counts,
            ..PartitionSummary::new(key.path.trim_end_matches('/').into(), verdict.clone())
        };
        self.add(planned.into_iter().map(summary));
        self.add_read(files, rejected);
        self.spill_bytes = spill_bytes;
    }

    pub fn add_to(mut self, summary: &mut Summary) {
        for mut partition in self.stop.into_iter().chain(self.partitions.into_values()) {
            if partition.counts.files_out > 0
                && let Some((order, is_clustered)) = self.order.clone()
            {
                if is_clustered {
                    partition.cluster = Some(order);
                } else {
                    partition.sort = Some(order);
                }
            }
            summary.push(&self.url, partition);
        }
        self.converted.skipped_files.sort_by(|a, b| a.path.cmp(&b.path));
        for file in self.converted.skipped_files.iter().filter(|file| file.code.is_failure()) {
            let advice = match file.code {
                Code::SourceChanged => format!(
                    "Put any new rows in a file of their own and --exclude it, or delete {} to convert afresh",
                    self.url
                ),
                _ => "--exclude it to silence this".into(),
            };
            summary.errors.push(format!("{} was not converted: {}. {advice}", file.path, file.reason));
        }
        summary.totals +=
            Counts { files_in: self.converted.files, bytes_in: self.converted.bytes, ..Counts::default() };
        summary.spill_bytes = summary.spill_bytes.max(self.spill_bytes);
        summary.table(&self.url).conversion = Some(self.converted);
    }
}
