//! Reads the columns that the queries filter on from the sampled files, and evaluates layouts on those values.

use std::collections::{BTreeMap, BTreeSet};

use lakepress_core::error::{Error, Result};
use lakepress_core::file::DataFile;
use lakepress_core::layout::{Layout, default_page_rows};
use lakepress_core::order::{self, SortKey};
use lakepress_core::schema::{Leaf, Physical, Schema};
use lakepress_core::units::MIB;
use lakepress_core::value::Domain;
use lakepress_rewrite::column::compare;
use lakepress_rewrite::sample::{estimate, values};
use lakepress_rewrite::{DEFAULT_ROW_GROUP_ROWS, Failure, Input, RewriteOptions};

use super::sample::{PartitionSample, TableSample};
use super::search::{
    self, Candidate, Choice, Column, Constraints, QueryScans, Ranked, Sample, StoredChunk, StoredRowGroup, Table,
};
use crate::config::Settings;
use crate::model::group::Group;
use crate::table::set::TableSet;

/// These two limit the rows that are kept and the rows that are decoded, in all the partitions together.
const POINTS: u64 = 1 << 17;
const DECODED_ROWS: u64 = 24 << 20;
/// A trial's pages are small enough to be encoded as small pages are, and large enough that their number does not
/// matter.
const TRIAL_PAGE_ROWS: u64 = 16_000;
/// A kept value takes at most this many bytes.
const VALUE_BYTES: u64 = 200;

pub fn columns(schema: &Schema) -> Vec<Column> {
    let column = |leaf: &Leaf| Column {
        domain: leaf.domain,
        is_key: leaf.is_sortable() && leaf.domain != Domain::Unordered,
        may_have_bloom: leaf.physical != Physical::Boolean,
    };
    schema.leaves.iter().map(column).collect()
}

fn blooms_of(input: &Input) -> BTreeSet<usize> {
    let chunks = input.footer.row_groups.iter().take(1).flat_map(|row_group| row_group.chunks.iter().enumerate());
    chunks.filter(|(_, chunk)| chunk.has_bloom_filter).map(|(leaf, _)| leaf).collect()
}

impl TableSample {
    fn files(&self) -> impl Iterator<Item = (&DataFile, &Input)> {
        self.sampled
            .iter()
            .flat_map(|sampled| sampled.inputs.iter().map(|(&index, input)| (&sampled.files[index], input)))
    }

    fn layout_of((file, input): (&DataFile, &Input)) -> Option<Candidate> {
        let order = Some(&file.metadata.order).filter(|order| !order.is_empty())?;
        let tag = file.metadata.tag.as_ref()?;
        Some(Candidate {
            order: order::simplified(order.to_vec()),
            row_group_rows: Layout::number_in(&tag.layout, "row-group-rows").unwrap_or(DEFAULT_ROW_GROUP_ROWS).max(1),
            page_rows: Layout::number_in(&tag.layout, "page-rows").unwrap_or(default_page_rows(order)).max(1),
            blooms: blooms_of(input),
        })
    }

    /// Returns the layout of the newest file that lakepress has sorted or clustered.
    pub fn current(&self) -> Option<Candidate> {
        self.files()
            .filter_map(|file| Some((file.0.entry.modified, Self::layout_of(file)?)))
            .max()
            .map(|(_, layout)| layout)
    }

    /// Returns true if a file that would stay has the order but not the rest of the layout, which only `--rewrite-all`
    /// would give it.
    pub fn needs_rewrite(&self, layout: &Candidate, settings: &Settings) -> bool {
        self.files().any(|(file, input)| {
            let has_the_rest = Self::layout_of((file, input)).is_some_and(|own| {
                (own.row_group_rows, own.page_rows) == (layout.row_group_rows, layout.page_rows)
                    && own.blooms.is_superset(&layout.blooms)
            });
            let may_stay = file.metadata.tag.is_some() || !settings.is_small(file.entry.size);
            may_stay && order::satisfies(&file.metadata.order, &layout.order) && !has_the_rest
        })
    }
}

