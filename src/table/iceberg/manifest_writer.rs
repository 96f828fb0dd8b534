//! This module writes the manifests of a `replace` snapshot. It lists the new files, and merges old manifests in the
//! order of their partitions. It then proves that the new manifests hold exactly the entries that they should.

use std::collections::BTreeMap;
use std::sync::Arc;

use apache_avro::types::Value;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::HashSet;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::spill::SpillBuffer;
use serde_json::Value as Json;
use tokio::task::{JoinHandle, spawn_blocking};

use super::avro::{self, Reader, Writer, encoded, field, optional_field, record_type};
use super::data_file::{DataFile, PositionDeleteFile, content_field};
use super::encoded_entries::{EncodedEntries, EntryEncoder, EntryHeader, EntrySum};
use super::live_files::{CONCURRENT_READS, State, unreadable};
use super::manifest::{self, ADDED, DELETED, EXISTING, Entry, Manifest};
use super::manifest_list::ManifestFile;
use super::metadata::items;
use super::partition::Spec;
use super::{IcebergTable, schema};
use crate::runtime::resources::Resources;
use crate::store::object::ObjectRef;
use crate::table::snapshot::columns::random_uuid;
use crate::table::transaction::StagedGroup;

const BLOCK_BYTES: u64 = 1 << 20;
/// With this much, a small commit needs no spill folder, even while groups hold all the shared memory.
const OWN_MEMORY: u64 = 16 << 20;

/// Entries share a manifest if they have the same spec, content and type of record.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct ManifestKey {
    /// New files have manifests of their own.
    is_copied: bool,
    spec: i64,
    has_deletes: bool,
    /// The Avro type of the `data_file` record, as JSON text.
    file_type: String,
}

/// An old manifest whose live entries go into the new ones.
struct Source {
    manifest: Arc<Manifest>,
    /// For each live entry, this says whether the snapshot removes its file.
    removals: Vec<bool>,
    snapshot: i64,
    is_v1: bool,
}

impl Source {
    /// Each file's record is kept as it is, with every field that we do not know.
    fn copy(&self, bytes: &[u8], spec: &Spec, mut encoder: EntryEncoder) -> Result<(ManifestKey, EncodedEntries)> {
        let Manifest { manifest_file, entries, .. } = &*self.manifest;
        let reader = Reader::new(bytes)?;
        let mut fields = manifest::file_fields(&reader).to_vec();
        let mut new_fields = Vec::new();
        if !self.is_v1 && fields.iter().all(|field| field["field-id"] != 134) {
            let (kind, value) = content_field();
            new_fields = encoded::encode(&kind["type"], &value)?;
            fields.push(kind);
        }
        let changed = || Error::corrupt("it has changed since it was first read");
        let mut known = entries.iter().zip(&self.removals);
        manifest::for_each_entry(&reader, manifest_file, spec, |entry, file| {
            if entry.status == DELETED {
                return Ok(());
            }
            let (entry, is_removed) =
                known.next().filter(|(known, _)| known.file.path == entry.file.path).ok_or_else(changed)?;
            let (status, snapshot) = if *is_removed { (DELETED, self.snapshot) } else { (EXISTING, entry.snapshot) };
            encoder.add(EntryHeader { status, snapshot, ..EntryHeader::of(entry) }, &[file, &new_fields].concat())
        })?;
        if known.next().is_some() {
            return Err(changed());
        }
        let file_type = record_type("r2", fields).to_string();
        let ManifestFile { spec, has_deletes, .. } = *manifest_file;
        Ok((ManifestKey { is_copied: true, spec, has_deletes, file_type }, encoder.finish()?))
    }
}

/// Reads a new manifest as a reader would. Returns its record with the counts and bounds filled in, and its sum.
fn read_back(bytes: &[u8], mut record: ManifestFile, spec: &Spec, is_v1: bool) -> Result<(ManifestFile, EntrySum)> {
    // No entry has these numbers, so one that inherits what it should state spoils the sum.
    let inherited = ManifestFile { snapshot: -1, sequence: if is_v1 { 0 } else { -1 }, ..record.clone() };
    let mut sum = EntrySum::default();
    let mut partitions = HashSet::new();
    manifest::for_each_entry(&Reader::new(bytes)?, &inherited, spec, |entry, file| {
        sum.add(EntryHeader::of(&entry), file, is_v1);
        record.counts[entry.status].add_file(entry.file.rows);
        if entry.status != DELETED {
            record.min_sequence = record.min_sequence.min(entry.file.sequence);
        }
        partitions.insert(entry.partition);
        Ok(())
    })?;
    record.summaries = spec.summarise(partitions.iter().map(|partition| &**partition));
    Ok((record, sum))
}

