//! Finds out what tables hold: their partitions, and each partition's files with their footers.

mod footers;
mod sort_order;
pub mod tables;

use std::sync::Arc;
use std::time::Duration;

use lakepress_core::error::Result;
use lakepress_core::file::Entry;
use lakepress_core::schema::Schema;

use crate::config::Settings;
use crate::model::names;
use crate::reader::{FileReader, FooterHook};
use crate::runtime::session::Session;
use crate::store::Listing;
use crate::table::set::TableSet;
use crate::table::{FileScan, Partition, Screening};

/// Lets a caller read only some of a large table's footers, and guess the rest.
pub trait FooterSample {
    /// Leaves in `wanted` the files whose footers are to be read, and returns the others.
    fn choose<'a>(&self, partition: &Partition, wanted: &mut Vec<&'a Arc<Entry>>) -> Vec<&'a Arc<Entry>>;

    /// Returns what is to be called with each footer of the partition that is read.
    fn hook(&self, partition: &Partition) -> FooterHook;

    /// Adds the `unread` files to the scan.
    fn complete(&self, partition: &Partition, listing: &Listing, scan: &mut FileScan, unread: &[&Arc<Entry>]);
}

#[derive(Clone, Default)]
pub struct ScanOptions {
    /// Whether this process will rewrite the files, so that small ones are worth reading whole and caching.
    pub caches_files: bool,
    pub sample: Option<Arc<dyn FooterSample + Send + Sync>>,
}

pub struct PartitionScan {
    pub files: FileScan,
    /// The schemas of the files that could be read, each once.
    pub schemas: Vec<Arc<Schema>>,
    pub screening: Screening,
    /// The time since the partition's newest file was written.
    pub idle: Duration,
}

pub struct Scanner {
    session: Session,
    settings: Arc<Settings>,
    reader: Arc<FileReader>,
    options: ScanOptions,
}

impl Scanner {
    pub fn new(set: &TableSet, options: ScanOptions) -> Self {
        Self { session: set.session.clone(), settings: set.settings.clone(), reader: set.reader.clone(), options }
    }

    /// Reads a partition's footers, has its table screen the files, and checks the sort orders that they claim.
    pub async fn partition(&self, partition: &Partition, listing: &Listing) -> Result<PartitionScan> {
        let started = std::time::Instant::now();
        let mut files = self.footers(partition, listing).await?;
        let mut schemas = Vec::from_iter(files.files.iter().map(|file| file.metadata.schema.clone()));
        schemas.sort_by_key(|schema| schema.fingerprint);
        schemas.dedup_by_key(|schema| schema.fingerprint);
        let screening = partition.table.screen(partition, listing, &mut files).await?;
        if matches!(screening, Screening::Clear { .. })
            && self.check_sort_orders(partition, &mut files.files).await? > 0
        {
            self.session.notice(format!(
                "some files of {} record an order that they do not have as a whole; it is ignored",
                partition.table.info().url
            ));
        }
        let data_files = listing.entries().filter(|entry| names::role(&entry.name).may_be_data());
        let newest = data_files.map(|entry| entry.modified).max().unwrap_or_default();
        let idle = self.session.now().duration_since(newest).try_into().unwrap_or_default();
        tracing::info!(
            partition = partition.folder.url(),
            files = files.files.len(),
            skipped = files.skipped.len(),
            ms = started.elapsed().as_millis() as u64,
            "scanned"
        );
        Ok(PartitionScan { files, schemas, screening, idle })
    }
}
