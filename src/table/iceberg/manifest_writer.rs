//! Writes the manifests of a `replace` snapshot: those of the new files, and those that lose a file, again.

use std::collections::BTreeMap;
use std::sync::Arc;

use apache_avro::types::Value;
use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::HashSet;
use lakepress_core::error::{Error, Result};
use serde_json::Value as Json;

use super::avro::{self, Fields, Reader, Writer, field, optional, optional_field, record_type};
use super::data_file::{DataFile, content_field};
use super::manifest::{self, ADDED, DELETED, EXISTING, Manifest};
use super::manifest_list::Listed;
use super::metadata::items;
use super::partition::Partition;
use super::state::{READS_AT_ONCE, State, unreadable};
use super::{IcebergTable, schema};
use crate::table::snapshot::{Replacement, random_uuid};

/// As Iceberg's own writers aim for.
const MANIFEST_BYTES: usize = 8 << 20;

/// An entry, but for the record of its file.
struct Line {
    status: usize,
    snapshot: i64,
    sequence: i64,
    /// A new file's is left to be inherited.
    file_sequence: Option<i64>,
    partition: Arc<Partition>,
    rows: u64,
}

/// Entries share a manifest if they have the same spec, content and type of record.
type Shape = (i64, bool, String);

struct Open {
    writer: Writer,
    counts: [[i64; 2]; 3],
    least_sequence: Option<i64>,
    partitions: HashSet<Arc<Partition>>,
}

pub struct Draft<'a> {
    table: &'a IcebergTable,
    state: &'a State,
    snapshot: i64,
    open: BTreeMap<Shape, Open>,
    /// Their own sequence numbers are left for the commit to fill in, and so is a least one that is `i64::MAX`.
    manifests: Vec<Listed>,
    /// All that was written, or may have been.
    written: &'a mut Vec<ObjectRef>,
}

impl<'a> Draft<'a> {
    pub fn new(table: &'a IcebergTable, state: &'a State, snapshot: i64, written: &'a mut Vec<ObjectRef>) -> Self {
        Self { table, state, snapshot, open: BTreeMap::new(), manifests: Vec::new(), written }
    }

    fn begin(&self, (spec, has_deletes, file_type): &Shape) -> Result<Open> {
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
        Ok(Open { writer, counts: Default::default(), least_sequence: None, partitions: HashSet::new() })
    }

    fn put(&mut self, shape: &Shape, line: Line, file: Value) -> Result<()> {
        let long = |number: Option<i64>| optional(number.map(Value::Long));
        let mut fields = vec![(0, Value::Int(line.status as i32))];
        if self.state.metadata.is_v1() {
            fields.push((1, Value::Long(line.snapshot)));
        } else {
            fields.extend([
                (1, long(Some(line.snapshot))),
                (3, long(Some(line.sequence))),
                (4, long(line.file_sequence)),
            ]);
        }
        fields.push((2, file));
        if !self.open.contains_key(shape) {
            self.open.insert(shape.clone(), self.begin(shape)?);
        }
        let Some(open) = self.open.get_mut(shape) else { return Ok(()) };
        let [files, rows] = open.counts[line.status];
        open.counts[line.status] = [files + 1, rows + line.rows as i64];
        open.least_sequence =
            open.least_sequence.into_iter().chain((line.status != DELETED).then_some(line.sequence)).min();
        open.partitions.insert(line.partition);
        open.writer.add(&avro::record(fields))
    }

    /// Stores each manifest that has reached `size`.
    async fn close(&mut self, size: usize) -> Result<()> {
        for ((spec, has_deletes, _), open) in
            Vec::from_iter(self.open.extract_if(.., |_, open| open.writer.size() >= size))
        {
            let path = format!("{}{}-m0.avro", self.state.metadata.folder_for("metadata"), random_uuid());
            let object = self.table.objects.locate(&path).await?;
            let bytes = open.writer.finish()?;
            self.manifests.push(Listed {
                path,
                length: bytes.len() as i64,
                spec,
                has_deletes,
                least_sequence: open.least_sequence.unwrap_or(i64::MAX),
                snapshot: self.snapshot,
                counts: open.counts,
                summaries: self.state.specs.get(spec)?.summarise(open.partitions.iter().map(|partition| &**partition)),
                ..Listed::default()
            });
            self.written.push(object.clone());
            object.write(bytes.into()).await?;
        }
        Ok(())
    }

    /// New files get the sequence number of the snapshot that was read. So a delete by key that came later
    /// reaches their rows, and one that we have applied does not.
    pub async fn add(&mut self, Replacement { inputs, outputs, order }: &Replacement) -> Result<()> {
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
            let sequence = table.sequence;
            let partition = partition.clone();
            let rows = output.stats.rows;
            let line = Line { status: ADDED, snapshot: self.snapshot, sequence, file_sequence: None, partition, rows };
            self.put(&(line.partition.spec, false, file_type), line, avro::described(fields))?;
        }
        self.close(MANIFEST_BYTES).await
    }

    /// Each file's record is kept as it is, with every field that we do not know.
    fn copy(&mut self, listed: &Listed, bytes: &[u8], removed: &HashSet<&str>) -> Result<()> {
        let reader = Reader::new(bytes)?;
        let state = self.state;
        let file = items(&reader.schema["fields"]).iter().find(|field| field["field-id"] == 2);
        let mut fields = file.map(|file| items(&file["type"]["fields"]).to_vec()).unwrap_or_default();
        let is_upgraded = !state.metadata.is_v1() && fields.iter().all(|field| field["field-id"] != 134);
        fields.extend(is_upgraded.then(|| content_field().0));
        let shape = (listed.spec, listed.has_deletes, record_type("r2", fields).to_string());
        manifest::each(&reader, listed, state.specs.get(listed.spec)?, |entry, file| {
            let (status, snapshot) = match entry.status {
                DELETED => return Ok(()),
                _ if removed.contains(entry.file.path.as_str()) => (DELETED, self.snapshot),
                _ => (EXISTING, entry.snapshot),
            };
            let sequence = entry.file.sequence;
            let rows = entry.file.rows;
            let line = Line {
                status,
                snapshot,
                sequence,
                file_sequence: entry.file_sequence,
                partition: entry.partition,
                rows,
            };
            let content = is_upgraded.then(|| ("f134".to_owned(), content_field().1));
            self.put(&shape, line, Value::Record(Fields::of(file).0.iter().cloned().chain(content).collect()))
        })
    }

    /// Many small manifests become one, which spares every later reader their requests.
    pub async fn rewrite(&mut self, manifests: &[&Manifest], removed: &HashSet<&str>) -> Result<()> {
        self.close(0).await?;
        let objects = &self.table.objects;
        let read = async |manifest: &Manifest| {
            Ok::<_, Error>((manifest.listed.clone(), objects.locate(&manifest.listed.path).await?.read().await?))
        };
        let reads = Vec::from_iter(manifests.iter().map(|manifest| read(manifest)));
        let mut files = stream::iter(reads).buffered(READS_AT_ONCE);
        while let Some((listed, bytes)) = files.try_next().await? {
            self.copy(&listed, &bytes, removed).map_err(unreadable(&listed.path))?;
            self.close(MANIFEST_BYTES).await?;
        }
        Ok(())
    }

    pub async fn finish(mut self) -> Result<Vec<Listed>> {
        self.close(0).await?;
        Ok(self.manifests)
    }
}
