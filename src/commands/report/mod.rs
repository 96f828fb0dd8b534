//! The `report` command: a dry run that takes notes, a sample of each table's rows, and a diagnosis.

pub mod diagnose;
mod footer_stats;
mod sample;

use std::collections::BTreeMap;
use std::sync::Arc;

use lakepress_core::error::Result;
use lakepress_core::file::DataFile;
use lakepress_rewrite::format::chunk_stats;
use lakepress_rewrite::schema_merge;

use super::advise;
use crate::model::health::{Health, Prices};
use crate::model::summary::{Code, PartitionSummary, Status, Verdict};
use crate::pipeline::plan::schedule::Schedule;
use crate::runtime::context::Context;
use crate::store::Location;
use crate::table::plain::recovery;
use diagnose::{Partition, Table, Terms};

pub use footer_stats::Census;

/// What a report needs to know of the call besides its settings.
pub struct Request {
    pub is_exact: bool,
    pub prices: Prices,
    /// The flags that were given, for the commands that it suggests: all of `compact`'s, and those that reach the store.
    pub compact_flags: Vec<String>,
    pub store_flags: Vec<String>,
}

/// The settings must be those of a dry run.
pub async fn report(mut context: Context, request: &Request) -> Result<Health> {
    advise::follow(&mut context).await?;
    context.census = Some(Census::new(request.is_exact));
    // A report is of all the work, however many runs it will take.
    context.settings.max_bytes = None;
    context.settings.max_duration = None;
    let context = &Arc::new(context);
    let session = &context.session;
    let settings = &context.settings;
    let schedule = Schedule::plan(context.clone()).await?;
    let summary = schedule.summary();
    let is_unsettled = summary.has(Status::Unsettled);
    let mut health =
        Health { is_unsettled, errors: summary.errors, ..Health::new(settings.layout.target_size, request.prices) };
    let mut plans: BTreeMap<_, _> = summary.tables.into_iter().map(|table| (table.url, table.partitions)).collect();
    let tables = schedule
        .contexts()
        .flat_map(|context| context.census.iter().flat_map(Census::finish).map(move |table| (context, table)));
    for (context, (root, mut census)) in Vec::from_iter(tables) {
        let settings = &context.settings;
        let root = context.session.top.at(root);
        let planned = plans.remove(&root.url()).unwrap_or_default();
        let mut planned: BTreeMap<_, _> = planned.into_iter().map(|plan| (plan.path.clone(), plan)).collect();
        let mut partitions = Vec::new();
        let mut row_groups_after = BTreeMap::new();
        for (folder, facts) in std::mem::take(&mut census.partitions) {
            let path = folder[root.folder.len()..].trim_end_matches('/');
            let no_plan = || {
                PartitionSummary::new(
                    path.into(),
                    Verdict::new(Status::Skipped, Code::NoDataFiles, "it holds no Parquet"),
                )
            };
            let outputs = facts
                .groups
                .iter()
                .map(|&(bytes, rows)| lakepress_rewrite::outputs_of(&settings.layout, bytes, rows))
                .collect();
            let partition = Partition { plan: planned.remove(path).unwrap_or_else(no_plan), facts, outputs };
            row_groups_after.insert(folder.clone(), partition.row_groups_after());
            partitions.push(partition);
        }
        partitions.extend(planned.into_values().map(|plan| Partition {
            plan,
            facts: Default::default(),
            outputs: Vec::new(),
        }));

        let census = Arc::new(census);
        let first = census.schemas.values().min_by_key(|(folder, file)| (folder, &file.entry.name));
        let name = |(folder, file): &(String, DataFile)| format!("{}{}", &folder[root.folder.len()..], file.entry.name);
        let others = census
            .schemas
            .values()
            .filter_map(|other| Some((first.filter(|first| !std::ptr::eq(*first, other))?, other)));
        let table = Table {
            url: root.url(),
            target: target(context, &root),
            is_remote: root.is_remote(),
            is_plain: context.log.is_none(),
            partitions,
            footers_read: census.footers_read,
            is_sampled: census.is_sampled,
            columns: census
                .columns
                .iter()
                .map(|(name, tally)| (name.clone(), *tally, chunk_stats::encoding_names(tally.encodings)))
                .collect(),
            row_groups: (census.row_groups.held.iter())
                .map(|seen| (seen.detail.rows, seen.detail.chunks.iter().map(|chunk| chunk.bytes).sum()))
                .collect(),
            schema_count: census.schemas.len(),
            drift: others
                .take(3)
                .map(|(first, other)| {
                    format!(
                        "beside {}, {} {}",
                        name(first),
                        name(other),
                        schema_merge::describe(&first.1.metadata.shape(), &other.1.metadata.shape())
                    )
                })
                .collect(),
            open_swaps: match context.log {
                Some(_) => Vec::new(),
                None => session.until_stopped(recovery::table(session, &session.table_of(&root), true, false)).await?,
            },
            sampled: session.until_stopped(sample::take(context, &root, &census, row_groups_after)).await?,
        };
        let Request { prices, compact_flags, store_flags, .. } = request;
        diagnose::add(
            &mut health,
            table,
            &Terms { settings, jobs: context.resources.jobs, prices, compact_flags, store_flags },
        );
    }
    diagnose::rank(&mut health);
    let refused = plans.into_values().flatten().filter(|plan| plan.verdict.code == Code::TableHasLog);
    refused.for_each(|plan| session.notice(plan.verdict.reason));
    health.notices.drain(..).for_each(|notice| session.notice(notice));
    health.notices = schedule.contexts().flat_map(|context| context.session.notices()).collect();
    Ok(health)
}

/// `--exclude` and `--to` are relative to what was named, so with them a table under a prefix cannot be named alone.
fn target(context: &Context, root: &Location) -> Vec<String> {
    let top = &context.session.top;
    if root.contains(top) {
        vec![top.url()]
    } else if context.destination.is_some() || !context.settings.filter.exclude.is_empty() {
        vec![top.url(), "--all-tables".into()]
    } else {
        vec![root.url()]
    }
}
