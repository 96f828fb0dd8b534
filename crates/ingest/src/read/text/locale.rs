//! Scans a file for its decimal marks and its order of day and month. Only an ambiguous cell calls for this.

use lakepress_core::error::Result;

use super::{File, SNIFF_BYTES};
use crate::infer::type_stats::TypeStats;
use crate::read::worker::Worker;
use crate::text::cell::LocaleHints;

/// The locale hints of each CSV column, and of the whole file.
#[derive(Default)]
pub struct FileHints {
    pub columns: Vec<LocaleHints>,
    pub whole: LocaleHints,
}

/// Adds to `whole` the hints of a column, and of the fields inside it, that are not text.
/// Returns true if one of them needs hints and has none of its own.
fn add_hints(stats: &TypeStats, whole: &mut LocaleHints) -> bool {
    let fields = stats.fields.iter().flat_map(|fields| &fields.all).map(|column| &column.stats);
    let mut is_open = false;
    for inner in fields.chain(stats.item.as_deref()) {
        is_open |= add_hints(inner, whole);
    }
    if stats.texts > 0 {
        return is_open;
    }
    whole.add(stats.file_hints);
    is_open || (stats.needs_table_hints && stats.file_hints == LocaleHints::default())
}

/// Reads the file for its hints, and stops once they resolve every ambiguity so far.
pub fn scan(file: &File<'_>) -> Result<FileHints> {
    let (copy, mut chunks) = File::open(file.pass, file.index, file.source.clone(), SNIFF_BYTES)?;
    copy.scanned_hints.get_or_init(|| Ok(FileHints::default()));
    let mut worker = Worker::new(file.pass);
    let mut whole = LocaleHints::default();
    worker.builders.clear();
    while let Some(chunk) = chunks.next(&copy)? {
        copy.read(&chunk, &mut worker)?;
        whole = LocaleHints::default();
        let mut is_open = false;
        for column in &worker.seen.columns.all {
            is_open |= add_hints(&column.stats, &mut whole);
        }
        if !is_open && whole != LocaleHints::default() {
            break;
        }
    }
    let columns = worker.seen.columns.all.iter().take(file.dialect.columns.len());
    Ok(FileHints { columns: columns.map(|column| column.stats.file_hints).collect(), whole })
}
