//! Decides which files of the log have expired, by the protocol's rules for metadata cleanup.
//!
//! The *floor* is the checkpoint with which the log will begin. It stays, with its commit and all that is newer.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use hashbrown::HashSet;
use lakepress_core::error::Result;

use super::versions::{COLUMNS, Changes, Versions};
use crate::model::upkeep::Expiry;
use crate::table::delta::log;
use crate::table::delta::log::files::{Checkpoint, LAST_CHECKPOINT, LogFile, Role, SIDECARS};
use crate::table::history::tree::Tree;
use crate::table::owners::DELTA_LOG;

const CHECKPOINTS_AT_ONCE: usize = 16;

/// What the table asks of whoever cleans its log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LogRules {
    pub is_enabled: bool,
    pub retention: Duration,
    /// The versions before this one are cleaned all together or not at all, as `checkpointProtection` asks.
    pub protected_before: u64,
    pub has_in_commit_timestamps: bool,
}

pub struct Cleanup {
    pub rules: LogRules,
    floor: Option<Checkpoint>,
    /// The listed sidecars that no kept checkpoint named, by their paths from the log's folder.
    pub unnamed_sidecars: Vec<String>,
    /// The sidecars of each checkpoint that has been looked at, by its file's name.
    sidecars: BTreeMap<String, Vec<String>>,
}

impl Cleanup {
    pub fn new(rules: LogRules) -> Self {
        Self { rules, floor: None, unnamed_sidecars: Vec::new(), sidecars: BTreeMap::new() }
    }

    /// Chooses the floor among the versions from before `cutoff`, and finds the sidecars that nothing kept names.
    /// Returns the reason, if the user should know why more of the log stays.
    pub async fn plan(
        &mut self,
        versions: &Versions,
        tree: &Tree,
        cutoff: i64,
        pinned: Option<u64>,
    ) -> Result<Option<String>> {
        self.floor = None;
        self.unnamed_sidecars.clear();
        if !self.rules.is_enabled {
            return Ok(None);
        }
        let notice = self.choose_floor(versions, cutoff, pinned).await?;
        if let Some(floor) = self.floor.as_ref().filter(|floor| versions.base.as_ref() != Some(floor)) {
            log::read_checkpoint(&versions.log, floor, COLUMNS, ()).await?;
        }

        let listed = tree.below(&format!("{DELTA_LOG}{SIDECARS}")).iter().map(|file| &file.name[DELTA_LOG.len()..]);
        let is_sidecar = |path: &&str| path.ends_with(".parquet") && !path[SIDECARS.len()..].contains('/');
        self.unnamed_sidecars = listed.filter(is_sidecar).map(str::to_owned).collect();
        self.read_sidecar_names(versions).await?;
        let named: HashSet<String> = self.kept_sidecars(versions, pinned).into_iter().cloned().collect();
        self.unnamed_sidecars.retain(|path| !named.contains(path));
        Ok(notice)
    }

    async fn choose_floor(&mut self, versions: &Versions, cutoff: i64, pinned: Option<u64>) -> Result<Option<String>> {
        let listed = &versions.listed;
        let oldest = listed.all.first().map_or(0, |file| file.version);
        let is_candidate =
            |checkpoint: &&Checkpoint| checkpoint.version > oldest && listed.commits.contains_key(&checkpoint.version);
        let mut candidates = Vec::from_iter(listed.checkpoints.values().filter(is_candidate));
        candidates.truncate(self.count_expired(versions, &candidates, cutoff).await?);
        candidates.retain(|checkpoint| pinned.is_none_or(|pinned| checkpoint.version <= pinned));
        if candidates.is_empty() {
            return Ok(None);
        }
        let url = versions.log.url();
        // Trino starts at the checkpoint that this file names, and with no such file at version 0.
        let Some(last) = versions.last_checkpoint else {
            return Ok(Some(format!(
                "{url} is not cleaned, since it has no readable {LAST_CHECKPOINT}, and some readers then start at version 0. The next checkpoint will write one"
            )));
        };
        let Some(floor) = candidates.into_iter().rfind(|checkpoint| checkpoint.version <= last.version) else {
            return Ok(None);
        };
        let protected_before = self.rules.protected_before;
        if floor.version < protected_before {
            return Ok(Some(format!(
                "{url} is not cleaned until every version before {protected_before} has expired, as its feature checkpointProtection asks"
            )));
        }
        self.floor = Some(floor.clone());
        Ok(None)
    }

