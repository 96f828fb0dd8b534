//! Identifies this process in the records that it writes.

use std::sync::Arc;

use super::machine::Machine;

/// One process's part in one run.
pub struct Actor {
    pub run_id: String,
    /// Marks the records that this actor wrote. Unlike a run id, it is too long to repeat by chance.
    pub token: String,
    pub machine: Arc<dyn Machine>,
    /// Has one more owner for each swap whose old and new files may both be in the table.
    pub windows: Arc<()>,
}

impl Actor {
    /// The window is open until the value is dropped.
    pub fn open_window(&self) -> Arc<()> {
        self.windows.clone()
    }

    pub fn has_open_window(&self) -> bool {
        Arc::strong_count(&self.windows) > 1
    }
}
