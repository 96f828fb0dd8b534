//! Sort orders, as the user names them and as they apply to one schema.

use serde::{Deserialize, Serialize};

/// One column of `--sort`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SortColumn {
    /// A column, or a dotted path into structs.
    pub name: String,
    pub descending: bool,
    pub nulls_first: bool,
}

/// One column of an order, resolved against a schema. Part of the footer tag's format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SortKey {
    /// The index among the schema's leaves.
    pub leaf: usize,
    pub descending: bool,
    pub nulls_first: bool,
}
