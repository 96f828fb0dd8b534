//! This module says where a table's state may lie. The paths are a stored format.
//!
//! Some readers take every file below a folder, so the state lies beside the table: for `lake/events`, in
//! `lake/_lakepress/events`. Where readers take `lake` itself for the table, it lies a level higher, in
//! `_lakepress/lake%2Fevents`.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use xxhash_rust::xxh3::xxh3_64;

use crate::store::{Location, STATE_FOLDER, folders_of};
use crate::table::walk::table_root;

const MAX_NAME: usize = 72;
/// A state may lie up to this many levels higher than beside its table.
const MAX_LEVELS: usize = 3;

/// Makes a folder's name of a path. With no dot in it, the name cannot end as a data file's does.
fn escape(path: &str) -> String {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b'.').add(b'/');
    utf8_percent_encode(&path[..path.floor_char_boundary(MAX_NAME)], ESCAPED).to_string()
}

fn last_name(folder: &Location) -> &str {
    folders_of(&folder.folder).last().copied().unwrap_or_default()
}

pub fn parent(folder: &Location) -> Location {
    folder.at(&folder.folder[..folder.folder.len().saturating_sub(last_name(folder).len() + 1)])
}

fn unique_name(root: &Location) -> String {
    hashed_name(last_name(root), &root.url())
}

fn hashed_name(name: &str, url: &str) -> String {
    format!("{}-{:016x}", escape(name), xxh3_64(url.as_bytes()))
}

/// Returns the `_lakepress` folder that `--state` leads to. Listings skip that name, so state is never taken for data.
pub fn shared_folder(named: &Location) -> Location {
    match folders_of(&named.folder).contains(&STATE_FOLDER) {
        true => named.clone(),
        false => named.at(named.key(&format!("{STATE_FOLDER}/"))),
    }
}

/// Returns what stands for `--state` when a table with a log has none: the folder that holds the table's root.
pub fn default_for_snapshot(root: &Location) -> Location {
    if root.store.is_root(&root.folder) { root.clone() } else { parent(root) }
}

/// Returns the state of a table with a log, under what `--state` names.
pub fn of_snapshot(named: &Location, name: &str, url: &str) -> Location {
    named.at(shared_folder(named).key(&format!("{}/", hashed_name(name, url))))
}

/// Returns a plain table's state under what `--state` names, which several tables may share.
pub fn under(named: &Location, root: &Location) -> Location {
    named.at(shared_folder(named).key(&format!("{}/", unique_name(root))))
}

/// Returns the table's state beside `outer`, which is the table's root or a folder above it.
pub fn beside(outer: &Location, root: &Location) -> Location {
    if outer.store.is_root(&outer.folder) {
        return root.at(root.key(&format!("{STATE_FOLDER}/.root/")));
    }
    let parent = parent(outer);
    let path = root.folder[parent.folder.len()..].strip_suffix('/').unwrap_or_default();
    let name = if path.is_empty() || path.len() > MAX_NAME { unique_name(root) } else { escape(path) };
    root.at(parent.key(&format!("{STATE_FOLDER}/{name}/")))
}

/// Returns the folder that readers would take for one table, if they took this one for a part of it.
pub fn enclosing(folder: &Location) -> Location {
    folder.at(table_root(&parent(folder).folder))
}

/// Returns the table's root, and then the folders above it, beside which its state may lie.
pub fn outer_folders(root: &Location) -> Vec<Location> {
    let has_room_beside = |folder: &Location| !folder.store.is_root(&folder.folder);
    // A file system's top may lie among the folders that `enclosing` passes over.
    let is_on_one_disk = |inner: &Location, outer: &Location| {
        let between = std::iter::successors(Some(inner.clone()), |folder| Some(parent(folder)));
        between.take_while(|folder| folder.folder.len() > outer.folder.len()).all(|folder| has_room_beside(&folder))
    };
    let next = |inner: &Location| {
        Some(enclosing(inner)).filter(|outer| has_room_beside(outer) && is_on_one_disk(inner, outer))
    };
    std::iter::successors(Some(root.clone()), next).take(1 + MAX_LEVELS).collect()
}

/// Returns the root that a state folder's name stands for, if that is a table's in `parent`. For a long name it is only
/// a guess.
pub fn root_named(parent: &Location, name: &str) -> Location {
    let path = percent_decode_str(name).decode_utf8_lossy();
    if name == ".root" { parent.clone() } else { parent.at(parent.key(&format!("{path}/"))) }
}

/// Does as [`root_named`] for a name under `--state`, if its hash agrees.
pub fn root_hashed(parent: &Location, name: &str) -> Option<Location> {
    let (name_of_table, _) = name.rsplit_once('-')?;
    Some(root_named(parent, name_of_table)).filter(|root| unique_name(root) == name)
}

/// Names a partition in its table's state, whatever its path holds.
pub fn partition_id(path: &str) -> String {
    format!("{:016x}", xxh3_64(path.as_bytes()))
}
