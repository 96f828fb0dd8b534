//! A column, or a field of a struct, as the user names it.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::text;

/// Part of a plan's format.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(untagged)]
pub enum ColumnName {
    /// Typed with no quotes, so a dot may part two fields or belong to a name.
    Dotted(String),
    /// Typed with quotes, which say where each name ends.
    Path(Vec<String>),
}

impl ColumnName {
    /// In the one form of all that mean the same.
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

/// As a list in a flag takes it.
impl fmt::Display for ColumnName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dotted(name) => f.write_str(&text::column(name)),
            Self::Path(path) => f.write_str(&Vec::from_iter(path.iter().map(|name| text::quoted(name))).join(".")),
        }
    }
}
