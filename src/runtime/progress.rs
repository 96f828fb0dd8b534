//! Reports the progress of one unit of work as a share of the whole run's.

use parking_lot::Mutex;

use crate::model::event::{Event, Observer};

/// A share reports up to `bytes` as the work advances, and reports the rest when it is dropped.
pub struct ProgressShare {
    observer: Observer,
    bytes: u64,
    reported: Mutex<u64>,
}

impl ProgressShare {
    pub fn new(observer: &Observer, bytes: u64) -> Self {
        Self { observer: observer.clone(), bytes, reported: Mutex::new(0) }
    }

    /// Hands a part of the bytes to a share of their own.
    pub fn split_off(&self, bytes: u64) -> Self {
        Self::new(&self.observer, self.take(bytes))
    }

    pub fn advance(&self, fraction: f64) {
        (self.observer)(Event::Advanced(self.take((fraction * self.bytes as f64) as u64)));
    }

    fn take(&self, bytes: u64) -> u64 {
        let mut reported = self.reported.lock();
        let taken = bytes.min(self.bytes - *reported);
        *reported += taken;
        taken
    }
}

impl Drop for ProgressShare {
    fn drop(&mut self) {
        self.advance(1.0);
    }
}
