//! One thread's share of a pass: the evidence that it has gathered, and the rows that it holds until they are dealt.

use std::cell::Cell as Flag;
use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions};
use arrow_schema::ArrowError;
use serde_json::json;

use super::evidence::{Columns, Evidence, MAX_COLUMNS, is_initials};
use super::names::{Names, folded};
use super::pass::{Building, Pass};
use super::remarks::{Remark, Remarks, Spot};
use super::text::build::Builder;
use super::text::cell::{Cell, Clues, Origin, Reader};
use crate::config::types;
use crate::error::{Error, Result};
use crate::model::text;
use crate::scratch::Source;

/// A source and a line or a row of it. What is made of rows is kept in the order of their first.
pub type Place = (usize, u64);

/// All that a pass has found, but for the rows.
#[derive(Default)]
pub struct Seen {
    pub columns: Columns,
    pub remarks: Remarks,
    /// Each set of column names that a source has, with the first that has it.
    pub headers: BTreeMap<Vec<String>, usize>,
    pub rejected: u64,
    /// Lines for `--rejects`, of the sources whose rows are kept, and how many they are.
    pub rejects: Vec<(Place, Arc<dyn Source>, u64)>,
    /// Of each source's bytes, decompressed.
    pub hashes: BTreeMap<usize, String>,
}

impl Seen {
    pub fn note_header<'n>(&mut self, source: usize, names: impl Iterator<Item = &'n str>) {
        self.add_header(names.map(str::to_owned).collect(), source);
    }

    fn add_header(&mut self, names: Vec<String>, source: usize) {
        let first = self.headers.entry(names).or_insert(source);
        *first = source.min(*first);
    }

    pub fn merge(&mut self, other: Self) {
        self.columns.merge(other.columns);
        self.remarks.merge(other.remarks);
        other.headers.into_iter().for_each(|(names, source)| self.add_header(names, source));
        self.rejected += other.rejected;
        self.rejects.extend(other.rejects);
        self.hashes.extend(other.hashes);
    }

    /// Refuses a source that shares no column with those before it, or with those that are `known`: it is no part of the table.
    pub fn check_kinship<'n>(&self, known: impl Iterator<Item = &'n String>, urls: &[String]) -> Result<()> {
        let mut known: hashbrown::HashSet<_> = known.map(|name| folded(name)).collect();
        let mut headers = Vec::from_iter(self.headers.iter().filter(|(names, _)| !names.is_empty()));
        headers.sort_by_key(|(_, source)| **source);
        let others = headers.first().filter(|_| known.is_empty()).map_or("the table", |(_, first)| &urls[**first]);
        for (names, source) in &headers {
            if !known.is_empty() && !names.iter().any(|name| known.contains(&folded(name))) {
                return Err(Error::usage(format!(
                    "{} has none of the columns of {others}; --exclude the one that does not belong, pass --no-header if they have none, or list the columns of both in --schema",
                    urls[**source]
                )));
            }
            known.extend(names.iter().map(|name| folded(name)));
        }
        Ok(())
    }
}

/// Notes a cell, and pushes it if there is a builder. Returns whether it fits.
#[inline]
pub fn take_cell(
    reader: &Reader<'_>,
    (text, origin): (&str, Origin),
    (evidence, clues): (&mut Evidence, &mut Clues),
    builder: Option<&mut Builder>,
    spot: &dyn Fn(&str) -> Spot,
) -> bool {
    let is_text = builder.as_ref().is_none_or(|builder| builder.is_text());
    let word = if is_text { reader.word(text) } else { 0 };
    let cell = if is_text && evidence.is_surely_text() {
        evidence.has_initials |= is_initials(text);
        Cell::Text
    } else {
        let cell = reader.read(text, origin, clues);
        evidence.note(&cell, text, spot);
        evidence.note_doubt(clues, || spot(text));
        cell
    };
    if origin == Origin::Bare && (word != 0 || matches!(cell, Cell::NullWord(_))) {
        evidence.bare_words |= reader.word(text);
    }
    match builder {
        Some(builder) if !is_text => return builder.push(&cell, text),
        Some(builder) => builder.push_text(text, origin, word),
        None => {}
    }
    true
}

