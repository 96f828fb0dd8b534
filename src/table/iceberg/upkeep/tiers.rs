//! Chooses which small files to merge, so that frequent runs do not rewrite the same bytes each time.

/// Leaves out each file that is over twice as large as all the smaller ones together. It waits until they have grown,
/// so a byte is rewritten only a few times, and the result of a merge is not due again. Returns none or at least two.
pub fn worth_merging<T>(mut files: Vec<T>, size_of: impl Fn(&T) -> u64) -> Vec<T> {
    files.sort_by_key(&size_of);
    let mut total: u64 = files.iter().map(&size_of).sum();
    while let Some(largest) = files.last().map(&size_of) {
        total -= largest;
        if files.len() > 1 && largest <= 2 * total {
            break;
        }
        files.pop();
    }
    files
}
