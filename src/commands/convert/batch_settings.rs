//! Defines the settings that the ledger stores with each batch.

use lakepress_core::error::{Error, Result};
use lakepress_ingest::InferredSchema;
use lakepress_ingest::settings::{ReadOptions, Scheme};
use serde::{Deserialize, Serialize};

use crate::table::plain::ledger::Batch;

/// The settings by which a batch's sources give the same rows when they are read again. The names of the fields are a
/// part of the ledger's format.
#[derive(Serialize, Deserialize)]
pub struct BatchSettings {
    pub scheme: Scheme,
    pub saved: ReadOptions,
    /// The names of the columns of files that have no header.
    pub names: Vec<String>,
    pub plan: InferredSchema,
}

impl BatchSettings {
    pub fn of(batch: &Batch) -> Result<Self> {
        let damaged = |cause| {
            Error::failed(format!(
                "the record of batch {} is damaged ({cause}); restore it from a backup",
                batch.number
            ))
        };
        Self::deserialize(&batch.terms).map_err(damaged)
    }
}
