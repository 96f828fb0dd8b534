//! Replays a log into what a vacuum needs: the live files, and the time and the version at which each other one left.
//!
//! The live files come from the newest checkpoint and the commits after it, as they do for any reader. Older commits
//! are read backwards from there, and only add what the checkpoint has dropped: tombstones, and change data.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use lakepress_core::error::{Error, Kind, Result, optional};
use lakepress_core::file::Entry;
use serde::Deserialize;

use crate::store::{Location, Read};
use crate::table::delta::decoded;
use crate::table::delta::features::Protocol;
use crate::table::delta::log::actions::{Action, FileKey, Metadata};
use crate::table::delta::log::files::{Checkpoint, LAST_CHECKPOINT, LastCheckpoint, LogFiles, Role, missing_commit};
use crate::table::delta::log::{self, Projection, Sink};

pub const COLUMNS: Projection = &[
    "add.path",
    "add.deletionVector",
    "remove.path",
    "remove.deletionTimestamp",
    "remove.deletionVector",
    "metaData.id",
    "metaData.configuration",
    "protocol",
    "sidecar",
];

/// A listing that is made while others commit can show a version and miss the one before it.
const LISTINGS: usize = 3;
/// No more commits or bytes than this are read only to tell dead files from orphans.
const OPTIONAL_COMMITS: u64 = 2048;
const OPTIONAL_BYTES: u64 = 256 << 20;

/// What one commit or checkpoint holds.
#[derive(Default)]
pub struct Changes {
    added: Vec<FileKey>,
    /// Each file comes with its `deletionTimestamp`.
    removed: Vec<(FileKey, Option<i64>)>,
    change_data: Vec<Box<str>>,
    protocol: Option<Protocol>,
    metadata: Option<Metadata>,
    pub in_commit_timestamp: Option<i64>,
}

impl Sink for Changes {
    fn take(&mut self, action: Action<'_>, _: &str) -> Result<()> {
        self.in_commit_timestamp = self.in_commit_timestamp.or(action.in_commit_timestamp());
        self.added.extend(action.add.map(|add| add.into_key()));
        if let Some(remove) = action.remove {
            let time = remove.deletion_timestamp;
            self.removed.push((remove.into_key(), time));
        }
        self.change_data.extend(action.cdc.map(|file| file.path));
        if action.protocol.is_some() {
            self.protocol = action.protocol;
        }
        if action.meta_data.is_some() {
            self.metadata = action.meta_data;
        }
        Ok(())
    }
}

#[derive(Default)]
pub struct FileState {
    pub is_live: bool,
    /// The time and the version of its last removal. Either is unknown if only a checkpoint tells of the removal.
    removed_at: Option<i64>,
    removed_in: Option<u64>,
}

/// Says which versions are kept.
#[derive(Clone, Copy)]
pub struct Window {
    /// What left the table before this time has expired.
    pub cutoff: i64,
    /// This version and all later ones are kept whatever their age.
    pub pinned: Option<u64>,
}

/// Returns the time at which a file was written. A store that gives none makes it young.
pub fn written_at(file: &Entry) -> i64 {
    Some(file.modified.as_millisecond()).filter(|time| *time > 0).unwrap_or(i64::MAX)
}

pub struct Versions {
    pub log: Location,
    pub listed: LogFiles,
    pub last_checkpoint: Option<LastCheckpoint>,
    /// The checkpoint that the replay began with.
    pub base: Option<Checkpoint>,
    pub protocol: Option<Protocol>,
    pub metadata: Option<Metadata>,
    pub files: HashMap<FileKey, FileState>,
    /// Each file of the change data feed comes with the time of its commit.
    pub change_data: Vec<(Box<str>, i64)>,
    live_files: u64,
    /// The commits from `first_read` up to, and without, `next` have been read.
    first_read: u64,
    next: u64,
    /// No commit before `first_read` is younger than this.
    first_time: i64,
    /// Whether that time is an in-commit timestamp, which unlike a file's time grows with every version.
    is_first_time_in_commit: bool,
    /// The newest file that was replayed. While it is unchanged, the log is the one that was read.
    anchor: Option<Arc<Entry>>,
}

