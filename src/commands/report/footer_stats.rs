//! Chooses which footers a report reads, estimates the rest, and gathers statistics while the table is planned.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashSet;
use lakepress_core::file::{DataFile, Entry, FileMetadata, Tag};
use lakepress_core::schema::{Collation, Schema};
use lakepress_core::units::MIB;
use lakepress_rewrite::format::chunk_stats::{self, RowGroupDetail};
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::diagnose::{ColumnStats, PartitionStats};
use crate::model::summary::Code;
use crate::model::{names, run_id};
use crate::pipeline::plan::estimate::TrialBudget;
use crate::pipeline::plan::types::PlannedGroup;
use crate::pipeline::scan::FooterSample;
use crate::reader::FooterHook;
use crate::store::Listing;
use crate::table::walk::FileSizes;
use crate::table::{FileScan, Partition};

/// A table of up to this many files has all its footers read, and a larger one about this many.
const FOOTERS: u64 = 300;
/// Past this many files, the rows that are sampled are a share of the table's bytes.
const MANY_FILES: u64 = 5000;
const TRIAL_SHARE: f64 = 0.016;
const PROBE_SHARE: f64 = 0.004;
/// From this size on, a footer is a very small part of its file.
const LARGE: u64 = 16 * MIB;
/// These two limit how many files and how many column chunks are held for each table.
const HELD_FILES: usize = 2 * FOOTERS as usize;
const HELD_CHUNKS: usize = 100_000;

/// A reservoir holds a uniform sample of all the items that are offered to it.
pub struct Reservoir<T> {
    pub held: Vec<T>,
    offered: usize,
}

impl<T> Default for Reservoir<T> {
    fn default() -> Self {
        Self { held: Vec::new(), offered: 0 }
    }
}

impl<T> Reservoir<T> {
    fn offer(&mut self, room: usize, item: impl FnOnce() -> T) {
        self.offered += 1;
        let index = xxh3_64(&self.offered.to_le_bytes()) as usize % self.offered;
        if self.held.len() < room {
            self.held.push(item());
        } else if let Some(old) = self.held.get_mut(index) {
            *old = item();
        }
    }
}

pub struct SampledRowGroup {
    pub folder: String,
    pub schema: Arc<Schema>,
    pub detail: RowGroupDetail,
}

#[derive(Default)]
pub struct TableStats {
    /// The keys are the partitions' folders.
    pub partitions: BTreeMap<String, PartitionStats>,
    pub footers_read: u64,
    pub is_sampled: bool,
    /// This is a sample of the files whose footers were read, each with its folder.
    pub files: Reservoir<(String, DataFile)>,
    /// This holds one file for each schema, by the schema's fingerprint.
    pub schemas: BTreeMap<u128, (String, DataFile)>,
    pub row_groups: Reservoir<SampledRowGroup>,
    /// The columns are in the order in which they were first found.
    pub columns: Vec<(String, ColumnStats)>,
    /// For each schema's fingerprint, this holds the index in `columns` of each leaf.
    column_indexes: BTreeMap<u128, Vec<usize>>,
    /// This is the fingerprint of the last schema that was read. Partitions are read in about the order of their paths,
    /// so it is a neighbour's.
    last_schema: u128,
    listed_files: u64,
    listed_bytes: u64,
    trial_bytes: u64,
}

impl TableStats {
    fn share(&self, share: f64) -> Option<u64> {
        (self.listed_files > MANY_FILES).then_some((share * self.listed_bytes as f64) as u64)
    }

    /// Returns how many stored bytes may be read to measure codecs and values.
    pub fn probe_bytes(&self) -> u64 {
        self.share(PROBE_SHARE).unwrap_or(u64::MAX)
    }

    fn add_row_group(&mut self, schema: &Schema, row_group: &RowGroupDetail, is_ours: bool) {
        let columns = &mut self.columns;
        let indexes = self.column_indexes.entry(schema.fingerprint).or_insert_with(|| {
            let known: BTreeMap<_, _> = columns.iter().map(|(name, _)| name.clone()).zip(0..).collect();
            let index = |name: String| {
                known.get(&name).copied().unwrap_or_else(|| {
                    columns.push((name, ColumnStats::default()));
                    columns.len() - 1
                })
            };
            schema.leaves.iter().map(|leaf| leaf.name()).map(index).collect()
        });
        for ((chunk, leaf), &index) in row_group.chunks.iter().zip(&schema.leaves).zip(&*indexes) {
            let stats = &mut columns[index].1;
            let has_order = !matches!(leaf.collation, Collation::Undefined | Collation::Int96);
            stats.bytes += chunk.bytes;
            stats.encodings |= chunk.encodings;
            stats.chunks += 1;
            // Where we wrote no bounds, a rewrite would write none either.
            if has_order && !is_ours && chunk.bounds.is_none() && !chunk.is_all_null() && !chunk.has_nans() {
                stats.unbounded += 1;
            }
        }
    }
}

