//! Identifies this process in the records that it writes.

use std::sync::Arc;

use super::machine::Machine;
use crate::model::run_id;

/// One process's part in one run.
pub struct Actor {
    pub run_id: String,
    /// Marks the records that this actor wrote. Unlike a run id, it is too long to repeat by chance.
    pub token: String,
    pub machine: Arc<dyn Machine>,
    /// This has one more owner for each swap whose old and new files may both be in the table.
    windows: Arc<()>,
}

impl Actor {
    pub fn new(run_id: String, machine: Arc<dyn Machine>) -> Self {
        Self { run_id, token: format!("{:032x}", fastrand::u128(..)), machine, windows: Arc::default() }
    }

    pub fn of_new_run(machine: Arc<dyn Machine>) -> Self {
        Self::new(run_id::new(machine.now(), fastrand::u16(..)), machine)
    }

    /// Returns the actor of a separate run in this process. Its swaps count among this one's open windows.
    pub fn side_run(&self) -> Self {
        Self { windows: self.windows.clone(), ..Self::of_new_run(self.machine.clone()) }
    }

    /// Opens a swap's window, which stays open until the value is dropped.
    pub fn open_window(&self) -> Arc<()> {
        self.windows.clone()
    }

    pub fn has_open_window(&self) -> bool {
        Arc::strong_count(&self.windows) > 1
    }
}
