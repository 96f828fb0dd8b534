//! `init`: takes a quick look at a table, from which a config is written.

use lakepress_core::error::Result;
use lakepress_core::order::is_clustered;

use crate::config::{Settings, dates};
use crate::model::init::TableSample;
use crate::model::names;
use crate::pipeline::plan::order;
use crate::pipeline::scan::{ScanOptions, Scanner};
use crate::runtime::session::Session;
use crate::store::{Listing, Location, folders_of};
use crate::table::addresses::Addresses;
use crate::table::discovery::{Discovery, DiscoveryOptions, FoundPartition};
use crate::table::set::TableSet;
use crate::table::{matches, open};

/// The newest of the last partition's files speak for the table.
const FILES_READ: usize = 8;

pub async fn sample(session: &Session, addresses: &Addresses) -> Result<TableSample> {
    let settings = Settings::without_rewrites(true);
    if let Some(found) = matches::find(session, addresses, &settings.filter).await? {
        found.left_out.into_iter().for_each(|(_, verdict)| session.warn(verdict.reason));
        let url = addresses.table.url_of("");
        let state = addresses.open_state(&session.request_counter).await?.map(|state| state.url());
        return Ok(TableSample {
            url,
            state,
            has_log: true,
            matches: Some(found.tables.len()),
            ..TableSample::default()
        });
    }
    sample_set(&open::tables(session, addresses, settings).await?).await
}

async fn sample_set(set: &TableSet) -> Result<TableSample> {
    let Discovery { partitions: mut found, nested, .. } =
        set.list(DiscoveryOptions { max_entries: 0, lists_sizes: true, one_table: None }).await?;
    found.retain(|found| found.is_selected && !found.sizes.parquet.is_empty());
    let sizes = || found.iter().flat_map(|found| &found.sizes.parquet);
    let url_of = |found: &FoundPartition| found.partition.table.info().url.clone();
    let mut sample = TableSample {
        url: set.url(),
        state: set.named_state.as_ref().map(Location::url),
        has_log: !set.table().info().capabilities.deletes_inputs,
        partitions: found.len() as u64,
        files: sizes().count() as u64,
        bytes: sizes().sum(),
        has_many_tables: !nested.is_empty() || found.iter().any(|other| url_of(other) != url_of(&found[0])),
        ..TableSample::default()
    };
    let Some(FoundPartition { partition, .. }) = found.last() else { return Ok(sample) };
    if sample.has_many_tables {
        return Ok(sample);
    }
    sample.is_dated = dates::of_partition(&folders_of(&partition.path)).is_some();
    let mut files = partition.list().await?.files;
    files.retain(|entry| names::role(&entry.name).may_be_data());
    files.sort_by_key(|entry| std::cmp::Reverse(entry.modified));
    files.truncate(FILES_READ);
    let newest = Listing { files, ..Listing::default() }.sorted();
    let mut files = Scanner::new(set, ScanOptions::default()).footers(partition, &newest).await?.files;
    if let Some(schema) = files.last().map(|file| file.metadata.schema.clone()) {
        files.retain(|file| file.metadata.schema.fingerprint == schema.fingerprint);
        sample.columns = schema.leaves.iter().filter(|leaf| leaf.is_sortable()).map(|leaf| leaf.name()).collect();
        let order = order::choose(set.settings.order(), &files);
        sample.order = order.iter().map(|key| schema.format_order(&[*key])).collect();
        sample.is_clustered = is_clustered(&order);
    }
    Ok(sample)
}
