//! Defines what a table's properties say of bloom filters.

use crate::column_name::ColumnName;

/// A table's own setting for the bloom filter of one column in new files.
#[derive(Clone, Debug)]
pub struct BloomDefault {
    pub column: ColumnName,
    pub is_enabled: bool,
    /// The share of lookups of an absent value that the filter may let through.
    pub fpp: Option<f64>,
}
