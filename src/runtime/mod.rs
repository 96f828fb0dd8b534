//! What a running call shares: its session, its threads and memory, its deadlines and its progress.
//!
//! Nothing here knows of a command or a table format.

pub mod actor;
pub mod deadline;
pub mod host;
pub mod machine;
pub mod progress;
pub mod resources;
pub mod rewriter;
pub mod session;

use lakepress_core::error::{Error, Result};
use tokio::runtime::{Builder, Runtime};

/// Starts the threads on which requests and file operations run.
pub fn start() -> Result<Runtime> {
    let built = Builder::new_multi_thread().worker_threads(2).max_blocking_threads(128).enable_all().build();
    built.map_err(|cause| Error::io("start", &cause))
}
