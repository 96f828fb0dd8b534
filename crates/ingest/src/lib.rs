//! Sources in, typed rows out, dealt into piles that `rewrite` takes. Threads only: it knows no store and no table.
//!
//! A [`Pass`] reads sources by a [`InferredSchema`] and gathers evidence as it goes. If all the evidence
//! [`decide`]s on that same plan, the piles stand; if not, the pass is made again by the new one.

pub mod cast;
mod headers;
mod infer;
mod names;
pub mod partition;
mod pass;
pub mod settings;
pub mod source;
pub mod text;
mod typed;
pub mod types;
mod warnings;
mod worker;

pub use infer::{Assumed, InferredSchema, decide};
pub use names::Names;
pub use partition::partition_key::{Key, Router};
pub use partition::partitioner::{Keeping, PartitionBuffer, Partitioned, Partitioner};
pub use partition::spill_writer::empty_spill_file;
pub use pass::{Building, Pass, Supply};
pub use worker::Observations;
