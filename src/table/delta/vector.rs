//! This module reads deletion vectors. It fetches only a vector's own bytes, where the kernel would fetch its whole
//! file.

use lakepress_core::error::{Error, Result};
use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::DeltaTable;
use crate::store::{Read, escape};
use crate::table::snapshot::Log;

const MAGIC: u32 = 1_681_511_377;
/// A UUID takes this many characters in Z85.
const UUID_LENGTH: usize = 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DeletionVector {
    storage_type: String,
    path_or_inline_dv: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    offset: Option<u32>,
    size_in_bytes: u32,
    pub cardinality: u64,
}

/// Returns the path of a vector's file, escaped as a path in the log is. `text` is its `pathOrInlineDv`.
pub fn file_path(storage_type: &str, text: &str) -> Option<String> {
    match storage_type {
        "p" => Some(text.to_owned()),
        "r" => Some(escape(text)),
        "u" => {
            let (prefix, id) = text.split_at_checked(text.len().checked_sub(UUID_LENGTH)?)?;
            let id = Uuid::from_bytes(z85::decode(id).ok()?.try_into().ok()?);
            Some(format!("{}{}deletion_vector_{id}.bin", escape(prefix), if prefix.is_empty() { "" } else { "/" }))
        }
        _ => None,
    }
}

impl DeletionVector {
    /// Reads the vector's bytes, and checks them against the length before them and the checksum after them.
    async fn read_from_file(&self, table: &DeltaTable) -> Result<Vec<u8>> {
        let path = file_path(&self.storage_type, &self.path_or_inline_dv);
        let object = table.locate(&path.ok_or_else(|| Error::corrupt("it is stored in no known way"))?).await?;
        let start = u64::from(self.offset.unwrap_or(1));
        let size = self.size_in_bytes;
        let read = Read::whole(object.key.clone()).part(start..start + u64::from(size) + 8);
        let damaged = |how: &str| Error::corrupt(format!("{} {how}", object.url()));
        let bytes = match object.store.read(read).await {
            Err(error) if error.is_stale() => return Err(damaged("is missing or cut off")),
            fetched => fetched?.bytes,
        };
        let body = &bytes[4..bytes.len() - 4];
        if bytes.starts_with(&size.to_be_bytes()) && bytes.ends_with(&crc32fast::hash(body).to_be_bytes()) {
            Ok(body.to_vec())
        } else {
            Err(damaged("fails its checksum"))
        }
    }

    pub async fn read(&self, table: &DeltaTable) -> Result<RoaringTreemap> {
        let bytes = match self.storage_type.as_str() {
            "i" => z85::decode(&self.path_or_inline_dv).unwrap_or_default(),
            _ => self.read_from_file(table).await?,
        };
        let rows =
            bytes.strip_prefix(&MAGIC.to_le_bytes()).and_then(|bitmap| RoaringTreemap::deserialize_from(bitmap).ok());
        match rows {
            Some(rows) if rows.len() == self.cardinality => Ok(rows),
            Some(rows) => {
                Err(Error::corrupt(format!("it holds {} rows, and the log says {}", rows.len(), self.cardinality)))
            }
            None => Err(Error::corrupt("it is no bitmap in the portable format")),
        }
    }
}
