//! Picks a few of a table's partitions, and a spread of their files, to stand for it.

use std::collections::BTreeMap;

use lakepress_core::error::{Error, Result};
use lakepress_core::file::{DataFile, NULL_FOLDER};
use lakepress_core::units::MIB;
use lakepress_rewrite::Input;

use super::search::Partition;
use crate::config::dates;
use crate::model::names;
use crate::pipeline::scan::{ScanOptions, Scanner};
use crate::reader::{FetchPurpose, Fetcher, is_read_in_place};
use crate::store::Listing;
use crate::table::TableInfo;
use crate::table::discovery::{Discovery, DiscoveryOptions, FoundPartition};
use crate::table::set::TableSet;

const PARTITIONS: u64 = 4;
/// This limit and the next two apply to all the sampled partitions together.
const FILES: usize = 2000;
const FETCHED_BYTES: u64 = 192 * MIB;
const ROW_GROUPS: u64 = 4000;

pub struct TableSample {
    pub url: String,
    /// Queries most likely know the table by this name.
    pub name: String,
    pub keys: Vec<String>,
    pub partitions: Vec<Partition>,
    /// The sampled files all have the schema that holds the most rows.
    pub sampled: Vec<PartitionSample>,
}

/// This holds the sampled files of one partition.
pub struct PartitionSample {
    pub partition: usize,
    pub files: Vec<DataFile>,
    /// These are the files that could be opened, by their indexes in `files`.
    pub inputs: BTreeMap<usize, Input>,
}

/// Keeps every so many items, until their sizes add up to about `most`.
fn thin<T>(items: Vec<T>, most: u64, size_of: impl Fn(&T) -> u64) -> Vec<T> {
    let step = items.iter().map(size_of).sum::<u64>().div_ceil(most.max(1)).max(1) as usize;
    items.into_iter().step_by(step).collect()
}

pub async fn take(set: &TableSet) -> Result<TableSample> {
    let Discovery { partitions: mut found, keys, nested, .. } =
        set.list(DiscoveryOptions { max_entries: 0, lists_sizes: true, one_table: None }).await?;
    if let Some(table) = nested.first() {
        return Err(Error::usage(format!(
            "--queries is for one table, and {} holds the Delta table {}; name one, or use a glob in a config",
            set.url(),
            table.url()
        )));
    }
    found.retain(|found| found.is_selected && !found.sizes.parquet.is_empty());
    let table = found.iter().find(|found| found.is_surely_data).or(found.first());
    let table = table.map_or_else(|| set.table(), |found| found.partition.table.clone());
    let TableInfo { url, name, .. } = table.info();
    let is_of_table = |found: &FoundPartition| found.partition.table.info().url == *url;
    if let Some(other) = found.iter().find(|found| found.is_surely_data && !is_of_table(found)) {
        return Err(Error::usage(format!(
            "--queries is for one table, and {} holds both {url} and {}; name one, or use a glob in a config",
            set.url(),
            other.partition.table.info().url
        )));
    }
    found.retain(is_of_table);
    let keys = Vec::from_iter(keys);
    let describe = |found: &FoundPartition| {
        let pairs: BTreeMap<_, _> = found.keyed_folders.iter().filter_map(|folder| dates::key_value(folder)).collect();
        let values = keys.iter().map(|key| pairs.get(key).filter(|value| *value != NULL_FOLDER).cloned());
        Partition { bytes: found.sizes.parquet.iter().sum(), values: values.collect() }
    };
    let partitions = Vec::from_iter(found.iter().map(describe));
    let sampled = sample_files(set, &found, &choose(&partitions)).await?;
    Ok(TableSample { url: url.clone(), name: name.clone(), keys, partitions, sampled })
}

/// Returns the indexes of the partitions that hold evenly spaced bytes of the table.
fn choose(partitions: &[Partition]) -> Vec<usize> {
    let total: u64 = partitions.iter().map(|partition| partition.bytes).sum();
    let marks_up_to = |bytes: u64| (2 * PARTITIONS * bytes / total.max(1)).div_ceil(2);
    let mut chosen = Vec::new();
    let mut before = 0;
    for (index, partition) in partitions.iter().enumerate() {
        if partitions.len() as u64 <= PARTITIONS || marks_up_to(before + partition.bytes) > marks_up_to(before) {
            chosen.push(index);
        }
        before += partition.bytes;
    }
    chosen
}

async fn sample_files(set: &TableSet, found: &[FoundPartition], chosen: &[usize]) -> Result<Vec<PartitionSample>> {
    let scanner = Scanner::new(set, ScanOptions::default());
    let mut scanned = Vec::new();
    // A schema's share is counted in rows, which a rewrite does not change.
    let mut rows_by_schema = BTreeMap::<_, u64>::new();
    for &index in chosen {
        let partition = &found[index].partition;
        let mut listing = partition.list().await?;
        let (data, others): (Vec<_>, _) =
            listing.files.drain(..).partition(|entry| names::role(&entry.name).may_be_data());
        let all = data.len() as u64;
        let data = thin(data, (FILES / chosen.len()) as u64, |_| 1);
        let each_stands_for = all.div_ceil(data.len().max(1) as u64);
        let thinned = Listing { files: [data, others].concat(), ..listing }.sorted();
        let mut files = scanner.footers(partition, &thinned).await?.files;
        files.retain(|file| file.metadata.rows > 0);
        for DataFile { metadata, .. } in &files {
            *rows_by_schema.entry(metadata.schema.fingerprint).or_default() += each_stands_for * metadata.rows;
        }
        scanned.push((index, files));
    }
    let schema = rows_by_schema.into_iter().max_by_key(|(_, rows)| *rows).map(|(schema, _)| schema);
    let room = FETCHED_BYTES.min(set.reader.resources.rewrite.total() / 4);
    let shares = chosen.len() as u64;
    let mut sampled = Vec::new();
    for (partition, mut files) in scanned {
        let folder = &found[partition].partition.folder;
        files.retain(|file| Some(file.metadata.schema.fingerprint) == schema);
        let files = thin(files, ROW_GROUPS / shares, |file| file.metadata.row_groups.into());
        let held_bytes =
            |file: &DataFile| if is_read_in_place(folder, file, FetchPurpose::Sample) { 0 } else { file.entry.size };
        let files = thin(files, room / shares, held_bytes);
        let fetched = Fetcher::new(&set.reader, folder, FetchPurpose::Sample).fetch(&Vec::from_iter(&files)).await?;
        let inputs: BTreeMap<_, _> =
            fetched.into_iter().enumerate().filter_map(|(index, file)| Some((index, file.ok()?.input))).collect();
        if !inputs.is_empty() {
            sampled.push(PartitionSample { partition, files, inputs });
        }
    }
    Ok(sampled)
}
