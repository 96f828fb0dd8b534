//! Names the columns that old Hive wrote as `_col0`, `_col1` and so on. Their true names were only in its metastore.

use arrow_schema::Fields;
use lakepress_core::error::{Error, Result};
use lakepress_core::text::counted;

use crate::names::Names;
use crate::read::worker::Worker;

/// Returns the names of a source's columns. If the source has only numbered them, they are those of `--schema`, by
/// position.
pub fn names(fields: &Fields, source: usize, worker: &Worker<'_>) -> Result<Vec<String>> {
    let own = Names::of(fields);
    let is_numbered = own.all().iter().enumerate().all(|(position, name)| *name == format!("_col{position}"));
    let schema = &worker.pass.conversion.schema;
    let keeps_numbers = schema.is_empty() || schema.iter().any(|(name, _)| own.find(name).is_some());
    if fields.is_empty() || !is_numbered || keeps_numbers {
        return Ok(own.all().to_vec());
    }
    // Hive keeps a partition's columns only in the names of its folders.
    let folders = worker.pass.provider.folders(source);
    let is_folder = |name: &String| folders.iter().any(|(key, _)| key.eq_ignore_ascii_case(name));
    let given = Vec::from_iter(schema.iter().map(|(name, _)| name.clone()).filter(|name| !is_folder(name)));
    if given.len() == fields.len() {
        return Ok(given);
    }
    Err(Error::usage(format!(
        "{} has {} with no names, and --schema lists {}{}, so they cannot be matched by position; list just its columns, in order. If the table has gained columns, --exclude the wider files, and add them in a second run with the longer --schema",
        worker.pass.urls[source],
        counted(fields.len() as u64, "column"),
        given.len(),
        if given.len() < schema.len() { " besides its folders" } else { "" },
    )))
}
