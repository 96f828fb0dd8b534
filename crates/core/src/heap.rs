//! Keeps freed memory from counting against `--memory`.
//!
//! The allocator holds on to what is freed, because fresh pages are slow to get. That is harmless
//! until the process nears its limit, so only then is it told to give the pages back.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

static CEILING: AtomicU64 = AtomicU64::new(u64::MAX);

/// Sets the limit on the memory of the process. The lowest limit that is ever set holds.
pub fn set_limit(bytes: u64) {
    CEILING.fetch_min(bytes - bytes / 8, Relaxed);
}

/// Gives freed pages back if `bytes` more would come near the limit. Call it before a large allocation.
#[allow(unsafe_code)]
pub fn make_room(bytes: u64) {
    // Where the system does not say, any allocation may be the one too many.
    if resident().map_or(bytes > 0, |resident| resident.saturating_add(bytes) > CEILING.load(Relaxed)) {
        // SAFETY: it takes no pointer, and may be called from any thread at any time.
        unsafe { libmimalloc_sys::mi_collect(true) }
    }
}

fn resident() -> Option<u64> {
    let pages: u64 = std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size() as u64)
}

/// Keeps freed pages for longer, and checks the limit between allocations too. Only a program that has the process to
/// itself should call this.
#[allow(unsafe_code)]
pub fn watch() {
    // SAFETY: it sets a number, and is called before there is a second thread.
    unsafe { libmimalloc_sys::mi_option_set(libmimalloc_sys::mi_option_purge_delay, 15_000) }
    let watch = || loop {
        std::thread::sleep(std::time::Duration::from_millis(20));
        make_room(0);
    };
    // Without the thread, the limit is still looked at before every large allocation.
    let _ = std::thread::Builder::new().name("heap".into()).spawn(watch);
}
