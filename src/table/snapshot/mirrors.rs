//! A mirror is a log that only repeats another table's list of files, and this module refuses one. The other table
//! would not follow a commit to the mirror, and its next sync or cleaning would duplicate or lose rows.

use lakepress_core::error::{Error, Result, unless_denied};

use crate::store::Location;
use crate::table::owners;

/// Each pair is a key that a converter leaves in the properties or the snapshots that it writes, and that converter.
const MARKS: [(&str, &str); 3] =
    [("XTABLE_METADATA", "XTable"), ("ONETABLE_METADATA", "XTable"), ("delta-version", "Delta's UniForm")];

/// Refuses a table that has a converter's key. `remedy` tells the owner of a former mirror how to remove the key.
pub fn check_marks(url: &str, has_key: impl Fn(&str) -> bool, remedy: &str) -> Result<()> {
    let Some((key, converter)) = MARKS.into_iter().find(|(key, _)| has_key(key)) else { return Ok(()) };
    Err(Error::usage(format!(
        "{url} has the key {key}, so it is a mirror that {converter} keeps of another table, which would not follow a commit. Compact that table instead. If it is no mirror any more, {remedy}"
    )))
}

pub const UNSET_PROPERTY: &str = "unset that property";

/// Refuses a table whose folder is also that of a Hudi or a Paimon table.
pub async fn check_folder(url: &str, root: &Location) -> Result<()> {
    let Some((format, folder)) = unless_denied(owners::other_log(root).await)? else { return Ok(()) };
    Err(Error::usage(format!(
        "{url} shares its folder with a {format} table, which would not follow a commit. Use {format}'s own compaction. If that table is no longer used, remove {}",
        root.at(root.key(folder)).url()
    )))
}
