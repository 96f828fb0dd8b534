//! Turns results and events into text. This module decides nothing.

pub mod advice;
pub mod conversion;
pub mod health;
pub mod html;
pub mod init;
pub mod maintenance;
pub mod metrics;
pub mod progress;
pub mod summary;
pub mod tasks;
pub mod vacuum;

use comfy_table::{CellAlignment, Table, presets};
use lakepress_core::text::partition as label;

/// Escapes control characters. Names come from the lake, so such a character must be shown and never sent to the
/// terminal.
pub fn printable(text: &str) -> String {
    let is_unsafe = |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().flat_map(|c| if is_unsafe(c) { c.escape_default().collect() } else { vec![c] }).collect()
}

/// Renders a table with no rules between its columns. The columns in `numeric` are aligned to the right.
pub fn grid<const N: usize>(
    header: [&str; N],
    numeric: std::ops::Range<usize>,
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table
        .load_style(presets::NOTHING)
        .set_header(header)
        .add_rows(rows.into_iter().map(|row| row.map(|cell| printable(&cell))));
    aligned(table, numeric)
}

fn aligned(mut table: Table, numeric: std::ops::Range<usize>) -> String {
    table
        .column_iter_mut()
        .skip(numeric.start)
        .take(numeric.len())
        .for_each(|column| column.set_cell_alignment(CellAlignment::Right));
    table.trim_fmt() + "\n"
}
