//! A table with a log as a [`Table`]: its snapshot says which files are live, and one commit replaces them.

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use async_trait::async_trait;
use hashbrown::HashMap;
use lakepress_core::error::Result;
use lakepress_core::file::{DataFile, Entry, Obstacle, TIERING_AGE, Tier};
use lakepress_core::units::KIB;
use lakepress_rewrite::FooterParser;
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::Xxh3;

use super::commit::SnapshotCommit;
use super::deletes::Deletes;
use super::index::{self, FileIndex};
use super::writer::SnapshotWriter;
use super::{Log, TableDefaults};
use crate::config::{Settings, dates};
use crate::model::summary::{Code, SkippedFile, Verdict};
use crate::model::upkeep::Upkeep;
use crate::reader::{DataFiles, FetchedFile, FileReader, Folder};
use crate::runtime::resources::Resources;
use crate::runtime::rewriter::Rewriter;
use crate::runtime::session::Session;
use crate::store::object::{ObjectRef, folder_of, name_of};
use crate::store::{Listing, Location, folders_of};
use crate::table::Recovered;
use crate::table::discovery::{self, Discovery, DiscoveryOptions, FoundPartition};
use crate::table::state::{State, location};
use crate::table::transaction::Transaction;
use crate::table::walk::FileSizes;
use crate::table::writer::{PartitionWriter, Role};
use crate::table::{Capabilities, FileNotes, FileScan, Partition, Screening, Table, TableInfo};

pub struct SnapshotTable {
    info: TableInfo,
    index: Arc<FileIndex>,
    commit: SnapshotCommit,
    /// The next number for an attempt at a group. It counts for the whole table, since partitions may share a folder.
    next_number: Arc<AtomicU32>,
    pub session: Session,
    pub settings: Arc<Settings>,
    pub reader: Arc<FileReader>,
}

/// Fills in what the table asks of new files where no flag does, and lifts the rules that only plain folders need.
fn with_table_defaults(mut settings: Settings, defaults: &TableDefaults) -> Settings {
    if !settings.is_target_size_given
        && let Some(size) = defaults.target_size
    {
        settings.layout.target_size = size.max(KIB);
    }
    if !settings.is_codec_given
        && let Some(codec) = defaults.codec
    {
        settings.layout.codec = codec;
    }
    if defaults.is_order_required && settings.sort.is_empty() {
        settings.sort.clone_from(&defaults.order);
    }
    settings.table_order.clone_from(&defaults.order);
    settings.table_bloom.clone_from(&defaults.bloom);
    settings.ignores_names = true;
    // A column that a file lacks is null to every reader.
    settings.merge_schema = true;
    settings.keep = Duration::ZERO;
    settings.filter.other_tables.clear();
    settings
}

/// The state's folder is named after this, so the rule is a stored format.
fn short_name(name: &str) -> &str {
    let is_plain = dates::table_depth(&[name]) == 1 && !name.contains('/') && !name.is_empty();
    if is_plain { name } else { "table" }
}

/// Returns the state of the table with this name and URL.
pub fn state_of(session: &Session, named_state: &Location, name: &str, url: &str) -> State {
    let folder = location::of_snapshot(named_state, short_name(name), url);
    State { folder, actor: session.actor.clone(), plain_root: None }
}

impl SnapshotTable {
    pub fn new(
        session: &Session,
        log: Arc<dyn Log>,
        named_state: &Location,
        settings: Settings,
        resources: Arc<Resources>,
    ) -> Self {
        let snapshot = log.snapshot();
        let info = TableInfo {
            format: snapshot.format.names(),
            url: snapshot.url.clone(),
            name: short_name(&snapshot.name).to_owned(),
            root: snapshot.root.clone(),
            state: state_of(session, named_state, &snapshot.name, &snapshot.url),
            snapshot: Some(snapshot.id.clone()),
            capabilities: Capabilities {
                inherits_grants: true,
                lists_only_data: true,
                has_own_schema: true,
                ..Capabilities::default()
            },
        };
        let settings = with_table_defaults(settings, &snapshot.defaults);
        Self::of_index(session, info, Arc::new(FileIndex::new(log)), settings, resources)
    }

