//! Reads a chunk of JSON into a lane, a record at a time. Numbers are read from their text, so that none loses a digit.

use lakepress_core::error::{Error, Result};
use serde_json::value::RawValue;

use super::build::{Builder, Values};
use super::cell::{Cell, Origin};
use super::json::{self, Found, Object, SPECIAL, Splitter, Str};
use super::number::{self, Number};
use super::{Chunk, File};
use crate::infer::type_stats::{Columns, Evidence, MAX_KEYS};
use crate::names::Names;
use crate::warnings::{Remark, Spot};
use crate::worker::{CellReader, Worker};

/// What lies deeper is kept as JSON text.
const MAX_DEPTH: usize = 16;

/// Those of an object's fields, their names, and how many rows each has.
type Builders<'b> = Option<(&'b mut [Builder], &'b Names, usize)>;

/// The walk through one record. After a fault it goes on, with nulls, so that all builders stay in step.
struct Walk<'a> {
    cells: CellReader<'a>,
    spot: &'a dyn Fn(&str) -> Spot,
    /// For the order of columns.
    at: (usize, u64),
    fault: Option<String>,
    /// The top column whose value does not fit, if it is known, and that value.
    misfit: Option<(Option<usize>, String)>,
    column: Option<usize>,
}

impl Walk<'_> {
    fn misfit(&mut self, text: &str) {
        self.misfit.get_or_insert_with(|| (self.column, text.to_owned()));
    }

    fn parse<'t, T: serde::Deserialize<'t>>(&mut self, raw: &'t str) -> Option<T> {
        json::parse(raw).map_err(|reason| self.fault = Some(reason)).ok()
    }

    fn entries(&mut self, object: &Object<'_>, columns: &mut Columns, mut builders: Builders<'_>, depth: usize) {
        columns.begin();
        for (place, (Str(name), raw)) in object.0.iter().enumerate() {
            let Some(column) = columns.enter(name, place, self.at) else {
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
                self.misfit(raw.get());
            }
            let builder = builders.as_mut().zip(found.flatten()).map(|((builders, ..), index)| &mut builders[index]);
            self.value(raw.get(), &mut columns.all[column].evidence, builder, depth + 1);
        }
    }

    fn value(&mut self, raw: &str, evidence: &mut Evidence, mut builder: Option<&mut Builder>, depth: usize) {
        let rows = builder.as_ref().map_or(0, |builder| builder.rows());
        let special = raw.strip_prefix(SPECIAL).map(|rest| rest.trim_end_matches('"'));
        match raw.as_bytes()[0] {
            b'n' => {}
            b'{' | b'[' => self.nested(raw, evidence, builder.as_deref_mut(), depth),
            b'"' if special.is_none() => {
                let bare = Some(&raw[1..raw.len() - 1]).filter(|bare| !bare.contains('\\'));
                if let Some(Str(text)) = bare.map(|bare| Str(bare.into())).or_else(|| self.parse(raw)) {
                    if !self.cells.take(&text, Origin::JsonString, evidence, builder.as_deref_mut(), self.spot) {
                        self.misfit(&text);
                    }
                    self.cells.finish(evidence);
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
                evidence.note(&cell, text, self.spot);
                if builder.as_deref_mut().is_some_and(|builder| !builder.push(&cell, text)) {
                    self.misfit(text);
                }
            }
        }
        builder.into_iter().for_each(|builder| builder.fill_to(rows + 1));
    }

    fn nested(&mut self, raw: &str, evidence: &mut Evidence, mut builder: Option<&mut Builder>, depth: usize) {
        if let Some(builder) = builder.take_if(|builder| builder.is_text()) {
            let text = raw.split(SPECIAL).enumerate().map(|(index, part)| part.replacen('"', "", index.min(1)));
            builder.push(&Cell::Text, &text.collect::<String>());
        }
        evidence.is_opaque |=
            depth > MAX_DEPTH || evidence.fields.as_ref().is_some_and(|fields| fields.all.len() > MAX_KEYS);
        if evidence.is_opaque && builder.is_none() {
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
                self.object(raw, evidence, Some((builders, names, rows)), depth)
            }
            (_, true) => self.object(raw, evidence, None, depth),
            (values, false) => {
                let mut item =
                    if let Some(Values::List(_, item)) = values.filter(|_| !is_map) { Some(&mut **item) } else { None };
                let of_items = evidence.item.get_or_insert_default();
                for raw in self.parse::<Vec<&RawValue>>(raw).unwrap_or_default() {
                    self.value(raw.get(), of_items, item.as_deref_mut(), depth + 1);
                }
                item.is_some()
            }
        };
        match builder {
            Some(builder) if fits => builder.close(),
            Some(_) => self.misfit(raw),
            None => {}
        }
    }

    /// Returns whether the builders have taken it.
    fn object(&mut self, raw: &str, evidence: &mut Evidence, builders: Builders<'_>, depth: usize) -> bool {
        let (Some(object), is_built) = (self.parse(raw), builders.is_some()) else { return false };
        self.entries(&object, evidence.fields.get_or_insert_default(), builders, depth);
        is_built
    }

    /// An object that is declared a map. Its keys are data, and so leave no evidence.
    fn map(&mut self, object: &Object<'_>, entry: &mut Builder, depth: usize) -> bool {
        for (Str(key), raw) in &object.0 {
            let Values::Struct(builders, _) = &mut entry.values else { return false };
            if !builders[0].push(&Cell::Text, key) {
                self.misfit(key);
            }
            self.value(raw.get(), &mut Evidence::default(), Some(&mut builders[1]), depth + 1);
            entry.close();
        }
        true
    }
}

pub fn read(file: &File<'_>, mut splitter: Splitter, chunk: &Chunk, worker: &mut Worker<'_>) -> Result<()> {
    let text = &chunk.text[..];
    let lines = chunk.lines();
    let mut at = chunk.start;
    let of_file = || file.votes(0);
    let cells = CellReader::new(file.reader(b',', &of_file), file.pass);
    let records_before = worker.seen.columns.records;
    let mut last_start = 0;
    let mut is_cut_off = false;
    let all_folders = worker.folders_besides([].into_iter());
    while let Some(found) = splitter.next(text, &mut at, true) {
        let (Found::Record(range) | Found::Comment(range)) = &found;
        let record = &text[range.clone()];
        let spot = |text: &str| Spot::new(file.index, lines.at(range.start), text);
        if let Found::Comment(_) = found {
            worker.seen.remarks.add(Remark::Comment, || spot(record));
            continue;
        }
        let mended;
        let mut parsed = json::parse::<Object<'_>>(record);
        if let Some(quoted) = parsed.is_err().then(|| json::with_specials_quoted(record)).flatten() {
            mended = quoted;
            parsed = json::parse(&mended);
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
        let mut walk = Walk { cells, spot: &spot, at, fault: None, misfit: None, column: None };
        let builders =
            Some((&mut worker.builders[..], &worker.names, worker.rows)).filter(|(builders, ..)| !builders.is_empty());
        walk.entries(&object, &mut worker.seen.columns, builders, 0);
        worker.check_width()?;
        match (walk.fault, walk.misfit) {
            (Some(reason), _) => {
                worker.reject(lines.at(range.start), &reason, record)?;
                worker.forget_row(0);
            }
            (_, Some((column, value))) => worker.drop_row(0, lines.at(range.start), (column, &value), record)?,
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
