//! Decides which files of a table may be deleted, and proves it again once the expiry is committed.
//!
//! The order is what makes this safe:
//! 1. The history is loaded, and then the folder is listed, so every file that the history needs must be in the listing.
//! 2. Each listed file is marked by who needs it. What is left over, and old enough, is due.
//! 3. The expiry is committed. After an error or an unclear answer, nothing is deleted.
//! 4. The table and its plans are loaded again, and whatever they need is no longer due. No file becomes due after step 2.

use std::time::Duration;

use bytes::Bytes;
use hashbrown::HashSet;
use jiff::Timestamp;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::Entry;
use lakepress_core::text;

use super::open_plans::OpenPlans;
use super::tree::{self, Place, Tree};
use super::{FilePath, History, HistoryInfo, Need, Retention, sharing};
use crate::config::filter::Filter;
use crate::config::vacuum::{DEFAULT_ORPHAN_AGE, VacuumSettings};
use crate::model::upkeep::{Amount, Expiry, FileKind, Vacuumed};
use crate::store::object::{ObjectRef, name_of};
use crate::store::{STATE_FOLDER, split_key};
use crate::table::state::State;

/// Our own clock is used while it is no more than this ahead of the store's, whose times may be rounded.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(60);

/// What the history says of a listed file. Of several marks, the one that comes last in this list counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Mark {
    Unnamed,
    Unreferenced(FileKind),
    Dead(FileKind),
    Kept,
    Live,
}

/// The names of needed files that the listing does not show under their paths. A symbolic link, a mount or another name
/// of the bucket may lead to them, so no file with such a name is deleted.
#[derive(Default)]
struct NamesElsewhere(HashSet<String>);

fn text_of(path: FilePath<'_>) -> &str {
    let (FilePath::Relative(text) | FilePath::Absolute(text)) = path;
    text
}

impl NamesElsewhere {
    fn add(&mut self, path: FilePath<'_>) {
        self.0.get_or_insert_with(name_of(text_of(path)), str::to_owned);
    }

    fn has(&self, entry: &Entry) -> bool {
        self.0.contains(name_of(&entry.name))
    }
}

/// The result of tracing the history through the listing.
struct Marks {
    of_files: Vec<Mark>,
    elsewhere: NamesElsewhere,
    /// The first live file that the listing lacks.
    missing: Option<String>,
    has_dead_files_outside: bool,
}

impl Marks {
    fn add(&mut self, tree: &Tree, path: FilePath<'_>, need: Need) {
        let mark = match need {
            Need::Live => Mark::Live,
            Need::Kept => Mark::Kept,
            Need::Expired(kind) => Mark::Dead(kind),
            Need::Unreferenced(kind) => Mark::Unreferenced(kind),
        };
        match (tree.find(path), mark) {
            (Place::Listed(index), _) => self.of_files[index] = mark.max(self.of_files[index]),
            (Place::Missing, _) if need == Need::Live => drop(self.missing.get_or_insert_with(|| text_of(path).into())),
            (_, Mark::Kept | Mark::Live) => self.elsewhere.add(path),
            (Place::Outside, Mark::Dead(_)) => self.has_dead_files_outside = true,
            _ => {}
        }
    }
}

/// The files of one table that are due for deletion.
pub struct Garbage {
    history: Box<dyn History>,
    state: State,
    retention: Retention,
    tree: Tree,
    /// For each listed file, this has its kind if it is due.
    due: Vec<Option<FileKind>>,
    /// This describes the vacuum, with no file counted yet.
    outline: Vacuumed,
}

/// Lists the table's folder, and returns the time by which ages are judged. A clock that is ahead would make young files
/// look old, so a real run reads the store's from a file that it writes.
async fn list(info: &HistoryInfo, state: &State, may_write: bool) -> Result<(Tree, Timestamp)> {
    let root = &info.root;
    let own_time = state.actor.machine.now();
    if !may_write {
        return Ok((Tree::list(root).await?, own_time));
    }
    let name = format!("lakepress-{}.tmp", state.actor.token);
    let probe = ObjectRef { store: root.store.clone(), key: root.key(&name) };
    probe.write(Bytes::new()).await.map_err(|error| error.within("the store's clock is read from a new file"))?;
    let tree = Tree::list(root).await;
    // This also shows, before any version expires, that files may be deleted.
    root.store.remove(vec![probe.key]).await?;
    let tree = tree?;
    let Some(index) = tree.index_of(&name) else {
        return Err(Error::failed(format!(
            "the listing of {} lacks a file that was just written, so it cannot be trusted; nothing was deleted",
            root.url()
        )));
    };
    let store_time = tree.files[index].modified;
    let is_ahead = store_time.checked_add(CLOCK_TOLERANCE).is_ok_and(|latest| own_time > latest);
    Ok((tree, if is_ahead { store_time } else { own_time }))
}

