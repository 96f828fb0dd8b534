//! A group's bytes in, proven output files out. Threads only: it knows no store and no table.
//!
//! [`job`] reads top to bottom. docs/architecture.md has the reasons.

mod batch;
mod bounds;
mod budget;
mod categories;
mod cells;
mod check;
mod chunk_writer;
mod cluster;
mod codebook;
pub mod collate;
pub mod column;
mod copy;
mod cuts;
pub mod decode;
mod dictionary;
mod drift;
mod encode;
pub mod extremes;
pub mod format;
mod gather;
pub mod glimpse;
mod hash;
mod input;
mod inspect;
mod job;
pub mod keys;
mod output;
mod page_reader;
mod page_writer;
pub mod predict;
pub mod probe;
mod proof;
mod radix;
mod ranks;
mod recipe;
mod sizing;
mod slice;
mod sort;
mod spill;
mod statistics;
mod task;
mod turnstile;
mod weigh;

pub use check::{check_readable, is_in_order};
pub use drift::DRIFT;
pub use input::{Input, Reading};
pub use inspect::Inspector;
pub use job::{Job, Rewritten, memory_wanted};
pub use output::Sink;
pub use sizing::{DEFAULT_ROW_GROUP_ROWS, file_count, outputs_of};
pub use task::{Failure, Task};
