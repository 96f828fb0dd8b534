//! Parses the parts of a name by which readers pick a file: its bucket, and its split of a data set.

use super::{UUID, digits_at_start, is_counter, is_number};
use crate::model::run_id::fits;

/// The bucket that an engine reads from a file's name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Bucket {
    /// Spark writes `part-00000-<uuid>_00003.c000.parquet`.
    Spark(String),
    /// Hive writes `000003_0` or `000003_0_copy_1`. Trino's names begin in the same way.
    Hive(String),
    /// Athena, Presto and awswrangler write `<query id>_bucket-00003`, and Hive also writes `bucket_00003`.
    Labelled(String),
}

fn ends_in_uuid(text: &str) -> bool {
    text.len().checked_sub(UUID.len()).is_some_and(|start| fits(&text.as_bytes()[start..], UUID))
}

fn spark_bucket(name: &str) -> Option<&str> {
    let (stem, extensions) = name.split_once('.').unwrap_or((name, ""));
    let (before, number) = stem.rsplit_once('_').filter(|(_, number)| is_number(number) && number.len() >= 5)?;
    // Spark had no file counter before 2.2.
    let is_sparks =
        extensions.split('.').next().is_some_and(is_counter) || (before.starts_with("part-") && ends_in_uuid(before));
    is_sparks.then_some(number)
}

/// Returns a name's leading task and attempt, such as `000003_0`, and the task's number alone.
pub(super) fn task_and_attempt(name: &str) -> Option<(&str, &str)> {
    let task = digits_at_start(name);
    let attempt = digits_at_start(name[task.len()..].strip_prefix('_')?);
    let length = task.len() + 1 + attempt.len();
    let is_whole = name[length..].is_empty() || name[length..].starts_with(['_', '.']);
    (task.starts_with('0') && !attempt.is_empty() && is_whole).then_some((&name[..length], task))
}

/// Returns a name up to the end of its `bucket-00003`, and that number.
pub(super) fn labelled_bucket(name: &str) -> Option<(&str, &str)> {
    let label = name.rfind("_bucket-").map(|at| at + "_bucket-".len());
    let start = label.or_else(|| name.starts_with("bucket_").then_some("bucket_".len()))?;
    let number = digits_at_start(&name[start..]);
    (!number.is_empty()).then_some((&name[..start + number.len()], number))
}

pub fn bucket(name: &str) -> Option<Bucket> {
    let hive = || task_and_attempt(name).filter(|(_, task)| task.len() == 6);
    (spark_bucket(name).map(|number| Bucket::Spark(number.to_owned())))
        .or_else(|| labelled_bucket(name).map(|(_, number)| Bucket::Labelled(number.to_owned())))
        .or_else(|| hive().map(|(_, number)| Bucket::Hive(number.to_owned())))
}

/// Returns a name up to the end of its `-00000-of-00002`, and the text before those numbers.
fn numbered_shard(name: &str) -> Option<(&str, &str)> {
    name.match_indices("-of-").find_map(|(at, of)| {
        let (split, _) = name[..at].rsplit_once(['-', '_']).filter(|(_, number)| is_number(number))?;
        let count = digits_at_start(&name[at + of.len()..]);
        (!count.is_empty()).then_some((&name[..at + of.len() + count.len()], split))
    })
}

/// Returns the split of a data set that a file belongs to. Only its name says so, as in `train-00000-of-00002.parquet`.
pub fn split(name: &str) -> Option<&str> {
    const USUAL: [&str; 7] = ["train", "test", "validation", "valid", "val", "dev", "eval"];
    let first_word = || name.split(['-', '_', '.']).next().filter(|word| USUAL.contains(word));
    numbered_shard(name).map(|(_, split)| split).or_else(first_word)
}

/// Returns the start of a name that readers parse for its bucket or its split, and that an output must therefore keep.
pub(super) fn parsed_start<'a>(name: &'a str, bucket: Option<&Bucket>) -> Option<&'a str> {
    let of_bucket = match bucket {
        // For a Hive table, Spark begins a name with the bucket too.
        Some(Bucket::Hive(_) | Bucket::Spark(_)) => task_and_attempt(name),
        Some(Bucket::Labelled(_)) => labelled_bucket(name),
        None => None,
    };
    [of_bucket, numbered_shard(name)].into_iter().flatten().map(|(start, _)| start).max_by_key(|start| start.len())
}
