//! Keeps the groups that are under way from filling the disk of their table.

use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::spill::Space;
use lakepress_core::text;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::pipeline::plan::disk_space::advice;

/// The bytes that the groups under way may still write, on whatever disk.
#[derive(Default)]
pub struct DiskClaims {
    bytes: Mutex<u64>,
    released: Notify,
}

pub struct DiskClaim<'a> {
    claims: &'a DiskClaims,
    bytes: u64,
}

impl Drop for DiskClaim<'_> {
    fn drop(&mut self) {
        *self.claims.bytes.lock() -= self.bytes;
        self.claims.released.notify_waiters();
    }
}

impl DiskClaims {
    /// Waits until the disk of `folder` has room for `bytes`, of which `spill` are for spill files.
    /// It fails if no other group's end will make any.
    pub async fn claim(
        &self,
        folder: &std::path::Path,
        bytes: u64,
        spill: u64,
        keeps_originals: bool,
    ) -> Result<Option<DiskClaim<'_>>> {
        loop {
            let released = self.released.notified();
            {
                let mut claimed = self.bytes.lock();
                let Some(space) = Space::at(folder) else { return Ok(None) };
                if *claimed + bytes <= space.usable() {
                    *claimed += bytes;
                    return Ok(Some(DiskClaim { claims: self, bytes }));
                }
                if *claimed == 0 {
                    let [free, reserve, bytes] = [space.free, space.reserve, bytes].map(text::bytes);
                    let message = format!(
                        "stopped before filling the disk: it has {free} free, of which {reserve} are never used, and the next files need {bytes}. {}",
                        advice(keeps_originals, spill)
                    );
                    return Err(Error::new(Kind::NoSpace, message));
                }
            }
            released.await;
        }
    }
}
