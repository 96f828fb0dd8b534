//! What a running call shares: its session, its threads and memory, its deadlines and its progress.

pub mod actor;
pub mod context;
pub mod deadline;
pub mod host;
pub mod machine;
pub mod progress;
pub mod resources;

use lakepress_core::error::{Error, Result};
use tokio::runtime::Runtime;

/// Starts the threads on which requests and file operations run.
pub fn start() -> Result<Runtime> {
    let built =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).max_blocking_threads(128).enable_all().build();
    built.map_err(|cause| Error::io("start", &cause))
}