pub struct ManifestWriter<'a> {
    table: &'a IcebergTable,
    state: &'a State,
    resources: &'a Resources,
    snapshot: i64,
    spill: Arc<SpillBuffer>,
    new: BTreeMap<ManifestKey, EntryEncoder>,
    copied: BTreeMap<ManifestKey, EncodedEntries>,
    /// Every file that was written, or may have been.
    written: &'a mut Vec<ObjectRef>,
}

impl<'a> ManifestWriter<'a> {
    pub fn new(
        table: &'a IcebergTable,
        state: &'a State,
        resources: &'a Resources,
        snapshot: i64,
        written: &'a mut Vec<ObjectRef>,
    ) -> Self {
        let spill = Arc::new(resources.spill_buffer().with_own(OWN_MEMORY));
        Self { table, state, resources, snapshot, spill, new: BTreeMap::new(), copied: BTreeMap::new(), written }
    }

    /// A manifest ends only between two blocks.
    fn block_bytes(&self) -> usize {
        manifest::target_size(&self.state.metadata).min(BLOCK_BYTES) as usize
    }

    fn encoder(&self) -> EntryEncoder {
        EntryEncoder::new(self.spill.clone(), self.state.metadata.is_v1(), self.block_bytes())
    }

    fn begin(&self, ManifestKey { spec, has_deletes, file_type, .. }: &ManifestKey) -> Result<Writer> {
        let metadata = &self.state.metadata;
        let mut fields = vec![field(0, "status", "int")];
        if metadata.is_v1() {
            fields.push(field(1, "snapshot_id", "long"));
        } else {
            let numbers = [(1, "snapshot_id"), (3, "sequence_number"), (4, "file_sequence_number")];
            fields.extend(numbers.map(|(id, name)| optional_field(id, name, "long")));
        }
        fields.push(field(2, "data_file", serde_json::from_str::<Json>(file_type).unwrap_or_default()));
        // Readers bind the spec to this schema, and the table may have dropped a column of an old spec.
        let sources = Vec::from_iter(
            items(&self.state.specs.get(*spec)?.json).iter().map(|field| schema::id_of(&field["source-id"])),
        );
        let has_sources = |found: &&Json| {
            let ids: HashSet<_> = schema::primitives(found).into_iter().map(|column| column.id).collect();
            sources.iter().all(|id| ids.contains(id))
        };
        let bound_to = metadata.schemas().find(has_sources).unwrap_or(metadata.schema());
        let keys = [
            ("schema", bound_to.to_string()),
            ("schema-id", bound_to["schema-id"].as_i64().unwrap_or(0).to_string()),
            ("partition-spec", self.state.specs.get(*spec)?.json.to_string()),
            ("partition-spec-id", spec.to_string()),
            ("format-version", metadata.0["format-version"].to_string()),
            ("content", if *has_deletes { "deletes" } else { "data" }.to_owned()),
        ];
        let keys = keys.into_iter().map(|(key, value)| (key.to_owned(), value.into())).collect();
        Writer::new(&record_type("manifest_entry", fields), keys)
    }

    /// Returns the Avro type and the value of a file's partition record.
    fn partition_of(&self, Entry { partition, file, .. }: &Entry) -> Result<(Json, Value)> {
        let spec = self.state.specs.get(partition.spec)?;
        let misfit = || Error::failed(format!("the partition of {} does not fit its spec", file.path));
        spec.avro_type().zip(spec.to_avro(partition)).ok_or_else(misfit)
    }

    /// Adds a new file, which has the partition and the content of the `replaced` one.
    fn add_file(&mut self, replaced: &Entry, sequence: i64, fields: Vec<(Json, Value)>) -> Result<()> {
        let partition = replaced.partition.clone();
        let file_type = record_type("r2", fields.iter().map(|(kind, _)| kind.clone()));
        let file = encoded::encode(&file_type, &avro::record_from_fields(fields))?;
        let key = ManifestKey {
            is_copied: false,
            spec: partition.spec,
            has_deletes: replaced.is_delete,
            file_type: file_type.to_string(),
        };
        let header = EntryHeader { status: ADDED, snapshot: self.snapshot, sequence, file_sequence: None, partition };
        let encoder = self.encoder();
        self.new.entry(key).or_insert(encoder).add(header, &file)
    }

    /// Adds a replacement's outputs. They get the sequence number of the snapshot that was read, so an equality delete
    /// that came later applies to their rows, and one that the rewrite has applied does not.
    pub fn add_group(&mut self, StagedGroup { inputs, outputs, order }: &StagedGroup) -> Result<()> {
        let table = self.table;
        let metadata = &self.state.metadata;
        let input = &table.data[inputs[0]];
        let columns = &table.snapshot.columns;
        for output in outputs {
            let file = DataFile {
                path: &output.path,
                stats: &output.stats,
                partition: self.partition_of(input)?,
                order,
                sort_order: schema::sort_order_id(metadata, columns, order, &output.stats.schema),
            };
            self.add_file(input, table.sequence, file.fields(metadata, columns))?;
        }
        Ok(())
    }

