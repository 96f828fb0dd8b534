//! lakepress fixes the file layout of a data lake, with no cluster.
//!
//! It merges small Parquet files on disk, S3, GCS or Azure into well sized, sorted ones, and proves
//! that they hold the same rows before it deletes an old one. [`Job`] plans, compacts and reports as
//! the command line does, and `examples/compact.rs` uses all of it.

#![warn(missing_docs)]
// Parts of what the two formats share are used by only one of them.
#![cfg_attr(not(all(feature = "delta", feature = "iceberg")), allow(dead_code))]

mod api;
mod catalog;
mod cli;
mod commands;
mod config;
mod model;
mod options;
mod pipeline;
mod reader;
mod runtime;
mod store;
mod table;

pub use api::{Error, Finding, Job, Progress, Report, Summary};
pub use cli::main;

/// One test binary, which sees the crate's private modules.
#[cfg(test)]
#[path = "../tests/rust/mod.rs"]
mod tests;
