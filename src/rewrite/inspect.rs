//! Turns the end of a file into its footer, and into the facts that planning needs.

use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::footer_keys;
use super::format::footer::{self, Footer, KeyValue, TRAILER};
use super::format::schema::SchemaCache;
use crate::error::{Error, Result};
use crate::model::file::{Facts, TAG_KEY, TAG_VERSION, Tag};
use crate::scratch::Source;

/// Remembers the schemas and footer keys that it has met, since most files share them.
#[derive(Default)]
pub struct Inspector {
    schemas: SchemaCache,
    meanings: Mutex<HashMap<Arc<[KeyValue]>, u64>>,
}

impl Inspector {
    const REMEMBERED_MEANINGS: usize = 64;

    /// How many bytes at the end of a file hold its footer, given at least its last eight.
    pub fn footer_span(tail: &[u8], size: u64) -> Result<u64> {
        footer::span(tail, size).map(|span| span as u64)
    }

    pub fn footer_of(&self, source: &dyn Source) -> Result<Footer> {
        let size = source.size();
        let last = |length: u64| source.read_range(size - length.min(size), length.min(size) as usize);
        let mut footer = match source.in_memory() {
            Some(bytes) => Footer::parse(bytes, size, &self.schemas)?,
            None => Footer::parse(&last(Self::footer_span(&last(TRAILER as u64)?, size)?)?, size, &self.schemas)?,
        };
        footer.key_values = self.remember(&footer.key_values)?.0;
        Ok(footer)
    }

    /// `tail` is the end of a file of `size` bytes, and holds its whole footer.
    pub fn facts_of(&self, tail: &[u8], size: u64) -> Result<Facts> {
        let footer = Footer::parse(tail, size, &self.schemas)?;
        // Other tools copy footer keys into files of their own making.
        let tag = footer.value_of(TAG_KEY).filter(|_| footer.is_ours).map(read_tag).transpose()?;
        Ok(Facts {
            schema: footer.schema.clone(),
            meaning: self.remember(&footer.key_values)?.1,
            rows: footer.rows(),
            row_groups: footer.row_groups.len(),
            uncompressed: footer
                .row_groups
                .iter()
                .flat_map(|row_group| &*row_group.chunks)
                .map(|chunk| chunk.uncompressed)
                .sum(),
            is_compressed: footer
                .row_groups
                .iter()
                .all(|row_group| row_group.chunks.iter().any(|chunk| chunk.codec != 0)),
            order: tag
                .as_ref()
                .map_or_else(|| footer.order.clone(), |tag| footer::usable_order(tag.order.clone(), &footer.schema)),
            tag: tag.map(Box::new),
        })
    }

    /// One copy of the keys for all the files that have them, and their meaning.
    fn remember(&self, key_values: &Arc<[KeyValue]>) -> Result<(Arc<[KeyValue]>, u64)> {
        if let Some((shared, &meaning)) = self.meanings.lock().get_key_value(key_values) {
            return Ok((shared.clone(), meaning));
        }
        let meaning = footer_keys::meaning(key_values)?;
        let mut known = self.meanings.lock();
        if known.len() == Self::REMEMBERED_MEANINGS {
            known.clear();
        }
        known.insert(key_values.clone(), meaning);
        Ok((key_values.clone(), meaning))
    }
}

fn read_tag(value: &[u8]) -> Result<Tag> {
    let version =
        serde_json::from_slice::<serde_json::Value>(value).ok().and_then(|tag| tag["format_version"].as_u64());
    if version.is_some_and(|version| version > TAG_VERSION.into()) {
        return Err(Error::unsupported("a newer lakepress wrote it; upgrade this one"));
    }
    serde_json::from_slice(value).map_err(|_| Error::corrupt("the lakepress key in its footer is malformed"))
}
