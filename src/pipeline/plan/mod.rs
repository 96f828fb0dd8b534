//! Decides what is rewritten: the groups of each partition, what they will come to, and which of them the budgets allow.

pub mod cache;
pub mod disk_space;
pub mod estimate;
pub mod grouping;
pub mod order;
pub mod partition;
pub mod priority;
pub mod schedule;
pub mod table_set;
pub mod types;
