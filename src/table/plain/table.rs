//! A plain folder is a [`Table`] whose listing says which files are live, and in which each group is committed by a
//! swap.

use std::sync::Arc;

use async_trait::async_trait;
use hashbrown::HashSet;
use lakepress_core::error::{Error, Kind, Result, until};
use lakepress_core::file::{DataFile, Obstacle};
use lakepress_rewrite::key_value;
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::Xxh3;

use super::duplicates::{self, Duplicates, repair};
use super::folder::NamedFolder;
use super::journal::{Decision, Journal, STAGED, StagedFiles};
use super::lease::Leases;
use super::lock::{self, Locking};
use super::swap::attempts::{self, AttemptsStatus};
use super::writer::SwapWriter;
use super::{PlainPartition, PlainTable, expire, recovery};
use crate::model::maintenance::RecoveredSwap;
use crate::model::names;
use crate::model::summary::{Code, Counts, FormatNames, SkippedFile, Status, Verdict};
use crate::reader::FetchedFile;
use crate::reader::Folder;
use crate::store::{Listing, Location, folders_of};
use crate::table::attempts::Attempts;
use crate::table::baseline::Baseline;
use crate::table::state::encoding::damaged;
use crate::table::writer::{PartitionWriter, Role};
use crate::table::{
    Capabilities, FileNotes, FileScan, Partition, Recovered, Screening, Table, TableInfo, owners, walk,
};

pub struct FolderTable {
    info: TableInfo,
    pub(super) folder: NamedFolder,
    pub(super) plain: PlainTable,
    /// The user named this folder for the table: it is the address, or the destination of `--to`.
    named: Location,
    /// This is true if the run may take out of the table what does not belong there.
    may_repair: bool,
}

impl FolderTable {
    pub fn new(folder: &NamedFolder, plain: PlainTable, named: &Location) -> Self {
        let url = plain.root.url();
        let last_of_url = || url.trim_end_matches('/').rsplit('/').next().unwrap_or_default();
        let info = TableInfo {
            format: FormatNames::PLAIN,
            name: folders_of(&plain.root.folder).last().copied().unwrap_or_else(last_of_url).to_owned(),
            url,
            root: plain.root.clone(),
            state: plain.state_folder(),
            snapshot: None,
            capabilities: Capabilities {
                deletes_inputs: true,
                hashes_inputs: true,
                inherits_grants: true,
                ..Capabilities::default()
            },
        };
        Self { info, folder: folder.clone(), plain, named: named.clone(), may_repair: !folder.settings.dry_run }
    }

    #[must_use]
    pub(super) fn read_only(self) -> Self {
        Self { may_repair: false, ..self }
    }

    /// Says why a file is left alone for what its footer or its store has said of it.
    pub(super) fn reason_to_leave_file(&self, file: &DataFile, is_deleted: bool) -> Option<SkippedFile> {
        let settings = &self.folder.settings;
        let name = &file.entry.name;
        if !settings.not_in_a_table
            && let Some(sign) = key_value::sign_of_a_table(&file.metadata)
        {
            let advice = "compact that table by its name, as iceberg://NAMESPACE.TABLE; or add --not-in-a-table if no log lists it";
            return Some(SkippedFile::new(name, Code::Unsupported, format!("{sign}; {advice}")));
        }
        let obstacle = file.protection.obstacle.as_ref()?;
        let code = match obstacle {
            Obstacle::Unmatched(_) => Code::Unsupported,
            Obstacle::Locked(_) if is_deleted => Code::Locked,
            Obstacle::Replicated if is_deleted && !settings.allows_replicated => Code::Replicated,
            _ => return None,
        };
        Some(SkippedFile::new(name, code, obstacle.reason()))
    }

    /// Takes the files whose rows show twice out of `scan`, or blocks the partition.
    pub(super) async fn screen_duplicates(
        &self,
        path: &str,
        listing: &Listing,
        scan: &mut FileScan,
    ) -> Result<Screening> {
        let partition = self.plain.partition(path);
        let read = Vec::from_iter(scan.files.iter().chain(&scan.bystanders));
        let duplicates = duplicates::find(&self.folder, &partition, listing, &read).await?;
        self.judge(&partition, &duplicates, scan).await
    }

