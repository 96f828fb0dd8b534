//! A group's bytes in, proven output files out. Threads only: it knows no store and no table.
//!
//! [`job`] reads top to bottom. docs/architecture.md has the reasons.

mod batch;
mod codebook;
pub mod collate;
pub mod column;
pub mod decode;
mod encode;
mod footer_keys;
pub mod format;
mod gather;
mod hash;
mod inspect;
mod job;
mod output;
mod page_reader;
mod page_writer;
pub mod predict;
mod proof;
mod recipe;
mod sizing;
mod slice;
mod sort;
mod spill;
mod statistics;
mod task;

pub use inspect::Inspector;
pub use job::{Job, Rewritten, check_readable, memory_wanted};
pub use output::Sink;
pub use sizing::file_count;
pub use task::{Failure, Input, Task};
