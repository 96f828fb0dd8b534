//! This module writes the manifests of a `replace` snapshot. It lists the new files, and rewrites each manifest that
//! loses a file.

use std::collections::BTreeMap;
use std::sync::Arc;

use apache_avro::types::Value;
use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::HashSet;
use lakepress_core::error::{Error, Result};
use serde_json::Value as Json;

use super::avro::{self, Fields, Reader, Writer, field, optional, optional_field, record_type};
use super::data_file::{DataFile, content_field};
use super::live_files::{CONCURRENT_READS, State, unreadable};
use super::manifest::{self, ADDED, DELETED, EXISTING, Manifest};
use super::manifest_list::{EntryCounts, ManifestFile};
use super::metadata::items;
use super::partition::Partition;
use super::{IcebergTable, schema};
use crate::store::object::ObjectRef;
use crate::table::snapshot::columns::random_uuid;
use crate::table::transaction::StagedGroup;

/// The target size of a manifest, which is also that of Iceberg's own writers.
const MANIFEST_BYTES: usize = 8 << 20;

/// What the writer must know of an entry, apart from the record of its file.
struct EntryHeader {
    status: usize,
    snapshot: i64,
    sequence: i64,
    /// A new file has none, and inherits that of the commit.
    file_sequence: Option<i64>,
    partition: Arc<Partition>,
    rows: u64,
}

/// Entries share a manifest if they have the same spec, content and type of record.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct ManifestKey {
    spec: i64,
    has_deletes: bool,
    /// The Avro type of the `data_file` record, as JSON text.
    file_type: String,
}

struct OpenManifest {
    writer: Writer,
    counts: [EntryCounts; 3],
    min_sequence: Option<i64>,
    partitions: HashSet<Arc<Partition>>,
}

pub struct ManifestWriter<'a> {
    table: &'a IcebergTable,
    state: &'a State,
    snapshot: i64,
    open: BTreeMap<ManifestKey, OpenManifest>,
    /// The stored manifests. The commit fills in their sequence numbers, and each `min_sequence` that is `i64::MAX`.
    manifests: Vec<ManifestFile>,
    /// Every file that was written, or may have been.
    written: &'a mut Vec<ObjectRef>,
}

impl<'a> ManifestWriter<'a> {
    pub fn new(table: &'a IcebergTable, state: &'a State, snapshot: i64, written: &'a mut Vec<ObjectRef>) -> Self {
        Self { table, state, snapshot, open: BTreeMap::new(), manifests: Vec::new(), written }
    }

    fn begin(&self, ManifestKey { spec, has_deletes, file_type }: &ManifestKey) -> Result<OpenManifest> {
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
        let writer = Writer::new(&record_type("manifest_entry", fields), keys)?;
        Ok(OpenManifest { writer, counts: Default::default(), min_sequence: None, partitions: HashSet::new() })
    }

    fn put(&mut self, key: &ManifestKey, header: EntryHeader, file: Value) -> Result<()> {
        let long = |number: Option<i64>| optional(number.map(Value::Long));
        let mut fields = vec![(0, Value::Int(header.status as i32))];
        if self.state.metadata.is_v1() {
            fields.push((1, Value::Long(header.snapshot)));
        } else {
            fields.extend([
                (1, long(Some(header.snapshot))),
                (3, long(Some(header.sequence))),
                (4, long(header.file_sequence)),
            ]);
        }
        fields.push((2, file));
        if !self.open.contains_key(key) {
            self.open.insert(key.clone(), self.begin(key)?);
        }
        let Some(open) = self.open.get_mut(key) else { return Ok(()) };
        open.counts[header.status].add_file(header.rows);
        if header.status != DELETED {
            open.min_sequence = Some(open.min_sequence.map_or(header.sequence, |least| least.min(header.sequence)));
        }
        open.partitions.insert(header.partition);
        open.writer.add(&avro::record(fields))
    }

    /// Stores each manifest that has reached `size`.
    async fn close(&mut self, size: usize) -> Result<()> {
        let full = Vec::from_iter(self.open.extract_if(.., |_, open| open.writer.size() >= size));
        for (ManifestKey { spec, has_deletes, .. }, open) in full {
            let path = format!("{}{}-m0.avro", self.state.metadata.folder_for("metadata"), random_uuid());
            let object = self.table.resolver.locate(&path).await?;
            let bytes = open.writer.finish()?;
            self.manifests.push(ManifestFile {
                path,
                length: bytes.len() as i64,
                spec,
                has_deletes,
                min_sequence: open.min_sequence.unwrap_or(i64::MAX),
                snapshot: self.snapshot,
                counts: open.counts,
                summaries: self.state.specs.get(spec)?.summarise(open.partitions.iter().map(|partition| &**partition)),
                ..ManifestFile::default()
            });
            self.written.push(object.clone());
            object.write(bytes.into()).await?;
        }
        Ok(())
    }