fn orphan_age(info: &HistoryInfo, settings: &VacuumSettings) -> Duration {
    let retention = info.retention.max(settings.retain.unwrap_or_default());
    let default = if info.retains_orphans { retention.max(DEFAULT_ORPHAN_AGE) } else { DEFAULT_ORPHAN_AGE };
    settings.orphan_age.unwrap_or(default)
}

/// Returns the name of the file that a Hadoop checksum file, such as `.part-0.parquet.crc`, belongs to.
fn checksummed(path: &str) -> Option<String> {
    let (folder, name) = split_key(path);
    Some(format!("{folder}{}", name.strip_prefix('.')?.strip_suffix(".crc")?))
}

impl Garbage {
    /// Finds what is due, and not excluded by the filter. It changes nothing in the table, and writes nothing at all unless it `may_write`.
    pub async fn find(
        mut history: Box<dyn History>,
        state: State,
        settings: &VacuumSettings,
        filter: &Filter,
        may_write: bool,
    ) -> Result<Self> {
        let info = history.info().clone();
        settings.check()?;
        settings.check_retention(&info.url, info.retention, info.retention_property)?;
        sharing::check_above(&info).await?;
        history.load().await?;
        let (tree, now) = list(&info, &state, may_write).await?;
        sharing::check_below(&info, &tree)?;
        let plans = OpenPlans::read(&state, now).await?;
        let retention = Retention {
            now,
            age: settings.retain,
            pinned: plans.snapshots.clone(),
            retired_writers: settings.retired_writers.clone(),
        };

        let mut marks = Marks {
            of_files: vec![Mark::Unnamed; tree.files.len()],
            elsewhere: NamesElsewhere::default(),
            missing: None,
            has_dead_files_outside: false,
        };
        let mut expiry = history.trace(&retention, &tree, &mut |path, need| marks.add(&tree, path, need)).await?;
        if let Some(path) = &marks.missing {
            return Err(Error::failed(format!(
                "{} needs {path}, which the listing of {} does not have, so nothing was deleted. Restore the file, or take it out of the table",
                info.url,
                info.root.url()
            )));
        }
        if marks.has_dead_files_outside {
            expiry.notices.push(format!(
                "expired versions of {} name files outside its folder, {}; those are never deleted",
                info.url,
                info.root.url()
            ));
        }

        let mut held = Amount::default();
        for (entry, mark) in tree.files.iter().zip(&marks.of_files) {
            if *mark == Mark::Kept && !history.is_hidden(&entry.name) {
                held += Amount::of_file(entry.size);
            }
        }
        let orphan_age = orphan_age(&info, settings);
        let outline = Vacuumed {
            format: info.format.names().format,
            version_noun: info.format.names().commit,
            dry_run: !may_write,
            retain_seconds: settings.retain.unwrap_or(info.retention).as_secs(),
            orphan_age_seconds: orphan_age.as_secs(),
            expiry,
            deleted: Amount::default(),
            kinds: Default::default(),
            backlog_files: 0,
            backlog_bytes: 0,
            held,
        };
        let mut garbage = Self { history, state, retention, tree, due: Vec::new(), outline };
        garbage.decide(&marks, &plans, orphan_age, filter);
        for (index, kind) in garbage.due() {
            tracing::debug!(kind = kind.name(), path = garbage.tree.files[index].name, "due for deletion");
        }
        tracing::info!(
            table = info.url,
            listed = garbage.tree.files.len(),
            due = garbage.due().count(),
            orphan_age = text::duration(orphan_age),
            "traced the history"
        );
        Ok(garbage)
    }

