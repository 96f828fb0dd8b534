//! Holds one thread's state in a pass: its observations, and its rows until they are partitioned.

use std::cell::OnceCell;

use arrow_array::{ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions};
use arrow_schema::{DataType, TimeUnit};
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::text;
use serde_json::json;

use super::builder::Builder;
use super::pass::Pass;
use crate::infer::observations::Observations;
use crate::infer::schema::{Basis, Rules};
use crate::infer::type_stats::{MAX_COLUMNS, OF_FOLDER};
use crate::names::Names;
use crate::source::RowPosition;
use crate::text::cell::{Cell, Clues, Origin, Reader};
use crate::text::number;
use crate::types::{self, internal};
use crate::warnings::{Location, Warning};

/// A `key=value` folder of the source that is being read.
pub struct Folder {
    name: String,
    value: Option<String>,
    position: usize,
    builder: Option<usize>,
    /// The parsed value. It is set, and counted in the statistics, when the first row takes it.
    cell: OnceCell<Cell>,
}

/// Parses a folder's value. Folders with different names must stay apart, so any but a value's canonical spelling is
/// text.
fn folder_cell(text: &str) -> Cell {
    match Reader::alone(&Default::default(), b',').read(text, Origin::Quoted, &mut Clues::default()) {
        cell @ Cell::Number(number) if number.scaled(0).is_some_and(|whole| whole.to_string() == text) => cell,
        cell @ Cell::Bool(value) if value.to_string() == text => cell,
        cell @ Cell::DateTime(_) if matches!(text.as_bytes(), [_, _, _, _, b'-', _, _, b'-', _, _, ..]) => cell,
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
    /// One builder for each column of the schema. The list is empty if there is no schema, or it has turned out wrong.
    pub builders: Vec<Builder>,
    pub names: Names,
    /// The number of rows that the builders hold.
    pub rows: usize,
    /// The indexes of those rows that are not to be kept.
    dropped: Vec<usize>,
    /// The number of rows that this worker has read in all.
    pub rows_read: u64,
    /// The finished batches, whose rows come before those in the builders.
    batches: Vec<RecordBatch>,
    /// The size of `batches` in memory.
    batch_bytes: usize,
    position: RowPosition,
    /// The position at which the rows that are held begin.
    first: Option<RowPosition>,
    /// The lines for `--rejects` that are not yet spilled, with the position of the first.
    rejects: Option<(RowPosition, Vec<u8>)>,
}

impl<'a> Worker<'a> {
    pub fn new(pass: &'a Pass<'a>) -> Self {
        let inferred = pass.building().map(|building| building.inferred);
        let columns = inferred.iter().flat_map(|inferred| inferred.schema.fields().iter().zip(&inferred.rules));
        Self {
            pass,
            seen: Observations::default(),
            builders: columns.map(|(field, rules)| Builder::new(field.data_type(), *rules)).collect(),
            names: inferred.map(|inferred| Names::of(inferred.schema.fields())).unwrap_or_default(),
            rows: 0,
            dropped: Vec::new(),
            rows_read: 0,
            batches: Vec::new(),
            batch_bytes: 0,
            position: (0, 0),
            first: None,
            rejects: None,
        }
    }

    pub fn begin(&mut self, source: usize, line: u64) {
        self.position = (source, line);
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

    /// Records a header. Returns, for each name, the index of its statistics, and that of its builder if the schema has
    /// one.
    pub fn enter_header<'n>(&mut self, names: impl Iterator<Item = &'n str>) -> Result<Vec<(usize, Option<usize>)>> {
        self.seen.columns.begin();
        let mut targets = Vec::new();
        let mut is_taken = vec![false; self.names.all().len()];
        for (position, name) in names.enumerate() {
            let twice = || Error::corrupt(format!("it has two columns named \"{name}\"; rename one, or --exclude it"));
            let column = self.seen.columns.enter(name, position, (self.position.0, 0)).ok_or_else(twice)?;
            // Of two names that differ only in case, the first gets the builder.
            let builder = self.names.find(name).filter(|index| !is_taken[*index]);
            if let Some(index) = builder {
                is_taken[index] = true;
            }
            targets.push((column, builder));
            self.check_width()?;
        }
        Ok(targets)
    }

    /// Returns the source's folders whose keys are not among its `own` columns.
    pub fn folders_besides<'n>(&mut self, own: impl Iterator<Item = &'n str> + Clone) -> Vec<Folder> {
        let folder = |(position, (name, value)): (usize, (String, _))| Folder {
            builder: self.names.find(&name),
            name,
            value,
            position,
            cell: OnceCell::new(),
        };
        let mut folders =
            Vec::from_iter(self.pass.provider.folders(self.position.0).into_iter().enumerate().map(folder));
        for folder in folders.extract_if(.., |folder| own.clone().any(|name| folder.is_named(name))) {
            self.seen.warnings.add(Warning::FolderRepeated, || Location::new(self.position.0, 0, &folder.name));
        }
        folders
    }

    /// Gives the next `count` rows the values of their folders.
    fn push_folders(&mut self, count: usize, folders: &[Folder]) -> Result<()> {
        if count == 0 {
            return Ok(());
        }
        for folder in folders {
            let text = folder.value.as_deref();
            let source = self.position.0;
            let cell = *folder.cell.get_or_init(|| {
                let columns = &mut self.seen.columns;
                let cell = text.map_or(Cell::NullWord(0), folder_cell);
                columns.begin();
                if let Some(column) = columns.enter(&folder.name, folder.position, (OF_FOLDER, 0)) {
                    columns.all[column]
                        .stats
                        .note(&cell, text.unwrap_or_default(), &|text| Location::new(source, 0, text));
                }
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
                    self.mismatch(folder.builder, text.unwrap_or_default())
                ))?;
            }
        }
        Ok(())
    }

    /// Returns the message for a value that does not fit the schema.
    pub fn mismatch(&self, builder: Option<usize>, value: &str) -> String {
        let value = Location::new(0, 0, value).text;
        match builder.zip(self.pass.building.as_ref()) {
            Some((index, building)) => {
                let field = building.inferred.schema.field(index);
                format!("\"{value}\" does not fit \"{}\", which is {}", field.name(), types::format(field.data_type()))
            }
            None => format!("\"{value}\" is in no column of the table"),
        }
    }

    /// Handles a source that does not fit the schema. That is an error if the schema is final, and otherwise marks the
    /// schema as wrong.
    pub fn fail(&mut self, reason: String) -> Result<()> {
        if self.pass.is_final() {
            return Err(Error::corrupt(format!(
                "{reason}; mend or --exclude it, or convert into a new folder with another --type"
            )));
        }
        self.pass.mark_schema_wrong();
        self.builders.clear();
        Ok(())
    }

    /// Sets a bad record aside. Without `--rejects`, it returns an error instead.
    pub fn reject(&mut self, line: u64, reason: &str, text: &str) -> Result<()> {
        if self.pass.conversion.rejects.is_none() {
            return Err(Error::corrupt(format!(
                "line {line}: {reason}; mend it, or set such rows aside with --rejects FILE"
            )));
        }
        self.seen.rejected += 1;
        let (position, lines) = self.rejects.get_or_insert(((self.position.0, line), Vec::new()));
        let reject = json!({"file": self.pass.urls[self.position.0], "line": line, "reason": reason, "text": text});
        lines.extend(format!("{reject}\n").bytes());
        if lines.len() > 1 << 20 || position.0 != self.position.0 { self.spill_rejects() } else { Ok(()) }
    }

    fn spill_rejects(&mut self) -> Result<()> {
        let Some((position, lines)) = self.rejects.take() else { return Ok(()) };
        if let Some(spill_buffer) = self.pass.building().and_then(|building| building.partitioner.spill_buffer()) {
            let count = memchr::memchr_iter(b'\n', &lines).count() as u64;
            self.seen.rejects.push((position, spill_buffer.put(&lines)?, count));
        }
        Ok(())
    }

    /// Marks one of the rows that are being pushed as not to be kept.
    pub fn forget_row(&mut self, row: usize) {
        self.dropped.push(self.rows + row);
    }

    /// Handles one of the rows that are being pushed, whose `value` does not fit its builder. `text` is the whole
    /// record.
    pub fn drop_row(&mut self, row: usize, line: u64, builder: Option<usize>, value: &str, text: &str) -> Result<()> {
        if !self.pass.is_final() {
            return self.fail(String::new());
        }
        let reason = self.mismatch(builder, value);
        if let Some(error) = builder.and_then(|builder| self.type_advice(builder, value)) {
            return Err(Error::new(error.kind, format!("line {line}: {reason}; {error}")));
        }
        self.forget_row(row);
        self.reject(line, &reason, text)
    }

    /// Returns advice to give instead of setting a row aside, if only the type of its column is at fault.
    fn type_advice(&self, builder: usize, value: &str) -> Option<Error> {
        let Builder { kind, rules, .. } = self.builders.get(builder)?;
        let conversion = self.pass.conversion;
        let cell = Reader::alone(&conversion.saved, b',').read(value, Origin::Quoted, &mut Clues::default());
        let as_type =
            |kind: &DataType| text::shell_word(&format!("{}={}", self.names.all()[builder], types::format(kind)));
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
        self.first.get_or_insert(self.position);
        self.rows += count;
        self.rows_read += count as u64;
        self.builders.iter_mut().for_each(|builder| builder.fill_to(self.rows));
        let is_time_to_measure = count > 1 || self.rows.is_multiple_of(32);
        if is_time_to_measure
            && self.batch_bytes + self.builders.iter().map(Builder::memory_size).sum::<usize>()
                >= self.pass.flush_bytes()
        {
            self.flush()?;
        }
        Ok(())
    }

    /// Ends `count` rows, for some of whose columns `arrays` has the values. The builders must have held no rows
    /// before.
    pub fn end_batch(&mut self, count: usize, arrays: Vec<(usize, ArrayRef)>, folders: &[Folder]) -> Result<()> {
        self.push_folders(count, folders)?;
        self.first.get_or_insert(self.position);
        self.rows = count;
        self.rows_read += count as u64;
        self.finish_batch(arrays)?;
        if self.batch_bytes >= self.pass.flush_bytes() { self.flush() } else { Ok(()) }
    }

    /// Makes a batch of the rows that the builders hold, with these arrays in place of theirs.
    pub fn finish_batch(&mut self, arrays: Vec<(usize, ArrayRef)>) -> Result<()> {
        let rows = std::mem::take(&mut self.rows);
        let dropped = std::mem::take(&mut self.dropped);
        let building = if self.builders.is_empty() { None } else { self.pass.building() };
        let Some(building) = building else {
            self.builders.clear();
            self.batches.clear();
            self.batch_bytes = 0;
            return Ok(());
        };
        if rows == 0 {
            return Ok(());
        }
        let mut columns = vec![None; self.builders.len()];
        arrays.into_iter().for_each(|(index, array)| columns[index] = Some(array));
        let finish = |(array, builder): (Option<ArrayRef>, &mut Builder)| match array {
            Some(array) => Ok(array),
            None => {
                builder.fill_to(rows);
                builder.finish()
            }
        };
        let columns =
            columns.into_iter().zip(&mut self.builders).map(finish).collect::<Result<_, _>>().map_err(internal)?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let mut batch =
            RecordBatch::try_new_with_options(building.inferred.schema.clone(), columns, &options).map_err(internal)?;
        if !dropped.is_empty() {
            let mut is_kept = vec![true; rows];
            dropped.into_iter().for_each(|row| is_kept[row] = false);
            batch =
                arrow_select::filter::filter_record_batch(&batch, &BooleanArray::from(is_kept)).map_err(internal)?;
        }
        self.batch_bytes += batch.get_array_memory_size();
        self.batches.push(batch);
        Ok(())
    }

    /// Hands all the rows that the worker holds to the partitioner.
    pub fn flush(&mut self) -> Result<()> {
        self.pass.check_stop()?;
        self.finish_batch(Vec::new())?;
        self.spill_rejects()?;
        let mut batches = std::mem::take(&mut self.batches);
        let first = self.first.take().unwrap_or(self.position);
        self.batch_bytes = 0;
        let Some(building) = self.pass.building() else { return Ok(()) };
        if batches.is_empty() {
            return Ok(());
        }
        if batches.len() > 1 {
            batches =
                vec![arrow_select::concat::concat_batches(&building.inferred.schema, &batches).map_err(internal)?];
        }
        // A guessed schema may fail on values that the right one takes.
        match building.partitioner.add(&batches[0], first) {
            Err(error) if error.is(Kind::Corrupt) && !self.pass.is_final() => self.fail(String::new()),
            partitioned => partitioned,
        }
    }
}
