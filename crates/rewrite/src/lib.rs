//! Rewrites a group of Parquet files into new files, and proves that those hold the same rows. It works on threads, and
//! knows no store and no table.
//!
//! Start at [`Job::run`]. docs/architecture.md has the reasons for the design.
//!
//! A module imports only those that come after it in this order: `sample`, `job`, `write`, `sort`, `proof`, `read`,
//! `schema_merge`, `key_value`, `column`, `sizing`, `format`.
//!
//! This crate is internal to lakepress, and has no stable API.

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
mod write;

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
