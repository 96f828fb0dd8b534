//! Says which files the versions of a Delta table need, for a vacuum.
//!
//! Delta commits no expiry. A data file is dead once every removal of it is older than the retention, and the log is
//! cleaned by a retention of its own.

mod cleanup;
mod versions;

use std::time::Duration;

use async_trait::async_trait;
use lakepress_core::error::{Error, Result};

use super::properties::{self, FILE_RETENTION};
use super::{check_folder, check_properties, decoded, is_absolute, name_of_table, vector};
use crate::model::upkeep::{Expiry, FileKind};
use crate::store::Location;
use crate::table::history::tree::{self, Place, Tree};
use crate::table::history::{FilePath, History, HistoryInfo, Need, Retention, Visit};
use crate::table::owners::DELTA_LOG;
use crate::table::snapshot::Format;
use cleanup::{Cleanup, LogRules};
use versions::{Versions, Window};

const CHANGE_DATA: &str = "_change_data/";

pub struct DeltaHistory {
    info: HistoryInfo,
    table_id: String,
    versions: Versions,
    cleanup: Cleanup,
}

/// What the table's protocol and metadata say to a vacuum.
struct Rules {
    table_id: String,
    retention: Duration,
    log: LogRules,
}

impl Rules {
    /// Fails if the table must not be vacuumed.
    fn of(url: &str, versions: &Versions) -> Result<Self> {
        let Some((protocol, metadata)) = versions.protocol.as_ref().zip(versions.metadata.as_ref()) else {
            return Err(Error::failed(format!(
                "the log of {url} has no protocol or no metadata; check that a Delta reader opens it"
            )));
        };
        protocol.check(url)?;
        let properties = metadata.properties();
        check_properties(url, &properties)?;
        let protected_before = properties.get("delta.requireCheckpointProtectionBeforeVersion");
        let protected_before = protected_before.filter(|_| protocol.has_feature("checkpointProtection"));
        let log = LogRules {
            is_enabled: properties::flag(&properties, "delta.enableExpiredLogCleanup").unwrap_or(true),
            retention: properties::log_retention(url, &properties)?,
            protected_before: protected_before.map_or(0, |version| version.trim().parse().unwrap_or(u64::MAX)),
            has_in_commit_timestamps: protocol.has_feature("inCommitTimestamp"),
        };
        Ok(Self { table_id: metadata.id.clone(), retention: properties::file_retention(url, &properties)?, log })
    }
}

/// Decodes a path of the log, and visits it.
fn visit_escaped(path: &str, need: Need, visit: Visit<'_>) {
    let text = decoded(path);
    visit(if is_absolute(path) { FilePath::Absolute(&text) } else { FilePath::Relative(&text) }, need);
}

impl DeltaHistory {
    pub async fn open(root: &Location) -> Result<Self> {
        let url = root.url();
        let versions = Versions::read(root.at(root.key(DELTA_LOG))).await?;
        let Rules { table_id, retention, log } = Rules::of(&url, &versions)?;
        check_folder(root).await?;
        let info = HistoryInfo {
            format: Format::Delta,
            url,
            name: name_of_table(root).to_owned(),
            root: root.clone(),
            retention,
            retention_property: FILE_RETENTION,
            retains_orphans: true,
        };
        Ok(Self { info, table_id, versions, cleanup: Cleanup::new(log) })
    }

    fn window(&self, retention: &Retention) -> Window {
        Window {
            cutoff: retention.cutoff(retention.age.unwrap_or(self.info.retention)),
            pinned: retention.pinned.iter().filter_map(|snapshot| snapshot.version.parse().ok()).min(),
        }
    }

    /// Names the data files, the files of deletion vectors and the change data of every version that has been read.
    fn trace_data(&self, window: Window, visit: Visit<'_>) -> Result<()> {
        for (file, state) in &self.versions.files {
            let need = |kind| match self.versions.is_kept(state, window) {
                true if state.is_live => Need::Live,
                true => Need::Kept,
                false => Need::Expired(kind),
            };
            visit_escaped(&file.path, need(FileKind::Data), visit);
            let Some(vector) = &file.vector else { continue };
            let storage = vector.storage_type.as_deref().unwrap_or_default();
            match vector.path_or_inline_dv.as_deref().and_then(|text| vector::file_path(storage, text)) {
                Some(path) => visit_escaped(&path, need(FileKind::Delete), visit),
                None if storage == "i" || matches!(need(FileKind::Delete), Need::Expired(_)) => {}
                None => {
                    return Err(Error::failed(format!(
                        "the deletion vector of {} in {} is stored in no known way, so its file could be taken for an orphan. Use the VACUUM of the engine that wrote it",
                        file.path, self.info.url
                    )));
                }
            }
        }
        for (path, time) in &self.versions.change_data {
            let need = if *time >= window.cutoff { Need::Kept } else { Need::Expired(FileKind::ChangeData) };
            visit_escaped(path, need, visit);
        }
        Ok(())
    }

