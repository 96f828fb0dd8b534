//! Matches the names in queries to the table that advice is wanted for, and to its columns. Letter case is ignored.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

#[derive(Clone)]
pub struct Target {
    pub name: String,
    /// The number of each column, keyed by its dotted path.
    columns: Arc<BTreeMap<String, usize>>,
}

impl Target {
    /// Numbers the `columns` in order. If two have the same name, the last one counts.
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

    /// Returns true if `name` refers to this table. It must be in lower case, and may have a catalog and a schema
    /// before it. If both names have a schema, the schemas must agree.
    pub fn is_called(&self, name: &str) -> bool {
        name == self.name || name.rsplit('.').zip(self.name.rsplit('.')).all(|(a, b)| a == b)
    }

    pub fn column(&self, path: &str) -> Option<usize> {
        self.columns.get(path).copied()
    }

    /// Returns the column at `path`, or all the columns of the struct or list there. An empty path means the whole row.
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

/// Returns the name of the table folder that a path or a glob lies in.
pub fn table_of_path(path: &str) -> String {
    let is_below = |part: &&str| {
        part.contains(['*', '?', '=', '{']) || part.ends_with(".parquet") || !part.contains(char::is_alphabetic)
    };
    let parts: Vec<_> = path.split('/').collect();
    // Spark's outputs are folders that are named like files.
    let folder = parts[..parts.len() - 1].iter().rev().find(|part| !is_below(part) || part.ends_with(".parquet"));
    parts.last().filter(|last| !is_below(last)).or(folder).unwrap_or(&path).to_lowercase()
}
