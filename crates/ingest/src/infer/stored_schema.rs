//! Stores an Arrow schema in JSON as the base64 of its IPC message, which is how Parquet footers hold one.

use std::sync::Arc;

use arrow_schema::SchemaRef;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use lakepress_rewrite::format::parquet_rs::guarded;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serializer};

pub fn serialize<S: Serializer>(schema: &SchemaRef, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(&parquet::arrow::encode_arrow_schema(schema))
}

pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<SchemaRef, D::Error> {
    let bytes = BASE64_STANDARD.decode(String::deserialize(from)?).map_err(D::Error::custom)?;
    guarded(|| arrow_ipc::convert::try_schema_from_ipc_buffer(&bytes)).map(Arc::new).map_err(D::Error::custom)
}
