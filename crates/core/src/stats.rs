//! Defines what a table's log records of a new file.

use std::sync::Arc;

use crate::schema::Schema;
use crate::value::Value;

#[derive(Clone, Debug)]
pub struct FileStats {
    pub schema: Arc<Schema>,
    pub size: u64,
    pub rows: u64,
    /// The offset at which each row group starts.
    pub split_offsets: Vec<u64>,
    /// The statistics of each leaf column.
    pub columns: Vec<ColumnStats>,
}

#[derive(Clone, Debug, Default)]
pub struct ColumnStats {
    pub bytes: u64,
    /// The number of values and nulls.
    pub slots: u64,
    pub nulls: u64,
    /// The number of NaNs. Only a column of floats has it.
    pub nans: Option<u64>,
    /// A lower and an upper bound of the values. Times and timestamps are in nanoseconds.
    pub bounds: Option<[Value; 2]>,
}
