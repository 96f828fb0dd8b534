//! This module reads a manifest's entries, with what they inherit filled in. The numbers are the spec's field ids.

use std::sync::Arc;

use apache_avro::types::Value;
use lakepress_core::error::{Error, Result};
use lakepress_core::units::MIB;
use serde_json::Value as Json;
use xxhash_rust::xxh3::xxh3_64;

use super::avro::{self, Fields, Reader};
use super::manifest_list::{EntryCounts, ManifestFile};
use super::metadata::{Metadata, items};
use super::partition::{Partition, Spec};
use crate::table::snapshot::DeleteFile;

pub const EXISTING: usize = 0;
pub const ADDED: usize = 1;
pub const DELETED: usize = 2;
/// The field id of the column of a position delete file that names a data file.
pub const FILE_PATH: i64 = 2_147_483_546;
/// These fields of a file are not decoded. The first two are its bounds, which only delete files are looked up by.
const METRICS: [u32; 7] = [125, 128, 108, 109, 110, 137, 132];

pub struct Entry {
    /// A data file is described like a delete file, with no key and no target.
    pub file: DeleteFile,
    pub status: usize,
    pub is_delete: bool,
    pub partition: Arc<Partition>,
    pub snapshot: i64,
    pub file_sequence: Option<i64>,
    /// The bounds of the paths of the data files that a position delete file refers to, if the manifest has them.
    path_bounds: Option<Box<[Vec<u8>; 2]>>,
    pub is_encrypted: bool,
}

pub struct Manifest {
    pub manifest_file: ManifestFile,
    /// The live entries, which are those that are not marked as deleted.
    pub entries: Vec<Arc<Entry>>,
    /// This is a hash of the Avro type of the files' records. Only records of one type can share a manifest.
    pub file_type: u64,
}

/// Returns the size that the table asks of its manifests.
pub fn target_size(metadata: &Metadata) -> u64 {
    let size = metadata.property("commit.manifest.target-size-bytes").and_then(|size| size.parse().ok());
    size.filter(|size| *size > 0).unwrap_or(8 * MIB)
}

/// Returns the fields of the `data_file` record in a manifest's schema.
pub fn file_fields<'a>(reader: &'a Reader<'_>) -> &'a [Json] {
    let file = items(&reader.schema["fields"]).iter().find(|field| field["field-id"] == 2);
    file.map_or(&[], |file| items(&file["type"]["fields"]))
}

impl Entry {
    /// Returns false if the bounds show that this delete file does not refer to the data file at `path`.
    pub fn may_reference(&self, path: &str) -> bool {
        self.path_bounds.as_deref().is_none_or(|[lower, upper]| (&lower[..]..=&upper[..]).contains(&path.as_bytes()))
    }
}

/// Returns the bounds of the paths in a position delete file, from its `referenced_data_file` or else its metrics.
fn path_bounds(file: Fields<'_>) -> Option<[&[u8]; 2]> {
    let bound = |[list, key, value]: [u32; 3]| {
        file.list(list)?.iter().map(Fields::of).find(|pair| pair.number(key) == Some(FILE_PATH))?.bytes(value)
    };
    file.text(143).map(|path| [path.as_bytes(); 2]).or_else(|| Some([bound([125, 126, 127])?, bound([128, 129, 130])?]))
}

/// Calls `take` with each entry, and the encoded record of its file.
pub fn for_each_entry(
    reader: &Reader<'_>,
    manifest_file: &ManifestFile,
    spec: &Spec,
    mut take: impl FnMut(Entry, &[u8]) -> Result<()>,
) -> Result<()> {
    let entry = |entry: Fields<'_>| {
        let file = Fields::of(entry.get(2)?);
        let status = usize::try_from(entry.number(0)?).ok().filter(|status| *status <= DELETED)?;
        // Only a new entry inherits its sequence number, but in version 1 all are zero.
        let inherited = (status != EXISTING || manifest_file.sequence == 0).then_some(manifest_file.sequence);
        let key_of = |ids: &[Value]| ids.iter().map(|id| avro::number(id)?.try_into().ok()).collect::<Option<Vec<_>>>();
        let content = file.number(134).unwrap_or(0);
        let key = match (content, manifest_file.has_deletes) {
            (0, false) | (1, true) => None,
            (2, true) => Some(key_of(file.list(135)?).filter(|ids| !ids.is_empty())?),
            _ => return None,
        };
        let path_bounds = if content == 1 { path_bounds(file) } else { None };
        let partition = Partition { spec: manifest_file.spec, values: spec.read(Fields::of(file.get(102)?))? };
        Some(Entry {
            file: DeleteFile {
                path: file.text(100)?.to_owned(),
                size: file.number(104)?.try_into().ok()?,
                rows: file.number(103)?.try_into().unwrap_or(0),
                sequence: entry.number(3).or(inherited)?,
                is_parquet: file.text(101)?.eq_ignore_ascii_case("parquet"),
                key,
                target: path_bounds
                    .filter(|[lower, upper]| lower == upper)
                    .and_then(|[path, _]| String::from_utf8(path.into()).ok()),
            },
            status,
            is_delete: manifest_file.has_deletes,
            partition: spec.share(partition),
            snapshot: entry.number(1).unwrap_or(manifest_file.snapshot),
            file_sequence: entry.number(4).or(inherited),
            path_bounds: path_bounds.map(|bounds| Box::new(bounds.map(<[u8]>::to_vec))),
            is_encrypted: file.get(131).is_some(),
        })
    };
    let skipped = if manifest_file.has_deletes { &METRICS[2..] } else { &METRICS[..] };
    reader.for_each_with_bytes(2, skipped, |value, file| match entry(Fields::of(value)) {
        Some(entry) => take(entry, file),
        None => Err(Error::corrupt("an entry lacks a required field, or does not fit its partition spec")),
    })
}

impl Manifest {
    pub fn read(file: &[u8], manifest_file: ManifestFile, spec: &Spec) -> Result<Self> {
        let mut entries = Vec::new();
        let mut counts = [EntryCounts::default(); 3];
        let reader = Reader::new(file)?;
        for_each_entry(&reader, &manifest_file, spec, |entry, _| {
            counts[entry.status].add_file(entry.file.rows);
            if entry.status != DELETED {
                entries.push(Arc::new(entry));
            }
            Ok(())
        })?;
        // Avro has no end mark, so a file that is cut between two blocks would read as a whole one.
        if (file.len() as i64) < manifest_file.length
            && manifest_file.files.is_none_or(|files| files != entries.len() as i64)
        {
            return Err(Error::corrupt("it is shorter than its manifest list says"));
        }
        entries.shrink_to_fit();
        let file_type = xxh3_64(Json::from(file_fields(&reader)).to_string().as_bytes());
        Ok(Self { manifest_file: ManifestFile { counts, ..manifest_file }, entries, file_type })
    }
}
