//! Wraps the system calls that the local store makes.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::LazyLock;

use jiff::Timestamp;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::Entry;

/// Maps an I/O error to one that names the action and the path.
pub fn cannot<'a>(action: &'a str, path: &'a Path) -> impl Fn(io::Error) -> Error + 'a {
    move |cause| Error::io(format_args!("{action} {}", path.display()), &cause)
}

/// Returns a file's identity: its inode, size and modification time. A rename keeps all three, and a write changes the
/// last.
pub fn identity(metadata: &Metadata) -> String {
    format!("{:x}-{:x}-{:x}.{:x}", metadata.ino(), metadata.len(), metadata.mtime(), metadata.mtime_nsec())
}

pub fn modified(metadata: &Metadata) -> Timestamp {
    Timestamp::new(metadata.mtime(), metadata.mtime_nsec() as i32).unwrap_or(Timestamp::UNIX_EPOCH)
}

pub fn entry(name: String, metadata: &Metadata) -> Entry {
    Entry {
        name,
        size: metadata.len(),
        modified: modified(metadata),
        identity: identity(metadata),
        tier: Default::default(),
    }
}

/// Returns the metadata of what is at `path`, without following a symbolic link, or `None` if nothing is there.
pub fn metadata_at(path: &Path) -> Result<Option<Metadata>> {
    match fs::symlink_metadata(path) {
        Ok(metadata) => Ok(Some(metadata)),
        Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
        Err(cause) => Err(cannot("look at", path)(cause)),
    }
}

pub fn open(path: &Path, expected: Option<&str>) -> Result<(File, Metadata)> {
    let file = File::options()
        .read(true)
        .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
        .open(path)
        .map_err(cannot("read", path))?;
    let metadata = file.metadata().map_err(cannot("read", path))?;
    if expected.is_some_and(|expected| expected != identity(&metadata)) {
        return Err(changed(path));
    }
    Ok((file, metadata))
}

fn changed(path: &Path) -> Error {
    Error::new(Kind::Changed, format!("{} has changed since it was listed", path.display()))
}

pub fn read_exactly(file: &File, path: &Path, offset: u64, buffer: &mut [u8]) -> Result<()> {
    file.read_exact_at(buffer, offset).map_err(|cause| {
        if cause.kind() == ErrorKind::UnexpectedEof { changed(path) } else { cannot("read", path)(cause) }
    })
}

pub fn sync_folder(folder: &Path) -> Result<()> {
    match File::open(folder).and_then(|folder| folder.sync_all()) {
        // Some network file systems have nothing to sync in a folder, and say so.
        Err(cause) if !matches!(cause.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => {
            Err(cannot("sync", folder)(cause))
        }
        _ => Ok(()),
    }
}

/// Renames `from` to `to`, or fails with `AlreadyExists` if `to` exists.
pub fn rename_to_free_name(from: &Path, to: &Path) -> io::Result<()> {
    use rustix::fs::{CWD, RenameFlags, renameat_with};
    use rustix::io::Errno;
    match renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        // NFS has no such rename. A link and an unlink would not be one step, and an unlink can hit a newer file.
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) if fs::symlink_metadata(to).is_ok() => {
            Err(ErrorKind::AlreadyExists.into())
        }
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => fs::rename(from, to),
        renamed => Ok(renamed?),
    }
}

/// Makes a system call for each item, on a few threads if there are thousands. The results are in order.
pub fn on_threads<T: Sync, R: Send>(items: &[T], call: impl Fn(&T) -> R + Sync) -> Vec<R> {
    in_shares(items, 1024, call)
}

/// Calls a function for each item, on a few threads that each take at least `least` items. The results are in order.
pub fn in_shares<T: Sync, R: Send>(items: &[T], least: usize, call: impl Fn(&T) -> R + Sync) -> Vec<R> {
    static THREADS: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, |cores| cores.get().min(4)));
    let each = |items: &[T]| items.iter().map(&call).collect::<Vec<_>>();
    let mut chunks = items.chunks(items.len().div_ceil(*THREADS).max(least));
    let first = chunks.next().unwrap_or_default();
    std::thread::scope(|scope| {
        let spawn = |chunk| std::thread::Builder::new().spawn_scoped(scope, move || each(chunk)).map_err(|_| chunk);
        let others: Vec<_> = chunks.map(spawn).collect();
        let mut results = each(first);
        for other in others {
            results.extend(match other {
                Ok(thread) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
                // No thread could be started for this chunk.
                Err(chunk) => each(chunk),
            });
        }
        results
    })
}
