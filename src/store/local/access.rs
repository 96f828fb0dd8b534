//! Sets the permissions of the files and folders that we create on disk. None is more open than the file or folder that
//! it stands for, and none is closed to the table's owner.

use std::fs::{DirBuilder, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::LazyLock;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use lakepress_core::error::Result;
use lakepress_core::file::Protection;

use super::acl::{self, Acl};
use super::files::{cannot, sync_folder};
use crate::store::STATE_FOLDER;

const GROUP: u32 = 0o070;
const OTHERS: u32 = 0o007;
const STICKY: u32 = 0o1000;

/// Says which users of a table's folder may enter the state folder that stands for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StateAccess {
    Readers,
    /// Only writers may enter. This is for a folder that holds rows, so that it is not left open if the table is closed
    /// to its readers later.
    Writers,
}

/// Returns permissions that this process can give to a new file, and that let nobody read it who may not read `file`.
pub fn protection(file: &File, metadata: &Metadata) -> io::Result<Protection> {
    static IS_ROOT: LazyLock<bool> = LazyLock::new(|| rustix::process::geteuid().is_root());
    static GROUPS: LazyLock<Vec<u32>> = LazyLock::new(|| {
        let groups = rustix::process::getgroups().unwrap_or_default();
        groups.into_iter().chain([rustix::process::getegid()]).map(|group| group.as_raw()).collect()
    });
    let group = (*IS_ROOT || GROUPS.contains(&metadata.gid())).then(|| metadata.gid());
    let acl = Acl::Access.read(file)?;
    let mut mode = metadata.mode() & if metadata.is_dir() { 0o3777 } else { 0o777 };
    if group.is_none() {
        // The new file gets another group, whose members were among the others.
        mode &= !GROUP | (mode & OTHERS) << 3;
    }
    Ok(Protection {
        mode: Some(mode),
        owner: IS_ROOT.then(|| metadata.uid()),
        group,
        acl: acl.map(|acl| BASE64_STANDARD.encode(acl)),
        ..Protection::default()
    })
}

fn acl_of(protection: &Protection) -> io::Result<Option<Vec<u8>>> {
    protection.acl.as_ref().map(|acl| BASE64_STANDARD.decode(acl).map_err(io::Error::other)).transpose()
}

/// Gives a file the wanted owner, group, ACL and mode. It changes only what differs, because some file systems refuse
/// these calls and give every file the same permissions.
pub fn protect(file: &File, wanted: &Protection) -> io::Result<()> {
    let now = file.metadata()?;
    let owner = wanted.owner.filter(|owner| *owner != now.uid());
    let group = wanted.group.filter(|group| *group != now.gid());
    if owner.is_some() || group.is_some() {
        std::os::unix::fs::fchown(file, owner, group)?;
    }
    let Some(mode) = wanted.mode else { return Ok(()) };
    Acl::Access.write(file, acl_of(wanted)?.as_deref())?;
    if mode != file.metadata()?.mode() & 0o7777 {
        file.set_permissions(Permissions::from_mode(mode))?;
    }
    Ok(())
}

/// The permissions of a folder, with its default ACL.
#[derive(Default)]
struct FolderPermissions {
    protection: Protection,
    default_acl: Option<Vec<u8>>,
}

impl FolderPermissions {
    fn of(folder: &Path) -> io::Result<Self> {
        match File::open(folder) {
            // We may pass through it and not list it, so it is taken to be closed to all others.
            Err(cause) if cause.kind() == ErrorKind::PermissionDenied => {
                Ok(Self { protection: Protection { mode: Some(0o700), ..Protection::default() }, default_acl: None })
            }
            folder => {
                let folder = folder?;
                let protection = protection(&folder, &folder.metadata()?)?;
                Ok(Self { protection, default_acl: Acl::Default.read(&folder)? })
            }
        }
    }

    /// Returns the permissions for something new in `parent`. Within the state they are the parent's, so that whoever
    /// may write the table may also recover it. Elsewhere the umask decides, but root gives the new file to the
    /// parent's owner.
    fn within(parent: &Path, is_state: bool) -> io::Result<Self> {
        let template = Self::of(parent)?;
        let Protection { owner, group, .. } = template.protection;
        Ok(match owner {
            _ if is_state => template,
            Some(_) => Self { protection: Protection { owner, group, ..Protection::default() }, default_acl: None },
            None => Self::default(),
        })
    }

