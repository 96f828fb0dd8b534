//! The order that a set of files is rewritten in.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::model::file::DataFile;
use crate::model::order::{SortColumn, SortKey};
use crate::model::schema::{Collation, Schema};
use crate::model::text;

/// A column with this very name, else a field with this path.
fn find(schema: &Schema, name: &str) -> Option<usize> {
    let leaves = || schema.leaves.iter();
    leaves().position(|leaf| leaf.path == [name]).or_else(|| leaves().position(|leaf| leaf.name() == name))
}

/// `files` share a schema. A column that it lacks is null in every row, and so drops out of the order.
pub fn choose(sort: &[SortColumn], files: &[DataFile]) -> Vec<SortKey> {
    let Some(schema) = files.first().map(|file| &file.facts.schema).filter(|_| !sort.is_empty()) else {
        return recorded(files);
    };
    let resolve = |column: &SortColumn| {
        let leaf = find(schema, &column.name).filter(|&leaf| schema.leaves[leaf].is_sortable())?;
        Some(SortKey { leaf, descending: column.descending, nulls_first: column.nulls_first })
    };
    sort.iter().filter_map(resolve).collect()
}

/// The order that we last gave these files, else one that most of their bytes claim.
fn recorded(files: &[DataFile]) -> Vec<SortKey> {
    let ordered = || files.iter().filter(|file| !file.facts.order.is_empty());
    if let Some((_, file)) = ordered()
        .filter_map(|file| Some((&file.facts.tag.as_ref()?.run, file)))
        .max_by_key(|(run, file)| (file.entry.modified, *run))
    {
        return file.facts.order.to_vec();
    }
    let mut bytes = BTreeMap::<&[SortKey], u64>::new();
    ordered().for_each(|file| *bytes.entry(&file.facts.order).or_default() += file.entry.size);
    let total: u64 = files.iter().map(|file| file.entry.size).sum();
    bytes.into_iter().find(|(_, bytes)| 2 * bytes >= total).map(|(order, _)| order.to_vec()).unwrap_or_default()
}

/// Checks `--sort` against all the schemas and partition keys of a run. Returns what the user should know.
pub fn check(sort: &[SortColumn], schemas: &[Arc<Schema>], partition_keys: &BTreeSet<String>) -> Result<Vec<String>> {
    let mut notices = Vec::new();
    for SortColumn { name, .. } in sort.iter().filter(|_| !schemas.is_empty()) {
        let found: Vec<_> = schemas.iter().filter_map(|schema| Some(&schema.leaves[find(schema, name)?])).collect();
        let sortable = found.iter().filter(|leaf| leaf.is_sortable()).count();
        if sortable == 0 {
            let leaves = || schemas.iter().flat_map(|schema| &schema.leaves);
            let names: BTreeSet<_> = leaves().filter(|leaf| leaf.is_sortable()).map(|leaf| leaf.name()).collect();
            let cause = match found.first() {
                Some(leaf) if leaf.max_rep > 0 => "it is inside a list or a map",
                Some(_) => "Parquet defines no order for its type",
                None if partition_keys.contains(name) => {
                    "it is a partition column, the same in all of a partition's rows"
                }
                None if leaves().any(|leaf| leaf.name().starts_with(&format!("{name}."))) => {
                    "it is a struct, a list or a map"
                }
                None => "no file has that column",
            };
            let hint = text::nearest(name, &names)
                .map(|nearest| format!("; the nearest column to sort on is \"{nearest}\""))
                .unwrap_or_default();
            return Err(Error::usage(format!("cannot sort on \"{name}\": {cause}{hint}")));
        }
        if sortable < schemas.len() {
            notices.push(format!(
                "some files have no column \"{name}\" to sort on; they are sorted on the other columns of --sort"
            ));
        }
        if found.iter().any(|leaf| leaf.collation == Collation::Int96) {
            notices.push(format!("\"{name}\" is an INT96 timestamp, which has no statistics: rows are sorted on it, but engines will not prune on it"));
        }
    }
    Ok(notices)
}
