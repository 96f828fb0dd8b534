//! Encodes actions, given as JSON, as one Parquet file with the protocol's checkpoint schema.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, RecordBatch, StructArray};
use arrow_schema::DataType::{Boolean, Int32, Int64, Utf8};
use arrow_schema::{DataType, Field, Fields, Schema};
use bytes::Bytes;
use delta_kernel::arrow::json::ReaderBuilder;
use delta_kernel::arrow::json::reader::Decoder;
use lakepress_core::error::{Error, Result};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use serde_json::json;
use serde_json::value::RawValue;

use super::parsed::{self, Parsed};
use crate::table::delta::properties;
use crate::table::delta::replay::Replayed;

/// A batch is encoded once it has this many rows, or this many bytes of JSON.
const BATCH_ROWS: usize = 1024;
const BATCH_BYTES: usize = 16 << 20;
const ROW_GROUP_BYTES: usize = 32 << 20;

pub struct Written {
    pub bytes: Bytes,
    pub actions: u64,
    pub adds: u64,
}

pub struct CheckpointWriter {
    rows: Decoder,
    /// The statistics of the batch's rows, where they must change their form.
    stats: Vec<Option<String>>,
    batch_bytes: usize,
    parsed: Parsed,
    has_json_stats: bool,
    has_struct_stats: bool,
    /// This is made with the first batch, which shows the schema.
    file: Option<ArrowWriter<Vec<u8>>>,
    actions: u64,
    adds: u64,
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::failed(format!("an action does not fit a checkpoint ({cause})"))
}

fn fields<const N: usize>(fields: [(&str, DataType); N]) -> Fields {
    fields.into_iter().map(|(name, kind)| Field::new(name, kind, true)).collect()
}

fn group<const N: usize>(members: [(&str, DataType); N]) -> DataType {
    DataType::Struct(fields(members))
}

/// Returns the columns of the actions. The inner names of maps and lists are those of Parquet's specification.
fn action_columns(is_v2: bool) -> Fields {
    let pair = vec![Field::new("key", Utf8, false), Field::new("value", Utf8, true)];
    let map = || DataType::Map(Field::new_struct("key_value", pair.clone(), false).into(), false);
    let list = || DataType::List(Field::new("element", Utf8, true).into());
    let vector = || {
        group([
            ("storageType", Utf8),
            ("pathOrInlineDv", Utf8),
            ("offset", Int32),
            ("sizeInBytes", Int32),
            ("cardinality", Int64),
        ])
    };
    let add = group([
        ("path", Utf8),
        ("partitionValues", map()),
        ("size", Int64),
        ("modificationTime", Int64),
        ("dataChange", Boolean),
        ("stats", Utf8),
        ("tags", map()),
        ("deletionVector", vector()),
        ("baseRowId", Int64),
        ("defaultRowCommitVersion", Int64),
        ("clusteringProvider", Utf8),
    ]);
    let remove = group([
        ("path", Utf8),
        ("deletionTimestamp", Int64),
        ("dataChange", Boolean),
        ("extendedFileMetadata", Boolean),
        ("partitionValues", map()),
        ("size", Int64),
        ("deletionVector", vector()),
        ("baseRowId", Int64),
        ("defaultRowCommitVersion", Int64),
    ]);
    let metadata = group([
        ("id", Utf8),
        ("name", Utf8),
        ("description", Utf8),
        ("format", group([("provider", Utf8), ("options", map())])),
        ("schemaString", Utf8),
        ("partitionColumns", list()),
        ("configuration", map()),
        ("createdTime", Int64),
    ]);
    let protocol = group([
        ("minReaderVersion", Int32),
        ("minWriterVersion", Int32),
        ("readerFeatures", list()),
        ("writerFeatures", list()),
    ]);
    let of_all = fields([
        ("add", add),
        ("remove", remove),
        ("metaData", metadata),
        ("protocol", protocol),
        ("txn", group([("appId", Utf8), ("version", Int64), ("lastUpdated", Int64)])),
        ("domainMetadata", group([("domain", Utf8), ("configuration", Utf8), ("removed", Boolean)])),
    ]);
    let of_v2 = fields([
        ("checkpointMetadata", group([("version", Int64), ("tags", map())])),
        ("sidecar", group([("path", Utf8), ("sizeInBytes", Int64), ("modificationTime", Int64), ("tags", map())])),
    ]);
    of_all.iter().chain(of_v2.iter().filter(|_| is_v2)).cloned().collect()
}

