//! Parses each cell of CSV or JSON once, for both the statistics and the rows.

use crate::infer::spellings::Compared;
use crate::infer::type_stats::TypeStats;
use crate::read::builder::Builder;
use crate::read::pass::Pass;
use crate::text::cell::{Cell, Clues, GIVEN_WORD, Origin, Reader};
use crate::warnings::Location;

/// Reads cells of text into a column's statistics and its builder.
#[derive(Clone, Copy)]
pub struct CellReader<'a> {
    reader: Reader<'a>,
    compared: &'a Compared,
    clues: Clues,
}

impl<'a> CellReader<'a> {
    pub fn new(reader: Reader<'a>, pass: &'a Pass<'a>) -> Self {
        Self { reader, compared: &pass.assumed.compared, clues: Clues::default() }
    }

    /// Records a cell, and pushes it if there is a builder. Returns true if it fits.
    #[inline]
    pub fn take(
        &mut self,
        text: &str,
        origin: Origin,
        stats: &mut TypeStats,
        mut builder: Option<&mut Builder>,
        location: &dyn Fn(&str) -> Location,
    ) -> bool {
        if let Some(builder) = builder.take_if(|builder| !builder.is_text()) {
            let cell = self.reader.read(text, origin, &mut self.clues);
            self.note(&cell, text, origin, stats, location);
            return builder.push(&cell, text);
        }
        if !stats.is_surely_text() {
            let cell = self.reader.read(text, origin, &mut self.clues);
            self.note(&cell, text, origin, stats, location);
        }
        let word = self.reader.word(text);
        if origin == Origin::Bare {
            stats.bare_words |= word;
        }
        if let Some(builder) = builder {
            builder.push_text(text, origin, word);
        }
        true
    }

    #[inline(always)]
    fn note(
        &mut self,
        cell: &Cell,
        text: &str,
        origin: Origin,
        stats: &mut TypeStats,
        location: &dyn Fn(&str) -> Location,
    ) {
        // JSON has a null of its own, so none of its strings is taken for one.
        let is_string = origin == Origin::JsonString && matches!(cell, Cell::Empty | Cell::NullWord(..GIVEN_WORD));
        let double = stats.note(if is_string { &Cell::Text } else { cell }, text, location);
        let mut places = 0;
        if let Cell::Number(number) = cell {
            places = -number.exponent;
            // The fast path for plain numbers records no hints, so that is done here.
            self.clues.hints.point |= places > 0 && number.is_plain;
            stats.spellings.note_number(double.as_ref().unwrap_or(number), number, text, self.compared, location);
        } else {
            stats.spellings.note(cell, text, self.compared, location);
        }
        match self.clues.ambiguity.take() {
            Some(ambiguity) => {
                stats.ambiguities.entry(ambiguity).or_insert_with(|| location(text));
            }
            None => stats.has_sure_fraction |= places > 0,
        }
    }

    /// Adds the locale hints of the cells read so far to the column's statistics.
    pub fn finish(&mut self, stats: &mut TypeStats) {
        let clues = std::mem::take(&mut self.clues);
        stats.hints.note(clues.hints, self.reader.delimiter);
        stats.file_hints.add(clues.hints);
        stats.needs_table_hints |= clues.needs_table_hints;
    }
}
