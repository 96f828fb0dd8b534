//! Reads CSV, JSON, Parquet, ORC and Avro into typed rows, and splits them by partition for the rewrite.
//! It uses only threads, and knows no store and no table.
//!
//! A *source* is one input file. A [`Pass`] reads sources by an [`InferredSchema`], and gathers [`Observations`] as it
//! goes. If [`decide`] infers that same schema from them, the rows stand. If not, the pass is repeated with the new one.
//!
//! A module imports only those below it:
//!
//! | Module | What it does |
//! |---|---|
//! | `read` | Runs a pass, with a reader for each format. |
//! | `partition` | Splits rows by partition and bucket, and spills them. |
//! | `infer` | Chooses each column's type from the observations. |
//! | `text` | Splits CSV and JSON into records, and parses cells. |
//! | `source` | Detects a source's format, decompresses it and hashes it. |
//! | `types` | Parses, formats and casts column types. |
//! | `settings`, `names`, `warnings` | Hold the flags, the lookup of columns by name, and the warnings. |

mod infer;
mod names;
mod partition;
mod read;
pub mod settings;
pub mod source;
pub mod text;
pub mod types;
mod warnings;

pub use infer::observations::Observations;
pub use infer::schema::InferredSchema;
pub use infer::{Assumed, decide};
pub use names::Names;
pub use partition::partition_key::{Key, Router};
pub use partition::partitioner::{PartitionBuffer, Partitioned, Partitioner, RowHandling};
pub use partition::spill_writer::empty_spill_file;
pub use read::pass::{Pass, RowTarget, SourceProvider};
