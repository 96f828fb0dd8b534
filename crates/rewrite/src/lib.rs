//! A group's bytes in, proven output files out. Threads only: it knows no store and no table.
//!
//! [`job`] reads top to bottom. docs/architecture.md has the reasons.

pub mod column;
pub mod format;
mod job;
pub mod key_value;
mod proof;
pub mod read;
pub mod sample;
pub mod schema_merge;
mod sizing;
pub mod sort;
pub mod write;

pub use column::checksum::Digest;
pub use job::{Job, Rewritten, memory_wanted};
pub use proof::arrow_checksum::row_totals;
pub use read::file_metadata::FooterParser;
pub use read::input::{Input, Reading};
pub use read::options::{Failure, RewriteOptions};
pub use sample::check::{check_readable, is_in_order};
pub use sample::file_stats::describe;
pub use sizing::{DEFAULT_ROW_GROUP_ROWS, file_count, outputs_of};
pub use write::output::Sink;