/// Chooses the best layout for the queries. The sample must hold at least one file.
pub fn choose(set: &TableSet, table_sample: &mut TableSample, demands: &[QueryScans<'_>]) -> Result<Choice> {
    let group =
        Group { files: vec![table_sample.sampled[0].files[0].clone()], order: Vec::new(), bucket: None, limit: None };
    let rewriter = set.rewriter();
    let schema = group.schema();
    let layout = &set.settings.layout;
    let options = RewriteOptions {
        memory: (set.reader.resources.rewrite.total() / 2).min(256 * MIB),
        may_copy: false,
        ..rewriter.for_group(&group)
    };
    let columns = columns(schema);
    let keys = search::key_columns(&columns, demands);
    let given = constraints(table_sample, layout, schema, &columns);
    let of_current = given.current.iter().flat_map(|current| &current.order).map(|key| key.leaf);
    let leaves = Vec::from_iter(BTreeSet::from_iter(keys.iter().copied().chain(of_current)));
    let points = POINTS.min(options.memory / VALUE_BYTES / leaves.len().max(1) as u64).max(4096);
    let partition_count = table_sample.sampled.len() as u64;
    let limits = SampleLimits {
        kept_rows: points / partition_count,
        decoded_rows: DECODED_ROWS / partition_count,
        group_bytes: set.reader.resources.limits(&set.settings).bytes,
    };
    let mut samples = Vec::new();
    for sampled in &mut table_sample.sampled {
        let bytes = table_sample.partitions[sampled.partition].bytes;
        samples.extend(sample(&options, sampled, &leaves, bytes, &limits)?);
    }
    let largest = samples.iter().max_by_key(|sample| sample.rows);
    let Some((sampled, largest)) = largest.and_then(|sample| {
        Some((table_sample.sampled.iter().find(|sampled| sampled.partition == sample.partition)?, sample))
    }) else {
        return Err(Error::failed(format!(
            "no file that was sampled of {} can be read; `lakepress report` names what is wrong",
            table_sample.url
        )));
    };

    let mut picks = estimate::pick(&sampled.files, options.memory, u64::MAX);
    picks.retain(|pick| sampled.inputs.contains_key(&pick.file));
    let stored_rows = largest.row_groups.iter().map(|row_group| row_group.rows).sum::<u64>() as f64;
    let stored = |leaf: usize| {
        largest.row_groups.iter().map(|row_group| f64::from(row_group.bytes[leaf])).sum::<f64>() / stored_rows
    };
    let as_stored: Vec<_> = (0..columns.len()).map(|leaf| [0.0, stored(leaf)]).collect();
    let rows = largest.rows / largest.groups;
    let trial = |order: &[SortKey], row_group_rows: u64| {
        let layout = &Layout {
            row_group_rows: Some(row_group_rows),
            page_rows: Some(TRIAL_PAGE_ROWS),
            bloom: Some(Vec::new()),
            ..layout.clone()
        };
        let sizes = estimate::by_column(&RewriteOptions { order, layout, ..options }, &picks, &sampled.inputs, rows);
        options.check_stop().map(|()| sizes.unwrap_or_else(|| as_stored.clone()))
    };
    let partitions = std::mem::take(&mut table_sample.partitions);
    let table = Table { columns, partitions, samples, target_size: layout.target_size, bloom_fpp: layout.bloom_fpp };
    options.pool.install(|| search::choose(&table, demands, &keys, &given, &trial))
}

/// Gathers what the user's flags and the table's current layout fix before the search.
fn constraints(table_sample: &TableSample, layout: &Layout, schema: &Schema, columns: &[Column]) -> Constraints {
    let current = table_sample.current();
    Constraints {
        is_current_everywhere: table_sample.files().all(|file| TableSample::layout_of(file) == current),
        page_rows: layout.page_rows,
        row_group_rows: layout.row_group_rows,
        blooms: layout.bloom.as_ref().map(|names| names.iter().filter_map(|name| schema.find(name)).collect()),
        kept_blooms: table_sample
            .files()
            .flat_map(|(_, input)| blooms_of(input))
            .filter(|&leaf| columns[leaf].may_have_bloom)
            .collect(),
        current,
    }
}

/// These limits apply to each sampled partition.
struct SampleLimits {
    kept_rows: u64,
    decoded_rows: u64,
    group_bytes: u64,
}

/// Samples the values and row groups of a partition of `partition_bytes`. Files that turn out to be unreadable are
/// dropped.
fn sample(
    options: &RewriteOptions<'_>,
    sampled: &mut PartitionSample,
    leaves: &[usize],
    partition_bytes: u64,
    limits: &SampleLimits,
) -> Result<Option<Sample>> {
    let values = loop {
        match values::values(options, &sampled.inputs, leaves, limits.kept_rows, limits.decoded_rows) {
            Ok(values) => break values,
            Err(Failure::Inputs(faults)) => faults.iter().for_each(|(index, _)| drop(sampled.inputs.remove(index))),
            Err(failure) => return Err(failure.into_error()),
        }
    };
    let mut row_groups = Vec::new();
    let mut footer_bytes = 0;
    for input in sampled.inputs.values() {
        let (span, details) = values::footer(input)?;
        footer_bytes += span.max(search::LEAST_FOOTER_READ).min(input.source.size());
        for (detail, stored) in details
            .iter()
            .zip(&input.footer.row_groups)
            .filter(|(detail, _)| detail.chunks.len() == options.schema.leaves.len())
        {
            let chunk = |&leaf: &usize| {
                let own = &detail.chunks[leaf];
                let collation = options.schema.leaves[leaf].collation;
                let bounds = own.bounds.as_ref().map(|ends| ends.each_ref().map(|end| compare::value(collation, end)));
                (
                    leaf,
                    StoredChunk {
                        bounds,
                        is_all_null: own.is_all_null(),
                        has_bloom: stored.chunks[leaf].has_bloom_filter,
                    },
                )
            };
            let bytes = detail.chunks.iter().map(|chunk| chunk.bytes.min(u32::MAX.into()) as u32).collect();
            row_groups.push(StoredRowGroup {
                rows: detail.rows,
                bytes,
                chunks: leaves.iter().map(chunk).collect::<BTreeMap<_, _>>(),
            });
        }
    }
    if row_groups.is_empty() || values.iter().any(Vec::is_empty) {
        return Ok(None);
    }
    let scale = partition_bytes as f64 / sampled.inputs.values().map(|input| input.source.size()).sum::<u64>() as f64;
    let scaled = |amount: u64| ((amount as f64 * scale) as u64).max(1);
    Ok(Some(Sample {
        partition: sampled.partition,
        rows: scaled(row_groups.iter().map(|row_group| row_group.rows).sum()),
        footer_bytes: scaled(footer_bytes),
        groups: partition_bytes.div_ceil(limits.group_bytes).max(1),
        row_groups,
        columns: leaves.iter().copied().zip(values.into_iter().map(Ranked::new)).collect(),
    }))
}
