//! Defines a column, or a field of a struct, as the user names it.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::text;

/// The name of a column. This type is part of a plan's stored format.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(untagged)]
pub enum ColumnName {
    /// A name that was typed with no quotes, so a dot may separate two fields or belong to a name.
    Dotted(String),
    /// A name that was typed with quotes, which say where each name ends.
    Path(Vec<String>),
}

impl ColumnName {
    /// Builds the name of `path` in its canonical form, so that names which mean the same are equal.
    pub fn of_path(path: Vec<String>) -> Self {
        match &path[..] {
            [name] if !name.contains('.') => Self::Dotted(name.clone()),
            _ => Self::Path(path),
        }
    }

    pub fn dotted(&self) -> String {
        match self {
            Self::Dotted(name) => name.clone(),
            Self::Path(path) => path.join("."),
        }
    }
}

/// Formats the name as it is written in a flag's list of columns.
impl fmt::Display for ColumnName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dotted(name) => f.write_str(&text::column(name)),
            Self::Path(path) => f.write_str(&Vec::from_iter(path.iter().map(|name| text::quoted(name))).join(".")),
        }
    }
}
