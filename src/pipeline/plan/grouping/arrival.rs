//! The order in which files arrived. Rows keep it, so that filters on time prune no worse than before.

use lakepress_core::file::DataFile;

/// A name's runs of digits and of other bytes. Numbers compare by value: `part-9` comes before `part-10`.
fn spill_files(name: &str) -> impl Iterator<Item = (Option<usize>, &[u8])> {
    name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()).map(|piece| {
        let number = &piece[piece.iter().take_while(|byte| **byte == b'0').count()..];
        if piece[0].is_ascii_digit() { (Some(number.len()), number) } else { (None, piece) }
    })
}

/// Our own earlier outputs come first. Of the rest, names that differ only in their numbers say
/// more than times do, which a copy resets; other names, such as UUIDs, say nothing.
pub fn sort(files: &mut [DataFile]) {
    fn shape(file: &DataFile) -> impl Iterator<Item = &[u8]> {
        spill_files(&file.entry.name).map(|(digits, piece)| if digits.is_some() { &[] } else { piece })
    }
    let mut foreign = files.iter().filter(|file| file.metadata.tag.is_none());
    let are_numbered = foreign.next().is_none_or(|first| foreign.all(|file| shape(file).eq(shape(first))));
    let rank = |file: &DataFile| {
        (file.metadata.tag.is_none(), (file.metadata.tag.is_none() && !are_numbered).then_some(file.entry.modified))
    };
    let by_name = |a: &str, b: &str| spill_files(a).cmp(spill_files(b)).then_with(|| a.cmp(b));
    files.sort_unstable_by(|a, b| {
        (rank(a), a.swap()).cmp(&(rank(b), b.swap())).then_with(|| by_name(&a.entry.name, &b.entry.name))
    });
}