    /// Whether the listing has a file that may be an orphan, as far as the commits that have been read can tell.
    fn has_unnamed_file(&self, window: Window, tree: &Tree) -> Result<bool> {
        let mut is_named = vec![false; tree.files.len()];
        self.trace_data(window, &mut |path, _| {
            if let Place::Listed(index) = tree.find(path) {
                is_named[index] = true;
            }
        })?;
        let mut unnamed = tree.files.iter().zip(is_named).filter(|(_, is_named)| !is_named);
        Ok(unnamed.any(|(file, _)| !self.is_hidden(&file.name) && !file.name.ends_with(".tmp")))
    }
}

#[async_trait(?Send)]
impl History for DeltaHistory {
    fn info(&self) -> &HistoryInfo {
        &self.info
    }

    async fn load(&mut self) -> Result<()> {
        self.versions.catch_up().await?;
        let url = &self.info.url;
        let rules = Rules::of(url, &self.versions)?;
        if rules.table_id != self.table_id {
            return Err(Error::failed(format!("{url} has been replaced by another table meanwhile; run again")));
        }
        if (rules.retention, rules.log) != (self.info.retention, self.cleanup.rules) {
            return Err(Error::failed(format!("the retention of {url} has been changed meanwhile; run again")));
        }
        self.cleanup.read_sidecar_names(&self.versions).await
    }

    async fn trace(&mut self, retention: &Retention, tree: &Tree, visit: Visit<'_>) -> Result<Expiry> {
        let window = self.window(retention);
        self.versions.read_window(window).await?;
        if self.versions.has_unread_commits() && self.has_unnamed_file(window, tree)? {
            self.versions.read_expired().await?;
        }
        // A tombstone can name anything, even a file of the log, and no engine's vacuum deletes a hidden file.
        let is_hidden = |path: FilePath<'_>| match tree.find(path) {
            Place::Listed(index) => self.is_hidden(&tree.files[index].name),
            Place::Missing | Place::Outside => false,
        };
        self.trace_data(window, &mut |path, need| {
            if !(matches!(need, Need::Expired(_)) && is_hidden(path)) {
                visit(path, need);
            }
        })?;

        let log_cutoff = window.cutoff.min(retention.cutoff(self.cleanup.rules.retention));
        let notice = self.cleanup.plan(&self.versions, tree, log_cutoff, window.pinned).await?;
        let has_expired = self.cleanup.has_expired(&self.versions, window.pinned);
        for file in self.versions.listed.all.iter().filter(|file| has_expired(file)) {
            visit(FilePath::Relative(&format!("{DELTA_LOG}{}", file.entry.name)), Need::Expired(FileKind::Log));
        }
        for path in &self.cleanup.unnamed_sidecars {
            visit(FilePath::Relative(&format!("{DELTA_LOG}{path}")), Need::Unreferenced(FileKind::Log));
        }
        Ok(Expiry { notices: Vec::from_iter(notice), ..self.cleanup.expiry(&self.versions, window.pinned) })
    }

    fn has_never_had_files(&self) -> bool {
        self.versions.files.is_empty() && self.versions.base.is_none()
    }

    async fn expire(&mut self, retention: &Retention) -> Result<Expiry> {
        let window = self.window(retention);
        // A plan may have been made since the trace, on a version whose commits have not been read.
        self.versions.read_window(window).await?;
        Ok(self.cleanup.expiry(&self.versions, window.pinned))
    }

    fn trace_kept(&self, retention: &Retention, visit: &mut dyn FnMut(FilePath<'_>)) -> Result<()> {
        let window = self.window(retention);
        self.trace_data(window, &mut |path, need| {
            if matches!(need, Need::Live | Need::Kept) {
                visit(path);
            }
        })?;
        let has_expired = self.cleanup.has_expired(&self.versions, window.pinned);
        let kept = self.versions.listed.all.iter().filter(|file| !has_expired(file)).map(|file| &file.entry.name);
        for path in kept.chain(self.cleanup.kept_sidecars(&self.versions, window.pinned)) {
            visit(FilePath::Relative(&format!("{DELTA_LOG}{path}")));
        }
        Ok(())
    }

    fn is_hidden(&self, path: &str) -> bool {
        tree::is_hidden(path.strip_prefix(CHANGE_DATA).unwrap_or(path))
    }
}
