//! Reads and writes POSIX ACLs, which Linux keeps in extended attributes. Other systems are taken to have none.

use std::fs::File;
use std::io;

#[derive(Clone, Copy)]
pub enum Acl {
    /// The ACL that says who may use the file or the folder.
    Access,
    /// The ACL that a folder gives to everything that is created in it.
    Default,
}

#[cfg(target_os = "linux")]
impl Acl {
    fn attribute(self) -> &'static str {
        match self {
            Self::Access => "system.posix_acl_access",
            Self::Default => "system.posix_acl_default",
        }
    }

    pub fn read(self, file: &File) -> io::Result<Option<Vec<u8>>> {
        use rustix::fs::{fgetxattr, fgetxattr_query};
        use rustix::io::Errno;
        let mut value = match fgetxattr_query(file, self.attribute()) {
            Err(Errno::NODATA | Errno::NOTSUP) => return Ok(None),
            length => vec![0; length?],
        };
        let length = fgetxattr(file, self.attribute(), &mut value[..])?;
        value.truncate(length);
        Ok(Some(value))
    }

    /// Sets the ACL. With `None`, it removes the one that the file has inherited.
    pub fn write(self, file: &File, wanted: Option<&[u8]>) -> io::Result<()> {
        use rustix::fs::{XattrFlags, fremovexattr, fsetxattr};
        match wanted {
            _ if self.read(file)?.as_deref() == wanted => Ok(()),
            Some(value) => Ok(fsetxattr(file, self.attribute(), value, XattrFlags::empty())?),
            None => Ok(fremovexattr(file, self.attribute())?),
        }
    }
}

#[cfg(not(target_os = "linux"))]
impl Acl {
    pub fn read(self, _file: &File) -> io::Result<Option<Vec<u8>>> {
        Ok(None)
    }

    pub fn write(self, _file: &File, _wanted: Option<&[u8]>) -> io::Result<()> {
        Ok(())
    }
}

/// Takes all rights from the entries that may not write. After a header of four bytes, each entry has two bytes for its
/// tag, two for its rights, and four for an id.
pub fn keep_writers(acl: &mut [u8]) {
    const WRITE: u8 = 2;
    for entry in acl.get_mut(4..).unwrap_or_default().chunks_exact_mut(8) {
        if entry[2] & WRITE == 0 {
            entry[2] = 0;
        }
    }
}
