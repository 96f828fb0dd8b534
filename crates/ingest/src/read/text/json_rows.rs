//! Reads a chunk of JSON into a worker, a record at a time. Numbers are read from their text, so that none loses a
//! digit.

use lakepress_core::error::{Error, Result};
use serde_json::value::RawValue;

use super::cell_reader::CellReader;
use super::{Chunk, File};
use crate::infer::type_stats::{Columns, MAX_KEYS, TypeStats};
use crate::names::Names;
use crate::read::builder::{Builder, Values};
use crate::read::worker::Worker;
use crate::source::RowPosition;
use crate::text::cell::{Cell, Origin};
use crate::text::json::{self, Found, Object, SPECIAL, Splitter, Str};
use crate::text::number::{self, Number};
use crate::warnings::{Location, Warning};

/// A value that is nested deeper than this is kept as JSON text.
const MAX_DEPTH: usize = 16;

/// The builders of an object's fields, their names, and the number of rows that each holds.
type Builders<'b> = Option<(&'b mut [Builder], &'b Names, usize)>;

/// A walk through one record. After a fault it goes on, with nulls, so that all builders stay in step.
struct Walk<'a> {
    cells: CellReader<'a>,
    location: &'a dyn Fn(&str) -> Location,
    /// The record's position, which decides the order of new columns.
    at: RowPosition,
    fault: Option<String>,
    /// The top-level column whose value does not fit, if it is known, and that value.
    mismatch: Option<(Option<usize>, String)>,
    column: Option<usize>,
}

impl Walk<'_> {
    fn mismatch(&mut self, text: &str) {
        self.mismatch.get_or_insert_with(|| (self.column, text.to_owned()));
    }

    fn parse<'t, T: serde::Deserialize<'t>>(&mut self, raw: &'t str) -> Option<T> {
        match json::parse(raw) {
            Ok(value) => Some(value),
            Err(reason) => {
                self.fault = Some(reason);
                None
            }
        }
    }

    fn entries(&mut self, object: &Object<'_>, columns: &mut Columns, mut builders: Builders<'_>, depth: usize) {
        columns.begin();
        for (position, (Str(name), raw)) in object.0.iter().enumerate() {
            let Some(column) = columns.enter(name, position, self.at) else {
                self.fault = Some(format!("it has the key \"{name}\" twice"));
                continue;
            };
            let found = builders.as_ref().map(|(builders, names, rows)| {
                let is_in_place = names.all().get(column).is_some_and(|known| known == name);
                let index = if is_in_place { Some(column) } else { names.find(name) };
                index.filter(|index| builders[*index].rows() == *rows)
            });
            if depth == 0 {
                self.column = found.flatten();
            }
            if found == Some(None) {
                self.mismatch(raw.get());
            }
            let builder = builders.as_mut().zip(found.flatten()).map(|((builders, ..), index)| &mut builders[index]);
            self.value(raw.get(), &mut columns.all[column].stats, builder, depth + 1);
        }
    }

    fn value(&mut self, raw: &str, stats: &mut TypeStats, mut builder: Option<&mut Builder>, depth: usize) {
        let rows = builder.as_ref().map_or(0, |builder| builder.rows());
        let special = raw.strip_prefix(SPECIAL).map(|rest| rest.trim_end_matches('"'));
        match raw.as_bytes()[0] {
            b'n' => {}
            b'{' | b'[' => self.nested(raw, stats, builder.as_deref_mut(), depth),
            b'"' if special.is_none() => {
                let bare = Some(&raw[1..raw.len() - 1]).filter(|bare| !bare.contains('\\'));
                if let Some(Str(text)) = bare.map(|bare| Str(bare.into())).or_else(|| self.parse(raw)) {
                    if !self.cells.take(&text, Origin::JsonString, stats, builder.as_deref_mut(), self.location) {
                        self.mismatch(&text);
                    }
                    self.cells.finish(stats);
                }
            }
            first => {
                let text = special.unwrap_or(raw);
                let number = || number::plain(raw.as_bytes()).or_else(|| number::parse(raw, '.'));
                let cell = match first {
                    b't' | b'f' => Some(Cell::Bool(first == b't')),
                    _ => special.map_or_else(
                        || number().map(|number| Cell::Number(Number { has_letter: false, ..number })),
                        |word| number::special(word).map(Cell::Special),
                    ),
                };
                let cell = cell.unwrap_or(Cell::Text);
                stats.note(&cell, text, self.location);
                if let Some(builder) = builder.as_deref_mut()
                    && !builder.push(&cell, text)
                {
                    self.mismatch(text);
                }
            }
        }
        if let Some(builder) = builder {
            builder.fill_to(rows + 1);
        }
    }

    fn nested(&mut self, raw: &str, stats: &mut TypeStats, mut builder: Option<&mut Builder>, depth: usize) {
        if let Some(builder) = builder.take_if(|builder| builder.is_text()) {
            let text = raw.split(SPECIAL).enumerate().map(|(index, part)| part.replacen('"', "", index.min(1)));
            builder.push(&Cell::Text, &text.collect::<String>());
        }
        stats.is_opaque |= depth > MAX_DEPTH || stats.fields.as_ref().is_some_and(|fields| fields.all.len() > MAX_KEYS);
        if stats.is_opaque && builder.is_none() {
            return;
        }
        let rows = builder.as_ref().map_or(0, |builder| builder.rows());
        let is_object = raw.starts_with('{');
        let is_map = builder.as_ref().is_some_and(|builder| matches!(builder.kind, arrow_schema::DataType::Map(..)));
        let fits = match (builder.as_mut().map(|builder| &mut builder.values), is_object) {
            (Some(Values::List(_, entry)), true) if is_map => {
                self.parse(raw).is_some_and(|object| self.map(&object, entry, depth))
            }
            (Some(Values::Struct(builders, names)), true) => {
                self.object(raw, stats, Some((builders, names, rows)), depth)
            }
            (_, true) => self.object(raw, stats, None, depth),
            (values, false) => {
                let mut item = match values {
                    Some(Values::List(_, item)) if !is_map => Some(&mut **item),
                    _ => None,
                };
                let of_items = stats.item.get_or_insert_default();
                for raw in self.parse::<Vec<&RawValue>>(raw).unwrap_or_default() {
                    self.value(raw.get(), of_items, item.as_deref_mut(), depth + 1);
                }
                item.is_some()
            }
        };
        match builder {
            Some(builder) if fits => builder.close(),
            Some(_) => self.mismatch(raw),
            None => {}
        }
    }

    /// Reads an object as a struct. Returns true if the builders have taken it.
    fn object(&mut self, raw: &str, stats: &mut TypeStats, builders: Builders<'_>, depth: usize) -> bool {
        let Some(object) = self.parse(raw) else { return false };
        let is_built = builders.is_some();
        self.entries(&object, stats.fields.get_or_insert_default(), builders, depth);
        is_built
    }

    /// Reads an object that is declared a map. Its keys are data, and so leave no statistics.
    fn map(&mut self, object: &Object<'_>, entry: &mut Builder, depth: usize) -> bool {
        for (Str(key), raw) in &object.0 {
            let Values::Struct(builders, _) = &mut entry.values else { return false };
            if !builders[0].push(&Cell::Text, key) {
                self.mismatch(key);
            }
            self.value(raw.get(), &mut TypeStats::default(), Some(&mut builders[1]), depth + 1);
            entry.close();
        }
        true
    }
}