/// This holds the statistics that a report has gathered of each table. Clones share them.
#[derive(Clone)]
pub struct FooterStats {
    is_exact: bool,
    /// The tables are found by their URLs.
    tables: Arc<Mutex<BTreeMap<String, TableStats>>>,
}

impl FooterStats {
    pub fn new(is_exact: bool) -> Self {
        Self { is_exact, tables: Arc::default() }
    }

    pub fn take(&self, url: &str) -> TableStats {
        self.tables.lock().remove(url).unwrap_or_default()
    }

    fn with<T>(&self, partition: &Partition, change: impl FnOnce(&mut TableStats) -> T) -> T {
        change(self.tables.lock().entry(partition.table.info().url.clone()).or_default())
    }

    pub fn record_sizes(&self, partition: &Partition, FileSizes { parquet: sizes, text: text_sizes }: FileSizes) {
        self.with(partition, |table| {
            table.listed_files += sizes.len() as u64;
            table.listed_bytes += sizes.iter().sum::<u64>();
            table
                .partitions
                .insert(partition.path.clone(), PartitionStats { sizes, text_sizes, ..PartitionStats::default() });
        });
    }

    fn record_footer(&self, partition: &Partition, file: &DataFile, tail: &[u8]) {
        let schema = &file.metadata.schema;
        let row_groups = chunk_stats::read(tail, file.entry.size).unwrap_or_default();
        self.with(partition, |table| {
            table.footers_read += 1;
            table.files.offer(HELD_FILES, || (partition.path.clone(), file.clone()));
            table.last_schema = schema.fingerprint;
            let is_earlier = |(folder, known): &(String, DataFile)| {
                (&partition.path, &file.entry.name) < (folder, &known.entry.name)
            };
            if table.schemas.get(&schema.fingerprint).is_none_or(is_earlier) {
                table.schemas.insert(schema.fingerprint, (partition.path.clone(), file.clone()));
            }
            for detail in row_groups.into_iter().filter(|detail| detail.chunks.len() == schema.leaves.len()) {
                table.add_row_group(schema, &detail, file.metadata.tag.is_some());
                let room = (HELD_CHUNKS / schema.leaves.len().max(1)).clamp(20, 2000);
                table.row_groups.offer(room, || SampledRowGroup {
                    folder: partition.path.clone(),
                    schema: schema.clone(),
                    detail,
                });
            }
        });
    }

    pub fn record_plan(&self, partition: &Partition, groups: &[PlannedGroup], spill_bytes: u64) {
        self.with(partition, |table| {
            let stats = table.partitions.entry(partition.path.clone()).or_default();
            let inputs = || groups.iter().flat_map(|planned| &planned.group.files);
            stats.input_sizes = inputs().map(|file| file.entry.size).collect();
            stats.input_row_groups = inputs().map(|file| u64::from(file.metadata.row_groups)).sum();
            stats.groups = groups
                .iter()
                .map(|planned| (planned.estimate.bytes, planned.group.rows() - planned.group.deleted()))
                .collect();
            stats.spill_bytes = spill_bytes;
        });
    }
}