    async fn judge(
        &self,
        partition: &PlainPartition,
        duplicates: &Duplicates,
        scan: &mut FileScan,
    ) -> Result<Screening> {
        let session = &self.folder.session;
        if let Some(verdict) = duplicates.obstacle() {
            // What looks wrong may be the work of a run that is still at it.
            let holder = Leases::new(&partition.table, &partition.id).holder().await?;
            return Ok(Screening::Blocked(holder.map_or(verdict, |holder| Verdict::leased_to(&holder.description))));
        }
        repair::remove_markers(session, partition, duplicates, self.may_repair).await?;
        if !self.may_repair
            && let Some(first) = duplicates.replays.first()
        {
            let url = partition.location.url();
            let first = duplicates::came_back(first);
            session.warn(format!("{url}/{first}, so its rows show twice until a run there sets it aside"));
        }
        let names: HashSet<_> = duplicates.replays.iter().map(|replay| &replay.file.file.name).collect();
        scan.files.retain(|file| !names.contains(&file.entry.name));
        scan.skipped.retain(|file| !names.contains(&file.path));
        scan.skipped.extend(duplicates.replays.iter().map(|replay| {
            let reason = format!("it came back after run {} had taken it away, and is to be set aside", replay.run);
            SkippedFile::new(&replay.file.file.name, Code::Replayed, reason)
        }));
        let baseline = Baseline { min_keep_seconds: duplicates.min_keep_seconds, ..Baseline::default() };
        Ok(Screening::Clear { baseline, already_written: 0 })
    }

    pub(super) async fn preflight_at(&self, partition: &PlainPartition, will_delete: bool) -> Result<()> {
        let session = &self.folder.session;
        // Any other fault is the partition's own, and is reported with it.
        if let Err(error) = partition.preflight().await
            && error.is(Kind::Usage)
        {
            return Err(error);
        }
        self.info.state.preflight().await?;
        if will_delete && let Some(notice) = self.plain.check_deletes().await? {
            session.notice(notice);
        }
        let state = &self.plain.state;
        if let Some(outer) = [&self.plain.root, &self.named].into_iter().find(|outer| outer.contains(state)) {
            session.notice(format!(
                "journals and kept originals lie in {}, inside {}; a reader that takes every file there must skip _lakepress, or name another place with --state",
                state.url(),
                outer.url()
            ));
        }
        Ok(())
    }

    /// Takes the lease of a partition of this table. If the rows are a copy, `source` is the folder that they come
    /// from.
    pub(super) async fn writer(
        &self,
        partition: PlainPartition,
        source: Option<Location>,
        role: Role,
        halt: &CancellationToken,
    ) -> Result<Box<dyn PartitionWriter>, Verdict> {
        until(halt, partition.preflight()).await?;
        let locking = if role == Role::Task { Locking::Shared } else { Locking::Exclusive };
        let locked = lock::lock(&self.folder.session, &partition, locking).await?;
        Ok(Box::new(SwapWriter::new(&self.folder, partition, source, locked, halt)))
    }
}

#[async_trait(?Send)]
impl Table for FolderTable {
    fn info(&self) -> &TableInfo {
        &self.info
    }

    fn partition(self: Arc<Self>, path: &str) -> Partition {
        let PlainPartition { location, path, id, .. } = self.plain.partition(path);
        Partition {
            path,
            id,
            folder: Folder::from(&location),
            path_as_named: self.folder.path_to(&location).to_owned(),
            output_url: location.url(),
            output_folder: location.store.local_path(&location.folder),
            table: self,
        }
    }

    async fn list(&self, partition: &Partition) -> Result<Listing> {
        self.plain.root.store.list(&partition.folder.path).await
    }

    fn fingerprint(&self, _: &Partition, listing: &Listing, hash: Xxh3) -> Option<u128> {
        let has_marker = listing.entries().any(|entry| names::marker::swap_of(&entry.name).is_some());
        (!has_marker).then(|| hash.digest128())
    }

    async fn annotate(&self, partition: &Partition, listing: &Listing) -> Result<FileNotes> {
        let uncommitted = owners::uncommitted(&self.plain.root.at(&partition.folder.path), listing).await?;
        Ok(FileNotes { uncommitted, ..FileNotes::default() })
    }

    fn reason_to_leave(&self, file: &DataFile) -> Option<SkippedFile> {
        self.reason_to_leave_file(file, true)
    }

    async fn screen(&self, partition: &Partition, listing: &Listing, scan: &mut FileScan) -> Result<Screening> {
        let mut screening = self.screen_duplicates(&partition.path, listing, scan).await?;
        if let Screening::Clear { baseline, .. } = &mut screening {
            let tags = scan.files.iter().filter_map(|file| file.metadata.tag.as_ref());
            let witnesses = tags.flat_map(|tag| &tag.witnesses).map(|witness| &witness.file.name);
            baseline.absent = witnesses.filter(|name| listing.file(name).is_none()).cloned().collect();
            baseline.outputs = Baseline::of(listing).outputs;
        }
        Ok(screening)
    }

