//! Opens input files, and decodes their pages into columns.

pub mod batch;
pub mod decode;
pub mod file_metadata;
pub mod input;
pub mod memory_size;
pub mod options;
pub mod page_limiter;
pub mod scan;
pub mod slice;
