//! Reads a file for what it shows of its decimal marks and its order of day and month. Only a doubt calls for this.

use super::cell::{Cell, Clues, Origin, Reader, Votes};
use super::json::{self, Found};
use super::{File, Form, LOOK, csv};
use crate::error::Result;

#[derive(Clone, Copy, Default)]
struct Tally {
    clues: Clues,
    has_text: bool,
    /// Whether it has dates that do not start with their year, and whether a number has asked for the decimal mark.
    asks: [bool; 2],
}

/// By column. JSON has but one.
pub struct Poll(Vec<Votes>, Votes);

impl Poll {
    pub fn of(&self, column: usize) -> [Votes; 2] {
        [self.0.get(column).copied().unwrap_or_default(), self.1]
    }
}

impl Tally {
    fn add(&mut self, reader: &Reader<'_>, text: &str, origin: Origin) {
        let cell = reader.read(text, origin, &mut self.clues);
        self.has_text |= cell == Cell::Text;
        // Between commas, the quick way of reading numbers counts no votes.
        self.clues.votes.point |= reader.delimiter == b','
            && matches!(cell, Cell::Number(number) if number.has_fraction)
            && !text.contains(',');
        self.asks[0] |=
            matches!(cell, Cell::Moment(_)) && !text.trim().bytes().take(4).all(|byte| byte.is_ascii_digit());
        self.asks[1] |= std::mem::take(&mut self.clues.leans) && matches!(cell, Cell::Number(_));
    }

    fn add_json(&mut self, reader: &Reader<'_>, value: &serde_json::Value) {
        match value {
            serde_json::Value::String(text) => self.add(reader, text, Origin::JsonString),
            serde_json::Value::Array(items) => items.iter().for_each(|item| self.add_json(reader, item)),
            serde_json::Value::Object(entries) => entries.values().for_each(|value| self.add_json(reader, value)),
            _ => {}
        }
        self.has_text = false;
    }
}

/// It stops once every doubt so far has its answer.
pub fn take(file: &File<'_>) -> Result<Poll> {
    let (_, mut chunks) = File::open(file.pass, file.index, file.source.clone(), LOOK)?;
    let dialect = if let Form::Csv(dialect) = &file.form { Some(dialect) } else { None };
    let reader = Reader::alone(&file.pass.conversion.saved, dialect.map_or(b',', |dialect| dialect.syntax.delimiter));
    let (mut tallies, mut whole) =
        (vec![Tally::default(); dialect.map_or(1, |dialect| dialect.columns.len())], Votes::default());
    while let Some(chunk) = chunks.next(file)? {
        let (text, mut at, mut json) = (&chunk.text, chunk.start, chunk.json);
        if let Some(dialect) = dialect {
            let mut splitter = csv::Splitter::new(dialect.syntax);
            while let Some(record) = (at < text.len()).then(|| splitter.record(text, at, true)).flatten() {
                if splitter.spans.len() >= dialect.least_fields
                    && splitter.fields(text, 0).skip(tallies.len()).all(str::is_empty)
                {
                    tallies
                        .iter_mut()
                        .zip(splitter.fields(text, 0))
                        .for_each(|(tally, field)| tally.add(&reader, field, Origin::Bare));
                }
                at = record.next;
                splitter.clear();
            }
        }
        while let Some(found) = json.next(text, &mut at, true) {
            if let Found::Record(range) = found {
                json::parse(&text[range]).iter().for_each(|value| tallies[0].add_json(&reader, value));
            }
        }
        whole = Votes::default();
        tallies.iter().filter(|tally| !tally.has_text).for_each(|tally| whole.add(tally.clues.votes));
        let is_answered = |tally: &Tally| {
            let votes = tally.clues.votes;
            tally.has_text || ((!tally.asks[0] || votes.has_orders()) && (!tally.asks[1] || votes.has_marks()))
        };
        if whole != Votes::default() && tallies.iter().all(is_answered) {
            break;
        }
    }
    Ok(Poll(tallies.iter().map(|tally| tally.clues.votes).collect(), whole))
}
