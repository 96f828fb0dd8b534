//! Builds the footer keys of one group's outputs.

use std::collections::{BTreeMap, BTreeSet};

use arrow_schema::Metadata;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::{RangeIndex, TAG_KEY, Tag};
use lakepress_core::schema::{KeyName, KeyValueMetadata};

use super::{Part, Rule, WRITER, arrow, encoded, flatten, geo, json, key_name, outer, pandas, rule_of};
use crate::format::footer::{Footer, KeyValue};
use crate::format::footer_writer::{CREATED_AS_PARQUET_MR, CREATED_BY};

/// The values that the inputs have under one key.
#[derive(Default)]
struct Found {
    first: Option<Vec<u8>>,
    /// The number of inputs whose value is that of the first input that has the key.
    agreeing: usize,
    pandas: pandas::Merged,
    geo: geo::Merged,
}

pub struct MergedKeys<'a> {
    key_value_metadata: &'a KeyValueMetadata,
    kept: BTreeMap<KeyName, Found>,
    /// The pandas labels of the group's first row.
    labels: Option<RangeIndex>,
    tag: KeyValue,
    /// The keys that were dropped, of which the user should be told.
    pub dropped: Vec<String>,
}

impl<'a> MergedKeys<'a> {
    /// Merges the keys of the inputs' footers. `key_value_metadata` is that of all the footers, or their union.
    pub fn new<'f>(
        footers: impl Iterator<Item = &'f Footer>,
        key_value_metadata: &'a KeyValueMetadata,
        tag: &Tag,
    ) -> Result<Self> {
        let mut kept = BTreeMap::<KeyName, Found>::new();
        let mut files = 0;
        let mut starts = Vec::new();
        let mut rows = 0;
        let mut last = None;
        let mut flat = Vec::new();
        for footer in footers {
            let mut labels = None;
            // Most files have the keys of the one before.
            if last != Some(&footer.key_values) {
                flat = Vec::from_iter(flatten(&footer.key_values));
                last = Some(&footer.key_values);
            }
            for (name, value) in &flat {
                let rule = rule_of(name);
                let found =
                    kept.entry(name.clone()).or_insert_with(|| Found { first: value.clone(), ..Found::default() });
                if found.first == *value {
                    found.agreeing += 1;
                }
                let parsed = match rule {
                    Rule::Pandas | Rule::Geo => value.as_deref().and_then(json),
                    _ => None,
                };
                match (rule, parsed) {
                    (Rule::Pandas, Some(key)) => {
                        found.pandas.add(&key);
                        labels = labels.or(pandas::named_range(&key).and_then(|range| range.labels(footer.rows())));
                    }
                    (Rule::Geo, Some(key)) if footer.rows() > 0 => found.geo.add(key),
                    _ => {}
                }
            }
            starts.push((labels, rows));
            files += 1;
            rows += footer.rows();
        }
        // The planner sees to this. The proof could not.
        let labels = starts.first().and_then(|(labels, _)| *labels);
        if starts.iter().any(|&(found, rows)| found != labels.map(|labels| labels.after(rows)))
            || (labels.is_some() && !tag.order.is_empty())
        {
            return Err(Error::unsupported("a merge would lose a pandas index that only the footers hold"));
        }

        let mut dropped = BTreeSet::new();
        kept.retain(|name, found| {
            let is_kept = match rule_of(name) {
                Rule::Dropped => return false,
                Rule::Other => found.agreeing == files,
                _ => key_value_metadata.parts.contains_key(name),
            };
            if !is_kept {
                dropped.insert(key_name(name));
            }
            is_kept
        });
        let tag = KeyValue { key: TAG_KEY.into(), value: serde_json::to_vec(tag).ok() };
        Ok(Self { key_value_metadata, kept, labels, tag, dropped: dropped.into_iter().collect() })
    }

    pub fn created_by(&self) -> &'static str {
        if self.key_value_metadata.parts.contains_key(&outer(WRITER)) { CREATED_AS_PARQUET_MR } else { CREATED_BY }
    }

    pub fn for_file(&self, part: &Part<'_>) -> Vec<KeyValue> {
        // A group may lack the files that brought a key into the union.
        let missing = self
            .key_value_metadata
            .parts
            .iter()
            .filter(|(name, _)| rule_of(name) == Rule::OtherSchema && !self.kept.contains_key(*name));
        let kept = self.kept.iter().map(|(name, found)| (name, self.renew(name, found, part)));
        let all = kept.chain(missing.map(|(name, value)| (name, Some(value.clone()))));
        let pairs =
            all.filter(|((_, is_inner), _)| !is_inner).map(|((key, _), value)| KeyValue { key: key.clone(), value });
        pairs.chain([self.tag.clone()]).collect()
    }

    fn renew(&self, name: &KeyName, found: &Found, part: &Part<'_>) -> Option<Vec<u8>> {
        let (Some(normalized), Some(first)) = (self.key_value_metadata.parts.get(name), &found.first) else {
            return found.first.clone();
        };
        let as_json = || json(normalized).zip(json(first));
        let renewed = match rule_of(name) {
            Rule::Pandas => {
                as_json().and_then(|(key, first)| found.pandas.renew(key, &first, self.labels, part)).map(encoded)
            }
            Rule::Geo => {
                as_json().and_then(|(key, first)| found.geo.renew(key, &first, part.is_only_file)).map(encoded)
            }
            Rule::Arrow => {
                let mut metadata = Metadata::new();
                for (name, found) in self.kept.iter().filter(|((_, is_inner), _)| *is_inner) {
                    metadata.insert(
                        key_name(name),
                        String::from_utf8_lossy(&self.renew(name, found, part).unwrap_or_default()),
                    );
                }
                arrow::renew(normalized, first, metadata, part)
            }
            Rule::HuggingFace => as_json().filter(|(key, first)| key == first).map(|_| first.clone()),
            Rule::SparkSchema | Rule::OtherSchema => None,
            _ => Some(first.clone()),
        };
        renewed.or_else(|| Some(normalized.clone()))
    }
}
