//! This module decides which metrics each column of a new file gets, by the rules of Iceberg's Java writers.

use hashbrown::HashSet;
use serde_json::Value;

use super::metadata::{Metadata, items};
use super::schema::{self, id_of};
use crate::table::snapshot::columns::Column;

const DEFAULT_MODE: Mode = Mode::Bounds(16);
const INFERRED_COLUMNS: usize = 100;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    None,
    Counts,
    /// Strings and bytes are cut to this length.
    Bounds(usize),
}

fn parse(mode: &str) -> Option<Mode> {
    match mode.to_lowercase().as_str() {
        "none" => Some(Mode::None),
        "counts" => Some(Mode::Counts),
        "full" => Some(Mode::Bounds(usize::MAX)),
        other => {
            let length = other.strip_prefix("truncate(")?.strip_suffix(')')?.parse().ok()?;
            (length > 0).then_some(Mode::Bounds(length))
        }
    }
}

/// Lists the ids of the primitive fields in a type. A struct's own come before those of the types inside it.
fn primitive_ids(kind: &Value, ids: &mut Vec<i32>) {
    let fields = items(&kind["fields"]).iter().map(|field| (&field["id"], &field["type"]));
    let parts = ["element", "key", "value"].map(|part| (&kind[format!("{part}-id")], &kind[part]));
    let inner = Vec::from_iter(fields.chain(parts));
    ids.extend(inner.iter().filter(|(_, kind)| kind.is_string()).filter_map(|(id, _)| id_of(id)));
    for (_, nested) in inner.into_iter().filter(|(_, kind)| kind.is_object()) {
        primitive_ids(nested, ids);
    }
}

pub struct Modes<'a> {
    metadata: &'a Metadata,
    default: Mode,
    /// The ids of the columns that get bounds even if the default gives none.
    bounded: HashSet<i32>,
}

impl<'a> Modes<'a> {
    /// `sorted` are the ids of the columns that the file is sorted on. They get bounds, unless the table sets a
    /// default.
    pub fn new(metadata: &'a Metadata, sorted: impl Iterator<Item = i32>) -> Self {
        let mut bounded = HashSet::from_iter(schema::sort_column_ids(metadata));
        if let Some(default) = metadata.property("write.metadata.metrics.default") {
            return Self { metadata, default: parse(default).unwrap_or(DEFAULT_MODE), bounded };
        }
        let limit = metadata.property("write.metadata.metrics.max-inferred-column-defaults");
        let limit = limit.and_then(|limit| limit.parse().ok()).unwrap_or(INFERRED_COLUMNS);
        let mut ids = Vec::new();
        primitive_ids(metadata.schema(), &mut ids);
        let default = if ids.len() > limit { Mode::None } else { DEFAULT_MODE };
        bounded.extend(ids.into_iter().take(limit).chain(sorted));
        Self { metadata, default, bounded }
    }

    pub fn of(&self, column: &Column) -> Mode {
        if let Some(own) = self.metadata.property(&format!("write.metadata.metrics.column.{}", column.name)) {
            return parse(own).unwrap_or(self.default);
        }
        match self.default {
            Mode::None | Mode::Counts if column.id.is_some_and(|id| self.bounded.contains(&id)) => DEFAULT_MODE,
            default => default,
        }
    }
}