impl FooterSample for FooterStats {
    fn choose<'a>(&self, partition: &Partition, wanted: &mut Vec<&'a Arc<Entry>>) -> Vec<&'a Arc<Entry>> {
        let (files, bytes, is_first) =
            self.with(partition, |table| (table.listed_files, table.listed_bytes, table.files.held.is_empty()));
        if self.is_exact || files <= FOOTERS {
            return Vec::new();
        }
        // Damaged files are mostly the smallest, and a partition's largest often stands for most of its bytes.
        let smallest =
            if is_first || wanted.len() > 200 { wanted.iter().copied().min_by_key(|entry| entry.size) } else { None };
        let largest =
            wanted.iter().copied().max_by_key(|entry| entry.size).filter(|entry| is_first || entry.size >= LARGE);
        // A file's chance grows with its size, so that a few large files among many small ones are not missed.
        let mean_size = bytes.div_ceil(files).max(1);
        let is_drawn = |entry: &Entry| {
            let hash = xxh3_64(partition.folder.path_of(&entry.name).as_bytes());
            hash % files < FOOTERS * (entry.size / mean_size).max(1)
        };
        let is_read =
            |entry: &&Arc<Entry>| [smallest, largest].contains(&Some(*entry)) || entry.size < 12 || is_drawn(entry);
        let (read, unread) = wanted.iter().copied().partition(is_read);
        *wanted = read;
        unread
    }

    fn hook(&self, partition: &Partition) -> FooterHook {
        let stats = self.clone();
        let partition = partition.clone();
        Arc::new(move |file, tail| stats.record_footer(&partition, file, tail))
    }

    /// Adds the `unread` files to the scan, each with the metadata of the file that is most like it.
    fn complete(&self, partition: &Partition, listing: &Listing, scan: &mut FileScan, unread: &[&Arc<Entry>]) {
        self.with(partition, |table| {
            let read = scan.files.len();
            // A guess never gives a partition a schema that was not seen in it, unless none was.
            let mut schemas: HashSet<_> = scan.files.iter().map(|file| file.metadata.schema.fingerprint).collect();
            let has_drift = schemas.len() > 1;
            if read == 0 {
                schemas.insert(table.last_schema);
            }
            let elsewhere =
                table.files.held.iter().map(|(_, file)| file).chain(table.schemas.values().map(|(_, file)| file));
            let far: Vec<_> =
                elsewhere.filter(|file| read < 32 && schemas.contains(&file.metadata.schema.fingerprint)).collect();
            let left: HashSet<_> = scan.skipped.iter().map(|file| &file.path).collect();
            for &entry in unread.iter().filter(|entry| !left.contains(&entry.name)) {
                let is_ours = run_id::of_name(&entry.name).is_some();
                let distance = |(is_far, file): &(bool, &DataFile)| {
                    let ratio = file.entry.size.max(entry.size) as f64 / file.entry.size.min(entry.size).max(1) as f64;
                    (file.metadata.tag.is_some() != is_ours, ratio > 2.0, *is_far, ratio.to_bits())
                };
                let near = scan.files[..read].iter().take(HELD_FILES).map(|file| (false, file));
                let far = far.iter().map(|file| (true, *file));
                let guessed = near.chain(far).min_by_key(distance).map(|(_, like)| guess(entry, like));
                scan.files.extend(guessed);
            }
            scan.files.sort_by(|a, b| a.entry.name.cmp(&b.entry.name));
            table.is_sampled |= !unread.is_empty();

            let no_data = scan.skipped.iter().filter(|file| matches!(file.code, Code::NotParquet | Code::Excluded));
            let no_data: HashSet<_> = no_data.map(|file| &file.path).collect();
            let data = listing
                .files
                .iter()
                .filter(|entry| names::role(&entry.name).may_be_data() && !no_data.contains(&entry.name));
            let stats = table.partitions.entry(partition.path.clone()).or_default();
            let files = || scan.files.iter();
            stats.sizes = data.map(|entry| entry.size).collect();
            stats.row_groups = files().map(|file| u64::from(file.metadata.row_groups)).sum();
            stats.uncompressed_files = files().filter(|file| !file.metadata.is_compressed).count() as u64;
            stats.has_drift = has_drift;
        });
    }
}

impl TrialBudget for FooterStats {
    fn allow(&self, partition: &Partition, bytes: u64) -> u64 {
        self.with(partition, |table| {
            if self.is_exact {
                return u64::MAX;
            }
            let Some(whole) = table.share(TRIAL_SHARE) else { return u64::MAX };
            let allowed = whole.saturating_sub(table.trial_bytes);
            table.trial_bytes += allowed.min(bytes).min(48 * MIB);
            allowed
        })
    }
}

fn guess(entry: &Arc<Entry>, like: &DataFile) -> DataFile {
    let scaled = |amount: u64| (amount as f64 * entry.size as f64 / like.entry.size as f64).round() as u64;
    let metadata = FileMetadata {
        is_guessed: true,
        deleted: 0,
        rows: scaled(like.metadata.rows),
        uncompressed: scaled(like.metadata.uncompressed),
        labels: None,
        tag: like.metadata.tag.as_deref().map(|tag| Box::new(Tag { witnesses: Vec::new(), ..tag.clone() })),
        ..like.metadata.clone()
    };
    DataFile { entry: entry.clone(), metadata, protection: like.protection.clone() }
}
