//! Chooses which footers a report reads, guesses the rest, and gathers what a plan passes by.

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
/// How many files, and how many row groups' chunks, are held for each table.
const HELD_FILES: usize = 2 * FOOTERS as usize;
const HELD_CHUNKS: usize = 100_000;

/// An even sample of all that is offered.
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
        let place = xxh3_64(&self.offered.to_le_bytes()) as usize % self.offered;
        if self.held.len() < room {
            self.held.push(item());
        } else if let Some(old) = self.held.get_mut(place) {
            *old = item();
        }
    }
}

pub struct SeenRowGroup {
    pub folder: String,
    pub schema: Arc<Schema>,
    pub detail: RowGroupDetail,
}

#[derive(Default)]
pub struct TableCensus {
    /// By folder.
    pub partitions: BTreeMap<String, PartitionStats>,
    pub footers_read: u64,
    pub is_sampled: bool,
    /// Files whose footers were read, each with its folder.
    pub files: Reservoir<(String, DataFile)>,
    /// One for each schema, by its fingerprint.
    pub schemas: BTreeMap<u128, (String, DataFile)>,
    pub row_groups: Reservoir<SeenRowGroup>,
    /// In the order in which they were met.
    pub columns: Vec<(String, ColumnStats)>,
    column_places: BTreeMap<u128, Vec<usize>>,
    /// Partitions are read in about the order of their paths, so this is a neighbour's.
    last_schema: u128,
    listed_files: u64,
    listed_bytes: u64,
    trial_bytes: u64,
}

impl TableCensus {
    fn share(&self, share: f64) -> Option<u64> {
        (self.listed_files > MANY_FILES).then_some((share * self.listed_bytes as f64) as u64)
    }

    /// The stored bytes that may be read to measure codecs and values.
    pub fn probe_bytes(&self) -> u64 {
        self.share(PROBE_SHARE).unwrap_or(u64::MAX)
    }

    fn tally(&mut self, schema: &Schema, row_group: &RowGroupDetail, is_ours: bool) {
        let columns = &mut self.columns;
        let places = self.column_places.entry(schema.fingerprint).or_insert_with(|| {
            let known: BTreeMap<_, _> = columns.iter().map(|(name, _)| name.clone()).zip(0..).collect();
            let place = |name: String| {
                known.get(&name).copied().unwrap_or_else(|| {
                    columns.push((name, ColumnStats::default()));
                    columns.len() - 1
                })
            };
            schema.leaves.iter().map(|leaf| leaf.name()).map(place).collect()
        });
        for ((chunk, leaf), &place) in row_group.chunks.iter().zip(&schema.leaves).zip(&*places) {
            let tally = &mut columns[place].1;
            let has_order = !matches!(leaf.collation, Collation::Undefined | Collation::Int96);
            tally.bytes += chunk.bytes;
            tally.encodings |= chunk.encodings;
            tally.chunks += 1;
            // Where we wrote no bounds, a rewrite would write none either.
            tally.unbounded +=
                u64::from(has_order && !is_ours && chunk.bounds.is_none() && !chunk.is_all_null() && !chunk.has_nans());
        }
    }
}

/// What a report has seen of each table. Clones share it.
#[derive(Clone)]
pub struct Census {
    is_exact: bool,
    /// The tables are found by their URLs.
    tables: Arc<Mutex<BTreeMap<String, TableCensus>>>,
}

impl Census {
    pub fn new(is_exact: bool) -> Self {
        Self { is_exact, tables: Arc::default() }
    }

    pub fn take(&self, url: &str) -> TableCensus {
        self.tables.lock().remove(url).unwrap_or_default()
    }

    fn with<T>(&self, partition: &Partition, change: impl FnOnce(&mut TableCensus) -> T) -> T {
        change(self.tables.lock().entry(partition.table.info().url.clone()).or_default())
    }

    pub fn note_sizes(&self, partition: &Partition, FileSizes { parquet: sizes, text: text_sizes }: FileSizes) {
        self.with(partition, |table| {
            table.listed_files += sizes.len() as u64;
            table.listed_bytes += sizes.iter().sum::<u64>();
            table
                .partitions
                .insert(partition.path.clone(), PartitionStats { sizes, text_sizes, ..PartitionStats::default() });
        });
    }

    fn note_footer(&self, partition: &Partition, file: &DataFile, tail: &[u8]) {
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
                table.tally(schema, &detail, file.metadata.tag.is_some());
                let room = (HELD_CHUNKS / schema.leaves.len().max(1)).clamp(20, 2000);
                table.row_groups.offer(room, || SeenRowGroup {
                    folder: partition.path.clone(),
                    schema: schema.clone(),
                    detail,
                });
            }
        });
    }

    pub fn note_plan(&self, partition: &Partition, groups: &[PlannedGroup], spill_bytes: u64) {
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

impl FooterSample for Census {
    fn choose<'a>(&self, partition: &Partition, wanted: &mut Vec<&'a Arc<Entry>>) -> Vec<&'a Arc<Entry>> {
        let (files, bytes, is_first) =
            self.with(partition, |table| (table.listed_files, table.listed_bytes, table.files.held.is_empty()));
        if self.is_exact || files <= FOOTERS {
            return Vec::new();
        }
        // Damaged files are mostly the smallest, and a partition's largest often stands for most of its bytes.
        let smallest = wanted.iter().copied().min_by_key(|entry| entry.size).filter(|_| is_first || wanted.len() > 200);
        let largest =
            wanted.iter().copied().max_by_key(|entry| entry.size).filter(|entry| is_first || entry.size >= LARGE);
        let is_read = |entry: &&Arc<Entry>| {
            [smallest, largest].contains(&Some(*entry))
                || entry.size < 12
                // By number and by size, so that a few large files among many small ones are not missed.
 || xxh3_64(partition.folder.path_of(&entry.name).as_bytes()) % files < FOOTERS * (entry.size / bytes.div_ceil(files).max(1)).max(1)
        };
        let unread;
        (*wanted, unread) = wanted.iter().copied().partition(is_read);
        unread
    }

    fn hook(&self, partition: &Partition) -> FooterHook {
        let census = self.clone();
        let partition = partition.clone();
        Arc::new(move |file, tail| census.note_footer(&partition, file, tail))
    }

    /// Adds the `unread` files to the scan, each with the metadata of the file that is most like it.
    fn complete(&self, partition: &Partition, listing: &Listing, scan: &mut FileScan, unread: &[&Arc<Entry>]) {
        self.with(partition, |table| {
            let read = scan.files.len();
            // A guess never gives a partition a schema that was not seen in it, unless none was.
            let mut schemas: HashSet<_> = scan.files.iter().map(|file| file.metadata.schema.fingerprint).collect();
            let has_drift = schemas.len() > 1;
            schemas.extend((read == 0).then_some(table.last_schema));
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

impl TrialBudget for Census {
    fn allow(&self, partition: &Partition, bytes: u64) -> u64 {
        self.with(partition, |table| {
            let Some(whole) = table.share(TRIAL_SHARE).filter(|_| !self.is_exact) else { return u64::MAX };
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
