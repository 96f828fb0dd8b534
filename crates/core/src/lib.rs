//! Holds what the parts of lakepress share: the error type, spill files, and the types that cross crates.
//!
//! This crate is internal to lakepress, and has no stable API.

pub mod bloom;
pub mod codec;
pub mod column_list;
pub mod column_name;
pub mod error;
pub mod file;
pub mod heap;
pub mod layout;
pub mod order;
pub mod schema;
pub mod spill;
pub mod stats;
pub mod text;
pub mod text_file;
pub mod units;
pub mod value;
