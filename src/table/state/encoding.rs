//! This module encodes bytes and schemas for the records of a plan. The encoding is a stored format.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use lakepress_core::error::{Error, Result};
use lakepress_core::schema::Schema;
use lakepress_rewrite::format::schema;
use serde::{Deserialize, Serialize};

use crate::reader::DataFiles;

#[derive(Clone, Serialize, Deserialize)]
pub struct Base64(String);

impl Base64 {
    pub fn of(bytes: &[u8]) -> Self {
        Self(BASE64_STANDARD.encode(bytes))
    }

    pub fn bytes(&self) -> Result<Vec<u8>> {
        BASE64_STANDARD.decode(&self.0).map_err(damaged)
    }

    /// Parses a Parquet schema, and gives its columns the table's names.
    pub fn schema(&self, files: &dyn DataFiles) -> Result<Arc<Schema>> {
        Ok(files.with_table_names(Arc::new(schema::parse(&self.bytes()?).map_err(damaged)?)))
    }
}

pub fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::failed(format!("a record of the plan is damaged ({cause}); make a new plan"))
}