pub fn read(file: &File<'_>, mut splitter: Splitter, chunk: &Chunk, worker: &mut Worker<'_>) -> Result<()> {
    let text = &chunk.text[..];
    let lines = chunk.lines();
    let mut at = chunk.start;
    let of_file = || file.hints(0);
    let cells = CellReader::new(file.reader(b',', &of_file), file.pass);
    let records_before = worker.seen.columns.records;
    let mut last_start = 0;
    let mut is_cut_off = false;
    let all_folders = worker.folders_besides([].into_iter());
    while let Some(found) = splitter.next(text, &mut at, true) {
        let (Found::Record(range) | Found::Comment(range)) = &found;
        let record = &text[range.clone()];
        let location = |text: &str| Location::new(file.index, lines.at(range.start), text);
        if let Found::Comment(_) = found {
            worker.seen.warnings.add(Warning::Comment, || location(record));
            continue;
        }
        let patched;
        let mut parsed = json::parse::<Object<'_>>(record);
        if parsed.is_err()
            && let Some(quoted) = json::with_specials_quoted(record)
        {
            patched = quoted;
            parsed = json::parse(&patched);
        }
        last_start = range.start;
        is_cut_off = parsed.is_err() && range.end == text.len();
        let object = match parsed {
            Ok(object) => object,
            Err(_) if splitter.is_wrapped && !splitter.is_in_array && record.starts_with('"') => {
                let advice = "--type Records=string makes each object a row, with its records as JSON text";
                return Err(Error::usage(format!(
                    "line {}: it has keys besides \"Records\"; {advice}",
                    lines.at(range.start)
                )));
            }
            Err(reason) => {
                worker.reject(lines.at(range.start), &reason, record)?;
                continue;
            }
        };
        let keys = || object.0.iter().map(|(Str(name), _)| &**name);
        let at = (file.index, chunk.first_line << 32 | range.start as u64);
        let mut walk = Walk { cells, location: &location, at, fault: None, mismatch: None, column: None };
        let builders =
            Some((&mut worker.builders[..], &worker.names, worker.rows)).filter(|(builders, ..)| !builders.is_empty());
        walk.entries(&object, &mut worker.seen.columns, builders, 0);
        worker.check_width()?;
        match (walk.fault, walk.mismatch) {
            (Some(reason), _) => {
                worker.reject(lines.at(range.start), &reason, record)?;
                worker.forget_row(0);
            }
            (_, Some((column, value))) => worker.drop_row(0, lines.at(range.start), column, &value, record)?,
            _ => {}
        }
        if all_folders.iter().any(|folder| keys().any(|key| folder.is_named(key))) {
            let folders = worker.folders_besides(keys());
            worker.end_rows(1, &folders)?;
        } else {
            worker.end_rows(1, &all_folders)?;
        }
    }
    worker.seen.headers.note(file.index, worker.seen.columns.names_since(records_before));
    if chunk.is_last && splitter.is_in_array && !is_cut_off {
        worker.reject(lines.at(last_start), "the array is not closed after it, so the file is cut off", "")?;
    }
    Ok(())
}
