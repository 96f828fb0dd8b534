//! Tables: finding their partitions and live files, and replacing files safely. No row is decoded here.

pub mod addresses;
#[cfg(feature = "delta")]
mod delta;
pub mod discover;
#[cfg(feature = "iceberg")]
pub mod iceberg;
pub mod markers;
pub mod open;
pub mod pattern;
pub mod plain;
pub mod select;
pub mod snapshot;
pub mod staging;
pub mod state;
