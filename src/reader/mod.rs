//! TODO

pub mod fetch;
pub mod file_cache;
pub mod footers;
pub mod tiers;
