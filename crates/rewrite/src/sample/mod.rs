//! Reads parts of files to estimate, profile or check them. Nothing here writes an output.

pub(crate) mod check;
pub mod estimate;
pub(crate) mod file_stats;
pub mod profile;
pub mod values;
