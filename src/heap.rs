//! Keeps freed memory from counting against `--memory`.
//!
//! The allocator holds on to what is freed, because fresh pages are slow to get. That is harmless
//! until the process nears its limit, so only then is it told to give the pages back.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

static CEILING: AtomicU64 = AtomicU64::new(u64::MAX);

/// The lowest limit that is ever set holds.
pub fn set_limit(bytes: u64) {
    CEILING.fetch_min(bytes - bytes / 8, Relaxed);
}

/// To be called before this many bytes are allocated.
#[allow(unsafe_code)]
pub fn make_room(bytes: u64) {
    if resident().is_none_or(|resident| resident.saturating_add(bytes) > CEILING.load(Relaxed)) {
        // SAFETY: it takes no pointer, and may be called from any thread at any time.
        unsafe { libmimalloc_sys::mi_collect(true) }
    }
}

fn resident() -> Option<u64> {
    let pages: u64 = std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size() as u64)
}
