//! The same six small files, in two partitions, as each kind of table on disk.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;

use crate::store::address::Address;
use crate::table::addresses::Addresses;
use crate::tests::oracle;

pub const PARTITIONS: [&str; 2] = ["dt=1/", "dt=2/"];
pub const FILES_PER_PARTITION: usize = 3;
pub const ROWS_PER_FILE: i64 = 10;

pub struct Fixture {
    pub format: &'static str,
    pub addresses: Addresses,
    /// The table in which the new files show. For `--to` that is the destination.
    pub result: Addresses,
}

struct WrittenFile {
    partition: i64,
    /// The path from the table's root.
    path: String,
    size: i64,
}

fn write_files(root: &Path, has_field_ids: bool) -> Vec<WrittenFile> {
    let mut field = Field::new("id", DataType::Int64, true);
    if has_field_ids {
        field = field.with_metadata([(PARQUET_FIELD_ID_META_KEY.to_owned(), "1".to_owned())]);
    }
    let schema = Arc::new(Schema::new(vec![field]));
    let mut files = Vec::new();
    for (partition, folder) in (1..).zip(PARTITIONS) {
        fs::create_dir_all(root.join(folder)).unwrap();
        for number in 0..FILES_PER_PARTITION {
            let first = files.len() as i64 * ROWS_PER_FILE;
            let ids = Arc::new(Int64Array::from_iter_values(first..first + ROWS_PER_FILE));
            let bytes = oracle::write(&RecordBatch::try_new(schema.clone(), vec![ids]).unwrap(), Default::default());
            let path = format!("{folder}part-{number}.parquet");
            fs::write(root.join(&path), &bytes).unwrap();
            files.push(WrittenFile { partition, path, size: bytes.len() as i64 });
        }
    }
    files
}

fn at(path: PathBuf) -> Addresses {
    Addresses::of(Address::Local(path))
}

pub fn plain(lake: &Path) -> Fixture {
    write_files(&lake.join("events"), false);
    Fixture { format: "parquet", addresses: at(lake.join("events")), result: at(lake.join("events")) }
}

pub fn copy(lake: &Path) -> Fixture {
    let mut fixture = plain(&lake.join("source"));
    fs::create_dir_all(lake.join("copy/events")).unwrap();
    fixture.result = at(lake.join("copy/events"));
    fixture.addresses.destination = Some(fixture.result.table.clone());
    fixture
}

#[cfg(feature = "delta")]
pub fn delta(lake: &Path) -> Fixture {
    use serde_json::json;

    let root = lake.join("events");
    let column = |name| json!({"name": name, "type": "long", "nullable": true, "metadata": {}});
    let schema = json!({"type": "struct", "fields": [column("id"), column("dt")]});
    let mut actions = vec![
        json!({"protocol": {"minReaderVersion": 1, "minWriterVersion": 2}}),
        json!({"metaData": {"id": "0b6e5a0c-7d1f-4c3e-9a52-d41d8cd98f00", "format": {"provider": "parquet", "options": {}},
            "schemaString": schema.to_string(), "partitionColumns": ["dt"], "configuration": {}, "createdTime": 0}}),
    ];
    actions.extend(write_files(&root, false).into_iter().map(|file| {
        json!({"add": {"path": file.path, "partitionValues": {"dt": file.partition.to_string()}, "size": file.size,
            "modificationTime": 0, "dataChange": true}})
    }));
    fs::create_dir(root.join("_delta_log")).unwrap();
    let lines: String = actions.iter().map(|action| format!("{action}\n")).collect();
    fs::write(root.join("_delta_log/00000000000000000000.json"), lines).unwrap();
    Fixture { format: "delta", addresses: at(root.clone()), result: at(root) }
}

#[cfg(feature = "iceberg")]
pub use iceberg::iceberg;

#[cfg(feature = "iceberg")]
mod iceberg {
    use std::fs;
    use std::path::Path;

    use apache_avro::types::Value as Avro;
    use serde_json::{Value, json};

    use super::{Fixture, ROWS_PER_FILE, WrittenFile, write_files};
    use crate::catalog::address::Catalog;
    use crate::store::address::Address;
    use crate::table::addresses::Addresses;

    /// A value, with its Avro type.
    type Typed = (Value, Avro);

    fn long(number: i64) -> Typed {
        ("long".into(), Avro::Long(number))
    }

    fn int(number: i32) -> Typed {
        ("int".into(), Avro::Int(number))
    }

    fn string(text: impl Into<String>) -> Typed {
        ("string".into(), Avro::String(text.into()))
    }

