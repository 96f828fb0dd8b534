//! Finds out how much memory and spill space the machine or the container has.

use std::path::{Path, PathBuf};

use lakepress_core::spill::Space;

/// Returns the machine's memory, or the limit of the tightest control group above this process. `root` is the folder
/// that holds `proc` and `sys`.
pub fn memory(root: &Path) -> Option<u64> {
    let read = |path: &Path| std::fs::read_to_string(root.join(path)).ok();
    let total = read("proc/meminfo".as_ref())?.split_whitespace().nth(1)?.parse::<u64>().ok()? << 10;
    let groups = read("proc/self/cgroup".as_ref()).unwrap_or_default();
    let limits = groups.lines().filter_map(|line| match line.splitn(3, ':').collect::<Vec<_>>()[..] {
        [_, "", path] => Some((format!("sys/fs/cgroup{path}"), "memory.max")),
        [_, controllers, path] if controllers.split(',').any(|name| name == "memory") => {
            Some((format!("sys/fs/cgroup/memory{path}"), "memory.limit_in_bytes"))
        }
        _ => None,
    });
    let tightest = |(group, file): (String, &str)| {
        Path::new(&group).ancestors().filter_map(|folder| read(&folder.join(file))?.trim().parse().ok()).min()
    };
    limits.filter_map(tightest).chain([total]).min()
}

/// Returns the path itself, or the nearest folder above it that exists.
pub fn nearest_existing(path: &Path) -> &Path {
    path.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new("."))
}

/// Returns a folder in the user's cache, which is on disk more often than `/tmp` is. Falls back to `TMPDIR`.
pub fn default_spill_dir() -> PathBuf {
    let variable = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let cache =
        variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME").filter(|home| home.is_dir())?.join(".cache")));
    let is_writable = |folder: &PathBuf| {
        nearest_existing(folder).is_dir()
            && rustix::fs::access(nearest_existing(folder), rustix::fs::Access::WRITE_OK).is_ok()
    };
    cache.map(|cache| cache.join("lakepress")).filter(is_writable).unwrap_or_else(std::env::temp_dir)
}

/// Returns how many bytes may be written where a folder is or would be, and whether that file system is in RAM.
pub fn room_in(folder: &Path) -> (u64, bool) {
    const TMPFS: u64 = 0x0102_1994;
    const RAMFS: u64 = 0x8584_58f6;
    let Ok(status) = rustix::fs::statfs(nearest_existing(folder)) else { return (0, false) };
    let usable = Space::at(nearest_existing(folder)).map_or(0, Space::usable);
    (usable, matches!(status.f_type as u64, TMPFS | RAMFS))
}
