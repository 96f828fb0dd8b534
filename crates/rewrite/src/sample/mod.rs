//! Reads parts of files to estimate, profile or check them. Nothing here writes an output.

pub mod check;
pub mod estimate;
pub mod file_stats;
pub mod profile;
pub mod values;
