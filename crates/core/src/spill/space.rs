//! Finds how much may still be written to a disk. The last of its space is left for other programs, and for the
//! journal.

use std::fs::File;
use std::path::Path;

use rustix::fs::StatVfs;

use crate::error::{Error, Kind, Result};
use crate::text;

#[derive(Clone, Copy)]
pub struct Space {
    pub free: u64,
    /// The bytes that are kept free. No work is begun that would leave less.
    pub reserve: u64,
}

impl Space {
    /// Returns `None` for a file system that gives no size.
    fn new(status: StatVfs) -> Option<Self> {
        let size = status.f_blocks.saturating_mul(status.f_frsize);
        (size > 0)
            .then(|| Self { free: status.f_bavail.saturating_mul(status.f_frsize), reserve: (size / 20).min(1 << 30) })
    }

    /// Returns the space on the disk where `folder` is, or would be.
    pub fn at(folder: &Path) -> Option<Self> {
        Self::new(folder.ancestors().find_map(|folder| rustix::fs::statvfs(folder).ok())?)
    }

    pub fn usable(self) -> u64 {
        self.free.saturating_sub(self.reserve)
    }

    /// Fails if a write would take more than half of the reserve. This catches writes that no estimate foresaw.
    pub(super) fn check_write(file: &File, path: &Path, bytes: u64) -> Result<()> {
        match rustix::fs::fstatvfs(file).ok().and_then(Self::new) {
            Some(space) if space.free < space.reserve / 2 + bytes => Err(Error::new(
                Kind::NoSpace,
                format!(
                    "cannot write to {}: its disk has only {} free, and is never filled; free some space there, or lower --max-group-size",
                    path.display(),
                    text::bytes(space.free)
                ),
            )),
            _ => Ok(()),
        }
    }
}
