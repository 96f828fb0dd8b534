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

pub struct Permit<'a>(&'a PageLimiter, u64);

impl PageLimiter {
    pub fn new(total: u64) -> Self {
        Self { total: total.max(SMALL), left: Mutex::new(total.max(SMALL)), freed: Condvar::new() }
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    /// Waits until `bytes` are free, or all of the total if that is less. Small work needs no permit. The holder of a
    /// permit must not wait for other threads.
    pub fn acquire(&self, bytes: u64) -> Option<Permit<'_>> {
        if bytes <= SMALL {
            return None;
        }
        let bytes = bytes.min(self.total);
        let mut left = self.left.lock();
        self.freed.wait_while(&mut left, |left| *left < bytes);
        *left -= bytes;
        drop(left);
        heap::make_room(bytes);
        Some(Permit(self, bytes))
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        *self.0.left.lock() += self.1;
        self.0.freed.notify_all();
    }
}
