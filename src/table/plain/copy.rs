//! With `--to`, a [`Table`] reads one plain table, and writes another.

use std::sync::Arc;

use async_trait::async_trait;
use lakepress_core::error::Result;
use lakepress_core::file::DataFile;
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::Xxh3;

use super::folder::NamedFolder;
use super::table::FolderTable;
use super::{PlainPartition, destination};
use crate::model::maintenance::RecoveredSwap;
use crate::model::summary::{SkippedFile, Verdict};
use crate::reader::FetchedFile;
use crate::store::{Listing, Location};
use crate::table::baseline::Baseline;
use crate::table::writer::{PartitionWriter, Role};
use crate::table::{Capabilities, FileNotes, FileScan, Partition, Recovered, Screening, Table, TableInfo};

pub struct CopyTable {
    info: TableInfo,
    source: Arc<FolderTable>,
    target: FolderTable,
    /// This is the folder that `--to` names.
    destination: Location,
}

impl CopyTable {
    /// Pairs the table that a `source` folder lies in with the one that its counterpart lies in.
    pub fn new(folder: &NamedFolder, source: &Location, destination: &Location) -> Self {
        let target = folder.table_of(&destination::counterpart(folder, destination, source));
        let target = FolderTable::new(folder, target, destination);
        let source = FolderTable::new(folder, folder.table_of(source), &folder.top).read_only();
        let TableInfo { format, url, name, root, .. } = source.info();
        let info = TableInfo {
            format: *format,
            url: url.clone(),
            name: name.clone(),
            root: root.clone(),
            state: target.info().state.clone(),
            snapshot: None,
            capabilities: Capabilities {
                copies_all_files: true,
                hashes_inputs: true,
                // A copy in another bucket is under that bucket's rules, and must not get grants to the source's readers.
                inherits_grants: destination.shares_store_with(root),
                ..Capabilities::default()
            },
        };
        Self { info, source: Arc::new(source), target, destination: destination.clone() }
    }

    fn source_of(&self, path: &str) -> Location {
        self.source.plain.partition(path).location
    }

    fn target_of(&self, path: &str) -> PlainPartition {
        let folder = &self.source.folder;
        folder.partition_of(&destination::counterpart(folder, &self.destination, &self.source_of(path)))
    }
}

#[async_trait(?Send)]
impl Table for CopyTable {
    fn info(&self) -> &TableInfo {
        &self.info
    }

    fn partition(self: Arc<Self>, path: &str) -> Partition {
        let PlainPartition { location, id, .. } = self.target_of(path);
        let source = self.source.clone().partition(path);
        Partition {
            table: self,
            id,
            output_url: location.url(),
            output_folder: location.store.local_path(&location.folder),
            ..source
        }
    }

    async fn list(&self, partition: &Partition) -> Result<Listing> {
        self.source.list(partition).await
    }

    /// The plan follows from the destination too, so it is never cached.
    fn fingerprint(&self, _: &Partition, _: &Listing, _: Xxh3) -> Option<u128> {
        None
    }

    async fn annotate(&self, partition: &Partition, listing: &Listing) -> Result<FileNotes> {
        self.source.annotate(partition, listing).await
    }

    fn reason_to_leave(&self, file: &DataFile) -> Option<SkippedFile> {
        self.source.reason_to_leave_file(file, false)
    }

    async fn screen(&self, partition: &Partition, listing: &Listing, scan: &mut FileScan) -> Result<Screening> {
        let path = &partition.path;
        if let blocked @ Screening::Blocked(_) = self.source.screen_duplicates(path, listing, scan).await? {
            return Ok(blocked);
        }
        let before = scan.files.len();
        let outputs =
            destination::drop_written(&self.source_of(path), listing, &self.target_of(path), &mut scan.files).await?;
        let baseline = Baseline { outputs, ..Baseline::default() };
        Ok(Screening::Clear { baseline, already_written: before - scan.files.len() })
    }

    async fn screen_unread(&self, partition: &Partition, listing: &Listing, scan: &mut FileScan) -> Result<Screening> {
        self.source.screen_unread(partition, listing, scan).await
    }

    async fn apply_deletes(
        &self,
        partition: &Partition,
        files: &[DataFile],
        fetched: &mut [Result<FetchedFile>],
    ) -> Result<()> {
        self.source.apply_deletes(partition, files, fetched).await
    }

    async fn recover(&self, dry_run: bool) -> Result<Vec<Recovered>> {
        self.target.recover(dry_run).await
    }

    async fn open_swaps(&self) -> Result<Vec<RecoveredSwap>> {
        self.source.open_swaps().await
    }

    async fn preflight(&self, partition: &Partition) -> Result<()> {
        self.target.preflight_at(&self.target_of(&partition.path), false).await
    }

    async fn begin(
        self: Arc<Self>,
        partition: &Partition,
        role: Role,
        halt: &CancellationToken,
    ) -> Result<Box<dyn PartitionWriter>, Verdict> {
        self.target.writer(self.target_of(&partition.path), Some(self.source_of(&partition.path)), role, halt).await
    }

    async fn expire(&self) {
        self.target.expire().await;
    }
}