    fn decide(&mut self, marks: &Marks, plans: &OpenPlans, orphan_age: Duration, filter: &Filter) {
        let root = self.history.info().root.url();
        let is_excluded = |name: &str| {
            let ends = name.match_indices('/').map(|(end, _)| end).chain([name.len()]);
            !filter.exclude.is_empty()
                && ends.into_iter().any(|end| filter.excludes(&format!("{root}/{}", &name[..end])))
        };
        let cutoff = self.retention.cutoff(orphan_age);
        // A store that gives no time would make every file look old.
        let is_old = |entry: &Entry| (1..cutoff).contains(&entry.modified.as_millisecond());
        let is_orphan = |entry: &Entry, path: &str| {
            is_old(entry) && !self.history.is_hidden(path) && !plans.may_commit(name_of(path))
        };
        let kind_of = |(entry, mark): (&Entry, &Mark)| {
            let kind = match *mark {
                Mark::Kept | Mark::Live => return None,
                Mark::Dead(kind) => kind,
                Mark::Unreferenced(kind) if is_old(entry) => kind,
                Mark::Unnamed if is_orphan(entry, &entry.name) => FileKind::Orphan,
                Mark::Unreferenced(_) | Mark::Unnamed => return None,
            };
            let is_spared = marks.elsewhere.has(entry)
                || plans.has_written(name_of(&entry.name))
                || is_excluded(&entry.name)
                || !tree::is_normal(&entry.name)
                || entry.name.split('/').any(|folder| folder == STATE_FOLDER);
            (!is_spared).then_some(kind)
        };
        let mut due = Vec::from_iter(self.tree.files.iter().zip(&marks.of_files).map(kind_of));
        for (index, entry) in self.tree.files.iter().enumerate() {
            let Some(path) = checksummed(&entry.name).filter(|_| marks.of_files[index] == Mark::Unnamed) else {
                continue;
            };
            if self
                .tree
                .index_of(&path)
                .map_or_else(|| is_orphan(entry, &path) && !is_excluded(&path), |file| due[file].is_some())
            {
                due[index] = Some(FileKind::Checksum);
            }
        }
        if self.history.has_never_had_files() && due.contains(&Some(FileKind::Orphan)) {
            due.fill(None);
            self.outline.expiry.notices.push(format!(
                "{} has never had a data file, and may be about to take in those in its folder, so none is taken for an orphan",
                self.history.info().url
            ));
        }
        self.due = due;
    }

    pub fn info(&self) -> &HistoryInfo {
        self.history.info()
    }

    /// Returns the index and the kind of each file that is due, in the order of their names.
    pub fn due(&self) -> impl Iterator<Item = (usize, FileKind)> {
        self.due.iter().enumerate().filter_map(|(index, kind)| Some((index, (*kind)?)))
    }

    /// Returns a listed file, if it is still due.
    pub fn file_if_due(&self, index: usize) -> Option<&Entry> {
        self.due[index].map(|_| &self.tree.files[index])
    }

    /// Describes the vacuum, with no file counted.
    pub fn outline(&self) -> Vacuumed {
        self.outline.clone()
    }

    /// Describes the vacuum as it would be if all that is due were deleted.
    pub fn preview(&self) -> Vacuumed {
        let mut preview = self.outline();
        self.due().for_each(|(index, kind)| preview.add(kind, Amount::of_file(self.tree.files[index].size)));
        preview
    }

    /// Commits the expiry. No file may be deleted unless this and then [`Self::prove`] have succeeded.
    pub async fn expire(&mut self) -> Result<()> {
        // Until the commit is certain, every version counts as kept.
        let shown = &mut self.outline.expiry;
        shown.versions_kept += std::mem::take(&mut shown.versions_expired);
        shown.refs_expired.clear();
        self.retention.pinned = OpenPlans::read(&self.state, self.retention.now).await?.snapshots;
        let expiry = self.history.expire(&self.retention).await?;
        *shown = Expiry { notices: std::mem::take(&mut shown.notices), ..expiry };
        Ok(())
    }

    /// Loads the table and its plans again, and spares every file that they need now.
    pub async fn prove(&mut self) -> Result<()> {
        let plans = OpenPlans::read(&self.state, self.retention.now).await?;
        self.retention.pinned.clone_from(&plans.snapshots);
        self.history.load().await?;
        let Self { history, tree, due, .. } = self;
        let mut elsewhere = NamesElsewhere::default();
        history.trace_kept(&self.retention, &mut |path| match tree.find(path) {
            Place::Listed(index) => due[index] = None,
            Place::Missing | Place::Outside => elsewhere.add(path),
        })?;
        for (entry, kind) in tree.files.iter().zip(due.iter_mut()).filter(|(_, kind)| kind.is_some()) {
            if elsewhere.has(entry) || plans.has_written(name_of(&entry.name)) {
                *kind = None;
            }
        }
        for (index, entry) in tree.files.iter().enumerate() {
            let file = || tree.index_of(&checksummed(&entry.name)?);
            if due[index] == Some(FileKind::Checksum) && file().is_some_and(|file| due[file].is_none()) {
                due[index] = None;
            }
        }
        Ok(())
    }
}
