//! Chooses the sort order in which a set of files is rewritten.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lakepress_core::column_name::ColumnName;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::DataFile;
use lakepress_core::order::{SortColumn, SortKey, simplified};
use lakepress_core::schema::{Collation, Leaf, Physical, Schema};
use lakepress_core::text;

use crate::config::Settings;

/// Returns the order that `sort` names or, if it is empty, the order that the files record. The files must share a
/// schema. A column that the schema lacks is null in every row, and so drops out of the order.
pub fn choose(sort: &[SortColumn], files: &[DataFile]) -> Vec<SortKey> {
    match files.first() {
        Some(file) if !sort.is_empty() => resolve(sort, &file.metadata.schema),
        _ => recorded(files),
    }
}

pub fn resolve(sort: &[SortColumn], schema: &Schema) -> Vec<SortKey> {
    let resolve = |column: &SortColumn| {
        let leaf = schema.find(&column.name).filter(|&leaf| schema.leaves[leaf].is_sortable())?;
        Some(SortKey { leaf, descending: column.descending, nulls_first: column.nulls_first, weight: column.weight })
    };
    simplified(sort.iter().filter_map(resolve).collect())
}

/// Returns the order that we last gave these files, or else an order that at least half of their bytes claim.
fn recorded(files: &[DataFile]) -> Vec<SortKey> {
    let ordered = || files.iter().filter(|file| !file.metadata.order.is_empty());
    if let Some((_, file)) = ordered()
        .filter_map(|file| Some((&file.metadata.tag.as_ref()?.run, file)))
        .max_by_key(|(run, file)| (file.entry.modified, *run))
    {
        return simplified(file.metadata.order.to_vec());
    }
    let mut bytes = BTreeMap::<&[SortKey], u64>::new();
    ordered().for_each(|file| *bytes.entry(&file.metadata.order).or_default() += file.entry.size);
    let total: u64 = files.iter().map(|file| file.entry.size).sum();
    bytes.into_iter().find(|(_, bytes)| 2 * bytes >= total).map(|(order, _)| order.to_vec()).unwrap_or_default()
}

/// Checks the columns that the settings name against all the schemas and partition keys of a run. Returns notices for
/// the user.
pub fn check(settings: &Settings, schemas: &[Arc<Schema>], partition_keys: &BTreeSet<String>) -> Result<Vec<String>> {
    let find = |column: &ColumnName, verb: &str, is_fit: fn(&Leaf) -> bool| {
        let name = &column.dotted()[..];
        for schema in schemas {
            if let [first, second, ..] = schema.candidates(column)[..] {
                let [first, second] = [first, second].map(|leaf| text::shell_word(&schema.name_of(leaf).to_string()));
                return Err(Error::usage(format!(
                    "cannot {verb} on \"{name}\": it may mean {first} or {second}; type one of these, with all its quotes"
                )));
            }
        }
        let found: Vec<_> = schemas.iter().filter_map(|schema| Some(&schema.leaves[schema.find(column)?])).collect();
        if schemas.is_empty() || found.iter().any(|leaf| is_fit(leaf)) {
            return Ok(Vec::from_iter(found.into_iter().filter(|leaf| is_fit(leaf))));
        }
        let leaves = || schemas.iter().flat_map(|schema| &schema.leaves);
        let cause = match found.first() {
            Some(leaf) if leaf.physical == Physical::Boolean && !is_fit(&Leaf { max_rep: 0, ..(*leaf).clone() }) => {
                "it is a boolean"
            }
            Some(leaf) if leaf.max_rep > 0 => "it is inside a list or a map",
            Some(_) => "Parquet defines no order for its type",
            None if partition_keys.contains(name) => "it is a partition column, the same in all of a partition's rows",
            None if leaves().any(|leaf| leaf.name().starts_with(&format!("{name}."))) => {
                "it is a struct, a list or a map"
            }
            None if leaves().any(|leaf| leaf.name() == name) => "its quotes part it at a dot that belongs to a name",
            None => "no file has that column",
        };
        let names: BTreeSet<_> = leaves().filter(|leaf| is_fit(leaf)).map(Leaf::name).collect();
        let hint =
            text::nearest(name, &names).map(|nearest| format!("; the nearest column to {verb} on is \"{nearest}\""));
        Err(Error::usage(format!("cannot {verb} on \"{name}\": {cause}{}", hint.unwrap_or_default())))
    };
    let mut notices = Vec::new();
    // A table's own order is not checked, since it may name a column that no file has yet.
    let given = if settings.sort == settings.table_order { &[] } else { &settings.sort[..] };
    for SortColumn { name, weight, .. } in given {
        let verb = if *weight > 0 { "cluster" } else { "sort" };
        let found = find(name, verb, Leaf::is_sortable)?;
        let name = name.dotted();
        if found.len() < schemas.len() {
            notices.push(format!(
                "some files have no column \"{name}\" to {verb} on; they are {verb}ed on the other columns of --{verb}"
            ));
        }
        if found.iter().any(|leaf| leaf.collation == Collation::Int96) {
            notices.push(format!("\"{name}\" is an INT96 timestamp, which has no statistics: rows are sorted on it, but engines will not prune on it"));
        }
    }
    for name in settings.layout.bloom.iter().flatten() {
        find(name, "put a bloom filter", |leaf| leaf.physical != Physical::Boolean)?;
    }
    Ok(notices)
}
