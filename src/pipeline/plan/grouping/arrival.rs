//! Sorts files in the order in which they arrived. Rows keep that order, so that filters on time prune no worse than
//! before.

use lakepress_core::file::DataFile;

/// Splits a name into runs of digits and runs of other bytes. A number comes with its length, so that numbers compare
/// by value: `part-9` comes before `part-10`.
fn segments(name: &str) -> impl Iterator<Item = (Option<usize>, &[u8])> {
    name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()).map(|segment| {
        let number = &segment[segment.iter().take_while(|byte| **byte == b'0').count()..];
        if segment[0].is_ascii_digit() { (Some(number.len()), number) } else { (None, segment) }
    })
}

/// Sorts the files by arrival. Our own earlier outputs come first. The rest are sorted by name if their names differ
/// only in numbers, since a copy resets a file's time. Other names, such as UUIDs, say nothing, and then the times
/// decide.
pub fn sort(files: &mut [DataFile]) {
    fn shape(file: &DataFile) -> impl Iterator<Item = &[u8]> {
        segments(&file.entry.name).map(|(digits, segment)| if digits.is_some() { &[] } else { segment })
    }
    let mut foreign = files.iter().filter(|file| file.metadata.tag.is_none());
    let are_numbered = foreign.next().is_none_or(|first| foreign.all(|file| shape(file).eq(shape(first))));
    let rank = |file: &DataFile| {
        (file.metadata.tag.is_none(), (file.metadata.tag.is_none() && !are_numbered).then_some(file.entry.modified))
    };
    let by_name = |a: &str, b: &str| segments(a).cmp(segments(b)).then_with(|| a.cmp(b));
    files.sort_unstable_by(|a, b| {
        (rank(a), a.swap()).cmp(&(rank(b), b.swap())).then_with(|| by_name(&a.entry.name, &b.entry.name))
    });
}
