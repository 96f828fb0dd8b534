//! Finds the finest scheme whose partitions can fill a file.

use std::collections::BTreeMap;

use super::sizes::percentiles;
use crate::config::dates;
use crate::model::text::{bytes, counted};

/// A path's first `depth` folders. With `cut`, the last of them is a date, of which that many bytes stay.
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

/// What to do about partitions of these paths and sizes, of which each should hold `wanted` bytes.
pub fn advice(partitions: &[(&str, u64)], wanted: u64) -> String {
    let folders: Vec<_> = partitions.first().map_or("", |(path, _)| path).split('/').collect();
    let cuts = [(None, ""), (Some(10), " by day"), (Some(7), " by month"), (Some(4), " by year")];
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
            return format!(
                "Partitioned only on {scheme}{unit}, it would have {} of about {}",
                counted(merged.len(), "partition"),
                bytes(median)
            );
        }
    }
    "No coarser scheme would either: drop the partitions, and sort on their columns instead".into()
}
