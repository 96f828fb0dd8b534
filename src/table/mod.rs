//! Tables: finding their partitions and live files, and replacing files safely. No row is decoded here.

#[cfg(feature = "delta")]
mod delta;
pub mod discover;
#[cfg(feature = "iceberg")]
mod iceberg;
pub mod logged;
pub mod markers;
pub mod pattern;
pub mod plain;
