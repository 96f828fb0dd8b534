//! Opens input files, and decodes their pages into columns.

pub(crate) mod batch;
mod decode;
pub(crate) mod file_metadata;
pub(crate) mod input;
pub(crate) mod memory_size;
pub(crate) mod options;
pub(crate) mod page_limiter;
pub mod scan;
pub(crate) mod slice;
