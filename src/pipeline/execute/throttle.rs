//! Limits how many groups are under way at once, over all the tables of a call.

use lakepress_core::units::MIB;
use tokio::sync::SemaphorePermit;

use super::disk_space::DiskClaims;
use crate::runtime::resources::ByteSemaphore;

pub const GROUPS_AT_ONCE: usize = 16;
const LARGE_GROUP: u64 = 128 * MIB;
const SMALL_GROUP: u64 = 3 * LARGE_GROUP / GROUPS_AT_ONCE as u64;

/// Three large groups are under way at once, so that one downloads and one uploads while one is
/// rewritten. Small ones spend their time waiting for the store, so more of them are.
pub struct Throttle {
    groups: ByteSemaphore,
    pub(super) disk: DiskClaims,
}

impl Default for Throttle {
    fn default() -> Self {
        Self { groups: ByteSemaphore::new(3 * LARGE_GROUP), disk: DiskClaims::default() }
    }
}

impl Throttle {
    /// Waits until a group of so many bytes may begin.
    pub async fn admit(&self, bytes: u64) -> Option<SemaphorePermit<'_>> {
        self.groups.take(bytes.clamp(SMALL_GROUP, LARGE_GROUP)).await
    }
}
