//! Finds the files that this machine's processes are writing.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// Returns the files below `folder` that are open for writing. Only root sees those of other users' processes.
pub fn open_for_writing(folder: &Path) -> impl Iterator<Item = PathBuf> {
    let entries = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten();
    let descriptors = entries("/proc".into()).flat_map(move |process| entries(process.path().join("fd")));
    descriptors.filter_map(move |descriptor| {
        let file = fs::read_link(descriptor.path()).ok().filter(|file| file.starts_with(folder))?;
        // The link's own mode says how the file was opened.
        (descriptor.metadata().ok()?.permissions().mode() & 0o200 != 0).then_some(file)
    })
}