impl Versions {
    pub async fn read(log: Location) -> Result<Self> {
        let mut versions = Self {
            log,
            listed: LogFiles::default(),
            last_checkpoint: None,
            base: None,
            protocol: None,
            metadata: None,
            files: HashMap::new(),
            change_data: Vec::new(),
            live_files: 0,
            first_read: 0,
            next: 0,
            first_time: i64::MAX,
            is_first_time_in_commit: false,
            anchor: None,
        };
        versions.catch_up().await?;
        Ok(versions)
    }

    /// Lists the log, and replays what has not been replayed yet.
    pub async fn catch_up(&mut self) -> Result<()> {
        let commits = self.list().await?;
        if self.anchor.is_none()
            && let Some(base) = self.listed.checkpoint_for(u64::MAX).cloned()
        {
            self.start_from(base).await?;
        }
        let checksum = self.listed.all.iter().rfind(|file| file.role == Role::Checksum);
        let checksum = checksum.map(|file| (file.version, file.entry.clone()));
        let mut counted = self.base.as_ref().filter(|base| base.version + 1 == self.next).map(|base| base.version);
        let mut count = self.live_files;
        for round in log::rounds(&commits) {
            for (commit, changes) in round.iter().zip(log::read_commits(&self.log, round).await?) {
                let version = self.next;
                self.replay(commit, changes?);
                if checksum.as_ref().is_some_and(|(of_version, _)| *of_version == version) {
                    (counted, count) = (Some(version), self.live_files);
                }
            }
        }
        match checksum {
            Some((version, file)) if counted == Some(version) => self.check_checksum(&file, version, count).await,
            _ => Ok(()),
        }
    }

    /// Lists the log, and returns the commits that are left to replay.
    async fn list(&mut self) -> Result<Vec<Arc<Entry>>> {
        // This is read first, so the version that it names is in the listing.
        self.last_checkpoint = LastCheckpoint::read(&self.log).await?;
        let mut missing = 0;
        for _ in 0..LISTINGS {
            self.listed = LogFiles::list(&self.log).await?;
            let first = match &self.anchor {
                None => self.listed.checkpoint_for(u64::MAX).map_or(0, |base| base.version + 1),
                Some(anchor) if self.listed.all.iter().any(|file| is_same(&file.entry, anchor)) => self.next,
                Some(anchor) => {
                    return Err(Error::failed(format!(
                        "{} has been cleaned or made anew since {} was read; run again",
                        self.log.url(),
                        anchor.name
                    )));
                }
            };
            let latest = self.listed.latest().max(self.last_checkpoint.map(|last| last.version));
            match self.listed.commits_of(first..=latest.unwrap_or(0)) {
                Ok(commits) => return Ok(commits),
                Err(version) => missing = version,
            }
        }
        Err(missing_commit(&self.log, missing))
    }

    async fn start_from(&mut self, base: Checkpoint) -> Result<()> {
        let changes = log::read_checkpoint(&self.log, &base, COLUMNS, Changes::default()).await?;
        self.files.reserve(changes.added.len() + changes.removed.len());
        for (file, removed_at) in changes.removed {
            self.files.insert(file, FileState { removed_at, ..FileState::default() });
        }
        changes.added.into_iter().for_each(|file| self.add(file));
        self.protocol = changes.protocol;
        self.metadata = changes.metadata;
        self.next = base.version + 1;
        self.first_read = self.next;
        self.first_time = written_at(&base.parts[0]);
        self.anchor = Some(self.listed.commits.get(&base.version).unwrap_or(&base.parts[0]).clone());
        let last = self.last_checkpoint.filter(|last| last.version == base.version);
        self.check_count(LAST_CHECKPOINT, last.and_then(|last| last.num_of_add_files), base.version, self.live_files)?;
        self.base = Some(base);
        Ok(())
    }

