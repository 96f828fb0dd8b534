//! The one commit that a run makes to a table with a log, and the records by which tasks hand their groups to it.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};
use lakepress_core::error::{Error, Kind, Result, optional};
use lakepress_core::schema::Schema;
use lakepress_core::stats::{ColumnStats, FileStats};
use lakepress_core::text;
use lakepress_rewrite::{FooterParser, RewriteOptions};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use super::index::FileIndex;
use super::{Change, CommitError, LogCommit, UpkeepTools};
use crate::model::run_id;
use crate::model::upkeep::Upkeep;
use crate::reader::FileReader;
use crate::runtime::rewriter::Rewriter;
use crate::runtime::session::Session;
use crate::store::Read;
use crate::store::object::{ObjectRef, name_of};
use crate::store::ranged::RangedFile;
use crate::table::state::encoding::{Base64, damaged};
use crate::table::transaction::{Commit, FileId, NewFile, OutputRecord, StagedGroup, StagedRecord, Transaction};

const LOOKS_AT_ONCE: usize = 16;

/// The data files that each position delete file was found to name, by its path.
pub type DeleteTargets = Mutex<HashMap<String, Vec<String>>>;

pub struct SnapshotCommit {
    session: Session,
    index: Arc<FileIndex>,
    reader: Arc<FileReader>,
    rewriter: Rewriter,
    pub targets: DeleteTargets,
    progress: Mutex<Progress>,
    /// Each file's id by its path in the log. Only a plan's `commit` needs this.
    ids: OnceLock<HashMap<String, FileId>>,
}

#[derive(Default)]
struct Progress {
    was_tried: bool,
    has_failed: bool,
    commit_ids: Vec<String>,
    upkeep: Vec<Upkeep>,
}

/// A vacuum with a short retention takes files that wait for their commit.
async fn missing_output(group: &StagedGroup) -> Result<Option<String>> {
    for NewFile { object, .. } in &group.outputs {
        if !object.store.exists(&object.key).await? {
            return Ok(Some(format!("{} was removed before it was committed, perhaps by a vacuum", object.url())));
        }
    }
    Ok(None)
}

impl SnapshotCommit {
    pub fn new(session: &Session, index: &Arc<FileIndex>, reader: &Arc<FileReader>, rewriter: Rewriter) -> Self {
        Self {
            session: session.clone(),
            index: index.clone(),
            reader: reader.clone(),
            rewriter,
            targets: Mutex::default(),
            progress: Mutex::default(),
            ids: OnceLock::new(),
        }
    }

    fn url(&self) -> &str {
        &self.index.log.snapshot().url
    }

    fn id_of(&self, path: &str) -> Result<FileId> {
        let log = &self.index.log;
        let by_path = || (0..log.snapshot().files.len()).map(|id| (log.path_of(id).to_owned(), id)).collect();
        self.ids.get_or_init(by_path).get(path).copied().ok_or_else(|| no_claim(path))
    }

    fn note_result(&self, committed: Option<&LogCommit>) {
        let mut progress = self.progress.lock();
        progress.was_tried = true;
        let Some(LogCommit { id, dropped_delete_files, .. }) = committed else { return };
        progress.commit_ids.push(id.clone());
        if *dropped_delete_files > 0 {
            let dropped = text::counted(*dropped_delete_files, "delete file");
            self.session.notice(format!("{dropped} that no data file needed left {}", self.url()));
        }
    }

    /// Reads a new file's statistics from its footer. Returns `None` if the file has another schema.
    async fn describe(&self, schema: &Arc<Schema>, object: &ObjectRef, size: u64) -> Result<Option<FileStats>> {
        let file = Arc::new(RangedFile::new(object.store.clone(), Read::whole(object.key.clone()), 0..size));
        let reader = self.reader.clone();
        let rewriter = self.rewriter.clone();
        let schema = schema.clone();
        let describe = move || {
            let metadata = reader.parser.metadata_of(&FooterParser::tail_of(&*file)?, size)?;
            if metadata.schema.fingerprint != schema.fingerprint {
                return Ok(None);
            }
            let options =
                RewriteOptions { key_value_metadata: &metadata.key_value_metadata, ..rewriter.for_schema(&schema) };
            lakepress_rewrite::describe(&options, &schema, file).map(Some)
        };
        spawn_blocking(describe).await?
    }
}

fn upkeep_warning(url: &str, error: &Error) -> String {
    let next_step = match error.kind {
        Kind::Denied => "Run with the right to write to the table, or with --dry-run",
        _ => "The next run tries again",
    };
    format!("the upkeep of the metadata of {url} was not finished: {error}. The table is whole. {next_step}")
}

fn no_claim(path: &str) -> Error {
    damaged(format!("it has no claim to {path}"))
}

