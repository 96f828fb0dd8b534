//! This module implements the `advise` command, and `--queries` on the other commands.

mod evaluate;
pub mod query;
mod sample;
pub mod search;
pub mod workload;

use lakepress_core::error::{Error, Result};
use lakepress_core::order::is_clustered;
use lakepress_core::schema::{Leaf, Schema};
use lakepress_core::{column_list, text};
use tokio::task::spawn_blocking;

use crate::config::Queries;
use crate::model::advice::{Advice, AdvisedLayout, Reading, Unusable, UsedQuery};
use crate::pipeline::plan::order;
use crate::table::set::TableSet;
use sample::TableSample;
use search::Candidate;
use workload::{Analysis, Query, Target, Workload};

/// Chooses a layout for the queries, and writes nothing. The caller fills in the advice's flags, command and config.
pub async fn advise(set: &TableSet, queries: &Queries) -> Result<Advice> {
    let session = &set.session;
    let reading = set.for_reading();
    let memory = set.reader.resources.rewrite.total() as usize / 2;
    let Queries { paths, encoding, .. } = queries.clone();
    let load = move || Workload::load(&paths, encoding.as_deref(), memory);
    let workload = session.until_stopped(async { spawn_blocking(load).await? }).await?;
    let table_sample = session.until_stopped(sample::take(&reading)).await?;
    let notices = workload.notices.clone();
    let queries = queries.clone();
    let mut advice = spawn_blocking(move || conclude(&reading, table_sample, &workload, &queries)).await??;
    advice.notices.splice(0..0, notices);
    advice.notices.iter().for_each(|notice| session.notice(notice.clone()));
    Ok(advice)
}

/// Gives the tables the layout that their `--queries` call for.
pub async fn follow(set: TableSet) -> Result<TableSet> {
    let Some(queries) = &set.settings.queries else { return Ok(set) };
    let advice = advise(&set, queries).await?;
    let unparsed = match advice.unused.iter().filter(|query| query.code == Unusable::Unparsed).count() {
        0 => String::new(),
        count => format!("; {} could not be parsed, which `lakepress advise` names", text::count(count as u64)),
    };
    let url = &advice.url;
    let Some(layout) = &advice.layout else {
        set.session
            .notice(format!("no query filters {url} on a column of its files, so no layout is chosen{unparsed}"));
        return Ok(set);
    };
    let flags = Vec::from_iter(layout.flags().iter().map(|word| text::shell_word(word))).join(" ");
    set.session.notice(format!("the queries on {url} call for {flags}{unparsed}"));
    let order =
        layout.sort.as_deref().map(column_list::parse).or(layout.cluster.as_deref().map(column_list::parse_cluster));
    let order = order.transpose().map_err(Error::failed)?.unwrap_or_default();
    let bloom = layout.bloom.as_deref().map(column_list::parse_names).transpose().map_err(Error::failed)?;
    Ok(set.with_settings(|settings| {
        settings.sort = order;
        if settings.layout.bloom.is_none() && bloom.is_some() {
            settings.layout.keeps_bloom = true;
            settings.layout.bloom = bloom;
        }
        settings.layout.row_group_rows = Some(layout.row_group_rows);
        settings.layout.page_rows = Some(layout.page_rows);
        settings.rewrite_all |= layout.rewrite_all;
    }))
}

fn conclude(set: &TableSet, mut table_sample: TableSample, workload: &Workload, queries: &Queries) -> Result<Advice> {
    let folder = table_sample.name.clone();
    let table_bytes_before = table_sample.partitions.iter().map(|partition| partition.bytes).sum();
    let mut advice = Advice {
        url: table_sample.url.clone(),
        table_bytes_before,
        table_bytes_after: table_bytes_before,
        ..Advice::new()
    };
    let Some(schema) = table_sample.sampled.first().map(|sampled| sampled.files[0].metadata.schema.clone()) else {
        advice.notices.push(format!("{} has no Parquet file with rows to learn from", advice.url));
        return Ok(advice);
    };
    order::check(&set.settings, std::slice::from_ref(&schema), &table_sample.keys.iter().cloned().collect())?;
    let names = schema.leaves.iter().map(Leaf::name).chain(table_sample.keys.iter().cloned());
    let target = Target::new(queries.table_name.as_ref().unwrap_or(&folder), names);
    let Analysis { table_name, queries, unused } =
        workload.analyse(&target, set.settings.guesses_table_name && queries.table_name.is_none())?;
    if table_name != target.name {
        advice.notices.push(format!("no query names \"{folder}\", so \"{table_name}\" is taken for it, whose columns fit; --table-name names another"));
    } else if queries.is_empty() {
        advice.notices.push(format!(
            "no query reads \"{table_name}\"; if they call the table something else, give that with --table-name"
        ));
    }
    advice.table_name = table_name;
    advice.unused = unused;
    if queries.is_empty() {
        return Ok(advice);
    }

    let columns = evaluate::columns(&schema);
    let is_served = |query: &&Query| {
        query
            .scans
            .iter()
            .flat_map(|scan| scan.filter.columns())
            .any(|at| columns.get(at).is_some_and(|column| column.is_key))
    };
    let reason = "it has no filter that a layout could serve, and counts as a scan";
    advice
        .unused
        .extend(queries.iter().filter(|query| !is_served(query)).map(|query| query.unused(Unusable::NoFilter, reason)));
    advice.unused.sort_by_key(|query| query.code);
    let choice = evaluate::choose(
        set,
        &mut table_sample,
        &Vec::from_iter(queries.iter().map(|query| (&query.scans[..], query.runs))),
    )?;
    advice.table_bytes_after = choice.table_bytes.round() as u64;
    let reading = |[before, after]: [f64; 2]| Reading {
        bytes_before: before as u64,
        bytes_after: after as u64,
        share_before: before / table_bytes_before.max(1) as f64,
        share_after: after / choice.table_bytes.max(1.0),
    };
    let runs: f64 = queries.iter().map(|query| query.runs as f64).sum();
    let mean = |when: usize| {
        queries.iter().zip(&choice.readings).map(|(query, bytes)| query.runs as f64 * bytes[when]).sum::<f64>() / runs
    };
    advice.mean = reading([0, 1].map(mean));
    let used = |(Query { source, text, runs, .. }, bytes): (Query, &[f64; 2])| UsedQuery {
        source,
        query: text,
        runs,
        reading: reading(*bytes),
    };
    advice.queries = queries.into_iter().zip(&choice.readings).map(used).collect();
    advice.layout = choice.layout.as_ref().map(|layout| advised_layout(layout, &schema, &table_sample, set));
    Ok(advice)
}

fn advised_layout(layout: &Candidate, schema: &Schema, table_sample: &TableSample, set: &TableSet) -> AdvisedLayout {
    let order = schema.format_order(&layout.order);
    let blooms = layout.blooms.iter().map(|&leaf| schema.name_of(leaf).to_string());
    AdvisedLayout {
        sort: (!is_clustered(&layout.order)).then(|| order.clone()),
        cluster: is_clustered(&layout.order).then_some(order),
        bloom: Some(Vec::from_iter(blooms).join(",")).filter(|names| !names.is_empty()),
        row_group_rows: layout.row_group_rows,
        page_rows: layout.page_rows,
        rewrite_all: table_sample.needs_rewrite(layout, &set.settings),
        is_current: table_sample.current().as_ref() == Some(layout),
    }
}