impl CheckpointWriter {
    /// A table with the feature `v2Checkpoint` gets a V2 checkpoint, with no sidecars.
    pub fn new(table: &Replayed) -> Result<Self> {
        let features = table.protocol["writerFeatures"].as_array();
        let is_v2 = features.is_some_and(|features| features.iter().any(|feature| feature == "v2Checkpoint"));
        let rows = ReaderBuilder::new(Arc::new(Schema::new(action_columns(is_v2))));
        let flag = |name| properties::flag(&table.properties, name);
        let has_json_stats = flag("delta.checkpoint.writeStatsAsJson").unwrap_or(true);
        let mut writer = Self {
            rows: rows.with_batch_size(BATCH_ROWS + 1).with_coerce_primitive(true).build_decoder().map_err(failed)?,
            stats: Vec::new(),
            batch_bytes: 0,
            parsed: Parsed::new(table).ok_or_else(|| Error::failed("the table's schema is malformed"))?,
            has_json_stats,
            // Spark writes the struct unless it is told not to, so a table that only turns JSON off relies on it.
            has_struct_stats: flag("delta.checkpoint.writeStatsAsStruct").unwrap_or(!has_json_stats),
            file: None,
            actions: 0,
            adds: 0,
        };
        if is_v2 {
            writer.write(&json!({ "checkpointMetadata": { "version": table.version } }).to_string())?;
        }
        Ok(writer)
    }

    pub fn write(&mut self, action: &str) -> Result<()> {
        self.push(action, None)
    }

    /// Writes an `add`, which has its statistics as a string, as a struct, in both forms or in none.
    pub fn write_add(&mut self, action: &str, as_string: Option<&RawValue>, parsed: Option<&RawValue>) -> Result<()> {
        self.adds += 1;
        let stats = match (as_string, parsed) {
            (Some(string), _) if self.has_struct_stats => serde_json::from_str(string.get()).ok(),
            (None, Some(parsed)) => Some(parsed.get().to_owned()),
            _ => None,
        };
        self.push(action, stats)
    }

    fn push(&mut self, action: &str, stats: Option<String>) -> Result<()> {
        self.rows.decode(action.as_bytes()).map_err(failed)?;
        self.stats.push(stats);
        self.actions += 1;
        self.batch_bytes += action.len();
        if self.stats.len() == BATCH_ROWS || self.batch_bytes > BATCH_BYTES { self.flush() } else { Ok(()) }
    }

    /// Gives the `add` column the forms of statistics that the table asks for.
    fn with_stats(&self, add: &StructArray) -> Result<ArrayRef> {
        let is_needed = self.has_struct_stats || self.stats.iter().any(Option::is_some);
        let typed = is_needed.then(|| self.parsed.stats(&self.stats)).transpose().map_err(failed)?;
        let mut columns: Vec<(&str, ArrayRef)> = Vec::new();
        for (field, column) in add.fields().iter().zip(add.columns()) {
            match (field.name().as_str(), &typed) {
                ("stats", _) if !self.has_json_stats => {}
                ("stats", Some(typed)) => {
                    columns.push(("stats", parsed::fill_json(column.as_string(), typed).map_err(failed)?));
                }
                (name, _) => columns.push((name, column.clone())),
            }
        }
        if let Some(typed) = typed.filter(|_| self.has_struct_stats) {
            let values = self.parsed.partition_values(add).map_err(failed)?;
            columns.extend(values.map(|values| ("partitionValues_parsed", values)));
            columns.push(("stats_parsed", Arc::new(typed)));
        }
        parsed::struct_of(columns, add).map_err(failed)
    }

    fn flush(&mut self) -> Result<()> {
        let Some(rows) = self.rows.flush().map_err(failed)? else { return Ok(()) };
        let schema = rows.schema();
        let mut columns = rows.columns().to_vec();
        columns[0] = self.with_stats(columns[0].as_struct())?;
        self.stats.clear();
        self.batch_bytes = 0;
        let named = schema.fields().iter().zip(columns).map(|(field, column)| (field.name(), column, true));
        let batch = RecordBatch::try_from_iter_with_nullable(named).map_err(failed)?;
        let file = match &mut self.file {
            Some(file) => file,
            empty => {
                let properties = WriterProperties::builder().set_compression(Compression::SNAPPY);
                let properties = properties.set_max_row_group_bytes(Some(ROW_GROUP_BYTES)).build();
                let options = ArrowWriterOptions::new().with_properties(properties).with_skip_arrow_metadata(true);
                empty.insert(ArrowWriter::try_new_with_options(Vec::new(), batch.schema(), options).map_err(failed)?)
            }
        };
        file.write(&batch).map_err(failed)
    }

    pub fn finish(mut self) -> Result<Written> {
        self.flush()?;
        let file = self.file.ok_or_else(|| Error::failed("the log has no action"))?;
        Ok(Written { bytes: file.into_inner().map_err(failed)?.into(), actions: self.actions, adds: self.adds })
    }
}
