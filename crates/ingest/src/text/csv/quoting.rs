//! Detects a CSV file's style of quoting. Its text rules styles out. If the remaining ones read it differently, the
//! export's other files decide.

use memchr::memchr_iter;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Splitter, Syntax};
use crate::settings::Quotes;

/// The styles that are still possible, the most common first.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Styles(pub Vec<Quotes>);

/// What has decided the choice of a style.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ChosenBy {
    OwnText,
    OtherParts,
    /// Nothing has decided: the record at this offset reads differently in these styles.
    Ambiguity(usize, Styles),
}

fn is_enclosed(field: &str) -> bool {
    field.len() > 2 && field.starts_with('"') && field.ends_with('"')
}

/// Reads a text in one style. Returns the number of faults, and each record's start with a hash of its fields. It stops
/// once there are more than `most_faults`.
fn trial(text: &str, is_whole: bool, syntax: Syntax, most_faults: usize) -> (usize, Vec<(usize, u64)>) {
    let mut splitter = Splitter::new(syntax);
    let mut at = 0;
    let mut faults = 0;
    let mut width = None;
    let mut records = Vec::new();
    while let Some(record) = splitter.next(text, &mut at, is_whole) {
        faults += std::mem::take(&mut splitter.stray_backslashes);
        if syntax.quotes == Quotes::Backslash {
            faults += std::mem::take(&mut splitter.doubled_quotes);
        }
        let count = splitter.spans.len();
        let mut fields = splitter.fields(text, 0);
        records.push((record.start, fields.clone().fold(0, |hash, field| xxh3_64_with_seed(field.as_bytes(), hash))));
        // A record is odd if no writer of the style would have written it so.
        let is_odd = match (syntax.has_quotes(), syntax.is_standard()) {
            (true, true) => false,
            (true, false) => fields.zip(&splitter.spans).any(|(field, span)| !span.is_quoted && field.contains('"')),
            (false, true) => fields.any(|field| field.starts_with('"')),
            (false, false) => {
                fields.clone().all(is_enclosed) || fields.any(|field| is_enclosed(field) && field.contains("\"\""))
            }
        };
        let mut is_ragged = false;
        if record.end > record.start {
            is_ragged = width.is_some_and(|before| before != count);
            width = Some(count);
        }
        faults += [is_odd, is_ragged, !record.is_sound].into_iter().filter(|is_fault| *is_fault).count();
        if faults > most_faults {
            break;
        }
    }
    (faults, records)
}

impl Styles {
    pub fn of(given: Option<Quotes>, syntax: Syntax) -> Self {
        Self(match given {
            Some(quotes) => vec![quotes],
            None if syntax.is_standard() => vec![Quotes::Double, Quotes::Backslash, Quotes::Escaped],
            None => vec![Quotes::Double, Quotes::Backslash, Quotes::None, Quotes::Escaped],
        })
    }

    pub fn intersect(&mut self, other: &Self) {
        self.0.retain(|quotes| other.0.contains(quotes));
    }

    /// Keeps the styles that fit the text best, and chooses one. `export` has those that all the export's files allow.
    pub fn choose(&mut self, text: &str, is_whole: bool, syntax: Syntax, export: Option<&Self>) -> (Syntax, ChosenBy) {
        let with = |quotes: Quotes| Syntax { quotes, ..syntax };
        let quoting = self.0.iter().filter(|quotes| with(**quotes).has_quotes()).count();
        let has_escape = || memchr_iter(b'\\', text.as_bytes()).any(|at| !text[at..].starts_with("\\N"));
        let has_quote = || !syntax.is_standard() && (1..self.0.len()).contains(&quoting) && text.contains('"');
        if self.0.len() == 1 || !(has_escape() || has_quote()) {
            return (with(self.0[0]), ChosenBy::OwnText);
        }
        let mut fewest = usize::MAX;
        let mut readings = Vec::new();
        for &quotes in &self.0 {
            let (faults, records) = trial(text, is_whole, with(quotes), fewest);
            if faults < fewest {
                fewest = faults;
                readings = Vec::new();
            }
            if faults == fewest {
                readings.push((quotes, records));
            }
        }
        self.0 = readings.iter().map(|(quotes, _)| *quotes).collect();
        let first = readings[0].clone();
        let Some((_, other)) = readings.iter().find(|(_, records)| *records != first.1) else {
            return (with(first.0), ChosenBy::OwnText);
        };
        let differs_at = first.1.iter().zip(other).find(|(ours, theirs)| ours != theirs).map_or(0, |(ours, _)| ours.0);
        let is_allowed = |quotes: Quotes| export.is_none_or(|export| export.0.contains(&quotes));
        // Between commas, a backslash outside quotes is text unless something shows that it is not.
        let is_standard = syntax.is_standard() && is_allowed(first.0) && first.0 != Quotes::Escaped;
        readings.retain(|(quotes, _)| !is_standard || *quotes != Quotes::Escaped);
        let mut allowed = readings.iter().filter(|(quotes, _)| is_allowed(*quotes));
        if let Some((quotes, records)) = allowed.next()
            && allowed.all(|(_, other)| other == records)
        {
            return (with(*quotes), ChosenBy::OtherParts);
        }
        readings.dedup_by(|a, b| a.1 == b.1);
        (with(first.0), ChosenBy::Ambiguity(differs_at, Self(readings.iter().map(|(quotes, _)| *quotes).collect())))
    }
}
