//! Delta's actions as values, and as the least JSON and Parquet that a vacuum can read.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use bytes::Bytes;
use delta_kernel::arrow::json::ReaderBuilder;
use parquet::file::properties::{EnabledStatistics, WriterProperties};

use crate::tests::oracle;
use crate::tests::vacuum_simulation::lake::{BUCKET, Lake, ROOT};

#[derive(Clone, PartialEq, Eq)]
pub struct Vector {
    pub key: String,
    /// This is its descriptor in the log.
    json: String,
}

/// A data file with its deletion vector.
#[derive(Clone)]
pub struct File {
    pub key: String,
    /// This is the path as its writer has spelled it.
    path: String,
    pub vector: Option<Vector>,
}

/// Returns one of the ways in which the log can name a key.
pub fn spell(lake: &mut Lake, key: &str) -> String {
    let escaped = key.replace('%', "%25").replace(' ', "%20");
    match (lake.random.u32(..8), escaped.strip_prefix(ROOT)) {
        (0, _) => format!("s3a://lake/{escaped}"),
        (1, _) | (_, None) => format!("{BUCKET}{escaped}"),
        (2, Some(relative)) => relative.replace('=', "%3D").replace('+', "%2B"),
        (_, Some(relative)) => relative.into(),
    }
}

/// Returns two deletion vectors that share a file.
pub fn vectors(lake: &mut Lake) -> [Vector; 2] {
    let id = uuid::Uuid::from_u128(lake.random.u128(..));
    let prefix = if lake.random.bool() { "" } else { "ab" };
    let key = format!("{ROOT}{prefix}/deletion_vector_{id}.bin").replace("//", "/");
    let (storage, text) = match lake.random.u32(..4) {
        0 => ("p", format!("{BUCKET}{key}")),
        _ => ("u", format!("{prefix}{}", z85::encode(id.as_bytes()))),
    };
    [1, 43].map(|offset| Vector {
        key: key.clone(),
        json: format!(r#","deletionVector":{{"storageType":"{storage}","pathOrInlineDv":"{text}","offset":{offset}}}"#),
    })
}

impl File {
    pub fn new(lake: &mut Lake, key: String, vector: Option<Vector>) -> Self {
        Self { path: spell(lake, &key), key, vector }
    }

    pub fn with(&self, vector: Vector) -> Self {
        Self { vector: Some(vector), ..self.clone() }
    }

    /// Whether both stand for the same rows, however they are spelled.
    pub fn is(&self, other: &Self) -> bool {
        self.key == other.key && self.vector == other.vector
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.vector.iter().map(|vector| &vector.key[..]).chain([&self.key[..]])
    }

    fn fields(&self) -> String {
        format!(r#""path":"{}"{}"#, self.path, self.vector.as_ref().map_or("", |vector| &vector.json))
    }

    pub fn added(&self) -> String {
        format!("{{\"add\":{{{}}}}}\n", self.fields())
    }

    pub fn removed(&self, time: i64) -> String {
        format!("{{\"remove\":{{{},\"deletionTimestamp\":{time}}}}}\n", self.fields())
    }
}

/// Turns lines of JSON into a checkpoint's part or a sidecar.
pub fn parquet(actions: &str) -> Bytes {
    let text = |name| Field::new(name, DataType::Utf8, true);
    let number = |name| Field::new(name, DataType::Int64, true);
    let record = |name, fields: Vec<Field>| Field::new_struct(name, fields, true);
    let list = |name| Field::new_list(name, text("element"), true);
    let vector = record("deletionVector", vec![text("storageType"), text("pathOrInlineDv"), number("offset")]);
    let key = Field::new("key", DataType::Utf8, false);
    let configuration = Field::new_map("configuration", "key_value", key, text("value"), false, true);
    let mut fields = vec![
        record("add", vec![text("path"), vector.clone()]),
        record("remove", vec![text("path"), vector, number("deletionTimestamp")]),
    ];
    if actions.contains("metaData") {
        let protocol = vec![
            number("minReaderVersion"),
            number("minWriterVersion"),
            list("readerFeatures"),
            list("writerFeatures"),
        ];
        fields.extend([record("metaData", vec![text("id"), configuration]), record("protocol", protocol)]);
    }
    let mut reader =
        ReaderBuilder::new(Arc::new(Schema::new(fields))).with_batch_size(64).build(actions.as_bytes()).unwrap();
    let plain =
        WriterProperties::builder().set_dictionary_enabled(false).set_statistics_enabled(EnabledStatistics::None);
    oracle::write(&reader.next().unwrap().unwrap(), plain.build())
}