    /// Returns the permissions for a state `folder` that stands for `table_folder`. They include the restrictions of
    /// the folders above `table_folder`.
    fn standing_for(table_folder: &Path, folder: &Path, admits: StateAccess) -> io::Result<Self> {
        let mut existing = table_folder.ancestors().filter(|above| above.is_dir());
        let mut template = Self::of(existing.next().unwrap_or(table_folder))?;
        let own = &mut template.protection;
        let mut mode = effective_mode(own, existing.take_while(|above| !folder.starts_with(above)))? & !STICKY;
        if admits == StateAccess::Writers {
            for class in [GROUP, OTHERS] {
                if mode & class & 0o222 == 0 {
                    mode &= !class;
                }
            }
            if let Some(mut acl) = acl_of(own)? {
                acl::keep_writers(&mut acl);
                own.acl = Some(BASE64_STANDARD.encode(acl));
            }
        }
        own.mode = Some(mode);
        Ok(template)
    }
}

/// Returns the mode of a file or a folder, without the rights that one of the `folders` above it denies.
fn effective_mode<'a>(own: &Protection, folders: impl Iterator<Item = &'a Path>) -> io::Result<u32> {
    let mut mode = own.mode.unwrap_or_default();
    for folder in folders {
        let ancestor = FolderPermissions::of(folder)?.protection;
        let lets_in = |class: u32| ancestor.mode.unwrap_or_default() & class & 0o111 != 0;
        if lets_in(GROUP) && lets_in(OTHERS) && ancestor.acl.is_none() {
            continue;
        }
        if !(lets_in(GROUP) && ancestor.group == own.group && ancestor.acl == own.acl) {
            mode &= !(GROUP | OTHERS);
        } else if !lets_in(OTHERS) {
            mode &= !OTHERS;
        }
    }
    Ok(mode)
}

/// Returns the protection for a copy in `destination` of a file in `folder`. It includes the restrictions of those
/// folders above the file that are not also above the copy.
pub fn protection_for_copy(own: &Protection, folder: &Path, destination: &Path) -> Result<Protection> {
    let mode = effective_mode(own, folder.ancestors().take_while(|above| !destination.starts_with(above)));
    Ok(Protection { mode: Some(mode.map_err(cannot("read the permissions of", folder))?), ..own.clone() })
}

/// Makes a folder, unless it exists, that only those may list who can read files with the protection `files`.
pub fn make_folder_for_readers(folder: &Path, files: &Protection) -> Result<()> {
    let mode = files.mode.map(|mode| mode | (mode & 0o444) >> 2);
    make(folder, |_| {
        Ok(FolderPermissions { protection: Protection { mode, acl: None, ..files.clone() }, default_acl: None })
    })
}

fn is_state(path: &Path) -> bool {
    path.components().any(|part| part.as_os_str() == STATE_FOLDER)
}

fn make(folder: &Path, template: impl FnOnce(&Path) -> io::Result<FolderPermissions>) -> Result<()> {
    let Some(parent) = folder.parent() else { return Ok(()) };
    if folder.is_dir() {
        return Ok(());
    }
    make_folder(parent)?;
    let FolderPermissions { mut protection, default_acl } =
        template(parent).map_err(cannot("make the folder", folder))?;
    protection.mode = protection.mode.map(|mode| mode | 0o700);
    match DirBuilder::new().mode(protection.mode.unwrap_or(0o777) & 0o777).create(folder) {
        Err(cause) if cause.kind() == ErrorKind::AlreadyExists => return Ok(()),
        made => made.map_err(cannot("make the folder", folder))?,
    }
    let finish = || {
        let made = File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_DIRECTORY).open(folder)?;
        if protection.mode.is_some() {
            Acl::Default.write(&made, default_acl.as_deref())?;
        }
        protect(&made, &protection)
    };
    finish().map_err(cannot("set the permissions of", folder))?;
    sync_folder(parent)
}

/// Makes a folder and those above it, durably.
pub fn make_folder(folder: &Path) -> Result<()> {
    make(folder, |parent| FolderPermissions::within(parent, is_state(folder)))
}

/// Works like [`make_folder`], but a folder within the state gets the permissions of `table_folder`.
pub fn make_folder_for(folder: &Path, table_folder: &Path, admits: StateAccess) -> Result<()> {
    if is_state(folder) {
        make(folder, |_| FolderPermissions::standing_for(table_folder, folder, admits))
    } else {
        make_folder(folder)
    }
}

/// Sets the permissions of a file of the state, or of a table's log, that is new in `folder`.
pub fn protect_record(file: &File, folder: &Path) -> io::Result<()> {
    let wanted = FolderPermissions::within(folder, is_state(folder))?.protection;
    protect(file, &Protection { mode: wanted.mode.map(|mode| mode & 0o666), ..wanted })
}
