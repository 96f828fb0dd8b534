//! Who may use what we make on disk. Nothing is more open than what it stands for, and nothing is closed to the table's owner.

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

/// Whom a folder of the state lets in, of those who may use the table's folder that it stands for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Admits {
    Readers,
    /// For a folder that holds rows. It is then not left open if the table is closed to its readers later.
    Writers,
}

/// What this process can give to a new file, so that nobody may read that who may not read this one.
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

/// Changes only what differs: some file systems refuse these calls, and give every file the same.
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

/// How a folder is protected, and its default ACL.
#[derive(Default)]
struct Model {
    protection: Protection,
    default_acl: Option<Vec<u8>>,
}

impl Model {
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

    /// For something new in `parent`. Among the state it takes after that, so that whoever may write the table may settle
    /// it. Elsewhere the umask decides, but root gives it to the folder's owner.
    fn within(parent: &Path, is_state: bool) -> io::Result<Self> {
        let model = Self::of(parent)?;
        let Protection { owner, group, .. } = model.protection;
        Ok(match owner {
            _ if is_state => model,
            Some(_) => Self { protection: Protection { owner, group, ..Protection::default() }, default_acl: None },
            None => Self::default(),
        })
    }

    /// For a `folder` of the state that stands for `table_folder`. The folders above that one guard it too.
    fn standing_for(table_folder: &Path, folder: &Path, admits: Admits) -> io::Result<Self> {
        let mut existing = table_folder.ancestors().filter(|above| above.is_dir());
        let mut model = Self::of(existing.next().unwrap_or(table_folder))?;
        let own = &mut model.protection;
        let mut mode = mode_behind(own, existing.take_while(|above| !folder.starts_with(above)))? & !STICKY;
        if admits == Admits::Writers {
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
        Ok(model)
    }
}

/// The mode of a file or a folder, less what one of the folders above it denies.
fn mode_behind<'a>(own: &Protection, folders: impl Iterator<Item = &'a Path>) -> io::Result<u32> {
    let mut mode = own.mode.unwrap_or_default();
    for folder in folders {
        let gate = Model::of(folder)?.protection;
        let lets_in = |class: u32| gate.mode.unwrap_or_default() & class & 0o111 != 0;
        if lets_in(GROUP) && lets_in(OTHERS) && gate.acl.is_none() {
            continue;
        }
        if !(lets_in(GROUP) && gate.group == own.group && gate.acl == own.acl) {
            mode &= !(GROUP | OTHERS);
        } else if !lets_in(OTHERS) {
            mode &= !OTHERS;
        }
    }
    Ok(mode)
}

/// The protection of a file in `folder`, for a copy of it in `destination`, which the folders above that file do not guard.
pub fn behind_folders(own: &Protection, folder: &Path, destination: &Path) -> Result<Protection> {
    let mode = mode_behind(own, folder.ancestors().take_while(|above| !destination.starts_with(above)));
    Ok(Protection { mode: Some(mode.map_err(cannot("read the permissions of", folder))?), ..own.clone() })
}

/// Makes a folder, unless it is there, that only the readers of such files may list.
pub fn make_folder_around(folder: &Path, files: &Protection) -> Result<()> {
    let mode = files.mode.map(|mode| mode | (mode & 0o444) >> 2);
    make(folder, |_| Ok(Model { protection: Protection { mode, acl: None, ..files.clone() }, default_acl: None }))
}

fn is_state(path: &Path) -> bool {
    path.components().any(|part| part.as_os_str() == STATE_FOLDER)
}

fn make(folder: &Path, model: impl FnOnce(&Path) -> io::Result<Model>) -> Result<()> {
    let Some(parent) = folder.parent().filter(|_| !folder.is_dir()) else { return Ok(()) };
    make_folder(parent)?;
    let Model { mut protection, default_acl } = model(parent).map_err(cannot("make the folder", folder))?;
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
    make(folder, |parent| Model::within(parent, is_state(folder)))
}

/// As [`make_folder`], but if it is among the state, it is protected as `table_folder` is.
pub fn make_folder_for(folder: &Path, table_folder: &Path, admits: Admits) -> Result<()> {
    if is_state(folder) {
        make(folder, |_| Model::standing_for(table_folder, folder, admits))
    } else {
        make_folder(folder)
    }
}

/// For a record, or a file of a table's log, that is new in `folder`.
pub fn protect_record(file: &File, folder: &Path) -> io::Result<()> {
    let wanted = Model::within(folder, is_state(folder))?.protection;
    protect(file, &Protection { mode: wanted.mode.map(|mode| mode & 0o666), ..wanted })
}