    fn of_index(
        session: &Session,
        info: TableInfo,
        index: Arc<FileIndex>,
        settings: Settings,
        resources: Arc<Resources>,
    ) -> Self {
        let settings = Arc::new(settings);
        let reader = FileReader::new(resources, FooterParser::for_log(), &settings, session);
        let commit = SnapshotCommit::new(session, &index, &reader, &settings, &info.state);
        Self { info, index, commit, next_number: Arc::default(), session: session.clone(), settings, reader }
    }

    pub fn with_settings(&self, settings: Settings) -> Self {
        Self::of_index(&self.session, self.info.clone(), self.index.clone(), settings, self.reader.resources.clone())
    }

    /// Returns the snapshot's partitions, but for those that `--exclude` matches.
    pub fn discover(self: &Arc<Self>, options: DiscoveryOptions) -> Result<Discovery> {
        let filter = &self.settings.filter;
        let mut partitions = Vec::new();
        for (path, listing) in self.index.partitions().filter(|(path, _)| !index::is_excluded(filter, path)) {
            let partition = self.clone().partition(path);
            let mut sizes = FileSizes::default();
            if options.lists_sizes {
                let files = listing.entries().filter(|entry| !partition.is_excluded(filter, &entry.name));
                sizes.parquet = files.map(|entry| entry.size).collect();
            }
            partitions.push(FoundPartition {
                partition,
                keyed_folders: folders_of(path).into_iter().map(str::to_owned).collect(),
                is_selected: filter.selects(&folders_of(path)),
                is_surely_data: true,
                listing: None,
                obstacle: None,
                sizes,
            });
        }
        let folders = || partitions.iter().map(|found| folders_of(&found.partition.path));
        let keys = discovery::keys_of(folders().flatten());
        if !partitions.is_empty() {
            let may_be_dated =
                |folders: Vec<&str>| dates::of_partition(&folders).is_some() || filter.rules_out(&folders);
            discovery::check_filter(filter, &keys, folders().any(may_be_dated))?;
        }
        let is_complete = filter.exclude.is_empty();
        Ok(Discovery { tables: vec![self.clone()], partitions, keys, is_complete, ..Discovery::default() })
    }

    fn rewriter(&self) -> Rewriter {
        Rewriter::new(&self.reader.resources, &self.settings, &self.session)
    }

    fn deletes<'a>(&'a self, partition: &'a Partition) -> Deletes<'a> {
        Deletes {
            index: &self.index,
            targets: &self.commit.targets,
            reader: &self.reader,
            rewriter: self.rewriter(),
            folder: &partition.folder,
        }
    }

    /// Looks up the tiers of a partition's older files, in listings of their real folders. A role that may not list learns none.
    async fn tiers(&self, partition: &Partition, listing: &Listing) -> HashMap<String, Tier> {
        let now = self.session.now();
        let mut listings = HashMap::<String, Listing>::new();
        let mut tiers = HashMap::new();
        for entry in listing.entries().filter(|entry| now.duration_since(entry.modified) >= TIERING_AGE) {
            let Ok(ObjectRef { store, key }) = self.index.locate(&partition.folder.path_of(&entry.name)) else {
                continue;
            };
            let url = store.url(folder_of(&key));
            if !listings.contains_key(&url) {
                listings.insert(url.clone(), store.list(folder_of(&key)).await.unwrap_or_default());
            }
            if let Some(found) = listings[&url].file(name_of(&key)) {
                tiers.insert(entry.name.clone(), found.tier);
            }
        }
        tiers
    }
}

#[async_trait(?Send)]
impl Table for SnapshotTable {
    fn info(&self) -> &TableInfo {
        &self.info
    }

    fn partition(self: Arc<Self>, path: &str) -> Partition {
        let folder = Folder { files: self.index.clone(), path: path.to_owned() };
        let root = &self.info.root;
        Partition {
            path: path.to_owned(),
            id: location::partition_id(path),
            path_as_named: path.to_owned(),
            output_url: folder.url(),
            output_folder: root.store.local_path(&root.folder),
            folder,
            table: self,
        }
    }