#[async_trait(?Send)]
impl Transaction for SnapshotCommit {
    async fn commit(&self, groups: Vec<StagedGroup>, may_be_repeated: bool) -> Commit {
        let log = &self.index.log;
        let targets = &self.targets.lock().clone();
        if groups.is_empty() && log.spent_delete_files(targets) == 0 {
            return Commit::default();
        }
        let change =
            Change { run_id: self.session.run_id(), may_be_repeated, groups: &Vec::from_iter(&groups), targets };
        let mut conflicts = vec![None; groups.len()];
        let commit = async {
            conflicts = stream::iter(&groups).map(missing_output).buffered(LOOKS_AT_ONCE).try_collect().await?;
            log.commit(&change, &mut conflicts).await
        };
        let result = commit.await;
        self.note_result(result.as_ref().ok().and_then(Option::as_ref));
        let (failure, may_be_in_log) = match result {
            Ok(committed) => (None, committed.is_some_and(|committed| committed.was_there)),
            Err(CommitError { error, is_in_doubt: false }) => (Some(Error::failed(error.message)), false),
            Err(CommitError { error, is_in_doubt: true }) => {
                // No group is certain to have been left out.
                conflicts.fill(None);
                let doubt = "the commit may have happened all the same, so the new files stay. The table is whole either way, and its own vacuum takes them if they are not in it";
                (Some(Error::failed(format!("{error}; {doubt}"))), true)
            }
        };
        self.progress.lock().has_failed |= failure.is_some();
        let mut commit = Commit { failure, ..Commit::default() };
        for (group, conflict) in groups.into_iter().zip(conflicts) {
            let rejection = conflict.map(|reason| Error::new(Kind::Changed, reason)).or_else(|| commit.failure.clone());
            if rejection.is_some() && !may_be_in_log {
                commit.orphans.extend(group.outputs.into_iter().map(|output| output.object));
            }
            commit.rejections.push(rejection);
        }
        commit
    }

    fn was_tried(&self) -> bool {
        self.progress.lock().was_tried
    }

    fn commit_ids(&self) -> Vec<String> {
        self.progress.lock().commit_ids.clone()
    }

    async fn do_upkeep(&self) {
        // What has stopped a commit would stop the upkeep too, and the user has been told of it.
        if self.progress.lock().has_failed {
            return;
        }
        let tools = UpkeepTools { session: &self.session };
        match self.session.until_stopped(self.index.log.do_upkeep(&tools)).await {
            Ok(done) => self.progress.lock().upkeep.extend(done),
            Err(error) if error.is(Kind::Interrupted) => {}
            Err(error) => self.session.warn(upkeep_warning(self.url(), &error)),
        }
    }

    fn upkeep_done(&self) -> Vec<Upkeep> {
        self.progress.lock().upkeep.clone()
    }

    fn announce_plan(&self) {
        if let spent @ 1.. = self.index.log.spent_delete_files(&self.targets.lock()) {
            let spent = text::counted(spent, "delete file");
            self.session.notice(format!("{spent} that no data file needs will leave {}", self.url()));
        }
    }

    fn to_record(&self, StagedGroup { inputs, outputs, order }: StagedGroup) -> StagedRecord {
        let output = |NewFile { path, stats, .. }| OutputRecord { path, size: stats.size, rows: stats.rows };
        StagedRecord {
            inputs: inputs.into_iter().map(|input| self.index.log.path_of(input).to_owned()).collect(),
            schema: outputs.first().map(|output| Base64::of(&output.stats.schema.encoded)),
            outputs: outputs.into_iter().map(output).collect(),
            order,
        }
    }

    fn check_records(&self, records: &[&StagedRecord]) -> Result<()> {
        let mut claimed = HashSet::new();
        for record in records {
            if record.inputs.is_empty() {
                return Err(damaged("it has no files"));
            }
            for path in &record.inputs {
                if !claimed.insert(self.id_of(path)?) {
                    return Err(no_claim(path));
                }
            }
        }
        Ok(())
    }

    async fn restore(&self, record: StagedRecord) -> Result<StagedGroup> {
        let inputs = record.inputs.iter().map(|path| self.id_of(path)).collect::<Result<_>>()?;
        let schema = record.schema.map(|schema| schema.schema(&*self.index)).transpose()?;
        let mut outputs = Vec::new();
        for OutputRecord { path, size, rows } in record.outputs {
            let not_its_own = || damaged(format!("{path} is no file of its own"));
            if run_id::of_name(name_of(&path)) != Some(self.session.run_id()) {
                return Err(not_its_own());
            }
            let schema = schema.clone().ok_or_else(not_its_own)?;
            let object = self.index.log.locate(&path).await?;
            let stats = match optional(self.describe(&schema, &object, size).await)? {
                Some(stats) => stats.filter(|stats| stats.rows == rows).ok_or_else(not_its_own)?,
                // The commit finds it gone too, and leaves the group out.
                None => {
                    let columns = vec![ColumnStats::default(); schema.leaves.len()];
                    FileStats { schema, size, rows, split_offsets: Vec::new(), columns }
                }
            };
            outputs.push(NewFile { path, object, stats });
        }
        Ok(StagedGroup { inputs, outputs, order: record.order })
    }

    fn delete_targets(&self) -> BTreeMap<String, Vec<String>> {
        self.targets.lock().clone().into_iter().collect()
    }

    fn add_delete_targets(&self, targets: BTreeMap<String, Vec<String>>) {
        self.targets.lock().extend(targets);
    }
}
