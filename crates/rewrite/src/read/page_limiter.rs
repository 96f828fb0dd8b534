//! Lets threads take on large pages only as far as there is memory for them all.

use lakepress_core::heap;
use parking_lot::{Condvar, Mutex};

/// Work of this size fits the buffers that every thread has of its own.
pub const SMALL: u64 = 12 << 20;

pub struct PageLimiter {
    total: u64,
    left: Mutex<u64>,
    freed: Condvar,
}

pub struct Pass<'a>(&'a PageLimiter, u64);

impl PageLimiter {
    pub fn new(total: u64) -> Self {
        Self { total: total.max(SMALL), left: Mutex::new(total.max(SMALL)), freed: Condvar::new() }
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    /// More than the total waits for all of it. The holder of a pass must not wait for other threads.
    pub fn enter(&self, bytes: u64) -> Option<Pass<'_>> {
        let bytes = Some(bytes).filter(|bytes| *bytes > SMALL)?.min(self.total);
        let mut left = self.left.lock();
        self.freed.wait_while(&mut left, |left| *left < bytes);
        *left -= bytes;
        drop(left);
        heap::make_room(bytes);
        Some(Pass(self, bytes))
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        *self.0.left.lock() += self.1;
        self.0.freed.notify_all();
    }
}
