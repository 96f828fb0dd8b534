//! Opens SRC, DEST and the file of rejected rows, and refuses paths that overlap.

use std::fs::Permissions;
use std::io::Write;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

use hashbrown::HashSet;
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::file::Protection;
use lakepress_core::spill::Source;
use lakepress_ingest::settings::Scheme;

use crate::runtime::session::Session;
use crate::store::address::Address;
use crate::store::{Location, local};
use crate::table::addresses::Addresses;
use crate::table::owners;
use crate::table::plain::folder::NamedFolder;
use crate::table::walk::{Content, Walk};

/// Returns SRC's folder, and the file's name if SRC is one file.
pub async fn source(session: &Session, addresses: &Addresses) -> Result<(Location, Option<String>)> {
    if let Address::Local(path) = &addresses.table
        && let Some(path) = path.canonicalize().ok().filter(|path| path.is_file())
        && let Some((folder, name)) = path.parent().zip(path.file_name().and_then(|name| name.to_str()))
    {
        return Ok((
            addresses.open(&Address::Local(folder.into()), &session.request_counter).await?,
            Some(name.to_owned()),
        ));
    }
    let top = addresses.open(&addresses.table, &session.request_counter).await?;
    let key = top.folder.trim_end_matches('/');
    if top.folder.is_empty() || top.store.exists(&top.folder).await? {
        return Ok((top, None));
    }
    if top.store.exists(key).await? {
        let (folder, name) = key.split_at(key.rfind('/').map_or(0, |slash| slash + 1));
        return Ok((top.at(folder), Some(name.to_owned())));
    }
    let hint =
        if key.contains(['*', '?']) { "name the folder, and leave files out with --exclude" } else { "check the path" };
    Err(Error::usage(format!("{} does not exist; {hint}", top.url())))
}

pub fn check_apart(top: &Location, only: Option<&str>, destination: &Location, rejects: Option<&Path>) -> Result<()> {
    if destination.contains(top) || (only.is_none() && top.contains(destination)) {
        return Err(Error::usage(format!("{} overlaps {}; name a place outside it", destination.url(), top.url())));
    }
    let Some(path) = rejects else { return Ok(()) };
    let wrong = |cause: &str| Err(Error::usage(format!("--rejects {} {cause}", path.display())));
    let (Some(folder), Some(name)) = (path.parent(), path.file_name()) else { return wrong("is no file's name") };
    let folder = if folder.as_os_str().is_empty() { Path::new(".") } else { folder };
    if path.to_string_lossy().contains("://") || path.is_dir() || !folder.is_dir() {
        return wrong("must be a file in a local folder that exists");
    }
    let key =
        path.canonicalize().or_else(|_| folder.canonicalize().map(|folder| folder.join(name))).unwrap_or_default();
    let is_in = |place: &Location, name: &str| {
        place.store.local_path(&place.key(name)).is_some_and(|outer| key.starts_with(outer))
    };
    if is_in(top, only.unwrap_or_default()) || is_in(destination, "") {
        return wrong("is in SRC or DEST, where it would be read as rows; name a place outside them");
    }
    Ok(())
}

/// Returns the folders of DEST that hold data of any kind, as paths relative to DEST.
pub async fn partitions(named: &NamedFolder, destination: &Location) -> Result<HashSet<String>> {
    let filter = Default::default();
    let now = named.session.now();
    let mut paths = HashSet::new();
    for found in (Walk { top: destination, filter: &filter, now, max_entries: 0, lists_sizes: true }).run().await? {
        match found.content {
            Content::Refused(reason) => return Err(Error::usage(reason)),
            Content::Delta => return Err(Error::usage(owners::delta_refusal(&found.location))),
            Content::Unlistable(error) => return Err(error),
            Content::Files(_) | Content::Unlisted => {
                paths.insert(found.location.folder[destination.folder.len()..].to_owned())
            }
        };
    }
    Ok(paths)
}

/// Creates a local, partitioned DEST with access as restricted as its files', because its folders' names are values.
pub fn protect_destination(destination: &Location, scheme: &Scheme, outputs: &Protection) -> Result<()> {
    match destination.store.local_path(&destination.folder) {
        Some(folder) if outputs.mode.is_some() && !scheme.partition_by.is_empty() => {
            local::make_folder_for_readers(&folder, outputs)
        }
        _ => Ok(()),
    }
}

/// Appends rejected lines to the file durably, keeping those of earlier runs. The file becomes private unless the
/// outputs are public.
pub async fn append_rejects(path: &Path, outputs: &Protection, lines: Vec<Arc<dyn Source>>) -> Result<()> {
    let path = path.to_owned();
    let is_private = outputs.mode.is_some();
    let mode = if is_private { 0o600 } else { 0o666 };
    let append = move || {
        let failed =
            |cause| Error::new(Kind::Failed, Error::io(format_args!("write to {}", path.display()), &cause).message);
        let mut file = std::fs::File::options().append(true).create(true).mode(mode).open(&path).map_err(failed)?;
        if is_private && path.is_file() {
            file.set_permissions(Permissions::from_mode(mode)).map_err(failed)?;
        }
        lines.iter().try_for_each(|part| part.stream(&mut |bytes| file.write_all(bytes).map_err(failed)))?;
        if path.is_file() { file.sync_all().map_err(failed) } else { Ok(()) }
    };
    tokio::task::spawn_blocking(append).await?
}
