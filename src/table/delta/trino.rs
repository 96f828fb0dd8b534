//! This module detects whether Trino writes a table. Trino stops writing checkpoints while a live file has statistics
//! that it would not write itself.

use super::replay::File;

/// Trino starts a file's name with its query's id, such as `20250101_120000_00042_abcde`.
fn is_named_by_trino(path: &str) -> bool {
    let mut words = path.rsplit('/').next().unwrap_or_default().split(['_', '-']);
    let is_number = |word: &str, digits| word.len() == digits && word.bytes().all(|byte| byte.is_ascii_digit());
    [8, 6, 5].into_iter().all(|digits| words.next().is_some_and(|word| is_number(word, digits)))
        && words.next().is_some_and(|word| word.len() == 5)
}

pub fn is_a_writer(files: &[File]) -> bool {
    files.iter().any(|file| file.has_stats_for_trino || is_named_by_trino(&file.path))
}
