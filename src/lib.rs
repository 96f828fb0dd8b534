//! lakepress fixes the file layout of a data lake, with no cluster.
//!
//! The command line is the interface: see the README. docs/architecture.md maps the modules.

mod cli;
mod compact;
mod config;
mod demo;
mod diagnose;
mod error;
mod model;
mod plan;
mod report;
mod rewrite;
mod scratch;
mod store;
mod table;

pub use cli::main;

/// One test binary, which sees the crate's private modules.
#[cfg(test)]
#[path = "../tests/rust/mod.rs"]
mod tests;
