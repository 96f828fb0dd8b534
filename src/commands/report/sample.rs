//! Reads a few of a table's rows, and finds out from them how it prunes and compresses.

use std::collections::BTreeMap;
use std::sync::Arc;

use lakepress_core::error::Result;
use lakepress_core::file::DataFile;
use lakepress_core::schema::Collation;
use lakepress_core::units::MIB;
use lakepress_rewrite::format::chunk_stats::ChunkDetail;
use lakepress_rewrite::sample::estimate;
use lakepress_rewrite::sample::profile::{Probe, Values};
use lakepress_rewrite::{Failure, RewriteOptions};
use tokio::task::spawn_blocking;

use super::diagnose::{HotKeys, Sampled};
use super::footer_stats::{SampledRowGroup, TableStats};
use crate::model::group::Group;
use crate::model::health::KeyRanges;
use crate::pipeline::plan::order;
use crate::reader::{FetchPurpose, Fetcher, Folder};
use crate::table::set::TableSet;

const MEMORY: u64 = 32 * MIB;
const LOOKUPS: usize = 256;
const DRAWN: usize = 120;

/// Samples rows from the files of the schema that holds the most bytes. `row_groups_after` is keyed by folder.
pub async fn take(
    set: &TableSet,
    root: &Folder,
    stats: &Arc<TableStats>,
    row_groups_after: BTreeMap<String, u64>,
) -> Result<Sampled> {
    let mut bytes = BTreeMap::<_, u64>::new();
    let with_rows = || stats.files.held.iter().filter(|(_, file)| file.metadata.rows > 0);
    with_rows().for_each(|(_, file)| *bytes.entry(file.metadata.schema.fingerprint).or_default() += file.entry.size);
    let Some((schema, _)) = bytes.into_iter().max_by_key(|(_, bytes)| *bytes) else { return Ok(Sampled::default()) };
    let mut files: Vec<_> =
        with_rows().filter(|(_, file)| file.metadata.schema.fingerprint == schema).cloned().collect();
    // Named from the root, so that one fetch takes them from all their partitions.
    files.iter_mut().for_each(|(folder, file)| Arc::make_mut(&mut file.entry).name.insert_str(0, folder));
    let mut files: Vec<DataFile> = files.into_iter().map(|(_, file)| file).collect();
    files.sort_by(|a, b| a.entry.name.cmp(&b.entry.name));

    let picks = estimate::pick(&files, MEMORY, stats.probe_bytes());
    let fetched = Fetcher::new(&set.reader, root, FetchPurpose::Sample).picked(&files, &picks).await?;
    let mut inputs: BTreeMap<_, _> =
        fetched.into_iter().filter_map(|(index, fetched)| Some((index, fetched.ok()?.input))).collect();
    let group = Group { order: order::choose(set.settings.order(), &files), files, bucket: None, limit: None };
    let rewriter = set.rewriter();
    let stats = stats.clone();
    let measure = move || loop {
        let options = RewriteOptions { memory: 8 * MEMORY, ..rewriter.for_group(&group) };
        let profile =
            |probe| Profiler { options: &options, probe, stats: &stats, row_groups_after: &row_groups_after }.run();
        match Probe::new(&options, &picks, &inputs).and_then(|probe| probe.map(profile).transpose()) {
            Ok(sampled) => return Ok(sampled.unwrap_or_default()),
            Err(Failure::Inputs(faults)) => faults.iter().for_each(|(index, _)| drop(inputs.remove(index))),
            Err(failure) => return Err(failure.into_error()),
        }
    };
    spawn_blocking(measure).await?
}

struct Profiler<'a> {
    options: &'a RewriteOptions<'a>,
    probe: Probe<'a>,
    stats: &'a TableStats,
    row_groups_after: &'a BTreeMap<String, u64>,
}

