//! The journal of a swap holds its records, and says where they and the swap's files lie. It is a stored format.

use std::collections::BTreeMap;

use jiff::Timestamp;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::{FileRef, Original, Protection};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{PlainPartition, PlainTable};
use crate::model::names::marker;
use crate::model::summary::Counts;
use crate::store::{Location, STATE_FOLDER, Slot};
use crate::table::state::record::{self, Record};

/// These are the numbers of the records. Each record is created only if absent, and never changed.
pub const INTENT: &str = "0";
pub const STAGED: &str = "1";
pub const COMMIT: &str = "2";
pub const END: &str = "3";
/// These come between the commit and the end, if the store refuses a delete for good: see [`super::swap::reverse`].
pub const RESTORING: &str = "4";
pub const RESTAGED: &str = "5";
pub const RESTORED: &str = "6";
/// A run that takes over writes a record of this name, followed by its token, before it touches anything.
pub const RESCUER: &str = "rescuer-";

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SwapId {
    pub run: String,
    pub partition: String,
    pub number: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    Compact,
    /// For `--to`, nothing is deleted, and these files of another folder are now written here.
    Copy {
        source: String,
        files: Vec<FileRef>,
    },
    /// Nothing is deleted, and the outputs hold the partition's rows of this batch of that ledger.
    Convert {
        ledger: String,
        batch: u32,
    },
    Undo {
        of: SwapId,
    },
    /// There are no outputs. The inputs have come back after a merge, and these files hold their rows.
    SetAside {
        holders: Vec<Original>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Intent {
    /// This is the partition's folder, relative to the table's root.
    pub path: String,
    pub purpose: Purpose,
    pub inputs: Vec<Original>,
    /// This many inputs, at the end of the list, are deleted after all the others.
    pub witnesses: usize,
    /// These are all the names that may be staged. A rewrite uses as many as it needs, from the front.
    pub outputs: Vec<Planned>,
    /// This many outputs, at the front of the list, are published first and withdrawn last.
    pub leaders: usize,
    pub protection: Protection,
    pub keep_seconds: u64,
    /// This is the name of the swap's marker, if it has one.
    #[serde(default)]
    pub marker: Option<String>,
    /// By this URL `clean` recognises the state of a table that has gone. Version 1 has none.
    #[serde(default)]
    pub table: Option<String>,
}

impl Intent {
    /// Returns an intent that has no files yet.
    pub fn new(partition: &PlainPartition, purpose: Purpose) -> Self {
        Self {
            path: partition.path.clone(),
            purpose,
            inputs: Vec::new(),
            witnesses: 0,
            outputs: Vec::new(),
            leaders: 0,
            protection: Protection::default(),
            keep_seconds: 0,
            marker: None,
            table: Some(partition.table.root.url()),
        }
    }

    /// Counts the files that the swap reads, and those that it has `staged`.
    pub fn counts(&self, staged: &StagedFiles) -> Counts {
        let sizes = match &self.purpose {
            Purpose::Copy { files, .. } => Vec::from_iter(files.iter().map(|file| file.size)),
            _ => Vec::from_iter(self.inputs.iter().map(|input| input.file.size)),
        };
        Counts {
            files_in: sizes.len() as u64,
            files_out: staged.sizes.len() as u64,
            bytes_in: sizes.iter().sum(),
            bytes_out: staged.sizes.iter().sum(),
            rows: staged.rows,
        }
    }

    fn is_of_version_1(&self) -> bool {
        self.table.is_none()
    }

    /// Returns the names of the inputs and the outputs.
    pub fn names(&self) -> impl Iterator<Item = &String> + Clone {
        self.inputs.iter().map(|input| &input.file.name).chain(self.outputs.iter().map(|output| &output.name))
    }

    /// Returns true if other writers may use the outputs' names too, as they may an original's.
    pub fn has_shared_names(&self) -> bool {
        self.outputs.iter().any(|output| output.content.is_some())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Planned {
    pub name: String,
    /// This is set if the name is not this swap's alone: a file there is ours only if it has this hash.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub content: Option<String>,
}

/// This says where an original is kept.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kept {
    /// It is in the swap's kept folder, under its index.
    File,
    /// It is in the swap's archive, at this offset. Only version 1 wrote this.
    Archived(u64),
    /// It is in the archive at this offset, encrypted with the swap's [key](super::cipher).
    Encrypted(u64),
    /// It remains in the bucket as this version of its own key.
    Version(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StagedFiles {
    /// These are the sizes of the staged outputs, in order.
    pub sizes: Vec<u64>,
    /// The store knows each output by its token. Tokens are recorded only if the names are not this swap's alone.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tokens: Vec<String>,
    pub rows: u64,
    /// There is one for each input, or none at all.
    pub kept: Vec<Kept>,
}

/// The lease holder and a rescuer race to write this, at each step that decides the swap's direction.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Decision<T> {
    Proceed(T),
    Abort(String),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct End {
    /// This is true if the outputs replaced the inputs.
    pub is_committed: bool,
    /// These tell the user what was found.
    pub notes: Vec<String>,
    /// This is true if rows left the table that only the withdrawn outputs may still hold.
    #[serde(default)]
    pub needs_a_look: bool,
}

/// This maps each record of a swap that a listing shows to the time when it was written.
pub type Steps = BTreeMap<String, Timestamp>;

#[derive(Clone)]
pub struct Journal {
    pub table: PlainTable,
    pub id: SwapId,
}

/// Lists the swaps of a table, or of one of its partitions.
pub async fn index(table: &PlainTable, partition_id: Option<&str>) -> Result<BTreeMap<SwapId, Steps>> {
    let within = partition_id.map(|id| format!("{id}/")).unwrap_or_default();
    let mut swaps = BTreeMap::<SwapId, Steps>::new();
    for entry in table.state.store.list_tree(&table.state.key(&format!("journal/{within}")), usize::MAX).await? {
        let name = format!("{within}{}", entry.name);
        if let [partition, run, number, step, "json"] = name.split(['/', '.']).collect::<Vec<_>>()[..]
            && let Ok(number) = number.parse()
        {
            swaps
                .entry(SwapId { run: run.into(), partition: partition.into(), number })
                .or_default()
                .insert(step.into(), entry.modified);
        }
    }
    Ok(swaps)
}

impl Journal {
    pub fn new(table: &PlainTable, id: &SwapId) -> Self {
        Self { table: table.clone(), id: id.clone() }
    }

    pub fn key(&self, step: &str) -> String {
        let SwapId { run, partition, number } = &self.id;
        self.table.state.key(&format!("journal/{partition}/{run}.{number}.{step}.json"))
    }

    fn folder(&self, kind: &str, ending: &str) -> Location {
        let SwapId { run, partition, number } = &self.id;
        self.table.state.at(self.table.state.key(&format!("{kind}/{run}.{partition}.{number}{ending}/")))
    }

    pub fn staged_folder(&self) -> Location {
        self.folder("staged", "")
    }

    /// The folder's name holds the time to keep it, so that a listing shows what has expired.
    pub fn kept_folder(&self, keep_seconds: u64) -> Location {
        self.folder("kept", &format!(".{keep_seconds}s"))
    }

    /// Parses the name of a kept folder into its swap and the seconds to keep it.
    pub fn parse_kept_folder(name: &str) -> Option<(SwapId, u64)> {
        let [run, partition, number, keep] = name.split('.').collect::<Vec<_>>()[..] else { return None };
        Some((
            SwapId { run: run.into(), partition: partition.into(), number: number.parse().ok()? },
            keep.strip_suffix('s')?.parse().ok()?,
        ))
    }

    /// Returns the folder to which a disk moves the outputs of a roll back that nobody needs. Version 1 kept the others
    /// there too.
    pub fn discarded_folder(&self) -> Location {
        self.folder("withdrawn", "")
    }

    /// Returns a folder that readers skip. It is in the partition, so whatever guards the table guards it too.
    fn hidden_folder(&self, intent: &Intent, kind: &str) -> Location {
        let root = &self.table.root;
        let SwapId { run, number, .. } = &self.id;
        root.at(root.key(&format!("{}{STATE_FOLDER}-{kind}-{run}.{number}/", intent.path)))
    }

    /// Returns the folder for the outputs of a roll back that may be the only copy of some rows.
    pub fn withdrawn_folder(&self, intent: &Intent) -> Location {
        self.hidden_folder(intent, "withdrawn")
    }

    /// Returns the folder in which files wait to be published. A cloud that makes an object of one does so under the
    /// table's prefix.
    fn holding_folder(&self, intent: &Intent) -> Location {
        let is_in_state = self.table.root.store.keeps_retired() || intent.is_of_version_1();
        if is_in_state { self.staged_folder() } else { self.hidden_folder(intent, "staged") }
    }

    /// Pairs a file of the partition with its key in one of the swap's folders.
    pub fn slot(&self, intent: &Intent, name: &str, folder: &Location, index: usize) -> Slot {
        Slot {
            key: self.table.root.key(&format!("{}{name}", intent.path)),
            holding: folder.key(&format!("{index}.held")),
        }
    }

    pub fn output_slot(&self, intent: &Intent, index: usize) -> Slot {
        self.slot(intent, &intent.outputs[index].name, &self.holding_folder(intent), index)
    }

    pub fn marker_slot(&self, intent: &Intent) -> Option<Slot> {
        Some(self.slot(intent, intent.marker.as_ref()?, &self.holding_folder(intent), intent.outputs.len()))
    }

    pub fn input_slot(&self, intent: &Intent, index: usize) -> Slot {
        self.slot(intent, &intent.inputs[index].file.name, &self.kept_folder(intent.keep_seconds), index)
    }

    /// Returns the slot in which a deleted input waits to be restored.
    pub fn restored_slot(&self, intent: &Intent, index: usize) -> Slot {
        let holding = self.hidden_folder(intent, "staged").key(&format!("{index}.restored"));
        Slot { holding, ..self.input_slot(intent, index) }
    }

    /// Returns the slot to which an output is copied before it is withdrawn, on a store that cannot move it.
    pub fn withdrawn_copy_slot(&self, intent: &Intent, index: usize) -> Slot {
        Slot {
            key: self.withdrawn_folder(intent).key(&format!("{index}.held")),
            holding: self.hidden_folder(intent, "staged").key(&format!("{index}.withdrawn")),
        }
    }

    pub fn archive_slot(&self, intent: &Intent) -> Slot {
        Slot { key: self.kept_folder(intent.keep_seconds).key("archive"), holding: self.staged_folder().key("archive") }
    }

    pub async fn read<T: DeserializeOwned>(&self, step: &str) -> Result<Option<Record<T>>> {
        record::read(&*self.table.state.store, &self.key(step)).await
    }

    /// Refuses an intent that could lead to a file outside its own partition.
    pub async fn read_intent(&self) -> Result<Option<Record<Intent>>> {
        let Some(record) = self.read::<Intent>(INTENT).await? else { return Ok(None) };
        let intent = &record.body;
        let is_sound = self.table.partition(&intent.path).id == self.id.partition
            && (intent.path.is_empty() || intent.path.ends_with('/'))
            && intent.path.split('/').all(|folder| folder != "..")
            && intent
                .names()
                .chain(&intent.marker)
                .all(|name| !name.contains('/') && !name.starts_with('.') && !name.is_empty())
            && intent.marker.as_ref().is_none_or(|name| marker::swap_of(name) == Some((&self.id.run, self.id.number)))
            && intent.witnesses <= intent.inputs.len()
            && intent.leaders <= intent.outputs.len();
        if is_sound {
            Ok(Some(record))
        } else {
            Err(Error::failed(format!(
                "the journal record {} names files outside its partition",
                self.table.state.store.url(&self.key(INTENT))
            )))
        }
    }

    pub async fn append<T: Serialize + DeserializeOwned>(&self, step: &str, body: T) -> Result<(T, bool)> {
        record::append(&*self.table.state.store, &self.table.actor, &self.key(step), body).await
    }
}
