//! One thread's share of a pass: the evidence that it has gathered, and the rows that it holds until they are dealt.

use std::cell::Cell as Flag;
use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions};
use arrow_schema::{ArrowError, DataType, TimeUnit};
use lakepress_core::error::{Error, Result};
use lakepress_core::spill::Source;
use lakepress_core::text;
use serde_json::json;

use crate::headers::Headers;
use crate::infer::spellings::Compared;
use crate::infer::type_stats::{Columns, Evidence, MAX_COLUMNS, OF_FOLDER};
use crate::infer::{Basis, Rules};
use crate::names::Names;
use crate::pass::{Building, Pass};
use crate::source::content::Content;
use crate::text::build::Builder;
use crate::text::cell::{Cell, Clues, GIVEN_WORD, Origin, Reader};
use crate::text::exports::Exports;
use crate::text::number;
use crate::types;
use crate::warnings::{Remark, Remarks, Spot};

/// A source and a line or a row of it. What is made of rows is kept in the order of their first.
pub type Place = (usize, u64);

/// All that a pass has found, but for the rows.
#[derive(Default)]
pub struct Observations {
    pub columns: Columns,
    pub remarks: Remarks,
    pub headers: Headers,
    pub exports: Exports,
    pub rejected: u64,
    /// Lines for `--rejects`, of the sources whose rows are kept, and how many they are.
    pub rejects: Vec<(Place, Arc<dyn Source>, u64)>,
    pub contents: BTreeMap<usize, Content>,
}

impl Observations {
    pub fn merge(&mut self, other: Self) {
        self.columns.merge(other.columns);
        self.remarks.merge(other.remarks);
        self.headers.merge(other.headers);
        self.exports.merge(other.exports);
        self.rejected += other.rejected;
        self.rejects.extend(other.rejects);
        self.contents.extend(other.contents);
    }
}

/// Takes cells of text into a column's evidence and its builder.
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

    /// Notes a cell, and pushes it if there is a builder. Returns whether it fits.
    #[inline]
    pub fn take(
        &mut self,
        text: &str,
        origin: Origin,
        evidence: &mut Evidence,
        mut builder: Option<&mut Builder>,
        spot: &dyn Fn(&str) -> Spot,
    ) -> bool {
        if let Some(builder) = builder.take_if(|builder| !builder.is_text()) {
            let cell = self.reader.read(text, origin, &mut self.clues);
            self.note(&cell, text, origin, evidence, spot);
            return builder.push(&cell, text);
        }
        if !evidence.is_surely_text() {
            let cell = self.reader.read(text, origin, &mut self.clues);
            self.note(&cell, text, origin, evidence, spot);
        }
        let word = self.reader.word(text);
        if origin == Origin::Bare {
            evidence.bare_words |= word;
        }
        builder.into_iter().for_each(|builder| builder.push_text(text, origin, word));
        true
    }

    #[inline(always)]
    fn note(&mut self, cell: &Cell, text: &str, origin: Origin, evidence: &mut Evidence, spot: &dyn Fn(&str) -> Spot) {
        // JSON has a null of its own, so none of its strings is taken for one.
        let is_string = origin == Origin::JsonString && matches!(cell, Cell::Empty | Cell::NullWord(..GIVEN_WORD));
        let double = evidence.note(if is_string { &Cell::Text } else { cell }, text, spot);
        let mut places = 0;
        if let Cell::Number(number) = cell {
            places = -number.exponent;
            // The quick way of reading numbers counts no votes.
            self.clues.votes.point |= places > 0 && number.is_plain;
            evidence.spellings.note_number(double.as_ref().unwrap_or(number), number, text, self.compared, spot);
        } else {
            evidence.spellings.note(cell, text, self.compared, spot);
        }
        match self.clues.doubt.take() {
            Some(doubt) => _ = evidence.doubts.entry(doubt).or_insert_with(|| spot(text)),
            None => evidence.has_sure_fraction |= places > 0,
        }
    }

    /// Adds to the column's evidence what the cells have shown besides their values.
    pub fn finish(&mut self, evidence: &mut Evidence) {
        let clues = std::mem::take(&mut self.clues);
        evidence.votes.note(clues.votes, self.reader.delimiter);
        evidence.own_votes.add(clues.votes);
        evidence.leans |= clues.leans;
    }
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
        cell @ Cell::ParsedDateTime(_) if matches!(text.as_bytes(), [_, _, _, _, b'-', _, _, b'-', _, _, ..]) => cell,
        _ => Cell::Text,
    }
}

impl Folder {
    pub fn is_named(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }
}

pub struct Worker<'a> {
    pub pass: &'a Pass<'a>,
    pub seen: Observations,
    /// One for each column of the plan. None if there is no plan, or it has turned out wrong.
    pub builders: Vec<Builder>,
    pub names: Names,
    /// How many rows the builders hold, and which of those are not to be kept.
    pub rows: usize,
    dropped: Vec<usize>,
    /// How many rows it has read in all.
    pub rows_read: u64,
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

