//! TODO

pub mod cache;
pub mod estimate;
pub mod grouping;
pub mod order;
pub mod partition;
pub mod priority;
pub mod schedule;
pub mod table_set;
pub mod types;