    fn record(name: &str, fields: Vec<(u32, &str, Typed)>) -> Typed {
        let types = Vec::from_iter(
            fields.iter().map(|(id, name, (kind, _))| json!({"name": name, "type": kind, "field-id": id})),
        );
        let values = fields.into_iter().map(|(_, name, (_, value))| (name.to_owned(), value)).collect();
        (json!({"type": "record", "name": name, "fields": types}), Avro::Record(values))
    }

    fn write_avro(path: &Path, records: Vec<Typed>) -> i64 {
        let schema = apache_avro::Schema::parse(records[0].0.clone()).unwrap();
        let mut writer = apache_avro::Writer::new(&schema, Vec::new()).unwrap();
        writer.extend(records.into_iter().map(|(_, value)| value)).unwrap();
        let bytes = writer.into_inner().unwrap();
        fs::write(path, &bytes).unwrap();
        bytes.len() as i64
    }

    pub fn iceberg(lake: &Path) -> Fixture {
        let root = lake.join("events");
        let url = |path: &str| format!("file://{}/{path}", root.display());
        let entry = |file: WrittenFile| {
            let data_file = vec![
                (134, "content", int(0)),
                (100, "file_path", string(url(&file.path))),
                (101, "file_format", string("PARQUET")),
                (102, "partition", record("r102", vec![(1000, "dt", long(file.partition))])),
                (103, "record_count", long(ROWS_PER_FILE)),
                (104, "file_size_in_bytes", long(file.size)),
            ];
            record(
                "manifest_entry",
                vec![(0, "status", int(1)), (1, "snapshot_id", long(1)), (2, "data_file", record("r2", data_file))],
            )
        };
        let entries = write_files(&root, true).into_iter().map(entry).collect();
        fs::create_dir(root.join("metadata")).unwrap();
        let length = write_avro(&root.join("metadata/manifest.avro"), entries);
        let manifest = vec![
            (500, "manifest_path", string(url("metadata/manifest.avro"))),
            (501, "manifest_length", long(length)),
            (502, "partition_spec_id", int(0)),
            (517, "content", int(0)),
            (515, "sequence_number", long(1)),
            (516, "min_sequence_number", long(1)),
            (503, "added_snapshot_id", long(1)),
        ];
        write_avro(&root.join("metadata/list.avro"), vec![record("manifest_file", manifest)]);

        let column = |id, name| json!({"id": id, "name": name, "type": "long", "required": false});
        let metadata = json!({
            "format-version": 2, "table-uuid": "0b6e5a0c-7d1f-4c3e-9a52-d41d8cd98f00", "location": url("").trim_end_matches('/'),
            "last-sequence-number": 1, "last-updated-ms": 0, "last-column-id": 2, "last-partition-id": 1000,
            "current-schema-id": 0, "schemas": [{"type": "struct", "schema-id": 0, "fields": [column(1, "id"), column(2, "dt")]}],
            "default-spec-id": 0,
            "partition-specs": [{"spec-id": 0, "fields": [{"source-id": 2, "field-id": 1000, "name": "dt", "transform": "identity"}]}],
            "default-sort-order-id": 0, "sort-orders": [{"order-id": 0, "fields": []}], "properties": {},
            "current-snapshot-id": 1, "refs": {"main": {"snapshot-id": 1, "type": "branch"}},
            "snapshots": [{"snapshot-id": 1, "sequence-number": 1, "timestamp-ms": 0, "schema-id": 0,
                "manifest-list": url("metadata/list.avro"), "summary": {"operation": "append"}}],
            "snapshot-log": [], "metadata-log": [],
        });
        fs::write(root.join("metadata/00000-first.metadata.json"), metadata.to_string()).unwrap();

        let database = lake.join("catalog.db");
        let connection = rusqlite::Connection::open(&database).unwrap();
        let columns = "catalog_name, table_namespace, table_name, metadata_location, previous_metadata_location";
        connection.execute(&format!("CREATE TABLE iceberg_tables ({columns})"), []).unwrap();
        let row = "INSERT INTO iceberg_tables VALUES ('default', 'db', 'events', ?1, NULL)";
        connection.execute(row, [url("metadata/00000-first.metadata.json")]).unwrap();
        let catalog = Catalog::new(&format!("sqlite:///{}", database.display()), &[]).unwrap();
        let addresses = Addresses { catalog: Some(catalog), ..Addresses::of(Address::Iceberg("db.events".into())) };
        Fixture { format: "iceberg", addresses: addresses.clone(), result: addresses }
    }
}