    fn add(&mut self, file: FileKey) {
        let was_live = std::mem::replace(&mut self.files.entry(file).or_default().is_live, true);
        self.live_files += u64::from(!was_live);
    }

    fn note_removal(&mut self, file: FileKey, time: i64, version: u64) -> &mut FileState {
        let state = self.files.entry(file).or_default();
        state.removed_at = state.removed_at.max(Some(time));
        state.removed_in = state.removed_in.max(Some(version));
        state
    }

    /// Applies the next commit. A file that it both removes and adds stays.
    fn replay(&mut self, commit: &Arc<Entry>, changes: Changes) {
        let time = changes.in_commit_timestamp.unwrap_or(written_at(commit));
        for (file, removed_at) in changes.removed {
            let was_live = std::mem::take(&mut self.note_removal(file, removed_at.unwrap_or(time), self.next).is_live);
            self.live_files -= u64::from(was_live);
        }
        changes.added.into_iter().for_each(|file| self.add(file));
        self.change_data.extend(changes.change_data.into_iter().map(|path| (path, time)));
        self.protocol = changes.protocol.or(self.protocol.take());
        self.metadata = changes.metadata.or(self.metadata.take());
        self.anchor = Some(commit.clone());
        self.next += 1;
    }

    /// Fails if a file of the log counts more live files than were `found`, since the rest would be taken for orphans.
    fn check_count(&self, name: &str, stated: Option<i64>, version: u64, found: u64) -> Result<()> {
        let Some(stated) = stated.filter(|stated| u64::try_from(*stated).is_ok_and(|stated| stated > found)) else {
            return Ok(());
        };
        Err(Error::failed(format!(
            "{} counts {stated} live files in version {version}, and the log has {found}, so a commit or a checkpoint has lost some. Restore it; or, if the count is wrong, remove that file",
            self.log.store.url(&self.log.key(name))
        )))
    }

