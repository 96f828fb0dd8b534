//! Counts the requests of one command, over all its stores.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::model::summary::Requests;

/// The class in which a request is billed.
#[derive(Clone, Copy, Debug)]
pub enum Verb {
    List,
    Get,
    Head,
    Put,
    Delete,
    /// A request for credentials goes to no store, and is left out of the totals.
    Credentials,
}

#[derive(Debug, Default)]
pub struct RequestCounter([AtomicU64; 6]);

impl RequestCounter {
    pub(super) fn count(&self, verb: Verb) {
        self.0[verb as usize].fetch_add(1, Relaxed);
    }

    pub fn read(&self) -> Requests {
        let [list, get, head, put, delete, _] = self.0.each_ref().map(|count| count.load(Relaxed));
        Requests { total: list + get + head + put + delete, list, get, head, put, delete }
    }
}