    /// Returns how many of the checkpoints, oldest first, are of versions that were committed before `cutoff`.
    async fn count_expired(&self, versions: &Versions, checkpoints: &[&Checkpoint], cutoff: i64) -> Result<usize> {
        let first_young = versions.first_written_since(cutoff).unwrap_or(u64::MAX);
        let (mut low, mut high) = (0, checkpoints.len());
        while low < high {
            let middle = (low + high) / 2;
            let version = checkpoints[middle].version;
            let mut time = None;
            if self.rules.has_in_commit_timestamps {
                let commit = [versions.listed.commits[&version].clone()];
                let changes = log::read_commits::<Changes>(&versions.log, &commit).await?.pop().transpose()?;
                time = changes.and_then(|changes| changes.in_commit_timestamp);
            }
            if time.map_or(version < first_young, |time| time < cutoff) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Ok(low)
    }

    /// Reads which sidecars each kept checkpoint names, if any sidecar may be deleted. A new checkpoint may name an
    /// old sidecar.
    pub async fn read_sidecar_names(&mut self, versions: &Versions) -> Result<()> {
        if self.unnamed_sidecars.is_empty() {
            return Ok(());
        }
        let unread = self.kept_checkpoints(versions, None).filter(|file| !self.sidecars.contains_key(&file.entry.name));
        for files in Vec::from_iter(unread.map(|file| file.entry.clone())).chunks(CHECKPOINTS_AT_ONCE) {
            let named = join_all(files.iter().map(|file| log::sidecars_of(&versions.log, file))).await;
            for (file, sidecars) in files.iter().zip(named) {
                self.sidecars.insert(file.name.clone(), sidecars?);
            }
        }
        Ok(())
    }

    /// Returns the test for a file of the log as it was last listed. Nothing has expired if the floor no longer holds.
    pub fn has_expired(&self, versions: &Versions, pinned: Option<u64>) -> impl Fn(&LogFile) -> bool + use<> {
        let listed = &versions.listed;
        let still_holds = |floor: &&Checkpoint| {
            floor.parts.iter().all(|part| listed.all.iter().any(|file| file.entry.name == part.name))
                && versions.last_checkpoint.is_some_and(|last| last.version >= floor.version)
                && pinned.is_none_or(|pinned| pinned >= floor.version)
        };
        let floor = self.floor.as_ref().filter(still_holds).map(|floor| floor.version);
        // A protected checkpoint must outlast the protected commits, and a store deletes a batch in any order.
        let protected_before = self.rules.protected_before;
        let has_protected_commits = listed.commits.range(..protected_before).next().is_some();
        move |file| {
            floor.is_some_and(|floor| match file.role {
                Role::Compaction { .. } => file.version <= floor,
                Role::Checkpoint | Role::CheckpointPart { .. } if file.version < protected_before => {
                    !has_protected_commits
                }
                _ => file.version < floor,
            })
        }
    }

    /// Returns the kept files that can name sidecars.
    fn kept_checkpoints<'a>(
        &self,
        versions: &'a Versions,
        pinned: Option<u64>,
    ) -> impl Iterator<Item = &'a LogFile> + use<'a> {
        let has_expired = self.has_expired(versions, pinned);
        let is_kept = move |file: &&LogFile| file.role == Role::Checkpoint && file.entry.size > 0 && !has_expired(file);
        versions.listed.all.iter().filter(is_kept)
    }

    /// Returns the sidecars that kept checkpoints name. One that has not been read may name any.
    pub fn kept_sidecars(&self, versions: &Versions, pinned: Option<u64>) -> Vec<&String> {
        let named = self.kept_checkpoints(versions, pinned).map(|file| self.sidecars.get(&file.entry.name));
        match named.collect::<Option<Vec<_>>>() {
            Some(named) => named.into_iter().flatten().collect(),
            None => self.unnamed_sidecars.iter().collect(),
        }
    }

    pub fn expiry(&self, versions: &Versions, pinned: Option<u64>) -> Expiry {
        let has_expired = self.has_expired(versions, pinned);
        let commits = versions.listed.all.iter().filter(|file| file.role == Role::Commit);
        let versions_expired = commits.filter(|file| has_expired(file)).count() as u64;
        // A log that is only a checkpoint has one version.
        let versions_kept = (versions.listed.commits.len() as u64 - versions_expired).max(1);
        Expiry { versions_expired, versions_kept, ..Expiry::default() }
    }
}
