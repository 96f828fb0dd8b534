//! The state folder that lakepress keeps for a table of any format: where it lies, and the records in it.

pub mod location;
pub mod plan_cache;
pub mod plans;
pub mod record;