/// A `key=value` folder of the source that is being read.
pub struct Folder {
    name: String,
    value: Option<String>,
    place: usize,
    builder: Option<usize>,
    /// Set once a row has had it.
    cell: Flag<Option<Cell>>,
}

/// Folders that are spelt apart must stay apart, so only a value's one plain spelling is other than text.
fn folder_cell(text: &str) -> Cell {
    match Reader::alone(&Default::default(), b',').read(text, Origin::Quoted, &mut Clues::default()) {
        cell @ Cell::Number(number) if number.scaled(0).is_some_and(|whole| whole.to_string() == text) => cell,
        cell @ Cell::Bool(value) if value.to_string() == text => cell,
        cell @ Cell::Moment(_) if matches!(text.as_bytes(), [_, _, _, _, b'-', _, _, b'-', _, _, ..]) => cell,
        _ => Cell::Text,
    }
}

impl Folder {
    pub fn is_named(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }
}

pub struct Lane<'a> {
    pub pass: &'a Pass<'a>,
    pub seen: Seen,
    /// One for each column of the plan. None if there is no plan, or it has turned out wrong.
    pub builders: Vec<Builder>,
    pub names: Names,
    /// How many rows the builders hold, and which of those are not to be kept.
    pub rows: usize,
    dropped: Vec<usize>,
    /// Rows that come before those, and their weight.
    batches: Vec<RecordBatch>,
    weight: usize,
    place: Place,
    /// Of the first row that is held, and of the first that was rejected.
    first: Option<Place>,
    rejects: Option<(Place, Vec<u8>)>,
}

pub fn internal(cause: ArrowError) -> Error {
    Error::failed(format!("cannot put the rows together: {cause}"))
}

impl<'a> Lane<'a> {
    pub fn new(pass: &'a Pass<'a>) -> Self {
        let plan = pass.building().map(|building| building.plan);
        let columns = plan.iter().flat_map(|plan| plan.schema.fields().iter().zip(&plan.rules));
        Self {
            pass,
            seen: Seen::default(),
            builders: columns.map(|(field, rules)| Builder::new(field.data_type(), *rules)).collect(),
            names: plan.map(|plan| Names::of(plan.schema.fields())).unwrap_or_default(),
            rows: 0,
            dropped: Vec::new(),
            batches: Vec::new(),
            weight: 0,
            place: (0, 0),
            first: None,
            rejects: None,
        }
    }

    pub fn begin(&mut self, source: usize, line: u64) {
        self.place = (source, line);
    }

    pub fn check_width(&self) -> Result<()> {
        if self.seen.columns.all.len() <= MAX_COLUMNS {
            return Ok(());
        }
        Err(Error::unsupported(format!(
            "it brings the columns to over {}, which is the limit; are its keys data?",
            text::count(MAX_COLUMNS as u64)
        )))
    }

