//! Tables: finding their partitions and live files, and replacing files safely. No row is decoded here.

pub mod discover;
pub mod markers;
pub mod pattern;
pub mod plain;