impl<'a> Worker<'a> {
    pub fn new(pass: &'a Pass<'a>) -> Self {
        let plan = pass.building().map(|building| building.plan);
        let columns = plan.iter().flat_map(|plan| plan.schema.fields().iter().zip(&plan.rules));
        Self {
            pass,
            seen: Observations::default(),
            builders: columns.map(|(field, rules)| Builder::new(field.data_type(), *rules)).collect(),
            names: plan.map(|plan| Names::of(plan.schema.fields())).unwrap_or_default(),
            rows: 0,
            dropped: Vec::new(),
            rows_read: 0,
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
        let mut targets = Vec::new();
        let mut is_taken = vec![false; self.names.all().len()];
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
            let text = folder.value.as_deref();
            let source = self.place.0;
            let cell = folder.cell.get().unwrap_or_else(|| {
                let columns = &mut self.seen.columns;
                let cell = text.map_or(Cell::NullWord(0), folder_cell);
                columns.begin();
                if let Some(column) = columns.enter(&folder.name, folder.place, (OF_FOLDER, 0)) {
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
        if let Some(((place, lines), spill_buffer)) =
            self.rejects.take().zip(self.pass.building().and_then(|building| building.partitioner.spill_buffer()))
        {
            self.seen.rejects.push((
                place,
                spill_buffer.put(&lines)?,
                memchr::memchr_iter(b'\n', &lines).count() as u64,
            ));
        }
        Ok(())
    }

    /// Of the rows that are being pushed, this one is not kept.
    pub fn forget_row(&mut self, row: usize) {
        self.dropped.push(self.rows + row);
    }

    /// Of the rows that are being pushed, this one has a value that does not fit its builder.
    pub fn drop_row(
        &mut self,
        row: usize,
        line: u64,
        (builder, value): (Option<usize>, &str),
        text: &str,
    ) -> Result<()> {
        if !self.pass.is_final() {
            return self.fail(String::new());
        }
        let reason = self.misfit(builder, value);
        if let Some(error) = builder.and_then(|builder| self.if_good_row(builder, value)) {
            return Err(Error::new(error.kind, format!("line {line}: {reason}; {error}")));
        }
        self.forget_row(row);
        self.reject(line, &reason, text)
    }

    /// What to do instead of setting a row aside, if only the type of its column is at fault.
    fn if_good_row(&self, builder: usize, value: &str) -> Option<Error> {
        let Builder { kind, rules, .. } = self.builders.get(builder)?;
        let conversion = self.pass.conversion;
        let cell = Reader::alone(&conversion.saved, b',').read(value, Origin::Quoted, &mut Clues::default());
        let as_type =
            |kind: &DataType| text::shell_word(&format!("{}={}", self.names.all()[builder], types::spell(kind)));
        let takes_it =
            |kind: &DataType| Builder::new(kind, Rules { basis: Basis::Declared, ..*rules }).push(&cell, value);
        let count = number::parse(value, '.').filter(|count| count.whole_digits() > 8 || conversion.rejects.is_none());
        Some(match kind {
            _ if rules.basis == Basis::Inherited && takes_it(kind) && conversion.rejects.is_none() => Error::corrupt(
                format!("--type {} reads it as that all the same; else convert into a new folder", as_type(kind)),
            ),
            DataType::Timestamp(_, zone)
                if rules.basis == Basis::Declared
                    && let finest = DataType::Timestamp(TimeUnit::Nanosecond, zone.clone())
                    && takes_it(&finest) =>
            {
                Error::usage(format!("--type {} keeps all its digits, in a new table", as_type(&finest)))
            }
            DataType::Timestamp(..)
                if rules.basis == Basis::Declared && rules.epoch_unit.is_none() && count.is_some() =>
            {
                Error::usage(
                    "if it counts from 1970, say in what, with --epoch-unit s, ms, us or ns; digits that spell a date and a time can only stay a number or text",
                )
            }
            _ if conversion.rejects.is_some() => return None,
            _ if rules.basis == Basis::Inherited => {
                Error::corrupt("convert into a new folder, where the type is found anew, or --exclude the file")
            }
            _ => return None,
        })
    }

    /// Ends `count` rows whose cells have been pushed.
    pub fn end_rows(&mut self, count: usize, folders: &[Folder]) -> Result<()> {
        self.push_folders(count, folders)?;
        self.first.get_or_insert(self.place);
        self.rows += count;
        self.rows_read += count as u64;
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
        self.rows_read += count as u64;
        self.seal(arrays)?;
        if self.weight >= self.pass.piece_size() { self.flush() } else { Ok(()) }
    }

    /// Makes a batch of the rows that the builders hold, with these arrays in place of theirs.
    pub fn seal(&mut self, arrays: Vec<(usize, ArrayRef)>) -> Result<()> {
        let rows = std::mem::take(&mut self.rows);
        let dropped = std::mem::take(&mut self.dropped);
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
        let mut batches = std::mem::take(&mut self.batches);
        let first = self.first.take().unwrap_or(self.place);
        self.weight = 0;
        let Some(building) = self.pass.building().filter(|_| !batches.is_empty()) else { return Ok(()) };
        if batches.len() > 1 {
            batches = vec![arrow_select::concat::concat_batches(&building.plan.schema, &batches).map_err(internal)?];
        }
        // A guess may fail on values that the right plan takes.
        match building.partitioner.deal(&batches[0], first) {
            Err(error) if error.is(lakepress_core::error::Kind::Corrupt) && !self.pass.is_final() => {
                self.fail(String::new())
            }
            partitioned => partitioned,
        }
    }
}
