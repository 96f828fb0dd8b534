//! The first rows of a CSV file, as one syntax splits them.

use super::csv::{Splitter, Syntax};
use crate::config::saved_text::trim;

pub struct Row {
    pub start: usize,
    pub end: usize,
    pub next: usize,
    pub fields: Vec<String>,
    /// If its quotes are not, it has no fields.
    pub is_sound: bool,
}

impl Row {
    pub fn width(&self) -> usize {
        self.fields.len()
    }

    pub fn has(&self, column: usize) -> bool {
        self.fields.get(column).is_some_and(|field| !trim(field).is_empty())
    }

    pub fn filled(&self) -> usize {
        (0..self.width()).filter(|column| self.has(*column)).count()
    }
}

/// Text that starts a file, from some offset on.
#[derive(Clone, Copy)]
pub struct Start<'a> {
    pub text: &'a str,
    pub at: usize,
    pub is_whole: bool,
}

pub struct Sample {
    pub syntax: Syntax,
    /// Those that are not blank.
    pub rows: Vec<Row>,
    /// Of the table in which they end, and how many have it. One and none, if they end in no table.
    pub width: usize,
    pub count: usize,
}

impl Start<'_> {
    pub fn sample(self, syntax: Syntax, most: usize) -> Sample {
        let (Self { text, mut at, is_whole }, mut splitter, mut rows) = (self, Splitter::new(syntax), Vec::new());
        while let Some(record) =
            (at < text.len() && rows.len() < most).then(|| splitter.record(text, at, is_whole)).flatten()
        {
            let fields = splitter.fields(text, 0).map(str::to_owned).collect();
            let row = Row { start: at, end: record.end, next: record.next, fields, is_sound: record.is_sound };
            rows.extend((!row.is_sound || row.filled() > 0).then_some(row));
            at = record.next;
            splitter.clear();
        }
        let (width, count) = table_in(&rows).unwrap_or((1, 0));
        Sample { syntax, rows, width, count }
    }

    /// Whether every record's quotes are.
    pub fn is_sound(self, syntax: Syntax) -> bool {
        let (mut splitter, mut at) = (Splitter::new(syntax), self.at);
        while let Some(record) = (at < self.text.len()).then(|| splitter.record(self.text, at, self.is_whole)).flatten()
        {
            if !record.is_sound {
                return false;
            }
            at = record.next;
            splitter.clear();
        }
        true
    }
}

/// Titles come first, and may outnumber a short table's rows, so the last few rows tell its width.
fn table_in(rows: &[Row]) -> Option<(usize, usize)> {
    let widths = || rows.iter().map(Row::width).filter(|width| *width > 1);
    let among_last = |width: &usize| widths().rev().take(5).filter(|other| other == width).count();
    let first = rows.first()?.width();
    let width =
        widths().rev().take(5).max_by_key(|width| (among_last(width), *width == first && rows.len() > 2, *width))?;
    // They may be bad rows, unless a gap sets them off.
    let count_of = |width: usize| widths().filter(|other| *other == width).count();
    let is_set_off =
        rows.windows(2).find(|pair| pair[1].width() == width).is_some_and(|pair| pair[0].next < pair[1].start);
    let width = if count_of(first) > 2 * count_of(width) && !is_set_off { first } else { width };
    // Or it is only a header and a row, set off from them.
    let width = match rows {
        [.., title, header, row] if title.next < header.start && header.width() == row.width() => {
            width.max(row.width())
        }
        _ => width,
    };
    let (start, count) = (rows.iter().position(|row| row.width() == width)?, count_of(width));
    (start == 0 || 2 * count > rows.len() - start).then_some((width, count))
}
