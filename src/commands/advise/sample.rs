//! Picks a few of a table's partitions, and a spread of their files, to stand for it.

use std::collections::BTreeMap;
use std::sync::Arc;

use lakepress_core::error::{Error, Result};
use lakepress_core::file::{DataFile, NULL_FOLDER};
use lakepress_core::units::MIB;
use lakepress_rewrite::Input;

use super::search::Partition;
use crate::config::dates;
use crate::model::names;
use crate::pipeline::scan::footers;
use crate::reader::fetch::{self, Fetcher};
use crate::runtime::context::Context;
use crate::store::{Listing, Location};
use crate::table::discover::{self, Content, Found};
use crate::table::select;

const PARTITIONS: u64 = 4;
/// These are for all the partitions together.
const FILES: usize = 2000;
const FETCHED_BYTES: u64 = 192 * MIB;
const ROW_GROUPS: u64 = 4000;

pub struct Look {
    pub root: Location,
    pub keys: Vec<String>,
    pub partitions: Vec<Partition>,
    /// Their files all have the schema that holds the most rows.
    pub seen: Vec<Seen>,
}

pub struct Seen {
    pub partition: usize,
    pub files: Vec<DataFile>,
    /// By their files' indexes.
    pub inputs: BTreeMap<usize, Input>,
}

/// Keeps every so many, until their `weight` is about `most`.
fn thin<T>(items: Vec<T>, most: u64, weight: impl Fn(&T) -> u64) -> Vec<T> {
    let step = items.iter().map(weight).sum::<u64>().div_ceil(most.max(1)).max(1) as usize;
    items.into_iter().step_by(step).collect()
}

pub async fn take(context: &Arc<Context>) -> Result<Look> {
    let session = &context.session;
    let filter = &context.settings.filter;
    let mut found = select::discover(session, filter, 0, true).await?;
    if let Some(table) = found.iter().find(|found| matches!(found.content, Content::Delta)) {
        let top = session.top.url();
        let table = table.place.url();
        return Err(Error::usage(format!(
            "--queries is for one table, and {top} holds the Delta table {table}; name one, or use a glob in a config"
        )));
    }
    select::check_filter(session, filter, &found).await?;
    let keys = Vec::from_iter(select::partition_keys(&found));
    found.retain(|found| {
        matches!(found.content, Content::Files(_))
            && !found.sizes.sizes.is_empty()
            && select::is_selected(filter, found)
    });
    let root_of = |found: &Found| session.table_of(&found.place).root;
    let has_named_files = found.iter().any(|found| found.is_surely_data);
    let first = found.iter().find(|found| found.is_surely_data || !has_named_files);
    let root = first.map_or_else(|| session.table_of(&session.top).root, root_of);
    if let Some(other) = found.iter().find(|found| found.is_surely_data && root_of(found).folder != root.folder) {
        let top = session.top.url();
        let one = root.url();
        let two = root_of(other).url();
        return Err(Error::usage(format!(
            "--queries is for one table, and {top} holds both {one} and {two}; name one, or use a glob in a config"
        )));
    }
    found.retain(|found| root_of(found).folder == root.folder);
    let partition = |found: &Found| {
        let pairs: BTreeMap<_, _> =
            discover::keyed_folders(&found.place.folder).into_iter().filter_map(dates::key_value).collect();
        let values = keys.iter().map(|key| pairs.get(key).filter(|value| *value != NULL_FOLDER).cloned());
        Partition { bytes: found.sizes.sizes.iter().sum(), values: values.collect() }
    };
    let partitions: Vec<_> = found.iter().map(partition).collect();

    // Those that hold evenly spaced bytes of the table.
    let total: u64 = partitions.iter().map(|partition| partition.bytes).sum();
    let mut passed = 0;
    let marks = |bytes: u64| (2 * PARTITIONS * bytes / total.max(1)).div_ceil(2);
    let is_chosen = |at: &usize| {
        passed += partitions[*at].bytes;
        partitions.len() as u64 <= PARTITIONS || marks(passed) > marks(passed - partitions[*at].bytes)
    };
    let chosen: Vec<_> = (0..partitions.len()).filter(is_chosen).collect();
    let mut surveyed = Vec::new();
    let mut by_schema = BTreeMap::<_, u64>::new();
    for &at in &chosen {
        let mut listing = found[at].place.list().await?;
        let (data, others): (Vec<_>, _) =
            listing.files.drain(..).partition(|entry| names::role(&entry.name).may_be_data());
        let all = data.len() as u64;
        let data = thin(data, (FILES / chosen.len()) as u64, |_| 1);
        let stands_for = all.div_ceil(data.len().max(1) as u64);
        let files = [data, others].concat();
        let mut files = footers::survey(context, &found[at].place, &Listing { files, ..listing }.sorted()).await?.files;
        files.retain(|file| file.metadata.rows > 0);
        // By rows, which a rewrite does not change.
        files.iter().for_each(|file| {
            *by_schema.entry(file.metadata.schema.fingerprint).or_default() += stands_for * file.metadata.rows
        });
        surveyed.push((at, files));
    }
    let schema = by_schema.into_iter().max_by_key(|(_, rows)| *rows).map(|(schema, _)| schema);
    let mut seen = Vec::new();
    let room = FETCHED_BYTES.min(context.resources.rewrite.total() / 4);
    for (partition, mut files) in surveyed {
        let place = &found[partition].place;
        let share = chosen.len() as u64;
        files.retain(|file| Some(file.metadata.schema.fingerprint) == schema);
        let files = thin(files, ROW_GROUPS / share, |file| file.metadata.row_groups.into());
        let files =
            thin(
                files,
                room / share,
                |file| if fetch::is_read_in_place(place, file, true) { 0 } else { file.entry.size },
            );
        let fetched = Fetcher::for_sample(context, place).fetch(&Vec::from_iter(&files)).await?;
        let inputs: BTreeMap<_, _> =
            fetched.into_iter().enumerate().filter_map(|(index, file)| Some((index, file.ok()?.input))).collect();
        seen.extend((!inputs.is_empty()).then_some(Seen { partition, files, inputs }));
    }
    Ok(Look { root, keys, partitions, seen })
}