    /// Adds a file of position deletes, with the partition and the sequence number of its newest source.
    pub fn add_deletes(&mut self, file: &PositionDeleteFile, newest_source: &Entry) -> Result<()> {
        let fields = file.fields(self.partition_of(newest_source)?);
        self.add_file(newest_source, newest_source.file.sequence, fields)
    }

    /// Takes over the live entries of the manifests, and marks those of the `removed` paths as deleted.
    pub async fn copy(&mut self, manifests: &[&Arc<Manifest>], removed: &HashSet<&str>) -> Result<()> {
        let (table, state, resources, snapshot) = (self.table, self.state, self.resources, self.snapshot);
        let copy = async |manifest: Arc<Manifest>, encoder: EntryEncoder| {
            let path = manifest.manifest_file.path.clone();
            let bytes = table.resolver.locate(&path).await?.read().await?;
            let removals = manifest.entries.iter().map(|entry| removed.contains(entry.file.path.as_str())).collect();
            let source = Source { manifest, removals, snapshot, is_v1: state.metadata.is_v1() };
            let specs = state.specs.clone();
            let copy = move || source.copy(&bytes, specs.get(source.manifest.manifest_file.spec)?, encoder);
            resources.run_blocking(copy).await?.map_err(unreadable(&path))
        };
        let copies = Vec::from_iter(manifests.iter().map(|&manifest| copy(manifest.clone(), self.encoder())));
        let mut copies = stream::iter(copies).buffered(CONCURRENT_READS);
        while let Some((key, entries)) = copies.try_next().await? {
            self.copied.entry(key).or_default().append(entries);
        }
        Ok(())
    }

    /// Stores one manifest, while another thread reads it back.
    async fn store(&mut self, key: &ManifestKey, file: Writer) -> Result<JoinHandle<Result<(ManifestFile, EntrySum)>>> {
        let path = format!("{}{}-m0.avro", self.state.metadata.folder_for("metadata"), random_uuid());
        let object = self.table.resolver.locate(&path).await?;
        let bytes = Bytes::from(file.finish()?);
        let record = ManifestFile {
            path,
            length: bytes.len() as i64,
            spec: key.spec,
            has_deletes: key.has_deletes,
            min_sequence: i64::MAX,
            snapshot: self.snapshot,
            ..ManifestFile::default()
        };
        let (specs, is_v1, to_read) = (self.state.specs.clone(), self.state.metadata.is_v1(), bytes.clone());
        let reading = spawn_blocking(move || {
            let spec = specs.get(record.spec)?;
            read_back(&to_read, record, spec, is_v1)
        });
        self.written.push(object.clone());
        object.write(bytes).await.map(|()| reading)
    }

    /// Stores entries in manifests of the table's target size, and proves that those hold them.
    async fn store_all(&mut self, key: &ManifestKey, entries: EncodedEntries) -> Result<Vec<ManifestFile>> {
        let expected = entries.sum;
        let target_size = manifest::target_size(&self.state.metadata) as usize;
        let blocks = Vec::from_iter(
            entries.into_blocks(self.block_bytes()).into_iter().map(|pack| async move { spawn_blocking(pack).await? }),
        );
        let mut blocks_left = blocks.len();
        let mut blocks = stream::iter(blocks).buffered(self.resources.jobs);
        let mut readings = Vec::new();
        let mut open = None;
        while let Some(block) = blocks.try_next().await? {
            blocks_left -= 1;
            let mut file = open.take().map_or_else(|| self.begin(key), Ok)?;
            file.add_block(&block);
            if file.size() >= target_size || blocks_left == 0 {
                readings.push(self.store(key, file).await?);
            } else {
                open = Some(file);
            }
        }
        let failed = |cause: &str| {
            let url = &self.table.snapshot.url;
            Error::new(Kind::Proof, format!("the new manifests of {url} fail their proof: {cause}; please report it"))
        };
        let mut manifests = Vec::new();
        let mut found = EntrySum::default();
        for reading in readings {
            let (manifest, sum) = reading.await?.map_err(|error| failed(&error.message))?;
            manifests.push(manifest);
            found += sum;
        }
        if found == expected { Ok(manifests) } else { Err(failed("their entries differ from the old ones")) }
    }

    /// Returns the stored manifests. The commit fills in their sequence numbers, and each `min_sequence` that is
    /// `i64::MAX`.
    pub async fn finish(mut self) -> Result<Vec<ManifestFile>> {
        let mut all = std::mem::take(&mut self.copied);
        for (key, encoder) in std::mem::take(&mut self.new) {
            all.insert(key, encoder.finish()?);
        }
        let mut manifests = Vec::new();
        for (key, entries) in all {
            manifests.extend(self.store_all(&key, entries).await?);
        }
        Ok(manifests)
    }
}
