//! Finds the finest partitioning whose partitions can each fill a file.

use std::collections::BTreeMap;

use lakepress_core::text::{self, bytes, counted};
use lakepress_ingest::settings::{PartitionKey, Scheme, Unit};

use super::sizes::percentiles;
use crate::config::dates;

/// Returns a path's first `depth` folders. With `cut`, the last of them must be a date, which is cut to that many
/// bytes.
fn coarsened(path: &str, depth: usize, cut: Option<usize>) -> Option<String> {
    let mut folders: Vec<_> = path.split('/').take(depth).collect();
    if let Some(length) = cut {
        let last = folders.pop()?;
        let start = last.find('=').map_or(0, |at| at + 1);
        let date = dates::of_partition(&[last]).and(last.get(start..)).filter(|date| date.len() >= 8)?;
        // Without its dashes, a month takes one byte less, and a day two.
        let length = if date.as_bytes()[4].is_ascii_digit() { length - (length - 4) / 3 } else { length };
        folders.push(last.get(..start + length).filter(|cut| cut.len() < last.len())?);
    }
    Some(folders.join("/"))
}

/// Returns the partition keys of the folders, or `None` unless all are `key=value`. `convert` makes columns only of
/// such folders.
fn keys_of(folders: &[&str]) -> Option<Vec<PartitionKey>> {
    let key = |folder: &&str| {
        dates::key_value(folder).map(|(name, _)| PartitionKey { column: name.clone(), name, unit: None })
    };
    folders.iter().map(key).collect()
}

/// Returns the flags that make `convert` keep the `key=value` folders of this path.
pub fn as_it_is(path: &str) -> Vec<String> {
    let keyed = Vec::from_iter(path.split('/').filter(|folder| dates::key_value(folder).is_some()));
    Scheme { partition_by: keys_of(&keyed).unwrap_or_default(), bucket_by: None }.flags()
}

/// Returns the flags that make `convert` keep the first `depth` folders, and sort on the keys of the rest. With `unit`,
/// the last folder that is kept is coarsened to that unit.
fn flags(folders: &[&str], depth: usize, unit: Option<Unit>) -> Option<Vec<String>> {
    let all = keys_of(folders)?;
    let mut partition_by = keys_of(&folders[..depth])?;
    if let Some((unit, last)) = unit.zip(partition_by.last_mut()) {
        // Only such a folder becomes a column of dates.
        dates::key_value(folders[depth - 1])
            .filter(|(_, value)| value.len() == 10 && value.parse::<jiff::civil::Date>().is_ok())?;
        last.name = format!("{}_{}", last.column, unit.name());
        last.unit = Some(unit);
    }
    // A key that is coarsened is sorted on too.
    let first_sorted = if unit.is_some() { depth - 1 } else { depth };
    let sorted = Vec::from_iter(all[first_sorted..].iter().map(|key| text::column(&key.column)));
    let mut flags = Scheme { partition_by, bucket_by: None }.flags();
    if !sorted.is_empty() {
        flags.extend(["--sort".to_owned(), sorted.join(",")]);
    }
    Some(flags)
}

/// Advises how to repartition, given each partition's path and size, so that the median partition holds `wanted` bytes.
/// Also returns the flags that make `convert` do it.
pub fn advice(partitions: &[(&str, u64)], wanted: u64) -> (String, Option<Vec<String>>) {
    let folders: Vec<_> = partitions.first().map_or("", |(path, _)| path).split('/').collect();
    let cuts = [(None, None), (Some(10), Some(Unit::Day)), (Some(7), Some(Unit::Month)), (Some(4), Some(Unit::Year))];
    for (depth, (cut, unit)) in (1..=folders.len()).rev().flat_map(|depth| cuts.map(|cut| (depth, cut))) {
        let mut merged = BTreeMap::<_, u64>::new();
        let add = |(path, size): &(&str, u64)| {
            coarsened(path, depth, cut).map(|path| *merged.entry(path).or_default() += size)
        };
        let median = partitions.iter().try_for_each(add).map_or(0, |()| percentiles(merged.values().copied()).p50);
        if median >= wanted {
            let keys = folders[..depth]
                .iter()
                .map(|folder| folder.split_once('=').map(|(key, _)| key))
                .collect::<Option<Vec<_>>>();
            let scheme = keys.map_or_else(|| format!("the first {}", counted(depth, "folder")), |keys| keys.join(", "));
            let advice = format!(
                "Partitioned only on {scheme}{}, it would have {} of about {}",
                unit.map(|unit| format!(" by {}", unit.name())).unwrap_or_default(),
                counted(merged.len(), "partition"),
                bytes(median)
            );
            return (advice, flags(&folders, depth, unit));
        }
    }
    let advice = "No coarser scheme would either: drop the partitions, and sort on their columns instead";
    (advice.into(), flags(&folders, 0, None))
}