    /// For each name: its evidence, and its builder if the plan has one for it.
    pub fn enter_header<'n>(&mut self, names: impl Iterator<Item = &'n str>) -> Result<Vec<(usize, Option<usize>)>> {
        self.seen.columns.begin();
        let (mut targets, mut is_taken) = (Vec::new(), vec![false; self.names.all().len()]);
        for (place, name) in names.enumerate() {
            let twice = || Error::corrupt(format!("it has two columns named \"{name}\"; rename one, or --exclude it"));
            let column = self.seen.columns.enter(name, place, (self.place.0, 0)).ok_or_else(twice)?;
            targets
                .push((column, self.names.find(name).filter(|index| !std::mem::replace(&mut is_taken[*index], true))));
            self.check_width()?;
        }
        Ok(targets)
    }

    /// The source's folders that are not among its own columns.
    pub fn folders_besides<'n>(&mut self, own: impl Iterator<Item = &'n str> + Clone) -> Vec<Folder> {
        let folder = |(place, (name, value)): (usize, (String, _))| Folder {
            builder: self.names.find(&name),
            name,
            value,
            place,
            cell: None.into(),
        };
        let mut folders = Vec::from_iter(self.pass.supply.folders(self.place.0).into_iter().enumerate().map(folder));
        for folder in folders.extract_if(.., |folder| own.clone().any(|name| folder.is_named(name))) {
            self.seen.remarks.add(Remark::FolderRepeated, || Spot::new(self.place.0, 0, &folder.name));
        }
        folders
    }

    /// Gives the next `count` rows the values of their folders.
    fn push_folders(&mut self, count: usize, folders: &[Folder]) -> Result<()> {
        for folder in folders.iter().filter(|_| count > 0) {
            let (text, source) = (folder.value.as_deref(), self.place.0);
            let cell = folder.cell.get().unwrap_or_else(|| {
                let (columns, cell) = (&mut self.seen.columns, text.map_or(Cell::NullWord(0), folder_cell));
                columns.begin();
                if let Some(column) = columns.enter(&folder.name, folder.place, (usize::MAX, 0)) {
                    columns.all[column]
                        .evidence
                        .note(&cell, text.unwrap_or_default(), &|text| Spot::new(source, 0, text));
                }
                folder.cell.set(Some(cell));
                cell
            });
            let builder = folder
                .builder
                .and_then(|index| self.builders.get_mut(index))
                .filter(|builder| builder.rows() == self.rows);
            let fits =
                builder.is_some_and(|builder| text.is_none_or(|text| (0..count).all(|_| builder.push(&cell, text))));
            if !fits && !self.builders.is_empty() {
                self.fail(format!(
                    "its folder's value does not fit: {}",
                    self.misfit(folder.builder, text.unwrap_or_default())
                ))?;
            }
        }
        Ok(())
    }

    /// Why a value has no place in the plan.
    pub fn misfit(&self, builder: Option<usize>, value: &str) -> String {
        let value = Spot::new(0, 0, value).text;
        match builder.zip(self.pass.building.as_ref()) {
            Some((index, Building { plan, .. })) => {
                let field = plan.schema.field(index);
                format!("\"{value}\" does not fit \"{}\", which is {}", field.name(), types::spell(field.data_type()))
            }
            None => format!("\"{value}\" is in no column of the table"),
        }
    }

    /// The plan does not fit the source. That is the plan's fault, unless it is final.
    pub fn fail(&mut self, reason: String) -> Result<()> {
        if self.pass.is_final() {
            return Err(Error::corrupt(format!(
                "{reason}; mend or --exclude it, or convert into a new folder with another --type"
            )));
        }
        self.pass.spoil();
        self.builders.clear();
        Ok(())
    }

    /// A record that is no row. Without `--rejects`, it stops the pass.
    pub fn reject(&mut self, line: u64, reason: &str, text: &str) -> Result<()> {
        if self.pass.conversion.rejects.is_none() {
            return Err(Error::corrupt(format!(
                "line {line}: {reason}; mend it, or set such rows aside with --rejects FILE"
            )));
        }
        self.seen.rejected += 1;
        let (place, lines) = self.rejects.get_or_insert(((self.place.0, line), Vec::new()));
        let reject = json!({"file": self.pass.urls[self.place.0], "line": line, "reason": reason, "text": text});
        lines.extend(format!("{reject}\n").bytes());
        if lines.len() > 1 << 20 || place.0 != self.place.0 { self.shelve_rejects() } else { Ok(()) }
    }

    fn shelve_rejects(&mut self) -> Result<()> {
        if let Some(((place, lines), shelf)) =
            self.rejects.take().zip(self.pass.building().and_then(|building| building.dealer.shelf()))
        {
            self.seen.rejects.push((place, shelf.put(&lines)?, memchr::memchr_iter(b'\n', &lines).count() as u64));
        }
        Ok(())
    }

    /// Of the rows that are being pushed, this one is not kept.
    pub fn forget_row(&mut self, row: usize) {
        self.dropped.push(self.rows + row);
    }

    /// Of the rows that are being pushed, this one does not fit the plan.
    pub fn drop_row(&mut self, row: usize, line: u64, reason: &str, text: &str) -> Result<()> {
        if !self.pass.is_final() {
            return self.fail(String::new());
        }
        self.forget_row(row);
        self.reject(line, reason, text)
    }

    /// Ends `count` rows whose cells have been pushed.
    pub fn end_rows(&mut self, count: usize, folders: &[Folder]) -> Result<()> {
        self.push_folders(count, folders)?;
        self.first.get_or_insert(self.place);
        self.rows += count;
        self.builders.iter_mut().for_each(|builder| builder.fill_to(self.rows));
        let is_time_to_weigh = count > 1 || self.rows.is_multiple_of(32);
        if is_time_to_weigh
            && self.weight + self.builders.iter().map(Builder::weight).sum::<usize>() >= self.pass.piece_size()
        {
            self.flush()?;
        }
        Ok(())
    }

    /// Ends `count` rows, of which these columns are arrays already. The builders must have held none before.
    pub fn end_batch(&mut self, count: usize, arrays: Vec<(usize, ArrayRef)>, folders: &[Folder]) -> Result<()> {
        self.push_folders(count, folders)?;
        self.first.get_or_insert(self.place);
        self.rows = count;
        self.seal(arrays)?;
        if self.weight >= self.pass.piece_size() { self.flush() } else { Ok(()) }
    }

    /// Makes a batch of the rows that the builders hold, with these arrays in place of theirs.
    pub fn seal(&mut self, arrays: Vec<(usize, ArrayRef)>) -> Result<()> {
        let (rows, dropped) = (std::mem::take(&mut self.rows), std::mem::take(&mut self.dropped));
        let Some(building) = self.pass.building().filter(|_| !self.builders.is_empty()) else {
            self.builders.clear();
            self.batches.clear();
            self.weight = 0;
            return Ok(());
        };
        if rows == 0 {
            return Ok(());
        }
        let mut columns = vec![None; self.builders.len()];
        arrays.into_iter().for_each(|(index, array)| columns[index] = Some(array));
        let finish = |(array, builder): (Option<ArrayRef>, &mut Builder)| {
            array.map_or_else(
                || {
                    builder.fill_to(rows);
                    builder.finish()
                },
                Ok,
            )
        };
        let columns =
            columns.into_iter().zip(&mut self.builders).map(finish).collect::<Result<_, _>>().map_err(internal)?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let mut batch =
            RecordBatch::try_new_with_options(building.plan.schema.clone(), columns, &options).map_err(internal)?;
        if !dropped.is_empty() {
            let mut is_kept = vec![true; rows];
            dropped.into_iter().for_each(|row| is_kept[row] = false);
            batch =
                arrow_select::filter::filter_record_batch(&batch, &BooleanArray::from(is_kept)).map_err(internal)?;
        }
        self.weight += batch.get_array_memory_size();
        self.batches.push(batch);
        Ok(())
    }

    /// Deals all the rows that it holds.
    pub fn flush(&mut self) -> Result<()> {
        self.pass.check_stop()?;
        self.seal(Vec::new())?;
        self.shelve_rejects()?;
        let (mut batches, first) = (std::mem::take(&mut self.batches), self.first.take().unwrap_or(self.place));
        self.weight = 0;
        let Some(building) = self.pass.building().filter(|_| !batches.is_empty()) else { return Ok(()) };
        if batches.len() > 1 {
            batches = vec![arrow_select::concat::concat_batches(&building.plan.schema, &batches).map_err(internal)?];
        }
        // A guess may fail on values that the right plan takes.
        match building.dealer.deal(&batches[0], first) {
            Err(error) if error.is(crate::error::Kind::Corrupt) && !self.pass.is_final() => self.fail(String::new()),
            dealt => dealt,
        }
    }
}
