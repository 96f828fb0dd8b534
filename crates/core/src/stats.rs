//! What a table's log records of a new file.

use std::sync::Arc;

use crate::schema::Schema;
use crate::value::Value;

#[derive(Clone, Debug)]
pub struct FileStats {
    pub schema: Arc<Schema>,
    pub size: u64,
    pub rows: u64,
    /// Where each row group starts.
    pub split_offsets: Vec<u64>,
    /// By leaf.
    pub columns: Vec<ColumnStats>,
}

#[derive(Clone, Debug, Default)]
pub struct ColumnStats {
    pub bytes: u64,
    /// Values and nulls.
    pub slots: u64,
    pub nulls: u64,
    /// For floats only.
    pub nans: Option<u64>,
    /// No value lies outside them. Times and timestamps are in nanoseconds.
    pub bounds: Option<[Value; 2]>,
}