    /// Adds a replacement's outputs. They get the sequence number of the snapshot that was read, so an equality delete
    /// that came later applies to their rows, and one that the rewrite has applied does not.
    pub async fn add(&mut self, StagedGroup { inputs, outputs, order }: &StagedGroup) -> Result<()> {
        let table = self.table;
        let state = self.state;
        let partition = &table.data[inputs[0]].partition;
        let columns = &table.snapshot.columns;
        let spec = state.specs.get(partition.spec)?;
        for output in outputs {
            let misfit =
                || Error::failed(format!("the partition of {} does not fit its spec", table.data[inputs[0]].file.path));
            let file = DataFile {
                path: &output.path,
                stats: &output.stats,
                partition: spec.avro_type().zip(spec.to_avro(partition)).ok_or_else(misfit)?,
                order,
                sort_order: schema::sort_order_id(&state.metadata, columns, order, &output.stats.schema),
            };
            let fields = file.fields(&state.metadata, columns);
            let file_type = record_type("r2", fields.iter().map(|(kind, _)| kind.clone())).to_string();
            let header = EntryHeader {
                status: ADDED,
                snapshot: self.snapshot,
                sequence: table.sequence,
                file_sequence: None,
                partition: partition.clone(),
                rows: output.stats.rows,
            };
            let key = ManifestKey { spec: partition.spec, has_deletes: false, file_type };
            self.put(&key, header, avro::record_from_fields(fields))?;
        }
        self.close(MANIFEST_BYTES).await
    }

    /// Copies a manifest's live entries, and marks those of the `removed` paths as deleted. Each file's record is kept
    /// as it is, with every field that we do not know.
    fn copy(&mut self, manifest_file: &ManifestFile, bytes: &[u8], removed: &HashSet<&str>) -> Result<()> {
        let reader = Reader::new(bytes)?;
        let state = self.state;
        let file = items(&reader.schema["fields"]).iter().find(|field| field["field-id"] == 2);
        let mut fields = file.map(|file| items(&file["type"]["fields"]).to_vec()).unwrap_or_default();
        let is_upgraded = !state.metadata.is_v1() && fields.iter().all(|field| field["field-id"] != 134);
        if is_upgraded {
            fields.push(content_field().0);
        }
        let file_type = record_type("r2", fields).to_string();
        let key = ManifestKey { spec: manifest_file.spec, has_deletes: manifest_file.has_deletes, file_type };
        manifest::for_each_entry(&reader, manifest_file, state.specs.get(manifest_file.spec)?, |entry, file| {
            let (status, snapshot) = match entry.status {
                DELETED => return Ok(()),
                _ if removed.contains(entry.file.path.as_str()) => (DELETED, self.snapshot),
                _ => (EXISTING, entry.snapshot),
            };
            let header = EntryHeader {
                status,
                snapshot,
                sequence: entry.file.sequence,
                file_sequence: entry.file_sequence,
                partition: entry.partition,
                rows: entry.file.rows,
            };
            let mut record = Fields::of(file).0.to_vec();
            if is_upgraded {
                record.push(("f134".to_owned(), content_field().1));
            }
            self.put(&key, header, Value::Record(record))
        })
    }

    /// Rewrites the manifests that lose a file. Many small ones become one, which saves every later reader requests.
    pub async fn rewrite(&mut self, manifests: &[&Manifest], removed: &HashSet<&str>) -> Result<()> {
        self.close(0).await?;
        let resolver = &self.table.resolver;
        let read = async |manifest: &Manifest| {
            let bytes = resolver.locate(&manifest.manifest_file.path).await?.read().await?;
            Ok::<_, Error>((manifest.manifest_file.clone(), bytes))
        };
        let reads = Vec::from_iter(manifests.iter().map(|manifest| read(manifest)));
        let mut files = stream::iter(reads).buffered(CONCURRENT_READS);
        while let Some((manifest_file, bytes)) = files.try_next().await? {
            self.copy(&manifest_file, &bytes, removed).map_err(unreadable(&manifest_file.path))?;
            self.close(MANIFEST_BYTES).await?;
        }
        Ok(())
    }

    pub async fn finish(mut self) -> Result<Vec<ManifestFile>> {
        self.close(0).await?;
        Ok(self.manifests)
    }
}
