//! Reads from the chosen files what the queries' filters need, and has layouts tried on that.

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

use super::sample::{Look, Seen};
use super::search::{
    self, Candidate, Choice, Column, Constraints, QueryScans, Ranked, Sample, StoredChunk, StoredRowGroup, Table,
};
use crate::model::group::Group;
use crate::table::set::TableSet;

/// In all the partitions together: the rows that are kept, and those that are decoded.
const POINTS: u64 = 1 << 17;
const DECODED_ROWS: u64 = 24 << 20;
/// Small enough to be encoded as small pages are, and too large for their number to count.
const TRIAL_PAGE_ROWS: u64 = 16_000;
/// The most that a kept value takes.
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

impl Look {
    fn files(&self) -> impl Iterator<Item = (&DataFile, &Input)> {
        self.seen.iter().flat_map(|seen| seen.inputs.iter().map(|(&index, input)| (&seen.files[index], input)))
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

    /// The layout of the newest file that lakepress gave an order.
    pub fn current(&self) -> Option<Candidate> {
        self.files()
            .filter_map(|file| Some((file.0.entry.modified, Self::layout_of(file)?)))
            .max()
            .map(|(_, layout)| layout)
    }

    /// Whether some file that would stay has the order, so that only `--rewrite-all` gives it the rest.
    pub fn needs_rewrite(&self, layout: &Candidate, target_size: u64) -> bool {
        self.files().any(|(file, input)| {
            let has_the_rest = Self::layout_of((file, input)).is_some_and(|own| {
                (own.row_group_rows, own.page_rows) == (layout.row_group_rows, layout.page_rows)
                    && own.blooms.is_superset(&layout.blooms)
            });
            let may_stay = file.metadata.tag.is_some() || file.entry.size >= target_size / 2;
            may_stay && order::satisfies(&file.metadata.order, &layout.order) && !has_the_rest
        })
    }
}

/// The look has seen some file.
pub fn choose(set: &TableSet, look: &mut Look, demands: &[QueryScans<'_>]) -> Result<Choice> {
    let group = Group { files: vec![look.seen[0].files[0].clone()], order: Vec::new(), bucket: None, limit: None };
    let rewriter = set.rewriter();
    let schema = group.schema();
    let layout = &set.settings.layout;
    let task = RewriteOptions {
        memory: (set.reader.resources.rewrite.total() / 2).min(256 * MIB),
        may_copy: false,
        ..rewriter.for_group(&group)
    };
    let columns = columns(schema);
    let keys = search::key_columns(&columns, demands);
    let current = look.current();
    let given = Constraints {
        is_current_everywhere: look.files().all(|file| Look::layout_of(file) == current),
        page_rows: layout.page_rows,
        row_group_rows: layout.row_group_rows,
        blooms: layout.bloom.as_ref().map(|names| names.iter().filter_map(|name| schema.find(name)).collect()),
        kept_blooms: look
            .files()
            .flat_map(|(_, input)| blooms_of(input))
            .filter(|&leaf| columns[leaf].may_have_bloom)
            .collect(),
        current,
    };
    let of_current = given.current.iter().flat_map(|current| &current.order).map(|key| key.leaf);
    let leaves = Vec::from_iter(BTreeSet::from_iter(keys.iter().copied().chain(of_current)));
    let points = POINTS.min(task.memory / VALUE_BYTES / leaves.len().max(1) as u64).max(4096);
    let amounts = [points, DECODED_ROWS].map(|all| all / look.seen.len() as u64);
    let mut samples = Vec::new();
    for seen in &mut look.seen {
        let bytes = look.partitions[seen.partition].bytes;
        samples.extend(sample(
            &task,
            seen,
            &leaves,
            amounts,
            (bytes, set.reader.resources.limits(&set.settings).bytes),
        )?);
    }
    let largest = samples.iter().max_by_key(|sample| sample.rows);
    let Some((seen, largest)) =
        largest.and_then(|sample| Some((look.seen.iter().find(|seen| seen.partition == sample.partition)?, sample)))
    else {
        return Err(Error::failed(format!(
            "no file that was sampled of {} can be read; `lakepress report` names what is wrong",
            look.url
        )));
    };

    let mut picks = estimate::pick(&seen.files, task.memory, u64::MAX);
    picks.retain(|pick| seen.inputs.contains_key(&pick.file));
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
        let sizes = estimate::by_column(&RewriteOptions { order, layout, ..task }, &picks, &seen.inputs, rows);
        task.check_stop().map(|()| sizes.unwrap_or_else(|| as_stored.clone()))
    };
    let partitions = std::mem::take(&mut look.partitions);
    let table = Table { columns, partitions, samples, target_size: layout.target_size, bloom_fpp: layout.bloom_fpp };
    task.pool.install(|| search::choose(&table, demands, &keys, &given, &trial))
}

/// The partition has `bytes`, of which a group takes `limit`. Files that turn out unreadable are dropped.
fn sample(
    task: &RewriteOptions<'_>,
    seen: &mut Seen,
    leaves: &[usize],
    amounts: [u64; 2],
    (bytes, limit): (u64, u64),
) -> Result<Option<Sample>> {
    let values = loop {
        match values::values(task, &seen.inputs, leaves, amounts) {
            Ok(values) => break values,
            Err(Failure::Inputs(faults)) => faults.iter().for_each(|(index, _)| drop(seen.inputs.remove(index))),
            Err(failure) => return Err(failure.into_error()),
        }
    };
    let mut row_groups = Vec::new();
    let mut footer_bytes = 0;
    for input in seen.inputs.values() {
        let (span, details) = values::footer(input)?;
        footer_bytes += span.max(search::LEAST_FOOTER_READ).min(input.source.size());
        for (detail, stored) in details
            .iter()
            .zip(&input.footer.row_groups)
            .filter(|(detail, _)| detail.chunks.len() == task.schema.leaves.len())
        {
            let chunk = |&leaf: &usize| {
                let own = &detail.chunks[leaf];
                let collation = task.schema.leaves[leaf].collation;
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
    let scale = bytes as f64 / seen.inputs.values().map(|input| input.source.size()).sum::<u64>() as f64;
    let scaled = |amount: u64| ((amount as f64 * scale) as u64).max(1);
    Ok(Some(Sample {
        partition: seen.partition,
        rows: scaled(row_groups.iter().map(|row_group| row_group.rows).sum()),
        footer_bytes: scaled(footer_bytes),
        groups: bytes.div_ceil(limit).max(1),
        row_groups,
        columns: leaves.iter().copied().zip(values.into_iter().map(Ranked::new)).collect(),
    }))
}
