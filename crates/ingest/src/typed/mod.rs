//! Parquet, ORC and Avro, which bring their own types, through Arrow's readers for them.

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
use lakepress_core::error::{Error, Result};
use lakepress_core::spill::Source;
use lakepress_rewrite::format::parquet_rs::guarded;

use crate::infer::Basis;
use crate::source::Format;
use crate::text::cell::{Clues, Origin, Reader};
use crate::warnings::{Remark, Spot};
use crate::worker::{Folder, Place, Worker};

type Batches = Box<dyn Iterator<Item = Result<RecordBatch, String>>>;

/// The name that a source's column has in the table, and its builder if the plan has one for it.
type Column<'a> = (&'a str, Option<usize>);

struct Opened {
    /// As the file's types are meant. The batches may lack their annotations.
    fields: Fields,
    doubts: choice::Doubts,
    /// Footer keys that mean something to some reader, and that the outputs will not have.
    dropped_keys: Vec<String>,
    /// Whether Spark moves its early dates as it reads them, which it would not in our files.
    is_julian: bool,
    /// Reads the rows as the given fields, which differ from `fields` at most in the units of INT96 and ORC times.
    batches: Box<dyn FnOnce(Fields) -> Result<Batches, String>>,
}

/// Keeps the store's first error, which the readers would pass on only as text.
struct Watched(Arc<dyn Source>, std::sync::OnceLock<Error>);

impl Source for Watched {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.0.read_at(offset, buffer).inspect_err(|error| _ = self.1.set(error.clone()))
    }

    fn is_remote(&self) -> bool {
        self.0.is_remote()
    }
}

pub fn read(format: Format, index: usize, source: &Arc<dyn Source>, worker: &mut Worker<'_>) -> Result<()> {
    let watched = Arc::new(Watched(source.clone(), Default::default()));
    let damaged = |cause: String| match watched.1.get().filter(|error| !error.is(lakepress_core::error::Kind::Corrupt))
    {
        Some(error) => error.clone(),
        None => Error::corrupt(format!("it cannot be read as {format:?} ({cause}); replace it, or --exclude it")),
    };
    let source: Arc<dyn Source> = watched.clone();
    let size = worker.pass.piece_size();
    let open = || match format {
        Format::Avro => avro::open(&source),
        #[cfg(feature = "orc")]
        Format::Orc => orc::open(&source),
        #[cfg(not(feature = "orc"))]
        Format::Orc => Err("this lakepress was built without ORC".to_owned()),
        _ => parquet::open(&source, size),
    };
    let Opened { fields, doubts, dropped_keys, is_julian, batches } = guarded(open).map_err(damaged)?;
    let column_names = match format {
        Format::Orc => hive_names::names(&fields, index, worker)?,
        _ => fields.iter().map(|field| field.name().clone()).collect(),
    };
    let names = || column_names.iter().map(String::as_str);
    worker.seal(Vec::new())?;
    worker.begin(index, 0);
    worker.seen.headers.note(index, names());
    dropped_keys.iter().for_each(|key| worker.seen.remarks.add(Remark::DroppedKey, || Spot::new(index, 0, key)));
    let targets = worker.enter_header(names())?;
    let folders = worker.folders_besides(names());
    for (field, (column, _)) in fields.iter().zip(&targets) {
        crate::cast::check(field).map_err(|cause| {
            Error::unsupported(format!("its column \"{}\" {cause}; --exclude the file", field.name()))
        })?;
        worker.seen.columns.all[*column].evidence.note_stored(field, index);
    }
    let columns = Vec::from_iter(names().zip(targets.iter().map(|(_, target)| *target)));
    let fields = choice::chosen(&fields, &doubts, &columns, index, worker)?;
    if worker.builders.is_empty() {
        return worker.end_batch(1, Vec::new(), &folders);
    }
    let mut batches = guarded(|| batches(fields)).map_err(damaged)?;
    let mut rows = 0;
    while let Some(batch) =
        guarded(|| batches.next().transpose()).map_err(damaged)?.filter(|_| !worker.builders.is_empty())
    {
        worker.pass.check_stop()?;
        if is_julian && batch.columns().iter().any(crate::cast::has_early_time) {
            return Err(Error::unsupported(
                "it has dates before 1582 or times before 1900 in Spark's old calendar, which the new files would move; rewrite it with Spark first",
            ));
        }
        worker.begin(index, rows);
        take(&batch, (index, rows), &columns, &folders, worker)?;
        rows += batch.num_rows() as u64;
    }
    Ok(())
}

/// The batch follows `before` rows of its source.
fn take(
    batch: &RecordBatch,
    (source, before): Place,
    columns: &[Column<'_>],
    folders: &[Folder],
    worker: &mut Worker<'_>,
) -> Result<()> {
    let mut arrays = Vec::<(usize, ArrayRef)>::new();
    let mut misfits = Vec::new();
    for (array, (name, target)) in batch.columns().iter().zip(columns) {
        let Some((target, builder)) = target.and_then(|target| Some((target, worker.builders.get_mut(target)?))) else {
            return worker.fail(format!("the table has no column \"{name}\""));
        };
        let is_declared = builder.rules.basis == Basis::Declared;
        let is_count = array.data_type().is_numeric() && matches!(builder.kind, DataType::Timestamp(..));
        let is_parsed = is_declared && (is_count || crate::cast::is_text(array.data_type())) && !builder.is_text();
        let texts = is_parsed.then(|| crate::cast::conformed(array, &DataType::Utf8, true).ok()).flatten();
        let Some(texts) = texts else {
            match crate::cast::conformed(array, &builder.kind, is_declared) {
                Ok(array) => arrays.push((target, array)),
                Err(cause) => return choice::refuse(name, array, &builder.kind.clone(), &cause, source, worker),
            }
            continue;
        };
        // Text that is given another type is read as that of CSV is, but with nothing to settle a doubt.
        let reader = Reader::alone(&worker.pass.conversion.saved, b',');
        for (row, text) in texts.as_string::<i32>().iter().map(Option::unwrap_or_default).enumerate() {
            let mut clues = Clues::default();
            if !builder.push(&reader.read(text, Origin::Quoted, &mut clues), text) {
                misfits.push((row, target, text.to_owned()));
            } else if let Some((doubt, column)) = clues.doubt.zip(worker.seen.columns.names.exactly(name)) {
                let spot = || Spot::new(source, before + row as u64 + 1, text);
                worker.seen.columns.all[column].evidence.doubts.entry(doubt).or_insert_with(spot);
            }
        }
    }
    misfits.sort();
    misfits.dedup_by_key(|misfit| misfit.0);
    for (row, target, text) in misfits {
        let spell = |array: &ArrayRef| {
            ArrayFormatter::try_new(array, &Default::default()).map(|values| values.value(row).to_string())
        };
        let values = Vec::from_iter(batch.columns().iter().map(|array| spell(array).unwrap_or_default()));
        worker.drop_row(row, before + row as u64 + 1, (Some(target), &text), &serde_json::json!(values).to_string())?;
    }
    worker.end_batch(batch.num_rows(), arrays, folders)
}
