//! Turns the end of a file into its footer, and into the metadata that planning needs.

use std::sync::Arc;

use hashbrown::HashMap;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::{FileMetadata, TAG_KEY, TAG_VERSION, Tag};
use lakepress_core::schema::{KeyValueMetadata, Physical};
use lakepress_core::spill::Source;
use lakepress_core::value::Value;
use parking_lot::Mutex;

use crate::column::compare;
use crate::format::chunk_stats;
use crate::format::footer::{self, Footer, KeyValue, TRAILER};
use crate::format::schema::SchemaCache;
use crate::key_value::{self, NamedRange};

/// A parser of footers. It remembers the schemas and footer keys that it has met, since most files share them.
#[derive(Default)]
pub struct FooterParser {
    /// True if the files belong to a table with a log.
    is_for_log: bool,
    schemas: SchemaCache,
    recent: Mutex<HashMap<Found, Keys>>,
    shared_metadata: Mutex<HashMap<u128, Arc<KeyValueMetadata>>>,
}

/// A footer's keys, and whether Hive would move its timestamps.
type Found = (Arc<[KeyValue]>, bool);

/// The parsed keys, which all the files that have them share.
#[derive(Clone)]
struct Keys {
    key_values: Arc<[KeyValue]>,
    key_value_metadata: Arc<KeyValueMetadata>,
    range: Option<NamedRange>,
}

impl FooterParser {
    const RECENT: usize = 64;
    const LONG_KEYS: usize = 256 << 10;

    /// Returns a parser for a table with a log. It skips the keys that only restate a schema, so outputs do not have
    /// them either.
    pub fn for_log() -> Self {
        Self { is_for_log: true, ..Self::default() }
    }

    /// Returns how many bytes at the end of a file hold its footer, given at least its last eight.
    pub fn footer_span(tail: &[u8], size: u64) -> Result<u64> {
        footer::span(tail, size).map(|span| span as u64)
    }

    /// Returns the end of a file, from the start of its footer.
    pub fn tail_of(source: &dyn Source) -> Result<Vec<u8>> {
        let size = source.size();
        let last = |length: u64| source.read_range(size - length.min(size), length.min(size) as usize);
        last(Self::footer_span(&last(TRAILER as u64)?, size)?)
    }

    pub fn footer_of(&self, source: &dyn Source) -> Result<Footer> {
        match source.in_memory() {
            Some(bytes) => self.parse(bytes, source.size()),
            None => self.parse(&Self::tail_of(source)?, source.size()),
        }
    }

    pub(crate) fn parse(&self, tail: &[u8], size: u64) -> Result<Footer> {
        let mut footer = Footer::parse(tail, size, &self.schemas)?;
        footer.key_values = self.keys_of(&footer).key_values;
        Ok(footer)
    }

    /// Returns what planning needs from a footer. `tail` is the end of a file of `size` bytes, and holds its whole
    /// footer.
    pub fn metadata_of(&self, tail: &[u8], size: u64) -> Result<FileMetadata> {
        let footer = Footer::parse(tail, size, &self.schemas)?;
        let tag = tag_of(&footer)?.map(|tag| Tag { reach: reach_of(&footer, &tag, tail, size), ..tag });
        let keys = self.keys_of(&footer);
        Ok(FileMetadata {
            schema: footer.schema.clone(),
            key_value_metadata: keys.key_value_metadata,
            is_united: false,
            is_guessed: false,
            labels: keys.range.and_then(|range| range.labels(footer.rows())).map(Box::new),
            key_bytes: footer.key_bytes() as u32,
            rows: footer.rows(),
            deleted: 0,
            row_groups: footer.row_groups.len() as u32,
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
                .map_or_else(|| footer.order.clone(), |tag| footer::usable_order(tag.order.clone(), &footer.schema))
                .into(),
            tag: tag.map(Box::new),
        })
    }

    fn keys_of(&self, footer: &Footer) -> Keys {
        let is_zoned = footer.is_parquet_mr && footer.schema.leaves.iter().any(|leaf| leaf.physical == Physical::Int96);
        let found = (footer.key_values.clone(), is_zoned);
        if let Some(keys) = self.recent.lock().get(&found) {
            return keys.clone();
        }
        let key_values: Arc<[_]> = match self.is_for_log {
            true => footer.key_values.iter().filter(|pair| !key_value::restates_schema(pair)).cloned().collect(),
            false => footer.key_values.clone(),
        };
        let (key_value_metadata, range) = key_value::read(&key_values, is_zoned);
        let key_value_metadata = self
            .shared_metadata
            .lock()
            .entry(key_value_metadata.fingerprint)
            .or_insert_with(|| Arc::new(key_value_metadata))
            .clone();
        let keys = Keys { key_values, key_value_metadata, range };
        let mut recent = self.recent.lock();
        if recent.len() == Self::RECENT || footer.key_bytes() > Self::LONG_KEYS {
            recent.clear();
        }
        recent.insert(found, keys.clone());
        keys
    }
}

fn reach_of(footer: &Footer, tag: &Tag, tail: &[u8], size: u64) -> Option<[Value; 3]> {
    let leaf = tag.order.first()?.leaf;
    let collation = footer.schema.leaves.get(leaf)?.collation;
    let row_groups = chunk_stats::read(tail, size).ok()?;
    let bounds = row_groups.iter().filter_map(|row_group| row_group.chunks.get(leaf)?.bounds.as_ref());
    let mut ends: Vec<_> = bounds.flatten().map(|end| compare::value(collation, end)).collect();
    ends.sort();
    Some([ends.first()?, &ends[ends.len() / 2], ends.last()?].map(Value::clone))
}

/// Returns the footer's tag. Other tools copy footer keys into files of their own making, so only a file of ours has a
/// tag.
pub fn tag_of(footer: &Footer) -> Result<Option<Tag>> {
    if !footer.is_ours {
        return Ok(None);
    }
    footer.value_of(TAG_KEY).map(read_tag).transpose()
}

fn read_tag(value: &[u8]) -> Result<Tag> {
    let version =
        serde_json::from_slice::<serde_json::Value>(value).ok().and_then(|tag| tag["format_version"].as_u64());
    if version.is_some_and(|version| version > TAG_VERSION.into()) {
        return Err(Error::unsupported("a newer lakepress wrote it; upgrade this one"));
    }
    serde_json::from_slice(value).map_err(|_| Error::corrupt("the lakepress key in its footer is malformed"))
}
