//! Reads Parquet, ORC and Avro sources, which bring their own types, through Arrow's readers for them.

mod avro;
mod choice;
mod hive_names;
#[cfg(feature = "orc")]
mod orc;
mod parquet;

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_cast::display::ArrayFormatter;
use arrow_schema::{DataType, Fields};
use lakepress_core::error::{Error, Kind, Result};
use lakepress_core::spill::Source;
use lakepress_rewrite::format::parquet_rs::guarded;

use super::worker::{Folder, Worker};
use crate::infer::schema::Basis;
use crate::source::Format;
use crate::text::cell::{Clues, Origin, Reader};
use crate::types::cast;
use crate::warnings::{Location, Warning};

type Batches = Box<dyn Iterator<Item = Result<RecordBatch, String>>>;

/// The name that a source's column has in the table, and the index of its builder if the schema has one for it.
type Column<'a> = (&'a str, Option<usize>);

struct Opened {
    /// The fields with the types that the file means. The batches may lack their annotations.
    fields: Fields,
    ambiguities: choice::Ambiguities,
    /// Footer keys that mean something to some reader, and that the outputs will not have.
    dropped_keys: Vec<String>,
    /// True if Spark shifts the file's early dates as it reads them, which it would not do in our files.
    is_julian: bool,
    /// Reads the rows as the given fields, which differ from `fields` at most in the units of INT96 and ORC times.
    batches: Box<dyn FnOnce(Fields) -> Result<Batches, String>>,
}

/// Keeps the store's first error, which the readers would pass on only as text.
struct Watched {
    source: Arc<dyn Source>,
    first_error: std::sync::OnceLock<Error>,
}

impl Source for Watched {
    fn size(&self) -> u64 {
        self.source.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let result = self.source.read_at(offset, buffer);
        if let Err(error) = &result {
            self.first_error.get_or_init(|| error.clone());
        }
        result
    }

    fn is_remote(&self) -> bool {
        self.source.is_remote()
    }
}

pub fn read(format: Format, index: usize, source: &Arc<dyn Source>, worker: &mut Worker<'_>) -> Result<()> {
    let watched = Arc::new(Watched { source: source.clone(), first_error: Default::default() });
    let damaged = |cause: String| match watched.first_error.get().filter(|error| !error.is(Kind::Corrupt)) {
        Some(error) => error.clone(),
        None => Error::corrupt(format!("it cannot be read as {format:?} ({cause}); replace it, or --exclude it")),
    };
    let source: Arc<dyn Source> = watched.clone();
    let size = worker.pass.flush_bytes();
    let open = || match format {
        Format::Avro => avro::open(&source),
        #[cfg(feature = "orc")]
        Format::Orc => orc::open(&source),
        #[cfg(not(feature = "orc"))]
        Format::Orc => Err("this lakepress was built without ORC".to_owned()),
        _ => parquet::open(&source, size),
    };
    let Opened { fields, ambiguities, dropped_keys, is_julian, batches } = guarded(open).map_err(damaged)?;
    let column_names = match format {
        Format::Orc => hive_names::names(&fields, index, worker)?,
        _ => fields.iter().map(|field| field.name().clone()).collect(),
    };
    let names = || column_names.iter().map(String::as_str);
    worker.finish_batch(Vec::new())?;
    worker.begin(index, 0);
    worker.seen.headers.note(index, names());
    dropped_keys.iter().for_each(|key| worker.seen.warnings.add(Warning::DroppedKey, || Location::new(index, 0, key)));
    let targets = worker.enter_header(names())?;
    let folders = worker.folders_besides(names());
    for (field, (column, _)) in fields.iter().zip(&targets) {
        cast::check(field).map_err(|cause| {
            Error::unsupported(format!("its column \"{}\" {cause}; --exclude the file", field.name()))
        })?;
        worker.seen.columns.all[*column].stats.note_stored(field, index);
    }
    let columns = Vec::from_iter(names().zip(targets.iter().map(|(_, target)| *target)));
    let fields = choice::chosen(&fields, &ambiguities, &columns, index, worker)?;
    if worker.builders.is_empty() {
        return worker.end_batch(1, Vec::new(), &folders);
    }
    let mut batches = guarded(|| batches(fields)).map_err(damaged)?;
    let mut rows = 0;
    while let Some(batch) = guarded(|| batches.next().transpose()).map_err(damaged)? {
        if worker.builders.is_empty() {
            break;
        }
        worker.pass.check_stop()?;
        if is_julian && batch.columns().iter().any(cast::has_early_time) {
            return Err(Error::unsupported(
                "it has dates before 1582 or times before 1900 in Spark's old calendar, which the new files would move; rewrite it with Spark first",
            ));
        }
        worker.begin(index, rows);
        take(&batch, index, rows, &columns, &folders, worker)?;
        rows += batch.num_rows() as u64;
    }
    Ok(())
}

/// Gives the worker a batch that follows `before` rows of its source.
fn take(
    batch: &RecordBatch,
    source: usize,
    before: u64,
    columns: &[Column<'_>],
    folders: &[Folder],
    worker: &mut Worker<'_>,
) -> Result<()> {
    let mut arrays = Vec::<(usize, ArrayRef)>::new();
    let mut mismatches = Vec::new();
    for (array, (name, target)) in batch.columns().iter().zip(columns) {
        let Some((target, builder)) = target.and_then(|target| Some((target, worker.builders.get_mut(target)?))) else {
            return worker.fail(format!("the table has no column \"{name}\""));
        };
        let is_declared = builder.rules.basis == Basis::Declared;
        let is_count = array.data_type().is_numeric() && matches!(builder.kind, DataType::Timestamp(..));
        let is_parsed = is_declared && (is_count || cast::is_text(array.data_type())) && !builder.is_text();
        let texts = if is_parsed { cast::conformed(array, &DataType::Utf8, true).ok() } else { None };
        let Some(texts) = texts else {
            match cast::conformed(array, &builder.kind, is_declared) {
                Ok(array) => arrays.push((target, array)),
                Err(cause) => return choice::refuse(name, array, &builder.kind.clone(), &cause, source, worker),
            }
            continue;
        };
        // Text that is given another type is parsed as CSV's is, but with no hints to resolve an ambiguity.
        let reader = Reader::alone(&worker.pass.conversion.saved, b',');
        for (row, text) in texts.as_string::<i32>().iter().map(Option::unwrap_or_default).enumerate() {
            let mut clues = Clues::default();
            if !builder.push(&reader.read(text, Origin::Quoted, &mut clues), text) {
                mismatches.push((row, target, text.to_owned()));
            } else if let Some((ambiguity, column)) = clues.ambiguity.zip(worker.seen.columns.names.exactly(name)) {
                let location = || Location::new(source, before + row as u64 + 1, text);
                worker.seen.columns.all[column].stats.ambiguities.entry(ambiguity).or_insert_with(location);
            }
        }
    }
    mismatches.sort();
    mismatches.dedup_by_key(|mismatch| mismatch.0);
    for (row, target, text) in mismatches {
        let to_text = |array: &ArrayRef| {
            ArrayFormatter::try_new(array, &Default::default()).map(|values| values.value(row).to_string())
        };
        let values = Vec::from_iter(batch.columns().iter().map(|array| to_text(array).unwrap_or_default()));
        worker.drop_row(row, before + row as u64 + 1, Some(target), &text, &serde_json::json!(values).to_string())?;
    }
    worker.end_batch(batch.num_rows(), arrays, folders)
}
