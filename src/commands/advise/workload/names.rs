//! The table that advice is wanted for, and how queries name it and its columns. Letter case never counts.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

#[derive(Clone)]
pub struct Target {
    pub name: String,
    /// By their dotted paths.
    columns: Arc<BTreeMap<String, usize>>,
}

impl Target {
    /// `columns` are numbered in turn. Of two with one name, the last counts.
    pub fn new(name: &str, columns: impl Iterator<Item = String>) -> Self {
        Self {
            name: name.to_lowercase(),
            columns: Arc::new(columns.map(|name| name.to_lowercase()).zip(0..).collect()),
        }
    }

    #[must_use]
    pub fn named(&self, name: &str) -> Self {
        Self { name: name.to_lowercase(), ..self.clone() }
    }

    /// `name` is in lower case, and may have a catalog and a schema before it. If both have a schema, those must agree.
    pub fn is_called(&self, name: &str) -> bool {
        name == self.name || name.rsplit('.').zip(self.name.rsplit('.')).all(|(a, b)| a == b)
    }

    pub fn column(&self, path: &str) -> Option<usize> {
        self.columns.get(path).copied()
    }

    /// The column, or all that a struct or a list holds. An empty path stands for the whole row.
    pub fn columns_under(&self, path: &str) -> Vec<usize> {
        let prefix = if path.is_empty() { String::new() } else { format!("{path}.") };
        let below = self.columns.range::<str, _>((Bound::Included(prefix.as_str()), Bound::Unbounded));
        below
            .take_while(|(name, _)| name.starts_with(&prefix))
            .map(|(_, column)| *column)
            .chain(self.column(path))
            .collect()
    }
}

/// The folder of the table that a path or a glob is in.
pub fn table_of_path(path: &str) -> String {
    let is_below = |part: &&str| {
        part.contains(['*', '?', '=', '{']) || part.ends_with(".parquet") || !part.contains(char::is_alphabetic)
    };
    let parts: Vec<_> = path.split('/').collect();
    // Spark's outputs are folders that are named as files.
    let folder = parts[..parts.len() - 1].iter().rev().find(|part| !is_below(part) || part.ends_with(".parquet"));
    parts.last().filter(|last| !is_below(last)).or(folder).unwrap_or(&path).to_lowercase()
}