    async fn check_checksum(&self, file: &Entry, version: u64, found: u64) -> Result<()> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Checksum {
            num_files: i64,
        }
        let fetched = optional(self.log.store.read(Read::whole(self.log.key(&file.name))).await)?;
        let checksum = fetched.and_then(|fetched| serde_json::from_slice::<Checksum>(&fetched.bytes).ok());
        self.check_count(&file.name, checksum.map(|checksum| checksum.num_files), version, found)
    }

    pub fn is_kept(&self, state: &FileState, window: Window) -> bool {
        let removed_in = state.removed_in.unwrap_or(self.first_read.saturating_sub(1));
        state.is_live
            || state.removed_at.unwrap_or(self.first_time) >= window.cutoff
            || window.pinned.is_some_and(|pinned| removed_in > pinned)
    }

    /// Returns the oldest version whose commit was written at or after a time, going by the files' times.
    pub fn first_written_since(&self, time: i64) -> Option<u64> {
        self.listed.commits.iter().find(|(_, commit)| written_at(commit) >= time).map(|(version, _)| *version)
    }

    /// Returns the unread commits from the newest down to `oldest`, as far as the log has them without a gap.
    fn unread_commits(&self, oldest: u64) -> impl Iterator<Item = Arc<Entry>> {
        (oldest..self.first_read).rev().map_while(|version| self.listed.commits.get(&version).cloned())
    }

    /// Reads the commits of the window that lie before the checkpoint.
    pub async fn read_window(&mut self, window: Window) -> Result<()> {
        let first_young = self.first_written_since(window.cutoff);
        while let Some(newest) = self.first_read.checked_sub(1) {
            let is_past_cutoff = self.first_time < window.cutoff
                && (self.is_first_time_in_commit || first_young.is_none_or(|version| version > newest));
            // One older commit is read too, since only its time shows that the window ends there.
            let by_time = (!is_past_cutoff).then(|| first_young.map_or(newest, |version| version.saturating_sub(1)));
            let by_pin = window.pinned.filter(|pinned| *pinned < newest).map(|pinned| pinned + 1);
            let Some(oldest) = by_time.into_iter().chain(by_pin).min() else { break };
            let commits = Vec::from_iter(self.unread_commits(oldest.min(newest)));
            let Some(&round) = log::rounds(&commits).first() else { return self.check_start(newest, window) };
            self.read_older(round).await?.map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    /// Checks that the log begins after a `missing` commit, and has no version before it that may be kept.
    fn check_start(&self, missing: u64, window: Window) -> Result<()> {
        let has_commit_before = self.listed.commits.range(..missing).next().is_some();
        let checkpoint = self.listed.checkpoints.range(..missing).next_back().map(|(_, checkpoint)| checkpoint);
        let is_gap = match checkpoint {
            Some(checkpoint) => has_commit_before || written_at(&checkpoint.parts[0]) >= window.cutoff,
            None => self.listed.commits.contains_key(&0),
        };
        if is_gap { Err(missing_commit(&self.log, missing)) } else { Ok(()) }
    }

    pub fn has_unread_commits(&self) -> bool {
        self.unread_commits(0).next().is_some()
    }

    /// Reads some of the commits before the window. No kept version needs them, so one that is damaged ends this.
    pub async fn read_expired(&mut self) -> Result<()> {
        let mut bytes = 0;
        let commits = self.unread_commits(self.first_read.saturating_sub(OPTIONAL_COMMITS));
        let commits = Vec::from_iter(commits.take_while(|commit| {
            bytes += commit.size;
            bytes <= OPTIONAL_BYTES
        }));
        for round in log::rounds(&commits) {
            match self.read_older(round).await? {
                Some(error) if error.is_stale() || error.is(Kind::Corrupt) || error.is(Kind::Archived) => break,
                Some(error) => return Err(error),
                None => {}
            }
        }
        Ok(())
    }

    /// Takes in the commits just before `first_read`, newest first. Returns the error of the first that is unreadable.
    async fn read_older(&mut self, commits: &[Arc<Entry>]) -> Result<Option<Error>> {
        let mut unknown = Vec::new();
        let mut unreadable = None;
        for (commit, changes) in commits.iter().zip(log::read_commits::<Changes>(&self.log, commits).await?) {
            let Ok(changes) = changes.map_err(|error| unreadable = Some(error)) else { break };
            let time = changes.in_commit_timestamp.unwrap_or(written_at(commit));
            self.first_read -= 1;
            self.first_time = time;
            self.is_first_time_in_commit = changes.in_commit_timestamp.is_some();
            for (file, removed_at) in changes.removed {
                self.note_removal(file, removed_at.unwrap_or(time), self.first_read);
            }
            self.change_data.extend(changes.change_data.into_iter().map(|path| (path, time)));
            unknown.extend(changes.added.into_iter().filter(|file| !self.files.contains_key(file)));
        }
        self.check_none_lost(&unknown)?;
        Ok(unreadable)
    }

    /// Fails if a commit has added a file that no later one removes, and that the checkpoint lacks in any spelling.
    fn check_none_lost(&self, unknown: &[FileKey]) -> Result<()> {
        let Some(base) = self.base.as_ref().filter(|_| !unknown.is_empty()) else { return Ok(()) };
        let known: HashSet<_> = self.files.keys().map(|file| decoded(&file.path)).collect();
        let Some(lost) = unknown.iter().find(|file| !known.contains(&decoded(&file.path))) else { return Ok(()) };
        Err(Error::failed(format!(
            "the checkpoint {} lacks {}, which a commit has added and none has removed. Readers miss its rows; remove that checkpoint if the commits before it are whole",
            self.log.store.url(&self.log.key(&base.parts[0].name)),
            lost.path
        )))
    }
}

fn is_same(a: &Entry, b: &Entry) -> bool {
    (&a.name, a.size, &a.identity) == (&b.name, b.size, &b.identity)
}
