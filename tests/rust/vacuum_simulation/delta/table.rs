//! A Delta table as its writers change it.

use super::files::{self, File};
use crate::tests::simulation::disk::Disk;
use crate::tests::vacuum_simulation::lake::{DAY, Lake, ROOT, choose, now};

pub const LOG: &str = "t/_delta_log/";
pub const LAST_CHECKPOINT: &str = "t/_delta_log/_last_checkpoint";

pub struct Version {
    pub time: i64,
    /// The key of its commit.
    pub commit: String,
    pub files: Vec<File>,
    pub change_data: Option<String>,
}

pub struct Checkpoint {
    pub version: usize,
    /// The keys of its parts and its sidecars.
    pub keys: Vec<String>,
}

pub struct Delta {
    pub uuid: &'static str,
    pub file_retention: i64,
    pub log_retention: i64,
    /// Its checkpoints are Parquet files in two parts, and not V2 checkpoints.
    pub is_classic: bool,
    pub versions: Vec<Version>,
    pub checkpoints: Vec<Checkpoint>,
    /// Each removed file comes with the time of its removal.
    pub tombstones: Vec<(File, i64)>,
}

impl Delta {
    pub fn live(&self) -> &[File] {
        self.versions.last().map_or(&[], |version| &version.files)
    }

    fn protocol_and_metadata(&self) -> String {
        let features = if self.is_classic { r#"["deletionVectors"]"# } else { r#"["deletionVectors","v2Checkpoint"]"# };
        format!(
            r#"{{"protocol":{{"minReaderVersion":3,"minWriterVersion":7,"readerFeatures":{features},"writerFeatures":{features}}}}}
{{"metaData":{{"id":"{}","configuration":{{"delta.deletedFileRetentionDuration":"{} days","delta.logRetentionDuration":"{} days"}}}}}}
"#,
            self.uuid,
            self.file_retention / DAY,
            self.log_retention / DAY
        )
    }

    /// Commits the version that has these files.
    pub fn commit(&mut self, lake: &mut Lake, disk: &mut Disk, next: Vec<File>, change_data: Option<String>) {
        let time = now(disk);
        let mut text =
            if self.versions.is_empty() { self.protocol_and_metadata() } else { "{\"commitInfo\":{}}\n".into() };
        let (mut files, removed): (Vec<_>, Vec<_>) =
            self.live().iter().cloned().partition(|live| next.iter().any(|file| file.is(live)));
        for file in removed {
            text += &file.removed(time);
            self.tombstones.push((file, time));
        }
        for file in next {
            if !files.iter().any(|live| live.is(&file)) {
                text += &file.added();
                self.tombstones.retain(|(removed, _)| removed.added() != file.added());
                files.push(file);
            }
        }
        if let Some(key) = &change_data {
            text += &format!("{{\"cdc\":{{\"path\":\"{}\"}}}}\n", files::spell(lake, key));
        }
        let commit = format!("{LOG}{:020}.json", self.versions.len());
        disk.put(&commit, text.into());
        self.versions.push(Version { time, commit, files, change_data });
    }

    pub fn delete_file(&mut self, lake: &mut Lake, disk: &mut Disk, choice: usize) {
        let Some(index) = choose(0..self.live().len(), choice) else { return };
        let mut next = self.live().to_vec();
        next.remove(index);
        let key = format!("{ROOT}_change_data/cdc-{}.parquet", lake.serial());
        let key = lake.put(disk, key);
        self.commit(lake, disk, next, Some(key));
    }

    pub fn delete_rows(&mut self, lake: &mut Lake, disk: &mut Disk, choice: usize) {
        let Some(first) = choose(0..self.live().len(), choice) else { return };
        let vectors = files::vectors(lake);
        lake.put(disk, vectors[0].key.clone());
        let mut next = self.live().to_vec();
        next[first..].iter_mut().zip(vectors).for_each(|(file, vector)| *file = file.with(vector));
        self.commit(lake, disk, next, None);
    }

    /// Writes a checkpoint of the latest version. A writer that `dies` leaves it without its last file.
    pub fn checkpoint(&mut self, lake: &mut Lake, disk: &mut Disk, dies: bool) {
        let version = self.versions.len() - 1;
        if self.checkpoints.last().is_some_and(|last| last.version == version) {
            return;
        }
        let cutoff = now(disk) - self.file_retention;
        let tombstones =
            self.tombstones.iter().filter(|(_, time)| *time > cutoff).map(|(file, time)| file.removed(*time));
        let actions = String::from_iter(self.live().iter().map(File::added).chain(tombstones));
        let head = self.protocol_and_metadata();
        let stem = format!("{LOG}{version:020}.checkpoint");
        let v2 = format!("{stem}.{}.json", uuid::Uuid::from_u128(lake.random.u128(..)));
        let v2_head = format!("{{\"checkpointMetadata\":{{\"version\":{version}}}}}\n{head}");
        let mut parts = match self.is_classic {
            true if actions.is_empty() => vec![(format!("{stem}.parquet"), files::parquet(&head))],
            true => vec![
                (format!("{stem}.0000000001.0000000002.parquet"), files::parquet(&head)),
                (format!("{stem}.0000000002.0000000002.parquet"), files::parquet(&actions)),
            ],
            false if actions.is_empty() || lake.random.u32(..8) > 0 => vec![(v2, (v2_head + &actions).into())],
            false => {
                let name = format!("{}.parquet", lake.serial());
                let bytes = files::parquet(&actions);
                let sidecar = format!(r#"{{"sidecar":{{"path":"{name}","sizeInBytes":{}}}}}"#, bytes.len());
                vec![(format!("{LOG}_sidecars/{name}"), bytes), (v2, (v2_head + &sidecar).into())]
            }
        };
        parts.truncate(parts.len() - usize::from(dies));
        parts.iter().for_each(|(key, bytes)| disk.put(key, bytes.clone()));
        if !dies {
            disk.put(LAST_CHECKPOINT, format!(r#"{{"version":{version}}}"#).into());
            self.checkpoints.push(Checkpoint { version, keys: parts.into_iter().map(|(key, _)| key).collect() });
        }
    }

    /// Returns the oldest version from which every later one can be replayed, with the files that `exist`.
    pub fn oldest_readable(&self, exists: impl Fn(&str) -> bool) -> Option<usize> {
        let Some(gap) = self.versions.iter().rposition(|version| !exists(&version.commit)) else { return Some(0) };
        // Readers find a version's time in its commit, so the commit of the checkpoint is needed too.
        let is_usable =
            |checkpoint: &&Checkpoint| checkpoint.version > gap && checkpoint.keys.iter().all(|key| exists(key));
        self.checkpoints.iter().find(is_usable).map(|checkpoint| checkpoint.version)
    }

    /// Whether a version was the latest at some time since the cutoff.
    pub fn was_latest_since(&self, version: usize, cutoff: i64) -> bool {
        self.versions.get(version + 1).is_none_or(|next| next.time > cutoff)
    }
}