    async fn list(&self, partition: &Partition) -> Result<Listing> {
        Ok(self.index.listing(&partition.path))
    }

    fn fingerprint(&self, partition: &Partition, listing: &Listing, mut hash: Xxh3) -> Option<u128> {
        let FileIndex { log, .. } = &*self.index;
        (&self.settings.table_order, self.settings.max_deleted.to_bits()).hash(&mut hash);
        log.snapshot().columns.all.hash(&mut hash);
        let id_of = |entry: &Entry| self.index.id_of(&partition.folder.path_of(&entry.name)).ok();
        let ids = Vec::from_iter(listing.entries().filter_map(id_of));
        log.delete_files_of(&ids).iter().for_each(|delete| delete.path.hash(&mut hash));
        for id in ids {
            (log.path_of(id), self.index.file(id).deleted, self.index.reason_to_leave(id).is_some()).hash(&mut hash);
        }
        Some(hash.digest128())
    }

    async fn annotate(&self, partition: &Partition, listing: &Listing) -> Result<FileNotes> {
        let mut notes = FileNotes::default();
        for Entry { name, .. } in listing.entries() {
            if let Some((code, reason)) = self.index.reason_to_leave(self.index.id_of(&partition.folder.path_of(name))?)
            {
                notes.left_alone.insert(name.clone(), SkippedFile::new(name, code, reason));
            }
        }
        if self.index.is_remote() {
            notes.tiers = self.tiers(partition, listing).await;
        }
        Ok(notes)
    }

    fn reason_to_leave(&self, file: &DataFile) -> Option<SkippedFile> {
        let obstacle =
            file.protection.obstacle.as_ref().filter(|obstacle| matches!(obstacle, Obstacle::Unmatched(_)))?;
        Some(SkippedFile::new(&file.entry.name, Code::Unsupported, obstacle.reason()))
    }

    async fn screen(&self, partition: &Partition, _: &Listing, scan: &mut FileScan) -> Result<Screening> {
        self.deletes(partition).count(&mut scan.files, &mut scan.skipped).await.map(|()| Screening::default())
    }

    async fn apply_deletes(
        &self,
        partition: &Partition,
        files: &[DataFile],
        fetched: &mut [Result<FetchedFile>],
    ) -> Result<()> {
        self.deletes(partition).mask(files, fetched).await
    }

    /// The snapshot still lists what a vacuum has taken since.
    /// A commit to a log is one step, so a killed run leaves nothing that readers see.
    async fn recover(&self, _dry_run: bool) -> Result<Vec<Recovered>> {
        Ok(Vec::new())
    }

    async fn has_moved_on(&self, partition: &Partition, file: &SkippedFile) -> Result<bool> {
        let ObjectRef { store, key } = self.index.locate(&partition.folder.path_of(&file.path))?;
        Ok(!store.exists(&key).await?)
    }

    async fn preflight(&self, _: &Partition) -> Result<()> {
        self.index.log.preflight(&self.session.actor.token).await
    }

    /// A log needs no lease: its commit finds out what other writers have done.
    async fn begin(
        self: Arc<Self>,
        partition: &Partition,
        _: Role,
        halt: &CancellationToken,
    ) -> Result<Box<dyn PartitionWriter>, Verdict> {
        Ok(Box::new(SnapshotWriter {
            index: self.index.clone(),
            folder: partition.folder.clone(),
            session: self.session.clone(),
            rewriter: self.rewriter(),
            next_number: self.next_number.clone(),
            halt: halt.clone(),
        }))
    }

    fn upkeep_due(&self) -> Vec<Upkeep> {
        let log = &self.index.log;
        let mut due = log.upkeep_due();
        due.extend(log.delete_merges_due(&|keys| index::is_selected(&self.settings.filter, keys)));
        due
    }

    fn transaction(&self) -> Option<&dyn Transaction> {
        Some(&self.commit)
    }
}