impl Profiler<'_> {
    fn run(&self) -> Result<Sampled, Failure> {
        let leaves = &self.options.schema.leaves;
        let order = self.options.order;
        let mut sampled = Sampled {
            rows: self.probe.rows(),
            codecs: self.probe.codecs()?,
            seconds_per_row: self.probe.seconds_per_row()?,
            ..Sampled::default()
        };
        let mut candidates = Vec::new();
        for (index, leaf) in leaves.iter().enumerate().filter(|(_, leaf)| leaf.is_sortable()) {
            let values = self.probe.values(index, LOOKUPS)?;
            let Some(share) = self.lookup_share(index, &values) else { continue };
            sampled.lookup_shares.insert(leaf.name(), share);
            // With no order to show, the picture takes what looks most like an id, and prunes badly.
            let is_id = leaf.name().to_lowercase().ends_with("id") || leaf.name().ends_with("key");
            let is_whole = matches!(leaf.collation, Collation::Signed32 | Collation::Signed64 | Collation::Unsigned);
            candidates
                .push(((values.counted.len() > 16, share > 0.5, is_id, is_whole, std::cmp::Reverse(index)), index));
        }
        for key in order {
            let values = self.probe.values(key.leaf, usize::MAX)?;
            sampled.hot_keys.extend(self.hot_keys(key.leaf, &values));
        }
        if let Some(leaf) = order.first().map(|key| key.leaf).or(candidates.iter().max().map(|(_, leaf)| *leaf)) {
            sampled.key_ranges = self.key_ranges(leaf, &self.probe.values(leaf, usize::MAX)?);
        }
        Ok(sampled)
    }

    /// Returns the column's chunk in each sampled row group that has the column.
    fn chunks(&self, leaf: usize) -> impl Iterator<Item = (&SampledRowGroup, &ChunkDetail)> {
        let wanted = &self.options.schema.leaves[leaf];
        self.stats.row_groups.held.iter().filter_map(move |row_group| {
            let leaves = &row_group.schema.leaves;
            let index = if leaves.get(leaf) == Some(wanted) {
                leaf
            } else {
                leaves.iter().position(|found| found == wanted)?
            };
            Some((row_group, &row_group.detail.chunks[index]))
        })
    }

    /// Returns the mean share of row groups that a lookup of one value reads. Each distinct value counts once, so that
    /// a few hot ones do not decide it.
    fn lookup_share(&self, leaf: usize, values: &Values) -> Option<f64> {
        let hits =
            |chunk: &ChunkDetail| if chunk.is_all_null() { 0 } else { values.within(chunk.bounds.as_ref()).len() };
        let (chunks, hits) = self.chunks(leaf).fold((0, 0), |(count, sum), (_, chunk)| (count + 1, sum + hits(chunk)));
        (chunks * values.counted.len() > 0).then(|| hits as f64 / (chunks * values.counted.len()) as f64)
    }

    /// Returns the values that hold an outsized share of the rows. A column of few values has none, since each is bound
    /// to hold many rows.
    fn hot_keys(&self, leaf: usize, values: &Values) -> Option<HotKeys> {
        let rows = self.probe.rows();
        let distinct = values.counted.len() as u64;
        let is_hot = |count: u64| count >= 20 && 100 * count >= 3 * rows && count * distinct >= 20 * rows;
        let mut hot: Vec<_> = values.counted.iter().filter(|(_, count)| is_hot(*count)).collect();
        hot.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        let keys: Vec<_> =
            hot.iter().map(|(value, count)| (values.spell(value), *count as f64 / rows as f64)).collect();
        (!keys.is_empty()).then(|| HotKeys { column: self.options.schema.leaves[leaf].name(), keys })
    }

    /// Returns the row groups' key ranges before and after compaction, for the partition with the most sampled row
    /// groups.
    fn key_ranges(&self, leaf: usize, values: &Values) -> Option<KeyRanges> {
        let mut by_folder = BTreeMap::<_, Vec<_>>::new();
        self.chunks(leaf)
            .filter(|(_, chunk)| !chunk.is_all_null())
            .for_each(|(row_group, chunk)| by_folder.entry(&row_group.folder).or_default().push(chunk));
        if values.counted.is_empty() {
            return None;
        }
        let (folder, chunks) = by_folder.into_iter().max_by_key(|(_, chunks)| chunks.len())?;
        let position = |index: usize| index as f32 / values.counted.len() as f32;
        let spans =
            chunks.iter().step_by(chunks.len().div_ceil(DRAWN)).map(|chunk| values.within(chunk.bounds.as_ref()));
        let mut spans: Vec<_> = spans.collect();
        spans.sort_by_key(|span| (span.start * 20 / values.counted.len(), span.end * 20 / values.counted.len()));

        // Sorted, each row group takes an equal share of the rows that lie within the partition's bounds.
        let first = spans.iter().map(|span| span.start).min()?;
        let last = spans.iter().map(|span| span.end).max()?;
        let rows: Vec<_> =
            (first..last).flat_map(|index| std::iter::repeat_n(index, values.counted[index].1 as usize)).collect();
        let count = (self.row_groups_after.get(folder).copied().unwrap_or(1) as usize).clamp(1, DRAWN);
        let after = rows
            .chunks(rows.len().div_ceil(count).max(1))
            .map(|rows| [position(rows[0]), position(rows[rows.len() - 1] + 1)]);
        Some(KeyRanges {
            column: self.options.schema.leaves[leaf].name(),
            is_planned: !self.options.order.is_empty(),
            partition: folder.trim_end_matches('/').into(),
            before: spans.iter().map(|span| [position(span.start), position(span.end)]).collect(),
            after: after.collect(),
        })
    }
}