    async fn screen_unread(&self, partition: &Partition, listing: &Listing, scan: &mut FileScan) -> Result<Screening> {
        if !duplicates::has_our_files(listing) {
            return Ok(Screening::default());
        }
        let partition = self.plain.partition(&partition.path);
        let duplicates = duplicates::of_outputs(&self.folder, &partition, listing).await?;
        self.judge(&partition, &duplicates, scan).await
    }

    async fn set_aside_replays(&self, partition: &Partition) -> Option<Result<Vec<SkippedFile>, Verdict>> {
        if !self.may_repair {
            return None;
        }
        Some(repair::set_aside(&self.folder, &self.plain.partition(&partition.path)).await)
    }

    /// A plain table has no deletes.
    async fn apply_deletes(&self, _: &Partition, _: &[DataFile], _: &mut [Result<FetchedFile>]) -> Result<()> {
        Ok(())
    }

    async fn recover(&self, dry_run: bool) -> Result<Vec<Recovered>> {
        let session = &self.folder.session;
        let swaps = recovery::run(session, &self.plain, dry_run, false).await?;
        let mut obstacles = recovery::announce(session, &self.plain, &swaps, dry_run);
        let mut known = HashSet::new();
        let recovered = |swap: RecoveredSwap| Recovered {
            path: swap.path.filter(|path| !path.is_empty()).map(|path| path + "/").unwrap_or_default(),
            obstacle: obstacles.remove(&swap.partition_id),
            id: swap.partition_id,
        };
        Ok(swaps.into_iter().filter(|swap| known.insert(swap.partition_id.clone())).map(recovered).collect())
    }

    async fn open_swaps(&self) -> Result<Vec<RecoveredSwap>> {
        recovery::run(&self.folder.session, &self.plain, true, false).await
    }

    async fn preflight(&self, partition: &Partition) -> Result<()> {
        self.preflight_at(&self.plain.partition(&partition.path), true).await
    }

    async fn check_since_plan(&self) -> Result<Option<Verdict>> {
        let root = &self.plain.root;
        if let Some(reason) = owners::refusal_above(root).await? {
            return Err(Error::usage(reason));
        }
        match root.list().await {
            // A role may be confined to the partition that was planned.
            Err(error) if error.is(Kind::Denied) => Ok(None),
            listing => owners::obstacle(root, &listing?, self.folder.session.now()).await,
        }
    }

    /// The group's journal picks among the attempts, whoever makes them. Those that got as far as publishing are
    /// settled.
    async fn attempts(&self, partition: &Partition, group: u32, halt: &CancellationToken) -> Result<Attempts> {
        let mut notes = Vec::new();
        let status = attempts::status(&self.plain.partition(&partition.path), group, halt, &mut notes).await;
        notes.into_iter().for_each(|note| self.folder.session.warn(note));
        Ok(match status? {
            AttemptsStatus::Open(next) => Attempts::Open { next },
            AttemptsStatus::Unsettled(error) => Attempts::Blocked(Verdict::unsettled(&error.message)),
            AttemptsStatus::Withdrawn(notes) => Attempts::Blocked(Verdict::new(Status::Failed, Code::Error, notes)),
            AttemptsStatus::Committed(journal) => Attempts::Committed(counts_of(&journal).await?),
        })
    }

    async fn begin(
        self: Arc<Self>,
        partition: &Partition,
        role: Role,
        halt: &CancellationToken,
    ) -> Result<Box<dyn PartitionWriter>, Verdict> {
        let partition = self.plain.partition(&partition.path);
        // A task has its path from a plan, and not from a walk.
        if role == Role::Task && !walk::is_within(&self.plain.root, &partition.location) {
            return Err(Error::failed("it is not a folder of the table itself; make a new plan").into());
        }
        self.writer(partition, None, role, halt).await
    }

    async fn expire(&self) {
        expire::run_and_announce(&self.folder.session, &self.plain).await;
    }
}

/// Reads from the journal of a committed swap what it has replaced.
async fn counts_of(journal: &Journal) -> Result<Counts> {
    let intent = journal.read_intent().await?;
    let staged = journal.read::<Decision<StagedFiles>>(STAGED).await?.map(|record| record.body);
    match (intent, staged) {
        (Some(intent), Some(Decision::Proceed(staged))) => Ok(intent.body.counts(&staged)),
        _ => Err(damaged("a group's journal has gone")),
    }
}
